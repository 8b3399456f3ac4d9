import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from tests.oracles import dense, random_terms

qiskit = pytest.importorskip("qiskit")

from qiskit import qasm2, qasm3  # noqa: E402
from qiskit.circuit.random import random_circuit  # noqa: E402
from qiskit.primitives import StatevectorSampler  # noqa: E402
from qiskit.quantum_info import Operator, Statevector  # noqa: E402

NAMES = ["I", "H", "S", "HSH", "HS", "SH"]
TERMS = {"IIIII": 0.5} | {
    f"{text[0]}I{text[1:]}": c for text, c in random_terms(np.random.default_rng(0), 4, 30).items()
}


def parse(program):
    if program.startswith("OPENQASM 2"):
        return qasm2.loads(program, strict=True)
    return qasm3.loads_experimental(program)


def measured(circuit):
    """The qubit behind each classical bit."""
    gates = [gate for gate in circuit.data if gate.name == "measure"]
    found = {
        circuit.find_bit(g.clbits[0]).index: circuit.find_bit(g.qubits[0]).index for g in gates
    }
    return [found[bit] for bit in range(circuit.num_clbits)]


@pytest.mark.filterwarnings("ignore::qiskit.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("edges", [[], [(0, 1), (2, 3), (4, 5), (1, 4)]])
def test_qiskit_reads_back_the_same_unitary(version, edges):
    circuit = ht.ReadoutCircuit(NAMES, edges)
    parsed = parse(ht.to_openqasm(circuit, wires=range(6), version=version))
    assert measured(parsed) == list(range(6))
    expected = qml.matrix(qml.tape.QuantumScript(circuit.operations()), wire_order=range(5, -1, -1))
    assert Operator(parsed.remove_final_measurements(inplace=False)).equiv(Operator(expected))


def test_qiskits_counts_give_the_energy():
    preparation = random_circuit(5, 4, max_operands=2, seed=1)
    state = Statevector(preparation).reverse_qargs().data
    plan = ht.plan_measurements(TERMS, "all", effort="fast")
    assert plan.wires == (0, 2, 3, 4)
    jobs = [
        (parse(program).compose(preparation, front=True), None, shots)
        for program, shots in zip(ht.to_openqasm(plan), plan.allocate(100_000), strict=True)
    ]
    results = StatevectorSampler(seed=np.random.default_rng(0)).run(jobs).result()
    energy, error = plan.estimate([r.data.c.get_counts() for r in results], qiskit_order=True)
    assert error < 0.04
    assert energy == pytest.approx((state.conj() @ dense(TERMS) @ state).real, abs=4 * error)


@pytest.mark.parametrize("name", ["FakeSherbrooke", "FakeTorino"])
def test_transpiled_circuits_need_no_swap_and_avoid_dead_edges(name):
    backend = getattr(pytest.importorskip("qiskit_ibm_runtime.fake_provider"), name)()
    gate = "ecr" if "ecr" in backend.target else "cz"
    dead = next(pair for pair, rated in backend.target[gate].items() if rated.error == 1)
    nearest = np.argsort(backend.coupling_map.distance_matrix[list(dead)].min(0), kind="stable")
    chip = ht.device_connectivity(backend, layout=nearest[:8])
    assert not chip.has_edge(0, 1)
    grouping = ht.group_terms(random_terms(np.random.default_rng(1), 8, 25), chip, effort="fast")
    assert any(group.circuit.cz_count for group in grouping.groups)
    parsed = [parse(program) for program in ht.to_openqasm(grouping)]
    compiled = qiskit.transpile(
        parsed, backend, initial_layout=nearest[:8].tolist(), num_processes=1
    )
    for group, circuit in zip(grouping.groups, compiled, strict=True):
        entangled = [
            sorted(circuit.find_bit(qubit).index for qubit in instruction.qubits)
            for instruction in circuit.data
            if len(instruction.qubits) == 2
        ]
        intended = [sorted(chip.layout[wire] for wire in edge) for edge in group.circuit.edges]
        assert sorted(entangled) == sorted(intended)
        assert measured(circuit) == nearest[:8].tolist()


def test_wires_find_their_qubits():
    circuit = ht.ReadoutCircuit({"b": "I"})
    assert measured(parse(ht.to_openqasm(circuit, wires=["b", 5]))) == [0, 1]
    for layout in ({5: 2, "b": 7, "unused": 9}, np.array([7, 2])):
        program = ht.to_openqasm(circuit, wires=["b", 5], layout=layout)
        assert measured(parse(program)) == [7, 2]
        assert "h q[7];" in program


def test_a_wire_label_stays_in_its_comment():
    class Label:
        def __repr__(self):
            return "\nx q[0];\r\u2028x q[0];"

    program = ht.to_openqasm(ht.ReadoutCircuit(), wires=["a\nx q[0];", Label()])
    assert program.isascii()
    assert parse(program).count_ops() == {"measure": 2}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, TypeError, "needs wires="),
        ({"wires": []}, ValueError, "at least one wire"),
        ({"wires": [0]}, ValueError, "acts on wire 1"),
        ({"wires": [0, 1, 1]}, ValueError, "a wire twice"),
        ({"wires": [0, 1], "version": 1}, ValueError, "must be 2 or 3"),
        ({"wires": [0, 1], "layout": [3]}, ValueError, "1 qubits for 2 wires"),
        ({"wires": [0, 1], "layout": [3, 3]}, ValueError, "two wires on one qubit"),
        ({"wires": [0, 1], "layout": {0: 3}}, ValueError, "wire 1 no qubit number"),
        ({"wires": [0, 1], "layout": [0, "1]; x q[0"]}, ValueError, "wire 1 no qubit number"),
    ],
)
def test_bad_requests_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        ht.to_openqasm(ht.ReadoutCircuit(edges=[(0, 1)]), **options)
