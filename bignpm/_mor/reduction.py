"""A reduction: the work from which reduced models of any order are cut.

A subclass is a *method*. It chooses the bases, and measures each model against a surrogate of the
full one. All of that is plain data. Only `full` leads back to the caller's matrices and the solver,
and it is gone in a copy, in a loaded file, and once those matrices have changed.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from bignpm._eigen.result import Subspace
from bignpm._fixed.state_map import StateMap
from bignpm._kernels.tall import combine
from bignpm._linalg.schur import schur_eigenvalues, sorted_schur
from bignpm._lti.dense import DenseModel
from bignpm._lti.time import time_domain
from bignpm._model.structure import Structure
from bignpm._mor.full import FullModel
from bignpm._mor.options import ReductionOptions
from bignpm._mor.report import ErrorReport
from bignpm._util.record import Record
from bignpm._util.types import Array

NO_BASES = (
    "this model was stored without its bases, so it cannot map states; save it with bases=True, "
    "which under MPI all ranks must do together"
)


class Bases(NamedTuple):
    """States of a small model, as free states of the full one in the caller's units."""

    right: Array
    left: Array


class Cut(NamedTuple):
    """One model of a reduction, with its report if that has been made."""

    reduction: "Reduction"
    model: DenseModel
    D: Array
    report: ErrorReport | None = None
    basis: Array | None = None  # of a reduced structure, in the coordinates of its surrogate
    passivity: str | None = None  # why the model is passive, if the full one is
    start: Array | None = None  # the reduced state of an initial state that was fitted


@dataclass(eq=False, kw_only=True)
class Reduction(Record, ABC):
    """The reduced models of one system by one method, for each order in `orders`."""

    options: ReductionOptions
    dt: float
    full_order: int
    n_unstable: int  # the poles of the parent that lie on or beyond the stability boundary
    # These three have a row for each state of the full model, and a file may leave them out.
    subspace: Subspace | None = None
    states: StateMap | None = None
    bases: Bases | None = None

    full: FullModel | None = field(default=None, init=False)

    @classmethod
    @abstractmethod
    def fit(cls, full: FullModel | None, options: ReductionOptions, earlier: Self | None) -> Cut:
        """The model that `options` ask for, from the `earlier` work as far as that serves."""

    @property
    @abstractmethod
    def orders(self) -> list[int]:
        """The orders on offer, rising."""

    @abstractmethod
    def cut(self, order: int) -> Cut:
        """The model of an order on offer."""

    @abstractmethod
    def report_on(self, cut: Cut) -> ErrorReport:
        """The error of one of these models."""

    @abstractmethod
    def report_on_channel(self, cut: Cut, outputs: list[int], inputs: list[int]) -> ErrorReport:
        """The same for some of the ports of a model that has a finite report."""

    @abstractmethod
    def finished(self, cut: Cut, options: ReductionOptions) -> Cut:
        """Add the bound to a new report, and warn where its figures are in doubt."""

    @abstractmethod
    def peak_errors(self, orders: list[int]) -> tuple[list[float], float]:
        """The peak error of each of these orders, and the peak gain."""

    @abstractmethod
    def projection(self, cut: Cut) -> Bases:
        """The bases of one of these models, with ``leftᴴ right = I``, in the free states."""

    def complete_bases(self) -> None:
        """Find the `bases` for all orders, if that has been put off."""

    def structure(self, cut: Cut) -> Structure | None:
        """The second-order form of one of these models, if the method keeps that."""
        return None

    def dofs(self, cut: Cut) -> Array | None:
        """The labels of the coordinates of that structure."""
        return None

    def poles(self, cut: Cut) -> Array:
        """The poles of one of these models, the least stable first."""
        return sorted_poles(cut.model.A, self.dt)

    @property
    @abstractmethod
    def method(self) -> str:
        """Its name, as `reduce` takes it."""

    @property
    def title(self) -> str:
        """Its name in a sentence."""
        return f"{self.method} truncation"

    @property
    def hankel_singular_values(self) -> Array | None:
        return None

    def error_bound(self, cut: Cut) -> float | None:
        """An upper bound on the H∞ error of one of these models, if the method has one."""
        return None

    def warn_of_faults(self, poles: Array) -> None:
        """Warn of what is wrong with one of these models, as far as its poles show it."""

    def nearest_order(self, order: int) -> int:
        """The order on offer that comes closest to this one, from above if possible."""
        return next((k for k in self.orders if k >= order), self.orders[-1])

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """A block that may work on the full model, if that is at hand and is still the same."""
        if self.full is not None and self.full.has_changed():
            self.full = None
        with self.full.running() if self.full else contextlib.nullcontext():
            yield

    def biorthogonal(self, bases: Bases, right: Array, left: Array) -> Bases:
        """Combinations of the first columns of `bases`, so that a state survives the round trip."""
        right = combine(bases.right[:, : len(right)], right)
        left = combine(bases.left[:, : len(left)], left)
        overlap = self.state_map.free.layout.inner(right, left)
        return Bases(right, combine(left, np.linalg.inv(overlap)))

    @property
    def state_map(self) -> StateMap:
        if self.states is None:
            raise ValueError(NO_BASES)
        return self.states

    def without_bases(self) -> Self:
        """A copy that holds nothing of the full model's size."""
        return replace(self, subspace=None, states=None, bases=None)


def sorted_poles(A: Array, dt: float) -> Array:
    """By falling modulus, or in continuous time by falling real part."""
    return schur_eigenvalues(sorted_schur(A, key=time_domain(dt).sort_key)[0])
