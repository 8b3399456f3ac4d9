"""Whole results with an entangling ansatz on IBM's fake backends, and the ways to correct them."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pennylane as qml
from scipy.optimize import minimize

import pennylane_ht as ht
from benchmarks import report
from benchmarks.fake_chips import FakeLine
from benchmarks.vqe_model import Case, ExactModel, Molecule
from pennylane_ht.core.jit import Array

CHIPS = ("FakeMarrakesh", "FakeTorino")
BONDS = np.linspace(0.5, 2.1, 9)
COMPARED = (1, 4, 8)  # The places of the bonds at which the methods are compared.
CALIBRATION_SHOTS, BUDGET = 10**6, 10**8
PRECISE = 0.3e-3  # An error bar at which the bias shows.
SCALES = ((1, 3), (1, 3, 5))  # An even scale would fold the readout in place of an excitation.


class Ansatz:
    """A hydrogen chain under those of its excitations that turn furthest at its minimum."""

    def __init__(self, atoms: int, spacing: float, count: int) -> None:
        self.molecule = molecule = Molecule(Case(("H",) * atoms, spacing))
        whole = ExactModel(molecule)
        angles = minimize(whole.energy_and_gradient, np.zeros(whole.size), jac=True).x
        kept = np.sort(np.argsort(-np.abs(angles), kind="stable")[:count])
        molecule.excitations = [molecule.excitations[k] for k in kept]
        self.exact = ExactModel(molecule)


class Chip:
    """A calibrated line of a fake backend."""

    def __init__(self, name: str, width: int, shots: int) -> None:
        backend, layout = FakeLine(name, width), list(range(width))
        self.device = qml.device(
            "qiskit.remote", wires=width, backend=backend, initial_layout=layout, resilience_level=0
        )
        self.noise = ht.calibrate(self.device, self.device, shots=shots)

    def qnode(self, ansatz: Ansatz, shots: int, **options: object) -> qml.QNode:
        """The tailored energy. By default it is calibrated and mitigated."""
        plain = qml.QNode(ansatz.molecule.qnode(0).func, self.device, shots=shots)
        return ht.tailor_measurements(plain, **{"noise": self.noise, "mitigate": True} | options)


def methods(
    chip: Chip, ansatz: Ansatz, shots: int, quick: bool
) -> dict[str, Callable[[Array], float]]:
    """Each takes the same shots in all. Extrapolation gets the calibration too."""

    def zne(scales: Sequence[int], fit: Callable[..., float], mitigate: bool) -> qml.QNode:
        qnode = chip.qnode(ansatz, shots // len(scales), mitigate=mitigate)
        return qml.noise.mitigate_with_zne(qnode, scales, qml.noise.fold_global, fit)

    mixed = ansatz.molecule.hamiltonian.pauli_rep.trace().real
    fits = {
        "Richardson": qml.noise.richardson_extrapolate,
        "exponential": partial(qml.noise.exponential_extrapolate, asymptote=mixed),
    }
    found = {
        "raw": chip.qnode(ansatz, shots, noise=False, mitigate=False),
        "readout corrected": chip.qnode(ansatz, shots, mitigate=False),
        "mitigate=True alone": chip.qnode(ansatz, shots, noise=False),
        "mitigate=True, calibrated": chip.qnode(ansatz, shots),
    }
    for scales in SCALES[: 1 if quick else None]:
        for name, fit in fits.items():
            found[f"ZNE, {name}, scales {scales}"] = zne(scales, fit, False)
    return found | {"both, Richardson, scales (1, 3)": zne((1, 3), fits["Richardson"], True)}


def compare(
    chip: Chip, points: dict[str, tuple[Ansatz, Array]], shots: int, runs: int, quick: bool
) -> str:
    """The mean error and the spread of each method in mHa, against a perfect device."""
    rows: dict[str, report.Row] = {}
    for label, (ansatz, x) in points.items():
        for name, energy in methods(chip, ansatz, shots, quick).items():
            try:
                errors = 1000 * (
                    np.array([energy(x) for _ in range(runs)]) - ansatz.exact.energies(x)
                )
                text = f"{errors.mean():.1f} ± {errors.std(ddof=1):.1f}"
            except ValueError as fault:
                if "has survived" not in str(fault):
                    raise
                text = "refused"
            rows.setdefault(name, {f"{runs} runs of {shots:,} shots": name})[label] = text
    return report.table([*rows.values()])


def curve(name: str, quick: bool) -> Iterator[str]:
    """H2 from calibration to a scan, and the methods at some of the scan's angles."""
    chip = Chip(name, 4, CALIBRATION_SHOTS // (10 if quick else 1))
    bonds = BONDS[:2] if quick else BONDS
    points = [Ansatz(2, bond, 1) for bond in bonds]
    lowest, sums = [p.exact.lowest for p in points], [p.molecule.hamiltonian for p in points]
    rows = []
    for error in [5e-3] if quick else [1.6e-3] * 5 + [PRECISE]:
        surface = ht.scan(chip.qnode(points[0], BUDGET), np.zeros(1), sums, error=error)
        errors = 1000 * (surface.energies - lowest)
        rows.append(
            {f"H2 on {name}": f"scan to {1000 * error:g} mHa", "shots": surface.shots}
            | {f"{bond:.1f} Å": f"{own:.1f}" for bond, own in zip(bonds, errors, strict=True)}
            | {"rms": float(np.sqrt(np.mean(errors**2)))}
        )
    reports = [minimum.mitigation for minimum in surface.minima]
    for label, scale in (("likely_bias", 1000), ("correction", 1000), ("survival", 100)):
        values = (f"{scale * getattr(own, label):.1f}" for own in reports)
        cells = {f"{bond:.1f} Å": value for bond, value in zip(bonds, values, strict=True)}
        rows.append({f"H2 on {name}": label} | cells)
    yield report.table(rows)
    chosen = {
        f"H2 {bonds[k]:.1f} Å": (points[k], surface.x[k]) for k in COMPARED[: 1 if quick else 3]
    }
    yield compare(chip, chosen, *((10**5, 2) if quick else (10**6, 10)), quick)


def one_point(name: str) -> Iterator[str]:
    """H4 under four double excitations, from calibration to its minimum."""
    chip, ansatz = Chip(name, 8, CALIBRATION_SHOTS), Ansatz(4, 1.0, 4)
    found = ht.minimize(chip.qnode(ansatz, BUDGET), np.zeros(4))
    assert found.mitigation is not None
    row: report.Row = {
        f"H4 on {name}": "minimize",
        "shots": found.shots,
        "of those for the steps": found.history[-1].shots,
        "error": 1000 * (found.energy - ansatz.exact.lowest),
        "standard error": 1000 * found.standard_error,
        "height of the angles": 1000 * float(ansatz.exact.heights(found.x)[0]),
        "likely_bias": 1000 * found.mitigation.likely_bias,
        "survival": found.mitigation.survival,
    }
    yield report.table([row])
    yield compare(chip, {"H4": (ansatz, found.x)}, 4 * 10**6, 4, False)


def sections(chips: Sequence[str], quick: bool) -> Iterator[str]:
    """All errors are in mHa."""
    yield report.hardware("qiskit", "qiskit-aer", "qiskit-ibm-runtime")
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*may still be off")
        for name in chips:
            yield from curve(name, quick)
            yield from () if quick else one_point(name)
    yield f"This took {time.perf_counter() - start:.0f} s."


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the tables."""
    parser = report.command_line(__doc__)
    parser.add_argument("chips", nargs="*", default=CHIPS, help="names of IBM's fake backends")
    options = parser.parse_args(arguments)
    chips = options.chips[: 1 if options.quick else None]
    report.publish(options.output, "mitigation", sections(chips, options.quick))


if __name__ == "__main__":
    main()
