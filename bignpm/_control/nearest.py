"""Following the eigenvalues nearest a shift through a sweep of pencils.

A Hermitian definite pencil is updated from the modes of the last few, and inertia proves the result
complete. For any other, only a solve from random vectors shows that no mode has come nearer. So it
is solved for, in the fill-reducing order of the sweep.
"""

import contextlib
import logging

import numpy as np

from bignpm._control.davidson import GUARDS, LOOSEST, Davidson, Modes
from bignpm._control.dominant import Settings
from bignpm._control.pencils import DefinitePencil, PencilSequence
from bignpm._control.search_space import SearchSpace
from bignpm._control.tracked_basis import Fit
from bignpm._eigen.api.dominant import dominant_subspace
from bignpm._eigen.options import DefaultTol
from bignpm._eigen.problem.criterion import NearestTo
from bignpm._eigen.problem.tolerances import ROUNDING
from bignpm._eigen.result import Subspace
from bignpm._kernels.blas import one_blas_thread
from bignpm._kernels.tall import combine
from bignpm._linalg.floating import EPS
from bignpm._linalg.orthogonalise import polar
from bignpm._linsolve.build import as_operator, checked_state_matrix
from bignpm._operators.rows import identity, layout_of
from bignpm._util.errors import LinearSolveError, NoGapWarning, silenced
from bignpm._util.types import Array, Matrix
from bignpm._util.validation import checked_block, checked_integer

_log = logging.getLogger("bignpm")
_DEFAULT_TOL = DefaultTol(1e-8)  # which leaves a Hermitian pencil's eigenvalues all their digits
_LEAST_ORDER = 300, 25  # masses for a search space: so many, and so many for each mode


