"""A reduction that is stopped wherever it can be still advances, and ends with the right model."""

import contextlib
import itertools
import logging

import field_models as models
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from old_checkpoints import rewrite, solve_as_version_5
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from small_models import dense_balanced, with_poles

from bignpm import (
    AccuracyWarning,
    BignpmWarning,
    ConvergenceError,
    ModelWarning,
    NoGapWarning,
    System,
    dominant_subspace,
    eigs,
    gallery,
    reduce,
    split,
)
from bignpm._mor.parts import context
from bignpm._mor.reduced import cut_of
from bignpm._run.phases import current_phase
from bignpm._run.run import Stop
from bignpm._util.errors import silenced

FACTORED = "by sparse LU"


@pytest.fixture(autouse=True)
def few_confirmations(monkeypatch):
    """Each would take a run of its own."""
    monkeypatch.setattr("bignpm._mor.confirm._MANY_SOLVES", 3)


def matrix_free(system):
    return System(aslinearoperator(system.A), system.B, system.C, system.D, dt=system.dt)


def flutter():
    return models.beside(models.convection(18), models.pair(0.1 + 3j))


def resubmitted(path, make, *request, each_run=lambda: None, **options):
    """The model, from a fresh system in each run, and the number of runs."""
    saved = None
    for runs in range(1, 300):
        try:
            with silenced(ModelWarning):  # of a long step
                rom = reduce(make(), *request, checkpoint=path, **{"time_limit": 0} | options)
                rom.error()
            return rom, runs
        except ConvergenceError as error:
            assert error.reason in ("time_limit", "callback")
        finally:
            each_run()
        assert saved != (saved := path.read_bytes())
    raise AssertionError("it does not end")


@pytest.mark.parametrize(
    ("make", "r", "method", "options"),
    [
        (flutter, 8, "balanced", {}),
        (lambda: models.stokes(11), None, "balanced", {"max_error": 1e-3}),
        (lambda: models.in_units(models.heat(19, 16), 6), 4, "balanced", {"match_dc": True}),
        (lambda: models.heat(19, 16).discretize(0.5, "backward_diff"), 4, "balanced", {}),
    ],
    ids=["unstable", "descriptor", "bad units", "discrete"],
)
def test_each_run_by_shifted_solves_takes_a_step_and_repeats_few(
    make, r, method, options, tmp_path, interpolated
):
    counts = []

    def count():
        counts.append(interpolated.text.count(FACTORED))

    rom, runs = resubmitted(tmp_path / "run", make, r, method, each_run=count, **options)
    assert runs > 5 and np.diff(counts).max() <= 5
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert rom.error().peak == pytest.approx(models.true_peak(make(), rom, 1e-4, 6), rel=0.05)
    with silenced(ModelWarning):
        whole = reduce(make(), r, method, **options)
        assert rom.error().confirmed_by == whole.error().confirmed_by
    assert_allclose(rom.poles, whole.poles, rtol=1e-6)
    states = np.eye(rom.n)
    assert_allclose(abs(rom.to_full(states)), abs(whole.to_full(states)), rtol=1e-4, atol=1e-6)


def test_a_modal_model_has_the_rightmost_poles(tmp_path):
    rom, runs = resubmitted(tmp_path / "run", flutter, 3, "modal")
    assert runs > 5
    assert_allclose(rom.poles[:3].real, models.finite_poles(flutter())[:3].real, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "way"),
    [
        (lambda: System(gallery.heat((20, 16)), *models.ports(320)), "a Chebyshev series"),
        (lambda: with_poles(0.99, 0.9 + 0.3j, n=320, radius=0.85), "plain steps"),
    ],
)
@pytest.mark.usefixtures("no_krylov_space")
def test_an_impulse_response_goes_on_where_it_was(make, way, tmp_path, impulse_route):
    rom, runs = resubmitted(tmp_path / "run", lambda: matrix_free(make()), 4, "balanced")
    assert runs > 5 and f"found by {way}" in impulse_route.text
    assert "simulation" in rom.error().confirmed_by
    assert_allclose(rom.hankel_singular_values[:6], dense_balanced(make(), 4)[1][:6], rtol=1e-6)


