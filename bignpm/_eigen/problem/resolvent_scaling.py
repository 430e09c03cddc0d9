"""The units in which given eigenvalues of a pencil are best conditioned, on one process.

Osborne's scaling minimises the norm of the matrix. Under a drift that is no gradient, as in a
chemical master equation, that can cost the wanted eigenvalues all their digits. What governs
those is the norm of the resolvent beside them, so here its rows and columns are balanced. Beside
one eigenvalue that gives the units ``sqrt(|x| / |y|)`` of its right and left eigenvectors.

Units are held as logarithms, and applied to the entries. A long queue needs thousands of decades.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._linalg.floating import ENORMOUS, EPS, MAX_LOG_SCALE, TINY
from bignpm._linsolve.inverse import Inverse
from bignpm._linsolve.lu import DenseLU, SparseLU
from bignpm._linsolve.osborne import log_scaling
from bignpm._ordering.ordering import Ordering
from bignpm._run.phases import poll
from bignpm._util.types import Array

_POINTS = 3  # at which the resolvent is balanced: both ends of the eigenvalues, and their middle
_BESIDE = 0.137  # of the distance to the next eigenvalue; not round, as eigenvalues often are
_LEAST_OFFSET = 1e-7  # of the largest of the eigenvalues, where one is alone or multiple
_PROBES = 8  # random columns, which give the length of a row to within a factor of two
_SWEEPS = 20  # each gains as many digits as the factors have left
_SETTLED = math.log(3)  # a smaller gain ends the sweeps
_SOURCE = 1e200  # so strong that its field decays over 500 decades before it underflows
_RADIUS = 1e-3  # of an eigenvalue: the circle that leaves it three digits
_FULL = 0.25  # the share of its entries from which a matrix is factored densely


class Units(NamedTuple):
    """A scaling, and how sensitive it leaves the eigenvalues, roughly. All are logarithms."""

    logs: Array
    condition: float = math.inf  # the largest condition number
    norm: float = 0.0  # the largest entry
    centre: int = 0  # no logarithm: the state that takes the greatest part in the eigenvalues

    @property
    def error(self) -> float:
        """The logarithm of the eigenvalues' error, in units of rounding."""
        return self.condition + self.norm


class Candidates(NamedTuple):
    """The units as they are, Osborne's at any range, and the best that were found."""

    present: Units
    osborne: Units
    best: Units


def candidate_units(
    A: sp.csr_array, E: sp.csr_array, moduli: sp.csr_array, values: Array, ordering: Ordering
) -> Candidates:
    """For these eigenvalues, or estimates of them. `moduli` is that of the operator ``E⁻¹A``."""
    points = _points(values, A.dtype.kind == E.dtype.kind == "f")
    balancer = _Balancer(A, E, moduli, points, ordering.order)
    starts = np.zeros(A.shape[0]), log_scaling(moduli, math.inf)
    (present, first), (osborne, second) = map(balancer.balanced, starts)
    best = min(first, second, key=lambda units: units.error)
    return Candidates(present, osborne, balancer.centred(best))


def are_enclosed(
    A: sp.csr_array,
    E: sp.csr_array,
    moduli: sp.csr_array,
    values: Array,
    ordering: Ordering,
    logs: Array,
) -> bool:
    """Whether rounding, in these units, leaves the pseudospectrum small round a few of the values.

    It does round a defective eigenvalue. A value that is merely on its edge has more of it behind.
    """
    centres = values[np.unique(np.linspace(0, len(values) - 1, _POINTS).round().astype(int))]
    circles = np.outer(centres, 1 + _RADIUS * np.exp(0.5j * np.pi * np.arange(0.5, 4)))
    balancer = _Balancer(A, E, moduli, dict.fromkeys(circles.ravel(), 1.0), ordering.order)
    return balancer.sweep(logs)[0].error < -math.log(EPS)


def similar(
    A: sp.csr_array, E: sp.csr_array | None, logs: Array, first_row: int = 0
) -> tuple[sp.csr_array, sp.csr_array | None]:
    """Some rows of A and E with the states in these units, whose eigenvalues are the same.

    Without E that is ``D⁻¹AD``. With it, each equation takes the units of its largest term.
    """
    if E is None:
        return _scaled(A, logs[first_row : first_row + A.shape[0]], logs), None
    terms, rows = sp.coo_array(abs(A) + abs(E)), np.full(A.shape[0], -np.inf)
    np.maximum.at(rows, terms.row, np.log(terms.data + TINY) + logs[terms.col])
    return _scaled(A, rows, logs), _scaled(E, rows, logs)


