"""Small dense models: the algebra that is left once the large matrix has done its part.

For `balancing_bases` see Laub, "Computation of system balancing transformations".
"""

import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from bignpm._linalg.diagonal import Eigenbasis, eigenbasis
from bignpm._linalg.floating import EPS
from bignpm._linalg.lapack import schur_form
from bignpm._linalg.schur import decouple
from bignpm._run.phases import in_background, phase, poll
from bignpm._run.steps import once
from bignpm._util.types import Array

MANY_PORTS = 10  # inputs or outputs, beyond which a model is worked on in whole blocks
_MAX_THINNING = 8  # that leaves five samples for a decade, which real poles cannot hide between
_BATCH = 2**21  # numbers held at once by a frequency response
_AROUND_A_POLE = np.array([-7, -3, -1, -0.4, 0, 0.4, 1, 3, 7])  # in half-widths of its resonance
_PANEL = 16  # rows of a back substitution that are updated by one product
_FOR_A_DECADE, _EVEN = 40, 128  # sampled angles
_MAX_MAXIMA = 16
_ROUNDING = 8 * EPS  # of the largest Hankel singular value: what an SVD leaves of a zero
_MAX_DOUBLINGS = 64  # by then any modulus below 1 that a float can hold has decayed
_SLOW_ORDER = 300  # the order of a small model from which its dense algebra takes seconds
_DIGEST = 16  # hexadecimal digits that tell one model from another
_NEGLIGIBLE = 1e-100  # entries of a power of A that would go on to be subnormal, and slow


class DenseModel(NamedTuple):
    """The transfer function ``C (zI − A)⁻¹B``. It may have no states at all."""

    A: Array
    B: Array
    C: Array

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def has_many_ports(self) -> bool:
        return max(self.B.shape[1], len(self.C)) > MANY_PORTS

    @property
    def thinning(self) -> float:
        return thinning_for(self.B.shape[1], len(self.C))

    def project(self, right: Array, left: Array) -> "DenseModel":
        """The model on the span of `right`, where ``leftᴴ right = I``."""
        rows = left.conj().T
        return DenseModel(rows @ self.A @ right, rows @ self.B, self.C @ right)

    def leading(self, count: int) -> "DenseModel":
        """The model on so many first states."""
        return DenseModel(self.A[:count, :count], self.B[:count], self.C[:, :count])

    def part(self, states: Array) -> "DenseModel":
        """The model on the states with these indices."""
        return DenseModel(self.A[np.ix_(states, states)], self.B[states], self.C[:, states])

    def plus(self, other: "DenseModel") -> "DenseModel":
        """Both models side by side, with their outputs added."""
        A = scipy.linalg.block_diag(self.A, other.A)
        return DenseModel(A, np.vstack([self.B, other.B]), np.hstack([self.C, other.C]))

    def channel(self, outputs: list[int], inputs: list[int]) -> "DenseModel":
        """The model with some of its ports."""
        return DenseModel(self.A, self.B[:, inputs], self.C[outputs])

    def dual(self) -> "DenseModel":
        return DenseModel(self.A.conj().T, self.C.conj().T, self.B.conj().T)

    def steady_states(self) -> Array:
        """Where a unit step on each input leads."""
        return np.linalg.solve(np.eye(self.order) - self.A, self.B)

    def markov(self, count: int) -> Array:
        """``C Aʲ B`` for ``j < count``, from two tables of about √count powers."""
        doublings = (count.bit_length() + 1) // 2
        rows, power = self.C, self.A
        for _ in range(doublings):
            poll()
            rows, power = np.vstack([rows, rows @ power]), power @ power
        columns = [self.B]
        while len(columns) << doublings < count:
            columns.append(power @ columns[-1])
        shape = len(columns) << doublings, len(self.C), self.B.shape[1]
        return (rows @ np.array(columns)).reshape(shape)[:count]


def thinning_for(inputs: int, outputs: int) -> float:
    """How much more sparsely a response is sampled, as each value of many ports is costly."""
    return float(np.clip(np.sqrt(inputs * outputs) / MANY_PORTS, 1, _MAX_THINNING))


def dense_step(name: str, compute: Callable[[], Any], matrices: Sequence[Array]) -> Any:
    """A phase of dense algebra on a small model's A and other `matrices`. A long one is saved.

    Its result may depend on their coordinates, so it serves only for the very same entries.
    """
    with phase(name):
        if len(matrices[0]) < _SLOW_ORDER:
            return compute()
        entries = b"".join(np.ascontiguousarray(matrix).tobytes() for matrix in matrices)
        return once(f"{name}, {hashlib.sha256(entries).hexdigest()[:_DIGEST]}", compute)


