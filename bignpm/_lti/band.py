"""Small models on the circle that are to fit one band of angles, whatever they do outside it."""

import functools

import numpy as np
import scipy.linalg

from bignpm._linalg.schur import schur_eigenvalues
from bignpm._lti.dense import (
    DenseModel,
    FrequencyResponse,
    gains,
    sample_angles,
    square_root_bases,
)
from bignpm._run.phases import in_background
from bignpm._util.types import Array

_BATCH = 2**22  # entries of the states that one QR factorisation takes in
_REFITS = 12  # of B and of C in turn, each with more weight where the error is largest
_INSIDE = 1e-9  # how far from the circle a pole is put that lay on it


def band_balancing(model: DenseModel, low: float, high: float) -> tuple[Array, Array, Array]:
    """`balancing_bases` for the frequency-limited Gramians, by quadrature, for any poles."""
    real, response = not any(map(np.iscomplexobj, model)), FrequencyResponse(model)
    angles = sample_angles(response.poles, real, low, high, model.thinning)
    weights = np.sqrt(_weights(angles, low) / (np.pi if real else 2 * np.pi))

    def factor(side: FrequencyResponse, angles: Array, ports: int) -> Array:
        """Of one Gramian: the weighted states at all angles, compressed batch by batch."""
        found, batches = np.zeros((model.order, 0)), 1 + len(angles) * model.order * ports // _BATCH
        for batch in np.array_split(np.arange(len(angles)), batches):
            states = np.hstack([*side.states(angles[batch]) * weights[batch, None, None]])
            parts = [states.real, states.imag] if real else [states]
            stacked = np.hstack([found, *parts]).conj().T
            triangle = functools.partial(np.linalg.qr, stacked, mode="r")
            found = np.conj(in_background(triangle, len(stacked))).T
        return found

    controllability = factor(response, angles, model.B.shape[1])
    observability = factor(FrequencyResponse(model.dual()), -angles, len(model.C))
    return in_background(lambda: square_root_bases(controllability, observability), model.order)


def _weights(angles: Array, low: float) -> Array:
    """The weights of the trapezoidal rule, on each side of zero by itself."""
    gaps = np.where((angles[:-1] < 0) & (angles[1:] > 0) & (low > 0), 0, np.diff(angles))
    return (np.r_[0, gaps] + np.r_[gaps, 0]) / 2


def stable_fit(
    model: DenseModel, D: Array, angles: Array, values: Array
) -> tuple[DenseModel, Array]:
    """A stable model near this one, for these values.

    Truncation within a band can leave poles outside the circle. They are mirrored into it, and
    the ports are then fitted to the values.
    """
    real = not any(map(np.iscomplexobj, model))
    T, Z = scipy.linalg.schur(model.A)
    moduli = abs(schur_eigenvalues(T))
    if (moduli < 1).all():
        return model, D
    factors = np.where(moduli < 1, 1.0, (1 - _INSIDE) / moduli**2)
    pairs = np.diag(T.diagonal(-1) != 0, -1)
    T = np.where(pairs | pairs.T | np.eye(len(T), dtype=bool), factors[:, None] * T, T)
    model, weights = model._replace(A=Z @ T @ Z.conj().T), np.ones(len(angles))
    best, least = (model, D), np.inf
    for turn in range(_REFITS):
        if turn % 2:
            dual, D = _fit_outputs(model.dual(), -angles, values.conj().mT, weights, real)
            model, D = dual.dual(), D.conj().T
        else:
            model, D = _fit_outputs(model, angles, values, weights, real)
        errors = gains(FrequencyResponse(model)(angles) + D - values)
        if errors.max() < least:
            best, least = (model, D), errors.max()
        weights = weights * (errors / (errors.max() or 1.0) + 1e-3) ** 0.25
    return best


def _fit_outputs(
    model: DenseModel, angles: Array, values: Array, weights: Array, real: bool
) -> tuple[DenseModel, Array]:
    """C and D by weighted least squares."""
    states, inputs = FrequencyResponse(model).states(angles), model.B.shape[1]
    terms = np.concatenate([states, np.tile(np.eye(inputs), (len(angles), 1, 1))], axis=1)
    terms, wanted = (np.hstack(M * weights[:, None, None]).T for M in (terms, values))
    if real:
        terms, wanted = (np.vstack([M.real, M.imag]) for M in (terms, wanted))
    lengths = np.linalg.norm(terms, axis=0) + np.finfo(float).tiny
    fitted = np.linalg.lstsq(terms / lengths, wanted, rcond=None)[0].T / lengths
    return model._replace(C=fitted[:, : model.order]), fitted[:, model.order :]
