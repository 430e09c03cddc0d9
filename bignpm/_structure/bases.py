"""Choose vectors from a surrogate: modes, static correction, and what the response still lacks."""

import numpy as np

from bignpm._run.phases import in_background
from bignpm._structure.reference import Reference
from bignpm._util.types import Array

_FELT = 0.1  # a mode matters if it takes this share of the error that some state may have
_SAME = 1e-9  # the relative difference within which two ω² are copies of one
_NEW = 1e-10  # a vector adds a direction if it keeps this share of its length beside the others


def modes_in_the_response(reference: Reference, top: float) -> Array:
    """The elastic modes from the low end of the band to `top` that an input or an output feels.

    Of a multiple frequency, only the combinations that they feel are taken.
    """
    surrogate, squares = reference.surrogate, reference.surrogate.squares
    inside = np.flatnonzero(
        ~surrogate.lasting & (reference.band[0] ** 2 <= squares) & (squares <= top**2)
    )
    distinct = np.diff(squares[inside]) > _SAME * squares[inside][1:]
    states, found = _snapshots(reference, top), []
    for cluster in np.split(inside, 1 + np.flatnonzero(distinct)):
        sizes, turn = np.linalg.eigh(states[cluster] @ states[cluster].T)
        found.append(modes := np.zeros((len(squares), int(np.sum(sizes > _FELT**2)))))
        modes[cluster] = turn[:, sizes > _FELT**2]
    return np.hstack(found)


def static_correction(reference: Reference, kept: Array) -> Array:
    """The static response to each input, of the modes that are not `kept`."""
    _, _, K, B, *_ = reference.structure
    shapes = np.zeros(B.shape, np.result_type(K, B))
    shapes[~kept] = np.linalg.solve(K[~kept][:, ~kept], B[~kept])
    shapes *= np.linalg.norm(B[~kept], axis=0) > _NEW * np.linalg.norm(B, axis=0)
    return np.hstack([shapes.real, shapes.imag])


def orthonormal(*blocks: Array) -> Array:
    """A basis whose leading columns span those of the blocks, less any that add nothing."""
    columns = np.hstack(blocks)
    basis, count = np.zeros((len(columns), min(columns.shape)), order="F"), 0
    for column in columns.T:
        rest, known = column, basis[:, :count]
        for _ in range(2):
            rest = rest - known @ (known.T @ rest)
        if count < len(rest) and np.linalg.norm(rest) > _NEW * np.linalg.norm(column):
            basis[:, count], count = rest / np.linalg.norm(rest), count + 1
    return basis[:, :count]


def completed(reference: Reference, leading: Array, top: float) -> Array:
    """An orthonormal basis that goes on from `leading` with what the band up to `top` needs most.

    Those are the principal components (POD) of what the states still lack.
    """
    rest = np.linalg.qr(leading, mode="complete")[0][:, leading.shape[1] :]
    lacking = rest.T @ _snapshots(reference, top)
    turn = in_background(lambda: np.linalg.eigh(lacking @ lacking.T)[1], len(rest))
    return np.hstack([leading, rest @ turn[:, ::-1]])


def _snapshots(reference: Reference, top: float) -> Array:
    """The states up to `top` as real columns, in units of the errors that they may have."""
    sweep = reference.sweep
    sides = zip((sweep.primal, sweep.dual), reference.weights, strict=True)
    states = np.concatenate([side.states * weights for side, weights in sides], axis=2)
    return np.ascontiguousarray(states[:, sweep.omega <= top]).reshape(len(states), -1).view(float)
