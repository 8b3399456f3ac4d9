"""Fits of a design's circuits to the states of a batch, kept from one call to the next.

Any weights that were fixed before the shots give an unbiased estimate, so an old fit is never
wrong, only less efficient. Each use adds the distance that the state has moved to a fit's
*drift*, and the fit is made again once that passes a limit. A large step so refits at once, and
jitter around one point refits now and then.

Fits may take as long as the part of the measurement that they save. Each call earns the work of
measuring its tasks as *credit*, and each fit costs its own work divided by the part that it saves.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pennylane_ht.backends.base import Backend
from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.jit import Array
from pennylane_ht.core.sandbox import Mutable
from pennylane_ht.estimation.schedule import Schedule
from pennylane_ht.measuring.batch import Batch, Task
from pennylane_ht.measuring.tuning import (
    AVERAGED_STATES,
    DRIFT_OF_MANY,
    DRIFT_PER_DISTRUST,
    DRIFT_PER_REMAINING_VARIANCE,
    FIRST_CREDIT,
    LEAST_DRIFT_OF_ONE,
    LEAST_SAVING,
    MORE_SHOTS,
    MOST_CREDIT,
    MOST_KEPT_WEIGHTS,
    OTHER_FEE,
    QUICK_FIT,
    ROUNDS_OF_MANY,
    ROUNDS_OF_ONE,
    TOO_FAR,
    WORK_A_CIRCUIT,
    WORK_A_FIT,
    WORK_A_PAIR_OF_WORDS,
    WORK_A_SHOT,
    WORK_A_SIMULATED_SHOT,
    WORK_A_WORD,
    WORK_AN_AMPLITUDE,
)
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.fit import circuit_covariances, fit
from pennylane_ht.planning.problem import PlanningProblem
from pennylane_ht.states.from_gates.gate_angles import GateAngles
from pennylane_ht.states.sparse_state import State


@dataclass(eq=False)
class Fit(Mutable):
    """A schedule whose readouts have ``lots`` in all, and what it was fitted to.

    Attributes:
        design: Kept only for a batch of one state, since its covariances may be large.
        deviation: The standard deviation of one shot that the fit expects.
        fee_part: A circuit's fee, as a part of the price of all its shots.
    """

    schedule: Schedule
    design: Design | None
    deviation: float
    lots: int
    angles: GateAngles
    coefficients: Array
    trust: float
    fee_part: float
    drift: float = 0.0


@dataclass(frozen=True, eq=False)
class FitGroup:
    """Tasks of a batch that share one fit.

    Attributes:
        key: Names the same tasks in the next batch.
        design: The design for their terms, which assumes nothing of the state.
        tasks: Their places in the batch.
        sizes: How much each matters.
        lots: The lots of shots that each of them is expected to get.
        fee: What one more circuit adds to the bill, counted in lots.
    """

    key: Hashable
    design: Design
    tasks: Sequence[int]
    sizes: Array
    lots: int
    fee: float

    @property
    def can_be_fitted(self) -> bool:
        """False if the shots are so few that circuits are drawn at random."""
        return self.lots >= self.design.least_shots

    @property
    def work(self) -> float:
        """Roughly that of a fit to one state."""
        sizes = self.design.coverage.sizes
        return (
            WORK_A_FIT + WORK_A_CIRCUIT * len(sizes) + WORK_A_PAIR_OF_WORDS * float(sizes @ sizes)
        )

    def fitted_to(self, problem: PlanningProblem, batch: Batch, rounds: int) -> Fit:
        """A new fit of the design's circuits."""
        design = fit(self.design, problem, shots=self.lots, rounds=rounds, fee=self.fee)
        return Fit(
            batch.schedule_of(design, design.for_shots(self.lots).settings),
            design if len(batch) == 1 else None,
            design.cost**0.5,
            self.lots,
            batch.angles[self.tasks[0]],
            design.terms.coefficients,
            problem.trust,
            self.fee / self.lots,
        )

    def distance_from(self, old: Fit, batch: Batch) -> float:
        """How far the tasks are from what a fit was made for: in state, coefficients or shots."""
        least = len(old.schedule.readouts) if old.design is None else old.design.least_shots
        fees = old.fee_part, self.fee / max(self.lots, 1)
        if not least <= self.lots <= old.lots * MORE_SHOTS or max(fees) > OTHER_FEE * min(fees):
            return 1.0
        distance = batch.angles[self.tasks[0]].distance(old.angles)
        if (coefficients := self.design.terms.coefficients) is not old.coefficients:
            sizes = np.maximum(np.abs(coefficients), np.abs(old.coefficients))
            distance += float(np.abs(coefficients - old.coefficients).sum() / (sizes.sum() or 1.0))
        return distance


