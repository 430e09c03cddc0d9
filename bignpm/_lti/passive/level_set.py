"""The least eigenvalue of ``(G + Gᴴ)/2`` over all frequencies, for a stable continuous model.

A number γ is an eigenvalue at the frequency ω exactly if iω is an eigenvalue of an even pencil. A
level-set iteration on γ therefore finds the least one, however narrow its dip.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from bignpm._linalg.floating import EPS, TINY
from bignpm._lti.dense import DenseModel
from bignpm._lti.passive.boundary import ROUNDING, Stable, hermitian_part
from bignpm._run.phases import in_background, poll
from bignpm._util.types import Array

_OF_PEAK = 1e-10  # a violation below this share of the peak gain is rounding ...
_OF_GAIN = 1e-7  # ... unless it exceeds this share of the gain at its own frequency
_MARGIN = 1e-3  # each level lies this share below the least value so far: the accuracy of `least`
_MAX_LEVELS = 50  # the iteration converges quadratically, and usually takes one or two
_MODAL_CONDITION = 1e3  # eigenvectors up to this condition cost a response less than _OF_PEAK
_WINDOW = 6  # decades of frequency in which one shift gives the crossings to about 12 digits
_OVERLAP = 2.0  # the factor by which windows overlap, so that no crossing falls between two
_OFF_CENTRE = 1.0737  # keeps a shift away from round numbers, which are likely poles
_ON_AXIS = 1e-8  # about √ε: how far rounding moves a double eigenvalue off the imaginary axis
_BEYOND = 1e4  # samples reach this factor past the poles, where the response is its asymptote
_FOR_A_DECADE = 3  # samples, which only give the iteration a start
_RESONANCES = 16  # the sharpest ones are sampled too, to find the peak gain
_LOCATED = 1e-9  # the error of a band's edge or of a minimum, as a share of its bracket


class _Sample(NamedTuple):
    value: float  # the least eigenvalue of (G + Gᴴ)/2
    gain: float  # a bound on ‖G‖ in which no terms cancel
    noise: float  # the rounding error of the value


class LeastEigenvalue:
    """The least eigenvalue of ``(G + Gᴴ)/2`` against frequency, for a stable continuous model."""

    def __init__(self, stable: Stable) -> None:
        self._stable, self._samples = stable, dict[float, _Sample]()
        self._real = not any(map(np.iscomplexobj, (*stable.model, stable.D)))
        self._fast = _for_responses(stable.model)
        self._poles = poles = self._fast.A.diagonal()
        self._is_diagonal = not np.triu(self._fast.A, 1).any()
        frequencies = np.array([0, np.inf])
        self._edges = np.zeros(0)  # of the windows
        if len(poles):
            low, high = abs(poles).min(), abs(poles).max()
            self._edges = np.geomspace(low, high, 2 + int(np.log10(high / low) / _WINDOW))
            count = int(_FOR_A_DECADE * np.log10(high / low * _BEYOND**2))
            ringing = poles[poles.imag > 0] if self._real else poles
            sharp = ringing[np.argsort(ringing.real / abs(ringing))[-_RESONANCES:]]
            grid = np.geomspace(low / _BEYOND, high * _BEYOND, count)
            frequencies = np.r_[frequencies, grid, abs(sharp.imag)]
        frequencies = frequencies if self._real else np.r_[frequencies, -frequencies[1:]]
        self._peak = max(self._at(frequency).gain for frequency in frequencies)

    def _at(self, frequency: float) -> _Sample:
        if (frequency := float(frequency)) not in self._samples:
            poll()
            (T, B, C), stable = self._fast, self._stable
            response, gain, leaked = stable.D, stable.D_norm, 0.0
            if len(T) and math.isfinite(frequency):
                gaps = 1j * frequency - self._poles
                if self._is_diagonal:
                    states = B / gaps[:, None]
                else:
                    shifted = -T
                    np.fill_diagonal(shifted, gaps)
                    states = scipy.linalg.solve_triangular(shifted, B, check_finite=False)
                seen, driven = np.linalg.norm(C, axis=0), np.linalg.norm(states, axis=1)
                response, gain = response + C @ states, gain + seen @ driven
                leaked = stable.B_norm * (seen / abs(gaps)).max() + stable.C_norm * driven.max()
            value = float(np.linalg.eigvalsh(hermitian_part(response))[0])
            self._samples[frequency] = _Sample(value, gain, ROUNDING * (gain + leaked))
        return self._samples[frequency]

    def _tolerance(self, frequency: float) -> float:
        sample = self._at(frequency)
        return max(min(_OF_PEAK * self._peak, _OF_GAIN * sample.gain), sample.noise)

    def _value(self, frequency: float) -> float:
        """The least eigenvalue, or 0 if it is within the tolerance of that."""
        value = self._at(frequency).value
        return value if abs(value) > self._tolerance(frequency) else 0.0

    def sample_between_crossings(self, level: float | None) -> None:
        """Take a sample in each interval where the curve is below a level, or below rounding."""
        crossings = [np.zeros(1)]
        for window, (low, high) in enumerate(itertools.pairwise(self._edges)):
            shift = _OFF_CENTRE * math.sqrt(low) * math.sqrt(high)
            own = -self._tolerance(shift) if level is None else level
            found = _crossings(self._stable, own, shift, self._at(shift).gain + abs(own))
            first = low / _OVERLAP if window else 0.0
            last = high * _OVERLAP if window < len(self._edges) - 2 else math.inf
            found = found[(first <= abs(found)) & (abs(found) <= last)]
            crossings.append(found[found > 0] if self._real else found)
            if len(found) and len(self._edges) > 2:  # the next window may have another level
                ends = self._edges[window : window + 2]
                crossings.append(ends if self._real else np.r_[ends, -ends])
        points = np.unique(np.concatenate(crossings))
        for low, high in itertools.pairwise(np.r_[2 * points[0], points, 2 * points[-1]]):
            self._at(_middle(low, high))

    def minimum(self) -> tuple[float, float]:
        """A close lower bound on the curve, and the frequency of the minimum."""
        for _ in range(_MAX_LEVELS):
            frequency = self._lowest()
            if not self._value(frequency):  # the crossings of this level have been sampled
                return 0.0, frequency
            self._descend(frequency)
            value = self._value(frequency := self._lowest())
            level = value - _MARGIN * abs(value)
            self.sample_between_crossings(level)
            if self._value(self._lowest()) >= level:
                return level, frequency
        raise np.linalg.LinAlgError("the level-set iteration for passivity has not converged")

    def _lowest(self) -> float:
        return min(self._samples, key=lambda frequency: (self._value(frequency), -frequency))

    def _descend(self, frequency: float) -> None:
        """Sample towards a local minimum, which costs far less than another level."""
        from scipy.optimize import minimize_scalar

        finite = sorted(filter(math.isfinite, self._samples))
        if frequency in finite[1:-1]:
            low, _, high = finite[finite.index(frequency) - 1 :][:3]
            minimize_scalar(
                lambda share: self._at(low + share * (high - low)).value,
                bounds=(0, 1),
                options={"xatol": _LOCATED**0.5},  # a minimum is flat
            )

    def bands(self) -> Array:
        """The intervals in which the curve is negative, and somewhere by more than rounding."""
        points = sorted(self._samples)
        negative = [self._excess(point) < 0 for point in points]
        for end, inner in (0, 1), (-1, -2):  # a curve that only tends to zero there stays negative
            if not self._value(points[end]) and negative[inner]:
                negative[end] = True
        bands = []
        for is_negative, run in itertools.groupby(range(len(points)), negative.__getitem__):
            inside = list(run)
            if is_negative and any(self._value(points[i]) < 0 for i in inside):
                ends = (inside[0], max(inside[0] - 1, 0)), (inside[-1], inside[-1] + 1)
                bands.append(
                    [self._edge(points[i], points[min(j, len(points) - 1)]) for i, j in ends]
                )
        return np.array(bands).reshape(-1, 2)

    def _excess(self, frequency: float) -> float:
        sample = self._at(frequency)
        return sample.value + sample.noise

    def _edge(self, inside: float, outside: float) -> float:
        """Where the curve changes sign between two samples."""
        from scipy.optimize import brentq

        if inside == outside:
            return inside
        if math.isinf(inside) or math.isinf(outside):  # no crossing was found this far out
            return min(inside, outside, key=abs)
        return brentq(self._excess, inside, outside, xtol=_LOCATED * abs(outside - inside) + TINY)


def _middle(low: float, high: float) -> float:
    """The geometric mean of two frequencies of one sign, and else the arithmetic one."""
    return low * math.sqrt(high / low) if np.sign(low) * np.sign(high) > 0 else (low + high) / 2


def _for_responses(model: DenseModel) -> DenseModel:
    """The model with a diagonal A if its eigenvectors allow that, and else a triangular one."""
    if not model.order:
        return model
    T, Z = scipy.linalg.schur(model.A)
    if np.isrealobj(T):
        T, Z = scipy.linalg.rsf2csf(T, Z)
    B, C = Z.conj().T @ model.B, model.C @ Z
    poles, vectors = np.linalg.eig(T)
    values = scipy.linalg.svdvals(vectors)
    if values[0] > _MODAL_CONDITION * values[-1]:
        return DenseModel(T, B, C)
    return DenseModel(np.diag(poles), np.linalg.solve(vectors, B), C @ vectors)


def _crossings(stable: Stable, level: float, shift: float, gain: float) -> Array:
    """The frequencies at which `level` may be an eigenvalue of ``(G + Gᴴ)/2``.

    The even pencil is inverted at a real `shift`. That gives a standard eigenproblem which, unlike
    the Hamiltonian matrix, needs no inverse of ``D + Dᴴ − 2·level``.
    """
    (A, B, C), n = stable.model, stable.model.order
    if not (B.any() and C.any()):
        return np.zeros(0)
    # Frequencies are in units of the shift, and the response in units of the gain there.
    ratio, unit = math.sqrt(np.linalg.norm(C) / np.linalg.norm(B)), math.sqrt(shift * gain)
    A, B, C = A / shift, B * (ratio / unit), C / (ratio * unit)
    constant = 2 * (hermitian_part(stable.D) - level * np.eye(len(C))) / gain
    zero, identity = np.zeros((n, n)), np.eye(n)
    pencil = np.block(
        [
            [A - identity, zero, B],
            [zero, -A.conj().T - identity, -C.conj().T],
            [C, B.conj().T, constant],
        ]
    )
    inverse = np.linalg.solve(pencil, np.eye(len(pencil), 2 * n))[: 2 * n]
    inverted = in_background(lambda: np.linalg.eigvals(inverse), 2 * n)
    values = 1 + 1 / inverted[abs(inverted) > EPS**2].astype(complex)
    # An eigenvalue off the axis has a mirror image. One without is on it, whatever its error.
    mirrored = abs(values[:, None] + values.conj()).min(axis=1, initial=np.inf) < abs(values.real)
    return shift * values[~mirrored | (abs(values.real) <= _ON_AXIS * abs(values))].imag
