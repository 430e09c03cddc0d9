"""The eigensystem realisation algorithm, on responses that are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_models import assert_same_set

from bignpm._mor.impulse.era import realise

POLES = np.array([0.9, -0.7, 0.5 + 0.6j, 0.5 - 0.6j])


def impulse(model, steps):
    A, B, C = model
    return np.array([C @ np.linalg.matrix_power(A, step) @ B for step in range(steps)])


@pytest.mark.parametrize(("outputs", "inputs"), [(1, 1), (2, 3), (3, 1)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sum_of_modes_gives_its_poles_and_its_response_back(outputs, inputs, dtype):
    rng = np.random.default_rng(0)
    B, C = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(4, inputs), (outputs, 4)])
    B[3], C[:, 3], B[:2], C[:, :2] = B[2].conj(), C[:, 2].conj(), B[:2].real, C[:, :2].real
    poles = POLES if dtype is float else np.exp(0.2j) * POLES
    response = impulse((np.diag(poles), B, C), 400)
    model, error = realise(response.real if dtype is float else response, 1e-10)
    assert model.A.dtype == dtype
    assert error < 1e-10
    assert_allclose(impulse(model, 400), response, atol=1e-10)
    found = np.linalg.eigvals(model.A)
    assert_same_set(found[abs(found[:, None] - poles).argmin(axis=0)], poles, 1e-9)


def test_a_delay_takes_a_state_for_each_step():
    response = np.eye(100)[70].reshape(-1, 1, 1)
    model, error = realise(response, 1e-10)
    assert error < 1e-10 and model.order >= 71
    assert_allclose(impulse(model, 100), response, atol=1e-10)


def test_too_few_states_give_a_stable_model_and_its_true_error(monkeypatch):
    monkeypatch.setattr("bignpm._mor.impulse.era._MAX_STATES", 16)
    response = np.random.default_rng(0).normal(size=200) * 0.9 ** np.arange(200)
    model, error = realise(response.reshape(-1, 1, 1), 1e-10)
    assert model.order == 16 and abs(np.linalg.eigvals(model.A)).max() < 1
    misfit = impulse(model, 2000).ravel() - np.pad(response, (0, 1800))
    assert error == pytest.approx(abs(np.fft.fft(misfit)).max(), rel=0.1)
