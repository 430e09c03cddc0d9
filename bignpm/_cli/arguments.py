"""The commands and their options."""

import argparse
import math
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from bignpm import __version__

_SOURCES = (
    "a file (Matrix Market, MAT, NPZ, Harwell-Boeing, PETSc, Octave, Nastran, CalculiX, text or "
    "CSV), an archive, a model's folder or stem, or a name from 'bignpm gallery'"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # argparse's lacks -1e3

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bignpm: error: {message} (see '{self.prog} --help')\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="bignpm",
        description="Dominant subspaces and reduced models of large sparse linear systems.",
        epilog="Try: bignpm reduce small -r 4",
    )
    parser.add_argument("--version", action="version", version=f"bignpm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Callable[[_Parser], None]) -> _Parser:
        subparser = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        for add in groups:
            add(subparser)
        subparser.add_argument("--json", action="store_true", help="print the result as JSON")
        return subparser

    shared = _files, _solve, _batch
    subspace = command(
        "subspace",
        "find the eigenvalues of largest modulus, and their subspace",
        _subspace,
        *shared,
    )
    reduce = command(
        "reduce", "reduce a state-space model or a structure", _reduce, _structure, _spice, *shared
    )
    command("gallery", "list the named examples")
    command("compile", "compile the kernels now, so that later runs start at once")

    arguments = parser.parse_args(argv)
    if getattr(arguments, "interval", None) is not None:
        if not arguments.interval[0] < arguments.interval[1]:
            subspace.error("--interval needs LOW below HIGH")
        if arguments.shift is not None or arguments.which is not None:
            subspace.error("--interval takes all eigenvalues in it; drop --shift and --which")
    if arguments.command == "reduce":
        _complete_reduce(reduce, arguments)
    if getattr(arguments, "checkpoint_every", None) is not None and arguments.checkpoint is None:
        parser.error("--checkpoint-every needs --checkpoint FILE")
    return arguments


def _complete_reduce(parser: _Parser, arguments: argparse.Namespace) -> None:
    """Check the options that depend on each other."""
    if arguments.bases is not None and arguments.output is None:
        parser.error("--bases and --no-bases need -o FILE")
    if arguments.band is not None:
        low, high = arguments.band = tuple(arguments.band)
        if low >= high:
            parser.error(f"--band needs LOW below HIGH, not {low:g} and {high:g}")
        if arguments.hertz:
            arguments.band = math.tau * low, math.tau * high
    of_export = "mass", "damping", "responses", "rayleigh", "loss_factor"
    given = [name for name in of_export if getattr(arguments, name) is not None]
    if given and not (arguments.forces or arguments.interface):
        parser.error(f"--{given[0].replace('_', '-')} needs --forces, to say where the inputs act")


def _subspace(parser: _Parser) -> None:
    add = parser.add_argument
    wanted = parser.add_mutually_exclusive_group(required=True).add_argument
    wanted("-r", type=_positive(int), help="the number of eigenvalues")
    wanted(
        "--interval",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="take all eigenvalues from LOW to HIGH, of a symmetric (A, E) or (K, M)",
    )
    add(
        "--which",
        choices=["LM", "LR", "SR", "SM"],
        help="the largest or smallest, in modulus or real part (default: LM)",
    )
    add("--left", action="store_true", help="also find the left basis and condition numbers")
    add("--method", choices=["auto", "natural"], help="natural is the plain, slow iteration")


def _reduce(parser: _Parser) -> None:
    add = parser.add_argument
    add("-r", type=_positive(int), help="the order of the reduced model")
    add(
        "--max-error",
        type=_positive(float),
        metavar="E",
        help="choose the order for this relative error (default: 1e-3, without -r)",
    )
    add(
        "--method",
        choices=["auto", "balanced", "modal", "galerkin", "craig-bampton"],
        default="auto",
        help="balanced and galerkin fit the response, modal keeps poles, and craig-bampton an "
        "interface; auto (default) is galerkin for a structure with --band or -r, else balanced",
    )
    add(
        "--band",
        type=_positive(float, or_zero=True),
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="fit only these frequencies, in radians per unit of time",
    )
    add("--hertz", action="store_true", help="take --band, and print frequencies, in hertz")
    add(
        "--select",
        choices=["modulus", "contribution"],
        help="how the modal method ranks modes (default: modulus)",
    )
    add(
        "--candidates",
        type=_positive(int),
        metavar="N",
        help="the number of modes ranked by contribution",
    )
    add("--match-dc", action="store_true", help="make the steady-state gain exact")
    add("--no-error", action="store_true", help="skip the error estimate")
    add(
        "--bases",
        action=argparse.BooleanOptionalAction,
        help="save the bases that map to the full states (default: unless on several MPI ranks)",
    )
    add = parser.add_argument_group("time").add_argument
    add(
        "--continuous",
        action="store_true",
        help="the model is E x' = A x + B u; without --dt, the reduced one is continuous too",
    )
    add(
        "--dt",
        type=_positive(float),
        metavar="H",
        help="the sample time of a discrete model, or the step at which to sample a continuous "
        "one; a file that stores no sample time needs --dt or --continuous",
    )
    add(
        "--discretize",
        choices=["zoh", "backward_diff", "bilinear", "euler"],
        help="how a continuous model gets the step --dt; zoh (default) reduces first, and samples "
        "the result exactly",
    )


def _structure(parser: _Parser) -> None:
    add = parser.add_argument_group(
        "structures",
        "FILE is the stiffness. A DOF is NODE:DIRECTION, as 12:3, 12:z or 12:all, or else a row "
        "counted from 1. @LIST stands for those in a text file.",
    ).add_argument
    add("--mass", type=Path, metavar="FILE", help="unless it is in FILE, or beside it")
    add("--damping", type=Path, metavar="FILE", help="a matrix of viscous damping")
    for flag, meaning in {
        "--forces": "the inputs (default: the interface)",
        "--responses": "the displacements that are the outputs (default: those at the forces)",
        "--interface": "keep these as coordinates, by the Craig–Bampton method",
    }.items():
        add(flag, nargs="+", action="extend", metavar="DOF", help=meaning)
    factor = _positive(float, or_zero=True)
    add("--rayleigh", type=factor, nargs=2, metavar=("ALPHA", "BETA"), help="add αM + βK")
    add("--loss-factor", type=factor, metavar="ETA", help="hysteretic damping, (1 + iη) K")
    add("--damping-ratio", type=factor, nargs="+", metavar="ZETA", help="of each mode in turn")


def _spice(parser: _Parser) -> None:
    add = parser.add_argument_group("SPICE", "For a subcircuit, as with -o rom.cir.").add_argument
    add(
        "--ports",
        choices=["impedance", "admittance", "signal"],
        help="what the pins are; signal has separate ones for inputs and outputs (default: "
        "impedance for a square model, else signal)",
    )
    add("--name", help="of the subcircuit (default: the stem of its file)")
    add("--pins", nargs="+", metavar="PIN", help="their names in order; the reference may follow")


def _files(parser: _Parser) -> None:
    parser.add_argument("source", metavar="FILE", help=_SOURCES)
    add = parser.add_argument_group("files").add_argument
    add("--variable", metavar="NAME", help="the matrix or struct to take from a file of several")
    add(
        "-o",
        "--output",
        type=_writable,
        metavar="OUT",
        help="save as .npz or .mat, DMIG as .pch, or a SPICE subcircuit as .cir",
    )
    add("--plot", type=_writable, metavar="PNG", help="save a figure (.png, .pdf or .svg)")
    add = parser.add_argument_group("files that leave a doubt, such as plain tables").add_argument
    add("--layout", choices=["dense", "triplets", "edges", "abaqus"], help="what a line holds")
    add("--index-base", type=int, choices=[0, 1], help="the index of the first row and column")
    for flag, meaning in {
        "--symmetric": "the file holds one triangle, or an undirected graph",
        "--header": "the first row of numbers gives the size, or numbers the columns",
        "--row-numbers": "the first column numbers the rows",
    }.items():
        add(flag, action=argparse.BooleanOptionalAction, help=meaning)


def _solve(parser: _Parser) -> None:
    add = parser.add_argument_group("iteration").add_argument
    add(
        "--shift",
        type=_scalar,
        metavar="Z",
        help="take the eigenvalues nearest Z, as in --shift=-1+2j",
    )
    add("--tol", type=_positive(float), help="the relative residual to reach (default: 1e-10)")
    add(
        "--seed",
        type=_positive(int, or_zero=True),
        dest="rng",
        metavar="N",
        help="of the random start (default: 0)",
    )
    add("--max-products", type=_positive(int), metavar="N", help="give up after so many products")
    add(
        "--solver",
        choices=["auto", "lu", "amg", "petsc"],
        default="auto",
        help="for solves with E or a shift",
    )


def _batch(parser: _Parser) -> None:
    add = parser.add_argument_group("long runs").add_argument
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal")
    add("--threads", type=_positive(int), metavar="N", help="default: the cores given to the job")
    add(
        "--checkpoint",
        type=_writable,
        metavar="FILE",
        help="save the iteration here, and resume from here",
    )
    add(
        "--checkpoint-every",
        type=_positive(float, or_zero=True),
        metavar="SECONDS",
        help="default: 300",
    )
    add(
        "--time-limit",
        type=_positive(float, or_zero=True),
        metavar="SECONDS",
        help="save and stop after so long",
    )


def _positive(kind: type, or_zero: bool = False) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (0 < value < math.inf or (or_zero and value == 0)):
            wanted = f"{'0 or ' * or_zero}a positive {'integer' if kind is int else 'number'}"
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")
        return value

    return convert


def _scalar(text: str) -> float | complex:
    try:
        value = complex(text.replace(" ", "").replace("i", "j"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be like 0.9 or 0.9+0.1j, not {text!r}") from None
    return value if value.imag else value.real


def _writable(text: str) -> Path:
    """Fail now, and not after an hour's work."""
    path = Path(text).expanduser()
    folder = Path(os.path.realpath(path)).parent
    if os.path.isdir(path):
        raise argparse.ArgumentTypeError(f"{path} is a folder; name a file")
    if not os.path.isdir(folder):
        raise argparse.ArgumentTypeError(f"cannot write {path}: create the folder {folder} first")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot write in {folder}: {error.strerror}") from None
    return path
