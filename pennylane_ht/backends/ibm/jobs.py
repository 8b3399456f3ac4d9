"""Jobs of IBM's primitives. A PUB is one template, with a row of angles for each lot."""

import gc
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pennylane.exceptions import DeviceError
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliList
from qiskit_ibm_runtime import EstimatorV2, SamplerV2
from qiskit_ibm_runtime.exceptions import (
    RuntimeInvalidStateError,
    RuntimeJobFailureError,
    RuntimeJobMaxTimeoutError,
    RuntimeJobNotFound,
)

from pennylane_ht.backends.ibm.backend import QiskitBackend, QiskitJob
from pennylane_ht.backends.ibm.compiler import Compiled, Template
from pennylane_ht.backends.ibm.costs import gate_properties, table_payload
from pennylane_ht.backends.ibm.settings import RuntimeSettings
from pennylane_ht.backends.jobs import JobFailedError, SamplingRequest, StandIn
from pennylane_ht.backends.queued import Entries
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.outcomes import Tally, word_means

# The limits on one job, from IBM's guide "Job limits" and its service. The SDK holds neither.
MAX_INSTRUCTIONS = 26_800_000
MAX_PAYLOAD = 300_000_000
_START_AND_MEASURE = 60  # The instructions that every circuit adds to those of its gates.
_PAYLOAD_MARGIN, _PUB_BYTES = 1.05, 1000  # For what a PUB holds beside its pieces and its table.
# From IBM's guide to a workload's usage: loading a job, and the default pause after a shot.
_JOB_SECONDS, _REP_DELAY = 2.0, 250e-6
_MANY_GATES = 500_000
_ENDED = RuntimeJobFailureError, RuntimeJobMaxTimeoutError, RuntimeInvalidStateError


