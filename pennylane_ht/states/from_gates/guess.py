"""A guess at the state that a tape prepares, made from its gates with capped work.

Two methods are tried. A sparse simulation suits few qubits, and states near one basis state, such
as those of molecules. Pauli propagation suits shallow or nearly Clifford circuits of any width.
Work is counted, never timed, so the guess does not depend on the machine.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pennylane.operation import Operator

from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.covariances import SPARSE_SIZE
from pennylane_ht.states.from_gates.rotation_circuit import RotationCircuit, rotation_circuit
from pennylane_ht.states.from_gates.simulation import PropagatedState, simulate
from pennylane_ht.states.sparse_state import State

MAX_LOSS = 0.3  # A guess that has dropped more is no better than none.
_GOOD_LOSS = 0.01  # Below this, a second method is not tried.
_EXACT_QUBITS = 14  # Up to here all amplitudes are kept.
_MAX_AMPLITUDES = 4096
_MAX_WORK = 1 << 23  # Amplitudes moved in one simulation: about a second.
_MAX_PROPAGATED_ROTATIONS = 4096
_MAX_PROPAGATED_WORDS = 1 << 14


@dataclass(frozen=True, eq=False)
class Guess:
    """A guessed ``state``.

    Attributes:
        loss: From 0 to ``MAX_LOSS``, how much of the state was dropped.
        work: What it took, in amplitudes or terms moved.
    """

    state: State | PropagatedState
    loss: float
    work: float


class Guesser:
    """Guesses the state of some gates, and the states with ``free`` gates shifted.

    Args:
        operations: The gates, applied to all zeros.
        words: What will be measured.
        free: The places of the gates that may be shifted.
    """

    def __init__(
        self, operations: Sequence[Operator], words: PauliTable, free: Collection[int] = ()
    ) -> None:
        self._operations, self._words, self._free = operations, words, free

    @cached_property
    def guess(self) -> Guess | None:
        """None for channels, measurements and unknown angles, or if too much was dropped."""
        if self._normal_form is None:
            return None
        simulated = None if self._plain_form is None else _simulated(self._plain_form)
        if simulated is not None and simulated.loss <= _GOOD_LOSS:
            return simulated
        found = [simulated, self._propagated(self._normal_form)]
        return min(filter(None, found), key=lambda guess: guess.loss, default=None)

    def shifted(self, changes: Mapping[int, Operator]) -> Guess | None:
        """The guess with other parameters in some of the free gates, by the same method."""
        if self.guess is None or not changes:
            return self.guess
        is_simulated = isinstance(self.guess.state, State)
        circuit = self._plain_form if is_simulated else self._normal_form
        for index, gate in changes.items():
            circuit = circuit and circuit.shifted(index, self._operations[index], gate)
        if circuit is None or not circuit.is_known:
            gates = [changes.get(index, op) for index, op in enumerate(self._operations)]
            return Guesser(gates, self._words).guess
        if is_simulated:
            return _simulated(circuit)
        return replace(self.guess, state=PropagatedState(circuit))

    @cached_property
    def _normal_form(self) -> RotationCircuit | None:
        circuit = rotation_circuit(self._operations, self._words.wires, self._free)
        return circuit if circuit is not None and circuit.is_known else None

    @cached_property
    def _plain_form(self) -> RotationCircuit | None:
        """The circuit with no Clifford left at its end but a Pauli word."""
        if self._normal_form is None or self._normal_form.frame.is_pauli:
            return self._normal_form
        wires = self._words.wires
        return rotation_circuit(self._operations, wires, self._free, move_cliffords=False)

    def _propagated(self, circuit: RotationCircuit) -> Guess | None:
        too_long = len(circuit.angles) > _MAX_PROPAGATED_ROTATIONS
        if too_long or circuit.start.basis.any() or len(self._words) > _MAX_PROPAGATED_WORDS:
            return None
        state = PropagatedState(circuit)
        lost, work = state.probe(self._words)
        # Products of two words spread further than the words, and so lose about twice as much.
        return Guess(state, 2 * lost, work) if 2 * lost <= MAX_LOSS else None


def _simulated(circuit: RotationCircuit) -> Guess | None:
    is_small = len(circuit.wires) <= _EXACT_QUBITS
    most = 1 << _EXACT_QUBITS if is_small else _MAX_AMPLITUDES
    found = simulate(circuit, most, MAX_LOSS, _MAX_WORK)
    if found is None:
        return None
    state, loss, work = found
    if not is_small:  # Covariances take the pairs of basis states, so fewer are kept for them.
        state, cut = state.heaviest(SPARSE_SIZE)
        loss = 1 - (1 - loss) * (1 - cut)
    return Guess(state, float(np.clip(loss, 0, 1)), work) if loss <= MAX_LOSS else None
