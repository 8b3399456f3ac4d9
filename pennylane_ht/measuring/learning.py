"""Weights and shares from the outcomes of earlier calls or rounds.

A call's outcomes are taken in only after its schedule has been fixed, so no weight ever depends on
the shots that it multiplies. Earlier outcomes fade as the angles move away from theirs.
"""

import math
from collections.abc import Sequence

from pennylane_ht.core.sandbox import Mutable
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.refit import MOST_PRIOR_TRUST, SeenCovariances, prior_shots
from pennylane_ht.estimation.schedule import Readout
from pennylane_ht.measuring.batch import Batch
from pennylane_ht.measuring.fits import Fit, FitGroup
from pennylane_ht.measuring.tuning import (
    DRIFT_OF_MANY,
    FADING_DISTANCE,
    LEARNING_GROWTH,
    OBSERVED_TAPES,
    ROUNDS_OF_ONE,
    TOO_FAR,
)
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.fit import circuit_covariances
from pennylane_ht.states.covariances import StateModel
from pennylane_ht.states.from_gates.gate_angles import GateAngles
from pennylane_ht.states.sparse_state import State


class Learner(Mutable):
    """What the tasks that measure the same terms have shown of their circuits' covariances."""

    def __init__(self, design: Design, angles: GateAngles) -> None:
        self._design, self._angles, self._seen = design, angles, SeenCovariances.empty(design)
        self._places = {circuit: g for g, circuit in enumerate(design.coverage.circuits)}
        self._fit: Fit | None = None
        self._shots_behind_fit, self._calls = 0.0, 0

    def suits(self, design: Design) -> bool:
        """Whether a design has the circuits and rows that were learned about."""
        own, other = self._design.coverage, design.coverage
        return own.circuits == other.circuits and own.words.tobytes() == other.words.tobytes()

    def fit(self, group: FitGroup, batch: Batch, prior: Design) -> Fit | None:
        """The fit for the next call, or None while there is nothing to go by.

        Before any shot, a single state is taken to be the guess, or else the state of ``prior``.
        """
        old, angles = self._fit, batch.angles[group.tasks[0]]
        if not batch.is_running:  # Looking at a batch must not change what is known.
            return old if old and group.distance_from(old, batch) < TOO_FAR else None
        self._calls += 1
        step, self._angles = angles.distance(self._angles), angles
        if step:
            self._seen.fade(math.exp(-step / FADING_DISTANCE))
        shots = float(self._seen.shots.sum())
        if shots < len(self._places) or not group.can_be_fitted:
            return None
        if old is not None and (distance := group.distance_from(old, batch)) < TOO_FAR:
            old.drift += distance
            if old.drift <= DRIFT_OF_MANY and shots < LEARNING_GROWTH * self._shots_behind_fit:
                return old
        design, (state, trust) = group.design, _known_state(batch, prior)
        # However many shots there were, they are as wrong as the state has moved since.
        weights = prior_shots(trust) + step * self._seen.shots
        covariances = self._seen.blended(circuit_covariances(design, state, trust), weights)
        problem = design.problem.on_covariances(
            design.coverage, covariances, self._seen.shots.copy()
        )
        self._fit, self._shots_behind_fit = group.fitted_to(problem, batch, ROUNDS_OF_ONE), shots
        return self._fit

    def observed_tasks(self, group: FitGroup) -> Sequence[int]:
        """The tasks of a group whose outcomes are wanted in this call."""
        step = -(-len(group.tasks) // OBSERVED_TAPES)
        step += step % 2 == 0  # An even step would meet the same shift of every parameter.
        return group.tasks[self._calls % step :: step]

    def observe(self, readouts: Sequence[Readout], tallies: Sequence[Tally]) -> None:
        """Take in the outcomes of one task."""
        places = [self._places[readout.circuit] for readout in readouts]
        self._seen.add(self._design, zip(places, tallies, strict=True))


def _known_state(batch: Batch, prior: Design) -> tuple[State | StateModel | None, float]:
    if len(batch) > 1:
        return None, 0.0
    if batch.guesses and (guess := batch.central_guess) is not None:
        return guess.state, min(batch.trust_in(guess), MOST_PRIOR_TRUST)
    return prior.problem.state, min(prior.problem.trust, MOST_PRIOR_TRUST)
