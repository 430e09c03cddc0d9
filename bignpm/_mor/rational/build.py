"""The route by shifted solves: split off the infinite and the unstable poles, and interpolate."""

import functools
import logging
from dataclasses import replace

import numpy as np

from bignpm._eigen.ends.adi import Sample
from bignpm._eigen.krylov.cost import DENSE_RESCUE
from bignpm._kernels.tall import combine
from bignpm._linalg.floating import EPS
from bignpm._linalg.schur import schur_eigenvalues
from bignpm._lti.dense import FrequencyResponse, gains
from bignpm._mor.parts.context import ReductionContext
from bignpm._mor.parts.modes import Modes, unknown_stability
from bignpm._mor.parts.surrogate import Approximation, Surrogate
from bignpm._mor.parts.unstable import error_blocks
from bignpm._mor.rational.adaptive import Fit, Interpolation, Target
from bignpm._mor.rational.fast import SCALE
from bignpm._mor.rational.infinity import InfinitePoles
from bignpm._mor.rational.interpolant import Interpolant
from bignpm._mor.rational.poles import MAX_BEYOND, PoleSearch
from bignpm._mor.rational.projection import Remainder
from bignpm._mor.rational.shifted import ShiftedSystem
from bignpm._run.document import Block
from bignpm._run.phases import phase
from bignpm._run.steps import once
from bignpm._util.errors import ConvergenceError, NoGapWarning, warn
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")
_UNFINISHED = "the remainder was not resolved"
_ROUNDING = 4 * EPS
_BLURRED = 1e-8  # a sample is used only if the errors of the modes move it by less than this share
_RANGE = SCALE**2  # one interpolant follows the response up to this multiple of the typical rate
_DENSE_FROM = 0.75  # the share of a small system's states at which an interpolant saves nothing


