"""A real Krylov space of a structure, whose residual is known at every frequency.

One matrix is factored: ``P = K + σ²M``, which is positive definite, also for a free body. The basis
is orthonormal in P. It has two parts. The *expanded* vectors are those on which the structure is
projected. For each of them, v, and each matrix X of the structure, ``P⁻¹X v`` lies in the space
too, and what is new in it goes to the *frontier*. So the residual of any expanded solution,
preconditioned by P, is a combination of the frontier, and follows from the small matrices.

Any direction of the frontier can be expanded next. With proportional damping that is the block
Lanczos method. Lagrange multipliers ride along: they take no part in any product.
"""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from bignpm._kernels.tall import combine, in_order
from bignpm._linalg.floating import TINY
from bignpm._linsolve.solvers import LinearSolver
from bignpm._model.structure import Structure
from bignpm._operators.matrices import wrap
from bignpm._run.document import Block, Document
from bignpm._structure.motion import Motion, UnsuitableError
from bignpm._structure.surrogate import MASSLESS, modal_coordinates
from bignpm._util.errors import LinearSolveError
from bignpm._util.memory import require_memory
from bignpm._util.types import Array

_SHIFT = 0.1  # σ over the top of the band: low enough for the lowest modes to converge first
_DEFLATED = 1e-7  # a new direction of a unit block that is shorter is lost in its Gram matrix
_VANISHED = 1e-2  # one that shrinks so far after it was normalised was a rounding error
_ORTHONORMAL = 0.5  # the least eigenvalue of a unit Gram matrix after which no pass need follow
_PASSES = 5  # of orthogonalisation, of which three are usually enough
_GROWTH = 1.6  # of the room for the basis


