"""Steps towards a minimum, with the shots that each deserves and the height that is left."""

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.optimisation.evidence import Evidence
from pennylane_ht.optimisation.gradients import Gradients, run_jobs
from pennylane_ht.optimisation.newton import Curvature
from pennylane_ht.optimisation.objective import Objective

_REACH = 1.0  # How far to look for a lower energy along a flat direction, in radians.
_LONGEST_STEP = 1.5
_NOISE_PART = 1.0  # A round's noise, as a part of the height that is due to what is not known.
_SIGNAL_PART = 0.2  # And as a part of the height that the next step is expected to gain.
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 4
_FIRST_SHOTS = 100
# A measured curvature: the step of its differences, its error, and when it is measured again.
_PROBE, _CURVATURE_ERROR, _STALE_DISTANCE, _STALE_SHOTS, _SURE_DISTANCE = 0.3, 0.15, 0.7, 4, 0.25


class Descender:
    """The state of one optimisation.

    Attributes:
        remaining: The estimated height of ``x`` above the minimum.
        words: Those of the latest gradient.
    """

    def __init__(self, objective: Objective, error: float) -> None:
        self.x, self.shots, self.remaining, self.words = objective.start, 0, np.inf, 0
        self._error, self._gradients = error, Gradients(objective, error)
        self._evidence: Evidence | None = None
        self._step = np.zeros(len(self.x))
        self.next_shots, self.next_remaining = _FIRST_SHOTS, np.inf
        self._measured = None

    def advance(self, most: int) -> bool:
        """Measure the gradient and take a step, unless that needs more than so many shots."""
        point, ways = self._gradients.at(self.x)
        evidence, size = self._evidence, len(self.x)
        is_guessed = (
            ways.tangents is not None and point.slopes is None and not point.is_irregular.any()
        )
        scale = float(np.linalg.norm(point.observable.coefficients)) or self._error
        if is_guessed:
            guess = ways.tangents.curvature
            own = Curvature(guess if evidence is None else evidence.corrected(guess), 1e-6 * scale)
            wall = 0.045 * own.typical if evidence is None else evidence.wall(own)
            ahead, gain, _ = own.descent(ways.tangents.gradient, wall)
            if evidence is None:
                self._inverse = own.descent(ways.tangents.gradient, wall).inverse
                self._height = gain
        else:
            ahead = np.zeros(size)
            if evidence is None:
                self._inverse, self._height = np.eye(size) / scale, scale
        job = self._gradients.job(point, ways, self._inverse, self._height, ahead)
        shots = min(max(self.next_shots, job.least_shots), most)
        if shots < job.least_shots or shots <= 0:
            return False
        ((gradient, noise),), spent = run_jobs([job], shots)
        self.shots, self.words = self.shots + spent, job.words
        noise += np.eye(size) * (1e-9 * noise.trace() / size + (1e-9 * self._error) ** 2)
        doubt = 1e-6 * scale
        if not is_guessed:
            guess, doubt = self._measured_curvature(noise * spent, scale, most - spent)
            if guess is None:
                return False
        if evidence is None:
            evidence = self._evidence = Evidence(gradient, noise + np.diag(job.bias**2))
        else:
            evidence.add(
                self._step,
                (self._guess + guess) / 2,
                self._errors,
                gradient,
                noise + np.diag(job.bias**2),
            )
        self._guess, curvature = guess, Curvature(evidence.corrected(guess), doubt)
        mean, covariance = evidence.gradient()
        step, gain, _ = curvature.descent(mean, evidence.wall(curvature))
        step *= min(1, _LONGEST_STEP / (np.linalg.norm(step) or 1))
        self._step, self._errors = step, evidence.errors_of(step, curvature)
        self.x = self.x + step * self._gradients.units

        strayed = np.diag(evidence.roughness * self._errors)
        mean = mean + curvature.matrix @ step
        wall = max(self._error, gain) / _REACH**4
        _, self.remaining, inverse = curvature.height(
            mean, covariance + strayed + np.diag(job.bias**2), wall
        )
        self._inverse, self._height = inverse, self.remaining
        cost = spent * np.sum(inverse * noise) / 2
        unknown = np.sum(inverse * (evidence.covariance + strayed)) / 2
        wanted = cost / (
            _NOISE_PART * unknown
            + _SIGNAL_PART * curvature.descent(mean, evidence.wall(curvature)).gain
        )
        self.next_shots = int(np.clip(wanted, _LEAST_GROWTH * shots, _MOST_GROWTH * shots))
        self.next_remaining = self.remaining / (1 + unknown * self.next_shots / (cost or np.inf))
        self.debug = dict(
            K=cost,
            unk=unknown,
            q=evidence.roughness,
            a=evidence._mean[-1],
            s=np.linalg.norm(step),
            gain=gain,
            bias=np.sum(inverse.diagonal() * job.bias**2) / 2,
            parts=len(job.parts),
            least=job.least_shots,
            lmin=curvature._values[0],
        )
        return True

    def _measured_curvature(self, unit_noise: Array, scale: float, most: int):
        size, old = len(self.x), self._measured
        if old is not None:
            x, shots, matrix, doubt = old
            distance = np.linalg.norm((self.x - x) / self._gradients.units)
            limit = _SURE_DISTANCE if self.remaining < 3 * self._error else _STALE_DISTANCE
            if distance < limit and self.shots < _STALE_SHOTS * shots:
                return matrix, doubt
            scale = Curvature(matrix, doubt).typical
        jobs = []
        for step in _PROBE * np.diag(self._gradients.units):
            for sign in (1, -1):
                point, ways = self._gradients.at(self.x + sign * step)
                jobs.append(
                    self._gradients.job(point, ways, self._inverse, self._height, np.zeros(size))
                )
        least = max(job.least_shots for job in jobs)
        wanted = unit_noise.trace() / (_PROBE * _CURVATURE_ERROR * scale) ** 2
        shots = max(int(min(max(wanted, self.shots / len(jobs) / 2), most / 4 / len(jobs))), least)
        if shots * len(jobs) > most:
            return (None, 0) if old is None else old[2:]
        results, spent = run_jobs(jobs, shots)
        self.shots += spent
        gradients = np.array([gradient for gradient, _ in results])
        matrix = (gradients[::2] - gradients[1::2]) / (2 * np.sin(_PROBE))
        doubt = np.sqrt(np.mean([noise.trace() for _, noise in results])) / _PROBE
        self._measured = self.x, self.shots, (matrix + matrix.T) / 2, doubt
        if self._evidence is not None:
            self._evidence.forget_correction()
        return self._measured[2:]
