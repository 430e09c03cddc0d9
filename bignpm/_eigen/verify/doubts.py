"""What the checks leave open about a result, held back until it is known what the caller gets.

A solve within a call may find more eigenvalues than were asked for. Its doubts about those others
must not reach the caller, who could not tell a bad answer from a good one by them.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from bignpm._util.errors import AccuracyWarning, warn, withheld
from bignpm._util.types import Array


class Doubt(NamedTuple):
    """For each eigenvalue of one solve, an error over the most that may go unmentioned.

    `describe` words it for any of those ratios, of which at least one exceeds 1.
    """

    subject: Literal["values", "vectors", "left"]
    values: Array
    ratios: Array
    describe: Callable[[Array], str]

    @property
    def worst(self) -> float:
        return float(self.ratios.max(initial=0))


_held: contextvars.ContextVar[list[Doubt] | None] = contextvars.ContextVar("doubts", default=None)


@contextlib.contextmanager
def held_doubts() -> Iterator[list[Doubt]]:
    """Collect what this thread would `express` in the block."""
    token = _held.set(doubts := list[Doubt]())
    try:
        yield doubts
    finally:
        _held.reset(token)


def express(*doubts: Doubt) -> None:
    """Warn of the first that matters, or hand all to the block that holds them back."""
    if (held := _held.get()) is not None:
        held.extend(doubts)
    elif first := next((doubt for doubt in doubts if doubt.worst > 1), None):
        warn(first.describe(first.ratios), AccuracyWarning)


def are_heard() -> bool:
    """False where a part of the package has silenced them, as it needs only a subspace."""
    with withheld() as messages:
        warn("", AccuracyWarning)
    return bool(messages)


def about(values: Array, doubts: list[Doubt]) -> list[Doubt]:
    """The doubts as far as they concern these eigenvalues.

    Each is matched with the nearest that was judged. So a solve gives its `Doubt` about its values
    even where all ratios are small.
    """
    if not doubts or not len(values):
        return []
    distances = [_distances(values, doubt.values) for doubt in doubts]
    least = np.min([each.min(axis=1) for each in distances], axis=0)
    return [
        doubt._replace(
            values=values,
            ratios=np.where(each.min(axis=1) <= least, doubt.ratios[each.argmin(axis=1)], 0.0),
        )
        for doubt, each in zip(doubts, distances, strict=True)
    ]


def _distances(values: Array, judged: Array) -> Array:
    """A real matrix may have had only one of a conjugate pair judged."""
    return np.minimum(abs(values[:, None] - judged), abs(values[:, None] - judged.conj()))
