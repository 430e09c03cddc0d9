"""The state of an eigensolve: the driver's plan, and the solves that it has made under that plan.

Every call has a record, and takes the same route with or without a checkpoint. The record is handed
to the run's journal as the state of one step. A resumed call runs through the same code, and is
given the result or the state of each solve in turn. ``docs/checkpoint-format.md`` lists the keys.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from bignpm._eigen.checkpoint.file import refusal
from bignpm._eigen.krylov.slices import Slices
from bignpm._eigen.krylov.state import IterationState, dump_state, load_state
from bignpm._eigen.problem.eigenproblem import EigenProblem
from bignpm._eigen.problem.partial_schur import PartialSchur, dump_partial_schur
from bignpm._eigen.problem.plan import Factoring, Plan, dump_plan, load_plan
from bignpm._eigen.problem.transformed import TransformedProblem
from bignpm._operators.deflated import DeflatedOperator
from bignpm._run.document import Block, Document, optional_block
from bignpm._run.steps import EIGENSOLVE, keep, kept, save, withdraw

_log = logging.getLogger("bignpm")


class Counter(Protocol):
    """What a checkpoint holds of the monitor."""

    products: int
    history: list[Any]

    def resume(self, products: int, history: list[Any]) -> None: ...


class Solve(NamedTuple):
    """One eigenproblem of an attempt: its result, or the state of its iteration."""

    operator: str  # see `_operator_kind`
    norm: float
    state: PartialSchur | IterationState
    unscaled: bool = False  # a result in the caller's units, though the plan has a scaling


@dataclass(eq=False)
class Record:
    """A plan, and the solves under it in their order: the right one, deflated ones, the left one.

    Attributes
    ----------
    cores : dict
        Under a plan by components: for each core that has been solved, its size and its record.
    test : callable or None
        Under `Factoring`: it gives the state of the ADI test, which outlasts the solves.
    slices : Slices or None
        The state of spectrum slicing, which takes the place of the solves.
    step : Step or None
        Through which the record reaches the checkpoint. None if it is not to be saved.
    """

    plan: Plan
    solves: list[Solve] = field(default_factory=list)
    cores: dict[str, tuple[int, "Record"]] = field(default_factory=dict)
    test: Callable[[], Document] | None = None
    slices: Slices | None = None
    step: "Step | None" = None
    _finished: int = 0  # the solves that this call has got past
    _running: tuple[EigenProblem, IterationState] | None = None

    # The plan

    def replan(self, plan: Plan) -> None:
        """Go over to another plan. All work is void, unless the plan takes its start from it."""
        self.plan = plan
        if plan.start is not None:
            return
        self.solves, self.cores, self._finished, self._running = [], {}, 0, None
        self.slices = None
        if not (isinstance(plan.route, Factoring) and plan.route.found):  # the test rests on that
            self.test = None
        self.save()

    def amend(self, **choices: Any) -> None:
        """Fill in choices that the plan had left open."""
        self.plan = replace(self.plan, **choices)

    def core(self, name: str, size: int) -> "Record":
        """The record of a principal submatrix. Its name holds all that tells it from others."""
        record = self.cores.setdefault(name, (size, Record(Plan(by_components=False))))[1]
        record.step = self.step
        return record

    # The solves

    def recall(
        self, problem: EigenProblem, rng: np.random.Generator
    ) -> PartialSchur | IterationState | None:
        """What an earlier call left of the next solve: its result, its state, or nothing."""
        if self._finished == len(self.solves) or self.step is None:
            return None
        saved = self.solves[self._finished]
        if saved.operator != (kind := _operator_kind(problem)):
            if kind == "deflated":  # it was abandoned, or is new to this file
                del self.solves[self._finished :]
                return None
            fault = "was saved with another solver or form of the matrices, and so another shift"
            raise refusal(self.step.path, fault)
        if saved.unscaled:
            saved = self.solves[self._finished] = _in_scaled_units(problem, saved, rng)
        problem.norm = saved.norm
        if isinstance(saved.state, PartialSchur):
            self._finished += 1
        else:
            self.solves.pop()
        self.step.resume_counts()
        return saved.state

    def keep(self, problem: EigenProblem, state: IterationState) -> None:
        """An iteration has advanced. Its state must be fit to go on from at any poll."""
        self._running = problem, state
        self._advanced()

    def keep_test(self, dump: Callable[[], Document]) -> None:
        """The ADI test has advanced."""
        self.test = dump
        self._advanced()

    def recall_slices(self) -> Slices | None:
        """What an earlier call left of spectrum slicing."""
        if self.slices is not None and self.step is not None:
            self.step.resume_counts()
        return self.slices

    def keep_slices(self, state: Slices) -> None:
        """Spectrum slicing has advanced."""
        self.slices = state
        self._advanced()

    def finish(self, problem: EigenProblem, result: PartialSchur) -> None:
        """The current solve has a result."""
        self.solves.append(_entry(problem, result))
        self._finished, self._running = self._finished + 1, None
        self.save()

    def abandon(self) -> None:
        """The current solve has failed, and the attempt goes on without it."""
        self._running = None

    def save(self) -> None:
        """Write the checkpoint now, if there is one."""
        if self.step is not None:
            self._advanced()
            save()

    def freeze(self) -> None:
        """Leave the checkpoint as it is from now on, so that a resumed call repeats the rest."""
        if self.step is not None:
            self.step.frozen = True

    def _advanced(self) -> None:
        if self.step is not None:
            self.step.keep()

    # In a checkpoint

    def dump(self, n: int) -> Document:
        """The record as a document, for a file whose blocks have n rows."""
        solves = self.solves + ([_entry(*self._running)] if self._running else [])
        saved = dump_plan(self.plan) | {"adi": self.test and self.test()}
        saved["solves"] = [_dump_solve(solve) for solve in solves]
        if self.slices is not None:
            saved["slices"] = self.slices.dump()
        if self.cores:
            saved["cores"] = [
                {"name": name, "size": size, "run": _padded(record.dump(n), n)}
                for name, (size, record) in self.cores.items()
            ]
        return saved

    @classmethod
    def load(cls, saved: Document) -> "Record":
        """The inverse of `dump`."""
        record = cls(load_plan(saved), [_load_solve(solve) for solve in saved["solves"]])
        record.slices = Slices.load(saved["slices"]) if "slices" in saved else None
        for core in saved.get("cores", []):
            record.cores[core["name"]] = core["size"], cls.load(_cut(core["run"], core["size"]))
        if test := saved["adi"]:  # its blocks are marked again, as it may be saved again unused
            test["diagonal"] = optional_block(test["diagonal"])
            test["test"]["block"] = Block(test["test"]["block"])
            record.test = lambda: test
        return record


class Step:
    """An eigensolve's step in the journal: its record, its counts and its random generator."""

    def __init__(self, path: Path, n: int, monitor: Counter, rng: np.random.Generator) -> None:
        self.path, self._n, self._monitor, self._rng = path, n, monitor, rng
        self.record: Record | None = None  # of the whole call
        self.frozen = False
        self._counts: tuple[int, list[Any], dict[str, Any]] | None = None  # of an earlier call

    def load(self) -> Record | None:
        """The record that an earlier call has left, if there is one."""
        if (saved := kept(EIGENSOLVE)) is None:
            return None
        withdraw(EIGENSOLVE)  # its arrays are about to change
        try:
            record = Record.load(saved)
            self._counts = saved["products"], saved["history"], saved["rng"]
        except (KeyError, TypeError, ValueError) as error:
            fault = "is a damaged checkpoint: it does not fit its version"
            raise refusal(self.path, fault) from error
        _log.info("resuming from %s after %d products", self.path, saved["products"])
        self.resume_counts()
        return record

    def resume_counts(self) -> None:
        """Go back to the saved counts, which include the work that this call has repeated."""
        if self._counts is None:
            return
        products, history, generator = self._counts
        self._monitor.resume(products, history)
        if generator["bit_generator"] == type(self._rng.bit_generator).__name__:
            self._rng.bit_generator.state = generator

    def keep(self) -> None:
        """The call has done work of its own."""
        self._counts = None
        if not self.frozen:
            keep(EIGENSOLVE, self._dump, in_place=True)

    def _dump(self) -> Document:
        assert self.record is not None
        counts = {"products": self._monitor.products, "history": self._monitor.history}
        return counts | {"rng": dict(self._rng.bit_generator.state)} | self.record.dump(self._n)


