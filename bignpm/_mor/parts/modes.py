"""The dominant modes of a system, split off by the paper's two-sided projection.

The paper is Tsuzuki and Ohki, "Convergence Analysis of Natural Power Method and Its Applications to
Control".
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from bignpm._eigen.result import Subspace, as_solved, solver_data
from bignpm._kernels.tall import combine
from bignpm._linalg.floating import EPS
from bignpm._linalg.schur import include_conjugate_pair, schur_eigenvalues
from bignpm._lti.dense import DenseModel, decouple_blocks
from bignpm._lti.scaling import ScaledStateSpace
from bignpm._lti.state_space import StateSpace
from bignpm._lti.time import TimeDomain, time_domain
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.unstable import JORDAN_SCATTER, UnstablePart, UnstablePoles, unstable_poles
from bignpm._util.errors import AccuracyWarning, ConvergenceError, NoGapWarning, silenced
from bignpm._util.types import Array

_WELL_CONDITIONED = 1e3  # the largest norm of (VᴴU)⁻¹ at which residues cancel harmlessly
_DROWNS = 1e11  # a pole so many times larger than another leaves that only a few digits
FIRST_POOL = 16  # modes to begin with when the order is not known
_ALL_MODES = 1200  # up to so many states, every mode may be taken
_MAX_MODES = 320
_MAX_BASIS_NUMBERS = 2**25
_MAX_TESTED = 4  # the largest poles whose stability is tested, at one or two SVDs each


class SingularOverlapError(ValueError):
    """The right and left subspaces are too close to orthogonal for a projection."""


class TooFastError(ConvergenceError):
    """An unstable pole drowns the others, however many modes are taken."""


@dataclass(frozen=True)
class Modes:
    """Some poles of a system, with ``A right = right model.A`` and ``leftᴴ right = I``.

    Without an adjoint they are `one_sided`. At first their left basis is the right one, and their
    model the slow part of the paper's block triangular form, whose B a route has yet to correct.
    """

    model: DenseModel
    right: Array
    left: Array
    overlap: Array  # VᴴU
    backward_error: float  # the relative error to which those relations hold
    subspace: Subspace | None
    domain: TimeDomain
    perturbation: Array | None = None  # the error of each entry of model.A, where that is known
    known_unstable: UnstablePoles | None = None  # if they were told apart beside other poles

    @property
    def one_sided(self) -> bool:
        subspace = self.subspace
        return bool(subspace and subspace.left_basis is None)

    @property
    def next_modulus(self) -> float:
        """An estimate of the largest pole left out; NaN if nothing is known."""
        if self.subspace is None:
            return math.nan
        return float(self.subspace.gap * abs(self.subspace.eigenvalues[-1]))

    @functools.cached_property
    def unstable_poles(self) -> UnstablePoles:
        """The poles that lie on or beyond the stability boundary, or may do. They come first."""
        if self.known_unstable is not None:
            return self.known_unstable
        return unstable_poles(self.model.A, self.domain, self.backward_error, self.perturbation)

    @property
    def n_unstable(self) -> int:
        return len(self.unstable_poles)

    def unstable_part(self) -> UnstablePart:
        """The small model of the unstable poles, without their bases."""
        part = self.leading(self.n_unstable)
        return UnstablePart(part.model, self.unstable_poles, self.backward_error, part.perturbation)

    def leading(self, count: int) -> "Modes":
        """The first so many, or one more where that would cut a conjugate pair."""
        A = self.model.A
        if (count := include_conjugate_pair(A, count)) >= len(A):
            return self
        right, left = decouple_blocks(A, np.arange(len(A)) < count)
        in_V = np.linalg.solve(self.overlap.conj().T, left)
        return replace(
            self,
            model=self.model.project(right, left),
            right=combine(self.right, right),
            left=combine(self.left, left),
            overlap=np.linalg.qr(in_V)[0].conj().T @ self.overlap @ right,
            subspace=None,
            perturbation=self.perturbation
            if self.perturbation is None
            else abs(left).T @ self.perturbation @ abs(right),
        )


def project(system: ScaledStateSpace, subspace: Subspace) -> Modes:
    """The modes of a subspace, in scaled units."""
    layout, found = system.layout, as_solved(subspace)
    overlap = layout.inner(found.right if found.left is None else found.left, found.right)
    backward_error = max(solver_data(subspace).backward_error, EPS)
    if (smallest := scipy.linalg.svdvals(overlap)[-1]) <= 10 * backward_error:
        raise SingularOverlapError(
            f"VᴴU is singular (smallest singular value {smallest:.1e}, residual "
            f"{backward_error:.1e}): the order {len(overlap)} cuts through a multiple pole, or A "
            'is too non-normal to be truncated by modes; choose another r, or method="balanced"'
        )
    moduli = abs(found.values)
    if moduli.max() > _DROWNS * max(moduli.min(), 1):
        raise too_fast(moduli.max())
    if layout.max(bool(np.any(found.units != system.units))):  # a checkpoint has its own units
        found = found.in_units(system.units)
    A, U, V = found[:3]
    model, left = first_realisation(system, A, U, U if V is None else V, overlap)
    return Modes(model, U, left, overlap, backward_error, subspace, time_domain(system.dt))


def first_realisation(
    system: StateSpace, projected: Array, U: Array, V: Array, overlap: Array
) -> tuple[DenseModel, Array]:
    """The paper's first realisation ``(UᴴAU, (VᴴU)⁻¹VᴴB, CU)``, and its left basis ``V(UᴴV)⁻¹``."""
    left = combine(V, np.linalg.inv(overlap).conj().T)
    B, C = system.layout.inner(left, system.input_block), system.observe(U)
    return DenseModel(projected, B, C), left


