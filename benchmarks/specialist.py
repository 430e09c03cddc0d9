"""Time a reduction beside a specialist's script on CHOLMOD."""

import functools
import importlib.util
import math
from typing import NamedTuple

from benchmarks.measure import Run, isolated
from bignpm._kernels.threads import cores

MAX_ERROR = 1e-3
CAP = 900  # seconds for one run
HAS_PEER = importlib.util.find_spec("sksparse") is not None


class Comparison(NamedTuple):
    ours: Run
    theirs: Run
    error: float
    size: float  # of our model

    @property
    def time_ratio(self):
        return self.ours.seconds / self.theirs.seconds if self.error <= MAX_ERROR else math.nan


def both_sides(job, name, repeats):
    """The median runs of ``job(name, peer)``, which take turns. The peer has its best threads."""
    run = functools.partial(isolated, job, name, cap=CAP)
    sides = [(False, 1)] + [(True, threads) for threads in {1, len(cores())}] * HAS_PEER
    rounds = [[run(peer, threads=threads) for peer, threads in sides] for _ in range(repeats)]
    ours, *theirs = (
        sorted(runs, key=_seconds)[(repeats - 1) // 2] for runs in zip(*rounds, strict=True)
    )
    return ours, min(theirs, key=_seconds, default=Run(failure="sksparse is not installed"))


def _seconds(run):
    return math.inf if run.failure else run.seconds
