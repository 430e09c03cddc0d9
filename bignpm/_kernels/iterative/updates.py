"""The vector operations of BiCGStab, each in one pass and in place.

Each vector is a row-major block, and some may be of lower precision. Sums are taken over parts that
depend on the length alone: results do not change with the number of threads.
"""

from typing import Any

import numpy as np

from bignpm._kernels import threads
from bignpm._kernels.compile import Kernel, kernel, repays_compiling
from bignpm._kernels.threads import claim, finish, wait
from bignpm._util.types import Array

_PART, _MAX_PARTS = 2**15, 32  # the least entries of a part, and the most parts


def inner(x: Array, y: Array) -> Array:
    """``xᴴy`` and ``xᴴx``."""
    if not repays_compiling(len(x)):
        return np.array([np.vdot(x, y), np.vdot(x, x)])
    return _run(_inner, y, x)


def advance(r: Array, rounded: Array, x: Array, alpha: Any, z: Array, Az: Array) -> float:
    """``x += α z`` and ``r −= α Az``, which is copied to `rounded`. Returns the norm of r."""
    if not repays_compiling(len(x)):
        x += alpha * z
        r -= alpha * Az
        rounded[:] = r
        return float(np.linalg.norm(r))
    return float(np.sqrt(_run(_advance, r, rounded, x, alpha, z, Az)[0].real))


def redirect(p: Array, r: Array, beta: Any, omega: Any, v: Array) -> None:
    """``p = r + β (p − ω v)``."""
    if not repays_compiling(len(p)):
        p[:] = r + beta * (p - omega * v)
    else:
        _run(_redirect, v, p, r, beta, omega)


def _run(function: Kernel, *blocks: Any) -> Array:
    """The kernel's two sums, in the type of its first vector."""
    vector, *others = (each.ravel() if np.ndim(each) else each for each in blocks)
    sums = np.zeros((min(_MAX_PARTS, 1 + len(vector) // _PART), 2), vector.dtype)
    threads.run(function, threads.count_for(2 * len(vector)), len(sums), sums, vector, *others)
    return sums.sum(axis=0)


@kernel(reorder_sums=True)
def _inner(board: Array, first_part: int, parts: int, sums: Array, y: Array, x: Array) -> None:
    for turn in range(parts):
        part = (first_part + turn) % parts
        if not claim(board, part, 0):
            continue
        xy = xx = sums[part, 0]
        for i in range(np.uint64(len(x) * part // parts), np.uint64(len(x) * (part + 1) // parts)):
            xy += x[i].conjugate() * y[i]
            xx += x[i].conjugate() * x[i]
        sums[part, 0], sums[part, 1] = xy, xx
        finish(board)
    wait(board, parts)


@kernel(reorder_sums=True)
def _advance(
    board: Array,
    first_part: int,
    parts: int,
    sums: Array,
    r: Array,
    rounded: Array,
    x: Array,
    alpha: Any,
    z: Array,
    Az: Array,
) -> None:
    for turn in range(parts):
        part = (first_part + turn) % parts
        if not claim(board, part, 0):
            continue
        square = sums[part, 0]
        for i in range(np.uint64(len(x) * part // parts), np.uint64(len(x) * (part + 1) // parts)):
            x[i] += alpha * z[i]
            r[i] = rounded[i] = entry = r[i] - alpha * Az[i]
            square += entry.conjugate() * entry
        sums[part, 0] = square
        finish(board)
    wait(board, parts)


@kernel()
def _redirect(
    board: Array,
    first_part: int,
    parts: int,
    _: Array,
    v: Array,
    p: Array,
    r: Array,
    beta: Any,
    omega: Any,
) -> None:
    for turn in range(parts):
        part = (first_part + turn) % parts
        if not claim(board, part, 0):
            continue
        for i in range(np.uint64(len(p) * part // parts), np.uint64(len(p) * (part + 1) // parts)):
            p[i] = r[i] + beta * (p[i] - omega * v[i])
        finish(board)
    wait(board, parts)
