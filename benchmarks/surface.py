"""Whole surfaces: ``ht.scan`` beside ``ht.minimize`` at each point, and beside a plain loop.

The plain loop takes five steps of gradient descent at each point, from the last point's angles, on
a tailored QNode with 20,000 shots. All methods sample ``lightning.qubit`` for a line of qubits.
"""

import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml

import pennylane_ht as ht
from benchmarks import report
from benchmarks.vqe_methods import ACCURACY
from benchmarks.vqe_model import Case, ExactModel, Molecule, ShotModel
from pennylane_ht.core.jit import Array

# A molecule at a spacing of 1 Å, and the first and last bond length with their number.
PATHS = {
    "H2": (Case(("H",) * 2, 1), (0.6, 1.0, 3)),
    "H4": (Case(("H",) * 4, 1), (0.8, 1.8, 11)),
    "water": (Case(("H", "O", "H"), 1, frozen=3, angle=104.5), (0.8, 2.2, 15)),
}
METHODS = ("ht.scan", "ht.scan, symmetries=True", "ht.minimize at each point", "plain loop")
BUDGET, LOOP_SHOTS, LOOP_STEPS = 10**8, 20_000, 5
STEP_SIZES = np.geomspace(0.25, 4, 13)
RANDOM_STARTS = 20


class Curve(NamedTuple):
    """What is known of a path without shots.

    Attributes:
        lowest: The ansatz's minima, by BFGS from Hartree-Fock and from random angles near it.
        exact: The ground states of the active space.
    """

    bonds: Array
    models: list[ExactModel]
    lowest: Array
    exact: Array


class Run(NamedTuple):
    """One surface with its costs. The plain loop has no error bars."""

    energies: Array
    bars: Array
    angles: Array
    shots: int
    jobs: int
    seconds: float


@cache
def curve_of(name: str) -> Curve:
    """That of a path, built once."""
    case, grid = PATHS[name]
    bonds = np.linspace(*grid)
    models = [ExactModel(Molecule(case._replace(spacing=bond))) for bond in bonds]
    starts = np.random.default_rng(0).normal(0, 0.3, (RANDOM_STARTS, models[0].size))
    lowest = [min(model.lowest, *map(model.lowest_from, starts)) for model in models]
    exact = [np.linalg.eigvalsh(model.matrix.toarray())[0] for model in models]
    return Curve(bonds, models, np.array(lowest), np.array(exact))


def best_step_size(curve: Curve) -> float:
    """The one with which the plain loop would end lowest on average, if it had no noise."""

    def total(size: float) -> float:
        angles, found = np.zeros(curve.models[0].size), 0.0
        for model in curve.models:
            for _ in range(LOOP_STEPS):
                angles = angles - size * model.energy_and_gradient(angles)[1]
            found += model.energies(angles)[0]
        return found

    return float(min(STEP_SIZES, key=total))


def run(name: str, method: str, seed: int) -> Run:
    """One whole surface."""
    curve = curve_of(name)
    hamiltonians = [model.molecule.hamiltonian for model in curve.models]
    shots = LOOP_SHOTS if method == "plain loop" else BUDGET
    plain = qml.set_shots(curve.models[0].molecule.qnode(seed), shots)
    symmetries = True if "symmetries" in method else None
    qnode = ht.tailor_measurements(plain, connectivity="line", symmetries=symmetries)
    x0, size, start = np.zeros(curve.models[0].size), best_step_size(curve), time.process_time()
    with qml.Tracker(plain.device) as tracker, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(scan|minimize): ")  # The table shows the errors.
        if method == "plain loop":
            rows = list(_plain_loop(qnode, x0, hamiltonians, size))
        elif "minimize" in method:
            minima = [ht.minimize(qnode, x0, args=[own]) for own in hamiltonians]
            rows = [(m.energy, np.hypot(m.standard_error, m.remaining), m.x) for m in minima]
        else:
            surface = ht.scan(qnode, x0, hamiltonians)
            rows = list(zip(surface.energies, surface.standard_errors, surface.x, strict=True))
    costs = tracker.totals["shots"], tracker.totals["batches"], time.process_time() - start
    return Run(*map(np.array, zip(*rows, strict=True)), *costs)


def _plain_loop(
    qnode: qml.QNode, x0: Array, hamiltonians: Sequence[object], size: float
) -> Iterator[tuple[float, float, Array]]:
    angles, optimiser = qml.numpy.array(x0), qml.GradientDescentOptimizer(size)
    for hamiltonian in hamiltonians:
        for _ in range(LOOP_STEPS):
            angles = optimiser.step(qnode, angles, hamiltonian=hamiltonian)
        yield float(qnode(angles, hamiltonian)), np.nan, np.array(angles)


