"""``qiskit.remote``: a batch as one job of IBM's Sampler, or of its Estimator if that mitigates."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import islice
from typing import Any

import numpy as np
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript
from qiskit.quantum_info import PauliList
from qiskit_ibm_runtime import EstimatorV2, IBMBackend, SamplerV2
from qiskit_ibm_runtime.options import EstimatorOptions, SamplerOptions
from qiskit_ibm_runtime.options.utils import Unset

from pennylane_ht.backends.ibm.backend import QiskitBackend
from pennylane_ht.backends.queued import SamplingRequest, open_ledger
from pennylane_ht.backends.rotated_tapes import RotatedTape
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn
from pennylane_ht.core.plugins import QiskitAdapter
from pennylane_ht.estimation.schedule import Experiment

_ESTIMATOR_ONLY = ("resilience_level", "resilience", "seed_estimator", "default_precision")
_DEFAULT_LEVEL = 1  # EstimatorOptions documents this level, which mitigates readout errors.
# By default, TwirlingOptions runs at most 32 copies of a circuit, with at least 64 shots each.
_MOST_COPIES, _LEAST_SHOTS = 32, 64
# The limits on one job, from IBM's guide "Job limits". The SDK holds neither of them, and a
# backend's own ``max_shots`` and ``max_experiments`` are no longer enforced.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 26_800_000
_START_AND_MEASURE = 60  # The instructions that every circuit adds to those of its gates.


class RuntimeSettings:
    """A device's options, sorted by the primitive that takes them.

    Attributes:
        chooses_mitigation: Whether the device has an option that only the Estimator takes. Such a
            device gets the Estimator's mitigation, including its defaults.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        given = {name: value for name, value in options.items() if name != "default_shots"}
        self.for_estimator = given
        self.for_sampler = {k: v for k, v in given.items() if k not in _ESTIMATOR_ONLY}
        self.chooses_mitigation = len(self.for_sampler) < len(given)
        # Building the options also checks them, before anything is planned or submitted.
        parsed = EstimatorOptions() if self.chooses_mitigation else SamplerOptions()
        parsed.update(**given)
        values = asdict(parsed)
        if (level := values.get("resilience_level", 0)) is Unset:
            level = _DEFAULT_LEVEL
        resilience = {k: v for k, v in values.get("resilience", {}).items() if v is not Unset}
        self.mitigates_readout = bool(resilience.get("measure_mitigation", level >= 1))
        self.mitigates_gates = bool(
            resilience.get("pec_mitigation") or resilience.get("zne_mitigation", level >= 2)
        )
        self._twirling = {k: v for k, v in values["twirling"].items() if v not in (Unset, "auto")}

    def twirls_measurements(self, on_estimator: bool) -> bool:
        """Whether measurements are twirled, which is the default on the Estimator only."""
        return bool(self._twirling.get("enable_measure", on_estimator))

    def randomizations(self, shots: int) -> int:
        """How many twirled copies the Sampler makes of a circuit with these shots."""
        if not (self.twirls_measurements(False) or self._twirling.get("enable_gates")):
            return 1
        each = max(_LEAST_SHOTS, math.ceil(shots / _MOST_COPIES))
        each = self._twirling.get("shots_per_randomization", each)
        return self._twirling.get("num_randomizations", math.ceil(shots / each))


