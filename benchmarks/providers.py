"""The size of a provider's jobs, the cost of equal lots, plans for a price, and forecasts."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import numpy as pnp

import pennylane_ht as ht
from benchmarks import report
from benchmarks.provider_model import Cost, cost_of_last_batch, encoding_sampler
from benchmarks.report import Row
from benchmarks.vqe_model import CASES, Molecule
from pennylane_ht.backends.lots import ShotLimits

H2, H4, LIH = "H2 0.7 Å", "H4 1.0 Å", "LiH 1.6 Å"
ROUNDS = 4  # Of minimize, whose random bits would never let it end.
FREE = ShotLimits()  # Each circuit is a job, with shots of its own.
ONE_LOT = ShotLimits(job_circuits=math.inf, job_most=10**7)
LIMITS = {
    "IBM": ONE_LOT,
    "IBM, twirled": ShotLimits(job_circuits=math.inf, job_most=10**7, step=64),
    "program sets": ShotLimits(job_circuits=100, job_most=200_000),
}
# Amazon's fee for a task, with a low and a high price for a shot.
FEE, SHOT_PRICES = 0.3, (0.0009, 0.08)
PARTS = "jobs", "lots", "prices", "forecasts"


@cache
def molecule(name: str) -> Molecule:
    """Built once."""
    return Molecule(CASES[name])


def call(
    name: str, kind: str, device: Any, shots: int, error: float = 1.6e-3, **options: Any
) -> Any:
    """An energy, a gradient or a minimisation, from small random angles."""
    own = molecule(name)
    qnode = qml.QNode(own.qnode(0).func, device, shots=shots, diff_method="parameter-shift")
    energy = ht.tailor_measurements(qnode, **options)
    angles = pnp.array(np.random.default_rng(0).normal(0, 0.05, len(own.excitations)))
    if kind == "minimize":
        return ht.minimize(energy, 0 * np.array(angles), error=error, progress=False)
    return qml.grad(energy)(angles) if kind == "gradient" else energy(angles)


def job_sizes(name: str, kind: str, twirl: bool) -> Row:
    """The largest job of one call on FakeFez, and the time for each. It needs a fresh process."""
    from qiskit_ibm_runtime.fake_provider import FakeFez

    warnings.simplefilter("ignore")
    options = {"wires": molecule(name).qubits, "backend": FakeFez(), "resilience_level": 0}
    device, shots = qml.device("qiskit.remote", **options), 10**7 if kind == "minimize" else 10_000
    with encoding_sampler(ROUNDS) as jobs:
        start = time.perf_counter()
        call(name, kind, device, shots, connectivity="line", twirl=twirl, seed=0)
        seconds = time.perf_counter() - start
    calls = len(jobs) if kind == "minimize" else 1
    return {
        "Call": f"{name}, {kind}" + ", twirl=True" * twirl,
        "Jobs": len(jobs),
        "Most PUBs": max(job.pubs for job in jobs),
        "Most rows": max(job.rows for job in jobs),
        "Least lot": min(job.lot for job in jobs),
        "Most MB": max(job.size for job in jobs) / 1e6,
        "Seconds": seconds / calls,
        "In IBM's encoder": sum(job.seconds for job in jobs) / calls,
        "Peak GiB": report.peak_mebibytes() / 1024,
    }


def cost(name: str, kind: str, shots: int, limits: ShotLimits, **options: Any) -> Cost:
    """Of an energy, or of the shifted circuits of a gradient."""
    device = qml.device("null.qubit", wires=molecule(name).qubits)
    return cost_of_last_batch(
        lambda: call(name, kind, device, shots, connectivity="line", **options), limits
    )


def lot_costs(name: str, kind: str, shots: int) -> Row:
    """Shots times variance under each provider's limits, over that with free shots."""
    free, row = cost(name, kind, shots, FREE), {"Call": f"{name}, {kind}, {shots:,} shots"}
    for label, limits in LIMITS.items():
        own = cost(name, kind, shots, limits)
        ratio = own.shots * own.variance / (free.shots * free.variance)
        row[label] = f"{ratio:.2f} ({own.jobs:,})"
    return row


