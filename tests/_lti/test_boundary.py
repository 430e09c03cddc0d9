"""Dirichlet rows left in the matrices, against the model without them."""

import field_models as models
import numpy as np
import pytest
import scipy.sparse as sp
from small_models import assert_same_set

from bignpm import ModelWarning, System, reduce


def with_boundary(*sides, columns_too=True):
    """M, K and a load with 1 on both diagonals at the boundary, and the model of the interior."""
    inner = np.pad(np.ones([side - 2 for side in sides[::-1]]), 1).ravel()
    rows, edge, free = sp.diags_array(inner), sp.diags_array(1 - inner), np.flatnonzero(inner)
    K = 3 * models.laplacian(*sides)
    M = sp.eye_array(len(inner)) - K / 40
    M, K = (sp.csr_array(rows @ X @ rows if columns_too else rows @ X) for X in (M, K))
    load = inner * np.linspace(0, 1, len(inner))
    interior = System(-K[free][:, free], load[free], load[free], E=M[free][:, free], dt=0)
    return M, K, edge, load, interior


@pytest.mark.parametrize("method", ["modal", "balanced"])
@pytest.mark.parametrize(
    ("sides", "columns_too"), [((24, 19), True), ((24, 19), False), ((60,), True)]
)
@pytest.mark.parametrize("form", ["implicit step", "continuous", "held", "discretised"])
def test_boundary_rows_take_no_states(method, sides, columns_too, form):
    M, K, edge, load, interior = with_boundary(*sides, columns_too=columns_too)
    system = System(-K - edge * (form != "held"), load, load, E=M + edge, dt=0)
    if form == "implicit step":
        system = System(M + edge, load, load, E=M + 1e-4 * K + edge, dt=1e-4)
        M, K, B = interior.E, -interior.A, interior.B
        interior = System(M, B, B.T, E=M + 1e-4 * K, dt=1e-4)
    elif form == "discretised":
        system, interior = (
            system.discretize(1e-4, "backward_diff"),
            interior.discretize(1e-4, "backward_diff"),
        )
    rom, expected = reduce(system, 3, method), reduce(interior, 3, method)
    assert_same_set(rom.poles, expected.poles, 1e-4)
    assert rom.error().peak == pytest.approx(expected.error().peak, rel=0.01)
    assert rom.to_full(np.ones(rom.n)).shape == (system.n,)


def test_an_unstable_boundary_is_not_left_out_in_silence():
    M, K, edge, load, _ = with_boundary(12, 10)
    with pytest.warns(ModelWarning, match="40 equations look like boundary conditions"):
        assert (
            reduce(System(edge - K, load, load, E=M + edge, dt=0), 3, "modal").poles.real.max() < 0
        )


def test_a_constant_disturbance_is_kept():
    A = sp.csr_array([[0.5, 0.1, 1], [0, 0.2, 0], [0, 0, 1]])
    system = System(A, [1, 1, 0], [1, 1, 0], E=sp.eye_array(3))
    assert reduce(system, 2, "balanced").poles[0] == pytest.approx(1)
