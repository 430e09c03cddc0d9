"""Figures of subspaces and reduced models. They need matplotlib, the extra ``plot``.

Each function returns a `matplotlib.figure.Figure`; save it with ``figure.savefig(path)``. To draw
in a window or a layout of your own, pass axes from pyplot as `ax`. No global setting is changed.

Examples
--------
>>> import numpy as np, bignpm
>>> system = bignpm.System(np.diag([0.9, 0.5, 0.1]), B=[1, 1, 1], C=[1, 1, 1])
>>> figure = bignpm.plots.bode(bignpm.reduce(system, 2))
>>> [line.get_label() for line in figure.axes[0].lines]
['full, n = 3', 'balanced, r = 2', 'error']
"""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from bignpm._eigen.result import Subspace
from bignpm._mor.reduced import ReducedSystem, cut_of, errors_by_order
from bignpm._mor.report import ErrorReport
from bignpm._util.errors import import_extra
from bignpm._util.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["bode", "convergence", "orders", "overview", "poles", "step"]

# Told apart in grey and by colour-blind readers.
_FULL = {"color": "#0072B2", "linewidth": 2.4}
_REDUCED = {"color": "#E69F00", "linewidth": 1.5, "linestyle": "--"}
_ERROR = {"color": "#333333", "linewidth": 1.0}
_GUIDE = {"color": "#888888", "linewidth": 0.8}
_PANEL = (5.2, 3.7)  # inches
_CHANNEL_COLOURS = "#0072B2", "#009E73", "#882255"
_MAX_SWINGS = 12
_MIN_SAMPLES = 10  # of a step response
_FEW_SAMPLES = 50  # of a gain; fewer are marked, as the lines between them say nothing
_WIDE = 100  # the ratio of the ends of a range from which its axis is logarithmic
_MARGIN = 30  # the factor by which a Bode plot reaches beyond the poles
_MAX_DECADES = 10  # of a symmetric logarithmic axis, on each side
_VISIBLE = 0.01  # of the largest output
_ROUNDING = 1e-15  # the relative uncertainty of a surrogate that is exact
_BELOW = 30  # the factor by which curves are followed into the uncertainty


def overview(result: ReducedSystem | Subspace, *, hertz: bool = False) -> "Figure":
    """All the plots that suit a reduced model or a subspace, but for `orders`, in one figure."""
    _check_result(result)
    panels: list[Any] = [poles, convergence]
    if isinstance(result, ReducedSystem):
        if result.subspace is None or len(result.subspace.history) < 2:
            panels.remove(convergence)
        if np.isfinite(result.error().peak):
            gain = functools.partial(bode, hertz=hertz)
            panels = [gain, *panels] if result.error().band else [gain, step, *panels]
    rows, columns = (2, 2) if len(panels) == 4 else (1, len(panels))
    figure = _figure(rows, columns)
    for place, panel in enumerate(panels, 1):
        panel(result, ax=figure.add_subplot(rows, columns, place))
    return figure


def poles(result: ReducedSystem | Subspace, *, ax: Any = None) -> "Figure":
    """The poles or eigenvalues, and the stability boundary.

    That is the unit circle, with a close-up if they huddle together. In continuous time, and
    for any `Subspace.which` but the default, it is the imaginary axis, and an axis over many
    decades is logarithmic on both sides of zero.
    """
    _check_result(result)
    reduced = isinstance(result, ReducedSystem)
    values = result.poles if isinstance(result, ReducedSystem) else result.eigenvalues
    ax = _axes(ax, "Poles" if reduced else "Eigenvalues", "real part", "imaginary part")
    continuous = not result.dt if isinstance(result, ReducedSystem) else result.which != "LM"
    (_draw_s_plane if continuous else _draw_z_plane)(ax, values)
    return ax.figure


