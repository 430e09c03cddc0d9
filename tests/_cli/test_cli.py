"""The command line, on the gallery and on files made here."""

import json
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

import bignpm
from bignpm import gallery

COMMAND = [sys.executable, "-m", "bignpm"]
SHAPE = (30, 24)
SMALL = gallery.heat_eigenvalues(SHAPE)
N = len(SMALL)
IDENTITY = sp.eye_array(N)
PORTS = {"B": np.eye(N, 1, -200), "C": np.eye(1, N, 500)}


def as_complex(pairs):
    return np.array(pairs) @ [1, 1j]


def test_another_end_of_the_spectrum(run, result):
    assert "2 eigenvalues of smallest real part" in run("subspace small -r 2 --which SR")[1]
    fields = result("subspace small -r 2 --which SR -o end.npz")
    np.testing.assert_allclose(as_complex(fields["eigenvalues"]), np.sort(SMALL)[:2], rtol=1e-8)
    assert fields["which"] == bignpm.load_subspace("end.npz").which == "SR"
    assert run("subspace small -r 2 --which SR --shift 1")[0] != 0


def test_the_table_lists_the_dominant_eigenvalues(run):
    code, output, messages = run("subspace small -r 4")
    rows = [line.split() for line in output.splitlines() if line[:5].strip().isdigit()]
    np.testing.assert_allclose(np.array(rows, float)[:, 1], SMALL[:4], rtol=1e-8)
    assert (code, messages) == (0, "")


def test_a_conjugate_pair_is_kept_whole_and_saved(result):
    A = gallery.oscillators((15, 12), angle=0.5)
    sp.save_npz("A.npz", A)
    found = result("subspace A.npz -r 3 --left -o sub.mat")
    expected = np.outer(gallery.heat_eigenvalues((15, 12))[:2], np.exp([0.5j, -0.5j])).ravel()
    np.testing.assert_allclose(np.sort(as_complex(found["eigenvalues"])), np.sort(expected), 1e-8)
    assert found["r"] == len(found["condition_numbers"]) == 4
    saved = bignpm.load_subspace("sub.mat")
    np.testing.assert_allclose(A @ saved.basis, saved.basis @ saved.projected, atol=1e-9)


def test_a_shift_picks_the_nearest_eigenvalues(result):
    nearest = SMALL[np.argsort(abs(SMALL - 0.9))[:3]]
    moduli = result("subspace small -r 3 --shift 0.9")["moduli"]
    np.testing.assert_allclose(np.sort(moduli), np.sort(nearest), rtol=1e-7)


@pytest.mark.parametrize(
    ("source", "factor"),
    [("m.mat", 0.5), ("m.mat --variable A", 1), ("m", 0.5), ("m.A", 0.5), ("m.B", 0.5)],
)
def test_the_subspace_of_a_model_is_that_of_its_pencil(result, source, factor):
    model = {"A": gallery.heat(SHAPE), "E": 2 * IDENTITY} | PORTS
    scipy.io.savemat("m.mat", model)
    for name, matrix in model.items():
        with open(f"m.{name}", "wb") as file:
            scipy.io.mmwrite(file, matrix)
    np.testing.assert_allclose(result(f"subspace {source} -r 2")["moduli"], factor * SMALL[:2])


def write_each(pattern, matrices):
    for letter, matrix in matrices.items():
        with open(pattern.format(letter), "wb") as file:
            scipy.io.mmwrite(file, matrix)


@pytest.mark.parametrize(
    ("pattern", "letters"),
    [("case{}.mtx", "ABCDE"), ("case_{}.mtx", "ABCDE"), ("case{}.mtx", "AE"), ("case{}.mtx", "AM")],
)
def test_a_named_matrix_is_read_without_unrelated_neighbours(result, pattern, letters):
    write_each(pattern, {x: (k + 1) * gallery.heat(SHAPE) for k, x in enumerate(letters)})
    named, neighbour = pattern.format("A"), pattern.format(letters[-1])
    found = result(f"subspace {named} -r 2")
    np.testing.assert_allclose(found["moduli"], SMALL[:2])
    assert (found["files"], found["pencil"]) == ([named], False)
    (warning,) = found["warnings"]
    assert f"without {neighbour}" in warning and "stem, case," in warning
    assert not result(f"subspace {named} -r 2 --variable A")["warnings"]