def factors(matrix: sp.csr_array, order: Array | None) -> Inverse:
    """LU factors of a matrix that may be as near to singular as it likes."""
    scale = 1 / (abs(matrix).sum(axis=1) + TINY)
    if matrix.nnz > _FULL * matrix.shape[0] ** 2:
        return DenseLU(matrix.toarray(), scale)
    return SparseLU(matrix, scale, order, refined=True)


class _Balancer:
    """Balances ``(A − zE)⁻¹E`` at a few points z, each with its distance from an eigenvalue."""

    def __init__(
        self,
        A: sp.csr_array,
        E: sp.csr_array,
        moduli: sp.csr_array,
        points: dict[complex, float],
        order: Array | None,
    ) -> None:
        self._A, self._E, self._moduli, self._points, self._order = A, E, moduli, points, order
        self._probes = np.random.default_rng(0).standard_normal((A.shape[0], _PROBES))

    def balanced(self, logs: Array) -> tuple[Units, Units]:
        """The units that the sweeps start from, and the best that they come to."""
        tried: list[Units] = []
        for _ in range(_SWEEPS):
            units, step = self.sweep(logs)
            tried.append(units)
            if step is None or (tried[1:] and units.error > tried[-2].error - _SETTLED):
                break
            logs = logs + step
        return tried[0], min(tried, key=lambda units: units.error)

    def centred(self, units: Units) -> Units:
        """In the middle of the units that are as good as these.

        The sweeps end once the points have left the pseudospectrum, and the true eigenvalues may
        lie far behind them. The field of a point source shows all the drift that is left.
        """
        source = _SOURCE * np.eye(len(units.logs), 1, -units.centre)
        if (fields := self._lengths(units.logs, source)) is None:
            return units
        other = self.sweep(units.logs + _evening_out(fields.sum(axis=0)))[0]
        return other if other.error < units.error + _SETTLED else units

    def sweep(self, logs: Array) -> tuple[Units, Array | None]:
        """These units, and the change that evens out rows and columns."""
        if (lengths := self._lengths(logs, self._probes)) is None:
            return Units(logs), None
        norms = np.hypot.reduce(lengths[:, 0], axis=1)
        worst = (norms * list(self._points.values())).max()
        largest = _scaled(self._moduli, logs, logs).data.max(initial=TINY)
        lengths = (lengths / norms[:, None, None]).sum(axis=0)
        centre = int(lengths.prod(axis=0).argmax())
        return Units(logs, math.log(worst + TINY), math.log(largest), centre), _evening_out(lengths)

    def _lengths(self, logs: Array, probes: Array) -> Array | None:
        """At each point, the size of the images under the resolvent and under its adjoint."""
        (A, E), lengths = similar(self._A, self._E, logs), []
        assert E is not None
        for point in self._points:
            poll()
            matrix = sp.csr_array(A - point * E)
            block = probes.astype(matrix.dtype)
            with np.errstate(all="ignore"):
                try:
                    lu = factors(matrix, self._order)
                except np.linalg.LinAlgError:
                    return None
                images = lu.solve(E @ block), E.conj().T @ lu.solve(block, adjoint=True)
                lengths.append(own := np.array([abs(image).mean(axis=1) for image in images]))
            if not 0 < own[0].max() <= own.max() < ENORMOUS:
                return None
        return np.array(lengths)


def _evening_out(lengths: Array) -> Array:
    """The change of units for these rows and columns. That of an algebraic state is empty."""
    rows, columns = np.log(lengths + TINY)
    return np.where(lengths.all(axis=0), (rows - columns) / 2, 0.0)


def _points(values: Array, real: bool) -> dict[complex, float]:
    """Points beside a few of the eigenvalues, and how far beside."""
    distances = abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    nearest = distances.min(axis=1) if len(values) > 1 else np.zeros(1)
    offsets = np.maximum(_BESIDE * nearest, _LEAST_OFFSET * (abs(values).max() or 1.0))
    points = values.real + 1j * (abs(values.imag) if real else values.imag) + offsets
    chosen = np.linspace(0, len(values) - 1, _POINTS).round().astype(int)
    return {points[i] if points[i].imag else points[i].real: float(offsets[i]) for i in chosen}


def _scaled(matrix: sp.csr_array, rows: Array, columns: Array) -> sp.csr_array:
    """Each entry times ``exp(columns − rows)``, in two halves so that the factor stays in range."""
    exponents = columns[matrix.indices] - rows.repeat(np.diff(matrix.indptr))
    half = np.exp(np.minimum(exponents, 2 * MAX_LOG_SCALE) / 2)
    return sp.csr_array((matrix.data * half * half, matrix.indices, matrix.indptr), matrix.shape)
