"""One pencil of a sweep after another, without redoing what has stayed the same."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._control.operator_cache import same_matrix, same_pattern, snapshot
from bignpm._eigen.api.fixed import FreePencil
from bignpm._eigen.problem.criterion import NearestTo
from bignpm._kernels.factor.symmetry import ASSEMBLY, symmetry_of
from bignpm._linalg.floating import is_moderate
from bignpm._linsolve.build import checked_mass_matrix, checked_state_matrix
from bignpm._linsolve.definite import is_definite, is_semidefinite
from bignpm._linsolve.direct import has_pivots
from bignpm._linsolve.shifted import ShiftedPencil
from bignpm._linsolve.solvers import prefers_lu
from bignpm._operators.rows import layout_of
from bignpm._ordering.ordering import Ordering
from bignpm._petsc.library import given_options
from bignpm._util.types import Array, Matrix

_FACTORISATIONS = 30  # that a sweep is taken to have, when an order is weighed against its price
_LONG = 1e6  # entries of all its factors: a shorter sweep is left to SuperLU, and compiles nothing
_STALE = 1.3  # an order is found anew once other links have raised its work by this factor
_EVEN = 4  # a diagonal that falls by this factor in one step may no longer give a row's scale
# The least eigenvalue of a mass with a unit diagonal is 1/8 for bricks, and less for higher orders.
_MARGINS = 0.1, 0.01


class PencilSequence:
    """The latest pencil without its fixed states. It copies what the caller may change in place.

    Attributes
    ----------
    fixed : FreePencil
        The way between all states and the free ones.
    A, E : matrices
        On the free states. E may be None.
    ordering : Ordering or None
        Of all their combinations, if both are sparse and on one process.
    """

    def __init__(self, r: int, shift: complex, solver: Any) -> None:
        self._r, self._shift, self._solver = r, shift, solver
        self._whole: tuple[Matrix, Matrix] = None, None
        self._stiffness: _Term | None = None
        self._mass: _Term | None = None
        self.ordering: Ordering | None = None
        self._entries = 0.0  # that SuperLU has computed
        self._first_work = 0.0  # of the order, on the pattern for which it was found
        self._proof: tuple[sp.csr_array, float] | None = None  # a mass, and its margin

    def advance(self, A: Matrix, E: Matrix) -> None:
        """Go on to this pencil. Bad input raises before anything has changed."""
        A = checked_state_matrix(A)
        layout, (old_A, old_E) = layout_of(A), self._whole
        if old_A is not None and layout.n != (n := layout_of(old_A).n):
            raise ValueError(f"A must have order {n} as before, not {layout.n}")
        E = checked_mass_matrix(E, layout)
        self._whole = _kept(A, old_A), _kept(E, old_E)
        self.fixed = FreePencil(*self._whole, self._r, NearestTo(self._shift))
        self.A, self.E = self.fixed.matrices()
        if not (sp.issparse(self.A) and (E is None or sp.issparse(E))):
            self._stiffness = self._mass = self.ordering = None
            return
        mass = sp.eye_array(self.A.shape[0], format="csr") if E is None else self.E
        terms = [(self.A, self._stiffness), (mass, self._mass)]
        if self.ordering and self._entries < _LONG and self.ordering.is_left_to_superlu:
            self._entries += self.ordering.fill.entries
            self.ordering = self.ordering if self._entries < _LONG else None
        if not (self.ordering and all(old and same_pattern(new, old.matrix) for new, old in terms)):
            compiled = self._entries >= _LONG
            self._reorder(Ordering(self.A, mass, factorisations=_FACTORISATIONS, compiled=compiled))
        self._stiffness, self._mass = (
            old if old and same_matrix(new, old.matrix) else _Term(new, old) for new, old in terms
        )

    def definite_pencil(self, least_order: int) -> "DefinitePencil | None":
        """None unless it has so many masses, and LDLᴴ factors can count its eigenvalues."""
        A, E, ordering, solver = self._stiffness, self._mass, self.ordering, self._solver
        by_factors = solver == "lu" or (solver == "auto" and not given_options())
        if not (A and E and ordering and by_factors and not self._shift.imag):
            return None
        masses, shift = E.diagonal, self._shift.real
        if np.count_nonzero(masses) < least_order or A.scales is None or E.scales is None:
            return None
        pencil = DefinitePencil(A.matrix, E.matrix, ordering, A.scales, masses)
        real, nnz = pencil.dtype.kind != "c", A.matrix.nnz
        suits = (
            (masses >= 0).all()
            and (A.diagonal[masses == 0] > 0).all()  # Rayleigh–Ritz sees no Lagrange multiplier
            and all(map(is_moderate, (masses.max(), A.scales.max(), abs(shift) or 1)))
            and has_pivots(A.diagonal - shift * masses, pencil.scales(shift))
            and (solver == "lu" or prefers_lu(ordering, nnz, None, pencil.dtype, real))
        )
        if suits and E.is_semidefinite is None:
            E.is_semidefinite = self._is_semidefinite(E, ordering)
        return pencil if suits and E.is_semidefinite else None

    def _reorder(self, fresh: Ordering) -> None:
        """Keep the symbolic factorisation if it has room for the links, or else the order."""
        old, links = self.ordering, fresh.pattern
        if old and old.pattern.shape == links.shape:
            if (old.pattern + links).nnz == old.pattern.nnz <= _STALE * links.nnz:
                return
            if not old.is_left_to_superlu:
                self._first_work = self._first_work or old.fill.work
                if (kept := old.kept_for(links)).fill.work <= _STALE * self._first_work:
                    self.ordering = kept
                    return
        self.ordering, self._first_work = fresh, 0.0

    def _is_semidefinite(self, mass: "_Term", ordering: Ordering) -> bool:
        """With a unit diagonal, a mass changes little. So one proof with a margin serves many."""
        matrix, massless = mass.matrix, mass.diagonal == 0
        if massless.any() and matrix[np.flatnonzero(massless)].data.any():
            return False
        roots = 1 / np.sqrt(np.where(massless, 1, mass.diagonal))
        entries = matrix.data * roots[matrix.indices] * roots.repeat(np.diff(matrix.indptr))
        scaled = sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        if self._proof and self._proof[0].shape == scaled.shape:
            proved, margin = self._proof
            if not margin:
                return is_semidefinite(matrix, ordering)
            if _distance(scaled, proved) < margin:
                return True
        for margin in _MARGINS:
            if is_definite(scaled + sp.diags_array(massless - margin), ordering):
                self._proof = scaled, margin
                return True
        self._proof = scaled, 0.0
        return is_semidefinite(matrix, ordering)


class DefinitePencil(ShiftedPencil):
    """``A − σE`` for Hermitian A and E, of which E is positive semidefinite.

    Attributes
    ----------
    matrices : tuple
        A and E. One that has not changed is the same object as in the last pencil.
    masses, stiffnesses : ndarray
        The diagonal of E, and the like of it for A, whose own may be zero.
    """

    def __init__(
        self, A: Matrix, E: Matrix, ordering: Ordering, stiffnesses: Array, masses: Array
    ) -> None:
        super().__init__(A, E, "lu", ordering, negated=True)
        self.matrices, self.stiffnesses, self.masses = (A, E), stiffnesses, masses

    def scales(self, value: float) -> Array:
        """The size of the terms in each row of ``A − value E``."""
        return self.stiffnesses + abs(value) * self.masses


class _Term:
    """A or E, with what has been found out about it.

    Attributes
    ----------
    scales : ndarray or None
        Those of its `Symmetry`, if it is Hermitian.
    """

    def __init__(self, matrix: sp.csr_array, last: "_Term | None") -> None:
        self.matrix, self.diagonal = matrix, matrix.diagonal().real
        self.is_semidefinite: bool | None = None
        self.scales: Array | None = abs(self.diagonal)
        if not (last and last.scales is not None and self._is_still_hermitian(last.scales)):
            symmetry = symmetry_of(matrix)
            self.scales = symmetry.scales if symmetry.hermitian else None

    def _is_still_hermitian(self, scales: Array) -> bool:
        """By two products with a random vector, where the diagonal is about the last scales."""
        diagonal = abs(self.diagonal)
        if scales.shape != diagonal.shape or not (diagonal > scales / _EVEN).all():
            return False
        roots = np.sqrt(diagonal)
        x = np.random.default_rng(0).standard_normal(len(roots)) / roots
        asymmetry = abs(self.matrix @ x - (self.matrix.T @ x).conj()) / roots
        return bool(asymmetry.max() <= ASSEMBLY)


def _kept(new: Matrix, old: Matrix) -> Matrix:
    return old if same_matrix(new, old) else snapshot(new)


def _distance(first: sp.csr_array, second: sp.csr_array) -> float:
    """A bound on the 2-norm of the difference of two Hermitian matrices."""
    if same_pattern(first, second):
        change = sp.csr_array((first.data - second.data, first.indices, first.indptr), first.shape)
    else:
        change = first - second
    return float((abs(change) @ np.ones(first.shape[0])).max())