@pytest.mark.usefixtures("impatient", "no_krylov_space")
@pytest.mark.parametrize("by_products", [False, True])
def test_a_run_may_be_stopped_in_the_middle_of_any_step(by_products, tmp_path):
    system = with_poles(0.99, 0.9 + 0.3j, n=320, radius=0.85) if by_products else flutter()
    calls, rom, polls = itertools.count(1), None, np.arange(7, 500, 9)
    ends = set(np.cumsum(polls).tolist())
    for _ in polls:
        with contextlib.suppress(ConvergenceError):
            options = {"checkpoint": tmp_path / "run", "callback": lambda _: next(calls) in ends}
            rom = reduce(
                matrix_free(system) if by_products else flutter(), 6, "balanced", **options
            )
            break
    assert next(calls) > polls[:3].sum()
    assert rom.error().peak == pytest.approx(models.true_peak(system, rom, 1e-4, 6), rel=0.05)


def test_a_finished_run_is_read_back_and_is_not_written_again(tmp_path, caplog):
    first = reduce(flutter(), 8, "balanced", checkpoint=tmp_path / "run")
    caplog.set_level(logging.INFO, logger="bignpm")
    again = reduce(flutter(), 8, "balanced", checkpoint=tmp_path / "run", time_limit=0)
    assert FACTORED not in caplog.text and "saved" not in caplog.text
    assert_allclose(again.poles, first.poles, rtol=1e-10)


def test_the_dense_algebra_of_a_large_surrogate_is_not_repeated(tmp_path, monkeypatch):
    monkeypatch.setattr("bignpm._lti.dense._SLOW_ORDER", 0)
    for _ in range(2):  # arrays that were read back may be in another order, and round otherwise
        reduce(flutter(), 8, "balanced", checkpoint=tmp_path / "run")
    for name in "balanced._balancing", "error.step_responses":
        monkeypatch.setattr(f"bignpm._mor.{name}", lambda *_: pytest.fail("it was repeated"))
    rom = reduce(flutter(), 8, "balanced", checkpoint=tmp_path / "run")
    assert rom.error().peak == pytest.approx(models.true_peak(flutter(), rom, 1e-4, 6), rel=0.05)
    assert rom.error().step == pytest.approx(
        abs(rom.error().full_step - rom.error().reduced_step).max()
    )


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize(
    "name",
    [
        "choosing the units",
        "ADI iteration",
        "finding the poles near",
        "interpolating the response",
        "balancing the surrogate",
        "sampling the surrogate",
        "confirming the error",
        "finding the step responses",
    ],
)
def test_each_phase_has_a_name_and_hears_a_stop(name, tmp_path):
    options = {"checkpoint": tmp_path / "run", "callback": lambda _: name in current_phase()}
    with pytest.raises(ConvergenceError, match=f"while .*{name}"):
        reduce(flutter(), 8, "balanced", **options)


def counting(calls):
    """Its balanced model takes two eigensolves."""
    A = sp.diags_array(np.r_[1 - np.geomspace(1e-6, 1e-3, 12), np.linspace(0, 0.5, 1300)])
    operator = LinearOperator(A.shape, lambda x: calls.append(1) or A @ x, A.dot, dtype=float)
    return System(operator, np.ones(1312), np.ones(1312))


