"""The benchmark of problems from the field: its truths, its judge and its report."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from benchmarks import slepc
from benchmarks.field import EIGEN, Case
from benchmarks.reports import field as report
from benchmarks.tracked import field as tracked
from bignpm import gallery

SCALES = {"heat_500k": 0.0006, "mesh": 0.003, "spins": 0.002, "interior2d": 0.002}
TINY = ["--scale", "0.01", "--repeats", "1", "--patience", "0"]


def small(name):
    return EIGEN[name](SCALES.get(name, 0.015 if name in ("leapfrog", "structure") else 0.006))


def with_spectrum(values, r, **facts):
    return Case(sp.diags_array(values, format="csr"), r, lambda: np.array(values), **facts)


@pytest.mark.parametrize("name", EIGEN)
def test_the_truth_agrees_with_lapack(name):
    case = small(name)
    A = case.A.toarray() if case.E is None else np.linalg.solve(case.E.toarray(), case.A.toarray())
    dense = scipy.linalg.eigvals(A)
    assert case.symmetric == np.array_equal(A, A.conj().T)
    for shift in {case.shift, case.near or case.shift}:
        order = np.argsort(-abs(dense) if shift is None else abs(dense - shift))
        assert case.is_right(dense[order[: case.r]], shift)
        assert abs(case.truth(shift)[: case.r, None] - dense).min(axis=1).max() < 1e-11


@pytest.mark.parametrize("name", ["mesh", "structure", "ginzburg", "interior3d", "opaque"])
def test_the_peer_solves_each_kind_of_problem(name):
    case = small(name)
    for shift in {case.shift, case.near or case.shift}:
        values = report.solve_by_arpack(case.operator, case.E, case.r, shift, case.symmetric)
        assert case.is_right(values, shift)


def test_neighbours_on_the_full_rod_are_told_apart():
    case, values = EIGEN["rod"](), gallery.heat_eigenvalues((20_000,))
    assert case.is_right(values[5::-1] + 2e-9)
    for picks in [1, 1, 2, 3, 4, 5], [1, 2, 3, 4, 5, 6], [0, 1, 2, 3, 4, 6], range(5), range(7):
        assert not case.is_right(values[picks])
    assert not case.is_right(np.r_[values[:2].mean(), values[1:6]])
    assert not case.is_right(np.r_[np.nan, values[1:6]])


def test_a_pair_at_the_cut_may_come_whole_or_by_either_half():
    case = with_spectrum([1, 0.9j, -0.9j, 0.8], 2)
    assert all(map(case.is_right, ([1, 0.9j], [-0.9j, 1], [1, 0.9j, -0.9j])))
    assert not any(map(case.is_right, ([0.9j, -0.9j], [1, 0.8], [1, 0.9j, 0.9j])))
    assert case.is_right([1, 0.8], shift=1.0)


def test_the_report_prints_the_leagues(capsys, monkeypatch):
    monkeypatch.setattr(slepc, "version", lambda: None)
    report.main([*TINY, "--cases", "rod"])
    printed = capsys.readouterr().out
    for league in report.LEAGUES.values():
        assert f"| {league.title} |" in printed
    assert printed.count("× | rod | 1 |") == 3
    assert slepc.ABSENT in printed
    assert "**" not in printed


def test_a_wrong_answer_is_marked_and_fails_the_report(capsys, monkeypatch):
    case = EIGEN["rod"](0.01)
    monkeypatch.setitem(EIGEN, "rod", lambda _: dataclasses.replace(case, A=case.A * 0.999))
    with pytest.raises(SystemExit, match=r"wrong answer.*rod"):
        report.main([*TINY, "--cases", "rod", "--peers"])
    assert capsys.readouterr().out.count("**wrong**") == 2


def test_a_peer_that_is_cut_off_counts_as_the_cap():
    entry = report.by_arpack(EIGEN["rod"](), None, report.parse(["--cap", "0.01"]))
    assert (entry.seconds, str(entry)) == (0.01, ">0.01")


def test_asv_tracks_every_problem_and_league(monkeypatch):
    assert tracked.Solve.params == list(EIGEN)
    assert tracked.Leagues.params == list(report.LEAGUES)
    entries = {
        ("bignpm", False): report.Entry(1.0),
        ("bignpm", True): report.Entry(1.0, right=False),
        ("eigs", False): report.Entry(8.0),
        ("eigs", True): report.Entry(0.5),
    }
    monkeypatch.setattr(report, "measure", lambda *_: entries)
    leagues = tracked.Leagues()
    ratios = leagues.setup_cache()
    assert leagues.track_geometric_mean(ratios, "no_hint") == pytest.approx(1 / 8)
    assert leagues.track_worst(ratios, "expert") == 2
    assert math.isnan(leagues.track_worst(ratios, "same_shift"))
