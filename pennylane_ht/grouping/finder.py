"""Single circuits on request, for callers that rank the words themselves."""

import numpy as np

from pennylane_ht.circuit import ReadoutCircuit, circuit_from_arrays
from pennylane_ht.connectivity import Connectivity
from pennylane_ht.grouping.grouper import Grouper
from pennylane_ht.grouping.job import Job
from pennylane_ht.grouping.polish import Polisher
from pennylane_ht.grouping.workspace import COMMUTATION, PROPAGATION
from pennylane_ht.jit import Array
from pennylane_ht.options import SearchOptions
from pennylane_ht.paulis import PauliTable


class CircuitFinder:
    """Grows circuits for one table of words on one device. Each thread needs its own."""

    def __init__(
        self, words: PauliTable, connectivity: Connectivity, options: SearchOptions
    ) -> None:
        self._wires = words.wires
        self._job = job = Job.on_device(words, np.ones(len(words)), connectivity, options)
        unconstrained = job.all_to_all and job.max_cz == len(job.pairs) and not job.penalty
        self._test = COMMUTATION if unconstrained else PROPAGATION
        self._grouper, self._polisher = Grouper(job, self._test), Polisher(job)

    def grow(self, order: Array, seed: int = 0) -> ReadoutCircuit:
        """Walk these distinct words in order, keeping each for which a circuit still exists."""
        listed = np.zeros(len(self._job.words), bool)
        listed[order] = True
        gains = np.zeros(len(listed))
        gains[order] = 1 / np.arange(1, len(order) + 1)
        self._grouper.set_open(listed)
        self._grouper.set_gains(gains)
        self._grouper.reseed(seed)
        _, members, circuit = self._grouper.propose(order, self._grouper.fewest_tries)
        return circuit_from_arrays(self._wires, *self._polisher.polish(members, circuit))

    def best(self, weights: Array, tries: int, seed: int = 0) -> ReadoutCircuit:
        """The circuit that reads the most weight, of ``tries`` regrowths from the heaviest word."""
        order = np.argsort(-weights, kind="stable")
        grouper = Grouper(self._job.of_words(order), self._test)
        grouper.set_gains(weights[order])
        grouper.reseed(seed)
        _, members, circuit = grouper.propose(order[:1] * 0, max(int(tries), grouper.fewest_tries))
        return circuit_from_arrays(self._wires, *self._polisher.polish(order[members], circuit))
