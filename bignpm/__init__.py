"""Dominant subspaces and reduced models of large sparse discrete-time systems."""

from bignpm._errors import (
    AccuracyWarning,
    BignpmWarning,
    ConvergenceError,
    LinearSolveError,
    ModelWarning,
    NoGapWarning,
)

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "BignpmWarning",
    "ConvergenceError",
    "LinearSolveError",
    "ModelWarning",
    "NoGapWarning",
]
