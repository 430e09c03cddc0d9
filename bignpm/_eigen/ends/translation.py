"""Where to translate the spectrum, from the Ritz values of a short Arnoldi run.

Like the cost model, this only advises: a poor centre costs time, and hides nothing.
"""

import numpy as np

from bignpm._eigen.problem.criterion import NearestTo
from bignpm._eigen.problem.plan import Translating
from bignpm._eigen.request import Request
from bignpm._eigen.scaling import in_planned_units
from bignpm._operators.spectrum import ARNOLDI_STEPS, estimate_spectrum
from bignpm._util.types import Array

_MARGIN = 1.05  # a factor on the radius, as Ritz values fall short of the far end
_TALLER = 2  # eigenvalues may lie this many times as far from the axis as the Ritz values
_CENTRED = 1.5  # the radius, over the spectrum's own, up to which polynomial filters gain
_FURTHEST = 100  # the largest first radius, over the spectrum's own; each decade costs a digit
_MOVE, _MAX_MOVES = 16, 2  # the growth of the radius when too much lies outside, and how often
_APART = 1e-3  # a residual, over the distance to the next Ritz value
_BUDGET_SHARE = 4  # the estimate may take a quarter of the caller's budget of products


def outer_spectrum(request: Request) -> tuple[Array, Array]:
    """Ritz values and their residuals, in units that keep them near the eigenvalues."""
    problem, monitor = request.problem, request.monitor
    operator = in_planned_units(problem, request.record, monitor).operator
    steps = max(2, int(min(ARNOLDI_STEPS, (monitor.max_products or np.inf) / _BUDGET_SHARE)))
    monitor.products += steps
    return problem.layout.bcast(estimate_spectrum(operator, 0, steps))


def stand_apart(values: Array, residuals: Array) -> Array:
    """Which Ritz values stand for one eigenvalue, far from all others."""
    distances = abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    return residuals < _APART * distances.min(axis=1)


def first_translation(request: Request) -> Translating | None:
    """None if the eigenvalues nearest to a point are wanted, and lie on both sides of it."""
    problem, (values, residuals) = request.problem, outer_spectrum(request)
    criterion, norm = request.criterion, float(abs(values).max())
    nearest, values = isinstance(criterion, NearestTo), values - criterion.centre
    real = problem.operator.dtype.kind != "c"
    outwards: complex = criterion.sign
    if nearest:
        outwards = -np.sign(values.mean().real if real else values.mean()).item() or 1.0
    turned = values / outwards  # so that the wanted end is on the right
    opposed = (turned.real > residuals) & ~stand_apart(values, residuals)
    if nearest and np.count_nonzero(opposed) > 1:
        return None
    edge = np.sort(criterion.key(values, criterion.centre))[::-1][: problem.r][-1]
    if not real and not nearest:
        edge = edge + 1j * turned.imag.mean()
    extent = float(abs(turned - (turned.real.min() + turned.real.max()) / 2 - 1j * edge.imag).max())
    extent = extent if len(values) > 1 else float(abs(values[0])) or 1.0

    # The least circle that touches the cut from behind, and holds all that lies there.
    behind = turned.real < edge.real
    depths, heights = (edge - turned[behind]).real, _TALLER * (edge - turned[behind]).imag
    radius = (depths + heights * (heights / depths)).max(initial=0) / 2
    radius = _MARGIN * float(np.clip(radius, extent / _FURTHEST, extent * _FURTHEST))
    edge, centre = (criterion.centre + outwards * np.array([edge, edge - radius])).tolist()
    centred = radius <= _CENTRED * extent
    return Translating(centre, edge, norm, centred, _MAX_MOVES)


def moved(route: Translating) -> Translating:
    """With a wider circle, which is more nearly a line."""
    centre = route.edge + _MOVE * (route.centre - route.edge)
    return route._replace(centre=centre, centred=False, moves_left=route.moves_left - 1)
