"""What test_mpi.py runs on every rank: ``mpiexec -n 3 python mpi_cases.py FOLDER CASE...``"""

import contextlib
import io
import os
import signal
import sys
import traceback
import tracemalloc
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import bignpm
from bignpm import ConvergenceError, dominant_subspace, gallery
from bignpm._kernels import sparse, tall, threads
from bignpm.mpi import DistributedMatrix, DistributedOperator

SHAPE = (23, 17)
HEAT, SPECTRUM = gallery.heat(SHAPE), gallery.heat_eigenvalues(SHAPE)
# Far from normal, with couplings between all ranks, and quick to converge. It is triangular.
VALUES = np.append([1.0, -0.95, 0.9, 0.85], np.linspace(0.5, -0.5, 396))
TANGLE = sp.csr_array(
    sp.diags_array(VALUES)
    + 0.1 * sp.triu(sp.random_array((400, 400), density=0.02, random_state=0), 1)
)
SHARES = {1: [0, 1], 2: [0, 0.3, 1], 3: [0, 0, 0.6, 1], 4: [0, 0.003, 0.55, 0.55, 1]}


def mine(n, comm):
    """Uneven parts. Of three ranks the first has no rows, and of four the third."""
    return slice(*(round(n * share) for share in SHARES[comm.size][comm.rank : comm.rank + 2]))


def spread(A, comm):
    return DistributedMatrix(A[mine(A.shape[0], comm)], comm)


def whole(block, comm):
    return np.concatenate(comm.allgather(block))


def is_last(comm):
    return comm.rank == comm.size - 1


def assert_same_everywhere(comm, *arrays):
    assert len(set(comm.allgather(tuple(np.asarray(a).tobytes() for a in arrays)))) == 1


def assert_subspace(found, A, values, comm):
    np.testing.assert_allclose(np.sort(abs(found.eigenvalues)), np.sort(abs(values)), atol=1e-8)
    assert len(found.basis) == len(range(A.shape[0])[mine(A.shape[0], comm)])
    assert_same_everywhere(comm, found.projected, found.history, found.residual, found.gap)
    U = whole(found.basis, comm)
    np.testing.assert_allclose(U.conj().T @ U, np.eye(len(values)), atol=1e-12)
    np.testing.assert_allclose(A @ U, U @ found.projected, atol=1e-9)
    if found.left_basis is not None:
        V = whole(found.left_basis, comm)
        small = V.conj().T @ (A @ V)
        np.testing.assert_allclose(V.conj().T @ A, small @ V.conj().T, atol=1e-8)
        np.testing.assert_allclose(np.poly(small), np.poly(values), atol=1e-7)


def own_operator(A, comm, spoil=lambda y: y, adjoint=True):
    rows = mine(A.shape[0], comm)
    local = LinearOperator(
        (rows.stop - rows.start,) * 2,
        matvec=lambda x: spoil((A @ whole(x, comm))[rows]),
        rmatvec=(lambda x: (A.conj().T @ whole(x, comm))[rows]) if adjoint else None,
        dtype=A.dtype,
    )
    return DistributedOperator(local, comm)


def products(comm, folder):
    rows, rng = mine(400, comm), np.random.default_rng(0)
    for form in (sp.csr_matrix, sp.coo_array, sp.csc_array, sp.lil_array, sp.csr_array.toarray):
        local = form(TANGLE[rows])
        A = DistributedMatrix(local, comm)
        assert (A.shape, A.row_range) == ((400, 400), range(400)[rows])
        for x in (rng.random(400), rng.random((400, 11)), 1j * rng.random((400, 5))):
            np.testing.assert_allclose(A @ x[rows], (TANGLE @ x)[rows], atol=1e-14)
        assert (sp.csr_array(local) != TANGLE[rows]).nnz == 0
    np.testing.assert_allclose(A.adjoint() @ x[rows], (TANGLE.T @ x)[rows], atol=1e-14)


