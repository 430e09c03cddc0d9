"""What test_petsc_on_ranks.py runs on every rank. Truth comes from dense LAPACK."""

import contextlib
import logging
import sys
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from assembled import Plate
from mpi_cases import assert_same_everywhere, is_last, main, mine, spread, whole
from petsc4py import PETSc

import bignpm
from bignpm import ConvergenceError, LinearSolveError, dominant_subspace
from bignpm._petsc import ksp
from bignpm.mpi import DistributedMatrix


def line(n, below, middle, above):
    return sp.diags_array([below, middle, above], offsets=[-1, 0, 1], shape=(n, n))


def plate(nx=23, ny=17, drift=0.0):
    """Bilinear elements for ``u' = Δu − drift ∂u/∂x`` on the unit square: A and E."""
    (Kx, Mx), (Ky, My) = (
        (line(n, -1.0, 2.0, -1.0) * (n + 1), line(n, 1.0, 4.0, 1.0) / 6 / (n + 1)) for n in (nx, ny)
    )
    Kx = Kx + drift * line(nx, -0.5, 0.0, 0.5)
    return sp.csr_array(-sp.kron(Kx, My) - 0.7 * sp.kron(Mx, Ky)), sp.csr_array(sp.kron(Mx, My))


def swirl(nx=19, ny=11):
    """Two fields that turn into each other, so that all poles are complex."""
    A, E = plate(nx, ny, 3.0)
    turn = np.array([[0.0, 30], [-30, 0]])
    return sp.csr_array(sp.kron(A, np.eye(2)) + sp.kron(E, turn)), sp.kron(E, np.eye(2), "csr")


def spectrum(A, E, key):
    values = scipy.linalg.eigvals(A.toarray(), None if E is None else E.toarray())
    values = values[abs(values) < 1e10]
    return values[np.argsort(key(values))]


def assert_close(found, expected, rtol=1e-8):
    assert len(found) == len(expected)
    distances = abs(np.subtract.outer(found, expected))
    assert max(distances.min(0).max(), distances.min(1).max()) <= rtol * abs(expected).max()


def assert_solves(comm, A, E, r, key, **options):
    """Both subspaces of the r eigenvalues of least `key`."""
    pencil = {} if E is None else {"E": spread(E, comm)}
    found = dominant_subspace(spread(A, comm), r, left=True, **pencil, **options)
    assert_same_everywhere(comm, found.projected, found.residual, found.gap, found.products)
    assert_close(found.eigenvalues, spectrum(A, E, key)[:r])
    E = sp.eye_array(A.shape[0]) if E is None else E
    U, V = whole(found.basis, comm), whole(found.left_basis, comm)
    np.testing.assert_allclose(U.conj().T @ U, np.eye(r), atol=1e-12)
    np.testing.assert_allclose(A @ U, E @ U @ found.projected, atol=1e-8 * abs(A).max())
    # V spans the left subspace of E⁻¹A, and so the one of this operator, which needs no E⁻¹.
    sigma = 3 * abs(found.eigenvalues).max()
    image = E.conj().T @ np.linalg.solve((A - sigma * E).conj().T.toarray(), V)
    np.testing.assert_allclose(V @ (V.conj().T @ image), image, atol=1e-7 * abs(image).max())
    assert scipy.linalg.svdvals(V.conj().T @ U)[-1] > 1e-6
    lower = found.lower(2)
    assert len(whole(lower.left_basis, comm)) == len(whole(lower.eigenvectors(), comm)) == len(U)


def systems(comm, A, E, dt=0, ports=(2, 3)):
    rng, rows = np.random.default_rng(0), mine(n := A.shape[0], comm)
    B, C = rng.random((n, ports[0])) / n, rng.random((ports[1], n)) / n
    mass = None if E is None else spread(E, comm)
    distributed = bignpm.System(spread(A, comm), B[rows], C[:, rows], E=mass, dt=dt)
    return distributed, bignpm.System(A, B, C, E=E, dt=dt)


