"""Real modes with static correction, and the Craig–Bampton method."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from vibrating import SIZE, assert_fits, bar, reduced, squares, states, true_errors

from benchmarks import structures
from bignpm import System, reduce

BAND = 0, 4e4


def test_the_modes_of_the_band_and_the_static_response():
    (K, M, *_), B = bar(clamped=True)
    rom = reduced(M, 1e-6 * K, K, B, method="modal", band=BAND)
    natural = squares(K, M)
    count = np.sum(natural < BAND[1] ** 2)
    assert (rom.method, rom.n) == ("modal", 2 * (count + 2))
    assert_allclose(rom.structure.K.diagonal()[:count], natural[:count], rtol=1e-9)
    assert_allclose(rom.frequency_response(0.0), B.T @ states(M, None, K, B, [0])[0], rtol=1e-8)
    modes = rom.to_full(np.eye(rom.n)[:count])[:, : len(B)].T
    assert_allclose(K @ modes, M @ modes * natural[:count], atol=1e-5 * abs(K @ modes).max())
    report, errors = true_errors(rom, M, 1e-6 * K, K, B)
    assert errors.max() <= report.pointwise <= 1.1 * errors.max()
    assert_fits(rom.truncate(max_error=1e-4), M, 1e-6 * K, K, B, max_error=1e-4)
    fewer = rom.lower(10)
    assert_allclose(fewer.structure.K.diagonal()[:3], natural[:3], rtol=1e-9)
    assert_allclose(fewer.frequency_response(0.0), rom.frequency_response(0.0), rtol=1e-8)


def ends(part):
    return np.flatnonzero(np.isin(part.nodes[:, 0].round(9), [0, SIZE[0]]).repeat(3))[::-1]


def test_the_matrices_are_those_of_the_textbook():
    part, B = bar()
    K, M, outer = part.K.toarray(), part.M.toarray(), ends(part)
    inner = np.setdiff1d(np.arange(len(B)), outer)
    values, modes = scipy.linalg.eigh(K[inner][:, inner], M[inner][:, inner])
    count, size = np.sum(values < BAND[1] ** 2), len(outer)
    basis = np.zeros((len(B), size + count))
    basis[outer, :size], basis[inner, size:] = np.eye(size), modes[:, :count]
    basis[inner, :size] = -np.linalg.solve(K[inner][:, inner], K[inner][:, outer])
    rom = reduced(M, None, K, B, interface=outer, band=BAND)
    m, _, k, *_ = rom.structure
    assert (rom.method, len(m)) == ("craig-bampton", size + count)
    assert_allclose(k, basis.T @ K @ basis, atol=1e-9 * abs(k).max())
    assert_allclose(abs(m), abs(basis.T @ M @ basis), atol=1e-5)
    fields = rom.to_full(np.eye(rom.n)[: len(m)])[:, : len(B)].T
    assert_allclose(fields[outer], np.eye(size, len(m)), atol=1e-9)
    assert rom.lower(2 * size).n == 2 * size  # Guyan's condensation
    with pytest.raises(ValueError, match=f"at least {2 * size} states"):
        rom.lower(2 * size - 2)


def test_two_superelements_join_to_the_whole():
    part, B = bar()
    nodes, size = part.nodes, 27
    left, right = (np.flatnonzero(np.isclose(nodes[:, 0], x).repeat(3)) for x in (0, SIZE[0]))
    halves = [
        reduced(part.M, None, part.K, B, interface=side, band=(0, 6e4)).structure
        for side in (right, left)
    ]
    count = sum(len(half.M) for half in halves) - size
    M, K = np.zeros((2, count, count))
    places = np.arange(len(halves[0].M)), np.r_[:size, len(halves[0].M) : count]
    for half, place in zip(halves, places, strict=True):
        M[np.ix_(place, place)] += half.M
        K[np.ix_(place, place)] += half.K
    whole = structures.bricks(np.array([24, 2, 2]), np.multiply(SIZE, (2, 1, 1)))
    assert_allclose(squares(K, M)[6:18], squares(whole.K, whole.M)[6:18], rtol=5e-3)


def test_max_error_adds_vectors_and_keeps_the_interface():
    (K, M, *_), B = bar()
    model, rows = (M, 1e-6 * K, K, B), ends(bar()[0])
    rom = reduced(*model, interface=rows, band=BAND, max_error=1e-3)
    assert_fits(rom, *model)
    k = rom.structure.K
    assert abs(k[: len(rows), len(rows) :]).max() < 1e-8 * abs(k).max()
    assert_allclose(rom.structure.B[: len(rows), 1], B[rows, 1], atol=1e-9)
    assert reduced(*model, interface=rows, r=2 * len(rows) + 10).n == 2 * len(rows) + 10


def test_an_interface_by_node_and_direction():
    (K, M, nodes, _), B = bar(clamped=True)
    dofs = np.column_stack([np.arange(len(nodes)).repeat(3) + 501, np.tile([1, 2, 3], len(nodes))])
    system = System.second_order(M, None, K, B, dofs=dofs)
    named = reduce(system, interface=[(600, "z"), (550, "all"), 7], band=BAND)
    plain = reduce(system, interface=[299, 147, 148, 149, 7], band=BAND)
    assert np.array_equal(named.structure.K, plain.structure.K)
    assert named.dofs[:6].tolist() == [
        [600, 3],
        [550, 1],
        [550, 2],
        [550, 3],
        [503, 2],
        [90_000_001, 0],
    ]
    for interface, message in [
        ([(7, 1)], "no degree of freedom"),
        ([(600, "rx")], "only 1, 2, 3"),
        ([(600, "up")], "direction"),
        ([3, 3], "twice"),
        ([-1], "from 0"),
        ([], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            reduce(system, interface=interface, band=BAND)
    with pytest.raises(TypeError, match="flatnonzero"):
        reduce(system, interface=np.ones(len(B), bool), band=BAND)


def test_an_interface_that_leaves_a_rigid_motion_or_is_fixed():
    (K, M, *_), B = bar()
    with pytest.raises(ValueError, match="does not hold the structure"):
        reduced(M, None, K, B, interface=[0, 1, 2], band=BAND)
    held = K + sp.diags_array(1e36 * (np.arange(len(B)) < 27))
    with pytest.raises(ValueError, match="row 5, which a penalty"):
        reduced(M, None, held, B, interface=[5], band=BAND)
    rom = reduced(M, None, held, B, interface=[200], band=BAND)
    assert rom.to_full(np.eye(rom.n)[0])[200] == pytest.approx(1)
    with pytest.raises(ValueError, match="go together"):
        reduced(M, None, K, B, method="craig-bampton", band=BAND)
