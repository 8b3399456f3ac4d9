"""What Qiskit's objects and PennyLane-Qiskit's devices say about their physical qubits."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

from pennylane_ht.core.connectivity import MAX_QUBITS
from pennylane_ht.core.placement import Chip, Qubit, ReadoutErrors, cz_errors, is_a
from pennylane_ht.core.plugins import QiskitAdapter

# Reading a backend's properties takes ten times longer than everything else here.
_KNOWN_READOUT: WeakKeyDictionary[Any, tuple[ReadoutErrors, ReadoutErrors]] = WeakKeyDictionary()


def coupling_map_chip(coupling_map: Any) -> Chip:
    """A snapshot of a ``CouplingMap``."""
    return Chip(tuple(coupling_map.physical_qubits), tuple(coupling_map.get_edges()))


def target_chip(target: Any) -> Chip:
    """A snapshot of a ``Target``."""
    gates = [
        (qubits, name, getattr(properties, "error", None))
        for name, instances in target.items()
        for qubits, properties in instances.items()
        if qubits is not None and len(qubits) == 2
    ]
    readout = tuple(
        (qubits[0], (properties.error, properties.error))
        for qubits, properties in target.get("measure", {}).items()
        if qubits is not None and _is_rate(getattr(properties, "error", None))
    )
    qubits = range(target.num_qubits or MAX_QUBITS + 1)  # A simulator may state no size.
    if gates:
        pairs = tuple(pair for pair, _, _ in gates)
        return Chip(qubits, pairs, cz_errors(gates), readout)
    coupling_map = target.build_coupling_map()  # Aer keeps its map apart from its gates.
    chip = Chip(qubits, None) if coupling_map is None else coupling_map_chip(coupling_map)
    return replace(chip, readout_errors=readout)


def backend_chip(backend: Any) -> Chip:
    """A snapshot of a ``BackendV2``."""
    chip = target_chip(backend.target)
    if not chip.readout_errors or not callable(getattr(backend, "properties", None)):
        return chip
    known = _KNOWN_READOUT.get(backend)
    if known is None or known[0] != chip.readout_errors:
        known = chip.readout_errors, _asymmetric_readout(backend.properties(), chip.readout_errors)
        _KNOWN_READOUT[backend] = known
    return replace(chip, readout_errors=known[1])


def _asymmetric_readout(properties: Any, means: ReadoutErrors) -> ReadoutErrors:
    """The two flip rates from IBM's calibration data. A target holds only their mean."""
    records: dict[Qubit, Any] = dict(enumerate(getattr(properties, "qubits", ())))
    rates: list[tuple[Qubit, Any]] = []
    for qubit, mean in means:
        values = {entry.name: entry.value for entry in records.get(qubit, ())}
        up, down = values.get("prob_meas1_prep0"), values.get("prob_meas0_prep1")
        rates.append((qubit, (up, down) if _is_rate(up) and _is_rate(down) else mean))
    return tuple(rates)


def qiskit_chip(device: Any) -> Chip:
    """A snapshot of a PennyLane-Qiskit device, with its wires in the order of circuit qubits."""
    adapter = QiskitAdapter(device)
    options = adapter.transpile_options
    if options.get("target") is not None:
        chip = target_chip(options["target"])
    else:
        chip = backend_chip(device.compile_backend or device.backend)
        if (given := options.get("coupling_map")) is not None:
            pairs = tuple(map(tuple, given))
            qubits = range(1 + max(map(max, pairs), default=0))
            chip = replace(chip, qubits=qubits, pairs=pairs)
    wires = list(device.wires)
    if not adapter.is_legacy and set(wires) == set(range(len(wires))):
        wires.sort()  # That device puts wire w on circuit qubit w, whatever its position.
    layout = options.get("initial_layout")
    method = options.get("layout_method")
    trivial = method == "trivial" or (method is None and options.get("optimization_level") == 0)
    physical = range(len(wires)) if layout is None else _initial_layout(layout, len(wires))
    chip = replace(chip, placement=tuple(zip(wires, physical, strict=True)))
    if layout is not None or trivial:
        return replace(chip, pinned=True)
    return replace(chip, how_to_pin="create the device with initial_layout={qubits}")


def _initial_layout(layout: Any, count: int) -> list[int]:
    """The physical qubit of each circuit qubit, from any form that Qiskit's transpiler takes."""
    from qiskit import QuantumRegister
    from qiskit.transpiler import Layout

    if isinstance(layout, dict):
        layout = Layout(layout)
    elif not isinstance(layout, Layout) and any(is_a(q, "qiskit", "Qubit") for q in layout):
        layout = Layout.from_qubit_list(list(layout))
    if isinstance(layout, Layout):
        bits = layout.get_virtual_bits()
        layout = [bits[bit] for bit in QuantumRegister(count, "q") if bit in bits]
    if len(layout) != count:
        raise ValueError(
            f"the device has {count} wires, but its initial_layout places {len(layout)} of them"
        )
    return [int(qubit) for qubit in layout]


def _is_rate(value: Any) -> bool:
    return value is not None and 0 <= value <= 1
