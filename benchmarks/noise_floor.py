"""The paper's experiment (its Fig. 3) on IBM's fake backends: H4 on product states."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml
from matplotlib.figure import Figure
from pennylane.operation import Operator

import pennylane_ht as ht
from benchmarks import hamiltonians, report
from benchmarks.fake_chips import FakeChip
from benchmarks.hamiltonians import Terms
from pennylane_ht.applications.calibration import calibrate_on
from pennylane_ht.core.jit import Array
from pennylane_ht.estimation.correction import symmetrised
from pennylane_ht.estimation.schedule import Readout
from pennylane_ht.estimation.twirling import twirl_variants, twirled

CHIPS = ("FakeTorino", "FakeSherbrooke")
CALIBRATION_SHOTS = 10**6
CHEMICAL_ACCURACY = 1.6e-3
_QUBITS = 8
_STRINGS = ["".join(bits) for bits in product("01", repeat=_QUBITS)]
_ENDLESS = 10**13  # Counts in proportion to the chances stand for a run without shot noise.


class Method(NamedTuple):
    """A plan, the rates that it is corrected for, and whether it is twirled."""

    plan: ht.Plan
    noise: ht.Noise
    twirl: bool = False

    def chances(self, chip: FakeChip, preparation: Sequence[Operator]) -> Array:
        """For each circuit, the chance of each bit string."""
        readouts = [Readout(fragment.circuit, _ENDLESS) for fragment in self.plan.fragments]
        if count := twirl_variants(self.twirl):
            readouts = [v for r in readouts for v in twirled(r, self.plan.wires, count, chip.rng)]
        chances = chip.chances(preparation, readouts)
        return chances.reshape(len(self.plan), -1, len(_STRINGS)).mean(axis=1)

    def estimate(self, counts: Array) -> ht.Estimate:
        """From a row of counts for each circuit."""
        rows = [{_STRINGS[k]: row[k] for k in np.flatnonzero(row)} for row in counts]
        return self.plan.estimate(rows, noise=symmetrised(self.noise) if self.twirl else self.noise)


def methods_for(terms: Terms, noise: ht.Noise) -> dict[str, Method]:
    """The paper's two groupings with more and more correction, and a plan for the noise."""
    plain, tailored = (
        ht.plan_measurements(terms, grouping=grouping, overlap=False)
        for grouping in (ht.sorted_insertion(terms), ht.group_terms(terms))
    )
    readout = ht.Noise(noise.readout)
    return {
        "HT, uncorrected": Method(tailored, ht.Noise()),
        "qubit-wise, readout corrected": Method(plain, readout),
        "HT, readout corrected": Method(tailored, readout),
        "HT, readout and CZs corrected": Method(tailored, noise),
        "the same, twirled": Method(tailored, noise, twirl=True),
        "plan_measurements(noise=...)": Method(ht.plan_measurements(terms, noise=noise), noise),
    }


def product_state(terms: Terms, seed: int) -> tuple[list[Operator], float]:
    """Gates for uniformly random one-qubit states, and the exact energy."""
    rng = np.random.default_rng(seed)
    polar, azimuth = np.arccos(rng.uniform(-1, 1, _QUBITS)), rng.uniform(0, 2 * np.pi, _QUBITS)
    means = {
        "I": np.ones(_QUBITS),
        "X": np.sin(polar) * np.cos(azimuth),
        "Y": np.sin(polar) * np.sin(azimuth),
        "Z": np.cos(polar),
    }
    gates = [gate for q in range(_QUBITS) for gate in (qml.RY(polar[q], q), qml.RZ(azimuth[q], q))]
    energy = sum(c * np.prod([means[p][q] for q, p in enumerate(w)]) for w, c in terms.items())
    return gates, float(energy)


def figure_3(folder: Path, quick: bool) -> Iterator[str]:
    """For each chip, the floors over several states, and a plot of the first state's errors."""
    terms = hamiltonians.hydrogen_chain(4)
    states = [product_state(terms, seed) for seed in range(1 if quick else 11)]
    budgets = np.geomspace(10**3, 10**9, 2 if quick else 7).round().astype(int)
    chips, runs = (CHIPS[:1], 2) if quick else (CHIPS, 40)
    figure = Figure((11, 4.4), layout="constrained")
    axes = figure.subplots(1, len(chips), sharey=True, squeeze=False)[0]
    for ax, name in zip(axes, chips, strict=True):
        chip = FakeChip(name, _QUBITS)
        noise = calibrate_on(chip, chip.connectivity, CALIBRATION_SHOTS)
        rows, errors = [], {}
        for label, method in list(methods_for(terms, noise).items())[: 4 if quick else None]:
            chances = [method.chances(chip, gates) for gates, _ in states]
            shots = np.array(method.plan.allocate(_ENDLESS))[:, None]
            means, spreads = np.array([method.estimate(np.rint(shots * p)) for p in chances]).T
            floors = 1000 * np.abs(means - [energy for _, energy in states])
            rows.append(
                {
                    name: label,
                    "circuits": len(method.plan),
                    "shots x variance": float(np.median(spreads**2) * _ENDLESS),
                    "floor (mHa), plotted state": f"{floors[0]:.2f}",
                    "median": f"{np.median(floors):.2f}",
                    "worst": f"{floors.max():.2f}",
                }
            )
            draws = (
                chip.rng.multinomial(method.plan.allocate(int(n)), chances[0], (runs, len(shots)))
                for n in budgets
            )
            errors[label] = [[method.estimate(c).value - states[0][1] for c in d] for d in draws]
        ht.plot_error(budgets, errors, ax=ax).set(title=name, ylabel="mean error (Ha)")
        ax.axhline(CHEMICAL_ACCURACY, color="black", linestyle=":", linewidth=1)
        ax.get_legend().set_loc("lower left")
        ax.set_ylim(bottom=5e-5)
        ax.label_outer()
        yield _describe(name, chip, noise)
        yield report.table(rows)
    figure.savefig(folder / "figure-3.png")


def _describe(name: str, chip: FakeChip, noise: ht.Noise) -> str:
    flips, rates = np.array([*dict(noise.readout).values()]), np.array([*dict(noise.cz).values()])
    reported = 5 / 4 * np.mean([*chip.connectivity.errors.values()])
    return (
        f"{name}, qubits {chip.layout}. Mean calibrated rates: {flips[:, 0].mean():.2%} for "
        f"reading 1 for 0, {flips[:, 1].mean():.2%} for 0 for 1, and {rates.mean():.2%} for a CZ "
        f"(the recorded infidelities give {reported:.2%})."
    )
