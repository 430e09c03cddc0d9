"""Reduce a large system to a few states."""

import os
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from bignpm._eigen.api.fixed import on_free_states, padded_subspace
from bignpm._eigen.checkpoint.fingerprint import digest
from bignpm._eigen.options import DEFAULT_TOL, SolverOptions
from bignpm._eigen.result import Progress, Subspace
from bignpm._lti.discretize import without_fixed_states
from bignpm._lti.fixed import Elimination
from bignpm._lti.system import System, state_space
from bignpm._mor.choice import (
    automatic_method,
    checked_interface,
    checked_start,
    first_cut,
    for_a_family,
)
from bignpm._mor.options import ReductionOptions, checked_band, checked_ratios
from bignpm._mor.parametric.fit import reduce_family
from bignpm._mor.parametric.system import ParametricSystem
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.reduced import fitted
from bignpm._util.errors import ConvergenceError, ModelWarning, warn
from bignpm._util.types import Matrix
from bignpm._util.validation import naming_unknown_options


@naming_unknown_options
def reduce(
    system: System | ParametricSystem,
    r: int | None = None,
    method: str = "auto",
    *,
    max_error: float | None = None,
    x0: Any = None,
    select: str | None = None,
    candidates: int | None = None,
    match_dc: bool = False,
    realization: str | None = None,
    band: tuple[float, float] | None = None,
    interface: Any = None,
    damping_ratio: Any = None,
    shift: complex | None = None,
    tol: float = DEFAULT_TOL,
    start: Subspace | Matrix = None,
    rng: Any = 0,
    max_products: int | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 300.0,
    time_limit: float | None = None,
    solver: Any = None,
    threads: int | None = None,
    product_cost: float | None = None,
) -> Any:
    """A small model that behaves like a large system.

    The system may be discrete or continuous, stable or not, and have a singular E. The model has
    the same kind of time, and no E. States that penalties or unit rows fix are eliminated first.
    If the system is passive, so is the model. In discrete time, A may be a time-stepper: a
    LinearOperator, which needs no adjoint. The report then counts its steps.

    Parameters
    ----------
    system : System or ParametricSystem
        For the latter, the result is one Galerkin projection whose error holds over all the ranges.
        Of the options that choose a model, it takes `r`, `max_error` and `x0`.
    r : int, optional
        The order, which counts two states for each coordinate of a structure. A modal model has
        more states where `r` would cut a conjugate pair or a cluster. A balanced one has fewer
        where they already match the system to rounding.
    method : {"auto", "balanced", "modal", "galerkin", "craig-bampton"}
        Balanced truncation fits the map from inputs to outputs, confirms its error, and keeps the
        unstable and marginal poles exactly. Modal truncation keeps the dominant poles exactly: the
        largest, or in continuous time the rightmost. It need not fit the response.

        Three methods reduce a second-order model to a `System.structure`. ``"galerkin"``
        fits each frequency of the band, or with `r` alone as far up as it can. ``"modal"`` with a
        band keeps the real modes up to its top, and adds static correction. ``"craig-bampton"``
        keeps the `interface`, and the modes of the band with the interface fixed.

        ``"auto"`` is ``"galerkin"`` for a second-order model with a band or an order, if its
        matrices show it to be stable. It is ``"modal"`` if `select`, `candidates`, `realization`,
        `shift` or `start` is given, and balanced truncation otherwise.
    max_error : float, optional
        Take the lowest order whose peak error is within this share of the full model's peak
        gain, as `ReducedSystem.error` measures it. For a reduced structure it holds at each
        frequency, as a share of the gain there. Then `r`, if given, is the highest allowed. With
        neither, it is 1e-3, unless the method is one that keeps the modes of a band.
        `ReducedSystem.truncate` gives other orders from the same work.
    x0 : (n,) array, optional
        An initial state, whose free response balanced truncation is to fit too, to `max_error` of
        its largest output. The model's own ``x0`` is its reduced state.
    select : {"modulus", "contribution"}, optional
        Modal only. Keep the dominant poles, as by default, or those among `candidates` dominant
        ones whose residue over their distance from the stability boundary is largest.
    candidates : int, optional
        With ``select="contribution"``; four times the order by default.
    match_dc : bool
        Correct D so that the steady-state gain is exact.
    realization : {"right", "left"}, optional
        Modal only. ``(UᴴAU, (VᴴU)⁻¹VᴴB, CU)`` or ``(VᴴAV, VᴴB, CU(VᴴU)⁻¹)``, where U and V are
        the right and left bases. Both have the same transfer function. A badly scaled system is
        projected in scaled units; `ReducedSystem.to_full` gives states in the caller's.
    band : (float, float), optional
        Fit the frequencies from low to high, in radians per unit of time, and give all errors for
        those alone. An improper system needs one.
    interface : sequence, optional
        The degrees of freedom that become the first coordinates of a Craig–Bampton model. Each is
        a row of M, or a pair ``(node, direction)`` if the system has `System.dofs`.
    damping_ratio : float or sequence, optional
        Damp each elastic mode of a structure by this share of critical damping, beside its D. Of
        a sequence, the first is for the lowest mode, and the last for all that remain.
    shift : number, optional
        Modal only. Keep the poles nearest to it instead.
    tol : float
        The residual of the modes. In balanced truncation, also the highest accuracy that is sought.
    start, rng, callback, progress, checkpoint, checkpoint_every, threads, product_cost
        As in `dominant_subspace`. The checkpoint holds every phase, and later that of
        `ReducedSystem.error` too. One of another system, or of other options but `match_dc` and
        `realization`, is refused.
    max_products : int, optional
        The budget of each solve.
    time_limit : float, optional
        Seconds for the whole call. With a checkpoint, it ends in a `ConvergenceError` wherever it
        is reached; without, a model that only lacks its confirmation may come with a warning.
    solver : str or callable, optional
        Takes the place of the system's own.

    Returns
    -------
    ReducedSystem or ReducedParametricSystem

    Raises
    ------
    ValueError
        If the system is improper, ``VᴴU`` is singular, or `max_error` is out of reach.
    ConvergenceError
        If the modes are not found, if an unstable pole cannot be ruled out, or if rounding leaves
        it open whether a balanced model is stable.

    Warns
    -----
    AccuracyWarning
        If the full model could not be resolved. The report has the uncertainty.
    ModelWarning
        If a modal model leaves out an unstable pole. If the system was discretised with a step
        that hides an instability, or causes most of the error; for a modal model, the latter
        shows at `ReducedSystem.error`.

    Examples
    --------
    >>> import numpy as np, bignpm
    >>> poles = np.linspace(0.95, 0.0, 40)
    >>> system = bignpm.System(np.diag(poles), B=np.ones(40), C=np.ones(40))
    >>> rom = bignpm.reduce(system)
    >>> rom.n, rom.error().relative_peak < 1e-3
    (4, True)
    >>> bignpm.reduce(system, 3, "modal").poles.real.round(3)
    array([0.95 , 0.926, 0.901])

    A structure stays one:

    >>> K = 1e4 * (2 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1))
    >>> chain = bignpm.System.second_order(np.eye(200), None, K, B=np.eye(200)[30])
    >>> rom = bignpm.reduce(chain, band=(0, 10), damping_ratio=0.02)
    >>> rom.method, rom.error().modes, rom.error().pointwise < 1e-3
    ('galerkin', 6, True)

    Reduce a continuous model first, and then sample it exactly:

    >>> lags = bignpm.System(np.diag([-1.0, -2, -50]), B=np.ones(3), C=np.ones(3), dt=0)
    >>> bignpm.reduce(lags, 2).discretize(0.1)
    System(n=2, inputs=1, outputs=1, dt=0.1)
    """
    family = system if isinstance(system, ParametricSystem) else None
    system = system if family is None else family.system
    if not isinstance(system, System):
        raise TypeError(
            f"system must be a bignpm.System or a ParametricSystem, not {type(system).__name__}"
        )
    full = state_space(system) if solver is None else replace(state_space(system), solver=solver)
    automatic = isinstance(method, str) and method == "auto"
    if automatic and any(x is not None for x in (select, candidates, realization, shift, start)):
        method = "modal"
    options = ReductionOptions(
        r=r,
        method=method,
        max_error=max_error,
        select="modulus" if select is None else select,
        candidates=candidates,
        match_dc=match_dc,
        realization="right" if realization is None else realization,
        band=checked_band(band, full.dt),
        shift=shift,
        interface=checked_interface(interface, full),
        damping_ratio=checked_ratios(damping_ratio),
    )
    x0 = checked_start(x0, full, options)
    if family is not None:
        options = for_a_family(options)
    elif automatic and method != "modal":
        chosen = automatic_method(full, options) if x0 is None else "balanced"
        options = replace(options, method=chosen)
    if x0 is not None and family is None and options.method != "balanced":
        raise ValueError(f'x0 is fitted by method="balanced", and not by {options.method!r}')
    options = options.for_order(r, max_error)
    solver_options = SolverOptions(
        shift=shift,
        tol=tol,
        start=start,
        rng=rng,
        max_products=max_products,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        time_limit=time_limit,
        solver="auto" if solver is None else solver,
        threads=threads,
        product_cost=product_cost,
    )
    with full.layout.collective():
        options.check(full.n)
        solver_options = solver_options.checked()
    full.layout.require_same(**asdict(options))
    solver_options.require_same_on(full.layout)
    if full.origin is not None and full.origin.warning:
        warn(full.origin.warning, ModelWarning)

    identity = options.identity() | ({} if x0 is None else {"x0": digest(full.layout, x0)})
    if family is not None:
        context = ReductionContext(Elimination.trivial(full), full.n, None, solver_options)
        return reduce_family(family, x0, context, options, identity)
    with full.layout.running(threads):
        elimination = without_fixed_states(full)
    if (full.origin.system if full.origin else full).is_second_order:
        elimination = replace(elimination, states=replace(elimination.states, paired=True))
    free = elimination.states.free
    options, solver_options = options.up_to(free.layout.n), on_free_states(solver_options, free)
    context = ReductionContext(
        elimination, options.r or free.layout.n, options.band, solver_options
    )
    try:
        with context.running():
            cut = first_cut(context, options, identity, automatic, x0)
            with cut.reduction.running():
                return fitted(cut, options)
    except ConvergenceError as error:
        error.partial = error.partial and padded_subspace(error.partial, free)
        raise
