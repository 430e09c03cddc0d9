"""Notice an MPI launcher by its environment, so that a serial run never starts MPI."""

import atexit
import contextlib
import gc
import io
import os
import sys
import traceback
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bignpm._cli.arguments import parse
from bignpm._cli.job import Job
from bignpm._cli.run import FAILED, run, say
from bignpm._util.errors import import_extra

# The variables for a task's rank and for the number of tasks. The first that is set counts, as
# mpiexec may itself be started through srun. SLURM_NTASKS is set in a plain batch script too.
_LAUNCHERS = [
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),  # MPICH, Intel MPI, MVAPICH, and srun --mpi=pmi2
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
]
_INTERACTIVE_STEP = str(0xFFFFFFFA)  # Slurm's number for the shell of salloc
_ALONE = "to run each task by itself, set BIGNPM_MPI=0"


class Task(NamedTuple):
    """What a launcher has told this process."""

    rank: int
    size: int | None  # PMIx leaves the number of tasks to MPI
    evidence: str


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``bignpm`` with these arguments, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has × and λ
    if argv is None:  # the process is ours, and collecting garbage would delay its exit by 0.6 s
        atexit.register(gc.freeze)
    argv = list(sys.argv[1:] if argv is None else argv)
    if (task := launched_task(os.environ)) is None:
        return run(parse(argv), Job())
    if argv[:1] not in (["subspace"], ["reduce"]):  # each node may have a cache to compile into
        with _printing(task.rank):
            return run(parse(argv), Job())
    try:
        comm = _world(task)
    except RuntimeError as error:
        say(f"error: {error}")  # on every task, as none can tell whether another will
        return FAILED
    with _printing(comm.rank):
        return _run_together(argv, comm)


def launched_task(environment: Mapping[str, str]) -> Task | None:
    """None unless this process is, or may be, one of several that were started together."""
    if environment.get("BIGNPM_MPI") == "0":
        return None
    numbers = {name: int(value) for name, value in environment.items() if _is_count(value)}
    if environment.get("BIGNPM_MPI") != "1" and _is_in_slurm_shell(environment):
        # The shell's fellow tasks do not run this command. An mpiexec within it sets its own ranks.
        by_hydra = "MPI_LOCALNRANKS" in numbers
        for rank in ["SLURM_PROCID"] if by_hydra else ["SLURM_PROCID", "PMI_RANK", "PMIX_RANK"]:
            numbers.pop(rank, None)
    for rank, count in _LAUNCHERS:
        if rank in numbers and count in numbers:
            task = Task(numbers[rank], numbers[count], f"{count}={numbers[count]}")
            return task if numbers[count] > 1 else None
    for rank in ("PMIX_RANK", "PMI_ID"):  # the second is Hydra's, where it connects by a port
        if rank in numbers:
            return Task(numbers[rank], None, f"{rank}={numbers[rank]}")
    return None


def _is_in_slurm_shell(environment: Mapping[str, str]) -> bool:
    """Whether Slurm's task is the shell of ``salloc`` or ``srun --pty``, and not this command."""
    if environment.get("SLURM_STEP_ID") == _INTERACTIVE_STEP:
        return True
    if "SLURM_PTY_PORT" not in environment:
        return False
    import psutil

    # The tasks of an srun within that shell inherit the variable, but have no terminal.
    try:
        task = psutil.Process(int(environment["SLURM_TASK_PID"]))
        return task.pid != os.getpid() and task.terminal() is not None
    except (KeyError, ValueError, psutil.Error):  # as in a container, which cannot see the task
        return True


def _is_count(text: str) -> bool:
    return text.isdecimal() and len(text) < 10


def _world(task: Task) -> Any:
    """The communicator of all tasks."""
    try:
        MPI = import_extra("mpi4py.MPI", "mpi")
    except (ImportError, RuntimeError) as error:  # the second where it finds no MPI library
        raise RuntimeError(
            f"a launcher has started this command ({task.evidence}), but {error}. Or, {_ALONE}"
        ) from error
    if MPI.COMM_WORLD.size < (task.size or task.rank + 1):
        raise RuntimeError(
            f"the launcher has started several tasks ({task.evidence}), but MPI sees task "
            f"{task.rank} as rank {MPI.COMM_WORLD.rank} of {MPI.COMM_WORLD.size}, so each would "
            f"run its own copy. Use the mpiexec of the MPI that mpi4py loads, "
            f"{MPI.get_vendor()[0]}; under Slurm, use srun --mpi=pmi2 for MPICH and "
            f"srun --mpi=pmix for Open MPI. Or, {_ALONE}"
        )
    return MPI.COMM_WORLD


def _run_together(argv: list[str], comm: Any) -> int:
    """One job on all ranks, which all end with the first one's exit code."""
    from bignpm._cli.mpi_job import MPIJob

    try:
        if len(set(comm.allgather((os.getcwd(), *argv)))) > 1:
            say(f"error: the ranks of one job need the same arguments and folder; {_ALONE}")
            return FAILED
        arguments: Any
        try:  # on one rank, since the others need not see the folders that are written to
            arguments = None if comm.rank else parse(argv)
        except SystemExit as exit:
            arguments = exit.code
        if isinstance(arguments := comm.bcast(arguments), int):
            return arguments
        return comm.bcast(run(arguments, MPIJob(comm) if comm.size > 1 else Job()))
    except BaseException:  # to exit would be to wait for the others, and they for this rank
        traceback.print_exc(file=sys.__stderr__)
        comm.Abort(FAILED)
        raise


def _printing(rank: int) -> contextlib.AbstractContextManager:
    """The first rank speaks for all."""
    stack = contextlib.ExitStack()
    if rank:
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
    return stack