def convergence(result: ReducedSystem | Subspace, *, ax: Any = None) -> "Figure":
    """The residual of the dominant subspace against the number of products."""
    _check_result(result)
    subspace = result.subspace if isinstance(result, ReducedSystem) else result
    if subspace is None:
        raise ValueError("this model was built without a dominant subspace, so it has no history")
    ax = _axes(ax, "Convergence", "products with A", "residual")
    history = [(entry.products, entry.residual) for entry in subspace.history]
    products, residuals = np.transpose(history or [(subspace.products, subspace.residual)])
    residuals = residuals.clip(1e-17)
    restarts = 1 + np.flatnonzero(residuals[1:] > 1e5 * residuals[:-1])
    for run in np.split(np.arange(len(products)), restarts):
        ax.semilogy(products[run], residuals[run], marker="o", markersize=3, color=_FULL["color"])
    if len(restarts) == 1 and subspace.left_basis is not None:
        ax.set_title("Convergence of the right basis, then the left", fontsize="medium")
    ax.set_xlim(left=0)
    return ax.figure


def bode(rom: ReducedSystem, *, hertz: bool = False, ax: Any = None) -> "Figure":
    """The gains of the full model, the reduced one and their difference, over frequency.

    With several inputs or outputs, a gain is the largest singular value. Of a model that was
    fitted to a band, only that band is shown. Frequencies are in radians, or in `hertz`.
    """
    report = _finite_report(rom)
    subject = "Bode magnitude" if report.band is None else "Gain in the band"
    title = f"{subject}: peak error {_share(report.relative_peak)} of the peak gain"
    if report.pointwise is not None:
        title = f"{subject}: error up to {_share(report.pointwise)} of the gain there"
    unit, omega = (
        ("Hz", report.omega / math.tau) if hertz else ("rad per unit of time", report.omega)
    )
    ax = _axes(ax, title, f"frequency ({unit})", _qualified("gain", rom))
    # A complex model has a response of its own at negative frequencies.
    signed = report.omega[0] < 0
    shown = _frequencies_shown(rom, report)
    marker = "." if len(report.omega) < _FEW_SAMPLES else ""
    curves = report.full_gain, report.reduced_gain, report.error_gain
    for gain, style, label in zip(curves, (_FULL, _REDUCED, _ERROR), _labels(rom), strict=True):
        ax.plot(omega[shown], gain[shown].clip(1e-300), marker=marker, label=label, **style)
    low, high = abs(omega[shown]).min(), abs(omega[shown]).max()
    if report.band is None or high > _WIDE * low:
        if signed:
            _set_symlog(ax, "x", 10 * low, high)
        else:
            ax.set_xscale("log")
    top = max(report.full_gain.max(), report.reduced_gain.max()) or 1.0
    lowest = min(report.full_gain[shown].min(), report.error_gain[shown].min())
    bottom = max(lowest, 1e-3 * report.peak, 1e-16 * top)
    ax.set(yscale="log", ylim=(bottom / 3, top * 3), xlim=omega[shown][[0, -1]])
    ax.legend(fontsize="small")
    return ax.figure


def step(rom: ReducedSystem, *, ax: Any = None) -> "Figure":
    """The step responses of both models, until they settle or have swung a dozen times.

    Of many channels, the one with the largest error is shown, and the two largest others. Time is
    logarithmic for a continuous model that moves on very different time scales. A model that was
    fitted to a band has no step response to compare.
    """
    report = _finite_report(rom)
    if report.band is not None:
        raise ValueError(
            "a model that was fitted to a band has no step response to compare; use plots.bode"
        )
    title = f"Step response: error {_share(report.relative_step)} of the largest output"
    ax = _axes(ax, title, "time", _qualified("output", rom))
    full, reduced = (y.reshape(len(y), -1) for y in (report.full_step, report.reduced_step))
    sizes, worst = abs(full).max(axis=0), abs(full - reduced).max(axis=0).argmax()
    visible = [channel for channel in np.argsort(-sizes) if sizes[channel] > 0.05 * sizes.max()]
    channels = list(dict.fromkeys([worst, *visible]))[: len(_CHANNEL_COLOURS)]
    times = report.times
    end, settled = _horizon(times, full[:, channels])
    rise = _rise_time(times, full[:, channels])
    # A logarithmic axis crowds the later swings together, so those need a better reason.
    logarithmic = not rom.dt and end > rise * _WIDE * (1 if settled else _MAX_SWINGS)
    start = max(rise / _MARGIN, times[1]) if logarithmic else 0.0
    shown = (start <= times) & (times <= end)
    full_label, reduced_label, _ = _labels(rom)
    for channel, colour in zip(channels, _CHANNEL_COLOURS, strict=False):
        y, u = divmod(channel, rom.inputs)
        label = full_label if rom.D.size == 1 else f"full, u[{u}] → y[{y}]"
        style = _FULL | {"color": colour}
        ax.plot(times[shown], full[shown, channel].real, label=label, **style)
    ax.plot(times[shown], reduced[shown][:, channels].real, **_REDUCED)
    ax.lines[-1].set_label(reduced_label)
    ax.ticklabel_format(scilimits=(-3, 4), useMathText=True)
    if logarithmic:
        ax.set_xscale("log")
    ax.set_xlim(times[shown][[0, -1]])
    ax.legend(fontsize="small")
    return ax.figure


