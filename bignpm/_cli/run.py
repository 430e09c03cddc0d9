"""Run one command, and turn whatever goes wrong into one line and an exit code."""

import os
import signal
import sys
import warnings
from argparse import Namespace

from bignpm._cli.job import Job
from bignpm._cli.last_resort import last_resort
from bignpm._cli.stopping import Stopper
from bignpm._util.errors import BignpmWarning, ConvergenceError

FAILED, NOT_CONVERGED = 1, 3  # 2 is a mistake in the arguments
RESUMABLE = 75  # EX_TEMPFAIL of sysexits.h: "try again later"
_SIGNALLED = 128  # plus the signal's number, as shells report it
_SIGPIPE = 13  # its number on Linux and macOS; Windows has no such signal


def run(arguments: Namespace, job: Job) -> int:
    """Run the command, and return its exit code."""
    checkpoint = getattr(arguments, "checkpoint", None)
    stopper = Stopper(getattr(arguments, "time_limit", None), checkpoint, job.interrupt)
    code = _run(arguments, job, stopper)
    by_the_user = stopper.signal == signal.SIGINT  # which says nothing of how long a step takes
    job.on_first(lambda: stopper.close(code == RESUMABLE and not by_the_user))
    return code


def _run(arguments: Namespace, job: Job, stopper: Stopper) -> int:
    warned: list[str] = []

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in warned:
            warned.append(str(message))
            say(f"warning: {message}")

    try:
        with stopper.listening(), warnings.catch_warnings(action="always", category=BignpmWarning):
            warnings.showwarning = show_warning
            alone = last_resort(stopper, say, lambda: _stopped(stopper, Job()))
            with alone, job.running(stopper, warned):
                from bignpm._cli import commands  # only now: --help need not wait for NumPy

                report = getattr(commands, arguments.command)(arguments, stopper, job)
            print(report.as_json(warned) if arguments.json else report.as_text(), flush=True)
    except KeyboardInterrupt:
        stopper.signal = stopper.signal or signal.SIGINT
        return _stopped(stopper, job)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + _SIGPIPE
    except ConvergenceError as error:
        if error.reason == "callback":
            stopper.note_step(error)
            return _stopped(stopper, job)
        say(f"error: {error}")
        return NOT_CONVERGED
    except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
        say(f"error: {str(error) or type(error).__name__}")
        return FAILED
    return 0


def _stopped(stopper: Stopper, job: Job) -> int:
    received, checkpoint = stopper.signal, stopper.checkpoint
    stop = f"stopped by {received.name if received else 'the time limit'}"
    stop += f" while {stopper.step}" if stopper.step else ""
    if checkpoint is None:
        say(f"{stop}; with --checkpoint FILE the work would be kept")
        return _SIGNALLED + received if received else NOT_CONVERGED
    if job.bcast(received != signal.SIGINT and stopper.is_stuck()):
        step = "this step" if stopper.step else "one step of the iteration"
        say(
            f"error: {stop}, and for the second time in a row nothing new could be saved: {step}, "
            "with the reading and factoring that each run repeats, does not fit; allow more time"
        )
        return NOT_CONVERGED
    if checkpoint.exists():
        say(f"{stop}; the same command resumes from {checkpoint}")
    else:
        say(f"{stop}, before there was anything to save")
    return RESUMABLE


def say(message: str) -> None:
    """One line on standard error."""
    print("bignpm:", *message.split(), file=sys.stderr)
