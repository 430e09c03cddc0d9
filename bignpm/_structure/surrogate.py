"""The surrogate of a structure: a projection that is far better than any model asked for."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bignpm._lti.dense import gains
from bignpm._model.structure import Structure
from bignpm._structure.response import Response, diagonal_if_nearly
from bignpm._structure.rigid import RigidBody
from bignpm._structure.sweep import Ports
from bignpm._util.record import Record
from bignpm._util.types import Array

UNDAMPED = 1e-3  # the damping ratio at which a structure with no damping is judged
LEAST_RATIO = 1e-8  # that for any other, so that a mode which misses all dashpots has a finite peak
# A coordinate with less mass than this share of stiffness / top² gets that much. So it has a pole,
# 100,000 times above the band, and the response in the band changes by this share.
MASSLESS = 1e-10
FIELD = 0.1  # the square of the relative error of the displacements, over that of the response
_RIGID_SHARE = 0.1  # of the allowed error: what the scatter of the rigid-body modes may take
_CLEAR = 10  # the factor by which the first elastic mode lies above all that is left unjudged


@dataclass(frozen=True, eq=False, kw_only=True)
class Surrogate(Record):
    """A small structure in modal coordinates, by rising frequency, and orthonormal in ``K + σ²M``.

    Attributes
    ----------
    top : float
        It holds from rest up to this frequency, to the relative `accuracy` that was asked for. A
        count has proved that it has every mode below.
    body : RigidBody
        Which coordinates are rigid-body modes.
    ratio : float
        It was judged at ``s = (i + ratio) ω``.
    omega, uncertainty : array
        How far the full model may differ at these frequencies, for `ports` of unit size.
    field : float
        How far its displacements may differ, in the energy norm.
    checks : int
        The frequencies at which that was confirmed with the caller's matrices.
    unstable : int or None
        The unstable poles that a search has found; None where the energy rules them out.
    """

    structure: Structure
    top: float
    shift: float
    accuracy: float
    body: RigidBody
    ports: Ports
    ratio: float
    omega: Array
    uncertainty: Array
    field: float
    checks: int
    unstable: int | None = None

    @property
    def squares(self) -> Array:
        """The squares of the natural frequencies."""
        return self.structure.K.diagonal().real / self.structure.M.diagonal()

    @property
    def rigid(self) -> Array:
        """A mask of the coordinates that are rigid-body modes."""
        return self.body.mask(len(self.structure.M))

    @property
    def lasting(self) -> Array:
        """A mask of the modes that no force restores, which every model keeps."""
        return self.rigid | (self.squares < 0)

    def uncertainty_at(self, omega: Array) -> Array:
        """In the units of the caller's ports."""
        logs = np.interp(np.log(omega), np.log(self.omega), np.log(self.uncertainty))
        return self.ports.scale * np.exp(logs)

    def lowest_from_rest(self, tolerance: float, top: float) -> float:
        """Where a band from 0 begins for a free body: above what its rounding errors spoil."""
        squares = self.squares[~self.rigid]
        omega = self.omega[_CLEAR * self.omega <= np.sqrt(abs(squares).min(initial=top**2))]
        gain = gains(Response(self.structure, self.top).transfer((1j + self.ratio) * omega))
        spoilt = np.flatnonzero(self.uncertainty_at(omega) > _RIGID_SHARE * tolerance * gain)
        known = self.omega[spoilt.max(initial=-1) + 1]
        return max(float(known), lowest_judged(self.body.scatter, tolerance, squares, top))

    def channel(self, outputs: list[int], inputs: list[int]) -> Self:
        """The surrogate of some of the ports."""
        M, D, K, B, C, velocity_C = self.structure
        structure = Structure(M, D, K, B[:, inputs], C[outputs], velocity_C[outputs])
        ports = Ports(self.ports.inputs[inputs], self.ports.outputs[outputs])
        return replace(self, structure=structure, ports=ports)


def lowest_judged(noise: float, tolerance: float, squares: Array, top: float) -> float:
    """The frequency from which an error `noise` in the ω² of rigid-body modes does not matter.

    `squares` are the elastic modes' ω². Zero if it matters up to near the first of them.
    """
    omega = float(np.sqrt(noise / (_RIGID_SHARE * tolerance)))
    return omega if _CLEAR * omega <= np.sqrt(abs(squares).min(initial=top**2)) else 0.0


def modal_coordinates(structure: Structure, top: float) -> tuple[Structure, Array]:
    """A structure that is orthonormal in ``K + σ²M`` in its modes, and the basis of those."""
    turn = np.linalg.eigh(structure.M)[1][:, ::-1]
    modal = structure.projected(turn)
    M = np.diag(modal.M.diagonal().clip(MASSLESS / top**2))
    return modal._replace(M=M, D=diagonal_if_nearly(modal.D), K=diagonal_if_nearly(modal.K)), turn


def with_modal_damping(structure: Structure, rigid: Array, ratios: tuple[float, ...]) -> Structure:
    """Add a damping ratio to each elastic mode in turn. The last one holds for all the rest."""
    masses, stiffnesses = structure.M.diagonal(), structure.K.diagonal().real
    each = np.array(ratios)[(np.cumsum(~rigid) - 1).clip(0, len(ratios) - 1)] * ~rigid
    return structure._replace(
        D=structure.D + np.diag(2 * each * np.sqrt(masses * abs(stiffnesses)))
    )
