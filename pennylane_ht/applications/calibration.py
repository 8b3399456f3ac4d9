"""Measurement of a device's readout and CZ error rates.

Prepared bits give each wire's two flip probabilities, and every other outcome is corrected for
them. After k CZs with error probability e, a word on their edge has the mean (1 - 16 e / 15)^k,
times what the one-qubit gates cost. The same circuit without its CZs shows that cost. Where several
edges of one circuit share a wire, the logarithms of the means are sums over edges, and are solved
for them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pennylane_ht.applications.calibration_circuits import (
    BASES,
    STEPS,
    Probe,
    probes_for,
    shares_of,
)
from pennylane_ht.backends.base import Backend
from pennylane_ht.backends.journal import Journal, journal_for
from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.chips import resolve_connectivity
from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Connectivity, index_pairs
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import FULLY_DEPOLARISING_CZ, Noise
from pennylane_ht.core.notices import warn
from pennylane_ht.core.options import whole_number
from pennylane_ht.core.storage import FilePath
from pennylane_ht.estimation.correction import outcome_values
from pennylane_ht.estimation.outcomes import Tally
from pennylane_ht.estimation.schedule import Experiment, Readout
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.planner import Planner
from pennylane_ht.measuring.run import Engine
from pennylane_ht.measuring.site import Surroundings
from pennylane_ht.planning.shots import whole_shots
from pennylane_ht.workflow.device import untailored

_LEAST_SHOTS = 1000
# A mean must be this many standard errors above zero before its logarithm is of any use.
_SIGNAL = 4
# The repeated CZs count as removed if they show less than this part of the errors of single ones,
# and the difference is this many standard errors.
_REMOVED_PART, _REMOVED_SIGMAS = 0.25, 2.5
# Of the 15 two-qubit Paulis, 12 act on a given qubit.
_ACTING = 12 / 15
# A single CZ has three Hadamards around it, and the reference has one on each wire for each step.
_SINGLE_LAYERS = 1.5


def calibrate(
    device: qml.devices.Device,
    connectivity: ConnectivityLike,
    *,
    shots: int,
    journal: Journal | FilePath | None = None,
) -> Noise:
    """Measure a device's readout and CZ error rates, in one job of at most 32 distinct circuits.

    Each wire gets its two flip probabilities and each edge its CZ rate. Errors of one-qubit gates
    are kept out of the CZ rates. On hardware, pin the wires to the qubits that you will measure.

    Args:
        device: Any PennyLane device that can take samples.
        connectivity: The wires and edges to calibrate, in any form that ``group_terms`` takes.
            A name such as ``"line"`` spans the device's wires, and wires that the device lacks
            are left out.
        shots: The total for all circuits, at least 1,000. A flip probability r gets a standard
            error of about ``2 * sqrt(r / shots)``.
        journal: As for ``tailor_measurements``. A run that uses these rates can only be resumed
            if they come from its journal too.

    Raises:
        ValueError: If the shots are too few, there are no wires to calibrate, or a wire or edge
            is so noisy that its errors cannot be inverted.

    Warns:
        UserWarning: If the device's compiler removed repeated CZs. The rates then come from
            single CZs, and are less precise.

    Example:
        >>> perfect = qml.device("default.mixed", wires=2, seed=0)
        >>> device = qml.noise.insert(perfect, qml.AmplitudeDamping, 0.1, position="end")
        >>> noise = ht.calibrate(device, "line", shots=100_000)
        >>> [round(rate, 2) for rate in noise.readout[0]], round(noise.cz[0, 1], 2)
        ([0.0, 0.1], 0.0)
    """
    if not hasattr(device, "execute") or not hasattr(device, "wires"):
        raise TypeError(f"calibrate needs a PennyLane device, got {type(device).__name__}")
    shots = whole_number(shots, "shots", _LEAST_SHOTS)
    graph = _graph_on(device, connectivity)
    options = Options("calibrate", journal=journal_for(journal))
    return calibrate_on(options.backend_for(untailored(device)), graph, shots)


def calibrate_on(backend: Backend, connectivity: Connectivity, shots: int) -> Noise:
    """``calibrate`` with checked arguments."""
    graph = backend.connectivity_after([], connectivity)
    probes, lot = probes_for(graph), backend.lot_size(shots)
    if shots // lot < len(probes):
        raise ValueError(
            f"this device runs {lot} shots at a time, so calibrating takes {lot * len(probes)}"
        )
    # As the readouts of one experiment, the circuits share their qubits and are not optimised.
    readouts = [
        Readout(ReadoutCircuit(), lot * int(lots), gates=probe.operations, flips=probe.expected)
        for probe, lots in zip(probes, whole_shots(shares_of(probes), shots // lot), strict=True)
    ]
    engine = Engine(Options("calibrate"), Surroundings(backend, keeps_outcomes=True), Planner())
    (tallies,) = engine.sample([Experiment([], graph.wires, readouts)])
    runs = [
        (probe, Tally(bits ^ probe.expected, counts))
        for probe, (bits, counts) in zip(probes, tallies, strict=True)
    ]
    flips = dict(zip(graph.wires, map(tuple, _flip_probabilities(runs).tolist()), strict=True))
    if not graph.edges:
        return Noise(flips)
    rates = _cz_rates(runs, graph, outcome_values(Noise(flips), graph.wires))
    return Noise(flips, dict(zip(graph.edges, rates.tolist(), strict=True)))


def _graph_on(device: qml.devices.Device, connectivity: ConnectivityLike) -> Connectivity:
    own = list(device.wires or ())
    graph = resolve_connectivity(connectivity, own if isinstance(connectivity, str) else ())
    if own:
        graph = graph.restricted_to(set(own).intersection(graph.wires))
    if not graph.wires:
        raise ValueError(
            "there are no wires to calibrate: give the device wires=, and a connectivity on them"
        )
    return graph


_Runs = Sequence[tuple[Probe, Tally]]


class _Logs(NamedTuple):
    """Logarithms of dampings, NaN where there was no signal, and their variances."""

    values: Array
    variances: Array


def _flip_probabilities(runs: _Runs) -> Array:
    wrong, total = np.zeros((2, len(runs[0][0].expected), 2))
    for probe, (bits, counts) in runs:
        if probe.kind == "readout":
            prepared = np.arange(len(total)), probe.expected
            wrong[prepared] += counts @ (bits != probe.expected)
            total[prepared] += counts.sum()
    return wrong / total


def _log_means(runs: _Runs, eigenvalues: Array, words: Array) -> _Logs:
    """Of the corrected Z-words on each row of ``words``, signed so that they are ideally 1."""
    sums, squares, shots = np.zeros(len(words)), np.zeros(len(words)), 0
    for probe, (bits, counts) in runs:
        signed = eigenvalues[np.arange(len(eigenvalues)), bits] * (1.0 - 2 * probe.expected)
        values = signed[:, words].prod(axis=2)
        sums, squares = sums + counts @ values, squares + counts @ values**2
        shots += counts.sum()
    means = sums / shots
    variances = np.maximum(squares / shots - means**2, 1 / shots) / shots
    means[means < _SIGNAL * np.sqrt(variances)] = np.nan
    return _Logs(np.log(means), variances / means**2)


def _in_both_bases(runs: _Runs, eigenvalues: Array, words: Array) -> Array:
    parts = ([run for run in runs if run[0].basis == basis] for basis in BASES)
    return np.mean([_log_means(part, eigenvalues, words).values for part in parts], axis=0)


def _by_edges(runs: _Runs, kind: str) -> dict[tuple[int, ...], _Runs]:
    sets = dict.fromkeys(probe.edges for probe, _ in runs if probe.kind == kind)
    return {edges: [r for r in runs if r[0].kind == kind and r[0].edges == edges] for edges in sets}


def _repeated_logs(runs: _Runs, pairs: Array, eigenvalues: Array) -> Array:
    """For each edge of one set, the logarithm of the damping by one step."""
    qubits = np.unique(pairs)
    ends = np.searchsorted(qubits, pairs).ravel(), np.repeat(np.arange(len(pairs)), 2)
    on_wire = sparse.csr_array((np.ones(pairs.size), ends))
    # ZZ and YY pass through 3 of the 15 Paulis, and the other words through 6.
    matrix = sparse.vstack([on_wire, (on_wire.T @ on_wire > 0) / np.sqrt(2)], format="csr")
    singles, doubles = (_in_both_bases(runs, eigenvalues, w) for w in (qubits[:, None], pairs))
    logs = np.concatenate([singles, doubles / np.sqrt(2)])
    lost = np.isnan(logs)
    solution = lsqr(matrix[~lost], logs[~lost], atol=1e-12, btol=1e-12)[0] / STEPS
    return np.where(matrix.T @ lost > 0, np.nan, solution)


def _cz_rates(runs: _Runs, graph: Connectivity, eigenvalues: Array) -> Array:
    pairs = index_pairs(graph.edges, graph.wires)
    (reference,) = _by_edges(runs, "reference").values()
    layer = _in_both_bases(reference, eigenvalues, np.arange(len(graph.wires))[:, None]) / STEPS
    layer = np.nan_to_num(layer)[pairs].sum(axis=1)
    repeated, single, variances = np.full((3, len(pairs)), np.nan)
    for edges, part in _by_edges(runs, "repeated").items():
        repeated[list(edges)] = _repeated_logs(part, pairs[list(edges)], eigenvalues)
    for edges, part in _by_edges(runs, "single").items():
        single[list(edges)], variances[list(edges)] = _log_means(
            part, eigenvalues, pairs[list(edges)]
        )
    repeated, single = repeated - _ACTING * layer, single - _SINGLE_LAYERS * layer
    both = ~np.isnan(repeated + single)
    gap = (repeated - single)[both].sum() - _REMOVED_SIGMAS * np.sqrt(variances[both].sum())
    if gap > 0 and repeated[both].sum() > _REMOVED_PART * single[both].sum():
        warn(
            "the device's compiler seems to remove repeated CZs, so the CZ rates come from single "
            "ones and are less precise; switch its optimisation off, or take more shots"
        )
        # Of a graph denser than a square lattice, only some edges have a circuit with one CZ.
        tried = [edge for edges in _by_edges(runs, "single") for edge in edges]
        repeated[:] = single[both].mean()
        repeated[tried] = single[tried]
    logs = np.where(np.isnan(repeated), single, repeated)
    for index in np.flatnonzero(np.isnan(logs))[:1]:
        raise ValueError(
            f"no signal is left on the edge {graph.edges[index]!r}: take more shots, "
            "or leave the edge out of the connectivity"
        )
    return FULLY_DEPOLARISING_CZ * np.maximum(1 - np.exp(logs), 0)
