"""Formats for other programs. They hold a model alone, without its report or its bases."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bignpm._io.formats.nastran import write_dmig
from bignpm._io.formats.spice import Subcircuit, checked_subcircuit, write_subcircuit
from bignpm._lti.dense import DenseModel
from bignpm._lti.handover import transfer_matrices
from bignpm._lti.system import System, state_space
from bignpm._model.dofs import are_distinct
from bignpm._operators.distributed import DistributedMatrix
from bignpm._util.atomic import atomic_write


class Export(NamedTuple):
    """A format. Its functions take the path, a system, and its `options` by keyword."""

    title: str
    suffixes: tuple[str, ...]
    write: Callable[..., None]
    options: tuple[str, ...] = ()
    check: Callable[..., object] | None = None  # refuses a full model whose reduction cannot fit


def _write_dmig(path: Path, system: System) -> None:
    if (structure := system.structure) is None or isinstance(structure.M, DistributedMatrix):
        raise ValueError(
            f"cannot write {path}: DMIG cards hold the M, D and K of a structure on one process, "
            "and this model is none; use .npz or .mat"
        )
    if system.D.any():
        raise ValueError(f"cannot write {path}: DMIG cards have no feedthrough; use .npz or .mat")
    M, D, K, B, C, velocity_C = structure
    points = 1 + np.arange(len(B))
    if (dofs := system.dofs) is None or not are_distinct(dofs):
        dofs = np.column_stack([points, 0 * points])
    if not (
        dofs[:, 0].min() > 0 and dofs[:, 0].max() < 10**8 and np.isin(dofs[:, 1], range(7)).all()
    ):
        raise ValueError(
            f"cannot write {path}: Nastran's nodes lie between 1 and 99,999,999, and its "
            "directions between 0 and 6; use .npz or .mat"
        )
    square = {"KAAX": K.real, "MAAX": M, "BAAX": D, "K4AX": K.imag}
    with atomic_write(path) as file:
        write_dmig(file, square, {"PAX": B, "CTAX": C.T, "CVTAX": velocity_C.T}, dofs)


def _subcircuit(path: Path, system: System, **options: Any) -> Subcircuit:
    if system.dt:
        raise ValueError(
            f"cannot write {path}: a SPICE subcircuit is continuous, and this model has "
            f"dt={system.dt:g}; save the continuous model (dt=0), or use .npz or .mat"
        )
    if any(map(np.iscomplexobj, (system.A, system.B, system.C, system.D, system.E))):
        raise ValueError(
            f"cannot write {path}: a SPICE subcircuit is real, and this model is complex; build it "
            "from real matrices, with viscous damping for a loss factor, or use .npz or .mat"
        )
    return checked_subcircuit(path.stem, system.D.shape, **options)


def _write_spice(path: Path, system: System, **options: Any) -> None:
    outside = _subcircuit(path, system, **options)
    A, B, C, D = transfer_matrices(state_space(system), "a SPICE subcircuit")
    with atomic_write(path) as file:
        write_subcircuit(file, DenseModel(A, B, C), D, outside)


DMIG = Export("DMIG cards", (".pch",), _write_dmig)
SPICE = Export(
    "a SPICE subcircuit",
    (".cir", ".sp", ".spice", ".subckt", ".sub", ".lib", ".ckt"),
    _write_spice,
    ("ports", "name", "pins"),
    _subcircuit,
)
EXPORTS = DMIG, SPICE


def export_for(path: Path | None) -> Export | None:
    """The format that a name asks for, if it is one for another program."""
    return next((each for each in EXPORTS if path and path.suffix.lower() in each.suffixes), None)


def given_options(export: Export | None, **options: Any) -> dict[str, Any]:
    """The options that are not None, or an error for one that belongs to another format."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if export is None or name not in export.options:
            owner = next(each for each in EXPORTS if name in each.options)
            raise ValueError(
                f"the option {name!r} is for {owner.title}; leave it out, or save a system to a "
                f"file that ends in {owner.suffixes[0]}"
            )
    return given
