"""A system as the variables of a file, and what a saved one holds beside its matrices."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.checkpoint.fingerprint import digest
from bignpm._fixed.free import FreeStates
from bignpm._fixed.state_map import StateMap
from bignpm._io.contents import Contents
from bignpm._io.read import reading
from bignpm._io.record import packed, unpacked
from bignpm._io.subspace import subspace_from, subspace_variables
from bignpm._lti.state_space import Origin, StateSpace
from bignpm._lti.system import System, state_space, system_of
from bignpm._mor.reduced import ReducedSystem
from bignpm._mor.reduction import Bases, Cut, Reduction
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.types import Array

_RECORD = "bignpm_record"
_MECHSS = "M", "damping", "K", "forces", "F", "G"  # with D, the arguments of MATLAB's mechss
_SUBSPACE = "subspace_"  # how the names of a reduced model's subspace begin


def system_variables(system: System) -> dict[str, Any]:
    """The matrices of a system, and what a discretised or a second-order one remembers."""
    full = state_space(system)
    variables = _matrices(full) | {"Ts": system.dt}
    if full.origin is None and full.at_rest is None and not full.is_second_order:
        return variables
    record: dict[str, Any] = {"digests": digests(full), "at_rest": full.at_rest, "origin": None}
    if full.is_second_order:
        record["dofs"] = full.dofs
    if full.origin is not None:
        variables |= _matrices(full.origin.system, "continuous_")
        record["origin"] = full.origin.method, full.origin.warning
    return variables | {_RECORD: packed(record)}


def reduced_variables(rom: ReducedSystem, cut: Cut) -> tuple[dict[str, Any], dict[str, Any]]:
    """The small variables of a reduced model, and those with a row for each full state."""
    reduction = cut.reduction
    as_reduced = StateSpace.checked(*cut.model, cut.D, None, reduction.dt, "auto")
    record = {
        "digests": digests(as_reduced),
        "cut": cut._replace(reduction=reduction.without_bases()),
        "error_bound": rom.error_bound,
    }
    small: dict[str, Any] = system_variables(rom)
    small |= {_RECORD: packed(record), "band": reduction.options.band}
    names = "method", "poles", "hankel_singular_values", "error_bound", "x0"
    small |= {name: getattr(rom, name) for name in names}
    if (structure := rom.structure) is not None:
        small |= dict(zip(_MECHSS, structure, strict=True)) | {"dofs": rom.dofs}
    tall = _bases_variables(reduction)
    if reduction.subspace is not None:
        small_part, tall_part = subspace_variables(reduction.subspace)
        small |= {_SUBSPACE + name: value for name, value in small_part.items()}
        tall |= {_SUBSPACE + name: value for name, value in tall_part.items()}
    return small, tall


def with_record(system: System, contents: Contents) -> System:
    """The system as it was saved, if the file has a record of just these matrices."""
    if _RECORD not in contents.variables:
        return system
    full = state_space(system)
    with reading(contents.path):
        record = unpacked(contents.variables[_RECORD])
        if record["digests"] != digests(full):
            warn(
                f"the matrices or the sample time of {contents.path} differ from those that its "
                "error report or its continuous model belong to, so it is read as a plain System",
                ModelWarning,
            )
            return system
        if "cut" in record:
            _restore_bases(record["cut"].reduction, contents)
            return ReducedSystem(record["cut"], record["error_bound"])
        full.at_rest = record["at_rest"]
        full.is_second_order, full.dofs = "dofs" in record, record.get("dofs")
        if record["origin"] is not None:
            A, B, C, D, E = (_optional(contents, f"continuous_{name}") for name in "ABCDE")
            full.origin = Origin(
                StateSpace.checked(A, B, C, D, E, 0, full.solver), *record["origin"]
            )
    return system_of(full)


def digests(system: StateSpace) -> tuple[Any, ...]:
    """What tells whether another program has changed the system in a file."""
    matrices = [M for M in _matrices(system).values() if M is not None]
    return system.dt, *(digest(RowLayout(M.shape[0]), M) for M in matrices)


def _matrices(system: StateSpace, prefix: str = "") -> dict[str, Any]:
    return require_entries({prefix + name: getattr(system, name) for name in "ABCDE"})


def require_entries(matrices: dict[str, Any]) -> dict[str, Any]:
    """The same matrices, unless one of them cannot be written."""
    for name, matrix in matrices.items():
        if not (matrix is None or isinstance(matrix, np.ndarray) or sp.issparse(matrix)):
            raise TypeError(
                f"{name} is an operator or is distributed, and has no entries to save here; "
                "save a reduced model instead"
            )
    return matrices


def _bases_variables(reduction: Reduction) -> dict[str, Array | None]:
    """The bases with a row for every state, and what the fixed states add to them."""
    states, bases = reduction.states, reduction.bases
    if states is None or bases is None:
        return {}
    free = states.free
    return {
        "trial_basis": free.padded(bases.right),
        "test_basis": free.padded(bases.left) if bases.left.shape[1] else None,
        "fixed_states": 1.0 * free.fixed[:, None] if free.count else None,
        "fixed_feed": states.feed,
        "fixed_lasting": None if states.lasting is None else 1.0 * states.lasting[:, None],
        "fixed_units": states.units if np.ndim(states.units) else None,  # type: ignore[dict-item]
    }


def _restore_bases(reduction: Reduction, contents: Contents) -> None:
    """The inverse of `_bases_variables`, and the subspace."""
    n = reduction.full_order
    names = (
        "trial_basis",
        "test_basis",
        "fixed_states",
        "fixed_feed",
        "fixed_lasting",
        "fixed_units",
    )
    right, left, fixed, feed, lasting, units = blocks = [_optional(contents, x) for x in names]
    if any(block is not None and len(block) != n for block in blocks):
        raise ValueError(f"its bases must have {n:,} rows, as the full model had")
    if right is not None:
        free = FreeStates(RowLayout(n), _mask(fixed))
        reduction.states = StateMap(free, feed, _mask(lasting), 1.0 if units is None else units)
        reduction.bases = Bases(free.part(right), free.part(right[:, :0] if left is None else left))
    if f"{_SUBSPACE}basis" in contents.variables:
        renamed = {name.removeprefix(_SUBSPACE): M for name, M in contents.variables.items()}
        reduction.subspace = subspace_from(replace(contents, variables=renamed), None)


def _optional(contents: Contents, name: str) -> Any:
    return contents.matrix(name) if name in contents.variables else None


def _mask(column: Array | None) -> Array | None:
    return None if column is None else column[:, 0] != 0
