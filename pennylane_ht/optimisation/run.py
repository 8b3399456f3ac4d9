"""One minimisation's budget: when its steps end, and the energy that it reports."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import Sample, estimate_from
from pennylane_ht.estimation.estimate import Estimate, Mitigation
from pennylane_ht.measuring.planner import Planner
from pennylane_ht.measuring.precision import estimate
from pennylane_ht.optimisation.descent import Descender
from pennylane_ht.optimisation.gradients import Gradients, least_shots
from pennylane_ht.optimisation.objective import Objective

BUDGET_ENDED = "the budget ended"
INTERRUPTED = "it was interrupted"

MOST_HEIGHT = 0.7  # Of the error. The height is an estimate, and the true one scatters around it.
_RESERVE = 0.1  # Of the budget, which the steps leave for the energy.
_MAX_STEPS = 200
_WITH_REFERENCE = 4.5  # On the variance: a difference of two runs, each with under half the shots.

Saving = Callable[[float, int], float]


@dataclass(frozen=True, eq=False)
class Step:
    """Where one step of ``minimize`` has led.

    Attributes:
        x: The new angles, shaped like ``x0``.
        shots: All that were spent up to it.
        remaining: The estimated height of its energy above the minimum.
        words: The Pauli words that its gradient measured.
    """

    x: Any
    shots: int
    remaining: float
    words: int


@dataclass(frozen=True, eq=False)
class Minimum:
    """The result of ``minimize``.

    Attributes:
        x: The final angles, shaped like ``x0``.
        energy: Their energy, from shots that had no say in them. It is NaN if Ctrl-C came first.
        standard_error: That of the energy.
        remaining: The estimated height of their true energy above the nearest local minimum. Far
            from one it is rough, and before the first step infinite.
        shots: All that were spent.
        converged: Whether ``hypot(standard_error, remaining)`` is within the error asked for.
        history: The steps, each with its ``x``, the ``shots`` spent up to it, its ``remaining``
            height, and the ``words`` that its gradient measured.
        mitigation: As in an ``Estimate``.
    """

    x: Any
    energy: float
    standard_error: float
    remaining: float
    shots: int
    converged: bool
    history: tuple[Step, ...] = field(repr=False)
    mitigation: Mitigation | None = field(default=None, repr=False)


def least_energy_shots(objective: Objective) -> int:
    """The fewest for one energy.

    Raises:
        ValueError: If the QNode has fewer.
    """
    # The energy's own circuits are chosen later, for the final state.
    options = replace(objective.engine.options, fits_circuits=False)
    engine = replace(objective.engine, options=options, planner=Planner())
    least = least_shots(engine, objective.task(objective.start), objective.budget)
    if least > objective.budget:
        raise ValueError(
            f"the QNode's shots are the total for the run, and one energy takes at least "
            f"{least}, got {objective.budget}"
        )
    return least


def energy_target(height: float, error: float) -> float:
    """The standard error to aim for, at a height above the minimum."""
    if height < error:
        return float(np.sqrt((error**2 - height**2) * (1 - 1e-9)))  # Rounding must not spoil it.
    # Where the height rules convergence out, an error bar far below it would be wasted.
    return max(error, height / 10) if np.isfinite(height) else error


class Run:
    """Shares a budget and an error between the steps and the final energy.

    Args:
        x: Where to start.
        least: The fewest shots for the energy.
    """

    def __init__(
        self,
        objective: Objective,
        gradients: Gradients,
        x: Array,
        error: float,
        budget: int,
        least: int,
    ) -> None:
        self._objective, self._error, self._budget = objective, error, budget
        self._gradients = gradients
        self._reserve = max(2 * least, int(_RESERVE * budget))
        self.descender = Descender(objective, gradients, x, error)
        self._history: list[Step] = []
        self._samples: list[Sample] = []
        self._variance: float | None = None

    def descend(
        self, stops: Callable[[Step], bool], saving: Saving = lambda height, shots: 1.0
    ) -> str:
        """Take steps while they are worth their shots. Name the cause, in case that is too few.

        Args:
            stops: Sees each step, and may end the descent.
            saving: The factor by which other runs will cut the energy's variance, at some height
                after so many more shots.
        """
        descender = self.descender
        for _ in range(_MAX_STEPS):
            if not descender.advance(self._left - self._reserve):
                return BUDGET_ENDED
            x, height = self._objective.shaped(descender.x), descender.remaining
            self._history.append(step := Step(x, descender.shots, height, descender.words))
            if stops(step):
                return "the callback stopped it"
            if not self._deserves_a_round(saving):
                return BUDGET_ENDED
        return f"{_MAX_STEPS} steps have not found a minimum"

    def measure_energy(self) -> Minimum:
        """Spend as few of the remaining shots as meet the error."""
        objective = self._objective
        task = objective.task(self.descender.x, [self._left])
        targets = np.array([energy_target(self.descender.remaining, self._error)])
        # Each round is fitted to the earlier ones, where the guess cannot be relied on.
        engine = replace(objective.engine, options=replace(objective.engine.options, learn=True))
        return self.result(estimate(engine, task, targets, self._samples))

    def result(self, energy: Estimate | None) -> Minimum:
        """With the final energy, or else what its rounds have shown so far."""
        descender, shots = self.descender, [sample.shots for sample in self._samples]
        is_whole = energy is not None and descender.is_checked
        if energy is None and shots:
            energy = estimate_from(self._samples, [count / sum(shots) for count in shots])
        value, bar = (np.nan, np.inf) if energy is None else energy
        converged = is_whole and bool(np.hypot(bar, descender.remaining) <= self._error)
        x, total = self._objective.shaped(descender.x), descender.shots + sum(shots)
        rest = tuple(self._history), None if energy is None else energy.mitigation
        return Minimum(x, value, bar, descender.remaining, total, converged, *rest)

    @property
    def _left(self) -> int:
        return self._budget - self.descender.shots

    def _deserves_a_round(self, saving: Saving) -> bool:
        """Whether the next round would gain more than its shots do for the energy."""
        descender = self.descender
        now, then, shots = descender.remaining, descender.next_remaining, descender.next_shots
        is_far, left = now > MOST_HEIGHT * self._error, self._left
        if not descender.is_checked or (is_far and left > 2 * (self._reserve + shots)):
            return True
        before, after = (
            self._energy_variance() / saving(*own) for own in ((now, 0), (then, shots))
        )

        def needed(variance: float, height: float) -> float:
            return variance / (self._error**2 - height**2) if height < self._error else np.inf

        if needed(before, now) < left:
            return needed(after, then) + shots < (left if is_far else needed(before, now))
        # The error is out of reach for now, so what is left goes where it cuts the error most.
        return left > shots and now**2 + before / left > then**2 + after / (left - shots)

    def _energy_variance(self) -> float:
        """Shots x variance, as the plan for the present state expects it."""
        if self._variance is None:
            task = self._objective.task(self.descender.x, [self._left])
            (assignment,) = self._objective.engine.schedule([task], is_running=False)
            self._variance = 0.0 if assignment.design is None else assignment.design.cost
            if survival := self._gradients.survival:
                self._variance *= _WITH_REFERENCE / survival.typical**2
        return self._variance
