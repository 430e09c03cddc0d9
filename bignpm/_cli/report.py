"""A command's result, for people or for programs."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bignpm._util.types import Array


@dataclass(frozen=True)
class Report:
    lines: list[str]
    fields: dict[str, Any]

    def as_text(self) -> str:
        return "\n".join(self.lines)

    def as_json(self, warnings: list[str]) -> str:
        return json.dumps(_plain(self.fields | {"warnings": warnings}), allow_nan=False)


def pole_table(poles: Array, dt: float, hertz: bool = False) -> list[str]:
    """In continuous time the modulus is the natural frequency, and says nothing of the decay."""
    if dt:
        return spectrum_table("pole", poles, {})
    with np.errstate(invalid="ignore"):  # a pole at 0 has no damping ratio
        damping = 0.0 - poles.real / abs(poles)
    extra = {"Hz": abs(poles) / math.tau if hertz else None, "damping ratio": damping}
    return spectrum_table("pole", poles, extra, modulus="frequency")


def mode_table(poles: Array, hertz: bool) -> list[str]:
    """The poles of a structure by rising frequency, with one line for each pair."""
    real = poles[poles.imag == 0]
    resting = real[real == 0][::2]
    poles = np.r_[poles[poles.imag > 0], real[real != 0], resting]
    return pole_table(poles[np.argsort(abs(poles))], 0.0, hertz)


def spectrum_table(
    name: str, values: Array, extra: dict[str, Array | None], modulus: str = "modulus"
) -> list[str]:
    """Numbered eigenvalues with their moduli, and any extra columns that are present."""
    if not len(values):
        return []
    complex_, moduli = values.imag.any(), abs(values)
    style = ".11e"
    if moduli.min() > 1e-3 and moduli.max() < 1e6:
        style = f".{11 - math.floor(math.log10(moduli.max()))}f"  # 12 digits, points aligned
    columns = {
        "": [str(k + 1) for k in range(len(values))],
        name: [f"{z.real:{style}}" + f" {z.imag:+{style}}j" * int(complex_) for z in values],
        modulus: [f"{size:{style}}" for size in moduli],
    }
    for heading, numbers in extra.items():
        if numbers is not None:
            columns[heading] = [
                "-" if math.isnan(number) else f"{number:.{7 if heading == 'Hz' else 4}g}"
                for number in numbers
            ]
    aligned = [
        [cell.rjust(max(map(len, [heading, *cells]))) for cell in [heading, *cells]]
        for heading, cells in columns.items()
    ]
    return ["", *("  " + "   ".join(row) for row in zip(*aligned, strict=True)), ""]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _plain(value: Any) -> Any:
    """Strict JSON has no complex numbers, which become [real, imaginary], and no Inf or NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
