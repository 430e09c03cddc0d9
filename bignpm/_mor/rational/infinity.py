"""The infinite poles of a descriptor system, split off with no knowledge of its block structure.

For a σ far beyond all finite poles, ``u = σ (σE − A)⁻¹E`` is nearly 1 on those, and nilpotent on
the infinite ones. A polynomial in u that is flat at both 0 and 1 is then the spectral projector.
"""

import logging
import math

import numpy as np

from bignpm._lti.dense import gains
from bignpm._mor.rational.shifted import Resolvent, ShiftedSystem
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_BEYOND = 1e3  # σ over the fastest finite pole
_INDEX = 3  # the highest that is split off, as in a constrained mechanism
_FLAT = 10, -15, 6  # u³ (10 − 15u + 6u²) is 1 but for 10 (1 − u)³, which is 10⁻⁸ at that σ
_MAX_RAISES = 3  # of σ, by that factor each
_POWER_STEPS = 8
_IMPROPER = 1e-6  # the least share of the gain at σ that is not rounding, for a term that grows


class InfinitePoles:
    """The means to keep them out of a vector. `limit` is the modulus from which a pole counts."""

    def __init__(self, system: ShiftedSystem) -> None:
        self._system, modulus = system, _BEYOND * system.top_rate
        for _ in range(_MAX_RAISES + 1):
            self._far = self._resolvent_at(modulus)
            if self._unsettled() < 3 / _BEYOND:
                break
            modulus *= _BEYOND
        self.limit = abs(self._far.point) / 10
        _log.info("poles beyond %.1e count as infinite", self.limit)

    def purified(self, block: Array) -> Array:
        """The block without its infinite part. The rest hardly changes."""
        for _ in range(_INDEX):
            block = self._u(block)
        return block

    def finite_ports(self) -> tuple[Array, Array]:
        """The B and C of the strictly proper part."""
        system, far = self._system, self._far

        def projected(block: Array, adjoint: bool) -> Array:
            E, total = system.adjoint_E if adjoint else system.E, np.zeros_like(block)
            for coefficient in [0] * (_INDEX - 1) + list(_FLAT):
                block = far.point * E.apply(far.solve(block, adjoint))
                total = total + coefficient * block
            return total

        return projected(system.B, False), projected(system.C.conj().T, True).conj().T

    def require_proper(self, gain: float) -> None:
        """Refuse a system whose gain, of at least `gain` somewhere, grows without bound."""
        C, states = self._system.C, self._far.solve(self._system.B)
        growing = self._u(states)
        for _ in range(_INDEX):
            growing = growing - self._u(growing)
        if (size := gains(C @ growing)) > _IMPROPER * max(float(gains(C @ states)), gain):
            how = "reacts to inputs that are yet to come"
            if self._system.domain.nyquist == math.inf:
                how = f"grows without bound with frequency (to {size:.1e} at {10 * self.limit:.0e})"
            raise ValueError(
                f"the system is improper: its response {how}, which no model without E can match; "
                'pass band=(low, high) with method="balanced" to fit those frequencies '
                "(--band on the command line)"
            )

    def _u(self, block: Array) -> Array:
        return self._far.point * self._far.step(block)

    def _resolvent_at(self, modulus: float) -> Resolvent:
        system = self._system
        resolvent = system.resolvent(float(system.domain.rates(modulus).real))
        system.release()
        return resolvent

    def _unsettled(self) -> float:
        """The spectral radius of ``u (1 − u)``, which is small if no pole lies near σ."""
        system = self._system
        vector, growth = system.layout.random(np.random.default_rng(0), 1, system.dtype), [1.0]
        for _ in range(_POWER_STEPS):
            vector = self._u(vector / growth[-1])
            vector = vector - self._u(vector)
            growth.append(float(np.linalg.norm(vector)))
            if not growth[-1]:
                return 0.0
        return math.sqrt(growth[-1] * growth[-2])  # a pair alternates
