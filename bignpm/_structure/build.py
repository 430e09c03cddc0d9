"""Grow a space until it is a surrogate, and confirm that with the caller's matrices.

The Galerkin solution x has the residual r, and that of the transposed structure, y, has q. The
error of the response is then ``qᵀZ⁻¹r``, with ``Z = K + sD + s²M``. Both residuals are orthogonal
to the modes below ``MARGIN · top``, and on the rest Z is positive definite. So the error is at most
about ``κ ‖q‖ ‖r‖``, in the norm of P⁻¹, where κ depends on that margin alone.
"""

import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bignpm._linalg.floating import EPS, TINY
from bignpm._lti.dense import gains
from bignpm._model.structure import Structure
from bignpm._operators.matrices import by_parts, wrap
from bignpm._run.phases import phase
from bignpm._run.steps import once
from bignpm._structure.modes import (
    MARGIN,
    Growth,
    counted,
    find_modes,
    leading_directions,
    lowest_modes,
)
from bignpm._structure.motion import Motion
from bignpm._structure.response import Response, times
from bignpm._structure.rigid import RigidBody
from bignpm._structure.space import Space
from bignpm._structure.surrogate import (
    FIELD,
    LEAST_RATIO,
    MASSLESS,
    UNDAMPED,
    Surrogate,
    lowest_judged,
    with_modal_damping,
)
from bignpm._structure.sweep import Ports, Side, Sweep, frobenius
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
SHARE = 1e-2  # a surrogate is made this much better than the error that it is to measure
_KAPPA = MARGIN / (MARGIN - 1)  # the norm of Z⁻¹ beyond the modes that were found, at the top
_ROUNDED = 1e-8  # a residual below this share of its state is not reduced any further
_ABOVE_ROUNDING = 10  # the least factor from the rounding of a rigid-body mode to the band
_TYPICAL = 0.3  # the share of that rounding by which another solve moves such a mode
_SMALL_SOLVES = 30 * EPS  # the backward error of the small dense solves
_SAFETY = 3  # a factor on what is measured at a few frequencies, or between two steps
_MAX_STEPS = 200  # after the modes; the report then has what was reached
_DAMPING_SHARE = 10  # times the accuracy: what modal damping, which converges slowly, is held to
_LONGER = 1.3  # the factor on the size of the space, between two looks at modal damping


class Request(NamedTuple):
    """A surrogate within `accuracy` of the gain everywhere, with modes to the residual `tol`."""

    accuracy: float
    tol: float
    damping_ratio: tuple[float, ...] | None


@dataclass
class Fit:
    """The expanded part of a space in its modes, whose coordinates are the columns of `turn`."""

    modal: Structure
    turn: Array
    sweep: Sweep
    residuals: tuple[Array, Array]  # of the primal and the dual states, on the frontier

    @property
    def bound(self) -> Array:
        """On the error at each frequency, for ports of unit size."""
        return _KAPPA * frobenius(self.residuals[0]) * frobenius(self.residuals[1])


