"""The row layout: who holds which of the n rows. Every sum over them passes through here."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

from bignpm._kernels import tall, threads
from bignpm._util.memory import available_memory
from bignpm._util.types import Array


class RowLayout:
    """The processes that share the rows of a block. This one is a single process.

    `MPIRowLayout` overrides the methods from `sum` to `running`. All ranks must
    call every method in the same order, and all get the same answer.
    """

    rank = 0
    size = 1

    def __init__(self, n: int) -> None:
        self.n = n  # rows in all
        self.rows = n  # rows held here
        self.first_row = 0

    def sum(self, local: Array) -> Array:
        """Add a small array over the ranks."""
        return local

    def max(self, local: float) -> float:
        """The largest of the ranks' numbers, which must not be NaN."""
        return local

    def hypot(self, local: Any) -> Any:
        """The root of the sum of squares over the ranks, free of overflow."""
        return local

    def bcast(self, value: Any) -> Any:
        """The first rank's value, which is small."""
        return value

    def whole(self, block: Array) -> Array:
        """All rows of a small block, on every rank."""
        return block

    def sample(self, values: Array) -> Array:
        """The ranks' values, thinned out so that their quantiles stay about the same."""
        return values

    def decompose(self, factor: Callable[[Array], Any], block: Array) -> tuple[Any, ...]:
        """An economic QR or SVD of a tall block. Of its first factor, this rank's rows."""
        return tuple(factor(block))

    def from_root(self, function: Callable[..., Any], *parts: Any) -> Any:
        """The small result that `function` makes of all ranks' `parts`, stacked."""
        return function(*parts)

    def on_root(self, function: Callable[..., Any], *parts: Any) -> Any:
        """This rank's rows of what `function` makes of all ranks' `parts`, stacked."""
        return function(*parts)

    def memory(self) -> float:
        """The bytes that the ranks may still take together, in even shares."""
        return available_memory()

    def with_rows(self, rows: int) -> "RowLayout":
        """The layout of the same ranks for another matrix, of which this one holds so many rows."""
        return RowLayout(rows)

    def require_same(self, **arguments: Any) -> None:
        """Refuse arguments that differ between the ranks."""

    @contextlib.contextmanager
    def collective(self) -> Iterator[None]:
        """Guard local work, free of communication, so that a failure raises on every rank."""
        yield

    @contextlib.contextmanager
    def foreign_code(self, purpose: str) -> Iterator[None]:
        """Guard the caller's or a library's code, which all ranks enter and which may communicate.

        A failure raises on every rank, or ends the job if it leaves the others waiting in there.
        """
        yield

    def running(self, thread_count: int | None = None) -> contextlib.AbstractContextManager:
        """Use so many threads inside the block; by default, this rank's share of the cores."""
        return threads.limit(thread_count)

    @property
    def own(self) -> slice:
        """The rows held here."""
        return slice(self.first_row, self.first_row + self.rows)

    def min(self, local: float) -> float:
        """The least of the ranks' numbers."""
        return -self.max(-local)

    def any(self, local: Any) -> bool:
        """Whether any entry is true, on any rank."""
        return bool(self.max(bool(np.any(local))))

    def count(self, local: Array) -> int:
        """How many entries are true, on all ranks."""
        return int(self.sum(np.array([np.count_nonzero(local)]))[0])

    def norm(self, block: Array) -> float:
        """The Frobenius norm, free of overflow."""
        return float(self.hypot(scipy.linalg.norm(block.ravel("K"), check_finite=False)))

    def inner(self, left: Array, right: Array) -> Array:
        """``leftᴴ right`` for two blocks."""
        return self.sum(tall.gram(left, right))

    def norms(self, block: Array) -> Array:
        """The length of each column."""
        return np.sqrt(self.sum(tall.squared_norms(block)))

    def random(self, rng: np.random.Generator, width: int, dtype: np.dtype) -> Array:
        """A column-major Gaussian block. Every rank's `rng` advances alike."""
        local = np.random.Generator(np.random.SFC64([int(rng.integers(2**63)), self.first_row]))
        if dtype.kind == "c":
            return np.sqrt(0.5) * local.standard_normal((width, 2 * self.rows)).view(dtype).T
        return local.standard_normal((width, self.rows)).T
