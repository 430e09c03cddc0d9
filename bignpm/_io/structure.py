"""A structure from the files that a finite-element program exports."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._io.contents import Contents
from bignpm._io.formats.assemble import of_undeclared_symmetry
from bignpm._io.formats.labels import LABELS, ranked, read_calculix_dofs
from bignpm._io.formats.text import decoded
from bignpm._io.read import Reader, reading
from bignpm._lti.system import System
from bignpm._model.dofs import readings_of
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.types import Array, Matrix
from bignpm._util.validation import checked_number

# The names of the matrices in a file of several. Nastran's B is viscous, and its K4 hysteretic.
_NAMES = {
    "stiffness": r"K(?!4)\w*|STIF\w*",
    "mass": r"M\w*",
    "damping": r"B[A-Z]{2}\w*|D|DAMP\w*",
    "structural damping": r"K4\w*",
}
# How CalculiX and Abaqus name the file of the mass, after that of the stiffness.
_BESIDE = {r"\.sti\b": ".mas", r"\.STI\b": ".MAS", r"STIF(?=\d*\.mtx)": "MASS"}


class Export(NamedTuple):
    """The files of a structure. Without its own, a matrix is looked for with the stiffness."""

    stiffness: Path
    mass: Path | None
    damping: Path | None
    variables: Sequence[str]  # the names of those three, as far as they are given


class Matrices(NamedTuple):
    """Sparse matrices on the same rows, and the labels of those if the files have any."""

    M: Matrix
    D: Matrix
    K: Matrix
    dofs: Array | None

    def system(
        self, inputs: Any, outputs: Any, rayleigh: Any, loss_factor: float, solver: Any
    ) -> System:
        """The structure with forces and displacements at named degrees of freedom."""
        M, D, K, dofs = self
        if rayleigh is not None:
            if np.shape(rayleigh) != (2,):
                raise ValueError(f"rayleigh must be (alpha, beta) for αM + βK, not {rayleigh!r}")
            alpha, beta = (checked_number(each, "a factor of rayleigh") for each in rayleigh)
            added = alpha * M + beta * K.real
            D = added if D is None else D + added
        if loss_factor := checked_number(loss_factor, "loss_factor"):
            K = K + 1j * loss_factor * K.real
        B = readings_of(inputs, K.shape[0], dofs, "inputs").T
        C = None if outputs is None else readings_of(outputs, K.shape[0], dofs, "outputs")
        return System.second_order(M, D, K, B, C, solver=solver, dofs=dofs)


def read_export(export: Export, reader: Reader) -> Matrices:
    """The matrices of a structure."""
    names = dict(zip(_NAMES, export.variables, strict=False))
    first = Contents.read(export.stiffness, reader)
    is_whole = len(first.matrices()) > 1
    files = dict.fromkeys(_NAMES if is_whole else ["stiffness"], first)
    mass = export.mass or (None if is_whole else _mass_beside(first.path))
    for role, path in ("mass", mass), ("damping", export.damping):
        if path is not None:
            files[role] = Contents.read(path, reader)
    found: dict[str, tuple[Matrix, Array | None]] = {}
    for role, file in files.items():
        is_named = role in ("stiffness", "mass") or file is not first
        if name := names.get(role) or _name_in(file, role, is_named):
            names[role] = name
            found[role] = _square(file, name), getattr(file.variables.get(LABELS), "dofs", None)
    _warn_of_others(first, found["stiffness"][0].shape, names)
    matrices, dofs = _aligned(found, {role: file.path for role, file in files.items()})
    K, hysteretic = matrices["stiffness"], matrices.get("structural damping")
    if dofs is None and re.search(r"\.sti\b", first.path.name, re.IGNORECASE):
        dofs = _calculix_dofs(first.path, K.shape[0], reader)
    K = K if hysteretic is None else K + 1j * hysteretic
    return Matrices(matrices["mass"], matrices.get("damping"), K, dofs)


def _mass_beside(stiffness: Path) -> Path:
    for pattern, replacement in _BESIDE.items():
        name, count = re.subn(pattern, replacement, stiffness.name)
        if count and stiffness.with_name(name).exists():
            return stiffness.with_name(name)
    raise ValueError(
        f"{stiffness} holds one matrix, the stiffness; name the file of the mass too (--mass FILE)"
    )


def _name_in(file: Contents, role: str, is_needed: bool) -> str | None:
    """The matrix for a role. Nastran writes a 1 × 1 matrix in the place of one that is absent."""
    if len(matrices := file.matrices()) == 1:
        return next(iter(matrices))
    square = {name: file.shape(name)[0] for name in matrices if len(set(file.shape(name))) == 1}
    order = max(square.values(), default=0)
    names = [
        x for x in square if square[x] == order and re.fullmatch(_NAMES[role], x, re.IGNORECASE)
    ]
    if len(names) > 1 or (is_needed and not names):
        raise ValueError(
            f"{file.path} is ambiguous: the {role} may be any of {', '.join(names or matrices)}; "
            "name the stiffness, the mass and any damping with variables= (--variable K,M)"
        )
    return names[0] if names else None


def _square(file: Contents, name: str) -> sp.csr_array:
    """A vector is the diagonal, as of a lumped mass."""
    matrix = sp.csr_array(file.matrix(name))
    if 1 in matrix.shape:
        return sp.diags_array(matrix.toarray().ravel(), format="csr")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} in {file.path} must be square, but its shape is {matrix.shape}")
    (options := file.reader.options).used.add("symmetric")
    with reading(file.path):
        is_half = 0 in (sp.tril(matrix, -1).count_nonzero(), sp.triu(matrix, 1).count_nonzero())
        return (
            sp.csr_array(of_undeclared_symmetry(matrix.tocoo(), options.symmetric))
            if is_half
            else matrix
        )


def _warn_of_others(file: Contents, shape: tuple[int, int], names: dict[str, str]) -> None:
    taken = {name.lower() for name in names.values()}
    others = [x for x in file.matrices() if file.shape(x) == shape and x.lower() not in taken]
    if others and len(file.matrices()) > 1 and "damping" not in names:
        warn(
            f"{file.path} also holds {', '.join(others)}, which is not used; if that is the "
            "damping, name it third in variables= (--variable K,M,D)",
            ModelWarning,
        )


def _aligned(
    found: dict[str, tuple[Matrix, Array | None]], paths: dict[str, Path]
) -> tuple[dict[str, Matrix], Array | None]:
    """The matrices on the rows of all their labels. A mass may lack some, as of rotations."""
    labels = [dofs for _, dofs in found.values() if dofs is not None]
    if len(labels) < len(found):
        shape = found["stiffness"][0].shape
        for role, (matrix, _) in found.items():
            if matrix.shape != shape:
                raise ValueError(
                    f"the {role} in {paths[role]} has {matrix.shape[0]:,} rows, but the stiffness "
                    f"has {shape[0]:,}; export both from the same model"
                )
        return {role: matrix for role, (matrix, _) in found.items()}, found["stiffness"][1]
    dofs, matrices = np.unique(np.vstack(labels), axis=0), {}
    for (role, (matrix, _)), own in zip(found.items(), labels, strict=True):
        spread = sp.eye_array(len(dofs), format="csr")[ranked(own, dofs)]
        matrices[role] = (
            matrix if len(own) == len(dofs) else sp.csr_array(spread.T @ matrix @ spread)
        )
    return matrices, dofs


def _calculix_dofs(stiffness: Path, n: int, reader: Reader) -> Array | None:
    path = stiffness.with_name(re.sub(r"(?i)\.sti\b.*", ".dof", stiffness.name))
    if not path.exists():
        return None
    reader.announced({"dofs": path})
    with open(path, "rb") as file, reading(path), decoded(file) as text:
        if len(dofs := read_calculix_dofs(text)) != n:
            raise ValueError(f"it labels {len(dofs):,} rows, but {stiffness.name} has {n:,}")
    reader.files.append(str(path))
    return dofs
