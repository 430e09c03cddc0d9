"""Reduce a parametric system: the run, its checkpoint, and the steps from family to model."""

from typing import Any

import numpy as np

from bignpm._eigen.checkpoint.fingerprint import fingerprints
from bignpm._eigen.checkpoint.problem_file import ProblemFile
from bignpm._eigen.checkpoint.resume import open_journal
from bignpm._lti.dense import MANY_PORTS
from bignpm._mor.options import ReductionOptions
from bignpm._mor.parametric.build import MAX_SIZE, Builder
from bignpm._mor.parametric.family import Family
from bignpm._mor.parametric.reduced import ReducedParametricSystem
from bignpm._mor.parametric.reduction import FamilyReduction, Lift
from bignpm._mor.parametric.system import ParametricSystem
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.saving import settings_of, system_fingerprints
from bignpm._mor.parts.surrogate import BLOCK_MARGIN, FINEST
from bignpm._operators.matrices import wrap
from bignpm._run.journal import Journal
from bignpm._run.steps import once
from bignpm._util.types import Array

_MARGIN = 0.02  # the share of the error to which the surrogate is made, with few ports
_FOR_A_PORT = 6  # vectors that the first steps take at least


def reduce_family(
    given: ParametricSystem,
    x0: Array | None,
    context: ReductionContext,
    options: ReductionOptions,
    request: dict[str, Any],
) -> ReducedParametricSystem:
    """The model that `options` ask for. The `context` is that of the system at ``p = 0``."""
    ports = min(given.inputs, given.outputs)
    if min(_FOR_A_PORT * ports, given.n) > MAX_SIZE:
        raise ValueError(
            f"a parametric model of {ports:,} ports needs more than {MAX_SIZE:,} basis vectors, "
            "which is the limit; join ports, or reduce family.at(p) for each p that matters"
        )
    accuracy = max((BLOCK_MARGIN if ports > MANY_PORTS else _MARGIN) * options.tolerance, FINEST)
    with context.running():
        family = Family(given, context.system.solver)
        context.open_checkpoint(_journal(given, family, context, request))
        _require_suitable(family, x0)
        rng = np.random.default_rng(context.options.rng)
        seed = once("seed", lambda: int(family.layout.bcast(rng.integers(2**31))))
        start = None if x0 is None else np.asfortranarray(x0 / family.units[:, None], family.dtype)
        with context.monitored(accuracy, None, "the family was not resolved") as monitor:
            built = Builder(family, start, accuracy, seed, monitor).run()
        reduction = FamilyReduction(
            surrogate=built.surrogate,
            ranges=given.ranges,
            points=np.vstack([built.points, *(check.p for check in built.checks)]),
            uncertainty=built.uncertainty,
            checks=len(built.checks),
            seed=seed,
            full_order=given.n,
            is_passive=family.is_passive,
            lift=Lift(family.layout, built.basis, family.units),
        )
        return ReducedParametricSystem(reduction.cut(options.r, options.max_error))


def _require_suitable(family: Family, x0: Array | None) -> None:
    if family.is_improper():
        raise ValueError(
            "the family is improper: its gain rises without end with frequency. Add the parasitic "
            "capacitance of its ports, or reduce family.at(p) in a band"
        )
    if family.degree == 1:
        return
    if x0 is not None:
        raise ValueError("x0 cannot be fitted for a parametric structure; reduce family.at(p)")
    terms = family.model.polynomial.terms
    if family.dtype.kind != "c" and not any(
        t.power == 1 and t.matrix.count_nonzero() for t in terms
    ):
        raise ValueError(
            "the structure has no damping, so its gain has no peak to which an error could refer; "
            "give it some, or reduce family.at(p) in a band"
        )


def _journal(
    given: ParametricSystem,
    family: Family,
    context: ReductionContext,
    request: dict[str, Any],
) -> Journal | None:
    options, base = context.options, context.system.unscaled
    if options.checkpoint is None:
        return None
    found = system_fingerprints(base)
    for name, terms in ("A", given.A), ("E", given.E):
        present = [(f"{name}_{k}", X) for k, X in enumerate(terms) if X is not None]
        found |= {label: fingerprints(wrap(X, label))["A"] for label, X in present}
    settings = {"ranges": given.ranges.tolist()} | settings_of(base, request, options)
    file = ProblemFile(options.checkpoint, family.layout, settings, found)
    return open_journal(file, options.checkpoint_every)
