"""The backend for any PennyLane device, which the faster ones specialise."""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, CompilePipeline

from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.internals import samples_with_jax
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.schedule import Experiment, Readout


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
    """

    corrects_readout = False
    corrects_gates = False
    twirls_measurements = False
    moves_wires = False
    folds = Folds.NONE
    is_simulator = False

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

    def connectivity_after(
        self, operations: Sequence[Operator], intended: Connectivity
    ) -> Connectivity:
        """The edges and error rates of the wires, where routing has left them after some gates."""
        return intended

    def keep_folds(self, folds: Folds) -> None:
        """Hear, before any circuit, how they are folded."""
        self.folds = folds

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
        return self.device.execute(tuple(tapes), config)

    def sample(self, experiments: Sequence[Experiment]) -> list[list[Tally]]:
        """The outcomes of each readout of each experiment."""
        tapes = [tape for experiment in experiments for tape in experiment.tapes()]
        return tallies_of(
            experiments, qml.execute(tapes, self.device, diff_method=None, cache=False)
        )

    def word_means(self, experiments: Sequence[Experiment]) -> list[Array]:
        """For each experiment, the means of its readouts' Z-words, end to end."""
        return [e.means(own) for e, own in zip(experiments, self.sample(experiments), strict=True)]


def readout_noise_of(device: Any, steps: Iterable[BoundTransform] = ()) -> list[Any]:
    """The ``meas_map`` of each noise model that a device or one of some transforms applies."""
    arguments = [value for step in steps for value in (*step.args, *step.kwargs.values())]
    while hasattr(device, "original_device"):
        arguments += [*device.targs, *device.tkwargs.values()]
        device = device.original_device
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
    distinct, counts = np.unique(bits.astype(np.uint8), axis=0, return_counts=True)
    return Tally(distinct if readout.flips is None else distinct ^ readout.flips, counts)
