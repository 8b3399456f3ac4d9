"""The one way from a batch's jobs to their outcomes: from the journal, the device or a forecast."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Protocol

from pennylane.exceptions import DeviceError

from pennylane_ht.backends.jobs import Failure, Job, JobFailedError, StillQueuedError
from pennylane_ht.backends.journal import Journal, JournalBatch, Unrecorded


class Provider(Protocol):
    """What the dispatcher needs of a backend."""

    device: Any
    journal: Journal | None

    def settings(self) -> Any:
        """All that the device's outcomes depend on, beside the circuits."""


class Rehearsal(Protocol):
    """Takes the jobs while a call is being forecast.

    Attributes:
        is_adaptive: Whether outcomes decide how many shots follow.
    """

    is_adaptive: bool

    def outcomes(self, backend: Any, job: Job, is_paid: bool) -> list[Any]:
        """Count a job unless it ``is_paid`` already, and simulate it."""


_REHEARSAL: ContextVar[Rehearsal | None] = ContextVar("rehearsal", default=None)
_REHEARSALS: list[Rehearsal] = []  # Those of all threads.


@contextmanager
def rehearsing(rehearsal: Rehearsal) -> Iterator[None]:
    """Hand every job of this block to a rehearsal."""
    token = _REHEARSAL.set(rehearsal)
    _REHEARSALS.append(rehearsal)
    try:
        yield
    finally:
        _REHEARSALS.remove(rehearsal)
        _REHEARSAL.reset(token)


def current_rehearsal() -> Rehearsal | None:
    """That of the forecast which is running, if any.

    Raises:
        RuntimeError: If only another thread has one. This thread may or may not work for it, so
            either money would be spent, or a real call would get simulated outcomes.
    """
    if (own := _REHEARSAL.get()) is None and _REHEARSALS:
        raise RuntimeError(
            "forecast is running in another thread, and cannot tell whether this call belongs to "
            "it. Nothing was submitted. Forecast the calls in one thread"
        )
    return own


def note_adaptive() -> None:
    """Tell a forecast that the outcomes of the next jobs decide which jobs follow."""
    if (rehearsal := _REHEARSAL.get()) is not None:
        rehearsal.is_adaptive = True


def dispatch(
    backend: Provider, jobs: Sequence[Job], *, window: int | None = None, retries: int = 0
) -> list[tuple[Any, Any]]:
    """Each entry of some jobs with its outcome.

    Args:
        backend: The one that has made the jobs.
        jobs: They have been checked against the provider's limits.
        window: The most jobs to have in the queue at a time. By default all are queued at once.
        retries: How often a circuit may run again, if the provider calls its failure retryable.

    Raises:
        DeviceError: If a circuit has failed for good. It names the jobs that were paid for.
    """
    rehearsal, journal = current_rehearsal(), backend.journal
    batch = Unrecorded() if journal is None else JournalBatch(journal, backend, jobs)
    done: list[tuple[Any, Any]] = []
    with _Ledger(backend.device.tracker, journal) as ledger, batch:
        while jobs:
            known = batch.claim(jobs)
            new = [job for job in jobs if job not in known]
            if rehearsal is None:
                known |= _bought(new, batch, ledger, window or len(new))
            else:
                known |= {job: rehearsal.outcomes(backend, job, batch.is_sent(job)) for job in new}
            # A failure that the journal replays is an earlier run's, and this run tries afresh.
            failures = [own for job in new for own in known[job] if isinstance(own, Failure)]
            if failures and not (retries and all(own.is_retryable for own in failures)):
                reasons = "; ".join(list(dict.fromkeys(own.reason for own in failures))[:3])
                raise DeviceError(f"{len(failures)} of the circuits failed: {reasons}")
            retries, again = retries - bool(failures), []
            for job in jobs:
                failed = [k for k, own in enumerate(known[job]) if isinstance(own, Failure)]
                pairs = zip(job.entries, known[job], strict=True)
                done += [pair for pair in pairs if not isinstance(pair[1], Failure)]
                again += job.again(failed) if failed else []
            jobs = again
    return done


def _bought(
    jobs: Sequence[Job], batch: Unrecorded, ledger: "_Ledger", window: int
) -> dict[Job, list[Any]]:
    """Queue the jobs and wait for them. Without a journal, an error cancels those left waiting."""
    unsent, waiting, outcomes = deque(jobs), deque[Job](), {}
    try:
        while unsent or waiting:
            while unsent and len(waiting) < window:
                batch.send(job := unsent.popleft())
                ledger.submitted(job)
                waiting.append(job)
            job = waiting.popleft()  # It is not cancelled, as only the wait may have failed.
            try:
                outcomes[job] = job.wait()
            except StillQueuedError:
                waiting.appendleft(job)
                raise
            except JobFailedError as error:
                batch.record(job, [Failure(str(error))] * len(job.entries))
                raise
            batch.record(job, outcomes[job])
            ledger.completed(job, outcomes[job])
    finally:
        for job in () if batch.can_resume else waiting:
            with suppress(Exception):  # It may have ended meanwhile.
                job.cancel()
    return outcomes


class _Ledger:
    """Reports the jobs of one batch to the device's tracker, and names them in any error."""

    def __init__(self, tracker: Any, journal: Journal | None) -> None:
        self._tracker, self._journal = tracker, journal
        self._spent: dict[str, int] = {}
        self._circuits = 0

    def submitted(self, job: Job) -> None:
        if job.id is not None:
            self._spent.setdefault(job.id, 0)

    def completed(self, job: Job, outcomes: Sequence[Any]) -> None:
        if job.is_tracked:
            return
        shots, details = job.spent(outcomes)
        self._spent[str(job.id)] = sum(shots)
        self._circuits += len(shots)
        for count in shots if self._tracker.active else ():
            self._tracker.update(executions=1, shots=int(count), **details)
            self._tracker.record()
            details = {}  # They describe the whole job, so they are tracked once.

    def __enter__(self) -> "_Ledger":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if not self._spent:
            return
        if self._tracker.active:
            self._tracker.update(batches=1, batch_len=self._circuits)
            self._tracker.record()
        if isinstance(error, Exception):
            raise DeviceError(f"the batch failed midway ({error}). {self._summary()}") from error
        if error is not None:
            error.add_note(self._summary())  # A KeyboardInterrupt must keep its type.

    def _summary(self) -> str:
        text = f"Spent so far: {sum(self._spent.values())} shots"
        if finished := [f"{job} ({n} shots)" for job, n in self._spent.items() if n]:
            text += f", in {', '.join(finished)}"
        if others := [job for job, n in self._spent.items() if not n]:
            text += f". Submitted without a result, and perhaps billed: {', '.join(others)}"
        if self._journal is None:
            return f"{text}. With journal=, a second run would pay only for the rest."
        return f"{text}. The journal keeps these jobs, and a second run pays only for the rest."