@pytest.mark.parametrize(
    ("pattern", "ports", "source"),
    [
        ("rail{}.mtx", PORTS, "railA.mtx"),
        ("rail_{}.mtx", {}, "rail_A.mtx"),
        ("rail.{}", {"B": IDENTITY}, "rail.A"),
        ("rail{}.mtx", {}, "rail"),
    ],
)
def test_neighbours_that_plainly_form_a_model_are_read_and_named(
    run, result, pattern, ports, source
):
    write_each(pattern, {"A": gallery.heat(SHAPE), "E": 2 * IDENTITY} | ports)
    found, files = result(f"subspace {source} -r 2"), [pattern.format(x) for x in "AE"]
    np.testing.assert_allclose(found["moduli"], SMALL[:2] / 2)
    assert (found["files"], found["warnings"]) == (files, [])
    assert f"read {', '.join(files)}\n" in run(f"subspace {source} -r 2")[1]


def test_a_port_that_leaves_a_doubt_does_not_drop_the_mass_matrix(run, result, tmp_path):
    write_each("m_{}.mtx", {"A": np.diag([0.5, 0.2, 0.1]), "E": 2 * np.eye(3)})
    (tmp_path / "m_B.csv").write_text("1,-0.5\n2,0.5\n3,1.5\n")
    code, _, messages = run("subspace m_A.mtx -r 1")
    assert (code, "--row-numbers" in messages, "--variable A" in messages) == (1, True, True)
    found = result("subspace m_A.mtx -r 1 --row-numbers")
    assert (found["moduli"], found["warnings"]) == ([pytest.approx(0.25)], [])


def test_a_model_of_square_matrices_is_reduced_with_a_warning(result):
    write_each("case{}.mtx", {"A": np.diag([0.5, 0.2]), "B": np.eye(2), "C": np.eye(2)})
    found = result("reduce caseA.mtx -r 1 --dt 1")
    assert found["files"] == ["caseA.mtx", "caseB.mtx", "caseC.mtx"]
    assert "may be unrelated" in found["warnings"][0]
    assert not result("reduce case -r 1 --dt 1")["warnings"]


def test_the_options_of_a_plain_table(result, tmp_path):
    (tmp_path / "k.txt").write_text("1 1 2\n2 1 1\n2 2 2\n")
    found = result("subspace k.txt -r 1 --layout triplets --index-base 0 --symmetric")
    assert (found["n"], found["moduli"], found["warnings"]) == (3, [pytest.approx(3)], [])
    (tmp_path / "k.csv").write_text("0,1,2\n1,2,-1\n2,-1,2\n")
    found = result("subspace k.csv -r 1 --header --row-numbers")
    assert (found["n"], found["moduli"], found["warnings"]) == (2, [pytest.approx(3)], [])


@pytest.mark.parametrize("method", ["modal", "balanced"])
def test_the_printed_error_is_that_of_the_saved_model(result, method):
    report = result(f"reduce small -r 4 --method {method} -o rom.mat")
    stored, full = scipy.io.loadmat("rom.mat"), gallery.system("small")
    A, B, C, D = (stored[name] for name in "ABCD")
    omega = report["error"]["peak_frequency"]
    z = np.exp(1j * omega)
    exact = full.C @ np.linalg.solve(z * IDENTITY.toarray() - full.A, full.B)
    error = abs(exact - C @ np.linalg.solve(z * np.eye(4) - A, B) - D).item()
    assert report["error"]["peak"] == pytest.approx(error, rel=0.02)
    np.testing.assert_allclose(report["moduli"], np.sort(abs(scipy.linalg.eigvals(A)))[::-1])


