"""Write our own files, on one process or from many."""

import collections
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.result import Subspace, solver_data
from bignpm._fixed.halves import Halves
from bignpm._io.contents import FORMAT_VERSION
from bignpm._io.distributed import gathered
from bignpm._io.export import EXPORTS, export_for, given_options
from bignpm._io.formats.npz import Stream, write_npz
from bignpm._io.parametric import family_variables
from bignpm._io.subspace import subspace_variables
from bignpm._io.system import reduced_variables, system_variables
from bignpm._lti.system import System
from bignpm._mor.parametric.reduced import ReducedParametricSystem
from bignpm._mor.parametric.system import ParametricSystem
from bignpm._mor.reduced import ReducedSystem, completed, cut_of, is_distributed, is_edited
from bignpm._mor.reduction import Cut
from bignpm._parallel.layout import RowLayout
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._util.atomic import atomic_write, refuse_if_write_protected
from bignpm._util.types import Array

_MAT_LIMIT = 2**31  # bytes in one variable of a version 5 file that MATLAB can load


def save(
    path: str | os.PathLike[str],
    thing: Subspace | System | ParametricSystem,
    *,
    bases: bool | None = None,
    ports: str | None = None,
    name: str | None = None,
    pins: Sequence[str] | None = None,
) -> None:
    """Write a subspace or a system, whole or not at all.

    A file that is replaced keeps its permissions. One that is write-protected is not replaced.

    Parameters
    ----------
    path : path
        Ends in ``.npz`` or ``.mat``. For a structure it may end in ``.pch``, which gives Nastran's
        DMIG cards of its matrices alone. For a real, continuous system of up to 2,000 states
        it may end in ``.cir``, ``.sp``, ``.spice``, ``.subckt``, ``.sub``, ``.lib`` or
        ``.ckt``, which gives a SPICE subcircuit with the same transfer function.
    thing : Subspace, System or ParametricSystem
        A system becomes the doubles ``A``, ``B``, ``C``, ``D``, ``Ts`` and, if it has one, ``E``,
        as MATLAB's ``ss`` and ``dss`` take them. A discretised one keeps its continuous model.
        A reduced one keeps its method, band, report, surrogate and bases, so that `load_system`
        gives a `ReducedSystem` again. A report or bases that are still to be made are made now.
        A reduced structure also has the arguments of ``mechss(M, damping, K, forces, F, G, D)``.
        One whose matrices have been changed is saved as a plain system. A parametric system adds
        ``parameter_ranges``, and ``parameter_A1``, ``parameter_E1`` and so on.
    bases : bool, optional
        Whether a reduced model keeps all that has a row for each state of the full one: the bases
        of `ReducedSystem.to_full`, and its ``subspace``. By default it does, unless MPI ranks
        share those rows.
    ports : {"impedance", "admittance", "signal"}, optional
        For SPICE. An impedance, the default for a square model, has a pin for each port: the
        inputs are the currents into the pins, and the outputs their voltages. An admittance is the
        reverse. ``"signal"``, the default for any other model, has a pin for each input and then
        one for each output, which all carry voltages. The last pin is always the reference.
    name : str, optional
        Of the subcircuit. By default it is the file's stem, with ``_`` for any character that
        SPICE does not allow.
    pins : sequence of str, optional
        The names of its pins in order, with or without the reference, which is else ``ref``. A name
        is an ASCII letter and then letters, digits or underscores, and differs from the others in
        more than case. Any other is refused, as is a word that SPICE reserves, such as ``gnd``.

    Notes
    -----
    All ranks save a distributed subspace together, and so a reduced model with ``bases=True``.
    Rank 0 writes the file that a serial run would, and for ``.npz`` holds only one whole column at
    a time. Without its bases, any one rank can save a reduced model.

    Examples
    --------
    >>> import tempfile, bignpm
    >>> rom = bignpm.reduce(bignpm.gallery.system("small"), 4)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bignpm.save(f"{folder}/rom.mat", rom, bases=False)
    ...     bignpm.load_system(f"{folder}/rom.mat").truncate(6)
    ReducedSystem(n=6, inputs=1, outputs=1, dt=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bignpm.save(f"{folder}/rc.cir", bignpm.System([[-1.0]], [1.0], [1.0], dt=0), pins=["a"])
    ...     with open(f"{folder}/rc.cir") as file:
    ...         print(file.read().splitlines()[3])
    .subckt rc a ref
    """
    if not isinstance(thing, Subspace | System | ParametricSystem):
        raise TypeError(
            f"save(path, thing) takes a Subspace or a System, not {type(thing).__name__}"
        )
    export = None if isinstance(thing, Subspace) else export_for(Path(path))
    if export is not None and isinstance(thing, ParametricSystem):
        raise ValueError(
            f"cannot write {path}: {export.title} cannot hold parameters; save model.at(p), or use "
            ".npz or .mat"
        )
    options = given_options(export, ports=ports, name=name, pins=pins)
    if export is not None:
        refuse_if_write_protected(Path(path).expanduser())
        export.write(Path(path).expanduser(), thing, **options)
    elif isinstance(thing, ReducedSystem) and is_edited(thing):
        _write(Path(path), system_variables(thing))
    elif isinstance(thing, ReducedSystem):
        check_destination(Path(path).expanduser())
        with_bases = not is_distributed(thing) if bases is None else bool(bases)
        save_reduced(path, thing, completed(thing, with_bases))
    elif isinstance(thing, ReducedParametricSystem):
        _save_reduced_family(Path(path), thing, bases)
    elif bases is not None:
        raise TypeError(f"bases is an option for a ReducedSystem, not a {type(thing).__name__}")
    elif isinstance(thing, Subspace):
        save_subspace(path, thing)
    elif isinstance(thing, ParametricSystem):
        _write(Path(path), family_variables(thing, None)[0])
    else:
        _write(Path(path), system_variables(thing))