@pytest.mark.usefixtures("whole_matrix")
@pytest.mark.parametrize("version", [5, 6])
def test_solves_that_have_a_file_each_are_taken_over(version, tmp_path, monkeypatch):
    ranks, find, calls = [], context.find_subspace, []
    with monkeypatch.context() as patch:
        patch.setattr("bignpm._mor.stepper.build._MAX_COLUMNS", 0)  # as those versions had none
        patch.setattr(context, "find_subspace", lambda *a: ranks.append(a[1]) or find(*a))
        whole = reduce(counting(calls), 3, "balanced")
    for r, name in zip(ranks, ["run", "run.2"], strict=True):
        solve_as_version_5(counting([]).A, r, tmp_path / name)
    afresh = len(calls)
    if version == 6:  # which has replaced the first file, and is still to read the second
        (tmp_path / "run").unlink()
        with pytest.raises(ConvergenceError):
            reduce(counting([]), 3, "balanced", checkpoint=tmp_path / "run", time_limit=0)
        steps = [{"name": "rank of the first solve's file", "result": ranks[0]}]
        rewrite(tmp_path / "run", 6, lambda saved: saved | {"steps": steps})
    rom = reduce(counting(calls := []), 3, "balanced", checkpoint=tmp_path / "run")
    assert afresh - len(calls) > whole.subspace.products / 4
    assert_allclose(rom.poles, whole.poles)


def test_a_solve_is_replayed_with_its_warning_and_a_stall_is_not_repeated(tmp_path, monkeypatch):
    system, stalls = with_poles(0.95, 0.9, -0.9, n=320), []
    for _ in range(2):
        with pytest.warns(NoGapWarning):
            reduce(system, 2, "modal", checkpoint=tmp_path / "tie")

    def stall(*_):
        stalls.append(1)
        raise ConvergenceError("it has stalled")

    monkeypatch.setattr(context, "find_subspace", stall)
    for budget, expected in (None, 1), (None, 1), (10**6, 2):
        with pytest.raises(ConvergenceError, match="it has stalled"):
            reduce(system, 2, "modal", checkpoint=tmp_path / "stall", max_products=budget)
        assert len(stalls) == expected


