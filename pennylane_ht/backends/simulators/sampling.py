"""Samples of a readout circuit from a simulated state, in a few compiled sweeps.

Each of the six one-qubit Cliffords is, up to a phase, S^b H^h S^a. So a whole readout circuit is a
diagonal matrix, Hadamards on some qubits, a second diagonal matrix that includes the CZs, and more
Hadamards. The Hadamards are left unnormalised, since only ratios of probabilities are used. A
density matrix is treated as a vector on twice the qubits, whose second half gets conjugate phases.
"""

from collections.abc import Sequence

import numpy as np

from pennylane_ht.core.circuit import ReadoutCircuit, arrays_of
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array, kernel, popcount

# The a, h and b of each entry of circuit.NAMES. A qubit without a CZ has its own row, in which
# the closing Hadamard is already merged.
_ENTANGLED = np.array([[0, 0, 0], [0, 1, 0], [0, 0, 1], [3, 1, 3], [1, 1, 0], [0, 1, 1]])
_ALONE = np.array([[0, 1, 0], [0, 0, 0], [1, 1, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0]])
# Beyond this many shots for each outcome, one binomial for each outcome is the quicker way to draw.
_SHOTS_PER_OUTCOME = 4
_MAX_LISTED_SHOTS = 1 << 20  # Bounds the memory of drawing the shots one by one.