@contextlib.contextmanager
def recording(plan: Plan, step: Step | None) -> Iterator[Record]:
    """The record of a call: the one that its `step` holds, or a new one with this first plan."""
    if step is None:
        yield Record(plan)
        return
    record = step.record = step.load() or Record(plan)
    record.step = step
    record.amend(scaling=record.plan.scaling or plan.scaling)
    try:
        yield record
    finally:
        step.record = None  # the two refer to each other, and would keep a basis alive


def _operator_kind(problem: EigenProblem) -> str:
    """What a solve iterates on."""
    if isinstance(problem, TransformedProblem):
        return "automatic shift-invert" if problem.automatic else "shift-invert"
    return "deflated" if isinstance(problem.operator, DeflatedOperator) else "plain"


def _entry(problem: EigenProblem, state: PartialSchur | IterationState) -> Solve:
    return Solve(_operator_kind(problem), problem.norm, state)


def _in_scaled_units(problem: EigenProblem, saved: Solve, rng: np.random.Generator) -> Solve:
    """A result that was saved in the caller's units, in those of the problem."""
    old = saved.state
    assert isinstance(old, PartialSchur)
    problem.norm = 0.0
    new = problem.rayleigh_ritz_on_span(old.basis / problem.scaling, rng)
    return _entry(problem, replace(new, gap=old.gap, dominant=old.dominant))


def _dump_solve(solve: Solve) -> Document:
    state, head = solve.state, {"operator": solve.operator, "norm": solve.norm}
    if isinstance(state, PartialSchur):
        return head | {"result": dump_partial_schur(state), "unscaled": solve.unscaled}
    return head | dump_state(state)


def _load_solve(saved: Document) -> Solve:
    head = saved["operator"], saved["norm"]
    if "result" in saved:
        return Solve(*head, PartialSchur(**saved["result"]), saved["unscaled"])
    return Solve(*head, load_state(saved))


def _padded(value: Any, n: int) -> Any:
    """A copy of a core's document, with zeros below each block so that it has n rows."""
    if isinstance(value, Block):
        block, used = value
        padded = np.zeros((n, block.shape[1]), block.dtype, order="F")
        padded[: len(block), :used] = block[:, :used]
        return {"padded": Block(padded, used)}
    if isinstance(value, dict):
        return {key: _padded(item, n) for key, item in value.items()}
    return [_padded(item, n) for item in value] if isinstance(value, list) else value


def _cut(value: Any, size: int) -> Any:
    """The inverse of `_padded`, for a core of this size."""
    if isinstance(value, dict) and "padded" in value:
        return np.array(value["padded"][:size], order="F")
    if isinstance(value, dict):
        return {key: _cut(item, size) for key, item in value.items()}
    return [_cut(item, size) for item in value] if isinstance(value, list) else value