def right_left_and_lower(comm, folder):
    found = dominant_subspace(spread(TANGLE, comm), 4, left=True)
    assert_subspace(found, TANGLE, VALUES[:4], comm)
    assert_subspace(found.lower(2), TANGLE, VALUES[:2], comm)
    vectors = whole(found.eigenvectors(), comm)
    np.testing.assert_allclose(TANGLE @ vectors, vectors * found.eigenvalues, atol=1e-9)
    serial = dominant_subspace(TANGLE, 4, left=True)
    np.testing.assert_allclose(found.condition_numbers, serial.condition_numbers, rtol=1e-7)
    again = dominant_subspace(spread(TANGLE, comm), 4, start=found)
    assert_subspace(again, TANGLE, VALUES[:4], comm)


def narrow_gap_and_a_seed_for_each_rank(comm, folder):
    found = dominant_subspace(spread(HEAT, comm), 3, rng=comm.rank)
    assert_subspace(found, HEAT, SPECTRUM[:3], comm)


def other_ends(comm, folder):
    A, values = (
        -gallery.convection_diffusion((50, 44)),
        -gallery.convection_diffusion_eigenvalues((50, 44)),
    )
    for which, right in ("SR", values[:3]), ("SM", values[:3]), ("LR", values[:-4:-1]):
        found = None
        while found is None:
            options = {"left": True, "checkpoint": folder / which, "max_products": 1500}
            with contextlib.suppress(ConvergenceError):
                found = dominant_subspace(spread(A, comm), 3, which=which, **options)
        assert_subspace(found, A, right, comm)
        assert_subspace(found.lower(2), A, right[:2], comm)
    with pytest.raises(ValueError, match="inside the spectrum"):
        dominant_subspace(spread(A - 3 * sp.eye_array(2200), comm), 3, which="SM")
    small = sp.csr_array(TANGLE - 0.0007 * sp.eye_array(400))
    nearest = np.array(sorted(VALUES - 0.0007, key=abs)[:2])
    assert_subspace(dominant_subspace(spread(small, comm), 2, which="SM"), small, nearest, comm)
    K = HEAT + HEAT.T
    w, v = bignpm.eigsh(spread(K, comm), 2, which="SA")
    np.testing.assert_allclose(w, np.linalg.eigvalsh(K.toarray())[:2])
    np.testing.assert_allclose(K @ whole(v, comm), whole(v, comm) * w, atol=1e-10)


def noisy_operator(comm, folder):
    A = own_operator(TANGLE, comm, spoil=lambda y: y.astype("f").astype(float))
    with pytest.warns(bignpm.AccuracyWarning, match="relative error"):
        found = dominant_subspace(A, 4, left=True)
    np.testing.assert_allclose(found.eigenvalues, VALUES[:4], rtol=1e-6)
    assert A.precision < 1e-15


def complex_on_one_rank(comm, folder):
    A = TANGLE + sp.diags_array(np.append(np.zeros(399), 2j))
    local = A[mine(400, comm)]
    distributed = DistributedMatrix(local if is_last(comm) else local.real, comm)
    found = dominant_subspace(distributed, 2, left=True)
    assert_subspace(found, A, np.array([2j - 0.5, 1]), comm)


def badly_scaled(comm, folder):
    units = sp.diags_array(np.resize([1.0, 1e4], len(SPECTRUM)))
    A, path = spread(sp.csr_array(units @ HEAT @ units.power(-1)), comm), folder / "scaled"
    with pytest.raises(ConvergenceError):
        dominant_subspace(A, 3, checkpoint=path, max_products=500)
    found = dominant_subspace(A, 3, checkpoint=path)
    np.testing.assert_allclose(found.eigenvalues, SPECTRUM[:3], atol=1e-8)


