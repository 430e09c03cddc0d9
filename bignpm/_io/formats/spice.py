"""Write a small continuous model as a SPICE subcircuit of R, C, E, G, H and V elements.

Each state is the voltage of a node with a capacitor to ground, and each entry of A, B, C and D is a
voltage-controlled current source. Inner nodes are numbers and pins begin with a letter, so the two
cannot collide.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.linalg

from bignpm._linalg.floating import EPS
from bignpm._linalg.lapack import schur_form
from bignpm._linalg.schur import schur_eigenvalues
from bignpm._lti.dense import DenseModel, diagonal_blocks
from bignpm._util.types import Array

_MEANINGS = {
    "impedance": "inputs are the currents into the pins, outputs their voltages",
    "admittance": "inputs are the voltages of the pins, outputs the currents into them",
    "signal": "inputs are the voltages of the first pins, outputs those of the others",
}
_MAX_NAME = 64  # characters, so that a line with two names stays short
_NAME = re.compile(rf"[A-Za-z][A-Za-z0-9_]{{0,{_MAX_NAME - 1}}}")
# Names of ground, and words that a simulator may act on where it expects a node.
_RESERVED = {"gnd", "ground", "ac", "dc", "params", "poly", "table", "value", "vol", "cur"}
_RESERVED |= {"time", "temper", "hertz", "freq", "laplace", "null"}
_MODAL_CONDITION = 1e4  # eigenvectors up to this condition leave the response 12 digits
_ZERO_POLE = 100 * EPS  # a pole below this share of its block's norm is an integrator
_MIN_CAPACITANCE = 1e-9  # farads; less would hide charges below chgtol from the step control


class Subcircuit(NamedTuple):
    """How a model looks from outside. The last pin is the reference."""

    name: str
    ports: str
    pins: list[str]


def checked_subcircuit(
    stem: str, shape: tuple[int, ...], ports: Any = None, name: Any = None, pins: Any = None
) -> Subcircuit:
    """From the caller's options, for a file with this stem and a D of this shape."""
    outputs, inputs = shape
    if ports is None:
        ports = "impedance" if inputs == outputs else "signal"
    if not isinstance(ports, str) or ports not in _MEANINGS:
        raise ValueError(f"ports must be 'impedance', 'admittance' or 'signal', not {ports!r}")
    if ports == "signal":
        usual = [f"in{i + 1}" for i in range(inputs)] + [f"out{i + 1}" for i in range(outputs)]
    elif inputs == outputs:
        usual = [f"p{i + 1}" for i in range(inputs)]
    else:
        raise ValueError(
            f"an {ports} needs as many inputs as outputs, and this model has {inputs} and "
            f"{outputs}; choose 'signal' for the ports"
        )
    name = _name_from(stem) if name is None else _checked_name(name, "the subcircuit")
    return Subcircuit(name, ports, _checked_pins(usual if pins is None else pins, len(usual)))


def _name_from(stem: str) -> str:
    name = re.sub(r"[^A-Za-z0-9_]", "_", stem)[:_MAX_NAME]
    is_usable = _NAME.fullmatch(name) and name.lower() not in _RESERVED
    return name if is_usable else f"model_{name}"[:_MAX_NAME]


def _checked_name(name: Any, what: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"the name of {what} must be a string, not {type(name).__name__}")
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{name!r} cannot name {what} in SPICE; use up to {_MAX_NAME} ASCII letters, digits "
            "and underscores, with a letter first"
        )
    if name.lower() in _RESERVED:
        raise ValueError(f"{name!r} cannot name {what}, as SPICE reserves it; choose another name")
    return name


def _checked_pins(pins: Any, count: int) -> list[str]:
    if isinstance(pins, str) or not isinstance(pins, Sequence | np.ndarray):
        raise TypeError(f"pins must be a list of names, not {type(pins).__name__}")
    if len(pins) not in (count, count + 1):
        raise ValueError(
            f"this subcircuit needs {count} names of pins, or {count + 1} with the reference, and "
            f"not {len(pins)}"
        )
    names, seen = [_checked_name(pin, "a pin") for pin in [*pins, "ref"][: count + 1]], set()
    for name in names:
        if name.lower() in seen:
            raise ValueError(
                f"two pins have the name {name!r}; rename one (SPICE ignores case, and the "
                "reference pin is 'ref' unless it is named)"
            )
        seen.add(name.lower())
    return names


def write_subcircuit(file: BinaryIO, model: DenseModel, D: Array, outside: Subcircuit) -> None:
    """Write the real, continuous model ``C (sI − A)⁻¹B + D``."""
    file.writelines(f"{line}\n".encode("ascii") for line in _lines(model, D, outside))


