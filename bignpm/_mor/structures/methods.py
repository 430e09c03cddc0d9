"""Galerkin projection, real modes with static correction, and the Craig–Bampton method."""

import bisect
from dataclasses import dataclass
from typing import Any

import numpy as np

from bignpm._mor.reduction import Cut
from bignpm._mor.structures.base import StructureReduction
from bignpm._mor.structures.source import Source
from bignpm._structure import interface
from bignpm._structure.bases import modes_in_the_response, orthonormal, static_correction
from bignpm._structure.modes import MARGIN
from bignpm._util.types import Array


@dataclass(eq=False, kw_only=True)
class Galerkin(StructureReduction):
    """The smallest basis that is found for the error: the modes that matter, then the rest."""

    method = "galerkin"
    title = "Galerkin projection"

    def leading(self, size: int, top: float) -> Array:
        """A model too small for those modes, and a vector for each input, is fitted as a whole."""
        reference, kept = self.reference, self.surrogate.lasting
        static = static_correction(reference, kept)[:, : size * self.options.match_dc]
        lasting = np.eye(len(kept))[:, kept]
        leading = orthonormal(lasting, modes_in_the_response(reference, top), self.needed, static)
        if leading.shape[1] + reference.structure.B.shape[1] <= size or size == len(kept):
            return leading
        fewest = orthonormal(lasting, self.needed)
        return orthonormal(fewest, static)[:, : max(size, fewest.shape[1])]

    def cut(self, order: int) -> Cut:
        """Without a band, the model that is right over most modes, counted from the lowest."""
        if self.options.band is not None:
            return super().cut(order)
        surrogate, size = self.surrogate, order // 2
        omega = np.sqrt(surrogate.squares[~surrogate.lasting])
        tops = np.minimum(np.r_[(omega[:-1] + omega[1:]) / 2, MARGIN * omega[-1:]], surrogate.top)
        tops = np.unique(np.r_[tops, surrogate.top]).tolist()

        def fails(top: float) -> bool:
            errors = self.reference.errors(self.basis(size, top)).up_to(top)
            return not errors.within(self.options.tolerance).all()

        return self.cut_from(
            self.basis(size, tops[max(bisect.bisect(tops, False, key=fails) - 1, 0)])
        )


@dataclass(eq=False, kw_only=True)
class RealModes(StructureReduction):
    """All undamped modes up to the top of the band, and the static response of the others."""

    method = "modal"

    def leading(self, size: int, top: float) -> Array:
        """A model too small for all of them has the lowest modes, and still the static response."""
        surrogate = self.surrogate
        identity, inputs = np.eye(len(surrogate.squares)), surrogate.structure.B.shape[1]
        fewest = orthonormal(identity[:, surrogate.lasting], self.needed).shape[1]
        room = max(size - inputs - self.needed.shape[1], min(size, fewest + 1))
        kept = surrogate.lasting | (
            (surrogate.squares <= top**2) & (np.arange(len(identity)) < room)
        )
        static = static_correction(self.reference, kept)
        return orthonormal(identity[:, kept], self.needed, static)[:, : max(size, fewest)]


@dataclass(eq=False, kw_only=True)
class CraigBampton(StructureReduction):
    """The interface as physical coordinates, then modes of unit mass with the interface fixed."""

    method = "craig-bampton"
    title = "the Craig–Bampton method"

    constraint: Array  # the constraint modes
    fixed: Array  # the modes with the interface fixed, up to the top of the band
    readings: Array  # the displacements of the interface, for each coordinate of the surrogate
    labels: Array | None  # the nodes and directions of the interface

    @classmethod
    def gather(cls, source: Source) -> dict[str, Any]:
        rows, motion = source.interface(), source.full.motion
        units = interface.unit_motions(motion, rows)
        held = interface.with_interface_fixed(motion, units)
        with source.part("with the interface fixed"):
            top = source.top(max((source.options.r or 0) // 2 - len(rows), 1), held)
            with source.growing(held, top) as growth:
                modes = interface.fixed_interface_modes(growth, source.tol)
            del growth  # with its factors
        shapes = interface.constraint_modes(motion, held, units)
        source.build(top)
        unstable = source.unstable_shapes()
        found = source.include(np.hstack([shapes, modes, unstable]))
        constraint, fixed, needed = np.hsplit(found, np.cumsum([len(rows), modes.shape[1]]))
        readings = source.readings(units)
        constraint = constraint @ np.linalg.inv(readings @ constraint)
        own = {"constraint": constraint, "fixed": fixed, "readings": readings}
        return own | {"needed": needed, "labels": source.labels()}

    def leading(self, size: int, top: float) -> Array:
        fewest = orthonormal(self.constraint, self.needed)
        return orthonormal(fewest, self.fixed[:, : max(size - fewest.shape[1], 0)])

    def coordinates(self, basis: Array) -> Array:
        inner = basis @ np.linalg.svd(self.readings @ basis)[2][len(self.readings) :].T
        return np.hstack([self.constraint, super().coordinates(inner)])

    def dofs(self, cut: Cut) -> Array:
        points = super().dofs(cut)
        return (
            points
            if self.labels is None
            else np.vstack([self.labels, points[: -len(self.labels) or None]])
        )
