"""The remainder of modes that have no left basis, by the paper's block triangular form.

With ``P = I − UUᴴ``, the fast part ``x[j+1] = A P x[j]`` from ``x[0] = P B`` takes only forward
steps. It acts on the outputs through ``C P x``, and on the slow part through ``Uᴴx``. The slow part
has one response to that forcing which dies out as soon, and which a recursion backwards in time
gives. That response and the fast part are the remainder, and the modes get the rest of B.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from bignpm._kernels.tall import combine
from bignpm._lti.state_space import StateSpace
from bignpm._mor.parts.modes import Modes, no_modes
from bignpm._operators.base import Operator
from bignpm._run.phases import poll
from bignpm._util.types import Array

_POLL_EVERY = 1024  # steps of the small recursion


class _FastStep(Operator):
    """``A P``."""

    def __init__(self, operator: Operator, U: Array) -> None:
        self._operator, self._U = operator, U
        self.layout, self.dtype = operator.layout, np.result_type(operator.dtype, U)

    def fast(self, block: Array) -> Array:
        """``P block``."""
        return block - combine(self._U, self.layout.inner(self._U, block))

    def apply(self, block: Array) -> Array:
        return self._operator.apply(self.fast(block))

    def adjoint(self) -> Operator:
        raise ValueError("the fast part of a model without an adjoint has none")


class TriangularForm:
    """The fast part as a `system`, from which `no_modes` are left to take out.

    Its last outputs are ``Uᴴx``, weighted by the most that the slow part makes of them.
    """

    def __init__(self, system: StateSpace, modes: Modes) -> None:
        U, self._step = modes.right, _FastStep(system.operator, modes.right)
        self._modes, self._inputs = modes, system.layout.inner(U, system.input_block)
        moduli = abs(np.linalg.eigvals(modes.model.A))
        slowest = np.sort(np.r_[0, moduli])[-1 - modes.n_unstable]
        slowest = max(slowest, modes.next_modulus if modes.next_modulus < 1 else 0)
        self._weight = float(np.linalg.norm(modes.model.C, 2)) / (1 - slowest) or 1.0
        C = np.hstack([self._step.fast(system.output_block), self._weight * U]).conj().T
        B, D = self._step.fast(system.input_block), np.zeros((len(C), system.inputs))
        self.system = StateSpace(self._step, B, C, D, None, system.dt, "auto", system.layout)
        self.system.operator = self._step
        self.no_modes = replace(no_modes(system), subspace=modes.subspace)
        self._slow: Array = np.zeros(0)

    @np.errstate(over="ignore", invalid="ignore")  # the caller then takes fewer modes
    def decoupled(self, response: Array) -> tuple[Modes, Array]:
        """The modes with their true B, and the remainder's response, from that of the `system`."""
        model = self._modes.model
        outputs, forcing = np.split(response, [len(model.C)], axis=1)
        factors, slow = scipy.linalg.lu_factor(model.A), np.zeros_like(forcing)
        for step in reversed(range(1, len(response))):
            if not step % _POLL_EVERY:
                poll()
            earlier = slow[step] - forcing[step] / self._weight
            slow[step - 1] = scipy.linalg.lu_solve(factors, earlier, check_finite=False)
        self._slow = slow
        model = model._replace(B=self._inputs - slow[0])
        return replace(self._modes, model=model), outputs + model.C @ slow

    def states(self) -> Iterator[Array]:
        """Those of the remainder, once it is `decoupled`."""
        blocks = itertools.accumulate(
            self._slow[1:], lambda block, _: self._step.apply(block), initial=self.system.B
        )
        for block, slow in zip(blocks, self._slow, strict=True):
            yield self._step.fast(block) + combine(self._modes.right, slow)
