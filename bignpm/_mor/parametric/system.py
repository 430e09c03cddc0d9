"""A system whose matrices are affine in some parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._linsolve.build import checked_mass_matrix
from bignpm._linsolve.solvers import can_factor
from bignpm._lti.state_space import StateSpace
from bignpm._lti.system import System, state_space, system_of
from bignpm._lti.table import html_table
from bignpm._operators.rows import is_sparse
from bignpm._operators.validation import checked_matrix
from bignpm._util.types import Array, Matrix

_ROUNDING = 1e-12  # of an end of a range: how far a computed value may lie beyond it


class ParametricSystem:
    """The systems with ``A + Σ p[k] A_k`` and ``E + Σ p[k] E_k``, for all p within `ranges`.

    `reduce` gives one small model for all of them.

    Parameters
    ----------
    system : System
        The model at ``p = 0``, which need not lie within the ranges.
    A, E : list of matrices, optional
        One for each parameter, or None where it does not occur. Each is sparse, dense or
        distributed, like the system's own.
    ranges : list of (float, float)
        The least and the greatest value of each parameter.

    Attributes
    ----------
    system : System
    A, E : tuple
        Of matrices and None. They may share memory with the caller's.
    ranges : (parameters, 2) array

    Examples
    --------
    >>> import bignpm
    >>> insulated = bignpm.System([[0.0]], B=[1.0], C=[1.0], dt=0)
    >>> cooled = bignpm.ParametricSystem(insulated, A=[[[-1.0]]], ranges=[(1, 100)])
    >>> cooled.at([4]).frequency_response(0.0).real
    array([[0.25]])
    """

    def __init__(
        self,
        system: System,
        *,
        A: Sequence[Matrix] | None = None,
        E: Sequence[Matrix] | None = None,
        ranges: Any,
    ) -> None:
        if not isinstance(system, System):
            raise TypeError(f"system must be a bignpm.System, not {type(system).__name__}")
        base = state_space(system)
        with base.layout.collective():
            self.system, self.ranges = system, _checked_ranges(ranges)
        base.layout.require_same(ranges=self.ranges.tolist())
        self.A = _checked_terms(A, "A", base, len(self.ranges))
        self.E = _checked_terms(E, "E", base, len(self.ranges))
        for k, pair in enumerate(zip(self.A, self.E, strict=True)):
            if all(term is None for term in pair):
                raise ValueError(f"parameter {k} occurs in no matrix; give A[{k}] or E[{k}]")

    @property
    def n(self) -> int:
        """The number of states, over all ranks."""
        return self.system.n

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.system.inputs

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.system.outputs

    @property
    def dt(self) -> float:
        """The sample time, or 0."""
        return self.system.dt

    def at(self, p: Any) -> System:
        """The system for these values of the parameters. It shares no matrix with this one.

        Parameters
        ----------
        p : (parameters,) array
            With one parameter, a number will do.

        Raises
        ------
        ValueError
            If a value lies outside its range.
        """
        return system_of(state_space_at(self, checked_values(p, self.ranges), copy=True))

    def __repr__(self) -> str:
        sizes = f"n={self.n}, inputs={self.inputs}, outputs={self.outputs}"
        return f"{type(self).__name__}({sizes}, parameters={len(self.ranges)}, dt={self.dt:g})"

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, self._summary())

    def _summary(self) -> list[tuple[str, str]]:
        sizes = {"states": self.n, "inputs": self.inputs, "outputs": self.outputs}
        rows = [(name, f"{size:,}") for name, size in sizes.items()]
        return rows + [(f"p[{k}]", f"{a:g} to {b:g}") for k, (a, b) in enumerate(self.ranges)]


def state_space_at(family: ParametricSystem, p: Array, copy: bool = False) -> StateSpace:
    """One system of a family. Without a `copy` it shares what does not depend on p."""
    base = state_space(family.system)

    def total(constant: Matrix, terms: Sequence[Matrix]) -> Matrix:
        matrix = constant
        for value, term in zip(p.tolist(), terms, strict=True):
            if term is not None:
                matrix = matrix + value * term
        return 1.0 * matrix if copy and matrix is constant else matrix

    has_E = base.E is not None or any(term is not None for term in family.E)
    mass = base.mass if base.E is not None or is_sparse(base.A) else has_E and np.eye(base.n)
    A, E = total(base.A, family.A), total(mass, family.E) if has_E else None
    B, C, D = (M.copy("K") if copy else M for M in (base.B, base.C, base.D))
    return replace(base, A=A, B=B, C=C, D=D, E=E, origin=None, at_rest=None)


def checked_values(p: Any, ranges: Array) -> Array:
    """A value for each parameter, within its range."""
    values = np.atleast_1d(p)
    if values.shape != (len(ranges),) or values.dtype.kind not in "iuf":
        raise ValueError(f"p must hold {len(ranges)} real numbers, one for each range, not {p!r}")
    for k, (value, (low, high)) in enumerate(zip(values.tolist(), ranges.tolist(), strict=True)):
        if not low - _ROUNDING * abs(low) <= value <= high + _ROUNDING * abs(high):
            raise ValueError(
                f"p[{k}] = {value:g} lies outside its range, {low:g} to {high:g}, where the model "
                "does not hold; choose a value within it, or build the model with a wider range"
            )
    return values.astype(float)


def _checked_ranges(ranges: Any) -> Array:
    try:
        checked = np.array(ranges)
    except ValueError:  # rows of different lengths
        checked = np.zeros(0)
    if checked.shape[1:] != (2,) or not checked.size or checked.dtype.kind not in "iuf":
        raise ValueError(
            f"ranges must be a list with (low, high) for each parameter, not {ranges!r}"
        )
    for k, (low, high) in enumerate(checked):
        if not -np.inf < low <= high < np.inf:
            raise ValueError(f"ranges[{k}] must be finite, with low first, not ({low:g}, {high:g})")
    checked = checked.astype(float)
    checked.flags.writeable = False
    return checked


def _checked_terms(terms: Any, name: str, base: StateSpace, count: int) -> tuple[Matrix, ...]:
    """Each is sparse where the system's own matrix is, so that their sum is."""
    if terms is None:
        return (None,) * count
    if not (isinstance(terms, list | tuple) and len(terms) == count):
        got = f"{len(terms)}" if isinstance(terms, list | tuple) else type(terms).__name__
        raise ValueError(
            f"{name} must be a list with a matrix or None for each of the {count} ranges, not {got}"
        )
    own, checked = base.A if name == "A" or base.E is None else base.E, []
    for k, term in enumerate(terms):
        if term is not None and base.layout.size > 1:
            term = checked_mass_matrix(term, base.layout, f"{name}[{k}]")
        elif term is not None:
            term = checked_matrix(term, f"{name}[{k}]")
            if term.shape != (base.n, base.n):
                shape = f"{base.n} × {base.n}"
                raise ValueError(f"{name}[{k}] must be {shape} like A, not {term.shape}")
            if not can_factor(term, base.A, base.E):
                raise TypeError("a ParametricSystem needs matrices, and not operators")
            if sp.issparse(own) != sp.issparse(term):
                term = sp.csr_array(term) if sp.issparse(own) else term.toarray()
        checked.append(term)
    return tuple(checked)
