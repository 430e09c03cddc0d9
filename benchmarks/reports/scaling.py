"""One and two MPI ranks beside threads and SLEPc, the traffic of a solve, and a model from it."""

import argparse
import collections
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import bignpm
from benchmarks import problems, slepc
from benchmarks.measure import machine, table

CASE, TOL = "heat3d", 1e-10
TARGET = 1.25  # two single-threaded ranks over two threads
LATENCY, BANDWIDTH = 5e-6, 5e8  # assumed: seconds for a message, and bytes a second for a rank


def on_each_rank(scale: float, repeats: int) -> None:
    """Time every setting in turn, so that a change in the machine's load falls on all alike."""
    from mpi4py import MPI

    traffic: collections.Counter = collections.Counter()

    class Counting(MPI.Intracomm):
        def Isend(self, buffer, *args):
            traffic.update(messages=1, message_bytes=buffer.nbytes, halo_rows=len(buffer))
            return super().Isend(buffer, *args)

        def Iallreduce(self, source, buffer, *args):
            traffic.update(reductions=1, reduction_bytes=buffer.nbytes)
            traffic["largest_reduction"] = max(traffic["largest_reduction"], buffer.nbytes)
            return super().Iallreduce(source, buffer, *args)

    def spread(comm):
        first, last = (A.shape[0] * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        return bignpm.mpi.DistributedMatrix(A[first:last], comm)

    def solve(matrix, threads, rng=0):
        return bignpm.dominant_subspace(matrix, problem.r, tol=TOL, threads=threads, rng=rng)

    world, problem = MPI.COMM_WORLD, problems.problem(CASE, scale)
    A = problem.A
    pair = spread(world)
    settings = {
        "1 thread": (A, 1),
        "2 threads": (A, 2),
        "1 rank": (spread(MPI.COMM_SELF), 1),
        "2 ranks": (pair, 1),
    }
    seconds, right = collections.defaultdict(list), True
    for run in range(repeats + 1):
        for name, (matrix, threads) in settings.items():
            if world.rank == 0 or matrix is pair:
                began = time.perf_counter()
                found = solve(matrix, threads, run)
                seconds[name].append(time.perf_counter() - began)
                right = right and problem.is_right(found.eigenvalues)
            everyone = world.Ibarrier()
            while not everyone.Test():  # a rank that spun here would take a thread's core
                time.sleep(0.02 if world.rank else 0)
            world.Barrier()
    counted = spread(Counting(world.Dup()))
    traffic.clear()
    products = solve(counted, 1).products
    if world.rank == 0:
        medians = {name: statistics.median(times[1:]) for name, times in seconds.items()}
        print(json.dumps([medians, right, {"products": products, **traffic}]))


def measure(options: argparse.Namespace) -> list:
    folders = f"{Path(sys.executable).parent}{os.pathsep}{os.getenv('PATH')}"
    mpiexec = shutil.which("mpiexec", path=folders) or sys.exit("no mpiexec; pip install mpich")
    command = [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py", "-m", __spec__.name, "--rank"]
    command += ["--scale", str(options.scale), "--repeats", str(options.repeats)]
    unbound = os.environ | {"OMPI_MCA_hwloc_base_binding_policy": "none"}  # two threads need two
    run = subprocess.run(command, env=unbound, stdout=subprocess.PIPE, check=True, timeout=1800)
    return json.loads(run.stdout.splitlines()[-1])


def time_slepc(problem, ranks: int, options: argparse.Namespace) -> str:
    limits = options.repeats, options.patience
    seconds, values = slepc.solve(problem.A, problem.r, 40, TOL, *limits, ranks=ranks)
    return (
        f"{statistics.median(seconds):.2f}{'' if all(map(problem.is_right, values)) else ' wrong'}"
    )


def modelled(states: float, rows: int, seconds: float, traffic: dict[str, int]) -> list[str]:
    """The measured solve's steps, with a cube of `rows` states on each of many ranks."""
    ranks = math.ceil(states / rows)
    bytes_for_a_row = traffic["message_bytes"] / traffic["halo_rows"]
    face = LATENCY + rows ** (2 / 3) * bytes_for_a_row / BANDWIDTH
    halos = traffic["messages"] * 6 * face  # two ranks have one message in each exchange
    a_round = traffic["reductions"] * LATENCY + traffic["reduction_bytes"] / BANDWIDTH
    reductions = math.ceil(math.log2(ranks)) * a_round
    total = seconds + halos + reductions
    figures = f"{halos:.2f}", f"{reductions:.3f}", f"{total:.2f}", f"{seconds / total:.0%}"
    return [f"{states:.0e}".replace("+0", ""), f"{ranks:,}", *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--repeats", type=int, default=7, help="runs of which the median is taken")
    add("--patience", type=float, default=5, help="seconds in which SLEPc's repeats must fit")
    add("--scale", type=float, default=1, help="multiplies the number of states")
    add("--no-slepc", action="store_true")
    add("--rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank:
        return on_each_rank(options.scale, options.repeats)

    (seconds, right, traffic), problem = measure(options), problems.problem(CASE, options.scale)
    n, version = problem.A.shape[0], not options.no_slepc and slepc.version()
    rows = [
        ["bignpm, threads", f"{seconds['1 thread']:.2f}", f"{seconds['2 threads']:.2f}"],
        ["bignpm, single-threaded ranks", f"{seconds['1 rank']:.2f}", f"{seconds['2 ranks']:.2f}"],
    ]
    if version:
        times = (time_slepc(problem, ranks, options) for ranks in (1, 2))
        rows.append([f"SLEPc {version}, `ncv=40`, ranks", *times])
    table([f"seconds for {CASE}, n = {n:,}, r = {problem.r}", "1 core", "2 cores"], rows)
    ratio = seconds["2 ranks"] / seconds["2 threads"]
    print(f"Two ranks take {ratio:.2f}× the time of two threads; the target is {TARGET}×.\n")

    names = "products", "messages", "message_bytes", "reductions", "reduction_bytes"
    names += ("largest_reduction",)
    table([name.replace("_", " ") for name in names], [[f"{traffic[name]:,}" for name in names]])
    print(
        f"A MODEL, not a measurement: {n // 2:,} states in a cube on each rank, "
        f"{1e6 * LATENCY:g} µs a message, {BANDWIDTH / 1e9:g} GB/s a rank.\n"
    )
    table(
        ["states", "ranks", "halos, s", "reductions, s", "total, s", "efficiency"],
        (modelled(states, n // 2, seconds["2 ranks"], traffic) for states in (1e7, 1e8, 1e9)),
    )
    print(f"Medians of {options.repeats} warm runs at tolerance {TOL:g}. {machine()}")
    if not (version or options.no_slepc):
        print(slepc.ABSENT)
    if not right:
        sys.exit("bignpm gave a wrong answer")


if __name__ == "__main__":
    main()
