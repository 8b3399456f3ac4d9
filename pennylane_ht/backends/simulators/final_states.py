"""The final state of a preprocessed tape on wires 0, 1, ..., on each of PennyLane's simulators."""

from collections.abc import Callable
from functools import cache
from typing import Any

import pennylane as qml
from pennylane.devices import qubit, qubit_mixed
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.core.jit import Array

Simulate = Callable[[Any, QuantumScript], Array]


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
