"""Whole optimisations from Hartree-Fock: ``ht.minimize`` beside tuned peers.

The peers are gradient descent and ExcitationSolve, on PennyLane's qubit-wise groups with weighted
shots. They are tuned for each case and stopped by the exact energy, and a fast model draws their
energies. ``ht.minimize`` runs on ``lightning.qubit`` with no tuning, and stops by itself.
"""

import json
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks import report
from benchmarks.vqe_methods import ACCURACY, Run, call_minimize, judge_minimize, run_peer
from benchmarks.vqe_model import CASES, ExactModel, Molecule, exact_model, shot_model
from benchmarks.vqe_tuning import FIRST_SEED, TUNED, tuning_row

COMPARED = ("H4 1.0 Å", "H4 1.5 Å", "LiH 1.6 Å", "LiH 2.6 Å")
SIZES = ("H4 1.0 Å", "LiH 2.6 Å", "N2 1.1 Å")
QUICK = ("H2 0.7 Å",)
PLOTTED_SEEDS = 5
# The label and colour of each method.
METHODS = {
    "descent": ("gradient descent", "tab:grey"),
    "excitationsolve": ("ExcitationSolve", "tab:orange"),
    "excitationsolve-ranked": ("ExcitationSolve, ranked", "tab:red"),
    "minimize": ("ht.minimize", "tab:blue"),
}

Results = dict[str, dict[str, list[Run]]]  # By case, method and seed.


def optimise(case: str, method: str, seed: int) -> Run:
    """One whole optimisation."""
    if method in TUNED:
        return run_peer(TUNED[method][case], shot_model(case), seed)
    model = exact_model(case)
    return judge_minimize(*call_minimize(model.molecule, seed), model)


def load(path: Path) -> Results:
    """The runs that earlier commands left, if any."""
    saved = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    return {
        case: {method: [Run(**run) for run in runs] for method, runs in methods.items()}
        for case, methods in saved.items()
        if case in CASES  # Other names are from a benchmark with other runs.
    }


def summary(results: Results) -> Iterator[report.Row]:
    """The medians over the seeds, with ranges."""
    for case, methods in results.items():
        for method, runs in methods.items():
            arrivals = [run.shots_to_accuracy if run.all_shots else None for run in runs]
            row: report.Row = {
                "case": f"{case}, {METHODS[method][0]}",
                "million shots to accuracy": _millions(arrivals),
                "all shots, millions": _millions([run.all_shots for run in runs]),
                "arrived": f"{sum(shots is not None for shots in arrivals)} of {len(runs)}",
            }
            yield row if method in TUNED else row | _own_stop(runs)


def _own_stop(runs: Sequence[Run]) -> report.Row:
    """What a method that stops by itself must answer for, and its other costs."""
    errors = [1e3 * math.hypot(run.heights[-1], run.standard_error) for run in runs]
    return {
        "true rms error, mHa": _spread(errors),
        "converged": f"{sum(run.converged for run in runs)} of {len(runs)}",
        "circuits": round(np.median([run.circuits for run in runs])),
        "jobs": round(np.median([run.jobs for run in runs])),
        "CPU seconds": float(np.median([run.seconds for run in runs])),
    }


def _millions(shots: Sequence[int | None]) -> str:
    """A run that never arrived counts as the longest, so that it cannot improve the median."""
    return _spread([math.inf if count is None else count / 1e6 for count in shots])


def _spread(values: Sequence[float]) -> str:
    median, least, most = (
        report.cell(float(value)) if math.isfinite(value) else "never"
        for value in (np.median(values), min(values), max(values))
    )
    return f"{median} ({least} to {most})"


