"""Read a checkpoint of any version as the steps of a journal. No other module knows the old ones.

Up to version 6, an eigensolve's file held its state and no steps. Up to version 5, a reduction had
such a file for each of its eigensolves. Versions 1 and 2 stored each object as
``{"record": class, "fields": {...}}``. The names below are those of such files, and stay as they
are whatever the code comes to call things.
"""

import contextlib
import itertools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bignpm._eigen.checkpoint.file import VERSION, refusal
from bignpm._eigen.checkpoint.problem_file import ProblemFile, eigensolve_file, heading
from bignpm._eigen.krylov.state import MAX_SHIFTS
from bignpm._operators.base import Operator
from bignpm._run.document import Block, Document
from bignpm._run.steps import EIGENSOLVE

_log = logging.getLogger("bignpm")
_JOURNALLING = 6  # the first version that holds a whole reduction in one file
_ELIMINATING = 7  # the first version whose runs leave out the fixed states
_IMPLIED_SETTINGS = {"which": "LM"}  # of a file that is older than the option
_FIRST_RANK = "rank of the first solve's file"  # a step of version 6, if it began from older files
_OPERATORS = {
    "Question": "plain",
    "Remainder": "deflated",
    "Nearest": "shift-invert",
    "NearestOne": "automatic shift-invert",
}
_PROJECTING = 7  # the first version that projects a time-stepper on a Krylov space
_NO_KRYLOV_SPACE = {"name": "whether a Krylov space is tried", "result": False}
_SHIFT_ABANDONED = 6  # the attempt that stood for a run without its automatic shift


def saved_steps(file: ProblemFile, time_step: Callable[[], Operator] | None) -> list[Document]:
    """The steps that a file holds, in the present version; none if there is no file.

    `time_step` gives the operator of a reduction in discrete time, and is None for other runs.
    """
    if (found := heading(file.path, file.layout)) is None:
        return []
    version, settings = found
    if file.eliminated and version < _ELIMINATING:
        with file.layout.collective():
            if file.layout.rank == 0:
                _set_aside(file.path)
        return []
    if time_step and version < _JOURNALLING:
        operator, rank = time_step(), int(settings["r"])
        tol, r = file.settings["tol"], _first_rank(file.settings, rank)
        first = _solve_of_a_reduction(file, file.path, operator, r, tol)
        further = _further_solves(file, operator, set())
        return [_NO_KRYLOV_SPACE, *_impulse_route(rank), *first, *further]
    steps = _read(file, version)
    results = {step["name"]: step["result"] for step in steps if "result" in step}
    steps = [step for step in steps if step["name"] != _FIRST_RANK]
    if time_step and (rank := results.get(_FIRST_RANK, 0)):
        known = {step["name"].partition(": ")[0] for step in steps}
        steps += [*_impulse_route(rank), *_further_solves(file, time_step(), known)]
    if time_step and version < _PROJECTING:
        steps.append(_NO_KRYLOV_SPACE)
    return steps


def _read(file: ProblemFile, version: int) -> list[Document]:
    """The steps of one file, brought up one version at a time."""
    document = file.read(_IMPLIED_SETTINGS)
    try:
        for older in range(version, VERSION):
            document = _STEPS[older](document)
        return document["steps"]
    except (KeyError, TypeError, ValueError) as error:
        fault = f"is a damaged checkpoint: it does not fit its version, {version}"
        raise refusal(file.path, fault) from error


def _set_aside(path: Path) -> None:
    """Rename a file from before fixed states were eliminated, for a problem that has some.

    Its vectors belong to other matrices, and its results may be wrong, so the run begins again.
    """
    names = (path.with_name(f"{path.name}.old{number or ''}") for number in itertools.count())
    kept = path.rename(next(name for name in names if not name.exists()))
    _log.info("beginning again without the fixed states; the old checkpoint is now %s", kept)


