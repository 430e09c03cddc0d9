"""Matrices whose eigenvalues are known because they were put there.

`HARD` names problems on which sparse eigensolvers are known to go wrong. `random_problem` draws
one of the `KINDS` from a seed. All are too large to be solved densely.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from bignpm import gallery

_ROUNDING = 1e-12  # beside the largest eigenvalue, what no method resolves


@dataclasses.dataclass(frozen=True)
class Problem:
    """A matrix, a rank, and the truth."""

    A: sp.csr_array
    r: int
    eigenvalues: np.ndarray  # modulus descending: all of them, or all that a right answer may hold
    accuracy: float = 1e-8  # the relative error that a residual of 1e-10 leaves room for
    start: np.ndarray | None = None
    kind: str = ""
    E: sp.csr_array | None = None

    @property
    def moduli(self) -> np.ndarray:
        """The r largest moduli."""
        return np.abs(self.eigenvalues[: self.r])

    def is_right(self, values: np.ndarray) -> bool:
        """Whether these are r or r + 1 eigenvalues, none taken twice and none larger left out."""
        if len(values) not in (self.r, self.r + 1) or not np.isfinite(values).all():
            return False
        found, truth = by_modulus(values), self.eigenvalues
        room = self.accuracy * np.abs(truth) + _ROUNDING * np.abs(truth[0])
        if (np.abs(np.abs(found[: self.r]) - self.moduli) > room[: self.r]).any():
            return False
        apart = np.abs(found[:, None] - truth) > room
        return len(found) <= len(truth) and not apart[linear_sum_assignment(apart)].any()


def whole_matrix() -> contextlib.AbstractContextManager:
    """Iterate on the whole of a reducible matrix, as if its components were unknown.

    Most planted matrices fall into small components, whose eigenvalues need no iteration.
    """
    return mock.patch("bignpm._eigen.reducible.solve.strong_components", lambda *_: None)


def by_modulus(values: np.ndarray) -> np.ndarray:
    """The values, modulus descending."""
    values = np.ravel(values)
    return values[np.argsort(-np.abs(values), kind="stable")]


def plant(
    values: np.ndarray,
    r: int,
    rng: np.random.Generator,
    *,
    real: bool = True,
    chain: int = 1,
    layers: int = 1,
    wrong_start: bool = False,
) -> Problem:
    """A sparse, non-normal matrix with the given eigenvalues.

    In a real matrix each complex value brings its conjugate along. The first `chain` values,
    which must be equal and real if the matrix is, form a Jordan block. With `wrong_start` the
    problem carries a start that spans the eigenvectors of the values after the first r.
    """
    values = np.asarray(values, complex)
    if real:
        copies = np.where(values.imag == 0, 1, 2)
        last = np.cumsum(copies) - 1
        values = values.repeat(copies)
        turn = np.zeros(len(values) - 1)
        turn[last[copies == 2] - 1] = values[last[copies == 2]].imag
        values[last] = values[last].conj()
        core = sp.diags_array([turn, values.real, -turn], offsets=[-1, 0, 1], format="csr")
    else:
        core = sp.diags_array(values, format="csr")
    n = len(values)
    if chain > 1:
        core = core + sp.diags_array(abs(values[0]) * (np.arange(n - 1) < chain - 1), offsets=1)
    forth = back = sp.eye_array(n, format="csr")
    for _ in range(layers):
        mix, unmix = _mixer(n, rng, real)
        forth, back = mix @ forth, back @ unmix
    A = sp.csr_array(forth @ core @ back)
    A.eliminate_zeros()
    start = forth[:, r : 2 * r].toarray() if wrong_start else None
    accuracy = 1e-8 if chain == 1 else 3 * 1e-9 ** (1 / chain)
    return Problem(A, r, by_modulus(values), accuracy, start)


def _mixer(n: int, rng: np.random.Generator, real: bool) -> tuple[sp.csr_array, sp.csr_array]:
    """A matrix that shears and turns random pairs of states, and its inverse in closed form."""
    pairs = n // 2
    angle, shear = rng.uniform(0, 2 * np.pi, pairs), rng.uniform(-1, 1, pairs)
    if not real:
        shear = shear * np.exp(2j * np.pi * rng.random(pairs))
    cos, sin = np.cos(angle), np.sin(angle)
    a, b, c, d = cos, cos * shear - sin, sin, sin * shear + cos  # the determinant is 1
    order = rng.permutation(n)
    i, j, odd = order[:pairs], order[pairs : 2 * pairs], order[2 * pairs :]
    places = np.r_[i, i, j, j, odd], np.r_[i, j, i, j, odd]
    one = np.ones(len(odd))
    return (
        sp.csr_array((np.r_[a, b, c, d, one], places), shape=(n, n)),
        sp.csr_array((np.r_[d, -b, -c, a, one], places), shape=(n, n)),
    )


def _turn(angle: float | np.ndarray) -> np.ndarray:
    return np.exp(1j * np.asarray(angle))


def _scaled(problem: Problem, factor: float) -> Problem:
    return dataclasses.replace(
        problem, A=problem.A * factor, eigenvalues=problem.eigenvalues * factor
    )


# Named problems


def _above_a_line(top: list, r: int, reach: float = 0.9, chain: int = 1) -> Problem:
    """The values `top`, and the rest of 4,000 spread evenly from −reach to reach."""
    rest = 4000 - len(top) - np.count_nonzero(np.imag(top))
    values = np.r_[top, np.linspace(-reach, reach, rest)]
    return plant(values, r, np.random.default_rng(0), chain=chain)


def _separate_chains(count: int, size: int) -> Problem:
    """Each of several equal, unconnected Markov chains has the eigenvalue 1."""
    A = sp.kron(sp.eye_array(count), gallery.markov(size, groups=1), "csr")
    return Problem(A, count, np.ones(count))


def _periodic_chain(period: int, size: int) -> Problem:
    """A chain that visits its classes in turn has the roots of unity as eigenvalues."""
    turn = sp.csr_array(scipy.linalg.circulant(np.arange(period) == period - 1), dtype=float)
    A = sp.kron(turn, gallery.markov(size, groups=1), "csr")
    return Problem(A, period, _turn(2 * np.pi * np.arange(period) / period))


def _lazy_walk_on_a_ring(n: int, r: int) -> Problem:
    """All eigenvalues but the two at the ends are double."""
    weights, offsets = [0.25, 0.25, 0.5, 0.25, 0.25], [1 - n, -1, 0, 1, n - 1]
    A = sp.diags_array(weights, offsets=offsets, shape=(n, n), format="csr")
    return Problem(A, r, by_modulus(np.cos(np.pi * np.arange(n) / n) ** 2))


def _crowded_rim() -> Problem:
    # From numpy.linalg.eigvals on the dense matrix, which takes too long to repeat in a test.
    pairs = np.array([1.0014872393337 + 0.1593238411011j, -0.4081256580412 + 0.9175557188964j])
    values = by_modulus(np.r_[1.0282505381207, -1.0050994050919, pairs, pairs.conj()])
    return Problem(gallery.disk(3000, seed=1), 6, values)


HARD: dict[str, Callable[[], Problem]] = {
    "four_copies": lambda: _separate_chains(4, 1000),
    "twelve_copies": lambda: _separate_chains(12, 400),
    "double_values": lambda: _lazy_walk_on_a_ring(1500, 5),
    "tight_cluster": lambda: _above_a_line([1.01, 1 + 6e-7, 1 + 7e-8, 1, 0.995, 0.99], 4, 0.98),
    "pair_at_the_cut": lambda: _above_a_line([1, 0.95 * _turn(0.8)], 2),
    "plus_and_minus": lambda: _above_a_line([1, -1, 0.95, -0.95], 4),
    "complex_behind_real": lambda: _above_a_line([1, 0.9995 * _turn(1.5), 0.999, 0.998], 3, 0.997),
    "period_three": lambda: _periodic_chain(3, 1200),
    "jordan_block": lambda: _above_a_line([1, 1, 0.95], 3, chain=2),
    "graded": lambda: _above_a_line([1, 1e-2, 1e-4, 1e-6], 4, 5e-7),
    "rank_two": lambda: _above_a_line([1, -0.85], 2, 0),
    "rank_below_r": lambda: _above_a_line([3, 2, 1], 5, 0),
    "zero": lambda: Problem(sp.csr_array((3000, 3000)), 3, np.zeros(3000)),
    "identity": lambda: Problem(sp.eye_array(3000, format="csr"), 3, np.ones(3000)),
    "tiny": lambda: _scaled(_above_a_line([1, 0.98, 0.96], 3), 1e-200),
    "huge": lambda: _scaled(_above_a_line([1, 0.98, 0.96], 3), 1e200),
    "crowded_rim": _crowded_rim,
}


# Random problems. Each kind is a method, and the wanted eigenvalues have moduli near 1.


class _Draw:
    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.real = bool(rng.random() < 0.7)
        self.n = int(self.between(400, 3000))

    def between(self, low: float, high: float) -> float:
        """A number whose logarithm is uniform."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def count(self, low: int, high: int) -> int:
        return int(self.rng.integers(low, high + 1))

    def directions(self, count: int, on_axis: float = 0.6) -> np.ndarray:
        """Points of the unit circle, the share `on_axis` of them at 1 or −1."""
        signs = self.rng.choice([1, -1], count, p=[0.7, 0.3])
        turned = _turn(self.rng.uniform(0.01, 2 * np.pi - 0.01, count))
        return np.where(self.rng.random(count) < on_axis, signs, turned)

    def ladder(self, count: int, step: float) -> np.ndarray:
        """Moduli that fall from 1 by about `step` each."""
        return np.exp(-step * np.r_[0, np.cumsum(self.rng.uniform(0.5, 1.5, count - 1))])

    def rank(self, values: np.ndarray) -> int:
        return len(values) + self.real * np.count_nonzero(np.imag(values))

    def bulk(self, shape: str | None) -> np.ndarray:
        """The unwanted eigenvalues, within the unit disk."""
        rng = self.rng
        shape = shape or rng.choice(["line", "positive", "disk", "ring", "upright", "ellipse"])
        count = self.n // 2 if self.real and shape not in ("line", "positive") else self.n
        along, turn = rng.random(count), _turn(rng.uniform(0, 2 * np.pi, count))
        return {
            "line": turn.real,
            "positive": along,
            "disk": np.sqrt(along) * turn,
            "ring": (0.7 + 0.3 * along) * turn,
            "upright": 1j * turn.real,
            "ellipse": np.sqrt(along) * (turn.real + 0.2j * turn.imag),
        }[shape]

    def above(self, top, r=None, *, gap=None, shape=None, **options) -> Problem:
        """The values `top`, all wanted unless r says otherwise, and a bulk a gap below them."""
        reach = np.abs(top).min() * (1 - (gap or self.between(3e-3, 0.3)))
        values = np.r_[top, reach * self.bulk(shape)]
        r = int(r or self.rank(top))
        return plant(values, r, self.rng, real=self.real, layers=self.count(1, 2), **options)

    def separated(self) -> Problem:
        count = self.count(1, 12)
        return self.above(self.ladder(count, self.between(1e-3, 0.1)) * self.directions(count))

    def multiple(self) -> Problem:
        count = self.count(1, 3)
        values = self.ladder(count, self.between(1e-3, 0.05)) * self.directions(count, 0.8)
        copies = self.rng.permutation([round(self.between(2, 20)), 1, 2][:count])
        return self.above(values.repeat(copies))

    def cluster(self) -> Problem:
        size = self.count(2, 6)
        close = self.ladder(size, self.between(1e-7, 1e-4)) * self.directions(1, 0.8)
        wanted = np.r_[1.01 * self.directions(self.count(0, 2)), close]
        return self.above(np.r_[wanted, 0.995, 0.99], self.rank(wanted))

    def equal_moduli(self) -> Problem:
        top = np.r_[1, -1, self.directions(self.count(0, 4), 0)]
        return self.above(top, self.rank(top) - (self.rng.random() < 0.25))  # some have no gap

    def pair_at_the_cut(self) -> Problem:
        self.real, count = True, self.count(1, 6)
        directions = np.r_[self.directions(count - 1), self.directions(1, 0)]
        top = self.ladder(count, self.between(1e-3, 0.05)) * directions
        return self.above(top, self.rank(top) - 1)

    def nearly_real_pair(self) -> Problem:
        self.real, count = True, self.count(1, 5)
        top = self.ladder(count, self.between(1e-3, 0.05)) * self.directions(count, 1) + 0j
        top[self.count(0, count - 1)] *= _turn(self.between(1e-9, 1e-3))
        return self.above(top, self.rank(top) - self.count(0, 1))

    def hidden_from_a_filter(self) -> Problem:
        """A real spectrum invites a filter that is small at one wanted value off to the side."""
        count, shape = self.count(3, 8), self.rng.choice(["line", "positive"])
        top = self.ladder(count, self.between(2e-4, 5e-3)) + 0j
        hidden = self.count(1, count - 2)
        top[hidden] *= self.rng.choice([-1, _turn(self.rng.uniform(0.05, 3.1))])
        r = self.rank(top[: self.count(hidden + 1, count)])
        return self.above(top, r, gap=self.between(5e-4, 1e-2), shape=shape)

    def coinciding_powers(self) -> Problem:
        order = self.count(2, 12)
        roots = np.real_if_close(_turn(2 * np.pi * np.arange(order) / order)).round(15)
        return self.above(roots[roots.imag >= 0] if self.real else roots * self.directions(1))

    def jordan(self) -> Problem:
        size, others = self.count(2, 3), self.count(0, 3)
        defective = self.directions(1, 1 if self.real else 0.5).repeat(size)
        moduli = self.rng.permutation([1.06, 1.03, 0.97, 0.94])[:others]
        top = np.r_[defective, moduli * self.directions(others)]
        return self.above(top, gap=self.between(0.03, 0.3), chain=size)

    def graded(self) -> Problem:
        count = self.count(3, 7)
        moduli = np.geomspace(1, self.between(1e-8, 1e-3), count)
        return self.above(moduli * self.directions(count), gap=self.between(0.1, 0.9))

    def rank_below_r(self) -> Problem:
        count = self.count(1, 5)
        top = self.ladder(count, 0.3) * self.directions(count)
        return self.above(top, self.rank(top) + self.count(0, 4), gap=1, shape="line")

    def zero(self) -> Problem:
        return self.above(np.zeros(1), self.count(1, 8), shape="line")

    def extreme_scale(self) -> Problem:
        return _scaled(self.separated(), 10.0 ** (self.rng.choice([-1, 1]) * self.count(20, 250)))

    def wrong_start(self) -> Problem:
        count = self.count(1, 6)
        top = self.ladder(2 * count, self.between(1e-3, 0.05))
        top = top * self.directions(2 * count, 1 if self.real else 0.5)
        return self.above(top, count, wrong_start=True)

    def crowded_rim(self) -> Problem:
        """No gap sets the wanted values apart from a disk full of others."""
        return plant(self.bulk("disk"), self.count(1, 8), self.rng, real=self.real, layers=2)

    def crowded_line(self) -> Problem:
        values = self.bulk("positive") * self.rng.choice([1, -1], self.n, p=[0.8, 0.2])
        return plant(values, self.count(1, 12), self.rng, real=self.real, layers=2)


KINDS = (
    "separated",
    "multiple",
    "cluster",
    "equal_moduli",
    "pair_at_the_cut",
    "nearly_real_pair",
    "hidden_from_a_filter",
    "coinciding_powers",
    "jordan",
    "graded",
    "rank_below_r",
    "zero",
    "extreme_scale",
    "wrong_start",
    "crowded_rim",
    "crowded_line",
)


def random_problem(seed: int, kind: str | None = None) -> Problem:
    """A real or complex problem of 400 to 3,000 states. Seeds take the kinds in turn."""
    kind = kind or KINDS[seed % len(KINDS)]
    problem = getattr(_Draw(np.random.default_rng(seed)), kind)()
    return dataclasses.replace(problem, kind=kind)