def bill(name: str, kind: str, error: float, price: float, **options: Any) -> tuple[float, int]:
    """The price of an error for each value, with a task for each circuit, and the tasks."""
    shots, count = 10_000, len(molecule(name).excitations) if kind == "gradient" else 1
    for _ in range(2):  # The plan depends a little on the shots.
        own = cost(name, kind, shots, FREE, **options)
        factor = own.variance / (count * error**2)
        shots = max(round(shots * factor), 1000)
    return FEE * own.jobs + price * own.shots * factor, own.jobs


def priced_plans(name: str, kind: str, error: float, price: float) -> Row:
    """The default plan, the best of several ``max_circuits``, and ``prices=``."""
    plan = ht.plan_measurements(molecule(name).hamiltonian, "line")
    tuned = {}
    for most in np.unique(np.geomspace(2, len(plan.fragments), 12).astype(int))[::-1].tolist():
        try:
            tuned[most] = bill(name, kind, error, price, max_circuits=most)
        except ValueError:  # So few circuits cannot read every term.
            break
    bills = {
        "Default": bill(name, kind, error, price),
        "Best max_circuits": min(tuned.values()),
        "prices=": bill(name, kind, error, price, prices={"job": FEE, "shot": price}),
    }
    cells = {label: f"${own:,.2f} ({tasks:,})" for label, (own, tasks) in bills.items()}
    return {"Call": f"{name}, {kind} to {1000 * error:g} mHa, ${price} a shot", **cells}


def forecast_range(name: str, seeds: int, on_chip: bool = False) -> Row:
    """How many runs of ``minimize`` end within the range of one forecast."""
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    def run(seed: int) -> Any:
        wires = molecule(name).qubits
        if not on_chip:
            device = qml.device("lightning.qubit", wires=wires, seed=seed)
            return call(name, "minimize", device, 10**7, connectivity="line")
        (chip := FakeManilaV2()).set_options(seed_simulator=seed)
        device = qml.device("qiskit.remote", wires, backend=chip, initial_layout=[0, 1, 2, 3])
        return call(name, "minimize", device, 10**7, error=0.01, noise=True)

    # The rehearsals have small seeds, which a run must not share.
    forecast, shots = (
        ht.forecast(lambda: run(0)),
        [run(10**6 * k).shots for k in range(1, seeds + 1)],
    )
    low, high = forecast.low.shots, forecast.high.shots
    return {
        "Minimum": name + " on FakeManilaV2" * on_chip,
        "Forecast": f"{forecast.shots:,} ({low:,} to {high:,})",
        "Runs": f"{round(np.median(shots)):,} ({min(shots):,} to {max(shots):,})",
        "Within": f"{sum(low <= count <= high for count in shots)} of {seeds}",
    }


def rows_of(part: str, quick: bool) -> Iterator[Row]:
    """One table."""
    names = [H2] if quick else [H4, LIH]
    if part == "jobs":
        calls = [(kind, False) for kind in ("energy", "gradient", "minimize")]
        for own in calls[1:2] if quick else [*calls, ("gradient", True)]:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                yield pool.submit(job_sizes, names[-1], *own).result()
    for name in names:
        for kind in ("energy", "gradient"):
            if part == "lots":
                yield from (lot_costs(name, kind, n) for n in (1000, 10_000, 100_000))
            if part == "prices" and (name, kind) != (LIH, "gradient"):
                yield from (priced_plans(name, kind, 0.01, price) for price in SHOT_PRICES)
        if part == "forecasts":
            yield forecast_range(name, 3 if quick else 20)
    if part == "forecasts" and not quick:
        yield forecast_range(H2, 20, on_chip=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = report.command_line(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args(arguments)

    def sections() -> Iterator[str]:
        yield report.hardware("qiskit", "qiskit-ibm-runtime")
        for part in options.parts:
            yield report.table(list(rows_of(part, options.quick)))

    report.publish(options.output, "providers", sections())


if __name__ == "__main__":
    main()