def dense_response(system, omega):
    A, E = system.A.toarray(), np.eye(system.n) if system.E is None else system.E.toarray()
    points = np.exp(1j * omega * system.dt) if system.dt else 1j * omega
    return np.array([system.C @ np.linalg.solve(z * E - A, system.B) + system.D for z in points])


def assert_reduces(comm, system, serial, r, method, omega, **options):
    rom, expected = (bignpm.reduce(each, r, method, **options) for each in (system, serial))
    assert_same_everywhere(comm, rom.A, rom.B, rom.C, rom.D)
    truth, response = dense_response(serial, omega), rom.frequency_response(omega)
    report, gain = rom.error(), abs(truth).max()
    assert "direct solves" in report.confirmed_by
    assert report.peak == pytest.approx(expected.error().peak, rel=0.02, abs=1e-9 * gain)
    assert np.linalg.norm(response - truth, 2, (1, 2)).max() <= 1.02 * report.peak + 1e-9 * gain
    # Balancing is resolved to a small share of its own error, and modes to the tolerance.
    allowed = 1e-8 * gain + (0.1 * report.peak if method == "balanced" else 0)
    np.testing.assert_allclose(response, expected.frequency_response(omega), atol=allowed)
    state = np.arange(1.0, rom.n + 1)
    np.testing.assert_allclose(rom.to_reduced(rom.to_full(state)), state, rtol=1e-6)
    return rom


@contextlib.contextmanager
def logged():
    messages, log = [], logging.getLogger("bignpm")
    with mock.patch.object(log, "info", lambda text, *values: messages.append(text % values)):
        yield messages


@contextlib.contextmanager
def options(**given):
    database = PETSc.Options("bignpm_")
    for name, value in given.items():
        database[name] = value
    try:
        yield
        assert sum("bignpm_" in name for name in PETSc.Options().getAll()) == len(given)
    finally:
        for name in given:
            database.delValue(name)


def mass_matrix(comm, folder):
    for drift in 0.0, 4.0:
        A, E = plate(drift=drift)
        assert_solves(comm, E, E - 0.05 * A, 4, lambda z: -abs(z))


def shifts(comm, folder):
    A, E = swirl()
    assert_solves(comm, A, E, 4, lambda z: abs(z + 60), shift=-60.0)
    assert_solves(comm, A, E, 3, lambda z: abs(z + 50 - 25j), shift=-50 + 25j)
    assert_solves(comm, (1 + 2j) * A, None, 3, lambda z: abs(z + 1), shift=-1.0)


def shift_at_an_eigenvalue(comm, folder):
    A = sp.csr_array(sp.kronsum(line(21, 1.0, 0.0, 1.0), line(17, 0.3, 0.0, 0.3)))
    assert_solves(comm, A, None, 3, abs, shift=0.0)


def other_ends(comm, folder):
    A, E = plate()
    assert_solves(comm, A, E, 3, lambda z: -z.real, which="LR")
    assert_solves(comm, A + 100 * E, E, 3, abs, which="SM")
    A, E = swirl()
    with logged() as messages, mock.patch("bignpm._eigen.krylov.shifting._LEAST_WORK", 0):
        assert_solves(comm, -A, E, 4, lambda z: z.real, which="SR")
    assert "going over to shift-invert" in messages


def descriptor_pencil():
    """The plate, with its first five temperatures copied into algebraic states."""
    A, E = plate(drift=2.0)
    copies = sp.eye_array(5, A.shape[0])
    A = sp.block_array([[A, 0.1 * copies.T], [copies, -sp.eye_array(5)]], format="csr")
    return A, sp.block_diag([E, sp.csr_array((5, 5))], "csr")


def singular_mass(comm, folder):
    A, E = descriptor_pencil()
    assert_solves(comm, A, E, 3, lambda z: -z.real, which="LR")
    with pytest.raises(LinearSolveError, match="infinite eigenvalues"):
        dominant_subspace(spread(A, comm), 2, E=spread(E, comm))


