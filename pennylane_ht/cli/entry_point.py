"""Runs one command, and turns every expected failure into one line and an exit status.

PennyLane and Numba take seconds to import, so nothing here imports them before the arguments are
known to be good.
"""

import io
import os
import re
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from pennylane_ht.cli.arguments import STANDARD_STREAM, parse_arguments, report, tell

FAILED = 1
INTERRUPTED = 128 + signal.SIGINT  # The status that shells give a program ended by Ctrl-C.


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        _run(parse_arguments(arguments))
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        tell("interrupted")
        return INTERRUPTED
    except OSError as error:
        tell(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return FAILED
    except (ValueError, MemoryError) as error:
        tell(f"error: {str(error) or 'out of memory'}")
        return FAILED
    return 0


def _run(options: Namespace) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # Old Windows code pages lack some symbols.
        sys.stdout.reconfigure(errors="backslashreplace")
    with _exiting_on_interrupt():
        command = _import_command(options.command)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _show_warning(str(message), options)
        for text in command(options):
            if getattr(options, "output", None) == STANDARD_STREAM:
                print(text, file=sys.stderr)
            else:
                report(text)


def _show_warning(message: str, options: Namespace) -> None:
    """One line, in which the library's keywords are spelled as the flags that the user gave."""
    for name in vars(options):
        flag = f"--{name.replace('_', '-')}"
        message = re.sub(rf"(?<!\S){name}(?:=(?!\S)|(=))", rf"{flag}\1", message)
    tell(f"warning: {message}")


def _import_command(name: str) -> Callable[[Namespace], Iterator[str]]:
    from pennylane_ht.cli import commands, inspection

    return {"group": commands.group, "plan": commands.plan, "inspect": inspection.inspect}[name]


@contextmanager
def _exiting_on_interrupt() -> Iterator[None]:
    """Leave at once on Ctrl-C. A library that is being imported may hide the exception."""

    def leave(*_: object) -> None:
        tell("interrupted")
        os._exit(INTERRUPTED)

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
