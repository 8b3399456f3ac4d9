"""The angles of a scan's points: a descent for each, and another where the first fell short."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.measuring.batch import LostJobError
from pennylane_ht.optimisation.descent import Descender
from pennylane_ht.optimisation.evidence import Prior
from pennylane_ht.optimisation.gradients import Gradients
from pennylane_ht.optimisation.run import (
    BUDGET_ENDED,
    MOST_HEIGHT,
    Run,
    Step,
    energy_target,
    least_energy_shots,
)
from pennylane_ht.scanning.links import chain_length
from pennylane_ht.scanning.meter import Meter, take_round
from pennylane_ht.scanning.points import Link, ScanPoint, Solution, cause_of
from pennylane_ht.scanning.pooling import ENERGY, TO_AFTER, TO_BEFORE, expected_saving
from pennylane_ht.scanning.starts import prior_at, start_of

# A warm start has no use for a tiny first round. These are parts of the last descents' shots.
_FIRST_ROUND, _FIRST_ROUND_WITH_PRIOR = 0.05, 0.45
_SAVING_AT_AN_END = 2  # The two ends of a chain take most of its shots.
_CLEARLY = 4  # Standard errors.
_SHARE_ENDED = "its share of the budget ended"
_NO_CHANGE = PauliSum(PauliTable(), np.zeros(0))


class Descents:
    """Finds the angles of some linked points, within the QNode's budget.

    Attributes:
        fault: The first error that has ended a descent.
    """

    def __init__(self, points: Sequence[ScanPoint], error: float) -> None:
        self.points, self.error = points, error
        self.fault: Exception | None = None
        first = next((p for p in points if p.objective.first.observable), points[0]).objective
        self._budget, self._least = first.budget, least_energy_shots(first)
        self._gradients, self._redone = Gradients(first, error), set[Link]()
        self._last_shots = deque[int](maxlen=2)
        # Every point has its own state and coefficients, so each is worth its own fit.
        options = first.engine.options
        guess = options.guesses(is_shifted=False) or options.guess
        self._engine = replace(first.engine, options=replace(options, guess=guess))

    @property
    def spent(self) -> int:
        """The shots so far, the energies' among them."""
        return sum(point.shots for point in self.points)

    @property
    def left(self) -> int:
        """Those that may still be spent."""
        return self._budget - self.spent

    def run(self, report: Callable[[int], None]) -> None:
        """Give every point a fair share of the shots, and then more to those that need it."""
        for done, point in enumerate(self.points):
            report(done)
            # An earlier point still needs shots for its energy.
            share, x = self.left / (len(self.points) - done / 2), start_of(point)
            self._solve(point, x, share, prior_at(point, x))
            if x is not point.objective.start and self._is_above_a_fresh_start(point):
                self._solve(point, point.objective.start, min(share, self.left))
        self._redo(self._is_guessed_above)
        while short := [point for point in self.points if self._lacks_shots(point)]:
            point = min(short, key=lambda own: own.shots)
            share, spent = self.left / (len(short) + 1), self.spent
            if point.solution is None or share < point.shots:
                break
            self._solve(point, point.solution.x, share)
            if self.spent == spent:
                break
            self._redo(self._is_guessed_above)

    def redo_measured(self) -> None:
        """Start again where the energies show that a neighbour's angles are better."""
        self._redo(self._is_measured_above)

    def _solve(self, point: ScanPoint, x: Array, share: float, prior: Prior | None = None) -> None:
        """Descend from x. A point that fails keeps what it had."""
        try:
            # A share that buys no step is of use to no point, so the later ones go without.
            while not self._descended(point, x, int(share), prior) and share < self.left:
                share = min(2 * share + 1, self.left)
        except Exception as fault:
            point.gradient_shots += fault.shots if isinstance(fault, LostJobError) else 0
            point.cause, self.fault = cause_of(fault), self.fault or fault

    def _descended(self, point: ScanPoint, x: Array, share: int, prior: Prior | None) -> bool:
        objective, earlier = point.objective.scaled_at(x), point.shots
        self._gradients = self._gradients.for_objective(objective)
        run = Run(objective, self._gradients, x, self.error, share, self._least)
        descender = run.descender
        descender.prior = prior
        part = _FIRST_ROUND_WITH_PRIOR if prior else _FIRST_ROUND
        descender.next_shots = int(part * min(min(self._last_shots, default=0), share / 2))

        def record(step: Step) -> bool:
            point.history.append(replace(step, shots=earlier + step.shots))
            return False

        try:
            cause = run.descend(record, partial(self._saving, point, descender))
        finally:
            point.gradient_shots += descender.shots
        if not (np.isfinite(descender.remaining) and self.left):
            return False
        solution = self._solution(point, descender)
        if point.solution is None or self._replaces(solution, point.solution):
            point.solution, point.cause = solution, _SHARE_ENDED if cause == BUDGET_ENDED else cause
        if descender.residual and descender.residual.is_guessed:  # Others measure curvatures too.
            self._last_shots.append(descender.shots)
        return True

    def _solution(self, point: ScanPoint, descender: Descender) -> Solution:
        """The end of a descent, with a first round of its energy."""
        x, residual = descender.x, descender.residual
        assert residual is not None
        task = point.objective.task(x, [self._budget])
        changes = [link.change if link else None for link in (point.before, point.after)]
        rows = [task.observables, *(_NO_CHANGE if own is None else own for own in changes)]
        guesses = None
        if point.ansatz is not None and residual.is_guessed:
            found = [point.ansatz.guess(x + residual.offset, row) for row in rows]
            guesses = [guess for guess in found if guess] if all(found) else None
        point.meters.append(meter := Meter(self._engine, task, rows))
        shots = min(meter.least, self.left)
        # Nothing is known yet, and this weight is safe even if the point needs a whole share.
        part = shots / (shots + (self.left - shots) / len(self.points))
        take_round([meter], [shots], [part], [self.error])
        is_linked = task.observables is point.objective.observable
        state = x, descender.remaining, descender.is_checked, residual
        return Solution(*state, meter, guesses, is_linked)

    def _saving(self, point: ScanPoint, descender: Descender, height: float, shots: int) -> float:
        """What pooling will save, after so many more shots for the gradient."""
        links = [link for link in (point.before, point.after) if link and link.change is not None]
        last, residual, link_error = links and links[0].end.solution, descender.residual, height
        if last and residual is not None:
            step = links[0].fetched(last.real_x) - descender.x - residual.offset
            variance = step @ residual.own.covariance @ step
            link_error = np.sqrt(variance / (1 + shots / (descender.shots or 1)))
        saving = expected_saving(chain_length(point), link_error, energy_target(height, self.error))
        return saving if len(links) == 2 else min(saving, _SAVING_AT_AN_END)

    def _is_low(self, solution: Solution) -> bool:
        return solution.is_checked and solution.remaining <= MOST_HEIGHT * self.error

    def _lacks_shots(self, point: ScanPoint) -> bool:
        found = point.solution
        return found is not None and point.cause == _SHARE_ENDED and not self._is_low(found)

    def _replaces(self, new: Solution, old: Solution) -> bool:
        """A clearly lower energy decides, and otherwise a verdict is not given up."""
        if new.guesses is None or old.guesses is None:
            return True
        gain = old.guesses[ENERGY].energy - new.guesses[ENERGY].energy
        return gain > 0 if abs(gain) > self.error else self._is_low(new) or not self._is_low(old)

    def _is_above_a_fresh_start(self, point: ScanPoint) -> bool:
        """Past a crossing, warm starts follow the minimum that is no longer the lowest."""
        found, hamiltonian = point.solution, point.objective.observable
        if not (found and found.guesses and found.is_as_guessed and point.ansatz and hamiltonian):
            return False
        lowest = point.ansatz.lowest_from(point.objective.start, hamiltonian)
        return found.guesses[ENERGY].energy - lowest > found.remaining + 2 * self.error

    def _redo(self, is_above: Callable[[Link, Solution, Solution], bool]) -> None:
        """Start again from a neighbour's angles where those are better, once for each neighbour."""
        links = [p.after for p in reversed(self.points)] + [p.before for p in self.points]
        for link in filter(None, links):
            own, other = link.start.solution, link.end.solution
            if own and other and link not in self._redone and is_above(link, own, other):
                self._redone.add(link)
                self._solve(link.start, link.fetched(other.x), self.left / len(self.points))

    def _is_guessed_above(self, link: Link, own: Solution, other: Solution) -> bool:
        if own.guesses is None or not own.is_as_guessed:
            return False
        fetched = link.start.guess(link.fetched(other.x))
        excess = 0 if fetched is None else own.guesses[ENERGY].energy - fetched.energy
        return excess > MOST_HEIGHT * self.error

    def _is_measured_above(self, link: Link, own: Solution, other: Solution) -> bool:
        if link.change is None or not (own.is_linked and other.is_linked):
            return False
        here, there = own.meter.estimate(), other.meter.estimate()
        rows = [ENERGY, TO_BEFORE if link is link.start.after else TO_AFTER]
        variance = here.covariance[ENERGY, ENERGY] + there.covariance[np.ix_(rows, rows)].sum()
        excess = here.value[ENERGY] - there.value[rows].sum()
        return bool(excess > MOST_HEIGHT * self.error + _CLEARLY * np.sqrt(max(variance, 0)))
