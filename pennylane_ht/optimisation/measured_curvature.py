"""The curvature from differences of measured gradients, where no state can be guessed."""

from dataclasses import dataclass

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.optimisation.gradients import Gradients, run_jobs
from pennylane_ht.optimisation.newton import Curvature, Outlook

_PROBE = 0.3  # The step of the differences.
_ERROR = 0.15  # The error to aim for in the eigenvalues, as a part of their typical size.
# It is measured again after a move this far, or this far near the end, or this growth in shots.
_STALE_DISTANCE, _STALE_AT_THE_END, _STALE_SHOTS = 0.7, 0.25, 4
_MOST_OF_BUDGET = 0.25
_LEAST_DOUBT = 1e-9  # Of the height. A constant energy has neither a curvature nor noise.


@dataclass(frozen=True, eq=False)
class MeasuredCurvature:
    """A curvature, where it was measured, the run's shots by then, and those of each gradient."""

    curvature: Curvature
    x: Array
    shots: int
    shots_each: int

    def is_stale(self, x: Array, units: Array, shots: int, is_near_end: bool) -> bool:
        """Whether a run has moved too far, or needs it more precisely."""
        limit = _STALE_AT_THE_END if is_near_end else _STALE_DISTANCE
        return bool(
            np.linalg.norm((x - self.x) / units) > limit or shots > _STALE_SHOTS * self.shots
        )

    @classmethod
    def at(
        cls, x: Array, gradients: Gradients, outlook: Outlook, cost: float, spent: int, left: int
    ) -> "MeasuredCurvature | None":
        """One job of two gradients for each angle, or None if the shots that are left are too few.

        ``cost`` is shots x the gradient's summed variances, over the typical curvature squared.
        """
        moves = (sign * step for step in _PROBE * np.diag(gradients.units) for sign in (1, -1))
        jobs = [gradients.job(*gradients.at(x + move), outlook) for move in moves]
        wanted = max(cost / (_PROBE * _ERROR) ** 2, spent / 2 / len(jobs))
        shots = int(min(wanted, _MOST_OF_BUDGET * left / len(jobs)))
        shots = max(shots, *(job.least_shots for job in jobs))
        if shots * len(jobs) > left:
            return None
        results, taken = run_jobs(jobs, shots)
        found = np.array([gradient for gradient, _ in results])
        matrix = (found[::2] - found[1::2]) / (2 * np.sin(_PROBE))
        # The largest eigenvalue of a symmetric matrix of noise.
        doubt = float(np.mean([noise.trace() for _, noise in results])) ** 0.5 / _PROBE
        curvature = Curvature((matrix + matrix.T) / 2, max(doubt, _LEAST_DOUBT * outlook.height))
        return cls(curvature, x, spent + taken, shots)
