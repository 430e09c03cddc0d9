"""Machine code on disk: one file for each kernel and kind of arguments, with a checksum.

Numba's own cache passes over a folder that it cannot write to, as in a container image. Its files
are neither synced nor checked, so that a crash can leave them to run as garbage. And they share an
index without a lock, so ranks that compile at once could swap their machine code.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import sys
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from bignpm._util.atomic import atomic_write

_log = logging.getLogger("bignpm")
_SOURCES = Path(__file__).parent


def file_name(function: Any, signature: tuple) -> str:
    """It changes with everything that shapes the machine code."""
    key = f"{function.__module__} {signature} {_environment()}"
    return f"{function.__name__}.{_digest(key.encode())[:16]}.kernel"


def load(name: str) -> CompileResult | None:
    """The code in the first sound file of this name."""
    for path in (folder / name for folder in _folders()):
        try:
            checksum, _, content = path.read_bytes().partition(b"\n")
        except OSError:
            continue
        if checksum == _digest(name.encode() + content).encode():
            with global_compiler_lock:
                cpu_target.target_context.refresh()
                return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(content))
        _log.info("passing over %s, which is damaged", path)
    return None


def save(name: str, code: CompileResult) -> None:
    """In the first folder that can be written, if there is one."""
    content = dumps(code._reduce())
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(folder / name) as file:
                file.write(_digest(name.encode() + content).encode() + b"\n" + content)
            return


def _folders() -> list[Path]:
    """The one that ``NUMBA_CACHE_DIR`` names; or else the installation's, and then the user's."""
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return [Path(chosen, "bignpm")]
    return [_SOURCES / "__pycache__", Path(user_cache_dir("numba", appauthor=False), "bignpm")]


@functools.cache
def _environment() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(_SOURCES.rglob("*.py")))
    versions = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__
    return f"{_digest(sources)} {versions} {cpu_target.target_context.codegen().magic_tuple()}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