def bad_units(comm, folder):
    A, E = plate(drift=4.0)
    rows, columns = (
        sp.diags_array(10**v) for v in np.random.default_rng(0).uniform(-4, 4, (2, 391))
    )
    A2, E2 = (spread(sp.csr_array(rows @ M @ columns), comm) for M in (A, E))
    for request in {"shift": -10.0}, {"which": "LR"}:
        found = dominant_subspace(A2, 3, E=E2, **request)
        assert_close(found.eigenvalues, spectrum(A, E, abs)[:3])
    _, serial = systems(comm, A, E)
    own = mine(391, comm)
    system = bignpm.System(A2, (rows @ serial.B)[own], (serial.C @ columns)[:, own], E=E2, dt=0)
    assert_reduces(comm, system, serial, 4, "balanced", np.logspace(0, 4, 5))


def fewer_rows_than_ranks(comm, folder):
    A, E = plate(3, 1, 1.0)
    assert_solves(comm, A, E, 2, abs, shift=0.0)
    assert_solves(comm, A, E, 2, lambda z: -abs(z))


def scipys_calls(comm, folder):
    A, E = plate()
    w, v = bignpm.eigsh(spread(-A, comm), 3, M=spread(E, comm), sigma=0)
    assert_close(w, spectrum(-A, E, abs)[:3])
    np.testing.assert_allclose(whole(v, comm).T @ E @ whole(v, comm), np.eye(3), atol=1e-10)
    w = bignpm.eigs(spread(A, comm), 3, sigma=-1, which="LR", return_eigenvectors=False)
    assert_close(w, spectrum(A, None, lambda z: -(1 / (z + 1)).real)[:3])


def responses(comm, folder):
    system, serial = systems(comm, *plate(drift=4.0))
    omega = np.array([0, 3.0, 200])
    truth = dense_response(serial, omega)
    np.testing.assert_allclose(system.frequency_response(omega), truth, rtol=1e-10)
    for method, dt in ("backward_diff", 0.01), ("bilinear", 1e-4), ("euler", 1e-5):
        found, expected = (each.discretize(dt, method) for each in (system, serial))
        assert isinstance(found.E, DistributedMatrix)
        np.testing.assert_allclose(found.step(5), expected.step(5), rtol=1e-10)
        truth = dense_response(expected, omega)
        np.testing.assert_allclose(found.frequency_response(omega), truth, rtol=1e-9)
    t = np.linspace(0, 0.1, 6)
    for spread_out, exact in (system, serial), systems(comm, *plate()):
        truth, u = exact.step(t=t), np.cos(np.outer(50 * t, np.arange(exact.inputs)))
        np.testing.assert_allclose(spread_out.step(t=t), truth, atol=1e-5 * abs(truth).max())
        states, truth = whole(spread_out.trajectory(u, t=t).T, comm), exact.trajectory(u, t=t).T
        np.testing.assert_allclose(states, truth, atol=1e-5 * abs(truth).max())


def continuous_reduction(comm, folder):
    omega = np.logspace(0, 4, 5)
    for drift in 0.0, 4.0:
        pair = systems(comm, *plate(drift=drift))
        for method in "modal", "balanced":
            assert_reduces(comm, *pair, 4, method, omega)
    assert_reduces(comm, *pair, 3, "modal", omega, shift=-60.0, match_dc=True)
    assert_reduces(comm, *pair, 4, "balanced", omega[1:3], band=(10, 100))


def discrete_reduction(comm, folder):
    pair = [each.discretize(0.002, "backward_diff") for each in systems(comm, *plate(drift=4.0))]
    assert_reduces(comm, *pair, 4, "modal", omega := np.logspace(0, 3, 4))
    with pytest.warns(bignpm.ModelWarning, match="causes most of the error"):
        assert_reduces(comm, *pair, 4, "balanced", omega)


def unstable_flow(comm, folder):
    A, E = swirl()
    pair = systems(comm, A + 25 * E, E)
    for method in "modal", "balanced":
        rom = assert_reduces(comm, *pair, 6, method, np.logspace(0, 3, 4))
        assert_close(rom.poles[rom.poles.real > 0], spectrum(A, E, abs)[:2] + 25)


