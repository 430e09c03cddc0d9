"""A reduced structure is copied, saved, plotted, stopped and resumed like any other model."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose
from promises import FORMATS
from vibrating import bar, chain, dashpots, reduced, rotor

import bignpm
from benchmarks.vibration import gains, response_of
from bignpm import ConvergenceError, System, load_system, reduce, save

(K, M, NODES, _), B = bar((8, 2, 1))
D = 1e-6 * K + dashpots(len(B), [40], 100.0)
HELD = K + sp.diags_array(1e36 * (np.arange(len(B)) < 18))
BAND = {"band": (0, 4e4)}
CASES = {
    "galerkin": ((M, D, K, B), BAND),
    "upwards": ((M, None, HELD, B), {"r": 30, "damping_ratio": 0.02}),
    "modal": ((M, None, (1 + 0.02j) * HELD, B), BAND | {"method": "modal"}),
    "craig-bampton": ((M, D, K, B), BAND | {"interface": range(18)}),
    "free body": ((M, 2e-6 * K, K, B), {"r": 30, "method": "balanced"}),
}


@pytest.mark.parametrize("way", ["pickle", "npz", "mat"])
@pytest.mark.parametrize("case", CASES)
def test_a_copy_is_whole(case, way, tmp_path):
    model, options = CASES[case]
    rom = reduced(*model, **options)
    if way == "pickle":
        twin = pickle.loads(pickle.dumps(rom))
    else:
        save(tmp_path / f"rom.{way}", rom)
        twin = load_system(tmp_path / f"rom.{way}")
    assert (twin.method, twin.error_bound) == (rom.method, rom.error_bound)
    np.testing.assert_equal(dataclasses.asdict(twin.error()), dataclasses.asdict(rom.error()))
    np.testing.assert_equal(
        (twin.structure, twin.dofs, twin.poles), (rom.structure, rom.dofs, rom.poles)
    )
    state = np.arange(1.0, rom.n + 1)
    assert_allclose(
        twin.to_full(state), rom.to_full(state), atol=1e-9 * abs(rom.to_full(state)).max()
    )
    assert_allclose(twin.to_reduced(rom.to_full(state)), state, rtol=1e-6)
    for ours, theirs in (
        (twin.lower(rom.n - 2), rom.lower(rom.n - 2)),
        (twin.truncate(rom.n + 2), None),
    ):
        assert theirs is None or ours.error().peak == pytest.approx(theirs.error().peak, rel=1e-3)
        assert ours.error(output=1).peak <= 1.05 * ours.error().peak


def test_matlab_finds_the_arguments_of_mechss(tmp_path):
    save(tmp_path / "rom.mat", rom := reduced(M, D, K, B, None, B.T, **BAND))
    variables = scipy.io.loadmat(tmp_path / "rom.mat")
    structure, omega = [variables[x] for x in ("M", "damping", "K", "forces", "F", "G")], [1e3, 3e4]
    assert_allclose(response_of(structure, 1j * np.array(omega)), rom.frequency_response(omega))


def test_the_sample_of_version_2():
    """It is of six unit masses on springs of 10⁴, pushed at the first, in the band up to 100."""
    rom = load_system(FORMATS / "system-2-galerkin.npz")
    model = np.eye(6), 1e-3 * chain(6).toarray(), chain(6).toarray(), np.eye(6, 1), np.eye(1, 6)
    points = 1j * rom.error().omega
    true = response_of([*model, np.zeros((1, 6))], points)
    for each in rom, rom.lower(6):
        errors = gains(true - response_of(each.structure, points)) / gains(true)
        assert errors.max() == pytest.approx(each.error().pointwise, rel=0.1, abs=1e-8)
    assert_allclose(rom.to_reduced(rom.to_full(np.ones(rom.n))), 1)


def test_a_saved_full_structure_is_still_one(tmp_path):
    dofs = np.column_stack([np.arange(len(B)) + 1, np.ones(len(B))])
    save(tmp_path / "full.npz", System.second_order(M, D, K, B, dofs=dofs))
    system = load_system(tmp_path / "full.npz")
    assert np.array_equal(system.dofs, dofs)
    assert abs(system.structure.K - K).max() == 0
    assert reduce(pickle.loads(pickle.dumps(system)), **BAND).method == "galerkin"


def test_changes_by_the_caller_reach_no_result():
    system = System.second_order(M, D, K, B)
    rom = reduce(system, **BAND)
    system.structure.K.data[:] = rom.structure.K[:] = 0
    assert system.structure.K.count_nonzero()
    assert rom.structure.K.any()
    system.A.data *= 2
    with pytest.raises(ValueError, match="not at hand"):
        rom.truncate(max_error=1e-12)
    rom.A *= 2
    assert rom.structure is None


def test_plots_and_the_table_of_a_notebook():
    rom = reduced(M, D, K, B, **BAND)
    assert len(bignpm.plots.overview(rom).axes) == 2
    errors = bignpm.plots.orders(rom).axes[0].lines[0].get_ydata()
    assert errors[0] > 1e3 * errors[-1]
    assert "Galerkin projection" in rom._repr_html_()
    assert "all found" in str(rom.error())


FLUTTER = (*rotor()[:2], rotor()[2] + sp.kron([[0, 3], [-3, 0]], sp.eye_array(40)), np.eye(80, 1))
NEGATIVE = (*rotor()[:1], 0.05 * rotor()[0] - dashpots(80, [30], 0.5), rotor()[2], np.eye(80, 1))
RESUMED = CASES | {
    "flutter": (FLUTTER, {"band": (0, 30), "method": "galerkin"}),
    "giving way to balanced": (NEGATIVE, {"band": (0, 30)}),
}


@pytest.mark.parametrize("case", RESUMED)
def test_each_call_with_a_checkpoint_gets_further(case, tmp_path):
    model, options = RESUMED[case]
    system, options = System.second_order(*model), options | {"checkpoint": tmp_path / "run"}
    for calls in range(150):  # noqa: B007
        try:
            rom = reduce(system, time_limit=0, **options)
            break
        except ConvergenceError as error:
            assert error.reason == "time_limit"
    assert 1 < calls < 149
    whole = reduced(*model, **RESUMED[case][1])
    assert (rom.method, rom.n) == (whole.method, whole.n)
    assert rom.error().peak == pytest.approx(whole.error().peak, rel=0.1)
    with pytest.raises(ValueError, match="another problem"):
        reduced(model[0], model[1], 1.5 * model[2], model[3], **options)


def test_progress_and_a_callback(capsys):
    heard = []
    reduced(M, D, K, B, progress=True, callback=heard.append, **BAND)
    assert "converged" in capsys.readouterr().err
    assert heard[0].converged == 0 < heard[-1].converged
    with pytest.raises(ConvergenceError, match="callback"):
        reduced(M, D, K, B, callback=lambda _: True, **BAND)
