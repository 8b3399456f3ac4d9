"""Time a warm LiH evaluation on lightning.qubit, beside split_non_commuting at equal shots."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pennylane as qml

import pennylane_ht as ht
from benchmarks import hamiltonians, report


def median_seconds(work: Callable[[], object], repeats: int) -> float:
    """The median time of a function, after one call to warm it up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def evaluations(shots: int, repeats: int) -> Iterator[report.Row]:
    """One row for each transform. Its own work is the splitting and the post-processing."""
    terms, bits = hamiltonians.molecule("LiH")
    hamiltonian = ht.to_pauli_sentence(terms).operation()
    device = qml.device("lightning.qubit", wires=len(bits), seed=0)
    angles = np.random.default_rng(0).normal(0, 0.1, len(bits))

    @qml.qnode(device)
    def energy() -> qml.measurements.ExpectationMP:
        qml.BasisState(np.array(bits), device.wires)
        for wire, angle in enumerate(angles):
            qml.RY(angle, wire)
        for wire in range(len(bits) - 1):
            qml.CZ([wire, wire + 1])
        return qml.expval(hamiltonian)

    yield {"method": "exact", "energy (Ha)": f"{energy():.4f}"}
    # With its groups computed ahead, the peer is warm too. It gives each of them all its shots.
    hamiltonian.compute_grouping()
    groups = len(hamiltonian.grouping_indices)
    each = shots // groups
    contenders = {
        "split_non_commuting": qml.transforms.split_non_commuting(qml.set_shots(energy, each)),
        "tailor_measurements": ht.tailor_measurements(qml.set_shots(energy, each * groups)),
    }
    for name, qnode in contenders.items():
        with qml.Tracker(device) as tracker:
            value = qnode()
        seconds = median_seconds(qnode, repeats)
        yield {
            "method": name,
            "energy (Ha)": f"{value:.4f}",
            "circuits": tracker.totals["simulations"],
            "shots": tracker.totals["shots"],
            "seconds": seconds,
            "part that is the transform's own": _own_seconds(qnode, repeats) / seconds,
        }


def _own_seconds(qnode: qml.QNode, repeats: int) -> float:
    tapes = [qml.workflow.construct_tape(qnode, level=0)()]
    results = qml.execute(qnode.compile_pipeline(tapes)[0], qnode.device)
    return median_seconds(lambda: qnode.compile_pipeline(tapes)[1](results), repeats)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = report.command_line(__doc__).parse_args(arguments)
    rows = list(evaluations(100_000, repeats=1 if options.quick else 7))
    report.publish(options.output, "evaluation", [report.hardware(), report.table(rows)])


if __name__ == "__main__":
    main()
