"""Choose a small basis within the surrogate of a family, greedily.

Each round finds the parameters and the frequency at which the projection is worst, and adds the
part of the surrogate's response there that it lacks. That takes about a third fewer vectors than a
proper orthogonal decomposition of all responses. When the error is met, new values of the
parameters are drawn, until a batch of them meets it too, and finds no clearly larger one.
"""

import bisect
import functools
import math
from typing import NamedTuple, Self

import numpy as np

from bignpm._linalg.floating import TINY
from bignpm._lti.dense import gains
from bignpm._mor.parametric.samples import beside, scattered
from bignpm._mor.parametric.small import Response, SmallFamily
from bignpm._run.phases import phase, poll
from bignpm._run.steps import keep, kept
from bignpm._util.types import Array

_BETWEEN = 0.9  # the share of the allowed error that the samples may have; the rest is for gaps
_BATCH = 8  # new values of either kind for each parameter, on which a model is tried
_MOST, _AFFORDED = 48, 3e8  # as many are taken as cost no more multiply-adds, up to that
_AT_REST = 25  # times as many are tried at rest alone
_SETTLED = 1.03  # a batch that raises the largest error by a smaller factor ends the search
_WATCHED = 6  # the worst points, which alone are looked at until their error has fallen ...
_FALL = 2.0  # ... by this factor
_NEEDED = 0.03  # of the peak gain: an unstable part of the surrogate that is the full model's
_GROWTH = 1 / 6  # the most that a round adds, as a share of the basis
_SIMILAR = 0.2  # of the worst direction's error: others of this size are added with it
_NEW = 1e-8  # the least part of a unit vector outside the basis


class Sweep(NamedTuple):
    """A projection beside the surrogate, at one p."""

    truth: Response
    heights: Array
    full: Array
    values: Array
    shares: Array  # of the peak gain: a row for the ports, and one for any initial state
    growing: Array  # the rates of the projection's unstable poles

    @classmethod
    def of(cls, truth: Response, family: SmallFamily) -> Self:
        poll()
        own, full = Response(family, truth.p), truth.values
        heights = np.r_[truth.heights, own.resonances]
        if len(own.resonances):
            full = np.r_[full, truth.at(own.resonances)]
        values = own.at(heights)
        return cls(truth, heights, full, values, truth.shares(full - values), own.growing)

    @property
    def error(self) -> float:
        return float(self.shares.max())

    def meets(self, aim: float) -> bool:
        return self.error <= aim and not self.growing.size


