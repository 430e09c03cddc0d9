"""A system as the algorithms take it: checked matrices, and the operators that are made of them."""

import functools
import itertools
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from bignpm._fixed.coefficients import companion_blocks
from bignpm._kernels.tall import combine
from bignpm._linsolve.build import as_operator, checked_mass_matrix, checked_state_matrix
from bignpm._linsolve.inverse import SingularError
from bignpm._linsolve.solvers import can_factor, check_choice, linear_solver
from bignpm._model.model import Model
from bignpm._model.polynomial import MatrixPolynomial, Term
from bignpm._model.structure import Structure
from bignpm._operators.base import Operator
from bignpm._operators.matrices import wrap
from bignpm._operators.rates import typical_and_top_rates
from bignpm._operators.rows import from_rows, identity, is_sparse, layout_of
from bignpm._operators.validation import checked_matrix
from bignpm._ordering.distributed import ordering_for
from bignpm._ordering.ordering import Ordering
from bignpm._parallel.layout import RowLayout
from bignpm._run.phases import poll
from bignpm._util.errors import LinearSolveError
from bignpm._util.memory import require_memory
from bignpm._util.types import Array, Matrix
from bignpm._util.validation import checked_block, checked_number

_SAME_PATTERN = 0.9  # the entries of E, over those of A, from which one ordering serves both
_SHIFTS = 20  # real factorisations that a reduction or a frequency response usually comes to
# Factors, or copies.
_NOT_PICKLED = "operator", "pencil", "companion", "structure", "model", "measured_A"


class Origin(NamedTuple):
    """The continuous model from which a system was discretised, and the method."""

    system: "StateSpace"
    method: str
    warning: str | None = None  # of an instability that the step hides


