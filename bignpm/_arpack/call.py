"""The arguments that `eigs` and `eigsh` share, checked, and one solve with them."""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from bignpm._arpack.errors import NoConvergence
from bignpm._arpack.inverse import GivenInverse
from bignpm._arpack.placeholder import without_placeholder
from bignpm._eigen.api.driver import solve_problem
from bignpm._eigen.api.fixed import FreePencil, padded_subspace
from bignpm._eigen.api.noise import allowing_for_noise
from bignpm._eigen.checkpoint.record import Record
from bignpm._eigen.monitor import Monitor
from bignpm._eigen.options import SolverOptions, checked_shift, checked_start
from bignpm._eigen.problem.criterion import CRITERIA, Criterion, NearestTo
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.plan import Plan
from bignpm._eigen.problem.residual import residuals
from bignpm._eigen.result import eigenvectors_of
from bignpm._linalg.floating import EPS
from bignpm._linsolve.build import checked_mass_matrix, checked_state_matrix
from bignpm._operators.base import Operator
from bignpm._operators.matrices import wrap
from bignpm._operators.rows import layout_of
from bignpm._util.errors import AccuracyWarning, BignpmWarning, ConvergenceError, silenced, warn
from bignpm._util.types import Array, Matrix
from bignpm._util.validation import checked_integer, checked_number

_FULL_ACCURACY = 1e-13  # what SciPy's tol=0 stands for
_GOOD_ENOUGH = 1e-10  # and what it settles for, where rounding bars that
_LOOSEST = 0.1  # SciPy takes any tolerance, and beyond this one a residual says nothing


class Eigenpairs(NamedTuple):
    """The vectors are None if nobody needs them."""

    values: Array
    vectors: Any

    def take(self, columns: Any) -> "Eigenpairs":
        vectors = None if self.vectors is None else self.vectors.T[columns].T  # column-major
        return Eigenpairs(self.values[columns], vectors)

    def joined(self, other: "Eigenpairs") -> "Eigenpairs":
        vectors = None if self.vectors is None else np.hstack([self.vectors, other.vectors])
        return Eigenpairs(np.append(self.values, other.values), vectors)


