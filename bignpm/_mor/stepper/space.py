"""The Krylov space of a time-stepper: all states that it reaches from a block in so many steps."""

import math
from typing import NamedTuple

import numpy as np

from bignpm._eigen.monitor import Monitor
from bignpm._kernels.tall import combine
from bignpm._linalg.floating import EPS
from bignpm._linalg.orthogonalise import orthonormalise
from bignpm._lti.dense import DenseModel
from bignpm._lti.state_space import StateSpace
from bignpm._mor.parts.modes import Modes
from bignpm._run.document import Block, Document
from bignpm._run.steps import forget, keep, kept
from bignpm._util.types import Array


class Locked(NamedTuple):
    """An invariant subspace, with ``A basis = basis T`` to a relative `error`."""

    basis: Array
    T: Array
    error: float

    @classmethod
    def of(cls, modes: Modes) -> "Locked":
        return cls(modes.right, modes.model.A, modes.backward_error)

    @classmethod
    def none(cls, system: StateSpace) -> "Locked":
        return cls(np.zeros((system.layout.rows, 0)), np.zeros((0, 0)), EPS)


class KrylovSpace:
    """A block Arnoldi decomposition ``A V = V H + W R``, whose first columns are `locked`.

    With those, H has the paper's block triangular form. The projection on any number of first
    columns stays as it is while the space grows, and so a checkpoint needs only the largest.
    """

    def __init__(
        self, name: str, system: StateSpace, locked: Locked, start: Array, most: int
    ) -> None:
        self.name, self.locked, self.width, self.most = name, locked, start.shape[1], most
        self._system, self._first = system, len(locked.T)
        whole = math.ceil((system.n - self._first) / self.width)  # then the projection is exact
        self.max_steps = max(1, min((most - self._first) // self.width, whole))
        dtype = np.result_type(system.operator.dtype, locked.T, start)
        saved = kept(name)
        self._size = size = self._first + self.width if saved is None else len(saved["H"])
        # Pages that are never written take no memory.
        self._basis = np.empty(
            (system.layout.rows, self.order(self.max_steps + 1)), dtype, order="F"
        )
        self._H = np.zeros((self._basis.shape[1],) * 2, dtype)
        if saved is None:
            self._basis[:, :size] = np.hstack([locked.basis, start])
            self._start = self._orthonormalise(self._first)
            self._H[: self._first, : self._first] = locked.T
        else:
            self._basis[:, :size], self._start = saved["basis"], saved["start"]
            self._H[:size, : size - self.width] = saved["H"]

    @property
    def products(self) -> int:
        """The steps of single vectors that it holds."""
        return self._size - self._first - self.width

    def order(self, steps: int) -> int:
        """The dimension of the space after so many steps of the block."""
        return self._first + steps * self.width

    def basis(self, steps: int) -> Array:
        """V."""
        return self._basis[:, : self.order(steps)]

    def following(self, steps: int) -> Array:
        """W."""
        return self._basis[:, self.order(steps) : self.order(steps + 1)]

    def lifted(self, coordinates: Array) -> Array:
        """The states with these coordinates in the first columns."""
        return combine(self._basis[:, : len(coordinates)], coordinates)

    def extend(self, steps: int, monitor: Monitor) -> None:
        """Take those of so many steps that have not been taken."""
        while self._size < self.order(steps + 1):
            self._step(monitor)

    def projection(self, steps: int) -> tuple[DenseModel, Array]:
        """The model ``(H, Vᴴ start, C V)`` after so many steps, and R."""
        order = self.order(steps)
        B = np.pad(self._start, [(0, order - len(self._start)), (0, 0)])
        C = self._system.observe(self.basis(steps))
        model = DenseModel(self._H[:order, :order].copy(), B, C)
        return model, self._H[order : order + self.width, :order].copy()

    def discard(self) -> None:
        """Take the space out of the checkpoint."""
        forget(self.name)

    def _step(self, monitor: Monitor) -> None:
        size, width = self._size, self.width
        monitor.spend(width)
        latest = self._basis[:, size - width : size]
        self._basis[:, size : size + width] = self._system.operator.apply(latest)
        self._H[: size + width, size - width : size] = self._orthonormalise(size)
        self._size += width
        keep(self.name, self._state)

    def _orthonormalise(self, known: int) -> Array:
        """The coordinates of the block after so many columns.

        Random vectors replace the directions that it has lost, and zeros those beyond the n-th.
        """
        layout, basis = self._system.layout, self._basis[:, : known + self.width]
        rng, recent = np.random.default_rng(known), min(known, 2 * self.width)
        if basis.shape[1] <= layout.n:
            return orthonormalise(layout, basis, known, rng, recent)
        block = basis[:, known:].copy("F")
        if known < layout.n:
            orthonormalise(layout, basis[:, : layout.n], known, rng, recent)
        basis[:, max(known, layout.n) :] = 0
        return layout.inner(basis, block)

    def _state(self) -> Document:
        size = self._size
        H = self._H[:size, : size - self.width]
        return {"basis": Block(self._basis[:, :size]), "H": H, "start": self._start}
