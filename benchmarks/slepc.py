"""SLEPc's Krylov-Schur under MPI, from Debian's python3-slepc4py-real.

That package belongs to the system's Python, which runs this file as a script on each rank.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

_PYTHON, _MPIEXEC = "/usr/bin/python3", "/usr/bin/mpiexec"
ABSENT = "SLEPc is absent and was left out; on Debian, install python3-slepc4py-real."


def version() -> str | None:
    """The version of SLEPc, or None if it is not installed."""
    code = "import slepc4py; print(slepc4py.__version__)"
    if not (Path(_PYTHON).exists() and Path(_MPIEXEC).exists()):
        return None
    run = subprocess.run([_PYTHON, "-c", code], env=_environment(), capture_output=True, text=True)
    return run.stdout.strip() or None


def solve(A, r: int, ncv: int | None, tol: float, repeats: int, patience: float, ranks: int = 2):
    """The seconds and the eigenvalues of each run. Start-up and assembly are not timed."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "A.npz"), indptr=A.indptr, indices=A.indices, data=A.data)
        job = json.dumps([folder, r, ncv, tol, repeats, patience])
        command = [_MPIEXEC, "-n", str(ranks), _PYTHON, __file__, job]
        subprocess.run(command, env=_environment(), check=True, stdout=sys.stderr)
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


def _on_each_rank(folder: str, r: int, ncv: int | None, tol: float, repeats: int, patience: float):
    from petsc4py import PETSc
    from slepc4py import SLEPc

    world, arrays = PETSc.COMM_WORLD, np.load(Path(folder, "A.npz"))
    n = len(arrays["indptr"]) - 1
    first, last = (n * rank // world.size for rank in (world.rank, world.rank + 1))
    indptr = arrays["indptr"][first : last + 1].astype(PETSc.IntType)
    mine = slice(indptr[0], indptr[-1])
    csr = indptr - indptr[0], arrays["indices"][mine].astype(PETSc.IntType), arrays["data"][mine]
    A = PETSc.Mat().createAIJ(((last - first, n),) * 2, csr=csr)
    clocks = PETSc.Vec().createMPI(world.size)
    seconds, values = [], []
    while len(seconds) < repeats and sum(seconds) + max(seconds, default=0) <= patience:
        solver = SLEPc.EPS().create()
        solver.setOperators(A)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        solver.setDimensions(r, ncv)
        solver.setTolerances(tol, 100_000)
        world.barrier()
        began = time.perf_counter()
        solver.solve()
        clocks.array[:] = time.perf_counter() - began
        seconds.append(clocks.max()[1])  # all ranks must agree on when to stop
        found = [solver.getEigenvalue(j) for j in range(min(r, solver.getConverged()))]
        values.append(found + [np.nan] * (r - len(found)))
        solver.destroy()
    if world.rank == 0:
        np.savez(Path(folder, "runs.npz"), seconds=seconds, values=values)


if __name__ == "__main__":
    _on_each_rank(*json.loads(sys.argv[1]))
