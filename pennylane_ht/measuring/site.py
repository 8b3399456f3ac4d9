"""What a state's readouts will meet on the device: its edges, error rates and lots of shots."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import isqrt
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.backends.base import Backend
from pennylane_ht.core.chips import read_chip, resolve_connectivity
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.noise import PAULI_PROBABILITY_PER_INFIDELITY, Noise, cz_rates, flip_rates
from pennylane_ht.estimation.correction import symmetrised
from pennylane_ht.measuring.options import Options


@dataclass(frozen=True)
class Lots:
    """A total of shots, handed out in equal lots of some ``size``."""

    total: int
    size: int

    @property
    def count(self) -> int:
        """The number of whole lots."""
        return self.total // self.size

    def shots(self, counts: Iterable[int]) -> list[int]:
        """Each circuit's shots. The one with the most lots also takes the remainder."""
        shots = [count * self.size for count in counts]
        shots[shots.index(max(shots))] += self.total % self.size
        return shots


@dataclass(frozen=True)
class Surroundings:
    """A backend, and what happens to the readouts on their way to it and back.

    Attributes:
        adds_noise: A transform makes the device noisy.
        extrapolates: A transform folds the readout gates, and extrapolates their errors away.
        keeps_outcomes: Single shots are wanted, as for error bars. They escape any mitigation of
            the device's own, and every circuit has to run, since a draw of circuits has no bars.
    """

    backend: Backend
    adds_noise: bool = False
    extrapolates: bool = False
    keeps_outcomes: bool = False

    @property
    def is_noiseless(self) -> bool:
        """Whether neither the device nor a transform is known or suspected to add noise."""
        return self.backend.is_simulator and not self.adds_noise

    def lots(
        self, total: int, gates: Sequence[Operator], circuits: int = 1, planned: int = 1
    ) -> Lots:
        """The smallest lots that suit the backend and the gates, for at least some circuits.

        If the total has room for that many of the ``planned`` lots, it is rounded down to those.
        """
        least = self.backend.lot_size(total)
        if least < planned <= total // circuits:
            least, total = planned, total - total % planned
        size = 2 if measures_mid_circuit(gates) else 1  # The one-shot method fails on one shot.
        if postselects(gates):  # A circuit that keeps none of its shots has no value at all.
            size = max(2, isqrt(total))
        size = -(-size // least) * least
        if not self.keeps_outcomes:
            return Lots(total, min(total, size))
        if total // least < circuits:
            cause = f"this device runs {least} shots at a time, so " * (least > 1)
            raise ValueError(
                f"{cause}reading every term takes at least {least * circuits} shots, got {total}"
            )
        return Lots(total - total % least, min(size, total // least // circuits * least))


@dataclass(frozen=True)
class Site:
    """Where the wires are once the state is prepared.

    Attributes:
        noise: The error rates to plan for.
        correction: The rates that are left for the estimate to divide out.
    """

    connectivity: Connectivity
    noise: Noise | None
    correction: Noise | None


def locate(
    gates: Sequence[Operator] | None,
    wires: Sequence[Wire],
    measured: Sequence[Wire],
    options: Options,
    surroundings: Surroundings,
) -> Site:
    """The site of the ``measured`` wires, on a connectivity that spans ``wires``.

    The gates are None where nothing is sampled, so that no compiler routes them.
    """
    with surroundings.backend.recorded_rates():
        return _locate(gates, wires, measured, options, surroundings)


def _locate(
    gates: Sequence[Operator] | None,
    wires: Sequence[Wire],
    measured: Sequence[Wire],
    options: Options,
    surroundings: Surroundings,
) -> Site:
    backend, intended = surroundings.backend, _intended(options, surroundings.backend, wires)
    if options.asks_for_rates:
        connectivity, noise = _with_reported_rates(gates, intended, measured, options, backend)
    else:
        connectivity, noise = intended, options.noise_on(intended, measured)
        if gates is not None:
            connectivity = backend.connectivity_after(gates, intended)
            noise = _noise_after(backend, gates, noise, intended, measured)
    if options.given is not None:  # Its circuits are fixed, so the backend has to route them.
        connectivity = intended
    is_raw, correction = surroundings.keeps_outcomes, noise
    if noise is not None or not is_raw:
        backend.note_correction(noise is not None)
    elif options.noise is not False:
        backend.note_raw_samples()
    spares_gates = backend.corrects_gates or surroundings.extrapolates
    if noise is not None and not is_raw and (backend.corrects_readout or spares_gates):
        readout = 0.0 if backend.corrects_readout else noise.readout
        correction = Noise(readout, 0.0 if spares_gates else noise.cz, noise.state)
    twirls = (options.twirls and gates is not None) or backend.twirls_measurements
    return Site(connectivity, noise, symmetrised(correction) if twirls else correction)


def measures_mid_circuit(gates: Sequence[Operator]) -> bool:
    """Whether one of the gates is a mid-circuit measurement."""
    return any(isinstance(op, qml.ops.MidMeasure) for op in gates)


def postselects(gates: Sequence[Operator]) -> bool:
    """Whether the device may discard shots."""
    return any(
        isinstance(op, qml.Projector)  # What defer_measurements makes of a postselection.
        or (isinstance(op, qml.ops.MidMeasure) and op.postselect is not None)
        for op in gates
    )


def warn_if_unpinned(options: Options, device: Any) -> None:
    """Point out a device whose compiler is free to put the wires on any of its qubits."""
    chip = None if options.connectivity is device else read_chip(device)
    if chip is None or chip.pairs is None or chip.placement is None or chip.pinned:
        return
    count = len(chip.qubits)
    if len(set(map(frozenset, chip.pairs))) < count * (count - 1) // 2:
        layout = options.connectivity_for(()).layout
        qubits = [layout.get(wire, qubit) for wire, qubit in chip.placement]
        options.warn(
            "the device's compiler chooses the physical qubits, whose edges and error rates may "
            f"not be the ones that you meant; {chip.how_to_pin.format(qubits=qubits)}"
        )


def _intended(options: Options, backend: Backend, wires: Sequence[Wire]) -> Connectivity:
    """The connectivity that the user gave, or else a pinned device's own."""
    device = backend.device
    chip = None if backend.is_simulator or options.connectivity is device else read_chip(device)
    if chip is None or chip.pairs is None or chip.placement is None or not chip.pinned:
        return options.connectivity_for(wires)
    if options.connectivity is None and options.given is None:
        return resolve_connectivity(device, wires)
    connectivity = options.connectivity_for(wires)
    _check_placement(options, connectivity, resolve_connectivity(device, ()), wires)
    return connectivity


def _with_reported_rates(
    gates: Sequence[Operator] | None,
    intended: Connectivity,
    measured: Sequence[Wire],
    options: Options,
    backend: Backend,
) -> tuple[Connectivity, Noise | None]:
    """The graph after the gates, and the rates that True stands for.

    They are those of the connectivity that was given with that option, or else those that the
    device reports now, or else those that a given plan or grouping has kept.
    """
    chip, named = read_chip(backend.device), options.rated_connectivity
    reports_rates = chip is not None and bool(chip.errors or chip.readout_errors)
    sources = [None if isinstance(named, str | None) else resolve_connectivity(named, ())]
    sources += [] if reports_rates else [options.given_graph, intended]
    source = next((graph for graph in sources if graph is not None and _has_rates(graph)), None)
    if source is not intended:
        intended = _with_rates_of(Connectivity([]) if source is None else source, intended)
    rated = located = intended if gates is None else backend.connectivity_after(gates, intended)
    if reports_rates and not _has_rates(located):
        rated = resolve_connectivity(backend.device, measured)
    return located, options.noise_on(rated, measured)


def _has_rates(graph: Connectivity) -> bool:
    return bool(graph.errors or graph.readout_errors)


def _with_rates_of(source: Connectivity, graph: Connectivity) -> Connectivity:
    known = source.restricted_to(set(source.wires).intersection(graph.wires))
    return Connectivity(
        graph.edges,
        wires=graph.wires,
        errors={edge: rate for edge, rate in known.errors.items() if graph.has_edge(*edge)},
        readout_errors=known.readout_errors,
        layout=known.layout or graph.layout,
    )


def _noise_after(
    backend: Backend,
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
    infidelities = cz_rates(noise, edges) / PAULI_PROBABILITY_PER_INFIDELITY
    before = Connectivity(
        edges,
        wires=[*connectivity.wires, *rated],
        errors=dict(zip(edges, infidelities.tolist(), strict=True)),
        readout_errors=dict(zip(rated, map(tuple, flip_rates(noise, rated).tolist()), strict=True)),
    )
    after = backend.connectivity_after(operations, before).restricted_to(wires)
    moved = {edge: PAULI_PROBABILITY_PER_INFIDELITY * rate for edge, rate in after.errors.items()}
    return Noise(
        after.readout_errors if readout else noise.readout, moved if cz else noise.cz, noise.state
    )


def _check_placement(
    options: Options, intended: Connectivity, actual: Connectivity, wires: Sequence[Wire]
) -> None:
    """Warn if the device puts one of the wires elsewhere, or lacks an edge between two of them."""
    for wire in wires:
        meant, real = intended.layout.get(wire), actual.layout.get(wire)
        if meant is not None and real is not None and meant != real:
            options.warn(
                f"the connectivity puts wire {wire!r} on qubit {meant!r}, but the device runs it "
                f"on qubit {real!r}. Pass the device itself as connectivity=, or change its layout"
            )
            return
    present = set(actual.wires).intersection(wires)
    for edge in intended.restricted_to(present).edges:
        if not actual.has_edge(*edge):
            options.warn(
                f"the connectivity joins the wires {edge!r}, but the device has no working edge "
                "there. Pass the device itself as connectivity="
            )
            return
