"""Our own files: what `save` writes, and how a subspace is read back."""

import collections
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.result import Progress, SolverData, Subspace, solver_data
from bignpm._io.contents import Contents
from bignpm._io.distributed import gathered, read_own_rows, require_rows
from bignpm._io.formats.npz import Stream, write_npz
from bignpm._linsolve.build import checked_state_matrix, layout_of
from bignpm._lti.system import System
from bignpm._parallel.layout import RowLayout
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._util.atomic import atomic_write, refuse_if_write_protected
from bignpm._util.types import Array, Matrix

_BASES = ("basis", "left_basis")  # the variables with n rows
_WHICH = {0: "LM", 1: "LR", 2: "SR", 3: "SM"}  # as a file holds it
_MAT_LIMIT = 2**31  # bytes in one variable of a version 5 file that MATLAB can load


def save(path: str | os.PathLike[str], thing: Subspace | System) -> None:
    """Write a subspace or a system, whole or not at all.

    A file that is replaced keeps its permissions. One that is write-protected is not replaced.

    Parameters
    ----------
    path : path
        Ends in ``.npz`` or ``.mat``.
    thing : Subspace or System
        A system becomes the doubles ``A``, ``B``, ``C``, ``D``, ``Ts`` and, if it has one, ``E``,
        as MATLAB's ``ss`` and ``dss`` take them. A reduced model adds its ``poles`` and, if it is
        balanced, ``hankel_singular_values`` and ``error_bound``.

    Notes
    -----
    All ranks save a distributed subspace together. Rank 0 writes the file that a serial run
    would, and for ``.npz`` holds only one whole column at a time. A reduced model is the same on
    every rank, so any one of them can save it.

    Examples
    --------
    >>> import tempfile, bignpm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bignpm.save(f"{folder}/lag.mat", bignpm.System([[0.5]], [1], [2], dt=0.1))
    ...     bignpm.load_system(f"{folder}/lag.mat")
    System(n=1, inputs=1, outputs=1, dt=0.1)
    """
    if isinstance(thing, Subspace):
        save_subspace(path, thing)
    elif isinstance(thing, System):
        _write(Path(path), _system_variables(thing))
    else:
        raise TypeError(
            f"save(path, thing) takes a Subspace or a System, not {type(thing).__name__}"
        )


def save_subspace(
    path: str | os.PathLike[str], subspace: Subspace, order: Array | None = None
) -> None:
    """`save`, with row i of the bases written as row ``order[i]``. The first rank has the order."""
    layout = solver_data(subspace).layout or RowLayout(len(subspace.basis))
    with layout.collective():
        variables = _subspace_variables(subspace)
        bases = [name for name in _BASES if variables[name] is not None]
        layout.require_same(path=os.fspath(path), **{"the subspace": repr(subspace.eigenvalues)})
        variables |= {name: gathered(layout, variables[name], order) for name in bases}
        if layout.rank == 0:
            _write(Path(path), variables)
        else:  # take part in each gather that writing makes
            for name in bases:
                collections.deque(variables[name].pieces, maxlen=0)


def _write(path: Path, variables: dict[str, Any]) -> None:
    variables = {name: value for name, value in variables.items() if value is not None}
    # The lowest version that holds it, so that an earlier release reads all that it can.
    variables["bignpm_format"] = 2 if "which" in variables else 1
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
            f"{largest / 2**30:.1f} GiB is to be saved; use .npz"
        )


def _bytes(value: Any) -> int:
    if sp.issparse(value):
        return value.nnz * (value.dtype.itemsize + 4) + 4 * value.shape[1]
    if isinstance(value, Stream):
        return math.prod(value.shape) * value.dtype.itemsize
    return np.asarray(value).nbytes


def read_subspace(path: Path, like: Matrix) -> Subspace:
    """With the rows that this process holds of `like`, or with all."""
    layout = None if like is None else layout_of(checked_state_matrix(like, "like"))
    if isinstance(layout, MPIRowLayout) and layout.size > 1:
        with layout.collective():
            layout.require_same(path=str(path))
            return _subspace_from(read_own_rows(path.expanduser(), layout, _BASES), layout)
    subspace = _subspace_from(Contents.read(path), None)
    if layout is not None:
        require_rows(path, len(subspace.basis), layout.n)
    return subspace


def _subspace_from(contents: Contents, layout: RowLayout | None) -> Subspace:
    """The inverse of `_subspace_variables`."""
    if not {"bignpm_format", "basis", "projected"} <= contents.variables.keys():
        raise ValueError(f"{contents.path} holds no saved subspace; try load_matrix or load_system")

    def vector(name: str) -> Any:
        return np.array(contents.variables[name]).ravel()  # unlike a matrix, it may hold Inf

    basis, projected = contents.matrix("basis"), contents.matrix("projected")
    left = contents.matrix("left_basis") if "left_basis" in contents.variables else None
    try:
        if projected.shape != (basis.shape[1],) * 2 or (
            left is not None and left.shape != basis.shape
        ):
            raise ValueError("the shapes of its matrices do not match")
        steps = [Progress(int(p), float(r), int(c)) for p, r, c in vector("history").reshape(-1, 3)]
        conditions = (
            vector("condition_numbers") if "condition_numbers" in contents.variables else None
        )
        residual, gap, products = (vector(name).item() for name in ("residual", "gap", "products"))
        which = _WHICH[vector("which").item() if "which" in contents.variables else 0]
        figures = residual, gap, products, tuple(steps)
        data = SolverData(layout)
        return Subspace(basis, projected, *figures, left, conditions, which=which, _data=data)
    except (KeyError, ValueError) as error:
        raise ValueError(f"the subspace in {contents.path} is damaged: {error}") from error


def _subspace_variables(subspace: Subspace) -> dict[str, Any]:
    names = ["basis", "projected", "eigenvalues", "residual", "gap", "products"]
    names += ["left_basis", "condition_numbers"]
    history = np.array(subspace.history, float).reshape(-1, 3)
    variables = {name: getattr(subspace, name) for name in names} | {"history": history}
    codes = {which: code for code, which in _WHICH.items() if code}
    return variables | {"which": codes.get(subspace.which)}


def _system_variables(system: System) -> dict[str, Any]:
    matrices = {name: getattr(system, name) for name in "ABCDE"}
    for name, matrix in matrices.items():
        if not (matrix is None or isinstance(matrix, np.ndarray) or sp.issparse(matrix)):
            raise TypeError(
                f"{name} is an operator or is distributed, and has no entries to save here; "
                "save a reduced model instead"
            )
    of_reduced = ("poles", "hankel_singular_values", "error_bound")
    return matrices | {"Ts": system.dt} | {name: getattr(system, name, None) for name in of_reduced}
