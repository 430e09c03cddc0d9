"""What the methods share that reduce a structure to a structure.

Each builds one surrogate. A method names the vectors that it keeps first, such as modes. Any
further ones are those that the response lacks most, so the models of rising order are nested.
"""

import bisect
import functools
import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg

from bignpm._lti.dense import DenseModel
from bignpm._model.structure import Structure
from bignpm._mor.full import FullModel, not_at_hand
from bignpm._mor.options import ReductionOptions
from bignpm._mor.reduction import Bases, Cut, Reduction
from bignpm._mor.report import ErrorReport
from bignpm._mor.structures.report import (
    TOO_UNSURE,
    count_unstable,
    growing,
    report_of,
    warn_of_doubts,
)
from bignpm._mor.structures.source import Source
from bignpm._structure.bases import completed
from bignpm._structure.build import SHARE
from bignpm._structure.reference import Reference
from bignpm._structure.response import companion_matrix, diagonal_if_nearly, poles_of
from bignpm._structure.surrogate import Surrogate, modal_coordinates
from bignpm._util.types import Array

FIRST_SCALAR_POINT = 90_000_001  # the number of the first mode: above the nodes of most meshes
_FINE_ENOUGH = 0.1  # a surrogate is used again if it was made to this share of the error
_SYMMETRIC = 1e-12  # what rounding leaves of the skew part of a symmetric matrix


