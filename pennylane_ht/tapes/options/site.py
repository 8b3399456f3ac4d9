"""The edges and error rates that a tape's readouts will meet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.noise import PAULI_CHANCE_PER_INFIDELITY, Noise, cz_rates, flip_rates
from pennylane_ht.estimation.mitigation import symmetrised
from pennylane_ht.tapes.options.backend_facts import BackendFacts
from pennylane_ht.tapes.options.placement_checks import check_placement
from pennylane_ht.tapes.options.tailoring import Tailoring


@dataclass(frozen=True)
class Site:
    """Where the wires are once the state is prepared.

    Attributes:
        noise: The error rates to plan for.
        correction: The rates that are left for the estimator to divide out.
    """

    connectivity: Connectivity
    noise: Noise | None
    correction: Noise | None


def locate(
    tape: QuantumScript, wires: Sequence[Wire], measured: Sequence[Wire], tailoring: Tailoring
) -> Site:
    """The site of an observable on ``wires``, of which those with a nonzero term are measured."""
    backend, intended = tailoring.backend, _intended(tailoring, wires)
    if not tape.shots or qml.compiler.active():
        connectivity, noise = intended, tailoring.noise_on(intended, measured)
    else:
        connectivity = backend.connectivity_after(tape.operations, intended)
        if tailoring.noise is True or tailoring.readout_errors is True:
            noise = tailoring.noise_on(connectivity, measured)
        else:
            given = tailoring.noise_on(intended, measured)
            noise = noise_after(backend, tape.operations, given, intended, measured)
        if tailoring.plan is not None or tailoring.grouping is not None:
            connectivity = intended  # Their circuits are fixed, so the backend has to route them.
    backend.note_correction(noise is not None)
    correction, spares_gates = noise, backend.corrects_gates or tailoring.split.extrapolates
    if noise is not None and (backend.corrects_readout or spares_gates):
        readout = 0.0 if backend.corrects_readout else noise.readout
        correction = Noise(readout, 0.0 if spares_gates else noise.cz, noise.state)
    twirls = (tailoring.twirls and tape.shots) or backend.twirls_measurements
    return Site(connectivity, noise, symmetrised(correction) if twirls else correction)


def _intended(tailoring: Tailoring, wires: Sequence[Wire]) -> Connectivity:
    """The connectivity that the user gave, or else a pinned device's own."""
    pinned = tailoring.device_connectivity
    if pinned is not None and tailoring.has_default_connectivity:
        pinned.require_wires(wires)
        return pinned
    connectivity = tailoring.connectivity_for(wires)
    if pinned is not None:
        check_placement(connectivity, pinned, wires)
    return connectivity


def noise_after(
    backend: BackendFacts,
    operations: Sequence[Operator],
    noise: Noise | None,
    connectivity: Connectivity,
    wires: Sequence[Wire],
) -> Noise | None:
    """The rates of the measured wires after some gates, from those of the qubits they start on.

    A wire that ends on a qubit which ``noise`` does not know gets the rates that the chip reports.
    """
    if noise is None or not backend.moves_wires:
        return noise
    readout = noise.readout if isinstance(noise.readout, Mapping) else {}
    cz = noise.cz if isinstance(noise.cz, Mapping) else {}
    if not readout and not cz:
        return noise
    rated, edges = [*wires, *readout], [*connectivity.edges, *cz]
    infidelities = cz_rates(noise, edges) / PAULI_CHANCE_PER_INFIDELITY
    before = Connectivity(
        edges,
        wires=[*connectivity.wires, *rated],
        errors=dict(zip(edges, infidelities.tolist(), strict=True)),
        readout_errors=dict(zip(rated, map(tuple, flip_rates(noise, rated).tolist()), strict=True)),
    )
    after = backend.connectivity_after(operations, before).restricted_to(wires)
    moved = {edge: PAULI_CHANCE_PER_INFIDELITY * rate for edge, rate in after.errors.items()}
    return Noise(
        after.readout_errors if readout else noise.readout, moved if cz else noise.cz, noise.state
    )
