"""Stand-ins for providers: IBM's Sampler as far as its encoder, and limits with exact variances."""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pennylane as qml
from scipy.linalg import hadamard

from pennylane_ht.backends.jobs import Job, SamplingRequest
from pennylane_ht.backends.lots import ShotLimits
from pennylane_ht.backends.queued import QueuedBackend
from pennylane_ht.backends.simulators.sampling import StateSampler
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import Sample
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.schedule import Experiment
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.run import Engine


class EncodedJob(NamedTuple):
    """What IBM's service would get, and the time that IBM's encoder took for it."""

    pubs: int
    rows: int
    lot: int
    size: int
    seconds: float


@contextmanager
def encoding_sampler(most_jobs: int | None = None) -> Iterator[list[EncodedJob]]:
    """In this block, a job is encoded as for the service, and gets random bits.

    One beyond the most is answered with Ctrl-C.
    """
    from qiskit.primitives.containers.sampler_pub import SamplerPub
    from qiskit_ibm_runtime import RuntimeEncoder, SamplerV2

    jobs, rng = list[EncodedJob](), np.random.default_rng(0)

    def run(_: Any, given: Sequence[Any]) -> Any:
        if len(jobs) == most_jobs:
            raise KeyboardInterrupt
        start, pubs = time.perf_counter(), [*map(SamplerPub.coerce, given)]
        size = len(json.dumps({"pubs": pubs}, cls=RuntimeEncoder))
        (lot,) = {pub.shots for pub in pubs}
        rows = sum(pub.size for pub in pubs)
        jobs.append(EncodedJob(len(pubs), rows, lot, size, time.perf_counter() - start))
        shapes = [(*pub.shape, lot, -(-pub.circuit.num_clbits // 8)) for pub in pubs]
        bits = [SimpleNamespace(array=rng.integers(256, size=s, dtype=np.uint8)) for s in shapes]
        results = [SimpleNamespace(data=SimpleNamespace(c=own)) for own in bits]
        return SimpleNamespace(job_id=lambda: str(len(jobs)), result=lambda: results)

    with patch.object(SamplerV2, "run", run):
        yield jobs


class Cost(NamedTuple):
    """The jobs, circuits and shots of some batches, and the sum of their exact variances."""

    jobs: int
    circuits: int
    shots: int
    variance: float


class _LimitedBackend(QueuedBackend):
    """Cuts a batch into jobs as a provider's backend does, and runs none of them."""

    def __init__(self, device: Any, limits: ShotLimits) -> None:
        super().__init__(device)
        self._limits, self.lots, self.shots = limits, [], np.zeros(0, int)

    def limits(self) -> ShotLimits:
        return self._limits

    def jobs(self, requests: Sequence[SamplingRequest]) -> Sequence[Job]:
        raise TypeError("only the batches of the engine are costed")

    def sample(self, experiments: Sequence[Experiment]) -> list[list[Tally]]:
        requests = [SamplingRequest([], [], (), r.shots) for e in experiments for r in e.readouts]
        self.lots, shots = self.in_lots(requests), dict.fromkeys(requests, 0)
        for entries, lot in self.lots:
            for request, repeats in entries:
                shots[request] += repeats * lot
        self.shots = np.array([*shots.values()])
        zeros = [Tally(np.zeros((1, len(e.wires)), np.uint8), np.ones(1, int)) for e in experiments]
        return [[own] * len(e.readouts) for own, e in zip(zeros, experiments, strict=True)]


def cost_of_last_batch(function: Callable[[], Any], limits: ShotLimits) -> Cost:
    """Call a function that decorates its own QNode, as if its device had these limits."""
    batches, measure = [], Engine.measure

    def recorded(engine: Engine, tasks: Sequence[Task]) -> list[list[Sample]]:
        samples = measure(engine, tasks)
        batches.append((tasks, samples, engine.backend.lots, engine.backend.shots))
        return samples

    def backend_for(device: Any, _: Any) -> _LimitedBackend:
        return _LimitedBackend(device, limits)

    with (
        patch("pennylane_ht.measuring.options.backend_for", backend_for),
        patch.object(Engine, "measure", recorded),
    ):
        function()
    tasks, samples, lots, shots = batches[-1]
    variances = [
        (task.shift.coefficient if task.shift else 1) ** 2 * _readout_variances(task, own)
        for task, (own,) in zip(tasks, samples, strict=True)
    ]
    circuits = sum(repeats for entries, _ in lots for _, repeats in entries)
    return Cost(
        len(lots), circuits, int(shots.sum()), float(np.concatenate(variances) @ (1 / shots))
    )


def _readout_variances(task: Task, sample: Sample) -> Array:
    """That of one shot of each readout, on the exact state."""
    schedule, wires = sample.schedule, task.tape.wires
    tape = qml.tape.QuantumScript(task.tape.operations, [qml.state()])
    (state,) = qml.execute([tape], qml.device("lightning.qubit", wires=wires))
    sampler = StateSampler(state, len(wires), schedule.wires, wires.indices(schedule.wires))
    weights, coefficients = schedule.weights, np.append(task.observables.coefficients, 0)
    sizes = (weights.factors * coefficients[weights.columns] + weights.constants[0]) * weights.signs
    left, right = (hadamard(1 << n) for n in (len(wires) // 2, (len(wires) + 1) // 2))
    variances = []
    for readout, own in zip(schedule.readouts, schedule.entries, strict=True):
        words = np.bincount(readout.supports @ (1 << sampler.bits), sizes[own], len(state))
        values = (left @ words.reshape(len(left), -1) @ right).ravel()
        chances = sampler._probabilities(readout.circuit)
        chances = chances / chances.sum()
        variances.append(chances @ (values - chances @ values) ** 2)
    return np.array(variances)
