"""One estimate: the readouts to run, and the linear map from their words' means to its values.

The map has no constant term, since the offset multiplies the mean of the identity. So it also
turns the Jacobians of readout tapes into the Jacobian of the estimate.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy import sparse

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import Noise, cz_damping
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.estimation.correction import outcome_values
from pennylane_ht.estimation.outcomes import Tally, word_means
from pennylane_ht.planning.coverage import Matrix
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.fragments import Setting

_INTERRUPTIONS = qml.ops.MidMeasure, qml.ops.PauliMeasure, qml.Projector, qml.Snapshot


@dataclass(frozen=True, eq=False)
class Readout:
    """One readout circuit with its shots.

    Attributes:
        supports: A Boolean (words, wires) matrix of the Z-words whose means are wanted. It is
            empty where only the outcomes are.
        gates: What to run in place of ``circuit.operations()``, such as a twirled form of them.
        flips: For each wire, whether those gates invert its outcome. Backends undo that, which
            must give the outcomes of ``circuit`` on a perfect device.
    """

    circuit: ReadoutCircuit
    shots: int
    supports: Array = field(default_factory=lambda: np.zeros((0, 0), bool))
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

    def means(self, tallies: Sequence[Tally]) -> Array:
        """The means of the readouts' Z-words over their outcomes, end to end."""
        pairs = zip(tallies, self.readouts, strict=True)
        return np.concatenate([word_means(t, r.supports, self.eigenvalues) for t, r in pairs])


def is_interrupted(operations: Sequence[Operator]) -> bool:
    """Whether some gates also measure or take a snapshot, which only the device itself can do."""
    return any(isinstance(op, _INTERRUPTIONS) for op in operations)


def is_broadcast(operations: Sequence[Operator]) -> bool:
    """Whether some gates prepare a state for each entry of a batch of parameters."""
    return any(op.batch_size is not None for op in operations)


def is_single_state(operations: Sequence[Operator]) -> bool:
    """Whether some gates prepare one state, and do nothing else that a device must report."""
    return not is_interrupted(operations) and not is_broadcast(operations)


@dataclass(frozen=True, eq=False)
class Weights:
    """Observable j is the sum of ``(factors * c[j, columns] + constants[j]) * signs * means``.

    Attributes:
        columns: The word of each entry. The last of the ``width`` columns is the identity.
        constants: They add up to zero for each word, and only cut the variance of the observables
            that they were fitted to. For any other number of observables they are left out.
        signs: Those that the circuits give to the words, divided by the damping of their noise.
    """

    width: int
    columns: Array
    factors: Array
    constants: Matrix
    signs: Array

    @classmethod
    def of_identity(cls, width: int) -> "Weights":
        """For entries that are the words' own means."""
        ones = np.ones(width)
        return cls(width, np.arange(width), ones, 0 * ones[None], ones)

    def take(self, entries: Array, scales: Array) -> "Weights":
        """Some of the entries, each multiplied by a number."""
        constants = self.constants[:, entries] * scales
        return Weights(
            self.width,
            self.columns[entries],
            self.factors[entries] * scales,
            sparse.csr_array(constants) if sparse.issparse(constants) else constants,
            self.signs[entries],
        )

    def values(self, means: Array, observables: PauliSum) -> Array:
        """Each observable's value. Entries run along the first axis of the means."""
        signed = (means.T * self.signs).T
        values = observables.means(self._by_word @ signed)
        return values + self.constants @ signed if self.suit(len(values)) else values

    def of_words(self, means: Array) -> Array:
        """The mean of each word, and last that of the identity."""
        return self._by_word @ (means.T * self.signs).T

    def linear(self, observables: PauliSum) -> sparse.csr_array:
        """The (observables, entries) matrix of the map, without the constants."""
        rows = sparse.hstack([sparse.csr_array(observables.matrix), observables.offsets[:, None]])
        return sparse.csr_array(rows @ self._by_word * self.signs)

    def suit(self, count: int) -> bool:
        """Whether the constants were fitted to this many observables."""
        return self.constants.shape[0] == count

    @cached_property
    def _by_word(self) -> sparse.csc_array:
        entries = self.factors, self.columns, np.arange(len(self.columns) + 1)
        return sparse.csc_array(entries, shape=(self.width, len(self.columns)))


