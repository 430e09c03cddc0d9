"""A model in several files: ``rail.A``, ``rail.B``, ... or ``railA.mtx``, ``railB.mtx``, ..."""

import re
from collections import defaultdict
from pathlib import Path

# A small letter names a matrix only after a separator: beam.mtx is not the M of "bea".
_PART = re.compile(
    r"(?P<stem>.*?)(?P<letter>[A-EKM]|C[pva]|(?<![^._-])(?:[a-ekm]|c[pva]))"
    r"(?i:\.(?:mtx|mm|rb|hb|[rc][surhz]a|mat|np[yz]|txt|dat))?(?:\.(?:gz|bz2|xz))?"
)
_SEPARATORS = "._-"

Parts = dict[str, Path]


def parts_beside(file: Path) -> Parts:
    """The files of the model to which this file belongs, by matrix. Empty if there is none."""
    found = [files for files in _models(file.parent).values() if file in files]
    return _by_letter(found[0], chosen=file) if found else {}


def parts_under(path: Path) -> Parts:
    """The files of the one model in a folder, or of the model with this stem."""
    if path.is_dir():
        models = _models(path)
        if not models:
            raise ValueError(
                f"{path} is a folder without files such as NAME.A and NAME.B, or NAME_A.mtx and "
                "NAME_B.mtx; name one file"
            )
    else:
        models = _models(path.parent) if path.parent.is_dir() else {}
        stem = path.name.rstrip(_SEPARATORS)
        models = {key: files for key, files in models.items() if key.rstrip(_SEPARATORS) == stem}
        if not models:
            raise FileNotFoundError(f"no such file, folder or stem of a model: {path}")
    if len(models) > 1:
        examples = ", ".join(min(files).name for files in models.values())
        raise ValueError(f"{path} is ambiguous: it has several models; name one of {examples}")
    return _by_letter(models.popitem()[1])


def _models(folder: Path) -> dict[str, dict[Path, str]]:
    """For each stem, its files and the matrix that each holds."""
    models: dict[str, dict[Path, str]] = defaultdict(dict)
    for file in sorted(folder.glob("[!.]*")):
        if (part := _PART.fullmatch(file.name)) and file.is_file():
            models[part["stem"]][file] = part["letter"].capitalize()
    for stem, files in models.items():
        # Beside NAME.A, or their twins in capitals, NAME.c and NAME.m are source code.
        suffixes = {file.suffix for file in files}
        code = [suffix for suffix in (".c", ".m") if suffixes & {".A", suffix.upper()}]
        models[stem] = files = {f: x for f, x in files.items() if f.suffix not in code}
        # The SuiteSparse collection puts NAME_B.mtx beside a plain NAME.mtx.
        plain = folder / f"{stem[:-1]}.mtx"
        if stem.endswith("_") and "A" not in files.values() and plain.is_file():
            files[plain] = "A"
        if not {"M", "K"} <= set(files.values()):  # only a second-order model has Cp, Cv or Ca
            models[stem] = {file: letter for file, letter in files.items() if len(letter) == 1}
    return {
        stem: files
        for stem, files in models.items()
        if len(letters := set(files.values())) > 1 and letters & {"A", "K"}
    }


def _by_letter(files: dict[Path, str], chosen: Path | None = None) -> Parts:
    """Where a model is there in two formats, the one file that was named picks between them."""
    if chosen is not None and len(set(files.values())) < len(files):
        alike = {file: letter for file, letter in files.items() if file.suffix == chosen.suffix}
        files = alike if set(alike.values()) == set(files.values()) else files
    parts: Parts = {}
    for file, letter in files.items():
        if parts.setdefault(letter, file) != file:
            raise ValueError(
                f"the matrix {letter} is ambiguous: it is in both {parts[letter]} and {file}; "
                "move one away"
            )
    return parts