def build_surrogate(growth: Growth, request: Request) -> tuple[Surrogate, Array]:
    """The surrogate of a structure, and its coordinates in the space."""
    space, motion = growth.space, growth.space.motion
    counts, ports = counted(motion, space.top), _ports(space)
    growth.start(_port_forces(motion, ports), counts[0][1])
    ports = _as_measured(space, ports)
    find_modes(growth, counts, request.tol)
    squares, _, body = lowest_modes(space, counts[0][1])
    lowest = lowest_judged(body.rounding, request.accuracy / SHARE, squares[~body.rigid], space.top)
    lowest = min(lowest or _ABOVE_ROUNDING * body.rounding**0.5, space.top / _ABOVE_ROUNDING)
    ratio = LEAST_RATIO if motion.is_damped else UNDAMPED
    if request.damping_ratio is not None:
        ratio = max(min(ratio, *request.damping_ratio), LEAST_RATIO)
    look = functools.partial(_fit, space, ports, lowest, ratio)

    with phase("fitting the response"):
        for _ in range(_MAX_STEPS):
            misfits, field = _misfits(fit := look(), body, request.accuracy)
            worst = float(np.linalg.norm(misfits, axis=0).max(initial=0))
            _log.info("%d vectors: the residual is %.1e of its aim", space.expanded, worst)
            if worst <= 1:
                break
            growth.expand(leading_directions(misfits), worst * request.tol, len(body.rigid))
        drift: Array | float = 0.0
        if request.damping_ratio is not None:
            fit, drift = _with_settled_damping(growth, fit, look, body, request)
    with phase("confirming the error"):
        name = f"residuals of {space.expanded} vectors of {growth.name}"
        checked, measured = once(name, lambda: _confirmed(space, fit))
    sweep = fit.sweep
    rounding = np.exp(np.interp(np.log(sweep.omega), np.log(checked), np.log(measured)))
    uncertainty = fit.bound + drift + rounding * sweep.primal.norms * sweep.dual.norms
    of_the_gain = MASSLESS + _TYPICAL * body.rounding / sweep.omega**2
    surrogate = Surrogate(
        structure=fit.modal,
        top=space.top,
        shift=space.shift,
        accuracy=request.accuracy,
        body=body,
        ports=ports,
        ratio=ratio,
        omega=sweep.omega,
        uncertainty=uncertainty + of_the_gain * sweep.gain / (ports.scale + TINY),
        field=field,
        checks=len(checked),
    )
    return surrogate, fit.turn


def _ports(space: Space) -> Ports:
    """Their sizes in the norm of the diagonal of P⁻¹, for velocities at the top of the band."""
    motion, (_, _, _, B, C, velocity_C) = space.motion, space.motion.given
    diagonal = abs(motion.stiffnesses) + space.shift**2 * motion.masses
    weights = 1 / np.where(diagonal > 0, diagonal, np.inf)
    inputs, outputs, velocities = (
        motion.layout.sum(weights @ abs(X) ** 2) for X in (B, C.T, velocity_C.T)
    )
    return Ports.of(np.sqrt(inputs), np.sqrt(outputs + space.top**2 * velocities))


def _as_measured(space: Space, ports: Ports) -> Ports:
    """Their sizes in the norm of P⁻¹ itself, as far as the space holds their responses."""
    _, _, _, B, C, velocity_C = space.structure()
    inputs, outputs = (
        np.linalg.norm(B, axis=0),
        np.hypot.reduce(abs(np.hstack([C, space.top * velocity_C])), 1),
    )
    return Ports.of(inputs, ports.outputs if ports.one_sided else outputs)


def _port_forces(motion: Motion, ports: Ports) -> Array:
    """The real forces whose responses begin the space. Collocated outputs add none."""
    _, _, _, B, C, velocity_C = motion.given
    layout, forces = motion.layout, [B]
    for X in C.T, velocity_C.T:
        if X.shape != B.shape or layout.any(X != B):
            forces.append(X @ ports.output_mix)
    both = np.hstack([part(X) for X in forces for part in (np.real, np.imag)])
    return both[:, layout.sum(np.count_nonzero(both, axis=0)) > 0]


def _fit(space: Space, ports: Ports, lowest: float, ratio: float) -> Fit:
    whole, k = space.structure(), space.expanded
    modal, turn = space.in_modes(k)
    sweep = Sweep(Response(modal, space.top), ports, (lowest, space.top), ratio)

    def residual(side: Side, loads: Array, coefficients: list[Array]) -> Array:
        for power, X in enumerate(coefficients):
            loads = loads - sweep.points[:, None] ** power * times(X[k:, :k] @ turn, side.states)
        return loads

    M, D, K, B, C, velocity_C = whole
    forces = sweep.loads(B[k:], sweep.primal.mix)
    probes = sweep.loads(C.T[k:], sweep.dual.mix, velocity_C.T[k:])
    primal, dual = (
        residual(sweep.primal, forces, [K, D, M]),
        residual(sweep.dual, probes, [K.T, D.T, M]),
    )
    return Fit(modal, turn, sweep, (primal, dual))


