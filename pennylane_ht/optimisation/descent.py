"""Steps towards a minimum, with the shots that each deserves and the height that is left."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.optimisation.evidence import Evidence, errors_of, wall_of
from pennylane_ht.optimisation.gradients import Gradients, Job, run_jobs
from pennylane_ht.optimisation.measured_curvature import MeasuredCurvature
from pennylane_ht.optimisation.newton import Curvature, Descent, Outlook
from pennylane_ht.optimisation.objective import Objective
from pennylane_ht.states.from_gates.tangents import Tangents

_REACH = 1.0  # How far to look for a lower energy along a flat direction, in radians.
_LONGEST_STEP = 1.5
_LEAST_ROUGHNESS = 0.2
_WALLS = 3.0 ** np.arange(8)  # The multiples of the wall that are tried on a guessed curvature.
_NOISE_PART = 1.5  # What a round's noise may cost, over what the uncertain gradient costs already.
_STEADY_GROWTH, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.5, 4  # Of the shots, from round to round.
_CLEAR_GAIN = 2
_FIRST_NOISE = 0.2  # For the first round, that energy without a guess over the guessed gain.
_FIRST_SHOTS = 100, 20  # At least so many, and at most this multiple of the fewest possible.
_ROUNDING = 1e-9


class _Move(NamedTuple):
    """The latest step, the errors to expect of it, and the guess at its start, if there is one."""

    step: Array
    errors: Array
    tangents: Tangents | None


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
            if tangents is None or move.tangents is None:
                change = curvature.matrix @ move.step
            else:  # The integral of the guessed curvature along the step.
                change = tangents.gradient - move.tangents.gradient
            evidence.add(move.step, change, move.errors, gradient, biased)
        self._step(evidence, curvature, tangents, noise * spent, job.bias, shots)
        return True

    def _step(
        self,
        evidence: Evidence,
        given: Curvature,
        tangents: Tangents | None,
        unit_noise: Array,
        bias: Array,
        shots: int,
    ) -> None:
        """Move, and judge the new point. ``unit_noise`` is the covariance of one shot."""
        curvature, (mean, covariance) = evidence.corrected(given), evidence.gradient()
        mean = curvature.significant(mean, covariance)
        rise = None if tangents is None else lambda step: evidence.rise(step, tangents.rise(step))
        step, gain, _ = _best_step(curvature, mean, evidence.roughness, rise)
        move = _Move(step, errors_of(step, curvature), tangents)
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
        # While the steps gain far more than the noise costs, more shots would be wasted.
        growth = _STEADY_GROWTH if gain > _CLEAR_GAIN * unknown else _LEAST_GROWTH
        wanted = cost / (_NOISE_PART * unknown or np.inf)
        self.next_shots = int(np.clip(wanted, growth * shots, _MOST_GROWTH * shots))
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
        step, gain, inverse = _best_step(guess, tangents.gradient, _LEAST_ROUGHNESS, tangents.rise)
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


def _best_step(
    curvature: Curvature, gradient: Array, roughness: float, rise: Callable[[Array], float] | None
) -> Descent:
    """Newton's step, shortened for as long as the ``rise`` beyond the first order repays that."""
    wall, found = wall_of(curvature, max(roughness, _LEAST_ROUGHNESS)), list[Descent]()
    for multiple in _WALLS[: None if rise else 1]:
        step, gain, inverse = curvature.descent(gradient, wall * multiple)
        step = step * min(1, _LONGEST_STEP / (np.linalg.norm(step) or 1))
        gain = gain if rise is None else max(-float(gradient @ step) - rise(step), 0)
        if found and 0 < found[-1].gain >= gain:
            break
        found.append(Descent(step, gain, inverse))
    return found[-1]


def _first_shots(job: Job, outlook: Outlook) -> int:
    least, multiple = _FIRST_SHOTS
    cost = sum(part.deviation for part in job.parts) ** 2 / 2
    return max(int(min(cost / (_FIRST_NOISE * outlook.height), multiple * job.least_shots)), least)
