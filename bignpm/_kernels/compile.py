"""Which problems repay compiled kernels, and the compilation of each at its first call."""

import logging
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from bignpm._kernels import cache
from bignpm._kernels.pipeline import compile_kernel
from bignpm._run.phases import phase
from bignpm._run.run import announce_phase
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")

# Without the compiler our loops would crawl, so all is then left to NumPy and SciPy.
JIT = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
# Rows up to which NumPy and SuperLU solve most problems in the time that kernels take to load.
_SMALL = 12_000


def is_small(rows: int) -> bool:
    return rows <= _SMALL


def repays_compiling(rows: int) -> bool:
    """Whether a problem of this size runs on the kernels. Their cache has no say in that."""
    return JIT and rows > _SMALL


class Kernel:
    """A function that is compiled for each kind of arguments, and runs without the GIL."""

    def __init__(self, function: Any, reorder_sums: bool, allocates: bool) -> None:
        self._function, self._allocates = function, allocates
        self._fastmath = {"reassoc", "contract"} if reorder_sums else set()
        self._compiled: dict[tuple, Callable[..., Any]] = {}

    def __call__(self, *args: Any) -> Any:
        return self.compiled_for(*args)(*args)

    def compiled_for(self, *args: Any) -> Callable[..., Any]:
        """The machine code for arguments like these. It does not check their types again."""
        if (compiled := self._compiled.get(kind := _kinds(args))) is None:
            compiled = self._compiled[kind] = self._compile(tuple(map(numba.typeof, args)))
        return compiled

    def _compile(self, signature: tuple) -> Callable[..., Any]:
        name = cache.file_name(self._function, signature)
        code: Any = cache.load(name)
        if code is None:
            _log.debug("compiling %s", name)
            with phase("compiling kernels"):
                announce_phase()
                code = compile_kernel(self._function, signature, self._allocates, self._fastmath)
            cache.save(name, code)
        return code.entry_point


def kernel(
    *, reorder_sums: bool = False, allocates: bool = False
) -> Callable[[Callable[..., Any]], Kernel]:
    """Make a `Kernel`. `reorder_sums` lets LLVM vectorise sums; NaN and Inf keep their meaning.

    Only one that `allocates` arrays counts references, which takes time to compile and to run.
    """
    return lambda function: Kernel(function, reorder_sums, allocates)


def read_only(array: Array) -> Array:
    """A view for a kernel, which would otherwise be compiled again for a caller's read-only one."""
    view = array.view()
    view.flags.writeable = False
    return view


def csr_arrays(matrix: Any) -> tuple[Array, ...]:
    """Its row starts, columns and entries, in one kind for any index type, and read-only."""
    starts, columns = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    return tuple(map(read_only, (starts, columns, matrix.data)))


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
