"""Frequencies that resolve a small structure's response, and its states there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bignpm._linalg.floating import TINY
from bignpm._lti.dense import gains
from bignpm._structure.response import Response
from bignpm._util.record import Record
from bignpm._util.types import Array

WIDEST = 8  # ports whose states are followed one by one; more are mixed at random into so many
_EVEN, _FOR_A_DECADE = 60, 6  # points of the linear grid, and of the logarithmic one
_BELOW_THE_POLES = 100  # the factor from the slowest pole down to where the response is static
_AROUND = np.r_[0, 0.6, 1.5 * 4.0 ** np.arange(12)]  # half-widths from a resonance, on each side
_NEAR = 0.06  # the share of its frequency up to which those points reach
_LEAST_ELASTIC = 1e-5  # of a state: the least against which an error of its strains is measured
SHARP = 1.03  # a sampled maximum is refined until it is no further above its neighbours
_ZOOMS = 12  # the most halvings that this may take


@dataclass(frozen=True, eq=False)
class Ports(Record):
    """The size of each input and output, so that a small one counts as much as a large one."""

    inputs: Array
    outputs: Array

    @classmethod
    def of(cls, *sizes: Array) -> "Ports":
        """A port of zeros gets the size of the largest."""
        return cls(*(np.where(each > 0, each, each.max() or 1.0) for each in sizes))

    @property
    def scale(self) -> float:
        """From ports of unit size to the largest of the caller's."""
        return float(self.inputs.max() * self.outputs.max())

    @property
    def one_sided(self) -> bool:
        """Whether the outputs are too many to have vectors of their own in a basis."""
        return len(self.outputs) > max(WIDEST, 2 * len(self.inputs))

    @property
    def output_mix(self) -> Array:
        """The combinations of outputs that stand for all of them."""
        count = len(self.outputs)
        mix = _gaussian(count, WIDEST) if self.one_sided else np.eye(count)
        return mix / (self.outputs[:, None] + TINY)


class Side(NamedTuple):
    """States by coordinate, point and column, and the `mix` of ports that loads each."""

    mix: Array
    states: Array

    @property
    def norms(self) -> Array:
        """The Frobenius norm at each point."""
        return frobenius(self.states)

    def lengths(self, elastic: Array) -> Array:
        """Of the `elastic` part of each state, unless that is lost beside the rigid motion."""
        part, whole = (np.linalg.norm(X, axis=0) for X in (self.states[elastic], self.states))
        return np.maximum(part, _LEAST_ELASTIC * whole) + TINY**0.5


class Sweep:
    """A structure at the points ``s = (i + ratio) ω``, for an `omega` with every peak and dip.

    Attributes
    ----------
    omega, points, values, gain : array
        The transfer function is `values`, and its largest singular value `gain`.
    primal, dual : Side
        The states for inputs of unit size, and those of the transposed structure for such outputs.
    """

    def __init__(
        self, response: Response, ports: Ports, band: tuple[float, float], ratio: float
    ) -> None:
        self.response, self.ports, self.ratio = response, ports, ratio
        self.omega, self.values = zoomed(
            resonances(response.poles, band, ratio, _grid(response.poles, band)),
            lambda omega: response.transfer((1j + ratio) * omega),
            lambda values: 1 / (gains(values) + TINY),
        )
        self.points, self.gain = (1j + ratio) * self.omega, gains(self.values)
        count, scaled = len(self.omega), np.diag(1 / (ports.inputs + TINY))
        mixes = [_mixed(mix, count) for mix in (scaled, ports.output_mix)]
        _, _, _, B, C, velocity_C = response.structure
        self.primal = Side(mixes[0], response.states(self.points, self.loads(B, mixes[0])))
        loads = self.loads(C.T, mixes[1], velocity_C.T)
        self.dual = Side(mixes[1], response.states(self.points, loads, transposed=True))

    def loads(self, ports: Array, mix: Array, velocity_ports: Array | None = None) -> Array:
        """The columns of `ports`, and s times those of the others, mixed for each point."""
        loads = np.tensordot(ports, mix, 1)
        if velocity_ports is None or not velocity_ports.any():
            return loads
        return loads + self.points[:, None] * np.tensordot(velocity_ports, mix, 1)


def frobenius(states: Array) -> Array:
    """The norm at each point, of states that are indexed by coordinate, point and column."""
    return np.linalg.norm(states, axis=(0, 2)) + TINY**0.5


def resonances(poles: Array, band: tuple[float, float], ratio: float, omega: Array) -> Array:
    """These frequencies, and more around each sharp resonance in the band."""
    poles = poles[(poles.imag > 0) & (poles.imag < (1 + _NEAR) * band[1])]
    centres = poles.imag[:, None]
    offsets = abs(poles.real[:, None] - ratio * centres) * np.r_[-_AROUND, _AROUND]
    around = (centres + offsets)[abs(offsets) < _NEAR * centres]
    return np.unique(np.r_[omega, around].clip(*band))


def zoomed(
    omega: Array, evaluate: Callable[[Array], Array], score: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """More frequencies until each maximum of the `score` is resolved, and the values at all."""
    values = evaluate(omega)
    scores = score(values)
    for _ in range(_ZOOMS):
        beside = np.array([scores[:-2], scores[2:]])
        peaks = (scores[1:-1] >= beside.max(axis=0)) & (scores[1:-1] > SHARP * beside.min(axis=0))
        if not peaks.any():
            break
        halves = (omega[:-1] + omega[1:]) / 2
        more = evaluate(fresh := np.r_[halves[:-1][peaks], halves[1:][peaks]])
        omega, order = np.unique(np.r_[omega, fresh], return_index=True)
        values, scores = np.r_[values, more][order], np.r_[scores, score(more)][order]
    return omega, values


def _grid(poles: Array, band: tuple[float, float]) -> Array:
    low, high = band
    first = low or abs(poles[poles != 0]).min(initial=high) / _BELOW_THE_POLES
    count = 2 + int(_FOR_A_DECADE * np.log10(high / first))
    return np.r_[np.geomspace(first, high, count), np.linspace(first, high, _EVEN)]


def _mixed(ports: Array, points: int) -> Array:
    """For each point, the columns themselves, or other random combinations of them each time."""
    rows, count = ports.shape
    if count <= WIDEST:
        return np.broadcast_to(ports[:, None], (rows, points, count))
    return np.tensordot(ports, _gaussian(count, points, WIDEST), 1)


def _gaussian(*shape: int) -> Array:
    """A sketch, which keeps Frobenius norms on average. It is the same on every rank."""
    return np.random.default_rng(0).standard_normal(shape) / np.sqrt(shape[-1])