def units_over_twelve_decades(comm, folder):
    rng, n, omega = np.random.default_rng(0), len(SPECTRUM), np.r_[0, np.geomspace(1e-3, 3, 20)]
    B, C, rows = rng.random((n, 2)), rng.random((1, n)), mine(n, comm)
    exact = bignpm.System(HEAT, B, C).frequency_response(omega)
    least = abs(
        bignpm.reduce(bignpm.System(HEAT, B, C), 5, "balanced").frequency_response(omega) - exact
    ).max()
    for units in 10 ** rng.uniform(-6, 6, n), np.logspace(-6, 6, n):
        A = sp.csr_array(sp.diags_array(units) @ HEAT @ sp.diags_array(1 / units))
        found = dominant_subspace(spread(A, comm), 3, left=True)
        np.testing.assert_allclose(found.lower(2).eigenvalues, SPECTRUM[:2], atol=1e-9)
        vectors = whole(found.eigenvectors(), comm)
        np.testing.assert_allclose(A @ vectors, vectors * SPECTRUM[:3], atol=1e-8)
        system = bignpm.System(spread(A, comm), (units[:, None] * B)[rows], (C / units)[:, rows])
        rom = bignpm.reduce(system, 5, "balanced")
        assert_same_everywhere(comm, rom.A, rom.B, rom.C, rom.error_bound)
        error = abs(rom.frequency_response(omega) - exact).max()
        assert error == pytest.approx(least, rel=1e-3)
        assert error <= rom.error_bound
        assert "simulation" in rom.error().confirmed_by


def fewer_rows_than_ranks(comm, folder):
    A = sp.csr_array([[1.0, 5], [0, 3]])
    assert_subspace(dominant_subspace(spread(A, comm), 1, left=True), A, np.array([3]), comm)


def the_papers_iteration(comm, folder):
    found = dominant_subspace(spread(TANGLE, comm), 4, method="natural")
    assert_subspace(found, TANGLE, VALUES[:4], comm)
    start = np.random.default_rng(0).random((400, 2))
    step = next(bignpm.iterate(spread(TANGLE, comm), start[mine(400, comm)]))
    np.testing.assert_allclose(whole(step, comm), next(bignpm.iterate(TANGLE, start)), atol=1e-13)
    values = bignpm.eigs(spread(TANGLE, comm), 2, return_eigenvectors=False)
    np.testing.assert_allclose(values, VALUES[:2], atol=1e-10)


def sub_communicators(comm, folder):
    part = comm.Split(is_last(comm))
    scale = 2 if is_last(comm) else 1
    found = dominant_subspace(spread(scale * TANGLE, part), 2 + scale)
    assert_subspace(found, scale * TANGLE, scale * VALUES[: 2 + scale], part)
    part.Free()


def callers_operator(comm, folder):
    found = dominant_subspace(own_operator(TANGLE, comm), 4, left=True)
    assert_subspace(found, TANGLE, VALUES[:4], comm)
    with pytest.raises(ValueError, match="rmatvec"):
        dominant_subspace(own_operator(TANGLE, comm, adjoint=False), 4, left=True)
    with pytest.raises(ValueError, match="NaN"):
        spoilt = own_operator(TANGLE, comm, lambda y: y * np.nan if is_last(comm) else y)
        dominant_subspace(spoilt, 4)


def reduction(comm, folder):
    rng, rows = np.random.default_rng(0), mine(400, comm)
    A, B, C = 0.99 * TANGLE, rng.standard_normal((400, 2)), rng.standard_normal((3, 400))
    system = bignpm.System(spread(A, comm), B[rows], C[:, rows])
    serial, omega = bignpm.System(A, B, C), np.linspace(0, 3, 5)
    np.testing.assert_allclose(system.step(5), serial.step(5), atol=1e-11)
    for method, r in (("modal", 4), ("balanced", 8)):
        rom, expected = (bignpm.reduce(s, r, method) for s in (system, serial))
        assert_same_everywhere(comm, rom.A, rom.B, rom.C, rom.D)
        np.testing.assert_allclose(
            rom.frequency_response(omega), expected.frequency_response(omega), atol=1e-5
        )
    assert rom.error().peak == pytest.approx(expected.error().peak, rel=1e-3)
    with pytest.raises(ValueError, match="B must have"):
        bignpm.System(system.A, B[rows][: -1 if is_last(comm) else None], C[:, rows])


