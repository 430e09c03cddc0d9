"""Following the dominant subspaces of a slowly varying matrix.

The paper is Tsuzuki and Ohki, "Convergence Analysis of Natural Power Method and Its Applications to
Control".
"""

import math
from typing import Any

import numpy as np

from bignpm._control.dominant import DominantFollower, Settings
from bignpm._control.nearest import NearestFollower
from bignpm._eigen.options import checked_shift
from bignpm._linsolve.solvers import check_choice
from bignpm._operators.base import Operator
from bignpm._util.types import Array, Matrix
from bignpm._util.validation import checked_integer, checked_number


class Tracker:
    """Follows the right and left dominant subspaces of a slowly varying matrix ``A[k]``.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator
        The first matrix. Its subspaces are solved for, unless `start` is given.
    r : int
        The dimension; r + 1 is tracked where r would cut a conjugate pair of the first matrix.
    E : sparse matrix or ndarray, optional
        With it, the subspaces are those of ``E⁻¹A``. Fixed states are held at zero.
    shift : number, optional
        Follow the r eigenvalues nearest to it instead, such as the lowest modes of a structure
        through a sweep of its parameters. Every update then ends with the r nearest, whichever
        modes have crossed, to a `tol` that is 1e-8 by default. The subspace is never `lost`, and
        has r + 1 columns at any update where r would cut a conjugate pair.
    left : bool
        Follow the left subspace too, which needs the adjoint and doubles the work.
    steps : int, optional
        Steps of the natural power method for each update. The default is one.
        With a shift, more are taken if the residual is still above 1e-4.
    tol : float, optional
        Instead of `steps`: step from an extrapolated basis until `residual` is at most this.
        Where that would take hundreds of steps, `dominant_subspace` finishes the update.
    stationary : bool
        Use the paper's stationary iteration, whose basis moves only as the subspace does.
        With `tol` the basis is always that continuous.
    start : ndarray, optional
        An n × r block that spans the first right and left subspace, taken as it is.
        With a shift it is only a guess.
    max_error : float
        The subspace counts as lost when ``residual / (1 − gap)``, which estimates its angle to
        the true one, is above this.
    max_outside : float
        Warn when a mode left outside has this modulus or more: 1 watches for unstable modes.
        It cannot be combined with a shift.
    solver : str or callable
        How to solve with E, or with ``A − σE``, as in `dominant_subspace`.
    rng : int or numpy.random.Generator
        The source of random vectors.

    Warns
    -----
    TrackingWarning
        When the subspace is lost, or a mode outside reaches `max_outside`. Also some updates
        after a mode outside has overtaken a tracked one; the tracker then moves to the new
        dominant subspace, at the cost of one solve. Where r would then cut a conjugate pair, or
        the solve fails, there is none to move to, and `lost` stays True until there is.

    Examples
    --------
    >>> import numpy as np, scipy.sparse as sp, bignpm
    >>> def A(k):
    ...     return sp.diags_array(np.r_[1 + k / 100, 0.9, np.linspace(0, 0.5, 998)])
    >>> tracker = bignpm.Tracker(A(0), 2, tol=1e-8)
    >>> for k in range(1, 6):
    ...     tracker.update(A(k))
    >>> tracker.eigenvalues.real.round(6)
    array([1.05, 0.9 ])

    The two lowest modes of a chain, while one of its masses grows:

    >>> K = 1e6 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(999, 999))
    >>> def M(load):
    ...     return sp.diags_array(1.0 + load * (np.arange(999) == 499))
    >>> tracker = bignpm.Tracker(K, 2, E=M(0), shift=0)
    >>> for load in 10, 20, 30:
    ...     tracker.update(K, E=M(load))
    >>> tracker.eigenvalues.real.round(2)
    array([39.48,  9.3 ])
    """

    def __init__(
        self,
        A: Matrix,
        r: int,
        *,
        E: Matrix = None,
        shift: complex | None = None,
        left: bool = True,
        steps: int | None = None,
        tol: float | None = None,
        stationary: bool = False,
        start: Array | None = None,
        max_error: float = 0.5,
        max_outside: float = math.inf,
        solver: Any = "auto",
        rng: int | np.random.Generator | None = 0,
    ) -> None:
        if steps is not None and tol is not None:
            raise ValueError("give either steps or tol, not both")
        if tol is not None and not checked_number(tol, "tol", below=1):
            raise ValueError("tol must be positive")
        for name, limit in {"max_error": max_error, "max_outside": max_outside}.items():
            if limit != math.inf and not checked_number(limit, name):
                raise ValueError(f"{name} must be positive")
        check_choice(solver)
        if steps is not None:
            steps = checked_integer(steps, "steps", 1)
        shift = checked_shift(shift, "shift")
        if shift is not None and max_outside != math.inf:
            raise ValueError(
                "max_outside watches the largest modulus outside, which a tracker with a shift "
                "does not see; pass only one of them"
            )
        generator = np.random.default_rng(rng)
        settings = Settings(left, steps, tol, stationary, max_error, max_outside, solver, generator)
        self._left = left
        self._follower = (
            DominantFollower(A, r, E, start, settings)
            if shift is None
            else NearestFollower(A, r, E, shift, start, settings)
        )

    @property
    def basis(self) -> Array:
        """U: an orthonormal basis of the right subspace."""
        return self._follower.fits[0].basis

    @property
    def projected(self) -> Array:
        """``Uᴴ A U``, with the latest matrix. For a pencil, it is the T of ``A U = E U T``."""
        return self._follower.fits[0].projected

    @property
    def left_basis(self) -> Array | None:
        """V: an orthonormal basis of the left subspace, if that is followed."""
        return self._follower.fits[1].basis if self._left else None

    @property
    def left_projected(self) -> Array | None:
        """``Vᴴ A V``, if the left subspace is followed."""
        return self._follower.fits[1].projected.conj().T if self._left else None

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues of `projected`, modulus descending, with a shift too."""
        return self._follower.eigenvalues

    @property
    def residual(self) -> float:
        """``‖A U − U Uᴴ A U‖ / ‖A U‖`` in the Frobenius norm, or the same for V if larger.

        With a shift it is the largest ``‖A x − λ E x‖ / (|λ| ‖E x‖)``. As for a `Subspace`, that is
        above ``tol`` where rounding allows no less.
        """
        return self._follower.residual

    @property
    def gap(self) -> float:
        """An estimate of ``|λ[r+1]| / |λ[r]|``, the factor that a step gains.

        With a shift it is the inverse ratio of their distances from that.
        """
        return self._follower.gap

    @property
    def lost(self) -> bool:
        """Whether ``residual / (1 − gap)`` is above ``max_error``, or the subspace is overtaken."""
        return self._follower.lost

    @property
    def products(self) -> int:
        """Products of a matrix or its adjoint with a vector, so far; with a shift, solves."""
        return self._follower.products

    def update(self, A: Matrix, *, E: Matrix = None) -> None:
        """Move on to the next matrix. E keeps its last value unless it is given."""
        self._follower.update(A, E)

    def _follow(self, operators: list[Operator]) -> None:
        """For a controller: update U with the first operator, and V with the second."""
        assert isinstance(self._follower, DominantFollower)
        self._follower.follow(operators)