def test_only_a_large_modal_error_points_to_balancing(run):
    assert "--method balanced" in run("reduce small -r 1 --method modal")[1]
    output = run("reduce small -r 1 --method balanced")[1]
    assert "(bound)" in output
    assert "--method" not in output
    assert "error" not in run("reduce small -r 1 --no-error")[1]


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ("", "balanced"),
        ("--method auto --match-dc", "balanced"),
        ("--select modulus", "modal"),
        ("--select contribution --candidates 6", "modal"),
        ("--shift 0.9", "modal"),
    ],
)
def test_the_method_is_balanced_unless_an_option_asks_for_modes(result, options, method):
    assert result(f"reduce small -r 2 --no-error {options}")["method"] == method


def test_max_error_takes_the_lowest_order_that_meets_it(result):
    chosen = result("reduce small --method balanced --max-error 1e-4")
    lower = result(f"reduce small --method balanced -r {chosen['r'] - 1}")
    assert chosen["error"]["relative_peak"] <= 1e-4 < lower["error"]["relative_peak"]


def test_match_dc_keeps_the_steady_state_gain(result):
    result("reduce small -r 2 --select contribution --candidates 6 --match-dc -o rom.npz")
    full = gallery.system("small")
    gain = full.C @ np.linalg.solve((IDENTITY - full.A).toarray(), full.B)
    np.testing.assert_allclose(bignpm.load_system("rom.npz").frequency_response(0.0), gain)


@pytest.mark.parametrize(
    ("stored", "options", "pole"),
    [
        ({}, "--continuous", np.exp),
        ({"Ts": 0}, "", np.exp),
        ({"Ts": 0}, "--discretize backward_diff", lambda s: 1 / (1 - s)),
        ({}, "--continuous --discretize bilinear", lambda s: (2 + s) / (2 - s)),
        ({}, "--continuous --discretize euler", lambda s: 1 + s),
    ],
)
def test_a_continuous_model_is_discretised(result, stored, options, pole):
    scipy.io.savemat("m.mat", {"A": gallery.convection_diffusion(SHAPE)} | PORTS | stored)
    report = result(f"reduce m.mat -r 3 --method modal --dt 0.2 --no-error {options}")
    expected = pole(0.2 * gallery.convection_diffusion_eigenvalues(SHAPE)[:3])
    np.testing.assert_allclose(as_complex(report["poles"]), expected, rtol=1e-8)
    assert (report["dt"], report["warnings"]) == (0.2, [])


RATES = np.logspace(0, 4, 400)
LAGS = {"A": sp.diags_array(-RATES), "B": np.ones(400), "C": np.ones(400)}


def error_of_lags(path, omega):
    """That of a saved continuous model, against the sum of 1 / (s + rate)."""
    A, B, C, D = (scipy.io.loadmat(path)[name] for name in "ABCD")
    reduced = [(C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D).item() for s in 1j * omega]
    return abs((1 / np.add.outer(1j * omega, RATES)).sum(axis=1) - reduced)


@pytest.mark.parametrize(("stored", "options"), [({}, "--continuous"), ({"Ts": 0}, "")])
def test_without_a_step_the_reduced_model_is_continuous(result, stored, options):
    scipy.io.savemat("m.mat", LAGS | stored)
    report = result(f"reduce m.mat -r 3 --method modal -o rom.mat {options}")
    np.testing.assert_allclose(as_complex(report["poles"]), -RATES[:3], rtol=1e-8)
    assert report["error"]["peak"] == pytest.approx((1 / RATES[3:]).sum(), rel=0.01)
    assert (report["dt"], report["band"], bignpm.load_system("rom.mat").dt) == (0, None, 0)


def test_zoh_samples_the_reduced_model_and_reports_the_error_before_that(run, result):
    scipy.io.savemat("m.mat", LAGS)
    command = "reduce m.mat -r 3 --method modal --continuous --dt 0.5 --discretize zoh -o rom.npz"
    report = result(command)
    np.testing.assert_allclose(as_complex(report["poles"]), np.exp(-0.5 * RATES[:3]), rtol=1e-8)
    assert report["error"]["peak"] == pytest.approx((1 / RATES[3:]).sum(), rel=0.01)
    saved = bignpm.load_system("rom.npz")
    step = -np.expm1(-0.5 * np.outer(np.arange(9), RATES[:3])) @ (1 / RATES[:3])
    np.testing.assert_allclose(saved.step(9).ravel(), step, atol=1e-7)
    assert report["dt"] == saved.dt == 0.5
    assert "before sampling" in run(command)[1]


