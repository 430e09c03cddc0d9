"""From the variables of a file to a system."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from bignpm._io.contents import Contents
from bignpm._io.second_order import Names, second_order_names, without_damping
from bignpm._io.system import with_record
from bignpm._lti.system import System, state_space
from bignpm._util.errors import ModelWarning, warn
from bignpm._util.types import Matrix
from bignpm._util.validation import checked_number

_CHOOSE_TIME = "pass dt=0 (--continuous) for continuous time, or the sample time as dt (--dt H)"


def stored_sample_time(contents: Contents, variable: str | None) -> float | None:
    """0 for continuous time, in which every second-order model is."""
    if contents.stiffness_matrix(variable):
        return 0.0
    return _sample_time(contents, contents.model(variable))


def build_system(
    contents: Contents, variable: str | None, dt: float | None, solver: str = "auto"
) -> System:
    """The model in a file, with the sample time `dt` or else the stored one."""
    path, K = contents.path, contents.stiffness_matrix(variable)
    if not (contents.find("B", K) if K else "B" in contents.model(variable)):
        raise ValueError(
            f"{path} has no input matrix B, so it is no model; add one, or read its matrix with "
            "load_matrix (bignpm subspace). If it is a stiffness, use load_structure (--forces)"
        )
    is_stated = dt is not None
    dt = stored_sample_time(contents, variable) if dt is None else checked_number(dt, "dt")
    if dt is None:
        raise ValueError(
            f"{path} stores no sample time (Ts or dt), so it may be continuous or discrete; "
            f"{_CHOOSE_TIME}"
        )
    if K and dt:
        raise ValueError(
            f"{path} holds a second-order model, which is continuous; "
            f"load it without dt, and then call discretize({dt:g})"
        )
    names = second_order_names(contents, K) if K else contents.model(variable)
    stored = _sample_time(contents, names)
    if stored is not None and not math.isclose(dt, stored):
        warn(f"{path} stores the sample time {stored:g}, but dt = {dt:g} is used", ModelWarning)

    system = (
        _second_order(contents, names, solver) if K else _first_order(contents, names, dt, solver)
    )
    if dt and "bignpm_format" not in contents.variables:
        _check_discrete(system, path, is_stated)
    return with_record(system, contents)


def _sample_time(contents: Contents, names: Names) -> float | None:
    """MATLAB's −1, discrete with no stated sample time, counts as 1."""
    stored = [contents.number(names[role]) for role in ("Ts", "dt") if role in names]
    return next((1.0 if dt == -1 else dt for dt in stored if dt is not None), None)


def _first_order(contents: Contents, names: Names, dt: float, solver: str) -> System:
    A = contents.matrix(names["A"])
    B, C, _ = _ports(contents, names, A.shape[0])
    names = without_damping(contents, names, (C.shape[0], B.shape[1]))
    D, E = _matrices(contents, names, "D", "E")
    with _naming(contents.path):
        return System(A, B, C, _feedthrough(D), E, dt, solver=solver)


def _feedthrough(D: Matrix) -> Matrix:
    """None for a single zero, as in MATLAB's ``ss(A, B, C, 0)``."""
    return None if D is not None and D.shape == (1, 1) and D.sum() == 0 else D


def _second_order(contents: Contents, names: Names, solver: str) -> System:
    M, damping, K, D = _matrices(contents, names, "M", "damping", "K", "D")
    if damping is not None and damping.shape != K.shape:  # or it would be reported as D
        raise ValueError(
            f"{contents.path} is no valid model: the damping {names['damping']} must have the "
            f"shape of K, {K.shape}, not {damping.shape}"
        )
    ports = _ports(contents, names, K.shape[0])
    with _naming(contents.path):
        system = System.second_order(M, damping, K, *ports, solver=solver)
        if D is not None and D.shape not in ((1, 1), system.D.shape):
            raise ValueError(
                f"D must have the shape {K.shape} as damping, or {system.D.shape} as "
                f"feedthrough, not {D.shape}"
            )
        if _feedthrough(D) is not None:
            system.D = D
            state_space(system)
    if damping is None:
        warn(
            f"{contents.path} has no {K.shape[0]} × {K.shape[1]} damping matrix D or E, so the "
            "undamped M x'' + K x = B u is taken. To add damping, use System.second_order; "
            "if the model is M x' + K x = B u, save M as E and −K as A",
            ModelWarning,
        )
    return system


def _ports(contents: Contents, names: Names, n: int) -> tuple[Matrix, Matrix, Matrix]:
    """B, C and the outputs of velocity. A vector has no orientation in most formats."""
    B, *outputs = _matrices(contents, names, "B", "C", "Cv")
    B = B.T if B.shape == (1, n) else B
    C, Cv = (M.T if M is not None and M.shape == (n, 1) else M for M in outputs)
    if C is None and Cv is None:
        warn(f"{contents.path} has no output matrix C, so C = Bᵀ is taken", ModelWarning)
        C = B.T
    return B, C, Cv


def _matrices(contents: Contents, names: Names, *roles: str) -> list[Matrix]:
    return [contents.matrix(names[role]) if role in names else None for role in roles]


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path} is no valid model: {error}") from error


def _check_discrete(system: System, path: Path, is_stated: bool) -> None:
    """The caller's word stands. A stored sample time may be left from other work."""
    if not (sign := _sign_of_continuous_time(sp.csr_array(system.A), system.E)):
        return
    if not is_stated:
        raise ValueError(
            f"{path} stores the sample time {system.dt:g}, but looks continuous: {sign}; "
            f"{_CHOOSE_TIME}"
        )
    warn(
        f"{path} is taken as discrete, but looks continuous: {sign}. If it is, "
        "use --continuous on the command line, or dt=0 in load_system",
        ModelWarning,
    )


def _sign_of_continuous_time(A: sp.csr_array, E: Matrix | None) -> str | None:
    """Evidence, from the entries alone, of poles that suit the left half plane and not the disk."""
    E = sp.eye_array(A.shape[0], format="csr") if E is None else sp.csr_array(E)
    if not abs(E).sum(axis=1).all():
        return "E is singular"
    if not E.diagonal().all():
        return None
    with np.errstate(all="ignore"):
        lumped = sp.diags_array(1 / E.diagonal()) @ A  # stands in for E⁻¹A
        diagonal = lumped.diagonal().real
        # The traces of a matrix and of its square are the sums of its poles and of their squares.
        mean_square = abs(lumped.multiply(lumped.T).sum()) / len(diagonal)
        # A constant state changes slowly: its pole is near 0 in continuous time, and else near 1.
        slow_pole = np.median((A.sum(axis=1) / E.sum(axis=1)).real)
    if diagonal.mean() <= 0 and mean_square > 1.5:
        return "its poles lean to the left and reach far outside the unit circle"
    if diagonal.max() <= 0 and np.median(diagonal) < 0 and slow_pole < 0.01:
        return "its diagonal is negative, and its slow poles seem to lie near 0, not near 1"
    return None
