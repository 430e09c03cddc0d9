"""Dominant subspaces and reduced models of large sparse discrete-time systems."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bignpm._errors import AccuracyWarning as AccuracyWarning
    from bignpm._errors import BignpmWarning as BignpmWarning
    from bignpm._errors import ConvergenceError as ConvergenceError
    from bignpm._errors import LinearSolveError as LinearSolveError
    from bignpm._errors import ModelWarning as ModelWarning
    from bignpm._errors import NoGapWarning as NoGapWarning
    from bignpm._errors import TrackingWarning as TrackingWarning
    from bignpm._files.load import load_matrix as load_matrix
    from bignpm._files.load import load_subspace as load_subspace
    from bignpm._files.load import load_system as load_system
    from bignpm._files.save import save as save
    from bignpm._subspace.dominant import dominant_subspace as dominant_subspace
    from bignpm._subspace.eigs import eigs as eigs
    from bignpm._subspace.natural import iterate as iterate
    from bignpm._subspace.result import Progress as Progress
    from bignpm._subspace.result import Subspace as Subspace
    from bignpm._systems.controller import Controller as Controller
    from bignpm._systems.controller import closed_loop as closed_loop
    from bignpm._systems.reduce import reduce as reduce
    from bignpm._systems.reduced import ReducedSystem as ReducedSystem
    from bignpm._systems.split import fast_modes as fast_modes
    from bignpm._systems.split import split as split
    from bignpm._systems.system import System as System
    from bignpm._systems.tracker import Tracker as Tracker

__version__ = "0.1.0"

# Names load on first use, so that a script pays only for the layers it calls.
_HOMES = {
    "_errors": [
        "AccuracyWarning",
        "BignpmWarning",
        "ConvergenceError",
        "LinearSolveError",
        "ModelWarning",
        "NoGapWarning",
        "TrackingWarning",
    ],
    "_files.load": ["load_matrix", "load_subspace", "load_system"],
    "_files.save": ["save"],
    "_subspace.dominant": ["dominant_subspace"],
    "_subspace.eigs": ["eigs"],
    "_subspace.natural": ["iterate"],
    "_subspace.result": ["Progress", "Subspace"],
    "_systems.controller": ["Controller", "closed_loop"],
    "_systems.reduce": ["reduce"],
    "_systems.reduced": ["ReducedSystem"],
    "_systems.split": ["fast_modes", "split"],
    "_systems.system": ["System"],
    "_systems.tracker": ["Tracker"],
}
_MODULES = ["gallery", "mpi", "plots"]

__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"bignpm.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"bignpm.{home}"), name)
    raise AttributeError(f"module 'bignpm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
