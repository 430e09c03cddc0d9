"""Save a run as it goes, and resume it in a later call."""

import contextlib
import dataclasses
import io
import json
import logging
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from bignpm._errors import BignpmWarning, warn
from bignpm._memory import require_memory
from bignpm._operators.base import Operator
from bignpm._operators.pencil import Pencil
from bignpm._operators.polar import largest_entry, power_of_two
from bignpm._operators.team import Team
from bignpm._subspace import checkpoint_file, journal, run, solve
from bignpm._subspace.checkpoint_file import Reader, refusal, scrambled
from bignpm._subspace.deflation import Remainder
from bignpm._subspace.journal import Journal, Units
from bignpm._subspace.krylov import Krylov
from bignpm._subspace.monitor import Monitor
from bignpm._subspace.result import Progress
from bignpm._subspace.ritz import Question, Ritz
from bignpm._types import Array

_log = logging.getLogger("bignpm")
_SAME_MATRIX = 1000  # rounding errors by which two fingerprints of one matrix may differ
_DISTRIBUTED_FIELDS = ("V", "basis", "scaling")  # with n rows; all else is the same on every rank
_RECORDS = {  # the only classes that a file can name
    name: kind
    for module in (journal, run, solve)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and dataclasses.is_dataclass(kind)
}


