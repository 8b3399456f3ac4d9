"""What a plan is asked for: the observables, the device, and what is known of the state."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pennylane_ht.core.connectivity import Connectivity, Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.notices import warn
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.planning.covariance_model import CovarianceModel, MeasuredCovariances
from pennylane_ht.planning.coverage import Coverage, Matrix
from pennylane_ht.planning.identities import Identities, find_identities
from pennylane_ht.planning.options import PlanOptions
from pennylane_ht.planning.splitting.covariance_splitter import (
    FEW_OBSERVABLES,
    MAX_FACTORED,
    CovarianceSplitter,
)
from pennylane_ht.planning.splitting.flip_splitter import FlipSplitter
from pennylane_ht.planning.splitting.splitter import Splitter
from pennylane_ht.planning.term_classes import VANISHING, TermClasses
from pennylane_ht.states.covariances import StateModel
from pennylane_ht.states.selected_ci import correlated_state
from pennylane_ht.states.sparse_state import Reference, State
from pennylane_ht.states.symmetries import in_sector

MAX_WEIGHTS = 1 << 25  # Observables x entries of a dense matrix of weights, which takes 256 MiB.
# A list names no Hamiltonian from which to correlate a bit string, so that stays a rough guess.
_TRUST_IN_BARE_BITS = 0.9


@dataclass(frozen=True, eq=False)
class PlanningProblem:
    """What to measure, on which device, and what is known of the state.

    Attributes:
        reference: The reference of the options, placed on its wires.
        guess: A state that overrides the reference.
        measured: Covariances that override both, for the circuits that they cover.
    """

    terms: PauliSum
    connectivity: Connectivity
    options: PlanOptions
    reference: Reference | None
    guess: State | StateModel | None = None
    measured: MeasuredCovariances | None = None

    def changed(self, **fields: Any) -> "PlanningProblem":
        """A problem on the same words and symmetries, which reuses the work done for this one."""
        other = replace(self, **fields)
        kept = ["classes", "identities"] + ["state"] * fields.keys().isdisjoint(
            {"reference", "guess"}
        )
        vars(other).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return other

    def on_state(self, state: State | StateModel | None, trust: float) -> "PlanningProblem":
        """The problem for another state, which must lie in its sector. None is maximally mixed."""
        options = replace(self.options, trust=trust)
        return self.changed(options=options, reference=None, guess=state, measured=None)

    def on_covariances(
        self, coverage: Coverage, covariances: Sequence[Array], shots: Array | None = None
    ) -> "PlanningProblem":
        """The problem for a given covariance of each circuit's row, with the shots behind it."""
        seen = np.zeros(len(coverage)) if shots is None else shots
        measured = MeasuredCovariances(coverage.circuits, coverage.rows, list(covariances), seen)
        return self.changed(measured=measured)

    @property
    def is_list(self) -> bool:
        """Whether results come as arrays with an entry for each observable."""
        return self.terms.is_list

    @cached_property
    def scale(self) -> float:
        """The size of the largest coefficient. Dividing by it keeps squares within range."""
        values = self.terms.matrix.data if self.is_list else self.terms.coefficients
        return float(np.abs(values).max(initial=0)) or 1.0

    @cached_property
    def classes(self) -> TermClasses:
        """The terms as the planner sees them, with those merged that symmetries make equal."""
        return TermClasses(self.terms.words, self.options.symmetries)

    @cached_property
    def identities(self) -> Identities | None:
        """The combinations of classes whose means follow from conserved quantities."""
        return find_identities(self.terms.words, self.classes)

    @cached_property
    def coefficients(self) -> Matrix:
        """The (observables, classes) coefficients, in units of ``scale``."""
        return self.classes.gathered(self.terms.matrix / self.scale)

    @cached_property
    def sizes(self) -> Array:
        """For each class, the 2-norm of its coefficients."""
        return np.sqrt((self.coefficients * self.coefficients).sum(axis=0))

    @cached_property
    def state(self) -> State | StateModel | None:
        """The guess, or else the state that the reference stands for, within the sector."""
        if self.guess is not None or self.reference is None:
            return self.guess
        symmetries, is_bits = self.options.symmetries, self.reference.bits is not None
        state = in_sector(self.reference.state, symmetries, is_bits=is_bits)
        if not is_bits or self._has_bare_bits:
            return state
        energy = np.ones(1) @ self.terms.matrix * (self.classes.of_term != VANISHING)
        return in_sector(
            correlated_state(state, self.terms.words, energy), symmetries, is_bits=True
        )

    @property
    def _has_bare_bits(self) -> bool:
        is_bits = self.guess is None and self.reference and self.reference.bits is not None
        return bool(is_bits) and self.coefficients.shape[0] > 1

    @property
    def trust(self) -> float:
        """The weight of the state in the cost, against that of the maximally mixed state."""
        if self.guess is None and self.reference is None:
            return 0.0
        return self.options.trust * (_TRUST_IN_BARE_BITS if self._has_bare_bits else 1.0)

    @property
    def has_state(self) -> bool:
        """Whether a state or measured covariances have a say in shares and weights."""
        return (self.trust > 0 or self.measured is not None) and bool(self.sizes.any())

    @property
    def fits_weights(self) -> bool:
        """Whether the best weights take more than a fraction of each coefficient."""
        has_say = self.has_state or (self.identities is not None and bool(self.sizes.any()))
        return self.options.overlap and has_say

    def model(self) -> CovarianceModel:
        """A new model. It is not kept, as it may be large and serves only one thread."""
        state = self.state if self.has_state and self.trust > 0 else None
        return CovarianceModel(self.classes, self.options.noise, state, self.trust, self.measured)

    def splitter(self, entries: int) -> Splitter:
        """A new splitter, for coverages with about this many entries."""
        errors = self.options.precision
        count = self.coefficients.shape[0]
        arguments = self.coefficients, self.model(), errors and np.resize(errors, count)
        if not self.fits_weights:
            return Splitter(*arguments)
        is_solvable = count <= 8 * FEW_OBSERVABLES or len(self.classes) <= MAX_FACTORED
        if count == 1 or (count * entries <= MAX_WEIGHTS and is_solvable):
            return CovarianceSplitter(*arguments, self.identities)
        return FlipSplitter(*arguments)


