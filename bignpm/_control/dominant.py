"""Following the subspaces of the largest eigenvalues, by steps of the natural power method."""

from typing import Any, NamedTuple

import numpy as np

from bignpm._control.deflated_power import DeflatedPowerIteration
from bignpm._control.operator_cache import OperatorCache, ZeroHold
from bignpm._control.tracked_basis import Fit, TrackedBasis
from bignpm._eigen.api.dominant import dominant_subspace
from bignpm._eigen.api.fixed import FreePencil
from bignpm._eigen.options import DefaultTol
from bignpm._eigen.power import natural_step
from bignpm._eigen.problem.criterion import LARGEST_MODULUS
from bignpm._eigen.result import Subspace
from bignpm._linsolve.build import checked_mass_matrix
from bignpm._operators.base import Operator
from bignpm._operators.rows import layout_of
from bignpm._operators.validation import checked_matrix
from bignpm._util.errors import (
    AccuracyWarning,
    ConvergenceError,
    NoGapWarning,
    TrackingWarning,
    silenced,
    warn,
)
from bignpm._util.types import Array, Matrix
from bignpm._util.validation import checked_block, checked_integer

_NARROWEST = 1e-8  # 1 − gap; the solver warns of a tie
_GAP_ERROR = 0.2  # the share by which the gap of a solve may fall short of the next modulus
_CLEAR = 4  # times the error of that modulus must fit below `max_outside`
_SOLVE_TOL = DefaultTol(1e-12)  # so that a mode which an input misses shows, even at a narrow gap
_RATES = 0.01, 0.99  # within which the estimated gap is trusted to predict steps
_APART = 0.5  # the cosine of an angle between subspaces that no lag explains


class Settings(NamedTuple):
    """The checked options of a `Tracker`, which explains them."""

    left: bool
    steps: int | None
    tol: float | None
    stationary: bool
    max_error: float
    max_outside: float
    solver: Any
    rng: np.random.Generator


