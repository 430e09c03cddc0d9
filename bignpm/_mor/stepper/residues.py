"""The inputs of some modes, from their right basis alone.

In the paper's block triangular form ``[[T, K], [0, F]]``, the left basis is ``[I, X]ᴴ`` with
``T X − X F = K``. Only X times the inputs is needed, and the Krylov space of those gives it: the
equation is projected on that space, and what this leaves is one of the same kind.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from bignpm._linalg.schur import schur_eigenvalues
from bignpm._lti.dense import DenseModel, FrequencyResponse, gains
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.modes import Modes, SingularOverlapError
from bignpm._mor.stepper.growth import grow
from bignpm._mor.stepper.space import KrylovSpace, Locked
from bignpm._run.document import Block
from bignpm._run.steps import once
from bignpm._util.types import Array

_PATIENCE = 20  # restarts in which the residual must halve


def with_residues(context: ReductionContext, modes: Modes, space: KrylovSpace) -> Modes:
    """One-sided modes with their true inputs, from a `space` that has them locked.

    Their left basis is right for the states in that space, which are those that the inputs reach.
    """
    inputs, left, overlap = once(
        f"residues of {modes.model.order} modes",
        functools.partial(_residues, context, modes, space),
        lambda found: [found[0], Block(found[1]), found[2]],
    )
    return replace(modes, model=modes.model._replace(B=inputs), left=left, overlap=overlap)


def _residues(context: ReductionContext, modes: Modes, space: KrylovSpace) -> Sequence[Array]:
    """B, the left basis and ``VᴴU``."""
    T, count, locked = modes.model.A, modes.model.order, Locked.of(modes)
    poles, tol = schur_eigenvalues(T), max(context.options.tol, modes.backward_error)
    allowed = tol * context.system.layout.norm(context.system.input_block)
    factor, sizes = np.eye(space.width), []  # the residual at each pole, of the cycles so far

    def residuals(H: Array, B: Array, R: Array) -> Array:
        fast = DenseModel(H[count:, count:], B[count:], R[:, count:])
        with np.errstate(all="ignore"):  # a Ritz value may meet a pole
            return FrequencyResponse(fast).at(poles) @ factor

    def size(values: Array) -> float:
        return float(gains(values).max()) if np.isfinite(values).all() else math.inf

    def shortfall(model: DenseModel, R: Array) -> float:
        return size(residuals(model.A, model.B, R)) / allowed if allowed else 0.0

    def cycle(space: KrylovSpace) -> list[Array]:
        """H, B, R and the block that follows."""
        steps = grow(context, space, "the residues", shortfall, tol)[0]
        (H, B, _), R = space.projection(steps)
        return [H, B, R, space.following(steps).copy()]

    def restarted(name: str, start: Array) -> list[Array]:
        return cycle(KrylovSpace(name, context.system, locked, start, space.most))

    cycles = [cycle(space)]
    while True:
        sizes.append(size(factor := residuals(*cycles[-1][:3])))
        if sizes[-1] <= allowed or not allowed:
            break
        if math.isinf(sizes[-1]) or (len(sizes) > _PATIENCE and sizes[-1] > sizes[-_PATIENCE] / 2):
            raise SingularOverlapError(
                f"the residues of {count} poles cannot be found by forward steps, as others lie "
                'among them or too near; choose another r, use method="balanced", or give the '
                "LinearOperator an rmatvec"
            )
        name = f"residues of {count} modes: restart {len(cycles)}"
        again = functools.partial(restarted, name, cycles[-1].pop())
        cycles.append(list(once(name, again, lambda found: [*found[:3], Block(found[3])])))

    inputs = np.zeros((count, space.width))  # X times the block that follows a space
    for H, B, R, *_ in reversed(cycles):
        coupling = H[:count, count:] + inputs @ R[:, count:]
        X = _sylvester(T, H[count:, count:], coupling)
        inputs = B[:count] + X @ B[count:]
    left = np.vstack([np.eye(count), X.conj().T])
    return inputs, space.lifted(left), np.linalg.qr(left)[0][:count].conj().T


def _sylvester(T: Array, F: Array, K: Array) -> Array:
    dtype = np.result_type(T, F, K)
    return scipy.linalg.solve_sylvester(T.astype(dtype), -F.astype(dtype), K.astype(dtype))
