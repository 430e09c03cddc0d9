"""The equations of motion of a structure, as real symmetric and skew-symmetric parts.

Beside the mass M and the stiffness K, there may be viscous damping, a gyroscopic term, hysteretic
damping and circulatory forces. A part that is a combination of M and K, as Rayleigh damping is,
is kept as its two factors, and costs nothing.
"""

import functools
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from bignpm._linalg.floating import TINY
from bignpm._linalg.norms import largest_entry
from bignpm._linsolve.definite import is_semidefinite
from bignpm._linsolve.solvers import LinearSolver, counting_solver, linear_solver
from bignpm._model.structure import Structure
from bignpm._operators.rows import (
    conjugate_transpose,
    from_rows,
    is_hermitian,
    layout_of,
    own_rows,
    row_sums,
    scaled,
)
from bignpm._ordering.distributed import ordering_for
from bignpm._run.phases import phase
from bignpm._run.steps import once
from bignpm._structure.rigid import precision_of
from bignpm._util.errors import LinearSolveError, ModelWarning, warn
from bignpm._util.types import Array, Matrix

_log = logging.getLogger("bignpm")
_DENSE_COUNT = 1000  # rows up to which LAPACK counts pivots at once, whatever the diagonal
_FACTORISATIONS = 3  # for the solves, for the count of the modes, and for the proof of the mass
_PROPORTIONAL = 30  # times the precision of K: what is left of a row of Rayleigh damping
_PROBES = 3  # motions that test for it: more than its two factors, even in a single row
_MOVES, _MOVE = 3, 1.0137  # of a frequency that is a natural one; not round, as those often are


class UnsuitableError(ValueError):
    """The model cannot be reduced to a structure. The message is only the cause."""


class Part(NamedTuple):
    """A real matrix in D (`power` 1) or in K (`power` 0), times `factor`.

    Without a `matrix` it is ``of_mass · M + of_stiffness · K``.
    """

    power: int
    factor: complex
    is_skew: bool
    matrix: Matrix = None
    of_mass: float = 0.0
    of_stiffness: float = 0.0


