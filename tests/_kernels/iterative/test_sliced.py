"""Products in the sliced format against SciPy's."""

import numpy as np
import pytest
import scipy.sparse as sp
from blocks import gaussian
from numpy.testing import assert_allclose

from bignpm._kernels.iterative.sliced import SlicedMatrix


@pytest.mark.parametrize("rows", [1, 4, 203])
@pytest.mark.parametrize(("entries", "vectors"), ["ff", "df", "FF", "DF"])
@pytest.mark.parametrize("compiled", [False, True])
def test_rows_of_any_length_in_any_precision(rows, entries, vectors, compiled):
    field = complex if entries.isupper() else float
    dense = gaussian((rows, 50), field) * (gaussian((rows, 50), float, 1) > 1)
    dense[1::7], dense[2::31] = 0, 1
    block = gaussian((50, 2), field, 2).astype(vectors, order="C")
    plus = gaussian((rows, 2), field, 3).astype(entries, order="C")
    matrix, tol = SlicedMatrix(sp.csr_array(dense), entries, compiled), 100 * np.finfo(entries).eps
    assert_allclose(matrix.times(block), dense @ block, rtol=0, atol=tol)
    assert_allclose(matrix.times(block, plus), dense @ block + plus, rtol=0, atol=tol)
