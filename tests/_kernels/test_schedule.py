"""Every order of sweeping a matrix gives SciPy's product."""

import numpy as np
import pytest
import scipy.sparse as sp

from bignpm._kernels import schedule, sparse, threads

pytestmark = pytest.mark.usefixtures("compiled")

N = 20_000


def banded(*offsets):
    rng = np.random.default_rng(0)
    bands = [rng.uniform(-0.4, 0.4, N - abs(offset)) for offset in offsets]
    return sp.diags_array(bands, offsets=offsets, format="csr")


def without_rows(matrix, empty):
    kept = sp.csr_array(sp.diags_array(1.0 - empty) @ matrix)
    kept.eliminate_zeros()
    return kept


ROWS = np.arange(N)
BLOCKED = {
    "diagonal": banded(0),
    "grid": banded(-150, -1, 0, 1, 150),
    "complex": (0.6 + 0.8j) * banded(-150, 0, 1),
    "looks ahead only": banded(1, 700),
    "looks behind only": banded(-700, -1),
    "empty rows": without_rows(banded(-90, 0, 90), (ROWS % 3 == 0) | (abs(ROWS - 9000) < 900)),
    "empty ends": without_rows(banded(-90, 0, 90), (ROWS < 500) | (ROWS > N - 500)),
}
SCATTERED = without_rows(
    0.2
    * sp.random_array(
        (4 * N, 4 * N), density=1 / N, random_state=np.random.default_rng(0), format="csr"
    )[:N, :N]
    + banded(0)[:, np.random.default_rng(0).permutation(N)],
    ROWS > N - 50,
)


@pytest.fixture(autouse=True)
def small_cache(monkeypatch):
    """Let matrices of modest size take the paths of large ones."""
    monkeypatch.setattr(schedule, "_FITS_IN_CACHE", 6e5)
    monkeypatch.setattr(schedule, "_ENTRIES_FOR_A_PART", 1000)
    monkeypatch.setattr(threads, "_WORK_FOR_A_THREAD", 1000)


def assert_recurrence(matrix, degree, width):
    rng = np.random.default_rng(degree)
    steps = rng.uniform(0.3, 0.9, (degree, 3))
    steps[0, 2] = 0
    previous = current = block = rng.standard_normal((N, width)).astype(matrix.dtype)
    for a, b, c in steps:
        previous, current = current, a * (matrix @ current + b * current) + c * previous
    for count in (1, 2, 3, 4):
        with threads.limit(count):
            result = sparse.polynomial(matrix, steps, block)
        assert abs(result - current).max() < 1e-12 * abs(current).max()


@pytest.mark.parametrize("degree", [1, 2, 13, 30])
@pytest.mark.parametrize("name", BLOCKED)
def test_several_steps_travel_down_a_band_together(name, degree):
    assert schedule.schedule_for(BLOCKED[name]).fused_steps > 1
    assert_recurrence(BLOCKED[name], degree, 4)


@pytest.mark.parametrize("width", [1, 4])
def test_rows_of_a_scattered_matrix_are_fetched_ahead(width):
    assert schedule.schedule_for(SCATTERED).scattered
    assert_recurrence(SCATTERED, 5, width)


def test_one_far_entry_keeps_the_steps_apart():
    periodic = banded(1 - N, -1, 0, 1)
    assert schedule.schedule_for(periodic).fused_steps == 1
    assert_recurrence(periodic, 7, 4)


def test_a_full_row_and_no_entries_at_all():
    row = sp.csr_array((np.full(N, 1e-3), (np.full(N, 7000), ROWS)), shape=(N, N))
    assert_recurrence(row + banded(0), 7, 4)
    assert_recurrence(sp.csr_array((N, N)), 7, 4)
