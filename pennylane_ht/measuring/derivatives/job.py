"""The tasks of one gradient, and the linear map from their values to its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import sparse

from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.error_bars import Sample
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.run import Engine
from pennylane_ht.planning.shots import as_shares, whole_shots


@dataclass(frozen=True, eq=False)
class Part:
    """One task with a list of observables, or several tasks with the same shots each.

    Attributes:
        weights: A (directions, values) matrix. Each of the energies has that many values.
        deviation: Roughly the root of shots x the weighted variance of the derivatives.
    """

    tasks: Sequence[Task]
    weights: Array
    deviation: float

    def derivatives(self, samples: Sequence[Sample], energies: int) -> Array:
        """What the part adds to the (energies, directions) derivatives."""
        values = np.array([sample.values for sample in samples]).T.ravel()
        count = self.weights.shape[1]
        return values[: energies * count].reshape(energies, count) @ self.weights.T

    def covariance(self, samples: Sequence[Sample]) -> Array:
        """What it adds to the covariance of one energy's derivatives."""
        covariance = sparse.block_diag([sparse.coo_array(s.seen_covariance) for s in samples])
        return self.weights @ (covariance @ self.weights.T)


def shared_shots(parts: Sequence[Part], total: int, floors: Sequence[int]) -> list[int]:
    """The shots of each task of each part. They pass the total only if the floors do."""
    counts = np.array([len(part.tasks) for part in parts], np.int64)
    sizes = as_shares(np.array([part.deviation for part in parts]))
    return (whole_shots(sizes, total, counts * floors) // counts).tolist()


def measure_parts(
    engine: Engine, parts: Sequence[Part], shots: Sequence[Sequence[int]]
) -> list[list[tuple[Sample, ...]]]:
    """For each part and each of its totals, a sample of each task. All run in one batch."""
    pairs = zip(parts, shots, strict=True)
    tasks = [replace(task, totals=totals) for part, totals in pairs for task in part.tasks]
    samples = iter(engine.measure(tasks) if tasks else ())
    return [list(zip(*islice(samples, len(part.tasks)), strict=True)) for part in parts]