class StateSampler:
    """Draws outcomes of readout circuits from one state vector or density matrix.

    Args:
        state: The amplitudes or matrix entries, flattened in PennyLane's order.
        qubits: The number of qubits.
        wires: The measured wires.
        axes: The axis of each measured wire in the state.
    """

    def __init__(
        self, state: Array, qubits: int, wires: tuple[Wire, ...], axes: Sequence[int]
    ) -> None:
        self._state = np.ascontiguousarray(state, complex).ravel().view(float)
        self._qubits, self._wires = qubits, wires
        self.bits = qubits - 1 - np.array(axes, np.int64)  # Each wire's bit in an outcome.
        self._copies = 1 if state.size == 1 << qubits else 2
        self._real, self._imaginary = np.empty(state.size), np.empty(state.size)
        self._phases = np.empty(state.size, np.uint8)
        self._gates = np.empty((5, self._copies * qubits), np.int64)

    def draw(
        self, circuit: ReadoutCircuit, shots: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The distinct outcomes of some shots, as indices of basis states, and their counts."""
        probabilities = self._probabilities(circuit)
        if shots > min(_SHOTS_PER_OUTCOME * len(probabilities), _MAX_LISTED_SHOTS):
            probabilities /= probabilities.sum()
            counts = rng.multinomial(shots, probabilities)
            outcomes = np.flatnonzero(counts)
            return outcomes, counts[outcomes]
        outcomes, counts = np.empty((2, shots), np.int64)
        found = _draw_sorted(probabilities, rng.standard_exponential(shots + 1), outcomes, counts)
        return outcomes[:found], counts[:found]

    def word_means(self, outcomes: Array, counts: Array, supports: Array) -> Array:
        """The means of some Z-words over drawn outcomes."""
        means = np.empty(len(supports))
        _parity_means(outcomes, counts, supports @ (1 << self.bits), means)
        return means

    def _probabilities(self, circuit: ReadoutCircuit) -> Array:
        """Each outcome's probability, up to a common factor."""
        layer, pairs = arrays_of(circuit, self._wires)
        _lay_out(layer, pairs, self.bits, self._qubits, self._gates)
        _rotate(self._state, self._gates, self._phases, self._real, self._imaginary)
        if self._copies == 2:
            return np.maximum(self._real[:: (1 << self._qubits) + 1], 0)
        _square(self._real, self._imaginary)
        return self._real


@kernel
def _lay_out(layer: Array, pairs: Array, bits: Array, qubits: int, gates: Array) -> None:
    """For each bit: its a, h and b, its CZ partners as a mask, and its closing Hadamard."""
    for row in range(5):
        for bit in range(gates.shape[1]):
            gates[row, bit] = 0
    for shift in range(0, gates.shape[1], qubits):
        sign = 1 if shift + qubits == gates.shape[1] else -1
        for edge in range(len(pairs)):
            first, second = bits[pairs[edge, 0]] + shift, bits[pairs[edge, 1]] + shift
            gates[3, first] |= 1 << second
            gates[3, second] |= 1 << first
            gates[4, first] = gates[4, second] = 1
        for wire in range(len(layer)):
            bit = bits[wire] + shift
            for row in range(3):
                value = _ENTANGLED[layer[wire], row] if gates[4, bit] else _ALONE[layer[wire], row]
                gates[row, bit] = value if row == 1 else (sign * value) & 3


@kernel
def _rotate(state: Array, gates: Array, phases: Array, real: Array, imaginary: Array) -> None:
    size = len(real)
    for index in range(size):
        real[index], imaginary[index] = state[2 * index], state[2 * index + 1]
    for stage in range(2):
        # The diagonal's power of i on each basis state, built up one bit at a time.
        phases[0], active = 0, 0
        for bit in range(gates.shape[1]):
            own, partners = gates[2 * stage, bit], stage * gates[3, bit]
            low, high = phases[: 1 << bit], phases[1 << bit : 2 << bit]
            active |= own | partners
            for index in range(len(low)):
                high[index] = low[index] + own + 2 * popcount(np.uint64(index & partners))
        for index in range(size if active else 0):
            a, b, phase = real[index], imaginary[index], phases[index]
            a, b = (-b, a) if phase & 1 else (a, b)
            real[index], imaginary[index] = (-a, -b) if phase & 2 else (a, b)
        for bit in range(gates.shape[1]):
            if not gates[1 + 3 * stage, bit]:
                continue
            step = np.uint64(1 << bit)
            for part in (real, imaginary):
                if step < 16:  # A loop this short would not repay its vector instructions' set-up.
                    for pair in range(np.uint64(size // 2)):
                        first = pair + (pair & ~(step - np.uint64(1)))
                        a, b = part[first], part[first + step]
                        part[first], part[first + step] = a + b, a - b
                    continue
                for start in range(0, size, 2 << bit):
                    zeros, ones = part[start:], part[start + (1 << bit) :]
                    for index in range(1 << bit):
                        a, b = zeros[index], ones[index]
                        zeros[index], ones[index] = a + b, a - b


@kernel
def _square(real: Array, imaginary: Array) -> None:
    for index in range(len(real)):
        real[index] = real[index] * real[index] + imaginary[index] * imaginary[index]


@kernel
def _draw_sorted(probabilities: Array, gaps: Array, outcomes: Array, counts: Array) -> int:
    """Sums of exponential gaps, scaled by their total, are sorted uniform random numbers."""
    total, length = 0.0, 0.0
    for index in range(len(probabilities)):
        total += probabilities[index]
        probabilities[index] = total
    for shot in range(len(gaps)):
        length += gaps[shot]
    scale, position, outcome, found = total / length, 0.0, 0, 0
    for shot in range(len(gaps) - 1):
        position += gaps[shot]
        while probabilities[outcome] <= position * scale and probabilities[outcome] < total:
            outcome += 1
        if not found or outcomes[found - 1] != outcome:
            outcomes[found], counts[found] = outcome, 0
            found += 1
        counts[found - 1] += 1
    return found


@kernel
def _parity_means(outcomes: Array, counts: Array, masks: Array, means: Array) -> None:
    shots = 0
    for index in range(len(counts)):
        shots += counts[index]
    for word in range(len(masks)):
        odd, mask = 0, masks[word]
        for index in range(len(outcomes)):
            odd += counts[index] & -(popcount(np.uint64(outcomes[index] & mask)) & 1)
        means[word] = (shots - 2 * odd) / shots
