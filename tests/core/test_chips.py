"""Real libraries and IBM's fake backends. Nothing here may open a connection."""

import json
import socket
from itertools import combinations
from unittest.mock import Mock

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.core.chips import resolve_connectivity
from tests.oracles import random_terms

pytestmark = pytest.mark.filterwarnings("error:the device's compiler")


@pytest.fixture(autouse=True)
def _offline(monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", Mock(side_effect=AssertionError("went online")))


@pytest.fixture(scope="module")
def qiskit():
    return pytest.importorskip("qiskit")


@pytest.fixture(scope="module")
def fakes():
    pytest.importorskip("pennylane_qiskit")
    return pytest.importorskip("qiskit_ibm_runtime.fake_provider")


@pytest.fixture(scope="module")
def guadalupe(fakes):
    return fakes.FakeGuadalupeV2()


def pairs(edges):
    return set(map(frozenset, edges))


def test_a_graph_takes_a_layout_with_its_error_rates():
    chip = ht.Connectivity(
        [(5, 6), (6, 7)], errors={(6, 7): 0.1}, readout_errors={7: (0.01, 0.02), 5: (0, 0)}
    )
    assert ht.device_connectivity(chip, layout=np.array([7, 6])) == ht.Connectivity(
        [(0, 1)], errors={(0, 1): 0.1}, readout_errors={0: (0.01, 0.02)}, layout={0: 7, 1: 6}
    )


@pytest.mark.parametrize(
    ("layout", "error", "message"),
    [
        ([0, 9], ValueError, "wire 1 is placed on qubit 9, which the device lacks"),
        ({"a": 1, "b": 1}, ValueError, "wires 'a' and 'b' share the qubit 1"),
        ({0, 1}, TypeError, "mapping or a list"),
        (3, TypeError, "mapping or a list"),
    ],
)
def test_bad_layouts_are_refused(layout, error, message):
    with pytest.raises(error, match=message):
        ht.device_connectivity([(0, 1), (1, 2)], layout=layout)


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
def test_a_device_without_a_coupling_map_is_refused(name):
    with pytest.raises(TypeError, match=f"{name} has no coupling map"):
        resolve_connectivity(qml.device(name, wires=2), [0, 1])


def test_a_coupling_map_is_read_afresh_after_an_edit(qiskit):
    coupling_map = qiskit.transpiler.CouplingMap([(1, 0), (0, 1), (2, 1)])
    coupling_map.add_physical_qubit(3)
    first = resolve_connectivity(coupling_map, [3])
    assert first.edges == ((0, 1), (1, 2))
    assert resolve_connectivity(coupling_map, [3]) is first
    coupling_map.add_edge(2, 3)
    assert resolve_connectivity(coupling_map, [3]).edges == ((0, 1), (1, 2), (2, 3))
    with pytest.raises(ValueError, match="wire 4 is not in the connectivity"):
        resolve_connectivity(coupling_map, [4])


def test_a_target_loses_edges_that_are_dead_in_either_direction(qiskit):
    gates, rated = qiskit.circuit.library, qiskit.transpiler.InstructionProperties
    rates = {(0, 1): 0.01, (1, 0): 0.02, (1, 2): 0.01, (2, 1): 1.0, (2, 3): 1.0, (3, 4): None}
    target = qiskit.transpiler.Target(num_qubits=6)
    target.add_instruction(gates.CZGate(), {pair: rated(error=e) for pair, e in rates.items()})
    target.add_instruction(gates.iSwapGate(), {(0, 1): rated(error=1.0), (4, 5): rated(error=0.3)})
    target.add_instruction(qiskit.circuit.Measure(), {(0,): rated(error=0.05), (1,): None})
    connectivity = ht.device_connectivity(target)
    assert connectivity.edges == ((0, 1), (3, 4), (4, 5))
    assert connectivity.errors == {(0, 1): 0.02, (4, 5): 0.51}  # Two iSWAPs make a CZ.
    assert connectivity.readout_errors == {0: (0.05, 0.05)}
    target.update_instruction_properties("cz", (0, 1), rated(error=1.0))
    assert ht.device_connectivity(target).edges == ((3, 4), (4, 5))


@pytest.mark.parametrize("name", ["FakeSherbrooke", "FakeTorino", "FakeCairoV2"])
def test_fake_backends_agree_with_their_calibration_data(fakes, name):
    backend = getattr(fakes, name)()
    properties, worst = backend.properties(), {}
    for gate in properties.gates:
        if gate.gate in ("cx", "ecr", "cz") and tuple(gate.qubits) in backend.target[gate.gate]:
            edge = tuple(sorted(gate.qubits))
            worst[edge] = max(worst.get(edge, 0), properties.gate_error(gate.gate, gate.qubits))
    alive = {edge: rate for edge, rate in worst.items() if rate < 1}
    connectivity = ht.device_connectivity(backend)
    assert len(alive) < len(worst)
    assert connectivity.errors == alive
    assert set(connectivity.edges) == alive.keys()
    assert connectivity.wires == tuple(range(backend.num_qubits))
    assert resolve_connectivity(backend, [0]) is connectivity


def test_readout_errors_are_those_that_the_backend_shows(qiskit, fakes):
    backend = fakes.FakeManilaV2()
    up, down = ht.device_connectivity(backend, layout={"a": 2}).readout_errors["a"]
    assert abs(up - down) > 0.02
    for bit, rate in enumerate([up, down]):
        circuit = qiskit.QuantumCircuit(5, 1)
        if bit:
            circuit.x(2)
        circuit.measure(2, 0)
        counts = backend.run(circuit, shots=20_000, seed_simulator=1).result().get_counts()
        assert counts[str(1 - bit)] / 20_000 == pytest.approx(rate, abs=0.008)


def test_a_simulator_joins_every_pair(fakes):
    aer = pytest.importorskip("qiskit_aer")
    huge = aer.AerSimulator(method="stabilizer")
    assert resolve_connectivity(huge, [0, 3, 500]).edges == ((0, 3), (0, 500), (3, 500))
    device = qml.device("qiskit.aer", wires=["a", "b", "c"])
    assert pairs(ht.device_connectivity(device).edges) == pairs(combinations("abc", 2))
    limited = aer.AerSimulator(coupling_map=[[0, 2], [2, 1]])
    assert ht.device_connectivity(limited).edges == ((0, 2), (1, 2))


def test_every_form_of_initial_layout_is_honoured(qiskit, guadalupe):
    a, b, c = qiskit.QuantumRegister(3, "q")
    placed = {a: 4, b: 0, c: 1}
    for layout in ([4, 0, 1], placed, qiskit.transpiler.Layout(placed), [b, c, None, None, a]):
        device = qml.device(
            "qiskit.aer", wires=["z", "y", "x"], compile_backend=guadalupe, initial_layout=layout
        )
        connectivity = ht.device_connectivity(device)
        assert connectivity.layout == {"z": 4, "y": 0, "x": 1}
        assert connectivity.edges == (("x", "y"), ("x", "z"))
        assert connectivity.errors["x", "z"] == guadalupe.target["cx"][1, 4].error


def test_a_devices_own_coupling_map_comes_before_its_backends(fakes):
    device = qml.device(
        "qiskit.aer", wires=3, coupling_map=[[0, 2], [2, 1]], layout_method="trivial"
    )
    assert ht.device_connectivity(device).edges == ((0, 2), (1, 2))


def test_an_unpinned_device_warns_with_the_fix(guadalupe):
    device = qml.device("qiskit.remote", wires=3, backend=guadalupe)
    with pytest.warns(UserWarning, match=r"initial_layout=\[0, 1, 2\]"):
        assert resolve_connectivity(device, [0]).edges == ((0, 1), (1, 2))
    resolve_connectivity(device, [0])  # Once is enough: a second warning would be an error here.
    with pytest.warns(UserWarning, match=r"initial_layout=\[4, 0, 1\]"):
        ht.device_connectivity(device, layout={2: 1, 0: 4, 1: 0})


def test_a_layout_may_not_contradict_the_device(guadalupe):
    device = qml.device("qiskit.remote", wires=2, backend=guadalupe, initial_layout=[4, 1])
    assert ht.device_connectivity(device, layout=[4, 1]) == ht.device_connectivity(device)
    with pytest.raises(ValueError, match="but the device runs it on qubit 4"):
        ht.device_connectivity(device, layout=[0, 1])
    short = qml.device("qiskit.remote", wires=3, backend=guadalupe, initial_layout=[4, 1])
    with pytest.raises(ValueError, match="3 wires, but its initial_layout places 2"):
        ht.device_connectivity(short)


@pytest.mark.parametrize("wires", [range(5), [3, 1, 4, 0, 2]])
def test_the_plugins_own_compilation_adds_no_swap(guadalupe, wires):
    from pennylane_qiskit.converter import circuit_to_qiskit

    device = qml.device(
        "qiskit.remote", wires=wires, backend=guadalupe, initial_layout=[7, 1, 2, 4, 0]
    )
    layout = ht.device_connectivity(device).layout
    terms = random_terms(np.random.default_rng(0), 5, 30)
    circuits = [group.circuit for group in ht.group_terms(terms, device, effort="fast").groups]
    assert max(circuit.cz_count for circuit in circuits) > 1
    for circuit in circuits:
        tape = qml.tape.QuantumScript(circuit.operations(), [qml.sample()], shots=1)
        (compiled,) = device.compile_circuits([circuit_to_qiskit(tape, 5)])
        entangled = [
            sorted(compiled.find_bit(qubit).index for qubit in gate.qubits)
            for gate in compiled.data
            if len(gate.qubits) == 2
        ]
        assert sorted(entangled) == sorted(sorted([layout[a], layout[b]]) for a, b in circuit.edges)


def test_a_cirq_grid_is_numbered_in_cirqs_order():
    cirq = pytest.importorskip("cirq")
    a, b, c, d = cirq.GridQubit.rect(2, 2)

    class Grid(cirq.Device):
        metadata = cirq.GridDeviceMetadata(
            [(c, a), (a, b)], cirq.Gateset(cirq.CZ), all_qubits=[d, c, b, a]
        )

    connectivity = ht.device_connectivity(Grid())
    assert connectivity.edges == ((0, 1), (0, 2))
    assert connectivity.layout == {0: a, 1: b, 2: c, 3: d}
    assert ht.device_connectivity(Grid.metadata, layout=[b, c, a]).edges == ((0, 2), (1, 2))
    with pytest.raises(TypeError, match="has no coupling map"):
        ht.device_connectivity(cirq.UNCONSTRAINED_DEVICE)


def test_a_pennylane_cirq_device_accepts_exactly_our_edges():
    pytest.importorskip("pennylane_cirq")
    cirq, pasqal = pytest.importorskip("cirq"), pytest.importorskip("cirq_pasqal")
    qubits = [pasqal.ThreeDQubit(x, 0, 0) for x in (3, 0, 1, 2)]
    device = qml.device("cirq.pasqal", wires=list("dcba"), control_radius=1.5, qubits=qubits)
    connectivity = ht.device_connectivity(device)
    assert connectivity.edges == (("a", "b"), ("b", "c"), ("c", "d"))
    assert connectivity.layout["d"].x == 0
    for first, second in combinations("abcd", 2):
        gate = cirq.CZ(connectivity.layout[first], connectivity.layout[second])
        if connectivity.has_edge(first, second):
            device.cirq_device.validate_operation(gate)
        else:
            with pytest.raises(ValueError, match="too far away"):
                device.cirq_device.validate_operation(gate)
    with pytest.raises(TypeError, match="has no coupling map"):
        ht.device_connectivity(qml.device("cirq.simulator", wires=2))


ARN = "arn:aws:braket:test-1::device/qpu/test/chip"


def braket_session(graph, calibration):
    """A stand-in for the service, which describes one chip in Braket's real schema."""
    pytest.importorskip("braket.pennylane_plugin")

    def schema(name, version="1"):
        return {"braketSchemaHeader": {"name": f"braket.device_schema.{name}", "version": version}}

    provider, version = ("iqm.iqm", "1") if graph else ("ionq.ionq", "3")
    capabilities = schema(f"{provider}_device_capabilities") | {
        "service": {"executionWindows": [], "shotsRange": [1, 1000]},
        "action": {
            "braket.ir.openqasm.program": {
                "actionType": "braket.ir.openqasm.program",
                "version": ["1"],
                "supportedOperations": ["h", "s", "v", "cz"],
                "supportedResultTypes": [{"name": "Sample", "observables": ["z"]}],
            }
        },
        "paradigm": {
            "qubitCount": len(graph) or 3,
            "nativeGateSet": ["cz"],
            "connectivity": {"fullyConnected": not graph, "connectivityGraph": graph},
        },
        "deviceParameters": {},
        "standardized": schema("standardized_gate_model_qpu_device_properties", version)
        | calibration,
    }
    description = {
        "deviceName": "chip",
        "deviceType": "QPU",
        "deviceCapabilities": json.dumps(capabilities),
    }
    return Mock(region="test-1", **{"get_device.return_value": description})


@pytest.fixture
def lattice_session():
    def gate(fidelity):
        figure = {"gateName": "CZ", "fidelity": fidelity, "fidelityType": {"name": "RB"}}
        return {"twoQubitGateFidelity": [figure]}

    time = {"value": 1.0, "unit": "S"}
    readout = [{"fidelityType": {"name": "READOUT"}, "fidelity": 0.875}]
    return braket_session(
        {"1": ["2"], "2": ["1", "3"], "3": ["2", "4"], "4": ["3"]},
        {
            "oneQubitProperties": {"2": {"T1": time, "T2": time, "oneQubitFidelity": readout}},
            "twoQubitProperties": {"1-2": gate(0.75), "3-2": gate(0.5), "3-4": gate(0.0)},
        },
    )


def test_a_braket_device_and_its_topology(lattice_session):
    from braket.aws import AwsDevice

    device = AwsDevice(ARN, aws_session=lattice_session)
    connectivity = ht.device_connectivity(device)
    assert connectivity.edges == ((1, 2), (2, 3))
    assert connectivity.errors == {(1, 2): 0.25, (2, 3): 0.5}
    assert connectivity.readout_errors == {2: (0.125, 0.125)}
    assert isinstance(device.topology_graph, nx.DiGraph)
    assert resolve_connectivity(device.topology_graph, [1]).edges == ((1, 2), (2, 3), (3, 4))
    assert ht.device_connectivity(device.topology_graph, layout=[2, 3, 1]).edges == ((0, 1), (0, 2))


def test_iqms_two_flip_rates():
    time = {"value": 1.0, "unit": "S"}
    rates = {"READOUT": 0.875, "READOUT_ERROR_0_TO_1": 0.05, "READOUT_ERROR_1_TO_0": 0.2}
    figures = [{"fidelityType": {"name": name}, "fidelity": rate} for name, rate in rates.items()]
    qubit = {"T1": time, "T2": time, "oneQubitFidelity": figures}
    calibration = {"oneQubitProperties": {"2": qubit}, "twoQubitProperties": {}}
    session = braket_session({"1": ["2"], "2": ["1"]}, calibration)
    from braket.aws import AwsDevice

    device = AwsDevice(ARN, aws_session=session)
    assert ht.device_connectivity(device).readout_errors == {2: (0.05, 0.2)}


def test_only_rigettis_fidelity_of_one_half_means_a_dead_edge(lattice_session):
    from braket.aws import AwsDevice

    rigettis = AwsDevice(ARN.replace("/test/", "/rigetti/"), aws_session=lattice_session)
    assert ht.device_connectivity(rigettis).edges == ((1, 2),)
    assert (2, 3) in ht.device_connectivity(AwsDevice(ARN, aws_session=lattice_session)).edges


def test_a_pennylane_braket_device(lattice_session):
    options = {"wires": ["a", "b"], "device_arn": ARN, "aws_session": lattice_session}
    with pytest.warns(UserWarning, match="disable_qubit_rewiring"):
        connectivity = ht.device_connectivity(qml.device("braket.aws.qubit", **options))
    assert connectivity.errors == {("a", "b"): 0.25}
    # The plugin numbers qubits from 0, and this chip from 1.
    pinned = qml.device("braket.aws.qubit", disable_qubit_rewiring=True, **options)
    assert ht.device_connectivity(pinned).layout == {"a": 1, "b": 2}
    named = qml.device(
        "braket.aws.qubit", disable_qubit_rewiring=True, **options | {"wires": [3, 2]}
    )
    assert ht.device_connectivity(named).errors == {(2, 3): 0.5}
    with pytest.raises(TypeError, match="has no coupling map"):
        ht.device_connectivity(qml.device("braket.local.qubit", wires=2))


def test_an_ion_trap_has_one_rate_for_all_qubits():
    figures = [{"fidelity": 0.75, "unit": "fraction"}]
    session = braket_session({}, {"twoQubitGateFidelity": figures, "readoutFidelity": figures})
    device = qml.device("braket.aws.qubit", wires=3, device_arn=ARN, aws_session=session)
    connectivity = ht.device_connectivity(device)
    assert connectivity.errors == dict.fromkeys([(0, 1), (0, 2), (1, 2)], 0.25)
    assert connectivity.readout_errors == dict.fromkeys(range(3), (0.25, 0.25))


@pytest.mark.parametrize("chip", ["lattice", "ion trap"])
def test_a_braket_devices_json_agrees_with_the_device(lattice_session, chip, tmp_path):
    from braket.aws import AwsDevice

    figures = [{"fidelity": 0.75, "unit": "fraction"}]
    trap = braket_session({}, {"twoQubitGateFidelity": figures, "readoutFidelity": figures})
    device = AwsDevice(ARN, aws_session=lattice_session if chip == "lattice" else trap)
    live = ht.device_connectivity(device)
    assert live.errors
    properties = device.properties.json()
    linked = json.dumps(json.loads(properties) | {"imageUrl": "https://example.org/#chip"})
    for text in (properties, json.dumps({"deviceName": "chip", "deviceCapabilities": linked})):
        (tmp_path / "chip.json").write_text(text, encoding="utf-8")
        found = ht.read_connectivity(tmp_path / "chip.json")
        assert (found.wires, found.edges, found.errors) == (live.wires, live.edges, live.errors)
        assert found.readout_errors == live.readout_errors
