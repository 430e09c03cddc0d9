"""The units in which a system is reduced.

Rounding changes the transfer function by about ``ε ‖A‖ ‖X‖ ‖Y‖``, where X is the states' response
to the inputs and Y that of the adjoint to the outputs. Scaling A alone can make X and Y huge,
as it does for a flow. So they are scaled with it, as the row and column of one more state.
"""

import functools
import itertools
import logging
from collections.abc import Iterator
from dataclasses import fields

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.krylov.cost import DENSE_LIMIT
from bignpm._linalg.floating import powers_of_two
from bignpm._linalg.norms import largest_entry, norms
from bignpm._linsolve.osborne import log_scaling
from bignpm._linsolve.pencil import weighted_sum
from bignpm._lti.state_space import StateSpace
from bignpm._operators.base import Operator, to_array
from bignpm._operators.rows import conjugate_transpose, product
from bignpm._operators.scaling import ScalingSearch, scaled_operator
from bignpm._parallel.layout import RowLayout
from bignpm._run.document import optional_block
from bignpm._run.steps import forget, once
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_RATES = 1e-6, 1e-3, 1e-9, 1.0  # z − 1 for the responses: each stands for three decades of poles
_FINE_RATES = np.logspace(-12, 0, 25).tolist()  # for a small model, such as a filter of high order
_STEP = 0.93  # of the typical time constant; not round, as poles often are
_STEPS = 256  # of the responses in time, where there are no solves
_ARRIVED = 100  # their overlap grows by less in the second half, if they have met at all
_LEEWAY = 0.1  # in the power with which the responses grow beside a simple pole
_EXCESS = 1e3  # of ‖X‖ ‖Y‖ over its least possible value, up to which the units will do
_RESPONSES = "responses of the states"  # how their names begin, in a journal
_EVEN = 1e8  # the spread of a diagonal that costs the states up to four digits
_WORTHWHILE = 30  # the least fall of ‖X‖ ‖Y‖


class ScaledStateSpace(StateSpace):
    """A system whose `operator`, `input_block` and `output_block` have the state over `scaling`."""

    def __init__(self, unscaled: StateSpace, scaling: Array | None) -> None:
        super().__init__(*(getattr(unscaled, each.name) for each in fields(StateSpace)))
        self.unscaled, self.scaling = unscaled, scaling
        self.units: Array | float = 1.0 if scaling is None else scaling

    @functools.cached_property
    def operator(self) -> Operator:
        return scaled_operator(self.unscaled.operator, self.scaling)

    @functools.cached_property
    def output_block(self) -> Array:
        return self.unscaled.output_block * self.units


def choose_scaling(system: StateSpace) -> Array | None:
    """Units for the states, if they are clearly better than the caller's."""
    scaling = _scaling(system) if system.has_steps else _scaling_of_a_step(system)
    forget(_RESPONSES)
    return scaling


def has_even_diagonal(system: StateSpace) -> bool:
    """Whether a sparse pencil with an energy needs no other units.

    Scaling its diagonal to 1 is nearly the best that can be done, so an even one leaves no gain.
    """
    if not system.is_sparse:
        return False
    rate = 1.0 if system.dt else system.rates[0]
    sizes, layout = abs(system.A.diagonal()) + rate * abs(system.mass.diagonal()), system.layout
    least = layout.min(sizes[sizes > 0].min(initial=np.inf))
    return layout.max(sizes.max(initial=0)) <= _EVEN * least


def _scaling(system: StateSpace) -> Array | None:
    operator, layout = system.operator, system.layout
    small = system.n <= DENSE_LIMIT
    if small and layout.size == 1 and not system.has_entries:
        return choose_scaling(
            StateSpace.checked(
                to_array(operator), system.input_block, system.C, None, None, 1.0, "auto"
            )
        )
    search, ports = ScalingSearch(operator), np.zeros((layout.rows, 2))
    moduli = functools.cache(
        lambda: sp.csr_array(abs(to_array(operator))) if small else operator.moduli()
    )
    if not system.has_entries and moduli() is None:
        if not search.needed:
            return None
        scaling = search.refined(None)
        return scaling if search.lowers_norm(scaling) else None
    terms: dict[float, Array] = {}
    for speed, more in _by_solves(system) if system.has_entries else _by_steps(system):
        terms[speed], ports = more, np.hypot(ports, more)
        even = _size(layout, ports) <= _EXCESS * _overlap(layout, ports)
        if even and not small and not search.needed:
            return None

    terms = _above_marginal(layout, terms)
    rate = max(terms, key=lambda speed: _overlap(layout, terms[speed]), default=1.0)
    ports = functools.reduce(np.hypot, terms.values(), 0 * ports)
    scaling = None
    if moduli() is not None:
        scaling = powers_of_two(
            layout.on_root(functools.partial(_with_ports, rate), moduli(), ports)
        )
    if (scaling := search.refined(scaling)) is None:
        return None
    scaled = ports * np.hstack([1 / scaling, scaling])
    fewer_errors = _WORTHWHILE * _size(layout, scaled) < _size(layout, ports)
    if not (fewer_errors or (search.needed and search.lowers_norm(scaling))):
        return None
    _log.info("scaling the states")
    return scaling


