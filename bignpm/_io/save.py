"""Write our own files, on one process or from many."""

import collections
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.result import Subspace, solver_data
from bignpm._fixed.halves import Halves
from bignpm._io.contents import FORMAT_VERSION
from bignpm._io.distributed import gathered
from bignpm._io.formats.nastran import write_dmig
from bignpm._io.formats.npz import Stream, write_npz
from bignpm._io.subspace import subspace_variables
from bignpm._io.system import reduced_variables, system_variables
from bignpm._lti.system import System
from bignpm._model.dofs import are_distinct
from bignpm._mor.reduced import ReducedSystem, completed, is_distributed, is_edited
from bignpm._mor.reduction import Cut
from bignpm._operators.distributed import DistributedMatrix
from bignpm._parallel.layout import RowLayout
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._util.atomic import atomic_write, refuse_if_write_protected
from bignpm._util.types import Array

_MAT_LIMIT = 2**31  # bytes in one variable of a version 5 file that MATLAB can load


def save(
    path: str | os.PathLike[str], thing: Subspace | System, *, bases: bool | None = None
) -> None:
    """Write a subspace or a system, whole or not at all.

    A file that is replaced keeps its permissions. One that is write-protected is not replaced.

    Parameters
    ----------
    path : path
        Ends in ``.npz`` or ``.mat``. For a structure it may end in ``.pch``, which gives Nastran's
        DMIG cards of its matrices alone.
    thing : Subspace or System
        A system becomes the doubles ``A``, ``B``, ``C``, ``D``, ``Ts`` and, if it has one, ``E``,
        as MATLAB's ``ss`` and ``dss`` take them. A discretised one keeps its continuous model.
        A reduced one keeps its method, band, report, surrogate and bases, so that `load_system`
        gives a `ReducedSystem` again. A report or bases that are still to be made are made now.
        A reduced structure also has the arguments of ``mechss(M, damping, K, forces, F, G, D)``.
        One whose matrices have been changed is saved as a plain system.
    bases : bool, optional
        Whether a reduced model keeps all that has a row for each state of the full one: the bases
        of `ReducedSystem.to_full`, and its ``subspace``. By default it does, unless MPI ranks
        share those rows.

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
    """
    if not isinstance(thing, Subspace | System):
        raise TypeError(
            f"save(path, thing) takes a Subspace or a System, not {type(thing).__name__}"
        )
    if isinstance(thing, System) and is_punch(Path(path)):
        _write_punch(Path(path).expanduser(), thing)
    elif isinstance(thing, ReducedSystem) and is_edited(thing):
        _write(Path(path), system_variables(thing))
    elif isinstance(thing, ReducedSystem):
        check_destination(Path(path).expanduser())
        with_bases = not is_distributed(thing) if bases is None else bool(bases)
        save_reduced(path, thing, completed(thing, with_bases))
    elif bases is not None:
        raise TypeError(f"bases is an option for a ReducedSystem, not a {type(thing).__name__}")
    elif isinstance(thing, Subspace):
        save_subspace(path, thing)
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


def _unpaired(layout: MPIRowLayout, order: Array | None) -> Array:
    """The order that puts all displacements first, for this order of the degrees of freedom."""
    halves, dofs = Halves.of_each_rank(layout), np.arange(layout.n // 2)
    rows, original = np.empty(layout.n, int), dofs if order is None else order
    rows[halves.states(dofs, False)] = original
    rows[halves.states(dofs, True)] = original + len(dofs)
    return rows


def is_punch(path: Path) -> bool:
    """Whether a name asks for DMIG cards."""
    return path.suffix.lower() == ".pch"


def _write_punch(path: Path, system: System) -> None:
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
    refuse_if_write_protected(path)
    with atomic_write(path) as file:
        write_dmig(file, square, {"PAX": B, "CTAX": C.T, "CVTAX": velocity_C.T}, dofs)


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
        raise ValueError(f"cannot write {path}: its name must end in .npz or .mat")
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
