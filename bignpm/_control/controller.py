"""The paper's low-rank observer-based controller, and a loop to try it in.

The paper is Tsuzuki and Ohki, "Convergence Analysis of Natural Power Method and Its Applications to
Control".
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bignpm._control.designs import Gains, PoleDesign, RiccatiDesign
from bignpm._control.plant import Instant, Plant, reader
from bignpm._control.tracker import Tracker
from bignpm._kernels.tall import combine
from bignpm._linalg.norms import largest_entry
from bignpm._parallel.layout import RowLayout
from bignpm._util.types import Array
from bignpm._util.validation import checked_block, checked_integer

_PREVIEW = 10
_DIVERGED = 1e250  # a norm from which a few more steps would overflow


def control_law(layout: RowLayout, gains: Gains, estimate: Array) -> Array:
    """The paper's feedback ``u = −F Vᴴx̂``, with the sign that goes with its poles."""
    return -gains.feedback @ layout.inner(gains.left_basis, estimate)[:, 0]


def observer_step(plant: Instant, gains: Gains, estimate: Array, u: Array, y: Array) -> Array:
    """The paper's low-rank observer ``x̂⁺ = Ax̂ + Bu + UL(y − Cx̂ − Du)``."""
    innovation = y - plant.output(estimate, u)
    correction = combine(gains.basis, gains.observer @ innovation[:, None])
    return plant.next_state(estimate, u) + correction


class Controller:
    """Stabilises a large plant through its r dominant modes, one instant at a time.

    With U and V the tracked right and left subspaces, and gains F and L of order r::

        u[k]   = −F Vᴴ x̂[k]
        x̂[k+1] = A x̂[k] + B u[k] + U L (y[k] − C x̂[k] − D u[k])

    The gains come from Riccati recursions, or from pole placement if `poles` is given.

    Parameters
    ----------
    plant : System, or function of k that returns one
        A discrete-time plant, any matrix of which may vary. The function is called once for
        each k = 0, 1, ..., `preview` instants before that k is due.
    r : int
        The modes to control, every unstable one among them. It becomes r + 1 where r would cut
        a conjugate pair.
    preview : int, optional
        Riccati design: the coming instants over which the feedback is optimised; 10 by default.
        With 0 the plant need not be known ahead.
    input_weight, noise_weight : float or matrix, optional
        Riccati design: the cost of the inputs and the covariance of the measurement noise,
        beside unit weights on the state. Both are 1 by default.
    poles, observer_poles : sequence of complex, optional
        The paper's design, for real plants: r poles for the feedback and r for the observer (by
        default the same), placed at each instant as if the plant stood still.
    steps : int, optional
        Pole placement: steps of the natural power method at each instant; 1 by default.
    start : ndarray, optional
        An n × r block for ``U[0]`` and ``V[0]`` of a varying plant, in place of a solve.
    estimate : ndarray, optional
        ``x̂[0]``; zero by default.
    rng : int or numpy.random.Generator
        The source of random vectors.

    Raises
    ------
    ValueError
        If the inputs cannot reach, or the outputs cannot observe, one of the r modes.

    Warns
    -----
    TrackingWarning
        If an unstable mode lies outside the r modes, or their subspace is lost.

    Examples
    --------
    >>> import numpy as np, bignpm
    >>> plant = bignpm.System(np.diag([1.5, 0.3]), np.ones((2, 1)), np.ones((1, 2)))
    >>> controller = bignpm.Controller(plant, 1)
    >>> x = np.ones(2)
    >>> for k in range(50):
    ...     u = controller.step(plant.C @ x)
    ...     x = plant.A @ x + plant.B @ u
    >>> bool(np.linalg.norm(x) < 1e-12)
    True
    """

    def __init__(
        self,
        plant: Plant,
        r: int,
        *,
        preview: int | None = None,
        input_weight: ArrayLike | None = None,
        noise_weight: ArrayLike | None = None,
        poles: Sequence[complex] | None = None,
        observer_poles: Sequence[complex] | None = None,
        steps: int | None = None,
        start: Array | None = None,
        estimate: ArrayLike | None = None,
        rng: int | np.random.Generator | None = 0,
    ) -> None:
        self._varies, self._read = callable(plant), reader(plant, as_model=True)
        if poles is None:
            _refuse("without poles", observer_poles=observer_poles, steps=steps)
            preview = _PREVIEW if preview is None else checked_integer(preview, "preview", 0)
        else:
            _refuse(
                "with poles", preview=preview, input_weight=input_weight, noise_weight=noise_weight
            )
        if not self._varies:
            _refuse("for a constant plant", start=start)
        first = self._read(0)
        self._sizes, self._layout = first.sizes, first.operator.layout
        self._preview = (preview or 0) if self._varies else 0
        self._window = deque([first])  # the present instant, and those known ahead
        self._instant = 0
        self._gains: Gains | None = None
        estimate = np.zeros(self._layout.rows) if estimate is None else estimate
        self._estimate = _state(estimate, "estimate", self._layout)
        self._tracker = Tracker(
            first.operator,
            r,
            steps=steps,
            stationary=True,
            start=start,
            # The Riccati design is exact for the bases that it gets, however far they lag.
            max_error=math.inf if poles is None else 0.5,
            max_outside=1.0,
            rng=rng,
        )
        self._design = (
            RiccatiDesign(self._tracker, self._filled_window(), input_weight, noise_weight)
            if poles is None
            else PoleDesign(self._tracker, first, poles, observer_poles)
        )

    @property
    def estimate(self) -> Array:
        """x̂: the estimate of the state at the coming instant."""
        return self._estimate[:, 0].copy()

    @property
    def tracker(self) -> Tracker:
        """The tracker, to read from. Its V belongs to the last instant of the preview."""
        return self._tracker

    def control(self) -> Array:
        """The input that the next `step` will return, which does not depend on its measurement.

        A plant whose D is not zero needs it before the output can be measured.
        """
        return control_law(self._layout, self._present_gains(), self._estimate)

    def step(self, y: ArrayLike) -> Array:
        """Take the measurement ``y[k]``, return the input ``u[k]``, and move on to k + 1."""
        y = _column(y, "y", self._sizes[2])[:, 0]
        u = self.control()
        self._estimate = observer_step(self._window[0], self._present_gains(), self._estimate, u, y)
        self._instant += 1
        if self._varies:
            self._window.popleft()
            self._gains = None
        return u

    def _run(self, plant: Plant, x0: ArrayLike, steps: int) -> "Trajectory":
        read, x = reader(plant, layout=self._layout), _state(x0, "x0", self._layout)
        inputs, outputs, norms = [], [], [self._norms(x)]
        for _ in range(steps):
            u, now = self.control(), read(self._instant)
            if now.sizes != self._sizes:
                raise ValueError(
                    f"the plant has (states, inputs, outputs) = {now.sizes}, "
                    f"but the controller is for {self._sizes}"
                )
            outputs.append(now.output(x, u))
            inputs.append(self.step(outputs[-1]))
            x = now.next_state(x, u)
            norms.append(self._norms(x))
            if max(norms[-1]) > _DIVERGED:
                raise OverflowError(
                    f"the closed loop is unstable: its state nears overflow at k = {self._instant}"
                )
        state_norms, error_norms = np.transpose(norms)
        return Trajectory(np.array(inputs), np.array(outputs), state_norms, error_norms, x[:, 0])

    def _norms(self, x: Array) -> list[float]:
        return [_norm(self._layout, vector) for vector in (x, x - self._estimate)]

    def _present_gains(self) -> Gains:
        if self._gains is None:
            self._gains = self._design.advance(self._filled_window())
        return self._gains

    def _filled_window(self) -> Sequence[Instant]:
        while len(self._window) <= self._preview:
            k = self._instant + len(self._window)
            coming = self._read(k)
            if coming.sizes != self._sizes:
                raise ValueError(
                    f"the plant began with (states, inputs, outputs) = {self._sizes}, "
                    f"but has {coming.sizes} at k = {k}; pad B or C with zeros instead"
                )
            self._window.append(coming)
        return self._window


