"""How far an operator is from linear: a time-stepper, a finite difference, single precision."""

import math

import numpy as np

from bignpm._linalg.norms import norms
from bignpm._operators.base import Operator
from bignpm._util.errors import ConvergenceError
from bignpm._util.types import Array

NOISE_PRODUCTS = 3  # that show an operator to be exact
_WEIGHTS = 0.6, -0.8  # no powers of two, which rounding would pass exactly
_NONLINEAR = 0.02  # the relative error from which no eigenvalue has a digit to be trusted


def relative_noise(operator: Operator, length: float = 1.0) -> float:
    """``‖A (ax + by) − a Ax − b Ay‖`` over the longest product, for x and y of this length.

    y lies along Ax, and so is more like the vectors that an iteration comes to.
    """
    layout, (a, b) = operator.layout, _WEIGHTS

    def scaled(vector: Array) -> Array:
        return length * (vector / (norms(layout, vector)[0] or 1.0))

    x = scaled(layout.random(np.random.default_rng(0), 1, operator.dtype))
    y = scaled(Ax := operator.apply(x))
    Ay, both = operator.apply(y), operator.apply(a * x + b * y)
    error, *sizes = norms(layout, np.hstack([both - a * Ax - b * Ay, Ax, Ay, both]))
    return float(error / max(sizes)) if error else 0.0


def require_linear(operator: Operator, noise: float, name: str) -> None:
    """Refuse an operator whose error is no noise, on unit vectors or on entries near 1."""
    if (error := max(noise, relative_noise(operator, math.sqrt(operator.layout.n)))) > _NONLINEAR:
        raise ConvergenceError(
            f"the operator {name} is not linear: A(x + y) differs from Ax + Ay by {error:.0e} of "
            "its size; take out any forcing term, or pass the Jacobian of a nonlinear map"
        )