@dataclass(eq=False, kw_only=True)
class StructureReduction(Reduction):
    """The `bases` hold the surrogate's displacements V above ``M V``, in the rows of a state."""

    surrogate: Surrogate
    needed: Array  # vectors that every model has, such as the shapes of unstable poles
    feedthrough: Array
    passivity: str | None = None  # why the full structure is passive, if it is

    @classmethod
    def fit(cls, full: FullModel | None, options: ReductionOptions, earlier: Self | None) -> Cut:
        if earlier is not None and options.band is None and options.r is None:
            options = replace(options, band=earlier.reach(earlier.options.r))
        if earlier is not None and (full is None or earlier.serves(options)):
            reduction = replace(earlier, options=options)
            if (
                not earlier.serves(options)
                and reduction.reference.doubt[0] > TOO_UNSURE * options.tolerance
            ):
                raise ValueError(not_at_hand(f"an error of {options.tolerance:g}"))
        else:
            assert full is not None
            source = Source(full, options)
            own = cls.gather(source)
            elimination = full.context.elimination
            reduction = cls(
                options=options,
                dt=0.0,
                full_order=elimination.whole.n,
                n_unstable=0,
                states=elimination.states,
                bases=source.bases(),
                surrogate=source.surrogate,
                feedthrough=elimination.system.D.copy(),
                passivity=full.passivity,
                **own,
            )
        reduction.full = full
        return reduction.chosen()

    @classmethod
    def gather(cls, source: Source) -> dict[str, Any]:
        """Build the surrogate of the `source`. Returns the fields of the method."""
        source.build(source.top((source.options.r or 0) // 2))
        return {"needed": source.include(source.unstable_shapes())}

    @abstractmethod
    def leading(self, size: int, top: float) -> Array:
        """The orthonormal vectors that a model of this size begins with, for a band up to `top`."""

    @property
    def band(self) -> tuple[float, float]:
        """The band that was asked for, or else that of the surrogate."""
        return self.options.band or (0.0, self.surrogate.top)

    @functools.cached_property
    def reference(self) -> Reference:
        return Reference(
            self.surrogate, self.band, self.options.tolerance, self.options.damping_ratio
        )

    @property
    def fewest(self) -> int:
        """The coordinates that every model has."""
        return self.leading(0, 0.0).shape[1]

    @property
    def orders(self) -> list[int]:
        return list(range(2 * max(self.fewest, 1), 2 * len(self.surrogate.squares) + 1, 2))

    def nearest_order(self, order: int) -> int:
        if order < 2 * self.fewest:
            raise ValueError(
                f"{self.fewest} coordinates must be kept, for rigid-body modes, unstable poles or "
                f"an interface; ask for at least {2 * self.fewest} states"
            )
        return super().nearest_order(order)

    def serves(self, options: ReductionOptions) -> bool:
        """Whether the surrogate is fine enough, and reaches far enough, for these options."""
        if options.band is None and (options.r or 0) > (self.options.r or math.inf):
            return False
        return self.surrogate.accuracy <= max(
            _FINE_ENOUGH * (options.max_error or 1), SHARE * 1e-12
        )

    def chosen(self) -> Cut:
        """The model that the options ask for, with its report."""
        r, max_error, top = self.options.r, self.options.max_error, self.band[1]
        most = self.orders[-1] // 2
        if r is not None:
            most = min(self.nearest_order(r - r % 2 * (max_error is not None)) // 2, most)
        if r is not None and (max_error is None or self.options.band is None):
            cut = self.cut(2 * most)
        else:
            least = max((leading := self.leading(most, top)).shape[1], 1)
            basis = completed(self.reference, leading, top)
            size = least if max_error is None else self._lowest_size(basis, least, most)
            cut = self.cut_from(basis[:, :size])
        return cut._replace(report=self.report_on(cut))

    def cut(self, order: int) -> Cut:
        return self.cut_from(self.basis(order // 2, self.band[1]))

    def basis(self, size: int, top: float) -> Array:
        """The orthonormal basis of this size for the band up to `top`."""
        return completed(self.reference, self.leading(size, top), top)[:, :size]

    def coordinates(self, basis: Array) -> Array:
        """The coordinates of the model in the span of an orthonormal basis: modes of unit mass."""
        modal, turn = modal_coordinates(
            self.reference.structure.projected(basis), self.surrogate.top
        )
        return basis @ turn / np.sqrt(modal.M.diagonal())

    def reach(self, order: int | None) -> tuple[float, float]:
        """The band in which the model of this order holds."""
        band = (
            self.band if order is None else self.report_on(self.cut(self.nearest_order(order))).band
        )
        assert band is not None
        return 0.0, band[1]

    def structure(self, cut: Cut) -> Structure:
        assert cut.basis is not None
        lengths = np.linalg.norm(cut.basis, axis=0)  # in the energy, rounding is alike in all
        M, D, K, B, C, velocity_C = self.reference.structure.projected(cut.basis / lengths)
        M, D, K = (_tidied(X) * np.outer(lengths, lengths) for X in (M, D, K))
        if abs(M - np.eye(len(M))).max() <= _SYMMETRIC**0.5 and self.options.interface is None:
            M = np.eye(len(M))
        return Structure(M, D, K, B * lengths[:, None], C * lengths, velocity_C * lengths)

    def dofs(self, cut: Cut) -> Array:
        points = FIRST_SCALAR_POINT + np.arange(cut.model.order // 2)
        return np.column_stack([points, 0 * points])

    def poles(self, cut: Cut) -> Array:
        poles = poles_of(structure := self.structure(cut))
        if self.surrogate.unstable is None and not growing(self.reference):
            real = poles.real if np.iscomplexobj(structure.K) else poles.real.clip(max=0)
            poles = real + 1j * poles.imag  # the energy rules out what rounding has left
        return poles[np.lexsort((-poles.imag, abs(poles.imag), -poles.real))]

    def report_on(self, cut: Cut) -> ErrorReport:
        return self._report(self.reference, cut, self.options.band is None)

    def report_on_channel(self, cut: Cut, outputs: list[int], inputs: list[int]) -> ErrorReport:
        assert cut.report is not None
        assert cut.report.band is not None
        surrogate, band = self.surrogate.channel(outputs, inputs), cut.report.band
        reference = Reference(
            surrogate, band, self.options.tolerance, self.options.damping_ratio, self.reference
        )
        return self._report(reference, cut, upwards=False)

    def finished(self, cut: Cut, options: ReductionOptions) -> Cut:
        warn_of_doubts(self.reference, self.poles(cut))
        if self.passivity is None or cut.report is None:
            return cut
        reason = f"passive as a Galerkin projection. So is the full model: {self.passivity}"
        return cut._replace(report=replace(cut.report, passivity=reason))

    def peak_errors(self, orders: list[int]) -> tuple[list[float], float]:
        found = [self.reference.errors(self.basis(order // 2, self.band[1])) for order in orders]
        return [float(each.error[each.peak]) for each in found], float(found[0].elastic.max())

    def projection(self, cut: Cut) -> Bases:
        layout = self.state_map.free.layout
        assert self.bases is not None
        assert cut.basis is not None
        right, left = np.vsplit(self.bases.right @ cut.basis, 2)
        left = left @ np.linalg.inv(layout.sum(right.T @ left))
        return Bases(*(np.asfortranarray(scipy.linalg.block_diag(X, X)) for X in (right, left)))

    def _lowest_size(self, basis: Array, least: int, most: int) -> int:
        """The fewest leading vectors that meet `max_error`, as far as the error is monotonic."""

        def meets(size: int, thorough: bool = False) -> bool:
            if size == len(basis):  # the surrogate itself
                return True
            errors = self.reference.errors(basis[:, :size], thorough)
            return errors.meet(self.options.tolerance) or (
                size == most and bool(errors.within(self.options.tolerance).all())
            )

        failed, size = least - 1, least
        while size < most and not meets(size):
            failed, size = size, min(2 * size - least + 1, most)
        first = bisect.bisect_left(range(size), True, lo=failed + 1, key=meets)
        stable = [size for size in range(first, most + 1) if self._keeps_stability(basis[:, :size])]
        if found := next((size for size in stable if meets(size, thorough=True)), None):
            return found
        remedy = "raise r or max_error"
        if len(stable) <= most - first:
            remedy = 'some have unstable poles that the full model lacks, so use method="balanced"'
        raise ValueError(
            f"no model of up to {2 * most} states meets max_error={self.options.tolerance:g} at "
            f"each frequency of the band; {remedy}"
        )

    def _keeps_stability(self, basis: Array) -> bool:
        """Whether a projection has no unstable pole of its own, where that is left open."""
        if self.surrogate.unstable is None:
            return True
        modal = modal_coordinates(self.reference.structure.projected(basis), self.surrogate.top)[0]
        return count_unstable(poles_of(modal)) <= self.surrogate.unstable

    def cut_from(self, basis: Array) -> Cut:
        """The projection on an orthonormal basis."""
        cut = Cut(self, DenseModel(*[basis] * 3), self.feedthrough, basis=self.coordinates(basis))
        M, D, K, B, C, velocity_C = self.structure(cut)
        forces = np.vstack([np.zeros(B.shape), np.linalg.solve(M, B)])
        return cut._replace(
            model=DenseModel(companion_matrix(M, D, K), forces, np.hstack([C, velocity_C]))
        )

    def _report(self, reference: Reference, cut: Cut, upwards: bool) -> ErrorReport:
        assert cut.basis is not None
        errors = reference.errors(np.linalg.qr(cut.basis)[0], thorough=True)
        return report_of(reference, errors, self.poles(cut), upwards)


def _tidied(matrix: Array) -> Array:
    """Exactly diagonal, or exactly symmetric, if it is so but for rounding."""
    matrix = diagonal_if_nearly(matrix)
    symmetric = abs(matrix - matrix.T).max() <= _SYMMETRIC * abs(matrix).max()
    return (matrix + matrix.T) / 2 if symmetric else matrix
