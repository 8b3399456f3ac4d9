"""The connectivity of a device: what Qiskit, Cirq and Braket objects say about their qubits.

Objects are recognised by class name, so none of these libraries is imported for a user who does
not work with it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

from pennylane_ht.core.connectivity import Connectivity, Wire, as_connectivity
from pennylane_ht.core.placement import (
    Chip,
    cz_errors,
    infidelity,
    is_a,
    is_too_large_to_list,
    on_wires,
)
from pennylane_ht.core.plugins import BraketAdapter, is_readable
from pennylane_ht.core.qiskit_chips import backend_chip, coupling_map_chip, qiskit_chip, target_chip

_FLIPS = "READOUT_ERROR_0_TO_1", "READOUT_ERROR_1_TO_0"


def resolve_connectivity(connectivity: Any, wires: Sequence[Wire]) -> Connectivity:
    """Read anything that ``connectivity=`` takes, and check that it has the wires."""
    chip = None if isinstance(connectivity, str | Connectivity) else read_device(connectivity)
    if chip is not None:
        own_wires_only = chip.placement is None and is_too_large_to_list(chip)
        connectivity = on_wires(
            connectivity, chip, {w: w for w in wires} if own_wires_only else None
        )
    return as_connectivity(connectivity, wires)


def read_device(device: Any) -> Chip | None:
    """As ``read_chip``, but a device without a coupling map is a ``TypeError``."""
    chip = read_chip(device)
    packages = ("pennylane", "cirq", "braket")
    if chip is None and any(is_a(device, package, "Device") for package in packages):
        raise TypeError(
            f"the device {getattr(device, 'name', type(device).__name__)} has no coupling map; "
            "give the connectivity as a list of edges or a name ('all' suits a simulator)"
        )
    return chip


def device_connectivity(
    device: Any, *, layout: Mapping[Wire, Any] | Sequence[Any] | None = None
) -> Connectivity:
    """A device's working edges and error rates, on the wires that you use.

    ``connectivity=`` takes a device directly. Call this to choose the physical qubits, or to
    see the error rates. An edge that the device reports dead in either direction is dropped.

    Args:
        device: A PennyLane-Qiskit, PennyLane-Cirq or PennyLane-Braket device; a Qiskit backend,
            ``Target`` or ``CouplingMap``; a Cirq ``Device``; a Braket ``AwsDevice`` or its
            ``topology_graph``; or any graph, edge list or ``Connectivity``.
        layout: The physical qubit of each wire, as a mapping, or as a list in the order of a
            PennyLane device's wires (otherwise for wires 0, 1, ...). By default a PennyLane
            device gives its own placement, and on any other, wire q is qubit q.

    Raises:
        TypeError: If the device has no coupling map.
        ValueError: If the layout uses a qubit twice, names one that the device lacks, or
            contradicts the device's own ``initial_layout``.

    Warns:
        UserWarning: If a PennyLane device's compiler is free to move wires to other qubits.

    Example:
        >>> chip = [(10, 11), (11, 12), (12, 13)]
        >>> ht.device_connectivity(chip, layout={"a": 12, "b": 11, "c": 13}).edges
        (('a', 'b'), ('a', 'c'))
    """
    if isinstance(device, str):
        raise TypeError(f"expected a device or a coupling map, got the name {device!r}")
    chip = read_device(device)
    if chip is None:
        graph = as_connectivity(device, ())
        if layout is None:
            return graph
        rates = tuple(graph.errors.items()), tuple(graph.readout_errors.items())
        chip = Chip(graph.wires, graph.edges, *rates)
    return on_wires(device, chip, layout)


def read_chip(device: Any) -> Chip | None:
    """A snapshot of a device of any supported library, or None for any other object."""
    if is_a(device, "pennylane", "LegacyDeviceFacade"):
        device = device.target_device
    for package, name, read in _READERS:
        if is_a(device, package, name):
            return read(device)
    return None


def _cirq_metadata(metadata: Any) -> Chip:
    qubits = tuple(sorted(metadata.qubit_set))
    return Chip(qubits, tuple(metadata.nx_graph.edges()), placement=tuple(enumerate(qubits)))


def _cirq_device(device: Any) -> Chip | None:
    if device.metadata is None:
        return None
    chip = _cirq_metadata(device.metadata)
    if is_a(device, "cirq_pasqal", "PasqalVirtualDevice"):
        # Its metadata joins all qubits, yet it refuses a CZ beyond its control radius.
        pairs = combinations(chip.qubits, 2)
        near = tuple(pair for pair in pairs if device.distance(*pair) <= device.control_radius)
        return replace(chip, pairs=near)
    return chip


def _pennylane_cirq(device: Any) -> Chip | None:
    chip = None if device.cirq_device is None else _cirq_device(device.cirq_device)
    placement = tuple(zip(device.wires, device.qubits, strict=True))
    return chip and replace(chip, placement=placement, pinned=True)


def _braket_device(device: Any) -> Chip | None:
    graph = device.topology_graph
    if graph is None:
        return None
    chip = Chip(tuple(sorted(graph)), tuple(graph.edges()))
    maker = f"{device.arn} {type(device.properties).__name__}"
    return with_braket_rates(chip, getattr(device.properties, "standardized", None), maker)


def with_braket_rates(chip: Chip, calibration: Any, maker: str) -> Chip:
    """A chip with the rates of Braket's ``standardized`` properties, as objects or from JSON.

    ``maker`` is any text that names the chip's maker.
    """
    is_rigettis = "rigetti" in maker.lower()
    gates: list[tuple[Any, str, float]] = [
        (
            tuple(map(int, pair.split("-"))),
            _field(gate, "gateName").lower(),
            edge_error(_field(gate, "fidelity"), is_rigettis),
        )
        for pair, record in (_field(calibration, "twoQubitProperties") or {}).items()
        for gate in _field(record, "twoQubitGateFidelity")
    ]
    readout = {}
    # The third version of the schema, for ion traps, gives one figure for the whole device.
    for figure in _field(calibration, "twoQubitGateFidelity") or ():
        gates += [(pair, "", _error(figure)) for pair in chip.pairs or ()]
    for figure in _field(calibration, "readoutFidelity") or ():
        readout = dict.fromkeys(chip.qubits, (_error(figure), _error(figure)))
    for qubit, record in (_field(calibration, "oneQubitProperties") or {}).items():
        figures = {
            _field(_field(figure, "fidelityType"), "name"): figure
            for figure in _field(record, "oneQubitFidelity")
        }
        if all(name in figures for name in _FLIPS):  # Their field "fidelity" holds the error.
            up, down = (float(_field(figures[name], "fidelity")) for name in _FLIPS)
            readout[int(qubit)] = up, down
        elif "READOUT" in figures:
            readout[int(qubit)] = _error(figures["READOUT"]), _error(figures["READOUT"])
    return replace(chip, errors=cz_errors(gates), readout_errors=tuple(readout.items()))


def _field(record: Any, name: str) -> Any:
    return record.get(name) if isinstance(record, dict) else getattr(record, name, None)


def _error(figure: Any) -> float:
    return infidelity(_field(figure, "fidelity"))


def edge_error(fidelity: float | str, is_rigettis: bool) -> float:
    """Rigetti gives an edge that it could not calibrate a fidelity of exactly one half."""
    return 1.0 if is_rigettis and float(fidelity) == 0.5 else infidelity(fidelity)


def _pennylane_braket(device: Any) -> Chip | None:
    if not is_readable(device):
        return None
    adapter = BraketAdapter(device)
    chip = read_chip(adapter.sdk_device)
    if chip is None:
        return None
    wires = list(device.wires)
    if len(wires) > len(chip.qubits):
        raise ValueError(f"the device has {len(wires)} wires, but only {len(chip.qubits)} qubits")
    # The plugin puts the i-th wire on qubit i. Where the chip lacks one of those qubits, wires
    # that are all named after its qubits go there, and any others go on its first qubits.
    present = set(chip.qubits)
    named = not present.issuperset(range(len(wires))) and present.issuperset(wires)
    chip = replace(chip, placement=tuple(zip(wires, wires if named else chip.qubits, strict=False)))
    if adapter.is_pinned:
        return replace(chip, pinned=True)
    return replace(
        chip, how_to_pin="create the device with disable_qubit_rewiring=True or verbatim=True"
    )


def _pennylane_qiskit(device: Any) -> Chip | None:
    return qiskit_chip(device) if is_readable(device) else None


_READERS = (
    ("qiskit", "CouplingMap", coupling_map_chip),
    ("qiskit", "Target", target_chip),
    ("qiskit", "BackendV2", backend_chip),
    ("pennylane_qiskit", "QiskitDevice", _pennylane_qiskit),
    ("pennylane_qiskit", "QiskitDeviceLegacy", _pennylane_qiskit),
    ("cirq", "DeviceMetadata", _cirq_metadata),
    ("cirq", "Device", _cirq_device),
    ("pennylane_cirq", "CirqDevice", _pennylane_cirq),
    ("braket", "AwsDevice", _braket_device),
    ("braket", "BraketQubitDevice", _pennylane_braket),
)
