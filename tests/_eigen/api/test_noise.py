"""Operators of limited accuracy."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from promises import plate
from scipy.sparse.linalg import LinearOperator, cg

import bignpm
from bignpm import AccuracyWarning, ConvergenceError, NoGapWarning, dominant_subspace

pytestmark = pytest.mark.usefixtures("iterative")


def stepper(kind, m):
    """An inexact product, the exact eigenvalues from the top, and the size of the error."""
    (K, values), rng = plate(m), np.random.default_rng(0)
    n, A, state = len(values), sp.eye_array(len(values)) - 0.1 * K, rng.random(len(values))
    if kind == "inner solve":
        return lambda x: cg(sp.eye_array(n) + 2 * K, x, rtol=1e-6)[0], 1 / (1 + 2 * values), 1e-6

    def step(x):
        return A @ x + 0.3 * (x - state) ** 2

    products = {
        "finite difference": lambda x: (step(state + 1e-7 * x) - step(state)) / 1e-7,
        "single precision": lambda x: (A.astype("f") @ x.astype("f")).astype(float),
        "random errors": lambda x: A @ x * (1 + 1e-5 * rng.standard_normal(n)),
    }
    return products[kind], 1 - 0.1 * values, 1e-5 if kind == "random errors" else 1e-7


KINDS = ["inner solve", "finite difference", "single precision", "random errors"]


@pytest.mark.parametrize("m", [8, 30])
@pytest.mark.parametrize("kind", KINDS)
def test_the_accuracy_that_can_be_had_is_reached_and_reported(kind, m):
    product, values, error = stepper(kind, m)
    A = LinearOperator((len(values),) * 2, product, product, dtype=float)
    with pytest.warns(AccuracyWarning, match="relative error of about") as caught:
        found = dominant_subspace(A, 3, left=True)
    assert len(caught) == 1
    np.testing.assert_allclose(found.eigenvalues, values[:3], rtol=3 * error)
    image = np.column_stack([product(column) for column in found.basis.T])
    true = np.linalg.norm(image - found.basis @ found.projected, axis=0).max()
    assert max(true / 5, error / 1e3) < found.residual < 20 * error
    with pytest.warns(AccuracyWarning, match="relative error of about"):
        np.testing.assert_allclose(bignpm.eigsh(A, 3, which="LA")[0], values[2::-1], rtol=3 * error)
    with pytest.warns(AccuracyWarning, match="relative error of about"):
        if values[1] - values[2] < 20 * error:  # too narrow a gap to be told from the noise
            warnings.simplefilter("ignore", NoGapWarning)
        np.testing.assert_allclose(bignpm.eigsh(A, 2, which="LA")[0], values[1::-1], rtol=3 * error)


@pytest.mark.parametrize("kind", KINDS)
def test_a_tolerance_that_was_passed_is_met_or_raises(kind):
    product, values, error = stepper(kind, 8)
    A = LinearOperator((len(values),) * 2, product, dtype=float)
    assert dominant_subspace(A, 3, tol=100 * error).residual <= 100 * error
    with pytest.raises(ConvergenceError, match="raise tol") as failure:
        dominant_subspace(A, 3, tol=1e-11)
    np.testing.assert_allclose(failure.value.partial.eigenvalues, values[:3], rtol=3 * error)
    with pytest.raises(ConvergenceError, match="raise tol"):
        bignpm.eigs(A, 3, tol=1e-11)


@pytest.mark.parametrize("fault", [np.abs, np.tanh, lambda x: x + 0.01, lambda x: x + 0.1 * x**3])
def test_an_operator_that_is_plainly_not_linear_is_refused_at_once(fault):
    K, calls = plate(30)[0], []
    A = LinearOperator(K.shape, lambda x: calls.append(1) or K @ fault(x), dtype=float)
    with pytest.raises(ConvergenceError, match="check that the operator is linear"):
        dominant_subspace(A, 3)
    assert len(calls) < 15


def test_every_product_is_counted():
    (product, values, _), calls = stepper("inner solve", 30), []
    A = LinearOperator((len(values),) * 2, lambda x: calls.append(1) or product(x), dtype=float)
    with pytest.warns(AccuracyWarning):
        assert dominant_subspace(A, 3).products == len(calls)


def test_the_smallest_of_a_finite_difference_need_no_solve_with_it(iterative):
    (product, _, error), values = stepper("finite difference", 30), plate(30)[1]
    A = LinearOperator((len(values),) * 2, lambda x: 10 * (x - product(x)), dtype=float)
    with pytest.warns(AccuracyWarning):
        found = dominant_subspace(A, 2, which="SM")
    np.testing.assert_allclose(found.eigenvalues, values[:2], atol=10 * error)
    assert "shift-invert" not in iterative.text
