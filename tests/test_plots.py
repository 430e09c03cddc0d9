"""The plots show the numbers that they claim to show."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_models import response, with_poles

import bignpm
from bignpm import System, plots, reduce

pytest.importorskip("matplotlib")


@pytest.fixture(scope="module")
def system():
    return with_poles(0.98, 0.6 + 0.75j, 0.9, inputs=1, outputs=1)


@pytest.fixture(scope="module")
def rom(system):
    return reduce(system, 3)


def test_bode_draws_both_models_and_their_difference(system, rom):
    lines = plots.bode(rom).axes[0].lines
    angles = lines[0].get_xdata() * system.dt
    full, reduced = response(system, angles), response(rom, angles)
    for line, values in zip(lines, (full, reduced, full - reduced), strict=True):
        assert_allclose(line.get_ydata(), abs(values).ravel(), rtol=1e-2)


def test_step_draws_the_channel_that_its_label_names():
    system = System(np.diag([0.9, 0.5]), [[0, 0, 1], [0, 0, 0.1]], [[0, 0], [1, 1]], dt=2)
    rom = reduce(system, 1)
    full, reduced = plots.step(rom).axes[0].lines
    assert full.get_label() == "full, u[2] → y[1]"
    for line, model in ((full, system), (reduced, rom)):
        times, values = line.get_data()
        assert_allclose(times, 2 * np.arange(len(times)))
        assert_allclose(values, model.step(len(times))[:, 1, 2], atol=1e-9)


def test_poles_lie_beside_the_unit_circle(rom):
    circle, marks = (line.get_xydata() @ [1, 1j] for line in plots.poles(rom).axes[0].lines)
    assert_allclose(abs(circle), 1)
    assert_allclose(marks, [0.98, 0.6 + 0.75j, 0.6 - 0.75j], atol=1e-8)


def test_convergence_draws_the_history(rom):
    drawn = [x for line in plots.convergence(rom).axes[0].lines for x in line.get_xdata()]
    assert drawn == [entry.products for entry in rom.subspace.history]


@pytest.mark.parametrize(
    "poles", [[0.5j, -0.3j, 0.1], [1, 0.5, 0.1], [0.99999, 0.99998, 0.2], [0.5, 0, 0], [3, 2, 1.5]]
)
@pytest.mark.filterwarnings("ignore::bignpm.BignpmWarning")
def test_an_overview_of_an_odd_model_is_drawn(poles):
    figure = plots.overview(reduce(System(np.diag(poles), [1, 1, 1], [1, 1, 1]), 2))
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert ("Bode" in figure.axes[0].get_title()) == (poles[0] != 3)


def test_what_cannot_be_drawn_is_named(system):
    for plot in (plots.bode, plots.step, plots.poles, plots.convergence, plots.overview):
        with pytest.raises(TypeError, match=r"bignpm\.reduce"):
            plot(system)
    assert len(plots.overview(bignpm.dominant_subspace(system.A, 3)).axes) == 2
