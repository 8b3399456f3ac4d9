"""Which way each derivative of a gradient takes: a commutator on the one state, or shifts.

If the state moves as i A |state>, the derivative is the mean of i [H, A]. Where A has few words,
that is measured as it is. Otherwise a combination of the circuit's generators stands in, which on
the guessed state does nearly the same. If it misses the norm d, the bias is at most 2 d times the
standard deviation of H. The caller decides which are close enough, and the others are shifted.
"""

from collections.abc import Hashable
from dataclasses import replace
from operator import itemgetter

import numpy as np
from pennylane.tape import QuantumScript
from scipy import sparse

from pennylane_ht.core.commutators import MAX_PRODUCTS, commutators
from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.grouping.cache import GroupingCache
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.derivatives.job import Part
from pennylane_ht.measuring.derivatives.shifts import Shifts
from pennylane_ht.measuring.planner import Planner
from pennylane_ht.measuring.run import Engine
from pennylane_ht.measuring.tuning import (
    CARRIED_PRODUCTS,
    LONG_GRADIENT,
    MOST_CARRIED_WORDS,
    NEARLY_BARE,
    RIDGE,
    SCALE_STEP,
    SPREADS,
    TRUST_FOR_LONG_LISTS,
)
from pennylane_ht.planning.options import PlanOptions
from pennylane_ht.states.from_gates.generators import TrainedCircuit
from pennylane_ht.states.from_gates.rotation_circuit import RotationCircuit
from pennylane_ht.states.from_gates.tangents import Tangents
from pennylane_ht.states.symmetries import anticommutation

_SAMPLED_AXES = 64


class _SmallCache(GroupingCache):
    """The designs of commutators are large, and their coefficients never return."""

    _kept_designs = 3


class Differentiator:
    """What gradients keep between calls: their plans, and the latest commutators.

    The decorator's circuits and state were meant for its observable, so only its options for the
    device, the search and the symmetries carry over.
    """

    def __init__(self) -> None:
        self._cache = _SmallCache()
        self._planner, self._commutators = Planner(self._cache), Memo[Hashable, Observables](2)

    def gradient(
        self,
        engine: Engine,
        tape: QuantumScript,
        observables: PauliSum,
        directions: sparse.csr_array,
        offset: Array | None = None,
    ) -> "Gradient":
        """The ways to some derivatives.

        Args:
            engine: The one that measures the observables themselves.
            tape: Its parameters are plain numbers, and the trainable ones have shift rules.
            observables: The energy, or several.
            directions: For each derivative, the rates at which those parameters change.
            offset: It asks for whole ``Tangents``, with a curvature. They are taken after this
                step in the directions, by which the device is thought to be off.
        """
        old, is_long = engine.options, len(observables) * directions.shape[0] > LONG_GRADIENT
        search = old.search
        if is_long and search.effort == "default":
            search = replace(search, effort="fast")
        options = replace(
            old.without_circuits(),
            plan_options=PlanOptions(symmetries=old.planning.symmetries, trust=old.planning.trust),
            search=search,
            learn=False,
            reports_noise=False,
            fits_circuits=search.effort == "thorough",
        )
        own = replace(engine, options=options, planner=self._planner)
        return Gradient(self, own, tape, observables, directions, offset)

    def commutators(
        self, energies: PauliSum, generators: Observables, kept: Array | None
    ) -> Observables:
        """i [H, A] for each energy in turn and each generator. ``kept`` needs one energy."""

        def build() -> Observables:
            if not energies.is_list:
                return commutators(energies, generators, kept)
            rows = (energies.matrix[[k]] for k in range(len(energies.offsets)))
            sums = (PauliSum(energies.words.take(row.indices), row.data) for row in rows)
            return Observables.stacked([commutators(own, generators) for own in sums])

        mask = None if kept is None else np.packbits(kept).tobytes()
        return self._commutators.get(
            (energies.key, generators.key, len(generators.offsets), mask), build
        )

    def deviation(self, engine: Engine, task: Task) -> float:
        """Roughly the root of shots x the summed variances, from a quick grouping."""
        terms, search = task.observables, replace(engine.options.search, effort="fast")
        if not len(terms):
            return 0.0
        graph = engine.locate(replace(task, totals=())).connectivity
        labels = self._cache._lookup(terms, graph, search, guessed=False)[1].labels_of(terms.words)
        return float(np.sqrt(len(terms.offsets) * np.bincount(labels, terms.coefficients**2)).sum())


