"""The compiled kernels against NumPy, SciPy and LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from blocks import assert_orthonormal, both_fields, gaussian
from numpy.testing import assert_allclose, assert_array_equal

from bignpm import gallery
from bignpm._kernels import tall, threads
from bignpm._kernels.roots import eigenpairs
from bignpm._linalg.orthogonalise import polar
from bignpm._linsolve.build import as_operator
from bignpm._parallel.layout import RowLayout

pytestmark = pytest.mark.usefixtures("compiled")


def inverse_sqrt(gram):
    values, vectors = eigenpairs(gram)
    return (vectors / np.sqrt(values)) @ vectors.conj().T


@both_fields
@pytest.mark.parametrize("order", [1, 2, 7, 32, 33])
@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_inverse_square_root_at_any_scale(dtype, order, scale):
    block = gaussian((3 * order, order), dtype)
    gram = block.conj().T @ block
    expected = np.linalg.inv(scipy.linalg.sqrtm(gram).astype(dtype))  # SciPy 1.14 widens it
    assert_allclose(inverse_sqrt(scale * gram) * np.sqrt(scale), expected, rtol=0, atol=1e-13)


@both_fields
def test_inverse_square_root_of_a_graded_matrix(dtype):
    block = gaussian((40, 6), dtype) * np.geomspace(1, 1e-40, 6)
    assert_orthonormal(block @ inverse_sqrt(block.conj().T @ block))


@both_fields
@pytest.mark.parametrize("n", [3, 1000, 9001])
@pytest.mark.parametrize("widths", [(1, 1), (4, 2), (5, 3), (2, 7), (19, 8)])
@pytest.mark.parametrize("order", "CF")
def test_gram_matrices_and_updates(dtype, n, widths, order):
    left, right = (gaussian((n, width), dtype, width, order) for width in widths)
    assert_allclose(tall.gram(left, right), left.conj().T @ right, rtol=0, atol=1e-13 * n)
    assert_allclose(tall.squared_norms(left), np.linalg.norm(left, axis=0) ** 2, rtol=1e-13)
    small = gaussian(widths, dtype)
    assert_allclose(tall.combine(left, small), left @ small, rtol=0, atol=1e-13)


@both_fields
def test_an_update_may_overwrite_its_block(dtype):
    block, small = gaussian((9001, 7), dtype), gaussian((7, 3), dtype)
    expected = np.c_[block[:, :2], block @ small, block[:, 5:]]
    tall.combine(block, small, out=block[:, 2:5])
    assert_allclose(block, expected, rtol=0, atol=1e-13)


def test_a_real_block_with_complex_coefficients():
    block, small = gaussian((2000, 4)), gaussian((4, 2), complex)
    assert_allclose(tall.combine(block, small), block @ small, rtol=0, atol=1e-13)


def untidy_matrix(n, dtype, index):
    """Empty rows, a full row, and unsorted and repeated columns."""
    rng = np.random.default_rng(0)
    lengths = rng.integers(0, 9, n)
    lengths[[0, n // 2, -1]] = 0, n, 0
    indptr = np.r_[0, lengths.cumsum()].astype(index)
    indices = rng.integers(0, n, indptr[-1]).astype(index)
    A = sp.csr_array((gaussian(indices.shape, dtype) / 4, indices, indptr), shape=(n, n))
    assert A.indices.dtype == index
    return A


def recurrence(A, steps, block):
    previous = current = block
    for a, b, c in steps:
        previous, current = current, a * (A @ current + b * current) + c * previous
    return current


@pytest.mark.parametrize(
    ("dtype", "index", "width"),
    [
        *((float, np.int32, width) for width in (1, 2, 3, 8, 11, 16)),
        *((complex, np.int32, width) for width in (1, 4, 9)),
        (float, np.int64, 8),
    ],
)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("degree", [1, 4, 5])
def test_the_fused_recurrence(dtype, index, width, order, degree):
    A, block = untidy_matrix(6007, dtype, index), gaussian((6007, width), dtype, order=order)
    steps = gaussian((degree, 3), dtype, order="C")
    steps[0, 2] = 0
    expected, before = recurrence(A, steps, block), block.copy()
    result = as_operator(A).polynomial(steps, block)
    assert_allclose(result, expected, rtol=0, atol=1e-13 * abs(expected).max())
    assert_array_equal(block, before)


@pytest.mark.parametrize(("of_matrix", "of_block"), [(float, complex), (complex, float)])
def test_products_that_mix_real_and_complex(of_matrix, of_block):
    A, block = untidy_matrix(1500, of_matrix, np.int32), gaussian((1500, 4), of_block)
    operator = as_operator(A)
    assert_allclose(operator.apply(block), A @ block, rtol=0, atol=1e-12)
    assert_allclose(operator.adjoint().apply(block), A.conj().T @ block, rtol=0, atol=1e-12)


def test_results_do_not_depend_on_the_number_of_threads():
    A, block = gallery.markov(80_000), gaussian((80_000, 8))
    steps = np.array([[1.0, 0.0, 0.0]] + 6 * [[2.0, -0.1, -1.0]])
    results = []
    for count in (1, 2, 5):
        with threads.limit(count):
            product = np.asfortranarray(as_operator(A).polynomial(steps, block))
            results.append((product, tall.gram(block, product), *polar(RowLayout(80_000), product)))
    assert_allclose(results[0][0], recurrence(A, steps, block), rtol=0, atol=1e-11)
    for result in results[1:]:
        for ours, single in zip(result, results[0], strict=True):
            assert_array_equal(ours, single)
