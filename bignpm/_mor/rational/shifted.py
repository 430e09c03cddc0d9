"""A system that is known by solves with ``σE − A``, in units that suit them."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from bignpm._eigen.ends.shifted import RatePencil
from bignpm._linalg.floating import powers_of_two
from bignpm._linsolve.shifted import Factors
from bignpm._lti.definite import cannot_ring
from bignpm._lti.passive.proof import are_collocated
from bignpm._lti.scaling import ScaledStateSpace
from bignpm._lti.state_space import StateSpace
from bignpm._lti.time import time_domain
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.rational.floating import References, with_references
from bignpm._operators.rows import scaled
from bignpm._run.document import optional_block
from bignpm._run.phases import phase
from bignpm._run.steps import once
from bignpm._util.types import Array

_UNITS = "units of the equations"  # the name of this step in the journal
_POWER_STEPS = 4  # inverse iterations that give the order of magnitude of the slowest pole
INTEGRATOR = 1e-11  # of the typical rate: a slower pole may be one at 0, moved by rounding
_UNEVEN_ROWS = 1e3  # the ratio of row sums from which the equations are scaled


class ShiftedSystem(RatePencil):
    """The states are those of the scaled system. The equations have a scaling of their own.

    A `definite` system has a Hermitian A and E, and real poles that are known to be stable. That
    and any other `one_sided` system is projected on one basis, which keeps it stable. Where
    capacitors float, the states are measured from `references`.
    """

    def __init__(self, context: ReductionContext) -> None:
        system, rows = context.system, context.galerkin_signs
        self.definite = system.scaling is None and context.is_definite
        self.one_sided, rates = self.definite or rows is not None, system.unscaled.rates
        self._seed = context.options.rng
        self.references: References | None = None
        if not self.definite:
            floating = with_references(system.unscaled, _columns(system))
            if floating and once("whether floating nodes have references", lambda: True):
                system = ScaledStateSpace(floating[0], system.scaling)
                self.references = floating[1].in_units(_columns(system))
        if not self.one_sided:
            rows = once(_UNITS, lambda: _row_scaling(system, rates[0]), optional_block)
        elif rows is not None and not system.layout.any(rows < 0):
            rows = None
        self.matrices = matrices = system.unscaled if rows is None else _scaled(system, rows[:, 0])
        super().__init__(matrices.A, matrices.mass, matrices.solver, matrices.ordering, rates)
        self.B, self.C, self.domain = matrices.B, matrices.C, time_domain(system.dt)
        self.dtype, self.nyquist = np.result_type(self.dtype, self.B, self.C), self.domain.nyquist

    @functools.cached_property
    def is_self_dual(self) -> bool:
        """Whether the outputs need no solves of their own, as they are collocated."""
        return self.one_sided and are_collocated(self.layout, self.B, self.C)

    @functools.cached_property
    def slowest_rate(self) -> float:
        """About the least modulus of a pole, by inverse iteration; 0 if A is singular."""

        def estimate() -> float:
            rate, factors = self.hold_near(0.0)
            vector = self.layout.random(np.random.default_rng(self._seed), 1, self.dtype)
            for _ in range(_POWER_STEPS):
                vector = factors.step(vector / self.layout.norm(vector))
            return 0.0 if rate and not self.definite else 1 / self.layout.norm(vector)

        with phase("estimating the slowest pole"):
            return once("slowest rate", estimate)

    @functools.cached_property
    def is_proved_stable(self) -> bool:
        """Whether the matrices leave no pole to search for, on the boundary or beyond it."""
        if self.definite or not self.one_sided or self.matrices.dt:
            return self.definite
        with phase("testing for definiteness"):
            damped = once("whether all oscillations decay", lambda: cannot_ring(self.matrices))
        return damped and self.slowest_rate > INTEGRATOR * self.typical_rate

    @property
    def ports_have_mass(self) -> bool:
        """Whether no port acts on a state whose row of E is zero."""
        massless = self.matrices.mass.diagonal() == 0
        return not self.layout.any([self.B[massless].any(), self.C[:, massless].any()])

    def point(self, rate: complex) -> complex:
        point = complex(self.domain.points(complex(rate)))
        return point.real if rate.imag == 0 or abs(rate.imag) == self.domain.nyquist else point

    def rates(self, points: Any) -> Any:
        return self.domain.rates(points)

    def restored(self, right: Array, left: Array) -> tuple[Array, Array]:
        """A right basis and its dual, in the states of the scaled system."""
        return (right, left) if self.references is None else self.references.restored(right, left)

    def transfer(self, factors: Factors) -> Array:
        """``C (σE − A)⁻¹B``, from the side that has fewer ports."""
        if len(self.C) < self.B.shape[1]:
            return self.layout.sum(factors.solve(self.C.conj().T, True).conj().T @ self.B)
        return self.layout.sum(self.C @ factors.solve(self.B))


def _row_scaling(in_units: ScaledStateSpace, typical_rate: float) -> Array | None:
    """What gives rows of like size in the states' new units. None if the matrices can stay."""
    system, layout = in_units.unscaled, in_units.layout
    if not system.has_entries:
        return None
    columns = _columns(in_units)
    sums = abs(system.A).dot(columns) + typical_rate * abs(system.mass).dot(columns)
    least, most = layout.min(sums.min(initial=np.inf)), layout.max(sums.max(initial=0))
    if not least or (in_units.scaling is None and most < _UNEVEN_ROWS * least):
        return None
    return 1 / powers_of_two(np.log(sums))[:, None]


def _scaled(in_units: ScaledStateSpace, rows: Array) -> StateSpace:
    system, columns = in_units.unscaled, _columns(in_units)
    A, E = (scaled(matrix, rows, columns) for matrix in (system.A, system.mass))
    result = replace(system, A=A, E=E, B=rows[:, None] * system.B, C=system.C * columns)
    result.ordering = system.ordering
    return result


def _columns(in_units: ScaledStateSpace) -> Array:
    return np.ones(in_units.layout.rows) if in_units.scaling is None else in_units.scaling[:, 0]
