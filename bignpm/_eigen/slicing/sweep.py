"""The modes of a Hermitian definite pencil nearest a shift: Lanczos runs at one shift or several.

A run ends when the wanted modes near its shift have converged, or its basis is full. Its modes are
then locked. That none is missing is shown by the run itself, if that takes only a few more steps,
and otherwise by inertia, which also says where a further run is needed.

Whatever does not suit this method, such as an indefinite E, is left to Krylov–Schur.
"""

import logging

import numpy as np

from bignpm._eigen.krylov.slices import Slices
from bignpm._eigen.monitor import Stop
from bignpm._eigen.problem.tolerances import ILL_CONDITIONED
from bignpm._eigen.request import Request
from bignpm._eigen.result import Subspace
from bignpm._eigen.slicing.lanczos import Basis, Lanczos, Ritz
from bignpm._eigen.slicing.pencil import Factored, HermitianPencil
from bignpm._eigen.slicing.result import backward_error, confirmed_subspace, unconfirmed_subspace
from bignpm._eigen.slicing.shifts import Miscount, Window, next_shift
from bignpm._kernels.factor.triangular import WIDEST
from bignpm._linalg.floating import EPS
from bignpm._util.errors import LinearSolveError
from bignpm._util.memory import available_memory
from bignpm._util.types import Array

_log = logging.getLogger("bignpm")

# The basis.
_CAPACITY = 320, 960  # columns: as many as the factors have entries in a row, within these limits
_LEAST_CAPACITY = 96  # a smaller basis converges hardly any mode
_SPARE = 32  # modes beyond the wanted ones that may be locked, to tell where a tie ends
_CHEAP_SOLVE = 200  # entries in a row of the factors: with fewer, a wide block does not pay
_FEW = 12  # modes: for no more, it does not either

# Convergence.
_LOOSEST = 1e-6  # of the tolerances: a count needs eigenvalues that are on the right side of σ
_MARGIN = 0.03  # of the tolerance: the norm of E is not the one in which a result is measured
_FLOOR = EPS / 4  # of the norm of T: a smaller residual is lost in the errors of its eigenvectors
_SPREADS = 1e3, 1e5  # of θ within a run: T loses so many roundings on the smallest
_COPY = 1e4  # residuals within which another eigenvalue could hide behind one that has converged
_SAMPLE, _SURE = 4, 0.3  # modes of a run that are tested with A, and the share of tol allowed them
_MAX_FRUITLESS = 6  # runs in a row; each comes some twenty times nearer to a distant spectrum

# What things cost, in multiply-adds of a solve with one column.
_BLOCK_SOLVE = 2  # a solve with a block, for each entry of the factors
_ORTHOGONALISATION = 0.5  # for each entry of the basis and each column of the block
_TEST = 6  # the steps between two convergence tests, for the order of T cubed: twice one test
_OVERSHOOT = 1 / 64  # the most of those steps, for each column of the basis
_COUNT = 2  # factorisations for a proof by inertia: one beyond the last mode, and one of E