class DominantFollower:
    """What a `Tracker` without a shift does. That class explains the attributes."""

    def __init__(
        self, A: Matrix, r: int, E: Matrix, start: Array | None, settings: Settings
    ) -> None:
        self._steps, self._tol, self._left = settings.steps or 1, settings.tol, settings.left
        self._stationary, self._rng = settings.stationary, settings.rng
        self._max_error, self._max_outside = settings.max_error, settings.max_outside
        self._E, self._solver, self._cache = E, settings.solver, OperatorCache()
        self._products, self._hold = 0, ZeroHold()
        self._warned_of_outside = self._warned_of_loss = False

        operators = self._operators(A, None)
        self._layout = layout = operators[0].layout
        r, dtype = checked_integer(r, "r", 1, layout.n), operators[0].dtype
        if start is None:
            self._outside = DeflatedPowerIteration(layout, dtype, self._rng)
            bases = _bases(self._solve(operators[0], r))
        else:
            with layout.collective():
                start = checked_block(start, "start", layout.rows)
            if start.shape[1] != r:
                raise ValueError(f"start must have r = {r} columns, not {start.shape[1]}")
            self._outside = DeflatedPowerIteration(layout, np.result_type(dtype, start), self._rng)
            bases = [natural_step(layout, start)] * len(operators)
        self._sides = list(map(TrackedBasis, operators, bases))

    @property
    def fits(self) -> list[Fit]:
        """That of U to A, and that of V to Aᴴ if it is followed."""
        return [side.fit for side in self._sides]

    @property
    def basis(self) -> Array:
        return self._sides[0].fit.basis

    @property
    def eigenvalues(self) -> Array:
        values = np.linalg.eigvals(self._sides[0].fit.projected).astype(complex)
        return values[np.argsort(-abs(values), kind="stable")]

    @property
    def residual(self) -> float:
        return max(side.fit.residual for side in self._sides)

    @property
    def gap(self) -> float:
        return self._outside.gap(float(abs(self.eigenvalues[-1])))

    @property
    def lost(self) -> bool:
        return self._outside.overtaken or self._error() > self._max_error

    @property
    def products(self) -> int:
        return self._products + sum(side.products for side in self._sides)

    def update(self, A: Matrix, E: Matrix) -> None:
        operators = self._operators(A, E)
        if operators[0].layout.n != self._layout.n:
            raise ValueError(
                f"A must have order {self._layout.n} as before, not {operators[0].layout.n}"
            )
        self.follow(operators)

    def follow(self, operators: list[Operator]) -> None:
        """Update U with the first operator, and V with the second."""
        pairs = list(zip(self._sides, operators, strict=True))
        if self._tol is None:
            fits = [side.advanced(each, self._steps, self._stationary) for side, each in pairs]
        else:
            rate = float(np.clip(self.gap, *_RATES))
            fits = [side.converged(each, self._tol, rate) for side, each in pairs]
            if max(fit.residual for fit in fits) > self._tol:
                fits = self._fits_of(self._solve_again(operators[0]), operators)
        self._accept(fits)
        self._watch_outside(operators)
        self._watch_error()

    def _operators(self, A: Matrix, E: Matrix) -> list[Operator]:
        """``E⁻¹A``, and its adjoint if the left subspace is followed."""
        mass = E = self._E if E is None else E
        if E is not None and self._hold.is_needed:
            A = checked_matrix(A, "A")
            mass = checked_mass_matrix(E, layout_of(A))
            A, mass = self._hold.pencil(A, mass, FreePencil(A, mass, 1, LARGEST_MODULUS).free)
        operator = self._cache.operator(A, mass, self._solver)
        self._E = E
        return [operator, operator.adjoint()] if self._left else [operator]

    def _fits_of(self, found: Subspace, operators: list[Operator]) -> list[Fit]:
        """Solved subspaces, each in the basis nearest to the present one."""
        return list(map(TrackedBasis.aligned, self._sides, operators, _bases(found)))

    def _accept(self, fits: list[Fit]) -> None:
        for side, fit in zip(self._sides, fits, strict=True):
            side.accept(fit)

    def _error(self) -> float:
        return self.residual / max(1 - self.gap, _NARROWEST)

    def _watch_error(self) -> None:
        """Warn once for each loss: the error must halve before the next can be reported."""
        error = self._error()
        if error > self._max_error and not self._warned_of_loss:
            self._warned_of_loss = True
            warn(
                f"the tracker has lost its subspace: a residual of {self.residual:.2g} is too "
                f"large for a gap of {self.gap:.6g}; take more steps for each update, update "
                "more often, give a small tol, or choose r at a wider gap",
                TrackingWarning,
            )
        elif error < self._max_error / 2:
            self._warned_of_loss = False

    def _watch_outside(self, operators: list[Operator]) -> None:
        """Step the deflated power iteration, and answer its alarm by a solve."""
        moduli = abs(self.eigenvalues)
        self._outside.advance(operators[0], self.basis, moduli[0] or 1.0)
        self._products += 1
        limit = moduli[-1] if self._warned_of_outside else min(moduli[-1], self._max_outside)
        if not self._outside.alarm(limit):
            return
        try:
            found = self._solve_again(operators[0])
        except ConvergenceError as error:
            if not self._outside.overtaken:
                warn(f"the tracker may have lost its subspace: {error}", TrackingWarning)
            self._outside.settle(overtaken=True)
            return
        self._outside.settle(overtaken=False)
        if self._overtaken_by(found):
            self._accept(self._fits_of(found, operators))
            self._outside = DeflatedPowerIteration(self._layout, self.basis.dtype, self._rng)
            self._outside.learn(found.gap)
            for side in self._sides:
                side.forget_the_past()
            warn(
                "the tracker had lost its subspace, as a mode outside overtook a tracked one, "
                f"and has jumped to the dominant one; raise r above {len(moduli)} to keep both",
                TrackingWarning,
            )

    def _overtaken_by(self, found: Subspace) -> bool:
        """Whether the true subspace differs from the tracked one by more than a lag."""
        cosines = np.linalg.svd(self._layout.inner(found.basis, self.basis), compute_uv=False)
        # The eigenvectors of a non-normal matrix can be close though their eigenvalues are not.
        ceiling = abs(self.eigenvalues[-1]) * (1 + 1e-6 + 100 * self.residual)
        return cosines[-1] < _APART or abs(found.eigenvalues[-1]) > ceiling

    def _solve_again(self, operator: Operator) -> Subspace:
        r = self.basis.shape[1]
        found = self._solve(operator, r)
        if found.basis.shape[1] != r:
            pair = f"{found.eigenvalues[-1]:.6g}"
            raise ConvergenceError(f"r = {r} now cuts the conjugate pair {pair}; raise r", found)
        return found

    def _solve(self, operator: Operator, r: int) -> Subspace:
        tol = _SOLVE_TOL if self._tol is None else self._tol
        # No warm start: ruling out a missed mode takes a run from random vectors in any case.
        found = dominant_subspace(operator, r, left=self._left, tol=tol, rng=self._rng)
        self._products += found.products
        self._outside.learn(found.gap)
        outside = self._largest_outside(operator, found)
        if outside >= (1 - 1e-9) * self._max_outside and not self._warned_of_outside:
            self._warned_of_outside = True
            warn(
                f"a mode of modulus {outside:.6g} lies outside the {found.basis.shape[1]} that "
                f"are kept, where all should be below {self._max_outside:g}; raise r",
                TrackingWarning,
            )
        return found

    def _largest_outside(self, operator: Operator, found: Subspace) -> float:
        """The next modulus. The gap gives it from below, so near `max_outside` it is solved for."""
        count, last, limit = len(found.eigenvalues), abs(found.eigenvalues[-1]), self._max_outside
        outside, error = found.gap * last, _GAP_ERROR
        if self._warned_of_outside or last < limit or count == operator.layout.n:
            return outside
        while outside < limit <= outside * (1 + error) and error > _SOLVE_TOL:
            error = max(min(error, 1 - outside / limit) / _CLEAR, _SOLVE_TOL)
            with silenced(NoGapWarning), silenced(AccuracyWarning):
                more = dominant_subspace(operator, count + 1, tol=error / _CLEAR, rng=self._rng)
            outside, self._products = abs(more.eigenvalues[count]), self._products + more.products
        return outside


def _bases(found: Subspace) -> list[Array]:
    return [found.basis] if found.left_basis is None else [found.basis, found.left_basis]