def circuit_variances(problem: PlanningProblem, coverage: Coverage, weights: Matrix) -> Array:
    """The (observables, circuits) variances of one shot that a problem's model expects."""
    model, variances = problem.model(), np.zeros((weights.shape[0], len(coverage)))
    for g, part in enumerate(coverage.columns(weights)):
        circuit, row = coverage.circuits[g], coverage.rows[g]
        if not problem.has_state:
            variances[:, g] = part**2 @ (1 / model.precisions(circuit, row))
            continue
        for start in range(0, len(row), MAX_FACTORED):
            own = part[:, start : start + MAX_FACTORED]
            covariance = model.covariance(circuit, row[start : start + MAX_FACTORED])
            variances[:, g] += np.sum(own @ covariance * own, axis=1)
    return variances


def define_problem(
    terms: PauliSum,
    connectivity: Connectivity,
    options: PlanOptions,
    register: Sequence[Wire] = (),
    *,
    state: State | StateModel | None = None,
    trust: float | None = None,
    earlier: Reference | None = None,
) -> PlanningProblem:
    """Check that the options fit the terms, and place the reference on its wires.

    It may be given on the terms' wires, the device's, or a ``register`` such as a tape's. An
    ``earlier`` placement stays as long as it has all wires of the terms.
    """
    options.require_observables(len(terms.offsets))
    options = options if trust is None else replace(options, trust=trust)
    covers = earlier is not None and set(terms.wires) <= set(earlier.state.wires)
    reference = earlier if covers else options.reference or earlier
    if state is not None or not len(terms):
        reference = None
    if reference is not None:
        reference = _placed(reference, terms, [register, connectivity.wires])
    if reference is not None:
        in_sector(reference.state, options.symmetries, is_bits=reference.bits is not None)
    device = connectivity.restricted_to(terms.wires)
    return PlanningProblem(terms, device, options, reference, state if len(terms) else None)


def _placed(reference: Reference, terms: PauliSum, wider: list[Sequence[Wire]]) -> Reference | None:
    """The reference on its wires, or None if it fits only one observable of several."""
    try:
        return reference.placed(terms.wires, "reference", wider)
    except ValueError as error:
        matrix = sparse.csr_array(terms.matrix)
        for columns in np.split(matrix.indices, matrix.indptr[1:-1]):
            with suppress(ValueError):
                reference.placed(sorted_wires(terms.words.take(columns).support()), "", wider)
                warn(f"the reference is not used, as it does not fit all the observables: {error}")
                return None
        raise
