"""A parametric system in the form in which it is projected, and what its matrices prove.

The matrices are affine in the parameters, so the values for which the energy cannot grow are a
convex set. A proof at the corners of the ranges therefore holds within them. A Galerkin projection
keeps it.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bignpm._linalg.floating import TINY, powers_of_two
from bignpm._linsolve.definite import symmetrising_rows
from bignpm._linsolve.solvers import DIRECT_SOLVERS
from bignpm._lti.dense import gains
from bignpm._lti.passive.proof import are_collocated, equation_signs, is_resistive
from bignpm._lti.state_space import StateSpace
from bignpm._lti.system import state_space
from bignpm._model.model import Model
from bignpm._model.polynomial import MatrixPolynomial, Term
from bignpm._mor.parametric.samples import middle
from bignpm._mor.parametric.small import HIGHEST
from bignpm._mor.parametric.system import ParametricSystem, state_space_at
from bignpm._operators.rows import (
    from_rows,
    is_hermitian,
    layout_of,
    own_rows,
    row_sums,
    scaled,
)
from bignpm._ordering.distributed import ordering_for
from bignpm._run.phases import phase
from bignpm._run.steps import once
from bignpm._util.types import Array

_FACTORISATIONS = 30  # about so many share the ordering
_MAX_SPREAD = 1e10  # of factors that make a pencil Hermitian; a flow has larger ones
_RISING = 5  # the factor over a decade that shows a gain to grow like the frequency
_MAX_PROOFS = 64  # corners; with more, the stability is only sampled


class Family:
    """The `model` has the states over `units`. A structure stays of second order."""

    def __init__(self, given: ParametricSystem, solver: Any) -> None:
        self.ranges, self.dt = given.ranges, given.dt
        typical = state_space_at(given, middle(given.ranges))
        self.typical_rate = 1.0 if self.dt else typical.rates[0]
        terms, B, outputs = (isinstance(solver, str) and _as_a_structure(given)) or _as_a_pencil(
            given
        )
        self.layout, self.solver = layout_of(terms[0].matrix), solver
        self.degree = max(term.power for term in terms)
        rows = np.ones(self.layout.rows)
        if self.degree == 1:
            terms, rows = _with_symmetry(terms, typical)
        sizes = sum(
            abs(t.weight) * self.typical_rate**t.power * row_sums(abs(t.matrix))
            for t in MatrixPolynomial(terms).at(middle(self.ranges).tolist()).terms
        )
        self.units = units = powers_of_two(-np.log(sizes + TINY) / 2)
        terms = [term._replace(matrix=scaled(term.matrix, units, units)) for term in terms]
        ordering = ordering_for(*(term.matrix for term in terms), factorisations=_FACTORISATIONS)
        B = np.asfortranarray((rows * units)[:, None] * B)
        outputs = [np.ascontiguousarray(C * units) for C in outputs]
        self.model = Model(MatrixPolynomial(terms, ordering), B, outputs, typical.D.copy())
        matrices = [*(term.matrix for term in terms), B, *outputs]
        self.dtype = np.result_type(*(matrix.dtype for matrix in matrices))
        self.hermitian = [is_hermitian(term.matrix) for term in terms]

    @functools.cached_property
    def is_dissipative(self) -> bool:
        """Whether the energy cannot grow, for any values within the ranges."""
        terms = self.model.polynomial.terms
        stores = [self.dt or term.power != self.degree - 1 for term in terms]
        if not all(itertools.compress(self.hermitian, stores)):
            return False
        with phase("testing for definiteness"):
            return once("whether the family is dissipative", self._is_dissipative)

    @property
    def is_definite(self) -> bool:
        """Whether it is a Hermitian pencil with real poles, none of which grows."""
        return self.degree == 1 and all(self.hermitian) and self.is_dissipative

    @functools.cached_property
    def is_collocated(self) -> bool:
        """Whether each output is the quantity on which its own input works."""
        *others, C = self.model.outputs
        unread = not self.layout.any([X.any() for X in others])
        return unread and are_collocated(self.layout, self.model.B, C)

    @property
    def is_passive(self) -> bool:
        ports = not self.dt and self.is_collocated and is_resistive(self.model.D)
        return ports and self.is_dissipative

    def is_improper(self) -> bool:
        """Whether the gain at the highest frequency is still rising, and exceeds a typical one."""
        model = self.model.at(middle(self.ranges).tolist())
        if self.dt or not self.layout.any(
            model.polynomial.coefficient(self.degree).diagonal() == 0
        ):
            return False

        def test() -> bool:
            rates = self.typical_rate * np.array([1, HIGHEST / 10, HIGHEST])
            typical, lower, top = (gains(model.transfer(s, self.solver)) for s in rates.tolist())
            return bool(top > _RISING * max(lower, typical))

        with phase("looking at the highest frequencies"):
            return once("whether the family is improper", test)

    def _is_dissipative(self) -> bool:
        polynomial = self.model.polynomial
        if self.dt:  # zE − A is stable where (E − A) + s (E + A) is
            terms = [t._replace(power=0) for t in polynomial.terms]
            terms += [
                t._replace(power=1, weight=t.weight if t.power else -t.weight)
                for t in polynomial.terms
            ]
            polynomial = replace(polynomial, terms=terms)
        ends = [list(self._weak_ends(polynomial, k)) for k in range(len(self.ranges))]
        may_factor = not isinstance(self.solver, str) or self.solver in DIRECT_SOLVERS
        return math.prod(map(len, ends)) <= _MAX_PROOFS and all(
            polynomial.at(corner).is_semidefinite(may_factor) for corner in itertools.product(*ends)
        )

    def _weak_ends(self, polynomial: MatrixPolynomial, k: int) -> Iterator[float]:
        """The ends of a range that need a proof: one, if the other plainly adds energy."""
        own = [t._replace(parameter=None) for t in polynomial.terms if t.parameter == k]
        own += [own[0]._replace(power=power, weight=0.0) for power in range(self.degree + 1)]
        for end, sign in zip(self.ranges[k], (1, -1), strict=True):
            if MatrixPolynomial([t._replace(weight=sign * t.weight) for t in own]).is_semidefinite(
                False
            ):
                yield end
                return
        yield from self.ranges[k]


def _with_symmetry(terms: list[Term], typical: StateSpace) -> tuple[list[Term], Array]:
    """The terms times factors on the equations that show their energy, and those factors.

    They are the signs of nodal analysis, or the capacities by which a model without E was divided.
    """
    ones, matrices = np.ones(typical.layout.rows), [term.matrix for term in terms]
    if typical.layout.size == 1 and not all(map(is_hermitian, matrices)):
        rows = symmetrising_rows([own_rows(typical.A), *matrices])
        if rows is not None and rows.max() < _MAX_SPREAD * rows.min():
            even = (scaled(matrix, rows, ones) for matrix in matrices)
            pairs = zip(terms, even, strict=True)
            return [t._replace(matrix=(X + X.conj().T).tocsr() / 2) for t, X in pairs], rows
    rows = ones if typical.dt else equation_signs(typical)
    return [term._replace(matrix=scaled(term.matrix, rows, ones)) for term in terms], rows


def _as_a_pencil(given: ParametricSystem) -> tuple[list[Term], Array, list[Array]]:
    """The terms of ``sE − A``, all sparse, and the ports."""
    base = state_space(given.system)
    parameters = None, *range(len(given.ranges))
    terms = [
        Term(from_rows(base.layout, own_rows(matrix)), power, weight, k)
        for matrices, power, weight in [
            ((base.A, *given.A), 0, -1.0),
            ((base.mass, *given.E), 1, 1.0),
        ]
        for matrix, k in zip(matrices, parameters, strict=True)
        if matrix is not None
    ]
    return terms, base.B, [base.C]


def _as_a_structure(given: ParametricSystem) -> tuple[list[Term], Array, list[Array]] | None:
    """The same for ``s²M + sD + K``, if the parameters change no more than those three."""
    base = state_space(given.system)
    if base.layout.size > 1 or (found := base.second_order) is None:
        return None
    half, terms = base.n // 2, [Term(X, power) for power, X in enumerate(found[2::-1])]
    for k, (A, E) in enumerate(zip(given.A, given.E, strict=True)):
        blocks = []
        if A is not None:
            blocks += [Term(A[half:, :half], 0, -1.0, k), Term(A[half:, half:], 1, -1.0, k)]
        if E is not None:
            blocks.append(Term(E[half:, half:], 2, 1.0, k))
        entries = sum(X.count_nonzero() for X in (A, E) if X is not None)
        if entries > sum(term.matrix.count_nonzero() for term in blocks):
            return None
        terms += [term for term in blocks if term.matrix.count_nonzero()]
    return terms, found.B, [found.C, found.velocity_C]
