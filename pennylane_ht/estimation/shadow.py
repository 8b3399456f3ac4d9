"""Classical shadows: estimates of observables that are chosen after the shots were taken.

A word's estimate is its mean over the shots whose circuit reads it. The circuits are drawn
independently of the outcomes, so this is unbiased for every draw that reads the word at all. The
usual estimator divides by the expected number of such shots instead of the actual one. It then has
a further variance from the draw, which a cap on the circuits makes large.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pennylane_ht.core import storage
from pennylane_ht.core.aliases import ObservableLike
from pennylane_ht.core.circuit import IMAGE, NEGATED, arrays_of
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import (
    FULLY_DEPOLARISING_CZ,
    Noise,
    cz_rates,
    decode_noise,
    encode_noise,
)
from pennylane_ht.core.observable import Observables, read_observables
from pennylane_ht.estimation.correction import outcome_values
from pennylane_ht.estimation.error_bars import Spread, largest_steps, make_estimate
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.estimation.outcomes import Tally, counts_of, read_tally
from pennylane_ht.estimation.shadow_circuits import PairedCircuits

FORMAT_VERSION = 1


class Shadow:
    """The outcomes of random readout circuits. It comes from ``measure_shadow`` or ``Shadow.load``.

    Example:
        >>> @qml.set_shots(1000)
        ... @qml.qnode(qml.device("default.qubit", seed=0))
        ... def bell():
        ...     qml.Hadamard(0)
        ...     qml.CNOT([0, 1])
        ...     return qml.expval(qml.Z(0))
        >>> shadow = ht.measure_shadow(bell, "line")()
        >>> value, error = shadow.expval(qml.X(0) @ qml.X(1) - qml.Y(0) @ qml.Y(1))
        >>> value, round(error, 2)
        (2.0, 0.03)
    """

    def __init__(
        self, circuits: PairedCircuits, tallies: Sequence[Tally], noise: Noise | None
    ) -> None:
        self._circuits, self._noise = circuits, noise
        self._bits, self._counts = map(np.concatenate, zip(*tallies, strict=True))
        self._starts = np.cumsum([0, *(len(tally.counts) for tally in tallies)])
        self._eigenvalues = outcome_values(noise, self.wires)
        self._damping = None
        if noise is not None and noise.cz:
            first, second = circuits.edges.T
            rates = cz_rates(noise, [(self.wires[a], self.wires[b]) for a, b in circuits.edges])
            self._damping = np.ones((len(self.wires), len(self.wires)))
            self._damping[first, second] -= rates / FULLY_DEPOLARISING_CZ

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The measured wires, in wire order."""
        return self._circuits.wires

    @property
    def shots(self) -> int:
        """The number of shots."""
        return int(self._counts.sum())

    @property
    def noise(self) -> Noise | None:
        """The error rates that the estimates are corrected for."""
        return self._noise

    def expval(self, observable: ObservableLike | Sequence[ObservableLike]) -> Estimate:
        """The expectation value of a Pauli sum, or those of a list, with standard errors.

        A projector or a matrix on up to six wires is expanded into words.

        Raises:
            ValueError: If a term acts on a wire that was not measured, or no circuit reads it.
            TypeError: If the observable is not a sum of Pauli words.
        """
        given = read_observables(observable)
        terms = Observables.from_matrix(given.words, given.matrix)
        used = np.unique(terms.matrix.indices)
        words, coefficients = terms.words.take(used), terms.matrix[:, used]
        for wire in [wire for wire in words.support() if wire not in self.wires][:1]:
            raise ValueError(
                f"this shadow did not measure wire {wire!r}; its wires are {self.wires!r:.200}"
            )
        means, deviations, steps = np.zeros(len(words)), [], []
        for index, letters in enumerate(words.on_wires(self.wires).letters()):
            readers, radii, own, values = self._outcomes_of(letters)
            counts = self._counts[own]
            if not (shots := float(counts.sum())):
                raise ValueError(
                    f"this shadow cannot estimate {words.describe(index)}: none of its "
                    f"{len(self._circuits):,} circuits reads that word. Measure with more shots "
                    "and a larger max_circuits, or use plan_measurements for known observables"
                )
            means[index] = counts @ values / shots
            # One shot shows no spread. Its distance from zero is on average at least that.
            centred = values - means[index] if shots > 1 else values
            deviations.append((own, centred * np.sqrt(counts / shots / max(shots - 1, 1))))
            steps.append((readers, largest_steps(radii, means[index], shots)))
        by_outcome = coefficients @ _by_word(deviations, len(self._counts))
        by_circuit = abs(coefficients) @ _by_word(steps, len(self._circuits))
        seen = np.sqrt((by_outcome * by_outcome).sum(axis=1))
        spread = Spread(coefficients @ means, seen, by_circuit.max(axis=1).toarray().ravel())
        return make_estimate(spread, given, self.shots, partial(_covariance, by_outcome))

    def save(self, path: storage.FilePath) -> None:
        """Write versioned JSON. A failure leaves any existing file as it was."""
        parts = (np.split(array, self._starts[1:-1]) for array in (self._bits, self._counts))
        tallies = [Tally(*pair) for pair in zip(*parts, strict=True)]
        body = _encode(self._circuits, tallies, self._noise)
        storage.save_document(path, "shadow", FORMAT_VERSION, body)

    @classmethod
    def load(cls, path: storage.FilePath) -> "Shadow":
        """Read what ``save`` wrote.

        Raises:
            ValueError: If the file is damaged or comes from a newer release.
        """
        return cls(*storage.load_document(path, "shadow", FORMAT_VERSION, _decode))

    def _outcomes_of(self, letters: Array) -> tuple[Array, Array, Array, Array]:
        """A word's readers with its largest corrected value, and their outcomes with its value."""
        readers, qubits = self._circuits.reading(letters), np.flatnonzero(letters)
        layers = self._circuits.layers[np.ix_(readers, qubits)]
        factors = 1.0 - 2 * (NEGATED[layers, letters[qubits]].sum(axis=1) % 2)
        if self._damping is not None:
            partners = self._circuits.partners[np.ix_(readers, qubits)]
            factors /= self._damping[qubits, partners].prod(axis=1)
        sizes = self._starts[readers + 1] - self._starts[readers]
        rows = np.repeat(self._starts[readers + 1] - np.cumsum(sizes), sizes)
        rows += np.arange(len(rows))
        measured = IMAGE[layers, letters[qubits]] & 1
        values = self._eigenvalues[qubits, self._bits[np.ix_(rows, qubits)]]
        values = np.where(np.repeat(measured, sizes, axis=0), values, 1).prod(axis=1)
        largest = np.where(measured, np.abs(self._eigenvalues[qubits]).max(axis=1), 1).prod(axis=1)
        return readers, np.abs(factors) * largest, rows, np.repeat(factors, sizes) * values

    def __repr__(self) -> str:
        return (
            f"<Shadow: {self.shots} shots of {len(self._circuits)} circuits "
            f"on {len(self.wires)} wires>"
        )