def summary(name: str, method: str, runs: Sequence[Run]) -> report.Row:
    """Errors are in mHa against the ansatz's minima. The shape's leaves out a run's mean error."""
    curve, shots = curve_of(name), [own.shots / 1e6 for own in runs]
    errors = np.array([own.energies for own in runs]) - curve.lowest
    reached = [
        [m.energies(x)[0] for m, x in zip(curve.models, r.angles, strict=True)] for r in runs
    ]
    bars = np.array([own.bars for own in runs])
    middle, least, most = (report.cell(float(f(shots))) for f in (np.median, min, max))
    return {
        "case": f"{name}, {method}",
        "million shots": f"{middle} ({least} to {most})",
        "rms error": 1e3 * float(np.sqrt(np.mean(errors**2))),
        "of the shape": 1e3 * float(np.sqrt(np.mean(errors.var(axis=1)))),
        "worst angles": 1e3 * float(np.median((reached - curve.lowest).max(axis=1))),
        "within two bars": "" if np.isnan(bars).all() else f"{np.mean(abs(errors) < 2 * bars):.0%}",
        "jobs": round(np.median([own.jobs for own in runs])),
        "CPU seconds": float(np.median([own.seconds for own in runs])),
    }


def by_point(name: str, scans: Sequence[Run]) -> Iterator[report.Row]:
    """Where the ansatz or the scan gives out, and what PennyLane takes for one energy there."""
    curve = curve_of(name)
    for k, model in enumerate(curve.models):
        angles = np.array([own.angles[k] for own in scans])
        variance = np.median(ShotModel(model).variances_of_one_shot(angles))
        yield {
            "point": f"{name} {curve.bonds[k]:.1f} Å",
            "ansatz above exact, mHa": 1e3 * float(curve.lowest[k] - curve.exact[k]),
            "scan's angles above ansatz": 1e3
            * float(np.median(model.energies(angles)) - curve.lowest[k]),
            "PennyLane's million shots for the energy": float(variance) / ACCURACY**2 / 1e6,
        }


def plot(results: dict[str, dict[str, list[Run]]], path: Path) -> None:
    """The first seed's curves, and below them their distance from the exact ones."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.8 * len(results), 5.6), layout="constrained")
    axes = figure.subplots(2, len(results), sharex="col", squeeze=False, height_ratios=(3, 2))
    for (top, bottom), (name, methods) in zip(axes.T, results.items(), strict=True):
        (bonds, _, lowest, exact), scan, loop = (
            curve_of(name),
            methods[METHODS[0]][0],
            methods[METHODS[-1]][0],
        )
        for ax, zero, unit in ((top, 0, 1), (bottom, exact, 1e3)):
            ax.plot(bonds, unit * (exact - zero), color="black", lw=1, label="exact")
            ax.plot(bonds, unit * (lowest - zero), ":", color="grey", label="best of the ansatz")
            label, values = f"ht.scan, {scan.shots / 1e6:.2g} million shots", scan.energies - zero
            ax.errorbar(bonds, unit * values, unit * scan.bars, fmt="o", ms=4, label=label)
        label = f"plain loop, {loop.shots / 1e6:.0f} million shots"
        top.plot(bonds, loop.energies, "x", color="tab:red", label=label)
        top.set(title=name, ylabel="energy (Ha)")
        top.legend(frameon=False)
        bottom.set(xlabel="bond length (Å)", ylabel="above exact (mHa)")
    figure.savefig(path, dpi=110)


def main(arguments: Sequence[str] | None = None) -> None:
    """Compare the methods on H4 and on water."""
    parser = report.command_line(__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="runs of each method (default: 5)")
    parser.add_argument("--workers", type=int, default=1, help="processes (default: 1)")
    options = parser.parse_args(arguments)
    if min(options.seeds, options.workers) < 1:
        parser.error("--seeds and --workers must be at least 1")
    names, seeds = (["H2"], 1) if options.quick else (["H4", "water"], options.seeds)
    tasks = list(product(names, METHODS, range(seeds)))
    if options.workers == 1:
        runs = iter([run(*task) for task in tasks])
    else:
        with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
            runs = iter(list(pool.map(run, *zip(*tasks, strict=True))))
    results = {n: {m: [next(runs) for _ in range(seeds)] for m in METHODS} for n in names}
    rows = [summary(name, method, results[name][method]) for name in names for method in METHODS]
    points = [row for name in names for row in by_point(name, results[name][METHODS[0]])]
    report.publish(
        options.output, "surface", [report.hardware(), *map(report.table, (rows, points))]
    )
    plot(results, options.output / "surface.png")


if __name__ == "__main__":
    main()
