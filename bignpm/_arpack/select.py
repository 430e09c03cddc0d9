"""Each of SciPy's `which`, in terms of the solver's four."""

import contextlib
from collections.abc import Callable

import numpy as np

from bignpm._arpack.call import Call, Eigenpairs
from bignpm._arpack.errors import NoConvergence
from bignpm._arpack.modes import Mode, PartMode, ShiftMode
from bignpm._eigen.krylov.cost import DENSE_LIMIT, DENSE_RESCUE
from bignpm._eigen.problem.criterion import CRITERIA, NearestTo
from bignpm._eigen.problem.tolerances import ROUNDING, resolution
from bignpm._eigen.verify.doubts import about, express, held_doubts
from bignpm._linalg.floating import EPS
from bignpm._linsolve.build import operator_of
from bignpm._util.errors import (
    AccuracyWarning,
    LinearSolveError,
    NoGapWarning,
    silenced,
    warn,
    withheld,
)
from bignpm._util.types import Array

_NEAR_ONE = 1e-3  # a w within this has lost three digits of λ, and ranks as its real part does
_SAME = 1e-12  # the relative distance within which two solves have found one eigenvalue
_ROUNDED = "some eigenvalues are so far from sigma that this mode has lost their digits; move sigma"
_MIXED = "too many eigenvalues have the same transform at the cut; try another k or sigma"
_NO_STRIP = (
    'which="SI" asks a real matrix for the eigenvalues nearest the real axis, and fewer than k '
    "real ones lie at the ends of its spectrum; pass a real sigma near those that you want instead"
)


def selected(
    call: Call,
    which: str,
    mode: str | None,
    vectors: bool,
    finish: Callable[[Eigenpairs], Eigenpairs],
) -> Eigenpairs:
    """The k eigenpairs, the most wanted first, as `finish` leaves them.

    `mode` is that of `eigsh` or an `OPpart`. None is the normal one, in complex arithmetic.
    """
    chosen = None
    try:
        if call.sigma is not None and which == "LM" and mode is None and not call.trusts_inverse:
            return call.whole(finish(_nearest(call, call.sigma, vectors)))
        chosen = _mode(call, mode)
        pairs = _in_mode(chosen, which, call.k, vectors or isinstance(chosen, PartMode))
        return call.whole(finish(pairs))
    except NoConvergence as error:  # its eigenpairs are still those of the mode's operator
        pairs = Eigenpairs(error.eigenvalues, error.eigenvectors)
        pairs = pairs if chosen is None else chosen.eigenpairs(pairs) or call.nothing
        error.eigenvalues, error.eigenvectors = call.whole(finish(pairs))
        raise


def _mode(call: Call, name: str | None) -> Mode:
    if call.sigma is None:
        return Mode(call)
    return PartMode(call, name) if name in ("r", "i") else ShiftMode(call, name or "normal")


def _nearest(call: Call, sigma: complex, vectors: bool) -> Eigenpairs:
    """By the solver's own shift-invert, for which σ may be an eigenvalue."""
    operator = operator_of(call.A, call.M, call.solver)
    pairs = call.solve(operator, call.k, "LM", vectors, sigma)
    return _leading(pairs, NearestTo(sigma).key(pairs.values), call.k)


def _in_mode(mode: Mode, which: str, k: int, vectors: bool) -> Eigenpairs:
    if which == "BE":
        return _both_ends(mode, k, vectors)
    if not isinstance(mode, ShiftMode) or mode.name == "normal" or mode.call.has_placeholder:
        return _ranked(mode, which, k, vectors)
    # Here w is 1 plus a multiple of the normal mode's, whose digits the 1 may round away.
    normal, rising = mode.as_normal(), (which[0] == "L") == (complex(mode.call.sigma or 0).real > 0)
    if which[1] == "R":
        return _ranked(normal, "LR" if rising else "SR", k, vectors)
    with withheld() as warnings:
        pairs = _ranked(mode, which, k, vectors)
    if (offsets := abs(mode.transformed(pairs.values) - 1)).max() < _NEAR_ONE:
        others = _ranked(normal, "LR" if rising else "SR", k, vectors)
        if abs(mode.transformed(others.values) - 1).max() < _NEAR_ONE:
            return others
    if offsets.min() * resolution(mode.call.tol) < ROUNDING * EPS:
        warnings[AccuracyWarning] = _ROUNDED
    for category, message in warnings.items():
        warn(message, category)
    return pairs