def _first_rank(request: dict[str, str], saved: int) -> int:
    """The r of the first eigensolve that version 5 made for a request: `saved`, if that can be."""
    n, r, candidates = (
        int(value) if (value := request.get(name, "")).isdigit() else 0
        for name in ("n", "r", "candidates")
    )
    if request["method"] == "modal":
        spare = 4 if request.get("select") == "contribution" else 1
        return candidates or min(n, spare * r or 16)
    return n if n <= 300 else min(saved, 64, max(2 * (r or 16), 8))


def _impulse_route(rank: int) -> list[Document]:
    """The choices that lead a reduction to the eigensolves of version 5."""
    return [
        {"name": "whether shifted solves pay", "result": False},
        {"name": "slow poles", "result": rank},
    ]


def _further_solves(file: ProblemFile, operator: Operator, known: set[str]) -> Iterator[Document]:
    """The steps in ``path.2``, ``path.3`` and so on, but for the solves that are `known`."""
    with contextlib.suppress(ValueError):  # a file of that name may be anything
        for number in itertools.count(2):
            path = file.path.with_name(f"{file.path.name}.{number}")
            if (found := heading(path, file.layout)) is None:
                return
            r, tol = int(found[1]["r"]), found[1]["tol"]
            steps = _solve_of_a_reduction(file, path, operator, r, tol)
            yield from (step for step in steps if step["name"].partition(": ")[0] not in known)


def _solve_of_a_reduction(
    file: ProblemFile, path: Path, operator: Operator, r: int, tol: str
) -> list[Document]:
    """The steps of the eigensolve at `path`, under their names in the reduction's `file`."""
    shift, found = file.settings["shift"], heading(path, file.layout)
    assert found is not None
    request = {"r": r, "tol": tol, "which": "LM", "shift": shift, "method": "auto"}
    solve = eigensolve_file(path, file.layout, operator.with_measured_noise()[0], request)
    part = f"modes, r={r}, shift={shift}, tol={float(tol):g}"
    return [step | {"name": f"{part}: {step['name']}"} for step in _read(solve, found[0])]


def _from_version_1(document: Document) -> Document:
    """There, only the Krylov basis of a running solve could be scaled, and held its scaling."""
    *finished, running = solves = document["run"][1]
    state, scaling = running[0]["fields"], running[0]["fields"].get("scaling")
    if scaling is not None:
        state["best"], running[1] = None, state["scaled_norm"]
        for result, _, _ in finished:
            result["unscaled"] = True
        if finished and finished[-1][2] == running[2]:  # the left solve has the inverse scaling
            scaling = Block(1 / scaling.array)
    shift, _, counts = document["run"]
    units = {"record": "Units", "fields": {"scaling": scaling, "final": False}}
    return document | {"run": [shift, solves, counts, units]}


def _from_version_2(document: Document) -> Document:
    (attempt, offset), solves, (products, history, rng), units = document["run"]
    units = _fields(units)
    return {
        "settings": document["settings"],
        "fingerprints": document["fingerprints"],
        "products": products,
        "history": history,
        "rng": _fields(rng),
        "shift": None if attempt == _SHIFT_ABANDONED else {"attempt": attempt, "offset": offset},
        "scaling": units and {"diagonal": units["scaling"], "final": units["final"]},
        "solves": [
            {"operator": _OPERATORS[kind], "norm": norm} | _stage(record)
            for record, norm, kind in solves
        ],
    }


def _from_version_3(document: Document) -> Document:
    """There, every filter was a polynomial in the solve's operator."""
    for solve in document["solves"]:
        if state := solve.get("krylov_schur"):
            state |= {"shifts_left": MAX_SHIFTS, "largest": 0.0}
            state["decomposition"]["filter"] |= {"sigma": None, "solves": np.zeros((0, 3))}
    return document


def _from_version_4(document: Document) -> Document:
    """There, only the dominant eigenvalues were sought, or those nearest a shift."""
    if "route" in document:  # no checksum covers the version
        raise ValueError("a key of a later version")
    return document | {"route": None}


def _from_version_5(document: Document) -> Document:
    """There, the ADI test began again in each call."""
    if "adi" in document:
        raise ValueError("a key of a later version")
    return document | {"adi": None}


