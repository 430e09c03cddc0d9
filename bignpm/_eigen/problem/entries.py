"""The entries of the caller's A and E, for the remedies that gather them on one process."""

import functools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.inverse_iteration import schur_vectors
from bignpm._eigen.problem.resolvent_scaling import (
    Candidates,
    are_enclosed,
    candidate_units,
    similar,
)
from bignpm._linalg.floating import TINY
from bignpm._linsolve.pencil import Pencil, as_matrix, as_pencil
from bignpm._linsolve.solvers import prefers_lu
from bignpm._operators.base import Operator
from bignpm._operators.matrices import wrap
from bignpm._operators.rows import conjugate_transpose, from_rows, is_hermitian, own_rows
from bignpm._ordering.ordering import Ordering
from bignpm._run.phases import phase
from bignpm._util.types import Array


class Entries:
    """The entries of a problem whose operator is the caller's A or pencil, gathered on demand."""

    def __init__(self, problem: EigenProblem, solver: object) -> None:
        self._problem, self._layout, self._solver = problem, problem.layout, solver

    @functools.cached_property
    def can_factor(self) -> bool:
        """Whether there are entries, and one process may and can factor them cheaply."""
        if self._solver == "amg" or not self._exist:
            return False

        def is_cheap(A: sp.csr_array, E: sp.csr_array) -> bool:
            return prefers_lu(_ordering(A, E), A.nnz, dtype=complex)

        return bool(self._layout.from_root(is_cheap, *self._rows))

    @functools.cached_property
    def are_hermitian(self) -> bool:
        return self._exist and all(is_hermitian(from_rows(self._layout, M)) for M in self._rows)

    def units_for(self, values: Array) -> Candidates | None:
        """On every rank, for all states. None if the pencil is singular by its pattern."""
        if (moduli := self._problem.operator.moduli()) is None:
            return None

        def search(A: sp.csr_array, E: sp.csr_array, moduli: sp.csr_array) -> Candidates:
            return candidate_units(A, E, moduli, values, _ordering(A, E))

        with phase("choosing the units"):
            return self._layout.from_root(search, *self._rows, moduli)

    def enclose(self, values: Array, logs: Array) -> bool:
        """Whether true eigenvalues lie near these, however sensitive. See `are_enclosed`."""

        def test(A: sp.csr_array, E: sp.csr_array, moduli: sp.csr_array) -> bool:
            return are_enclosed(A, E, moduli, values, _ordering(A, E), logs)

        return bool(self._layout.from_root(test, *self._rows, self._problem.operator.moduli()))

    def in_units(self, logs: Array) -> EigenProblem:
        """The problem for the similar matrices, with the states in these units."""
        (A, E), layout = self._rows, self._layout
        has_mass = isinstance(self._problem.operator, Pencil)
        A, E = similar(A, E if has_mass else None, logs, layout.first_row)
        operator: Operator = wrap(from_rows(layout, A), "A")
        if E is not None:
            operator = Pencil(operator, from_rows(layout, E), self.solver)
        return replace(self._problem, operator=operator, norm=0.0)

    @property
    def solver(self) -> str:
        """The option for any other matrices. A caller's function may hold for these alone."""
        return self._solver if isinstance(self._solver, str) else "auto"

    def right_basis(self, values: Array, guess: Array) -> tuple[Array, Array]:
        """A partial Schur form with these eigenvalues, by inverse iteration."""
        return self._schur_form(self._rows, values, guess)

    def left_basis(self, values: Array, peak: Array) -> tuple[Array, Array]:
        """`right_basis` for the adjoint of ``E⁻¹A``, not orthonormal. It is large at the `peak`."""
        layout = self._layout
        A, E = (conjugate_transpose(from_rows(layout, rows)) for rows in self._rows)
        rows = own_rows(A), own_rows(E)
        guess = (peak + TINY) * layout.random(np.random.default_rng(0), len(values), peak.dtype)
        basis, T = self._schur_form(rows, values.conj() if np.iscomplexobj(peak) else values, guess)
        return wrap(from_rows(layout, rows[1]), "E").apply(basis), T

    @functools.cached_property
    def _exist(self) -> bool:
        return all(part.moduli() is not None for part in (self._pencil.A, self._pencil.E))

    @functools.cached_property
    def _pencil(self) -> Pencil:
        return as_pencil(self._problem.operator, "auto")

    @functools.cached_property
    def _rows(self) -> tuple[sp.csr_array, sp.csr_array]:
        return own_rows(as_matrix(self._pencil.A)), own_rows(as_matrix(self._pencil.E))

    def _schur_form(self, rows: tuple, values: Array, guess: Array) -> tuple[Array, Array]:
        forms = []

        def solve(A: sp.csr_array, E: sp.csr_array, guess: Array) -> Array:
            basis, T = schur_vectors(A, E, values, guess, self._problem.tol)
            forms.append(T)
            return basis

        with phase("finding the vectors by inverse iteration"):
            basis = self._layout.on_root(solve, *rows, guess)
        return np.asfortranarray(basis), self._layout.bcast(forms)[0]


def _ordering(A: sp.csr_array, E: sp.csr_array) -> Ordering:
    return Ordering(sp.csr_array(abs(A) + abs(E)))
