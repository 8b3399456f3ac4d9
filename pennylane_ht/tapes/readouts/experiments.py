"""What a backend is asked to run: a state preparation, and the readouts that follow it."""

from collections.abc import Sequence
from dataclasses import dataclass

import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array

_INTERRUPTIONS = qml.ops.MidMeasure, qml.ops.PauliMeasure, qml.Projector, qml.Snapshot


@dataclass(frozen=True, eq=False)
class Readout:
    """One readout circuit with its shots.

    Attributes:
        supports: A Boolean (words, wires) matrix of the Z-words whose means are wanted. It may be
            left out where only the outcomes are.
        gates: What to run in place of ``circuit.operations()``, such as a twirled form of them.
        flips: For each wire, whether those gates invert its outcome. Backends undo that, which
            must give the outcomes of ``circuit`` on a perfect device.
    """

    circuit: ReadoutCircuit
    shots: int
    supports: Array | None = None
    gates: Sequence[Operator] | None = None
    flips: Array | None = None

    def operations(self) -> list[Operator]:
        """The gates between the state preparation and the measurement."""
        return self.circuit.operations() if self.gates is None else list(self.gates)


@dataclass(frozen=True, eq=False)
class Experiment:
    """A state preparation with NumPy parameters, and the readouts that are each run after it.

    Attributes:
        wires: The measured wires, in the order of the columns of supports and outcomes.
        eigenvalues: For each wire, the values that the outcomes 0 and 1 count as in a Z-word.
            None stands for +1 and -1.
    """

    operations: Sequence[Operator]
    wires: tuple[Wire, ...]
    readouts: Sequence[Readout]
    eigenvalues: Array | None = None

    @qml.QueuingManager.stop_recording()
    def tapes(self) -> list[qml.tape.QuantumScript]:
        """One tape for each readout, which samples the wires."""
        sample = qml.sample(wires=qml.wires.Wires(list(self.wires)))
        return [
            qml.tape.QuantumScript([*self.operations, *r.operations()], [sample], r.shots, [])
            for r in self.readouts
        ]


def is_single_state(operations: Sequence[Operator]) -> bool:
    """Whether some gates prepare one state, and do nothing else that a device must report."""
    return not any(isinstance(op, _INTERRUPTIONS) or op.batch_size is not None for op in operations)