class Motion:
    """A structure with a real symmetric mass. `M` and `K` are the real symmetric parts.

    Attributes
    ----------
    multipliers : array of bool
        The rows with no mass and no positive stiffness: Lagrange multipliers, or pressures.
    moving : array of bool
        All rows but the multipliers of exact constraints, which store no energy.
    precision : float
        The relative error of the entries of K.
    parts : list of Part
        What D and K hold beside M and K, in the `moving` rows and columns.
    """

    def __init__(self, structure: Structure) -> None:
        self.given, self.layout = structure, layout_of(structure.M)
        if structure.M.dtype.kind == "c" or not is_hermitian(structure.M):
            _warn_of_one_triangle(structure.M, "M")
            raise UnsuitableError("its mass is not real and symmetric")
        if structure.D.dtype.kind == "c":
            raise UnsuitableError("its damping is complex")
        self.M, (self.K, circulatory) = structure.M, _halves(_part(structure.K, np.real))
        if circulatory is not None:
            _warn_of_one_triangle(structure.K, "K")
        hysteretic, skew = _halves(_part(structure.K, np.imag))
        if self.K is None or skew is not None:
            raise UnsuitableError("its stiffness has no real symmetric part, or a complex skew one")
        self.masses, self.stiffnesses = self.M.diagonal(), self.K.diagonal()
        self.multipliers = (self.masses == 0) & (self.stiffnesses <= 0)
        self.moving = (self.masses != 0) | (self.stiffnesses != 0)
        self._require_forces()
        self.precision = precision_of(self.layout, own_rows(self.K).data)
        viscous, gyroscopic = _halves(structure.D)
        kinds = (1, 1.0, False), (1, 1.0, True), (0, 1j, False), (0, 1.0, True)
        given = zip(kinds, (viscous, gyroscopic, hysteretic, circulatory), strict=True)
        self.parts = [self._simplified(Part(*kind, X)) for kind, X in given if X is not None]
        matrices = [part.matrix for part in self.parts if part.matrix is not None]
        self.ordering = ordering_for(self.K, self.M, *matrices, factorisations=_FACTORISATIONS)

    def own_frequency(self, quantile: float = 0.5) -> float:
        """A quantile of those that each degree of freedom has alone. Zero if none has one."""
        both = (self.masses > 0) & (self.stiffnesses > 0)
        rates = self.layout.sample(self.stiffnesses[both] / self.masses[both])
        return float(np.sqrt(np.quantile(rates, quantile))) if len(rates) else 0.0

    @property
    def is_damped(self) -> bool:
        """Whether anything dissipates energy."""
        return any(not part.is_skew for part in self.parts)

    @property
    def has_rayleigh_damping(self) -> bool:
        """Whether D is ``αM + βK``, and there is nothing else beside M and K."""
        return [(part.power, part.matrix is None) for part in self.parts] == [(1, True)]

    @property
    def gyroscopic(self) -> Matrix:
        """The skew part of D, or None."""
        return next((part.matrix for part in self.parts if part.power and part.is_skew), None)

    @functools.cached_property
    def is_dissipative(self) -> bool:
        """Whether K is symmetric, and M and the symmetric part of D are semidefinite.

        Then the structure, and any projection, is unstable only where its stiffness is negative.
        """

        def prove() -> bool:
            if any(part.is_skew and not part.power for part in self.parts):
                return False
            damping = [part for part in self.parts if part.power and not part.is_skew]
            return all(map(self._is_semidefinite, damping))

        with phase("testing for definiteness"):
            return once("whether the damping dissipates", prove)

    def require_mass(self) -> None:
        """Refuse a mass that is negative for some motion, as no count of the modes holds then."""

        def prove() -> bool:
            return is_semidefinite(self.M, self.ordering.thinned(self.M), self.precision)

        with phase("testing for definiteness"):
            if not self.layout.any(self.masses) or not once("whether M is semidefinite", prove):
                raise UnsuitableError("its mass is zero, or is not positive semidefinite")

    def restricted(self, matrix: Matrix) -> Matrix:
        """A matrix with zeros outside the `moving` rows and columns."""
        if not self.layout.any(~self.moving):
            return matrix
        return scaled(matrix, 1.0 * self.moving, 1.0 * self.moving)

    def factor(self, matrix: Matrix, name: str) -> tuple[LinearSolver, int]:
        """Solves with a Hermitian matrix, and its negative eigenvalues less the multipliers'."""
        if sp.issparse(matrix) and self.layout.n <= _DENSE_COUNT:
            solver, negative = linear_solver(matrix, "lu", name), _negative(matrix.toarray())
        else:
            solver = counting_solver(matrix, name, self.ordering)
            negative = solver.negative or 0
        return solver, negative - self.layout.count(self.multipliers)

    def count_below(self, omega: float, whirling: bool = False) -> tuple[float, int]:
        """This frequency or one just above, and how many natural frequencies lie below it.

        By Sylvester's law of inertia, those are the negative pivots of ``K − ω²M``. With the
        gyroscopic term ``iωG`` they are the frequencies at which a rotor is `whirling`.
        """

        def count() -> tuple[float, int]:
            for at in omega * _MOVE ** np.arange(_MOVES):
                matrix = self.K - float(at) ** 2 * self.M
                if whirling:
                    matrix = matrix + 1j * float(at) * self.gyroscopic
                try:
                    return float(at), self.factor(matrix, "K − ω²M")[1]
                except LinearSolveError as error:
                    cause = str(error)
                    _log.info("counting the modes a little higher, because %s", cause)
            raise UnsuitableError(
                f"{cause}, as with a row that has neither mass nor stiffness, or with a "
                "constraint that is given twice"
            )

        with phase("counting the modes"):
            at, found = once(
                f"{'whirling' if whirling else 'natural'} modes below {omega!r}", count
            )
        return at, found

    def _require_forces(self) -> None:
        _, D, K, B, C, velocity_C = self.given
        if self.layout.any(empty := ~self.moving):
            empty &= (row_sums(abs(K)) == 0) & (row_sums(abs(D)) == 0)
        if count := self.layout.count(empty):
            first = self.layout.min(
                self.layout.first_row + np.flatnonzero(empty).min(initial=self.layout.n)
            )
            raise ValueError(
                f"row {first:.0f} of the structure has no mass, damping or stiffness ({count} in "
                "all); remove such rows, or fix them with a 1 on the diagonal of K"
            )
        if self.layout.any([X[self.multipliers].any() for X in (B, C.T, velocity_C.T)]):
            raise UnsuitableError(
                "an input or an output belongs to a Lagrange multiplier, or to another row with no "
                "mass and no stiffness"
            )

    def _is_semidefinite(self, part: Part) -> bool:
        if part.matrix is None:
            return min(part.of_mass, part.of_stiffness) >= 0
        return is_semidefinite(part.matrix, self.ordering, _PROPORTIONAL * self.precision)

    def _simplified(self, part: Part) -> Part:
        """With its factors in the place of its matrix, if random motions show it to have them."""
        layout, part = self.layout, part._replace(matrix=self.restricted(part.matrix))
        if part.is_skew:
            return part
        diagonals = abs(np.column_stack([self.masses, self.stiffnesses]))
        units = self.moving / np.sqrt(np.where(diagonals[:, 1] > 0, diagonals[:, 1], np.inf))
        units = np.where(self.moving & (units == 0), largest_entry(layout, units), units)
        probes = units[:, None] * layout.random(np.random.default_rng(0), _PROBES, np.dtype(float))
        products = [units[:, None] * X.dot(probes) for X in (self.M, self.K, part.matrix)]
        images = np.column_stack([each.ravel() for each in products])
        lengths = layout.norms(images) + TINY
        for used in [1], [0], [0, 1]:
            weights, basis = np.zeros(2), images[:, used] / lengths[used]
            for _ in range(2):  # the second pass wins back what the normal equations lose
                left = images[:, 2:] - images[:, :2] @ weights[:, None]
                gram, along = (layout.sum(basis.conj().T @ each) for each in (basis, left))
                step = np.linalg.lstsq(gram, along)[0]
                weights[used] += step[:, 0] / lengths[used]
            allowed = _PROPORTIONAL * self.precision * units**2 * (diagonals @ abs(weights))
            if not layout.any(
                abs(images[:, 2] - images[:, :2] @ weights) > allowed.repeat(_PROBES)
            ):
                return Part(*part[:3], None, *weights.tolist())
        return part