class GuessedFits(Mutable):
    """The fits to guessed states for one kind of batch.

    Args:
        earlier: The fits for other gates, which may have prepared nearly the same state, as before
            a step of ADAPT-VQE.
    """

    def __init__(self, earlier: "GuessedFits | None" = None) -> None:
        self._fits: dict[Hashable, Fit] = {} if earlier is None else dict(earlier._fits)
        self._credit, self._saving = FIRST_CREDIT, 1.0

    def updated(self, groups: Sequence[FitGroup], batch: Batch) -> dict[int, Fit]:
        """The fit for each task that has one which helps."""
        kept, stale = {}, []
        for group in groups:
            old = self._fits.get(group.key)
            if old is not None and old.angles.layout != batch.angles[0].layout:
                old = _for_other_gates(old, group, batch)
            distance = TOO_FAR if old is None else min(group.distance_from(old, batch), TOO_FAR)
            drift, limit = distance, _drift_limit(old, group, batch)
            if old is not None and distance < TOO_FAR:
                kept[group.key], drift = old, distance + old.drift
                old.drift = drift if batch.is_running else old.drift
            is_stale = distance > limit or drift > limit * max(group.work / QUICK_FIT, 1)
            if is_stale and group.can_be_fitted:
                stale.append((min(drift, TOO_FAR) * group.sizes.sum(), group))
        self._fits = kept
        if batch.is_running:
            earned = len(batch) * measuring_work(batch.first, batch.surroundings.backend)
            self._credit = min(self._credit + earned, MOST_CREDIT / self._saving)
        self._refit([group for _, group in sorted(stale, key=lambda entry: -entry[0])], batch)
        return {
            task: kept[group.key] for group in groups if group.key in kept for task in group.tasks
        }

    def _refit(self, groups: Sequence[FitGroup], batch: Batch) -> None:
        """Fit the most urgent groups first, as far as the credit and the memory allow."""
        held = (
            sum(len(old.schedule.weights.columns) for old in self._fits.values()) if groups else 0
        )
        savings, spent, is_paid = [], 0.0, batch.is_running and not batch.options.guess
        for number, group in enumerate(groups, 1):
            is_new = group.key not in self._fits
            if spent > MOST_CREDIT or (is_paid and self._credit <= 0):
                return
            if is_new and held > MOST_KEPT_WEIGHTS:
                continue
            problem, work = _guessed_problem(group, batch)
            if problem is None:
                self._credit -= is_paid * work / LEAST_SAVING
                return
            rounds = ROUNDS_OF_ONE if len(batch) == 1 else ROUNDS_OF_MANY
            new = self._fits[group.key] = group.fitted_to(problem, batch, rounds)
            if is_paid and number.bit_count() == 1:  # Finding the saving takes work too.
                savings.append(1 - new.deviation**2 / (_cost_on(problem, group.design) or np.inf))
                self._saving = max(float(np.mean(savings)), LEAST_SAVING)
            held += is_new * len(new.schedule.weights.columns)
            spent, self._credit = spent + work, self._credit - is_paid * work / self._saving


def measuring_work(task: Task, backend: Backend, states: int = 1) -> float:
    """Roughly what one of the ``states`` of a broadcast would take on the plain QNode."""
    words, shots = len(task.observables), sum(task.totals)
    a_shot = words * WORK_A_SIMULATED_SHOT if backend.is_simulator else WORK_A_SHOT
    return words * WORK_A_WORD / states + shots * a_shot


def _drift_limit(old: Fit | None, group: FitGroup, batch: Batch) -> float:
    if len(batch) > 1:
        return DRIFT_OF_MANY
    remaining = 0.0 if old is None else old.deviation**2 / (group.design.cost or np.inf)
    limits = DRIFT_PER_REMAINING_VARIANCE * remaining, DRIFT_PER_DISTRUST * (1 - batch.trust)
    return min(max(*limits, LEAST_DRIFT_OF_ONE), TOO_FAR / 2)


def _for_other_gates(old: Fit, group: FitGroup, batch: Batch) -> Fit | None:
    """The fit, if the batch's gates prepare nearly the state that it was made for."""
    state = None if old.design is None else old.design.problem.guess
    if not isinstance(state, State) or (guess := batch.central_guess) is None:
        return None
    distance = 1 - state.fidelity(guess.state) if isinstance(guess.state, State) else 1
    is_near = distance <= _drift_limit(old, group, batch)
    return replace(old, angles=batch.angles[0], drift=distance) if is_near else None


def _guessed_problem(group: FitGroup, batch: Batch) -> tuple[PlanningProblem | None, float]:
    """The problem for a group's states, or None without a guess, and the work of fitting to it.

    The covariances of several states are averaged by how much each matters.
    """
    design, last = group.design, len(group.tasks) - 1
    chosen = np.unique(np.linspace(0, last, AVERAGED_STATES).round().astype(int))
    guesses = [guess for k in chosen if (guess := batch.guess(group.tasks[k])) is not None]
    work = len(chosen) * group.work + WORK_AN_AMPLITUDE * sum(guess.work for guess in guesses)
    if len(guesses) < len(chosen):
        return None, work
    if len(guesses) == 1:
        return design.problem.on_state(guesses[0].state, batch.trust_in(guesses[0])), work
    found = [circuit_covariances(design, guess.state, batch.trust_in(guess)) for guess in guesses]
    weights = group.sizes[chosen] / group.sizes[chosen].sum()
    averaged = [np.tensordot(weights, own, 1) for own in zip(*found, strict=True)]
    return design.problem.on_covariances(design.coverage, averaged), work


@one_blas_thread()
def _cost_on(problem: PlanningProblem, design: Design) -> float:
    """Shots x variance of a design as it is, on a problem's state."""
    return replace(design, problem=problem, fitted_costs=None).cost
