"""The plan of an attempt: which matrices it solves, under which transformation, in which units.

An attempt ends with a result, or with the plan of the next one. A checkpoint holds the plan, so a
resumed call goes on with the attempt at which it was stopped.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bignpm._linalg.invariant import Invariant, dump_invariant, load_invariant
from bignpm._run.document import Document, optional_block
from bignpm._util.types import Array


class Similarity(NamedTuple):
    """A diagonal similarity of the caller's matrices that makes eigenvalues less sensitive."""

    logs: Array  # of the units of all n states, on every rank
    searches: int  # for such units, that the call has made


class Translating(NamedTuple):
    """An end of the spectrum is sought with products, as the part furthest from `centre`."""

    centre: complex
    edge: complex  # about where the cut lies
    radius: float  # about the spectral radius
    centred: bool  # whether the centre is near the middle of the spectrum
    moves_left: int  # of the centre
    dense: bool = False  # whether to take the whole Schur form instead
    final: bool = False  # whether shift-invert has been tried


class Factoring(NamedTuple):
    """An end of the spectrum is sought by shift-invert."""

    found: Invariant | None = None  # at earlier shifts
    shift: complex | None = None  # at which the next solve is, if that has been chosen
    n_sought: int = 1  # the eigenvalues that it is to find


class ShiftAttempt(NamedTuple):
    """Where shift-invert factors its matrix: at σ, which is the shift plus `offset`."""

    number: int = 0
    offset: float = 0.0


_AT_THE_SHIFT = ShiftAttempt()


@dataclass(frozen=True, eq=False)
class Scaling:
    """The units of the states in which the operator is applied."""

    diagonal: Array | None  # None for the caller's own
    final: bool = False  # whether nothing better is to be sought


@dataclass(frozen=True, eq=False)
class Plan:
    """The choices of one attempt, from the outermost to the innermost."""

    similarity: Similarity | None = None  # None for the matrices as they were given
    by_components: bool | None = None  # None until the matrix has been tested for reducibility
    route: Translating | Factoring | None = None  # for any `which` but the dominant one
    shift: ShiftAttempt | None = _AT_THE_SHIFT  # None once an automatic shift is abandoned
    slicing: bool = True  # whether spectrum slicing is still to be tried at a shift
    scaling: Scaling | None = None  # None until it is chosen
    short: bool = False  # whether the short path is still to be tried
    start: Array | None = None  # what an automatic shift has found, if that may not be dominant

    @property
    def units(self) -> Array | None:
        """The diagonal of the scaling, or None for the caller's units."""
        return None if self.scaling is None else self.scaling.diagonal

    def with_components(self, by_components: bool) -> "Plan":
        """The plan that begins again on the same matrix, by its components or as a whole."""
        return Plan(self.similarity, by_components)

    def with_route(self, route: Translating | Factoring) -> Self:
        """The plan for another route, on which σ begins at the shift again."""
        plan = self.with_sigma(_AT_THE_SHIFT) if isinstance(route, Factoring) else self
        return replace(plan, route=route, shift=_AT_THE_SHIFT)

    def with_sigma(self, shift: ShiftAttempt) -> Self:
        """The plan for another σ. Units that were chosen for the old one are chosen again."""
        scaling = self.scaling if self.scaling and self.scaling.final else None
        return replace(self, shift=shift, scaling=scaling)

    def with_units(self, diagonal: Array) -> Self:
        """The plan for a second and final scaling, in which σ begins at the shift again."""
        scaling = Scaling(diagonal, final=True)
        return replace(self, scaling=scaling, shift=_AT_THE_SHIFT, start=None)


def dump_plan(plan: Plan) -> Document:
    """The plan's keys in a checkpoint. A resumed call takes `start` from the solve that gave it."""
    shift, scaling = plan.shift, plan.scaling
    saved: Document = {
        "route": plan.route and _dump_route(plan.route),
        "shift": shift and {"attempt": shift.number, "offset": shift.offset},
        "scaling": scaling and {"diagonal": optional_block(plan.units), "final": scaling.final},
    }
    if plan.slicing:
        saved["slicing"] = True
    if plan.short:
        saved["short"] = True
    if plan.by_components is not False:
        saved["components"] = plan.by_components
    if plan.similarity is not None:
        saved["similarity"] = {"logs": plan.similarity.logs, "searches": plan.similarity.searches}
    return saved


def load_plan(saved: Document) -> Plan:
    """The inverse of `dump_plan`."""
    similarity, shift, scaling = saved.get("similarity"), saved["shift"], saved["scaling"]
    return Plan(
        similarity=similarity and Similarity(similarity["logs"], similarity["searches"]),
        by_components=saved.get("components", False),
        route=saved["route"] and _load_route(saved["route"]),
        shift=shift and ShiftAttempt(shift["attempt"], shift["offset"]),
        slicing=saved.get("slicing", False),
        short=saved.get("short", False),
        scaling=scaling and Scaling(scaling["diagonal"], scaling["final"]),
    )


def _dump_route(route: Translating | Factoring) -> Document:
    if isinstance(route, Translating):
        points = {"centre": np.array([route.centre]), "edge": np.array([route.edge])}
        flags = {"centred": route.centred, "dense": route.dense, "final": route.final}
        return {
            "translating": points | flags | {"radius": route.radius, "moves_left": route.moves_left}
        }
    found, shift = route.found, None if route.shift is None else np.array([route.shift])
    invariant = found and dump_invariant(found)
    return {"factoring": {"found": invariant, "shift": shift, "count": route.n_sought}}


def _load_route(saved: Document) -> Translating | Factoring:
    if route := saved.get("translating"):
        points = route["centre"].item(), route["edge"].item()
        rest = route["centred"], route["moves_left"], route["dense"], route["final"]
        return Translating(*points, route["radius"], *rest)
    found, shift, count = (saved["factoring"][key] for key in ("found", "shift", "count"))
    return Factoring(
        found and load_invariant(found), None if shift is None else shift.item(), count
    )
