"""A grouping problem and its answer as plain arrays, which can be sent to another machine.

Every search lowers the same cost: the sum over groups g of f_g sqrt(sum of c² in g). The noise
factor f_g is exp(error_penalty * the sum of the error rates of g's CZs). With no penalty, the
estimated shot reduction is R-hat = (sum of |c|)² / cost².
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.circuit import circuit_from_arrays
from pennylane_ht.core.connectivity import Connectivity, index_pairs
from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.solvers.problem import CircuitProblem, Solution

NO_PAIRS = np.zeros((0, 2), np.int64)
BETTER = 1 + 1e-12  # A value must rise by more than rounding to count as higher.
MAX_NOISE_EXPONENT = 200.0  # This keeps the square of a noise factor finite.
_LEAST_WEIGHT = 1e-40  # Far below rounding, but above 0, so that zero terms still join groups.


class Assignment(NamedTuple):
    """Word t is read by ``circuits[labels[t]]``."""

    labels: Array
    circuits: list[Solution]

    def members(self) -> list[Array]:
        """The words of each circuit."""
        ends = np.cumsum(np.bincount(self.labels, minlength=len(self.circuits)))
        return np.split(np.argsort(self.labels, kind="stable"), ends)[:-1]


@dataclass(frozen=True, eq=False)
class GroupingProblem:
    """Words in the order in which to try them, with their weights c², on a device graph.

    ``options`` holds no executor and no function: ``subgraphs`` and ``cutoff`` are numbers.
    """

    words: PauliTable
    weights: Array
    pairs: Array
    errors: Array
    options: SearchOptions

    @classmethod
    def on_device(
        cls, words: PauliTable, weights: Array, connectivity: Connectivity, options: SearchOptions
    ) -> "GroupingProblem":
        """A problem on the part of a device that the words use."""
        part, qubits = connectivity.restricted_to(words.wires), len(words.wires)
        edges = () if options.max_cz == 0 else part.edges
        if options.error_penalty and edges and not connectivity.errors:
            raise ValueError("error_penalty needs a connectivity with error rates for its edges")
        typical = np.median(list(connectivity.errors.values()) or [0.0])
        errors = np.array([part.errors.get(edge, typical) for edge in edges], float)
        plain = replace(options.for_qubits(qubits), executor=None, guesses=())
        numbered = PauliTable.from_bits(words.x, words.z, range(qubits))
        return cls(numbered, weights, index_pairs(edges, words.wires), errors, plain)

    @property
    def qubits(self) -> int:
        return len(self.words.wires)

    @property
    def max_cz(self) -> int:
        limit = self.options.max_cz
        return len(self.pairs) if limit is None else min(int(limit), len(self.pairs))

    @property
    def penalty(self) -> float:
        return float(self.options.error_penalty) if len(self.pairs) else 0.0

    @property
    def all_to_all(self) -> bool:
        return len(self.pairs) == self.qubits * (self.qubits - 1) // 2

    @property
    def unconstrained(self) -> bool:
        """Whether every commuting set has a circuit, whose CZs cost nothing."""
        return self.all_to_all and self.max_cz == len(self.pairs) and not self.penalty

    def of_words(self, selection: Array | slice) -> "GroupingProblem":
        """The same problem for some of its words."""
        return replace(self, words=self.words.take(selection), weights=self.weights[selection])

    def on_edges(self, selection: Array) -> "GroupingProblem":
        """The same problem on some of its edges."""
        return replace(self, pairs=self.pairs[selection], errors=self.errors[selection])

    def edge_numbers(self, pairs: Array) -> Array:
        """Where each of these pairs stands in ``self.pairs``, which is sorted."""
        weights = np.array([self.qubits, 1])
        return np.searchsorted(self.pairs @ weights, np.sort(pairs, axis=1) @ weights)

    def template_of(self, circuit: Solution) -> Array:
        """A circuit's CZs, as one flag for each edge."""
        template = np.zeros(len(self.pairs), np.uint8)
        template[self.edge_numbers(circuit.pairs)] = 1
        return template

    def templates_on(self, edges: Array, rows: Array) -> Array:
        """Templates of the whole device, from rows with one flag for each of some edges."""
        templates = np.zeros((len(rows), len(self.pairs)), np.uint8)
        templates[:, edges] = rows
        return templates

    def for_solver(self) -> CircuitProblem:
        """The same words, device and settings, in the form that a solver takes."""
        subgraphs = self.options.subgraphs_for(self.qubits)
        cutoff = self.options.cutoff_for(self.qubits)
        return CircuitProblem(
            self.words.letters(), self.pairs, self.max_cz, subgraphs, cutoff, self.options.seed
        )

    def noise_factor(self, circuit: Solution) -> float:
        """By how much a circuit's CZs raise the cost of its group."""
        if not self.penalty:
            return 1.0
        exponent = self.penalty * self.errors[self.edge_numbers(circuit.pairs)].sum()
        return np.exp(min(exponent, MAX_NOISE_EXPONENT))

    def cost(self, assignment: Assignment) -> float:
        """The sum of the groups' norms, each times its noise factor."""
        norms = np.sqrt(np.bincount(assignment.labels, self.weights, len(assignment.circuits)))
        return float(norms @ [self.noise_factor(circuit) for circuit in assignment.circuits])


def weights_of(coefficients: Array) -> Array:
    """c², scaled to at most 1 and kept above 0."""
    sizes = np.abs(coefficients)
    return np.maximum((sizes / (sizes.max(initial=0) or 1)) ** 2, _LEAST_WEIGHT)


def as_grouping(
    words: PauliTable, weights: Array, assignment: Assignment, device: Connectivity
) -> Grouping:
    """An assignment as a verified ``Grouping``, heaviest group first."""
    order = np.argsort(
        -np.bincount(assignment.labels, weights, len(assignment.circuits)), kind="stable"
    )
    circuits = [circuit_from_arrays(words.wires, *assignment.circuits[group]) for group in order]
    return Grouping(words, np.argsort(order)[assignment.labels], circuits, device)
