"""State-space models, and their responses in time and frequency."""

import operator
from typing import Any

import numpy as np

from bignpm._lti import handover
from bignpm._lti.discretize import discretized
from bignpm._lti.passive.check import system_passivity
from bignpm._lti.passive.verdict import Passivity
from bignpm._lti.second_order import first_order_form, require_causal
from bignpm._lti.simulate import simulated, unit_response
from bignpm._lti.state_space import StateSpace
from bignpm._lti.table import describe_matrix, html_table
from bignpm._model.structure import Structure
from bignpm._util.types import Array, Matrix

_TOL = 1e-5  # the default for implicit steps: a hundredth of a usual reduction's error


class System:
    """The linear model ``E x[k+1] = A x[k] + B u[k]``, ``y[k] = C x[k] + D u[k]``.

    Parameters
    ----------
    A : (n, n) sparse matrix, array, LinearOperator or distributed matrix
    B : (n, inputs) array or sparse matrix
        A vector is one input. With a distributed A, this rank's rows.
    C : (outputs, n) array or sparse matrix
        A vector is one output. With a distributed A, this rank's columns.
    D : (outputs, inputs) array, optional
        Zero by default. A number fills every entry.
    E : (n, n) sparse matrix or array, optional
        The identity by default. A singular one makes a descriptor system, which in discrete time
        can be reduced but not simulated.
    dt : float
        The sample time. With 0 the model is continuous: ``E x' = A x + B u``.
    solver : str or callable
        How to solve with E, as in `dominant_subspace`.

    Attributes
    ----------
    A, B, C, D, E : matrix
        B, C and D are dense, and E is None if it was left out. They may share memory with the
        caller's arrays. Factorisations are kept until an entry changes. A change within an operator
        or a distributed matrix goes unseen, so build a new system after it.
    dt : float
        The sample time, or 0.

    Examples
    --------
    >>> from bignpm import System
    >>> system = System([[0.5]], B=[1.0], C=[2.0])
    >>> system.step(4).ravel()
    array([0. , 2. , 3. , 3.5])
    >>> abs(system.frequency_response([0.0])).ravel()
    array([4.])
    """

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix,
        D: Matrix = None,
        E: Matrix = None,
        dt: float = 1.0,
        *,
        solver: Any = "auto",
    ) -> None:
        self._set(StateSpace.checked(A, B, C, D, E, dt, solver))

    @staticmethod
    def second_order(
        M: Matrix,
        D: Matrix,
        K: Matrix,
        B: Matrix,
        C: Matrix = None,
        velocity_C: Matrix = None,
        *,
        solver: Any = "auto",
        dofs: Any = None,
    ) -> "System":
        """The continuous model ``M x'' + D x' + K x = B u``, ``y = C x + velocity_C x'``.

        Parameters
        ----------
        M, D, K : (n, n) sparse matrix, array or distributed matrix
            Mass, damping and stiffness. M may be singular, and D may be None. A complex K is
            hysteretic damping.
        B : (n, inputs) array or sparse matrix
            A vector is one input. With distributed matrices, this rank's rows.
        C, velocity_C : (outputs, n) array or sparse matrix, optional
            A vector is one output. One that is left out is zero. With neither, C is Bᵀ.
        solver : str or callable
            As for `System`. A function is given matrices of the first-order form.
        dofs : (n, 2) array of int, optional
            The node and the direction of each row, by which an interface can be named.

        Returns
        -------
        System
            With the 2n states ``[x; x']``, and the sparse ``E = [I 0; 0 M]`` and
            ``A = [0 I; −K −D]``. Its own D, the feedthrough, is zero. Under MPI, each rank has
            its displacements and then their velocities.

        Examples
        --------
        >>> from bignpm import System
        >>> spring = System.second_order([[1.0]], [[0.1]], [[4.0]], B=[1.0])
        >>> spring
        System(n=2, inputs=1, outputs=1, dt=0)
        >>> abs(spring.frequency_response([0.0, 2.0])).ravel()  # at rest, and at resonance
        array([0.25, 5.  ])
        """
        return system_of(first_order_form(M, D, K, B, C, velocity_C, solver, dofs))

    def _set(self, system: StateSpace) -> None:
        self.A, self.B, self.C, self.D = system.A, system.B, system.C, system.D
        self.E, self.dt, self._state_space = system.E, system.dt, system
        self._checksum = system.checksum()

    @property
    def n(self) -> int:
        """The number of states, over all ranks."""
        return self._state_space.n

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        return self.B.shape[1]

    @property
    def outputs(self) -> int:
        """The number of outputs."""
        return self.C.shape[0]

    @property
    def structure(self) -> Structure | None:
        """The named tuple ``(M, D, K, B, C, velocity_C)``, or None for a first-order model.

        The state is ``[x; x']`` in its coordinates, and the matrices are copies. Those of a reduced
        model are dense. Its coordinates are modes of unit mass by rising frequency, which for
        ``"craig-bampton"`` follow the interface.
        """
        system = state_space(self)
        if not system.is_second_order or (found := system.second_order) is None:
            return None
        return Structure(*(1.0 * matrix for matrix in found))

    @property
    def dofs(self) -> Array | None:
        """The node and the direction of each row of the `structure`, if they are known.

        Any other coordinate of a reduced model is a scalar point, with the direction 0.
        """
        return self._state_space.dofs

    def _in_time(self) -> StateSpace:
        """The system, for a response in time."""
        require_causal(system := state_space(self))
        return system

    def __repr__(self) -> str:
        sizes = f"n={self.n}, inputs={self.inputs}, outputs={self.outputs}"
        return f"{type(self).__name__}({sizes}, dt={self.dt:g})"

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, self._summary())

    def _summary(self) -> list[tuple[str, str]]:
        """The rows of the table that a notebook shows, as (label, text)."""
        return [
            ("states", f"{self.n:,}"),
            ("inputs", f"{self.inputs:,}"),
            ("outputs", f"{self.outputs:,}"),
            ("time", f"discrete, dt = {self.dt:g}" if self.dt else "continuous"),
            ("A", describe_matrix(self.A)),
            *([] if self.E is None else [("E", describe_matrix(self.E))]),
        ]

    def simulate(
        self, u: Any, x0: Any = None, *, t: Any = None, method: str = "foh", tol: float = _TOL
    ) -> Array:
        """The outputs, one row for each row of `u`.

        A continuous model of up to 2,000 states with a regular E is simulated exactly, however
        stiff it is. Any other takes implicit steps, which keep it sparse, to the accuracy `tol`.

        Parameters
        ----------
        u : (steps, inputs) array
            With one input, a vector will do.
        x0 : (n,) array, optional
            The first state, zero by default. In continuous time, its algebraic part is replaced
            by the one that suits the rest and the first input.
        t : (steps,) array
            The time of each row, increasing, and evenly or not. A discrete model needs none, and
            takes only times that rise by `dt`.
        method : {"foh", "zoh"}
            In continuous time, whether the input is linear between its samples, as in
            ``scipy.signal.lsim``, or is held from each to the next.
        tol : float
            Implicit steps are halved until that changes no output by more than this share of the
            largest one.

        Raises
        ------
        ConvergenceError
            If `tol` takes more than 16,384 steps in all, and more than 64 for each sample.

        Examples
        --------
        >>> from bignpm import System
        >>> integrator = System([[0.0]], B=[1.0], C=[1.0], dt=0)
        >>> integrator.simulate([0, 1, 1], t=[0, 1, 3]).ravel()
        array([0. , 0.5, 2.5])
        >>> integrator.simulate([0, 1, 1], t=[0, 1, 3], method="zoh").ravel()
        array([0., 0., 2.])
        """
        return simulated(self._in_time(), u, x0, t, method, tol)

    def trajectory(
        self, u: Any, x0: Any = None, *, t: Any = None, method: str = "foh", tol: float = _TOL
    ) -> Array:
        """The states, one row for each row of `u`; see `simulate`."""
        return simulated(self._in_time(), u, x0, t, method, tol, states=True)

    def step(self, steps: int | None = None, *, t: Any = None, tol: float = _TOL) -> Array:
        """The response to a unit step on each input, of shape (steps, outputs, inputs).

        Parameters
        ----------
        steps : int
            The number of samples, for a discrete model.
        t : (steps,) array
            Instead of `steps`: increasing times, which for a discrete model are multiples of `dt`.
            The step acts at time 0, wherever they begin.
        tol : float
            As for `simulate`.

        Examples
        --------
        >>> from bignpm import System
        >>> lag = System([[-1.0]], B=[1.0], C=[1.0], dt=0)
        >>> lag.step(t=[0.1, 1, 10]).ravel().round(4)  # 1 − exp(−t)
        array([0.0952, 0.6321, 1.    ])
        """
        return unit_response(self._in_time(), steps, t, tol, impulse=False)

    def impulse(self, steps: int | None = None, *, t: Any = None, tol: float = _TOL) -> Array:
        """The response to an impulse on each input; see `step`.

        In discrete time it is ``u[0] = 1`` whatever the sample time, as in
        ``scipy.signal.dimpulse``. In continuous time it is Dirac's, and the impulse that passes
        straight to the outputs, as through D, is left out.
        """
        return unit_response(self._in_time(), steps, t, tol, impulse=True)

    def frequency_response(self, omega: Any) -> Array:
        """The transfer function ``C (zE − A)⁻¹B + D``, by one linear solve for each frequency.

        Parameters
        ----------
        omega : float or array
            Real angular frequencies, in radians per unit of time. Then ``z = exp(i·omega·dt)``,
            so that ``π / dt`` is the Nyquist frequency, or ``z = i·omega`` in continuous time.

        Returns
        -------
        array
            Complex, of shape ``omega.shape + (outputs, inputs)``.
        """
        omega = np.asarray(omega)
        if omega.dtype.kind not in "iuf" or not np.isfinite(omega).all():
            raise ValueError("omega must hold finite real frequencies, not points z or s")
        omega = omega.astype(float)
        points = np.exp(1j * omega * self.dt) if self.dt else 1j * omega
        values = list(map(state_space(self).transfer, points.ravel()))
        return np.array(values, complex).reshape(*omega.shape, *self.D.shape)

    def passivity(self) -> Passivity:
        """Whether the model is passive (positive real), and at which frequencies it is not.

        A passive model is square and has no unstable pole. Its poles on the stability boundary are
        simple, with positive semidefinite residues, and ``G + Gᴴ`` is positive semidefinite at
        every frequency. Violations are found from the eigenvalues of an even pencil, so a narrow
        one is not missed. One below 1e-10 of the peak gain may count as rounding.

        Returns
        -------
        Passivity
            True if the model is passive.

        Raises
        ------
        ValueError
            For more than 2,000 states: `reduce` the model first. For a singular E, unless it has
            index 1 and rows of zeros, or E and the Hermitian part of ``[-A -B; C D]`` are positive
            semidefinite, which proves a continuous model passive.

        Examples
        --------
        >>> from bignpm import System
        >>> bool(System([[-1.0]], B=[1.0], C=[1.0], dt=0).passivity())
        True
        >>> System([[-1.0]], B=[1.0], C=[-2.0], D=1.0, dt=0).passivity()  # (s − 1) / (s + 1)
        not passive: (G + Gᴴ)/2 has the eigenvalue -1 at the frequency 0
        violated from 0 to 1 rad per unit of time
        """
        return system_passivity(state_space(self))

    def discretize(self, dt: float, method: str = "auto") -> "System":
        """The discrete-time model with sample time `dt`.

        It has the state and the transfer function that ``scipy.signal.cont2discrete`` gives.

        Parameters
        ----------
        dt : float
        method : {"auto", "zoh", "bilinear", "backward_diff", "euler"}
            ``"zoh"`` is exact for inputs that are held over each step, however stiff the model.
            Its result is dense and has no E. It takes up to 2,000 states and a regular E: `reduce`
            any other model first, and sample the result.

            The last three keep the model sparse, and remember this one, so that a reduced model
            can report its error against that too. Of them only ``"backward_diff"`` suits stiff
            models and a singular E, but it damps resonances.

            ``"auto"`` is ``"zoh"`` wherever that can be had. Otherwise it is ``"backward_diff"``
            if ``−A`` and E are Hermitian and semidefinite, as in heat conduction, since all poles
            are then real and none is unstable.

        Raises
        ------
        ValueError
            If ``"auto"`` has no method that is safe for this model.

        Warns
        -----
        ModelWarning
            If ``"backward_diff"`` makes an unstable pole stable. That is tested on this model, by
            definiteness or else by solves with ``sE − A``. If the other two sparse
            methods make fast modes look dominant or unstable.

        Examples
        --------
        >>> from bignpm import System
        >>> lag = System([[-1.0]], B=[1.0], C=[1.0], dt=0)
        >>> lag.discretize(1.0).step(3).ravel().round(4)  # 1 − exp(−t)
        array([0.    , 0.6321, 0.8647])
        >>> lag.discretize(1.0, "backward_diff").step(3).ravel()
        array([0.5  , 0.75 , 0.875])
        """
        return system_of(discretized(self._in_time(), dt, method))

    def to_control(self) -> Any:
        """This model as a python-control ``StateSpace``, which is dense and real."""
        return handover.to_control(state_space(self))

    def to_scipy(self) -> Any:
        """This model as a ``scipy.signal.StateSpace``, which is dense."""
        return handover.to_scipy(state_space(self))

    def to_pymor(self) -> Any:
        """This model as a pyMOR ``LTIModel``, with sparse matrices kept sparse."""
        return handover.to_pymor(state_space(self))

    @staticmethod
    def from_control(model: Any) -> "System":
        """The system of a python-control state-space model or transfer function."""
        return System(*handover.from_control(model))

    @staticmethod
    def from_scipy(model: Any) -> "System":
        """The system of a ``scipy.signal`` ``lti`` or ``dlti`` object."""
        return System(*handover.from_scipy(model))

    @staticmethod
    def from_pymor(model: Any) -> "System":
        """The system of a pyMOR ``LTIModel``."""
        return System(*handover.from_pymor(model))


def system_of(checked: StateSpace) -> System:
    """The inverse of `state_space`."""
    system = System.__new__(System)
    system._set(checked)
    return system


def state_space(system: System) -> StateSpace:
    """What the algorithms take. It keeps its factorisations until a matrix changes."""
    kept, matrices = system._state_space, (system.A, system.B, system.C, system.D, system.E)
    same = map(operator.is_, matrices, (kept.A, kept.B, kept.C, kept.D, kept.E))
    if not (all(same) and system.dt == kept.dt and system._checksum == kept.checksum()):
        changed = StateSpace.checked(*matrices, system.dt, kept.solver)
        if changed.n == kept.n:
            changed.is_second_order, changed.dofs = kept.is_second_order, kept.dofs
        system._set(kept := changed)
    return kept
