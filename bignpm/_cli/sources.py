"""The matrix or the model that the arguments name."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import scipy.sparse as sp

from bignpm import gallery
from bignpm._cli import structures
from bignpm._cli.job import Job
from bignpm._cli.numbering import Matrices, own_rows
from bignpm._cli.outputs import protect_input
from bignpm._io.contents import Contents
from bignpm._io.formats.options import CHOICES, TableOptions
from bignpm._io.model import build_system, stored_sample_time
from bignpm._io.neighbours import parts_of, pencil_of, read_model, whole_model
from bignpm._io.parametric import RANGES
from bignpm._io.read import Reader
from bignpm._lti.system import System
from bignpm._run.phases import in_background, phase
from bignpm._util.types import Array, Matrix


def reader_for(arguments: Namespace) -> Reader:
    options = TableOptions(**{name: getattr(arguments, name) for name in CHOICES})
    return Reader(options, on_input=lambda file: protect_input(arguments, file))


def pencil(
    arguments: Namespace, job: Job, reader: Reader
) -> tuple[Matrix, Matrix | None, Array | None]:
    """This rank's rows of A and E, and on the first rank the order of the file's states in them."""
    (A, E, _, _), order = own_rows(
        job, lambda: Matrices(*_read(_pencil, arguments, reader)), arguments.checkpoint
    )
    return A, E, order


def system(
    arguments: Namespace, job: Job, reader: Reader
) -> tuple[System, Array | None, list[int] | None]:
    """The model to reduce, its order as for `pencil`, and the rows of its interface in that order.

    Only sparse methods discretise it now.
    """
    whole = job.on_first(lambda: _read(_system, arguments, reader))
    interface = job.on_first(lambda: structures.interface_rows(arguments, whole, reader))
    if job.bcast(whole and structures.is_shared_as_one(arguments, whole)):
        return structures.shared(arguments, job, whole, interface)
    small = job.bcast(whole and {"D": whole.D, "dt": whole.dt})
    (A, E, _, (B, Ct)), order = own_rows(
        job, lambda: Matrices(whole.A, whole.E, None, (whole.B, whole.C.T)), arguments.checkpoint
    )
    model = System(A, B, Ct.T, E=E, solver=arguments.solver, **small)
    if arguments.discretize in (None, "zoh"):
        return model, order, job.bcast(interface)
    with phase("discretising"):
        return model.discretize(arguments.dt, arguments.discretize), order, job.bcast(interface)


def _read(read: Callable[[Namespace, Reader], Any], arguments: Namespace, reader: Reader) -> Any:
    """The size is not known beforehand."""
    with phase(f"reading {arguments.source}"):
        found = in_background(lambda: read(arguments, reader), sys.maxsize)
    reader.warn_if_options_unused()
    return found


def _pencil(arguments: Namespace, reader: Reader) -> tuple[Matrix, Matrix | None]:
    """A, and E if the source is a model that has one and no single matrix was chosen."""
    if _in_gallery(arguments):
        return gallery.matrix(arguments.source), None
    contents, variable = _contents(Contents.read, arguments.source, reader), arguments.variable
    if arguments.interval is not None and (undamped := _stiffness_and_mass(contents, variable)):
        return undamped
    if _means_second_order(contents, variable):
        model = build_system(whole_model(contents), variable, 0.0)
        return model.A, model.E
    chosen = contents.state_matrix(variable)
    if chosen == variable or chosen not in contents.matrices():
        return contents.matrix(chosen), None
    rows, columns = contents.shape(chosen)[:2]
    # The file of a model's E or K stands for that matrix, and its other files for the model.
    if rows != columns or parts_of(contents).get("A") == contents.path:
        contents = pencil_of(contents)
    names = contents.model(variable)
    return contents.matrix(names["A"]), contents.matrix(names["E"]) if "E" in names else None


def _system(arguments: Namespace, reader: Reader) -> System:
    """The whole model, in the kind of time that it is stored in."""
    dt = arguments.dt
    if arguments.discretize and dt is None:
        raise ValueError(
            "--discretize needs the step --dt; without both, --continuous gives a continuous model"
        )
    if arguments.forces:
        return structures.from_export(arguments, reader)
    if _in_gallery(arguments):
        if arguments.continuous or arguments.discretize:
            raise ValueError("the gallery's models are discrete already; drop --continuous")
        example = gallery.system(arguments.source)
        return System(example.A, example.B, example.C, dt=dt or 1.0)
    contents = _contents(read_model, arguments.source, reader)
    if RANGES in contents.variables:
        raise ValueError(
            f"{arguments.source} holds a parametric model, which the command line does not take; "
            "in Python, reduce bignpm.load_system(path), or save its at(p)"
        )
    if arguments.interface and not structures.has_ports(arguments, contents):
        return structures.from_export(arguments, reader)
    stored = stored_sample_time(contents, arguments.variable)
    if arguments.continuous or stored == 0:
        return build_system(contents, arguments.variable, 0.0)
    if arguments.discretize:
        raise ValueError("--discretize is for continuous models; add --continuous")
    return build_system(contents, arguments.variable, dt)


def _stiffness_and_mass(contents: Contents, variable: str | None) -> tuple[Matrix, Matrix] | None:
    """K and M, if the source has both and no A. A lumped mass may be given by its diagonal."""
    if variable is None and (files := parts_of(contents)).keys() >= {"K", "M"} and "A" not in files:
        contents = pencil_of(contents)
    beside = contents.stiffness_matrix(variable) or f"{variable or ''}."
    A, K, M = (contents.find(role, beside) for role in "AKM")
    if A or not (K and M) or variable == K:
        return None
    mass = contents.matrix(M)
    if 1 in mass.shape:
        mass = sp.diags_array(sp.csr_array(mass).toarray().ravel())
    return contents.matrix(K), mass


def _means_second_order(contents: Contents, variable: str | None) -> bool:
    """Whether a whole model is named. With no B, the caller may be after the pencil (K, M)."""
    if files := parts_of(contents):
        rows, columns = contents.shape(contents.main_matrix())
        return rows != columns and files.keys() >= {"M", "K", "B"} and "A" not in files
    K = contents.stiffness_matrix(variable)
    return K is not None and variable != K and contents.find("B", K) is not None


def _in_gallery(arguments: Namespace) -> bool:
    """A file of the same name comes first."""
    named = arguments.source in gallery.names() and not os.path.isfile(arguments.source)
    if named and arguments.variable is not None:
        raise ValueError("--variable chooses inside a file, and not in the gallery")
    return named


def _contents(read: Callable[[str, Reader], Contents], source: str, reader: Reader) -> Contents:
    try:
        return read(source, reader)
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{error}; the gallery has {', '.join(gallery.names())}") from None
