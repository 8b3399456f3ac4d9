"""The backend for any PennyLane device, which the faster ones specialise."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from enum import Enum, auto
from functools import partial
from itertools import islice
from operator import methodcaller
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices.qubit.sampling import get_num_shots_and_executions
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, CompilePipeline

from pennylane_ht.backends.dispatch import current_rehearsal, dispatch
from pennylane_ht.backends.fingerprints import settings_of_device
from pennylane_ht.backends.jobs import DeviceCall
from pennylane_ht.backends.journal import Journal, recorded_generator, recorded_rates
from pennylane_ht.backends.lots import Fees
from pennylane_ht.backends.prices import Prices
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.internals import samples_with_jax
from pennylane_ht.core.jit import Array
from pennylane_ht.core.placement import is_a
from pennylane_ht.core.randomness import fresh_generator
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.schedule import Experiment, Readout

_DEAREST_FEE = 1e12  # In shots. It stands for any fee where the shots themselves are free.
_HOPELESS, _MANY_PARAMETERS = 0.01, 256  # Past these, gates are not counted one by one.


class Folds(Enum):
    """Which gates that cancel have been added to the circuits, in order to amplify their noise."""

    NONE = auto()
    WHOLE = auto()  # A compiler may optimise each pass through the circuit.
    ANY = auto()  # Only gates that run as they are written cost the same at every scale.


class Backend:
    """Runs the readout tapes of a batch on a device, in one call of its ``execute``.

    Every backend reports the shots that it spends to the device's ``qml.Tracker``, and leaves the
    device as it found it. The facts below are those of an unknown device, or of none for a bare
    tape. Other backends override what they know.

    Attributes:
        corrects_readout: Whether the means of words are already free of readout errors, because
            the device was built with a mitigation of its own.
        corrects_gates: The same for the errors of the readout's CZs.
        twirls_measurements: Whether the device flips qubits at random around each measurement,
            which gives both readout errors of a qubit their mean probability.
        moves_wires: Whether a compiler may leave wires on other qubits than they start on.
        folds: What a compiler must not cancel.
        is_simulator: Whether the device simulates states without noise. It then computes the mean
            of any Pauli word, samples broadcast gates directly, and has cheap shots.
        journal: Where its jobs are recorded.
        given_prices: The user's, or True for the provider's own list.
    """

    corrects_readout = False
    corrects_gates = False
    twirls_measurements = False
    moves_wires = False
    folds = Folds.NONE
    is_simulator = False
    journal: Journal | None = None
    given_prices: Prices | bool | None = None

    def __init__(self, device: Any = None) -> None:
        self.device = device

    @property
    def needs_expval(self) -> bool:
        """Whether the device must be given expectation values rather than probabilities."""
        # jit would trace every outcome, and readout noise for expval would miss probabilities.
        return samples_with_jax(self.device) or bool(readout_noise_of(self.device))

    def lot_size(self, shots: int) -> int:
        """Out of a total of ``shots``, each readout should get a multiple of this many."""
        return 1

    def planned_lot(self, shots: int, fewest: int, count: int) -> int:
        """The lot to plan for, if some ``count`` of lots would serve and the ``fewest`` must."""
        return self.lot_size(shots)

    @property
    def name(self) -> str:
        """That of the machine behind the device."""
        return str(self.device.name)

    def settings(self) -> Any:
        """All that the device's outcomes depend on, beside the circuits."""
        return settings_of_device(self.device)

    def random(self, seed: int | None) -> np.random.Generator:
        """New random numbers at every call, which a journal can give again in a second run."""
        if self.journal is None:
            return fresh_generator(seed, self.device)
        return recorded_generator(self.journal, seed, self.device)

    def recorded_rates(self) -> AbstractContextManager[None]:
        """A block that reads the chip's error rates as the journal has them, if there is one."""
        return nullcontext() if self.journal is None else recorded_rates(self.journal, self)

    def prices(self, given: Prices | bool | None = None) -> Prices:
        """The device's own, where neither the given ones nor the decorator's say otherwise."""
        both = given, self.given_prices
        prices = self.own_prices(asks_for_list=True in both)
        for own in reversed(both):
            prices = own.over(prices) if isinstance(own, Prices) else prices
        return prices

    def own_prices(self, asks_for_list: bool) -> Prices:
        """Those that the device states, and on request those in its provider's list."""
        if asks_for_list:
            raise ValueError(
                f"prices=True needs a provider's price list, and {self.name} has none; give them "
                "as in prices={'job': 0.3, 'shot': 0.01}"
            )
        return Prices()

    def unknown_prices(self, prices: Prices) -> list[str]:
        """Those that the provider is known to charge, and that are missing."""
        return []

    def fees(self) -> Fees | None:
        """The prices of a job and of a circuit in shots, if one of them is known."""
        prices = self.prices()
        if not (prices.job or prices.circuit) or (prices.second and not prices.shot):
            return None
        in_shots = 1 / prices.shot if prices.shot else _DEAREST_FEE
        return Fees((prices.job or 0) * in_shots, (prices.circuit or 0) * in_shots)

    def circuit_fee(self) -> float:
        """What one more circuit adds to the bill, counted in shots."""
        fees = self.fees()
        return 0.0 if fees is None else fees.circuit + fees.job / self.circuits_in_a_job()

    def circuits_in_a_job(self) -> float:
        """The most. Devices of PennyLane's older kind run one at a time."""
        return 1 if is_a(self.device, "pennylane", "LegacyDeviceFacade") else np.inf

    @property
    def is_watched(self) -> bool:
        """Whether a journal or a forecast must see every call of the device."""
        return current_rehearsal() is not None or self.journal is not None

    def connectivity_after(
        self, operations: Sequence[Operator], intended: Connectivity
    ) -> Connectivity:
        """The edges and error rates of the wires, where routing has left them after some gates."""
        return intended

    def keep_folds(self, folds: Folds) -> None:
        """Hear, before any circuit, how they are folded."""
        self.folds = folds

    def keep_angles(self) -> None:
        """Hear, before any circuit, that its gates must not depend on its angles."""

    def require_same_gates(
        self, circuit: Sequence[Operator], reference: Sequence[Operator]
    ) -> None:
        """Raise a ``ValueError`` if a compiler would give a reference other gates, or may do so."""

    @qml.QueuingManager.stop_recording()
    def fidelity(self, operations: Sequence[Operator], rate: float) -> float:
        """Roughly the chance that none of some gates fails, if a two-qubit gate does at a rate."""
        fidelity = 1.0
        for count in _two_qubit_gates(operations) if rate else ():
            if (fidelity := fidelity * (1 - rate) ** count) < _HOPELESS:
                break
        return fidelity

    def note_correction(self, is_corrected: bool) -> None:
        """Hear whether the readouts that come next will be corrected for known error rates."""

    def note_raw_samples(self) -> None:
        """Hear that the next readouts are wanted as single shots, which nobody will correct."""

    def preprocess_transforms(self, config: Any) -> CompilePipeline:
        """The steps that make ordinary tapes ready for the backend's ``execute``."""
        return self.device.preprocess_transforms(config)

    @property
    def samples_directly(self) -> bool:
        """Whether ``word_means`` has a better way than readout tapes, which any device can run."""
        return type(self).sample is not Backend.sample

    def preprocess_and_execute(self, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        """Run ordinary tapes with NumPy parameters."""
        if not tapes:
            return ()
        config = self.device.setup_execution_config(config, tapes[0])
        supported, postprocess = self.preprocess_transforms(config)(tuple(tapes))
        return postprocess(self.execute(supported, config))

    def execute(self, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        """Run ordinary tapes that the device has already preprocessed."""
        if any(tape.shots for tape in tapes) and self.is_watched:
            return self.execute_as_jobs(tapes, config)
        if tapes and current_rehearsal() is not None:
            require_free_without_shots(self.device)
        return self.call_device(tapes, config)

    def call_device(self, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        """The same, past the journal and any forecast."""
        return self.device.execute(tuple(tapes), config)

    def execute_as_jobs(self, tapes: Sequence[QuantumScript], config: Any) -> Sequence[Any]:
        """The same, with each call of the device as a job."""
        parts = [[tape] for tape in tapes] if self.circuits_in_a_job() == 1 else [tapes]
        jobs = [
            DeviceCall(
                [shots for tape in part for shots in _shots_of_circuits(tape)],
                (list(part), config and config.mcm_config),
                partial(self.call_device, part, config),
                methodcaller("results", part),
                self.is_simulator,
            )
            for part in parts
        ]
        return tuple(result for _, own in dispatch(self, jobs, window=1) for result in own)

    def sample(self, experiments: Sequence[Experiment]) -> list[list[Tally]]:
        """The outcomes of each readout of each experiment."""
        tapes = [tape for experiment in experiments for tape in experiment.tapes()]
        return tallies_of(experiments, self.preprocess_and_execute(tapes, None))

    def word_means(self, experiments: Sequence[Experiment]) -> list[Array]:
        """For each experiment, the means of its readouts' Z-words, end to end."""
        return [e.means(own) for e, own in zip(experiments, self.sample(experiments), strict=True)]


def _two_qubit_gates(operations: Iterable[Operator]) -> Iterator[int]:
    """Roughly their number in each part of some gates."""
    idle = qml.operation.Channel, qml.Barrier, qml.Identity, qml.GlobalPhase, qml.BasisState
    for op in operations:
        if len(op.wires) < 2 or isinstance(op, idle):
            continue
        if (size := max(map(qml.math.size, op.data), default=0)) > _MANY_PARAMETERS:
            yield size // (op.batch_size or 1)  # A state or a matrix takes long to decompose.
        elif len(op.wires) == 2 and op.has_matrix:
            yield 1
        elif op.has_decomposition and not any(map(qml.math.is_abstract, op.data)):
            yield from _two_qubit_gates(op.decomposition())


def _shots_of_circuits(tape: QuantumScript) -> list[int]:
    """A tape with a broadcast, or with measurements that do not commute, runs several times."""
    if not tape.shots:
        return [0]
    runs, shots = get_num_shots_and_executions(tape)
    return [shots // runs] * runs


def transforms_on(device: Any) -> list[BoundTransform]:
    """Those that have been applied to a device itself."""
    steps = []
    while hasattr(device, "original_device"):
        steps.append(BoundTransform(device.transform, device.targs, device.tkwargs))
        device = device.original_device
    return steps


def require_free_without_shots(device: Any) -> None:
    """Stop a forecast before a plugin runs tapes without shots, for which it may have a default."""
    while hasattr(device, "original_device"):
        device = device.original_device
    package = type(getattr(device, "target_device", device)).__module__.partition(".")[0]
    if package not in ("pennylane", "pennylane_lightning"):
        raise ValueError(
            f"forecast cannot tell what a call without shots costs on {device.name}. Nothing was "
            "submitted. Give that QNode shots and decorate it, or leave it out"
        )


def readout_noise_of(device: Any, steps: Iterable[BoundTransform] = ()) -> list[Any]:
    """The ``meas_map`` of each noise model that a device or one of some transforms applies."""
    steps = [*steps, *transforms_on(device)]
    arguments = [value for step in steps for value in (*step.args, *step.kwargs.values())]
    return [found for value in arguments if (found := getattr(value, "meas_map", None))]


def tallies_of(experiments: Sequence[Experiment], samples: Sequence[Any]) -> list[list[Tally]]:
    """The outcomes of each readout of each experiment, from the results of their tapes."""
    remaining = iter(samples)
    return [
        [
            tally_of(own, len(e.wires), readout)
            for readout, own in zip(e.readouts, islice(remaining, len(e.readouts)), strict=True)
        ]
        for e in experiments
    ]


def tally_of(samples: Any, width: int, readout: Readout) -> Tally:
    """Count the distinct rows of a (shots, wires) array of bits, and undo the readout's flips."""
    bits = np.asarray(qml.math.toarray(samples)).reshape(-1, width)
    bits = bits[((bits == 0) | (bits == 1)).all(axis=1)]  # Postselection marks the shots it drops.
    rows = np.ascontiguousarray(bits, np.uint8)
    # Rows as single values sort ten times faster, and in the same order.
    _, firsts, counts = np.unique(rows.view(f"V{width}"), return_index=True, return_counts=True)
    distinct = rows[firsts]
    return Tally(distinct if readout.flips is None else distinct ^ readout.flips, counts)
