"""The mean and variance of each fragment of a plan on a given state, corrected for its noise.

They are exact, with two exceptions on states too wide for a state vector. With noise or a list of
observables, such a state is cut to its largest amplitudes. And where the two readout error rates
of a qubit differ, its correlation with the other qubits is left out of the variance that they add.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, positions
from pennylane_ht.planning.coverage import Coverage, Matrix
from pennylane_ht.planning.damping import CircuitDamping, DeviceNoise
from pennylane_ht.planning.fragments import WeightedWords, measured_words
from pennylane_ht.planning.problem import PlanningProblem
from pennylane_ht.planning.term_classes import CONSTANT
from pennylane_ht.states.covariances import (
    MAX_DENSE_QUBITS,
    WALSH,
    DenseMoments,
    Moments,
    SparseMoments,
    StateModel,
    on_each_qubit,
)
from pennylane_ht.states.sparse_state import Action, State, fingerprints
from pennylane_ht.states.symmetries import xor_span

_MAX_PAIRED = 2048  # Basis states, or words of a row, of which all pairs are held at once.
_MAX_OUTCOMES = 1 << 20  # Observables x outcomes that are listed for one circuit.


def plan_statistics(
    problem: PlanningProblem,
    state: State | StateModel | None,
    coverage: Coverage,
    weights: Matrix,
    *,
    spread: bool = True,
) -> tuple[Array, Array]:
    """The (observables, circuits) means and variances. None is maximally mixed in the sector."""
    count, noise, wires = weights.shape[0], problem.options.noise, problem.terms.wires
    if not len(coverage):
        return np.zeros((count, 0)), np.zeros((count, 0))
    device = None if noise is None else DeviceNoise(noise, wires)
    identity_circuit = 0 if spread else None
    parts = measured_words(problem, coverage, weights, identity_circuit)
    if state is None:
        return _stacked([_on_mixed_state(part, device) for part in parts])
    words, rows = problem.classes.words, coverage.rows
    if problem.options.symmetries:
        listed = list(parts)
        x, z = (
            np.concatenate([p.words.x for p in listed]),
            np.concatenate([p.words.z for p in listed]),
        )
        words, parts = PauliTable.from_bits(x, z, wires), iter(listed)
        rows = np.split(np.arange(len(x)), np.cumsum([len(p.words) for p in listed]))[:-1]
    moments: Moments
    if not isinstance(state, State):
        moments = state.moments(words)
    elif device is None and count == 1:
        flat = np.concatenate([part.weights[0] * part.relative_signs for part in parts])
        flat_coverage = Coverage(coverage.circuits, rows, len(words))
        means, variances = fragment_statistics(state, words, flat_coverage, flat)
        return means[None], variances[None]
    elif device and device.is_asymmetric and count << len(state.wires) <= _MAX_OUTCOMES:
        dense = DenseMoments(state, words)
        return _stacked([_from_outcomes(dense, part, device) for part in parts])
    elif len(state) > _MAX_PAIRED and len(state.wires) <= MAX_DENSE_QUBITS:
        moments = DenseMoments(state, words)
    else:
        moments = SparseMoments(state.heaviest(_MAX_PAIRED)[0], words)
    return _stacked([_on_state(moments, *pair, device) for pair in zip(parts, rows, strict=True)])


def _stacked(results: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    means, variances = np.array(results).transpose(1, 2, 0)
    return means, np.maximum(variances, 0)


def _on_mixed_state(part: WeightedWords, device: DeviceNoise | None) -> tuple[Array, Array]:
    """Only words of one class are correlated, and only the symmetries have a mean."""
    sites = CircuitDamping(device, part.circuit, device.readout_factors(None)) if device else None
    if len(np.unique(part.classes)) == len(part.classes):
        varies = (part.classes != CONSTANT) & part.supports.any(axis=1)
        damping = sites.corrected(sites.traces(part.supports)) if sites else 1.0
        return part.weights @ ~varies, part.weights**2 @ (varies / damping**2)

    def moments(chosen: Array) -> tuple[Array, Array]:
        labels = part.classes[chosen]
        return 1.0 * (labels == CONSTANT), 1.0 * (labels[:, None] == labels)

    return _from_moments(moments, part.weights, part.supports, sites)


def _on_state(
    source: Moments, part: WeightedWords, row: Array, device: DeviceNoise | None
) -> tuple[Array, Array]:
    sites = None
    if device is not None:
        qubits = None
        if device.is_asymmetric and isinstance(source, SparseMoments | DenseMoments):
            qubits = source.qubit_means(part.circuit, part.words.wires)
        sites = CircuitDamping(device, part.circuit, device.readout_factors(qubits))

    def moments(chosen: Array) -> tuple[Array, Array]:
        means, covariance = source.mean_and_covariance(part.circuit, row[chosen])
        return means, covariance + np.outer(means, means)

    return _from_moments(moments, part.weights * part.relative_signs, part.supports, sites)


def _from_moments(
    moments: Callable[[Array], tuple[Array, Array]],
    weights: Array,
    supports: Array,
    sites: CircuitDamping | None,
) -> tuple[Array, Array]:
    """Add up the covariances of all pairs of words, two chunks of words at a time."""
    chunks = np.array_split(np.arange(len(supports)), -(-2 * len(supports) // _MAX_PAIRED))
    mean, variance = np.zeros((2, len(weights)))
    for first, second in combinations_with_replacement(chunks, 2):
        chosen = first if first is second else np.concatenate([first, second])
        means, products = moments(chosen)
        if sites is not None:
            traces = sites.traces(supports[chosen])
            damping = sites.corrected(traces)
            means = means * sites.of_products(0 * traces[:1], traces)[0] / damping
            products = products * sites.of_products(traces, traces) / np.outer(damping, damping)
        covariance = (products - np.outer(means, means))[: len(first), -len(second) :]
        form = np.sum(weights[:, first] @ covariance * weights[:, second], axis=1)
        variance += form if first is second else 2 * form
        mean += weights[:, first] @ means if first is second else 0
    return mean, variance


def _from_outcomes(
    dense: DenseMoments, part: WeightedWords, device: DeviceNoise
) -> tuple[Array, Array]:
    """List the probability of every noisy outcome, and the estimator's value on it."""
    wires = part.words.wires
    sites = CircuitDamping(device, part.circuit, np.ones(len(wires)))
    singles, half = sites.traces(np.eye(len(wires), dtype=bool)), len(wires) // 2
    damping = sites.of_products(xor_span(singles[half:]), xor_span(singles[:half])).ravel()
    means = dense.z_means(part.circuit)[xor_span(dense.masks(wires))] * damping
    probabilities = on_each_qubit(device.confusion @ WALSH / 2, means)
    counted = np.stack([np.ones_like(device.values), device.values], axis=2)
    weights = (
        part.weights
        * part.relative_signs
        * part.signs
        / sites.corrected(sites.traces(part.supports))
    )
    masks = part.supports @ (1 << np.arange(len(wires)))
    values = np.array([on_each_qubit(counted, np.bincount(masks, w, len(means))) for w in weights])
    mean = values @ probabilities
    return mean, (values - mean[:, None]) ** 2 @ probabilities