class Checkpoint(Journal):
    """A journal that is kept in a file. It begins with what the file holds, if there is one."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        interval: float,
        question: Question,
        settings: dict[str, Any],
        monitor: Monitor,
        rng: np.random.Generator,
    ) -> None:
        self._path, self._interval = Path(path).absolute(), interval
        self._team, self._monitor, self._rng = question.operator.team, monitor, rng
        asked = {"n": self._team.n, "r": question.r, "tol": question.tol, **settings}
        self._settings = {name: str(value) for name, value in asked.items()}
        self._settings["dtype"] = question.operator.dtype.name
        self._fingerprints = _fingerprints(question.operator)
        self._solves: list[Any] = []  # each an `_entry`
        self._finished = 0
        self._unscaled = 0  # the results that a file of version 1 holds in the caller's units
        self._running: tuple[Question, Any] | None = None
        self._counts: Any = None  # as they stood in the file
        self._saved_at, self._saved_products = time.monotonic(), -1
        if self._team.max(os.path.exists(self._path)):
            self._load()
        with self._team.together():
            if self._team.rank == 0:
                checkpoint_file.prepare(self._path)

    def rescale(self, units: Units) -> None:
        self.units = units
        self._void(Journal.pole)

    def move_pole(self, attempt: int, offset: float) -> None:
        if (attempt, offset) != tuple(self.pole):  # or this is the saved run, being replayed
            self._void((attempt, offset))

    def _void(self, pole: tuple[int, float]) -> None:
        self.pole, self._solves, self._running = pole, [], None
        self._finished = self._unscaled = 0

    def recall(self, question: Question) -> Any:
        if self._finished == len(self._solves):
            return None
        saved, norm, kind = self._solves[self._finished]
        if kind != type(question).__name__:
            if isinstance(question, Remainder):  # it was abandoned, or is new to this file
                del self._solves[self._finished :]
                return None
            fault = "was saved with another solver or form of the matrices, and so another shift"
            raise refusal(self._path, fault)
        question.norm = norm
        if self._finished < self._unscaled:
            saved = self._in_units(question, saved)
            self._solves[self._finished] = _entry(question, saved)
        if isinstance(saved, Ritz):
            self._finished += 1
        else:
            self._solves.pop()
        products, history, generator = self._counts
        self._monitor.resume(products, [Progress(*moment) for moment in history])
        if generator["bit_generator"] == type(self._rng.bit_generator).__name__:
            self._rng.bit_generator.state = generator
        return saved

    def follow(self, question: Question, state: Any) -> None:
        self._running = question, state

    def finish(self, question: Question, result: Ritz) -> None:
        self._solves.append(_entry(question, result))
        self._finished, self._running = self._finished + 1, None
        self._try_to_write()

    def abandon(self) -> None:
        self._running = None

    def save(self) -> None:
        if self._running and self._saved_products != self._monitor.products:
            self._write()

    def save_if_due(self) -> None:
        if self._running and self._team.max(time.monotonic() - self._saved_at >= self._interval):
            self._try_to_write()

    def _try_to_write(self) -> None:
        """A run that can go on is worth more than its checkpoint."""
        try:
            self._write()
        except OSError as error:
            with self._team.together():
                warn(f"{error.strerror}. The run goes on", BignpmWarning)

    def _write(self) -> None:
        monitor, packer = self._monitor, _Packer()
        running = [_entry(*self._running)] if self._running else []
        problem = {"settings": self._settings, "fingerprints": self._fingerprints}
        counts = monitor.products, monitor.history, self._rng.bit_generator.state
        with self._team.together():
            course = packer.pack([self.pole, self._solves + running, counts, self.units])
            text = json.dumps({**problem, "run": course})
        try:
            description = text.encode() + b"\n" + packer.small.getvalue()
            checkpoint_file.write(self._path, self._team, description, packer.blocks)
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
            with self._team.together():
                reader = Reader(self._path, stack.enter_context(open(self._path, "rb")))
                text, _, small = reader.description.partition(b"\n")
                saved, unpacker = json.loads(text), _Unpacker(self._team, small)
                if difference := self._difference(saved["settings"], saved["fingerprints"]):
                    fault = f"is the checkpoint of another problem, with {difference}"
                    raise refusal(self._path, fault)
                try:
                    self.pole, self._solves, self._counts, *units = unpacker.unpack(saved["run"])
                except (KeyError, TypeError) as error:
                    fault = "is a checkpoint of another version of bignpm"
                    raise refusal(self._path, fault) from error
            reader.fill(self._team, unpacker.blocks)
        self.units = units[0] if units else self._units_of_version_1(unpacker.balanced)
        _log.info("resuming from %s after %d products", self._path, self._counts[0])

    def _units_of_version_1(self, balanced: tuple[Array, float] | None) -> Units:
        """There, only the Krylov basis of a running solve could be in units of its own."""
        if balanced is None:
            return Units(None)
        *finished, (state, _, kind) = self._solves
        scaling, norm = balanced
        state.best, self._solves[-1], self._unscaled = None, (state, norm, kind), len(finished)
        on_the_left = bool(finished) and finished[-1][2] == kind
        return Units(1 / scaling if on_the_left else scaling)

    def _in_units(self, question: Question, result: Ritz) -> Ritz:
        question.norm = 0.0
        again = solve.first_look(
            question, self._monitor, self._rng, result.basis / question.scaling
        )
        return dataclasses.replace(again, gap=result.gap, dominant=result.dominant)

    def _difference(self, settings: dict[str, str], fingerprints: dict[str, Any]) -> str | None:
        for name, value in self._settings.items():
            if settings.get(name) != value:
                return f"{name}={settings.get(name)} and not {value}"
        for name in sorted({*fingerprints, *self._fingerprints}):
            if not _agree(fingerprints.get(name), self._fingerprints.get(name)):
                return f"a different {name}"
        return None


def saved_rank(path: str | os.PathLike[str]) -> int | None:
    """The r of the run in a checkpoint. None if there is none, or it would be refused."""
    with contextlib.suppress(OSError, ValueError), open(path, "rb") as file:
        text = Reader(Path(path), file).description.partition(b"\n")[0]
        return int(json.loads(text)["settings"]["r"])
    return None


def _entry(question: Question, progress: Any) -> tuple[Any, float, str]:
    """A solve's result or state, and what must be known of its question."""
    return progress, question.norm, type(question).__name__


def _fingerprints(operator: Operator) -> dict[str, Any]:
    if isinstance(operator, Pencil):  # E may be singular, so it is not inverted
        return {"A": _fingerprint(operator.A), "E": _fingerprint(operator.E)}
    return {"A": _fingerprint(operator)}


