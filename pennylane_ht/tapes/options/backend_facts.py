"""What the choice of readouts has to know about the place where they will run."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from pennylane.operation import Operator
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.tapes.options.split_point import has_readout_noise


class Folds(Enum):
    """Which gates that cancel have been added to the circuits, in order to amplify their noise."""

    NONE = auto()
    WHOLE = auto()  # A compiler may optimise each pass through the circuit.
    ANY = auto()  # Only gates that run as they are written cost the same at every scale.


class BackendFacts:
    """The facts for an unknown device, as for a bare tape. Backends override what they know.

    Attributes:
        corrects_readout: Whether the means of words are already free of readout errors, because
            the device was built with a mitigation of its own.
        corrects_gates: The same for the errors of the readout's CZs.
        twirls_measurements: Whether the device flips qubits at random around each measurement,
            which gives both readout errors of a qubit their mean chance.
        moves_wires: Whether a compiler may leave wires on other qubits than they start on.
        folds: What a compiler must not cancel.
        is_noiseless: Whether the device is known to prepare and measure states without error.
        reads_exactly: Whether the device computes the mean of any Pauli word, and no noise
            reaches the readout gates.
    """

    corrects_readout = False
    corrects_gates = False
    twirls_measurements = False
    moves_wires = False
    folds = Folds.NONE
    is_noiseless = False
    reads_exactly = False

    def __init__(self, device: Any = None) -> None:
        self.device = device

    @property
    def needs_expval(self) -> bool:
        """Whether the device must be given expectation values rather than probabilities."""
        device = self.device
        if getattr(device, "_prng_key", None) is not None:  # jit would trace every outcome.
            return True
        while hasattr(device, "original_device"):  # Readout noise for expval would miss probs.
            if has_readout_noise(device.targs, device.tkwargs):
                return True
            device = device.original_device
        return False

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

    def preprocess_transforms(self, config: Any) -> CompilePipeline:
        """The steps that make ordinary tapes ready for the backend's ``execute``."""
        return self.device.preprocess_transforms(config)
