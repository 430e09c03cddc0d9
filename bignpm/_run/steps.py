"""The steps of the current run: results that are computed once, and states of unfinished loops.

A resumed call runs through the same code, and is handed whatever it asks for by name. So a step's
name must hold all that can differ between two such steps of one problem. One that is not found is
computed again, which costs time and misleads nothing. Without a checkpoint nothing is recorded,
and no `dump` is called. All ranks call each function together.

A result or a state is a tree of JSON values and arrays, in which an array of n rows is marked as a
`Block`. It comes back with plain arrays.

An eigensolve changes its state in place, so that state is fit to save only at moments that the
solver names. It is saved in the same way alone and within a reduction::

    with Monitor(layout, options) as monitor:  # a run of its own, or a part of the reduction's
        monitor.open_checkpoint(problem, shift)  # a part has the journal of its run already
        saved = kept(EIGENSOLVE)  # None, or the document of an earlier call
        withdraw(EIGENSOLVE)  # its arrays are about to change
        while not converged:
            monitor.spend(products)  # which may save and stop, as any poll may
            take_a_step(state)
            keep(EIGENSOLVE, dump, in_place=True)  # cheap enough for every step
            monitor.report(residual, count)  # which saves if that is due, and may stop
        save()  # a finished solve is worth a save in any case

A run writes its file only if some step has been kept or finished since the last time. So a solver
that is stopped before it has advanced leaves the file as it is, which the command line notices.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from bignpm._run.document import with_arrays
from bignpm._run.journal import Journal
from bignpm._run.phases import poll
from bignpm._run.run import current_run

T = TypeVar("T")
EIGENSOLVE = "eigensolve"  # the name of the step that holds the state of an eigensolve


def unchanged(value: Any) -> Any:
    """The `dump` and `load` of a value that a checkpoint can hold as it is."""
    return value


def once(
    name: str,
    compute: Callable[[], T],
    dump: Callable[[T], Any] = unchanged,
    load: Callable[[Any], T] = unchanged,
) -> T:
    """The result of a step, which this call or an earlier one computes. It must not change."""
    journal, name = _entry(name)
    if journal and name in journal.results:
        return load(with_arrays(journal.results[name]))
    if run := current_run():
        poll(run.ranks.max)
    result = compute()
    if journal:
        journal.finish(name, dump(result))
        journal.save_if_due()
    return result


def finished(prefix: str) -> list[str]:
    """The names that begin with `prefix`, of the steps whose results were read from the file."""
    journal, whole = _entry(prefix)
    names = journal.inherited if journal else []
    return [prefix + name.removeprefix(whole) for name in names if name.startswith(whole)]


def kept(name: str) -> Any:
    """The saved state of an unfinished step, or None."""
    journal, name = _entry(name)
    return journal and with_arrays(journal.state(name))


def keep(name: str, dump: Callable[[], Any], in_place: bool = False) -> None:
    """A step has advanced. From now on, `dump` must give a state to go on from at any poll.

    A state that is changed `in_place` is written only at a report, a stop, a `save` or the end of
    another step, and is withdrawn when its eigensolve ends. Any other is also written here, if a
    save is due, and at the end of the run.
    """
    journal, name = _entry(name)
    if journal:
        journal.keep(name, dump, in_place)
        if not in_place:
            journal.save_if_due()


def withdraw(name: str) -> None:
    """A step's state is not fit to be saved until it is kept again. The file stays as it is."""
    journal, name = _entry(name)
    if journal:
        journal.withdraw(name)


def forget(prefix: str) -> None:
    """Drop the steps whose names begin with `prefix`, once a later step holds their outcome."""
    journal, prefix = _entry(prefix)
    if journal:
        journal.forget(prefix)


def save(stopping: bool = False) -> None:
    """Write whatever is new, now. A failure is an error only for a run that is `stopping`."""
    if run := current_run():
        run.save(stopping)


def _entry(name: str) -> tuple[Journal | None, str]:
    """The current run's journal, if it has one, and a step's full name in it."""
    run = current_run()
    return (None, name) if run is None else (run.journal, run.prefix + name)