class NearestFollower:
    """What a `Tracker` with a shift does. That class explains the attributes."""

    lost = False

    def __init__(
        self, A: Matrix, r: int, E: Matrix, shift: complex, start: Array | None, settings: Settings
    ) -> None:
        A = checked_state_matrix(A)
        self._layout = layout = layout_of(A)
        self._r, self._shift = checked_integer(r, "r", 1, layout.n), shift
        if start is not None:
            with layout.collective():
                start = checked_block(start, "start", layout.rows)
        self._settings, self._E, self._start = settings, E, start
        self._tol = min(settings.tol or (LOOSEST if settings.steps else _DEFAULT_TOL), LOOSEST)
        self._pencils = PencilSequence(self._r, shift, settings.solver)
        self._space: SearchSpace | None = None
        self._fixed = np.zeros(0, bool)  # the states that the space leaves out
        self.fits: list[Fit] = []
        self.products = 0
        self.update(A, None)
        self._start = None

    @property
    def eigenvalues(self) -> Array:
        return self._values[np.argsort(-abs(self._values), kind="stable")].astype(complex)

    @property
    def residual(self) -> float:
        return self.fits[0].residual

    def update(self, A: Matrix, E: Matrix) -> None:
        E = self._E if E is None else E
        self._pencils.advance(A, E)
        pencil = self._pencils.definite_pencil(_LEAST_ORDER[0] + _LEAST_ORDER[1] * self._r)
        if pencil and (modes := self._modes(pencil)):
            with one_blas_thread():
                self._accept_modes(modes)
        else:
            self._space = None
            found = self._solve(self._r, self._settings.left)
            found = self._pencils.fixed.whole_subspace(found)
            self._accept(found.basis, found.projected, found.left_basis, found.residual)
            self._values, self.gap = found.eigenvalues, found.gap
        self._E = E

    def _modes(self, pencil: DefinitePencil) -> Modes | None:
        """From the search space, or else from a solve that begins a new one."""
        fixed, settings, r = self._pencils.fixed.free.fixed, self._settings, self._r
        space = self._space
        if space and space.basis.dtype == pencil.dtype and np.array_equal(fixed, self._fixed):
            self._space = None  # until it is whole again, as the caller may interrupt
            with one_blas_thread(), contextlib.suppress(LinearSolveError, np.linalg.LinAlgError):
                space.project(pencil)
                update = Davidson(pencil, space, r, settings.rng)
                modes = update.converged(self._tol, settings.steps or 0)
                self.products += update.solves
                if modes is not None:
                    return self._remembered(space, modes)
            _log.info("solving anew, as the last modes are no guide to those of this pencil")
        self._space = space = None
        found, self._fixed = self._solve(r + GUARDS, left=False), fixed
        with one_blas_thread(), contextlib.suppress(np.linalg.LinAlgError):
            space = SearchSpace(found, pencil, self._shift.real, settings.rng)
            modes = Davidson(pencil, space, r, settings.rng).modes(r + GUARDS)
            if len(modes.values) > r:
                return self._remembered(space, modes)
        return None

    def _remembered(self, space: SearchSpace, modes: Modes) -> Modes:
        space.remember(modes.values, modes.coordinates, GUARDS, self._tol)
        self._space = space
        return modes

    def _accept_modes(self, modes: Modes) -> None:
        """With the modes ``X = U R``, the projected matrix is ``R Λ R⁻¹``, and V spans ``E X``."""
        r, fixed, layout = self._r, self._pencils.fixed, self._layout
        values, errors, rounding = modes.values[:r], modes.errors[0, :r], modes.rounding[0, :r]
        basis, R = polar(layout, fixed.whole_basis(modes.vectors[:, :r], np.diag(values)))
        left = None
        if self._settings.left:
            left = polar(layout, fixed.free.padded(modes.forces[:, :r]))[0]
        # As in a `Subspace`, the size of A stands in for an eigenvalue that is zero to rounding.
        sizes = np.where(abs(values) > modes.levels[:r], abs(values), rounding / (ROUNDING * EPS))
        residual = float((errors / sizes).max())
        self._accept(basis, np.linalg.solve(R.T, (R * values).T).T, left, residual)
        following = modes.values[min(r, len(modes.values) - 1)]
        self._values, self.gap = values, NearestTo(self._shift).gap(values[-1], following)

    def _solve(self, r: int, left: bool) -> Subspace:
        """On the free states. No warm start: ruling out a missed mode takes random vectors."""
        pencils, settings, free = self._pencils, self._settings, self._pencils.fixed.free
        A, E, solver = pencils.A, pencils.E, free.solver(settings.solver)
        if pencils.ordering:
            E = identity(free.layout) if E is None else E
            A, E = as_operator(A, E, solver=solver, ordering=pencils.ordering), None
        start = None if self._start is None else free.part(self._start)
        with silenced(NoGapWarning):  # in a sweep, modes tie as they cross; `gap` shows it
            found = dominant_subspace(
                A,
                r,
                E=E,
                shift=self._shift,
                left=left,
                tol=self._tol,
                start=start,
                solver=solver,
                rng=settings.rng,
            )
        self.products += found.products
        return found

    def _accept(self, basis: Array, projected: Array, left: Array | None, residual: float) -> None:
        """Take a result, with each basis turned as near to the present one as can be."""
        fits = [Fit(basis, projected, residual)]
        if left is not None:
            cosines = self._layout.inner(left, basis)  # Vᴴ A = T' Vᴴ gives T' VᴴU = VᴴU T
            adjoint = np.linalg.lstsq(cosines.conj().T, (cosines @ projected).conj().T, rcond=0)[0]
            fits.append(Fit(left, adjoint, residual))
        if self.fits and self.fits[0].basis.shape == basis.shape:
            fits = list(map(self._aligned, fits, self.fits))
        self.fits = fits

    def _aligned(self, fit: Fit, last: Fit) -> Fit:
        overlap = self._layout.inner(fit.basis, last.basis)
        left, _, right = np.linalg.svd(overlap if np.iscomplexobj(fit.basis) else overlap.real)
        turn = left @ right
        return Fit(combine(fit.basis, turn), turn.conj().T @ fit.projected @ turn, fit.residual)