def _fingerprint(operator: Operator) -> dict[str, Any]:
    """``Wᴴ A x`` for fixed W and x, which any operator can give, however its rows are shared."""
    team = operator.team
    rows = np.arange(team.first_row, team.first_row + team.rows, dtype=np.uint64)
    noise = scrambled(4 * rows + np.arange(1, 5, dtype=np.uint64)[:, None]).T / 2.0**63 - 1
    probes = (noise + np.copysign(0.5, noise)).astype(operator.dtype)  # no entry is overlooked
    product = operator.apply(probes[:, :1])
    scale = power_of_two(largest_entry(team, product))
    product /= scale
    sums = team.inner(probes[:, 1:], product).ravel()
    slack = _SAME_MATRIX * operator.precision * float(team.norms(product)[0])
    return {"sums": sums.view(float).tolist(), "scale": scale, "slack": slack}


def _agree(old: dict[str, Any] | None, new: dict[str, Any] | None) -> bool:
    if old is None or new is None or len(old["sums"]) != len(new["sums"]):
        return False
    ratio = old["scale"] / new["scale"]
    pairs = zip(old["sums"], new["sums"], strict=True)
    return all(abs(ratio * before - now) <= new["slack"] for before, now in pairs)


class _Packer:
    """Turns records into JSON, and sets their arrays aside."""

    def __init__(self) -> None:
        self.small = io.BytesIO()
        self.blocks: list[Array] = []

    def pack(self, value: Any) -> Any:
        if dataclasses.is_dataclass(value):
            names = [field.name for field in dataclasses.fields(value) if field.init]
            fields = {name: self._field(value, name) for name in names}
            return {"record": type(value).__name__, "fields": fields}
        if isinstance(value, dict):
            return {"dict": {key: self.pack(item) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return [self.pack(item) for item in value]
        if isinstance(value, np.ndarray | complex):
            offset = self.small.tell()
            np.save(self.small, value, allow_pickle=False)
            return {"array": offset}
        return value.item() if isinstance(value, np.generic) else value

    def _field(self, record: Any, name: str) -> Any:
        value = getattr(record, name)
        if name not in _DISTRIBUTED_FIELDS or value is None:
            return self.pack(value)
        used = record.size + record.width if isinstance(record, Krylov) else value.shape[1]
        self.blocks.append(value[:, :used])
        return {"columns": value.shape[1], "used": int(used), "complex": np.iscomplexobj(value)}


class _Unpacker:
    """The inverse of `_Packer`. It leaves `blocks` to be filled."""

    def __init__(self, team: Team, small: bytes) -> None:
        self._rows, self._small = team.rows, io.BytesIO(small)
        self.blocks: list[Array] = []
        self.balanced: tuple[Array, float] | None = None  # version 1: a state's scaling and norm

    def unpack(self, value: Any) -> Any:
        match value:
            case {"record": name, "fields": fields}:
                # Fields that have been added since take their defaults; others may have gone.
                known = {field.name for field in dataclasses.fields(_RECORDS[name])}
                values = {key: self.unpack(item) for key, item in fields.items()}
                if name == "State" and values.get("scaling") is not None:
                    self.balanced = values["scaling"], values["scaled_norm"]
                return _RECORDS[name](**{key: values[key] for key in known & set(values)})
            case {"dict": items}:
                return {key: self.unpack(item) for key, item in items.items()}
            case {"array": offset}:
                self._small.seek(offset)
                return np.load(self._small, allow_pickle=False)[()]
            case {"columns": columns, "used": used, "complex": is_complex}:
                dtype = np.dtype(complex if is_complex else float)
                needed = self._rows * columns * dtype.itemsize
                require_memory(needed, "resuming", "use more MPI ranks")
                block = np.empty((self._rows, columns), dtype, order="F")
                self.blocks.append(block[:, :used])
                return block
            case list():
                return [self.unpack(item) for item in value]
        return value
