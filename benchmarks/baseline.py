"""What a page of SciPy achieves: interpolate greedily on a band, then balance and truncate.

This is a yardstick, with advantages that bignpm does not take. It is told which frequencies
matter, discards unstable poles that look spurious, and confirms neither stability nor its error.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks.models import Model, point, shifted

_TOLERANCE = 1e-5  # of the interpolant, as a share of the peak gain
_MOST_POINTS = 60
_MOST_DIRECTIONS = 4  # for each point; more ports are interpolated tangentially
_GRID = 300


class Fractions(NamedTuple):
    """The transfer function ``C diag(z − poles)⁻¹ B + D``."""

    poles: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: float

    def frequency_response(self, omega) -> np.ndarray:
        distances = np.subtract.outer(point(np.ravel(omega), self.dt), self.poles)
        return (self.C / distances[:, None]) @ self.B + self.D

    def only(self, chosen: np.ndarray) -> "Fractions":
        return self._replace(poles=self.poles[chosen], B=self.B[chosen], C=self.C[:, chosen])


def gains(responses: np.ndarray) -> np.ndarray:
    """The largest singular value at each frequency."""
    return np.linalg.svd(responses, compute_uv=False)[..., 0]


def frequencies(poles: np.ndarray, dt: float) -> np.ndarray:
    """Where each pole rings."""
    return abs(np.angle(poles)) / dt if dt else abs(poles.imag)


def reduce(model: Model) -> Fractions:
    """A model of order `model.r`."""
    return balanced(model, *interpolant(model))


def balanced(model: Model, fit: Fractions, peak: float) -> Fractions:
    """The unstable poles of an interpolant, and a balanced truncation of the rest."""
    # Poles far beyond the band stand for the response at infinity, on either side of the axis.
    remote = abs(fit.poles) > (1e3 if fit.dt else 30 * model.band[1])
    constant = fit.only(remote)
    fit = fit.only(~remote)._replace(D=fit.D - (constant.C / constant.poles) @ constant.B)

    margins = 1 - abs(fit.poles) if fit.dt else -fit.poles.real
    residues = np.linalg.norm(fit.B, axis=1) * np.linalg.norm(fit.C, axis=0)
    unstable = fit.only((margins <= 0) & (residues > 1e-3 * peak * abs(margins)))
    stable = _truncated(fit.only(margins > 0), model.r - len(unstable.poles))
    return fit._replace(
        poles=np.concatenate([unstable.poles, stable.poles]),
        B=np.vstack([unstable.B, stable.B]),
        C=np.hstack([unstable.C, stable.C]),
    )


def interpolant(model: Model) -> tuple[Fractions, float]:
    """A two-sided rational interpolant, and its peak gain on the band.

    Each point goes where the last one changed the interpolant most. It is done once it has
    foretold the full model at two points in a row.
    """
    system, _, (low, high) = model
    E = sp.eye_array(system.n, format="csr") if system.E is None else system.E
    directions = min(system.inputs, system.outputs, _MOST_DIRECTIONS)
    middle = np.sqrt(low * high)
    anchor = np.exp(middle * system.dt) if system.dt else middle
    right = left = np.empty((system.n, 0))
    fit = Fractions(np.empty(0), system.B[:0], system.C[:, :0], system.D, system.dt)
    points, peak, foretold = [middle, high, low], 0.0, 0

    for count in range(1, _MOST_POINTS + 1):
        omega = points[count - 1]
        factors = splu(shifted(system, omega))
        states = factors.solve(system.B.astype(complex))
        miss = system.C @ states + system.D - fit.frequency_response(omega)[0]
        outputs, sizes, inputs = np.linalg.svd(miss)
        foretold = foretold + 1 if sizes[0] < _TOLERANCE * peak else 0
        if foretold == 2:
            break

        states = states @ inputs[:directions].conj().T
        costates = factors.solve(system.C.T @ outputs[:, :directions].conj(), "T")
        right, left = _widened(right, states), _widened(left, costates)
        if directions <= 2:  # then a second solve is worth more than it costs
            right = _widened(right, factors.solve(E @ states))
            left = _widened(left, factors.solve(E.T @ costates, "T"))

        previous, fit = fit, _projection(system, E, right, left, anchor)
        ringing = frequencies(fit.poles, fit.dt).clip(low, high)
        grid = np.concatenate([np.geomspace(low, high, _GRID), ringing])
        values = fit.frequency_response(grid)
        peak = gains(values).max()
        if count == len(points):
            moved = gains(values - previous.frequency_response(grid))
            visited = np.isclose(grid[:, None], points, rtol=1e-3, atol=0).any(axis=1)
            points.append(grid[np.where(visited, 0, moved).argmax()])
    return fit, peak


def _widened(basis, vectors):
    """Real and imaginary parts keep the model real. One pass would leave them not orthogonal."""
    fresh = np.hstack([vectors.real, vectors.imag])
    for _ in range(2):
        fresh, _ = scipy.linalg.qr(fresh - basis @ (basis.T @ fresh), mode="economic")
    return np.hstack([basis, fresh])


def _projection(system, E, right, left, anchor):
    """Diagonalised through ``(anchor·E − A)⁻¹E``, which exists though E be singular."""
    mass = left.T @ (E @ right)
    pencil = scipy.linalg.lu_factor(anchor * mass - left.T @ (system.A @ right))
    inverses, modes = scipy.linalg.eig(scipy.linalg.lu_solve(pencil, mass))
    B = np.linalg.solve(modes, scipy.linalg.lu_solve(pencil, left.T @ system.B))
    C = system.C @ right @ modes
    infinite = abs(anchor * inverses) <= 1e-9
    D = system.D + C[:, infinite] @ B[infinite]
    offsets = 1 / inverses[~infinite]
    return Fractions(
        anchor - offsets, offsets[:, None] * B[~infinite], C[:, ~infinite], D, system.dt
    )


def _truncated(fit, order):
    """Square-root balanced truncation. For a diagonal A the Gramians are known in closed form."""
    # Modes that are as reachable as they are observable keep the Gramians well scaled.
    scale = np.sqrt(np.linalg.norm(fit.C, axis=0) / np.linalg.norm(fit.B, axis=1))
    B, C = scale[:, None] * fit.B, fit.C / scale

    def gramian_root(poles, ports):
        pairs = poles, poles.conj()
        decay = 1 - np.multiply.outer(*pairs) if fit.dt else -np.add.outer(*pairs)
        values, vectors = scipy.linalg.eigh(ports @ ports.conj().T / decay)
        return vectors * np.sqrt(np.maximum(values, 0))

    reach, sight = gramian_root(fit.poles, B), gramian_root(fit.poles.conj(), C.conj().T).conj().T
    outer, hankel, inner = scipy.linalg.svd(sight @ reach)
    weights = hankel[:order] ** -0.5
    expand = reach @ inner[:order].conj().T * weights
    restrict = (outer[:, :order] * weights).conj().T @ sight
    poles, modes = scipy.linalg.eig(restrict * fit.poles @ expand)
    return fit._replace(poles=poles, B=np.linalg.solve(modes, restrict @ B), C=C @ expand @ modes)
