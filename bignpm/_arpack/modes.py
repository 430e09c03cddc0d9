"""SciPy's modes: the operator to whose eigenvalues w the argument `which` refers.

See Lehoucq, Sorensen and Yang, "ARPACK Users' Guide".
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from bignpm._arpack.call import Call, Eigenpairs
from bignpm._eigen.problem.tolerances import resolution
from bignpm._linalg.floating import TINY
from bignpm._linsolve.build import as_operator, checked_mass_matrix
from bignpm._linsolve.inverse import SingularError
from bignpm._linsolve.pencil import weighted_sum
from bignpm._linsolve.solvers import linear_solver
from bignpm._operators.base import Operator
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array

_DEPENDENT = 1e-10  # the angle below which real and imaginary parts only repeat each other


class Mode:
    """Without a shift, w is λ. The operator is ``denominator⁻¹ numerator``."""

    def __init__(self, call: Call) -> None:
        self.call, self.numerator, self.denominator = call, call.A, call.M
        self.real, self.solver = call.real, call.solver
        if callable(call.solver):  # the inverse of M alone, whatever else may be factored
            self.solver = linear_solver(call.M, call.solver, "M")

    def operator(self, factor: complex = 1) -> Operator:
        """The one whose eigenvalues are ``factor · w``."""
        if factor != 1 and isinstance(self.numerator, Operator):
            raise ValueError('which="LI" or "SI" is not distributed; ask for "LR" of −iA or iA')
        numerator = self.numerator if factor == 1 else factor * self.numerator
        return as_operator(numerator, self.denominator, solver=self.solver)

    def transformed(self, eigenvalues: Array) -> Array:
        """w for each λ."""
        return eigenvalues

    def eigenpairs(self, pairs: Eigenpairs) -> Eigenpairs | None:
        """Those of A and M, from the operator's. None if the cut has mixed two of them."""
        return pairs


class ShiftMode(Mode):
    """``w = (a λ + b) / (λ − σ)``, for the operator ``(A − σM)⁻¹(a A + b M)``."""

    def __init__(self, call: Call, name: str = "normal") -> None:
        assert call.sigma is not None
        self.call, self._sigma = call, call.sigma
        self.real = call.real and not call.sigma.imag
        weights = {"normal": (0, 1), "buckling": (1, 0), "cayley": (1, call.sigma)}
        self._a, self._b = weights[name]
        if self._a and not call.sigma:
            raise ValueError(f'mode="{name}" maps every eigenvalue to 1 at sigma=0; move sigma')
        M = sp.eye_array(call.layout.n, format="csr") if call.M is None else call.M
        M = checked_mass_matrix(M, call.layout)
        self.numerator = weighted_sum(self._b, M, self._a, call.A, "sigma") if self._b else call.A
        self.denominator = weighted_sum(-call.sigma, M, 1, call.A, "sigma")
        try:
            self.solver = linear_solver(self.denominator, call.solver, "A − σM")
        except SingularError as error:
            raise LinearSolveError(f"{error}: sigma is an eigenvalue; move it a little") from error

    def transformed(self, eigenvalues: Array) -> Array:
        return (self._a * eigenvalues + self._b) / _nonzero(eigenvalues - self._sigma)

    def eigenpairs(self, pairs: Eigenpairs) -> Eigenpairs | None:
        w = pairs.values
        return pairs._replace(values=(self._sigma * w + self._b) / _nonzero(w - self._a))


class PartMode(ShiftMode):
    """For a real A and a complex σ: the real or the imaginary part of ``(A − σM)⁻¹M``.

    Two eigenvalues may have one w, so they are read from the complex operator.
    """

    def __init__(self, call: Call, part: str) -> None:
        super().__init__(call)
        self._resolvent, self._turn = super().operator(), 1 if part == "r" else -1j
        n, self.real = call.layout.n, True

        def apply(x: Array) -> Array:
            if np.iscomplexobj(x):
                return apply(x.real) + 1j * apply(x.imag)
            return (self._turn * self._resolvent.apply(x.reshape(n, -1))).real

        self.numerator = LinearOperator((n, n), apply, matmat=apply, dtype=float)
        self.denominator, self.solver = None, "auto"

    def transformed(self, eigenvalues: Array) -> Array:
        halves = self._turn * super().transformed(eigenvalues)
        return (halves + (self._turn * super().transformed(eigenvalues.conj())).conj()) / 2

    def eigenpairs(self, pairs: Eigenpairs) -> Eigenpairs | None:
        if not len(pairs.values):
            return pairs
        basis = scipy.linalg.orth(np.hstack([pairs.vectors.real, pairs.vectors.imag]), _DEPENDENT)
        image = self._resolvent.apply(basis)
        projected = basis.T @ image
        residuals = np.linalg.norm(image - basis @ projected, axis=0)
        if (residuals > resolution(self.call.tol) * np.linalg.norm(image, axis=0)).any():
            return None
        # The basis is real, and so is the pencil's matrix on it but for the errors.
        matrix = self._sigma * np.eye(len(projected)) + np.linalg.inv(projected)
        values, coordinates = scipy.linalg.eig(matrix.real)
        return Eigenpairs(values, basis @ coordinates)


def _nonzero(values: Array) -> Array:
    return np.where(abs(values) > np.sqrt(TINY), values, np.sqrt(TINY))
