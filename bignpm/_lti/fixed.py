"""A system without its fixed states, which has the same response.

A fixed state that no input drives stays at zero, and is left out. One that an input drives is a
known multiple of that input, and leaves terms in B and D. Where that cannot be said, as with a
singular E or an output that reads the reaction force, the state stays, in an equation of ordinary
size from which the penalty has gone.
"""

import logging
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bignpm._fixed.free import FreeStates
from bignpm._fixed.rows import PENALTY, FixedRows
from bignpm._fixed.state_map import StateMap
from bignpm._linalg.norms import largest_entry
from bignpm._linsolve.solvers import linear_solver
from bignpm._lti.state_space import StateSpace
from bignpm._operators.rows import diagonal_matrix, product, scaled
from bignpm._util.errors import LinearSolveError, ModelWarning, warn
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
# A port may gain this share of its largest entry through a penalty, unseen.
_NEGLIGIBLE = 10 / PENALTY
# A weight above this share of a row's largest belongs to its penalty.
_PART_OF_PENALTY = 1e3 / PENALTY
_GROWS = 1e-9  # the least real part of an unstable pole, over its modulus


@dataclass(frozen=True, eq=False)
class Elimination:
    """The `whole` system, the `system` of its free states, and the map between their `states`."""

    whole: StateSpace
    system: StateSpace
    states: StateMap
    unit_rows: Array | None = None  # a mask of the states left out that have poles of ordinary size

    @classmethod
    def trivial(cls, system: StateSpace) -> Self:
        """The system with all its states."""
        return cls(system, system, StateMap(FreeStates(system.layout)))

    @property
    def is_trivial(self) -> bool:
        """Whether the system has no fixed states."""
        return self.system is self.whole


@dataclass(frozen=True, eq=False)
class _Roles:
    """What holds each fixed state, and what acts on it. The masks run over the equations."""

    rows: FixedRows
    unit: Array  # a unit row, whose pole is of ordinary size
    instant: Array  # algebraic, or held by a penalty with which it settles at once
    penalised: Array
    driven: Array  # moved by an input
    sensed: Array  # read by an output with the factor of its penalty

    @classmethod
    def of(cls, system: StateSpace) -> Self | None:
        """None if the matrices show no fixed state."""
        if (rows := FixedRows.of(system.A, system.E)) is None:
            return None
        unit, instant = _unit_rows(system, rows), rows.algebraic | _penalties(system, rows)
        if rows.form.order == 2:  # an input in ``x' = v`` is no force
            pushed = rows.form.of_positions(_shares(system, system.B)) != 0
            unit, instant = unit & ~pushed, instant & ~pushed
        penalised = (unit | instant) & (rows.weights.max(axis=0) >= PENALTY)
        driven = _are_driven(system, rows, penalised, unit | instant)
        sensed = penalised & ~driven & _are_sensed(system, rows, penalised)
        return cls(rows, unit, instant, penalised, driven, sensed)

    @property
    def idle(self) -> Array:
        """The states that stay at zero, and can be left out."""
        return (self.unit | self.instant) & ~(self.driven | self.sensed)

    @property
    def prescribed(self) -> Array:
        """The states that are a multiple of the inputs, with no derivative in their equation."""
        weights = self.rows.weights
        static = (weights[1:] <= _PART_OF_PENALTY * weights[0]).all(axis=0)
        return self.driven & self.instant & static


def eliminated(system: StateSpace, quiet: bool = False) -> Elimination:
    """The system without its fixed states.

    Unless it is `quiet`, as suits a caller who keeps them all, it warns of leaving out an unstable
    pole.
    """
    if system.at_rest is not None:
        free = FreeStates(system.layout, system.at_rest)
        states = StateMap(free, lasting=free.fixed)
        return Elimination(system, restricted(system, free), states, free.fixed)
    roles = _Roles.of(system)
    if roles and not (quiet or system.dt):
        unstable = roles.idle & roles.unit & _grow(roles.rows)
        if count := system.layout.count(unstable):
            warn(
                f"{count} equations look like boundary conditions, as each holds one state and no "
                "input; their unstable pole is left out",
                ModelWarning,
            )
    return _elimination(system, roles)


def without_penalties(system: StateSpace) -> tuple[Elimination, Array]:
    """Eliminate only the states that settle at once, so that any first state can be followed.

    Also returns a mask of all the fixed states that no input drives.
    """
    if (roles := _Roles.of(system)) is None:
        return _elimination(system, None), np.zeros(system.layout.rows, bool)
    instant = roles.instant & ~(roles.driven & roles.rows.algebraic)
    settling = replace(roles, unit=roles.unit & roles.penalised, instant=instant)
    return _elimination(system, settling), roles.rows.form.states(roles.idle)


def _elimination(system: StateSpace, roles: _Roles | None) -> Elimination:
    """Leave out the idle and the prescribed states, and take the penalties out of the others."""
    layout = system.layout
    if roles is None or not layout.any(
        roles.idle | roles.sensed | (roles.driven & (roles.instant | roles.penalised))
    ):
        return Elimination.trivial(system)
    rows, form, idle = roles.rows, roles.rows.form, roles.idle
    outputs = _shares(system, system.C.T) != 0
    read = rows.are_read() | outputs | (form.of_positions(1.0 * outputs) != 0)
    slow = idle & roles.unit & ~roles.instant
    unit_rows, lasting = form.states(slow), form.states(slow & read)
    for known in roles.prescribed, np.zeros_like(idle):  # the second always succeeds
        tamed, units = _tamed(system, rows, roles.driven & roles.penalised & ~known, roles.sensed)
        free = FreeStates(layout, form.states(idle | known))
        if (found := _with_inputs(tamed, rows, free, known)) is not None:
            break
    assert found is not None
    return Elimination(system, found[0], StateMap(free, found[1], lasting, units), unit_rows)