def _both_ends(mode: Mode, k: int, vectors: bool) -> Eigenpairs:
    high = _in_mode(mode, "LR", k - k // 2, vectors)
    if k == 1:
        return high
    low = _in_mode(mode, "SR", k // 2, vectors)
    shared = abs(low.values - high.values[-1]) <= _SAME * abs(high.joined(low).values).max()
    if shared.any():  # one multiple eigenvalue fills the middle, and its vectors must differ
        high, low = _in_mode(mode, "LR", k - int((~shared).sum()), vectors), low.take(~shared)
    return high.joined(low)


def _ranked(mode: Mode, which: str, k: int, vectors: bool) -> Eigenpairs:
    for count in k, k + 1, 2 * k + 2:
        with contextlib.nullcontext() if count == k else silenced(NoGapWarning):
            pairs = mode.eigenpairs(_of_operator(mode, which, count, vectors))
        if pairs is not None:
            return _leading(pairs, _key(mode, which, pairs.values), k)
    raise mode.call.no_convergence(_MIXED)


def _key(mode: Mode, which: str, eigenvalues: Array) -> Array:
    w, criterion = mode.transformed(eigenvalues), CRITERIA[which]
    return criterion.sign * w.imag if which[1] == "I" and not mode.real else criterion.key(w)


def _leading(pairs: Eigenpairs, keys: Array, k: int) -> Eigenpairs:
    return pairs.take(np.argsort(-keys, kind="stable")[:k])


def _of_operator(mode: Mode, which: str, count: int, vectors: bool) -> Eigenpairs:
    """At least so many eigenpairs of the mode's operator, which include the wanted ones."""
    call = mode.call
    if which[1] != "I":
        return call.solve(mode.operator(), count, which, vectors)
    if not mode.real:
        return _by_imaginary_part(mode, which, count, vectors)
    # For a real matrix, SciPy ranks by the distance from the real axis.
    if call.layout.n <= DENSE_LIMIT:
        return call.solve(mode.operator(), count, which, vectors)
    return (_off_axis if which == "LI" else _on_axis)(mode, count, vectors)


def _by_imaginary_part(mode: Mode, which: str, count: int, vectors: bool) -> Eigenpairs:
    try:
        pairs = mode.call.solve(mode.operator(-1j), count, which[0] + "R", vectors)
    except NoConvergence as error:
        error.eigenvalues = 1j * error.eigenvalues
        raise
    return pairs._replace(values=1j * pairs.values)


def _off_axis(mode: Mode, count: int, vectors: bool) -> Eigenpairs:
    """The highest eigenvalues, and their conjugates. A real one has none, so more are needed."""
    for sought in (count + 1) // 2, count:
        pairs = _by_imaginary_part(mode, "LI", sought, vectors)
        real = _is_real(mode.call, pairs.values)
        upper = pairs.take(~real & (pairs.values.imag > 0))
        lower = Eigenpairs(upper.values.conj(), upper.vectors.conj() if vectors else None)
        if len((pairs := upper.joined(lower).joined(pairs.take(real))).values) >= count:
            break
    return pairs


def _on_axis(mode: Mode, count: int, vectors: bool) -> Eigenpairs:
    """No transformation singles out a strip. But nothing ranks above a real eigenvalue."""
    call, operator = mode.call, mode.operator()
    for end in "LM", "SM":
        try:
            with silenced(NoGapWarning), held_doubts() as doubts:
                pairs = call.solve(operator, 2 * count, end, vectors)
        except NoConvergence as error:
            if error.reason != "stalled":
                raise
        except LinearSolveError:
            continue
        else:
            if len((pairs := pairs.take(_is_real(call, pairs.values))).values) >= count:
                express(*about((pairs := pairs.take(slice(count))).values, doubts))
                break
    else:
        if call.layout.n > DENSE_RESCUE:
            raise call.no_convergence(_NO_STRIP)
        return call.solve(operator, count, "SI", vectors, densely=True)
    warn('all real eigenvalues tie for which="SI", so these may be some of many', NoGapWarning)
    return pairs


def _is_real(call: Call, values: Array) -> Array:
    return abs(values.imag) <= max(call.tol, _SAME) * abs(values).max()
