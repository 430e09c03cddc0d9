"""The surrogate of a family: its Galerkin projection on a basis that grows where it is worst.

Each step factors the pencil at one frequency and one value of the parameters. It adds the solution,
and its derivatives by the frequency and by each parameter. A second projection lacks the
derivatives, and the difference of the two estimates the error everywhere else. When that is small,
direct solves at new values of the parameters must bear it out.
"""

import logging
import math
from typing import Any, NamedTuple

import numpy as np

from bignpm._eigen.monitor import Monitor
from bignpm._kernels.tall import combine, in_order
from bignpm._linalg.floating import TINY
from bignpm._linalg.space import Space
from bignpm._linsolve.shifted import Factors
from bignpm._lti.dense import MANY_PORTS, gains
from bignpm._lti.time import time_domain
from bignpm._model.polynomial import Term
from bignpm._mor.parametric.family import Family
from bignpm._mor.parametric.samples import corners, middle, scattered
from bignpm._mor.parametric.small import Response, SmallFamily
from bignpm._mor.rational.adaptive import shift_for
from bignpm._mor.rational.interpolant import centre_for
from bignpm._operators.matrices import wrap
from bignpm._run.document import Document
from bignpm._run.phases import phase, poll
from bignpm._run.steps import keep, kept
from bignpm._util.errors import ConvergenceError
from bignpm._util.memory import require_memory
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_ENTRY = "basis of the family"  # the name of this step in the journal
MAX_SIZE = 3000  # vectors; each estimate then takes some ten seconds
_MAX_STEPS = 400
_FIRST_RATE = 1e-6  # of the typical rate: near the slowest pole of a mesh, and clear of zero
_SAMPLES = 8  # values for each parameter, in each batch on which the error is estimated
_CHECKS, _CHEAP_CHECKS = 4, 12  # direct solves in a row that must confirm the surrogate
_CHEAP = 2e8  # multiply-adds of a solve, up to which the larger number is taken
_MINOR = 0.1  # of the allowed error: a direction of the ports with less error adds no vectors
_LEADING = 4  # directions that always do, and that are also differentiated by the parameters
_STALE = 0.5  # an estimate that is this share of the largest older one is taken for the worst
_STUCK = 3  # steps in a row that add nothing, after which rounding is to blame


class Check(NamedTuple):
    """A direct solve with the full model, at values that had no part in the basis."""

    p: Array
    mismatch: float  # of the surrogate, as a share of the peak gain at p


class Built(NamedTuple):
    surrogate: SmallFamily
    basis: Array
    points: Array  # the values at which the error was estimated, one in each row
    uncertainty: float  # as a share of the peak gain at each
    checks: tuple[Check, ...]


class _Estimate(NamedTuple):
    error: float
    height: float  # where it is largest
    fine: Response
    coarse: Response


