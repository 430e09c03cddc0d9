"""What spectrum slicing knows at any moment, which is also what a checkpoint holds of it."""

from dataclasses import dataclass, field

import numpy as np

from bignpm._run.document import Block, Document
from bignpm._util.types import Array


@dataclass(eq=False)
class Recurrence:
    """The coefficients of a block Lanczos run at one shift."""

    start: Array  # the coordinates of the random start block in the first block of the basis
    blocks: Array  # for each step: a diagonal block of the tridiagonal matrix, over the one below
    overdue: int = 0  # steps that were taken only to show that no eigenvalue is missing

    @property
    def width(self) -> int:
        return len(self.start)

    @property
    def size(self) -> int:
        """The order of the tridiagonal matrix. The basis has one more block."""
        return len(self.blocks) * self.width


@dataclass(eq=False)
class Slices:
    """The modes that are locked, the inertia at each shift, and the run that is under way."""

    vectors: Array  # E-orthonormal: the locked modes, the basis of the run, and room
    counts: list[tuple[float, int]]  # each shift, with the negative eigenvalues of A − σE
    values: Array = field(default_factory=lambda: np.zeros(0))  # of the locked modes
    errors: Array = field(default_factory=lambda: np.zeros(0))  # bounds on those of the values
    guesses: Array = field(default_factory=lambda: np.zeros(0))  # at other eigenvalues
    last_yield: int = 0  # the modes that the latest run has converged
    fruitless: int = 0  # runs in a row that have added no mode
    complete: bool = False  # whether no wanted eigenvalue is missing
    run: Recurrence | None = None
    rough: int = 0  # the last so many of the locked modes are still to be polished
    dominated: bool = False  # whether those of the latest run dwarfed all others at its shift
    sigma: float = 0.0  # of the latest run

    def dump(self) -> Document:
        run = self.run
        used = len(self.values) + (run.size + run.width if run else 0)
        return vars(self) | {"vectors": Block(self.vectors, used), "run": run and vars(run)}

    @classmethod
    def load(cls, saved: Document) -> "Slices":
        counts = [(sigma, negative) for sigma, negative in saved["counts"]]
        fields: Document = {"counts": counts, "run": saved["run"] and Recurrence(**saved["run"])}
        return cls(**saved | fields)