def _lines(model: DenseModel, D: Array, outside: Subcircuit) -> Iterator[str]:
    capacitances, (A, B, C) = _nodal_form(model)
    (name, ports, (*pins, reference)), n, (outputs, inputs) = outside, len(A), D.shape
    x, u, y, sensed = np.split(
        1 + np.arange(n + 2 * inputs + outputs), np.cumsum([n, inputs, outputs])
    )
    yield f"* A linear model, written by bignpm. States: {n}, inputs: {inputs}, outputs: {outputs}."
    yield f"* Ports ({ports}): {_MEANINGS[ports]}."
    yield "* Voltages are measured against the last pin, through which all currents return."
    yield f".subckt {name} {' '.join([*pins, reference])}"

    yield f"* Nodes {u[0]} to {u[-1]} carry the inputs, and {y[0]} to {y[-1]} the outputs."
    for i, pin in enumerate(pins[:inputs]):
        if ports == "impedance":
            yield f"V{u[i]} {pin} {sensed[i]} 0"
            yield f"H{u[i]} {u[i]} 0 V{u[i]} 1"
        else:
            yield f"E{u[i]} {u[i]} 0 {pin} {reference} 1"
        yield f"R{u[i]} {u[i]} 0 1"  # some simulators refuse a node with one connection
    # Each output is summed with gains of at most 1, and gets its scale at the pin.
    levels = abs(np.c_[C, D]).max(axis=1)
    levels[levels == 0] = 1
    for i, pin in enumerate(pins[-outputs:]):
        kind, node = (
            "G" if ports == "admittance" else "E",
            sensed[i] if ports == "impedance" else pin,
        )
        yield f"{kind}{y[i]} {node} {reference} {y[i]} 0 {_number(levels[i])}"
        yield f"R{y[i]} {y[i]} 0 1"
    yield from _sources(np.c_[C, D] / levels[:, None], y, np.r_[x, u])

    yield "* The other nodes with a capacitor carry the states."
    losses = np.maximum(-A.diagonal(), 0)
    for node, capacitance, loss in zip(x, capacitances, losses, strict=True):
        yield f"C{node} {node} 0 {_number(capacitance)}"
        if loss:
            yield f"R{node} {node} 0 {_number(1 / loss)}"
    yield from _sources(np.c_[A + np.diag(losses), B], x, np.r_[x, u])
    yield f".ends {name}"


def _sources(gains: Array, into: Array, controls: Array) -> Iterator[str]:
    """Sources that drive the currents ``gains @ V(controls)`` into some nodes."""
    for i, j in zip(*gains.nonzero(), strict=True):
        yield f"G{into[i]}_{controls[j]} 0 {into[i]} {controls[j]} 0 {_number(gains[i, j])}"


def _number(value: float) -> str:
    """The shortest text that gives the same double."""
    return repr(float(value))


def _nodal_form(model: DenseModel) -> tuple[Array, DenseModel]:
    """Capacitances c and a sparse model, with ``c x' = A x + B u``, in sizes that suit SPICE.

    Each equation is divided by the modulus of its pole, so that conductances are near 1 S. Each
    block of states is scaled to share its gain evenly between B and C.
    """
    A, B, C = (np.array(matrix, float) for matrix in model)
    rates = np.zeros(len(A))
    for block in diagonal_blocks(A):
        place = np.ix_(block, block)
        (A[place], B[block], C[:, block]), poles = _sparse_form(model.part(block))
        rates[block] = abs(poles) * (abs(poles) > _ZERO_POLE * abs(poles).max())
    rates[rates == 0] = rates[rates > 0].min() if rates.any() else 1.0
    kept = np.ones(len(A), bool)
    for block in diagonal_blocks(A):
        driven, seen = abs(B[block] / rates[block, None]).max(), abs(C[:, block]).max()
        if driven and seen:
            scale = np.sqrt(driven) / np.sqrt(seen)
            B[block], C[:, block] = B[block] / scale, C[:, block] * scale
        else:  # these states have no part in the response
            kept[block] = False
    capacitances = np.maximum(1 / rates, _MIN_CAPACITANCE)
    scaled = DenseModel(capacitances[:, None] * A, capacitances[:, None] * B, C)
    return capacitances[kept], scaled.part(np.flatnonzero(kept))


def _sparse_form(model: DenseModel) -> tuple[DenseModel, Array]:
    """The real modal form if it is well-conditioned, else the real Schur form; and the poles."""
    # The QR algorithm keeps the small eigenvalues of a graded matrix if its large entries lead.
    A, B, C = model.part(np.argsort(-abs(model.A.diagonal()), kind="stable"))
    A, _, _, scale, _ = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)
    B, C = B / scale[:, None], C * scale
    poles, vectors = np.linalg.eig(A)
    values = scipy.linalg.svdvals(vectors)
    if values[0] > _MODAL_CONDITION * values[-1]:
        T, Z = schur_form(A)
        return DenseModel(T, Z.T @ B, C @ Z), schur_eigenvalues(T)
    modal, basis = scipy.linalg.cdf2rdf(poles, vectors)
    return DenseModel(modal, np.linalg.solve(basis, B), C @ basis), poles
