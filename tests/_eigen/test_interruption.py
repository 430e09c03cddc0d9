"""Limits are heard inside a step, and what was done before it is not lost."""

import subprocess
import threading
import time

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import bignpm
from bignpm import ConvergenceError, dominant_subspace, gallery
from bignpm._kernels import threads
from bignpm._kernels.factor import elimination
from bignpm._linalg import lapack
from bignpm._linsolve import lu, multigrid
from bignpm._ordering import metis
from bignpm._run.phases import poll, watched_by

pytestmark = pytest.mark.usefixtures("whole_matrix", "compiled")
SMALL, LARGE = (31, 24), (60, 50)


@pytest.fixture
def block(monkeypatch):
    """Replace a long call by one that does not return. An event tells when it has begun."""
    begun, released = threading.Event(), threading.Event()
    monkeypatch.setattr(lu, "_BRIEF", 0)  # or SuperLU would get no thread for so small a matrix

    def replace(module, name, when=lambda *_: True):
        real = getattr(module, name)

        def blocked(*arguments, **options):
            if when(*arguments):
                begun.set()
                assert threading.current_thread() is not threading.main_thread()
                released.wait()
                raise SystemExit
            return real(*arguments, **options)

        monkeypatch.setattr(module, name, blocked)
        return begun

    yield replace
    released.set()


def eliminating(kernel, *_):
    return kernel is elimination._eliminate


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize(
    ("call", "A", "options", "name"),
    [
        ((lu, "splu"), gallery.heat(SMALL), {"shift": 0.5}, "factoring A"),
        ((threads, "run", eliminating), gallery.heat(LARGE), {"shift": 0.5}, "factoring A"),
        ((multigrid, "Multigrid"), gallery.heat(SMALL), {"shift": 2, "solver": "amg"}, "multigrid"),
        ((lapack, "_gees"), np.triu(np.ones((610, 610))) + np.eye(610, k=-1), {"r": 300}, "dense"),
    ],
    ids=["SuperLU", "elimination", "multigrid", "LAPACK"],
)
def test_a_call_that_does_not_end_is_named_and_given_up(call, A, options, name, block):
    begun = block(*call)
    with pytest.raises(ConvergenceError, match=f"callback stopped the run, while .*{name}") as stop:
        dominant_subspace(A, **{"r": 3} | options, callback=lambda _: begun.is_set())
    assert (stop.value.reason, stop.value.partial) == ("callback", None)


@pytest.mark.usefixtures("impatient")
def test_a_reduction_shows_its_phase_and_hears_the_time_limit(block, capsys, monkeypatch):
    begun, now = block(lu, "splu"), time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: now() + 1e4 * begun.is_set())
    system = bignpm.System(gallery.heat(SMALL) - sp.eye_array(744), *np.ones((2, 744)), dt=0)
    with pytest.raises(ConvergenceError, match=r"while .*factoring") as stop:
        bignpm.reduce(system, 4, "balanced", time_limit=1000, progress=True)
    assert stop.value.reason == "time_limit"
    assert "factoring" in capsys.readouterr().err


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("method", ["auto", "natural"])
def test_a_run_that_is_given_up_within_its_products_goes_on_from_them(method, tmp_path):
    values = np.r_[1, 0.9, 0.8, np.linspace(0.6, 0, 397)]
    A = sp.diags_array([values, np.full(399, 0.01)], offsets=[0, 1])

    def slow(x):
        products.append(1)
        poll()
        return A @ x

    operator = LinearOperator(A.shape, slow, dtype=float)
    options = {"checkpoint": tmp_path / "run", "method": method, "tol": 1e-9}
    for stops in range(60):
        products = []
        try:
            limit = 25 + stops % 7
            found = dominant_subspace(
                operator, 3, callback=lambda _, n=products, m=limit: len(n) > m, **options
            )
            break
        except ConvergenceError as error:
            assert error.reason == "callback"
    assert stops > 1
    np.testing.assert_allclose(found.eigenvalues, values[:3], atol=1e-8)


def test_slow_steps_leave_a_partial_result_without_further_products(monkeypatch):
    monkeypatch.setattr("bignpm._run.run._PATIENCE", 0)
    A, products = gallery.heat(SMALL), []
    operator = LinearOperator(A.shape, lambda x: products.append(1) or A @ x, dtype=float)

    def stop(progress):
        products.clear()
        return progress.residual < 1

    with pytest.raises(ConvergenceError) as stopped:
        dominant_subspace(operator, 3, callback=stop, product_cost=np.inf)
    U, T = stopped.value.partial.basis, stopped.value.partial.projected
    assert not products
    np.testing.assert_allclose(U.T @ (A @ U), T, atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_schur_form_of_a_large_matrix_is_one(dtype, monkeypatch):
    monkeypatch.setattr(lapack, "QUICK_ROWS", 0)
    matrix = np.random.default_rng(0).standard_normal((40, 80)).view(dtype)[:, :40]
    T, Z = lapack.schur_form(matrix)
    np.testing.assert_allclose(Z @ T @ Z.conj().T, matrix, atol=1e-12)
    np.testing.assert_allclose(Z.conj().T @ Z, np.eye(40), atol=1e-13)
    assert not np.tril(T, -2 if dtype is float else -1).any()


@pytest.mark.skipif(not metis.installed(), reason="pymetis is not installed")
def test_metis_orders_a_large_graph_in_a_process_that_a_stop_ends(monkeypatch):
    graph = sp.csr_array(gallery.heat(SMALL) != 0) > sp.eye_array(744, dtype=bool)
    sizes = 1 + np.arange(744) % 3
    expected, children, start = metis.nested_dissection(graph, sizes), [], subprocess.Popen
    monkeypatch.setattr(metis, "_SLOW", 0)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: children.append(start(*a, **k)) or children[-1]
    )
    np.testing.assert_array_equal(metis.nested_dissection(graph, sizes), expected)
    assert children[0].returncode == 0

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(metis, "_CHILD", "import time; time.sleep(1000)")
    with watched_by(interrupt), pytest.raises(KeyboardInterrupt):
        metis.nested_dissection(graph, sizes)
    assert children[1].wait()
    monkeypatch.setattr(metis, "_CHILD", "raise SystemExit(1)")
    np.testing.assert_array_equal(metis.nested_dissection(graph, sizes), expected)


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("limit", [10, 19, 31])
def test_runs_that_are_given_up_in_the_verification_do_not_go_round_in_circles(limit, tmp_path):
    values = np.r_[np.linspace(1, 0.8, 12), np.linspace(0.01, 0, 588)]
    A, path = sp.diags_array([values, np.full(599, 1e-3)], offsets=[0, 1]), tmp_path / "run"

    def slow(x):
        products.append(1)
        poll()
        return A @ x

    operator, saved = LinearOperator(A.shape, slow, dtype=float), None
    for _ in range(40):
        products = []
        try:
            found = dominant_subspace(
                operator, 12, checkpoint=path, callback=lambda _, n=products: len(n) > limit
            )
            break
        except ConvergenceError:
            before, saved = saved, path.exists() and path.read_bytes()
        if saved == before:  # which the command line reports
            found = dominant_subspace(operator, 12, checkpoint=path)
            break
    else:
        pytest.fail("each run has saved something, and none has ended")
    np.testing.assert_allclose(found.eigenvalues, values[:12], atol=1e-9)