def test_a_step_alone_keeps_an_instability_and_a_resonance(result):
    """Backward Euler would move the growing pair inside the circle, and damp the other."""
    poles = np.array([0.05 + 5j, -0.01 + 3j])
    pairs = [[[pole.real, pole.imag], [-pole.imag, pole.real]] for pole in poles]
    ports = {"B": np.ones(404), "C": np.ones(404)}
    scipy.io.savemat("m.mat", {"A": sp.block_diag([*pairs, LAGS["A"]])} | ports)
    report = result("reduce m.mat -r 14 --continuous --dt 0.1")
    np.testing.assert_allclose(report["moduli"][:4], np.exp(0.1 * poles.real.repeat(2)), rtol=1e-6)


def test_a_band_is_fitted_by_balanced_truncation(result):
    scipy.io.savemat("m.mat", LAGS)
    report = result("reduce m.mat -r 3 --continuous --band 100 300 -o band.mat")
    result("reduce m.mat -r 3 --continuous --method balanced -o all.mat")
    omega = np.linspace(100, 300, 201)
    peak = error_of_lags("band.mat", omega).max()
    assert report["error"]["peak"] == pytest.approx(peak, rel=0.1)
    assert peak < error_of_lags("all.mat", omega).max()
    assert (report["method"], report["error"]["step"]) == ("balanced", None)
    assert report["band"] == report["error"]["band"] == [100, 300]


def test_a_descriptor_model_is_reduced_to_max_error_and_then_sampled(result):
    masses = 1.0 * (np.arange(400) % 2)
    scipy.io.savemat("m.mat", LAGS | {"E": sp.diags_array(masses)})
    options = "--method balanced --max-error 1e-5 --dt 0.05 --discretize zoh"
    report = result(f"reduce m.mat --continuous {options} -o rom.mat")
    A, B, C, D, Ts = map(scipy.io.loadmat("rom.mat").get, [*"ABCD", "Ts"])
    pulse = [D.item(), *((C @ np.linalg.matrix_power(A, k) @ B).item() for k in range(39))]
    step = (1 - masses * np.exp(-0.05 * np.outer(np.arange(40), RATES))) @ (1 / RATES)
    np.testing.assert_allclose(np.cumsum(pulse), step, atol=1e-4 * step[-1])
    assert report["error"]["relative_peak"] <= 1e-5
    assert (Ts.item(), report["r"], report["warnings"]) == (0.05, len(A), [])


def test_an_unstable_continuous_pole_is_kept_and_listed_first(result):
    scipy.io.savemat("m.mat", LAGS | {"A": sp.diags_array(np.r_[-RATES[:-1], 3])})
    report = result("reduce m.mat -r 6 --continuous --method balanced")
    poles = as_complex(report["poles"])
    assert poles[0] == pytest.approx(3) and (poles[1:].real < 0).all()
    assert (report["dt"], report["warnings"]) == (0, [])


def test_an_improper_model_needs_a_band(run, result):
    # Beside the lags, a pair of states that differentiates the input: it adds s / 100.
    A, E = sp.block_diag([LAGS["A"], np.eye(2)]), sp.block_diag([sp.eye_array(400), np.eye(2, k=1)])
    ports = {"B": np.r_[LAGS["B"], 0, 1], "C": np.r_[LAGS["C"], -0.01, 0]}
    scipy.io.savemat("m.mat", {"A": A, "E": E} | ports)
    command = "reduce m.mat -r 6 --continuous --method balanced"
    code, _, messages = run(command)
    assert (code, "improper" in messages, "band" in messages) == (1, True, True)
    report, omega = result(f"{command} --band 10 100 -o rom.mat"), np.linspace(10, 100, 91)
    exact = (1 / np.add.outer(1j * omega, RATES)).sum(axis=1) + 0.01j * omega
    error = abs(bignpm.load_system("rom.mat").frequency_response(omega).ravel() - exact).max()
    assert error <= report["error"]["bound"] < 1e-3 * abs(exact).max()


