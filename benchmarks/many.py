"""ADAPT-VQE's pool gradients and the density matrices: time, memory and shots."""

import resource
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

import pennylane_ht as ht
from benchmarks import report
from pennylane_ht.applications.pool_gradients import read_pool
from pennylane_ht.core.commutators import commutators
from pennylane_ht.core.observable import as_pauli_sum

# Atoms, their positions on a line in bohr, and electrons.
MOLECULES = {
    "H2": (["H", "H"], [0.0, 1.4], 2),
    "H4": (["H"] * 4, [0.0, 1.89, 3.78, 5.67], 4),
    "LiH": (["Li", "H"], [0.0, 3.02], 4),
}
SHOTS = 10**6


class Ansatz:
    """A Jordan-Wigner molecule, with every single and double excitation at a small angle."""

    def __init__(self, name: str) -> None:
        symbols, heights, electrons = MOLECULES[name]
        molecule = qml.qchem.Molecule(symbols, np.outer(heights, [0, 0, 1]))
        self.hamiltonian, self.qubits = qml.qchem.molecular_hamiltonian(molecule, method="pyscf")
        self.bits = qml.qchem.hf_state(electrons, self.qubits)
        singles, doubles = qml.qchem.excitations(electrons, self.qubits)
        self.excitations, self._rng = doubles + singles, np.random.default_rng(0)
        self.pool = self.gates(np.zeros(len(self.excitations)))

    def gates(self, angles: np.ndarray) -> list[Operator]:
        """One gate for each excitation."""
        kinds = {2: qml.SingleExcitation, 4: qml.DoubleExcitation}
        return [kinds[len(w)](a, w) for a, w in zip(angles, self.excitations, strict=True)]

    def angles(self) -> np.ndarray:
        """New angles at each call, so that no two calls prepare the same state."""
        return self._rng.normal(0, 0.03, len(self.excitations))

    def qnode(self, shots: int | None) -> qml.QNode:
        """A QNode that returns the energy."""

        def circuit(angles: np.ndarray) -> Any:
            qml.BasisState(self.bits, range(self.qubits))
            self.gates(angles)
            return qml.expval(self.hamiltonian)

        device = qml.device("lightning.qubit", wires=self.qubits, seed=0)
        return qml.QNode(circuit, device, shots=shots)


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """A function's result and its processor time."""
    start = time.process_time()
    return work(), time.process_time() - start


def measured(ansatz: Ansatz, make: Callable[[qml.QNode], qml.QNode]) -> report.Row:
    """The figures of a first call and of three warm ones, checked against the exact values."""
    sampled, exact = make(ansatz.qnode(SHOTS)), make(ansatz.qnode(None))
    _, first = timed(lambda: sampled(ansatz.angles()))
    seconds, scores, costs = [], [], []
    for _ in range(3):
        angles = ansatz.angles()
        with qml.Tracker(sampled.device) as tracker:
            found, warm = timed(lambda angles=angles: sampled(angles))
        (values, errors), (right, _) = (getattr(r, "_estimate", r) for r in (found, exact(angles)))
        seconds.append(warm)
        costs.append(SHOTS * np.mean(errors**2))
        scores.append(np.sum((values - right) ** 2) / np.sum(errors**2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "observables": len(values),
        "circuits": tracker.totals["executions"],
        "first call (s)": first,
        "warm call (s)": float(np.median(seconds)),
        "peak so far (GiB)": peak / 2 ** (30 if sys.platform == "darwin" else 20),
        "shots x variance": float(np.mean(costs)),
        "squared error / variance": float(np.mean(scores)),
    }


def rows(name: str, what: Sequence[str]) -> Iterator[report.Row]:
    """One row for each quantity."""
    ansatz = Ansatz(name)
    if "pool" in what:
        words = len(commutators(as_pauli_sum(ansatz.hamiltonian), read_pool(ansatz.pool)))
        figures = measured(ansatz, lambda qnode: ht.measure_pool_gradients(qnode, ansatz.pool))
        yield {"molecule": name, "quantity": f"pool, {words:,} words", **figures}
    if "matrices" in what:
        figures = measured(ansatz, lambda q: ht.measure_density_matrices(q, "jw", real=True))
        yield {"molecule": name, "quantity": "real density matrices", **figures}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = report.command_line(__doc__)
    parser.add_argument("--molecules", nargs="+", choices=MOLECULES, default=["H4", "LiH"])
    parser.add_argument("--only", choices=["pool", "matrices"], help="measure one quantity")
    options = parser.parse_args(arguments)
    what = [options.only] if options.only else ["pool", "matrices"]
    names = ["H2"] if options.quick else options.molecules
    list(rows("H2", what))  # Numba's compilation is no part of a first call.
    found = [row for name in names for row in rows(name, what)]
    report.publish(options.output, "many", [report.hardware(), report.table(found)])


if __name__ == "__main__":
    main()