def orders(rom: ReducedSystem, *, ax: Any = None) -> "Figure":
    """The error of each order that `ReducedSystem.truncate` offers, and the Hankel singular values.

    Both are shares of the peak gain. Over all frequencies, no model of order r has an error below
    the next Hankel singular value, so that is drawn at r. Errors within the shaded uncertainty
    are not known. A modal model has no Hankel singular values, and offers only the modes at hand.
    """
    report = _finite_report(rom)
    counts, errors, gain = errors_by_order(rom)
    subject = "Error" if report.band is None else "Error in the band"
    ax = _axes(ax, f"{subject} by order", "order r", _qualified("share of the peak gain", rom))
    floor = max(report.uncertainty / gain, _ROUNDING)
    ax.semilogy(counts, errors.clip(floor / _BELOW), marker=".", label="peak error", **_FULL)
    if (values := rom.hankel_singular_values) is not None:
        dropped = cut_of(rom).reduction.n_unstable + np.arange(len(values))
        shown = (counts[0] <= dropped) & (dropped <= counts[-1])
        shares = (values[shown] / gain).clip(floor / _BELOW)
        ax.plot(dropped[shown], shares, marker=".", label="next Hankel singular value", **_REDUCED)
    ax.axvline(rom.n, label=_labels(rom)[1], **_ERROR)
    bottom = ax.get_ylim()[0]
    if bottom < floor:
        ax.axhspan(bottom, floor, color=_GUIDE["color"], alpha=0.2, lw=0, label="uncertainty")
        ax.set_ylim(bottom=bottom)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(fontsize="small")
    return ax.figure


def _frequencies_shown(rom: ReducedSystem, report: ErrorReport) -> Array:
    """The samples but for the flat or straight ends, far from all poles."""
    omega = abs(report.omega)
    corners = abs(1 - rom.poles).clip(max=1) / rom.dt if rom.dt else abs(rom.poles)
    corners = corners[corners > corners.max() * 10.0**-_MAX_DECADES]  # an integrator has none
    if report.band is not None:
        low, high = report.band
        return omega > (0 if low else corners.min(initial=high) / _MARGIN)
    low, high = corners.min(initial=np.inf) / _MARGIN, corners.max(initial=0) * _MARGIN
    # The error may change where the reduced model has no poles.
    below, above = (
        omega[abs(report.error_gain - limit) > report.peak / 3]
        for limit in report.error_gain[[omega.argmin(), omega.argmax()]]
    )
    low = min(low, below.min(initial=np.inf) / 3)
    high = np.inf if rom.dt else max(high, 3 * above.max(initial=0))
    shown = (omega > 0) & (low <= omega) & (omega <= high)
    return shown if shown.sum() > 1 else omega > 0


def _rise_time(times: Array, responses: Array) -> float:
    """When the first of the responses has covered a third of its greatest travel."""
    travel = abs(responses - responses[0])
    moved = (travel > travel.max(axis=0) / 3) & (travel > _VISIBLE * abs(responses).max())
    return float(times[moved.any(axis=1)].min(initial=np.inf))


def _horizon(times: Array, responses: Array) -> tuple[float, bool]:
    """Where the plot ends, and whether the responses have settled by then or still swing."""
    offsets = responses - responses[-1]
    moving = abs(offsets) > _VISIBLE * abs(responses).max()
    end = settled = 1.3 * times[moving.any(axis=1)].max(initial=0)
    for offset, large in zip(offsets.real.T, moving.T, strict=True):
        crossings = times[large][1:][np.diff(offset[large] > 0)]
        end = min([end, *crossings[2 * _MAX_SWINGS :]])
    return float(max(end, times[_MIN_SAMPLES])), bool(end == settled)


