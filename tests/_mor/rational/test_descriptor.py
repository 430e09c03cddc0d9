"""Systems with a singular E, against the models that are left when the constraints are solved."""

import field_models as models
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from small_models import assert_same_set

from benchmarks.models import MODELS
from bignpm import AccuracyWarning, LinearSolveError, System, reduce

both_methods = pytest.mark.parametrize("method", ["modal", "balanced"])


def shuffled(system):
    """With no block structure left to see."""
    rng = np.random.default_rng(0)
    rows, columns = rng.permutation(system.n), rng.permutation(system.n)
    A, E = (sp.csr_array(M)[rows][:, columns] for M in (system.A, system.E))
    return System(A, system.B[rows], system.C[:, columns], E=E, dt=system.dt)


@both_methods
@pytest.mark.parametrize("side", [8, 20])
@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_index_1_puts_the_response_at_infinity_into_D(method, side, dt):
    system = models.network(side, dt)
    bound = system.E.diagonal() == 0
    A = system.A.toarray()[np.ix_(bound, bound)]
    D = -system.C[:, bound] @ np.linalg.solve(A, system.B[bound])
    rom = reduce(shuffled(system), 8, method)
    assert abs(D).max() > 0.1
    assert_allclose(rom.D, D, atol=1e-7)
    true = models.true_peak(system, rom, 1e-4, np.pi / dt if dt else 1e5, 30)
    assert true == pytest.approx(rom.error().peak, rel=0.02)


@both_methods
@pytest.mark.parametrize("side", [6, 13])
def test_index_2(method, side):
    system = models.stokes(side)
    rom = reduce(shuffled(system), 6, method)
    assert abs(rom.D).max() < 1e-7
    assert models.true_peak(system, rom, 1e-4, 1e4) == pytest.approx(rom.error().peak, rel=0.02)
    if method == "modal":
        assert_same_set(rom.poles, models.finite_poles(system)[: rom.n], 1e-8)


@both_methods
def test_fewer_finite_poles_than_states_asked_for(method):
    rates, masses = np.linspace(1, 40, 400), 1.0 * (np.arange(400) < 3)
    system = System(sp.diags_array(-rates), rates, np.ones(400), E=sp.diags_array(masses), dt=0)
    rom = reduce(system, 5, method)
    assert_allclose(rom.poles, -rates[:3], rtol=1e-6)
    assert_allclose(rom.D, 397)


@both_methods
@pytest.mark.parametrize("side", [5, 20])
def test_an_improper_system_is_refused(method, side):
    with pytest.raises(ValueError, match=r"improper.*band=\(low, high\)"):
        reduce(shuffled(models.with_derivative(models.heat(side, side))), 4, method)


def coupled_coils(n, parasitic):
    """A ladder whose first two states are perfectly coupled, so that E is singular by cancellation.

    The last has only a parasitic mass, which makes a fast pole.
    """
    A = sp.diags_array([-1.0, -2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    grounded = sp.diags_array(np.append(np.ones(n - 3), parasitic))
    E = sp.block_diag([[[1.0, 1.0], [1.0, 1.0]], grounded])
    return System(A, np.eye(n, 1), np.eye(1, n), E=E, dt=0)


@pytest.mark.parametrize("n", [30, 500])
@pytest.mark.parametrize("parasitic", [1e-12, -1e-12])
def test_rounding_in_E_bars_a_shift_far_beyond_the_fastest_pole(n, parasitic):
    system = coupled_coils(n, parasitic)
    with pytest.warns(AccuracyWarning, match="would count as infinite"):
        rom = reduce(system, 6, "balanced", band=(1e-2, 1e2))
    assert models.true_peak(system, rom, 1e-2, 1e2) == pytest.approx(rom.error().peak, rel=0.02)
    assert rom.error().peak < 1e-4
    assert_allclose(rom.poles[rom.poles.real > 0], [2.1e12] if parasitic < 0 else [])


def test_a_pole_near_every_shift_that_rounding_allows_is_refused():
    with pytest.raises(LinearSolveError, match="some lie near each σ"):
        reduce(coupled_coils(30, -1e-13), 6, "balanced")


def test_a_singular_pencil_is_refused():
    used = sp.diags_array(1.0 * (np.arange(400) > 0))
    with pytest.raises(LinearSolveError, match="pencil may be singular"):
        reduce(System(-used, np.ones(400), np.ones(400), E=used, dt=0), 4, "balanced")


@pytest.mark.usefixtures("data", "interpolated")
def test_the_unstable_pair_of_a_flow():
    system, r, band = MODELS["flow"]()
    rom = reduce(system, r, "balanced")
    assert_allclose(rom.poles[rom.poles.real > 0], [0.2006 + 4.5587j, 0.2006 - 4.5587j], atol=1e-4)
    assert models.true_peak(system, rom, *band, 8) == pytest.approx(rom.error().peak, rel=0.02)


def test_couplings_that_cancel_in_an_assembly_set_no_time_scale():
    # On right triangles most couplings of quadratic elements are zero, but for rounding.
    skfem = pytest.importorskip("skfem")
    from skfem.models.poisson import laplace, mass

    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 15), np.linspace(0, 1, 14))
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    K, M = (sp.csr_array(form.assemble(basis)) for form in (laplace, mass))
    free = ~np.isin(np.arange(basis.N), basis.get_dofs().all())
    keep, load = sp.diags_array(1.0 * free), free * (M @ basis.doflocs[0])
    A, E = -(keep @ K @ keep + sp.diags_array(1.0 * ~free)), keep @ M @ keep
    inner = System(-K[free][:, free], load[free], load[free], E=M[free][:, free], dt=0)
    rom, expected = (reduce(s, 4, "balanced") for s in (System(A, load, load, E=E, dt=0), inner))
    assert rom.n == 4
    assert models.true_peak(inner, rom, 1e-1, 1e6) == pytest.approx(expected.error().peak, rel=0.05)
