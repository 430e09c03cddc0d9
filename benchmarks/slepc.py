"""SLEPc's Krylov-Schur under MPI, from Debian's python3-slepc4py-real.

That package belongs to the system's Python, which runs this file as a script on each rank.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

_PYTHON, _MPIEXEC = "/usr/bin/python3", "/usr/bin/mpiexec"
ABSENT = "SLEPc is absent; on Debian, install python3-slepc4py-real and OpenBLAS."


def version() -> str | None:
    """The version of SLEPc, or None if it is not installed."""
    code = "import slepc4py; print(slepc4py.__version__)"
    if not (Path(_PYTHON).exists() and Path(_MPIEXEC).exists()):
        return None
    run = subprocess.run([_PYTHON, "-c", code], env=_environment(), capture_output=True, text=True)
    return run.stdout.strip() or None


def enter(peers: list[str], how: str = "") -> str:
    """What a report's footnote says of SLEPc, which is taken off the `peers` if it is absent."""
    if "slepc" not in peers:
        return ""
    if found := version():
        return f" SLEPc {found}{how}."
    peers.remove("slepc")
    return f" {ABSENT}"


def solve(
    A,
    r: int,
    ncv: int | None,
    tol: float,
    repeats: int,
    patience: float,
    ranks: int = 2,
    *,
    E=None,
    shift: float | None = None,
    hermitian: bool = False,
    vectors: bool = False,
    cap: float | None = None,
):
    """The seconds and the eigenvalues of each run, for real CSR matrices.

    Start-up and assembly are not timed. MUMPS's factorisation of E or of ``A − shift·E`` is, and
    with `vectors` so is forming the eigenvectors. A first run that lasts `cap` seconds raises a
    TimeoutError, and any other failure a RuntimeError.
    """
    with tempfile.TemporaryDirectory() as folder:
        for name, M in ("A", A), ("E", E):
            if M is not None:
                np.savez(Path(folder, name), indptr=M.indptr, indices=M.indices, data=M.data)
        job = json.dumps([folder, r, ncv, tol, repeats, patience, shift, hermitian, vectors, cap])
        command = [_MPIEXEC, "-n", str(ranks), _PYTHON, __file__, job]
        run = subprocess.run(command, env=_environment(), capture_output=True, text=True)
        if run.returncode == 128 + signal.SIGALRM:
            raise TimeoutError(f"SLEPc took over {cap:g} s")
        if run.returncode:
            raise RuntimeError(f"SLEPc failed:\n{run.stdout}{run.stderr}")
        with np.load(Path(folder, "runs.npz")) as runs:
            return runs["seconds"], list(runs["values"])


def _environment() -> dict[str, str]:
    found = [
        str(folder)
        for name in ("petsc", "slepc")
        for folder in Path(f"/usr/lib/{name}dir").glob("*/*-real/lib/python3/dist-packages")
    ]
    return os.environ | {
        "PATH": os.defpath,  # the environment's own mpiexec is of another MPI
        "PYTHONPATH": os.pathsep.join(found),
        "OPENBLAS_NUM_THREADS": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",  # as in most containers
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",  # two cores may be the threads of one
    }


def _distributed(path: Path):
    """The matrix of a file, with an equal share of its rows on each rank."""
    from petsc4py import PETSc

    world, arrays = PETSc.COMM_WORLD, np.load(path)
    n = len(arrays["indptr"]) - 1
    first, last = (n * rank // world.size for rank in (world.rank, world.rank + 1))
    indptr = arrays["indptr"][first : last + 1].astype(PETSc.IntType)
    mine = slice(indptr[0], indptr[-1])
    csr = indptr - indptr[0], arrays["indices"][mine].astype(PETSc.IntType), arrays["data"][mine]
    return PETSc.Mat().createAIJ(((last - first, n),) * 2, csr=csr)


def _solver(A, E, shift: float | None, hermitian: bool):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    solver, kinds = SLEPc.EPS().create(), SLEPc.EPS.ProblemType
    solver.setOperators(A, E)
    if E is None:
        solver.setProblemType(kinds.HEP if hermitian else kinds.NHEP)
    else:
        solver.setProblemType(kinds.GHEP if hermitian else kinds.GNHEP)
    solver.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
    if shift is None:
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
    else:
        solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.setTarget(shift)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
    if shift is not None or E is not None:
        linear = solver.getST().getKSP()
        linear.setType("preonly")
        linear.getPC().setType("lu")
        linear.getPC().setFactorSolverType("mumps")  # PETSc's own LU works on one rank only
        PETSc.Options()["st_mat_mumps_icntl_14"] = 200  # spare workspace in per cent, for pivoting
    return solver


def _on_each_rank(folder, r, ncv, tol, repeats, patience, shift, hermitian, vectors, cap):
    from petsc4py import PETSc

    world, paths = PETSc.COMM_WORLD, (Path(folder, "A.npz"), Path(folder, "E.npz"))
    A, E = (_distributed(path) if path.exists() else None for path in paths)
    clocks, parts = PETSc.Vec().createMPI(world.size), A.createVecs()
    seconds, values = [], []
    while len(seconds) < repeats and sum(seconds) + max(seconds, default=0) <= patience:
        solver = _solver(A, E, shift, hermitian)
        solver.setDimensions(r, ncv)
        solver.setTolerances(tol, 100_000)
        world.barrier()
        if cap and not seconds:
            signal.setitimer(signal.ITIMER_REAL, cap)  # unhandled, so it ends compiled code too
        began = time.perf_counter()
        solver.solve()
        for j in range(min(r, solver.getConverged()) if vectors else 0):
            solver.getEigenvector(j, *parts)
        signal.setitimer(signal.ITIMER_REAL, 0)
        clocks.array[:] = time.perf_counter() - began
        seconds.append(clocks.max()[1])  # all ranks must agree on when to stop
        found = [solver.getEigenvalue(j) for j in range(min(r, solver.getConverged()))]
        values.append(found + [np.nan] * (r - len(found)))
        solver.destroy()
    if world.rank == 0:
        np.savez(Path(folder, "runs.npz"), seconds=seconds, values=values)


if __name__ == "__main__":
    _on_each_rank(*json.loads(sys.argv[1]))
