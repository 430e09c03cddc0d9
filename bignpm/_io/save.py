"""Our own files: what `save` writes, and how a subspace is read back."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._eigen.result import Progress, Subspace, solver_data
from bignpm._io.contents import Contents
from bignpm._io.npz import write_npz
from bignpm._lti.system import System
from bignpm._util.atomic import atomic_write

_WHICH = {0: "LM", 1: "LR", 2: "SR", 3: "SM"}  # as a file holds it
_MAT_LIMIT = 2**31  # bytes in one variable of a version 5 file that MATLAB can load


def save(path: str | os.PathLike[str], thing: Subspace | System) -> None:
    """Write a subspace or a system, whole or not at all.

    Parameters
    ----------
    path : path
        Ends in ``.npz`` or ``.mat``.
    thing : Subspace or System
        A system becomes the doubles ``A``, ``B``, ``C``, ``D``, ``Ts`` and, if it has one, ``E``,
        as MATLAB's ``ss`` and ``dss`` take them. A reduced model adds its ``poles`` and, if it is
        balanced, ``hankel_singular_values`` and ``error_bound``.

    Examples
    --------
    >>> import tempfile, bignpm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bignpm.save(f"{folder}/lag.mat", bignpm.System([[0.5]], [1], [2], dt=0.1))
    ...     bignpm.load_system(f"{folder}/lag.mat")
    System(n=1, inputs=1, outputs=1, dt=0.1)
    """
    if isinstance(thing, Subspace):
        variables = _subspace_variables(thing)
    elif isinstance(thing, System):
        variables = _system_variables(thing)
    else:
        raise TypeError(
            f"save(path, thing) takes a Subspace or a System, not {type(thing).__name__}"
        )
    variables = {name: value for name, value in variables.items() if value is not None}
    # The lowest version that holds it, so that an earlier release reads all that it can.
    variables["bignpm_format"] = 2 if "which" in variables else 1
    path = Path(path).expanduser()
    check_destination(path, max(map(_bytes, variables.values())))
    with atomic_write(path) as file:
        if path.suffix.lower() == ".npz":
            write_npz(file, variables)
        else:
            import scipy.io

            scipy.io.savemat(file, variables, oned_as="column")


def check_destination(path: Path, largest: int = 0) -> None:
    """Refuse a name whose format is unknown, or cannot hold a variable of so many bytes."""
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
    return np.asarray(value).nbytes


def subspace_from(contents: Contents) -> Subspace:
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
        return Subspace(basis, projected, *figures, left, conditions, which=which)
    except (KeyError, ValueError) as error:
        raise ValueError(f"the subspace in {contents.path} is damaged: {error}") from error


def _subspace_variables(subspace: Subspace) -> dict[str, Any]:
    if solver_data(subspace).layout is not None:
        raise TypeError(
            "this subspace is distributed, and each rank holds only its own rows; "
            "save each rank's basis with numpy.save, under a name of its own"
        )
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
