"""Dominant subspaces and reduced models of large sparse linear systems."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bignpm._arpack.eigs import eigs as eigs
    from bignpm._arpack.eigsh import eigsh as eigsh
    from bignpm._control.controller import Controller as Controller
    from bignpm._control.controller import closed_loop as closed_loop
    from bignpm._control.tracker import Tracker as Tracker
    from bignpm._eigen.api.dominant import dominant_subspace as dominant_subspace
    from bignpm._eigen.power import iterate as iterate
    from bignpm._eigen.result import Subspace as Subspace
    from bignpm._io.load import load_matrix as load_matrix
    from bignpm._io.load import load_structure as load_structure
    from bignpm._io.load import load_subspace as load_subspace
    from bignpm._io.load import load_system as load_system
    from bignpm._io.save import save as save
    from bignpm._lti.split import fast_modes as fast_modes
    from bignpm._lti.split import split as split
    from bignpm._lti.system import System as System
    from bignpm._mor.api import reduce as reduce
    from bignpm._mor.parametric.system import ParametricSystem as ParametricSystem
    from bignpm._mor.reduced import ReducedSystem as ReducedSystem
    from bignpm._run.display import Progress as Progress
    from bignpm._util.errors import AccuracyWarning as AccuracyWarning
    from bignpm._util.errors import BignpmWarning as BignpmWarning
    from bignpm._util.errors import ConvergenceError as ConvergenceError
    from bignpm._util.errors import LinearSolveError as LinearSolveError
    from bignpm._util.errors import ModelWarning as ModelWarning
    from bignpm._util.errors import NoGapWarning as NoGapWarning
    from bignpm._util.errors import TrackingWarning as TrackingWarning

__version__ = "0.2.0"

# Names load on first use, so that a script pays only for the layers it calls.
_HOMES = {
    "_util.errors": [
        "AccuracyWarning",
        "BignpmWarning",
        "ConvergenceError",
        "LinearSolveError",
        "ModelWarning",
        "NoGapWarning",
        "TrackingWarning",
    ],
    "_io.load": ["load_matrix", "load_structure", "load_subspace", "load_system"],
    "_io.save": ["save"],
    "_eigen.api.dominant": ["dominant_subspace"],
    "_arpack.eigs": ["eigs"],
    "_arpack.eigsh": ["eigsh"],
    "_eigen.power": ["iterate"],
    "_eigen.result": ["Subspace"],
    "_run.display": ["Progress"],
    "_control.controller": ["Controller", "closed_loop"],
    "_mor.api": ["reduce"],
    "_mor.parametric.system": ["ParametricSystem"],
    "_mor.reduced": ["ReducedSystem"],
    "_lti.split": ["fast_modes", "split"],
    "_lti.system": ["System"],
    "_control.tracker": ["Tracker"],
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
