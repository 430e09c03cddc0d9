"""The checkpoint of one problem: its steps, in a file that no other problem may use."""

import contextlib
import os
from pathlib import Path
from typing import Any

from bignpm._eigen.checkpoint import file
from bignpm._eigen.checkpoint.file import Reader, refusal
from bignpm._eigen.checkpoint.fingerprint import changed_matrix, fingerprints
from bignpm._operators.base import Operator
from bignpm._parallel.layout import RowLayout
from bignpm._run import document
from bignpm._run.document import Document
from bignpm._run.phases import phase


class ProblemFile:
    """The file, and what identifies its problem. All ranks call each method together.

    The `settings` and the `matrices` are the caller's. Where fixed states were `eliminated`, the
    `layout` and all that is saved are those of the free ones.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        layout: RowLayout,
        settings: dict[str, Any],
        matrices: Document,
        eliminated: bool = False,
    ) -> None:
        self.path, self.layout, self.eliminated = Path(path).absolute(), layout, eliminated
        self.settings = {name: str(value) for name, value in settings.items()}
        self._fingerprints = matrices

    def prepare(self) -> None:
        """Refuse a place that cannot be written to."""
        with self.layout.collective():
            if self.layout.rank == 0:
                file.prepare(self.path)

    def read(self, implied_settings: dict[str, str]) -> Document:
        """The document as it is stored. Another problem's is refused before any block is read."""
        with contextlib.ExitStack() as stack:
            with self.layout.collective():
                reader = Reader(self.path, stack.enter_context(open(self.path, "rb")))
                outline = document.outline(reader.description)
                implied = {k: value for k, value in implied_settings.items() if k in self.settings}
                self._require_same(implied | outline["settings"], outline["fingerprints"])
                saved, blocks = document.decode(reader.description, self.layout.rows)
            with phase("reading the checkpoint"):
                reader.fill(self.layout, blocks)
        return saved

    def exists(self) -> bool:
        """Whether the path still leads to a checkpoint of this problem."""
        try:
            with self.layout.collective(), open(self.path, "rb") as opened:
                outline = document.outline(Reader(self.path, opened).description)
                self._require_same(outline["settings"], outline["fingerprints"])
        except (OSError, ValueError):
            return False
        return True

    def write(self, steps: list[Document]) -> None:
        """Replace the file, or raise OSError and leave it as it is."""
        saved = {"steps": steps, "settings": self.settings, "fingerprints": self._fingerprints}
        with self.layout.collective():
            description, blocks = document.encode(saved)
        try:
            file.write(self.path, self.layout, file.VERSION, description, blocks)
        except OSError as error:
            message = (
                f"the checkpoint {self.path} could not be saved ({error.strerror or error}); "
                "an earlier one is still good"
            )
            raise OSError(error.errno, message) from error

    def _require_same(self, settings: dict[str, str], matrices: Document) -> None:
        differences = [
            f"{name}={settings.get(name)} and not {self.settings.get(name)}"
            for name in self.settings | settings
            if settings.get(name) != self.settings.get(name)
        ]
        if matrix := changed_matrix(matrices, self._fingerprints):
            differences.append(f"a different {matrix}")
        if differences:
            raise refusal(self.path, f"is the checkpoint of another problem, with {differences[0]}")


def eigensolve_file(
    path: str | os.PathLike[str],
    layout: RowLayout,
    operator: Operator,
    request: dict[str, Any],
    eliminated: bool = False,
) -> ProblemFile:
    """The file of one call of the eigensolver, on the caller's `operator`."""
    settings = {"n": operator.layout.n} | request | {"dtype": operator.dtype.name}
    return ProblemFile(path, layout, settings, fingerprints(operator), eliminated)


def heading(path: Path, layout: RowLayout) -> tuple[int, dict[str, str]] | None:
    """The version and the settings of a checkpoint, or None if there is no such file."""
    if not layout.max(os.path.exists(path)):
        return None
    with layout.collective(), open(path, "rb") as opened:
        reader = Reader(path, opened)
        return reader.version, document.outline(reader.description)["settings"]
