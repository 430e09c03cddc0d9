"""Run one command, and turn whatever goes wrong into one line and an exit code."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from bignpm._cli.arguments import parse
from bignpm._cli.stopping import Stopper
from bignpm._util.errors import BignpmWarning, ConvergenceError

FAILED, NOT_CONVERGED = 1, 3  # 2 is a mistake in the arguments
RESUMABLE = 75  # EX_TEMPFAIL of sysexits.h: "try again later"
_SIGNALLED = 128  # plus the signal's number, as shells report it


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``bignpm`` with these arguments, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has × and λ
    arguments = parse(argv)
    checkpoint = getattr(arguments, "checkpoint", None)
    stopper = Stopper(getattr(arguments, "time_limit", None), saves=checkpoint is not None)
    warned: list[str] = []

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in warned:
            warned.append(str(message))
            _say(f"warning: {message}")

    try:
        with stopper.listening(), warnings.catch_warnings(action="always", category=BignpmWarning):
            warnings.showwarning = show_warning
            from bignpm._cli import commands  # only now: --help need not wait for NumPy

            report = getattr(commands, arguments.command)(arguments, stopper)
            print(report.as_json(warned) if arguments.json else report.as_text(), flush=True)
    except KeyboardInterrupt:
        return _stopped(stopper.signal or signal.SIGINT, checkpoint, stopper.resumable)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _SIGNALLED + signal.SIGPIPE
    except ConvergenceError as error:
        if error.reason == "callback":
            return _stopped(stopper.signal, checkpoint, stopper.resumable)
        _say(f"error: {error}")
        return NOT_CONVERGED
    except (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError) as error:
        _say(f"error: {str(error) or type(error).__name__}")
        return FAILED
    return 0


def _stopped(received: signal.Signals | None, checkpoint: Path | None, resumable: bool) -> int:
    stop = f"stopped by {received.name if received else 'the time limit'}"
    if checkpoint is None or not resumable:
        remedy = "with --checkpoint FILE the work would be kept"
        if not resumable:
            remedy = "no checkpoint holds the work on a continuous or descriptor model"
        _say(f"{stop}; {remedy}")
        return _SIGNALLED + received if received else NOT_CONVERGED
    if checkpoint.exists():
        _say(f"{stop}; the same command resumes from {checkpoint}")
    else:
        _say(f"{stop} before there was anything to save")
    return RESUMABLE


def _say(message: str) -> None:
    print("bignpm:", *message.split(), file=sys.stderr)
