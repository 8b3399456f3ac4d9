"""``qiskit.remote``: a batch as one job of IBM's Sampler, or of its Estimator if that mitigates."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript
from qiskit_ibm_runtime import IBMBackend

from pennylane_ht.backends.ibm.backend import QiskitBackend
from pennylane_ht.backends.ibm.jobs import PrimitiveJob, primitive_jobs
from pennylane_ht.backends.ibm.settings import RuntimeSettings
from pennylane_ht.backends.jobs import SamplingRequest
from pennylane_ht.backends.lots import ShotLimits
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn
from pennylane_ht.core.plugins import QiskitAdapter
from pennylane_ht.estimation.outcomes import Tally, word_means
from pennylane_ht.estimation.schedule import Experiment

# From IBM's guide "Job limits". A backend's own ``max_shots`` is no longer enforced.
MAX_EXECUTIONS = 10_000_000


class RuntimeBackend(QiskitBackend):
    """Sends one PUB for each readout, with a table of angles, under the device's options."""

    def __init__(self, device: Any) -> None:
        super().__init__(device)
        self._settings = settings = RuntimeSettings(QiskitAdapter(device).run_options)
        # On any other backend the primitives run in local testing mode, and ignore mitigation.
        self._is_real = is_real = isinstance(device.backend, IBMBackend)
        self.estimates = settings.mitigates_readout or settings.mitigates_gates
        self.corrects_readout = is_real and settings.mitigates_readout
        self.corrects_gates = is_real and settings.mitigates_gates
        self.twirls_measurements = is_real and settings.twirls_measurements(self.estimates)
        self._has_warned = False

    @property
    def needs_expval(self) -> bool:
        """Whether tapes are meant for the Estimator, which takes only expectation values."""
        return self.estimates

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
        if self.estimates and not self._has_warned:
            self._has_warned = True
            warn(
                "this needs single shots, so it runs on IBM's Sampler, without the mitigation "
                "that the device asks of the Estimator. Pass noise=True to correct its errors"
            )
        self.note_correction(False)

    def limits(self) -> ShotLimits:
        """Those of the primitive that takes the means of words."""
        return self._limits(self.estimates)

    def _limits(self, estimates: bool) -> ShotLimits:
        limits = replace(super().limits(), job_most=MAX_EXECUTIONS)
        return self._settings.twirled_limits(limits) if self._twirls(estimates) else limits

    def _twirls(self, estimates: bool) -> bool:
        return self._settings.twirls(on_estimator=estimates and self._is_real)

    def jobs(self, requests: Sequence[SamplingRequest]) -> list[PrimitiveJob]:
        """Those of the Estimator for requests with supports, and else of the Sampler."""
        compiled, jobs = self.compiler.compile(requests), list[PrimitiveJob]()
        for estimates in (True, False):
            own = [r for r in requests if (r.supports is not None) == estimates]
            shared = self, compiled, self._settings, self._twirls(estimates)
            for entries, lot in self.in_lots(own, self._limits(estimates)) if own else ():
                jobs += primitive_jobs(entries, lot, *shared)
        if (taken := sum(sum(job.shots) for job in jobs)) > (
            asked := sum(r.shots for r in requests)
        ):
            warn(
                f"the device's twirling options round these {asked:,} shots up to {taken:,}. Use "
                "more shots, or leave num_randomizations and shots_per_randomization open"
            )
        return jobs

    def word_means(self, experiments: Sequence[Experiment]) -> list[Array]:
        """The means of the Z-words, with the mitigation that the device was built with."""
        # Asymmetric readout errors can only be corrected on the bits themselves.
        needs_bits = any(experiment.eigenvalues is not None for experiment in experiments)
        if needs_bits and self.corrects_gates:
            raise ValueError(
                "the device's ZNE or PEC returns no bits to correct for readout errors; turn its "
                "measure_mitigation or its twirling of measurements on"
            )
        if needs_bits or not self.estimates:
            return super().word_means(experiments)
        readouts = [readout for experiment in experiments for readout in experiment.readouts]
        supports = [np.asarray(readout.supports) for readout in readouts]
        pairs = zip(self.requests(experiments), supports, strict=True)
        found = self.run([replace(request, supports=words) for request, words in pairs])
        estimates = [lots.mean(axis=0) for lots in found]
        # Flips turn each word's mean by the value that the word has on them.
        means = iter(
            mean
            if readout.flips is None
            else mean * word_means(Tally(readout.flips[None], np.ones(1)), words, None)
            for readout, words, mean in zip(readouts, supports, estimates, strict=True)
        )
        return [np.concatenate(list(islice(means, len(e.readouts)))) for e in experiments]

    def shots_of(self, tape: QuantumScript) -> int | None:
        """The tape's shots, or the default that the device uses for a tape without any."""
        return tape.shots.total_shots or QiskitAdapter(self.device).run_options.get("default_shots")

    def nest_results(self, values: tuple[Any, ...]) -> Any:
        """Always a tuple, which the plugin's post-processing expects even for one measurement."""
        return values
