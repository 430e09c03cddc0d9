"""Compile a kernel when it is first called, and keep it on disk."""

import contextlib
import functools
import hashlib
import inspect
import logging
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.serialize import dumps
from numba.extending import register_jitable

from bignpm._util.atomic import atomic_write
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")

# Without the compiler our loops would crawl, so callers turn to NumPy and SciPy instead.
JIT = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


class Kernel:
    """A function that is compiled for each kind of arguments, and runs without the GIL."""

    def __init__(self, function: Any, reorder_sums: bool, allocates: bool) -> None:
        self._function = function
        self._options: dict[str, Any] = {
            "nogil": True,
            "_nrt": allocates,
            "error_model": "numpy",
            "no_cfunc_wrapper": True,
            "fastmath": {"reassoc", "contract"} if reorder_sums else False,
        }
        self._compiled: dict[tuple, Callable[..., Any]] = {}

    def __call__(self, *args: Any) -> Any:
        return self.compiled_for(*args)(*args)

    def compiled_for(self, *args: Any) -> Callable[..., Any]:
        """The machine code for arguments like these."""
        if (compiled := self._compiled.get(kind := _kinds(args))) is None:
            compiled = self._compiled[kind] = self._compile(tuple(map(numba.typeof, args)))
        return compiled

    def _compile(self, signature: tuple) -> Callable[..., Any]:
        if not JIT:
            return self._function
        compiled: Any = numba.njit(**self._options)(self._function)
        with contextlib.suppress(RuntimeError, OSError):  # no cache folder can be written
            compiled.enable_caching()
            stem = Path(compiled.stats.cache_path, self._function.__name__)
            compiled._cache._cache_file = _CheckedFiles(stem, self._function.__module__)
        with contextlib.suppress(OSError):  # only the saving has failed, as on a full disk
            compiled.compile(signature)
        compiled.disable_compile()
        return compiled


class _CheckedFiles:
    """A kernel's machine code on disk: one file for each of Numba's keys, with a checksum.

    It stands in for Numba's own files, which are neither synced nor checked, so that a crash can
    leave them to fail or to run as garbage. They also share an index without a lock, so ranks
    that compile different kinds at once could swap their machine code.
    """

    def __init__(self, stem: Path, module: str) -> None:
        self._stem, self._module = stem, module

    def load(self, key: tuple) -> Any:
        """None makes Numba compile the kernel and save it, over a damaged file too."""
        path = self._path(key)
        try:
            checksum, _, content = path.read_bytes().partition(b"\n")
        except OSError:
            return None
        if checksum != _digest(path.name.encode() + content).encode():
            _log.info("compiling a kernel again, because %s is damaged", path)
            return None
        return pickle.loads(content)

    def save(self, key: tuple, code: Any) -> None:
        path, content = self._path(key), dumps(code)
        with atomic_write(path) as file:
            file.write(_digest(path.name.encode() + content).encode() + b"\n" + content)

    def _path(self, key: tuple) -> Path:
        tag = _digest(f"{self._module} {key} {_environment()}".encode())[:16]
        return self._stem.with_suffix(f".{tag}.kernel")


def kernel(
    *, reorder_sums: bool = False, allocates: bool = True
) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a `Kernel`. `reorder_sums` lets LLVM vectorise sums; NaN and Inf keep their meaning.

    One that never `allocates` an array is spared the counting of references, as a `helper` is.
    """
    return lambda function: Kernel(function, reorder_sums, allocates)


# Functions for kernels to call. Passing many arrays can take longer than the work of a short one.
_HELPER = {
    "_nrt": False,
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
helper, inlined = register_jitable(**_HELPER), register_jitable(**_HELPER, forceinline=True)


def csr_arrays(matrix: Any) -> tuple[Array, ...]:
    """Its row starts, columns and entries, in one kind for any index type, and read-only."""
    starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    return tuple(np.broadcast_to(each, each.shape) for each in (starts, columns, matrix.data))


def _kinds(arguments: tuple) -> tuple:
    """The types of a kernel's arguments. This runs at every call, so it is one comprehension."""
    return tuple(
        [
            (each.dtype, each.ndim, each.flags.num & _LAYOUT_FLAGS)
            if isinstance(each, np.ndarray)
            else (_kinds(each) if isinstance(each, tuple) else type(each))
            for each in arguments
        ]
    )


_LAYOUT_FLAGS = 0x1 | 0x2 | 0x400  # row-major, column-major, writeable


@functools.cache
def _environment() -> str:
    """What shapes the machine code, besides the types and the CPU that Numba's key holds."""
    folder = Path(inspect.getfile(Kernel)).parent
    sources = b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py")))
    versions = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), numba.__version__
    return f"{_digest(sources)} {versions}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