def diagonal_blocks(matrix: Array) -> list[Array]:
    """The indices of each set of states that no entry links to the others."""
    count, labels = connected_components(matrix != 0, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def decouple_blocks(schur: Array, keep: Array) -> tuple[Array, Array]:
    """`decouple` for each diagonal block, so that a very fast one does not blur the others."""
    right, left = np.zeros((2, len(schur), keep.sum()), schur.dtype)
    columns = np.cumsum(keep) - 1
    for block in diagonal_blocks(schur):
        place = np.ix_(block, columns[block[keep[block]]])
        right[place], left[place] = decouple(schur[np.ix_(block, block)], keep[block])
    return right, left


class FrequencyResponse:
    """The values of a small model on the unit circle, from one Schur form.

    With many ports, or `by_modes`, it takes the `eigenbasis` instead, if there is one. A value then
    costs the order times the ports, and not the square of the order.
    """

    def __init__(self, model: DenseModel, by_modes: bool = False) -> None:
        A = np.asarray_chkfinite(model.A)
        self.eigenbasis = eigenbasis(A) if by_modes or model.has_many_ports else None
        if self.eigenbasis is not None:
            self.poles, self._Z, inverse = self.eigenbasis
            self.poles, self._T = self.poles + 0j, None
        else:
            T, Z = schur_form(A)
            if np.isrealobj(T):
                T, Z = in_background(functools.partial(scipy.linalg.rsf2csf, T, Z), len(T))
            self.poles, self._T, self._Z, inverse = np.diag(T), T, Z, Z.conj().T
        self._B, self._C = inverse @ model.B, model.C @ self._Z

    def __call__(self, angles: Array) -> Array:
        return self.at(np.exp(1j * angles))

    def at(self, points: Array) -> Array:
        """The values at any points of the plane."""
        if self._T is None:
            return self.weighted(1 / np.subtract.outer(points, self.poles))
        return np.concatenate([self._C @ X for X in _states(self._T, self._B, points)])

    def weighted(self, weights: Array) -> Array:
        """The sum of the residues, for each row of weights. It needs the `eigenbasis`."""
        if len(self._C) * self._B.shape[1] <= MANY_PORTS**2:
            return np.tensordot(weights, self._C.T[:, :, None] * self._B[:, None], 1)
        sums = np.empty((len(weights), len(self._C), self._B.shape[1]), complex)
        for total, row in zip(sums, weights, strict=True):
            poll()
            if np.isrealobj(self._B) and np.isrealobj(self._C):
                total.real, total.imag = (self._C * x @ self._B for x in (row.real, row.imag))
            else:
                total[...] = self._C * row @ self._B
        return sums

    def states(self, angles: Array) -> Array:
        """``(z − A)⁻¹B`` at each angle."""
        points = np.exp(1j * angles)
        if self._T is None:
            batches: Any = [self._B / np.subtract.outer(points, self.poles)[:, :, None]]
        else:
            batches = _states(self._T, self._B, points)
        return np.concatenate([np.tensordot(self._Z, X, (1, 1)).swapaxes(0, 1) for X in batches])

    def sensitivity(self, points: Array) -> Array:
        """``‖C (z − A)⁻¹‖ ‖(z − A)⁻¹B‖``: how far an error of 1 in A moves the gain."""
        return self._lengths(self._T, self._B, points) * self.output_reach(points)

    def output_reach(self, points: Array) -> Array:
        """``‖C (z − A)⁻¹‖``: how far a forcing of the states by 1 moves the outputs."""
        if self._T is None:
            return self._lengths(None, self._C.T, points)
        return self._lengths(self._T.T[::-1, ::-1].copy(), self._C.T[::-1], points)

    def through(self, C: Array, points: Array) -> Array:
        """The values at these points with another C."""
        C = C @ self._Z
        if self._T is None:
            return np.array([C / (point - self.poles) @ self._B for point in points])
        return np.concatenate([C @ X for X in _states(self._T, self._B, points)])

    def _lengths(self, T: Array | None, ports: Array, points: Array) -> Array:
        if T is None:
            weights = abs(np.subtract.outer(points, self.poles)) ** -2.0
            return np.sqrt(weights @ (abs(ports) ** 2).sum(1))
        return np.concatenate([np.linalg.norm(X, axis=(1, 2)) for X in _states(T, ports, points)])


def _states(T: Array, B: Array, points: Array) -> Iterator[Array]:
    """``(z − T)⁻¹B`` for a triangular T, in batches that are indexed by z first."""
    order, inputs = B.shape
    for batch in np.array_split(points, 1 + len(points) * B.size // _BATCH):
        states, repeated = np.tile(B, len(batch)), np.repeat(batch, inputs)
        for end in range(order, 0, -_PANEL):
            poll()
            top = max(end - _PANEL, 0)
            states[top:end] += T[top:end, end:] @ states[end:]
            for i in reversed(range(top, end)):
                states[i] += T[i, i + 1 : end] @ states[i + 1 : end]
                states[i] /= repeated - T[i, i]
        yield states.reshape(order, len(batch), inputs).swapaxes(0, 1)


def sample_angles(
    poles: Array, real: bool, low: float = 0.0, high: float = np.pi, thinning: float = 1.0
) -> Array:
    """Logarithmic grids from beyond the poles nearest 1 and −1, an even one, and each resonance."""
    grids = [np.linspace(low, high, round(_EVEN / thinning))]
    for end, nearest in (0, max(low, high * 1e-16)), (np.pi, max(np.pi - high, 1e-15)):
        distance = abs(np.cos(end) - poles).min(initial=1.0)
        if not end or distance < 0.3:
            first = min(max(0.03 * min(distance, 0.3), nearest), high)
            count = int(_FOR_A_DECADE / thinning * np.log10(np.pi / first))
            grids.append(abs(end - np.geomspace(first, np.pi, count)))
    grid = np.concatenate(grids)
    return within(with_resonances(np.r_[grid, -grid], poles, real, thinning), low, high)


def within(angles: Array, low: float, high: float) -> Array:
    """The angles that lie in a band, on either side of zero."""
    return angles[(low <= abs(angles)) & (abs(angles) <= high)]


def with_resonances(angles: Array, poles: Array, real: bool, thinning: float = 1.0) -> Array:
    """These angles and those around each sharp resonance, rising. A `real` model needs half.

    With any `thinning`, a resonance gets three, and none where another has one within its width.
    """
    centres, widths = np.angle(poles), abs(1 - abs(poles))
    sharp = widths < 0.3 * np.minimum(abs(centres), np.pi - abs(centres) if thinning > 1 else 1 / 3)
    centres, widths = abs(centres[sharp]) if real else centres[sharp], widths[sharp]
    if thinning == 1:
        around = (centres[:, None] + widths[:, None] * _AROUND_A_POLE).ravel()
    else:
        around = np.zeros(0)
        for width, centre in sorted(zip(widths, centres, strict=True)):
            near = centre + width * np.array([0, -1.5, 1.5])
            gaps = abs(np.subtract.outer(near, around)).min(axis=1, initial=np.inf)
            around = np.r_[around, near[gaps > width * np.array([0.5, 1, 1])]]
    angles = np.r_[angles, around].clip(-np.pi, np.pi)
    return np.unique(abs(angles) if real else angles)


def local_maxima(values: Array, thinning: float = 1.0) -> Array:
    """The places of the highest local maxima, the highest first."""
    padded = np.pad(values, 1)
    maxima = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    return maxima[np.argsort(-values[maxima])[: round(_MAX_MAXIMA / thinning)]]


def gains(responses: Array) -> Array:
    """The largest singular value of each matrix."""
    return np.linalg.norm(responses, 2, axis=(-2, -1))


def balancing_bases(
    model: DenseModel, response: FrequencyResponse | None = None
) -> tuple[Array, Array, Array]:
    """Hankel singular values, and the right and left bases that balance a stable model.

    States whose singular value is lost in rounding are left out. The model's `response`
    spares most of the work if it has an eigenbasis.
    """
    basis = None if response is None else response.eigenbasis

    def bases() -> tuple[Array, Array, Array]:
        sides = (model, basis), (model.dual(), basis and basis.adjoint())
        return square_root_bases(*(_gramian_factor(*side) for side in sides))

    return in_background(bases, model.order)


def square_root_bases(controllability: Array, observability: Array) -> tuple[Array, Array, Array]:
    """The Hankel singular values and the balancing bases, from factors of the two Gramians."""
    outer, values, inner = np.linalg.svd(
        observability.conj().T @ controllability, full_matrices=False
    )
    count = np.count_nonzero(values > _ROUNDING * values.max(initial=0))
    weights = values[:count] ** -0.5
    right, left = controllability @ inner[:count].conj().T, observability @ outer[:, :count]
    return values[:count], right * weights, left * weights


def _gramian_factor(model: DenseModel, basis: Eigenbasis | None) -> Array:
    """Z with ``Z Zᴴ = Σ Aʲ B Bᴴ Aᴴʲ``, by doubling. Never squaring Z keeps small values exact."""
    factor, power = model.B, model.A
    if basis is not None:
        factor = basis.gramian_factor(model.B)
        if np.iscomplexobj(factor) and not any(map(np.iscomplexobj, model)):
            factor = np.transpose(np.linalg.qr(np.vstack([factor.T.real, factor.T.imag]), mode="r"))
        return factor
    for _ in range(_MAX_DOUBLINGS):
        if np.linalg.norm(power) < EPS:
            break
        poll()
        triangle: Any = np.linalg.qr(np.hstack([factor, power @ factor]).conj().T, mode="r")
        factor = triangle.conj().T
        power = power @ power
        power[abs(power) < _NEGLIGIBLE] = 0
    return factor
