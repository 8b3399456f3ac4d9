"""A record of a run's jobs, from which a second run takes what the first has paid for.

A job is known by a hash of its content and of the device's settings, so it can only get outcomes
of the same circuits. Equal jobs are numbered, and a run takes each number once. For a second run to
ask for the same jobs, it must also make the same random choices and see the same error rates. So
the journal fixes the first by a seed, and keeps the second for each batch, with the layouts that a
compiler chose by them.
"""

import multiprocessing
import os
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from filelock import FileLock, Timeout

from pennylane_ht.backends.fingerprints import Fingerprints
from pennylane_ht.backends.jobs import Failure, Job
from pennylane_ht.backends.journal_folder import Header, JobRecord, JournalFolder
from pennylane_ht.core.hashing import UnstableKeyError, file_name
from pennylane_ht.core.internals import generator_of
from pennylane_ht.core.notices import warn
from pennylane_ht.core.placement import RATED_CHIP, Chip
from pennylane_ht.core.randomness import fresh_generator
from pennylane_ht.core.sandbox import Mutable, is_sandboxed, sandboxed
from pennylane_ht.core.storage import FilePath

_OF_THIS_PROCESS: dict[tuple[int, Path], "Journal"] = {}
_BY_RUN = WeakValueDictionary[str, "Journal"]()


class _Progress(Mutable):
    """How far a run has come.

    Attributes:
        unused: The jobs that the folder held at the start, and that the run has not asked for.
        counts: For each hash, how many numbers have been handed out.
        returned: Names from batches that failed, which may be handed out again.
        place: A hash of the batches so far.
        draws: The random choices since the last batch.
        rates: Those of each chip for the next batch, with those that the device has by now.
        layouts: The qubits of each preparation on a device that is not pinned.
    """

    def __init__(self) -> None:
        self.unused: set[str] | None = None
        self.counts: dict[str, int] = {}
        self.returned: dict[str, list[str]] = {}
        self.seed: int | None = None
        self.place, self.draws = "", 0
        self.rates: dict[str, tuple[Any, Any]] = {}
        self.layouts: dict[str, list[int]] = {}


class Journal:
    """One run on a journal's folder, for ``journal=``.

    A path given as ``journal=`` stands for one run that lasts as long as the process, and no run
    takes the same outcomes twice. Each ``Journal`` is a run of its own, which starts again from the
    first recorded job. So in a notebook, make a new one and a new QNode to resume.

    Args:
        folder: Where the jobs are recorded. It is created with the first job.

    Raises:
        TypeError: If it is no path.
        NotADirectoryError: If it is a file.

    Example:
        >>> import tempfile
        >>> def run(folder):
        ...     @ht.tailor_measurements(journal=ht.Journal(folder))
        ...     @qml.qnode(qml.device("default.qubit"), shots=1000)
        ...     def energy():
        ...         return qml.expval(qml.X(0) + qml.Y(0))
        ...
        ...     return energy(), energy()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     run(folder) == run(folder)
        True
    """

    def __init__(self, folder: FilePath) -> None:
        self._folder, self._kept = JournalFolder(_checked_path(folder)), _Progress()
        self._run, self._process, self._lock = uuid.uuid4().hex, os.getpid(), threading.RLock()
        self._worker_lock: FileLock | None = None
        _BY_RUN[self._run] = self

    def __repr__(self) -> str:
        return f"Journal({os.fspath(self._folder.path)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _same_run, (self._run, self._folder.path)

    @property
    def _progress(self) -> _Progress:
        if self._process != os.getpid():
            raise _shared_among_processes(self._folder.path)
        return sandboxed(self, self._kept)

    def _started(self) -> _Progress:
        """The progress, once the folder has been looked at."""
        with self._lock:
            if (progress := self._progress).unused is None:
                if multiprocessing.parent_process() is not None and not is_sandboxed():
                    self._keep_other_workers_out()
                self._folder.header()  # A folder of a later release is refused at once.
                progress.unused = self._folder.job_names()
            return progress

    def _keep_other_workers_out(self) -> None:
        """Workers of one program would each take the others' outcomes for an earlier run's."""
        others = (own._worker_lock for own in _BY_RUN.values() if own._process == self._process)
        path = self._folder.path / "worker.lock"
        self._worker_lock = next((o for o in others if o and Path(o.lock_file) == path), None)
        if self._worker_lock is None:
            self._folder.path.mkdir(parents=True, exist_ok=True)
            lock = FileLock(path, thread_local=False)
            try:
                lock.acquire(blocking=False)
            except Timeout:
                raise _shared_among_processes(self._folder.path) from None
            self._worker_lock = lock


