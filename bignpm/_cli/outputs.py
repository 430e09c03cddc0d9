"""The files that a command writes. None may replace an input, or another of them."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from bignpm._cli.numbering import order_file
from bignpm._cli.stopping import idle_file
from bignpm._io.export import SPICE, export_for, given_options
from bignpm._io.save import check_destination
from bignpm._lti.system import System
from bignpm._util.atomic import refuse_if_write_protected
from bignpm._util.errors import import_extra


def check_outputs(arguments: Namespace) -> None:
    """Whatever would fail, or do harm, after the computation fails before it."""
    if arguments.command == "reduce":
        export_options(arguments)
    if arguments.command == "reduce" and (export := export_for(arguments.output)):
        if arguments.dt is not None:
            raise ValueError(
                f"cannot write {arguments.output}: only a continuous model can become "
                f"{export.title}; leave out --dt, or use .npz or .mat"
            )
        if export is SPICE and isinstance(arguments.shift, complex):
            raise ValueError(
                f"cannot write {arguments.output}: {export.title} is real, and a complex --shift "
                "gives a complex model; choose a real shift, or use .npz or .mat"
            )
        refuse_if_write_protected(arguments.output)
    elif arguments.output is not None:
        check_destination(arguments.output)
    if arguments.plot is not None:
        if arguments.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"cannot write {arguments.plot}: it must end in .png, .pdf or .svg")
        refuse_if_write_protected(arguments.plot)
        import_extra("matplotlib", "plot")
    taken: dict[object, str] = {}
    for option, path in _outputs(arguments):
        if (identity := _identity(path)) in taken:
            raise ValueError(
                f"{path} would be overwritten, as both {taken[identity]} and {option} write it; "
                "choose another name for one of them"
            )
        taken[identity] = option
    protect_input(arguments, Path(arguments.source).expanduser())


def export_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `bignpm.save` for the format of the reduced model's file."""
    options = {"ports": arguments.ports, "name": arguments.name, "pins": arguments.pins}
    return given_options(export_for(arguments.output), **options)


def check_export(arguments: Namespace, system: System) -> None:
    """Refuse a full model whose reduction the format of the output could not hold."""
    if (export := export_for(arguments.output)) and export.check:
        export.check(arguments.output, system, **export_options(arguments))


def protect_input(arguments: Namespace, file: Path) -> None:
    """Refuse to go on if an output is this file, under any name."""
    for option, path in _outputs(arguments):
        if _identity(path) == _identity(file):
            raise ValueError(
                f"{file} belongs to the input, and would be overwritten by {option}; "
                "choose another name"
            )


def _outputs(arguments: Namespace) -> list[tuple[str, Path]]:
    """Each file that the run may write or remove, after the option that is the cause."""
    named = {"-o": arguments.output, "--plot": arguments.plot, "--checkpoint": arguments.checkpoint}
    outputs = [(f"{option} {path}", path) for option, path in named.items() if path is not None]
    if (checkpoint := arguments.checkpoint) is not None:
        beside = order_file(checkpoint), idle_file(checkpoint)
        outputs += [(f"--checkpoint {checkpoint}", path) for path in beside]
    return outputs


def _identity(path: Path) -> object:
    """A key that all names of a file share. A file yet to be made goes by its folder and name."""
    try:
        status = path.stat()
    except OSError:
        real = Path(os.path.realpath(path))
        if real == real.parent:  # a drive that is not there
            return real
        return _identity(real.parent), real.name.casefold()  # many file systems ignore case
    return status.st_dev, status.st_ino
