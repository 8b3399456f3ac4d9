"""The pricing step of column generation: proposing circuits that would cut a plan's cost.

A circuit helps if its marginal value (see ``coefficient_splitting``) exceeds the present cost.
Good ones are found near those in use. A try keeps some of the words of one of them, puts a word
with a large Lagrange multiplier first, and then adds every further word that still has a circuit.
"""

import numpy as np

from pennylane_ht.core.circuit import ReadoutCircuit, arrays_of
from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.circuit_finder import CircuitFinder
from pennylane_ht.planning.coverage import words_read
from pennylane_ht.planning.noisy_search import devices_to_try
from pennylane_ht.planning.problem import PlanningProblem
from pennylane_ht.planning.splitting.splitter import Split, Splitter
from pennylane_ht.planning.term_classes import TermClasses
from pennylane_ht.states.symmetries import all_products

TRIES = 3  # For each candidate. More rounds, with fresh multipliers, gain more than more tries do.
_BLUR = (
    1.5  # The spread of the noise on the log of each squared multiplier, which varies the order.
)
_LEAST_KEPT = 0.3  # Of the words of the circuit that a try starts from.
_WORTHWHILE = 1 + 1e-6  # A value above the cost by less than this factor is rounding.
_KEPT, _RELATED, _LEADER = 1e3, 2e3, 4e3  # Bonuses that no logarithm of a double can reach.
_MAX_VARIANTS = 32  # Words of one class that a try may offer.
_MAX_OFFERED = 1 << 16  # Words of all classes; each try walks through every one.


class Proposer:
    """A seeded random search for circuits with a high marginal value."""

    def __init__(self, problem: PlanningProblem, splitter: Splitter, search: SearchOptions) -> None:
        self._classes, self._splitter = problem.classes, splitter
        self._words = offered_words(problem.classes)
        self._variants = len(self._words) // len(self._classes)
        self._is_noisy = problem.options.noise is not None
        devices = devices_to_try(problem.connectivity, problem.options.noise)
        self._finders = [CircuitFinder(self._words, device, search) for device in devices]
        # Each finder is chosen in proportion to the part of its tries that found a useful circuit.
        self._successes, self._tries = np.ones((2, len(self._finders)))
        self._rng = np.random.default_rng(search.seed)

    def propose(self, split: Split, count: int) -> tuple[list[ReadoutCircuit], list[Array]]:
        """Up to ``count`` new circuits that are worth some shots, and the classes they read."""
        priorities = np.sum(split.multipliers**2, axis=0) + 1e-300
        logs, bar = np.log(priorities), split.cost * _WORTHWHILE
        coverage, circuits = split.coverage, []
        seen = set(map(self._key, coverage.circuits, coverage.rows))
        parents = self._draw(np.sqrt(split.shares), count)
        for parent, leaders in zip(parents, self._draw(priorities, (count, TRIES)), strict=True):
            best, best_value, start = None, 0.0, coverage.rows[parent]
            if self._variants > 1:
                start = words_read(coverage.circuits[parent], self._words)
            for leader in leaders:
                choice = self._draw_finder()
                finder = self._finders[choice]
                found = finder.propose(self._order(logs, start, leader))
                circuit = finder.minimize_cz(found) if self._is_noisy else found.circuit
                row = np.unique(found.members // self._variants)
                if (key := self._key(circuit, row)) in seen:
                    continue
                seen.add(key)
                value = (
                    self._splitter.value(circuit, row, split.multipliers) / found.noise_factor**2
                )
                self._successes[choice] += value > bar
                if value > best_value:
                    best, best_value, start = (finder, found, circuit), value, found.members
            if best is not None and best_value > bar:
                finder, found, circuit = best
                circuits.append(circuit if self._is_noisy else finder.minimize_cz(found))
        known = set(coverage.circuits)
        circuits = [circuit for circuit in dict.fromkeys(circuits) if circuit not in known]
        return circuits, [self._classes.read_by(circuit) for circuit in circuits]

    def _key(self, circuit: ReadoutCircuit, row: Array) -> bytes:
        """Equal for circuits that are equally good. Without noise, only their words matter."""
        parts = arrays_of(circuit, self._words.wires) if self._is_noisy else (row,)
        return b"".join(part.tobytes() for part in parts)

    def _draw(self, weights: Array, shape: int | tuple[int, int]) -> Array:
        return self._rng.choice(len(weights), shape, p=weights / weights.sum())

    def _draw_finder(self) -> int:
        if len(self._finders) == 1:
            return 0
        choice = int(self._draw(self._successes / self._tries, 1)[0])
        self._tries[choice] += 1
        return choice

    def _order(self, logs: Array, start: Array, leader: int) -> Array:
        """The leader, often the words most correlated with it, part of a row, then the rest."""
        rng, flips, variants = self._rng, self._splitter.flips, self._variants
        scores = logs + _BLUR * rng.standard_normal(len(logs))
        row = start if variants == 1 else np.unique(start // variants)
        scores[row[rng.random(len(row)) < rng.uniform(_LEAST_KEPT, 1)]] += _KEPT
        if flips is not None and rng.random() < 0.5:
            scores[flips == flips[leader]] += _RELATED
        scores[leader] += _LEADER
        order = np.argsort(-scores)
        if variants == 1:
            return order
        # One word of every class comes before any second word, which would force the circuit to
        # read a symmetry. It is the one that the start reads, or else a shared random variant.
        first = np.arange(len(logs)) * variants + rng.integers(variants) * (rng.random() < 0.5)
        first[start[::-1] // variants] = start[::-1]
        return (first[order] ^ np.append(0, 1 + rng.permutation(variants - 1))[:, None]).ravel()


def offered_words(classes: TermClasses) -> PauliTable:
    """Equally many words of each class: its representative times products of short symmetries."""
    words, generators = classes.words, classes.group.words
    most = min(_MAX_VARIANTS, max(_MAX_OFFERED // len(words), 1)).bit_length() - 1
    if classes.is_trivial or not most:
        return words
    lengths = np.bitwise_count(generators.x | generators.z).sum(axis=1)
    products = all_products(generators.take(np.argsort(lengths, kind="stable")[:most]))
    x, z = words.x[:, None] ^ products.x, words.z[:, None] ^ products.z
    return PauliTable.from_bits(x.reshape(-1, x.shape[2]), z.reshape(-1, z.shape[2]), words.wires)
