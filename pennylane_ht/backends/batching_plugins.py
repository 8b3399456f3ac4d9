"""Plugins of PennyLane's older kind that send a batch as one job, such as PennyLane-IonQ.

PennyLane hands them a batch only if all its tapes have the same shots, and else one tape at a time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import QubitDevice
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.backends.jobs import SamplingJob, SamplingRequest, warn_of_lost_job
from pennylane_ht.backends.lots import ShotLimits
from pennylane_ht.backends.queued import Entries, QueuedBackend
from pennylane_ht.core.notices import warn

_DEBIASED_SHOTS = 500  # IonQ debiases no job with fewer.


def batches_equal_shots(device: Any) -> bool:
    """Whether it has a way of its own to run a batch, and gets its results from the bits alone."""
    kind = type(device.target_device)
    if not issubclass(kind, QubitDevice):
        return False
    if any(getattr(kind, name) is not getattr(QubitDevice, name) for name in ("expval", "sample")):
        return False
    return kind.batch_execute is not QubitDevice.batch_execute


class BatchingPluginBackend(QueuedBackend):
    """Repeats each circuit once for each of its lots."""

    window = 1

    def limits(self) -> ShotLimits:
        """A device that asks for IonQ's debiasing gets lots that are large enough for it."""
        asked, limits = (
            getattr(self.device.target_device, "error_mitigation", None),
            super().limits(),
        )
        if isinstance(asked, Mapping) and (asked.get("debiasing") or asked.get("debias")):
            return replace(limits, least=_DEBIASED_SHOTS, relaxed=limits)
        return limits

    def require_same_gates(
        self, circuit: Sequence[Operator], reference: Sequence[Operator]
    ) -> None:
        """IonQ optimises all circuits but those in its native gates."""
        if getattr(self.device.target_device, "gateset", "native") != "native":
            raise ValueError(
                "mitigate=True needs an IonQ device with gateset='native', since IonQ's compiler "
                "would remove the reference's gates. Nothing was submitted"
            )

    def jobs(self, requests: Sequence[SamplingRequest]) -> list["_PluginJob"]:
        """One for each size of lot."""
        jobs = [_PluginJob(*own, self.device) for own in self.in_lots(requests)]
        if any(job.lot < self.limits().least for job in jobs):
            warn(
                f"IonQ debiases only jobs with {_DEBIASED_SHOTS} shots for each circuit, and these "
                f"{len(requests)} circuits have fewer. Use more shots, or max_circuits="
            )
        return jobs


class _PluginJob(SamplingJob):
    is_tracked = True

    def __init__(self, entries: Entries, lot: int, device: Any) -> None:
        super().__init__(entries, lot)
        self._device = device

    def resume(self, known_id: str | None, token: str) -> bool:
        warn_of_lost_job()
        return False

    @qml.QueuingManager.stop_recording()
    def wait(self) -> list[Any]:
        tapes = []
        for request, repeats in self.entries:
            gates = [*request.preparation, *request.readout]
            if not gates and self._device.target_device.supports_operation("RZ"):
                gates = [qml.RZ(0.0, request.wires[:1])]  # IonQ fails on an empty circuit.
            sample = qml.sample(wires=qml.wires.Wires(list(request.wires)))
            tapes += [QuantumScript(gates, [sample], self.lot, [])] * repeats
        results = iter(self._device.execute(tuple(tapes)))
        return [
            np.vstack([np.reshape(own, (-1, len(r.wires))) for own in islice(results, n)]).astype(
                "u1"
            )
            for r, n in self.entries
        ]
