"""The work of a scan: a descent for each point, and then the shots for all energies together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pennylane.tape import QuantumScript

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.optimisation.descent import Descender
from pennylane_ht.optimisation.gradients import Gradients
from pennylane_ht.optimisation.objective import Objective
from pennylane_ht.optimisation.run import BUDGET_ENDED, Run, Step, energy_target, least_energy_shots
from pennylane_ht.scanning.link_errors import pooling_of
from pennylane_ht.scanning.links import chain_length
from pennylane_ht.scanning.points import Link, ScanPoint, Solution, cause_of
from pennylane_ht.scanning.pooling import ENERGY, TO_AFTER, TO_BEFORE, expected_saving
from pennylane_ht.scanning.readings import Meter, take_part, take_round
from pennylane_ht.scanning.starts import prior_at, start_of

_FIRST_ROUND = 0.45  # Of the last descent's shots. A warm start has no use for a smaller round.
_SAVING_AT_AN_END = 2  # The two ends of a chain take most of its shots.
_CLEARLY_ABOVE = 4  # Standard errors.
_PARTS = 0.07, 0.7, 1  # Of the missing shots, round by round.
_MOST_TOP_UPS = 6
_MARGIN = 0.99  # Of the targets, so that one top-up is usually enough.


class Sweep:
    """Spends a budget on some linked points.

    Attributes:
        fault: The first error that a point's shots have met.
    """

    def __init__(self, points: Sequence[ScanPoint], error: float) -> None:
        self._points, self._error = [point for point in points if point.objective], error
        first = self._points[0].objective
        assert first is not None
        self._budget, self._least = first.budget, least_energy_shots(first)
        self._gradients, self._last_shots = Gradients(first, error), 0
        # Every point has its own state and coefficients, so each is worth its own fit.
        options = first.engine.options
        guess = options.guesses(is_shifted=False) or options.guess
        self._engine = replace(first.engine, options=replace(options, guess=guess))
        self._redone = set[Link]()
        self.fault: Exception | None = None

    @property
    def spent(self) -> int:
        """The shots so far."""
        return sum(p.shots + (p.meter.shots if p.meter else 0) for p in self._points)

    @property
    def measured(self) -> list[ScanPoint]:
        """The points that have an energy."""
        return [point for point in self._points if point.is_measured]

    def descend(self, report: Callable[[int, int], None]) -> None:
        """Find each point's angles, and take a first round of its energy."""
        count = len(self._points)
        for done, point in enumerate(self._points):
            report(done, count)
            assert point.objective is not None
            # An earlier point still needs shots for its energy.
            self._solve(point, start_of(point, point.objective.start), count - done / 2)
        self._redo(self._is_guessed_above)

    def measure(self) -> str:
        """Bring the pooled errors down. Name the cause, in case they stay too large."""
        if not self.measured:
            return BUDGET_ENDED
        for part in _PARTS:
            self._take_round(part, is_top_up=False)
        for _ in range(_MOST_TOP_UPS):
            self._redo(self._is_measured_above)
            variances = pooling_of(self.measured, self._error).covariance.diagonal()
            if (variances <= self._targets**2).all() or not self._take_round(1, is_top_up=True):
                return BUDGET_ENDED
        return f"{_MOST_TOP_UPS} further rounds have not brought its error bar down"

    @property
    def _left(self) -> int:
        return self._budget - self.spent

    @property
    def _targets(self) -> Array:
        heights = [point.solution.remaining for point in self.measured if point.solution]
        return np.hypot([energy_target(height, self._error) for height in heights], heights)

    def _take_round(self, part: float, *, is_top_up: bool) -> bool:
        points, targets = self.measured, self._targets
        meters, now = (
            [point.meter for point in points if point.meter],
            pooling_of(points, self._error),
        )
        planned = now.for_targets(
            targets * (_MARGIN if is_top_up else 1), now.shots, now.shots.sum() + self._left
        )
        missing = planned.shots - now.shots
        if not is_top_up:
            missing = np.array([m.missing(n) for m, n in zip(meters, planned.shots, strict=True)])
        if part == _PARTS[0]:
            # The variances are still rough, so each point must allow for a larger share.
            missing = np.maximum(np.sqrt(missing * missing.max()), missing.mean()) * (missing > 0)
            part *= planned.shots.sum() / (missing.sum() or 1)
        own = np.maximum(planned.unpooled_errors, targets)
        return take_part(meters, missing, part, own, self._left)

    def _solve(self, point: ScanPoint, x: Array, shares: float) -> None:
        """Descend from x on one of so many shares of what is left. A failure keeps what it had."""
        try:
            share = int((self._left) / shares)
            # A share that buys no step is of use to no point, so the later ones go without.
            while not self._descended(point, x, share) and share < self._left:
                share = min(2 * share + self._least, self._left)
        except Exception as fault:
            point.cause, self.fault = cause_of(fault), self.fault or fault

    def _descended(self, point: ScanPoint, x: Array, budget: int) -> bool:
        objective, earlier = (
            point.objective,
            point.shots + (point.meter.shots if point.meter else 0),
        )
        assert objective is not None
        self._gradients = self._gradients.for_objective(objective)
        run = Run(objective, self._gradients, x, self._error, budget, self._least)
        descender = run.descender
        descender.prior = None if point.solution else prior_at(point, x)
        descender.next_shots = int(_FIRST_ROUND * min(self._last_shots, budget))

        def record(step: Step) -> bool:
            point.history.append(replace(step, shots=earlier + step.shots))
            return False

        try:
            cause = run.descend(record, partial(self._saving, point, descender))
        finally:
            point.shots += descender.shots
        if descender.residual is None or not np.isfinite(descender.remaining):
            return False
        meter = self._meter(point, objective, descender.x)
        shots = min(meter.least, self._left)
        # Nothing is known yet, and this weight is safe even if the point needs a whole share.
        part = shots / (shots + (self._left - shots) / len(self._points) or 1)
        take_round([meter], *np.array([[shots], [part], [self._error]]))
        point.shots += point.meter.shots if point.meter else 0
        point.solution = Solution(
            descender.x, descender.remaining, descender.residual, descender.is_checked
        )
        point.meter, point.cause, self._last_shots = meter, cause, descender.shots
        return True

    def _meter(self, point: ScanPoint, objective: Objective, x: Array) -> Meter:
        task, nothing = objective.task(x, [self._budget]), PauliSum(PauliTable(), np.zeros(0))
        changes = [link.change if link else None for link in (point.before, point.after)]
        rows = Observables.stacked(
            [task.observables, *(nothing if c is None else c for c in changes)]
        )
        # The operator is not kept, since a QNode that builds it would leave one for each point.
        tape = QuantumScript(task.tape.operations, trainable_params=task.tape.trainable_params)
        return Meter(self._engine, replace(task, tape=tape, observables=rows, wires=rows.wires))

    def _saving(self, point: ScanPoint, descender: Descender, height: float, shots: int) -> float:
        """What pooling will save, after so many more shots for the gradient."""
        ways = [link for link in (point.before, point.after) if link and link.change is not None]
        link, residual, link_error = point.before, descender.residual, height
        if link in ways and link.end.solution is not None and residual is not None:
            step = link.step_from(descender.x + (0 if residual.offset is None else residual.offset))
            variance = step @ residual.own.covariance @ step
            link_error = np.sqrt(variance / (1 + shots / (descender.shots or 1)))
        saving = expected_saving(chain_length(point), link_error, energy_target(height, self._error))
        return saving if len(ways) == 2 else min(saving, _SAVING_AT_AN_END)

    def _redo(self, is_above: Callable[[Link], bool]) -> None:
        """Start again from a neighbour's angles where those are better, once for each neighbour."""
        links = [p.after for p in reversed(self._points)] + [p.before for p in self._points]
        for link in links:
            is_open = (
                link not in self._redone and link and link.start.solution and link.end.solution
            )
            if link and is_open and is_above(link):
                self._redone.add(link)
                self._solve(link.start, link.neighbours_x, len(self._points))

    def _is_guessed_above(self, link: Link) -> bool:
        point, solution = link.start, link.start.solution
        if solution is None or not solution.is_as_guessed:
            return False
        own, other = point.guess(solution.x), point.guess(link.neighbours_x)
        return own is not None and other is not None and own[0] - other[0] > self._error / 2

    def _is_measured_above(self, link: Link) -> bool:
        if link.change is None or link.start.meter is None or link.end.meter is None:
            return False
        own, other = link.start.meter.estimate()[0], link.end.meter.estimate()[0]
        rows = [ENERGY, TO_BEFORE if link is link.start.after else TO_AFTER]
        variance = own.covariance[ENERGY, ENERGY] + other.covariance[np.ix_(rows, rows)].sum()
        excess = own.value[ENERGY] - other.value[rows].sum()
        return bool(excess > self._error / 2 + _CLEARLY_ABOVE * np.sqrt(max(variance, 0)))