class RuntimeBackend(QiskitBackend):
    """Sends one PUB with its own shots for each circuit, with the device's options and session."""

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self._settings = settings = RuntimeSettings(QiskitAdapter(device).run_options)
        # On any other backend the primitives run in local testing mode, and ignore mitigation.
        is_real = isinstance(device.backend, IBMBackend)
        self._estimates = settings.mitigates_readout or settings.mitigates_gates
        self.corrects_readout = is_real and settings.mitigates_readout
        self.corrects_gates = is_real and settings.mitigates_gates
        self.twirls_measurements = is_real and settings.twirls_measurements(self._estimates)
        self._has_warned = False

    @property
    def needs_expval(self) -> bool:
        """Whether tapes are meant for the Estimator, which takes only expectation values."""
        return self._estimates

    def note_correction(self, is_corrected: bool) -> None:
        """Warn once if the plain QNode would have been mitigated, and this one is not."""
        super().note_correction(is_corrected)
        if not (is_corrected or self._has_warned or self._settings.chooses_mitigation):
            self._has_warned = True
            warn(
                "the circuits run on IBM's Sampler, which corrects no readout errors, whereas the "
                "plain QNode's Estimator mitigates them by default on hardware. Pass noise=True, "
                "or create the device with resilience_level=1 for IBM's mitigation or "
                "resilience_level=0 for none"
            )

    def note_raw_samples(self) -> None:
        """Warn once that uncorrected samples do not get the device's mitigation."""
        if self._estimates and not self._has_warned:
            self._has_warned = True
            warn(
                "this needs single shots, so it runs on IBM's Sampler, without the mitigation "
                "that the device asks of the Estimator. Pass noise=True to correct its errors"
            )
        self.note_correction(False)

    def run(self, requests: Sequence[SamplingRequest]) -> list[Array]:
        """Sample the circuits. One with more shots than a job takes is sent several times."""
        pubs, loads, owners = [], [], []
        for index, part in enumerate(self.compiler.compile(requests, measure=True)):
            for start in range(0, requests[index].shots, MAX_EXECUTIONS):
                shots = int(min(MAX_EXECUTIONS, requests[index].shots - start))
                pubs.append((part.circuit, None, shots))
                copies = self._settings.randomizations(shots)
                loads.append((shots, copies * (part.instructions + _START_AND_MEASURE)))
                owners.append(index)
        sampler = self._primitive(SamplerV2, self._settings.for_sampler)
        results = self._submit(
            sampler, pubs, _split_into_jobs(loads), lambda r, _: r.data.c.num_shots
        )
        parts: list[list[Array]] = [[] for _ in requests]
        for index, result in zip(owners, results, strict=True):
            bits = np.unpackbits(result.data.c.array, axis=1)[:, ::-1]
            parts[index].append(bits[:, : len(requests[index].wires)])
        return [np.concatenate(part) for part in parts]

    def word_means(self, experiments: Sequence[Experiment]) -> list[Array]:
        """The means of the Z-words, with the mitigation that the device was built with."""
        # Asymmetric readout errors can only be corrected on the bits themselves.
        needs_bits = any(experiment.eigenvalues is not None for experiment in experiments)
        if needs_bits and self.corrects_gates:
            raise ValueError(
                "the device's ZNE or PEC returns no bits to correct for readout errors; turn its "
                "measure_mitigation or its twirling of measurements on"
            )
        if needs_bits or not self._estimates:
            return super().word_means(experiments)
        readouts = [readout for experiment in experiments for readout in experiment.readouts]
        supports = [np.asarray(readout.supports) for readout in readouts]
        estimates = self._estimate(self.requests(experiments), supports)
        means = iter(
            mean if readout.flips is None else mean * (1 - 2 * (words @ (1 * readout.flips) % 2))
            for readout, words, mean in zip(readouts, supports, estimates, strict=True)
        )
        return [np.concatenate(list(islice(means, len(e.readouts)))) for e in experiments]

    def shots_of(self, tape: QuantumScript) -> int | None:
        """The tape's shots, or the default that the device uses for a tape without any."""
        return tape.shots.total_shots or QiskitAdapter(self.device).run_options.get("default_shots")

    def nest_results(self, values: tuple[Any, ...]) -> Any:
        """Always a tuple, which the plugin's post-processing expects even for one measurement."""
        return values

    def evaluate(
        self, requests: Sequence[SamplingRequest], rotated: Sequence[RotatedTape]
    ) -> list[tuple[Any, ...]]:
        """Means of Pauli words go to the Estimator if it mitigates, the rest to the Sampler."""
        words = {i: own.supports() for i, own in enumerate(rotated) if self._estimates}
        supports = {index: rows for index, rows in words.items() if rows is not None}
        others = [index for index in range(len(rotated)) if index not in supports]
        results = {}
        with open_ledger(self.device.tracker):
            if supports:
                means = self._estimate([requests[i] for i in supports], list(supports.values()))
                results = {
                    i: rotated[i].from_means(m) for i, m in zip(supports, means, strict=True)
                }
            if others:
                rest = super().evaluate([requests[i] for i in others], [rotated[i] for i in others])
                results.update(zip(others, rest, strict=True))
        return [results[index] for index in range(len(rotated))]

    def _estimate(
        self, requests: Sequence[SamplingRequest], supports: Sequence[Array]
    ) -> list[Array]:
        pubs = []
        compiled = self.compiler.compile(requests, measure=False)
        for request, part, words in zip(requests, compiled, supports, strict=True):
            z = np.zeros((len(words), part.circuit.num_qubits), bool)
            z[:, part.qubits] = words
            observables = list(PauliList.from_symplectic(z, np.zeros_like(z)))
            # The Estimator rounds 1 / precision^2 up to get its shots.
            pubs.append((part.circuit, observables, None, (request.shots - 0.5) ** -0.5))
        results = self._submit(
            self._primitive(EstimatorV2, self._settings.for_estimator),
            pubs,
            [range(len(pubs))],  # The service itself splits an Estimator job that is too large.
            lambda result, index: result.metadata.get("shots", requests[index].shots),
        )
        return [np.asarray(result.data.evs, float) for result in results]

    def _primitive(self, kind: Any, options: dict[str, Any]) -> Any:
        primitive = kind(mode=self.device.session or self.device.backend)
        primitive.options.update(**options)
        return primitive

    def _submit(
        self,
        primitive: Any,
        pubs: Sequence[Any],
        jobs: Sequence[range],
        shots_of: Callable[[Any, int], int],
    ) -> list[Any]:
        """Queue all jobs before waiting for any. If one fails, cancel those behind it."""
        waiting, results = [], []
        with open_ledger(self.device.tracker) as ledger:
            try:
                for indices in jobs:
                    waiting.append(primitive.run([pubs[index] for index in indices]))
                    ledger.submitted(waiting[-1].job_id())
                for indices in jobs:
                    job = waiting.pop(0)  # It is never cancelled, as only the wait may fail.
                    own = list(job.result())
                    ledger.completed(job.job_id(), list(map(shots_of, own, indices)))
                    results += own
            finally:
                for job in waiting:
                    with suppress(Exception):  # It may have ended meanwhile.
                        job.cancel()
        return results


def _split_into_jobs(loads: Sequence[tuple[int, int]]) -> list[range]:
    """Cut PUBs, given by their shots and instructions, into the fewest runs within the limits."""
    starts, shots, instructions = [0], 0, 0
    for index, (own_shots, own_instructions) in enumerate(loads):
        if own_instructions > MAX_INSTRUCTIONS:
            raise DeviceError(
                f"a circuit needs {own_instructions} control instructions on one qubit, but IBM "
                f"takes {MAX_INSTRUCTIONS} in a job. Nothing was submitted"
            )
        shots, instructions = shots + own_shots, instructions + own_instructions
        if shots > MAX_EXECUTIONS or instructions > MAX_INSTRUCTIONS:
            starts.append(index)
            shots, instructions = own_shots, own_instructions
    return list(map(range, starts, [*starts[1:], len(loads)]))