def structure(comm, folder):
    A, M = plate(15, 11)
    ports = np.random.default_rng(0).random(165)
    first_order = bignpm.System.second_order(M, 0.1 * M - 2e-3 * A, -A, ports)
    pair = systems(comm, first_order.A, first_order.E, ports=(1, 1))
    assert_reduces(comm, *pair, 8, "balanced", np.array([1, 4.1, 6, 30]))
    from bignpm._lti.definite import is_damped_structure
    from bignpm._lti.system import state_space

    # A complex build proves nothing.
    assert is_damped_structure(state_space(pair[0])) == (PETSc.ScalarType is np.float64)
    indefinite = bignpm.System.second_order(M, 0.1 * M, -A - 20 * M, ports)
    assert not is_damped_structure(state_space(systems(comm, indefinite.A, indefinite.E)[0]))


def descriptor(comm, folder):
    pair = systems(comm, *descriptor_pencil())
    for method in "modal", "balanced":
        assert_reduces(comm, *pair, 4, method, np.logspace(0, 4, 5))


def small_system(comm, folder):
    pair = systems(comm, *plate(7, 5, 4.0))
    for method in "modal", "balanced":
        assert_reduces(comm, *pair, 4, method, np.logspace(0, 4, 5))
        assert_reduces(
            comm, *(each.discretize(1e-5, "backward_diff") for each in pair), 4, method, np.ones(1)
        )


def fixed_states(comm, folder):
    fem, omega = Plate(23, 17), np.r_[0, np.geomspace(1, 1e5, 6)]
    values = fem.eigenvalues()[:3]
    for how in "1e30", "unit rows", "unit rows without mass":
        K, M = fem.fixed(how)
        found = dominant_subspace(spread(K, comm), 3, E=spread(M, comm), shift=0, left=True)
        assert_close(found.eigenvalues, values)
        U = whole(found.basis, comm)
        np.testing.assert_allclose(K @ U, M @ U @ found.projected, atol=1e-8)
        assert_close(bignpm.eigsh(spread(K, comm), 3, spread(M, comm), sigma=0)[0], values)

        serial = bignpm.System.second_order(M, 0.1 * M + 1e-3 * K, K, fem.load)
        rom = bignpm.reduce(distributed(comm, serial), 6, shift=0)
        assert_close(abs(rom.poles), np.sqrt(values).repeat(2), 1e-7)
        assert not whole(rom.to_full(np.ones(6)), comm)[np.tile(fem.edge, 2) == 1].any()

    K, M = fem.fixed("1e30")
    serial = bignpm.System(-K, 1e30 * fem.side, M @ np.ones(fem.n), E=M, dt=0)
    assert_reduces(comm, distributed(comm, serial), serial, 5, "balanced", omega)
    path = folder / "fixed.checkpoint"
    system = distributed(comm, bignpm.System(-K, 1e30 * fem.side, fem.load, E=M, dt=0))
    for _ in range(2):
        rom = bignpm.reduce(system.discretize(1e-5), 3, "modal", checkpoint=path)
        assert_close(rom.poles, 1 / (1 + 1e-5 * values))


def distributed(comm, system):
    rows, A, E = mine(system.n, comm), spread(system.A, comm), spread(system.E, comm)
    return bignpm.System(A, system.B[rows], system.C[:, rows], E=E, dt=system.dt)


def multigrid(comm, folder):
    A, E = plate(drift=4.0)
    with logged() as messages:
        assert_solves(comm, A, E, 3, abs, shift=0.0, solver="amg")
        assert_solves(comm, A, E, 2, lambda z: abs(z - 9j), shift=9j, solver="amg")
    assert {text.split()[-1] for text in messages if "PETSc" in text} == {"gamg"}


def zeros_on_the_diagonal(comm, folder):
    """Of constraints, which only the last rank holds."""
    A, E = plate()
    held = sp.eye_array(5, 391)
    A = sp.block_array([[A, held.T], [held, None]], format="csr")
    E = sp.block_diag([E, sp.csr_array((5, 5))], "csr")
    with pytest.raises(LinearSolveError, match="zeros on its diagonal"):
        dominant_subspace(spread(A, comm), 2, E=spread(E, comm), shift=0.0, solver="amg")
    with mock.patch("bignpm._linsolve.solvers._prefers_mumps", return_value=False):  # as if large
        found = dominant_subspace(spread(A, comm), 2, E=spread(E, comm), shift=0.0)
    assert_close(found.eigenvalues, spectrum(A, E, abs)[:2])