def fragment_statistics(
    state: State, words: PauliTable, coverage: Coverage, weights: Array
) -> tuple[Array, Array]:
    """The exact mean and variance of each circuit's weighted words, without noise."""
    words = words.on_wires(state.wires)
    parts = zip(coverage.circuits, coverage.rows, coverage.by_row(weights), strict=True)
    few_pairs = max(len(state), coverage.sizes.max()) <= _MAX_PAIRED
    if few_pairs and len(coverage.words) > 4 * max(len(state), 256):  # Enough to repay the table.
        paired = SparseMoments(state, words)
        results = [paired.statistics(*part) for part in parts]
    elif 1 << len(state.wires) <= min(len(state) * int(coverage.sizes.mean()), 1 << 26):
        dense = DenseMoments(state, words)
        results = [dense.statistics(*part) for part in parts]
    else:
        results = [_sparse_statistics(state, Action(words.take(row), a)) for _, row, a in parts]
    means, variances = np.array(results).T
    return means, variances


def _sparse_statistics(state: State, action: Action) -> tuple[float, float]:
    keys, image, _ = action.image(state.basis, state.amplitudes)
    found = positions(keys, fingerprints(state.basis))
    inside = np.append(image, 0)[found]
    mean = np.vdot(state.amplitudes, inside).real
    image[found[found >= 0]] = 0
    return mean, np.linalg.norm(image) ** 2 + np.linalg.norm(inside - mean * state.amplitudes) ** 2
