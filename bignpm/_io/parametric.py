"""A parametric system as the variables of a file, beside those of its system at ``p = 0``."""

from dataclasses import replace
from typing import Any

from bignpm._eigen.checkpoint.fingerprint import digest
from bignpm._io.contents import Contents
from bignpm._io.read import reading
from bignpm._io.record import packed, unpacked
from bignpm._io.system import digests, require_entries, system_variables
from bignpm._lti.system import System, state_space
from bignpm._mor.parametric.reduced import ReducedParametricSystem
from bignpm._mor.parametric.reduction import FamilyCut, Lift
from bignpm._mor.parametric.system import ParametricSystem
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import ModelWarning, warn

RANGES = "parameter_ranges"
_RECORD = "parameter_record"


def family_variables(
    family: ParametricSystem, cut: FamilyCut | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The small variables, and those with a row for each full state. `cut` is that of a model."""
    small = system_variables(family.system) | require_entries(_terms(family))
    small[RANGES] = family.ranges
    if cut is None:
        return small, {}
    stored = cut.to_store(bases=False)
    small |= {_RECORD: packed({"digests": _digests(family), "cut": stored}), "x0": cut.start}
    if (lift := cut.reduction.lift) is None:
        return small, {}
    return small, {"trial_basis": lift.basis, "trial_units": lift.units[:, None]}


def with_parameters(system: System, contents: Contents) -> System | ParametricSystem:
    """The family of which the file's system is the one at ``p = 0``, if it has ranges."""
    if RANGES not in contents.variables:
        return system
    with reading(contents.path):
        ranges = contents.matrix(RANGES).reshape(-1, 2)
        names = [[f"parameter_{role}{k + 1}" for k in range(len(ranges))] for role in "AE"]
        A, E = (
            [contents.matrix(x) if x in contents.variables else None for x in each]
            for each in names
        )
        family = ParametricSystem(system, A=A, E=E, ranges=ranges)
        if _RECORD not in contents.variables:
            return family
        record = unpacked(contents.variables[_RECORD])
        if record["digests"] != _digests(family):
            warn(
                f"the matrices or the ranges of {contents.path} differ from those that its error "
                "report belongs to, so it is read as a plain ParametricSystem",
                ModelWarning,
            )
            return family
        cut = record["cut"]
        if "trial_basis" in contents.variables:
            basis, units = contents.matrix("trial_basis"), contents.matrix("trial_units")[:, 0]
            surrogate = cut.reduction.surrogate
            rows = cut.reduction.full_order // surrogate.degree
            if (*basis.shape, len(units)) != (rows, surrogate.size, rows):
                raise ValueError(f"its basis must be {rows:,} × {surrogate.size}, as it was saved")
            lift = Lift(RowLayout(rows), basis, units)
            cut = cut._replace(reduction=replace(cut.reduction, lift=lift))
    return ReducedParametricSystem(cut)


def _terms(family: ParametricSystem) -> dict[str, Any]:
    """They are counted from 1, as in MATLAB."""
    roles = ("A", family.A), ("E", family.E)
    return {f"parameter_{role}{k}": X for role, terms in roles for k, X in enumerate(terms, 1)}


def _digests(family: ParametricSystem) -> tuple[Any, ...]:
    matrices = [X for X in (*_terms(family).values(), family.ranges) if X is not None]
    own = (digest(RowLayout(X.shape[0]), X) for X in matrices)
    return *digests(state_space(family.system)), *own
