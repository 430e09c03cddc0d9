"""`dominant_subspace`: check the request, and set up its monitor and its checkpoint."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bignpm._eigen.api import interval as intervals
from bignpm._eigen.api.driver import solve_problem
from bignpm._eigen.api.fixed import FreePencil, on_free_states, padded_subspace
from bignpm._eigen.api.noise import allowing_for_noise
from bignpm._eigen.checkpoint.record import Step, recording
from bignpm._eigen.monitor import Monitor, Stop
from bignpm._eigen.options import DEFAULT_TOL, DefaultTol, SolverOptions, checked_start
from bignpm._eigen.problem.criterion import CRITERIA, ENDS, NearestTo
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.plan import Plan, Scaling
from bignpm._eigen.result import Progress, Subspace
from bignpm._linsolve.build import (
    as_operator,
    checked_mass_matrix,
    checked_state_matrix,
    operator_of,
)
from bignpm._operators.base import Operator
from bignpm._operators.rows import layout_of
from bignpm._operators.scaling import ScaledOperator
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import ConvergenceError
from bignpm._util.types import Matrix
from bignpm._util.validation import checked_integer


def dominant_subspace(
    A: Matrix,
    r: int | None = None,
    *,
    E: Matrix = None,
    which: str = "LM",
    shift: complex | None = None,
    interval: tuple[float, float] | None = None,
    left: bool = False,
    tol: float = DEFAULT_TOL,
    start: Subspace | Matrix = None,
    rng: Any = 0,
    method: str = "auto",
    max_products: int | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 300.0,
    time_limit: float | None = None,
    solver: Any = "auto",
    threads: int | None = None,
    product_cost: float | None = None,
) -> Subspace:
    """The invariant subspace of the r eigenvalues of largest modulus, or at another end.

    Parameters
    ----------
    A : sparse matrix, array, LinearOperator or DistributedMatrix, n × n
        Real or complex. It is not changed. Up to n = 300, or with r above about n / 5, the
        problem may be solved densely, so the options that steer an iteration have no effect. The
        same holds for a sparse A whose strongly connected components have up to 64 states.
    r : int
        From 1 to n. One more eigenvalue is returned where r would cut a conjugate pair.
        Left out with an `interval`.
    E : matrix, optional
        Work on ``E⁻¹A``, without forming it. States that A and E fix, by penalties or unit rows,
        are eliminated; the vectors have a row for each all the same.
    which : {"LM", "LR", "SR", "SM"}
        Those of the largest modulus, the largest or the smallest real part, or the smallest
        modulus. The result is in that order. With a singular E, only finite eigenvalues count.
    shift : number, optional
        Find the r eigenvalues nearest to it instead. It may be an eigenvalue itself.
    interval : (low, high), optional
        Find all eigenvalues from low to high instead, in ascending order, with a count that
        inertia proves. A and E must be Hermitian matrices on one process, and E positive
        semidefinite. An end may be infinite, and an eigenvalue within rounding of one is inside.
    left : bool
        Also find the left subspace of the same eigenvalues, and their condition numbers.
    tol : float
        A column has converged when its residual is below ``tol·|λ|``, or at the rounding level.
        Unless it is passed, the noise of an inexact LinearOperator is measured and counts as that.
    start : Subspace or array with n rows, optional
        A guess, of any width. A wrong one costs time but does not mislead.
    rng : int, numpy.random.Generator or None
        The same input and `rng` give the same result.
    method : {"auto", "natural"}
        ``"natural"`` is the paper's iteration, unaccelerated. Both check their result.
    max_products : int, optional
        This call's budget of products with one vector. Without it, a run ends when it stalls.
    callback : callable, optional
        Gets a `Progress` now and then, and stops the run by returning True. During a long step,
        such as a factorisation, it gets the latest one again four times a second.
    progress : bool
        Show a bar on stderr, or plain lines if that is no terminal.
    checkpoint : path, optional
        Save the run there, and resume from there if the file exists. A file that is damaged, or
        belongs to another matrix, `r`, `tol`, `which`, `shift` or `method`, raises a ValueError.
    checkpoint_every : float
        Seconds between saves. 0 saves at every callback.
    time_limit : float, optional
        Seconds after which the run is saved, if there is a checkpoint, and stopped. A step that
        does not end within about half a second is given up.
    solver : {"auto", "lu", "amg", "petsc"} or callable
        How to solve with E, or with ``A − σE``. Under the first two, a sparse problem is also
        shifted and factored unasked where that pays; the result is the dominant one all the same.
        Across MPI ranks, all solve through PETSc, whose options ``-bignpm_*`` are heeded.
    threads : int, optional
        For the compiled kernels. The default follows the CPU affinity and ``OMP_NUM_THREADS``.
    product_cost : float, optional
        What a product with a LinearOperator costs, in multiply-adds for each row: about 10 for a
        stencil. The cheaper it is, the more products are taken to save other work. ``inf`` asks
        for the fewest, and the default takes few more than that.

    Returns
    -------
    Subspace

    Raises
    ------
    ConvergenceError
        If there is no result that can be trusted. Its ``partial`` is the best so far, if any.
    MemoryError
        At once, if the vectors would not fit. For an interval, it gives their number.

    Warns
    -----
    NoGapWarning
        If the next eigenvalue ranks the same as the last one returned.
    AccuracyWarning
        If eigenvalues may be wrong despite the residual, as A is far from normal or they are
        tiny beside its norm, if rounding in the states' units leaves the vectors few digits, or
        if the operator's noise keeps the residual above `tol`.

    Examples
    --------
    >>> import bignpm, numpy as np, scipy.sparse
    >>> A = scipy.sparse.diags_array(np.linspace(-0.5, 1, 1501))
    >>> found = bignpm.dominant_subspace(A, 3)
    >>> found.eigenvalues.real.round(9)
    array([1.   , 0.999, 0.998])
    >>> found.basis.shape
    (1501, 3)
    >>> bignpm.dominant_subspace(A, interval=(0.5, 0.5025)).eigenvalues.real.round(9)
    array([0.5  , 0.501, 0.502])
    """
    options = SolverOptions(
        shift=shift,
        left=left,
        tol=tol,
        start=start,
        rng=rng,
        method=method,
        max_products=max_products,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        time_limit=time_limit,
        solver=solver,
        threads=threads,
        product_cost=product_cost,
    )
    A = checked_state_matrix(A)
    E = checked_mass_matrix(E, layout := layout_of(A))
    within = None if interval is None else intervals.checked_interval(interval, r, which, shift)
    if within:  # r is counted later, with factors that the solve uses again
        r, which, solver = 1, "SR", "lu" if solver == "auto" else solver
    elif r is None:
        raise TypeError("dominant_subspace needs r, the number of eigenvalues, or an interval")
    r, options = _checked_request(layout, r, replace(options, solver=solver), which)
    ranking = CRITERIA[which] if options.shift is None else NearestTo(options.shift)
    criterion = within.criterion if within else ranking
    with layout.running(threads):
        pencil = FreePencil(A, E, r, criterion)
    whole, free = operator_of(A, E, solver), pencil.free
    if not free.count:
        return _run(whole, r, options, which, interval=within)

    options = on_free_states(options, free)
    operator = as_operator(*pencil.matrices(), solver=options.solver)
    try:
        found = _run(operator, r, options, which, whole=whole, interval=within)
    except ConvergenceError as error:
        error.partial = error.partial and padded_subspace(error.partial, free)
        raise
    with layout.running(threads):
        return pencil.whole_subspace(found)


def find_subspace(
    operator: Operator, r: int, options: SolverOptions, keep_units: bool = False, which: str = "LM"
) -> Subspace:
    """`dominant_subspace` for an operator.

    With `keep_units` the solver seeks no scaling of its own, as a reduction has chosen one for the
    whole system. The result for a `ScaledOperator` is in the unscaled units all the same.
    """
    scaling = Scaling(None, final=True) if keep_units else None
    if isinstance(operator, ScaledOperator):
        scaling, operator = Scaling(operator.scaling, final=True), operator.unscaled
    r, options = _checked_request(operator.layout, r, options, which)
    return _run(operator, r, options, which, scaling)


def _run(
    operator: Operator,
    r: int,
    options: SolverOptions,
    which: str,
    scaling: Scaling | None = None,
    whole: Operator | None = None,
    interval: intervals.Interval | None = None,
) -> Subspace:
    """Solve a checked request under its monitor, and from its checkpoint if it has one.

    The `whole` operator, with its fixed states, is the one by which a checkpoint knows the problem.
    """
    layout = operator.layout
    with layout.collective():
        rng = np.random.default_rng(options.rng)
    if isinstance(options.start, np.ndarray) and options.max_products is not None:
        affordable = max(r + 1, options.max_products // 2)  # a start costs products too
        options = replace(options, start=options.start[:, :affordable])
    rng = layout.bcast(rng)

    strict = not isinstance(options.tol, DefaultTol)
    problem = EigenProblem(
        operator, r, options.tol, which=which, strict=strict, componentwise=scaling is None
    )

    def solve(problem: EigenProblem, options: SolverOptions, plan: Plan) -> Subspace:
        monitor.open_checkpoint(problem, options.shift, whole)
        path = options.checkpoint
        step = None if path is None else Step(Path(path).absolute(), layout.n, monitor, rng)
        with recording(plan, step) as record:
            return solve_problem(problem, options, monitor, rng, record)

    with layout.running(options.threads), Monitor(layout, options) as monitor:
        try:
            if interval is None:
                problem = allowing_for_noise(problem, options, monitor)
                return solve(problem, options, Plan(scaling=scaling, short=scaling is None))
            problem, options = intervals.counted(problem, options, interval)
            if not problem.r:
                return intervals.empty_subspace(problem, options.left)
            with intervals.solving(problem):  # the count is that of the whole matrix
                found = solve(problem, options, Plan(by_components=False))
            return intervals.confirmed(problem, found)
        except Stop as stop:
            raise stop.as_error(monitor.products) from None


def _checked_request(
    layout: RowLayout, r: int, options: SolverOptions, which: str
) -> tuple[int, SolverOptions]:
    """The checked r and options, whose start is then a block or None."""
    with layout.collective():
        r, options = checked_integer(r, "r", 1, layout.n), options.checked()
        _check_which(which, options)
        start = options.start
        if isinstance(start, Subspace) and not len(start.projected):  # of an empty interval
            start = None
        start = None if start is None else checked_start(start, "start", layout)
    layout.require_same(
        r=r, which=which, **{"the width of start": 0 if start is None else start.shape[1]}
    )
    options.require_same_on(layout)
    return r, replace(options, start=start)


def _check_which(which: str, options: SolverOptions) -> None:
    if not (isinstance(which, str) and which in ENDS):
        raise ValueError(f'which must be "LM", "LR", "SR" or "SM", not {which!r}')
    if which != "LM" and options.shift is not None:
        raise ValueError(
            f'a shift asks for the eigenvalues nearest to it, and which="{which}" for others; '
            "pass only one of them"
        )
