"""A job, as every backend describes it to the dispatcher, the journal and the forecast."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from pennylane.exceptions import DeviceError
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn
from pennylane_ht.estimation.schedule import Experiment, Readout


@dataclass(frozen=True, eq=False)
class SamplingRequest:
    """One circuit to sample, in gates that the device takes.

    Attributes:
        preparation: The gates before the readout. Requests that share this list compile it once.
        exact: Whether it needs exactly ``shots``. Otherwise only averages are taken, and the
            shots may be rounded to the provider's limits.
        source: What the gates were made from, which is quicker to simulate.
        supports: Z-words whose means the provider is to estimate, in place of giving the bits.
    """

    preparation: Sequence[Operator]
    readout: Sequence[Operator]
    wires: tuple[Wire, ...]
    shots: int
    exact: bool = False
    source: tuple[Experiment, Readout] | None = None
    supports: Array | None = None


class Failure(NamedTuple):
    """The outcome of a circuit that the provider reports as failed."""

    reason: str
    is_retryable: bool = False


class JobFailedError(DeviceError):
    """The provider has ended a job without any outcome."""


class StillQueuedError(DeviceError):
    """The wait for a job has ended, and the job has not."""


class StandIn(Protocol):
    """Gives outcomes in the place of a device, while a call is being forecast."""

    rng: np.random.Generator

    def bits(self, request: SamplingRequest, shots: int, fidelity: float, flips: Array) -> Array:
        """A request's (shots, wires) outcomes, with the errors of its gates and its readout."""

    def results(self, tapes: Sequence[QuantumScript]) -> Sequence[Any]:
        """Those of ordinary tapes."""


class Job(ABC):
    """What a provider queues and bills as one. Nothing leaves the process before ``send``.

    Attributes:
        entries: Its parts, each of which gets an outcome or a ``Failure``.
        shots: Those of each circuit that it runs, with all repeats.
        id: The provider's name for it, once it is known.
        is_tracked: Whether the device reports it to its tracker by itself.
    """

    entries: Sequence[Any]
    shots: Sequence[int]
    id: str | None = None
    is_tracked = False

    @abstractmethod
    def content(self) -> Any:
        """All that its outcomes depend on, beside the device's settings."""

    @abstractmethod
    def wait(self) -> list[Any]:
        """The outcome of each entry."""

    @abstractmethod
    def simulate(self, stand_in: StandIn) -> list[Any]:
        """Outcomes of the same form, which cost nothing."""

    def send(self, token: str | None) -> None:  # noqa: B027
        """Queue it, under a token by which ``resume`` can find it. By default ``wait`` runs it."""

    def resume(self, known_id: str | None, token: str) -> bool:
        """Take up a job that an earlier process may have sent. False if it must be sent now."""
        return False

    def cancel(self) -> None:  # noqa: B027
        """Take it out of the queue."""

    def again(self, failed: Sequence[int]) -> list["Job"]:
        """Jobs that run only some of its entries."""
        return [self]

    def spent(self, outcomes: Sequence[Any]) -> tuple[Sequence[int], dict[str, Any]]:
        """The shots of each circuit that has run, and further entries for the tracker."""
        return self.shots, {}

    def seconds(self) -> float | None:
        """The time for which it takes the QPU, if that can be known."""
        return None


@dataclass(eq=False)
class DeviceCall(Job):
    """One call of a device, which returns only with the results. It has a single entry."""

    shots: Sequence[int]
    circuits: Any
    run: Callable[[], Any]
    run_on: Callable[[StandIn], Any]
    is_free: bool
    is_tracked = True
    entries = (None,)

    def content(self) -> Any:
        """Its circuits."""
        return self.circuits

    def wait(self) -> list[Any]:
        """Make the call."""
        return [self.run()]

    def simulate(self, stand_in: StandIn) -> list[Any]:
        """Make the call on the stand-in."""
        return [self.run_on(stand_in)]

    def resume(self, known_id: str | None, token: str) -> bool:
        """False, since PennyLane's devices cannot be asked for an earlier call."""
        if not self.is_free:
            warn_of_lost_job()
        return False


class SamplingJob(Job):
    """Requests in equal lots. An entry is a request with its repeats, and gets their bits."""

    entries: Sequence[tuple[SamplingRequest, int]]

    def __init__(self, entries: Sequence[tuple[SamplingRequest, int]], lot: int) -> None:
        self.entries, self.lot = entries, lot
        self.shots = [lot] * sum(repeats for _, repeats in entries)

    def content(self) -> Any:
        """The gates as PennyLane has them, which a new calibration leaves as they are."""
        return self.lot, [
            (r.preparation, r.readout, r.wires, r.supports, self.qubits(r), repeats)
            for r, repeats in self.entries
        ]

    def simulate(self, stand_in: StandIn) -> list[Any]:
        """Bits with the errors that the device reports."""
        return [stand_in.bits(r, n * self.lot, *self.errors(r)) for r, n in self.entries]

    def qubits(self, request: SamplingRequest) -> Sequence[Any]:
        """Where a request's wires are measured."""
        return request.wires

    def errors(self, request: SamplingRequest) -> tuple[float, Array]:
        """The chance that no gate of a request fails, and each wire's two chances of a flip."""
        return 1.0, np.zeros((len(request.wires), 2))


def warn_of_lost_job() -> None:
    """Warn that a job runs again, which may have run before."""
    warn(
        "the journal holds a job that was started and has no outcomes. This device offers no way "
        "to fetch them, so the job is sent again, and may be billed twice"
    )
