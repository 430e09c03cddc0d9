"""What a reduction was asked for, as one typed value."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bignpm._util.validation import checked_integer, checked_number

METHODS = "balanced", "modal", "galerkin", "craig-bampton"
DEFAULT_MAX_ERROR = 1e-3  # of the gain: about the width of a line in a plot


@dataclass(frozen=True, kw_only=True)
class ReductionOptions:
    """The arguments of `reduce` that choose the model, with the same meanings."""

    r: int | None
    method: str
    max_error: float | None
    select: str
    candidates: int | None
    match_dc: bool
    realization: str
    band: tuple[float, float] | None
    shift: complex | None
    interface: tuple[int, ...] | None = None
    damping_ratio: tuple[float, ...] | None = None

    @property
    def tolerance(self) -> float:
        """`max_error`, or its default where a method needs a scale for its errors."""
        return self.max_error or DEFAULT_MAX_ERROR

    @property
    def keeps_real_modes(self) -> bool:
        """Whether the model is made of the undamped modes that a structure has in a band."""
        of_structure = self.band is not None or self.damping_ratio is not None
        return self.method == "craig-bampton" or (self.method == "modal" and of_structure)

    def for_order(self, r: int | None, max_error: float | None) -> Self:
        """The same options for another order or error. With neither, for the default error."""
        if r is None and max_error is None and not self.keeps_real_modes:
            max_error = DEFAULT_MAX_ERROR
        return replace(self, r=r, max_error=max_error)

    def check(self, n: int) -> None:
        """Refuse options that make no sense, or none together, for a system of n states."""
        check_order(self.r, self.max_error, n)
        if self.candidates is not None:
            if self.select != "contribution":
                raise ValueError('candidates has a meaning only with select="contribution"')
            checked_integer(self.candidates, "candidates", self.r or 1, n)
        _check_choice(self.method, "method", "auto", *METHODS)
        _check_choice(self.select, "select", "modulus", "contribution")
        _check_choice(self.realization, "realization", "right", "left")
        modal_options = self.select, self.realization, self.shift
        of_poles = self.method == "modal" and not self.keeps_real_modes
        if not of_poles and modal_options != ("modulus", "right", None):
            raise ValueError(
                'select, realization and shift belong to method="modal", without a band or a '
                "damping_ratio"
            )
        if (self.method == "craig-bampton") != (self.interface is not None):
            raise ValueError(
                'method="craig-bampton" and interface go together; pass both or neither'
            )
        if self.method == "balanced" and self.damping_ratio is not None:
            raise ValueError('damping_ratio needs the modes of a structure; use method="galerkin"')

    def up_to(self, n: int) -> Self:
        """The same options for a system that has only n states to choose from."""
        return replace(
            self,
            r=self.r and min(self.r, n),
            candidates=self.candidates and min(self.candidates, n),
        )

    def identity(self) -> dict[str, Any]:
        """What a call must share with the one whose checkpoint it resumes."""
        of_structure = {
            "interface": self.interface and f"{zlib.crc32(repr(self.interface).encode()):08x}",
            "damping_ratio": self.damping_ratio,
        }
        return {name: value for name, value in of_structure.items() if value} | {
            "method": self.method,
            "r": self.r,
            "max_error": self.max_error,
            "select": self.select,
            "candidates": self.candidates,
            "band": self.band and tuple(map(float, self.band)),
        }


def check_order(r: int | None, max_error: float | None, n: int) -> None:
    """Refuse an order or an error that makes no sense for a system of n states."""
    if r is not None:
        checked_integer(r, "r", 1, n)
    if max_error is not None and not checked_number(max_error, "max_error", below=1):
        raise ValueError("max_error must be above 0; it is a share of the peak gain")


def checked_band(band: Any, dt: float) -> tuple[float, float] | None:
    """Two frequencies, of which the higher is cut to the Nyquist frequency."""
    if band is None:
        return None
    if np.shape(band) != (2,):
        raise ValueError(f"band must be (low, high), in radians per unit of time, not {band!r}")
    nyquist = math.pi / dt if dt else math.inf
    low = checked_number(band[0], "the low end of band")
    high = checked_number(
        nyquist if dt and band[1] == math.inf else band[1], "the high end of band"
    )
    if low >= high:
        raise ValueError(f"band must be (low, high) with low below high, not {band!r}")
    if low >= nyquist:
        raise ValueError(
            f"band begins at {low:g} radians per unit of time, beyond the Nyquist frequency "
            f"π / dt = {nyquist:g}; choose a lower band, or a shorter dt"
        )
    return low, min(high, nyquist)


def checked_ratios(ratios: Any) -> tuple[float, ...] | None:
    """The damping ratio of each mode in turn. None for none at all."""
    if ratios is None:
        return None
    if np.ndim(ratios) > 1 or not np.size(ratios):
        raise ValueError("damping_ratio must be a number, or a list with one for each mode")
    checked = tuple(checked_number(each, "damping_ratio") for each in np.ravel(ratios).tolist())
    if max(checked) >= 1:
        raise ValueError(
            f"damping_ratio is a share of critical damping, and must be below 1; for "
            f"{max(checked):g}%, pass {max(checked) / 100:g}"
        )
    return checked if any(checked) else None


def _check_choice(value: str, name: str, *choices: str) -> None:
    if value not in choices:
        *others, last = map(repr, choices)
        raise ValueError(f"{name} must be {', '.join(others)} or {last}, not {value!r}")
