"""An ordinary tape as a change of basis, followed by measurements that are read from bits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    SampleMP,
    VarianceMP,
)
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array

_MOMENTS = (ExpectationMP, VarianceMP)
_AVERAGES = (*_MOMENTS, ProbabilityMP)


@dataclass(frozen=True)
class RotatedTape:
    """Measurements that are computed from samples of ``wires``, taken after ``rotations``."""

    rotations: list[Operator]
    wires: tuple[Wire, ...]
    measurements: list[MeasurementProcess]

    @property
    def only_averages(self) -> bool:
        """Whether the results have the same form and mean for any number of shots."""
        return all(isinstance(measurement, _AVERAGES) for measurement in self.measurements)

    def supports(self) -> Array | None:
        """The measured Z-words, if every measurement is the mean or the variance of one."""
        terms = [_term(m) if isinstance(m, _MOMENTS) else None for m in self.measurements]
        rows = [[wire in term[0] for wire in self.wires] for term in terms if term is not None]
        return np.array(rows) if len(rows) == len(terms) else None

    def from_means(self, means: Array) -> tuple[Any, ...]:
        """The results, given the means of the words of ``supports``."""
        return tuple(_moment(m, mean) for m, mean in zip(self.measurements, means, strict=True))

    def from_bits(self, bits: Array) -> tuple[Any, ...]:
        """The results, given a (shots, wires) array of outcomes."""
        order, results = qml.wires.Wires(list(self.wires)), []
        for measurement in self.measurements:
            if isinstance(measurement, _MOMENTS) and (term := _term(measurement)) is not None:
                # PennyLane would list all 2^wires eigenvalues of the word.
                parities = bits[:, [wire in term[0] for wire in self.wires]].sum(axis=1) % 2
                results.append(_moment(measurement, 1 - 2 * parities.mean()))
            else:
                results.append(measurement.process_samples(bits.astype(np.int64), order))
        return tuple(results)


@qml.QueuingManager.stop_recording()
def diagonalize(tape: QuantumScript, device_wires: qml.wires.Wires) -> RotatedTape | None:
    """The change of basis that serves all of a tape's measurements, or None if there is none."""
    gates_on: dict[Wire, list[Operator]] = {}
    rotations: list[Operator] = []
    for measurement in tape.measurements:
        if not isinstance(measurement, (*_AVERAGES, SampleMP, CountsMP)):
            return None
        if isinstance(measurement, _MOMENTS) and (term := _term(measurement)) is not None:
            read = list(term[0])
            paulis = [getattr(qml, letter)(wires=[wire]) for wire, letter in term[0].items()]
            gates = [gate for pauli in paulis for gate in pauli.diagonalizing_gates()]
        else:
            read, gates = measurement.wires or device_wires, measurement.diagonalizing_gates()
        rotations += [gate for gate in gates if gate.wires[0] not in gates_on]
        for wire in read:
            # Measurements can share a wire if they rotate it with the very same gates.
            own = [gate for gate in gates if wire in gate.wires]
            if gates_on.setdefault(wire, own) != own:
                return None
    wires = tuple(wire for wire in device_wires if wire in gates_on) or (device_wires[0],)
    return RotatedTape(rotations, wires, list(tape.measurements))


def _term(measurement: MeasurementProcess) -> tuple[PauliWord, float] | None:
    """The word and the coefficient of an observable that is one term."""
    terms = getattr(measurement.obs, "pauli_rep", None)
    if terms is None or len(terms) != 1:
        return None
    ((word, coefficient),) = terms.items()
    return word, float(np.real(coefficient))


def _moment(measurement: MeasurementProcess, mean: float) -> np.float64:
    term = _term(measurement)
    assert term is not None
    is_mean = isinstance(measurement, ExpectationMP)
    return np.float64(term[1] * mean if is_mean else term[1] ** 2 * (1 - mean**2))