def plot(results: Results, path: Path) -> None:
    """One column for each case, and lines for its first seeds. A dot marks all shots of a run."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(3.4 * len(results), 7), 3.8), layout="constrained")
    axes, lines = figure.subplots(1, len(results), sharey=True, squeeze=False)[0], {}
    for ax, (case, methods) in zip(axes, results.items(), strict=True):
        for method, runs in methods.items():
            label, colour = METHODS[method]
            for run in runs[:PLOTTED_SEEDS]:
                errors = 1e3 * np.abs(run.heights)
                (lines[label],) = ax.loglog(run.shots[1:], errors[1:], color=colour, lw=1)
                if run.all_shots:
                    ax.plot([run.shots[-1], run.all_shots], [errors[-1]] * 2, color=colour, lw=1)
                    ax.plot(run.all_shots, errors[-1], "o", color=colour, ms=4)
        ax.axhline(1e3 * ACCURACY, color="black", ls=":", lw=1)
        ax.set(title=case, xlabel="total shots")
    axes[0].set_ylabel("energy error (mHa)")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def compare(cases: Sequence[str], methods: Sequence[str], seeds: int, folder: Path) -> None:
    """Run some methods, and report them with those that the folder's JSON file already holds."""
    folder.mkdir(parents=True, exist_ok=True)
    saved = load(path := folder / "vqe.json")
    if "minimize" in methods:
        optimise(QUICK[0], "minimize", seed=0)  # So that loading the kernels is not timed.
    for case in cases:
        for method in methods:
            saved.setdefault(case, {})[method] = [optimise(case, method, s) for s in range(seeds)]
            path.write_text(json.dumps(saved, default=asdict), encoding="utf-8")
    results = {case: {m: saved[case][m] for m in METHODS if m in saved[case]} for case in cases}
    report.publish(folder, "vqe", [report.hardware(), report.table(list(summary(results)))])
    plot(results, folder / "vqe.png")


def size_row(case: str) -> report.Row:
    """What one run of ``ht.minimize`` costs. The peak memory is that of the whole process."""
    call_minimize(Molecule(CASES[QUICK[0]]), seed=0)  # So that loading the kernels is not timed.
    molecule = Molecule(CASES[case])
    result, costs = call_minimize(molecule, seed=0)
    peak = report.peak_mebibytes()  # Before the exact model adds to it.
    run = judge_minimize(result, costs, ExactModel(molecule))
    return {
        "case": case,
        "qubits": molecule.qubits,
        "angles": len(molecule.excitations),
        "million shots": run.all_shots / 1e6,
        "circuits": run.circuits,
        "jobs": run.jobs,
        "CPU seconds": run.seconds,
        "peak MiB": peak,
        "height, mHa": 1e3 * run.heights[-1],
        "most Pauli words": run.words,
        "converged": "yes" if run.converged else "no",
    }


def _size_in_own_process(case: str) -> report.Row:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(size_row, case).result()


def _publish_rows(folder: Path, name: str, rows: Iterator[report.Row]) -> None:
    """Write the table anew after each row, since a row can take minutes."""
    done = []
    for row in rows:
        done.append(row)
        report.publish(folder, name, [report.hardware(), report.table(done)])


def main(arguments: Sequence[str] | None = None) -> None:
    """Compare the methods, tune the peers, or measure ``ht.minimize`` on growing molecules."""
    parser = report.command_line(__doc__)
    parser.add_argument("--seeds", type=int, default=21, help="runs of each method (default: 21)")
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=[*METHODS, "peers"],
        default=list(METHODS),
        help="run only these, and keep the others' runs from vqe.json (default: all)",
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--tune", action="store_true", help="search for the peers' settings again")
    mode.add_argument("--sizes", action="store_true", help="run ht.minimize alone, up to N2")
    options = parser.parse_args(arguments)
    if not 1 <= options.seeds <= FIRST_SEED:
        parser.error(f"--seeds must be from 1 to {FIRST_SEED}; the tuning uses the later ones")
    chosen = {*options.methods, *(TUNED if "peers" in options.methods else ())}
    methods = [method for method in METHODS if method in chosen]
    cases = QUICK if options.quick else SIZES if options.sizes else COMPARED
    if options.sizes:
        _publish_rows(options.output, "vqe_sizes", map(_size_in_own_process, cases))
    elif options.tune:
        if not (peers := [method for method in methods if method in TUNED]):
            parser.error("ht.minimize has nothing to tune")
        rows = (tuning_row(method, case) for case in cases for method in peers)
        _publish_rows(options.output, "vqe_tuning", rows)
    else:
        compare(cases, methods, options.seeds, options.output)


if __name__ == "__main__":
    main()
