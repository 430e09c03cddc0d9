"""The eigenvalues nearest a shift σ, as the dominant ones of ``(A − pole E)⁻¹E``.

The pole is σ itself unless σ is so near an eigenvalue that it would round the others away.
Then the pole steps aside, and eigenvalues are still ranked by their distance from σ.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from bignpm._errors import LinearSolveError
from bignpm._kernels import tall
from bignpm._operators.base import Operator
from bignpm._operators.matrices import SparseOperator
from bignpm._operators.pencil import Pencil, as_pencil, shift_inverted
from bignpm._subspace.doubts import no_gap
from bignpm._subspace.journal import Journal
from bignpm._subspace.ritz import ROUNDING, TIE, Question, Ritz, pencil_residual, rough_norm
from bignpm._subspace.schur import ratio, scale_of, sorted_schur, whole
from bignpm._types import Array

_log = logging.getLogger("bignpm")
ATTEMPTS = 6
_WORTH_A_SHIFT = 5000  # states
Result = TypeVar("Result")


class _PoleTooNear(Exception):
    """Carries the distance from the pole of the last wanted eigenvalue, as far as it is known."""


@dataclass(eq=False)
class Nearest(Question):
    """The r eigenvalues of `pencil` nearest `shift`; the operator's are ``1 / (λ − pole)``."""

    shift: complex = field(kw_only=True)
    pole: complex = field(kw_only=True)
    pencil: Pencil | None = field(kw_only=True)  # None on the left, where there is none to test

    allows_filters = False  # the shift spreads the eigenvalues as far as rounding allows

    def merit(self, values: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return abs(values) / abs(1 + (self.pole - self.shift) * values)

    def reach(self, value: complex) -> float:
        offset = self.pole - self.shift
        return abs(value) / (abs(1 + offset * value) + abs(offset * value))

    def confirmed(self, ritz: Ritz, remainder: Array) -> Ritz:
        if self.pencil is None:
            return ritz
        k, last = ritz.k, abs(ritz.values[: ritz.k]).min()
        if last <= ritz.rounding:
            return replace(ritz, residual=1.0)
        # One more power step, which is at hand, clears out the stiff modes that A would magnify.
        inverse = _inverse(ritz.T[:k, :k])
        basis = np.asfortranarray(ritz.basis + tall.combine(remainder, inverse))
        R = np.linalg.cholesky(self.operator.team.inner(basis, basis), upper=True)
        purified = replace(ritz, basis=tall.combine(basis, np.linalg.inv(R), out=basis))
        basis, T = self.answer(purified)
        # A shift far beyond the whole spectrum rounds it away, which is no excuse for a residual.
        norm = max(min(abs(self.pole), 1e4 * _scale(self.pencil, 0)), float(abs(T).max()))
        true = pencil_residual(self.pencil, basis, T, norm, self.tol, self.operator)
        swamped = min(ritz.rounding / ROUNDING / last, 1.0) * min(1, self.tol / 1e-12)
        return replace(purified, residual=max(true, swamped, min(ritz.residual, 1.0)))

    def answer(self, ritz: Ritz) -> tuple[Array, Array]:
        T, Z = sorted_schur(self._restored(ritz, ritz.k))
        return tall.combine(ritz.basis, Z), T

    def for_adjoint(self, ritz: Ritz) -> Question:
        adjoint = super().for_adjoint(ritz)
        assert isinstance(adjoint, Nearest)
        shift, pole = self.shift.conjugate(), self.pole.conjugate()
        return replace(adjoint, shift=shift, pole=pole, pencil=None)

    def balanced(self, scaling: Array, norm: float) -> Question:
        scaled = super().balanced(scaling, norm)
        assert isinstance(scaled, Nearest)
        return replace(scaled, pencil=None)

    def gap_warning(self, ritz: Ritz) -> str | None:
        finite = int(np.argmax(np.append(abs(ritz.values), 0) <= 1000 * ritz.rounding))
        count = whole(ritz.T, max(ritz.k, min(finite, self.ranked)))
        moduli = abs(ritz.values[:count])
        noise = (ritz.noise[:count] + ritz.rounding / 10) / moduli / moduli
        if self.pencil is not None:  # the solves themselves move eigenvalues this far
            noise += 10 * self.operator.precision * _scale(self.pencil, self.shift)
        T = self._restored(ritz, count)
        return no_gap(
            T,
            ritz.k,
            noise,
            ritz.closed and count < self.ranked,
            None if ritz.dominant else self.shift,
        )

    def before_retry(self, ritz: Ritz) -> None:
        last = abs(ritz.values[: ritz.k]).min()
        if self.pencil is not None and abs(ritz.T).max() > 30 * last:
            raise _PoleTooNear(1 / max(last, ritz.rounding))

    def _restored(self, ritz: Ritz, count: int) -> Array:
        return self.pole * np.eye(count) + _inverse(ritz.T[:count, :count])


class NearestOne(Nearest):
    """The eigenvalues nearest 1, as a quick way to those that are largest in modulus.

    The shift maps ``|λ| > ρ`` to the outside of a circle, so the check for missed eigenvalues
    can confirm dominance from the very same Krylov basis.
    """

    def circle(self, values: Array) -> tuple[float, float] | None:
        if self.expected is not None or not values.all():
            return None
        eigenvalues, pole = self.pole + 1 / values, self.pole.real
        last = eigenvalues[np.argmin(abs(eigenvalues))]
        radius = abs(last) * (1 + TIE * self.tol)
        if radius >= pole or (len(values) > self.r and not last.imag):
            return None
        return -pole / (pole**2 - radius**2), radius / (pole**2 - radius**2)

    def gap(self, ritz: Ritz) -> float:
        last = abs(self.pole + 1 / ritz.values[: ritz.k]).min()
        following = self.pole.real - ratio(1, ritz.gap * abs(ritz.values[ritz.k - 1]))
        return min(1.0, ratio(max(following, 0.0), last))


def clusters_at_one(operator: Operator) -> bool:
    """Whether this is a large sparse pencil that looks like short steps of a slow process.

    There ``A − E`` all but cancels on a constant vector, and a shift costs no more than E does.
    """
    if not (isinstance(operator, Pencil) and operator.choice in ("auto", "lu", "amg")):
        return False
    A, E = operator.A, operator.E
    if not (isinstance(A, SparseOperator) and isinstance(E, SparseOperator)):
        return False
    if operator.team.n < _WORTH_A_SHIFT or E.matrix.nnz <= operator.team.n:
        return False
    if (A.matrix - E.matrix).nnz > 1.1 * E.matrix.nnz:  # it could be far harder to factor than E
        return False
    sums, masses = A.matrix.sum(axis=1), E.matrix.sum(axis=1)
    return bool(np.mean(abs(sums - masses) < 0.05 * abs(masses)) > 0.5)


def around(
    shift: complex,
    question: Question,
    solver: Any,
    solve: Callable[[Question], Result],
    journal: Journal,
    kind: type[Nearest] = Nearest,
) -> Result:
    """Call `solve` with the pole at the shift, and again if it must be moved."""
    pencil, (first, offset) = as_pencil(question.operator, solver), journal.pole
    request = question.r, question.tol, question.least_depth
    for attempt in range(first, ATTEMPTS):
        pole = shift + offset
        try:
            inverted = shift_inverted(pencil, pole)
            inverted.solver  # noqa: B018  (factors the matrix)
            return solve(kind(inverted, *request, shift=shift, pole=pole, pencil=pencil))
        except LinearSolveError as error:
            if attempt == ATTEMPTS - 1:
                raise
            offset, cause = max(30 * offset, 1e-9 * _scale(pencil, shift)), str(error)
        except _PoleTooNear as near:
            offset = max(10 * offset, 2e-3 * near.args[0], 1e-17 * _scale(pencil, shift))
            cause = "it is too near an eigenvalue"
        _log.info("moving the pole %.1e from the shift, because %s", offset, cause)
        journal.move_pole(attempt + 1, offset)
    raise LinearSolveError(
        f"the pencil seems to have fewer than {question.r} finite eigenvalues, or to be too far "
        f"from normal near the shift {shift:g}; lower r, or try another shift"
    )


def _scale(pencil: Pencil, shift: complex) -> float:
    """The size of eigenvalue that sets the rounding level of ``A − σE``."""
    return abs(shift) + rough_norm(pencil.A) / (rough_norm(pencil.E) or 1.0) or 1.0


def _inverse(T: Array) -> Array:
    scale = scale_of(T)
    try:
        return np.linalg.inv(T / scale) / scale
    except np.linalg.LinAlgError:  # an unconverged Ritz value at infinity
        return np.linalg.pinv(T / scale) / scale
