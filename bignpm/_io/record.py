"""Plain data as one array of bytes: the part of a saved system that is no matrix of its own.

The bytes are a document of JSON and ``.npy`` arrays, and then its CRC-32. Nothing is pickled, and
only the types that are listed here can be read back.
"""

import zlib
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from bignpm._lti.dense import DenseModel
from bignpm._lti.time import Continuous, Discrete
from bignpm._model.polynomial import Term
from bignpm._model.structure import Structure
from bignpm._mor.balanced import BalancedReduction
from bignpm._mor.confirm import Evidence, Measurement
from bignpm._mor.error import ErrorEstimator
from bignpm._mor.modal import ModalReduction
from bignpm._mor.options import ReductionOptions
from bignpm._mor.parametric.reduction import FamilyCut, FamilyReduction
from bignpm._mor.parametric.small import SmallFamily
from bignpm._mor.parts.surrogate import Surrogate
from bignpm._mor.parts.unstable import UnstablePart, UnstablePoles
from bignpm._mor.reduction import Cut
from bignpm._mor.report import ErrorReport
from bignpm._mor.started import StartedReduction
from bignpm._mor.structures.free_body import FreeBodyReduction
from bignpm._mor.structures.methods import CraigBampton, Galerkin, RealModes
from bignpm._run import document
from bignpm._structure import surrogate
from bignpm._structure.rigid import RigidBody
from bignpm._structure.sweep import Ports
from bignpm._util.types import Array

# These names, and the fields of these types, are part of the file format.
_TYPES: dict[str, Any] = {
    "balanced": BalancedReduction,
    "continuous time": Continuous,
    "craig-bampton": CraigBampton,
    "balanced with a start": StartedReduction,
    "cut": Cut,
    "discrete time": Discrete,
    "estimator": ErrorEstimator,
    "evidence": Evidence,
    "family": FamilyReduction,
    "family cut": FamilyCut,
    "family surrogate": SmallFamily,
    "free body": FreeBodyReduction,
    "galerkin": Galerkin,
    "measurement": Measurement,
    "modal": ModalReduction,
    "model": DenseModel,
    "options": ReductionOptions,
    "ports": Ports,
    "real modes": RealModes,
    "report": ErrorReport,
    "rigid body": RigidBody,
    "structure": Structure,
    "structure surrogate": surrogate.Surrogate,
    "surrogate": Surrogate,
    "term": Term,
    "unstable part": UnstablePart,
    "unstable poles": UnstablePoles,
}
_NAMES = {kind: name for name, kind in _TYPES.items()}
_CHECKSUM = 4  # bytes


def packed(record: dict[str, Any]) -> Array:
    """The bytes of a tree of numbers, texts, arrays, tuples and the listed types."""
    content = document.encode(_untyped(record))[0]
    return np.frombuffer(content + zlib.crc32(content).to_bytes(_CHECKSUM), np.uint8)


def unpacked(stored: Array) -> dict[str, Any]:
    """The inverse of `packed`."""
    content = np.asarray(stored, np.uint8).tobytes()
    content, checksum = content[:-_CHECKSUM], int.from_bytes(content[-_CHECKSUM:])
    if zlib.crc32(content) != checksum:
        raise ValueError("the file is damaged: the checksum of bignpm_record is wrong")
    return _typed(document.decode(content, 0)[0])


def _untyped(value: Any) -> Any:
    if type(value) in _NAMES:
        names = [f.name for f in fields(value) if f.init] if is_dataclass(value) else value._fields
        return {"type": _NAMES[type(value)]} | {n: _untyped(getattr(value, n)) for n in names}
    if isinstance(value, dict):
        return {key: _untyped(item) for key, item in value.items()}
    return [_untyped(item) for item in value] if isinstance(value, tuple | list) else value


def _typed(value: Any) -> Any:
    if isinstance(value, dict):
        items = {key: _typed(item) for key, item in value.items() if key != "type"}
        return _TYPES[value["type"]](**items) if "type" in value else items
    return tuple(map(_typed, value)) if isinstance(value, list) else value