class Gradient:
    """The derivatives of some observables in some directions, at one point.

    Attributes:
        misses: For each direction, the norm d. It is infinite where no commutator can serve.
        errors: The bias that each has on the guessed state.
        is_bare: The generators that have not been carried to the end.
        tangents: Those of the guessed state, if they were needed and within the limits.
        combination: The (directions, generators) matrix.
    """

    def __init__(
        self,
        owner: Differentiator,
        engine: Engine,
        tape: QuantumScript,
        observables: PauliSum,
        directions: sparse.csr_array,
        offset: Array | None,
    ) -> None:
        self.engine, self._owner, self._tape = engine, owner, tape
        self._observables, self._directions, count = observables, directions, directions.shape[0]
        self._shifts = Shifts(engine, tape, observables)
        self.combination, self.misses = np.eye(count), np.full(count, np.inf)
        self.errors, self.tangents = np.zeros(count), None
        self.is_bare, self._spread = np.ones(count, bool), np.zeros(count)
        self._generators = Observables.from_matrix(PauliTable(), np.zeros((count, 0)))
        trained = TrainedCircuit.of(tape, directions, observables.wires)
        if trained is None or not len(observables):
            return
        own = np.bincount(trained.rates.indices, minlength=count)
        most = np.maximum(own.clip(1), _affordable_words(trained.circuit, observables.words))
        if offset is not None and (tangents := Tangents.of(trained, observables, whole=True)):
            self.tangents = tangents = tangents.moved(offset) if offset.any() else tangents
            # Bare generators keep their words from step to step, and so their plan.
            combination, misses, _ = tangents.combination(~self.is_bare, RIDGE)
            changes = np.linalg.norm(combination - self.combination, axis=1)
            most *= changes / 2 + misses > NEARLY_BARE
        self._generators, is_exact = trained.generators(most)
        self._spread = np.diff(self._generators.matrix.indptr) / np.maximum(own, 1)
        self.is_bare = ~is_exact
        if offset is None and not is_exact.all():
            self.tangents = Tangents.of(trained, observables, whole=False)
        if self.tangents is not None and not is_exact.all():
            self.combination, self.misses, self.errors = self.tangents.combination(is_exact, RIDGE)
        self.misses[is_exact] = 0
        self.misses[abs(self.combination) @ self._unusable() > 0] = np.inf

    def parts(
        self,
        is_close: Array,
        importance: Array,
        kept: Array | None = None,
        also: PauliSum | None = None,
    ) -> tuple[list[Part], Array]:
        """The parts of the job, and a mask of the directions that take commutators.

        Args:
            is_close: The directions that may take them.
            importance: For each direction, the weight of its variance.
            kept: A (generators, terms) mask of the products to measure.
            also: Observables whose words the first part must read too.
        """
        plain = Task(self._tape, self._observables, (), self._observables.wires)
        unit = self._owner.deviation(self.engine, plain)
        options = []
        masks = {(own := is_close & (self._spread <= most)).tobytes(): own for most in SPREADS}
        for chosen in masks.values():
            first = self._commutator_part(chosen, importance, kept, also)
            sizes = np.sqrt((importance * ~chosen) @ (self._directions * self._directions))
            cost = unit * float(sizes @ self._shifts.deviations) if sizes.any() else 0.0
            options.append((cost + (first.deviation if first else 0), first, chosen))
        _, first, chosen = min(options, key=itemgetter(0))
        rest = sparse.csr_array(self._directions * ~chosen[:, None])
        second = self._shifts.part(rest, importance, unit)
        return [part for part in (first, second) if part], chosen

    def _commutator_part(
        self, chosen: Array, importance: Array, kept: Array | None, also: PauliSum | None
    ) -> Part | None:
        weights, energies = self.combination * chosen[:, None], self._observables
        used = np.flatnonzero(weights.any(axis=0))
        # In steps, so that the list and its plan stay the same while the angles move a little.
        sizes = np.sqrt(importance @ weights[:, used] ** 2)
        scales = SCALE_STEP ** np.round(np.log(sizes / sizes.max(initial=0)) / np.log(SCALE_STEP))
        found: list[PauliSum] = []
        if len(used):
            rows = self._generators.matrix[used] * scales[:, None]
            generators = Observables.from_matrix(self._generators.words, rows)
            generators = generators.take(generators.coefficients > 0)
            products = None if kept is None else kept[used]
            found.append(self._owner.commutators(energies, generators, products))
        if also is not None:
            found.append(also)
        if not sum(map(len, found)):
            return None
        observables = found[0] if also is None else Observables.stacked(found)
        wires = sorted_wires([*observables.wires, *energies.wires])
        task = Task(self._tape, observables, (), wires, most_trust=TRUST_FOR_LONG_LISTS)
        deviation = self._owner.deviation(self.engine, task) * (sizes.max(initial=0) or 1.0)
        return Part([task], weights[:, used] / scales, deviation)

    def _unusable(self) -> Array:
        """The generators on wires that the connectivity lacks, or all if they are too many."""
        words, matrix = self._generators.words, self._generators.matrix
        if matrix.nnz * len(self._observables) > MAX_PRODUCTS:
            return np.ones(matrix.shape[0])
        options = self.engine.options
        is_shape = isinstance(options.connectivity, str | None)  # It spans any wires.
        known = words.wires if is_shape else options.connectivity_for(self._observables.wires).wires
        outside = [wire not in known for wire in words.wires]
        return abs(matrix) @ words.letters()[:, outside].any(axis=1)


def _affordable_words(circuit: RotationCircuit, terms: PauliTable) -> int:
    """How many words a generator may have, judged by the terms that a typical axis meets."""
    axes = circuit.axes.take(slice(None, None, 1 + len(circuit.axes) // _SAMPLED_AXES))
    met = int(anticommutation(axes, circuit.images(terms)[1]).sum())
    return min(CARRIED_PRODUCTS * len(axes) // max(met, 1), MOST_CARRIED_WORDS)