def _from_version_6(document: Document) -> Document:
    """There, an eigensolve saved itself, and floating nodes had no references."""
    if "digest" in document["fingerprints"]["A"]:
        raise ValueError("a key of a later version")
    _merge_subspaces(document)
    if "steps" not in document:
        state = {key: document[key] for key in document if key not in ("settings", "fingerprints")}
        return {"steps": _eigensolve("", state)}
    steps = []
    for step in document["steps"]:
        if "state" in step and step["name"].startswith(("modes, r=", "poles nearest")):
            steps += _eigensolve(f"{step['name']}: ", step["state"])
        else:
            steps.append(step)
        if step["name"] == "units of the equations":  # so the states are those without references
            steps.append({"name": "whether floating nodes have references", "result": False})
        if step["name"] == "units":  # so only a definite pencil is projected on one basis
            steps.append({"name": "signs of a dissipative pencil", "result": None})
    return {"steps": steps}


def _merge_subspaces(value: Any) -> None:
    """In place, give all invariant subspaces of version 6 the keys that they now share."""
    if isinstance(value, dict) and value.keys() >= {"T", "basis", "left_basis", "diagonal"}:
        if value.get("scaled"):  # an eigensolve's result, which held the units of its scaled form
            value["scaled"]["diagonal"] = value["diagonal"]
        value.setdefault("residual_norms", None)
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _merge_subspaces(item)


def _eigensolve(prefix: str, state: Document) -> list[Document]:
    """The steps of an eigensolve, from its state in version 6."""
    return [{"name": prefix + EIGENSOLVE, "state": state}]


_STEPS = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
    5: _from_version_5,
    6: _from_version_6,
}


def _stage(record: Document) -> Document:
    old = _fields(record)
    if record["record"] == "Ritz":
        return {"result": _partial_schur(old), "unscaled": "unscaled" in record}
    stagnation = {"stagnation": _stagnation(old["patience"])}
    if record["record"] == "PowerState":
        return {"power": _renamed(old, "basis", "step", next_test="next_look") | stagnation}
    state = {
        "decomposition": _decomposition(old["krylov"]),
        "best": old["best"] and _partial_schur(old["best"]),
        "reported": old["pending"] is not None,
        "reviewed_residual": old["patience"]["reviewed"],
        **_renamed(old["policy"], scale="unit", max_degrees="ceilings"),
        **_renamed(old, inner_tol="trigger", threshold_ratio="headroom", retries="setbacks"),
    }
    return {"krylov_schur": state | stagnation}


def _partial_schur(old: Document) -> Document:
    same = "basis", "T", "Z", "rounding", "residual", "gap", "dominant"
    return _renamed(old, *same, residual_norms="noise", error_ratios="errors", ends_at_gap="closed")


def _decomposition(old: Document) -> Document:
    return {
        "filter": _renamed(
            old["filter"], "family", "steps", "directions", root_radius="inner_radius"
        ),
        "restarts": [
            _renamed(form, "T", "Z", "S") | {"kept": kept} for form, kept in old["restarts"]
        ],
        **_renamed(old, "H", "size", basis="V", block_size="width"),
        **_renamed(old, start_block="gaussian", locked_values="inherited"),
    }


def _stagnation(old: Document) -> Document:
    return _renamed(
        old,
        "work",
        least_distance="distance",
        most_converged="converged",
        resets="comebacks",
        work_at_progress="work_at_gain",
        tests_since_progress="looks_since_gain",
    )


def _renamed(old: Document, *same: str, **new_names: str) -> Document:
    return {key: old[key] for key in same} | {new: old[key] for new, key in new_names.items()}


def _fields(value: Any) -> Any:
    """A value with each record and each wrapped dictionary in it as a plain dictionary."""
    if isinstance(value, dict):
        inner = value["fields"] if "record" in value else value["dict"]
        return {key: _fields(item) for key, item in inner.items()}
    return [_fields(item) for item in value] if isinstance(value, list) else value