def unstable_stepper(comm):
    """On these ranks and as a matrix. It has an unstable pole that no input reaches."""
    A = sp.block_diag([1.01 * TANGLE, [[-1.02]]], format="csr")
    rng, rows = np.random.default_rng(0), mine(401, comm)
    B, C = np.pad(rng.standard_normal((400, 2)), [(0, 1), (0, 0)]), rng.standard_normal((3, 401))
    stepper = bignpm.System(own_operator(A, comm, adjoint=False), B[rows], C[:, rows])
    return stepper, bignpm.System(A, B, C)


def assert_fits(rom, serial, comm):
    assert_same_everywhere(comm, rom.A, rom.B, rom.C, rom.error().steps)
    np.testing.assert_allclose(rom.poles[:2], [-1.02, 1.01], atol=1e-8)
    omega = np.r_[np.linspace(0, np.pi, 9), rom.error().peak_frequency]
    errors = rom.frequency_response(omega) - serial.frequency_response(omega)
    assert np.linalg.norm(errors, 2, axis=(1, 2)).max() == pytest.approx(rom.error().peak, rel=0.05)


def stepper_without_an_adjoint(comm, folder):
    stepper, serial = unstable_stepper(comm)
    for method in "balanced", "modal":
        for cost in None, 2.5:  # the second leaves the Krylov space no room
            rom = bignpm.reduce(stepper, 5, method, product_cost=cost)
            assert_fits(rom, serial, comm)
            states = whole(rom.to_full(np.eye(5)).T, comm)
            np.testing.assert_allclose(serial.C @ states, rom.C, atol=1e-3 * abs(rom.C).max())


def stepper_resumed_on_other_ranks(comm, folder):
    """Each call stops at its first callback."""
    options, rom = {"checkpoint": folder / "stepper", "callback": lambda _: True}, None
    for turn in range(200):
        size = [comm.size, 1, comm.size - 1][turn % 3]
        part = comm.Split(comm.rank < size)
        if comm.rank < size:
            stepper, serial = unstable_stepper(part)
            with contextlib.suppress(ConvergenceError):
                rom = bignpm.reduce(stepper, **options)
                assert_fits(rom, serial, part)
        part.Free()
        if comm.bcast(rom is not None):
            break
    assert 4 <= turn < 199


def sums_and_multiples(comm, folder):
    rows, x = mine(400, comm), np.random.default_rng(0).random(400)
    A, E = spread(TANGLE, comm), spread(sp.csr_array(TANGLE.T), comm)
    combined = np.float64(2) * A - E * 3j + -A
    assert isinstance(combined, DistributedMatrix)
    np.testing.assert_allclose(combined @ x[rows], ((TANGLE - 3j * TANGLE.T) @ x)[rows], atol=1e-14)
    np.testing.assert_allclose(A @ x[rows], (TANGLE @ x)[rows], atol=1e-14)
    with pytest.raises(TypeError):
        A * x[rows]


def without_petsc(comm, folder):
    rows, A = mine(400, comm), spread(TANGLE, comm)
    system = bignpm.System(A, VALUES[rows], VALUES[rows], dt=0)
    for call in (
        lambda: dominant_subspace(A, 2, shift=1.1),
        lambda: dominant_subspace(A, 2, E=spread(TANGLE + 3 * sp.eye_array(400), comm)),
        lambda: system.frequency_response(1.0),
        lambda: system.discretize(0.1, "backward_diff"),
        lambda: bignpm.reduce(system, 2, "modal"),
    ):
        with pytest.raises(ImportError, match=r"extra 'petsc'.*conda-forge"):
            call()
    masses = np.linspace(1, 2, 400)  # lumped ones need no solver
    found = dominant_subspace(A, 2, E=spread(sp.diags_array(masses).tocsr(), comm))
    np.testing.assert_allclose(found.eigenvalues, (VALUES / masses)[:2])