class Space:
    """The space for frequencies up to `top`. Coordinates list the expanded vectors first."""

    def __init__(self, motion: Motion, top: float) -> None:
        self.motion, self.layout, self.top = motion, motion.layout, top
        self.shift = _SHIFT * min(top, motion.own_frequency() or top)
        self._P = motion.K + self.shift**2 * motion.M
        self._metric = wrap(motion.restricted(self._P), "K + σ²M")
        self._parts = [part for part in motion.parts if part.matrix is not None]
        self._operators = [wrap(X, "M") for X in (motion.M, *(p.matrix for p in self._parts))]
        _, _, _, B, C, velocity_C = motion.given
        self._ports = B, C.T, velocity_C.T
        self._basis, self.expanded = np.zeros((self.layout.rows, 0), order="F"), 0
        self._turn = np.zeros((0, 0))  # from the coordinates to the columns of the basis
        self._matrices = [np.zeros((0, 0)) for _ in self._operators]
        self._loads = [np.zeros((0, X.shape[1]), X.dtype) for X in self._ports]

    @property
    def size(self) -> int:
        return len(self._turn)

    @functools.cached_property
    def solver(self) -> LinearSolver:
        try:
            solver, negative = self.motion.factor(self._P, "K + σ²M")
        except LinearSolveError as error:
            raise UnsuitableError(f"{error}: some motion has neither stiffness nor mass") from error
        if negative:
            raise UnsuitableError("its stiffness is far from positive semidefinite")
        return solver

    def solve(self, forces: Array) -> Array:
        """``P⁻¹ forces`` under the constraints."""
        return in_order(self.solver.solve(forces * ~self.motion.multipliers[:, None]), "F")

    def vectors(self, coordinates: Array) -> Array:
        """The displacements that real leading coordinates stand for."""
        return combine(self._basis[:, : self.size], self._turn[:, : len(coordinates)] @ coordinates)

    def loads(self, forces: Array) -> Array:
        """The work of real forces on each vector. It is also the coordinates of ``P⁻¹ forces``."""
        return self._turn.T @ self.layout.inner(self._basis[:, : self.size], in_order(forces, "F"))

    def momenta(self, vectors: Array) -> Array:
        """``M vectors``, with the least mass that `modal_coordinates` gives to any motion."""
        least = MASSLESS / self.top**2
        return self._operators[0].apply(vectors) + least * self._stiffened(vectors)

    def structure(self) -> Structure:
        """The projection on all vectors."""
        M, others = self._matrices[0], iter(self._matrices[1:])
        K = np.eye(self.size) - self.shift**2 * M
        sums = [K, np.zeros_like(K)]
        for part in self.motion.parts:
            X = part.of_mass * M + part.of_stiffness * K if part.matrix is None else next(others)
            sums[part.power] = sums[part.power] + part.factor * X
        B, C, velocity_C = self._loads
        return Structure(M, sums[1], sums[0], B, C.T, velocity_C.T)

    def in_modes(self, count: int) -> tuple[Structure, Array]:
        """The projection on so many first vectors in its modes, and the coordinates of those."""
        return modal_coordinates(self.structure().projected(np.eye(self.size, count)), self.top)

    def add_responses(self, forces: Array) -> None:
        """Put the responses to real forces on the frontier."""
        forces = in_order(forces, "F")
        self._add(self.solve(forces), forces, least=0.0)

    def include(self, vectors: Array) -> Array:
        """Put real displacements on the frontier, and return their coordinates."""
        self._add(np.array(vectors, order="F"), forces := self._stiffened(vectors), least=0.0)
        return self.loads(forces)

    def expand(self, directions: Array) -> None:
        """Expand orthonormal directions of the frontier."""
        first, count = self.expanded, directions.shape[1]
        turn = np.hstack([directions, scipy.linalg.null_space(directions.T)])
        self._turn = np.hstack([self._turn[:, :first], self._turn[:, first:] @ turn])
        self._loads = [np.vstack([X[:first], turn.T @ X[first:]]) for X in self._loads]
        columns = (np.hstack([X[:, :first], X[:, first:] @ turn]) for X in self._matrices)
        self._matrices = [np.vstack([X[:first], turn.T @ X[first:]]) for X in columns]
        vectors = self.vectors(np.eye(first + count, count, -first))
        powers = [2, *(part.power for part in self._parts)]
        terms = zip(self._operators, powers, strict=True)
        forces = in_order(np.hstack([self.top**k * X.apply(vectors) for X, k in terms]), "F")
        images, damped = self.solve(forces), None
        if len(self._operators) > 1 and self.layout.any(~self.motion.moving):
            self._add(images[:, :count], forces[:, :count], least=1.0)
            images, forces, damped = images[:, count:], forces[:, count:], self.size
        self._add(images, forces, least=1.0)
        if damped is not None:  # a small remainder would magnify the reactions to these forces
            self._basis[~self.motion.moving, damped:] = 0
        self.expanded += count

    def state(self) -> Document:
        """What a checkpoint holds. Later steps change nothing in it."""
        small = {"turn": self._turn, "matrices": self._matrices, "loads": self._loads}
        return small | {"basis": Block(self._basis, self.size), "expanded": self.expanded}

    def restore(self, saved: dict[str, Any]) -> None:
        self._turn, self._matrices, self._loads = saved["turn"], saved["matrices"], saved["loads"]
        self._basis, self.expanded = saved["basis"], saved["expanded"]

    def _stiffened(self, block: Array) -> Array:
        return in_order(self._metric.apply(block), "F")

    def _add(self, block: Array, forces: Array, least: float) -> None:
        """Add what is new in ``block = P⁻¹ forces``. A column counts as at least so long."""
        layout, known = self.layout, self._basis[:, : self.size]
        lengths = np.sqrt(abs(layout.sum(np.einsum("ij,ij->j", block, forces))))
        block -= combine(known, layout.inner(known, forces))
        block /= np.maximum(lengths, least + TINY)
        shortest = _DEFLATED
        for _ in range(_PASSES):
            if not block.shape[1]:
                return
            forces = self._stiffened(block)
            along = layout.inner(known, forces)
            squares, turn = np.linalg.eigh(layout.inner(block, forces) - along.T @ along)
            new = squares > shortest**2 * max(1.0, squares[-1])
            new[: max(0, len(new) + self.size - layout.n)] = False
            turn = turn[:, new] / np.sqrt(squares[new])
            block = combine(block, turn) - combine(known, along @ turn)
            if shortest == _DEFLATED and layout.any(self.motion.multipliers) and new.any():
                # Normalising has magnified the rounding errors that violate the constraints.
                moving = self.motion.moving
                block[moving] = self.solve(self._stiffened(block))[moving]
            elif squares[new].min(initial=1.0) > _ORTHONORMAL:
                break
            shortest = _VANISHED
        self._append(block)

    def _append(self, block: Array) -> None:
        size, count = self.size, block.shape[1]
        if size + count > self._basis.shape[1]:
            room = int(_GROWTH * (size + count))
            needed = room * self.layout.rows * self._basis.itemsize
            with self.layout.collective():
                require_memory(needed, f"a basis of {room} vectors", "narrow the band")
            basis, self._basis = self._basis, np.empty((self.layout.rows, room), order="F")
            self._basis[:, :size] = basis[:, :size]
        self._basis[:, size : size + count] = block
        self._turn = scipy.linalg.block_diag(self._turn, np.eye(count))
        signs, matrices = [1, *(-1 if part.is_skew else 1 for part in self._parts)], []
        for X, operator, sign in zip(self._matrices, self._operators, signs, strict=True):
            above, corner = np.vsplit(self.loads(operator.apply(block)), [size])
            matrices.append(
                np.block([[X, above], [sign * above.T, (corner + sign * corner.T) / 2]])
            )
        self._matrices = matrices
        more = (self.layout.sum(block.T @ X) for X in self._ports)
        self._loads = [np.vstack(pair) for pair in zip(self._loads, more, strict=True)]
