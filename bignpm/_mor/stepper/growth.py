"""Grow a Krylov space until its projection is good enough, with few steps and few examinations."""

import functools
import math
from collections.abc import Callable

from bignpm._lti.dense import DenseModel
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.stepper.space import KrylovSpace
from bignpm._run.steps import once
from bignpm._util.types import Array

_LEAST, _MOST = 0.05, 0.3  # shares by which a space grows between two examinations
_CAUTION = 0.6  # of the steps that the latest rate predicts, as convergence speeds up
_UNKNOWN = 1e300  # a shortfall that says nothing; a checkpoint holds no infinity


def grow(
    context: ReductionContext,
    space: KrylovSpace,
    goal: str,
    shortfall: Callable[[DenseModel, Array], float],
    aim: float,
    steps: int = 1,
    budget: float = math.inf,
) -> tuple[int, bool]:
    """The steps, from so many on, after which the `shortfall` is at most 1, and whether it is.

    It is the error of a projection over the one allowed, which the progress shows as `aim`. Growth
    also ends when the space is full, or at any finite shortfall once the `budget` is spent.
    """

    def examined(steps: int) -> float:
        space.extend(steps, monitor)
        fresh.add(steps)
        return min(float(shortfall(*space.projection(steps))), _UNKNOWN)

    earlier, fresh = None, set[int]()
    with context.monitored(aim, None, "the Krylov space was still too small") as monitor:
        monitor.resume(space.products, [])
        monitor.max_products = context.options.max_products
        while True:
            name = f"{space.name}: shortfall for {goal}, at {steps} steps"
            now = once(name, functools.partial(examined, steps))
            if steps in fresh:
                monitor.report(min(aim * now, 1.0), 0)
            if now <= 1 or steps >= space.max_steps or (steps >= budget and now < _UNKNOWN):
                space.extend(steps, monitor)  # a checkpoint may hold the verdict alone
                return steps, now <= 1
            more = _MOST * steps
            if earlier is not None and now < earlier[1] < _UNKNOWN:
                rate = math.log(earlier[1] / now) / (steps - earlier[0])
                more = min(max(_CAUTION * math.log(now) / rate, _LEAST * steps), more)
            if steps < budget:
                more = min(more, budget - steps)
            earlier, steps = (steps, now), min(steps + math.ceil(more), space.max_steps)
