"""What test_portability_on_ranks.py runs on every rank."""

import math
import sys
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from mpi_cases import TANGLE, is_last, main, mine, own_operator, spread, whole

import bignpm
from bignpm._operators.precise import precise_residual


def operator_raises(comm, folder):
    def spoil(product):
        if is_last(comm):
            raise ZeroDivisionError("after the exchange")
        return product

    with pytest.raises(ZeroDivisionError, match="after the exchange"):
        bignpm.dominant_subspace(own_operator(TANGLE, comm, spoil), 4)


def plant_raises(comm, folder):
    A = sp.diags_array(np.r_[1.1, np.linspace(0.5, 0.1, 39)], format="csr")
    ports = np.ones(40)[mine(40, comm)]

    def plant(k):
        if k == 30 and is_last(comm):
            raise ZeroDivisionError("at step 30")
        return bignpm.System(spread(A, comm), ports, ports)

    with pytest.raises(ZeroDivisionError, match="at step 30"):
        bignpm.closed_loop(plant, bignpm.Controller(plant, 1), ports, 40)


def norms_of_any_size(comm, folder):
    layout = spread(TANGLE, comm).layout
    sizes = np.r_[0, 5e-324, 10.0 ** np.arange(-320, 308, 7), np.inf, np.nan]
    for ratio in 0.75, 1e-5, 1e-200:
        expected = [math.hypot(size, ratio * size) for size in sizes]
        with mock.patch.object(np, "longdouble", float):
            found = layout.hypot(sizes * ratio**comm.rank)
        np.testing.assert_allclose(found, expected, rtol=5e-16, atol=5e-324)


def precise_residuals(comm, folder):
    n = TANGLE.shape[0]
    E, rows = sp.eye_array(n, format="csr") + 0.1 * TANGLE.T, mine(n, comm)
    X = np.random.default_rng(0).standard_normal((n, 4)).view(complex)
    B = 0.3j * (E @ X) - TANGLE @ X
    found = precise_residual(spread(TANGLE, comm), spread(E, comm), 0.3j, B[rows], X[rows])
    expected = precise_residual(TANGLE, E, 0.3j, B, X)
    np.testing.assert_allclose(whole(found, comm), expected, atol=1e-3 * abs(expected).max())


if __name__ == "__main__":
    main(globals(), *sys.argv[1:])
