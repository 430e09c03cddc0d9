"""Solve a reducible matrix by its components: rank them, solve the wanted ones, and extend."""

import contextlib
import functools
import logging
from dataclasses import replace

import numpy as np

from bignpm._eigen.acceptance import Solver, accepted
from bignpm._eigen.assemble import assemble
from bignpm._eigen.checkpoint.store import CheckpointStore
from bignpm._eigen.krylov.cost import CostModel
from bignpm._eigen.monitor import Monitor, Stop
from bignpm._eigen.options import SolverOptions
from bignpm._eigen.problem.criterion import CRITERIA, LARGEST_MODULUS
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.tolerances import ROUNDING
from bignpm._eigen.reducible.blocks import Block, Request, WholeMatrixNeeded, solve_small
from bignpm._eigen.reducible.components import Components, strong_components
from bignpm._eigen.reducible.extension import adjoint_block, extended
from bignpm._eigen.reducible.ranking import Ranking, rank_components
from bignpm._eigen.result import Subspace
from bignpm._eigen.verify.doubts import Doubt, about, express, held_doubts
from bignpm._linalg.floating import EPS, TINY, require_ordinary_scale
from bignpm._linalg.norms import norms
from bignpm._linalg.orthogonalise import gram_schmidt
from bignpm._linalg.schur import schur_eigenvalues
from bignpm._operators.matrices import SparseOperator
from bignpm._parallel.layout import RowLayout
from bignpm._util.errors import NoGapWarning, warn, withheld
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_COPIES, _WORKSPACE = 8, 16  # of the basis at the peak; and columns, for ranking the components
_FULL_ROW = 4  # entries: an absorbing state, a chain and a simple cycle have fewer
_PATIENCE = 300  # products after which a test that has waited is made, as it takes about a hundred


class _Reducible(Exception):
    """The whole matrix is not to be iterated on, or no further."""

    def __init__(self, components: Components) -> None:
        self.components = components


def solve_by_components(
    solve: Solver,
    problem: EigenProblem,
    options: SolverOptions,
    monitor: Monitor,
    rng: np.random.Generator,
) -> Subspace:
    """What `solve` would return, once it has been `accepted`."""
    return accepted(functools.partial(_by_components, solve), problem, options, monitor, rng)


def _by_components(
    solve: Solver,
    problem: EigenProblem,
    options: SolverOptions,
    monitor: Monitor,
    rng: np.random.Generator,
) -> Subspace:
    """`solve` gets the whole matrix if the components are of no help."""
    request = Request(solve, problem, options, monitor, rng)
    if not _applies(request):
        return solve(problem, options, monitor, rng)
    try:
        if _test_can_wait(request):
            monitor.milestone = _PATIENCE, functools.partial(_raise_if_reducible, request)
        else:
            _raise_if_reducible(request)
        return solve(replace(problem), options, monitor, rng)
    except _Reducible as reducible:
        components, monitor.store = reducible.components, CheckpointStore()
    finally:
        monitor.milestone = None
    require_ordinary_scale(problem.operator.norm)
    problem.require_memory(_COPIES * (problem.r + 1) + _WORKSPACE)
    with contextlib.suppress(WholeMatrixNeeded):
        with withheld() as warnings, held_doubts() as doubts:
            found = _solve(request, components)
        express(*doubts)
        for category, message in warnings.items():
            warn(message, category)
        _log.info("solved by components")
        return found
    return solve(problem, options, monitor, rng)


def _applies(request: Request) -> bool:
    _, problem, options, monitor, _ = request
    return (
        isinstance(problem.operator, SparseOperator)
        and type(problem.layout) is RowLayout
        and options.method == "auto"
        and options.checkpoint is None  # which holds blocks of n rows
        and (options.shift is None or isinstance(options.solver, str))  # the caller's is for A
        and monitor.store.scaling is None  # or a reduction has set the units
        and not CostModel(problem).prefers_dense
    )


def _test_can_wait(request: Request) -> bool:
    """On scattered entries it can cost as much as an easy solve. Full rows show no sign of need."""
    operator = request.problem.operator
    assert isinstance(operator, SparseOperator)
    if request.criterion is not LARGEST_MODULUS or not operator.schedule.scattered:
        return False
    return bool(np.diff(operator.matrix.indptr).min() >= _FULL_ROW)