@dataclass(eq=False)
class StateSpace:
    """``E x[k+1] = A x[k] + B u[k]``, ``y[k] = C x[k] + D u[k]``; see `System` for the fields."""

    A: Matrix
    B: Array
    C: Array
    D: Array
    E: Matrix
    dt: float
    solver: Any
    layout: RowLayout
    origin: Origin | None = None
    at_rest: Array | None = None  # fixed states that sampling has left no trace of in A
    is_second_order: bool = False  # whether the caller gave M, D and K
    dofs: Array | None = None  # for each of their rows, its node and direction

    @classmethod
    def checked(
        cls, A: Matrix, B: Matrix, C: Matrix, D: Matrix, E: Matrix, dt: float, solver: Any
    ) -> Self:
        """From what a caller has passed, or an error that says what is wrong with it."""
        A = checked_state_matrix(A)
        E = checked_mass_matrix(E, layout := layout_of(A))
        with layout.collective():
            B = checked_block(B, "B", layout.rows)
            C = _checked_columns(C, "C", layout.rows, "as A has")
            if 0 in (shape := (C.shape[0], B.shape[1])):
                raise ValueError("a system needs at least one column in B and one row in C")
            D = _checked_feedthrough(D, shape)
            dt = checked_number(dt, "dt")
            check_choice(solver)
        if any(layout.max(size) != layout.min(size) for size in D.shape):
            raise ValueError("B must have as many columns, and C as many rows, on every rank")
        return cls(A, _of_one_dtype(layout, B), _of_one_dtype(layout, C), D, E, dt, solver, layout)

    def __getstate__(self) -> dict[str, Any]:
        # A factorisation cannot be sent to another process; it is made again there.
        return {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}

    def checksum(self) -> int:
        """A CRC of the matrices that one process holds, those of the `origin` included."""
        total = 0 if self.origin is None else self.origin.system.checksum()
        matrices: list[Matrix] = [self.A, self.B, self.C, self.D, self.E]
        for M in matrices if self.layout.size == 1 else ():
            for array in (M.data, M.indices) if scipy.sparse.issparse(M) else (M,):
                if isinstance(array, np.ndarray):
                    total = zlib.crc32(array.ravel("K").data, total)
        return total

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def inputs(self) -> int:
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        return self.C.shape[0]

    @property
    def method(self) -> str | None:
        """The method of the discretisation, if there was one."""
        return None if self.origin is None else self.origin.method

    @functools.cached_property
    def has_entries(self) -> bool:
        """Whether A and E are matrices, which can be factored."""
        return can_factor(self.A, self.E)

    @property
    def is_stepper(self) -> bool:
        """Whether A is the caller's code that takes a state one step on."""
        return bool(self.dt) and is_matrix_free(self.A)

    @functools.cached_property
    def measured_A(self) -> Operator:
        """A with its noise, which takes a few products to find."""
        return wrap(self.A, "A").with_measured_noise()[0]

    @property
    def is_sparse(self) -> bool:
        """Whether A, and E if there is one, are sparse matrices that can be factored."""
        return all(M is None or is_sparse(M) for M in (self.A, self.E)) and self.has_entries

    @property
    def mass(self) -> Matrix:
        """E, or the identity that it stands for."""
        return identity(self.layout) if self.E is None else self.E

    @property
    def builtin_solver(self) -> str:
        """For solves that the caller did not ask for. Their function may suit E alone."""
        return self.solver if isinstance(self.solver, str) else "auto"

    @functools.cached_property
    def operator(self) -> Operator:
        """``E⁻¹A``, which takes the state one step on."""
        if not self.dt:
            raise ValueError(
                "this system is in continuous time (dt=0); "
                "discretise it first, with system.discretize(dt)"
            )
        return as_operator(self.A, self.E, solver=self.solver, ordering=self._ordering_for_E)

    @functools.cached_property
    def ordering(self) -> Ordering:
        """The fill-reducing ordering of ``zE − A``, for every z."""
        return ordering_for(self.A, self.E, factorisations=_SHIFTS)

    @property
    def _ordering_for_E(self) -> Ordering | None:
        shared = getattr(self.E, "nnz", 0) >= _SAME_PATTERN * getattr(self.A, "nnz", np.inf)
        return self.ordering if shared else None

    @functools.cached_property
    def regular(self) -> bool:
        """Whether E can be solved with, so that all poles are finite."""
        try:
            if self.dt:
                _ = self.input_block
            elif self.E is not None:
                linear_solver(self.E, self.builtin_solver, ordering=self._ordering_for_E, solves=1)
        except LinearSolveError as error:
            if self.dt and not isinstance(error.__cause__, SingularError):
                raise
            return False
        return True

    @property
    def has_steps(self) -> bool:
        """Whether there is an `operator`."""
        return bool(self.dt) and self.regular

    @functools.cached_property
    def rates(self) -> tuple[float, float]:
        """A typical rate of a pole, and about the largest modulus of a finite one."""
        if self.has_steps:
            return 1.0, 1.0
        typical, top = typical_and_top_rates(wrap(self.A, "A"), wrap(self.mass, "E"))
        return (1.0, max(top, 1.0)) if self.dt else (typical, top)

    @functools.cached_property
    def input_block(self) -> Array:
        """``E⁻¹B``."""
        return np.asfortranarray(self.operator.solve_mass(self.B))

    @functools.cached_property
    def output_block(self) -> Array:
        """``Cᴴ``."""
        return np.asfortranarray(self.C.conj().T)

    def observe(self, block: Array) -> Array:
        """``C block``."""
        return self.layout.inner(self.output_block, block)

    def states(self, signal: Iterable[Array], start: Array) -> Iterator[Array]:
        """One state for each input, of several experiments side by side."""
        operator, input_block, state = self.operator, self.input_block, start
        yield state
        for u, _ in itertools.pairwise(signal):
            poll()
            state = operator.apply(state)
            if u.any():
                state = state + combine(input_block, u)
            yield state

    def response(self, signal: Array, start: Array) -> Array:
        """The outputs of those `states`."""
        with self.layout.running():
            outputs = [self.observe(state) for state in self.states(signal, start)]
        return np.array(outputs) + self.D @ signal

    def impulse(self, steps: int) -> Array:
        """The response to a unit pulse on each input."""
        pulse = np.zeros((steps, self.inputs, self.inputs))
        pulse[0] = np.eye(self.inputs)
        return self.response(pulse, np.zeros(self.B.shape))

    def checked_experiment(self, u: Any, x0: Any) -> tuple[Array, Array]:
        """The `signal` and the `start` for a caller's inputs and first state."""
        layout = self.layout
        with layout.collective():
            u = np.reshape(u, (-1, 1)) if np.ndim(u) == 1 and self.inputs == 1 else u
            if np.ndim(u) != 2 or len(u) == 0:
                raise ValueError(f"u must have the shape (steps, {self.inputs}), not {np.shape(u)}")
            signal = _checked_columns(u, "u", self.inputs, "one for each input")
            start = (
                np.zeros((layout.rows, 1)) if x0 is None else checked_block(x0, "x0", layout.rows)
            )
            if start.shape[1] != 1:
                raise ValueError(f"x0 must be one state vector, but its shape is {start.shape}")
        return signal[:, :, None], _of_one_dtype(layout, start)

    @functools.cached_property
    def pencil(self) -> MatrixPolynomial:
        """``zE − A``."""
        return MatrixPolynomial([Term(self.A, 0, -1.0), Term(self.mass, 1)], self.ordering)

    @functools.cached_property
    def companion(self) -> tuple[bool, list[Matrix]] | None:
        """Whether each rank has both halves of its states, and the blocks M, D and K."""
        if self.dt or not self.is_sparse or (found := companion_blocks(self.A, self.mass)) is None:
            return None
        halves, (minus_K, minus_D, M) = found
        layout = self.layout.with_rows(M.shape[0])
        for block in minus_K, minus_D:
            np.negative(block.data, out=block.data)
        shared = not self.layout.any(2 * halves.upper != self.layout.rows)
        return shared, [from_rows(layout, _real_if_it_is(layout, X)) for X in (M, minus_D, minus_K)]

    @functools.cached_property
    def structure(self) -> MatrixPolynomial | None:
        """``s²M + sD + K``, if A and E hold those as their blocks."""
        if self.companion is None:
            return None
        M, D, K = self.companion[1]
        terms = Term(K, 0), Term(D, 1), Term(M, 2)
        return MatrixPolynomial(terms, ordering_for(K, D, M, factorisations=_SHIFTS))

    @property
    def second_order(self) -> Structure | None:
        """The system as a structure, if its inputs are forces and each rank has its share of it."""
        half = self.layout.rows // 2
        if self.companion is None or not self.companion[0] or self.layout.any(self.B[:half]):
            return None
        M, D, K = self.companion[1]
        B = np.asfortranarray(self.B[half:])
        return Structure(M, D, K, B, self.C[:, :half], self.C[:, half:])

    @functools.cached_property
    def model(self) -> Model:
        """The system in its own form. A structure has half the unknowns, and keeps its symmetry.

        It stays of first order for the caller's own solver, which expects those matrices.
        """
        if not isinstance(self.solver, str) or (found := self.second_order) is None:
            return Model(self.pencil, self.B, [self.C], self.D)
        assert self.structure is not None
        return Model(self.structure, found.B, (found.C, found.velocity_C), self.D)

    def transfer(self, point: complex, solver: Any = None) -> Array:
        """The transfer function at one point, by a direct solve."""
        try:
            with self.layout.running():
                return self.model.transfer(point, solver or self.solver)
        except LinearSolveError as error:
            raise LinearSolveError(
                f"the response at z = {point:.6g} cannot be found; if that is a pole, leave its "
                f"frequency out ({error})"
            ) from error


