"""A reduction's checkpoint: whose it is, and the form in which it holds an eigensolve."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bignpm._eigen.checkpoint.fingerprint import block_fingerprint, digest, fingerprints
from bignpm._eigen.checkpoint.problem_file import ProblemFile, heading
from bignpm._eigen.checkpoint.resume import open_journal
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.result import Progress, SolverData, Subspace, solver_data
from bignpm._linalg.invariant import dump_invariant, load_invariant
from bignpm._lti.fixed import Elimination
from bignpm._lti.state_space import StateSpace
from bignpm._operators.matrices import wrap
from bignpm._operators.rows import layout_of
from bignpm._parallel.layout import RowLayout
from bignpm._run.document import Block, Document, optional_block
from bignpm._run.journal import Journal
from bignpm._run.steps import forget, once
from bignpm._util.errors import (
    AccuracyWarning,
    ConvergenceError,
    NoGapWarning,
    RoundingError,
    noted,
    warn,
)

_WARNINGS = {"accuracy": AccuracyWarning, "no gap": NoGapWarning}
_DIGEST = 12  # hexadecimal digits that tell one D from another


def reduction_journal(
    elimination: Elimination,
    request: dict[str, Any],
    options: SolverOptions,
    layout: RowLayout | None = None,
) -> Journal | None:
    """The journal of a reduction's checkpoint, if any. By default its rows are the free states."""
    if options.checkpoint is None:
        return None
    system, layout = elimination.whole, layout or elimination.system.layout
    settings, eliminated = settings_of(system, request, options), not elimination.is_trivial
    file = ProblemFile(
        options.checkpoint, layout, settings, system_fingerprints(system), eliminated
    )
    time_step = (lambda: elimination.system.operator) if system.has_steps else None
    return open_journal(file, options.checkpoint_every, time_step)


def structure_journal(
    elimination: Elimination, request: dict[str, Any], options: SolverOptions
) -> Journal | None:
    """The same for a structure. Its rows are degrees of freedom, whatever the number of ranks."""
    if options.checkpoint is None:
        return None
    whole, free = elimination.whole.second_order, elimination.system.second_order
    assert whole is not None
    assert free is not None
    M, D, K, B, C, velocity_C = whole
    found = {name: fingerprints(wrap(X, name))["A"] for name, X in {"M": M, "D": D, "K": K}.items()}
    ports = {"B": B, "C": C.T, "velocity_C": velocity_C.T}
    found |= {name: block_fingerprint(layout_of(M), X) for name, X in ports.items()}
    settings = settings_of(elimination.whole, request, options)
    file = ProblemFile(options.checkpoint, layout_of(free.M), settings, found)
    return open_journal(file, options.checkpoint_every)


def saved_settings(options: SolverOptions, layout: RowLayout) -> dict[str, str] | None:
    """Those of the call whose checkpoint is to be resumed, if there is one."""
    found = None if options.checkpoint is None else heading(Path(options.checkpoint), layout)
    return found and found[1]


def solved_once(
    layout: RowLayout, name: str, solve: Callable[[], Subspace], budget: int | None
) -> Subspace:
    """The outcome of an eigensolve: its result and its warnings, or that it has stalled.

    A stall is not taken on trust under another `budget`, with which the solve may go further.
    """
    fresh: list[Subspace | ConvergenceError] = []

    def outcome() -> Document:
        try:
            with noted() as given:
                fresh.append(found := solve())
        except ConvergenceError as error:
            if error.reason != "stalled":
                raise
            fresh.append(error)
            partial = error.partial and _dump_subspace(error.partial)
            failure = {"message": str(error), "rounding": isinstance(error, RoundingError)}
            return {"subspace": partial, "warnings": [], "failure": failure | {"budget": budget}}
        warnings = [
            [kind, message]
            for message, category in given
            for kind in _WARNINGS
            if category is _WARNINGS[kind]
        ]
        return {"subspace": _dump_subspace(found), "warnings": warnings, "failure": None}

    saved = once(name, outcome)
    if saved["failure"] and saved["failure"]["budget"] != budget:
        forget(name)
        saved = once(name, outcome)
    result = fresh.pop() if fresh else _replayed(layout, saved)
    if isinstance(result, ConvergenceError):
        raise result
    return result


def _replayed(layout: RowLayout, saved: Document) -> Subspace | ConvergenceError:
    found = saved["subspace"] and _load_subspace(layout, saved["subspace"])
    if failure := saved["failure"]:
        error = RoundingError if failure["rounding"] else ConvergenceError
        return error(failure["message"], found)
    for kind, message in saved["warnings"]:
        warn(message, _WARNINGS[kind])
    return found


def settings_of(system: StateSpace, request: dict[str, Any], options: SolverOptions) -> Document:
    """What a call must share with the one whose checkpoint it resumes, beside its matrices."""
    D = hashlib.sha256(np.ascontiguousarray(system.D + 0.0, "<c16").tobytes()).hexdigest()[:_DIGEST]
    settings = request | {"tol": options.tol, "shift": options.shift, "n": system.n}
    return settings | {"dt": float(system.dt), "discretisation": system.method, "D": D}


def system_fingerprints(system: StateSpace) -> Document:
    """No matrix is factored, and the noise of an operator is allowed for."""
    A = system.measured_A if system.is_stepper else wrap(system.A, "A").with_measured_noise()[0]
    found = fingerprints(A)
    if system.E is not None:
        found["E"] = fingerprints(wrap(system.E, "E").with_measured_noise()[0])["A"]
    ports = {"B": system.B, "C": system.C.T}
    found |= {name: block_fingerprint(system.layout, M) for name, M in ports.items()}
    if system.origin is not None:  # this C comes from solves, whose rounding depends on the ranks
        found["C"]["digest"] = digest(system.layout, system.origin.system.C.T)
    return found


def _dump_subspace(found: Subspace) -> Document:
    data = solver_data(found)
    return {
        "basis": Block(found.basis),
        "T": found.projected,
        "left_basis": optional_block(found.left_basis),
        "residual": found.residual,
        "residual_norms": data.residual_norms,
        "backward_error": data.backward_error,
        "gap": found.gap,
        "condition_numbers": found.condition_numbers,
        "products": found.products,
        "history": found.history,
        "scaled": data.scaled and dump_invariant(data.scaled),
    }


def _load_subspace(layout: RowLayout, saved: Document) -> Subspace:
    scaled = saved["scaled"] and load_invariant(saved["scaled"])
    shared = layout if layout.size > 1 else None
    return Subspace(
        basis=saved["basis"],
        projected=saved["T"],
        residual=saved["residual"],
        gap=saved["gap"],
        products=saved["products"],
        history=tuple(Progress(*entry) for entry in saved["history"]),
        left_basis=saved["left_basis"],
        condition_numbers=saved["condition_numbers"],
        _data=SolverData(shared, saved["residual_norms"], saved["backward_error"], scaled),
    )
