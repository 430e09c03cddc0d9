"""A system that is known by solves with ``σE − A``, in units that suit them."""

import functools
import logging
from dataclasses import replace

import numpy as np

from bignpm._linalg.floating import powers_of_two
from bignpm._linsolve import equilibrate
from bignpm._linsolve.solvers import LinearSolver, linear_solver
from bignpm._lti.scaling import ScaledStateSpace
from bignpm._lti.state_space import StateSpace, weighted_sum
from bignpm._lti.time import time_domain
from bignpm._mor.rational.definite import is_definite_pencil
from bignpm._operators.base import Operator
from bignpm._operators.matrices import wrap
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_UNEVEN_ROWS = 1e3  # the ratio of row sums from which the equations are scaled
_SOLVES = 100  # columns for each shift, roughly
_ATTEMPTS = 4  # shifts, each further from the boundary, until one is no pole
_RETREAT = 31.7  # at the first attempt, and ever more; not round, as poles often are
_CALL = 1e5  # multiply-adds that take as long as the Python around a step


class Resolvent:
    """Solves with ``σE − A`` at one shift, given by its rate."""

    def __init__(self, system: "ShiftedSystem", rate: complex, solver: LinearSolver) -> None:
        self.rate, self.point, self.solve = rate, system.point(rate), solver.solve
        self.precision = solver.precision
        self._E, self._adjoint_E = system.E, system.adjoint_E
        n, cost = system.n, min(solver.cost, system.n) + system.E.cost
        self.step_work = _CALL + n * cost
        self.setup_work = _CALL + n * min(solver.setup_cost, n * n)

    def step(self, block: Array, adjoint: bool = False) -> Array:
        """``(σE − A)⁻¹E block``, whose eigenvalues are ``θ = 1 / (σ − λ)``, or its dual."""
        return self.solve((self._adjoint_E if adjoint else self._E).apply(block), adjoint)


class ShiftedSystem:
    """The states are those of the scaled system. The equations have a scaling of their own.

    A `definite` system has a Hermitian A and E, and real poles that are known to be stable.
    """

    def __init__(self, system: ScaledStateSpace) -> None:
        self.definite = system.scaling is None and is_definite_pencil(system.unscaled)
        self.matrices = matrices = system.unscaled if self.definite else _equilibrated(system)
        self.n, self.layout, self.domain = system.n, system.layout, time_domain(system.dt)
        self.B, self.C = matrices.B, matrices.C
        self.A = wrap(matrices.A, "A")
        self.E = wrap(matrices.mass, "E")
        self.real = not any(M.dtype.kind == "c" for M in (self.A, self.E, self.B, self.C))
        self.dtype = np.dtype(float if self.real else complex)
        self.typical_rate, self.top_rate = system.unscaled.rates
        self._latest: Resolvent | None = None

    @functools.cached_property
    def adjoint_A(self) -> Operator:
        return self.A.adjoint()

    @functools.cached_property
    def adjoint_E(self) -> Operator:
        return self.E.adjoint()

    def point(self, rate: complex) -> complex:
        """The shift of a rate: real wherever it can be, as a real solve is cheaper."""
        point = complex(self.domain.points(complex(rate)))
        return point.real if rate.imag == 0 or abs(rate.imag) == self.domain.nyquist else point

    def resolvent(self, rate: complex) -> Resolvent:
        """At this shift beyond the boundary, or further out if it is a pole.

        Only the latest factors are held.
        """
        if self._latest is not None and self._latest.rate == rate:
            return self._latest
        self.release()
        for attempt in range(_ATTEMPTS):
            try:
                self._latest = self.factored(rate)
                return self._latest
            except LinearSolveError as error:
                _log.info("moving the shift %s, because %s", self.point(rate), error)
                if attempt == _ATTEMPTS - 1:
                    raise LinearSolveError(
                        f"no shift σ was found at which σE − A can be solved with ({error}); the "
                        "pencil may be singular, as with a state that occurs in no equation"
                    ) from error
                rate = complex(
                    min(_RETREAT ** (1 + attempt) * rate.real, rate.real + self.top_rate), rate.imag
                )
        raise AssertionError

    def factored(self, rate: complex) -> Resolvent:
        """A resolvent that the caller holds."""
        system = self.matrices
        matrix = weighted_sum(self.point(rate), system.E, -1.0, system.A, "this reduction")
        # The units are settled, so a small pivot is no reason to refine each solve.
        prepared = linear_solver(matrix, system.solver, "σE − A", True, system.ordering, _SOLVES)
        return Resolvent(self, rate, prepared)

    def transfer(self, resolvent: Resolvent) -> Array:
        """``C (σE − A)⁻¹B``, from the side that has fewer ports."""
        if len(self.C) < self.B.shape[1]:
            return resolvent.solve(self.C.conj().T, True).conj().T @ self.B
        return self.C @ resolvent.solve(self.B)

    def release(self) -> None:
        """Let go of the latest factors."""
        self._latest = None


def _equilibrated(scaled: ScaledStateSpace) -> StateSpace:
    """The matrices in the states' new units, with rows of like size if they were not."""
    system, n = scaled.unscaled, scaled.n
    if not system.has_entries:
        return system
    E = system.mass
    columns = np.ones(n) if scaled.scaling is None else scaled.scaling[:, 0]
    sums = abs(system.A) @ columns + (1 if system.dt else system.rates[0]) * (abs(E) @ columns)
    if not sums.all() or (scaled.scaling is None and sums.max() < _UNEVEN_ROWS * sums.min()):
        return system
    rows = 1 / powers_of_two(np.log(sums))
    A, E = (equilibrate.scaled(matrix, rows, columns) for matrix in (system.A, E))
    result = replace(system, A=A, E=E, B=rows[:, None] * system.B, C=system.C * columns)
    result.ordering = system.ordering
    return result
