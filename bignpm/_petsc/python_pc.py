"""Keep a rank in step with the others after a preconditioner written in Python has raised on it.

An exception would take that rank out of PETSc's iteration, and leave the others waiting in it. So
the exception is held back and the result set to NaN, on which all ranks end the iteration together.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_APPLICATIONS = "apply", "applyTranspose", "applySymmetricLeft", "applySymmetricRight"


class HeldErrors:
    """What the guarded preconditioners of one solver have raised on this rank."""

    def __init__(self) -> None:
        self._errors: list[Exception] = []

    def guard(self, pc: Any) -> None:
        """Wrap the methods of the object that PETSc has made for ``-pc_type python``."""
        context = pc.getPythonContext() if pc.getType() == "python" else None
        if not hasattr(context, "__dict__"):
            return
        for name in _APPLICATIONS:
            if (method := getattr(context, name, None)) is not None:
                vars(context)[name] = self._guarded(method)

    @contextlib.contextmanager
    def raised_at_exit(self) -> Iterator[None]:
        """A block of calls to PETSc. The first held error replaces any that followed from it."""
        try:
            yield
        finally:
            if self._errors:
                first, self._errors = self._errors[0], []
                raise first

    def _guarded(self, apply: Callable[[Any, Any, Any], None]) -> Callable[[Any, Any, Any], None]:
        def guarded(pc: Any, x: Any, y: Any) -> None:
            try:
                apply(pc, x, y)
            except Exception as error:
                self._errors.append(error)
                y.array[:] = np.nan

        return guarded
