"""Test whether a small model is passive (positive real), and find where it is not.

Poles on the stability boundary are split off, and their residues are checked. For the stable rest,
a number γ is an eigenvalue of ``(G + Gᴴ)/2`` at the frequency ω exactly if iω is an eigenvalue of
an even pencil. A level-set iteration on γ therefore finds the least eigenvalue over all
frequencies, however narrow its dip. A discrete model goes through a Cayley map first.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from bignpm._linalg.floating import EPS, TINY
from bignpm._linalg.lapack import schur_form
from bignpm._linalg.schur import decouple, schur_eigenvalues, triangular
from bignpm._lti import handover
from bignpm._lti.dense import DenseModel, decouple_blocks, diagonal_blocks
from bignpm._lti.state_space import StateSpace
from bignpm._run.phases import in_background, poll
from bignpm._util.types import Array

_ROUNDING = 100 * EPS  # the relative error that a few dense transformations leave in a number
_DRIFT = 10 * EPS  # a pole up to this share of ‖A‖ beyond the boundary was moved there by rounding
_OF_PEAK = 1e-10  # a violation below this share of the peak gain is rounding ...
_OF_GAIN = 1e-7  # ... unless it exceeds this share of the gain at its own frequency
_RESIDUE = 1e-9  # the relative error allowed in the residue of a well separated boundary pole
_CLUSTER = 100  # boundary poles within this multiple of their errors count as one multiple pole
_JORDAN = 1e-6  # a term in 1/s² below this share of its bound is rounding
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
_QUICK_ORDER = 100  # up to this order the search costs too little to skip for a proof
_PRINTED_BANDS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Passivity:
    """The result of `System.passivity`. It is true if the model is passive.

    Attributes
    ----------
    passive : bool
    reason : str
        Why the model is passive, or why not.
    least : float
        The least eigenvalue of ``(G + Gᴴ)/2`` over all frequencies, at most 0.1% too low. Adding
        ``-least * I`` to D makes the model passive. It is ``-inf`` where no D can: for a model
        that is not square, an unstable pole, or a pole on the boundary that is multiple or has a
        wrong residue. Where the matrices prove a model of over 100 states or with an E passive, it
        may be just the lower bound 0.
    frequency : float
        Where `least` is reached, or the frequency of the pole at fault, in radians per unit of
        time. It may be ``inf``, and is NaN if there is no such place.
    bands : (k, 2) array
        The intervals of frequency in which that eigenvalue is negative, rising. The last may end
        at ``inf``, or at ``π / dt`` in discrete time. A complex model has negative frequencies
        too. There are none if `least` is ``-inf``.

    Examples
    --------
    >>> from bignpm import System
    >>> result = System([[-1.0]], B=[1.0], C=[1.0], D=-0.2, dt=0).passivity()
    >>> bool(result), round(result.least, 3), result.bands.round(3)
    (False, -0.2, array([[ 2., inf]]))
    """

    passive: bool
    reason: str
    least: float = -math.inf
    frequency: float = math.nan
    bands: Array = field(default_factory=lambda: np.zeros((0, 2)))

    def __bool__(self) -> bool:
        return self.passive

    def __repr__(self) -> str:
        line = f"{'passive' if self else 'not passive'}: {self.reason}"
        if not len(self.bands):
            return line
        listed = ", ".join(f"{low:.6g} to {high:.6g}" for low, high in self.bands[:_PRINTED_BANDS])
        more = len(self.bands) - _PRINTED_BANDS
        return f"{line}\nviolated from {listed} rad per unit of time" + (
            f", and in {more} more" if more > 0 else ""
        )


_PROVED = "the matrix [-A -B; C D] has a positive semidefinite Hermitian part"


def system_passivity(system: StateSpace) -> Passivity:
    """`passivity_of` for a system as the caller gave it."""
    if system.inputs != system.outputs:
        return _not_square(system.D)
    handover.require_small(system, purpose := "the test of passivity")
    if system.E is not None and not system.dt and system.has_entries:
        A, E = (M.toarray() if scipy.sparse.issparse(M) else M for M in (system.A, system.E))
        # The energy xᴴEx/2 is then a storage function, even if E is singular.
        if _is_energy(E) and _dissipates(DenseModel(A, system.B, system.C), system.D):
            return Passivity(True, f"E is positive semidefinite, and {_PROVED}", 0.0)
    A, B, C, D = handover.transfer_matrices(system, purpose)
    return passivity_of(DenseModel(A, B, C), D, system.dt)


def passivity_of(model: DenseModel, D: Array, dt: float) -> Passivity:
    """Whether ``C (sI − A)⁻¹B + D`` is positive real. With ``dt = 0`` time is continuous."""
    if D.shape[0] != D.shape[1]:
        return _not_square(D)
    if not dt and _dissipates(model, D):
        if np.linalg.eigvalsh(_hermitian(D))[0] <= _ROUNDING * np.linalg.norm(D):
            return Passivity(True, _PROVED, 0.0, math.inf)
        if model.order > _QUICK_ORDER:
            return Passivity(True, _PROVED, 0.0)
    stable = _stable_part(model, D, dt)
    if isinstance(stable, Passivity):
        return stable
    curve = _LeastEigenvalue(_cayley(stable) if dt else stable)
    curve.sample_between_crossings(None)
    least, frequency = curve.minimum()
    bands = curve.bands()
    if dt:
        frequency, bands = 2 * math.atan(frequency) / dt, 2 * np.arctan(bands) / dt
    if least >= 0:
        return Passivity(
            True, "G + Gᴴ is positive semidefinite at all frequencies", least, frequency
        )
    reason = f"(G + Gᴴ)/2 has the eigenvalue {least:.3g} at the frequency {frequency:.6g}"
    return Passivity(False, reason, least, frequency, bands)


def _not_square(D: Array) -> Passivity:
    return Passivity(False, f"the transfer function is {len(D)} × {D.shape[1]}, and not square")


def _hermitian(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2


def _is_energy(E: Array) -> bool:
    return bool((abs(E - E.conj().T) <= _ROUNDING * abs(E)).all()) and _is_semidefinite(E)


def _dissipates(model: DenseModel, D: Array) -> bool:
    return _is_semidefinite(np.block([[-model.A, -model.B], [model.C, D]]))


def _is_semidefinite(matrix: Array) -> bool:
    """Whether the Hermitian part is, to the rounding of each entry: large ones hide nothing."""
    part = _hermitian(matrix)
    part[abs(part) <= _DRIFT * abs(matrix)] = 0
    positive = part.diagonal().real > 0
    if part[~positive].any():
        return False
    scale = part.diagonal().real[positive] ** -0.5
    scaled = scale[:, None] * part[np.ix_(positive, positive)] * scale
    try:
        np.linalg.cholesky(scaled + _ROUNDING * np.eye(len(scale)))
    except np.linalg.LinAlgError:
        return False
    return True


class _Stable(NamedTuple):
    """A stable model in Schur form, with the norms to which rounding in B, C and D is relative."""

    model: DenseModel
    D: Array
    D_norm: float
    B_norm: float = 0.0  # these two count only if other poles were split off
    C_norm: float = 0.0


def _stable_part(model: DenseModel, D: Array, dt: float) -> _Stable | Passivity:
    """A model with the same ``G + Gᴴ`` and no pole on the boundary, or the verdict on a pole."""
    norm = float(np.linalg.norm(D))
    if not model.order:
        return _Stable(model, D, norm)
    model, errors = _schur_model(model)
    poles = schur_eigenvalues(model.A)
    growth = abs(poles) - 1 if dt else poles.real
    allowed = np.maximum(errors, _DRIFT * np.linalg.norm(model.A, 1))
    if (growth > allowed).any():
        return _at_fault(poles[np.argmax(growth - allowed)], dt, "is unstable")
    on_boundary = growth >= -errors
    if not on_boundary.any():
        return _Stable(model, D, norm)
    right, left = decouple_blocks(model.A, on_boundary)
    B_norm = float(np.linalg.norm(model.B) * np.linalg.norm(left, axis=0).max())
    C_norm = float(np.linalg.norm(model.C))
    lossless = model.project(right, left)
    fault = _boundary_fault(lossless, model, allowed, on_boundary, dt)
    if fault is not None:
        return fault
    if dt:  # on the unit circle, R / (z − p) has the constant Hermitian part −R / 2p
        constant = lossless.C @ np.linalg.solve(lossless.A, lossless.B) / 2
        D, norm = D - constant, norm + B_norm * C_norm
    right, left = decouple_blocks(model.A, ~on_boundary)
    return _Stable(model.project(right, left), D, norm, B_norm, C_norm)


def _at_fault(pole: complex, dt: float, fault: str) -> Passivity:
    frequency = float(np.angle(pole) / dt if dt else pole.imag)
    return Passivity(
        False, f"the pole {pole if pole.imag else pole.real:.6g} {fault}", frequency=frequency
    )


def _schur_model(model: DenseModel) -> tuple[DenseModel, Array]:
    """The model in Schur form, and a bound on the rounding error of each pole.

    Each diagonal block is treated alone, so that a fast one does not blur the others.
    """
    dtype = np.result_type(*model, float)
    A, B, C = (np.array(matrix, dtype) for matrix in model)
    errors = _ROUNDING * abs(A.diagonal())
    (balance,) = scipy.linalg.get_lapack_funcs(("gebal",), (A,))
    blocks = diagonal_blocks(A)
    for block in (block for block in blocks if len(block) > 1):
        place = np.ix_(block, block)
        balanced, _, _, scale, _ = balance(A[place], scale=1, permute=0)
        T, Z = schur_form(balanced)
        A[place], errors[block] = T, _pole_errors(balanced, T, Z)
        B[block], C[:, block] = Z.conj().T @ (B[block] / scale[:, None]), C[:, block] * scale @ Z
    order = np.concatenate(blocks)
    return DenseModel(A, B, C).part(order), errors[order]


def _pole_errors(A: Array, T: Array, Z: Array) -> Array:
    """How far the eigenvalues of a Schur form T may be from those of A before it was rounded."""
    triangle, turn = triangular(T) if np.isrealobj(T) else (T, np.eye(len(T)))
    poles, left, right = scipy.linalg.eig(triangle, left=True)  # in the order of the diagonal
    overlap = np.maximum(abs(np.sum(left.conj() * right, axis=0)), EPS)
    left, right = (Z @ (turn @ vectors) for vectors in (left, right))
    residual = abs(np.sum(left.conj() * (A @ right - right * poles), axis=0))
    entries = np.sum(abs(left) * (abs(A) @ abs(right)), axis=0)
    # First-order bounds fail at a defective pole, which moves by the root of the perturbation.
    errors = np.minimum(
        (2 * residual + _ROUNDING * entries) / overlap, _ROUNDING**0.5 * np.linalg.norm(A, 1)
    )
    pairs = np.flatnonzero(T.diagonal(-1))
    errors[pairs] = errors[pairs + 1] = np.maximum(errors[pairs], errors[pairs + 1])
    return errors


def _boundary_fault(
    lossless: DenseModel, whole: DenseModel, errors: Array, on_boundary: Array, dt: float
) -> Passivity | None:
    """The verdict if a boundary pole is multiple, or its residue is not positive semidefinite."""
    T, Z = scipy.linalg.schur(lossless.A.astype(complex), "complex")
    model = DenseModel(T, Z.conj().T @ lossless.B, lossless.C @ Z)
    values, left, right = scipy.linalg.eig(T, left=True)
    poles = schur_eigenvalues(whole.A)
    places, rows, columns = scipy.linalg.eig(whole.A, left=True)
    driven = np.linalg.norm(rows.conj().T @ whole.B, axis=1)
    seen = np.linalg.norm(whole.C @ columns, axis=0)
    own = errors[on_boundary][abs(values[:, None] - poles[on_boundary]).argmin(axis=1)]
    close = abs(values[:, None] - values) <= _CLUSTER * np.minimum(own[:, None], own)
    count, labels = connected_components(close, directed=False)
    for members in (labels == label for label in range(count)):
        poll()
        pole, size, error = values[members].mean(), members.sum(), own[members].max()
        if size == 1:
            V, W = right[:, members], left[:, members]
            W = W / (V.conj().T @ W)
        else:
            V, W = decouple(T, members)
        A, B, C = model.project(V, W)
        # Rounding mixes into the residue a share of each other pole, the more the nearer it is.
        gaps = np.maximum(abs(places - pole), max(error, TINY))
        gaps[np.argsort(gaps)[:size]] = np.inf  # the pole itself
        shares = _RESIDUE + _DRIFT / _ROUNDING * error / gaps
        B_error = np.linalg.norm(shares * driven) * np.linalg.norm(W)
        C_error = np.linalg.norm(shares * seen)
        tolerance = B_error * (np.linalg.norm(C) + C_error) + C_error * np.linalg.norm(B)
        nilpotent, moment = A - pole * np.eye(size), B
        if (coupling := np.linalg.norm(nilpotent)) > _CLUSTER * size * error:
            for _ in range(size - 1):  # a Jordan block does no harm if the ports do not see it
                moment = nilpotent @ moment / coupling
                if np.linalg.norm(C @ moment) > _JORDAN * np.linalg.norm(C) * np.linalg.norm(B):
                    return _at_fault(pole, dt, "on the stability boundary is not simple")
        residue = C @ B / (pole if dt else 1)
        if np.linalg.norm(residue - _hermitian(residue)) > tolerance or (
            np.linalg.eigvalsh(_hermitian(residue))[0] < -tolerance
        ):
            fault = "on the stability boundary has a residue that is not positive semidefinite"
            return _at_fault(pole, dt, fault)
    return None


def _cayley(stable: _Stable) -> _Stable:
    """The continuous model with ``s = (z − 1) / (z + 1)``, so that ω is tan(angle / 2)."""
    A, B, C = stable.model
    inverse = np.linalg.inv(A + (identity := np.eye(len(A))))
    model = DenseModel(inverse @ (A - identity), 2**0.5 * inverse @ B, 2**0.5 * C @ inverse)
    constant = C @ inverse @ B
    norm = stable.D_norm + float(np.linalg.norm(constant))
    return stable._replace(model=model, D=stable.D - constant, D_norm=norm)


class _Sample(NamedTuple):
    value: float  # the least eigenvalue of (G + Gᴴ)/2
    gain: float  # a bound on ‖G‖ in which no terms cancel
    noise: float  # the rounding error of the value


class _LeastEigenvalue:
    """The least eigenvalue of ``(G + Gᴴ)/2`` against frequency, for a stable continuous model."""

    def __init__(self, stable: _Stable) -> None:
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
            value = float(np.linalg.eigvalsh(_hermitian(response))[0])
            self._samples[frequency] = _Sample(value, gain, _ROUNDING * (gain + leaked))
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


def _crossings(stable: _Stable, level: float, shift: float, gain: float) -> Array:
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
    constant = 2 * (_hermitian(stable.D) - level * np.eye(len(C))) / gain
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