def a_build_without_mumps(comm, folder):
    A, E = plate(drift=4.0)
    with mock.patch("bignpm._linsolve.solvers.has_mumps", return_value=False), logged() as messages:
        assert_solves(comm, A, E, 2, abs, shift=0.0)
        explicit = sp.csr_array(sp.eye_array(391) + 0.2 * A)
        assert_close(
            bignpm.reduce(systems(comm, explicit, None, 1)[0], 2, "modal").poles,
            spectrum(explicit, None, lambda z: -abs(z))[:2],
        )
    assert {text.split()[-1] for text in messages if "PETSc" in text} == {"gamg"}


def petsc_matrices(comm, folder):
    def mat(matrix, kind):
        rows = matrix[mine(391, comm)]
        sizes, entries = (rows.shape, rows.shape), (rows.indptr, rows.indices, rows.data)
        made = PETSc.Mat().createAIJ(sizes, csr=entries, comm=comm)
        made.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return made.convert(kind)

    A, E = plate()
    exact = spectrum(A, E, abs)[:3]
    for kind in "aij", "sbaij", "dense":
        stiffness, mass = mat(A, kind), mat(E, kind)
        before = stiffness.getType(), stiffness.norm()
        found = dominant_subspace(stiffness, 3, E=mass, shift=0.0)
        assert_close(found.eigenvalues, exact)
        assert len(found.basis) == stiffness.getLocalSize()[0]
        assert (stiffness.getType(), stiffness.norm()) == before
    bignpm.save(folder / "modes.npz", found)
    loaded = bignpm.load_subspace(folder / "modes.npz", like=stiffness)
    np.testing.assert_array_equal(loaded.basis, found.basis)
    ports = np.ones(len(found.basis))
    if comm.size > 1:
        mass = spread(E, comm)  # on the caller's communicator, and not on PETSc's own
    assert_close(
        bignpm.reduce(bignpm.System(stiffness, ports, ports, E=mass, dt=0), 3, "modal").poles, exact
    )

    class Product:
        def mult(self, _, x, y):
            stiffness.mult(x, y)

    shell = PETSc.Mat().createPython(stiffness.getSizes(), Product(), comm)
    shell.setUp()
    shell.assemble()
    assert_close(dominant_subspace(shell, 1).eigenvalues, spectrum(A, None, abs)[-1:])
    with pytest.raises(ValueError, match="not assembled"):
        dominant_subspace(PETSc.Mat().createAIJ((9, 9), comm=comm), 1)


def options_database(comm, folder):
    A, E = plate()
    for given, method in (
        ({}, "cholesky (mumps)"),
        ({"pc_type": "lu", "mat_mumps_icntl_14": 50}, "lu (mumps)"),
        ({"ksp_type": "cg", "pc_type": "bjacobi"}, "cg with bjacobi"),
        ({"ksp_type": "bcgs", "ksp_rtol": 1e-3}, "bcgs with gamg"),
    ):
        with options(**given), logged() as messages:
            assert_solves(comm, -A, E, 3, abs, shift=0.0)
        assert f"solving with A − σE by PETSc's {method}" in messages


def another_direct_solver(comm, folder):
    if not PETSc.Sys.hasExternalPackage("superlu_dist"):
        return
    A, E = plate(drift=4.0)
    with options(pc_type="lu", pc_factor_mat_solver_type="superlu_dist"):
        assert_solves(comm, E, E - 0.05 * A, 4, lambda z: -abs(z))
        assert_solves(comm, A, E, 2, lambda z: abs(z - 9j), shift=9j)