class RationalRoute:
    """The rational Krylov route. Each of its steps is taken once, when it is first needed."""

    def __init__(self, context: ReductionContext, needs_poles: bool = True) -> None:
        self._context = context
        self._system = ShiftedSystem(context)
        regular = context.system.unscaled.regular and self._system.references is None
        # Infinite poles that no port feels matter only to a search for other poles.
        unfelt = not (regular or needs_poles) and self._system.ports_have_mass
        regular = regular or (unfelt and self._system.is_proved_stable)
        self._infinite = None if regular else self._infinite_poles()
        self.search = PoleSearch(context, self._system, self._infinite)
        self._B, self._C, self.feedthrough = self._system.B, self._system.C, context.system.D
        self._confirmed = True  # that no unstable pole is missing
        self._unresolved = False  # by interpolation
        if self._infinite is not None and context.band is None:
            with phase("splitting off the infinite poles"):
                self._B, outputs, self.feedthrough = once(
                    "strictly proper part",
                    functools.partial(self._proper_part, self._infinite),
                    lambda part: [Block(part[0]), Block(part[1]), part[2]],
                )
            self._C = outputs.T

    @functools.cached_property
    def unstable(self) -> Modes:
        """All poles on or beyond the stability boundary, or more than a model can keep."""
        return self._restored(self._unstable)

    @functools.cached_property
    def _unstable(self) -> Modes:
        """The unstable modes in the states of the shifted system."""
        modes, self._confirmed = self.search.unstable()
        if not self._confirmed and not self._too_many(modes):
            raise ConvergenceError(
                f"stability could not be confirmed: beside the {modes.model.order} poles that were "
                f"found, others may lie {self._system.domain.unstable_region}. Either very many "
                "are hardly damped, or E is nearly singular. Add damping, or give the model in "
                "continuous time and in a form that proves it stable: a structure by "
                "System.second_order with symmetric M and K, or a circuit with semidefinite E and "
                "−(A + Aᴴ)"
            )
        return modes

    def _restored(self, modes: Modes) -> Modes:
        right, left = self._system.restored(modes.right, modes.left)
        return replace(modes, right=right, left=left)

    def modes(self, count: int, shift: complex | None) -> Modes:
        """So many poles of the greatest growth, or else those nearest a shift."""
        known = self.unstable.unstable_poles
        if shift is not None:
            return self._restored(self.search.nearest(shift, count))
        modes, confirmed = self.search.rightmost(count)
        poles = schur_eigenvalues(modes.model.A)
        growing = poles[(self._system.domain.growth(poles) > 0) & ~known.include(poles)]
        if growing.size and self._confirmed:
            raise unknown_stability(f"the pole {growing[0]:.9g}")
        if not confirmed:
            warn(
                f"it could not be confirmed that the {modes.model.order} poles kept are the least "
                "damped ones, as too many others are damped alike; pass a shift to choose by "
                'frequency, or use method="balanced"',
                NoGapWarning,
            )
        return self._restored(modes)

    def approximation(self, accuracy: float, order: int | None) -> Approximation:
        """A surrogate within `accuracy` of the peak gain, or good enough for this `order`."""
        context, system, modes = self._context, self._system, self.unstable
        if self._too_many(modes):
            continuous = ". Is the system continuous (dt=0)?" if context.system.dt else ""
            raise ConvergenceError(
                f"{modes.model.order} poles or more lie {system.domain.unstable_region}; a reduced "
                f"model would have to keep them all{continuous}"
            )
        band = context.band and (
            system.domain.step * context.band[0],
            min(system.domain.step * context.band[1], system.domain.nyquist),
        )
        target = Target(accuracy, order and max(order - modes.model.order, 0), band)
        fit, bases = self._fit(target)
        system.release()
        with phase("separating the stable part"):
            small = once(
                f"stable part of the {target}",
                lambda: self._kept_part(fit.interpolant, band),
                Interpolant.dump,
                Interpolant.load,
            )
            domain, model, D = small.on_circle(system.domain)
        feedthrough = self.feedthrough + (fit.interpolant.feedthrough if band is None else 0)
        surrogate = Surrogate(
            unstable=modes.unstable_part(),
            domain=domain,
            stable_part=model,
            D=D + feedthrough,
            feedthrough=feedthrough,
            accuracy=accuracy,
            uncertainty=fit.error,
            limit=fit.limit,
            improvable=not fit.limit and 0 < fit.error <= accuracy * fit.gain,
            provisional=not fit.limit and fit.error > accuracy * fit.gain and order is not None,
            interpolated=True,
        )
        if band is None and model.order:
            surrogate = surrogate.with_rounding()
        lift = functools.partial(self._lifted, small, bases)
        equivalent = system.references and system.matrices
        return Approximation(surrogate, modes, lift, self._infinite is None, equivalent)

    def _lifted(
        self, small: Interpolant, bases: tuple[Array, Array], right: Array, left: Array
    ) -> tuple[Array, Array]:
        """Two bases of an interpolant in full states, from its `bases` of states and equations."""
        left = combine(bases[1], small.left @ small.inverse.conj().T @ left)
        right = combine(bases[0], small.right @ right)
        if self._infinite is not None and self._context.band is None:
            right = self._infinite.finite_states(right)  # rounding lets some infinite modes in
        return self._system.restored(right, self._system.adjoint_E.apply(left))

    def _kept_part(self, small: Interpolant, band: tuple[float, float] | None) -> Interpolant:
        keep = ~self._are_split_off(small)
        return small.part(keep & small.stable(self._system.domain) if band is None else keep)

    def _too_many(self, modes: Modes) -> bool:
        """Whether no model can keep these modes. If all were found, a higher r may be advised."""
        return modes.model.order > max(self._context.max_order, MAX_BEYOND * self._confirmed)

    def _infinite_poles(self) -> InfinitePoles:
        system = self._system

        def find() -> InfinitePoles:
            infinite = InfinitePoles.beyond_all_finite(system)
            if (pole := infinite.hidden) is not None and system.domain.growth(np.array(pole)) > 0:
                raise ConvergenceError(
                    f"a pole of modulus {abs(pole):.0e} may be unstable, and cannot be split off, "
                    "as rounding errors in the singular E bar every shift beyond it; look for a "
                    "tiny mass of the wrong sign, or write the constraints as rows of zeros in E"
                )
            return infinite

        load = functools.partial(InfinitePoles, system)
        return once("infinite poles", find, lambda infinite: infinite.rate, load)

    def _proper_part(self, infinite: InfinitePoles) -> tuple[Array, Array, Array]:
        """B and Cᵀ of the strictly proper part, and a D that has the rest."""
        system = self._system
        _, factors = system.hold_near(min(system.typical_rate, system.domain.nyquist) / 7)
        whole = system.transfer(factors)
        infinite.require_proper(float(gains(whole)))
        B, C = infinite.finite_ports()
        return B, C.T, self.feedthrough + whole - system.layout.sum(C @ factors.solve(B))

    @functools.cached_property
    def _remainder(self) -> Remainder:
        return Remainder(self._system, self._unstable, self._B, self._C)

    def _fit(self, target: Target) -> tuple[Fit, tuple[Array, Array]]:
        """A fit and its bases. A small system stands for itself, if an interpolant is as large."""
        system, remainder = self._system, self._remainder
        if not self._dense:
            small = system.n <= DENSE_RESCUE
            most = _DENSE_FROM * system.n if small else system.n
            with (
                phase("interpolating the response"),
                self._context.monitored(target.accuracy, None, _UNFINISHED) as monitor,
            ):
                run = functools.partial(self._interpolation.run, target, most, monitor)
                fit = once(str(target), run, Fit.dump, Fit.load)
            if not (small and fit.limit):  # the bases may have grown since that fit
                krylov, (right, left) = self._interpolation.krylov, fit.interpolant.sizes
                return fit, (krylov.right.basis[:, :right], krylov.left.basis[:, :left])
            _log.info("the interpolant grows too large; taking the whole system")
            self._unresolved = True
        ports = remainder.B, remainder.C
        whole = self.search.taken_whole("the whole remainder", *ports)
        return Fit(whole, 0.0, 0.0, None), (np.eye(system.n)[system.layout.own],) * 2

    @property
    def _dense(self) -> bool:
        return self.search.whole is not None or self._unresolved

    def _are_split_off(self, small: Interpolant) -> Array:
        """Which of its poles are unstable modes. The whole system has each of them once."""
        marked = np.zeros(len(small.poles), bool)
        if self._dense:
            values = schur_eigenvalues(small.T)  # in which a pole beyond the horizon is near 0
            for value in 1 / (small.centre - schur_eigenvalues(self.unstable.model.A)):
                marked[np.where(marked, np.inf, abs(values - value)).argmin()] = True
            marked &= small.finite
        else:
            known = self.unstable.unstable_poles
            marked[small.finite] = known.include(small.poles[small.finite], _ROUNDING)
        return marked

    @functools.cached_property
    def _interpolation(self) -> Interpolation:
        search = self.search
        limit = min(search.limit, _RANGE * self._system.typical_rate)
        known = self._samples(limit), search.slowest, limit
        return Interpolation(self._remainder, *known)

    def _samples(self, limit: float) -> list[Sample]:
        """What the stability test has measured below this modulus, as values of the remainder."""
        modes, samples = self.unstable, []
        modal = FrequencyResponse(modes.model)
        blocks = [
            (modes.perturbation[block].max(), FrequencyResponse(modes.model.part(block)))
            for block in error_blocks(modes.model, modes.perturbation)
            if modes.perturbation is not None
        ]
        for sample in self.search.samples:
            point = np.array([self._system.point(sample.rate)], complex)
            rest = sample.value - modal.at(point)[0] - (self.feedthrough - self._context.system.D)
            blur = sum(error * response.sensitivity(point)[0] for error, response in blocks)
            if abs(point[0]) < limit and blur <= _BLURRED * gains(rest):
                samples.append(sample._replace(value=rest))
        return samples