def journal_for(given: Any) -> Journal | None:
    """Read ``journal=``. A path gives the same run throughout a process."""
    if given is None or isinstance(given, Journal):
        return given
    path = _checked_path(given)
    return _OF_THIS_PROCESS.setdefault((os.getpid(), path), Journal(path))


def recorded_generator(journal: Journal, seed: int | None, device: Any) -> np.random.Generator:
    """New numbers at every call, and the same ones when the run is repeated."""
    with journal._lock:
        if (progress := journal._started()).seed is None:
            own, header = fresh_generator(seed, device).integers(2**53), journal._folder.header()
            progress.seed = int(own) if header is None or header.seed is None else header.seed
        progress.draws += 1
        return np.random.default_rng(
            [progress.seed, int(progress.place or "0", 16), progress.draws]
        )


def recorded_layout(journal: Journal, key: Any, find: Callable[[], list[int]]) -> list[int]:
    """The layout that was first found for a key, in this run or an earlier one."""
    with journal._lock:
        if (name := file_name(key)) not in (layouts := journal._started().layouts):
            header = journal._folder.header()
            layouts[name] = (header and header.layouts.get(name)) or find()
        return list(layouts[name])


@contextmanager
def recorded_rates(journal: Journal, backend: Any) -> Iterator[None]:
    """In this block, a chip has the error rates that it had when the next batch first ran."""

    def rated(chip: Chip) -> Chip:
        if not (chip.errors or chip.readout_errors):
            return chip
        live = [
            [[[*pair], rate] for pair, rate in chip.errors],
            [[q, [*r]] for q, r in chip.readout_errors],
        ]
        with journal._lock:
            progress = journal._progress
            # A batch may read several chips, which are told apart by their order.
            keys = (file_name((backend.name, len(chip.qubits), number)) for number in count())
            key = next(k for k in keys if k not in progress.rates or progress.rates[k][1] == live)
            errors, flips = journal._folder.rates(_rates_name(progress)).get(key, live)
            progress.rates[key] = [errors, flips], live
        return replace(
            chip,
            errors=tuple((tuple(pair), rate) for pair, rate in errors),
            readout_errors=tuple((qubit, tuple(rates)) for qubit, rates in flips),
        )

    token = RATED_CHIP.set(rated)
    try:
        yield
    finally:
        RATED_CHIP.reset(token)


