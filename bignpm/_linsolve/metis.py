"""Nested dissection by METIS, which is kept from leaving marks on the process."""

import functools
import importlib.util

import numpy as np
import scipy.sparse as sp

from bignpm._util.types import Array


@functools.cache
def installed() -> bool:
    """Whether pymetis is there: it has no wheels for some platforms."""
    return importlib.util.find_spec("pymetis") is not None


def nested_dissection(graph: sp.csr_array) -> Array:
    """The vertices of a symmetric graph without loops, in the order of their elimination."""
    import pymetis

    if not graph.nnz:
        return np.arange(graph.shape[0])
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
    return np.array(pymetis.nested_dissection(adjacency)[0], np.int64)
