"""One of PETSc's linear solvers, set up for one matrix. What fails, fails on every rank."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from bignpm._parallel.layout import RowLayout
from bignpm._petsc import library
from bignpm._petsc.matrices import real_form, to_mat, with_diagonal
from bignpm._petsc.python_pc import HeldErrors
from bignpm._run.phases import phase, poll
from bignpm._util.errors import LinearSolveError
from bignpm._util.types import Array

# The codes of MUMPS, in INFOG(1).
_SINGULAR, _NO_MEMORY = (-6, -10), (-5, -7, -13, -19)
_WORKSPACE_TOO_SMALL = -8, -9, -11, -14, -15, -17, -20
_WORKSPACES = 30, 100, 400, 2000  # percent beyond its estimate, for delayed pivots
# With threads on its subtrees, MUMPS refuses a solve once the number of threads has changed.
_MUMPS = {"mat_mumps_icntl_48": 0}
_FACTORS = "lu", "cholesky"


class KSP:
    """`options` are defaults, which the database overrides unless `prefix` is another."""

    def __init__(
        self,
        layout: RowLayout,
        rows: sp.csr_array,
        name: str,
        options: dict[str, Any],
        prefix: str = library.PREFIX,
    ) -> None:
        self._PETSc = PETSc = library.load(layout)
        self._layout, self._name, self._options, self._prefix = layout, name, options, prefix
        self._comm, self._held = library.communicator(PETSc, layout), HeldErrors()
        self._is_complex = np.iscomplexobj(rows)
        self._in_pairs = self._is_complex and not library.is_complex(PETSc)
        with layout.collective():
            rows = with_diagonal(rows, layout.first_row)
            rows = real_form(rows) if self._in_pairs else rows
        with self._calling():
            PETSc.garbage_cleanup(self._comm)  # earlier factors are freed only by all ranks at once
        with self._calling():
            self._matrix = to_mat(PETSc, layout, rows, 1 + self._in_pairs)
        del rows
        for workspace in _WORKSPACES:
            self._options = _MUMPS | options | {"mat_mumps_icntl_14": workspace}
            if (code := self._set_up()) not in _WORKSPACE_TOO_SMALL:
                break
        self._require_success(code)

    @property
    def is_direct(self) -> bool:
        return self._ksp.getType() == "preonly" and self._ksp.getPC().getType() in _FACTORS

    @property
    def by_mumps(self) -> bool:
        """Whether it is a direct solve by that package, which can also be transposed."""
        return self.is_direct and self._mumps() is not None

    @property
    def method(self) -> str:
        """As messages name it."""
        pc = self._ksp.getPC()
        if self.is_direct:
            return f"PETSc's {pc.getType()} ({pc.getFactorSolverType()})"
        return f"PETSc's {self._ksp.getType()} with {pc.getType()}"

    def fill(self) -> tuple[float, float] | None:
        """The entries of the factors and the multiply-adds that they took, if MUMPS made them."""
        if (factors := self._mumps()) is None:
            return None
        entries = factors.getMumpsInfog(29)  # a negative count is in millions
        sides = 2 if self._ksp.getPC().getType() == "cholesky" else 1
        return sides * max(entries, -1e6 * entries), factors.getMumpsRinfog(3) / 2

    def negative_pivots(self) -> int | None:
        """The negative pivots of a symmetric factorisation by MUMPS, in a real build."""
        return None if (factors := self._mumps()) is None else factors.getMumpsInfog(12)

    def solve(self, block: Array, adjoint: bool = False, reduction: float | None = None) -> Array:
        """The solution, as far as it was found. An iteration aims at this `reduction`."""
        PETSc, ksp = self._PETSc, self._ksp
        columns = np.ascontiguousarray(
            (block.conj() if adjoint and not self._in_pairs else block).T
        )
        b = np.asarray(columns.view(float) if self._in_pairs else columns, PETSc.ScalarType)
        x = np.zeros_like(b)
        with self._calling():
            if reduction is not None and "ksp_rtol" not in library.given_options():
                ksp.setTolerances(rtol=min(reduction, 0.5))
            self._run(b, x, adjoint)
        if self._layout.any(
            ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
        ):
            raise LinearSolveError(self._failure("its preconditioner broke down"))
        x = np.asarray(x, float).view(complex) if self._in_pairs else x
        x = np.asarray(x if self._is_complex else x.real, block.dtype).T
        return x.conj() if adjoint and not self._in_pairs else x

    def _run(self, b: Array, x: Array, transposed: bool) -> None:
        """For the rows of b and x. Factors are read once for all; an iteration gains nothing."""
        PETSc, ksp, rows = self._PETSc, self._ksp, self._matrix.getSizes()[0]
        with contextlib.ExitStack() as views:

            def view(made: Any) -> Any:
                views.callback(made.destroy)
                return made

            # SuperLU_DIST corrupts the heap once the number of columns changes.
            if self.by_mumps and len(b) > 1:
                size = rows, (PETSc.DECIDE, len(b))
                pair = (PETSc.Mat().createDense(size, None, M.ravel(), self._comm) for M in (b, x))
                (ksp.matSolveTranspose if transposed else ksp.matSolve)(*map(view, pair))
                return
            for columns in zip(b, x, strict=True):
                poll(self._layout.max)
                pair = (PETSc.Vec().createWithArray(v, rows, comm=self._comm) for v in columns)
                (ksp.solveTranspose if transposed else ksp.solve)(*map(view, pair))

    def _set_up(self) -> int:
        """Returns the code of MUMPS, or 0."""
        with self._calling():
            self._ksp = ksp = self._PETSc.KSP().create(self._comm)
            ksp.setOptionsPrefix(self._prefix)
            ksp.setOperators(self._matrix)
            ksp.setFromOptions()
            self._held.guard(ksp.getPC())
            ksp.setErrorIfNotConverged(False)  # it could raise on one rank, and strand the others
            doing = "factoring" if self.is_direct else "setting up a preconditioner for"
            with phase(f"{doing} {self._name}"):
                library.set_up(self._PETSc, ksp)
        return 0 if (factors := self._mumps()) is None else min(factors.getMumpsInfog(1), 0)

    def _require_success(self, code: int) -> None:
        if code in _SINGULAR:
            raise np.linalg.LinAlgError("MUMPS met a zero pivot")
        if code in _NO_MEMORY + _WORKSPACE_TOO_SMALL:
            raise MemoryError(
                f"MUMPS has too little memory to factor {self._name} (error {code}); "
                'use more nodes, or pass solver="amg"'
            )
        if code or self._layout.any(self._ksp.getPC().getFailedReason()):
            cause = f"MUMPS reports error {code}" if code else "its set-up met a zero pivot"
            raise LinearSolveError(self._failure(cause))

    def _mumps(self) -> Any:
        pc = self._ksp.getPC()
        by_mumps = pc.getType() in _FACTORS and pc.getFactorSolverType() == "mumps"
        return pc.getFactorMatrix() if by_mumps else None

    def _failure(self, cause: str) -> str:
        return (
            f"{self.method} failed to solve with {self._name}: {cause}; "
            f"choose another method with the options -{library.PREFIX}*"
        )

    @contextlib.contextmanager
    def _calling(self) -> Iterator[None]:
        """No rank enters PETSc unless all do, and all hear of an error in it."""
        lent = library.defaults(self._PETSc, self._prefix, self._options)
        with self._layout.foreign_code("PETSc"), lent, self._held.raised_at_exit():
            try:
                yield
            except self._PETSc.Error as error:
                report = "\n".join([str(error), *getattr(error, "__notes__", [])])
                raise RuntimeError(
                    f"PETSc could not solve with {self._name}; check the options "
                    f"-{library.PREFIX}*, and that the build has MUMPS. It reports {report}"
                ) from error