@dataclass(frozen=True, eq=False)
class Schedule:
    """Readouts with their shots, and the weights of their words. It holds no framework's tensors.

    Attributes:
        wires: The columns of the readouts' supports.
        eigenvalues: For each wire, the values of the outcomes 0 and 1, or None for +1 and -1.
        weights: One entry for each word of each readout, and a last one for the identity.
        tapes: The readout tapes that have been built for it, where the device needs tapes.
    """

    readouts: Sequence[Readout]
    wires: tuple[Wire, ...]
    eigenvalues: Array | None
    weights: Weights
    tapes: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        design: Design,
        settings: Sequence[Setting],
        shots: Sequence[int],
        words: PauliTable,
        noise: Noise | None,
    ) -> "Schedule":
        """Some settings of a design, for observables on ``words``, corrected for some noise."""
        wires, positions = design.terms.wires, words.find(design.terms.words)
        readouts = [Readout(s.circuit, n, s.supports) for s, n in zip(settings, shots, strict=True)]
        signs = np.concatenate([*(_undamped_signs(s, noise, wires) for s in settings), [1.0]])
        eigenvalues = None if noise is None else outcome_values(noise, wires)
        if eigenvalues is not None and not eigenvalues.sum(axis=1).any():
            # Equal probabilities for both flips only scale each word, which any backend can serve.
            logs = np.log(eigenvalues[:, 0])
            signs = signs * np.exp(np.concatenate([*(s.supports @ logs for s in settings), [0]]))
            eigenvalues = None
        columns = np.concatenate([*(positions[s.indices] for s in settings), [len(words)]])
        factors = np.concatenate([*(s.factors for s in settings), [1.0]])
        if design.terms.is_list:
            nothing = sparse.csr_array((len(design.terms.offsets), 1))
            constants = sparse.hstack([*(s.constants for s in settings), nothing], format="csr")
        else:
            constants = np.concatenate([*(s.constants for s in settings), [0.0]])[None]
        weights = Weights(len(words) + 1, columns, factors, constants, signs)
        return cls(readouts, wires, eigenvalues, weights)

    @classmethod
    def of_identity(cls, shots: int, wire: Wire, words: int) -> "Schedule":
        """One circuit that measures only the offsets, of observables with this many words."""
        readout = Readout(ReadoutCircuit(), shots, np.zeros((0, 1), bool))
        weights = Weights(words + 1, np.array([words]), np.ones(1), np.zeros((1, 1)), np.ones(1))
        return cls([readout], (wire,), None, weights)

    @property
    def shots(self) -> Array:
        """Those of each readout."""
        return np.array([readout.shots for readout in self.readouts], np.int64)

    @property
    def entries(self) -> list[Array]:
        """For each readout, the places of its words among the weights."""
        sizes = [len(readout.supports) for readout in self.readouts]
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes))[:-1]

    def rough_errors(self, observables: PauliSum) -> Array:
        """The standard errors that they would have on the maximally mixed state."""
        sizes = [len(readout.supports) for readout in self.readouts]
        weights = self.weights.linear(observables)[:, :-1]
        return np.sqrt((weights * weights) @ np.repeat(1 / self.shots, sizes))

    def with_shots(self, shots: Sequence[int]) -> "Schedule":
        """The same weights, with other shots for the readouts."""
        pairs = zip(self.readouts, shots, strict=True)
        return replace(self, readouts=[Readout(r.circuit, n, r.supports) for r, n in pairs])

    def after(self, operations: Sequence[Operator]) -> Experiment:
        """The experiment that runs the readouts after some gates."""
        return Experiment(operations, self.wires, self.readouts, self.eigenvalues)

    def values(self, means: Array, observables: PauliSum) -> Array:
        """Each observable's value, from the means of the readouts' words, end to end."""
        return self.weights.values(np.append(means, np.ones((1, *means.shape[1:])), 0), observables)


def _undamped_signs(setting: Setting, noise: Noise | None, wires: Sequence[Wire]) -> Array:
    if noise is None or not noise.cz or not setting.circuit.cz_count:
        return setting.signs
    return setting.signs / cz_damping(noise, setting.circuit, wires, setting.supports)