def test_a_band_is_reported_as_it_was_cut_at_the_nyquist_frequency(run, result):
    command = "reduce small -r 4 --dt 0.5 --band 1 100"
    report = result(command)
    assert report["band"] == report["error"]["band"] == [1, 2 * np.pi]
    assert report["error"]["step"] is report["error"]["relative_step"] is None
    assert result(f"{command} --no-error")["band"] == [1, 2 * np.pi]
    output = run(command)[1]
    assert ("omega = 1 to 6.28319" in output, "nan" in output) == (True, False)


@pytest.fixture
def springs(run):
    """Three masses on springs of their own, in one file and in several. Returns the poles."""
    frequency, ratio = np.array([1.0, 5, 20]), np.array([0.1, 0.2, 0.3])
    model = {"M": np.eye(3), "D": np.diag(2 * ratio * frequency), "K": np.diag(frequency**2)}
    model |= {"B": np.ones((3, 1)), "C": np.ones((1, 3))}
    scipy.io.savemat("springs.mat", model)
    for name, matrix in model.items():
        with open(f"m.{name}", "wb") as file:
            scipy.io.mmwrite(file, matrix)
    return frequency * (1j * np.sqrt(1 - ratio**2) - ratio)


def test_continuous_poles_are_listed_with_frequency_and_damping_ratio(run, springs):
    code, output, _ = run("reduce springs.mat -r 4 --method modal")
    rows = [line.split() for line in output.splitlines() if line[:5].strip().isdigit()]
    assert (code, "damping ratio" in output, "continuous time" in output) == (0, True, True)
    np.testing.assert_allclose(np.array(rows)[::2, -2:].astype(float), [[1, 0.1], [5, 0.2]])


def test_a_second_order_model_is_discretised_with_a_step(result, springs):
    report = result("reduce m.K -r 2 --method modal --dt 0.1 --no-error")
    np.testing.assert_allclose(report["moduli"], abs(np.exp(0.1 * springs[0])))


@pytest.mark.parametrize(
    ("source", "modulus"),
    [("springs.mat", 20), ("m", 20), ("m.B", 20), ("m.K", 400), ("springs.mat --variable K", 400)],
)
def test_the_subspace_of_a_second_order_model_has_its_poles(result, springs, source, modulus):
    assert result(f"subspace {source} -r 2")["moduli"][0] == pytest.approx(modulus)


@pytest.mark.parametrize("source", ["springs.mat", "m", "m.K", "m.B"])
def test_an_interval_of_a_second_order_model_has_its_undamped_modes(result, springs, source):
    K, M = (bignpm.load_matrix("springs.mat", variable=name) for name in "KM")
    values = scipy.linalg.eigvalsh(*(sp.csr_array(each).toarray() for each in (K, M)))
    fields = result(f"subspace {source} --interval -1e3 30")
    np.testing.assert_allclose(as_complex(fields["eigenvalues"]), values[values < 30])
    assert fields["pencil"]


def test_an_interval_of_one_matrix(run):
    scipy.io.mmwrite("d.mtx", sp.diags_array([-2.0, 1, 1, 7]))
    code, output, _ = run("subspace d.mtx --interval -inf 1 -o found.npz")
    assert (code, "3 eigenvalues from -inf to 1 of A" in output) == (0, True)
    np.testing.assert_allclose(bignpm.load_subspace("found.npz").eigenvalues, [-2, 1, 1])
    assert "0 eigenvalues from 2 to 3" in run("subspace d.mtx --interval 2 3")[1]
    for wrong in "--interval 3 2", "--interval 0 1 -r 2", "--interval 0 1 --shift 1", "":
        assert run(f"subspace d.mtx {wrong}")[0] == 2