class Call:
    """A and M, unless that is None, are checked and then lose their fixed states."""

    def __init__(
        self,
        A: Matrix,
        k: Any,
        M: Matrix,
        sigma: Any,
        v0: Any,
        ncv: Any,
        maxiter: Any,
        tol: Any,
        Minv: Matrix,
        OPinv: Matrix,
        rng: Any,
        which: str = "LM",
        mode: str = "normal",
    ) -> None:
        self.single = getattr(A, "dtype", None) in (np.float32, np.complex64)
        A, M = _scipy_matrix(A), _scipy_matrix(M)
        self.has_placeholder = False  # whether OPinv is not for the matrix that SciPy leaves unused
        if OPinv is not None and sigma is not None and mode != "cayley":
            given = _scipy_matrix(OPinv), checked_shift(_scalar(sigma), "sigma") or 0.0
            if (without := without_placeholder(A, M, *given, mode == "buckling")) is not None:
                (A, M), self.has_placeholder = without, True
        self.A = checked_state_matrix(A)
        self.layout = layout = layout_of(self.A)
        self.M = checked_mass_matrix(M, layout)
        with layout.collective():
            self.sigma = checked_shift(_scalar(sigma), "sigma")
            self.solver = _solver(M, self.sigma, Minv, OPinv, layout.n)
            self.k = k = self._checked_k(_whole(k))
            self.tol = _checked_tol(_scalar(tol))
            self._ncv = (
                0 if ncv is None else checked_integer(_whole(ncv), "ncv", min(k + 1, layout.n))
            )
            endless = maxiter is None or _scalar(maxiter) == math.inf
            self._cycles = math.inf if endless else checked_integer(_floor(maxiter), "maxiter", 1)
            self._start = None if v0 is None else checked_start(v0, "v0", layout)
        same = {"k": k, "tol": self.tol, "ncv": self._ncv, "maxiter": self._cycles}
        layout.require_same(**same, v0=v0 is None)
        self._rng = layout.bcast(np.random.default_rng(0 if rng is None else rng))
        self.real = all(np.dtype(X.dtype).kind != "c" for X in (self.A, self.M) if X is not None)
        self._pencil: FreePencil | None = None
        if not self.has_placeholder:
            # The inverse of M is not that of its free part, if a penalty in A is all that fixes.
            self._eliminate_fixed_states(
                None if Minv is not None else _criterion(which, self.sigma)
            )

    def _eliminate_fixed_states(self, criterion: Criterion | None) -> None:
        with self.layout.running():
            self._pencil = pencil = FreePencil(self.A, self.M, self.k, criterion)
            self.A, self.M = pencil.matrices()
        self.layout, self.solver = pencil.free.layout, pencil.free.solver(self.solver)
        self._start = None if self._start is None else pencil.free.part(self._start)

    def whole(self, pairs: Eigenpairs) -> Eigenpairs:
        """With a row of the vectors for every state."""
        if pairs.vectors is None or self._pencil is None or not self._pencil.free.count:
            return pairs
        values, vectors = (each.astype(np.result_type(each, float)) for each in pairs)
        with self.layout.running():
            vectors = self._pencil.whole_basis(vectors, np.diag(values))
        return pairs._replace(vectors=vectors.astype(pairs.vectors.dtype))

    def solve(
        self,
        operator: Operator,
        count: int,
        which: str,
        vectors: bool,
        shift: complex | None = None,
        densely: bool = False,
    ) -> Eigenpairs:
        """So many eigenpairs, and one more where that would cut a conjugate pair."""
        tol, fallback_tol = max(self.tol, _FULL_ACCURACY), self.tol or _GOOD_ENOUGH
        options = SolverOptions(tol=tol, shift=shift, start=self._start)
        if shift is not None:  # no other matrix is the one that a given inverse is for
            options = replace(options, solver=self.solver)
        n, monitor = self.layout.n, Monitor(self.layout, options, self._cycles)
        try:
            with self.layout.running():
                problem = EigenProblem(
                    operator,
                    min(count, n),
                    tol,
                    which=which,
                    min_ncv=n if densely else min(self._ncv, n),
                    fallback_tol=fallback_tol,
                    orthonormal=False,
                    strict=bool(self.tol),
                )
                problem = allowing_for_noise(problem, options, monitor)
                record = Record(Plan(short=True))
                found = solve_problem(problem, options, monitor, self._rng, record)
        except ConvergenceError as error:
            raise self._failure(operator, error) from None
        return Eigenpairs(found.eigenvalues, eigenvectors_of(found) if vectors else None)

    @functools.cached_property
    def measured_A(self) -> Operator:
        """With the precision that its products show."""
        return wrap(self.A, "A").with_measured_noise()[0]

    @property
    def trusts_inverse(self) -> bool:
        """Whether there is an `OPinv`, and the matrices are too inexact to correct it by."""
        if self.has_placeholder:
            return True
        if self.sigma is None or not (callable(self.solver) and isinstance(self.A, LinearOperator)):
            return False
        return self.measured_A.precision > EPS

    @property
    def nothing(self) -> Eigenpairs:
        return Eigenpairs(np.zeros(0, complex), np.zeros((self.layout.rows, 0), complex))

    def no_convergence(self, message: str, reason: str = "stalled") -> NoConvergence:
        """The error of a call that has found no eigenpair."""
        return NoConvergence(message, None, reason, *self.nothing)

    def _failure(self, operator: Operator, error: ConvergenceError) -> NoConvergence:
        """The solver's error, with the operator's eigenpairs that have converged."""
        if (partial := error.partial) is None:
            return self.no_convergence(str(error), error.reason)
        with silenced(AccuracyWarning):
            pairs = Eigenpairs(partial.eigenvalues, partial.eigenvectors())
        errors = residuals(operator, pairs.vectors, np.diag(pairs.values))
        pairs = pairs.take(errors <= max(self.tol, _GOOD_ENOUGH) * abs(pairs.values))
        if self._pencil is not None:
            partial = padded_subspace(partial, self._pencil.free)
        return NoConvergence(str(error), partial, error.reason, *pairs)

    def _checked_k(self, k: Any) -> int:
        n = self.layout.n
        if isinstance(self.A, np.ndarray) and checked_integer(k, "k", 1) > n:
            warn(f"k={k} is more than A has eigenvalues, so all {n} are returned", BignpmWarning)
            return n
        return checked_integer(k, "k", 1, n)


def checked_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """One of some strings."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def _criterion(which: str, sigma: complex | None) -> Criterion | None:
    """One that ranks a huge eigenvalue last only if `which` does. None if it is wanted."""
    if sigma is None:
        return CRITERIA.get(which)
    return None if which in ("SM", "BE") else NearestTo(sigma)


def _solver(M: Matrix, sigma: complex | None, Minv: Matrix, OPinv: Matrix, n: int) -> Any:
    """The `solver` option that uses the inverse the caller gave, if any."""
    if Minv is not None and (M is None or sigma is not None):
        raise ValueError("Minv has a use only with M and without sigma; leave it out")
    if OPinv is not None and sigma is None:
        raise ValueError("OPinv has a use only with sigma; leave it out")
    name, given = ("Minv", Minv) if sigma is None else ("OPinv", OPinv)
    return "auto" if given is None else GivenInverse(_scipy_matrix(given), name, n)


def _scipy_matrix(matrix: Matrix) -> Matrix:
    """SciPy takes the arrays of pydata/sparse too."""
    return matrix.to_scipy_sparse() if hasattr(matrix, "to_scipy_sparse") else matrix


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value


def _whole(value: Any) -> Any:
    value = _scalar(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _floor(value: Any) -> Any:
    value = _scalar(value)
    return int(value) if isinstance(value, float) and math.isfinite(value) else value


def _checked_tol(tol: Any) -> float:
    """As for ARPACK, a negative one is 0."""
    negative = isinstance(tol, int | float) and tol < 0
    return 0.0 if negative else min(checked_number(tol, "tol"), _LOOSEST)
