"""Real runs under mpiexec, on one to four local ranks."""

import functools
import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from promises import ROOT

from bignpm import dominant_subspace, gallery
from bignpm._parallel.node import share_of_cores

SCRIPT = Path(__file__).with_name("mpi_cases.py")
MPIEXEC = shutil.which(
    "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.getenv('PATH')}"
)
needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="needs mpi4py and mpiexec"
)
needs_petsc = pytest.mark.skipif(
    not importlib.util.find_spec("petsc4py"), reason="needs petsc4py; see make test-petsc"
)
CASES = {  # with the numbers of ranks
    "products": (1, 2, 3, 4),
    "right_left_and_lower": (1, 2, 3, 4),
    "narrow_gap_and_a_seed_for_each_rank": (2,),
    "other_ends": (2, 3),
    "noisy_operator": (2,),
    "complex_on_one_rank": (3,),
    "badly_scaled": (3,),
    "units_over_twelve_decades": (2, 4),
    "fewer_rows_than_ranks": (1, 4),
    "the_papers_iteration": (3,),
    "sub_communicators": (4,),
    "callers_operator": (1, 3),
    "reduction": (2, 3),
    "stepper_without_an_adjoint": (2, 3),
    "stepper_resumed_on_other_ranks": (3,),
    "sums_and_multiples": (1, 3),
    "without_petsc": (2,),
    "bad_input_on_one_rank": (3,),
    "failure_on_one_rank": (2, 3),
    "unlike_rounding_is_refused": (2,),
    "batch_manners": (2,),
    "only_the_halo_travels": (2,),
    "checkpoint_on_other_ranks": (3,),
    "full_disk_on_one_rank": (2,),
}


def mpiexec(ranks, *arguments, **options):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
    env = options.pop("env", os.environ)
    paths = os.pathsep.join(filter(None, [str(ROOT / "tests"), str(ROOT), env.get("PYTHONPATH")]))
    return subprocess.Popen(
        command, text=True, env={**env, "PYTHONPATH": paths}, **pipes, **options
    )


def finish(job):
    """The job's output. One that hangs is ended, with its ranks."""
    try:
        return job.communicate(timeout=300)[0]
    except subprocess.TimeoutExpired:
        job.terminate()
        return f"timed out\n{job.communicate(timeout=30)[0]}"


@pytest.fixture(scope="module")
def outcomes(request, tmp_path_factory):
    """One job for all selected cases on so many ranks, since starting one takes seconds."""
    selected = [
        item.callspec.params
        for item in request.session.items
        if "outcomes" in item.fixturenames and item.module is request.module
    ]

    @functools.cache
    def run(ranks):
        folder = tmp_path_factory.mktemp("mpi")
        names = [params["case"] for params in selected if params["ranks"] == ranks]
        return folder, finish(mpiexec(ranks, request.module.SCRIPT, folder, *names))

    return run


def each_case(cases):
    pairs = sorted((ranks, case) for case in cases for ranks in cases[case])
    return pytest.mark.parametrize(("ranks", "case"), pairs)


def assert_passed(case, folder, output):
    if not (folder / f"{case}.passed").exists():
        failures = [f"in {file.stem}, {file.read_text()}" for file in folder.glob("*.failed")]
        pytest.fail("\n".join([*failures, output]), pytrace=False)


@needs_mpi
@each_case(CASES)
def test_on_every_rank(ranks, case, outcomes):
    assert_passed(case, *outcomes(ranks))


@needs_mpi
def test_the_manuals_script_survives_sigterm_and_resumes_on_other_ranks(tmp_path):
    page = (ROOT / "docs" / "hpc.md").read_text(encoding="utf-8")
    (tmp_path / "job.py").write_text(re.findall(r"```py\n(.*?)```", page, re.DOTALL)[0])
    job = mpiexec(2, "job.py", cwd=tmp_path)
    while (first_line := job.stdout.readline()).startswith("bignpm: "):
        if "residual" in first_line:  # on a slow machine, the names of phases come before it
            break
    job.send_signal(signal.SIGTERM)  # mpiexec passes it on, as a scheduler would
    output = first_line + finish(job)
    assert "residual" in first_line, output
    assert (tmp_path / "plate.checkpoint").exists(), output
    assert not (tmp_path / "plate.npz").exists()
    assert job.returncode == 75, output

    job = mpiexec(3, "job.py", cwd=tmp_path)
    output = finish(job)
    assert job.returncode == 0, output
    side = np.cos(np.pi * np.arange(1, 5) / 121), np.cos(np.pi * np.arange(1, 5) / 101)
    poles = np.sort(0.2 + 0.4 * np.add.outer(*side), axis=None)[::-1]
    with np.load(tmp_path / "plate.npz") as model:
        np.testing.assert_allclose(np.diag(model["A"]), poles[:6], atol=1e-9)


