"""An initial state x₀ as two more inputs of a system.

The free response is the impulse response of the input ``E x₀``, whose reduced column is therefore
the reduced state. It is also, but for a constant, the step response of the input ``A x₀``. A fit of
that second input holds at all times, from the first instant.
"""

import copy
from dataclasses import replace

import numpy as np

from bignpm._lti.scaling import ScaledStateSpace
from bignpm._mor.parts.context import ReductionContext
from bignpm._operators.matrices import wrap
from bignpm._util.types import Array

EXTRA = 2  # the number of those inputs


def start_columns(context: ReductionContext, x0: Array) -> Array:
    """``E x₀`` and ``A x₀``, or in discrete time ``(A − E) x₀``, for the free states."""
    states, system = context.elimination.states, context.system.unscaled
    states.require_at_rest(x0)
    x0 = np.asfortranarray(states.free_states(x0))
    masses = x0 if system.E is None else wrap(system.E, "E").apply(x0)
    return np.hstack([masses, wrap(system.A, "A").apply(x0) - bool(system.dt) * masses])


def with_inputs(context: ReductionContext, columns: Array) -> ReductionContext:
    """The context of the same system with more inputs. It keeps what is known of the pencil."""
    system = copy.copy(context.system.unscaled)
    vars(system).update(vars(context.system.unscaled))  # a copy alone leaves out the factors
    for name in "input_block", "model":
        vars(system).pop(name, None)
    system.B = np.asfortranarray(np.hstack([system.B, columns]))
    system.D = np.pad(system.D, [(0, 0), (0, columns.shape[1])])
    other = copy.copy(context)
    other.elimination = replace(context.elimination, system=system)
    other.system = ScaledStateSpace(system, context.system.scaling)
    return other