def bad_input_on_one_rank(comm, folder):
    good = TANGLE[mine(400, comm)]
    out_of_range = good.copy()
    out_of_range.indices[-1:] = 400
    for bad, error, message in (
        (good * np.nan, ValueError, "NaN"),
        (out_of_range, ValueError, "out of the range"),
        (good[:, 1:], ValueError, "global column indices"),
        (good[1:], ValueError, "399 rows in all"),
        ("matrix.mtx", TypeError, "local_rows must be"),
        (LinearOperator((3, 3), abs), TypeError, "DistributedOperator"),
    ):
        with pytest.raises(error, match=message):
            DistributedMatrix(bad if is_last(comm) else good, comm)
    A = DistributedMatrix(good, comm)
    for options, message in (
        ({"r": 0}, "r must be from 1"),
        ({"r": 3}, "r must be the same on every rank"),
        ({"left": True}, "left must be the same"),
        ({"start": np.ones(A.layout.rows)}, "start must be the same"),
        ({"start": np.ones(401)}, "start must have"),
        ({"solver": "qr"}, "solver must be"),
        ({"E": good}, "type of E must be the same"),
    ):
        with pytest.raises(ValueError, match=message):
            dominant_subspace(A, **{"r": 2, **(options if is_last(comm) else {})})
    for E, message in (
        (good, "E must be a DistributedMatrix"),
        (DistributedMatrix(TANGLE[: 400 * is_last(comm)], comm), "same rows on the same ranks"),
        (spread(HEAT, comm), "E must be 400 × 400"),
    ):
        with pytest.raises(ValueError, match=message):
            dominant_subspace(A, 2, E=E)
    with pytest.raises(ValueError, match="E is distributed and A is not"):
        dominant_subspace(TANGLE, 2, E=A)
    with pytest.raises(ValueError, match="entries of A"):
        dominant_subspace(own_operator(TANGLE, comm), 2, shift=1)
    with pytest.raises(TypeError, match="communicator"):
        DistributedMatrix(good, None)


def failure_on_one_rank(comm, folder):
    class Local(Exception):
        """It cannot be sent to another rank."""

    def fail(*_):
        raise Local("out of luck")

    A, last = spread(TANGLE, comm), is_last(comm)
    with pytest.raises(Local if last else RuntimeError, match="out of luck"):
        dominant_subspace(A, 4, callback=fail if last else None)
    with pytest.raises(ConvergenceError, match="callback"):
        dominant_subspace(A, 4, callback=lambda _: last)
    with pytest.raises(ConvergenceError, match="time_limit"):
        dominant_subspace(A, 4, time_limit=0 if last else 1000)
    with pytest.raises(KeyboardInterrupt):
        dominant_subspace(A, 4, callback=lambda _: last and signal.raise_signal(signal.SIGINT))
    # Memory can run out anywhere, also where no code expects it.
    for module, name in ((tall, "combine"), (sparse, "aligned_empty")):
        for lucky_calls in (0, 1, 4):
            outcomes = [mock.DEFAULT] * lucky_calls + [MemoryError("none left")]
            fault = mock.patch.object(
                module, name, wraps=getattr(module, name), side_effect=outcomes
            )
            with pytest.raises(MemoryError), fault if last else contextlib.nullcontext():
                dominant_subspace(A, 4)
    with pytest.raises(RuntimeError, match="out of step"):
        A.layout.sum(np.zeros(1 + last))
    assert_subspace(dominant_subspace(A, 4), TANGLE, VALUES[:4], comm)


def unlike_rounding_is_refused(comm, folder):
    fresh = comm.Dup()
    unlike = mock.patch("bignpm._parallel.node._rounding_signature", lambda: is_last(comm))
    with unlike, pytest.raises(RuntimeError, match="round differently"):
        spread(TANGLE, fresh)
    fresh.Free()


