"""Compile a kernel when it is first called, and keep it on disk."""

import functools
import hashlib
import inspect
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding

# Without the compiler our loops would crawl, so callers turn to NumPy and SciPy instead.
JIT = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


class Kernel:
    """A function that is compiled for each kind of arguments, and runs without the GIL.

    Each kind has cache files of its own. Numba numbers the entries of a shared index without
    a lock, so ranks that compile different kinds at once could swap their machine code.
    """

    def __init__(self, function: Any, reorder_sums: bool) -> None:
        self._function = function
        self._options: dict[str, Any] = {
            "nogil": True,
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
        source = self._function
        if not JIT:
            return source
        tag = hashlib.sha256(f"{signature}{_environment()}".encode()).hexdigest()[:16]
        twin = types.FunctionType(source.__code__, source.__globals__)
        twin.__qualname__ = f"{source.__qualname__}_{tag}"
        try:
            return numba.njit(signature, cache=True, **self._options)(twin)
        except (RuntimeError, OSError):  # no cache folder can be written
            return numba.njit(signature, **self._options)(twin)


def kernel(*, reorder_sums: bool = False) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a `Kernel`. `reorder_sums` lets LLVM vectorise sums; NaN and Inf keep their meaning."""
    return lambda function: Kernel(function, reorder_sums)


def _kinds(arguments: tuple) -> tuple:
    """It runs at every call, so it is one comprehension."""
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
    """What else shapes the machine code. Numba itself notices edits to one file only."""
    folder = Path(inspect.getfile(Kernel)).parent
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    cpu = numba.config.CPU_NAME or binding.get_host_cpu_name()  # type: ignore[attr-defined]
    return f"{hashlib.sha256(sources).hexdigest()} {cpu}"
