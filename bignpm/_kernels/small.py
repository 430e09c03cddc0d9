"""Small dense work whose loops would take most of a short solve in Python."""

import numpy as np

from bignpm._kernels.compile import kernel
from bignpm._util.types import Array


def solve_shifted(T: Array, values: Array, points: Array, blocks: Array) -> None:
    """``blocks[:, i] ← (z − T)⁻¹ blocks[:, i]`` for each ``z = points[i]``, and a Schur form T.

    `values` are its eigenvalues, and `blocks` is complex and row-major. It may overflow.
    """
    rows = blocks.reshape(len(T), -1)
    arguments = values, np.asarray(points, complex), rows, rows.view(T.dtype)
    _back_substitute(np.array(T, order="C"), *arguments)


def recurrence(steps: Array, points: Array, first: Array) -> Array:
    """``x[j+1] = a (z + b) x[j] + c x[j-1]`` at each point z, for each row (a, b, c) of `steps`."""
    values = np.array(first, complex, order="C")
    _recur(np.array(steps, complex), np.array(points, complex).ravel(), values.reshape(-1))
    return values if np.iscomplexobj(steps) or np.iscomplexobj(points) else values.real


@kernel()
def _back_substitute(T: Array, values: Array, points: Array, x: Array, parts: Array) -> None:
    # `parts` is x in the type of T, so that a real form takes real arithmetic.
    end, width = len(T), x.shape[1] // len(points)
    while end:
        top = end - 2 if end > 1 and T[end - 1, end - 2] != 0 else end - 1
        for i in range(top, end):
            for j in range(end, len(T)):
                for k in range(parts.shape[1]):
                    parts[i, k] += T[i, j] * parts[j, k]
        for p in range(len(points)):
            inverse = np.divide(1, points[p] - values[top])
            other = np.divide(1, points[p] - values[end - 1])
            for k in range(p * width, (p + 1) * width):
                x[top, k] *= inverse
                if end - top == 2:  # Cramer's rule; the block's diagonal entries are equal
                    u, v, shifted = x[top, k], x[end - 1, k] * inverse, points[p] - T[top, top]
                    x[top, k] = (shifted * u + T[top, end - 1] * v) * other
                    x[end - 1, k] = (shifted * v + T[end - 1, top] * u) * other
        end = top


@kernel()
def _recur(steps: Array, points: Array, values: Array) -> None:
    older = np.zeros_like(values)
    for j in range(len(steps)):
        a, b, c = steps[j, 0], steps[j, 1], steps[j, 2]
        for i in range(len(points)):
            older[i], values[i] = values[i], a * (points[i] + b) * values[i] + c * older[i]
