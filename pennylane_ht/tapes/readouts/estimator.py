"""One estimate: the readouts to run, and the weighted sum that combines their words' means.

Both the early and the late split end here. The sum is linear in the means, with no constant term:
the offset multiplies the mean of the identity. So it also turns the Jacobians of readout tapes
into the Jacobian of the estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml
from scipy import sparse

from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import Noise
from pennylane_ht.estimation.mitigation import corrected_setting, outcome_values
from pennylane_ht.planning.shots.budget import Setting
from pennylane_ht.tapes.reading.coefficients import OFFSET, Observables
from pennylane_ht.tapes.readouts.experiments import Readout
from pennylane_ht.tapes.readouts.twirling import twirled
from pennylane_ht.tapes.readouts.z_measurements import like


@dataclass(frozen=True, eq=False)
class Weights:
    """Observable j is the sum of ``(factors * c[j, columns] + constants[j]) * means``.

    The constants of each word add up to zero. They cut the variance of the observables that they
    were fitted to, and are left out for any other number of observables.
    """

    columns: Array
    factors: Array
    constants: Array | sparse.csr_array

    def take(self, entries: Array, scales: Array) -> "Weights":
        """Some of the entries, each multiplied by a number."""
        constants = self.constants[:, entries] * scales
        if sparse.issparse(constants):
            constants = sparse.csr_array(constants)
        return Weights(self.columns[entries], self.factors[entries] * scales, constants)

    def values(self, means: Any, observables: Observables) -> list[Any]:
        """Each observable's value. The means run along their first axis."""
        suited = self.constants.shape[0] == len(observables)
        if observables.is_constant and type(means) is np.ndarray and means.ndim == 1:
            width = observables.constants.shape[1]
            words = np.bincount(self.columns % width, self.factors * means, width)
            values = observables.constants @ words + (self.constants @ means if suited else 0)
            return list(values.astype(means.dtype))
        return [self._value(means, observables, row, suited) for row in range(len(observables))]

    def _value(self, means: Any, observables: Observables, row: int, suited: bool) -> Any:
        weights = self.factors * observables.constants[[row]].toarray()[0, self.columns]
        if suited:
            own = self.constants[[row]]
            weights += (own if isinstance(own, np.ndarray) else own.toarray())[0]
        if (traced := observables.traced[row]) is None:
            weights = like(weights, means)
        else:
            places = np.full(observables.constants.shape[1], -1)
            places[traced.columns] = range(len(traced.columns))
            places = places[self.columns]
            scales = qml.math.convert_like(self.factors * (places >= 0), traced.tensors)
            live = scales * traced.tensors[np.maximum(places, 0)]
            weights = live + like(weights, live)
        value = qml.math.tensordot(weights, means, axes=[[0], [0]])
        return value[()] if type(value) is np.ndarray else value


@dataclass(frozen=True, eq=False)
class Estimator:
    """Readouts with the weights of their words. It holds no tensor of any framework.

    Attributes:
        wires: The columns of the readouts' supports.
        eigenvalues: For each wire, the values of the outcomes 0 and 1, or None for +1 and -1.
        weights: One entry for each word of each readout, and a last one for the identity.
        derived: The tapes' endings that have been built from this estimator.
    """

    readouts: Sequence[Readout]
    wires: tuple[Wire, ...]
    eigenvalues: Array | None
    weights: Weights
    derived: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        settings: Sequence[Setting],
        shots: Sequence[int],
        wires: tuple[Wire, ...],
        positions: Array,
        noise: Noise | None,
    ) -> "Estimator":
        """The estimator of a plan's settings, corrected for some noise.

        ``positions`` gives each of the plan's words its column among the coefficients.
        """
        readouts = [Readout(s.circuit, n, s.supports) for s, n in zip(settings, shots, strict=True)]
        signs = np.concatenate([*(corrected_setting(s, noise, wires).signs for s in settings), [1]])
        eigenvalues = None if noise is None else outcome_values(noise, wires)
        if eigenvalues is not None and not eigenvalues.sum(axis=1).any():
            # Equal chances for both flips only scale each word, which any backend can serve.
            logs = np.log(eigenvalues[:, 0])
            signs = signs * np.exp(np.concatenate([*(s.supports @ logs for s in settings), [0]]))
            eigenvalues = None
        columns = np.concatenate([*(positions[s.indices] for s in settings), [OFFSET]])
        factors = np.concatenate([*(s.factors for s in settings), [1.0]])
        if settings and sparse.issparse(first := settings[0].constants):
            nothing = sparse.csr_array((first.shape[0], 1))
            stacked = sparse.hstack([*(s.constants for s in settings), nothing], format="csr")
            constants = sparse.csr_array(stacked * signs)
        else:
            constants = (np.concatenate([*(s.constants for s in settings), [0.0]]) * signs)[None]
        return cls(readouts, wires, eigenvalues, Weights(columns, factors * signs, constants))

    @property
    def sizes(self) -> list[int]:
        """How many words each readout has."""
        return [0 if r.supports is None else len(r.supports) for r in self.readouts]

    def values(self, means: Array, observables: Observables) -> list[Any]:
        """Each observable's value, from the means of the readouts' words, end to end."""
        return self.weights.values(np.append(means, 1.0), observables)

    def twirled(self, variants: int, rng: np.random.Generator, lot_size: int) -> "Estimator":
        """The same estimate, with each readout's shots shared among twirled forms of it."""
        readouts, entries, scales, start = [], [], [], 0
        for readout, size in zip(self.readouts, self.sizes, strict=True):
            for variant in twirled(readout, self.wires, variants, rng, lot_size):
                readouts.append(variant)
                entries.append(np.arange(start, start + size))
                scales.append(np.full(size, variant.shots / readout.shots))
            start += size
        weights = self.weights.take(np.concatenate([*entries, [start]]), np.hstack([*scales, 1]))
        return Estimator(readouts, self.wires, self.eigenvalues, weights)
