"""The full states that the states of an impulse response's surrogate stand for.

The remainder's states were never stored, so its response is followed once more for each side.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from bignpm._kernels.tall import combine
from bignpm._linalg.schur import decouple
from bignpm._lti.dense import DenseModel
from bignpm._lti.state_space import StateSpace
from bignpm._mor.impulse.remainder import remainder_states
from bignpm._mor.parts.modes import Modes
from bignpm._mor.parts.surrogate import Surrogate
from bignpm._run.phases import poll
from bignpm._util.types import Array

_COLUMNS_AT_ONCE = 32  # of the remainder's states: enough for a fast matrix product


def lifted_bases(
    system: StateSpace,
    modes: Modes,
    surrogate: Surrogate,
    steps: int,
    forward: Callable[[], Iterator[Array]] | None,
    right: Array,
    left: Array,
) -> tuple[Array, Array]:
    """Lift two bases of the stable part, which has the stable modes and then the remainder.

    Without an adjoint, the remainder's states come from `forward`, and there is no left basis but
    the right one.
    """
    values, to_right, to_left = surrogate.balancing

    def remainder_share(basis: Array, adjoint: bool) -> Array:
        """What a basis in balanced states has beside the modes: ``Σ Aʲ B (Σ⁻¹ Âʲ B̂)ᴴ basis``."""
        if modes.model.order == system.n:
            return np.zeros(())
        # Not the powers of Â itself: rounding decides its last states, and may make it unstable.
        A, B, _ = surrogate.stable_part.dual() if adjoint else surrogate.stable_part
        to_weights = (basis.conj().T / values) @ (to_right if adjoint else to_left).conj().T
        weights = DenseModel(A, B, to_weights).markov(steps)
        states = forward() if forward else remainder_states(system, modes, adjoint)
        total = np.zeros(())
        at_once = 1 + _COLUMNS_AT_ONCE // B.shape[1]
        for first in range(0, len(weights), at_once):
            poll(system.layout.max)
            batch = list(weights[first : first + at_once])
            block = np.hstack(list(itertools.islice(states, len(batch))))
            total = total + combine(block, np.hstack(batch).conj().T)
        return total

    stable = np.arange(modes.model.order) >= modes.n_unstable
    slow_right, slow_left = decouple(modes.model.A, stable)
    lifted = combine(modes.right, slow_right @ right[: stable.sum()])
    lifted = lifted + remainder_share(to_left.conj().T @ right, adjoint=False)
    if forward:
        return lifted, lifted
    return (
        lifted,
        combine(modes.left, slow_left @ left[: stable.sum()])
        + remainder_share(to_right.conj().T @ left, adjoint=True),
    )
