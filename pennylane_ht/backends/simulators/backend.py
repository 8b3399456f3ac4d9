"""State simulators, on which each distinct state is prepared once for all of its readouts."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, DefaultQubit, qubit, qubit_mixed
from pennylane.devices.qubit.sampling import get_num_shots_and_executions
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.backends.base import Backend
from pennylane_ht.backends.dispatch import dispatch
from pennylane_ht.backends.jobs import DeviceCall
from pennylane_ht.backends.simulators.sampling import StateSampler
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.gate_kinds import same_gate
from pennylane_ht.core.internals import generator_of, may_sample_by_mcmc, samples_with_jax
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.outcomes import Tally, word_means
from pennylane_ht.estimation.schedule import (
    Experiment,
    Readout,
    is_broadcast,
    is_interrupted,
    is_single_state,
)

_LIGHTNING = "pennylane_lightning", "LightningQubit"
_READOUT_GATES = frozenset({qml.Hadamard, qml.S, qml.CZ, qml.X, qml.Y, qml.Z})
# From a device and a preprocessed tape on wires 0, 1, ... to the final state.
Simulate = Callable[[Any, QuantumScript], Array]


def simulator_backend(device: Any) -> "SimulatorBackend | None":
    """The backend for a simulator whose samples follow from its state alone, or else None.

    Subclasses, such as a device with added noise, may do anything to the readout gates.
    """
    kind = type(device)
    if samples_with_jax(device) or generator_of(device) is None:
        return None
    if kind is DefaultQubit:
        return SimulatorBackend(device, default_qubit_state)
    if kind is DefaultMixed and not device.readout_err:
        return SimulatorBackend(device, default_mixed_state)
    is_lightning = (kind.__module__.partition(".")[0], kind.__name__) == _LIGHTNING
    return (
        SimulatorBackend(device, lightning_state)
        if is_lightning and not may_sample_by_mcmc(device)
        else None
    )


class SimulatorBackend(Backend):
    """The device's own simulator prepares the state, and its own generator draws the samples."""

    is_simulator = True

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
        return [[Tally(*own) for own in found] for (found,) in self._run(experiments, _tally)]

    def word_means(self, experiments: Sequence[Experiment]) -> list[Array]:
        """For each experiment, the means of its readouts' Z-words, end to end.

        Broadcast gates give a column for each of their states.
        """
        if any(is_interrupted(e.operations) for e in experiments):
            return super().word_means(experiments)
        found = (np.array([*map(np.concatenate, own)]) for own in self._run(experiments, _means))
        return [
            means.T if is_broadcast(e.operations) else means[0]
            for e, means in zip(experiments, found, strict=True)
        ]

    def call_device(self, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        """Run preprocessed tapes. Neighbours with the same preparation start from one state."""
        in_numpy = config is not None and config.convert_to_numpy and not config.use_device_gradient
        runs = list(by_preparation(tapes)) if in_numpy and len(tapes) > 1 else []
        if not any(gates and len(run) > 1 for gates, run in runs) or _has_tensors(tapes[0]):
            return super().call_device(tapes, config)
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
    ) -> list[list[list[Any]]]:
        """For each experiment, each state of its gates and each readout, the reduced outcomes."""
        draw = partial(self._draw, experiments, reduce)
        run = partial(draw, generator_of(self.device), self.device.tracker)
        if not self.is_watched:
            return run()
        shots, circuits = [], []
        for e in experiments:
            states = QuantumScript(e.operations).batch_size or 1
            shots += [readout.shots for readout in e.readouts] * states
            readouts = [(r.circuit, r.shots, r.supports) for r in e.readouts]
            circuits.append((e.operations, e.wires, e.eigenvalues, readouts, reduce is _tally))
        job = DeviceCall(shots, circuits, run, lambda other: draw(other.rng, qml.Tracker()), True)
        ((_, results),) = dispatch(self, [job])
        return results

    def _draw(
        self, experiments: Sequence[Experiment], reduce: Callable[..., Any], rng: Any, tracker: Any
    ) -> list[list[list[Any]]]:
        if tracker.active:
            tracker.update(batches=1)
            tracker.record()
        results: list[list[list[Any]]] = []
        for _, group in groupby(experiments, lambda e: (id(e.operations), e.wires)):
            alike: list[tuple[Experiment, list[list[Any]]]] = [(e, []) for e in group]
            for sampler in self.samplers(alike[0][0].operations, alike[0][0].wires):
                fresh = 1
                for e, own in alike:
                    draws = ((r, sampler.draw(r.circuit, r.shots, rng)) for r in e.readouts)
                    own.append([reduce(sampler, r, e.eigenvalues, *drawn) for r, drawn in draws])
                    for readout in e.readouts if tracker.active else ():
                        spent = {"shots": readout.shots, "resources": _Resources(e, readout)}
                        tracker.update(simulations=fresh, executions=1, **spent)
                        tracker.record()
                        fresh = 0
            results += [own for _, own in alike]
        return results

    def samplers(
        self, operations: Sequence[Operator], wires: tuple[Wire, ...]
    ) -> Iterator[StateSampler]:
        """A sampler for the state of some gates, or for each state of a broadcast."""
        with qml.QueuingManager.stop_recording():
            whole = QuantumScript(operations, [qml.probs(qml.wires.Wires(list(wires)))], None, [])
            if self._preprocess is None:
                config = self.device.setup_execution_config(circuit=whole)
                self._preprocess = self.device.preprocess_transforms(config)
            tapes = [tape.map_to_standard_wires() for tape in self._preprocess((whole,))[0]]
        count = 0
        for tape in tapes:
            with qml.QueuingManager.stop_recording():
                states, qubits = self._simulate(self.device, tape), len(tape.wires)
            if not np.isfinite(states.sum()):
                raise ValueError("the state is not finite: is one of the gates' parameters NaN?")
            # The size tells how many states there are. A gate's own batch_size may be outdated.
            size = (4 if self._simulate is default_mixed_state else 2) ** qubits
            for state in states.reshape(-1, size):
                count += 1
                yield StateSampler(state, qubits, wires, tape.measurements[0].wires.labels)
        if count != (whole.batch_size or 1):
            raise ValueError(
                "a gate's batch_size does not match its parameters. Apply qml.decompose to the "
                "QNode before tailor_measurements"
            )