def _share(share: float) -> str:
    return f"{100 * share:.2g}%" if 1e-4 <= share < 0.995 else f"{share:.2g}"


def _figure(rows: int, columns: int) -> "Figure":
    size = columns * _PANEL[0], rows * _PANEL[1]
    return import_extra("matplotlib.figure", "plot").Figure(size, dpi=120, layout="constrained")


def _axes(ax: Any, title: str, xlabel: str, ylabel: str) -> Any:
    ax = _figure(1, 1).add_subplot() if ax is None else ax
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, alpha=0.3)
    return ax


def _draw_z_plane(ax: Any, values: Array) -> None:
    _draw_poles(ax, values, np.linspace(-np.pi, np.pi, 361))
    ax.set_aspect("equal", adjustable="datalim")
    corners = np.r_[values, np.exp(1j * np.angle(values[:1]))]
    width, height = np.ptp(corners.real), np.ptp(corners.imag)
    if 0 < max(width, height) < 0.4:
        reach = 0.6 * max(width, height)
        x, y = corners.real.min() + width / 2, corners.imag.min() + height / 2
        inset = ax.inset_axes((-0.5, -0.4, 1.1, 0.9), transform=ax.transData)
        _draw_poles(inset, values, np.angle(values[0]) + np.linspace(-3, 3, 61) * reach)
        inset.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
        inset.locator_params(nbins=3)
        inset.tick_params(labelsize=7)
        ax.indicate_inset_zoom(inset, edgecolor=_GUIDE["color"])


def _draw_s_plane(ax: Any, values: Array) -> None:
    ax.axvline(0, **_GUIDE | {"linewidth": 1.2})
    ax.plot(values.real, values.imag, "x", color=_FULL["color"], markersize=6)
    least = abs(values).max(initial=0) * 10.0**-_MAX_DECADES  # rounding may leave that of a zero
    for axis, parts in (ax.xaxis, values.real), (ax.yaxis, values.imag):
        sizes = abs(parts[abs(parts) > least])
        if len(sizes) and sizes.max() > _WIDE * sizes.min():
            _set_symlog(ax, axis.axis_name, sizes.min(), sizes.max())
        else:
            ax.locator_params(axis=axis.axis_name, nbins=6)
            ax.ticklabel_format(axis=axis.axis_name, scilimits=(-3, 4), useMathText=True)
    ax.margins(0.08)
    ax.autoscale()


def _set_symlog(ax: Any, name: str, least: float, most: float) -> None:
    """Logarithmic between these moduli, with room for a few labels on each side of zero."""
    low, high = math.floor(math.log10(least)), math.ceil(math.log10(most))
    stride = math.ceil((high - low + 1) / 4)
    ticks = 10.0 ** np.arange(low, high + stride, stride)
    getattr(ax, f"set_{name}scale")("symlog", linthresh=ticks[0], linscale=stride / 2)
    locator = import_extra("matplotlib.ticker", "plot").FixedLocator(np.r_[-ticks[::-1], 0, ticks])
    getattr(ax, f"{name}axis").set_major_locator(locator)


def _draw_poles(ax: Any, values: Array, angles: Array) -> None:
    ax.plot(np.cos(angles), np.sin(angles), **_GUIDE)
    ax.plot(values.real, values.imag, "x", color=_FULL["color"], markersize=6)


def _check_result(result: object) -> None:
    if not isinstance(result, ReducedSystem | Subspace):
        raise TypeError(
            "this plot needs the result of bignpm.reduce or bignpm.dominant_subspace, "
            f"not {type(result).__name__}"
        )


def _finite_report(rom: ReducedSystem) -> ErrorReport:
    if not isinstance(rom, ReducedSystem):
        raise TypeError(
            f"this plot needs a model from bignpm.reduce of a System, not {type(rom).__name__}"
        )
    if not np.isfinite((report := rom.error()).peak):
        raise ValueError(f"{report}; raise r")
    return report


def _labels(rom: ReducedSystem) -> tuple[str, str, str]:
    return (
        f"full, n = {cut_of(rom).reduction.full_order:,}",
        f"{rom.method}, r = {rom.n}",
        "error",
    )


def _qualified(quantity: str, rom: ReducedSystem) -> str:
    return f"{quantity} of the stable part" if cut_of(rom).reduction.n_unstable else quantity