class Trajectory(NamedTuple):
    """A run of `closed_loop`. The norms include the last state, so they have one entry more.

    Attributes
    ----------
    inputs, outputs : ndarray
        ``u[k]`` and ``y[k]``, one row for each instant.
    state_norms, error_norms : ndarray
        ``‖x[k]‖`` and ``‖x[k] − x̂[k]‖``.
    state : ndarray
        The last x.
    """

    inputs: Array
    outputs: Array
    state_norms: Array
    error_norms: Array
    state: Array


def closed_loop(plant: Plant, controller: Controller, x0: ArrayLike, steps: int) -> Trajectory:
    """Simulate `plant` under `controller` for so many steps from the state `x0`.

    The plant need not be the model that the controller was given. The controller moves on with
    the run, so a second call from the last state continues it.

    Returns
    -------
    Trajectory
        The named tuple ``(inputs, outputs, state_norms, error_norms, state)``. Only the last
        state is kept whole.

    Examples
    --------
    >>> import numpy as np, bignpm
    >>> plant = bignpm.System(np.diag([1.5, 0.3]), np.ones((2, 1)), np.ones((1, 2)))
    >>> run = bignpm.closed_loop(plant, bignpm.Controller(plant, 1, poles=[0.5]), [1, 1], 60)
    >>> bool(run.state_norms[-1] < 1e-12)
    True
    """
    steps = checked_integer(steps, "steps", 1)
    if not isinstance(controller, Controller):
        raise TypeError(f"controller must be a Controller, not {type(controller).__name__}")
    return controller._run(plant, x0, steps)


def _norm(layout: RowLayout, vector: Array) -> float:
    scale = max(largest_entry(layout, vector), 1e-300)  # the squares of a decayed state underflow
    return scale * float(layout.norms(vector / scale)[0])


def _state(values: ArrayLike, name: str, layout: RowLayout) -> Array:
    with layout.collective():
        return _column(values, name, layout.rows)


def _column(values: ArrayLike, name: str, size: int) -> Array:
    vector = np.array(values, ndmin=1)
    if vector.shape not in ((size,), (size, 1)):
        raise ValueError(f"{name} must be a vector of length {size}, not of shape {vector.shape}")
    return checked_block(vector, name, size)


def _refuse(when: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} has no meaning {when}; leave it out")