class Unrecorded:
    """The jobs of a batch without a journal, which are simply sent.

    Attributes:
        can_resume: Whether a later run can fetch the jobs that this one leaves in the queue.
    """

    can_resume = False

    def claim(self, jobs: Sequence[Job]) -> dict[Job, list[Any]]:
        """Give the jobs their places in the journal, and return the outcomes that it holds."""
        return {}

    def is_sent(self, job: Job) -> bool:
        """Whether an earlier run has sent it."""
        return False

    def send(self, job: Job) -> None:
        """Send a job, or take it up where an earlier run has left it."""
        job.send(None)

    def record(self, job: Job, outcomes: list[Any]) -> None:
        """Keep a job's outcomes."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        pass


class JournalBatch(Unrecorded):
    """The jobs of one batch in a journal. If the batch fails, the run may ask for them again."""

    can_resume = True

    def __init__(self, journal: Journal, backend: Any, jobs: Sequence[Job]) -> None:
        self._journal, self._folder = journal, journal._folder
        self._progress = journal._started()
        self._generator = generator_of(backend.device)
        self._fingerprints, self._settings = Fingerprints(), file_name(backend.settings())
        self._hashes = {job: self._hash(job) for job in jobs}
        self._place = file_name((self._progress.place, list(self._hashes.values())))
        rates = [recorded for recorded, _ in self._progress.rates.values()]
        self._rates = file_name(rates) if rates else None
        self._names: dict[Job, str] = {}
        self._claimed: list[str] = []
        self._numbers_before: str | None = None  # Those before the job that was last sent.
        self._is_known = False

    def claim(self, jobs: Sequence[Job]) -> dict[Job, list[Any]]:
        """A job that failed as a whole takes the next number after all others, as its retry did."""
        known, unnamed = {}, deque(jobs)
        with self._journal._lock:
            while unnamed:
                job = unnamed.popleft()
                name = self._next(self._hashes.get(job) or self._hash(job))
                found = self._folder.outcomes(name)
                has_failed = found and all(isinstance(own, Failure) for own in found[0])
                if has_failed or self._had_other_rates(name):
                    unnamed.append(job)
                    continue
                if found is not None:
                    known[job] = found[0]
                    self._continue_numbers(found[1])
                self._names[job] = name
                self._claimed.append(name)
            self._is_known = self._is_known or bool(known) or any(map(self.is_sent, jobs))
            if not self._is_known:
                self._warn_if_different()
        return known

    def is_sent(self, job: Job) -> bool:
        """Whether the provider has given it an id."""
        return (record := self._folder.job(self._names[job])) is not None and bool(record.id)

    def send(self, job: Job) -> None:
        """The record comes first, so nothing is sent that the journal cannot hold."""
        folder, name = self._folder, self._names[job]
        sizes, self._numbers_before = (len(job.shots), int(sum(job.shots))), self._numbers()
        folder.path.mkdir(parents=True, exist_ok=True)
        # A second process with the same script then waits, and finds the job sent.
        with FileLock(folder.path / "sending.lock"):
            if (record := folder.job(name)) is None:
                self._save_plan()
                folder.save_job(
                    name, record := JobRecord(uuid.uuid4().hex, None, self._rates), *sizes
                )
                job.send(record.token)
            elif not job.resume(record.id, record.token):
                job.send(record.token)
            if job.id != record.id:
                with self._without_loss(f"the id {job.id}"):
                    folder.save_job(name, record._replace(id=job.id), *sizes)

    def record(self, job: Job, outcomes: list[Any]) -> None:
        """If they cannot be written, the call still returns them."""
        state = self._generator and (self._numbers_before, self._generator.bit_generator.state)
        with self._without_loss("the outcomes"):
            self._folder.save_outcomes(self._names[job], outcomes, state)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        with self._journal._lock:
            progress = self._progress
            progress.draws, progress.rates = 0, {}
            if error is None:
                progress.place = self._place
            for name in () if error is None else reversed(self._claimed):
                progress.returned.setdefault(name.partition("-")[0], []).append(name)

    def _hash(self, job: Job) -> str:
        try:
            return file_name((self._settings, self._fingerprints.of(job.content())))
        except UnstableKeyError as error:
            warn(f"a second run cannot take this job from the journal, because {error}")
            return uuid.uuid4().hex

    def _next(self, digest: str) -> str:
        progress = self._progress
        if progress.returned.get(digest):
            return progress.returned[digest].pop()
        progress.counts[digest] = number = progress.counts.get(digest, -1) + 1
        if progress.unused:
            progress.unused.discard(f"{digest}-{number}")
        return f"{digest}-{number}"

    def _had_other_rates(self, name: str) -> bool:
        """Outcomes must not be corrected with the rates of another day."""
        record = self._rates and self._folder.job(name)
        return bool(record and record.rates not in (None, self._rates))

    def _numbers(self) -> str | None:
        """A hash of the state of a simulator's generator."""
        return file_name(self._generator.bit_generator.state) if self._generator else None

    def _continue_numbers(self, recorded: Any) -> None:
        """A seeded simulator would otherwise draw the replayed numbers again for its next job."""
        if recorded is None or self._generator is None or is_sandboxed():
            return
        (before, after), bits = recorded, self._generator.bit_generator
        if before != (now := self._numbers()):  # It is out of step, and must leave that stream.
            after = type(bits)(int(file_name((now, before)), 16)).state
        bits.state = after

    def _warn_if_different(self) -> None:
        progress = self._progress
        is_outdated = any(recorded != live for recorded, live in progress.rates.values())
        if progress.unused or is_outdated:
            warn(
                f"this run differs from its journal {self._folder.path}, so it pays for new jobs. "
                "Have the angles, the observable, the options or the device changed?"
                + " This one call uses the error rates that the journal recorded."
                * is_outdated
            )
            progress.unused = set()

    def _save_plan(self) -> None:
        """What a second run needs in order to plan the same batch."""
        progress, folder = self._progress, self._folder
        seed, layouts = (old := folder.header()) or (None, {})
        header = Header(progress.seed if seed is None else seed, progress.layouts | layouts)
        if header != old:
            folder.save_header(header)
        saved = folder.rates(name := _rates_name(progress))
        if progress.rates.keys() - saved.keys():
            folder.save_rates(name, {key: own for key, (own, _) in progress.rates.items()} | saved)

    @contextmanager
    def _without_loss(self, what: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            warn(f"the journal could not record {what} of a job that has been paid for: {error}")


def _rates_name(progress: _Progress) -> str:
    return progress.place or "start"


def _checked_path(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise TypeError(f"journal must be the path of a folder, got {folder!r:.80}")
    path = Path(folder).expanduser().resolve()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"the journal {path} is a file, and must be a folder")
    return path


def _same_run(run: str, path: Path) -> Journal:
    """A copy must not replay what the original has used. Elsewhere, it refuses to be used."""
    if (journal := _BY_RUN.get(run)) is None:
        journal = Journal(path)
        journal._process = -1
    return journal


def _shared_among_processes(path: Path) -> RuntimeError:
    return RuntimeError(
        f"the journal {path} belongs to another process, and the same outcomes could serve in "
        "both. Give each worker a folder of its own, and decorate its QNode there"
    )