def _has_tensors(tape: QuantumScript) -> bool:
    return qml.math.get_interface(*tape.get_parameters(trainable_only=False)) != "numpy"


def _means(
    sampler: StateSampler, readout: Readout, eigenvalues: Array | None, *drawn: Array
) -> Array:
    if eigenvalues is None:
        return sampler.word_means(drawn[0], drawn[1], readout.supports)
    return word_means(_tally(sampler, readout, None, *drawn), readout.supports, eigenvalues)


def _tally(sampler: StateSampler, readout: Readout, _: Array | None, *drawn: Array) -> Tally:
    outcomes, counts = drawn
    # Outcomes that differ only on wires which are not measured are the same one.
    distinct, labels = np.unique(outcomes & (1 << sampler.bits).sum(), return_inverse=True)
    totals = np.zeros(len(distinct), np.int64)
    np.add.at(totals, labels, counts)
    return Tally((distinct[:, None] >> sampler.bits & 1).astype(np.uint8), totals)


class _Resources:
    """A circuit's entry in a tracker. Counting gates takes longer than sampling, so it waits."""

    def __init__(self, experiment: Experiment, readout: Readout) -> None:
        self._parts = (
            experiment.operations,
            experiment.wires,
            [Readout(readout.circuit, readout.shots, gates=readout.gates)],
        )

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


def by_preparation(
    tapes: Sequence[QuantumScript],
) -> Iterator[tuple[list[Operator], list[QuantumScript]]]:
    """Runs of neighbouring tapes that differ only in their last, readout-like gates.

    Each run comes with the gates before those. They are empty where no state can be shared.
    """
    run: list[QuantumScript] = []
    shared: list[Operator] = []
    for tape in tapes:
        own = _preparation(tape)
        if run and not (len(own) == len(shared) and all(map(same_gate, own, shared))):
            yield shared, run
            run = []
        shared = own
        run.append(tape)
    if run:
        yield shared, run


def _preparation(tape: QuantumScript) -> list[Operator]:
    gates, end = tape.operations, len(tape.operations)
    # A measurement without wires of its own depends on the order in which the tape names them.
    if not is_single_state(gates) or not all(m.wires for m in tape.measurements):
        return []
    while end and type(gates[end - 1]) in _READOUT_GATES:
        end -= 1
    return gates[:end]


def lightning_state(device: Any, tape: QuantumScript) -> Array:
    """The state vector. The device's own vector is left alone."""
    vector = device.LightningStateVector(num_wires=len(tape.wires), dtype=device.c_dtype)
    return vector.get_final_state(tape).state


def default_mixed_state(device: Any, tape: QuantumScript) -> Array:
    """The density matrix."""
    return qubit_mixed.get_final_state(tape)[0]


def default_qubit_state(device: Any, tape: QuantumScript) -> Array:
    """The state vector.

    Lightning comes with PennyLane. It applies standard gates several times faster, and in place,
    where ``default.qubit`` holds three vectors at a time. A broadcast is faster without it.
    """
    lightning = _lightning()
    if (
        lightning is None
        or tape.batch_size
        or not all(_is_standard(op, lightning) for op in tape.operations)
    ):
        return qubit.get_final_state(tape)[0]
    (supported,), _ = lightning.preprocess_transforms()((tape,))
    if supported.wires.toset() != tape.wires.toset():
        return qubit.get_final_state(tape)[0]
    return lightning_state(lightning, supported)


@cache
def _lightning() -> Any:
    try:
        return qml.device("lightning.qubit", seed=0)  # The default would draw from NumPy's seed.
    except (ImportError, qml.exceptions.DeviceError):
        return None


def _is_standard(op: Operator, lightning: Any) -> bool:
    """A user's own class may have a rule of its own on ``default.qubit``."""
    if type(op) is qml.BasisState or (type(op) is qml.StatePrep and not op.is_sparse):
        return True
    is_pennylanes = type(op).__module__.startswith("pennylane.ops.")
    return is_pennylanes and op.name in lightning.capabilities.operations
