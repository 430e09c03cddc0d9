"""What passes between the driver and the algorithms that it runs."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from bignpm._eigen.checkpoint.record import Record
from bignpm._eigen.monitor import Monitor, Stop
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.criterion import CRITERIA, Criterion, NearestTo
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._eigen.problem.plan import Plan
from bignpm._eigen.result import Subspace
from bignpm._util.types import Array


class Request(NamedTuple):
    """An eigenproblem with the options and the state of its call, and the driver that solves it.

    An algorithm that needs other eigenproblems solved replaces some fields, and calls `solve`.
    """

    problem: EigenProblem
    options: SolverOptions
    monitor: Monitor
    rng: np.random.Generator
    record: Record
    driver: Callable[["Request"], Subspace | Plan]

    def solve(self) -> Subspace | Plan:
        """The result, or a plan for the whole call with other matrices, which is to be returned."""
        return self.driver(self)

    @property
    def criterion(self) -> Criterion:
        shift = self.options.shift
        return CRITERIA[self.problem.which] if shift is None else NearestTo(shift)


class Unfinished(NamedTuple):
    """The end of a solve that was stopped or has stalled, with its best result."""

    stop: Stop
    partial: PartialSchur


class Cycle(NamedTuple):
    """Where an iteration stands at a restart."""

    number: int  # from 1
    work: float  # so far
    crowded: bool  # whether more eigenvalues must converge than the basis has room for
    following: float  # the modulus of the first Ritz value that is not wanted


Outcome: TypeAlias = PartialSchur | Unfinished | Plan  # of one solve within an attempt


class Supervisor(Protocol):
    """The driver, as a solve sees it. A solve that is given a plan returns it at once."""

    request: Request

    def review_structure(self) -> Plan | None:
        """At a convergence test: the plan by components, if the matrix turns out reducible."""

    def review_cycle(self, problem: EigenProblem, cycle: Cycle) -> Plan | None:
        """At a restart: the plan for a better route, if there is one."""

    def review_units(self, problem: EigenProblem, values: Array) -> Plan | None:
        """For eigenvalues that may be inaccurate: the plan for better units, if there are any."""

    def move_sigma(self, distance: float) -> Plan:
        """The plan with σ at least so far from the shift, as it is too near an eigenvalue."""