def _misfits(fit: Fit, body: RigidBody, accuracy: float) -> tuple[Array, float]:
    """The residuals in units of what they are allowed, and the largest beside its elastic state."""
    sweep, misfits, shares = fit.sweep, [], []
    elastic = ~body.mask(len(fit.turn))
    excess = fit.bound * sweep.ports.scale / (accuracy * sweep.gain + TINY**0.5)
    sides = [sweep.primal] if sweep.ports.one_sided else [sweep.primal, sweep.dual]
    for side, residual in zip(sides, fit.residuals, strict=False):
        lengths = side.lengths(elastic)
        shares.append(float((np.linalg.norm(residual, axis=0) / lengths).max()))
        for_response = excess ** (1 / len(sides)) / frobenius(residual)
        weights = np.maximum(1 / (np.sqrt(FIELD * accuracy) * lengths), for_response[:, None])
        misfits.append(residual * np.minimum(weights, 1 / (_ROUNDED * side.norms[:, None])))
    return np.concatenate(misfits, axis=2), shares[0]


def _with_settled_damping(
    growth: Growth, fit: Fit, look: Callable[[], Fit], body: RigidBody, request: Request
) -> tuple[Fit, Array]:
    """Go on until the response with modal damping has settled. Also its last change.

    That damping is a square root of K, and so has no residual. It converges more slowly than the
    undamped response, as it depends on modes far above the band.
    """
    space, ratios = growth.space, request.damping_ratio
    assert ratios is not None

    def damped(modal: Structure, points: Array) -> Array:
        rigid = body.mask(len(modal.M))
        return Response(with_modal_damping(modal, rigid, ratios), space.top).transfer(points)

    for _ in range(_MAX_STEPS):
        points, size = fit.sweep.points, int(space.expanded / _LONGER)
        earlier = space.in_modes(size)[0]
        values = damped(fit.modal, points)
        change = _SAFETY * gains(values - damped(earlier, points)) * (space.size > space.expanded)
        excess = (change / (_DAMPING_SHARE * request.accuracy * gains(values) + TINY)).max()
        _log.info("%d vectors: modal damping changes by %.1e of its aim", space.expanded, excess)
        if excess <= 1:
            break
        aim = _LONGER * space.expanded
        while space.expanded < min(aim, space.size):
            directions = leading_directions(look().residuals[0] / TINY**0.25)
            growth.expand(directions, excess * request.tol, len(body.rigid))
        fit = look()
    return fit, change / fit.sweep.ports.scale


def _confirmed(space: Space, fit: Fit) -> tuple[Array, Array]:
    """Some frequencies, and what the caller's matrices add to the bound there, over ``‖x‖ ‖y‖``.

    The residual is formed anew where the bound is nearest the gain, where rounding is magnified
    most, and at both ends of the band.
    """
    sweep, (M, D, K, B, *_) = fit.sweep, space.motion.given
    sizes = sweep.primal.norms * sweep.dual.norms
    gain, last = sweep.gain + TINY**0.5, len(sweep.omega) - 1
    places = sorted({0, int((fit.bound / gain).argmax()), int((sizes / gain).argmax()), last})
    operators = [wrap(X, "K") for X in (K, D, M)]
    found = []
    for place in places:
        states = by_parts(space.vectors, fit.turn @ sweep.primal.states[:, place])
        residual = B @ sweep.primal.mix[:, place] + 0j
        for power, X in enumerate(operators):
            residual -= sweep.points[place] ** power * X.apply(states)
        residual *= ~space.motion.multipliers[:, None]
        inside = fit.turn.T @ by_parts(space.loads, residual)[: space.expanded]
        length = np.sqrt(abs(space.layout.sum(np.vdot(residual, by_parts(space.solve, residual)))))
        extra = max(length - frobenius(fit.residuals[0])[place], 0) / sweep.primal.norms[place]
        dual = frobenius(fit.residuals[1])[place] / sweep.dual.norms[place]
        first_order = np.linalg.norm(sweep.dual.states[:, place].T @ inside) / sizes[place]
        found.append(_SMALL_SOLVES + first_order + _KAPPA * extra * (extra + dual))
    return sweep.omega[places], _SAFETY * np.array(found)
