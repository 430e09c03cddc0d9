"""A checkpoint holds what its page says, and files of every version resume."""

import contextlib
import json
import logging
import re
import shutil
import struct
from unittest import mock

import field_models as models
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from assembled import Plate
from promises import FORMATS, ROOT, behind_slow_poles, bidiagonal
from scipy.sparse.linalg import aslinearoperator
from vibrating import bar

from benchmarks.reducible import bow_tie
from benchmarks.structures import laplacian
from bignpm import (
    ConvergenceError,
    ModelWarning,
    ParametricSystem,
    System,
    dominant_subspace,
    gallery,
    reduce,
)
from bignpm._eigen.reducible import solve as reducible
from bignpm._eigen.reducible.components import strong_components
from bignpm._util.errors import silenced

pytestmark = pytest.mark.usefixtures("whole_matrix")

SLOPE = np.linspace(1, 0, 400)
FLUTTER = behind_slow_poles(200, -1e-4 + 30j)
RIGHTMOST = {"which": "LR", "E": sp.diags_array(np.append(0.0, np.ones(201)))}


def read(path):
    """The version and the JSON of a file, by the documented layout alone."""
    first_line, _, rest = path.read_bytes().partition(b"\n")
    (length,) = struct.unpack_from("<Q", rest)
    return int(first_line.split()[-1]), json.loads(rest[56 : 56 + length].partition(b"\n")[0])


def keys(value):
    if isinstance(value, dict):
        inner = [item for key, item in value.items() if key != "rng"]  # which is NumPy's own
        return set(value) | keys(inner)
    return set().union(*map(keys, value)) if isinstance(value, list) else set()


def stop_at(call):
    calls = iter(range(1, 10**6))
    return lambda _: next(calls) == call


def keys_of_reductions(folder, monkeypatch):
    """Those of every save."""
    found, plate = set(), System(aslinearoperator(gallery.heat((20, 16))), *models.ports(320))
    flow = models.beside(models.convection(18), models.pair(0.1 + 3j))

    def run(name, system, r=4, method="balanced", **options):
        def look(_):
            if (folder / name).exists():
                found.update(keys(read(folder / name)[1]))

        with contextlib.suppress(ConvergenceError):
            options |= {"checkpoint": folder / name, "checkpoint_every": 0, "callback": look}
            reduce(system, r, method, **options)
        look(None)

    def stall(*_, **__):
        raise ConvergenceError("it has stalled")

    monkeypatch.setattr("bignpm._mor.confirm._MANY_SOLVES", 2)
    monkeypatch.setattr("bignpm._mor.confirm._FEW_SOLVES", 2)
    run("flow", flow)
    run("stepper", plate)
    monkeypatch.setattr("bignpm._mor.stepper.build._MAX_COLUMNS", 0)
    run("plate", plate)
    family = ParametricSystem(models.heat(6, 5), A=[-sp.eye_array(30)], ranges=[(0, 1)])
    run("family", family, method="auto", x0=np.ones(30))
    (K, M, *_), B = bar((4, 1, 1))
    run("free", System.second_order(M, 1e-6 * K, K, B), r=16)
    options = {"interface": range(12), "damping_ratio": 0.02, "method": "craig-bampton"}
    run("superelement", System.second_order(M, None, K, B), r=30, **options)
    monkeypatch.setattr("bignpm._mor.parts.context.find_subspace", stall)
    run("stalled", plate)
    return found