class PrimitiveJob(QiskitJob):
    """A job of the Estimator if its requests have supports, and otherwise of the Sampler."""

    def __init__(
        self,
        entries: Entries,
        lot: int,
        backend: QiskitBackend,
        compiled: Mapping[SamplingRequest, Compiled],
        settings: RuntimeSettings,
        twirls: bool,
    ) -> None:
        super().__init__(entries, lot, backend, compiled)
        self._settings, self._twirls = settings, twirls
        self._estimates = entries[0][0].supports is not None
        self._copies, each = settings.twirled_copies(lot) if twirls else (1, lot)
        self.shots = [self._copies * each] * len(self.shots)

    @cached_property
    def pubs(self) -> dict[Template, Entries]:
        """The entries of each PUB."""
        found = defaultdict(list)
        for entry in self.entries:
            found[self.compiled[entry[0]].template].append(entry)
        return found

    def load(self, template: Template) -> tuple[int, int]:
        """A PUB's control instructions on one qubit, and its bytes."""
        head, tail = template.head, template.tail
        size = head.payload + tail.payload + table_payload(self._table(template)) + _PUB_BYTES
        if self._estimates:
            size += len(self._words(template)[0]) * (head.circuit.num_qubits + 20)
        gates = head.instructions + tail.instructions + _START_AND_MEASURE
        return self._copies * gates, int(_PAYLOAD_MARGIN * size)

    def send(self, token: str | None) -> None:
        """The token becomes one of the job's tags."""
        # An earlier job's circuits wait for Python's collector, which cannot see their size.
        if sum(len(template.head.circuit) for template in self.pubs) > _MANY_GATES:
            gc.collect()
        primitive = self._primitive()
        if self._twirls:
            primitive.options.update(twirling=self._settings.twirling_for(self.lot))
        if token is not None:
            primitive.options.update(environment={"job_tags": [*self._settings.tags, _tag(token)]})
        self._job = primitive.run([*map(self._pub, self.pubs)])
        self.id = self._job.job_id()

    def resume(self, known_id: str | None, token: str) -> bool:
        """The jobs of a fake backend end with their process, and cost nothing to run again."""
        if (service := self.backend.service) is None:
            return False
        try:
            jobs = [service.job(known_id)] if known_id else service.jobs(job_tags=[_tag(token)])
        except RuntimeJobNotFound as error:
            raise DeviceError(
                f"the journal names the job {known_id}, which this account cannot find. To send it "
                "again, delete the file that holds that id"
            ) from error
        for self._job in jobs[:1]:
            self.id = self._job.job_id()
        return bool(jobs)

    def cancel(self) -> None:
        """Take it out of the queue."""
        self._job.cancel()

    def wait(self) -> list[Any]:
        """Each entry's bits, or the means of its words in each of its lots."""
        try:
            results = list(self._job.result())
        except _ENDED as error:
            raise JobFailedError(str(error)) from error
        found: dict[Any, Array] = {}
        for (template, entries), result in zip(self.pubs.items(), results, strict=True):
            ends = np.cumsum([repeats for _, repeats in entries])
            if self._estimates:
                words, places = self._words(template)
                means = np.reshape(result.data.evs, (len(words), ends[-1])).T.astype(float)
                parts = [
                    part[:, own] for part, own in zip(np.split(means, ends), places, strict=False)
                ]
            else:
                packed, width = result.data.c.array, len(template.qubits)
                bits = np.unpackbits(packed, axis=-1)[..., ::-1][..., :width]
                rows = np.split(bits.reshape(ends[-1], -1, width), ends[:-1])
                parts = [part.reshape(-1, width) for part in rows]
            found.update(zip(entries, parts, strict=True))
        return [found[entry] for entry in self.entries]

    def simulate(self, stand_in: StandIn) -> list[Any]:
        """Outcomes of the same form, which cost nothing."""
        pairs = zip(self.entries, super().simulate(stand_in), strict=True)
        return [
            bits
            if r.supports is None
            else word_means(Tally(bits, np.ones(len(bits))), r.supports, None)[None]
            for (r, _), bits in pairs
        ]

    def seconds(self) -> float | None:
        """Without the Estimator's own calibration and amplified circuits."""
        backend, total = self.backend.plugin.backend, _JOB_SECONDS
        pause = (
            self._settings.rep_delay or getattr(backend, "default_rep_delay", None) or _REP_DELAY
        )
        for template, entries in self.pubs.items():
            reading = gate_properties(backend.target, "measure", (template.qubits[0],))
            parts = template.head.seconds, template.tail.seconds, getattr(reading, "duration", None)
            if None in parts:
                return None
            total += (pause + sum(filter(None, parts))) * self.shots[0] * sum(n for _, n in entries)
        return total

    def _primitive(self) -> Any:
        device, settings = self.backend.device, self._settings
        kind, options = (
            (EstimatorV2, settings.for_estimator)
            if self._estimates
            else (SamplerV2, settings.for_sampler)
        )
        primitive = kind(mode=device.session or device.backend)
        primitive.options.update(**options)
        return primitive

    def _pub(self, template: Template) -> tuple[Any, ...]:
        circuit, table = (
            self.backend.compiler.circuit(template, not self._estimates),
            self._table(template),
        )
        values: Array | None = table
        if not circuit.parameters and len(table) == 1:
            values = None
        elif not circuit.parameters and "rz" in self.backend.plugin.backend.target:
            circuit, values = _with_idle_parameter(circuit, template), np.zeros((len(table), 1))
        if not self._estimates:
            return circuit, values, self.lot
        words, _ = self._words(template)
        z = np.zeros((len(words), circuit.num_qubits), bool)
        z[:, template.qubits] = words
        observables = [[word] for word in PauliList.from_symplectic(z, np.zeros_like(z))]
        # The Estimator rounds 1 / precision^2 up to get its shots.
        return circuit, observables, values, (self.lot - 0.5) ** -0.5

    def _table(self, template: Template) -> Array:
        rows, repeats = zip(
            *((self.compiled[r].row, n) for r, n in self.pubs[template]), strict=True
        )
        return template.table[np.repeat(rows, repeats)]

    def _words(self, template: Template) -> tuple[Array, Sequence[Array]]:
        """The Z-words of all a PUB's entries, and where each entry finds its own."""
        supports = [np.asarray(request.supports) for request, _ in self.pubs[template]]
        words, places = np.unique(np.concatenate(supports), axis=0, return_inverse=True)
        return words, np.split(places.ravel(), np.cumsum([*map(len, supports)])[:-1])


def primitive_jobs(entries: Entries, lot: int, *shared: Any) -> Iterator[PrimitiveJob]:
    """The fewest runs of PUBs within the limits on instructions and bytes.

    Raises:
        DeviceError: If one PUB alone is beyond them.
    """
    whole, limits = PrimitiveJob(entries, lot, *shared), (MAX_INSTRUCTIONS, MAX_PAYLOAD)
    run: Entries = []
    used = np.zeros(2, np.int64)
    for template, own in whole.pubs.items():
        load = whole.load(template)
        for name, size, most in zip(("control instructions", "bytes"), load, limits, strict=True):
            if size > most:
                raise DeviceError(
                    f"a circuit needs {size:,} {name}, but IBM takes {most:,} in a job. Nothing "
                    "was submitted"
                )
        if (used + load > limits).any():
            yield PrimitiveJob(run, lot, *shared)
            run, used = [], 0 * used
        run, used = run + own, used + load
    yield PrimitiveJob(run, lot, *shared)


def _with_idle_parameter(circuit: QuantumCircuit, template: Template) -> QuantumCircuit:
    """A table needs a column. An RZ takes no time, and has no effect on a qubit that is still 0."""
    result = circuit.copy_empty_like()
    result.rz(Parameter("lot"), template.qubits[0])
    result.compose(circuit, inplace=True, copy=False)
    return result


def _tag(token: str) -> str:
    return f"ht-{token}"
