"""The store that keeps a run in a file, and hands it back to a later call."""

import contextlib
import dataclasses
import logging
import os
import time
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from bignpm._eigen.checkpoint import document, file, schema
from bignpm._eigen.checkpoint.file import Reader, refusal
from bignpm._eigen.checkpoint.fingerprint import changed_matrix, fingerprints
from bignpm._eigen.checkpoint.migrate import EARLIER_SETTINGS, migrate
from bignpm._eigen.checkpoint.schema import SavedRun, SavedSolve, operator_kind
from bignpm._eigen.checkpoint.store import (
    CheckpointStore,
    Factoring,
    Scaling,
    ShiftAttempt,
    Translating,
)
from bignpm._eigen.krylov.state import IterationState
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur
from bignpm._util.errors import BignpmWarning, warn

_log = logging.getLogger("bignpm")


class Counter(Protocol):
    """What a store needs of the monitor."""

    products: int
    history: list[Any]

    def resume(self, products: int, history: list[Any]) -> None: ...


class FileStore(CheckpointStore):
    """A store that is kept in a file. It begins with what the file holds, if there is one."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        interval: float,
        problem: EigenProblem,
        settings: dict[str, Any],
        monitor: Counter,
        rng: np.random.Generator,
    ) -> None:
        self._path, self._interval = Path(path).absolute(), interval
        self._layout, self._monitor, self._rng = problem.operator.layout, monitor, rng
        asked = {"n": self._layout.n, "r": problem.r, "tol": problem.tol, "which": problem.which}
        asked |= settings
        self._settings = {name: str(value) for name, value in asked.items()}
        self._settings["dtype"] = problem.operator.dtype.name
        self._fingerprints = fingerprints(problem.operator)
        self._solves: list[SavedSolve] = []
        self._finished = 0  # how many of them this call has got past
        self._running: tuple[EigenProblem, IterationState] | None = None
        self._counts: Any = None  # the products, the history and the generator of the file
        self._saved_at, self._saved_products = time.monotonic(), -1
        if self._layout.max(os.path.exists(self._path)):
            self._load()
        with self._layout.collective():
            if self._layout.rank == 0:
                file.prepare(self._path)

    def reroute(self, route: Translating | Factoring) -> None:
        super().reroute(route)
        self._discard_solves()
        self._try_to_write()

    def rescale(self, scaling: Scaling) -> None:
        super().rescale(scaling)
        self._discard_solves()

    def move_shift(self, attempt: ShiftAttempt | None) -> None:
        super().move_shift(attempt)
        self._discard_solves()

    def recall(self, problem: EigenProblem) -> PartialSchur | IterationState | None:
        if self._finished == len(self._solves):
            return None
        saved = self._solves[self._finished]
        if saved.operator != (kind := operator_kind(problem)):
            if kind == "deflated":  # it was abandoned, or is new to this file
                del self._solves[self._finished :]
                return None
            fault = "was saved with another solver or form of the matrices, and so another shift"
            raise refusal(self._path, fault)
        if saved.unscaled:
            saved = self._solves[self._finished] = self._scaled(problem, saved)
        problem.norm = saved.norm
        if isinstance(saved.state, PartialSchur):
            self._finished += 1
        else:
            self._solves.pop()
        self._resume_counts()
        return saved.state

    def follow(self, problem: EigenProblem, state: IterationState) -> None:
        self._running = problem, state

    def finish(self, problem: EigenProblem, result: PartialSchur) -> None:
        self._solves.append(_entry(problem, result))
        self._finished, self._running = self._finished + 1, None
        self._try_to_write()

    def abandon(self) -> None:
        self._running = None

    def save(self) -> None:
        if self._running and self._saved_products != self._monitor.products:
            self._write()

    def save_if_due(self) -> None:
        if self._running and self._layout.max(time.monotonic() - self._saved_at >= self._interval):
            self._try_to_write()

    def _resume_counts(self) -> None:
        products, history, generator = self._counts
        self._monitor.resume(products, history)
        if generator["bit_generator"] == type(self._rng.bit_generator).__name__:
            self._rng.bit_generator.state = generator

    def _discard_solves(self) -> None:
        self._solves, self._finished, self._running = [], 0, None

    def _scaled(self, problem: EigenProblem, saved: SavedSolve) -> SavedSolve:
        """A result that was saved in the caller's units, in those of the problem."""
        old = saved.state
        assert isinstance(old, PartialSchur)
        problem.norm = 0.0
        new = problem.rayleigh_ritz_on_span(old.basis / problem.scaling, self._rng)
        return _entry(problem, dataclasses.replace(new, gap=old.gap, dominant=old.dominant))

    def _try_to_write(self) -> None:
        """A run that can go on is worth more than its checkpoint."""
        try:
            self._write()
        except OSError as error:
            with self._layout.collective():
                warn(f"{error.strerror}. The run goes on", BignpmWarning)

    def _write(self) -> None:
        monitor, rng = self._monitor, dict(self._rng.bit_generator.state)
        solves = self._solves + ([_entry(*self._running)] if self._running else [])
        run = SavedRun(
            self.route, self.shift, self.scaling, solves, monitor.products, monitor.history, rng
        )
        identity = {"settings": self._settings, "fingerprints": self._fingerprints}
        with self._layout.collective():
            description, blocks = document.encode(identity | schema.dump(run))
        try:
            file.write(self._path, self._layout, schema.VERSION, description, blocks)
        except OSError as error:
            message = (
                f"the checkpoint {self._path} could not be saved ({error.strerror or error}); "
                "an earlier one is still good"
            )
            raise OSError(error.errno, message) from error
        finally:
            self._saved_at = time.monotonic()
        self._saved_products = monitor.products
        _log.info("saved %s after %d products", self._path, monitor.products)

    def _load(self) -> None:
        with contextlib.ExitStack() as stack:
            with self._layout.collective():
                opened = stack.enter_context(open(self._path, "rb"))
                reader = Reader(self._path, opened, schema.VERSION)
                self._require_same_problem(document.outline(reader.description))
                saved, blocks = document.decode(reader.description, self._layout.rows)
            reader.fill(self._layout, blocks)
        try:
            run = schema.load(migrate(saved, reader.version))
        except (KeyError, TypeError, ValueError) as error:
            fault = f"is a damaged checkpoint: it does not fit its version, {reader.version}"
            raise refusal(self._path, fault) from error
        self.shift, self.scaling, self._solves = run.shift, run.scaling, run.solves
        self.route, self._counts = run.route, (run.products, run.history, run.rng)
        if not run.solves:  # it was saved between two
            self._resume_counts()
        _log.info("resuming from %s after %d products", self._path, run.products)

    def _require_same_problem(self, saved: schema.Document) -> None:
        settings = EARLIER_SETTINGS | saved["settings"]
        differences = [
            f"{name}={settings.get(name)} and not {value}"
            for name, value in self._settings.items()
            if settings.get(name) != value
        ]
        if matrix := changed_matrix(saved["fingerprints"], self._fingerprints):
            differences.append(f"a different {matrix}")
        if differences:
            raise refusal(
                self._path, f"is the checkpoint of another problem, with {differences[0]}"
            )


def saved_rank(path: str | os.PathLike[str]) -> int | None:
    """The r of the run in a checkpoint. None if there is none, or it would be refused."""
    with contextlib.suppress(OSError, ValueError), open(path, "rb") as opened:
        reader = Reader(Path(path), opened, schema.VERSION)
        return int(document.outline(reader.description)["settings"]["r"])
    return None


def _entry(problem: EigenProblem, state: PartialSchur | IterationState) -> SavedSolve:
    return SavedSolve(operator_kind(problem), problem.norm, state)
