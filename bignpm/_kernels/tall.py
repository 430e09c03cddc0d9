"""Gram matrices and updates of tall blocks.

BLAS repacks a tall block before it multiplies, and its threads fight ours for the cores. So
long column-major blocks go to kernels that read each entry once. Rows are summed in parts
that depend on the length alone: results do not change with the number of threads.
"""

from typing import Literal

import numpy as np

from bignpm._kernels import threads
from bignpm._kernels.compile import kernel, repays_compiling
from bignpm._kernels.lanes import load_at, store_at, times_plus
from bignpm._kernels.threads import claim, finish, wait
from bignpm._util.types import Array

_BAND = 512  # rows of a few columns that stay in the first-level cache
_MAX_PARTS = 64
_COLUMNS = 0x2 | 0x400  # the flags of a column-major array that may be written
_LANES = (0,) * 8  # doubles in the widest vector registers, which LLVM would not choose itself


def gram(left: Array, right: Array) -> Array:
    """``leftᴴ right``."""
    if not _suits(left, right):
        return left.conj().T @ right
    parts = _parts(left)
    sums = np.zeros((parts, left.shape[1] + 3, right.shape[1] + 1), left.dtype)
    count = threads.count_for(left.size + right.size)
    threads.run(_gram, count, parts, len(left), _columns(left), _columns(right), sums)
    return sums.sum(axis=0)[:-3, :-1]


def squared_norms(block: Array) -> Array:
    """The diagonal of ``blockᴴ block``."""
    return np.einsum("ij,ij->j", block.conj(), block).real


def combine(block: Array, small: Array, out: Array | None = None) -> Array:
    """``block @ small``. `out` may overlap `block`."""
    if out is None:
        shape, dtype = (len(block), small.shape[1]), np.result_type(block, small)
        out = np.empty(shape, dtype, order="F" if block.flags.f_contiguous else "C")
    if not _suits(block, out):
        out[...] = block @ small
        return out
    padded = np.zeros((small.shape[0] + 3, small.shape[1] + 1), block.dtype)
    padded[:-3, :-1] = small
    count, arguments = threads.count_for(block.size + out.size), (padded, _columns(out), _LANES)
    threads.run(_combine, count, _parts(block), len(block), _columns(block), *arguments)
    return out


def copy(source: Array, target: Array) -> None:
    """Copy between memory orders. Further columns of `target` become zero, of `source` are left."""
    width = min(source.shape[1], target.shape[1])
    target[:, width:] = 0
    if width > 1 and repays_compiling(len(source)) and source.dtype == target.dtype:
        for rows, columns, to_rows in ((target, source, True), (source, target, False)):
            if rows.flags.c_contiguous and _suits(columns, columns) and rows.flags.writeable:
                arguments = width, rows, _columns(columns), to_rows
                threads.run(_transpose, threads.count_for(4 * rows.size), _parts(rows), *arguments)
                return
    target[:, :width] = source[:, :width]


def in_order(block: Array, order: Literal["C", "F"]) -> Array:
    """The block in that memory order: itself, or a copy."""
    if block.flags.c_contiguous if order == "C" else block.flags.f_contiguous:
        return block
    copy(block, result := np.empty(block.shape, block.dtype, order))
    return result


def _suits(first: Array, second: Array) -> bool:
    return (
        repays_compiling(len(first))
        and first.dtype == second.dtype
        and first.dtype.char in "dD"
        and first.flags.num & second.flags.num & _COLUMNS == _COLUMNS
        and first.size * second.size > 0
    )


def _columns(block: Array) -> Array:
    return block.T.reshape(-1)