def failed_solves(comm, folder):
    A, E = plate()
    A2, E2 = spread(A, comm), spread(E, comm)
    weak = {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 2}
    with options(**weak), pytest.raises(LinearSolveError, match="richardson with none failed"):
        dominant_subspace(A2, 2, E=E2)
    with options(pc_type="nonesuch"), pytest.raises(RuntimeError, match="-bignpm_"):
        dominant_subspace(A2, 2, E=E2)
    with options(pc_type="ilu"), pytest.raises(RuntimeError, match="ILU and matrix type mpiaij"):
        dominant_subspace(A2, 2, E=E2)
    with options(ksp_max_it=2 + comm.rank), pytest.raises(ValueError, match="same on every rank"):
        dominant_subspace(A2, 2, E=E2, solver="amg")
    hollow = E.tolil()
    hollow[390, 390] = 0  # on the last rank alone, where incomplete factors meet a zero pivot
    hollow[390, :390], hollow[390, 0] = 0, 1
    with options(pc_type="bjacobi"), pytest.raises(LinearSolveError, match="failed"):
        dominant_subspace(A2, 2, E=spread(sp.csr_array(hollow), comm))
    floating = spread(sp.csr_array(A - sp.diags_array(A.sum(axis=1))), comm)
    for solver in "lu", "amg":
        with pytest.raises(LinearSolveError, match="singular"):
            dominant_subspace(A2, 2, E=floating, solver=solver)
    fails = mock.patch.object(ksp, "with_diagonal", side_effect=MemoryError("on one rank"))
    with fails if is_last(comm) else contextlib.nullcontext():  # noqa: SIM117
        with pytest.raises(MemoryError, match="on one rank"):
            dominant_subspace(A2, 2, E=E2)
    with pytest.raises(ValueError, match="across ranks"):
        dominant_subspace(A2, 2, E=E2, solver=sp.linalg.splu)
    assert_solves(comm, A, E, 2, abs, shift=0.0)


class Brittle:
    """A preconditioner for ``-pc_type python``, of which one method fails on the last rank."""

    failing = None

    def setUp(self, pc):
        self.calls = 0
        self.fail_if("setUp", pc)

    def apply(self, pc, x, y):
        x.copy(y)
        self.calls += 1
        if self.calls > 3:
            self.fail_if("apply", pc)

    def fail_if(self, method, pc):
        if method == self.failing and is_last(pc.comm):
            raise ZeroDivisionError(f"in {method}")


def preconditioner_raises_on_one_rank(comm, folder):
    A, E = plate()
    with options(pc_type="python", pc_python_type=f"{__name__}.Brittle"):
        for method in "setUp", "apply":
            fault = mock.patch.object(Brittle, "failing", method)
            with fault, pytest.raises(ZeroDivisionError, match=f"in {method}"):
                dominant_subspace(spread(A, comm), 2, E=spread(E, comm))
        found = dominant_subspace(spread(-A, comm), 2, E=spread(E, comm), shift=0.0)
    assert_close(found.eigenvalues, spectrum(-A, E, abs)[:2])


def sweep(comm, folder):
    A, E = plate()
    across = sp.csr_array(sp.kron(sp.eye_array(23), line(17, 1.0, -2.0, 1.0)))
    tracker = bignpm.Tracker(spread(A, comm), 4, E=spread(E, comm), shift=0)
    for tension in 0.01, 0.5, 3.0:  # modes cross in the last two steps
        tracker.update(spread(A + tension * across, comm))
        assert_close(tracker.eigenvalues, spectrum(A + tension * across, E, abs)[:4])


def sub_communicators(comm, folder):
    half = comm.Split(comm.rank % 2)
    A, E = plate(drift=3.0 * (comm.rank % 2))
    assert_solves(half, A, E, 2 + comm.rank % 2, abs, shift=0.0)
    half.Free()


def checkpoint(comm, folder):
    A, E = swirl()
    request = {"which": "LR", "checkpoint": folder / "ends", "left": True}
    with pytest.raises(ConvergenceError, match="max_products"):
        dominant_subspace(spread(A, comm), 4, E=spread(E, comm), max_products=150, **request)
    if comm.rank == 0:
        found = dominant_subspace(A, 4, E=E, **request)
        assert_close(found.eigenvalues, spectrum(A, E, lambda z: -z.real)[:4])


if __name__ == "__main__":
    main(globals(), *sys.argv[1:])
