"""When a file of one matrix is named, which of the files beside it are read too."""

import os
from pathlib import Path

from bignpm._io.contents import Contents
from bignpm._io.read import Reader, Variables
from bignpm._io.siblings import Parts, form_one_model, parts_beside, state_letter, stem_for
from bignpm._io.tables.delimited import NoNumbers
from bignpm._util.errors import ModelWarning, silenced, warn

_PENCIL = "AEKM"  # with K and M, so that a model that has them beside an A is refused


def parts_of(named: Contents, needed: str | None = _PENCIL) -> Parts:
    """The files that may make one model with the one that was named."""
    is_single = len(named.matrices()) == 1
    return named.reader.announced(parts_beside(named.path, needed)) if is_single else {}


def read_model(path: str | os.PathLike[str], reader: Reader) -> Contents:
    """A file, folder or stem, with all that belongs to its model."""
    file = Path(path).expanduser()
    parts = parts_beside(file, needed="") if file.is_file() else {}
    is_port = file in parts.values() and file not in map(parts.get, _PENCIL)
    if is_port and _holds_one_matrix(file):  # then it is read after A, whose order it needs
        return _whole(Contents(file, {}, reader), reader.announced(parts_beside(file)))
    return whole_model(Contents.read(file, reader))


def whole_model(named: Contents) -> Contents:
    parts = parts_of(named, None)
    return _whole(named, parts) if parts else named


def _whole(named: Contents, parts: Parts) -> Contents:
    """One matrix is no model, so its neighbours are taken even where that is in doubt."""
    model = _with(named, parts)
    if "B" in parts and not form_one_model(parts, model.shape):
        warn(
            f"{_listed(parts)} are read as one model, but may be unrelated matrices; if they are "
            f"one, name it by its stem, {stem_for(parts)}",
            ModelWarning,
        )
    return model


def _holds_one_matrix(file: Path) -> bool:
    """One that cannot be read by itself is left to the reading of its model."""
    try:
        with silenced(ModelWarning):
            return len(Contents.read(file).matrices()) == 1
    except ValueError:
        return True


def pencil_of(named: Contents) -> Contents:
    """With the A and the E of its model, where the files plainly form one."""
    parts = parts_of(named)
    wanted = {letter: file for letter, file in parts.items() if letter in _PENCIL}
    others = {letter: file for letter, file in wanted.items() if file != named.path}
    if not others:
        return named
    if form_one_model(parts, lambda letter: _shape(named, parts, letter)):
        return _with(named, wanted)
    warn(
        f"{named.path} is read alone, without {_listed(others)}, as the files do not plainly form "
        f"one model; if they do, name it by its stem, {stem_for(parts)}, and if not, pass "
        f"--variable {named.main_matrix()}",
        ModelWarning,
    )
    return named


def _shape(named: Contents, parts: Parts, letter: str) -> tuple[int, ...]:
    """By a reader of its own, as a look at a port is not reported."""
    needed = {each: parts[each] for each in (state_letter(parts), letter)}
    try:
        with silenced(ModelWarning):
            return _read_parts(named, needed, Reader(named.reader.options))[letter].shape
    except (ValueError, OSError) as error:
        if error.__cause__ is None or isinstance(error.__cause__, NoNumbers):
            return (0, 0)  # no single matrix, so it fits nothing
        raise ValueError(
            f"{error}. That file tells whether {named.path} is part of a model; to read it alone, "
            f"pass --variable {named.main_matrix()}"
        ) from error


def _with(named: Contents, parts: Parts) -> Contents:
    return Contents(named.path, _read_parts(named, parts, named.reader), named.reader)


def _read_parts(named: Contents, parts: Parts, reader: Reader) -> Variables:
    """The named file is not read again."""
    known = {named.path: named.variables}
    return reader.read_parts(parts, lambda file: known.get(file) or reader.read(file))


def _listed(parts: Parts) -> str:
    return ", ".join(str(file) for _, file in sorted(parts.items()))