class Selection:
    """The search within a surrogate, at first on these `points`."""

    def __init__(self, surrogate: SmallFamily, points: Array, ranges: Array, seed: int) -> None:
        self._surrogate, self._ranges = surrogate, ranges
        self._seed, self._points, self._truths = seed, points, list[Response]()

    def basis(self, most: int, allowed: float | None) -> tuple[Array, list[Sweep]]:
        """The fewest orthonormal vectors that meet an error, or else `most`; and their sweeps."""
        start, aim = self._surrogate.start, _BETWEEN * (allowed or 0)
        basis = np.zeros((self._surrogate.size, 0), self._surrogate.B.dtype)
        self._entry = f"choice of up to {most} vectors, for {aim:.3g}"
        saved = kept(self._entry)
        with phase("choosing the basis"):
            self._sample(self._points if saved is None else saved["points"])
            if saved is not None:
                basis = saved["basis"]
            else:
                basis = self._lacking(basis, None, aim)[:, :1] if start is None else start
                basis = basis / np.linalg.norm(basis)
            sweeps = self._sweeps(basis, self._truths)
            while True:
                basis, sweeps = self._grown(basis, sweeps, most, aim)
                while basis.shape[1] == most or all(sweep.meets(aim) for sweep in sweeps):
                    before = max(sweep.error for sweep in sweeps)
                    sweeps += (
                        more := self._sweeps(basis, self._sample(self._drawn(basis, sweeps)))
                    )
                    self._keep(basis)
                    settled = all(sweep.error <= _SETTLED * before for sweep in more)
                    if settled and (basis.shape[1] == most or all(s.meets(aim) for s in more)):
                        return basis, sweeps

    def _grown(
        self, basis: Array, sweeps: list[Sweep], most: int, aim: float
    ) -> tuple[Array, list[Sweep]]:
        """A basis that meets the aim at all points so far. Most rounds look only at the worst."""
        while basis.shape[1] < most and not all(sweep.meets(aim) for sweep in sweeps):
            ranked = sorted(sweeps, key=lambda sweep: (sweep.meets(aim), -sweep.error))
            watched, size = ranked[:_WATCHED], basis.shape[1]
            goal = max(aim, watched[0].error / _FALL)
            while basis.shape[1] < most and not all(sweep.meets(goal) for sweep in watched):
                size, worst = (
                    basis.shape[1],
                    max(watched, key=lambda s: (not s.meets(goal), s.error)),
                )
                basis = np.hstack([basis, self._lacking(basis, worst, goal)])[:, :most]
                watched = self._sweeps(basis, [sweep.truth for sweep in watched])
            if all(sweep.meets(aim) for sweep in watched) and aim:
                basis = self._shortened(basis, size, [sweep.truth for sweep in watched], aim)
            self._keep(basis)
            sweeps = self._sweeps(basis, self._truths)
        return basis, sweeps

    def _keep(self, basis: Array) -> None:
        state = {"basis": basis, "points": np.array([truth.p for truth in self._truths])}
        keep(self._entry, lambda: state)

    def _drawn(self, basis: Array, sweeps: list[Sweep]) -> Array:
        """New points: anywhere, near those with the largest errors, and the worst at rest.

        The error at rest depends most on the parameters, and can peak in a small region. It takes
        only a solve, so it is looked at for many more values.
        """
        ranges, surrogate = self._ranges, self._surrogate
        rng = np.random.default_rng([self._seed, len(self._truths), basis.shape[1]])
        fewest = _BATCH * min(len(ranges), _WATCHED)
        count = max(fewest, min(int(_AFFORDED / (surrogate.degree * surrogate.size) ** 3), _MOST))
        worst = sorted(sweeps, key=lambda sweep: -sweep.error)[: count // 3]
        near = np.resize([sweep.truth.p for sweep in worst], (count, len(ranges)))
        many, family = scattered(ranges, _AT_REST * fewest, rng), surrogate.projected(basis)
        errors = []
        for p in many:
            poll()
            full = surrogate.at_rest(p)
            errors.append(gains(full - family.at_rest(p)) / (gains(full) + TINY))
        at_rest = many[np.argsort(errors)[-_WATCHED:]]
        return np.vstack([scattered(ranges, count, rng), beside(near, ranges, rng), at_rest])

    def _sample(self, points: Array) -> list[Response]:
        """The surrogate at those of these points that are new."""
        known, first = {tuple(truth.p) for truth in self._truths}, len(self._truths)
        for p in np.unique(points, axis=0):
            if tuple(p) not in known:
                poll()
                self._truths.append(truth := Response(self._surrogate, p))
                _require_stable(truth)
        return self._truths[first:]

    def _sweeps(self, basis: Array, truths: list[Response]) -> list[Sweep]:
        family = self._surrogate.projected(basis)
        return [Sweep.of(truth, family) for truth in truths]

    def _shortened(self, basis: Array, failed: int, truths: list[Response], aim: float) -> Array:
        """Without those of the latest vectors that are not needed."""
        family = self._surrogate.projected(basis)

        def meets(size: int) -> bool:
            return all(Sweep.of(truth, family.leading(size)).meets(aim) for truth in truths)

        return basis[:, : bisect.bisect(range(family.size), False, lo=failed + 1, key=meets)]

    def _lacking(self, basis: Array, worst: Sweep | None, aim: float) -> Array:
        """New orthonormal vectors for the peak of this error, or else for its unstable pole."""
        p, height = self._truths[0].p, self._truths[0].heights[0]
        if worst is not None:
            p, height = worst.truth.p, worst.heights[worst.shares.max(axis=0).argmax()]
            height = height if worst.error > aim else abs(worst.growing[0])
        surrogate, domain = self._surrogate, self._truths[0].domain
        value = functools.partial(surrogate.matrix, p)
        matrix, metric = value(domain.points(1j * height)), np.eye(surrogate.size)
        if surrogate.is_dissipative:  # its energy at this frequency
            metric = value(domain.points(min(abs(height), 1.0) if surrogate.dt else abs(height)))
            metric = (metric + metric.conj().T) / 2
        inputs = surrogate.B
        if worst is not None and worst.shares.max(axis=1).argmax():  # that of the initial state
            inputs = value(domain.points(0.0)) @ surrogate.start
        sides = (matrix, inputs), (matrix.conj().T, surrogate.read)
        errors = np.hstack([_error_of_states(*side, basis, metric) for side in sides])
        errors = errors if np.iscomplexobj(basis) else np.hstack([errors.real, errors.imag])
        squares, turn = np.linalg.eigh(errors.conj().T @ metric @ errors)
        count = min(np.sum(squares >= _SIMILAR * squares[-1]), int(_GROWTH * basis.shape[1]))
        new = errors @ turn[:, ::-1][:, : max(count, 1)]
        new = new / (np.linalg.norm(new, axis=0) + TINY)
        whole, triangle = np.linalg.qr(np.hstack([basis, new]))
        fresh = whole[:, basis.shape[1] :][:, abs(triangle.diagonal()[basis.shape[1] :]) > _NEW]
        return fresh if fresh.size else np.linalg.qr(basis, "complete")[0][:, [basis.shape[1]]]


def _require_stable(truth: Response) -> None:
    """Refuse unstable poles that the response needs. Weaker ones are the projection's own."""
    if not truth.growing.size:
        return
    form, domain = truth.form, truth.domain
    unstable = form.part(form.finite & (domain.growth(form.poles) > 0))
    if truth.shares(unstable.at(domain.points(1j * truth.heights))).max() > _NEEDED:
        raise ValueError(
            f"the family is unstable at p = {truth.p}, and one model for all parameters needs it "
            "to be stable; narrow the ranges, or reduce family.at(p) for each p that matters"
        )


def _error_of_states(matrix: Array, ports: Array, basis: Array, metric: Array) -> Array:
    """What the Galerkin solution lacks of the true one, over the size of that."""
    states, rows = np.linalg.solve(matrix, ports), basis.conj().T
    error = states - basis @ np.linalg.lstsq(rows @ matrix @ basis, rows @ ports)[0]
    return error / math.sqrt(np.linalg.norm(states.conj().T @ metric @ states, 2) + TINY)
