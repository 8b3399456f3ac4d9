"""A QNode whose call hands its circuit to one of this package's measurement routines."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pennylane_ht.backends.qnode_sampler import QNodeSampler
from pennylane_ht.core.chips import read_chip, resolve_connectivity
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.noise import Noise, ReadoutErrors
from pennylane_ht.core.options import whole_number
from pennylane_ht.core.randomness import fresh_generator
from pennylane_ht.estimation.error_bars import Tally, pooled
from pennylane_ht.estimation.mitigation import resolve_noise, symmetrised
from pennylane_ht.tapes.options.site import noise_after
from pennylane_ht.tapes.readouts.experiments import Experiment, Readout
from pennylane_ht.tapes.readouts.twirling import twirled


class Call:
    """One call of a QNode: its tape, and a way to run readouts after the tape's gates.

    Attributes:
        tailoring: The options of the QNode's ``tailor_measurements``, if it has one.
        rng: Random numbers for this call.
    """

    def __init__(
        self, sampler: QNodeSampler, tape: qml.tape.QuantumScript, rng: np.random.Generator
    ) -> None:
        self._sampler, self.tape, self.operations, self.rng = sampler, tape, tape.operations, rng
        self.backend, self.device = sampler.backend, sampler.backend.device
        self.tailoring, self.is_noiseless = sampler.tailoring, sampler.is_noiseless

    def noise_for(
        self,
        noise: Noise | bool | None,
        readout_errors: ReadoutErrors | bool | None,
        connectivity: Connectivity,
        wires: Sequence[Wire],
        remembered: Noise | None = None,
    ) -> Noise | None:
        """As ``resolve_noise``, for the qubits on which the wires end up.

        Without options, those of the QNode's decorator apply. True prefers the rates that the
        device reports now.
        """
        sources: list[Connectivity] = []
        if noise is None and readout_errors is None and self.tailoring is not None:
            noise, readout_errors = self.tailoring.noise, self.tailoring.readout_errors
            remembered = remembered or getattr(self.tailoring.plan, "noise", None)
            if noise is True or readout_errors is True:
                sources.append(self.tailoring.connectivity_for(wires))
        if (noise is True or readout_errors is True) and read_chip(self.device) is not None:
            sources.append(resolve_connectivity(self.device, wires))
        connectivity = next((s for s in sources if s.errors or s.readout_errors), connectivity)
        if noise is True or readout_errors is True:
            connectivity = self.backend.connectivity_after(self.operations, connectivity)
            rates = resolve_noise(noise, readout_errors, connectivity, wires, remembered)
        else:
            given = resolve_noise(noise, readout_errors, connectivity, wires, remembered)
            rates = noise_after(self.backend, self.operations, given, connectivity, wires)
        if rates is None and noise is not False and hasattr(self.backend, "note_raw_samples"):
            self.backend.note_raw_samples()
        return symmetrised(rates) if self.backend.twirls_measurements else rates

    def sample(
        self, wires: tuple[Wire, ...], readouts: Sequence[Readout], variants: int, lot_size: int
    ) -> list[Tally]:
        """The outcomes of each readout, pooled over its twirled variants, from one job."""
        if not readouts:
            return []
        groups = [
            twirled(readout, wires, variants, self.rng, lot_size) if variants else [readout]
            for readout in readouts
        ]
        experiment = Experiment(self.operations, wires, [r for group in groups for r in group])
        tallies = iter(self._sampler.sample([experiment])[0])
        return [pooled([next(tallies) for _ in group]) for group in groups]


class SamplingQNode(qml.QNode):
    """It stays a QNode, so ``qml.set_shots`` and noise models can still be applied to it."""

    _routine: Callable[[Call], Any]
    _routine_name: str
    _needs_shots: bool
    _seed: int | None

    @classmethod
    def of(
        cls,
        qnode: qml.QNode,
        name: str,
        routine: Callable[[Call], Any],
        seed: int | None,
        *,
        needs_shots: bool = True,
    ) -> "SamplingQNode":
        """A copy of a QNode that returns what ``routine`` makes of each call."""
        if not isinstance(qnode, qml.QNode):
            raise TypeError(f"{name} expected a QNode, got {type(qnode).__name__}")
        sampling = qml.QNode.__copy__(qnode)
        sampling.__class__ = cls
        sampling._routine, sampling._routine_name = routine, name
        sampling._needs_shots = needs_shots
        sampling._seed = None if seed is None else whole_number(seed, "seed", 0)
        return sampling

    def __copy__(self) -> "SamplingQNode":
        return self._around(self)

    def update(self, **kwargs: Any) -> "SamplingQNode":
        """As on any QNode."""
        return self._around(super().update(**kwargs))

    def _around(self, qnode: qml.QNode) -> "SamplingQNode":
        name, needs_shots = self._routine_name, self._needs_shots
        return self.of(qnode, name, self._routine, self._seed, needs_shots=needs_shots)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        sampler, name = QNodeSampler(self), self._routine_name
        tape = sampler.tape(*args, **kwargs)
        if tape.shots.has_partitioned_shots or (self._needs_shots and not tape.shots):
            raise ValueError(f"{name} needs one number of shots, got {tape.shots}")
        if tape.batch_size is not None:
            raise ValueError(f"{name} does not broadcast: call it once for each parameter value")
        with qml.QueuingManager.stop_recording():
            return self._routine(Call(sampler, tape, fresh_generator(self._seed, self.device)))