class Sweep:
    """One solve, which goes on from the state that the request's record holds."""

    def __init__(self, request: Request, pencil: HermitianPencil, window: Window) -> None:
        self._request, self._pencil, self._window = request, pencil, window
        self._monitor, self._tol = request.monitor, min(request.problem.tol, _LOOSEST)
        self._lanczos: Lanczos | None = None

    def run(self) -> Subspace | None:
        """The result, or None if the problem does not suit the method."""
        try:
            state = self._complete_state()
            self._pencil.release()
            return confirmed_subspace(self._request, self._pencil, state)
        except (Miscount, LinearSolveError, np.linalg.LinAlgError) as error:
            _log.info("going over to Krylov–Schur, because %s", error)
            return None
        except Stop as stop:
            partial = self._partial()
            raise stop.as_error(self._monitor.products, partial) from None
        finally:
            self._pencil.release()

    def _complete_state(self) -> Slices:
        record, pencil = self._request.record, self._pencil
        state = self._state = record.recall_slices() or self._first_state()
        while state.rough or not state.complete:
            if state.rough:
                self._polish(pencil.factor(state.sigma))
            elif state.run or state.dominated:
                self._iterate(pencil.factor(state.sigma))
            elif not (len(state.values) or len(state.guesses)):
                self._iterate(self._counted(self._window.centre))
            elif len(state.counts) == 1 and not pencil.is_definite:  # later ones have passed this
                raise Miscount("E is not positive semidefinite")
            elif (shift := next_shift(self._window, state)) is None:
                state.complete = True
            elif shift.only_to_count:
                self._counted(shift.sigma)
            else:
                self._monitor.count_restart()
                self._iterate(self._counted(shift.sigma))
            record.keep_slices(state)
        record.save()
        return state

    def _first_state(self) -> Slices:
        pencil, window = self._pencil, self._window
        n, locked = pencil.layout.n, window.r + _SPARE
        room = available_memory() / (n * pencil.dtype.itemsize) - window.r  # less the result
        columns = min(2 * _CAPACITY[1] + locked, room / 2 + window.r / 2, len(pencil.rates) - 1)
        if columns < locked + _LEAST_CAPACITY:
            raise Miscount("there is no room for a Lanczos basis")
        vectors = np.empty((n, int(columns)), pencil.dtype, order="F")  # most is never touched
        return Slices(vectors, list(window.ends))

    def _counted(self, point: float) -> Factored:
        """The factors, with their inertia noted. If σ must move, it moves away from the centre."""
        factored = self._pencil.factor(point, 1 if point > self._window.centre else -1)
        _log.info("at σ = %g, A − σE has %d negative eigenvalues", *factored.inertia)
        if factored.inertia not in self._state.counts:
            self._state.counts.append(factored.inertia)
        return factored

    # One run

    def _iterate(self, factored: Factored) -> None:
        """Run Lanczos at one shift, and lock what converges."""
        state, tol = self._state, self._request.problem.tol
        is_wide = factored.solver.cost > _CHEAP_SOLVE and self._window.r > _FEW
        width, first = WIDEST if is_wide else WIDEST // 2, len(state.values)
        self._monitor.spend(0 if state.run else width)
        basis = Basis(self._pencil, factored, state.vectors, self._request.rng)
        lanczos = self._lanczos = Lanczos(basis, state, width)
        state.sigma = factored.sigma
        ritz, converged, state.dominated = self._converge(lanczos, factored)
        self._lock(lanczos, ritz, converged)
        # Where E is singular, what it cannot see grows in the basis, unknown to the recurrence.
        state.rough = len(state.values) - first
        if state.rough:
            some = np.unique(np.linspace(first, len(state.values) - 1, _SAMPLE, dtype=int))
            error = backward_error(self._pencil, state.values[some], state.vectors[:, some], tol)
            state.rough *= bool(error > _SURE * tol)

    def _converge(self, lanczos: Lanczos, factored: Factored) -> tuple[Ritz, int, bool]:
        """The last Ritz pairs, how many have converged, and whether those round the others away."""
        state, run, solver, r = self._state, lanczos.run, factored.solver, self._window.r
        room = state.vectors.shape[1] - len(state.values) - 2 * run.width
        capacity = min(int(np.clip(solver.cost, *_CAPACITY)), room)
        if capacity < _LEAST_CAPACITY // 2:
            raise Miscount("there is no room for a Lanczos basis")
        while True:
            step = _BLOCK_SOLVE * solver.cost + _ORTHOGONALISATION * run.width * run.size
            spacing = min(_TEST * run.size**3 / (step * len(state.vectors)), _OVERSHOOT * run.size)
            due = min(run.size + run.width * (1 + int(spacing)), capacity)
            while run.size < max(due, run.width):
                self._monitor.spend(run.width, reserve=r)
                lanczos.step()
                self._request.record.keep_slices(state)
            ritz = lanczos.ritz()
            converged, dominant = self._assess(ritz)
            if converged and self._is_over(ritz, converged, run.width):
                bound = self._miss_bound(lanczos, ritz, converged)
                state.complete, run.overdue = bound <= 1, run.overdue + 1
                if not 1 < bound < np.inf or run.overdue * step > _COUNT * solver.setup_cost:
                    return ritz, converged, False
            if dominant or run.size >= capacity:
                return ritz, converged, dominant

    def _assess(self, ritz: Ritz) -> tuple[int, bool]:
        """Report how many Ritz pairs have converged. Do they dwarf all the others?"""
        state, r, moduli = self._state, self._window.r, abs(ritz.thetas)
        sizes = abs(ritz.values)
        if self._request.problem.orthonormal:  # each column of a Schur basis takes in other modes
            sizes = abs(np.append(state.values, ritz.values[0])).min()
        with np.errstate(over="ignore"):
            aims = np.maximum(self._tol * sizes, EPS * self._pencil.scale / _MARGIN) * moduli
        aims = np.maximum(_MARGIN * np.minimum(self._tol, aims) * moduli, _FLOOR * moduli[0])
        trusted = moduli * np.clip(self._tol / EPS / 10, *_SPREADS) >= moduli[0]
        good = trusted & (ritz.residual_norms <= aims)
        converged = int(np.argmin(np.append(good, False)))
        sought = slice(max(1, r - len(state.values)))
        residual = min(1.0, (ritz.residual_norms / moduli)[sought].max())
        self._monitor.report(residual, min(r, len(state.values) + converged))
        return converged, converged < len(moduli) and not trusted[converged]

    def _is_over(self, ritz: Ritz, converged: int, width: int) -> bool:
        """Whether the modes that would converge next are not wanted."""
        values = np.append(self._state.values, ritz.values[:converged])
        low, high = self._window.bounds(values)
        if self._window.ends and ((low < values) & (values < high)).sum() >= self._window.r:
            return True
        following = ritz.values[converged : converged + 2 * width]
        return bool(len(following)) and not ((low < following) & (following < high)).any()

    def _miss_bound(self, lanczos: Lanczos, ritz: Ritz, converged: int) -> float:
        """That of the run, for the whole window. Infinite if only a count will do."""
        window, own = self._window, ritz.values[:converged]
        if window.ends:
            return np.inf
        values = np.append(self._state.values, own)
        low, high = window.bounds(values)
        distances = abs(values - window.centre)
        is_wanted = (distances.argsort(kind="stable").argsort() < window.r)[-converged:]
        radii = _COPY * ritz.errors[:converged]
        radii += ILL_CONDITIONED * EPS * (self._pencil.scale + abs(own))
        copies = abs(own[:, None] - own) <= radii[:, None] + radii
        # Further copies of an eigenvalue that is cut already would change nothing.
        most = copies[~copies[:, ~is_wanted].any(axis=1)].sum(axis=1).max(initial=0)
        radius = max(high - ritz.sigma, ritz.sigma - low)
        return lanczos.miss_bound(ritz, converged, radius, lanczos.run.width - most)

    def _lock(self, lanczos: Lanczos, ritz: Ritz, converged: int) -> None:
        """End the run. Its converged modes take the place of its basis."""
        state, centre, locked = self._state, self._window.centre, len(self._state.values)
        distances = abs(np.append(state.values, ritz.values[:converged]) - centre)
        ranks = distances.argsort(kind="stable").argsort()[locked:]
        chosen = np.flatnonzero(ranks < self._window.r + _SPARE)
        modes = lanczos.modes(ritz, chosen, state.vectors[:, locked : locked + len(chosen)])
        errors = ritz.errors[chosen] + self._pencil.rounding_errors(ritz.values[chosen], modes)
        state.values = np.append(state.values, ritz.values[chosen])
        state.errors = np.append(state.errors, errors)
        across = state.guesses[(state.guesses - centre) * (ritz.sigma - centre) < 0]
        state.guesses = np.append(across, ritz.guesses[converged:][: lanczos.run.size // 2])
        state.run, self._lanczos, state.last_yield = None, None, converged
        state.fruitless = 0 if len(chosen) else state.fruitless + 1
        _log.info("locking %d modes near σ = %g", len(chosen), ritz.sigma)
        if state.fruitless > _MAX_FRUITLESS:
            raise Miscount("further shifts bring no further modes")

    def _polish(self, factored: Factored) -> None:
        """Mend the next block of rough modes by inverse iteration."""
        state, first = self._state, len(self._state.values) - self._state.rough
        self._monitor.spend(len(values := state.values[first : first + WIDEST]))
        Basis(self._pencil, factored, state.vectors, self._request.rng).polish(first, values)
        state.rough -= len(values)

    def _partial(self) -> Subspace | None:
        """The best modes so far, for a run that is stopped."""
        state, lanczos, r = self._request.record.slices, self._lanczos, self._window.r
        if state is None:
            return None
        parts: list[tuple[Array, Array]] = [(state.values, state.vectors[:, : len(state.values)])]
        if lanczos and lanczos.run.size and len(state.values) < r:
            ritz = lanczos.ritz()
            chosen = np.arange(min(r - len(state.values), lanczos.run.size))
            parts.append((ritz.values[chosen], lanczos.modes(ritz, chosen)))
        values, modes = (np.asfortranarray(np.hstack(each)) for each in zip(*parts, strict=True))
        return unconfirmed_subspace(self._request, self._pencil, values, modes)