class Builder:
    """Grows the basis. Its state between two steps is fit for a checkpoint."""

    def __init__(
        self, family: Family, start: Array | None, accuracy: float, seed: int, monitor: Monitor
    ) -> None:
        self._family, self._model, self._layout = family, family.model, family.layout
        self._start, self._accuracy, self._seed, self._monitor = start, accuracy, seed, monitor
        self._domain, terms = time_domain(family.dt), family.model.polynomial.terms
        self._operators = [wrap(term.matrix, "A") for term in terms]
        pairs = zip(self._operators, family.hermitian, strict=True)
        self._adjoints = [each if hermitian else each.adjoint() for each, hermitian in pairs]
        self._space = Space(self._layout, family.dtype)
        self._matrices = [np.zeros((0, 0), family.dtype) for _ in terms]
        self._points = np.vstack([middle(family.ranges), corners(family.ranges, self._rng(0))])
        self._errors = np.full(len(self._points), np.inf)  # the latest estimate at each
        self._shifts: list[complex] = []
        self._checks: list[Check] = []
        self._draws = self._stuck = 0
        self._is_new = True  # whether the latest batch of points has made the basis grow
        if (saved := kept(_ENTRY)) is not None:
            self._restore(saved)
        self._pair: tuple[SmallFamily, SmallFamily] | None = None

    def run(self) -> Built:
        reported = self._monitor.products
        if not self._shifts:
            if self._start is not None:
                self._extend([self._start / self._layout.norm(self._start)], exact=True)
            self._step(self._points[0], _FIRST_RATE * self._family.typical_rate, None)
        while True:
            self._keep()
            if self._monitor.products > reported:  # after each factorisation
                reported = self._monitor.products
                self._monitor.report(self._errors[np.isfinite(self._errors)].max(initial=0) or 1, 0)
            if self._errors.max() > self._accuracy and self._stuck < _STUCK:
                self._improve(int(self._errors.argmax()))
            elif self._is_new and self._stuck < _STUCK:
                count = _SAMPLES * len(self._family.ranges)
                self._add_points(self._draw(count))
                self._is_new = False
            elif len(self._checks) < self._wanted_checks():
                self._check()
            else:
                mismatch = max(check.mismatch for check in self._checks)
                uncertainty = max(self._errors[np.isfinite(self._errors)].max(), mismatch)
                known = self._points, float(uncertainty), tuple(self._checks)
                return Built(self._projections[0], self._space.basis, *known)

    def _improve(self, index: int) -> None:
        """Estimate the error at one point anew, and extend the basis if it is still the worst."""
        p, found = self._points[index], self._estimate(self._points[index])
        self._errors[index] = found.error
        if found.error > max(self._accuracy, _STALE * self._errors.max()):
            _log.info("size %d: error %.1e at p = %s", self._space.size, found.error, p)
            self._step(p, self._shift(found, found.height), found)

    def _shift(self, found: _Estimate, height: float) -> complex:
        fine, coarse = found.fine, found.coarse
        if abs(height) < fine.slowest / 3:  # the response is that at rest
            return fine.slowest / 3
        return shift_for(height, fine.rates, coarse.rates, self._shifts[-1:], self._domain.nyquist)

    def _estimate(self, p: Array) -> _Estimate:
        poll(self._layout.max)
        with phase("estimating the error"):
            fine, coarse = (Response(family, p) for family in self._projections)
            errors = fine.shares(fine.values - coarse.at(fine.heights)).max(axis=0)
        return _Estimate(float(errors.max()), fine.heights[errors.argmax()], fine, coarse)

    def _check(self) -> None:
        """Solve at new values: in turn where the estimate is largest, and where the gain is."""
        found = self._estimate(p := self._draw(2 * _SAMPLES)[0])
        while len(self._points) > 1 and self._lies_on_a_corner(p):
            found = self._estimate(p := self._draw(2 * _SAMPLES)[0])
        height = found.height
        if len(self._checks) % 2:
            height = found.fine.heights[gains(found.fine.values).argmax()]
        with phase("confirming the error"):
            point = complex(self._domain.points(1j * height))
            states = self._factors(p, point).solve_refined(self._inputs(p).astype(complex))
            value = self._observed(states, point)
        self._monitor.spend(states.shape[1])
        off = value - found.fine.at(np.array([height]))
        mismatch = float(found.fine.shares(off).max())
        if mismatch <= self._accuracy or self._stuck >= _STUCK:
            self._checks.append(Check(p, mismatch))
            return
        _log.info("the surrogate is off by %.1e at p = %s", mismatch, p)
        self._add_points(p[None])
        self._step(p, self._shift(found, height), found)

    def _lies_on_a_corner(self, p: Array) -> bool:
        ranges = self._family.ranges
        return bool(
            (p[:, None] == ranges).any(axis=1).all() and (ranges[:, 0] < ranges[:, 1]).any()
        )

    def _wanted_checks(self) -> int:
        fill = self._model.polynomial.ordering.predicted_fill
        cheap = fill.work + fill.entries * self._model.B.shape[1] <= _CHEAP
        return _CHEAP_CHECKS if cheap else _CHECKS

    def _step(self, p: Array, rate: complex, found: _Estimate | None) -> None:
        """Add the solutions at one shift, in the directions of the ports in which they are new."""
        if self._space.size > MAX_SIZE or len(self._shifts) >= _MAX_STEPS:
            raise ConvergenceError(
                f"{self._space.size:,} vectors have not resolved the family to "
                f"{self._accuracy:.0e} of its peak gain, and least at "
                f"p = {p}; narrow the ranges, raise max_error, or add damping"
            )
        point = complex(self._domain.points(complex(rate)))
        with phase("extending the basis"):
            factors = self._factors(p, point := point if rate.imag else point.real)
            states = factors.solve(
                self._inputs(p).astype(np.result_type(self._family.dtype, point))
            )
            outputs, inputs = self._directions(states, point, found)
            blocks = [self._moments(factors, combine(states, inputs), p, point, False)]
            if not (
                self._family.is_collocated and self._family.is_dissipative and self._start is None
            ):
                loads: Any = sum(
                    combine(C.conj().T, outputs * np.conj(point) ** power)
                    for power, C in enumerate(self._model.outputs)
                )
                blocks.append(self._moments(factors, factors.solve(loads, True), p, point, True))
            size = self._space.size
            self._extend([np.asfortranarray(np.hstack(side)) for side in zip(*blocks, strict=True)])
        self._shifts.append(complex(rate))
        self._stuck = 0 if self._space.size > size else self._stuck + 1
        self._is_new, self._checks, self._pair = True, [], None

    def _directions(self, states: Array, point: complex, found: _Estimate | None) -> list[Array]:
        """Combinations of the outputs and of the inputs, from that with the largest error."""
        error, ports = self._observed(states, point), self._model.D.shape[1]
        peaks = [float(gains(X)) + TINY for X in np.split(error, [ports], axis=1) if X.size]
        if found is not None:
            error, peaks = error - found.fine.form.at(np.array([point + 0j]))[0], found.fine.peaks
        weights = 1 / np.repeat(peaks, [ports, 1][: len(peaks)])
        error = error * weights
        outputs, sizes, inputs = np.linalg.svd(error if np.iscomplexobj(states) else error.real)
        width = max(_LEADING, int(np.sum(sizes > _MINOR * self._accuracy)))
        return [outputs[:, :width], (weights / weights.max())[:, None] * inputs[:width].conj().T]

    def _moments(
        self, factors: Factors, block: Array, p: Array, point: complex, adjoint: bool
    ) -> list[Array]:
        """Solutions with their first derivatives, and then the second ones.

        All are differentiated by s, and the leading ones by each parameter.
        """
        operators = self._adjoints if adjoint else self._operators
        terms, s = self._model.polynomial.terms, np.conj(point) if adjoint else point

        def differentiated(blocks: list[Array], more: list[Array]) -> list[Array]:
            """The first of these by s, and each other by its parameter."""
            loads = [0 * each for each in blocks]
            for (_, power, weight, k), operator in zip(terms, operators, strict=True):
                if power:
                    size = power * weight * (1 if k is None else p[k])
                    loads[0] += size * s ** (power - 1) * operator.apply(blocks[0])
                if k is not None:
                    loads[1 + k] += weight * s**power * operator.apply(blocks[1 + k])
            stacked = self._unit_columns(np.hstack(loads + more))
            self._monitor.spend(stacked.shape[1])
            solved = self._unit_columns(factors.solve(stacked, adjoint))
            return np.hsplit(solved, np.cumsum([each.shape[1] for each in loads]))

        self._monitor.spend(block.shape[1])
        block, more = self._unit_columns(block), []
        if self._start is not None and not adjoint:  # its input depends on the parameters too
            pairs = zip(terms, operators, strict=True)
            more = [each.apply(self._start) for term, each in pairs if term.parameter is not None]
        first = differentiated([block, *[block[:, :_LEADING]] * len(p)], more)
        second = differentiated([first[0], *(each[:, :1] for each in first[1 : 1 + len(p)])], [])
        return [np.hstack([block, *first]), np.hstack(second)]

    def _unit_columns(self, block: Array) -> Array:
        lengths = self._layout.norms(block)
        return np.asfortranarray(block / np.where(lengths > 0, lengths, 1))

    def _extend(self, moments: list[Array], exact: bool = False) -> None:
        """Add blocks, of which the last is left out of the coarser projection."""
        space, layout, size = self._space, self._layout, self._space.size
        count = 2 * sum(block.shape[1] for block in moments)
        with layout.collective():
            needed = 4 * count * layout.rows * self._family.dtype.itemsize
            require_memory(needed, f"a basis of {size + count:,} vectors", "use fewer ports")
        space.extend(moments, complete=exact)
        known, new = space.basis[:, :size], space.basis[:, size:]
        matrices = []
        for old, operator, adjoint in zip(
            self._matrices, self._operators, self._adjoints, strict=True
        ):
            if not new.shape[1]:
                return
            beside = layout.inner(space.basis, in_order(operator.apply(new), "F"))
            below = beside[:size]
            if adjoint is not operator:
                below = layout.inner(known, in_order(adjoint.apply(new), "F"))
            matrices.append(np.hstack([np.vstack([old, below.conj().T]), beside]))
        self._matrices = matrices

    @property
    def _projections(self) -> tuple[SmallFamily, SmallFamily]:
        """The projection on the basis, and that without the derivatives."""
        if self._pair is None:
            model, layout, basis = self._model, self._layout, self._space.basis
            moduli = np.abs(self._shifts)
            top = max(min(moduli.max(), self._family.typical_rate), moduli.min())
            rate = centre_for(self._domain, moduli.min(), 1.7 * top)
            pairs = zip(model.polynomial.terms, self._matrices, strict=True)
            fine = SmallFamily(
                terms=tuple(Term(matrix, *term[1:]) for term, matrix in pairs),
                B=layout.inner(basis, model.B),
                outputs=tuple(layout.inner(C.conj().T, basis) for C in model.outputs),
                D=model.D,
                start=None if self._start is None else layout.inner(basis, self._start),
                dt=self._family.dt,
                is_dissipative=self._family.is_dissipative,
                is_definite=self._family.is_definite,
                typical_rate=self._family.typical_rate,
                centre=float(self._domain.points(rate)),
            )
            whole = fine.size == layout.n
            self._pair = fine, fine if whole else fine.projected(self._space.coarser())
        return self._pair

    def _factors(self, p: Array, point: complex) -> Factors:
        solves = max(4 * self._model.B.shape[1], 2 * MANY_PORTS)
        return self._model.polynomial.at(p.tolist()).shifted(point, self._family.solver, solves)

    def _inputs(self, p: Array) -> Array:
        """B, and the column of an initial state; see `Response`."""
        if self._start is None:
            return self._model.B
        pairs = zip(self._model.polynomial.at(p.tolist()).terms, self._operators, strict=True)
        at_rest = [(t.weight, op) for t, op in pairs if self._family.dt or not t.power]
        column = -sum(weight * operator.apply(self._start) for weight, operator in at_rest)
        return np.asfortranarray(np.hstack([self._model.B, column]))

    def _observed(self, states: Array, point: complex) -> Array:
        outputs = enumerate(self._model.outputs)
        return np.sum([point**power * self._layout.sum(C @ states) for power, C in outputs], axis=0)

    def _rng(self, draw: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, draw])

    def _draw(self, count: int) -> Array:
        self._draws += 1
        return scattered(self._family.ranges, count, self._rng(self._draws))

    def _add_points(self, points: Array) -> None:
        new = [p for p in np.unique(points, axis=0) if not (p == self._points).all(axis=1).any()]
        self._points = np.vstack([self._points, *new])
        self._errors = np.r_[self._errors, np.full(len(new), math.inf)]

    def _keep(self) -> None:
        state = {
            "space": self._space.state(),
            "matrices": self._matrices,
            "points": self._points,
            "errors": self._errors.copy(),
            "rates": list(self._shifts),
            "checks": list(self._checks),
            "counts": [self._draws, self._stuck, self._is_new],
        }
        keep(_ENTRY, lambda: state)

    def _restore(self, saved: Document) -> None:
        self._space.restore(saved["space"])
        self._matrices, self._points = saved["matrices"], saved["points"]
        self._errors, self._shifts = saved["errors"].copy(), saved["rates"]
        self._checks = [Check(*check) for check in saved["checks"]]
        self._draws, self._stuck, self._is_new = saved["counts"]
