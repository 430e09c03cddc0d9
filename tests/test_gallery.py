import numpy as np
import pytest
import scipy.linalg

from bignpm import gallery

SHAPES = [(40,), (12, 9), (7, 6, 5)]


@pytest.mark.parametrize("shape", SHAPES)
def test_heat_has_its_closed_form_eigenvalues(shape):
    dense = scipy.linalg.eigvals(gallery.heat(shape).toarray())
    closed_form = gallery.heat_eigenvalues(shape)
    np.testing.assert_allclose(np.sort(closed_form), np.sort(dense.real), atol=1e-9)
    assert (np.diff(np.abs(closed_form)) <= 0).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_the_generator_has_its_closed_form_eigenvalues(shape):
    dense = scipy.linalg.eigvals(gallery.convection_diffusion(shape).toarray())
    closed_form = gallery.convection_diffusion_eigenvalues(shape)
    np.testing.assert_allclose(closed_form, np.sort(dense.real)[::-1], atol=1e-9)


def test_a_grid_too_coarse_for_its_convection_has_complex_eigenvalues():
    dense = scipy.linalg.eigvals(gallery.heat((2,)).toarray())
    np.testing.assert_allclose(np.sort_complex(gallery.heat_eigenvalues((2,))), np.sort(dense))


def test_oscillators_turn_every_heat_eigenvalue_both_ways():
    dense = scipy.linalg.eigvals(gallery.oscillators((8, 7), angle=0.3).toarray())
    expected = np.outer(gallery.heat_eigenvalues((8, 7)), np.exp([0.3j, -0.3j])).ravel()
    assert np.abs(dense[:, None] - expected).min(axis=0).max() < 1e-10


def test_the_chain_is_stochastic_with_one_slow_mode_for_each_group():
    P = gallery.markov(400, groups=4).toarray()
    moduli = np.sort(np.abs(scipy.linalg.eigvals(P)))[::-1]
    np.testing.assert_allclose(P.sum(axis=1), 1)
    assert P.min() >= 0
    assert moduli[3] > 0.85 > 0.5 > moduli[4]


def test_the_random_network_fills_the_unit_disk_and_follows_its_seed():
    moduli = np.abs(scipy.linalg.eigvals(gallery.disk(400).toarray()))
    assert 0.95 < moduli.max() < 1.15
    assert (gallery.disk(400) != gallery.disk(400)).nnz == 0
    assert (gallery.disk(400) != gallery.disk(400, seed=1)).nnz > 0


@pytest.mark.parametrize("name", gallery.names())
def test_a_named_system_has_the_size_that_its_summary_states(name):
    system = gallery.system(name)
    assert gallery.names()[name].startswith(f"{system.A.shape[0]:,} states")
    assert (system.C @ system.B).any()


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: gallery.matrix("heat4d"), "heat3d"),
        (lambda: gallery.heat((4, 4, 4, 4)), "1 to 3"),
        (lambda: gallery.markov(100, groups=8), "multiple"),
    ],
)
def test_a_bad_request_names_what_is_possible(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