def _parts(block: Array) -> int:
    return min(_MAX_PARTS, 1 + len(block) // (8 * _BAND))


@kernel(reorder_sums=True)
def _gram(
    board: Array, first_part: int, parts: int, n: int, left: Array, right: Array, sums: Array
) -> None:
    # Tiles of 4 × 2 sums stay in registers. Tiles past the edge repeat the last column.
    last_left, last_right = len(left) // n - 1, len(right) // n - 1
    for turn in range(parts):
        part = (first_part + turn) % parts
        if not claim(board, part, 0):
            continue
        out, stop = sums[part], n * (part + 1) // parts
        for top in range(n * part // parts, stop, 2 * _BAND):
            for i in range(0, last_left + 1, 4):
                x0, x1 = left[top + n * i :], left[top + n * min(i + 1, last_left) :]
                x2 = left[top + n * min(i + 2, last_left) :]
                x3 = left[top + n * min(i + 3, last_left) :]
                for j in range(0, last_right + 1, 2):
                    y0, y1 = right[top + n * j :], right[top + n * min(j + 1, last_right) :]
                    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = out.dtype.type(0)
                    for row in range(min(2 * _BAND, stop - top)):
                        a, b = x0[row].conjugate(), x1[row].conjugate()
                        c, d = x2[row].conjugate(), x3[row].conjugate()
                        y, z = y0[row], y1[row]
                        s0, s1, s2, s3 = s0 + a * y, s1 + b * y, s2 + c * y, s3 + d * y
                        t0, t1, t2, t3 = t0 + a * z, t1 + b * z, t2 + c * z, t3 + d * z
                    for k, (s, t) in enumerate(((s0, t0), (s1, t1), (s2, t2), (s3, t3))):
                        out[i + k, j] += s
                        out[i + k, j + 1] += t
        finish(board)
    wait(board, parts)


@kernel(reorder_sums=True, allocates=True)
def _combine(
    board: Array,
    first_part: int,
    parts: int,
    n: int,
    block: Array,
    small: Array,
    out: Array,
    lanes: tuple,
) -> None:
    # A band of rows is summed aside before it is stored, so `out` may overlap `block`.
    last, outputs = len(block) // n - 1, len(out) // n
    band, stride = np.empty((outputs + 1, _BAND), block.dtype), 8 * len(lanes) // block.itemsize
    for turn in range(parts):
        part = (first_part + turn) % parts
        if not claim(board, part, 0):
            continue
        stop = n * (part + 1) // parts
        for top in range(n * part // parts, stop, _BAND):
            height = min(_BAND, stop - top)
            whole = height - height % stride
            for j in range(outputs + 1):
                for row in range(height):
                    band[j, row] = 0
            for i in range(0, last + 1, 4):
                x0, x1 = block[top + n * i :], block[top + n * min(i + 1, last) :]
                x2, x3 = block[top + n * min(i + 2, last) :], block[top + n * min(i + 3, last) :]
                for j in range(0, outputs, 2):
                    y0, y1 = band[j], band[j + 1]
                    s0, s1, s2, s3 = small[i, j], small[i + 1, j], small[i + 2, j], small[i + 3, j]
                    t0, t1 = small[i, j + 1], small[i + 1, j + 1]
                    t2, t3 = small[i + 2, j + 1], small[i + 3, j + 1]
                    for row in range(0, whole, stride):
                        p, q = load_at(x0, row, lanes), load_at(x1, row, lanes)
                        u, v = load_at(x2, row, lanes), load_at(x3, row, lanes)
                        y = times_plus(s1, q, times_plus(s0, p, load_at(y0, row, lanes)))
                        z = times_plus(t1, q, times_plus(t0, p, load_at(y1, row, lanes)))
                        store_at(y0, row, times_plus(s3, v, times_plus(s2, u, y)))
                        store_at(y1, row, times_plus(t3, v, times_plus(t2, u, z)))
                    for row in range(whole, height):
                        a, b, c, d = x0[row], x1[row], x2[row], x3[row]
                        y0[row] += s0 * a + s1 * b + s2 * c + s3 * d
                        y1[row] += t0 * a + t1 * b + t2 * c + t3 * d
            for j in range(outputs):
                column = out[top + n * j :]
                for row in range(height):
                    column[row] = band[j, row]
        finish(board)
    wait(board, parts)


@kernel()
def _transpose(
    board: Array,
    first_part: int,
    parts: int,
    width: int,
    rows: Array,
    columns: Array,
    to_rows: bool,
) -> None:
    n = len(rows)
    for turn in range(parts):
        part = (first_part + turn) % parts
        if not claim(board, part, 0):
            continue
        stop = n * (part + 1) // parts
        for top in range(n * part // parts, stop, _BAND // 4):
            band = rows[top : min(top + _BAND // 4, stop)]
            for j in range(width):
                column = columns[top + n * j :]
                for row in range(len(band)):
                    if to_rows:
                        band[row, j] = column[row]
                    else:
                        column[row] = band[row, j]
        finish(board)
    wait(board, parts)
