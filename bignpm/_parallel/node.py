"""What a rank must know of the machine under it: whom it shares cores with, and how it rounds."""

import functools
import hashlib
import os
from typing import Any

import numpy as np
import scipy.linalg

from bignpm._kernels.blas import one_blas_thread
from bignpm._kernels.threads import cores, within_quota

_RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")  # set by MPICH and Open MPI


def describe(comm: Any, MPI: Any) -> tuple[int, int, bool]:
    """This rank's share of the cores, the ranks on its node, and whether all round alike."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    masks = node.allgather(cores())
    node.Free()
    signature = _rounding_signature()
    alike = comm.allreduce(signature == comm.bcast(signature), MPI.LAND)
    return share_of_cores(cores(), masks, within_quota(len(cores()))), len(masks), alike


def share_of_cores(mine: set[int], masks: list[set[int]], quota: int) -> int:
    """How many of its cores a rank may use, given the cores of the communicator's ranks here.

    Ranks outside the communicator cannot be asked, so they are taken to use the same cores.
    A CPU `quota` below the rank's cores is that of a container, which all ranks here share.
    """
    launched = [int(value) for name in _RANKS_ON_NODE if (value := os.getenv(name, "")).isdecimal()]
    unseen = max([len(masks), *launched]) - len(masks)
    rivals = len(masks) if quota < len(mine) else sum(bool(mine & mask) for mask in masks)
    return max(1, quota // (unseen + rivals))


@functools.cache
def _rounding_signature() -> bytes:
    """Each rank solves the small problems for itself, and all must get the very same bits."""
    matrix = np.random.default_rng(0).standard_normal((40, 40))
    with one_blas_thread():
        T, Z = scipy.linalg.schur(matrix @ matrix)
    return hashlib.sha256(T.tobytes() + Z.tobytes()).digest()