def _scaling_of_a_step(system: StateSpace) -> Array | None:
    """The units for a backward Euler step, which has the same states and a regular E."""
    if not system.has_entries:
        return None
    E, h = weighted_sum(1.0, system.E, 0.0, system.A, "scaling"), _STEP / system.rates[0]
    implicit = weighted_sum(1 + h if system.dt else 1.0, E, -h, system.A, "scaling")
    step = StateSpace.checked(E, system.B, system.C, None, implicit, 1.0, system.builtin_solver)
    step.ordering = system.ordering
    return _scaling(step) if step.regular else None


def _above_marginal(layout: RowLayout, terms: dict[float, Array]) -> dict[float, Array]:
    """Without the responses at the lowest rates, as far as a pole on the boundary rules them.

    That pole is split off, and units that suit it would drown all others. Beside a simple one the
    overlap grows as 1 / rate. It grows faster beside a multiple one, but also where the responses
    of a flow meet, and then their size does not.
    """
    rates = sorted(terms)
    for low, high in itertools.pairwise(rates[:]):
        with np.errstate(all="ignore"):  # the powers of 1 / rate with which these grow
            overlap, size = (
                np.log(np.divide(f(layout, terms[low]), f(layout, terms[high])))
                / np.log(high / low)
                for f in (_overlap, _size)
            )
        if not (abs(overlap - 1) < _LEEWAY or min(overlap, size) > 1):
            break
        rates.remove(low)
    return {rate: terms[rate] for rate in rates}


def _size(layout: RowLayout, ports: Array) -> float:
    return float(np.prod([norms(layout, ports[:, [side]]) for side in range(2)]))


def _overlap(layout: RowLayout, ports: Array) -> float:
    """The least that `_size` can be in any units."""
    return float(layout.sum(np.array([ports.prod(axis=1).sum()]))[0])


def _with_ports(rate: float, moduli: sp.csr_array, ports: Array) -> Array:
    """The logarithms of the scales. States that carry the response are drawn to ``√(X / Y)``.

    The links of a short step are as small as its `rate`, and must not be outweighed.
    """
    if not (largest := np.sqrt(ports).prod(axis=1).max()):
        return log_scaling(moduli)[:, None]
    X, Y = np.hsplit(rate / largest * ports, 2)
    return log_scaling(sp.block_array([[moduli, X], [Y.T, None]], format="csr"))[:-1, None]


def _by_solves(system: StateSpace) -> Iterator[tuple[float, Array]]:
    """Rates and terms of a quadrature for the roots of both Gramians' diagonals."""

    def term(rate: float) -> Array | None:
        try:
            solve = system.pencil.shifted(
                1 + rate, system.builtin_solver, system.inputs
            ).solve_refined
            X, Y = solve(system.B), solve(system.output_block, adjoint=True)
        except (LinearSolveError, MemoryError):
            return None
        Y = Y if system.E is None else product(conjugate_transpose(system.E), Y)
        return np.sqrt(rate) * _lengths(X, Y)

    for rate in _FINE_RATES if system.n <= DENSE_LIMIT else _RATES:
        name = f"{_RESPONSES} at {rate:.1e}"
        if (found := once(name, functools.partial(term, rate), optional_block)) is not None:
            yield rate, found


def _by_steps(system: StateSpace) -> Iterator[tuple[float, Array]]:
    """Sizes of the states from impulse responses, if the inputs' and the outputs' meet in time."""
    layout, forward = system.layout, system.operator
    try:
        backward = forward.adjoint()
    except ValueError:  # a small model needs none
        return
    X, Y = system.input_block, system.output_block
    ports, overlaps = np.zeros((layout.rows, 2)), []
    for _ in range(_STEPS):
        ports = np.hypot(ports, _lengths(X, Y))
        overlaps.append(largest_entry(layout, np.sqrt(ports).prod(axis=1)))
        if largest_entry(layout, ports) > 1e100:  # an unstable mode says no more by growing on
            break
        X, Y = forward.apply(X), backward.apply(Y)
    if len(overlaps) < _STEPS or overlaps[-1] <= _ARRIVED * overlaps[_STEPS // 2]:
        yield 1 / len(overlaps), ports


def _lengths(X: Array, Y: Array) -> Array:
    return np.column_stack([np.hypot.reduce(abs(block), axis=1) for block in (X, Y)])
