"""Group Hamiltonians with this package, PennyLane and Qiskit, each in a process of its own."""

import gc
import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

import pennylane_ht as ht
from benchmarks import hamiltonians, report
from benchmarks.hamiltonians import Terms
from pennylane_ht.core.observable import as_pauli_sum

DEFAULT_CASES = ("H4", "H6", "H8", "H10", "H12", "heavy-hex")


class Case(NamedTuple):
    """A Hamiltonian without its identity term, a device, and the efforts to try."""

    terms: Terms
    connectivity: Any
    efforts: tuple[str, ...] = ("fast", "default")


class Result(NamedTuple):
    """A contender's time, the coefficients of each group, and the CZs of each circuit."""

    seconds: float
    groups: list[list[float]]
    cz_counts: list[int]


def build_case(name: str, connectivity: str) -> Case:
    """The case with a name, or the one in a file."""
    if name == "heavy-hex":
        device = ht.Connectivity.heavy_hex(7, 15)
        return Case(hamiltonians.heisenberg(device), device)
    if chain := re.fullmatch(r"H([0-9]*[02468])(-grid)?", name):
        terms = _without_identity(hamiltonians.hydrogen_chain(int(chain[1])))
        if not chain[2]:
            return Case(terms, connectivity)
        columns = math.ceil(math.sqrt(qubits := 2 * int(chain[1])))
        return Case(terms, ht.Connectivity.grid(math.ceil(qubits / columns), columns), ("fast",))
    if name in hamiltonians.MOLECULES:
        return Case(_without_identity(hamiltonians.molecule(name).terms), connectivity)
    return Case(_without_identity(ht.read_hamiltonian(name)), connectivity)


def _without_identity(observable: Any) -> Terms:
    terms = as_pauli_sum(observable)
    words = terms.words.on_wires(range(1 + max(terms.wires)))  # type: ignore[type-var,operator]
    return dict(zip(words.strings(), terms.coefficients.tolist(), strict=True))


def by_pennylane(terms: Terms) -> Result:
    """PennyLane's default: qubit-wise commutation, by largest-first graph colouring."""
    operators = [word.operation() for word in ht.PauliTable(terms).pauli_words()]
    start = time.perf_counter()
    groups = qml.pauli.compute_partition_indices(operators)
    seconds, values = time.perf_counter() - start, list(terms.values())
    return Result(seconds, [[values[index] for index in group] for group in groups], [0])


def by_qiskit(terms: Terms) -> Result:
    """Qiskit's qubit-wise grouping, which its estimators use."""
    from qiskit.quantum_info import SparsePauliOp

    operator = SparsePauliOp.from_list([(text[::-1], value) for text, value in terms.items()])
    start = time.perf_counter()
    groups = operator.group_commuting(qubit_wise=True)
    seconds = time.perf_counter() - start
    return Result(seconds, [group.coeffs.real.tolist() for group in groups], [0])


def by_this_package(function: str, terms: Terms, **options: Any) -> Result:
    """``ht.group_terms`` or ``ht.sorted_insertion``."""
    start = time.perf_counter()
    grouping = getattr(ht, function)(terms, **options)
    seconds, qubits = time.perf_counter() - start, range(len(next(iter(terms))))
    groups = [group.words.on_wires(qubits).strings() for group in grouping.groups]
    counts = [group.circuit.cz_count for group in grouping.groups]
    return Result(seconds, [[terms[text] for text in group] for group in groups], counts)


def _measure(contender: Callable[[Terms], Result], terms: Terms) -> tuple[Result, float]:
    """Run after a warm-up, so that neither imports nor compilation are timed."""
    contender(dict(list(terms.items())[:: -(-len(terms) // 20)]))
    gc.collect()  # Or else the imports' garbage is collected on somebody's clock.
    return contender(terms), report.peak_mebibytes()


def _in_own_process(contender: Callable[[Terms], Result], terms: Terms) -> tuple[Result, float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_measure, contender, terms).result()


def _row(name: str, result: Result, mebibytes: float) -> report.Row:
    total = sum(np.abs(group).sum() for group in result.groups)
    return {
        "method": name,
        "R-hat": float((total / sum(np.linalg.norm(group) for group in result.groups)) ** 2),
        "circuits": len(result.groups),
        "CZs, mean / most": f"{np.mean(result.cz_counts):.1f} / {max(result.cz_counts)}",
        "seconds": result.seconds,
        "peak MiB": mebibytes,
    }


def compare(case: Case) -> Iterator[report.Row]:
    """One row for each contender. Times are for one thread."""
    terms, qubits = case.terms, len(next(iter(case.terms)))
    # Both peers hold a graph of all pairs of terms; these are about their bytes for each pair.
    for name, peer, size in (("PennyLane", by_pennylane, 80), ("Qiskit", by_qiskit, 80 + qubits)):
        if (needed := size * len(terms) ** 2) > 0.8 * report.memory_bytes():
            yield {"method": name, "R-hat": f"skipped: needs about {needed / 2**30:,.0f} GiB"}
        else:
            yield _row(name, *_in_own_process(peer, terms))
    baseline = partial(by_this_package, "sorted_insertion")
    yield _row("qubit-wise Sorted Insertion", *_in_own_process(baseline, terms))
    for effort in case.efforts:
        ours = partial(by_this_package, "group_terms", connectivity=case.connectivity)
        one, two = (
            _in_own_process(partial(ours, effort=effort, workers=workers), terms)
            for workers in (1, 2)
        )
        gain = one[0].seconds / two[0].seconds
        yield _row(f'HT, effort="{effort}"', *one) | {"gain from 2 threads": gain}


def _sections(names: Sequence[str], connectivity: str, quick: bool) -> Iterator[str]:
    yield report.hardware("qiskit")
    for name in names:
        case = build_case(name, connectivity)
        case = case._replace(efforts=("fast",)) if quick else case
        yield f"{name}: {len(case.terms):,} terms on {len(next(iter(case.terms)))} qubits"
        yield report.table(list(compare(case)))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = report.command_line(__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        help="a hydrogen chain (H8), one on a square lattice (H26-grid), LiH, BeH2, H2O, NH3, "
        f"heavy-hex, or a Hamiltonian file (default: {' '.join(DEFAULT_CASES)})",
    )
    parser.add_argument("--connectivity", default="line", help="a named shape (default: line)")
    options = parser.parse_args(arguments)
    names = options.cases or (["H4"] if options.quick else DEFAULT_CASES)
    report.publish(options.output, "compare", _sections(names, options.connectivity, options.quick))


if __name__ == "__main__":
    main()
