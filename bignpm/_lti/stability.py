"""Test a continuous system for an unstable pole that an implicit step would make stable."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bignpm._eigen.api.dominant import find_subspace
from bignpm._eigen.ends.infinity import infinite_eigenvalues
from bignpm._eigen.ends.search import RegionSearch
from bignpm._eigen.ends.shifted import RatePencil
from bignpm._eigen.krylov.cost import DENSE_LIMIT
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions
from bignpm._linsolve.build import as_operator
from bignpm._linsolve.pencil import weighted_sum
from bignpm._lti.definite import is_dissipative
from bignpm._lti.state_space import StateSpace
from bignpm._run.phases import phase
from bignpm._util.errors import BignpmWarning, ConvergenceError, LinearSolveError, silenced
from bignpm._util.types import Array

_GROWS = 1e-6  # the least real part of an unstable pole, beside its modulus
_SLOW = 1e-3  # a pole below this share of 1 / dt may be an integrator that rounding has moved
_COUNTS = 1, 4, 16, 64  # the rightmost poles that are sought, until one of them is stable


def hidden_instability(system: StateSpace, dt: float) -> str | None:
    """What to tell of an unstable pole that a backward Euler step of `dt` makes stable, if any."""
    with phase("testing for definiteness"):
        if is_dissipative(system):
            return None
    for poles, doubt in _unstable_poles(system, _SLOW / dt):
        if (hidden := poles[abs(1 - dt * poles) > 1]).size:
            pole = hidden[0]
            return (
                f"the step dt={dt:g} hides an instability: the continuous model has the unstable "
                f"pole {pole:.6g}, which backward Euler makes stable; discretise with dt below "
                f'{2 * pole.real / abs(pole) ** 2:.3g}, or by "bilinear"'
            )
        if doubt:
            return f'the step dt={dt:g} may hide an instability, as {doubt}; "bilinear" hides none'
    return None


def fastest_growing_pole(system: StateSpace, duration: float) -> complex:
    """The largest in modulus of the poles found to grow e-fold within `duration`, or 0."""
    if is_dissipative(system):
        return 0.0
    rate = 1 / duration
    slowed = replace(system, A=weighted_sum(-rate, system.E, 1.0, system.A, "a simulation"))
    slowed.ordering = system.ordering
    poles = [pole + rate for found, _ in _unstable_poles(slowed, rate) for pole in found]
    return max(poles, key=abs, default=0.0)


def _unstable_poles(system: StateSpace, slow: float) -> Iterator[tuple[Array, str | None]]:
    """Ever more of the unstable poles, from the right. The last may come with why it is not all.

    A pole of less modulus than `slow` counts only if its real part is clearly above rounding.
    """
    if system.n > DENSE_LIMIT and _is_proved_stable(system):
        return
    for count in _COUNTS:
        try:
            poles = _rightmost(system, min(count, system.n))
        except (ConvergenceError, ValueError) as error:
            if getattr(error, "reason", "stalled") != "stalled":
                raise
            doubt = f"the rightmost poles of the continuous model were not found ({error})"
            break
        unstable = poles.real > _GROWS * np.maximum(abs(poles), slow)
        yield poles[unstable], None
        if not unstable.all() or len(poles) < count or len(poles) == system.n:
            return
    else:
        doubt = f"the continuous model has more than {_COUNTS[-1]} unstable poles"
    yield np.zeros(0), doubt


def _is_proved_stable(system: StateSpace) -> bool:
    """Whether the right half-plane is shown empty, which costs less than the rightmost poles."""
    pencil = RatePencil(system.A, system.E, system.builtin_solver, system.ordering, system.rates)
    with contextlib.suppress(LinearSolveError), silenced(BignpmWarning):
        infinite = None if system.regular else infinite_eigenvalues(pencil)
        search = RegionSearch(pencil, infinite, np.random.default_rng(0), known=[])
        monitor = Monitor(system.layout, SolverOptions())
        suspect = next(search.suspects(monitor, search.test.is_exhausted), None)
        return suspect is None and search.confirmed
    return False


def _rightmost(system: StateSpace, count: int) -> Array:
    operator = as_operator(system.A, system.E, solver=system.builtin_solver)
    options = SolverOptions(solver=system.builtin_solver)
    with phase("looking for an instability that the step hides"), silenced(BignpmWarning):
        return find_subspace(operator, count, options, which="LR").eigenvalues
