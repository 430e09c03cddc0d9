"""What each command does. Each returns the report to print."""

import contextlib
import math
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import bignpm
from bignpm._cli import sources, structures
from bignpm._cli.job import Job
from bignpm._cli.outputs import check_export, check_outputs, export_options
from bignpm._cli.report import Report, counted, mode_table, pole_table, spectrum_table
from bignpm._cli.stopping import Stopper
from bignpm._eigen.options import SolverOptions
from bignpm._io.export import export_for
from bignpm._io.save import check_destination, save_reduced, save_subspace
from bignpm._kernels import threads
from bignpm._mor.reduced import completed, cut_of
from bignpm._mor.report import as_text
from bignpm._parallel.layout import RowLayout
from bignpm._run.phases import watched_by
from bignpm._run.run import running
from bignpm._util.atomic import atomic_write
from bignpm._util.errors import AccuracyWarning, ConvergenceError, warn
from bignpm._util.types import Array

_ERROR_FIGURES = [
    *("peak", "relative_peak", "peak_frequency", "uncertainty", "bound"),
    *("step", "relative_step", "band", "confirmed_by"),
    *(
        "pointwise",
        "pointwise_frequency",
        "field",
        "modes",
        "rigid_modes",
        "judged_at",
        "stability",
        "passivity",
    ),
    *("continuous_peak", "continuous_relative_peak", "continuous_frequency"),
]
_WHICH = {
    "LM": "of largest modulus",
    "LR": "of largest real part",
    "SR": "of smallest real part",
    "SM": "of smallest modulus",
}
_LARGE_ERROR = 1e-2  # from this share of the peak gain, a modal error comes with advice


def subspace(arguments: Namespace, stopper: Stopper, job: Job) -> Report:
    job.on_first(lambda: check_outputs(arguments))
    reader = sources.reader_for(arguments)
    with _preparing(arguments, stopper, job):
        A, E, order = sources.pencil(arguments, job, reader)
    if arguments.output is not None and arguments.r is not None:
        columns = min(arguments.r + 1, A.shape[0])
        check_destination(arguments.output, A.shape[0] * columns * A.dtype.itemsize)
    own = "interval", "which", "method", "left", "solver", "threads"
    options = _options(arguments, stopper, job, *own)
    started = time.perf_counter()
    found = bignpm.dominant_subspace(A, arguments.r, E=E, **options)
    seconds = time.perf_counter() - started
    if arguments.output is not None:
        save_subspace(arguments.output, found, order)
    if arguments.plot is not None:
        job.on_first(lambda: _plot(arguments.plot, found))

    values, n = found.eigenvalues, A.shape[0]
    which = _WHICH[found.which] if arguments.shift is None else f"nearest {arguments.shift:g}"
    if arguments.interval is not None:
        which = "from {:g} to {:g}".format(*arguments.interval)
    lines = [
        f"{arguments.source}: {counted(len(values), 'eigenvalue')} {which} "
        f"of {'A' if E is None else 'the pencil (A, E)'}, n = {n:,}{_ranks(job)}",
        *_files_read(arguments, reader.files),
        *spectrum_table("eigenvalue", values, {"condition": found.condition_numbers}),
        f"residual {found.residual:.1e}, gap {found.gap:.6g}, "
        f"{counted(found.products, 'product')}, {seconds:.2f} s",
        *_saved(arguments),
    ]
    fields = {"source": arguments.source, "n": n, "r": len(values), "pencil": E is not None}
    fields |= {"files": reader.files, "which": found.which, "ranks": job.size}
    fields |= {"eigenvalues": values.astype(complex), "moduli": abs(values), "seconds": seconds}
    figures = "condition_numbers", "residual", "gap", "products"
    return Report(lines, fields | {name: getattr(found, name) for name in figures})


def reduce(arguments: Namespace, stopper: Stopper, job: Job) -> Report:
    job.on_first(lambda: check_outputs(arguments))
    own = "max_error", "select", "candidates", "match_dc", "band", "damping_ratio"
    options = _options(arguments, stopper, job, *own)
    reader = sources.reader_for(arguments)
    with threads.limit(arguments.threads):
        with _preparing(arguments, stopper, job):
            system, order, interface = sources.system(arguments, job, reader)
        check_export(arguments, system)
        method = structures.method_for(arguments, system)
        started = time.perf_counter()
        model = bignpm.reduce(system, arguments.r, method, interface=interface, **options)
        seconds = time.perf_counter() - started
        sampled = arguments.dt is not None and not system.dt
        result = model.discretize(arguments.dt, "zoh") if sampled else model
        if arguments.output is not None:  # first, so that an interrupted estimate loses nothing
            job.on_first(lambda: _save_as_it_stands(arguments, result))
        error = None if arguments.no_error else _estimate(model, stopper, job, options["progress"])
        if arguments.output is not None and not (sampled or export_for(arguments.output)):
            _save_whole(arguments, job, model, order, with_report=error is not None)
        if arguments.plot is not None:
            job.on_first(lambda: _plot(arguments.plot, model, error is not None, arguments.hertz))

    poles = _sampled_poles(model.poles, result.dt) if sampled else model.poles
    time_base = f"dt = {system.dt:g}" if system.dt else "continuous time"
    coordinates = f" ({counted(model.n // 2, 'coordinate')})" * (model.structure is not None)
    lines = [
        f"{arguments.source}: {counted(system.n, 'state')}, {counted(system.inputs, 'input')}, "
        f"{counted(system.outputs, 'output')}, {time_base}{_ranks(job)}",
        *_files_read(arguments, reader.files),
        f"reduced to order {model.n}{coordinates} by {cut_of(model).reduction.title} in "
        f"{seconds:.2f} s" + f", then sampled exactly (zoh) with dt = {result.dt:g}" * sampled,
        *(
            mode_table(model.poles, arguments.hertz)
            if coordinates
            else pole_table(poles, result.dt, arguments.hertz)
        ),
    ]
    if error is not None:
        if sampled:
            lines.append("The errors are those of the continuous reduced model, before sampling.")
        lines.append(as_text(error, arguments.hertz))
        if coordinates and arguments.max_error is None and (error.pointwise or 0) > _LARGE_ERROR:
            lines.append("The error is large: with --band, --max-error adds what the model lacks.")
        elif model.method == "modal" and _LARGE_ERROR < error.relative_peak < math.inf:
            lines.append("The modal error is large: --method balanced fits the response better.")
    fields = {"source": arguments.source, "n": system.n, "r": model.n, "method": model.method}
    fields |= {"inputs": system.inputs, "outputs": system.outputs, "dt": result.dt}
    fields |= {"files": reader.files}
    fields |= {"poles": poles.astype(complex), "moduli": abs(poles), "seconds": seconds}
    fields |= {"hankel_singular_values": model.hankel_singular_values, "ranks": job.size}
    fields |= {"band": cut_of(model).reduction.options.band}  # as fitted: at most up to Nyquist
    fields |= {"error": error and {name: getattr(error, name) for name in _ERROR_FIGURES}}
    return Report(lines + _saved(arguments), fields)


