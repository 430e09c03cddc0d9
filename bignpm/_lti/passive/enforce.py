"""Make a small model passive that stands for a passive one, by the least change that will do.

Truncation lowers ``(G + Gᴴ)/2`` by no more than its error. So a resistance of that size on each
port restores passivity, and at most doubles the error. It cannot serve where the steady state must
stay, or where the model is accurate only in a band. There C and D are changed instead. Passivity is
linear in them, so the least change is a convex problem, which is solved by cutting planes.
"""

import math
from typing import NamedTuple

import numpy as np

from bignpm._linalg.floating import TINY
from bignpm._lti.dense import DenseModel, FrequencyResponse, gains, local_maxima, sample_angles
from bignpm._lti.passive.check import passivity_of
from bignpm._lti.passive.verdict import Passivity
from bignpm._lti.time import Continuous, Discrete, time_domain
from bignpm._run.phases import phase, poll
from bignpm._util.types import Array

_COLLOCATED = 1e-8  # a smaller relative difference between B and Cᴴ is the rounding of balancing
_OUT_OF_BAND = 1e-6  # the weight of a change outside the band, which only keeps it finite
_RANK = 1e-13  # of the largest singular value: a combination of states that has no effect
_OVERSHOOT = 0.3  # of a violation: the margin that is asked for, so that few rounds follow
_ROUNDING = 1e-12  # of the peak gain: a violation that is left to the final test
_ROUNDS = 60  # of new constraints; a handful are usual
_IN_A_VIOLATION = 7  # new samples where the test has found one between the old ones
_DIRECTIONS = 16  # constraints at one frequency in one round


class PassiveModel(NamedTuple):
    """A model with its D, and how it is known to be passive. None if it could not be made so."""

    model: DenseModel
    D: Array
    evidence: str | None


def made_passive(
    model: DenseModel,
    D: Array,
    dt: float,
    lossless: int,
    band: tuple[float, float] | None,
    keeps_steady_state: bool,
) -> PassiveModel:
    """The model itself if it is passive. Its first `lossless` states have the undamped poles."""
    if not lossless or model.A[:lossless, lossless:].any():
        return _enforced(model, D, dt, band, keeps_steady_state, may_change=not lossless)
    undamped = _on_the_boundary(model.leading(lossless), dt)
    # On the unit circle, R / (z − p) has the constant Hermitian part −R / 2p.
    constant = -undamped.C @ np.linalg.solve(undamped.A, undamped.B) / 2 if dt else 0.0
    rest = model.part(np.arange(lossless, model.order))
    rest, changed, evidence = _enforced(rest, D + constant, dt, band, keeps_steady_state, True)
    return PassiveModel(undamped.plus(rest), changed - constant, evidence)


def _on_the_boundary(model: DenseModel, dt: float) -> DenseModel:
    """Without the growth that rounding has given to undamped poles."""
    growth = max(time_domain(dt).growth(np.linalg.eigvals(model.A)).max(), 0.0)
    return model._replace(
        A=model.A / (1 + growth) if dt else model.A - growth * np.eye(model.order)
    )


def _enforced(
    model: DenseModel,
    D: Array,
    dt: float,
    band: tuple[float, float] | None,
    keeps_steady_state: bool,
    may_change: bool,
) -> PassiveModel:
    """Unless it `may_change` C, it only adds a resistance."""
    gap = np.linalg.norm(model.B.conj().T - model.C)
    if not dt and gap < _COLLOCATED * np.linalg.norm(model.C):
        B = (model.B + model.C.conj().T) / 2
        model = DenseModel(model.A, B, B.conj().T)
    with phase("keeping the model passive"):
        found, change = passivity_of(model, D, dt), ""
        if not found and math.isfinite(found.least) and may_change and (band or keeps_steady_state):
            model, D, found = _LeastChange(model, D, dt, band, keeps_steady_state).run(found)
            change = "a least change of C and D"
    if found:
        return PassiveModel(model, D, f"after {change}" if change else "as it was cut")
    if math.isinf(found.least):
        return PassiveModel(model, D, None)
    change = f"{change}, and " * bool(change) + f"{-found.least:.1e} was added to each port"
    return PassiveModel(model, D - found.least * np.eye(len(D)), f"after {change}")


