"""Steps towards a minimum, with the shots that each deserves and the height that is left."""

from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.optimisation.evidence import Evidence, errors_of, wall_of
from pennylane_ht.optimisation.gradients import Gradients, Job, run_jobs
from pennylane_ht.optimisation.measured_curvature import MeasuredCurvature
from pennylane_ht.optimisation.newton import Curvature, Outlook
from pennylane_ht.optimisation.objective import Objective
from pennylane_ht.states.from_gates.tangents import Tangents

_REACH = 1.0  # How far to look for a lower energy along a flat direction, in radians.
_LONGEST_STEP = 1.5
# The energy that a round's noise may cost: a multiple of what the uncertain gradient costs already,
# plus a part of what the next step is expected to gain.
_NOISE_PART, _SIGNAL_PART = 1.5, 0.2
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 4  # Of the shots, from one round to the next.
_FIRST_NOISE = 0.2  # For the first round, that energy without a guess over the guessed gain.
_FIRST_SHOTS = 100, 20  # At least so many, and at most this multiple of the fewest possible.
_ROUNDING = 1e-9


class _Move(NamedTuple):
    """The latest step, the uncorrected curvature at its start, and the errors to expect of it."""

    step: Array
    curvature: Curvature
    errors: Array


class Descender:
    """The state of one optimisation.

    Attributes:
        shots: Those spent so far.
        words: Those of the latest gradient.
        remaining: The estimated height of ``x`` above the minimum.
        next_shots: What the next round deserves.
        next_remaining: The height that it is expected to leave.
    """

    def __init__(self, objective: Objective, error: float) -> None:
        self.x, self.shots, self.words = objective.start, 0, 0
        self.remaining, self.next_shots, self.next_remaining = np.inf, 0, np.inf
        self._error, self._gradients = error, Gradients(objective, error)
        self._past: tuple[Evidence, _Move, Outlook] | None = None
        self._measured: MeasuredCurvature | None = None

    def advance(self, most: int) -> bool:
        """Measure the gradient and take a step, unless that needs more than so many shots."""
        point, ways = self._gradients.at(self.x)
        size = float(np.linalg.norm(point.observable.coefficients)) or self._error
        is_guessed = point.slopes is None and not point.is_irregular.any()
        tangents = ways.tangents if is_guessed else None
        curvature = None if tangents is None else Curvature(tangents.curvature, _ROUNDING * size)
        outlook = self._outlook(tangents, curvature, size)
        job = self._gradients.job(point, ways, outlook)
        if job.least_shots > most:
            return False
        shots = min(max(self.next_shots or _first_shots(job, outlook), job.least_shots), most)
        ((gradient, noise),), spent = run_jobs([job], shots)
        self.shots, self.words = self.shots + spent, job.words
        noise += np.eye(len(noise)) * _ROUNDING * (noise.diagonal().mean() + _ROUNDING * size**2)
        curvature = curvature or self._measured_curvature(
            outlook, noise * spent, size, most - spent
        )
        if curvature is None:
            return False
        biased = noise + np.diag(job.bias**2)
        if self._past is None:
            evidence = Evidence(gradient, biased)
        else:
            evidence, move, _ = self._past
            along = (move.curvature.matrix + curvature.matrix) / 2
            evidence.add(move.step, along, move.errors, gradient, biased)
        self._step(evidence, curvature, noise * spent, job.bias, shots)
        return True

    def _step(
        self, evidence: Evidence, given: Curvature, unit_noise: Array, bias: Array, shots: int
    ) -> None:
        """Move, and judge the new point. ``unit_noise`` is the covariance of one shot."""
        curvature, mean = evidence.corrected(given), evidence.gradient()[0]
        wall = wall_of(curvature, evidence.roughness)
        step, gain, _ = curvature.descent(mean, wall)
        step *= min(1, _LONGEST_STEP / (np.linalg.norm(step) or 1))
        move, mean = _Move(step, given, errors_of(step, curvature)), mean + curvature.matrix @ step
        strayed = np.diag(evidence.roughness * move.errors)
        # Far from a minimum the quadratic form says little, so the height is sought less far away.
        reach = max(self._error, gain) / _REACH**4
        cautious, covariance = evidence.gradient(cautious=True)
        _, height, inverse = evidence.corrected(given, cautious=True).height(
            cautious + curvature.matrix @ step, covariance + strayed + np.diag(bias**2), reach
        )
        self._past = evidence, move, Outlook(inverse, height, np.zeros(len(step)))
        self.x, self.remaining = self.x + step * self._gradients.units, height

        cost, unknown = (
            np.sum(inverse * c) / 2 for c in (unit_noise, evidence.covariance + strayed)
        )
        wanted = cost / (_NOISE_PART * unknown + _SIGNAL_PART * curvature.descent(mean, wall).gain)
        self.next_shots = int(np.clip(wanted, _LEAST_GROWTH * shots, _MOST_GROWTH * shots))
        self.next_remaining = height / (1 + unknown * self.next_shots / (cost or np.inf))
        self.debug = dict(
            K=cost,
            Kr=0,
            unk=unknown,
            q=evidence.roughness,
            a=evidence._scale,
            s=np.linalg.norm(step),
            gain=gain,
            bias=np.sum(inverse.diagonal() * bias**2) / 2,
            lmin=curvature._values[0],
            doubt=curvature.doubt,
        )

    def _outlook(self, tangents: Tangents | None, guess: Curvature | None, size: float) -> Outlook:
        """What to plan the round for. The guess's own gradient serves nothing else."""
        count = len(self.x)
        known = Outlook(np.eye(count) / size, size, np.zeros(count))
        known = known if self._past is None else self._past[2]
        if tangents is None or guess is None:
            return known
        step, gain, inverse = guess.descent(tangents.gradient, wall_of(guess, 1.0))
        if self._past is None:
            return Outlook(inverse, max(gain, self._error), step)
        return known._replace(step=step)

    def _measured_curvature(
        self, outlook: Outlook, unit_noise: Array, size: float, left: int
    ) -> Curvature | None:
        old, is_near_end = self._measured, self.remaining < 3 * self._error
        if old is None or old.is_stale(self.x, self._gradients.units, self.shots, is_near_end):
            cost = unit_noise.trace() / (size if old is None else old.curvature.typical) ** 2
            new = MeasuredCurvature.at(self.x, self._gradients, outlook, cost, self.shots, left)
            if new is None:
                return None
            self._measured, self.shots = new, new.shots
            if self._past is not None:
                self._past[0].forget_correction()
        return self._measured and self._measured.curvature


def _first_shots(job: Job, outlook: Outlook) -> int:
    least, multiple = _FIRST_SHOTS
    cost = sum(part.deviation for part in job.parts) ** 2 / 2
    return max(int(min(cost / (_FIRST_NOISE * outlook.height), multiple * job.least_shots)), least)