def test_a_lumped_mass_may_be_stored_as_a_vector(result):
    scipy.io.savemat("part.mat", {"K": np.diag([2.0, 12, 40]), "M": [2.0, 3, 4]})
    assert result("subspace part.mat --interval 0 5")["moduli"] == pytest.approx([1, 4])
    assert result("subspace part.mat --interval 0 5 --variable K")["moduli"] == pytest.approx([2])


def test_a_forgotten_continuous_is_one_line_of_warning(run):
    scipy.io.savemat("m.mat", {"A": gallery.convection_diffusion(SHAPE)} | PORTS)
    code, output, messages = run("reduce m.mat -r 2 --method modal --dt 1 --json")
    assert code == 0
    assert all(line.startswith("bignpm: warning: ") for line in messages.splitlines())
    assert "--continuous" in json.loads(output)["warnings"][0]


@pytest.mark.parametrize(
    ("command", "name", "signature"),
    [("reduce", "a.png", b"\x89PNG"), ("subspace", "a.pdf", b"%PDF")],
)
def test_a_plot_has_the_format_of_its_name(result, tmp_path, command, name, signature):
    result(f"{command} small -r 3 --plot {name}")
    assert (tmp_path / name).read_bytes().startswith(signature)


def test_progress_without_a_terminal_is_plain_lines_beside_the_result(run):
    _, output, messages = run("subspace small -r 2 --progress --threads 1 --json")
    assert json.loads(output)["r"] == 2
    assert "residual" in messages
    assert not {"\r", "\x1b"} & set(messages)


def test_the_gallery_is_listed(result):
    assert result("gallery")["examples"] == gallery.names()


def test_compile_runs_the_kernels(result):
    assert result("compile")["warnings"] == []


MISTAKES = [
    ("", 2, "COMMAND"),
    ("subspace small", 2, "-r"),
    ("subspace small -r 0", 2, "positive integer"),
    ("reduce small --max-error 0", 2, "--max-error"),
    ("reduce small -r 2 --dt nan", 2, "positive number"),
    ("reduce small -r 2 -o nowhere/rom.npz", 2, "create the folder"),
    ("subspace small -r 2 --checkpoint-every 5", 2, "--checkpoint FILE"),
    ("subspace smal -r 2", 1, "heat3d"),
    ("subspace small -r 721", 1, "720"),
    ("subspace cut.mtx -r 1", 1, "truncated"),
    ("subspace two.mat -r 1", 1, "--variable"),
    ("subspace two.mat -r 1 --variable wide", 1, "square"),
    ("subspace two.mat -r 1 --variable P -o two.mat", 1, "overwritten"),
    ("reduce two.mat -r 1 --variable P", 1, "no input matrix B"),
    (
        "reduce lag.mat -r 1",
        1,
        "(--continuous) for continuous time, or the sample time as dt (--dt",
    ),
    ("reduce lag.mat -r 1 --continuous --discretize zoh", 1, "--dt"),
    ("reduce lag.mat -r 1 --dt 1 --discretize euler", 1, "--continuous"),
    ("reduce lag.mat -r 1 --dt 1 --discretize zoh", 1, "--continuous"),
    ("reduce small -r 2 --band 1", 2, "2 arguments"),
    ("reduce small -r 2 --band -1 1", 2, "0 or a positive"),
    ("reduce small -r 2 --band 1 1", 2, "LOW below HIGH"),
    ("reduce small -r 2 --band 0 1 --method modal", 1, "pass a shift"),
    ("reduce small -r 2 -o rom.txt", 1, ".npz or .mat"),
    ("reduce small -r 2 --plot rom.gif", 1, ".png"),
    ("subspace heat3d -r 2000 -o basis.mat", 1, "use .npz"),
    ("reduce small -r 2 --method balanced --select contribution", 1, "modal"),
    ("subspace small -r 4 --max-products 20", 3, "products"),
    ("subspace small -r 4 --time-limit 0", 3, "--checkpoint"),
]