def _raise_if_reducible(request: Request) -> None:
    operator, dominant = request.problem.operator, request.criterion is LARGEST_MODULUS
    assert isinstance(operator, SparseOperator)
    affordable = request.monitor.affords(2 * request.final_products)
    if affordable and (components := strong_components(operator.matrix, dominant)):
        raise _Reducible(components)


def _solve(request: Request, components: Components) -> Subspace:
    _, problem, options, monitor, _ = request
    ranking = rank_components(request, components)
    if ranking.spectrum.blurred(request.criterion, problem.r, problem.resolution):
        raise WholeMatrixNeeded  # whose solver deflates the large eigenvalues, or warns
    blocks = _wanted_blocks(request, components, ranking)
    found = extended(components, blocks)
    _require_leading(request, ranking, schur_eigenvalues(found.A))
    for block in blocks:
        express(*about(schur_eigenvalues(block.invariant.A), list(block.doubts)))
        for category in block.warnings.keys() - {NoGapWarning}:
            warn(block.warnings[category], category)
    if options.left:
        left = _left_basis(request, components, _left_blocks(request, components, ranking, blocks))
        found = found._replace(left=left * found.units)
    gap, tie = ranking.cut(request, found.order)
    result = assemble(problem, found.sorted(CRITERIA[problem.which].key), gap, monitor)
    if tie:
        warn(tie, NoGapWarning)
    if ranking.core is None:  # the callback has not been called yet
        with contextlib.suppress(Stop):  # there is nothing left to stop
            monitor.report(result.residual, found.order)
    return result


def _wanted_blocks(request: Request, components: Components, ranking: Ranking) -> list[Block]:
    """In topological order, with the core last."""
    core, owners = ranking.core, ranking.spectrum.owners[: request.problem.r]
    inside = core.members[owners] if core else np.zeros(len(owners), bool)
    labels, counts = (each.tolist() for each in np.unique(owners[~inside], return_counts=True))
    blocks = [solve_small(request, components, *each) for each in zip(labels, counts, strict=True)]
    return [*blocks, core.leading(int(inside.sum()))] if core and inside.any() else blocks


def _require_leading(request: Request, ranking: Ranking, values: Array) -> None:
    """A block's two solves may disagree, if its eigenvalues are ill-conditioned."""
    key, rest = request.criterion.key, ranking.spectrum.take(slice(len(values), None))
    reach = key(values) + request.problem.resolution * abs(values) + ranking.spectrum.radii.max()
    if len(values) > request.problem.r + 1 or (key(rest.values) > reach.min()).any():
        raise WholeMatrixNeeded


def _left_blocks(
    request: Request, components: Components, ranking: Ranking, blocks: list[Block]
) -> list[Block]:
    """Where a wanted eigenvalue leads to an unwanted copy, only the copy has a left vector."""
    spectrum, k = ranking.spectrum, sum(block.invariant.order for block in blocks)
    wanted = components.mask(spectrum.owners[:k])
    following = components.downstream(wanted) & ~wanted
    if ranking.core is None and following[spectrum.owners[k:]].any():
        other = spectrum.ranked(request.criterion, k, -components.places())
        ours, theirs = np.sort(spectrum.values[:k]), np.sort(other.values[:k])
        if abs(ours - theirs).max() <= spectrum.radii[:k].max():
            copies = _wanted_blocks(request, components, Ranking(other, None))
            return copies if sum(block.invariant.order for block in copies) == k else blocks
    return blocks


def _left_basis(request: Request, components: Components, blocks: list[Block]) -> Array:
    """In the caller's units, with a warning if it has lost digits."""
    problem, adjoint = request.problem, components.adjoint()
    T, V, _, units = extended(adjoint, [adjoint_block(components, each) for each in blocks[::-1]])
    basis = gram_schmidt(problem.layout, V * units)
    request.monitor.products += 2 * len(T)
    product = adjoint.matrix @ basis
    errors = norms(problem.layout, product - basis @ (basis.conj().T @ product))
    allowed = problem.resolution * norms(problem.layout, product)
    allowed += ROUNDING * EPS * problem.operator.norm + TINY
    message = (
        "the left eigenvectors are so nearly parallel that their orthonormal basis has lost "
        f"digits, with a residual of {errors.max():.0e}; rescale the states"
    )
    express(Doubt("left", schur_eigenvalues(T).conj(), errors / allowed, lambda _: message))
    return V * units
