"""What `eigsh` promises beyond `eigs`: real ascending eigenvalues, and orthonormal vectors."""

import numpy as np

from bignpm._arpack.call import Call, Eigenpairs
from bignpm._eigen.problem.tolerances import ILL_CONDITIONED, resolution
from bignpm._kernels.tall import combine
from bignpm._linalg.floating import ratio
from bignpm._linalg.norms import norms
from bignpm._operators.base import Operator
from bignpm._operators.matrices import wrap
from bignpm._util.types import Array

_ASYMMETRIC = 1e-3  # far above rounding, and below any convection that is meant
_NOISY = 30  # times an operator's noise: the asymmetry that it may show
_SECOND_PASS = 10  # the condition number from which one pass leaves errors of 100 roundings
_DEPENDENT = 1e-8  # the least eigenvalue of the Gram matrix of independent unit vectors


class HermitianForm:
    """The inner product of `eigsh`: M's, or in `buckling` A's. Both must pass as Hermitian."""

    def __init__(self, call: Call, buckling: bool) -> None:
        self._call, layout = call, call.layout
        A, M = call.measured_A, None if call.M is None else wrap(call.M, "M")
        self._metric = A if buckling else M
        probes = layout.random(np.random.default_rng(0), 2, A.dtype)
        if M is not None:  # a finite-element code may clear the rows of fixed nodes, not columns
            probes = np.asfortranarray(probes * (M.apply(probes[:, :1]) != 0))
        mass = norms(layout, probes).max() if M is None else self._size(M, "M", probes)
        # About how far rounding, or noise, moves an eigenvalue.
        self._rounding = ILL_CONDITIONED * A.precision * ratio(self._size(A, "A", probes), mass)

    def finish(self, pairs: Eigenpairs) -> Eigenpairs:
        """In the types that SciPy returns."""
        call = self._call
        values, vectors = pairs.take(np.argsort(pairs.values.real, kind="stable"))
        errors, real = abs(values.imag), np.float32 if call.single else float
        if vectors is not None and len(values):
            # Errors can make a conjugate pair of a double eigenvalue, whose vectors may be
            # conjugate or real. Either way these sums span its eigenspace.
            if call.real and np.iscomplexobj(vectors):
                vectors = vectors.real + vectors.imag
            vectors, mixture = self._orthonormal(np.asfortranarray(vectors))
            errors += abs(mixture * (values[:, None] - values)).max(axis=0)
            if np.linalg.cond(mixture) > _SECOND_PASS:
                vectors, _ = self._orthonormal(vectors)
        if (errors > resolution(call.tol) * abs(values).max(initial=0) + self._rounding).any():
            raise ValueError(
                f"the eigenpairs would be off by up to {errors.max():.0e}, as A or M is not quite "
                "Hermitian, or M is not definite; use eigs"
            )
        dtype = real if call.real else np.result_type(real, np.complex64)
        if vectors is not None:
            vectors = (vectors.real if call.real else vectors).astype(dtype, copy=False)
        return Eigenpairs(values.real.astype(real), vectors)

    def _size(self, operator: Operator, name: str, probes: Array) -> float:
        """The length of a product with the probes, on which it must be Hermitian."""
        layout, image = self._call.layout, np.asfortranarray(operator.apply(probes))
        size = float(norms(layout, image).max())
        projected = layout.inner(probes.astype(image.dtype), image / (size or 1.0))
        if abs(projected - projected.conj().T).max() > max(_ASYMMETRIC, _NOISY * operator.noise):
            raise ValueError(f"{name} is not symmetric or Hermitian, as eigsh needs; use eigs")
        return size

    def _orthonormal(self, vectors: Array) -> tuple[Array, Array]:
        """The nearest such vectors, and how much each takes of the others."""
        image = vectors if self._metric is None else np.asfortranarray(self._metric.apply(vectors))
        gram = self._call.layout.inner(vectors, image)
        if (squares := gram.diagonal().real).min() > 0:
            lengths = np.sqrt(squares)
            spectrum, turn = np.linalg.eigh(gram / lengths / lengths[:, None])
            if spectrum[0] > _DEPENDENT:
                mixture = (turn / np.sqrt(spectrum)) @ turn.conj().T
                return combine(vectors, mixture / lengths[:, None]), mixture
        raise ValueError(
            "the eigenvectors cannot be made orthonormal, as M (in buckling mode, A) is not "
            "positive definite on them, or A is not Hermitian; use eigs, or for an "
            'indefinite M, mode="buckling"'
        )
