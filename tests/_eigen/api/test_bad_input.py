"""Bad input is refused quickly, by name."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from promises import easy, opaque
from scipy.sparse.linalg import LinearOperator

import bignpm
from bignpm import dominant_subspace

A = easy().A
N = A.shape[0]


def operator(matvec, rmatvec=None, dtype=float):
    return LinearOperator((N, N), matvec, rmatvec, dtype=dtype)


@pytest.mark.parametrize(
    ("matrix", "error", "words"),
    [
        (np.ones((3, 4)), ValueError, "square"),
        (sp.eye_array(3, 4), ValueError, "square"),
        (opaque(np.ones((3, 4))), ValueError, "square"),
        (np.ones(3), ValueError, "square"),
        (np.ones((2, 2, 2)), ValueError, "square"),
        (np.ones((0, 0)), ValueError, "at least one row"),
        (np.diag([1, np.nan]), ValueError, "NaN or Inf"),
        (sp.diags_array([1, np.inf]), ValueError, "NaN or Inf"),
        (np.ma.masked_equal(np.eye(2), 0), ValueError, "masked"),
        ("matrix.mtx", TypeError, "not str"),
        (None, TypeError, "LinearOperator"),
        (np.negative, TypeError, "LinearOperator"),
    ],
)
def test_what_is_no_square_matrix(matrix, error, words):
    with pytest.raises(error, match=words):
        dominant_subspace(matrix, 1)
    with pytest.raises(error, match=words):
        bignpm.iterate(matrix, [1, 1])


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("r", 0, ValueError),
        ("r", N + 1, ValueError),
        ("r", 2.0, TypeError),
        ("r", True, TypeError),
        ("tol", -1e-3, ValueError),
        ("tol", np.nan, ValueError),
        ("tol", 1, ValueError),
        ("shift", np.inf, ValueError),
        ("shift", "1", TypeError),
        ("start", np.ones((N - 1, 2)), ValueError),
        ("start", np.ones((2, N)), ValueError),
        ("start", np.ones((N, 0)), ValueError),
        ("start", np.full(N, np.nan), ValueError),
        ("E", sp.eye_array(N - 1), ValueError),
        ("E", np.nan * sp.eye_array(N), ValueError),
        ("method", "arnoldi", ValueError),
        ("max_products", 0, ValueError),
        ("callback", 3, TypeError),
        ("time_limit", -1, ValueError),
        ("threads", 0, ValueError),
        ("solver", "cholesky", ValueError),
    ],
)
def test_a_wrong_option_is_named_before_any_product(name, value, error):
    untouched = operator(lambda x: pytest.fail("a product was taken"))
    with pytest.raises(error, match=rf"^{name} "):
        dominant_subspace(untouched, **{"r": 2, name: value})


@pytest.mark.parametrize("index", [-1, N, 2**31 - 1])
@pytest.mark.parametrize("layout", ["csr", "csc", "bsr", "coo"])
def test_sparse_indices_out_of_range(layout, index):
    broken = A.asformat(layout, copy=True)
    (broken.col if layout == "coo" else broken.indices)[7] = index
    with pytest.raises(ValueError, match="out of the range"):
        dominant_subspace(broken, 2)


def test_row_pointers_that_fall():
    broken = A.copy()
    broken.indptr[5] = 0
    with pytest.raises(ValueError, match="indptr"):
        dominant_subspace(broken, 2)


@pytest.mark.parametrize(("factor", "words"), [(np.nan, "NaN or Inf"), (1j, "dtype=complex")])
def test_an_operator_that_goes_wrong_in_mid_run(factor, words):
    calls = itertools.count()
    with pytest.raises(ValueError, match=words):
        dominant_subspace(operator(lambda x: A @ x * (factor if next(calls) > 50 else 1)), 4)


def test_a_missing_adjoint_is_refused_before_any_product():
    with pytest.raises(ValueError, match="rmatvec"):
        dominant_subspace(operator(lambda x: pytest.fail("a product was taken")), 4, left=True)


@pytest.mark.parametrize(
    "wrong",
    [operator(A.dot, A.dot), operator((1j * A).dot, (1j * A).T.dot, complex)],
    ids=["not transposed", "not conjugated"],
)
def test_an_rmatvec_that_is_not_the_adjoint(wrong):
    with pytest.raises(ValueError, match="not the adjoint"):
        dominant_subspace(wrong, 4, left=True)


@pytest.mark.parametrize("scale", [1e-315, 1e-307, 1e307])
@pytest.mark.parametrize("matrix", [easy(20).A, A], ids=["small", "large"])
def test_a_scale_at_the_edge_of_double_precision(matrix, scale):
    for form in (sp.csr_array, opaque):
        with pytest.raises(ValueError, match="scale it"):
            dominant_subspace(form(scale * matrix), 4)


def test_a_job_that_no_machine_holds():
    with pytest.raises(MemoryError, match=r"needs about .* GB"):
        dominant_subspace(LinearOperator((10**12, 10**12), lambda x: x, dtype=float), 3)


@pytest.mark.parametrize(("m", "error"), [(0, ValueError), (5, ValueError), (1.0, TypeError)])
def test_lowering_to_a_rank_that_is_not_there(m, error):
    with pytest.raises(error, match=r"^m "):
        dominant_subspace(np.diag([4, 3, 2, 1]), 4).lower(m)