@pytest.mark.parametrize(("command", "expected", "cause"), MISTAKES)
def test_a_failure_is_one_line_and_an_exit_code(run, tmp_path, command, expected, cause):
    (tmp_path / "cut.mtx").write_text("2 2 2\n1 1 1\n")
    scipy.io.savemat("two.mat", {"P": np.eye(2), "Q": np.eye(2), "wide": np.ones((2, 3))})
    scipy.io.savemat("lag.mat", {"A": 0.5, "B": 1, "C": 1})
    code, output, messages = run(command)
    assert (code, output, messages.count("\n")) == (expected, "", 1)
    assert cause in messages
    assert len(list(tmp_path.iterdir())) == 3


def test_help_does_not_wait_for_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "bignpm", "reduce", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--continuous" in done.stdout
    assert "numpy" not in done.stderr


def test_a_time_limit_that_ends_only_the_error_estimate_keeps_the_model(result):
    poles = np.r_[0.99, np.linspace(0.9, 0, 1999)]
    bignpm.save("m.npz", bignpm.System(sp.diags_array(poles), np.ones(2000), np.ones(2000)))
    with pytest.MonkeyPatch.context() as patch:
        # The clock passes the limit just as the reduction ends.
        reduce, now = bignpm.reduce, time.monotonic

        def late(*arguments, **options):
            model = reduce(*arguments, **options)
            patch.setattr(time, "monotonic", lambda: now() + 1e4)
            return model

        patch.setattr(bignpm, "reduce", late)
        report = result("reduce m.npz -r 1 --method modal --time-limit 1000 --plot poles.svg")
    assert (report["moduli"], report["error"]) == (pytest.approx([0.99]), None)
    assert "time limit" in report["warnings"][-1]


@pytest.mark.usefixtures("impatient")
def test_a_step_that_never_fits_is_named_and_ends_the_resubmissions(run, tmp_path, monkeypatch):
    released, now, ahead = threading.Event(), time.monotonic, []

    def endless(*_, **__):
        ahead.append(1e4)
        released.wait()
        raise SystemExit

    bignpm.save("m.npz", bignpm.System(bignpm.gallery.heat((31, 24)), np.ones(744), np.ones(744)))
    command = "subspace m.npz -r 2 --shift 0.5 --checkpoint job --time-limit 1000"
    with monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", lambda: now() + sum(ahead))
        patch.setattr("bignpm._linsolve.lu.splu", endless)
        patch.setattr("bignpm._linsolve.lu._BRIEF", 0)
        (first, _, _), (second, _, messages) = run(command), run(command)
        released.set()
    assert (first, second) == (75, 3)
    assert "while factoring A" in messages and "allow more time" in messages
    assert run(command)[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job", "m.npz"]


@pytest.mark.parametrize("command", ["subspace", "reduce --method modal"])
def test_a_job_cut_by_its_time_limit_finishes_when_repeated(run, command):
    command += " small -r 4 --checkpoint job --time-limit 0 --json"
    code, output, messages = run(command)
    assert (code, output) == (75, "")
    assert "resumes from job" in messages
    for _ in range(100):
        code, output, _ = run(command)
        if code != 75:
            break
    np.testing.assert_allclose(json.loads(output)["moduli"], SMALL[:4], rtol=1e-8)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("number", "options", "expected"),
    [
        (signal.SIGTERM, "--checkpoint job", 75),
        (signal.SIGINT, "--checkpoint job", 75),
        (signal.SIGTERM, "", 143),
    ],
)
def test_a_signal_stops_the_run_after_saving(run, tmp_path, number, options, expected):
    command = f"subspace heat2d -r 4 --method natural --progress {options}"
    with subprocess.Popen([*COMMAND, *command.split()], stderr=subprocess.PIPE, text=True) as job:
        try:
            assert "residual" in job.stderr.readline()
            time.sleep(0.1)
            job.send_signal(number)
            last = job.communicate(timeout=60)[1].splitlines()[-1]
        finally:
            job.kill()
    assert job.returncode == expected
    assert last.startswith(f"bignpm: stopped by {number.name}")
    assert (tmp_path / "job").exists() == bool(options)
    if options:
        assert run(f"{command} --time-limit 0")[0] == 75
