"""Running independent searches on threads or an executor, with progress and Ctrl-C."""

import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import TypeVar

from tqdm import tqdm

from pennylane_ht.core.options import SearchOptions

_Result = TypeVar("_Result")

# A task calls this often with the share of its work that is done. It raises to stop the task.
Report = Callable[[float], None]
Task = Callable[[Report], _Result]

_QUIET_SECONDS = 3.0  # A shorter run needs no progress bar.
_POLL_SECONDS = 0.1  # The bar moves, and Ctrl-C is noticed, this often.


def unwatched(done: float) -> None:
    """A ``Report`` that shows no progress and never stops its task."""


def part_of(report: Report, start: float, end: float) -> Report:
    """A ``Report`` for one stage of a task."""
    return lambda done: report(start + (end - start) * done)


def run_tasks(tasks: Sequence[Task[_Result]], options: SearchOptions) -> list[_Result]:
    """The tasks' results, in order. An error or an interrupt stops those that are left."""
    done, stop = [0.0] * len(tasks), threading.Event()

    def watcher(index: int) -> Report:
        def report(share: float) -> None:
            done[index] = share
            if stop.is_set():
                raise CancelledError

        return report

    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar("Grouping terms", options.progress))
        # Even one worker is a thread, so that this one stays free to notice Ctrl-C.
        executor = options.executor or ThreadPoolExecutor(options.threads, "pennylane-ht")
        if options.executor is None:
            stack.callback(executor.shutdown, wait=False)
        stack.callback(stop.set)
        shared = isinstance(executor, ThreadPoolExecutor)
        changed = threading.Event()
        # A user's executor has its own size, so ``workers`` limits the tasks that it holds.
        most_running = options.workers if options.executor and options.workers else len(tasks)
        running: dict[int, Future[_Result]] = {}
        results: dict[int, _Result] = {}
        while len(results) < len(tasks):
            started = len(results) + len(running)
            for index in range(started, min(len(results) + most_running, len(tasks))):
                future = executor.submit(tasks[index], watcher(index) if shared else unwatched)
                future.add_done_callback(lambda _: changed.set())
                stack.callback(future.cancel)
                running[index] = future
            changed.wait(_POLL_SECONDS)
            changed.clear()
            for index in [index for index, future in running.items() if future.done()]:
                results[index], done[index] = running.pop(index).result(), 1.0
            bar.update(max(100 * sum(done) / len(done) - bar.n, 0))
        return [results[index] for index in range(len(tasks))]


class _PercentBar(tqdm):
    def update(self, n: float = 1) -> bool | None:
        """Advance, but never past the end, which steps with rounding errors would do."""
        return super().update(min(n, self.total - self.n))


def progress_bar(title: str, progress: bool | None) -> tqdm:
    """A bar up to 100. By default it shows only for long runs in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return _PercentBar(
        total=100,
        desc=title,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}",
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _QUIET_SECONDS,
        leave=bool(progress),
    )
