"""A projected pencil as a small model, in the form ``C (I + (λ − σ) T)⁻¹ b`` around a real σ.

T projects ``(σE − A)⁻¹E``. It stays bounded where the projected E is singular, and a pole at
infinity is simply an eigenvalue 0.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from bignpm._linalg.floating import ENORMOUS, EPS, TINY
from bignpm._linalg.lapack import schur_form
from bignpm._linalg.schur import decouple, inverse_or_pseudoinverse, schur_eigenvalues
from bignpm._lti.band import band_balancing
from bignpm._lti.dense import DenseModel, FrequencyResponse, balancing_bases
from bignpm._lti.time import Continuous, TimeDomain
from bignpm._mor.rational.fast import SCALE
from bignpm._mor.rational.shifted import ShiftedSystem
from bignpm._run.document import Document
from bignpm._run.phases import in_background, poll
from bignpm._util.types import Array

_DISCRETE_CENTRE = 0.9  # the highest rate of σ; not round, as poles often are
_RANK = 4 * EPS  # of the largest singular value of the projected σE − A: what rounding leaves
_SWEEPS = 6  # of equilibration, each of which halves the decades between rows
_ZERO = 100 * EPS  # of the norm of T: an eigenvalue that rounding could make of 0
_INTEGRATOR = 1e-7  # of σ: a smaller pole may be a multiple one at 0, scattered by rounding


def centre_for(domain: TimeDomain, lowest: float, highest: float) -> float:
    """The rate of σ, for poles between these rates."""
    middle = math.sqrt(lowest * highest)
    return middle if isinstance(domain, Continuous) else min(middle, _DISCRETE_CENTRE)


@dataclass(frozen=True, eq=False)
class Interpolant:
    """`right` and `left` are the coordinates of its bases, with ``leftᴴ (σE − A) right = I``."""

    centre: float
    T: Array  # in Schur form
    b: Array
    C: Array
    right: Array
    left: Array
    limit: float  # the modulus from which a pole counts as infinite

    @classmethod
    def of_pencil(
        cls, model: DenseModel, E: Array, centre: float, limit: float, definite: bool = False
    ) -> Self:
        """The `model` has ``σE − A`` for its A. No port reaches where that is singular.

        A `definite` pencil gets one basis for both sides, and a diagonal T.
        """
        shifted, B, C = model
        if definite and (found := _diagonalised(shifted, E)) is not None:
            values, basis = found
            return cls(centre, np.diag(values), basis.conj().T @ B, C @ basis, basis, basis, limit)
        # The first states are the slow ones, whose small entries an SVD would blur.
        sizes = abs(shifted) + TINY
        rows, columns = np.ones(len(B)), np.ones(C.shape[1])
        for _ in range(_SWEEPS if sizes.size else 0):
            scaled = rows[:, None] * sizes * columns
            rows, columns = rows / scaled.max(axis=1) ** 0.5, columns / scaled.max(axis=0) ** 0.5
        even = rows[:, None] * shifted * columns
        outer, values, inner = in_background(lambda: np.linalg.svd(even, False), len(even))
        kept = values > _RANK * values.max(initial=0)
        right = columns[:, None] * inner[kept].conj().T / np.sqrt(values[kept])
        left = rows[:, None] * outer[:, kept] / np.sqrt(values[kept])
        poll()
        T, Z = schur_form(np.asarray_chkfinite(left.conj().T @ E @ right))
        right, left = right @ Z, left @ Z
        return cls(centre, T, left.conj().T @ B, C @ right, right, left, limit)

    @classmethod
    def of_whole(cls, system: ShiftedSystem, B: Array, C: Array, limit: float) -> Self:
        """A small system itself. The first σ only shows where its poles are."""
        layout, rate = system.layout, system.typical_rate
        identity = np.eye(layout.rows, layout.n, layout.first_row, system.dtype)
        for _ in range(2):
            _, factors = system.hold_near(centre_for(system.domain, rate, rate))
            T, Z = schur_form(np.asarray_chkfinite(layout.whole(factors.step(identity))))
            b = Z.conj().T @ layout.whole(factors.solve(B))
            left = layout.whole(factors.solve(Z[layout.own], True))
            whole = cls(factors.sigma.real, T, b, layout.whole(C.T).T @ Z, Z, left, limit)
            # A very fast unstable pole is found from a shift of its own.
            near = whole.finite & (abs(whole.poles) < SCALE * whole.centre)
            moduli = abs(whole.poles[near | whole.stable(system.domain)])
            moduli = moduli[moduli > _INTEGRATOR * whole.centre]
            if not (isinstance(system.domain, Continuous) and moduli.size):
                break
            rate = 1.1 * math.sqrt(moduli.min() * moduli.max())
        return whole

    def dump(self) -> Document:
        """The form in which a checkpoint holds an interpolant."""
        return {
            "centre": self.centre,
            "model": [self.T, self.b, self.C],
            "coordinates": [self.right, self.left],
            "limit": self.limit,
        }

    @classmethod
    def load(cls, saved: Document) -> Self:
        (T, b, C), (right, left) = saved["model"], saved["coordinates"]
        return cls(saved["centre"], T, b, C, right, left, saved["limit"])

    @functools.cached_property
    def poles(self) -> Array:
        values = schur_eigenvalues(self.T)
        return self.centre - 1 / np.where(abs(values) > 1 / ENORMOUS, values, -1 / ENORMOUS)

    @property
    def sizes(self) -> tuple[int, int]:
        """The widths of the right and the left basis on which the interpolant was projected."""
        return len(self.right), len(self.left)

    @property
    def finite(self) -> Array:
        resolved = abs(schur_eigenvalues(self.T)) > _ZERO * abs(self.T).max(initial=0)
        return resolved & (abs(self.poles) < self.limit)

    @property
    def horizon(self) -> float:
        """The modulus from which rounding makes a pole look infinite."""
        return 1 / max(_ZERO * float(abs(self.T).max(initial=0)), TINY)

    @functools.cached_property
    def feedthrough(self) -> Array:
        """The response of the poles that count as infinite, which is constant far below them."""
        infinite = self.part(~self.finite)
        return infinite.C @ infinite.b

    def stable(self, domain: TimeDomain) -> Array:
        return self.finite & (domain.growth(self.poles) < 0)

    def singular_values(self, domain: TimeDomain, band: tuple[float, float] | None) -> Array:
        """The Hankel singular values of the stable part, or their like for a band of rates."""
        if band is None:
            model = self.part(self.stable(domain)).on_circle(domain)[1]
            return balancing_bases(
                model, FrequencyResponse(model) if model.has_many_ports else None
            )[0]
        domain, model, _ = self.on_circle(domain)
        return band_balancing(model, *domain.angles(np.array(band) / domain.step))[0]

    def at(self, points: Array) -> Array:
        """The transfer function at these points."""
        values = 1 / (self.centre - points)
        return values[:, None, None] * self._response.at(values)

    def part(self, keep: Array) -> Self:
        """The terms of the marked poles."""
        return self if keep.all() else in_background(lambda: self._part(keep), len(keep))

    def _part(self, keep: Array) -> Self:
        right, left = decouple(self.T, keep)
        T, b, C = DenseModel(self.T, self.b, self.C).project(right, left)
        T, Z = schur_form(T) if len(T) else (T, T)  # rounding has filled in the zeros
        right, left = self.right @ right @ Z, self.left @ left @ Z
        return replace(self, T=T, b=Z.conj().T @ b, C=C @ Z, right=right, left=left)

    def on_circle(self, domain: TimeDomain) -> tuple[TimeDomain, DenseModel, Array]:
        """The model on the circle and its D, with the domain that has σ for its α."""
        T, identity = self.T, np.eye(len(self.T))
        if isinstance(domain, Continuous):
            root = math.sqrt(2 * self.centre)
            model = DenseModel(root**2 * T - identity, root * self.b, root * self.C @ T)
            return Continuous(self.centre), model, self.C @ self.b
        inverse = self.inverse
        model = DenseModel(self.centre * identity - inverse, inverse @ self.b, self.C)
        return domain, model, np.zeros((len(self.C), self.b.shape[1]))

    @functools.cached_property
    def inverse(self) -> Array:
        """The inverse of T, which is the projected E."""
        return inverse_or_pseudoinverse(self.T)

    @functools.cached_property
    def _response(self) -> FrequencyResponse:
        diagonal = np.count_nonzero(self.T) == np.count_nonzero(self.T.diagonal())
        return FrequencyResponse(DenseModel(self.T, self.b, self.C), diagonal)


def _diagonalised(shifted: Array, E: Array) -> tuple[Array, Array] | None:
    """The eigenpairs of a definite pencil. None if rounding has made it indefinite."""
    try:
        lower = np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return None
    solve = functools.partial(scipy.linalg.solve_triangular, lower, lower=True)
    values, vectors = in_background(lambda: np.linalg.eigh(solve(solve(E).conj().T)), len(E))
    return values.astype(vectors.dtype), solve(vectors, trans="C")
