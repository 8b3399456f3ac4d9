"""What the choice of solver changes, and what stopping the search early saves."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar
from unittest.mock import patch

import numpy as np

import pennylane_ht as ht
from benchmarks import hamiltonians, report
from benchmarks.hamiltonians import Molecule, Terms
from benchmarks.variance import COST, GroundState
from pennylane_ht.core.options import Effort, SolverName
from pennylane_ht.grouping import find

Result = TypeVar("Result")

SOLVERS: tuple[SolverName, ...] = ("auto", "propagation", "restricted-algebraic")


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def groupings(name: str, terms: Terms, connectivity: str) -> report.Row:
    """Each solver's R-hat, with its processor time as a multiple of the default's."""
    runs = [_timed(partial(ht.group_terms, terms, connectivity, solver=s)) for s in SOLVERS]
    return {"Hamiltonian": name, "connectivity": connectivity} | {
        solver: f"{grouping.shot_reduction(terms):.2f} ({seconds / runs[0][1]:.2f})"
        for solver, (grouping, seconds) in zip(SOLVERS, runs, strict=True)
    }


def plans(molecule: Molecule, effort: Effort) -> Iterator[report.Row]:
    """Each solver's plan for a line, from the Hartree-Fock bits, on the exact ground state."""
    state, default_seconds = GroundState(molecule), 0.0
    for solver in SOLVERS:
        plan, seconds = _timed(
            partial(
                ht.plan_measurements,
                molecule.terms,
                reference=molecule.hartree_fock,
                solver=solver,
                effort=effort,
            )
        )
        default_seconds = default_seconds or seconds
        variances = state.variances([part.observable for part in plan.fragments])
        cost = float(variances @ [1 / part.share for part in plan.fragments])
        yield {
            "solver": solver,
            COST: cost,
            "circuits": len(variances),
            "time": seconds / default_seconds,
        }


def early_stop(name: str, device: ht.Connectivity, seeds: int) -> report.Row:
    """The default search on random Heisenberg models, against one that never stops early."""
    ratios, seconds = [], np.zeros(2)
    for seed in range(seeds):
        terms = hamiltonians.heisenberg(device, seed)
        search = partial(ht.group_terms, terms, device)
        early, early_seconds = _timed(search)
        with patch.object(find, "wants_trial", return_value=False):
            full, full_seconds = _timed(search)
        ratios.append(early.shot_reduction(terms) / full.shot_reduction(terms))
        seconds += early_seconds, full_seconds
    return {"device": name, "time": seconds[0] / seconds[1], "lowest R-hat": min(ratios)}


def _sections(quick: bool) -> Iterator[str]:
    yield report.hardware("numba")
    for solver in SOLVERS:  # Loading the kernels is not part of any timing.
        ht.plan_measurements({"XX": 1.0, "ZZ": 1.0, "ZI": 1.0}, reference=[0, 0], solver=solver)
    chains = {f"H{n}": hamiltonians.hydrogen_chain(n) for n in ((2,) if quick else (4, 6, 8))}
    cases = [(name, terms, "line") for name, terms in chains.items()]
    if not quick:
        cases += [("Hubbard, 4 sites", hamiltonians.hubbard(4), "line")]
        cases += [("H6", chains["H6"], shape) for shape in ("grid:3x4", "star")]
    yield report.table([groupings(*case) for case in cases])
    small = Molecule(hamiltonians.hydrogen_chain(4, block_spin=False), [1, 0, 1, 0, 0, 0, 0, 0])
    molecule = small if quick else hamiltonians.molecule("LiH")
    yield report.table(list(plans(molecule, "fast" if quick else "default")))
    devices = {"line of 8": ht.Connectivity.line(8)}
    if not quick:
        devices = {
            "heavy-hex, 129 qubits": ht.Connectivity.heavy_hex(7, 15),
            "4 x 4 grid": ht.Connectivity.grid(4, 4),
            "line of 150": ht.Connectivity.line(150),
        }
    yield report.table([early_stop(*case, seeds=1 if quick else 3) for case in devices.items()])


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the tables and save them."""
    options = report.command_line(__doc__).parse_args(arguments)
    report.publish(options.output, "solver_choice", _sections(options.quick))


if __name__ == "__main__":
    main()