@pytest.mark.usefixtures("compiled")
def test_the_page_lists_exactly_the_keys_that_are_written(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO, logger="bignpm")
    rates = sp.eye_array(3000, k=-1) + 2 * sp.eye_array(3000, k=1)
    queue = sp.csr_array(rates - sp.diags_array(rates.sum(axis=0)))
    heat, units = gallery.heat((31, 24)), sp.diags_array(np.resize([1.0, 1e4], 31 * 24))
    runs = [
        (units @ heat @ units.power(-1), {"callback": stop_at(6), "left": True}),
        (heat, {"callback": stop_at(2), "method": "natural", "E": 2 * sp.eye_array(31 * 24)}),
        (bidiagonal(SLOPE), {"callback": stop_at(2), "shift": 0.5}),
        (aslinearoperator(heat), {"max_products": 200}),
        (aslinearoperator(heat), {"max_products": 200, "which": "SR"}),
        (FLUTTER, {"callback": stop_at(3), **RIGHTMOST}),
        (queue, {"callback": lambda _: "balancing the resolvent" in caplog.text, "shift": 0.01}),
        (laplacian(50, 47).K, {"E": 2 * sp.eye_array(2350), "shift": 0, "max_products": 20}),
        (web := bow_tie(heat, 500), {"max_products": 200}),
    ]
    written = keys_of_reductions(tmp_path, monkeypatch)
    for number, (A, options) in enumerate(runs):
        path = tmp_path / str(number)
        components = mock.patch.object(reducible, "strong_components", strong_components)
        with pytest.raises(ConvergenceError), components if A is web else contextlib.nullcontext():
            dominant_subspace(A, 3, checkpoint=path, **options)
        version, document = read(path)
        assert (FORMATS / f"checkpoint-{version}").exists()
        written |= keys(document)
    page = (ROOT / "docs" / "checkpoint-format.md").read_text("utf-8")
    first_cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    assert written == set(re.findall(r"`(\w+)`", " ".join(first_cells)))


@pytest.mark.parametrize("name", ["checkpoint-2-shifted", "checkpoint-3"])
def test_a_run_whose_shift_was_moved_keeps_its_progress(name, tmp_path):
    path, later = tmp_path / "run", []
    shutil.copy(FORMATS / name, path)
    options = {"shift": SLOPE[9] + 1e-14, "left": True, "callback": later.append}
    found = dominant_subspace(bidiagonal(SLOPE), 3, checkpoint=path, **options)
    np.testing.assert_allclose(found.eigenvalues, SLOPE[8:11], atol=1e-9)
    assert len(found.history) > len(later) + 1
    assert later[0].products > found.history[1].products
    assert read(path)[0] == 7


def test_a_run_on_an_automatic_shift_keeps_its_progress(tmp_path):
    path, later = tmp_path / "run", []
    shutil.copy(FORMATS / "checkpoint-4", path)
    assert read(path)[1]["solves"][0]["krylov_schur"]["decomposition"]["filter"]["sigma"]
    found = dominant_subspace(gallery.heat((2100,)), 1, checkpoint=path, callback=later.append)
    np.testing.assert_allclose(found.eigenvalues, gallery.heat_eigenvalues((2100,))[:1], rtol=1e-11)
    assert len(found.history) > len(later) + 1


def test_a_search_for_the_rightmost_keeps_what_it_has_found(tmp_path):
    path, later = tmp_path / "run", []
    shutil.copy(FORMATS / "checkpoint-5", path)
    assert read(path)[1]["route"]["factoring"]["found"]
    found = dominant_subspace(FLUTTER, 3, checkpoint=path, callback=later.append, **RIGHTMOST)
    truth = scipy.linalg.eigvals(FLUTTER.toarray(), RIGHTMOST["E"].toarray())
    rightmost = np.sort(truth[np.isfinite(truth)].real)[::-1]
    np.testing.assert_allclose(found.eigenvalues.real, rightmost[:3], rtol=1e-6)
    assert len(found.history) > len(later) + 1


def test_the_adi_test_keeps_its_block(tmp_path):
    path, afresh = tmp_path / "run", dominant_subspace(FLUTTER, 3, **RIGHTMOST)
    shutil.copy(FORMATS / "checkpoint-6", path)
    saved = read(path)[1]
    assert saved["adi"]["test"]["samples"]
    found = dominant_subspace(FLUTTER, 3, checkpoint=path, **RIGHTMOST)
    assert found.eigenvalues[0] == pytest.approx(-1e-4 + 30j, rel=1e-9)
    assert saved["products"] < found.products <= afresh.products


@pytest.mark.parametrize(
    ("name", "make", "method"),
    [
        (
            "checkpoint-5-reduction",
            lambda: models.heat(19, 16).discretize(0.5, "backward_diff"),
            "modal",
        ),
        ("checkpoint-6-reduction", lambda: models.heat(19, 16), "balanced"),
    ],
)
def test_a_reduction_keeps_its_progress(name, make, method, tmp_path):
    path, afresh, later, system = tmp_path / "run", [], [], make()
    shutil.copy(FORMATS / name, path)
    reduce(system, 3, method, callback=afresh.append)
    rom = reduce(system, 3, method, checkpoint=path, callback=later.append)
    assert len(later) < len(afresh)
    assert "steps" in read(path)[1]
    with silenced(ModelWarning):  # of the long step
        assert rom.error().peak == pytest.approx(models.true_peak(system, rom, 1e-4, 6), rel=1e-2)


