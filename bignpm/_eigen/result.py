"""What a solve returns."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bignpm._eigen.problem.criterion import CRITERIA
from bignpm._eigen.problem.partial_schur import RankedSchur
from bignpm._eigen.problem.tolerances import ROUNDING, TYPICAL_ERROR
from bignpm._eigen.verify.gap import tie_message
from bignpm._kernels.tall import combine
from bignpm._linalg import schur
from bignpm._linalg.eigenvectors import condition_numbers, eigenvectors
from bignpm._linalg.floating import EPS
from bignpm._linalg.invariant import Invariant
from bignpm._linalg.orthogonalise import gram_schmidt
from bignpm._parallel.layout import RowLayout
from bignpm._run.display import Progress
from bignpm._util.errors import NoGapWarning, warn
from bignpm._util.types import Array
from bignpm._util.validation import checked_integer

# A saved eigenvalue below this share of the largest had its residual taken against ‖A‖.
_ZERO = 1e-10


class SolverData(NamedTuple):
    """What the solver knows of a subspace beyond its public fields. A file holds none of it."""

    layout: RowLayout | None = None  # if it is distributed
    residual_norms: Array | None = None  # the error of each column
    backward_error: float = 0.0  # the relative residual in the solver's own units
    scaled: Invariant | None = None  # the subspace in those units, if they are not the caller's
    # For vectors that were found anew: the Schur form of the solve, and the errors of its columns.
    well_scaled: tuple[Array, Array] | None = None
    coordinates: Array | None = None  # of the eigenvectors in the solver's basis, if it has them


@dataclass(frozen=True, eq=False, repr=False)
class Subspace:
    """An invariant subspace of A (of ``E⁻¹A``, for a pencil) as a partial Schur form.

    Attributes
    ----------
    basis : ndarray, n × k
        Orthonormal columns, real if A and the shift are. k is r, or r + 1 where r would cut a
        conjugate pair. For an interval it is the number of eigenvalues there, and may be 0.
        Under MPI, each rank holds its own rows.
    projected : ndarray, k × k
        ``basisᴴ A basis`` in Schur form, in the order of `which`.
    residual : float
        The largest ``‖A u − basis t‖ / |λ|`` over the columns, with the caller's A; for a pencil,
        ``‖A u − E basis t‖ / (|λ| ‖E u‖)``. It is above ``tol`` where rounding allows no less.
        For an eigenvalue that is zero to rounding, the norm of A takes the place of ``|λ|``.
    gap : float
        An estimate of ``|λ[k+1]| / |λ[k]|``; with a shift or an interval, of the inverse ratio of
        the distances from it or from its centre.
        For the other `which`, ``1 − d / max(|λ[k]|, |λ[k+1]|)``, with d the difference of their
        real parts or moduli. At 1 there is no gap.
    products : int
        Products of A, or of its adjoint, with one vector.
    history : tuple of Progress
        The course of the run, the earliest first.
    left_basis : ndarray, n × k, or None
        An orthonormal basis of the left subspace of the same eigenvalues.
    condition_numbers : ndarray or None
        With a left basis: how many times a perturbation of A can move each eigenvalue.
    which : {"LM", "LR", "SR", "SM"}
        What leads: the largest modulus (with a shift too), the largest or the smallest real part,
        or the smallest modulus.
    """

    basis: Array
    projected: Array
    residual: float
    gap: float
    products: int
    history: tuple[Progress, ...]
    left_basis: Array | None = None
    condition_numbers: Array | None = None
    which: str = field(default="LM", kw_only=True)
    _data: SolverData = field(default=SolverData(), kw_only=True)

    @property
    def eigenvalues(self) -> Array:
        """The k eigenvalues, in the order of `which`, as complex numbers."""
        return schur.schur_eigenvalues(self.projected)

    def eigenvectors(self) -> Array:
        """Unit eigenvectors, one complex column for each of `eigenvalues`.

        Those of a multiple eigenvalue are independent, and all are orthonormal for a Hermitian A.

        Warns
        -----
        AccuracyWarning
            If an eigenvalue is defective, so that it has too few eigenvectors.

        Examples
        --------
        >>> import bignpm
        >>> found = bignpm.dominant_subspace([[3, 1], [0, 2]], 1)
        >>> abs(found.eigenvectors()).round(6).tolist()
        [[1.0], [0.0]]
        """
        return eigenvectors_of(self).astype(complex, copy=False)

    def lower(self, m: int) -> "Subspace":
        """The subspace of the m leading eigenvalues, with no product by A.

        This is the limit of the paper's reduced-order iteration on `projected`. As that
        matrix is in ordered Schur form, the limit is its leading columns, however small
        the gap at m.

        Parameters
        ----------
        m : int
            From 1 to k. One more column is kept where m would cut a conjugate pair.

        Returns
        -------
        Subspace
            With a left basis if this one has one.

        Examples
        --------
        >>> import bignpm, numpy as np
        >>> found = bignpm.dominant_subspace(np.diag([1, -4, 2, 3]), 3)
        >>> found.lower(2).eigenvalues.real
        array([-4.,  3.])
        """
        T, criterion = self.projected, CRITERIA[self.which]
        m = schur.include_conjugate_pair(T, checked_integer(m, "m", 1, len(T)))
        if m == len(T):
            return self
        layout, data, solved = _layout(self), self._data, as_solved(self)
        judged = data.well_scaled or (solved.A, solved.column_errors)
        if message := tie_message(RankedSchur(*judged, self.gap < 1, criterion), m):
            warn(message, NoGapWarning)
        if data.well_scaled:  # the left basis was then found in the order of the eigenvalues
            data = data._replace(well_scaled=(judged[0][:m, :m], judged[1][:m]))
            left_basis = None if self.left_basis is None else self.left_basis[:, :m].copy("F")
        else:  # in the units of the solve, as the caller's may have no digits to spare
            part = solved.leading(layout, m)
            data, left_basis = data._replace(scaled=data.scaled and part), _left_basis(layout, part)
        if data.coordinates is not None:
            data = data._replace(coordinates=data.coordinates[:m, :m])
        conditions = self.condition_numbers
        return replace(
            self,
            basis=self.basis[:, :m].copy("F"),
            projected=T[:m, :m].copy(),
            gap=criterion.gap(*self.eigenvalues[m - 1 : m + 1]),
            left_basis=left_basis,
            condition_numbers=None if conditions is None else conditions[:m].copy(),
            _data=data._replace(residual_norms=as_returned(self).column_errors[:m]),
        )

    def __repr__(self) -> str:
        if not len(self.projected):
            return f"<Subspace {self.basis.shape[0]} × 0>"
        criterion = CRITERIA[self.which]
        sizes = criterion.sign * criterion.key(self.eigenvalues)
        name = "moduli" if criterion.measure == "modulus" else "real parts"
        return (
            f"<Subspace {self.basis.shape[0]} × {len(sizes)}, {name} {sizes[0]:.9g} to "
            f"{sizes[-1]:.9g}, residual {self.residual:.1e}, {self.products} products>"
        )


def solver_data(subspace: Subspace) -> SolverData:
    """For the layers that build on a subspace."""
    return subspace._data


def eigenvectors_of(subspace: Subspace) -> Array:
    """`Subspace.eigenvectors`, which may be left real."""
    data = solver_data(subspace)
    if not len(subspace.projected):
        return subspace.basis.copy()
    if data.coordinates is not None:
        solved = as_solved(subspace)
        vectors = combine(solved.right, data.coordinates)
        if solved.scaling is not None:
            vectors *= solved.scaling
            vectors /= np.linalg.norm(vectors, axis=0)
        return vectors
    forms = as_returned(subspace), as_solved(subspace)
    return eigenvectors(_layout(subspace), *forms, data.well_scaled)


def as_returned(subspace: Subspace) -> Invariant:
    """The subspace in the caller's units, with the error of each column."""
    errors = solver_data(subspace).residual_norms
    if errors is None:  # a file holds only the largest residual
        moduli = abs(subspace.eigenvalues)
        largest = moduli.max(initial=0)
        sizes = np.where(moduli > _ZERO * largest, moduli, largest)
        errors = subspace.residual * sizes + TYPICAL_ERROR * ROUNDING * EPS * largest
    return Invariant(subspace.projected, subspace.basis, subspace.left_basis, errors=errors)


def as_solved(subspace: Subspace) -> Invariant:
    """The subspace in the units in which it was found, where it has the most digits."""
    return solver_data(subspace).scaled or as_returned(subspace)


def completed(
    found: Subspace, products: int, history: tuple[Progress, ...], left: Array | None
) -> Subspace:
    """The subspace with the counts of its run, and with a left basis in the solver's units."""
    data, layout, solved = solver_data(found), _layout(found), as_solved(found)._replace(left=left)
    return replace(
        found,
        products=products,
        history=history,
        left_basis=_left_basis(layout, solved),
        condition_numbers=None if left is None else condition_numbers(layout, solved),
        _data=data._replace(scaled=data.scaled and solved),
    )


def _left_basis(layout: RowLayout, solved: Invariant) -> Array | None:
    """An orthonormal one in the caller's units."""
    if solved.left is None or solved.scaling is None:
        return solved.left
    return gram_schmidt(layout, solved.left / solved.scaling)


def _layout(subspace: Subspace) -> RowLayout:
    return solver_data(subspace).layout or RowLayout(len(subspace.basis))
