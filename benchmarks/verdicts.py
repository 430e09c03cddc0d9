"""Judge results for problems in badly chosen units, and the figures that come with them."""

import collections
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

import bignpm
from benchmarks import rescaled
from benchmarks.measure import table

VERDICTS = "right", "right, warned", "refused", "crashed", "wrong, warned", "silently wrong"
_ANGLES = np.r_[0, np.geomspace(1e-5, np.pi, 60)]
_NOISE = 1e-11  # of the peak gain: what the reference solves themselves may be off by
_TOL = 1e-10  # the solver's default; rounding excuses no understated residual beyond it


def eigenproblem_faults(seed: int) -> list[str]:
    """What is wrong with the eigenvalues, the eigenvectors or the residual that is claimed."""
    problem = rescaled.random_eigenproblem(seed)
    A, E, wanted, faults = problem.A, problem.E, problem.wanted, []
    found = bignpm.dominant_subspace(A, len(wanted), E=E, shift=problem.shift, rng=seed)
    values, U, vectors = found.eigenvalues, found.basis, found.eigenvectors()
    errors = abs(values[:, None] / wanted - 1)
    if len(values) != len(wanted) or errors[linear_sum_assignment(errors)].max() > 1e-8:
        return [f"found {values}, not {wanted}"]

    def residual(block: np.ndarray, T: np.ndarray) -> float:
        massed = block if E is None else E @ block
        lengths = abs(values) * np.linalg.norm(massed, axis=0)
        return (np.linalg.norm(A @ block - massed @ T, axis=0) / lengths).max()

    # A rounding error in the last digit of a basis may show in one product and not in another.
    terms = np.linalg.norm(abs(A) @ abs(U), axis=0) / abs(values) if E is None else 0
    noise = np.clip(np.finfo(float).eps * np.max(terms), 1e-14, _TOL)
    if (true := residual(U, found.projected)) > 10 * found.residual + noise:
        faults.append(f"the residual is {true:.1e}, not {found.residual:.1e}")
    if abs(U.conj().T @ U - np.eye(len(values))).max() > 1e-12:
        faults.append("the basis is not orthonormal")
    rounding = 1e-14 * np.linalg.norm(abs(A) @ abs(vectors), axis=0).max() / abs(values).min()
    if (true := residual(vectors, np.diag(values))) > 1e-6 + (rounding if E is None else 0):
        faults.append(f"the eigenvectors have the residual {true:.1e}")
    copies = abs(values[:, None] / values - 1) < 1e-8
    if any(np.linalg.svd(vectors[:, same], compute_uv=False)[-1] < 1e-3 for same in copies):
        faults.append("the eigenvectors of a multiple eigenvalue are dependent")
    return faults


def system_faults(seed: int) -> list[str]:
    """What is wrong with a reduced model or its report, by direct solves in natural units."""
    model, faults = rescaled.random_system(seed), []
    modal = seed % 3 == 2 and model.kind not in ("flow", "cascade")  # those have no useful modes
    rom = bignpm.reduce(model.system, model.r, "modal" if modal else "balanced")
    report = rom.error()
    angles = np.r_[_ANGLES, report.peak_frequency, abs(np.angle(rom.poles))]
    full = model.response(angles)
    gain = np.linalg.norm(full, 2, (1, 2)).max()
    true = np.linalg.norm(full - rom.frequency_response(angles), 2, (1, 2)).max()
    if model.stable and abs(rom.poles).max() >= 1:
        faults.append("the reduced model is unstable")
    if abs(true - report.peak) > 0.05 * true + report.uncertainty + _NOISE * gain:
        faults.append(f"the error is {true:.2e}, not {report.peak:.2e}")
    if report.uncertainty > max(0.1 * true, 1e-6 * gain):
        faults.append(f"an error of {true:.2e} is known only to {report.uncertainty:.2e}")
    if not modal and true > rom.error_bound + _NOISE * gain:
        faults.append(f"the error is {true:.2e}, above the bound {rom.error_bound:.2e}")
    return faults


def judge(faults_of: Callable[[int], list[str]], seed: int) -> tuple[str, str]:
    """The verdict, and what was said or found."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            faults = faults_of(seed)
        except (bignpm.ConvergenceError, bignpm.LinearSolveError) as error:
            return "refused", str(error)
        except Exception as error:
            return "crashed", repr(error)
    said = "; ".join([*faults, *(str(warning.message) for warning in caught)])
    if not faults:
        return "right, warned" if caught else "right", said
    excused = any(warning.category is bignpm.AccuracyWarning for warning in caught)
    return "wrong, warned" if excused else "silently wrong", said


FAMILIES = {
    "eigenproblems": (eigenproblem_faults, rescaled.EIGEN_KINDS),
    "systems": (system_faults, rescaled.SYSTEM_KINDS),
}


def report(family: str, seeds: range | list[int]) -> bool:
    """Print one table. False if bignpm crashed or was silently wrong."""
    faults_of, kinds = FAMILIES[family]
    counts = {kind: collections.Counter() for kind in kinds}
    for seed in seeds:
        began, kind = time.perf_counter(), kinds[seed % len(kinds)]
        verdict, said = judge(faults_of, seed)
        counts[kind][verdict] += 1
        if verdict != "right":
            took = time.perf_counter() - began
            print(f"seed {seed} ({kind}), {took:.1f} s: {verdict}: {said}", file=sys.stderr)
    counts["all"] = total = sum(counts.values(), collections.Counter())
    table([family, *VERDICTS], ([kind, *(n[v] for v in VERDICTS)] for kind, n in counts.items()))
    return not (total["crashed"] or total["silently wrong"])
