"""Readout tapes from an early split, recognised by the state preparation that they share."""

from collections.abc import Iterator, Sequence

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.core.gate_kinds import same_gate
from pennylane_ht.tapes.readouts.experiments import is_single_state

_READOUT_GATES = frozenset({qml.Hadamard, qml.S, qml.CZ, qml.X, qml.Y, qml.Z})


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