def test_another_problem_is_refused_and_its_file_is_untouched(tmp_path):
    path, plate = tmp_path / "run", models.heat(19, 16)
    A, B, C, n = plate.A, plate.B, plate.C, plate.n
    with pytest.raises(ConvergenceError):
        reduce(plate, 4, "balanced", checkpoint=path, time_limit=0)
    saved, nudge = path.read_bytes(), 1 + 1e-6 * np.eye(n, 1, -7)
    for system, options, text in [
        (System(1.001 * A, B, C, dt=0), {}, "a different A"),
        (System(A, nudge * B + 1e-6, C, dt=0), {}, "a different B"),
        (System(A, B, C * [[1], [2]], dt=0), {}, "a different C"),
        (System(A, B, C, 1.0, dt=0), {}, "D="),
        (System(A, B, C, E=2 * sp.eye_array(n), dt=0), {}, "a different E"),
        (plate.discretize(0.1, "backward_diff"), {}, "dt=0.0 and not 0.1"),
        (plate, {"r": 5}, "r=4 and not 5"),
        (plate, {"method": "modal"}, "method=balanced and not modal"),
        (plate, {"band": (0, 1)}, "band="),
    ]:
        with pytest.raises(ValueError, match=f"another problem, with {text}"):
            reduce(system, **{"r": 4, "method": "balanced"} | options, checkpoint=path)
    with pytest.raises(ValueError, match="another problem"):
        dominant_subspace(A, 4, checkpoint=path)
    assert path.read_bytes() == saved


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("old", [False, True])
def test_the_file_of_another_eigensolve_is_refused(dt, old, tmp_path):
    path, A = tmp_path / "run", gallery.heat((20, 16))
    solve_as_version_5(A, 5, path) if old else dominant_subspace(A, 5, checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        reduce(
            System(A, *models.ports(320), dt=dt), 3, "modal", checkpoint=path, checkpoint_every=0
        )
    assert path.read_bytes() == saved


def test_a_full_disk_ends_only_a_run_that_was_stopping(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="could not be saved"):
        reduce(models.heat(19, 16), 4, "balanced", checkpoint=tmp_path / "run", time_limit=0)
    with pytest.warns(BignpmWarning, match="The run goes on"):
        assert reduce(models.heat(19, 16), 4, "balanced", checkpoint=tmp_path / "run").n == 4
    assert not list(tmp_path.iterdir())


def test_without_a_checkpoint_a_stop_within_the_confirmation_leaves_the_model(monkeypatch):
    def given_up(*_):
        raise Stop("the callback stopped the run", "callback")

    monkeypatch.setattr("bignpm._mor.confirm._direct_response", given_up)
    with pytest.warns(AccuracyWarning, match="not confirmed"):
        assert reduce(models.heat(19, 16), 4, "balanced").n == 4


@pytest.mark.usefixtures("impatient")
def test_an_error_that_is_asked_for_again_makes_the_solve_that_was_given_up(tmp_path):
    def stop(_):
        return bool(armed and current_phase().startswith("confirming"))

    system, armed = models.heat(19, 16), False
    expected = reduce(system, 3, "modal").error()
    rom = reduce(system, 3, "modal", checkpoint=tmp_path / "run", callback=stop)
    cut_of(rom).reduction.refined()  # so that the next solve is the one at the peak
    armed = True
    with pytest.raises(ConvergenceError):
        rom.error()
    armed = False
    assert rom.error().confirmed_by == expected.confirmed_by


@pytest.mark.parametrize(
    "request_",
    [
        {"r": 6, "method": "balanced"},
        {"max_error": 1e-4, "method": "balanced", "match_dc": True},
        {"r": 4, "method": "modal", "match_dc": True},
    ],
    ids=["order", "error", "modal"],
)
@pytest.mark.parametrize(
    "make",
    [
        flutter,
        lambda: models.stokes(11),
        lambda: matrix_free(with_poles(0.99, 0.9 + 0.3j, n=320, radius=0.85)),
    ],
    ids=["unstable", "descriptor", "by products"],
)
def test_a_checkpoint_changes_neither_the_route_nor_the_result(
    make, request_, tmp_path, monkeypatch
):
    def outcome(**options):
        heard = []  # the latest progress is repeated before each direct solve that is made
        rom = reduce(make(), callback=heard.append, **options)
        report = rom.error()
        figures = report.peak, report.uncertainty, report.confirmed_by
        return (
            list(dict.fromkeys(heard)),
            figures,
            [M.tolist() for M in (rom.A, rom.B, rom.C, rom.D)],
        )

    monkeypatch.setattr("bignpm._lti.dense._SLOW_ORDER", 0)
    assert outcome(**request_, checkpoint=tmp_path / "run") == outcome(**request_)


@pytest.mark.parametrize("caller", ["callback", "operator"])
def test_a_call_from_the_users_own_code_is_a_run_of_its_own(caller, tmp_path):
    """It is not stopped with the reduction, and leaves nothing in that checkpoint."""
    plant, other = with_poles(0.99, 0.9 + 0.3j, n=320, radius=0.85), gallery.heat((20, 16))
    slowest, calls = gallery.heat_eigenvalues((20, 16))[0], itertools.count()

    def aside(*_):
        if next(calls) % (1 if caller == "callback" else 200) == 0:
            assert dominant_subspace(other, 1).eigenvalues == pytest.approx([slowest])
            assert eigs(other, 1)[0] == pytest.approx([slowest])
            assert pytest.approx(slowest) == split(System(other, *models.ports(320)), 1).slow.A

    def saved(name, aside):
        product = (lambda x: aside() or plant.A @ x) if caller == "operator" else plant.A.dot
        A = LinearOperator(plant.A.shape, product, plant.A.T.dot, dtype=float)
        options = {"time_limit": 0, "callback": aside if caller == "callback" else None}
        for _ in range(2):
            with pytest.raises(ConvergenceError, match="time_limit"):
                reduce(System(A, plant.B, plant.C), 3, "modal", checkpoint=name, **options)
        return name.read_bytes()

    assert saved(tmp_path / "busy", aside) == saved(tmp_path / "quiet", lambda *_: None)
    assert next(calls) > 1
