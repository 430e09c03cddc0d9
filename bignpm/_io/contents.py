"""Which of the variables in a file is the matrix, or the model, that the caller means."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from bignpm._io.formats.labels import LABELS
from bignpm._io.read import Reader, matrices_among
from bignpm._io.siblings import parts_under
from bignpm._operators.validation import checked_matrix
from bignpm._util.types import Matrix

FORMAT_VERSION = 2  # the one that is written, and the highest that is read
_CHOOSE = "choose with variable= (--variable on the command line)"


@dataclass(frozen=True)
class Contents:
    """The variables of a file, or of the files of one model."""

    path: Path
    variables: dict[str, Matrix]
    reader: Reader = field(default_factory=Reader)

    def __post_init__(self) -> None:
        if (version := self.number("bignpm_format") or 0) > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format version {version:g}, but this bignpm reads only up to "
                f"{FORMAT_VERSION}; upgrade bignpm"
            )

    @classmethod
    def read(cls, path: str | os.PathLike[str], reader: Reader | None = None) -> "Contents":
        """A file by itself, or all files in a folder or with a stem."""
        path, reader = Path(path).expanduser(), reader or Reader()
        if path.is_dir() or not path.exists():
            parts = reader.announced(parts_under(path))
            return cls(path, reader.read_parts(parts, reader.read), reader)
        return cls(path, reader.read(path), reader)

    def matrix(self, name: str) -> Matrix:
        """A variable as a CSR or dense array of finite doubles. A vector becomes a column."""
        matrices = self.matrices()
        if name not in matrices and str(name).upper() in matrices:  # as Nastran has all its names
            name = name.upper()
        if name not in matrices:
            raise ValueError(f"{self.path} has no matrix {name!r}; it holds {self._listing()}")
        value = matrices[name]
        value = value.reshape(-1, 1) if value.ndim < 2 else value
        matrix = checked_matrix(value, f"{name} in {self.path}", square=False)
        return matrix if sp.issparse(matrix) else np.array(matrix)  # writable, and its own

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of what `matrix` returns, without reading the entries."""
        shape = self.variables[name].shape
        return shape + (1,) * (2 - len(shape))

    def number(self, name: str) -> float | None:
        value = self.matrices().get(name)
        return None if value is None or np.prod(value.shape) != 1 else float(value.sum().real)

    def find(self, role: str, beside: str) -> str | None:
        """The variable that plays this role for the matrix `beside`: in its struct, in any case."""
        struct = beside.rpartition(".")[0]
        names = [f"{struct}.{role}".lstrip("."), f"{struct}.aux.{role}"]
        present = [name for name, value in self.matrices().items() if 0 not in value.shape]
        exact = [name for name in present if name in names]
        loose = [name for name in present if name.lower() in map(str.lower, names)]
        return next(iter(exact + loose), None)

    def main_matrix(self) -> str:
        """The name of the only square matrix, or of the A of a model."""
        candidates = self._main_candidates()
        if not candidates:
            raise ValueError(
                f"{self.path} holds no matrix; cells and objects are not read, so save the "
                "matrices themselves (for MATLAB's ss, from dssdata)"
            )
        if len(candidates) > 1:
            raise ValueError(
                f"{self.path} is ambiguous: it holds several matrices, "
                f"{self._listing(candidates)}; {_CHOOSE}"
                + ", or read a structure with load_structure (--forces)"
                * (LABELS in self.variables)
            )
        return candidates[0]

    def stiffness_matrix(self, variable: str | None) -> str | None:
        """The name of K, if the model meant is of second order. An A that is there comes first."""
        if variable is None:
            names = self._main_candidates()
            found = [K for K in names if self.find("K", K) == K and self.find("M", K) in names]
            return found[0] if len(found) == 1 and not self.find("A", found[0]) else None
        if variable == self.find("K", variable):
            M = self.find("M", variable)
            return variable if M and self.shape(M) == self.shape(variable) else None
        A, M, K = (self.find(role, f"{variable}.") for role in "AMK")
        return K if M and not A else None

    def state_matrix(self, variable: str | None) -> str:
        """The name of A, given nothing, the name of its struct, or that name itself."""
        return (
            self.main_matrix() if variable is None else self.find("A", f"{variable}.") or variable
        )

    def model(self, variable: str | None) -> dict[str, str]:
        """The names of A and, as far as they are present, of B, C, D, E and the sample time."""
        names = {"A": (A := self.state_matrix(variable))}
        family = A.rpartition(".")[2][1:]  # Ad goes with Bd, and A_r with B_r
        family = family if self.find(f"A{family}", A) and self.find(f"B{family}", A) else ""
        for role in ("B", "C", "D", "E", "M", "Ts", "dt"):
            if (name := self.find(role + family, A) or self.find(role, A)) and name != A:
                names[role] = name
        if family and "E" in names and not self.find(f"E{family}", A):
            raise ValueError(
                f"{self.path} is ambiguous: {names['E']} may or may not belong to {A}; "
                f"store the mass matrix of {A} as E{family}"
            )
        shape = self.shape(A) if A in self.matrices() else self.matrix(A).shape
        if names.get("E", "").endswith("e") and self.number(names["E"]) and shape != (1, 1):
            del names["E"]  # a number named e, left in a workspace
        if (mass := names.pop("M", None)) and self.variables[mass].shape == shape:
            raise ValueError(
                f"{self.path} is ambiguous: {mass} may be the mass matrix of a first-order or of "
                "a second-order model; save the model as E x' = A x + B u, with no M, "
                "or as M x'' + D x' + K x = B u, with no A"
            )
        return names

    def _main_candidates(self) -> list[str]:
        shapes = {name: value.shape for name, value in self.matrices().items()}
        square = [
            name for name, shape in shapes.items() if shape[1:] == shape[:1] not in ((), (0,))
        ]
        large = [name for name in square if shapes[name][0] > 1]
        states = [name for name in square if self._is_state_matrix(name, large)]
        return states or large or square or list(shapes)

    def _is_state_matrix(self, name: str, square: list[str]) -> bool:
        if name != self.find("A", name):
            return False
        B, C, E = (self.find(role, name) for role in "BCE")
        in_model = C is not None or (B is not None and B not in square)
        return in_model or name == "Problem.A" or set(square) == {name, E}

    def matrices(self) -> dict[str, Matrix]:
        return matrices_among(self.variables)

    def _listing(self, names: list[str] | None = None) -> str:
        matrices = self.matrices()
        sizes = {name: " × ".join(map(str, matrices[name].shape)) for name in names or matrices}
        return ", ".join(f"{name} ({size or 'a number'})" for name, size in sizes.items()) or "none"
