"""Numba's compiler, with less of its work done twice.

Left to itself, Numba optimises each function that a kernel calls, makes machine code of it that
never runs, and does both again within each caller. Here only the finished kernel goes to LLVM.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


class _OptimisedWhole(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        pass


class _OnlyLinked(_OptimisedWhole):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def compile_kernel(
    function: Callable[..., Any], signature: tuple, allocates: bool, fastmath: set[str]
) -> compiler.CompileResult:
    """Machine code that Python can call, and that releases the GIL."""
    library = JITCodeLibrary if allocates else _OptimisedWhole  # those passes prune the counting
    options = {"nogil": True, "_nrt": allocates, "fastmath": fastmath or False}
    with global_compiler_lock, _no_garbage_collection():
        return _compile(function, signature, library, _flags(**options))


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes so many objects that Python would spend a sixth of its time on them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def helper(function: Callable[..., Any], inline: bool = False) -> Callable[..., Any]:
    """Let kernels call a function that allocates no array."""

    @functools.cache
    def compiled(signature: tuple) -> Any:
        options = {"_nrt": False, "fastmath": {"contract"}, "no_cpython_wrapper": True}
        flags: Any = _flags(**options, forceinline=inline)
        flags.no_compile = True
        return _compile(function, signature, _OnlyLinked, flags)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, args: tuple, _: dict) -> Any:
            return compiled(tuple(map(types.unliteral, args))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        code = compiled(signature.args)
        context.add_linking_libs([code.library])
        return context.call_internal(builder, code.fndesc, signature, args)

    infer_global(function, types.Function(Typing))
    return function


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `helper` so short that passing it many arrays would take longer than its work."""
    return helper(function, inline=True)


def _flags(**options: Any) -> compiler.Flags:
    options |= {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cpu_target.options.parse_as_flags(compiler.Flags(), options)


@global_compiler_lock
def _compile(
    function: Callable[..., Any], signature: tuple, kind: type, flags: compiler.Flags
) -> compiler.CompileResult:
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = kind(target.codegen(), function.__qualname__)
    library.enable_object_caching()
    return compiler.compile_extra(typing, target, function, signature, None, flags, {}, library)
