"""Residuals in extended precision, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import bignpm
from bignpm._lti.system import state_space
from bignpm._mor.confirm import _precise_response
from bignpm._operators.precise import precise_residual

EPS, N = np.finfo(float).eps, 30


def exact(matrix):
    """The real form of a complex matrix, in fractions."""
    M = np.atleast_2d(matrix)
    return np.vectorize(Fraction)(np.block([[M.real, -M.imag], [M.imag, M.real]]).astype(object))


@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("decades", [0, 40])
def test_a_residual_that_is_all_cancellation_keeps_its_digits(with_mass, decades):
    rng, point = np.random.default_rng(0), np.exp(0.3j)
    units = 10.0 ** rng.uniform(-decades, decades, N)

    def matrix():
        entries = rng.standard_normal((N, 2 * N)).view(complex) * (rng.random((N, N)) < 0.3)
        entries[3] = 0
        return units[:, None] * entries / units

    A, E = matrix(), matrix() if with_mass else np.eye(N)
    X = units[:, None] * rng.standard_normal((N, 4)).view(complex)
    X[5], B = 0, np.zeros((N, 2))
    A[:, 0] += (point * (E @ X[:, 0]) - A @ X[:, 0]) / X[0, 0]  # makes the first residual tiny
    truth = exact(A) @ exact(X) - exact(point * np.eye(N)) @ (exact(E) @ exact(X))
    truth = truth[:N, :2].astype(float) + 1j * truth[N:, :2].astype(float)
    found = precise_residual(sp.csr_array(A), sp.csr_array(E) if with_mass else None, point, B, X)
    terms = (abs(A) + abs(E)) @ abs(X).max(axis=1, keepdims=True)
    assert (abs(found - truth) <= 4 * EPS * abs(truth) + 1e-5 * EPS * terms).all()


def test_a_fine_beam_is_solved_to_full_precision_where_longdouble_is_a_double(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    monkeypatch.setattr(np, "clongdouble", np.complex128)
    n = 2000
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    load = np.eye(n, 1)
    system = state_space(bignpm.System(sp.csr_array(-T @ T), load, load.T, dt=0))
    truth = n * (2 * n + 1) / 6 / (n + 1)  # the squared length of T⁻¹e₁ = (n, ..., 1) / (n + 1)
    assert _precise_response(system, 0j)[0, 0] == pytest.approx(truth, rel=1e-13)
