"""Choose the method of a reduction, and make its first model."""

import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from bignpm._lti.state_space import StateSpace
from bignpm._model.dofs import rows_of
from bignpm._mor.balanced import BalancedReduction
from bignpm._mor.full import FullModel
from bignpm._mor.modal import ModalReduction
from bignpm._mor.options import ReductionOptions
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.saving import reduction_journal, saved_settings, structure_journal
from bignpm._mor.parts.surrogate import require_room
from bignpm._mor.reduction import Cut
from bignpm._mor.started import StartedReduction
from bignpm._mor.structures.base import StructureReduction
from bignpm._mor.structures.free_body import FreeBodyReduction
from bignpm._mor.structures.methods import CraigBampton, Galerkin, RealModes
from bignpm._operators.rows import is_hermitian, own_rows
from bignpm._structure.modes import TooManyModesError
from bignpm._structure.motion import UnsuitableError
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
# Multiply-adds of one factorisation, as of a solid with 10,000 degrees of freedom. Beyond so many,
# a fit over all frequencies takes minutes, and the caller is asked for a band instead.
_BULKY = 5e8
_OF_STRUCTURES: dict[str, type[StructureReduction]] = {
    "galerkin": Galerkin,
    "modal": RealModes,
    "craig-bampton": CraigBampton,
}


def automatic_method(system: StateSpace, options: ReductionOptions) -> str:
    """The method for ``"auto"``, as far as it can be told before any factorisation."""
    if options.interface is not None:
        return "craig-bampton"
    if options.damping_ratio is not None:
        return "galerkin"
    if not system.is_second_order or (structure := system.second_order) is None:
        return "balanced"
    # Only balanced truncation fits all frequencies, and only for poles that lie off the axis.
    over_all = options.band is None and (options.r is None or options.max_error is not None)
    D = own_rows(structure.D)
    damped = system.layout.any(D.data if is_hermitian(structure.D) else structure.D.diagonal())
    if not (over_all and damped):
        return "galerkin"
    assert system.structure is not None
    ordering = system.structure.ordering
    return (
        "galerkin" if (ordering.quick_fill or ordering.predicted_fill).work > _BULKY else "balanced"
    )


def for_a_family(options: ReductionOptions) -> ReductionOptions:
    """The options of a parametric reduction, or an error for one that it does not take."""
    unset = {"select": "modulus", "realization": "right", "match_dc": False}
    given = [
        name
        for name, value in asdict(options).items()
        if name not in ("r", "max_error", "method") and value != unset.get(name)
    ]
    if given or options.method not in ("auto", "galerkin"):
        raise ValueError(
            "a ParametricSystem is reduced by a Galerkin projection for all frequencies, which "
            f"takes no {given[0] if given else 'other method'}; drop that, or reduce family.at(p)"
        )
    return replace(options, method="galerkin")


def checked_start(x0: Any, system: StateSpace, options: ReductionOptions) -> Array | None:
    """The initial state that is to be fitted, as a column."""
    if x0 is None:
        return None
    start = system.checked_experiment(np.zeros((1, system.inputs)), x0)[1]
    if options.band is not None or options.damping_ratio is not None:
        raise ValueError("x0 is fitted at all times, and so at all frequencies; drop the band")
    if not system.layout.any(start):
        raise ValueError("x0 is zero, which is where every model starts by default; leave it out")
    if np.iscomplexobj(start) and not any(map(np.iscomplexobj, (system.A, system.E, system.B))):
        raise ValueError("x0 must be real, as the system is")
    return start


def checked_interface(interface: Any, system: StateSpace) -> tuple[int, ...] | None:
    """The rows of M that the caller has named, over all ranks."""
    if interface is None:
        return None
    dofs = None if system.dofs is None else system.layout.whole(system.dofs)
    rows = rows_of(interface, system.n // 2, dofs, "interface")
    if len(np.unique(rows)) < len(rows):
        raise ValueError("interface names a degree of freedom twice")
    return tuple(rows.tolist())


def first_cut(
    context: ReductionContext,
    options: ReductionOptions,
    request: dict[str, Any],
    automatic: bool,
    x0: Array | None,
) -> Cut:
    """The model that `options` ask for. `request` identifies the call in its checkpoint.

    An `automatic` choice of Galerkin projection gives way to balanced truncation where the
    matrices prove not to suit it.
    """
    saved = saved_settings(context.options, context.system.layout)
    may_yield = automatic and options.method == "galerkin" and options.damping_ratio is None
    if options.method == "galerkin" or options.keeps_real_modes:
        if not (may_yield and saved and saved.get("method") == "balanced"):
            try:
                return _as_a_structure(context, options, request, may_yield)
            except UnsuitableError as error:
                from_rest = options.band is None or not options.band[0]
                if not may_yield or (isinstance(error, TooManyModesError) and from_rest):
                    raise _refusal(options.method, error) from None
                _log.info("turning to balanced truncation, because %s", error)
            _discard_checkpoint(context)
            saved = None
        options, request = replace(options, method="balanced"), request | {"method": "balanced"}
    kind = BalancedReduction if options.method == "balanced" else ModalReduction
    if kind is BalancedReduction:
        require_room(context.system)  # before any factorisation
    may_be_free = x0 is None and (saved is None or "rigid" in saved)
    if may_be_free and (cut := FreeBodyReduction.first_cut(context, kind, options, request)):
        return cut
    context.open_checkpoint(reduction_journal(context.elimination, request, context.options))
    context.choose_units()
    if x0 is not None:
        return StartedReduction.first_cut(context, x0, options)
    with (full := FullModel(context, kind is ModalReduction)).running():
        return kind.fit(full, options, None)


def _as_a_structure(
    context: ReductionContext, options: ReductionOptions, request: dict[str, Any], if_safe: bool
) -> Cut:
    if context.elimination.whole.second_order is None:
        remedy = "for the modes near a frequency, pass a shift" if options.method == "modal" else ""
        raise ValueError(
            f'method="{options.method}"{" with a band" * bool(remedy)} needs a structure from '
            f"System.second_order; {remedy or 'use the default method'}"
        )
    with (full := FullModel(context)).running():
        motion = full.motion
        context.open_checkpoint(structure_journal(context.elimination, request, context.options))
        if if_safe and not motion.is_dissipative:
            raise UnsuitableError("its matrices do not show it to be stable")
        return _OF_STRUCTURES[options.method].fit(full, options, None)


def _refusal(method: str, error: UnsuitableError) -> ValueError:
    remedy = "" if isinstance(error, TooManyModesError) else '; use method="balanced"'
    return ValueError(f'method="{method}" cannot reduce this model, because {error}{remedy}')


def _discard_checkpoint(context: ReductionContext) -> None:
    """Remove the one that this call has opened. It holds no more than a few proofs."""
    with context.running() as run, context.system.layout.collective():
        if run.journal is not None and context.system.layout.rank == 0:
            Path(run.journal.file.path).unlink(missing_ok=True)
        run.journal = None
