"""Plan.measure(error=...) on ground states: shots, rounds, bias and the coverage of its bars."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from scipy.sparse.linalg import eigsh

import pennylane_ht as ht
from benchmarks import hamiltonians, report

ERROR = 1.6e-3
BUDGETS = 1000, 10_000, 100_000
KINDS = {"no reference": None, "no reference, guess=False": False, "Hartree-Fock bits": None}


def measure(
    name: str, molecule: hamiltonians.Molecule, kind: str, runs: int
) -> tuple[report.Row, report.Row]:
    """Many seeded runs of one plan, to an error and with fixed shots."""
    wires, observable = range(len(molecule.hartree_fock)), ht.to_pauli_sentence(molecule.terms)
    matrix = observable.to_mat(wires, format="csr")
    (energy,), vectors = eigsh(matrix, 1, which="SA", v0=np.ones(matrix.shape[0]))
    state, hamiltonian = vectors[:, 0], observable.operation()
    bits, guess = molecule.hartree_fock if "bits" in kind else None, KINDS[kind]
    plan = ht.plan_measurements(observable, reference=bits)
    device = qml.device("default.qubit", seed=0)

    @qml.set_shots(10**8)
    @qml.qnode(device)
    def circuit() -> qml.measurements.ExpectationMP:
        qml.StatePrep(state, wires)
        return qml.expval(hamiltonian)

    with qml.Tracker(device) as tracker:
        estimates = [plan.measure(circuit, error=ERROR, guess=guess)() for _ in range(runs)]
    values, errors = np.array(estimates).T
    misses = 1000 * (values - energy)
    label = f"{name}, {kind}"
    if bits is None and guess is None:  # The yardstick is then the decorated QNode.
        plan = ht.plan_of(ht.tailor_measurements(circuit))()
    widths = {"plan": label}
    for shots in BUDGETS:
        fixed = plan.measure(qml.set_shots(circuit, shots), guess=False)
        variance = np.mean([fixed().standard_error ** 2 for _ in range(min(runs, 10))])
        widths[f"{shots:,} shots"] = f"{np.sqrt(variance / plan.variance(state, shots=shots)):.2f}"
    return {
        "plan": label,
        "runs": runs,
        "shots, if the variance were known": plan.shots_for(ERROR, state),
        "mean shots": round(np.mean([estimate.shots for estimate in estimates])),
        "rounds": tracker.totals["batches"] / runs,
        "bias (mHa)": f"{misses.mean():.2f} ± {misses.std() / np.sqrt(runs):.2f}",
        "within one sigma": f"{np.mean(np.abs(misses) < 1000 * errors):.0%}",
    }, widths


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = report.command_line(__doc__).parse_args(arguments)
    h4 = hamiltonians.hydrogen_chain(4, block_spin=False)
    cases = [
        ("H4", hamiltonians.Molecule(h4, [1, 0, 1, 0, 0, 0, 0, 0]), 2 if options.quick else 200)
    ]
    if not options.quick:
        cases.append(("LiH", hamiltonians.molecule("LiH"), 100))
    rows = [measure(name, molecule, kind, runs) for name, molecule, runs in cases for kind in KINDS]
    tables = [report.table(own) for own in zip(*rows, strict=True)]
    report.publish(options.output, "run_to_error", [report.hardware(), *tables])


if __name__ == "__main__":
    main()
