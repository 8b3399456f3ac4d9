"""Two-qubit gates in one first-order Trotter step after routing: ht.evolve and TrotterProduct."""

from collections.abc import Iterator, Sequence

import numpy as np
import pennylane as qml
from scipy.linalg import expm

import pennylane_ht as ht
from benchmarks import hamiltonians, report
from benchmarks.hamiltonians import Terms

TIME = 0.1
_GATES = {"CNOT", "CZ", "Hadamard", "RX", "RY", "RZ", "S", "GlobalPhase"}
_LARGEST_MATRIX = 8  # Qubits up to which the Trotter error is computed.


def _gates(operation: qml.operation.Operator) -> qml.tape.QuantumScript:
    (tape,), _ = qml.transforms.decompose(qml.tape.QuantumScript([operation]), gate_set=_GATES)
    return tape.copy(operations=[gate for gate in tape if gate.name != "GlobalPhase"])


def routed_count(tape: qml.tape.QuantumScript, device: ht.Connectivity) -> int:
    """CZs left by Qiskit's highest optimisation, which may place and permute qubits freely."""
    from qiskit import qasm2, transpile

    text = qml.to_openqasm(tape, wires=qml.wires.Wires(device.wires), measure_all=False)
    routed = transpile(
        qasm2.loads(text),
        coupling_map=[list(pair) for edge in device.edges for pair in (edge, edge[::-1])],
        basis_gates=["cz", "rz", "sx", "x"],
        optimization_level=3,
        seed_transpiler=0,
    )
    return int(routed.count_ops().get("cz", 0))


def counts(terms: Terms, device: ht.Connectivity) -> report.Row:
    """Both methods' gate counts and, on few qubits, their errors in the spectral norm."""
    words = zip(ht.PauliTable(terms).pauli_words(), terms.values(), strict=True)
    hamiltonian = qml.sum(*(value * word.operation() for word, value in words if len(word)))
    theirs = qml.TrotterProduct(hamiltonian, -TIME, check_hermitian=False)
    ours = ht.evolve(hamiltonian, TIME, device)
    row: report.Row = {"terms": len(hamiltonian)}
    for name, tape in (("TrotterProduct", _gates(theirs)), ("ht.evolve", _gates(ours))):
        row[f"{name}, as built"] = sum(len(gate.wires) == 2 for gate in tape)
        row[f"{name}, routed"] = routed_count(tape, device)
    if len(device.wires) <= _LARGEST_MATRIX:
        exact = expm(-1j * TIME * hamiltonian.sparse_matrix(device.wires).toarray())
        errors = [np.linalg.norm(qml.matrix(op, device.wires) - exact, 2) for op in (theirs, ours)]
        row["error, TrotterProduct / ht.evolve"] = "{:.2g} / {:.2g}".format(*errors)
    return row


def _cases(quick: bool) -> Iterator[tuple[str, Terms, ht.Connectivity]]:
    line, grid = ht.Connectivity.line, ht.Connectivity.grid
    yield "Hubbard, line of 6", hamiltonians.hubbard(3), line(6)
    if not quick:
        yield "Hubbard, line of 10", hamiltonians.hubbard(5), line(10)
        yield "H4, line of 8", hamiltonians.hydrogen_chain(4), line(8)
        yield "LiH, line of 12", hamiltonians.molecule("LiH").terms, line(12)
        yield "LiH, 3 x 4 grid", hamiltonians.molecule("LiH").terms, grid(3, 4)
        yield "random, line of 8", hamiltonians.random_hamiltonian(8, 100), line(8)
        yield "Heisenberg, line of 8", hamiltonians.heisenberg(line(8)), line(8)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = report.command_line(__doc__).parse_args(arguments)
    rows = [{"case": name} | counts(terms, device) for name, terms, device in _cases(options.quick)]
    report.publish(options.output, "trotter", [report.hardware("qiskit"), report.table(rows)])


if __name__ == "__main__":
    main()
