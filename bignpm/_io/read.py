"""Open any supported file, going by its content and not by its name."""

import contextlib
import dataclasses
import io
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import BinaryIO, TextIO

import scipy.sparse as sp

from bignpm._io.formats import nastran, octave
from bignpm._io.formats.archive import Members, decompressed, head_of, is_archive, read_members
from bignpm._io.formats.harwell_boeing import TYPE_LINE, read_harwell_boeing
from bignpm._io.formats.labels import LABELS, Labelled, Labels
from bignpm._io.formats.matlab import mat_version, read_mat
from bignpm._io.formats.matrix_market import BANNER, read_matrix_market
from bignpm._io.formats.npz import ZIP_SIGNATURE, read_npy, read_npz
from bignpm._io.formats.options import Port, TableOptions
from bignpm._io.formats.petsc import petsc_integer, read_petsc
from bignpm._io.formats.rows import without_comment
from bignpm._io.formats.text import decoded, lines_of
from bignpm._io.siblings import File, Parts, form_one_model, parts_among, state_letter, stem_of
from bignpm._io.tables.delimited import NoNumbers, read_table
from bignpm._io.tables.layouts import matrix_of
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.types import Matrix

_log = logging.getLogger("bignpm")

_DOCUMENT = re.compile(r"(readme|licen[cs]e|copying).*|.*\.(md|rst|pdf|html?|png|py|info)", re.I)
# CalculiX writes the upper triangle as bare triplets, so only the name says what they are.
_CALCULIX = re.compile(r".*\.(sti|mas)(\.(gz|bz2|xz))?", re.I)
_BEFORE_DMIG = 2**22  # characters of other cards, such as grid points, that may come first

Variables = dict[str, Matrix]


