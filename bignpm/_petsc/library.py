"""Start PETSc without disturbing the caller, and read and lend to its options database."""

import contextlib
import ctypes
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from bignpm._parallel.layout import RowLayout
from bignpm._parallel.mpi_layout import MPIRowLayout
from bignpm._run.watchdog import watchdog
from bignpm._util.errors import import_extra

PREFIX = "bignpm_"  # of our options, as those of the caller's own solvers would not suit a shift
_BUILDS = (
    "; as that compiles PETSc, a ready build with MUMPS is quicker: the cluster's module, "
    "conda-forge's petsc4py or Debian's python3-petsc4py-real"
)


def started() -> ModuleType | None:
    """PETSc, if somebody has imported it."""
    return sys.modules.get("petsc4py.PETSc")


def load(layout: RowLayout) -> ModuleType:
    """PETSc, or on every rank an error that says how to get it."""
    with layout.collective():
        try:
            petsc4py = import_extra("petsc4py", "petsc")
        except ImportError as error:
            raise ImportError(f"{error}{_BUILDS}") from error.__cause__
    with layout.collective():
        if started() is None:
            # A start on all ranks of the job would wait for those that are not in this call.
            MPI = sys.modules.get("mpi4py.MPI")
            comm = MPI.COMM_SELF if MPI and MPI.COMM_WORLD.size > layout.size else None
            # PETSc would put a handler that aborts in the place of the caller's for SIGTERM.
            petsc4py.init(["bignpm", "-no_signal_handler"], comm=comm)
        return import_extra("petsc4py.PETSc", "petsc")


def has_mumps(layout: RowLayout) -> bool:
    """Whether there is a PETSc that can factor across ranks. A plain build by pip cannot."""
    try:
        return not layout.any(not load(layout).Sys.hasExternalPackage("mumps"))
    except ImportError:
        return False


def is_complex(PETSc: ModuleType) -> bool:
    """A build has one kind of number."""
    return np.dtype(PETSc.ScalarType).kind == "c"


def communicator(PETSc: ModuleType, layout: RowLayout) -> Any:
    return layout.comm if isinstance(layout, MPIRowLayout) else PETSc.COMM_SELF


def set_up(PETSc: ModuleType, ksp: Any) -> None:
    """``ksp.setUp()``, but without the GIL, which petsc4py would hold for a whole factorisation."""
    try:
        native = ctypes.CDLL(PETSc.__file__)
        function, message = native.KSPSetUp, native.PetscErrorMessage
    except (OSError, AttributeError):  # the platform does not look into a library's dependencies
        ksp.setUp()
        return
    with watchdog():
        try:
            code = function(ctypes.c_void_p(ksp.handle))
        except SystemError as wrapper:  # around what a preconditioner in Python has raised
            raise wrapper.__cause__ or wrapper from None
        if code:
            # Only petsc4py's own calls put the cause into its error.
            error, cause = PETSc.Error(code), ctypes.c_char_p()
            message(code, None, ctypes.byref(cause))
            error.add_note((cause.value or b"").decode(errors="replace"))
            raise error


def given_options() -> dict[str, str]:
    """The caller's options for our solvers, without their prefix."""
    if (PETSc := started()) is None:
        return {}
    ours = PETSc.Options().getAll().items()
    return {name.removeprefix(PREFIX): value for name, value in ours if name.startswith(PREFIX)}


@contextlib.contextmanager
def defaults(PETSc: ModuleType, prefix: str, options: dict[str, Any]) -> Iterator[None]:
    """Hold these in the database unless it has others. Inner solvers read only from there."""
    database = PETSc.Options(prefix)
    lent = [name for name in options if not database.hasName(name)]
    try:
        for name in lent:
            database[name] = options[name]
        yield
    finally:
        for name in lent:
            database.delValue(name)