def save_subspace(
    path: str | os.PathLike[str], subspace: Subspace, order: Array | None = None
) -> None:
    """`save`, with row i of the bases written as row ``order[i]``. The first rank has the order."""
    layout = solver_data(subspace).layout or RowLayout(len(subspace.basis))
    with layout.collective():
        layout.require_same(path=os.fspath(path), **{"the subspace": repr(subspace.eigenvalues)})
        _write_together(Path(path), *subspace_variables(subspace), layout, order)


def save_reduced(
    path: str | os.PathLike[str], rom: ReducedSystem, cut: Cut, order: Array | None = None
) -> None:
    """`save` for a model with the data in `cut`; see `save_subspace` for the order."""
    states = cut.reduction.states
    layout = RowLayout(0) if states is None else states.free.whole
    if states is not None and states.paired and isinstance(layout, MPIRowLayout):
        order = _unpaired(layout, order) if layout.rank == 0 else np.zeros(0, int)
    with layout.collective():
        layout.require_same(path=os.fspath(path), **{"the model": repr(rom.poles)})
        _write_together(Path(path), *reduced_variables(rom, cut), layout, order)


def _save_reduced_family(path: Path, rom: ReducedParametricSystem, bases: bool | None) -> None:
    cut = cut_of(rom).to_store(bases)
    layout = RowLayout(0) if cut.reduction.lift is None else cut.reduction.lift.layout
    with layout.collective():
        layout.require_same(path=os.fspath(path), **{"the model": repr(rom.error().peak)})
        _write_together(path, *family_variables(rom, cut), layout, None)


def _unpaired(layout: MPIRowLayout, order: Array | None) -> Array:
    """The order that puts all displacements first, for this order of the degrees of freedom."""
    halves, dofs = Halves.of_each_rank(layout), np.arange(layout.n // 2)
    rows, original = np.empty(layout.n, int), dofs if order is None else order
    rows[halves.states(dofs, False)] = original
    rows[halves.states(dofs, True)] = original + len(dofs)
    return rows


def _write_together(
    path: Path,
    small: dict[str, Any],
    tall: dict[str, Array | None],
    layout: RowLayout,
    order: Array | None,
) -> None:
    """Write variables of which the ranks hold the `tall` ones in parts."""
    streams = {name: gathered(layout, M, order) for name, M in tall.items() if M is not None}
    if layout.rank == 0:
        _write(path, streams | small)
    else:  # take part in each gather that writing makes
        for stream in streams.values():
            collections.deque(stream.pieces, maxlen=0)


def _write(path: Path, variables: dict[str, Any]) -> None:
    variables = {name: value for name, value in variables.items() if value is not None}
    variables["bignpm_format"] = FORMAT_VERSION
    path = path.expanduser()
    check_destination(path, max(map(_bytes, variables.values())))
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npz":
            write_npz(file, variables)
        else:
            import scipy.io

            wholes = {k: v.whole() for k, v in variables.items() if isinstance(v, Stream)}
            scipy.io.savemat(file, variables | wholes, oned_as="column")


def check_destination(path: Path, largest: int = 0) -> None:
    """Refuse a protected file, or a format that is unknown or cannot hold so many bytes."""
    refuse_if_write_protected(path)
    if path.suffix.lower() not in (".npz", ".mat"):
        others = " or ".join(f"{each.suffixes[0]} ({each.title})" for each in EXPORTS)
        raise ValueError(
            f"cannot write {path}: its name must end in .npz or .mat, or for a system in {others}"
        )
    if path.suffix.lower() == ".mat" and largest >= _MAT_LIMIT:
        raise ValueError(
            f"cannot write {path}: a MAT variable holds at most 2 GiB, and one of "
            f"{largest / 2**30:.1f} GiB is to be saved; use .npz, or leave out the bases of a "
            "reduced model"
        )


def _bytes(value: Any) -> int:
    if sp.issparse(value):
        return value.nnz * (value.dtype.itemsize + 4) + 4 * value.shape[1]
    if isinstance(value, Stream):
        return math.prod(value.shape) * value.dtype.itemsize
    return np.asarray(value).nbytes