def _part(matrix: Matrix, of: Callable[[Array], Array]) -> Matrix:
    """The real or the imaginary part, or None if that is zero."""
    if matrix.dtype.kind != "c":
        return matrix if of is np.real else None
    rows = own_rows(matrix)
    entries = of(rows.data).copy(), rows.indices, rows.indptr
    return from_rows(layout_of(matrix), sp.csr_array(entries, rows.shape))


def _halves(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The symmetric and the skew part of a real matrix, with None for one that is zero."""

    def unless_zero(part: Matrix) -> Matrix:
        return part if layout_of(part).any(own_rows(part).data) else None

    if matrix is None or unless_zero(matrix) is None:
        return None, None
    if is_hermitian(matrix):
        return matrix, None
    transposed = conjugate_transpose(matrix)
    return unless_zero(0.5 * (matrix + transposed)), 0.5 * (matrix - transposed)


def _warn_of_one_triangle(matrix: Matrix, name: str) -> None:
    """For a matrix that is not symmetric."""
    layout, entries = layout_of(matrix), own_rows(matrix).tocoo()
    sides = np.sign(entries.col - entries.row - layout.first_row)[entries.data != 0]
    if layout.any(sides > 0) != layout.any(sides < 0):
        warn(
            f"{name} is triangular, and is taken as it is; if it holds one half of a symmetric "
            "matrix, add the other",
            ModelWarning,
        )


def _negative(matrix: Array) -> int:
    """How many eigenvalues of a small Hermitian matrix are negative."""
    units = abs(matrix).max(axis=1) ** -0.5
    pivots = scipy.linalg.ldl(units[:, None] * matrix * units)[1]
    paired = pivots.diagonal(1) != 0  # such a block has one eigenvalue of each sign
    single = ~(np.r_[paired, False] | np.r_[False, paired])
    return int(paired.sum() + (pivots.diagonal().real[single] < 0).sum())
