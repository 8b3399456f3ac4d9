"""The generators of a circuit's trained angles, carried to the circuit's end where that is cheap.

If a gate is exp(i t G) and V stands for the gates after it, the state moves with t as i A |state>,
where A = V G V'. A *direction* is any combination of trained angles, and its A is their sum.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy import sparse

from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.states.from_gates.gate_rotations import (
    GateReader,
    PauliRotation,
    UnreadableCircuitError,
    real_scalar,
)
from pennylane_ht.states.from_gates.rotation_circuit import (
    RotationCircuit,
    rotation_circuit,
    same_axes,
)
from pennylane_ht.states.from_gates.simulation import OwnedTerms, axes_of
from pennylane_ht.states.sparse_state import phases

_PROBES = 0.37, 1.1  # Changes of a parameter, at which its rotations must turn in proportion.
_ROUNDING = 1e-12
_SPARE_WORDS = 4  # Halfway through a gate, a sum has this multiple of the words that it ends with.
_MAX_WORK = 1 << 25  # Terms times rotations: about a second.


@dataclass(frozen=True, eq=False)
class TrainedCircuit:
    """A circuit with the (directions, rotations) ``rates`` at which its rotations turn.

    Attributes:
        is_read: False for a direction that moves a gate which is no product of rotations.
    """

    circuit: RotationCircuit
    rates: sparse.csc_array
    is_read: Array

    @classmethod
    def of(
        cls, tape: QuantumScript, directions: sparse.csr_array, wires: Sequence[Wire]
    ) -> "TrainedCircuit | None":
        """None if the gates are not unitary. ``directions`` combines the trainable parameters."""
        trained = defaultdict(list)
        for column, info in enumerate(tape.par_info[p] for p in tape.trainable_params):
            trained[info["op_idx"]].append((column, info["p_idx"]))
        gates: list[Operator | list[PauliRotation]] = []
        reader, is_read, entries = GateReader(), np.ones(directions.shape[1], bool), []
        try:
            for index, op in enumerate(tape.operations):
                if index not in trained:
                    gates.append(op)
                    continue
                rotations = reader.rotations(op)
                moves = np.zeros(len(rotations), bool)
                for column, place in trained[index]:
                    rates = _rates(op, place, rotations, reader)
                    if rates is None:
                        is_read[column] = False
                        continue
                    moves |= rates != 0
                    entries += [(rates[k], column, len(gates) + k) for k in np.flatnonzero(rates)]
                gates += [
                    [r._replace(is_constant=not m)] for r, m in zip(rotations, moves, strict=True)
                ]
        except (UnreadableCircuitError, RecursionError):
            return None
        values, columns, places = np.array(entries).reshape(-1, 3).T
        circuit = rotation_circuit(gates, wires, set(places.astype(int).tolist()))
        if circuit is None:
            return None
        turned = circuit.ends[places.astype(int)] - 1
        cells = values * circuit.signs[turned], (columns.astype(int), turned)
        rates = directions @ sparse.csr_array(cells, shape=(len(is_read), len(circuit.angles)))
        return cls(circuit, sparse.csc_array(rates), abs(directions) @ ~is_read == 0)

    def generators(self, most: Array) -> tuple[Observables, Array]:
        """Each direction's A where it has at ``most`` so many words, and a mask of those.

        The others get the bare sum of their gates' generators.
        """
        axes, count = axes_of(self.circuit), self.rates.shape[0]
        own = self.rates.tocoo()
        values = -own.data / 2 * axes.values[own.col]
        bare = OwnedTerms.of(axes.x[own.col], axes.z[own.col], values, own.row)
        terms, is_carried, work = bare.take(slice(0)), self.is_read & (most > 0), 0
        for k, angle in enumerate(self.circuit.angles):
            if not is_carried.any():
                break
            if angle:
                terms = terms.turned(axes.take(k), -angle)
            if (new := slice(*self.rates.indptr[k : k + 2])).stop > new.start:
                terms = _merged(terms.joined(bare.take(new)))
            is_carried[terms.owners[np.isnan(terms.values)]] = False  # It has met an unknown gate.
            kept = np.abs(terms.values) > _ROUNDING
            is_carried &= np.bincount(terms.owners[kept], minlength=count) <= _SPARE_WORDS * most
            if (work := work + len(kept)) > _MAX_WORK:
                is_carried[terms.owners] = False
            terms = terms.take(kept & is_carried[terms.owners])
        is_carried &= np.bincount(terms.owners, minlength=count) <= most
        terms = terms.take(is_carried[terms.owners]).joined(bare.take(~is_carried[bare.owners]))
        return self._after_cliffords(terms), is_carried

    def _after_cliffords(self, terms: OwnedTerms) -> Observables:
        words = PauliTable.from_bits(terms.x, terms.z, self.circuit.wires)
        _, first, columns = np.unique(words.keys(), return_index=True, return_inverse=True)
        signs, moved = self.circuit.preimages(words.take(first))
        cells = (terms.values / phases(words)).real * signs[columns], (terms.owners, columns)
        matrix = sparse.csr_array(cells, shape=(self.rates.shape[0], len(first)))
        return Observables.from_matrix(moved.on_wires(sorted_wires(moved.support())), matrix)


@qml.QueuingManager.stop_recording()
def with_parameter(op: Operator, place: int, value: Any) -> Operator:
    """A gate with another value for one of its parameters."""
    return qml.ops.functions.bind_new_parameters(
        op, [*op.data[:place], value, *op.data[place + 1 :]]
    )


def _rates(
    op: Operator, place: int, rotations: list[PauliRotation], reader: GateReader
) -> Array | None:
    """How fast each rotation turns with one parameter, or None unless that is a constant."""
    if (value := real_scalar(op.data[place])) is None:
        return None
    found = []
    for change in _PROBES:
        moved = reader.rotations(with_parameter(op, place, value + change))
        if not same_axes(moved, rotations):
            return None
        found.append([(b.angle - a.angle) / change for a, b in zip(rotations, moved, strict=True)])
    is_linear = np.allclose(found[0], found[1], rtol=1e-9, atol=_ROUNDING)
    return np.array(found[-1]) if is_linear else None


def _merged(terms: OwnedTerms) -> OwnedTerms:
    _, first, labels = np.unique(terms.keys, return_index=True, return_inverse=True)
    values = np.zeros(len(first), complex)
    np.add.at(values, labels, terms.values)
    return terms.take(first)._replace(values=values)