def test_a_circuit_that_was_begun_without_reference_nodes_keeps_its_states(tmp_path):
    path, n = tmp_path / "run", 310
    shutil.copy(FORMATS / "checkpoint-6-floating", path)
    one, first = sp.eye_array(n, format="csr"), np.flatnonzero(np.arange(n - 1) % 4)
    across, port = one[first] - one[first + 1], np.eye(n)[1]
    A = sp.diags_array([1.0, -2.0625, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    E = across.T @ sp.diags_array(2.0 ** (first % 5)) @ across
    system = System(A, port, port, E=E, dt=0)
    rom = reduce(system, 4, "balanced", checkpoint=path)
    assert rom.error().peak == pytest.approx(models.true_peak(system, rom, 1e-4, 6), rel=1e-2)
    afresh = reduce(system, 4, "balanced")
    np.testing.assert_allclose(*(abs(m.to_full(np.eye(4))) for m in (rom, afresh)), atol=1e-5)
    # What the old file held is still in blocks of rows, which any number of ranks can read.
    steps = {step["name"]: step for step in read(path)[1]["steps"]}
    assert "columns" in steps["interpolation"]["state"]["krylov"]["spaces"][0]["basis"]


def test_modes_that_were_saved_in_scaled_units_are_taken_over(tmp_path, monkeypatch):
    shutil.copy(FORMATS / "checkpoint-6-scaled-modes", path := tmp_path / "run")
    units = sp.diags_array(np.resize([1.0, 2.0**20], 30))
    A = units @ gallery.heat((6, 5)) @ units.power(-1)
    system = System(A, units @ np.ones(30), np.ones(30) @ units.power(-1))
    monkeypatch.setattr("bignpm._mor.parts.context.find_subspace", lambda *_: pytest.fail("again"))
    rom = reduce(system, 3, "modal", checkpoint=path)
    np.testing.assert_allclose(rom.poles, gallery.heat_eigenvalues((6, 5))[:3])
    shapes = rom.to_full(np.eye(3)).T
    np.testing.assert_allclose(A @ shapes, shapes @ rom.A, atol=1e-9 * abs(shapes).max())


def test_a_run_without_its_fixed_states_keeps_its_progress(tmp_path):
    path, later, plate = tmp_path / "run", [], Plate(22, 19)
    shutil.copy(FORMATS / "checkpoint-7", path)
    K, M = (sp.csr_array(X.astype(np.float32), dtype=float) for X in plate.fixed("1e30"))
    found = dominant_subspace(K, 1, E=M, shift=0, checkpoint=path, callback=later.append)
    np.testing.assert_allclose(found.eigenvalues, plate.eigenvalues()[:1], rtol=1e-4)
    assert len(found.history) > len(later) + 1


def test_a_newer_version_is_refused_by_name(tmp_path):
    path = tmp_path / "run"
    path.write_bytes((FORMATS / "checkpoint-4").read_bytes().replace(b" 4\n", b" 8\n", 1))
    with pytest.raises(ValueError, match="newer version"):
        dominant_subspace(bidiagonal(SLOPE), 3, checkpoint=path)


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("reports", [2, 4, 6, 8, 1000])
def test_a_search_for_the_rightmost_resumes_with_or_without_a_left_basis(left, reports, tmp_path):
    options = RIGHTMOST | {"checkpoint": tmp_path / "run"}
    with contextlib.suppress(ConvergenceError):
        dominant_subspace(FLUTTER, 3, left=not left, callback=stop_at(reports), **options)
    found = dominant_subspace(FLUTTER, 3, left=left, **options)
    afresh = dominant_subspace(FLUTTER, 3, left=left, **RIGHTMOST)
    np.testing.assert_allclose(found.eigenvalues, afresh.eigenvalues, rtol=1e-6)
    assert (found.left_basis is not None) == left
    if left:
        np.testing.assert_allclose(found.condition_numbers, afresh.condition_numbers, rtol=1e-6)
