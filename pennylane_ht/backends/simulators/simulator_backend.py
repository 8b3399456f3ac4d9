"""State simulators, on which each distinct state is prepared once for all of its readouts."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit
from pennylane.devices.qubit.sampling import get_num_shots_and_executions
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.backends.backend import Backend
from pennylane_ht.backends.simulators.final_states import (
    Simulate,
    default_mixed_state,
    default_qubit_state,
    lightning_state,
)
from pennylane_ht.backends.simulators.shared_preparation import by_preparation
from pennylane_ht.backends.simulators.state_sampling import StateSampler
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import Tally
from pennylane_ht.tapes.readouts.experiments import Experiment, Readout, is_single_state

_LIGHTNING = "pennylane_lightning", "LightningQubit"


def simulator_backend(device: Any) -> "SimulatorBackend | None":
    """The backend for a simulator whose samples follow from its state alone, or else None.

    Subclasses, such as a device with added noise, may do anything to the readout gates.
    """
    kind = type(device)
    if getattr(device, "_prng_key", None) is not None:  # JAX is to draw the samples.
        return None
    if kind is DefaultQubit:
        return SimulatorBackend(device, default_qubit_state)
    if kind is DefaultMixed and not device.readout_err:
        return SimulatorBackend(device, default_mixed_state)
    is_lightning = (kind.__module__.partition(".")[0], kind.__name__) == _LIGHTNING
    return SimulatorBackend(device, lightning_state) if is_lightning and not device._mcmc else None


class SimulatorBackend(Backend):
    """The device's own simulator prepares the state, and its own generator draws the samples."""

    is_noiseless = True
    reads_exactly = True

    def __init__(self, device: Any, simulate: Simulate) -> None:
        super().__init__(device)
        self._simulate = simulate
        self._preprocess: qml.CompilePipeline | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_preprocess": None}  # Its steps may be closures.

    def sample(self, experiments: Sequence[Experiment]) -> list[list[Tally]]:
        """The outcomes of each readout of each experiment."""
        if not all(is_single_state(e.operations) for e in experiments):
            return super().sample(experiments)
        return self._run(experiments, _tally)

    def word_means(self, experiments: Sequence[Experiment]) -> list[Array]:
        """For each experiment, the means of its readouts' Z-words, end to end."""
        if not all(e.eigenvalues is None and is_single_state(e.operations) for e in experiments):
            return super().word_means(experiments)
        return [np.concatenate(means) for means in self._run(experiments, _means)]

    def execute(self, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        """Run preprocessed tapes. Neighbours with the same preparation start from one state."""
        in_numpy = config is not None and config.convert_to_numpy and not config.use_device_gradient
        runs = list(by_preparation(tapes)) if in_numpy and len(tapes) > 1 else []
        if not any(gates and len(run) > 1 for gates, run in runs) or _has_tensors(tapes[0]):
            return super().execute(tapes, config)
        untracked, tracker = copy.copy(self.device), self.device.tracker
        untracked.tracker = qml.Tracker()
        if tracker.active:
            tracker.update(batches=1)
            tracker.record()
        results: list[Any] = []
        for gates, run in runs:
            shares = bool(gates) and len(run) > 1
            own = untracked.execute(self._resumed(gates, run) if shares else tuple(run), config)
            results += own
            for index, tape in enumerate(run if tracker.active else ()):
                executions, shots = get_num_shots_and_executions(tape)
                spent = {"shots": shots} if tape.shots else {}
                tracker.update(
                    simulations=int(not (shares and index)),
                    executions=executions,
                    results=own[index],
                    resources=tape.specs["resources"],
                    **spent,
                )
                tracker.record()
        return tuple(results)

    @qml.QueuingManager.stop_recording()
    def _resumed(
        self, gates: list[Operator], run: list[QuantumScript]
    ) -> tuple[QuantumScript, ...]:
        """The tapes, with the state that their first gates prepare in place of those gates."""
        wires = QuantumScript(gates).wires or run[0].wires[:1]
        tape = QuantumScript(gates, [qml.probs(wires=wires)]).map_to_standard_wires()
        state, size = self._simulate(self.device, tape), 1 << len(wires)
        ordered = qml.wires.Wires([wires[k] for k in np.argsort(tape.measurements[0].wires.labels)])
        if state.size == size:
            start = qml.StatePrep(state.ravel(), ordered)
        else:
            start = qml.QubitDensityMatrix(state.reshape(size, size), ordered)
        return tuple(t.copy(operations=[start, *t.operations[len(gates) :]]) for t in run)

    def _run(
        self, experiments: Sequence[Experiment], reduce: Callable[..., Any]
    ) -> list[list[Any]]:
        tracker = self.device.tracker
        if tracker.active:
            tracker.update(batches=1)
            tracker.record()
        by_state = groupby(experiments, lambda e: (id(e.operations), e.wires))
        return [own for _, same in by_state for own in self._run_on_one_state(list(same), reduce)]

    def _run_on_one_state(
        self, experiments: list[Experiment], reduce: Callable[..., Any]
    ) -> Iterator[list[Any]]:
        sampler = self._prepare(experiments[0].operations, experiments[0].wires)
        rng, tracker, fresh = self.device._rng, self.device.tracker, 1
        for experiment in experiments:
            readouts = experiment.readouts
            yield [reduce(sampler, r, *sampler.draw(r.circuit, r.shots, rng)) for r in readouts]
            for readout in readouts if tracker.active else ():
                resources = _Resources(experiment, readout)
                tracker.update(
                    simulations=fresh, executions=1, shots=readout.shots, resources=resources
                )
                tracker.record()
                fresh = 0

    @qml.QueuingManager.stop_recording()
    def _prepare(self, operations: Sequence[Operator], wires: tuple[Wire, ...]) -> StateSampler:
        tape = QuantumScript(operations, [qml.probs(wires=qml.wires.Wires(list(wires)))], None, [])
        if self._preprocess is None:
            config = self.device.setup_execution_config(circuit=tape)
            self._preprocess = self.device.preprocess_transforms(config)
        (tape,), _ = self._preprocess((tape,))
        if tape.batch_size is not None:
            raise ValueError(
                "a gate is broadcast, but reports no batch_size. Apply qml.decompose to the QNode "
                "before tailor_measurements"
            )
        tape = tape.map_to_standard_wires()
        state = self._simulate(self.device, tape)
        if not np.isfinite(state.sum()):
            raise ValueError("the state is not finite: is one of the gates' parameters NaN?")
        return StateSampler(state, len(tape.wires), wires, tape.measurements[0].wires.labels)


def _has_tensors(tape: QuantumScript) -> bool:
    return qml.math.get_interface(*tape.get_parameters(trainable_only=False)) != "numpy"


def _means(sampler: StateSampler, readout: Readout, outcomes: Array, counts: Array) -> Array:
    assert readout.supports is not None
    return sampler.word_means(outcomes, counts, readout.supports)


def _tally(sampler: StateSampler, readout: Readout, outcomes: Array, counts: Array) -> Tally:
    # Outcomes that differ only on wires which are not measured are the same one.
    distinct, labels = np.unique(outcomes & (1 << sampler.bits).sum(), return_inverse=True)
    totals = np.zeros(len(distinct), np.int64)
    np.add.at(totals, labels, counts)
    return Tally((distinct[:, None] >> sampler.bits & 1).astype(np.uint8), totals)


class _Resources:
    """A circuit's entry in a tracker. Counting gates takes longer than sampling, so it waits."""

    def __init__(self, experiment: Experiment, readout: Readout) -> None:
        self._parts = experiment.operations, experiment.wires, [replace(readout, supports=None)]

    @cached_property
    def _counted(self) -> Any:
        (tape,) = Experiment(*self._parts).tapes()
        return tape.specs["resources"]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._counted, name)

    def __getitem__(self, key: str) -> Any:
        return self._counted[key]

    def __repr__(self) -> str:
        return repr(self._counted)

    def __str__(self) -> str:
        return str(self._counted)
