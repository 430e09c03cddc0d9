"""Structures on the command line: their files, their named degrees of freedom, and their ranks."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from bignpm._cli.job import Job
from bignpm._cli.numbering import Matrices, own_rows
from bignpm._io.contents import Contents
from bignpm._io.export import DMIG, export_for
from bignpm._io.formats.text import decoded
from bignpm._io.read import Reader
from bignpm._io.structure import Export, read_export
from bignpm._lti.system import System, state_space
from bignpm._model.dofs import rows_of
from bignpm._util.types import Array


def has_ports(arguments: Namespace, contents: Contents) -> bool:
    """Whether a source is a whole model, which no option adds to."""
    added = arguments.mass, arguments.damping, arguments.responses, arguments.rayleigh
    has_B = any(name.rpartition(".")[2].upper() == "B" for name in contents.matrices())
    return has_B and not (any(added) or arguments.loss_factor)


def from_export(arguments: Namespace, reader: Reader) -> System:
    """The structure whose stiffness is the source."""
    variables = arguments.variable.split(",") if arguments.variable else ()
    export = Export(Path(arguments.source), arguments.mass, arguments.damping, variables)
    matrices = read_export(export, reader)
    inputs, outputs = (
        words and _named(words, matrices.K.shape[0], matrices.dofs, reader)
        for words in (arguments.forces or arguments.interface, arguments.responses)
    )
    damping = arguments.rayleigh, arguments.loss_factor or 0.0
    return matrices.system(inputs, outputs, *damping, arguments.solver)


def interface_rows(arguments: Namespace, system: System, reader: Reader) -> list[int] | None:
    """The rows that ``--interface`` names, in the numbering of the source."""
    if not arguments.interface:
        return None
    names = _named(arguments.interface, system.n // 2, system.dofs, reader)
    return rows_of(names, system.n // 2, system.dofs, "--interface").tolist()


def is_shared_as_one(arguments: Namespace, system: System) -> bool:
    """Whether the ranks are to share degrees of freedom, and not first-order states.

    The states of a structure then depend on the number of ranks. So a first-order method with a
    checkpoint, which must resume on any number, gets them in the order of the source.
    """
    if not state_space(system).is_second_order or arguments.discretize not in (None, "zoh"):
        return False
    chosen = arguments.band, arguments.interface, arguments.damping_ratio
    modal = arguments.method == "modal" or arguments.select or arguments.shift is not None
    keeps_form = arguments.method != "balanced" and (any(chosen) or (arguments.r and not modal))
    return bool(keeps_form or arguments.checkpoint is None)


def shared(
    arguments: Namespace, job: Job, whole: System, interface: list[int] | None
) -> tuple[System, Array | None, list[int] | None]:
    """This rank's part of a structure that the first one holds; see `sources.system`."""

    def matrices() -> Matrices:
        structure = state_space(whole).second_order
        assert structure is not None
        M, D, K, B, C, velocity_C = structure
        labels = () if whole.dofs is None else (1.0 * whole.dofs,)
        return Matrices(K, M, D, (B, C.T, velocity_C.T, *labels))

    (K, M, D, (B, Ct, Vt, *labels)), order = own_rows(job, matrices, arguments.checkpoint)
    dofs = labels[0] if labels else None
    system = System.second_order(M, D, K, B, Ct.T, Vt.T, solver=arguments.solver, dofs=dofs)
    system.D[:] = job.bcast(whole and whole.D.real)
    if interface is not None and order is not None:
        interface = np.argsort(order)[interface].tolist()
    return system, order, job.bcast(interface)


def method_for(arguments: Namespace, system: System) -> str:
    """The method that was asked for; for DMIG cards, one that gives a structure."""
    if export_for(arguments.output) is not DMIG:
        return arguments.method
    of_poles = arguments.method == "modal" and not (arguments.band or arguments.damping_ratio)
    is_structure = state_space(system).is_second_order
    if arguments.method == "balanced" or of_poles or arguments.dt or not is_structure:
        raise ValueError(
            f"cannot write {arguments.output}: DMIG cards hold a continuous structure, which these "
            "options do not give; use .npz or .mat"
        )
    return (
        "galerkin" if arguments.method == "auto" and not arguments.interface else arguments.method
    )


def _named(words: list[str], n: int, dofs: Array | None, reader: Reader) -> list[Any]:
    """The rows and the pairs that the library takes."""
    names: list[Any] = []
    for word in (each for given in words for each in _listed(given, reader)):
        node, colon, direction = word.partition(":")
        if not node.removeprefix("-").isdecimal():
            raise ValueError(f"{word!r} is no degree of freedom; write NODE:DIRECTION, as in 12:z")
        if not colon and dofs is not None:
            raise ValueError(
                f"the rows have labels, so name a direction too: {node}:z or {node}:all"
            )
        if not (colon or 1 <= int(node) <= n):
            raise ValueError(f"there is no row {node}; they are counted from 1 to {n}")
        names.append((int(node), direction) if colon else int(node) - 1)
    return names


def _listed(word: str, reader: Reader) -> list[str]:
    """The word itself, or those in the file that it names after an @."""
    if not word.startswith("@"):
        return word.replace(",", " ").split()
    (path,) = reader.announced({"list": Path(word[1:]).expanduser()}).values()
    with open(path, "rb") as file, decoded(file) as text:
        return text.read().replace(",", " ").split()
