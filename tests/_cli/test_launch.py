"""Which environments are those of a launcher. Real ones are in tests/_parallel."""

import os
import subprocess
import sys

import pytest

from bignpm._cli import main
from bignpm._cli.launch import launched_task

BATCH = "SLURM_JOB_ID=7 SLURM_NTASKS=8 SLURM_PROCID=0"
SRUN = "SLURM_JOB_ID=7 SLURM_NTASKS=8 SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=3"
SHELL = f"{SRUN} SLURM_PROCID=0 SLURM_PTY_PORT=4000"


def variables(text):
    return dict(pair.split("=") for pair in text.split())


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ("", None),
        ("PMI_RANK=1 PMI_SIZE=2", (1, 2)),
        ("PMI_RANK=0 PMI_SIZE=1", None),
        ("PMI_RANK= PMI_SIZE=two", None),
        ("PMI_ID=2 PMI_PORT=node:1", (2, None)),
        ("OMPI_COMM_WORLD_RANK=2 OMPI_COMM_WORLD_SIZE=3 PMIX_RANK=2", (2, 3)),
        ("OMPI_COMM_WORLD_RANK=0 OMPI_COMM_WORLD_SIZE=1 PMIX_RANK=0", None),
        ("PMIX_RANK=5", (5, None)),
        (BATCH, None),
        (SRUN, (3, 4)),
        (f"{SRUN} BIGNPM_MPI=0", None),
        (f"{SRUN} PMI_RANK=0 PMI_SIZE=1", None),  # mpiexec -n 1, started through srun
        (f"{SRUN} SLURM_PTY_PORT=4000", None),
        (f"{SHELL} PMI_RANK=0 PMI_SIZE=4", None),  # with --mpi=pmi2
        (f"{SHELL} PMIX_RANK=0", None),  # with --mpi=pmix
        (f"{SHELL} PMI_RANK=0 PMI_SIZE=4 MPI_LOCALNRANKS=4", (0, 4)),  # mpiexec in that shell
        (f"{SHELL} PMIX_RANK=1 OMPI_COMM_WORLD_RANK=1 OMPI_COMM_WORLD_SIZE=2", (1, 2)),
        (f"{SHELL} PMI_RANK=1 PMI_SIZE=2 BIGNPM_MPI=1", (1, 2)),
        (f"{SRUN} SLURM_STEP_ID=4294967290", None),
        (f"{BATCH} SLURM_STEP_NUM_TASKS=1 PMIX_RANK=0", None),
    ],
)
def test_a_launcher_is_told_by_its_variables(environment, expected):
    task = launched_task(variables(environment))
    assert (task and (task.rank, task.size)) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's terminals")
@pytest.mark.parametrize("is_shell", [True, False])
def test_an_srun_within_the_shell_is_told_from_the_shell_by_its_terminal(is_shell):
    master, terminal = os.openpty()
    own_terminal = f"open({os.ttyname(terminal)!r}); " * is_shell  # a session's first controls it
    command = [sys.executable, "-c", f"{own_terminal}print(flush=True); input()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, start_new_session=True, **pipes) as task:
        task.stdout.readline()
        environment = variables(f"{SHELL} PMI_RANK=0 PMI_SIZE=4 SLURM_TASK_PID={task.pid}")
        found = launched_task(environment)
        task.communicate(b"\n")
    os.close(terminal)
    os.close(master)
    assert (found is None) == is_shell
    assert launched_task(environment | {"SLURM_TASK_PID": str(os.getpid())}).size == 4


def test_only_a_launched_solve_needs_mpi4py(monkeypatch, capsys):
    for module in ("mpi4py", "mpi4py.MPI"):
        monkeypatch.setitem(sys.modules, module, None)
    command = ["subspace", "small", "-r", "1"]
    for environment, code in (BATCH, 0), (SRUN, 1):
        for name, value in variables(environment).items():
            monkeypatch.setenv(name, value)
        assert main(command) == code
    messages = capsys.readouterr().err
    assert "pip install '.[mpi]'" in messages
    assert "BIGNPM_MPI=0" in messages
    assert (main(["gallery"]), capsys.readouterr().out) == (0, "")  # task 0 prints it