def is_matrix_free(matrix: Matrix) -> bool:
    """Whether a checked matrix offers only products."""
    return isinstance(matrix, LinearOperator | Operator) and not is_sparse(matrix)


def _checked_columns(matrix: Matrix, name: str, columns: int, reason: str) -> Array:
    if isinstance(matrix, LinearOperator | Operator):
        raise TypeError(f"{name} must be an array or a sparse matrix, not an operator")
    matrix = checked_matrix(np.atleast_2d(matrix) if np.ndim(matrix) < 2 else matrix, name, False)
    if matrix.shape[1] != columns:
        raise ValueError(
            f"{name} must have {columns} columns, {reason}, but its shape is {matrix.shape}"
        )
    if scipy.sparse.issparse(matrix):
        needed = matrix.dtype.itemsize * matrix.shape[0] * columns
        require_memory(needed, f"a dense {name}", "keep fewer of its rows")
        return matrix.toarray()
    return matrix


def _checked_feedthrough(D: Matrix, shape: tuple[int, int]) -> Array:
    if np.ndim(D) == 0:
        D = np.full(shape, 0.0 if D is None else D)
    elif np.ndim(D) == 1 and shape[1] == 1:
        D = np.reshape(D, (-1, 1))
    D = _checked_columns(D, "D", shape[1], "one for each input")
    if D.shape != shape:
        raise ValueError(f"D must have {shape[0]} rows, one for each output, not {len(D)}")
    return D


def _real_if_it_is(layout: RowLayout, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """One complex block makes all of A complex."""
    if not np.iscomplexobj(rows) or layout.any(rows.data.imag):
        return rows
    return scipy.sparse.csr_array((rows.data.real.copy(), rows.indices, rows.indptr), rows.shape)


def _of_one_dtype(layout: RowLayout, block: Array) -> Array:
    """Complex on every rank if it is on any, so that sums over the ranks match."""
    return block.astype(complex, copy=False) if layout.max(np.iscomplexobj(block)) else block
