"""The matrices of a second-order model."""

from typing import NamedTuple

from bignpm._util.types import Array, Matrix


class Structure(NamedTuple):
    """``M x'' + D x' + K x = B u`` and ``y = C x + velocity_C x'``.

    D is the damping, and is zero for an undamped model. A complex K is hysteretic damping.
    """

    M: Matrix
    D: Matrix
    K: Matrix
    B: Array
    C: Array
    velocity_C: Array

    def projected(self, basis: Array) -> "Structure":
        """The Galerkin projection of a dense structure on a real basis."""
        M, D, K = (basis.T @ X @ basis for X in self[:3])
        return Structure(M, D, K, basis.T @ self.B, self.C @ basis, self.velocity_C @ basis)
