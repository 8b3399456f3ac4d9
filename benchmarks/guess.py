"""The paper's educated guess for hydrogen chains (its Table II), and the speed of checking one."""

import time
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

import pennylane_ht as ht
from benchmarks import hamiltonians, report


def guessed_circuit(qubits: int) -> ht.ReadoutCircuit:
    """Hadamards, CZs along the first three of every four qubits, Hadamards."""
    edges = [(q, q + 1) for q in range(qubits - 1) if q % 4 < 2]
    return ht.ReadoutCircuit(["H"] * qubits, edges)


def terms_read(qubits: int) -> report.Row:
    """How many terms the guess reads, the identity included, in both orders of the modes."""
    row: report.Row = {"qubits": qubits}
    for order, block_spin in (("alternating spins", False), ("block spin", True)):
        terms = hamiltonians.hydrogen_chain(qubits // 2, block_spin=block_spin)
        read = dict(compress(terms.items(), guessed_circuit(qubits).reads(list(terms))))
        row |= {"terms": len(terms), f"read, {order}": len(read)}
        if not block_spin:
            row["qubit-wise circuits for these"] = len(ht.sorted_insertion(read).groups)
    return row


def speed(count: int, qubits: int = 120) -> report.Row:
    """Seconds to test random words against the guess, beside Qiskit on a twentieth of them."""
    from qiskit import QuantumCircuit
    from qiskit.quantum_info import PauliList

    circuit = guessed_circuit(qubits)
    letters = np.random.default_rng(0).integers(4, size=(count, qubits), dtype=np.uint8)
    letters[::2, 4:] = 0  # Of random words on all the qubits, none would be read.
    words = ht.PauliTable.from_letters(letters, range(qubits))
    circuit.reads(words.take([0]))
    seconds = []
    for _ in range(2):
        start = time.process_time()
        read = circuit.reads(words)
        seconds.append(time.process_time() - start)

    gates = QuantumCircuit(qubits)
    for gate in circuit.operations():
        (gates.cz if gate.name == "CZ" else gates.h)(*gate.wires)
    sample = letters[: count // 20]
    paulis = PauliList.from_symplectic(sample >> 1, sample & 1)
    start = time.process_time()
    read_by_qiskit = ~paulis.evolve(gates, frame="s").x.any(axis=1)
    qiskit_seconds = 20 * (time.process_time() - start)
    if not np.array_equal(read_by_qiskit, read[: len(sample)]):
        raise AssertionError("Qiskit disagrees on which words are read")
    return {
        "words": count,
        "qubits": qubits,
        "first circuit (s)": seconds[0],
        "each further circuit (s)": seconds[1],
        "Qiskit's PauliList.evolve, scaled up (s)": qiskit_seconds,
    }


def _sections(quick: bool) -> Iterator[str]:
    yield report.hardware("qiskit")
    yield report.table([terms_read(qubits) for qubits in ([20] if quick else [20, 40, 60])])
    yield report.table([speed(10**4 if quick else 10**6)])


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = report.command_line(__doc__).parse_args(arguments)
    report.publish(options.output, "guess", _sections(options.quick))


if __name__ == "__main__":
    main()