def find_modes(context: ReductionContext, count: int) -> Modes:
    """The `count` dominant modes, at a rank of our choosing that needs no gap.

    Only the subspaces matter here, so neither do eigenvalues that are sensitive.
    """
    with silenced(NoGapWarning), silenced(AccuracyWarning):
        system, subspace = context.system, context.subspace(count)
    try:
        return project(system, subspace)
    except SingularOverlapError:
        return well_conditioned(system, subspace)


def max_modes(system: StateSpace) -> int:
    """How many modes may be taken unasked."""
    if system.n <= _ALL_MODES:
        return system.n
    return max(32, min(_MAX_MODES, _MAX_BASIS_NUMBERS * system.layout.size // system.n))


def no_modes(system: StateSpace) -> Modes:
    basis, square = np.zeros((system.layout.rows, 0)), np.zeros((0, 0))
    model = DenseModel(square, np.zeros((0, system.inputs)), np.zeros((system.outputs, 0)))
    return Modes(model, basis, basis, square, EPS, None, time_domain(system.dt))


def well_conditioned(system: ScaledStateSpace, subspace: Subspace) -> Modes:
    """The leading modes that can be split off without cancellation, and all unstable ones."""
    count, backward_error = len(subspace.eigenvalues), solver_data(subspace).backward_error
    A, domain = as_solved(subspace).A, time_domain(system.dt)
    n_unstable = len(unstable_poles(A, domain, max(backward_error, EPS), None))
    while count:
        with silenced(NoGapWarning):
            part = subspace.lower(count)
        U, V = as_solved(part)[1:3]
        cosines = scipy.linalg.svdvals(system.layout.inner(U if V is None else V, U))
        # Without a left basis, no mode is known to be well conditioned.
        if count == n_unstable or (V is not None and cosines[-1] * _WELL_CONDITIONED > 1):
            if cosines[-1] <= 10 * backward_error and count == n_unstable:
                raise unknown_stability("a pole on or outside the unit circle")
            return project(system, part)
        count = max(count // 2, n_unstable)
    return no_modes(system)


def require_known_stability(modes: Modes) -> None:
    """Refuse poles that lie clearly outside the unit circle, but might lie inside for all we know.

    They do if the pseudospectrum, at the level of the errors, reaches from them to the circle.
    """
    A, identity = modes.model.A, np.eye(modes.model.order)
    poles = schur_eigenvalues(A)
    if not (abs(poles) > 1).any():
        return
    if abs(poles).max() > _DROWNS:
        raise too_fast(abs(poles).max())
    size = min(1.0, float(np.linalg.norm(A - identity, 2)))
    clearly = max(JORDAN_SCATTER * size, 100 * modes.backward_error)
    errors = (
        10 * modes.backward_error * np.linalg.norm(A, 2) / scipy.linalg.svdvals(modes.overlap)[-1]
    )
    for pole in poles[abs(poles) > 1 + clearly][:_MAX_TESTED].tolist():
        between = pole + (pole / abs(pole) - pole) * np.array([0.37, 0.81])  # none by chance a pole
        if all(scipy.linalg.svdvals(z * identity - A)[-1] < errors for z in between):
            raise unknown_stability(f"the pole {pole:.9g}")


def unknown_stability(subject: str) -> ConvergenceError:
    return ConvergenceError(
        f"{subject} cannot be told from a stable one, as rounding errors move it so far: the "
        "model is too far from normal, or its poles too near the stability boundary. Take a "
        "realisation such as second-order sections, or in discrete time a longer sample time"
    )


def too_fast(modulus: float) -> ConvergenceError:
    return TooFastError(
        f"an unstable pole has a modulus of {modulus:.1e} or more, and its rounding errors drown "
        "the poles near the unit circle. Look for a huge entry of A, or an E that is nearly "
        "singular; or is the system continuous (dt=0)?"
    )
