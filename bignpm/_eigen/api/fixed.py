"""An eigenproblem without its fixed states, and its vectors made whole again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg

from bignpm._eigen.options import SolverOptions, checked_start
from bignpm._eigen.problem.criterion import Criterion
from bignpm._eigen.problem.residual import residuals
from bignpm._eigen.problem.tolerances import ROUNDING
from bignpm._eigen.result import Subspace, as_returned, solver_data
from bignpm._fixed.free import FreeStates
from bignpm._fixed.rows import FixedRows
from bignpm._kernels.tall import combine
from bignpm._linalg.floating import EPS
from bignpm._linalg.invariant import Invariant
from bignpm._linsolve.build import as_operator
from bignpm._operators.rows import is_diagonal, layout_of, product, row_sums
from bignpm._util.types import Array, Matrix

_SAME_SUM = 1e-12  # the relative difference of a degree from the sum of a node's weights


class FreePencil:
    """The free states of a pencil, for `count` eigenvalues that are ranked by a criterion.

    The eigenvalue of a penalty is a true one of the caller's matrices. Its state is eliminated only
    where the criterion ranks it last, so that the answer is the same; with None, it never is.
    """

    def __init__(self, A: Matrix, E: Matrix, count: int, criterion: Criterion | None) -> None:
        self._whole, layout = (A, E), layout_of(A)
        self._rows = rows = FixedRows.of(A, E)
        fixed = None
        if rows is not None:
            self._held = rows.algebraic | _unit_rows(rows, A, E) | _unwanted(rows, criterion)
            fixed = rows.form.states(self._held)
            fixed = fixed if count <= layout.count(~fixed) else None
        self.free = FreeStates(layout, fixed)

    def matrices(self) -> tuple[Matrix, Matrix]:
        """A and E without the fixed rows and columns."""
        A, E = map(self.free.matrix, self._whole)
        return A, E

    def whole_subspace(self, found: Subspace) -> Subspace:
        """With a row for every state, and the residual that the caller's matrices show."""
        found, rows = padded_subspace(found, self.free, self.whole_basis), self._rows
        leaks = rows is not None and rows.layout.any(self._held & (rows.leaks > 0))
        if rows is None or not (leaks and len(found.projected)):
            return found
        moduli = abs(found.eigenvalues)
        sizes = np.where(moduli > ROUNDING * EPS * rows.rate, moduli, rows.rate)
        errors = residuals(as_operator(*self._whole), found.basis, found.projected)
        return replace(found, residual=max(found.residual, float((errors / sizes).max())))

    def whole_basis(self, basis: Array, T: Array) -> Array:
        """An invariant basis with a row for every state, where ``A basis = E basis T``.

        A penalty lets its state move a little, and that times the penalty is the reaction force.
        """
        basis, rows = self.free.padded(basis), self._rows
        if rows is None or not self.free.count or not len(T):
            return basis
        if not rows.layout.any(leaking := self._held & (rows.leaks > 0)):
            return basis
        A, E = self._whole
        forces = product(A, basis) - combine(basis if E is None else product(E, basis), T)
        moves = np.zeros_like(forces)
        found = _solve_rows(rows.diagonals[:, leaking], T, forces[leaking])
        moves[leaking] = found if np.iscomplexobj(moves) else found.real
        velocities = combine(moves, T) if rows.form.order == 2 else 0
        return np.asfortranarray(basis + rows.form.at_positions(moves) + velocities)


def on_free_states(options: SolverOptions, free: FreeStates) -> SolverOptions:
    """The options for the same solve without the fixed states."""
    if options.start is not None and free.count:
        with free.whole.collective():
            start = checked_start(options.start, "start", free.whole)
        options = replace(options, start=free.part(start)[:, : free.layout.n])
    return replace(options, solver=free.solver(options.solver))


def padded_subspace(
    found: Subspace, free: FreeStates, whole_basis: Callable[[Array, Array], Array] | None = None
) -> Subspace:
    """A subspace with rows for the fixed states: zeros, or those of `whole_basis`."""
    if not free.count:
        return found

    def padded(part: Invariant) -> Invariant:
        right = free.padded(part.right)
        if whole_basis is not None:
            right[free.fixed] = whole_basis(part.right * part.units, part.A)[free.fixed]
        left = None if part.left is None else free.padded(part.left)
        units = 1.0 if part.scaling is None else free.padded(part.scaling, 1.0)
        return part._replace(right=right, left=left, units=units)

    data, whole = solver_data(found), padded(as_returned(found))
    scaled = data.scaled and padded(data.scaled)
    data = data._replace(layout=data.layout and free.whole, scaled=scaled)
    return replace(found, basis=whole.right, left_basis=whole.left, _data=data)


def _unit_rows(rows: FixedRows, A: Matrix, E: Matrix) -> Array:
    """A mask of the unit rows that an assembler has left, and that stand for no true modes.

    Without a mass matrix, or beside other states that stand alone, the eigenvalue 1 is as good as
    any. So it is for a random walk on a graph, where it belongs to an absorbing state.
    """
    unit, layout = rows.unit & ~rows.algebraic, rows.layout
    if E is None or not layout.any(unit):
        return unit & False
    others = rows.lone & ~(rows.unit | rows.algebraic | rows.stiff)
    if layout.any(others):
        return unit & False
    if is_diagonal(E):
        masses = E.diagonal()
        identity = not layout.any(masses != 1)
        walk = not layout.any(abs(row_sums(A) - masses) > _SAME_SUM * abs(masses))
        return unit & (not (identity or walk))
    return unit


def _unwanted(rows: FixedRows, criterion: Criterion | None) -> Array:
    """The penalties whose eigenvalues rank below any of a typical size."""
    penalties = rows.stiff | rows.heavy
    if criterion is None:
        return penalties & False
    with np.errstate(invalid="ignore"):
        least = criterion.key(rows.rate * np.array([1, -1, 1j, -1j])).min()
        return penalties & (~np.isfinite(rows.poles) | (criterion.key(rows.poles) < least))


def _solve_rows(diagonals: Array, T: Array, right: Array) -> Array:
    """The X of ``Σₖ diag(diagonals[k]) X Tᵏ = right``, by substitution in the Schur form of T."""
    S, Z = scipy.linalg.schur(T, output="complex")
    powers = np.array([np.linalg.matrix_power(S, k) for k in range(len(diagonals))])
    X = right @ Z
    for j in range(len(S)):
        known = (diagonals.T * (X[:, :j] @ powers[:, :j, j].T)).sum(axis=1)
        pivots = powers[:, j, j] @ diagonals
        X[:, j] = np.divide(
            X[:, j] - known, pivots, out=np.zeros(len(X), complex), where=pivots != 0
        )
    return X @ Z.conj().T