class Reader:
    """Reads files under the caller's options, and keeps the names of those it has read.

    `on_input` is told of each file of a model as soon as that is known, even of one that need not
    be read.
    """

    def __init__(
        self,
        options: TableOptions | None = None,
        on_input: Callable[[Path], None] = lambda file: None,
    ) -> None:
        self.options, self._on_input = options or TableOptions(), on_input
        self.files: list[str] = []

    def announced(self, parts: Parts) -> Parts:
        """The same files of a model, after telling `on_input` of them."""
        for file in parts.values():
            self._on_input(file)
        return parts

    def read(self, path: Path) -> Variables:
        """Everything in a file, by name. A format that holds one nameless matrix calls it ``A``."""
        self._on_input(path)
        with open(path, "rb") as file, reading(path):
            packed = file if file.seekable() else io.BytesIO(file.read())
            size = packed.seek(0, io.SEEK_END)
            packed.seek(0)
            with contextlib.closing(decompressed(packed)) as stream:
                if not is_archive(stream):
                    return self._variables(stream, str(path))
                members = read_members(stream, size)
        return self._archived(members, path)

    def read_parts(self, parts: dict[str, File], read: Callable[[File], Variables]) -> Variables:
        """The matrices of a model that has a file for each, by their letters."""
        variables: Variables = {}
        state = state_letter(parts)
        for letter in sorted(parts, key=lambda letter: letter != state):
            options = self.options
            if letter[0] in "BC" or (letter, state) == ("D", "A"):
                A = variables[state]
                port = Port(letter[0], next(iter(A.shape), 1), sp.issparse(A))
                options = dataclasses.replace(options, symmetric=False, port=port)
            with self._under(options):
                found = matrices_among(read(parts[letter]))
            if len(found) != 1:
                raise ValueError(
                    f"{parts[letter]} should hold only the matrix {letter}; name one file"
                )
            (variables[letter],) = found.values()
        return variables

    def warn_if_options_unused(self) -> None:
        if unused := self.options.unused():
            warn(
                f"{' and '.join(unused)} had no effect, as no file leaves that open; the options "
                "settle doubts in files that declare little, such as plain tables of numbers",
                ModelWarning,
            )

    @contextlib.contextmanager
    def _under(self, options: TableOptions) -> Iterator[None]:
        usual, self.options = self.options, options
        try:
            yield
        finally:
            self.options = usual

    def _variables(self, stream: BinaryIO, name: str) -> Variables:
        head = head_of(stream)
        if head.startswith(ZIP_SIGNATURE):
            variables = read_npz(stream)
        elif head.startswith(b"\x93NUMPY"):
            variables = {"A": read_npy(stream)}
        elif head.startswith(b"version https://git-lfs"):
            raise ValueError(
                "it is a Git LFS pointer, not the file; fetch that with 'git lfs pull'"
            )
        elif head.startswith(b"Octave-1-"):
            raise ValueError("it is in Octave's binary format; save it with -text or -v7")
        elif petsc_integer(head):
            variables = read_petsc(stream, self.options)
        elif nastran.is_op4(head):
            variables = nastran.read_op4(stream)
        elif version := mat_version(head):
            variables = read_mat(stream, version)
        else:
            with decoded(stream) as text:
                variables = self._text_variables(text, name)
        if name not in self.files:
            self.files.append(name)
        _log.info("read %s", name)
        return variables

    def _text_variables(self, text: TextIO, name: str) -> Variables:
        opening, marked = text.read(_BEFORE_DMIG), _marked_format(text)
        text.seek(0)
        if marked == "Matrix Market":
            return {"A": read_matrix_market(text, self.options)}
        if marked == "Octave":
            return octave.read_octave(text)
        if TYPE_LINE.search(opening[:1024]):
            return {"A": read_harwell_boeing(text)}
        if ("DMIG" in opening or "dmig" in opening) and nastran.DMIG_CARD.search(opening):
            return nastran.read_dmig(text)
        options = self.options
        if _CALCULIX.fullmatch(name) and options.layout in (None, "triplets"):
            known = {"layout": "triplets", "index_base": 1, "symmetric": True, "header": False}
            unset = {key: value for key, value in known.items() if getattr(options, key) is None}
            options = dataclasses.replace(options, **unset)  # type: ignore[arg-type]
        found = matrix_of(read_table(text), options)
        if isinstance(found, Labelled):
            return {"A": found.matrix, LABELS: Labels(found.dofs)}
        return {"A": found}

    def _archived(self, members: Members, path: Path) -> Variables:
        """The one model of an archive, or else its matrices under the names of their files."""

        def read(member: PurePosixPath) -> Variables:
            name, stream = f"{path}/{member}", io.BytesIO(members[member])
            with reading(name):
                if is_archive(stream):
                    raise ValueError("it is an archive inside an archive; unpack the outer one")
                return self._variables(stream, name)

        names = [name for name in members if not _DOCUMENT.fullmatch(name.name)]
        with reading(path):
            if {"[Content_Types].xml", "mimetype"} & set(map(str, names)):
                raise ValueError("it is a spreadsheet or a document; save the sheet as CSV")
            parts = parts_among(names)
            if not names:
                raise ValueError("the archive holds no matrix")
        if parts:
            model = self.read_parts(parts, read)
            # SuiteSparse's NAME_b.mtx changes nothing, but an E makes a pencil.
            if "E" in parts and not form_one_model(parts, lambda letter: model[letter].shape):
                warn(
                    f"the files in {path} are read as one model, but may be unrelated matrices; "
                    "unpack it to name one of them",
                    ModelWarning,
                )
            return model
        # The SuiteSparse collection puts NAME_coord.mtx and the like beside NAME/NAME.mtx.
        main = [name for name in names if stem_of(name) == name.parent.name]
        if len(main) == 1 and all(name.name.startswith(stem_of(main[0])) for name in names):
            names = main
        found, failures = {}, []
        for name in names:
            try:
                found[name] = read(name)
            except ValueError as error:
                if not isinstance(error.__cause__, NoNumbers):  # it may be the matrix that is meant
                    raise
                failures.append(error)
        if not found:
            raise failures[0]
        for failure in failures:
            warn(f"{failure}; that file is passed over", ModelWarning)
        return found.popitem()[1] if len(found) == 1 else _by_file(found)


def read_variables(path: Path) -> Variables:
    return Reader().read(path)


def matrices_among(variables: Variables) -> Variables:
    return {
        name: value
        for name, value in variables.items()
        if hasattr(value, "dtype") and value.dtype.kind in "biufc"
    }


@contextlib.contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn whatever a bad file raises into a ValueError that names it."""
    try:
        yield
    except (ImportError, Warning):
        raise
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    except MemoryError as error:  # Python's own has no message
        cause = str(error) or "raise the limit, or use a larger machine"
        raise ValueError(f"cannot read {path} within the memory limit: {cause}") from error
    except Exception as error:  # each library below has its own ways to fail on a bad file
        raise ValueError(
            f"cannot read {path}: the file is truncated or damaged ({error})"
        ) from error


def _marked_format(text: TextIO) -> str | None:
    """The one that the comments at the start of a text declare."""
    text.seek(0)
    is_named = False
    for line in lines_of(text):
        if BANNER.match(line):
            return "Matrix Market"
        if is_named and octave.TYPE_LINE.match(line):
            return "Octave"
        if without_comment(line):
            break
        is_named |= bool(octave.NAME_LINE.match(line))
    return None


def _by_file(found: dict[PurePosixPath, Variables]) -> Variables:
    """A file of one matrix lends it its name, and a file of several is like a struct."""
    variables = {}
    stems = [stem_of(file) for file in found]
    for file, stem in zip(found, stems, strict=True):
        label = stem if stems.count(stem) == 1 else str(file)
        matrices = matrices_among(found[file])
        for name, matrix in matrices.items():
            variables[label if len(matrices) == 1 else f"{label}.{name}"] = matrix
    return variables
