"""Time a warm LiH evaluation on lightning.qubit against PennyLane's ``split_non_commuting``.

Both spend the same total of shots. The package's own work is the transform and its
post-processing; the rest is the device and PennyLane's workflow.

    python benchmarks/evaluation.py [--shots N] [--repeats N]
"""

import argparse
import statistics
import time
from collections.abc import Callable

import numpy as np
import pennylane as qml

import pennylane_ht as ht


def lithium_hydride() -> tuple[qml.operation.Operator, np.ndarray]:
    """The Bravyi-Kitaev Hamiltonian at 1.6 Å in STO-3G, and its Hartree-Fock bits."""
    positions = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.6]])
    molecule = qml.qchem.Molecule(["Li", "H"], positions, unit="angstrom")
    hamiltonian, qubits = qml.qchem.molecular_hamiltonian(
        molecule, method="pyscf", mapping="bravyi_kitaev"
    )
    # The mapping leaves NumPy integers among the wires, which Lightning refuses.
    hamiltonian = qml.map_wires(hamiltonian, {wire: int(wire) for wire in hamiltonian.wires})
    return hamiltonian, qml.qchem.hf_state(molecule.n_electrons, qubits, basis="bravyi_kitaev")


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """The median CPU time of a function, after one call to warm it up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def main() -> None:
    """Print the times, their ratio and the package's own fraction."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shots", type=int, default=100_000, help="the total for one evaluation")
    parser.add_argument("--repeats", type=int, default=7, help="timed calls of each kind")
    arguments = parser.parse_args()

    hamiltonian, bits = lithium_hydride()
    device = qml.device("lightning.qubit", wires=len(bits), seed=0)
    angles = np.random.default_rng(0).normal(0, 0.1, len(bits))

    @qml.qnode(device)
    def energy() -> qml.measurements.ExpectationMP:
        qml.BasisState(bits, device.wires)
        for wire, angle in enumerate(angles):
            qml.RY(angle, wire)
        for wire in range(len(bits) - 1):
            qml.CZ([wire, wire + 1])
        return qml.expval(hamiltonian)

    # With its groups computed ahead, the peer is warm too. It gives each of them all its shots.
    hamiltonian.compute_grouping()
    groups = len(hamiltonian.grouping_indices)
    each = max(1, arguments.shots // groups)
    peer = qml.transforms.split_non_commuting(qml.set_shots(energy, each))
    ours = ht.tailor_measurements(qml.set_shots(energy, each * groups))

    print(f"LiH, {len(hamiltonian)} terms on {len(bits)} qubits; exact energy {energy():.4f} Ha")
    seconds = {}
    for name, qnode in (("split_non_commuting", peer), ("tailor_measurements", ours)):
        with qml.Tracker(device) as tracker:
            value = qnode()
        seconds[name] = cpu_seconds(qnode, arguments.repeats)
        print(
            f"{name}: {value:.4f} Ha from {tracker.totals['simulations']} circuits and "
            f"{tracker.totals['shots']} shots, in {1000 * seconds[name]:.0f} ms"
        )

    tape = qml.workflow.construct_tape(ours, level=0)()
    results = qml.execute(ours.compile_pipeline([tape])[0], device)
    own = cpu_seconds(lambda: ours.compile_pipeline([tape])[1](results), arguments.repeats)
    total = seconds["tailor_measurements"]
    print(f"time against split_non_commuting: {total / seconds['split_non_commuting']:.2f}")
    print(f"own work: {1000 * own:.1f} ms, a fraction of {own / total:.2f}")


if __name__ == "__main__":
    main()
