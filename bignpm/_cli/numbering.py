"""The numbering in which a command computes, and the file that keeps it for a checkpoint."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bignpm._cli.job import Job
from bignpm._io.formats.npz import write_npz
from bignpm._io.read import read_variables
from bignpm._ordering import partition
from bignpm._util.atomic import atomic_write
from bignpm._util.types import Array, Matrix

_VERSION = 1  # of the file


class Matrices(NamedTuple):
    """The matrices of a problem that have a row for each state, or each degree of freedom."""

    A: Matrix  # or the stiffness
    E: Matrix = None  # or the mass
    damping: Matrix = None
    ports: tuple[Matrix, ...] = ()  # B and the transpose of C, and any others that are not square

    def renumbered(self, order: Array) -> "Matrices":
        """Row i of each is row ``order[i]`` of these."""
        A, E, damping = (M if M is None else M[order][:, order] for M in self[:3])
        return Matrices(A, E, damping, tuple(M[order] for M in self.ports))


def own_rows(
    job: Job, read: Callable[[], Matrices], checkpoint: Path | None
) -> tuple[Matrices, Array | None]:
    """This rank's rows of what the first one reads, and there the order of the file's states."""
    prepared = job.on_first(lambda: _prepared(read(), job.size, checkpoint))
    matrices, bounds, order = prepared or (None, None, None)
    return job.distribute(matrices, bounds), order


def _prepared(
    matrices: Matrices, parts: int, checkpoint: Path | None
) -> tuple[Matrices, Array | None, Array | None]:
    """The matrices in the order of the run, the bounds of the parts, and that order."""
    graph = partition.graph_of(matrices.A, matrices.E) if parts > 1 else None
    if checkpoint is not None and checkpoint.exists():
        order = _kept_order(checkpoint, matrices.A.shape[0])
    else:
        order = None if graph is None else partition.partitioning_order(graph, parts)
        if checkpoint is not None:
            _keep_order(checkpoint, order)
    bounds = None if graph is None else partition.balanced_bounds(graph, order, parts)
    return matrices if order is None else matrices.renumbered(order), bounds, order


def order_file(checkpoint: Path) -> Path:
    """The file that keeps the numbering of a checkpoint's states."""
    return checkpoint.with_name(f"{checkpoint.name}.bignpm-order")


def _keep_order(checkpoint: Path, order: Array | None) -> None:
    if order is None:
        order_file(checkpoint).unlink(missing_ok=True)  # of an earlier problem
    else:
        with atomic_write(order_file(checkpoint)) as file:
            write_npz(file, {"order_format": np.array(_VERSION), "order": order})


def _kept_order(checkpoint: Path, n: int) -> Array | None:
    """A wrong order is not misread: the checkpoint then fails to recognise the matrix."""
    if not (path := order_file(checkpoint)).exists():
        return None
    variables = read_variables(path)
    if not np.array_equal(version := variables.get("order_format", 0), _VERSION):
        raise ValueError(
            f"{path} has format version {version}, but this bignpm reads only {_VERSION}; "
            "upgrade bignpm, or remove it and the checkpoint"
        )
    order = variables.get("order", np.empty(0))
    if sp.issparse(order) or not np.array_equal(np.sort(order, axis=None), np.arange(n)):
        raise ValueError(
            f"{path} does not number these {n:,} states, so {checkpoint} is the checkpoint of "
            "another problem, or a damaged one; remove both, or choose another path"
        )
    return np.ravel(order).astype(np.intp)
