"""Steps towards a minimum, with the shots that each deserves and the height that is left."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.optimisation.evidence import Belief, Evidence, Prior, errors_of, wall_of
from pennylane_ht.optimisation.gradients import Gradients, Job, run_jobs
from pennylane_ht.optimisation.measured_curvature import MeasuredCurvature
from pennylane_ht.optimisation.newton import Curvature, Descent, Outlook
from pennylane_ht.optimisation.objective import Objective
from pennylane_ht.states.from_gates.tangents import Tangents

_REACH = 2.0  # How far to look for a lower energy along a flat direction, in radians.
_LONGEST_STEP = 1.5
_LEAST_ROUGHNESS = 0.2  # For the length of a step, however well the earlier ones went.
_WALLS = 3.0 ** np.arange(8)  # The multiples of the wall that are tried on a guessed curvature.
_NOISE_PART = 1.5  # What a round's noise may cost, over what the uncertain gradient costs already.
_STEADY_GROWTH, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.5, 4  # Of the shots, from round to round.
_CLEAR_GAIN = 2  # Over what the uncertain gradient costs.
_FIRST_NOISE = 0.2  # What the first round's noise may cost, over the gain that is guessed.
_FIRST_SHOTS = 100, 6  # At least so many, and at most this multiple of the fewest possible.
_PROBE_CLARITY, _LONGEST_PROBE = 8, 0.5  # In standard errors of the gradient, and in radians.
_ALIGNING_STEPS = 3
_ROUNDING = 1e-9


class _Move(NamedTuple):
    """From one measured point to the next, with its likely errors and the guess at its start."""

    step: Array
    errors: Array
    tangents: Tangents | None


class _Round(NamedTuple):
    """The shots of a gradient, shots x its covariance, and its bias on the guess."""

    shots: int
    unit_noise: Array
    bias: Array


class Residual(NamedTuple):
    """What the shots say of the gradient that is left at x, in the units of x.

    Attributes:
        own: From this run's shots alone.
        with_prior: From those of earlier runs too.
        bias: The size of each component's bias, from the words that were left out.
        scatter: The variance that the noise has left in each x.
        is_guessed: Whether a guess has matched the device.
        offset: The step from x to that guess.
    """

    own: Belief
    with_prior: Prior
    bias: Array
    scatter: Array
    is_guessed: bool
    offset: Array


class Descender:
    """The state of one optimisation.

    Attributes:
        shots: Those spent so far.
        words: Those of the latest gradient.
        remaining: The estimated height of ``x`` above the minimum.
        residual: The gradient there, once a step has been taken.
        is_checked: Whether shots have borne out the curvature, on which that height rests.
        prior: What a checked run on a similar objective says of the first gradient, in x's units.
        next_shots: What the next round deserves.
        next_remaining: The height that it is expected to leave.
    """

    def __init__(self, objective: Objective, gradients: Gradients, x: Array, error: float) -> None:
        self.x, self.shots, self.words, self.is_checked = x, 0, 0, False
        self.residual: Residual | None = None
        self.prior: Prior | None = None
        self.remaining, self.next_shots, self.next_remaining = np.inf, 0, np.inf
        self._objective, self._gradients, self._error = objective, gradients, error
        self._past: tuple[Evidence, _Move, Outlook] | None = None
        self._measured: MeasuredCurvature | None = None
        self._probe = np.zeros(len(self.x))  # From x to where the next gradient is measured.

    def advance(self, most: int) -> bool:
        """Measure the gradient and take a step, unless that needs more than so many shots."""
        point, ways = self._gradients.at(self.x + self._probe * self._gradients.units)
        size = float(np.linalg.norm(point.observable.coefficients)) or self._error
        is_guessed = self._objective.is_linear and self._gradients.offset is not None
        tangents = ways.tangents if is_guessed else None
        curvature = None if tangents is None else Curvature(tangents.curvature, _ROUNDING * size)
        outlook = self._outlook(tangents, curvature, size)
        spent = self._gradients.choose_mitigation(point, ways, outlook, most)
        self.shots, most = self.shots + spent, most - spent
        job = self._gradients.job(point, ways, outlook)
        if job.least_shots > most:
            return False
        shots = min(max(self.next_shots or _first_shots(job, outlook), job.least_shots), most)
        ((gradient, noise),), spent = run_jobs([job], shots)
        self.shots, self.words = self.shots + spent, job.words
        noise += np.eye(len(noise)) * _ROUNDING * (noise.diagonal().mean() + _ROUNDING * size**2)
        latest = _Round(shots, noise * spent, job.bias)
        if curvature is None:
            # Where the curvature passes through zero, the gradient shows how large it gets.
            typical = self._measured.curvature.typical if self._measured else size
            cost = latest.unit_noise.trace() / (typical**2 + np.mean(gradient**2))
            if (
                curvature := self._measured_curvature(point.x, outlook, cost, most - spent)
            ) is None:
                return False

        noise += np.diag(job.bias**2)
        if self._past is None:
            prior = self.prior if tangents is not None else None
            prior = prior and prior._replace(gradient=prior.gradient.scaled(self._gradients.units))
            evidence, self.is_checked = Evidence(gradient, noise, prior), prior is not None
        else:
            evidence, move, _ = self._past
            if tangents is None or move.tangents is None:
                change = curvature.matrix @ move.step
            else:  # The integral of the guessed curvature along the step.
                change = tangents.gradient - move.tangents.gradient
            evidence.add(move.step, change, move.errors, gradient, noise)
        if tangents is not None and evidence.is_refuted:
            self._gradients.offset, self._past, self.is_checked = None, None, False
            self.remaining, self._probe = np.inf, 0 * self._probe
            return self.advance(most - spent)
        if tangents is not None:
            tangents = self._aligned(tangents, evidence, curvature.doubt)
            curvature = Curvature(tangents.curvature, curvature.doubt)
        self.is_checked |= tangents is None or evidence.knows_scale or bool(self._probe.any())
        self._step(point.x, evidence, curvature, tangents, latest)
        return True

    def _step(
        self,
        x: Array,
        evidence: Evidence,
        given: Curvature,
        tangents: Tangents | None,
        latest: _Round,
    ) -> None:
        """Move on from a measured point, judge the new one, and plan the next round."""
        curvature, (mean, covariance) = evidence.corrected(given), evidence.gradient()
        mean = curvature.significant(mean, covariance)
        rise = None if tangents is None else lambda step: evidence.rise(step, tangents.rise(step))
        step, gain, _ = _best_step(curvature, mean, evidence.roughness, rise)
        strayed = np.diag(evidence.roughness * errors_of(step, curvature))
        mean, covariance = evidence.gradient(cautious=True)
        # Far from a minimum the quadratic form says little, so the height is sought less far away.
        _, height, inverse = evidence.corrected(given, cautious=True).height(
            mean + curvature.matrix @ step,
            covariance + strayed + np.diag(latest.bias**2),
            max(self._error / _REACH**4, gain - self._error),
        )
        units, offset = self._gradients.units, self._gradients.offset
        self.x, self.remaining = x + step * units, height
        known, change = evidence.with_prior(), curvature.matrix @ step
        self.residual = Residual(
            Belief(evidence.mean + change, evidence.covariance + strayed).scaled(1 / units),
            evidence.handed_on(
                Belief(known.mean + change, known.covariance + strayed).scaled(1 / units)
            ),
            latest.bias / units,
            np.sum(inverse @ known.covariance * inverse, axis=1) * units**2,
            tangents is not None,
            units * (0 if tangents is None or offset is None else offset),
        )

        cost = np.sum(inverse * latest.unit_noise) / 2
        unknown = np.sum(inverse * (evidence.covariance + strayed)) / 2
        # While the steps gain far more than the noise costs, more shots would be wasted.
        growth = _STEADY_GROWTH if gain > _CLEAR_GAIN * unknown else _LEAST_GROWTH
        wanted = cost / (_NOISE_PART * unknown or np.inf)
        self.next_shots = int(np.clip(wanted, growth * latest.shots, _MOST_GROWTH * latest.shots))
        if self._measured is not None:  # Beside the curvature's shots, these hardly count.
            self.next_shots = max(self.next_shots, self._measured.shots_each // 2)
        self.next_remaining = height / (1 + unknown * self.next_shots / (cost or np.inf))

        self._probe = np.zeros(len(x))
        if not self.is_checked and height < self._error:
            self._probe = _probe(curvature, 2 * evidence.covariance)
        way = step + self._probe
        move = _Move(way, errors_of(way, curvature), tangents)
        self._past = evidence, move, Outlook(inverse, min(height, gain + unknown), 0 * step)

    def _aligned(self, tangents: Tangents, evidence: Evidence, doubt: float) -> Tangents:
        """The guess, moved towards angles at which it has the measured gradient.

        On a device whose angles are off, the curvature at the tape's own would be another state's.
        """
        for _ in range(_ALIGNING_STEPS):
            if not (excess := evidence.excess(tangents.gradient)).any():
                break
            curvature = Curvature(tangents.curvature, doubt)
            excess = curvature.significant(excess, evidence.covariance)
            step = _best_step(curvature, excess, 1.0, tangents.rise).step
            tangents, self._gradients.offset = tangents.moved(step), self._gradients.offset + step
        return tangents

    def _outlook(self, tangents: Tangents | None, guess: Curvature | None, size: float) -> Outlook:
        """What to plan the round for. The step that the guess would take is never taken."""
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
        self, x: Array, outlook: Outlook, cost: float, left: int
    ) -> Curvature | None:
        known, is_near_end = self._measured, self.remaining < 3 * self._error
        if known is None or known.is_stale(x, self._gradients.units, self.shots, is_near_end):
            known = MeasuredCurvature.at(x, self._gradients, outlook, cost, self.shots, left)
            if known is None:
                return None
            self._measured, self.shots = known, known.shots
            if self._past is not None:
                self._past[0].forget_correction()
        return known.curvature


def _probe(curvature: Curvature, noise: Array) -> Array:
    """A step just long enough for the shots to show the curvature, where no real one has been."""
    step = np.random.default_rng(0).choice([-1.0, 1.0], len(noise)) / len(noise) ** 0.5
    change = curvature.matrix @ step
    clarity = np.sqrt(change @ np.linalg.solve(noise, change))
    return step * _PROBE_CLARITY / max(clarity, _PROBE_CLARITY / _LONGEST_PROBE)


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