KILLED = """
import os, signal, bignpm
from mpi4py import MPI
comm, saves, fsync = MPI.COMM_WORLD, [], os.fsync

def die_in_the_third_save(file):
    saves.append(file)
    if comm.rank == 1 and len(saves) == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    fsync(file)

os.fsync = die_in_the_third_save
rows = bignpm.gallery.heat((60, 50))[1500 * comm.rank : 1500 * (comm.rank + 1)]
bignpm.dominant_subspace(
    bignpm.mpi.DistributedMatrix(rows, comm), 4, checkpoint="run", checkpoint_every=0
)
"""


@needs_mpi
def test_a_job_killed_in_a_save_resumes_without_mpi(tmp_path):
    output = finish(mpiexec(2, "-c", KILLED, cwd=tmp_path))
    assert len(os.listdir(tmp_path)) == 2, output  # the checkpoint, and a draft
    later = []
    A, path = gallery.heat((60, 50)), tmp_path / "run"
    found = dominant_subspace(A, 4, checkpoint=path, callback=later.append)
    assert found.history.index(later[0]) == 2
    np.testing.assert_allclose(found.eigenvalues, gallery.heat_eigenvalues((60, 50))[:4], atol=1e-9)
    assert os.listdir(tmp_path) == ["run"]


COLD = """
import numpy as np, scipy.sparse as sp, bignpm
from mpi4py import MPI
comm = MPI.COMM_WORLD
m = 15_000  # enough rows for the kernels
rows = (2 * sp.eye_array(3 * m, format="csr"))[m * comm.rank : m * (comm.rank + 1)]
A = bignpm.mpi.DistributedMatrix(rows, comm)
assert (A @ np.ones((m, 4)) == 2).all()
"""


@needs_mpi
def test_ranks_that_compile_at_once_leave_a_sound_cache(tmp_path):
    def cache():
        return {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.kernel")}

    def run():
        job = mpiexec(3, "-c", COLD, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
        output = finish(job)
        assert job.returncode == 0, output
        return cache()

    compiled = run()
    assert compiled or os.getenv("NUMBA_DISABLE_JIT")
    assert run() == compiled


def test_importing_does_not_start_mpi():
    code = "import sys, bignpm.mpi; bignpm.reduce; sys.exit('mpi4py' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize(
    ("masks", "launched", "expected"),
    [
        ([range(8)] * 2, 2, 4),  # not bound
        ([range(4), range(4, 8)], 2, 4),  # each bound to cores of its own
        ([range(4)] * 2 + [range(4, 8)] * 2, 4, 2),  # bound to sockets
        ([range(8)] * 2, 4, 2),  # a sub-communicator
        ([range(2)] * 4, 4, 1),  # more ranks than cores
    ],
)
def test_ranks_share_the_cores_of_a_node(masks, launched, expected, monkeypatch):
    monkeypatch.setenv("MPI_LOCALNRANKS", str(launched))
    assert share_of_cores(set(masks[0]), [set(mask) for mask in masks], len(masks[0])) == expected


@pytest.mark.parametrize("masks", [[range(32)] * 2, [range(16), range(16, 32)]])
def test_ranks_share_the_quota_of_their_container(masks):
    assert share_of_cores(set(masks[0]), [set(mask) for mask in masks], quota=6) == 3


STRANDED = """
import numpy as np, bignpm, bignpm._parallel.mpi_layout
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator
bignpm._parallel.mpi_layout._GRACE = 0.5
def matvec(x):
    if MPI.COMM_WORLD.rank:
        raise ZeroDivisionError("before the exchange")
    return x + MPI.COMM_WORLD.allreduce(x.sum())
local = LinearOperator((500, 500), matvec, dtype=float)
bignpm.mpi.DistributedOperator(local, MPI.COMM_WORLD) @ np.ones(500)
"""


@needs_mpi
def test_a_failure_that_strands_the_others_in_the_callers_communication_ends_the_job():
    output = finish(job := mpiexec(2, "-c", STRANDED))
    assert job.returncode not in (0, None), output
    assert "aborting the MPI job: rank 1" in output
    assert "ZeroDivisionError: before the exchange" in output