def gallery(*_: object) -> Report:
    examples = bignpm.gallery.names()
    width = max(map(len, examples))
    lines = [f"{name:{width}}  {summary}" for name, summary in examples.items()]
    return Report(lines, {"examples": examples})


def compile(*_: object) -> Report:
    from bignpm._cli.precompile import precompile

    started = time.perf_counter()
    precompile()
    seconds = time.perf_counter() - started
    return Report([f"the kernels are compiled ({seconds:.1f} s)"], {"seconds": seconds})


def _options(arguments: Namespace, stopper: Stopper, job: Job, *own: str) -> dict[str, Any]:
    """The library's keywords for the options that were given; its defaults stay its own."""
    names = "shift", "tol", "rng", "max_products", "checkpoint", "checkpoint_every", *own
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    return options | {"progress": job.bcast(_shows_progress(arguments)), "callback": stopper}


def _shows_progress(arguments: Namespace) -> bool:
    return sys.stderr.isatty() if arguments.progress is None else arguments.progress


@contextlib.contextmanager
def _preparing(arguments: Namespace, stopper: Stopper, job: Job) -> Iterator[None]:
    """Hear the time limit while reading and discretising, where one process can stop alone."""
    options = SolverOptions(callback=stopper, progress=_shows_progress(arguments))
    with running(RowLayout(0), options) as run, watched_by(run.poll if job.size == 1 else None):
        yield


def _sampled_poles(poles: Array, dt: float) -> Array:
    """By falling modulus, as those of any discrete model are listed."""
    return np.exp(dt * poles[np.argsort(-poles.real, kind="stable")])


def _estimate(model: "bignpm.ReducedSystem", stopper: Stopper, job: Job, progress: bool) -> Any:
    """The error report. A model is still worth printing if that cannot be had."""
    if progress:
        print("bignpm: estimating the error (--no-error skips this)", file=sys.stderr)
    try:
        return model.error()
    except (ConvergenceError, MemoryError) as error:
        if job.any(stopper.signal is not None):
            raise KeyboardInterrupt from error
        late = getattr(error, "reason", None) == "callback"
        stopper.note_step(error)
        if late and stopper.checkpoint and not job.bcast(stopper.is_stuck()):
            raise
        during = f", while {stopper.step}" if stopper.step else ""
        cause = f"the time limit is used up{during}" if late else error
        warn(f"the error of the reduced model could not be estimated: {cause}", AccuracyWarning)
        return None


def _save_as_it_stands(arguments: Namespace, system: "bignpm.System") -> None:
    """Save a model without its bases, and with no further work on the full one."""
    path = arguments.output
    if isinstance(system, bignpm.ReducedSystem) and not export_for(path):
        save_reduced(path, system, completed(system, with_bases=False, with_report=False))
    else:
        bignpm.save(path, system, **export_options(arguments))


def _save_whole(
    arguments: Namespace,
    job: Job,
    model: "bignpm.ReducedSystem",
    order: Array | None,
    with_report: bool,
) -> None:
    """Save a model with its bases, if those are wanted, in the numbering of its source."""
    if job.size == 1 if arguments.bases is None else arguments.bases:
        save_reduced(arguments.output, model, completed(model, True, with_report), order)
    else:
        job.on_first(lambda: _save_as_it_stands(arguments, model))


def _plot(path: Path, result: Any, with_error: bool = True, hertz: bool = False) -> None:
    plots = bignpm.plots
    figure = plots.overview(result, hertz=hertz) if with_error else plots.poles(result)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _files_read(arguments: Namespace, files: list[str]) -> list[str]:
    """A line for them, unless the one that was named is the only one."""
    named = [str(Path(arguments.source).expanduser())]
    return [f"read {', '.join(files)}"] if files not in ([], named) else []


def _saved(arguments: Namespace) -> list[str]:
    return [f"saved {path}" for path in (arguments.output, arguments.plot) if path is not None]


def _ranks(job: Job) -> str:
    return f", on {job.size:,} ranks" * (job.size > 1)