def _unit_rows(system: StateSpace, rows: FixedRows) -> Array:
    """Which equations hold their state constant, or are an assembler's unit rows beside a mass."""
    if system.dt:
        penalised = rows.weights[0] >= PENALTY
        return rows.balanced & (penalised | (abs(rows.poles - 1) < _GROWS))
    constant = rows.lone & (rows.diagonals[0] == 0)
    return constant | (rows.unit & (system.E is not None))


def _penalties(system: StateSpace, rows: FixedRows) -> Array:
    """Which penalties settle their state at once. One of the wrong sign is an unstable pole."""
    return rows.heavy if system.dt else rows.stiff & ~_grow(rows)


def _grow(rows: FixedRows) -> Array:
    """Which equations have an unstable pole on their own, in continuous time."""
    first, *others = rows.diagonals
    with np.errstate(invalid="ignore"):
        turned = np.array(others) * np.sign(first).conj()
        return (turned.real < -_GROWS * abs(turned)).any(axis=0)


def _shares(system: StateSpace, ports: Array, among: Array | None = None) -> Array:
    """For each state, the most that it has of any port, over that port's largest entry `among`."""
    shares = np.zeros(len(ports))
    for port in ports.T:
        size = largest_entry(system.layout, port if among is None else port[among])
        with np.errstate(over="ignore"):
            shares = np.maximum(shares, abs(port) / size if size else np.where(port, np.inf, 0))
    return shares


def _are_driven(system: StateSpace, rows: FixedRows, penalised: Array, fixed: Array) -> Array:
    """Which fixed states an input moves. An ordinary load does not move a penalised one."""
    shares = _shares(system, system.B, ~fixed)
    return fixed & (shares > np.where(penalised, _NEGLIGIBLE * rows.weights.max(axis=0), 0))


def _are_sensed(system: StateSpace, rows: FixedRows, penalised: Array) -> Array:
    """Which states an output reads with such a factor that their leak counts."""
    form = rows.form
    shares = _shares(system, system.C.T, ~form.states(penalised)).clip(max=np.finfo(float).max)
    return np.maximum(shares, form.of_positions(shares)) * rows.leaks.clip(max=1) > _NEGLIGIBLE


def _tamed(
    system: StateSpace, rows: FixedRows, driven: Array, sensed: Array
) -> tuple[StateSpace, Array | float]:
    """Divide the driven equations and the sensed states by their penalties. Also the units."""
    form, layout = rows.form, system.layout
    if not layout.any(driven | sensed):
        return system, 1.0
    largest = rows.weights.max(axis=0)
    factors = 1 / np.where(driven | sensed, largest, 1)
    kept = (driven | sensed) & (rows.weights > _PART_OF_PENALTY * largest)
    A, E = form.pencil(
        [
            scaled(form.term(power), 1.0 * ~driven, 1.0 * ~sensed)
            + diagonal_matrix(layout, factors * diagonal)
            for power, diagonal in enumerate(rows.diagonals * kept)
        ]
    )
    units = np.where(
        form.states(sensed), np.maximum(sensed * factors, form.at_positions(sensed * factors)), 1
    )
    B = system.B * np.where(driven, factors, 1)[:, None]
    return replace(system, A=A, E=E, B=B, C=system.C * units), units[:, None]


def restricted(system: StateSpace, free: FreeStates) -> StateSpace:
    """The equations of the free states, while the others are zero."""
    if not free.count:
        return system
    A, E, B, C = (
        free.matrix(system.A),
        free.matrix(system.E),
        free.part(system.B),
        free.part(system.C.T).T,
    )
    return StateSpace(A, B, C, system.D, E, system.dt, free.solver(system.solver), free.layout)


def _with_inputs(
    system: StateSpace, rows: FixedRows, free: FreeStates, known: Array
) -> tuple[StateSpace, Array | None] | None:
    """The free system where the `known` states follow the inputs, and the feed. None if none is.

    With ``x = z + Σ sᵏ Wₖ u``, the free rows of each Wₖ are chosen so that no derivative of u is
    left in the equations for z. That takes a solve with E, where E links free and known states.
    """
    inner, layout = restricted(system, free), system.layout
    if not layout.any(known):
        return inner, None
    values = system.B * (known / np.where(known, rows.diagonals[0], 1))[:, None]
    feeds = [rows.form.at_positions(values), *[values] * (rows.form.order - 1)]
    pushed = np.zeros_like(system.B)
    for power, given in reversed(list(enumerate(feeds))):
        rest = free.part(pushed - product(system.mass, given))
        try:
            if layout.any(rest):
                solver = linear_solver(inner.mass, system.builtin_solver, solves=system.inputs)
                rest = solver.solve_and_refine(inner.mass, rest)
        except LinearSolveError as error:
            _log.info("the driven states stay, because %s", error)
            return None
        feed = given + free.padded(rest)
        seen, pushed = layout.sum(system.C @ feed), product(system.A, feed)
        if power and seen.any():  # an output reads the derivative of an input
            return None
    return replace(inner, B=free.part(system.B + pushed), D=system.D + seen), feed