def _by_word(rows: Sequence[tuple[Array, Array]], width: int) -> sparse.csr_array:
    """A matrix from the columns and the values in each of its rows."""
    columns, values = zip((np.zeros(0, np.int64), np.zeros(0)), *rows, strict=True)
    entries = np.concatenate(values), np.concatenate(columns), np.cumsum([*map(len, columns)])
    return sparse.csr_array(entries, (len(rows), width))


def _covariance(deviations: sparse.csr_array) -> Array:
    return (deviations @ deviations.T).toarray()


def _encode(
    circuits: PairedCircuits, tallies: Sequence[Tally], noise: Noise | None
) -> dict[str, Any]:
    """The body of a file: each circuit with the counts of its outcomes."""
    return {
        "wires": storage.encode_wires(circuits.wires),
        "noise": None if noise is None else encode_noise(noise),
        "circuits": [
            storage.encode_circuit(circuits.circuit(index), circuits.wires)
            | {"counts": counts_of(tally)}
            for index, tally in enumerate(tallies)
        ],
    }


def _decode(body: dict[str, Any]) -> tuple[PairedCircuits, list[Tally], Noise | None]:
    """The inverse of ``_encode``."""
    wires, records = storage.decode_wires(body), storage.field(body, "circuits", list)
    if not wires or not records:
        raise ValueError("it holds no measurements")
    noise = storage.field(body, "noise", dict | None)
    layers, partners, tallies = [], [], []
    for number, record in enumerate(records):
        layer, pairs = arrays_of(storage.decode_circuit(record, wires), wires)
        if len(np.unique(pairs)) < pairs.size:
            raise ValueError(f"circuit {number} has two CZs on one wire")
        partner = np.arange(len(wires), dtype=np.int16)
        partner[pairs] = pairs[:, ::-1]
        layers.append(layer)
        partners.append(partner)
        counts = storage.field(record, "counts", dict)
        tallies.append(read_tally(counts, len(wires), f"circuit {number}"))
    circuits = PairedCircuits(wires, np.array(layers), np.array(partners))
    return circuits, tallies, None if noise is None else decode_noise(noise)