def batch_manners(comm, folder):
    from threadpoolctl import threadpool_info

    def note(_):
        blas = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        seen.add((threads.count_for(1e12), blas))

    seen, A = set(), spread(TANGLE, comm)
    with contextlib.redirect_stderr(io.StringIO()) as log:
        dominant_subspace(A, 4, progress=True, callback=note)
    assert ("residual" in log.getvalue()) == (comm.rank == 0)
    assert "\r" not in log.getvalue()
    ((count, blas),) = seen
    assert count <= max(1, len(threads.cores()) // comm.size)
    assert blas == 1
    dominant_subspace(A, 4, threads=3, callback=note)
    assert (3, 1) in seen


def only_the_halo_travels(comm, folder):
    class Counting(type(comm)):
        def Isend(self, buffer, *args):
            sent.append(buffer.shape)
            return super().Isend(buffer, *args)

    sent, n, first = [], 2**20, 2**20 - 500 * (comm.size - 1)
    # The last rank is the one to watch: it holds a small part of a long chain.
    rows = range(first + 500 * (comm.rank - 1) if comm.rank else 0, first + 500 * comm.rank)
    diagonal = np.where(np.array(rows) == n - 1, 5.0, 0.1)
    entries = [np.full(len(rows), 0.01), diagonal]
    local = sp.diags_array(entries, offsets=[rows.start - 1, rows.start], shape=(len(rows), n))
    local, counting = local.tocsr(), Counting(comm.Dup())
    dominant_subspace(DistributedMatrix(local, counting), 1, left=True)  # compiles
    tracemalloc.start()
    found = dominant_subspace(DistributedMatrix(local, counting), 1, left=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.eigenvalues == pytest.approx([5])
    assert {shape[0] for shape in sent} == {1}
    assert comm.rank == 0 or peak < n  # one byte for each row of the whole


def checkpoint_on_other_ranks(comm, folder):
    """Each call stops at its first callback, and the next has other ranks, or none of MPI."""
    path, found = folder / "relay", None
    for turn in range(200):
        size = [comm.size, 1, comm.size - 1, 0][turn % 4]
        part = comm.Split(comm.rank < max(size, 1))
        if comm.rank < max(size, 1):
            A = spread(TANGLE, part) if size else TANGLE
            with contextlib.suppress(ConvergenceError):
                found = dominant_subspace(A, 4, left=True, checkpoint=path, max_products=90)
        part.Free()
        if comm.bcast(found is not None):
            break
    assert 4 <= turn < 199
    content, later = path.read_bytes(), []
    A = spread(TANGLE, comm)
    found = dominant_subspace(A, 4, left=True, checkpoint=path, callback=later.append)
    assert_subspace(found, TANGLE, VALUES[:4], comm)
    assert not later
    with pytest.raises(ValueError, match="another problem"):
        dominant_subspace(spread(TANGLE.T.tocsr(), comm), 4, checkpoint=path)
    assert comm.allgather(path.read_bytes())[0] == content
    if comm.rank == 0:
        path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(ValueError, match="damaged"):
        dominant_subspace(A, 4, checkpoint=path)


def full_disk_on_one_rank(comm, folder):
    path, A = folder / "full" / "run", spread(TANGLE, comm)
    path.parent.mkdir(exist_ok=True)
    with pytest.raises(ConvergenceError):
        dominant_subspace(A, 4, checkpoint=path, max_products=30)
    content = path.read_bytes()
    full = mock.patch("os.fsync", side_effect=OSError(28, "No space left on device"))
    with full if is_last(comm) else contextlib.nullcontext():
        with pytest.raises(OSError, match="No space left"):
            dominant_subspace(A, 4, checkpoint=path, max_products=30)
        with pytest.warns(bignpm.BignpmWarning, match="No space left"):
            dominant_subspace(A, 4, checkpoint=path, checkpoint_every=0)
    assert (path.read_bytes(), os.listdir(path.parent)) == (content, ["run"])


def main(cases, folder, *names):
    from mpi4py import MPI

    comm, folder = MPI.COMM_WORLD, Path(folder)
    warnings.simplefilter("error", bignpm.BignpmWarning)
    warnings.simplefilter("error", RuntimeWarning)
    for name in names:
        try:
            cases[name](comm, folder)
        except BaseException:  # a failed assertion would leave the others waiting
            (folder / f"{name}.failed").write_text(f"rank {comm.rank}: {traceback.format_exc()}")
            comm.Abort(1)
        comm.Barrier()
        (folder / f"{name}.passed").touch()


if __name__ == "__main__":
    sys.modules["petsc4py"] = None  # these must work without it
    main(globals(), *sys.argv[1:])