class _LeastChange:
    """The change is ``X Φ(ω)``, with terms Φ that are orthonormal over the sampled frequencies."""

    def __init__(
        self,
        model: DenseModel,
        D: Array,
        dt: float,
        band: tuple[float, float] | None,
        keeps_steady_state: bool,
    ) -> None:
        self._model, self._D, self._dt = model, D, dt
        moduli = abs(np.linalg.eigvals(model.A))
        middle = math.sqrt(moduli.min() * moduli.max()) if moduli.size else 1.0
        self._domain = Discrete(dt) if dt else Continuous(middle)
        self._circle, self._constant = self._domain.to_circle(model, D)
        self._response = FrequencyResponse(self._circle)
        self._real = not any(map(np.iscomplexobj, (*model, D)))
        self._at_rest = self._circle.steady_states() if keeps_steady_state else None

        low, high = (0.0, math.pi) if band is None else self._domain.angles(np.array(band))
        grid = self._response.poles, self._real
        self._angles = np.union1d(
            sample_angles(*grid, thinning=model.thinning),
            sample_angles(*grid, low, high, model.thinning),
        )
        inside = (low <= abs(self._angles)) & (abs(self._angles) <= high)
        self._values, terms = self._sampled(self._angles)
        stacked = np.hstack([*terms * np.where(inside, 1, _OUT_OF_BAND)[:, None, None]])
        stacked = np.hstack([stacked.real, stacked.imag]) if self._real else stacked
        lengths = np.linalg.norm(stacked, axis=1)[:, None] + TINY
        _, sizes, turn = np.linalg.svd(np.linalg.qr((stacked / lengths).conj().T, mode="r"), False)
        felt = sizes > _RANK * sizes.max(initial=0)
        self._whitening = turn[felt] / sizes[felt, None] / lengths.T
        self._terms = self._whitening @ terms

    def run(self, found: Passivity) -> tuple[DenseModel, Array, Passivity]:
        """The changed model, and its test. That of the model as it was is `found`."""
        X = np.zeros((len(self._D), len(self._whitening)), float if self._real else complex)
        normals, bounds = np.zeros((0, X.size), X.dtype), np.zeros(0)
        floor = _ROUNDING * gains(self._values).max()
        self._refine(found)
        for _ in range(_ROUNDS if X.size else 0):
            poll()
            more, higher = self._violated(X, floor)
            if len(higher):
                normals, bounds = np.vstack([normals, more]), np.r_[bounds, higher]
                least, active = _least_norm(normals, bounds)
                X, normals, bounds = least.reshape(X.shape), normals[active], bounds[active]
            elif found := passivity_of(*self._changed(X), self._dt):
                return *self._changed(X), found
            else:
                self._refine(found)
        return *self._changed(X), passivity_of(*self._changed(X), self._dt)

    def _sampled(self, angles: Array) -> tuple[Array, Array]:
        """The response, and the terms that a change of C and D multiplies."""
        states = self._response.states(angles)
        values = self._circle.C @ states + self._constant
        if self._at_rest is not None:
            return values, states - self._at_rest
        return values, np.hstack([states, np.tile(np.eye(len(self._D)), (len(angles), 1, 1))])

    def _refine(self, found: Passivity) -> None:
        """Sample where the test has found the model not to be passive."""
        ends = self._domain.angles(found.bands)
        angles = np.linspace(ends[:, 0], ends[:, 1], _IN_A_VIOLATION + 2)[1:-1].ravel()
        angles = np.r_[angles, self._domain.angles(np.nan_to_num([found.frequency], posinf=np.inf))]
        values, terms = self._sampled(angles)
        self._angles, order = np.unique(np.r_[self._angles, angles], return_index=True)
        self._values = np.r_[self._values, values][order]
        self._terms = np.r_[self._terms, self._whitening @ terms][order]

    def _violated(self, X: Array, floor: float) -> tuple[Array, Array]:
        """Constraints ``Re ⟨normal, X⟩ ≥ bound``, where the changed model is least passive."""
        values = self._values + X @ self._terms
        sizes, vectors = np.linalg.eigh((values + values.conj().mT) / 2)
        normals, bounds = [], []
        for k in local_maxima(np.maximum(-sizes[:, 0], 0)):
            for size, v in zip(sizes[k, :_DIRECTIONS], vectors[k].T, strict=False):
                normal = np.outer(v, (self._terms[k] @ v).conj()).ravel()
                normal = normal.real if self._real else normal
                if size < -floor and (length := np.linalg.norm(normal)):
                    lacking = -(v.conj() @ self._values[k] @ v).real - _OVERSHOOT * size
                    normals.append(normal / length)
                    bounds.append(lacking / length)
        return np.array(normals), np.array(bounds)

    def _changed(self, X: Array) -> tuple[DenseModel, Array]:
        change, order = X @ self._whitening, self._model.order
        constant = change[:, order:] if self._at_rest is None else -change @ self._at_rest
        part, D = self._domain.from_circle(self._circle._replace(C=change[:, :order]), constant)
        return self._model._replace(C=self._model.C + part.C), self._D + D


def _least_norm(normals: Array, bounds: Array) -> tuple[Array, Array]:
    """The shortest x with ``Re(normalsᴴ x) ≥ bounds``, and which of those it meets exactly.

    Its dual is a non-negative least-squares problem.
    """
    from scipy.optimize import nnls

    squares, turn = np.linalg.eigh((normals.conj() @ normals.T).real)
    scale = abs(bounds).max()
    rows = np.vstack([(turn * np.sqrt(squares.clip(min=0))).T, bounds / scale])
    weights = nnls(rows, np.eye(len(rows))[-1], maxiter=30 * len(rows))[0]
    return scale * weights @ normals / max(1 - rows[-1] @ weights, _RANK), weights > 0
