"""The commands ``group`` and ``plan``. Each yields the text of its summary."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pennylane_ht.cli import inputs
from pennylane_ht.cli.arguments import PROGRAM, STANDARD_STREAM, one_line, report, tell
from pennylane_ht.cli.inspection import describe_grouping
from pennylane_ht.core import storage
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.options import SearchKeywords, SearchOptions
from pennylane_ht.grouping.find import extend_grouping, find_grouping
from pennylane_ht.grouping.grouping import Grouping, require_edges
from pennylane_ht.interop.formats.terms import HamiltonianFile
from pennylane_ht.interop.ht_grouper import write_ht_grouper
from pennylane_ht.make_plan import plan_measurements


class _CheckedInputs(NamedTuple):
    hamiltonian: HamiltonianFile
    grouping: Grouping | None
    connectivity: Connectivity


def group(options: Namespace) -> Iterator[str]:
    """Split a Hamiltonian's terms into groups."""
    search = SearchOptions.from_keywords(_search_keywords(options))
    hamiltonian, start, connectivity = _checked_inputs(options)
    if options.format != PROGRAM and options.output is None:
        tell("warning: --format has no effect, because nothing is saved without -o")
    if start is None:
        grouping = find_grouping(hamiltonian.terms, connectivity, search)
    else:
        lacks_terms = bool((start.words.find(hamiltonian.terms.words) < 0).any())
        search = search.beside_grouping(start.circuits, searches=lacks_terms)
        grouping = extend_grouping(start, hamiltonian.terms, connectivity, search)
    if options.format == PROGRAM:
        _save(grouping.save, options.output)
    else:
        highest = max((wire for wire in grouping.wires if isinstance(wire, int)), default=-1)
        width = max(hamiltonian.n_qubits, highest + 1)
        _save(partial(write_ht_grouper, grouping, n_qubits=width), options.output)
    yield from _summary(describe_grouping(grouping, hamiltonian.terms), hamiltonian, options)


def plan(options: Namespace) -> Iterator[str]:
    """Choose circuits for a Hamiltonian, and share the shots among them."""
    search = _search_keywords(options)
    SearchOptions(**search)  # Refuses a bad option before a large file is read.
    hamiltonian, grouping, connectivity = _checked_inputs(options)
    given = {
        name: getattr(options, name)
        for name in ("trust", "max_circuits", "allocation", "overlap")
        if name in options
    }
    if "reference" in options:
        given["reference"] = inputs.reference_from(
            options.reference, hamiltonian, options.qiskit_order
        )
    if "noise" in options:
        given["noise"] = inputs.noise_from(options.noise, connectivity)
    if "symmetries" in options:
        unsure = hamiltonian.first_letter_last and not options.qiskit_order
        if unsure and "reference" in options:  # Reversed bits would choose the wrong sector.
            raise ValueError(
                f"{options.file} is in Qiskit's order; with --symmetries, give --reference in "
                "that order too, and pass --qiskit-order"
            )
        given["symmetries"] = inputs.symmetries_from(
            options.symmetries, hamiltonian, options.qiskit_order
        )
    found = plan_measurements(hamiltonian.terms, connectivity, grouping=grouping, **given, **search)
    _save(found.save, options.output)
    yield from _summary(map(str, [found]), hamiltonian, options)


def _search_keywords(options: Namespace) -> dict[str, Any]:
    given = {
        name: getattr(options, name) for name in SearchKeywords.__annotations__ if name in options
    }
    return given | {"progress": False if options.quiet else options.progress or None}


def _checked_inputs(options: Namespace) -> _CheckedInputs:
    """Check everything that can be checked before a search."""
    if options.output not in (None, STANDARD_STREAM):
        _check_output(options)
    hamiltonian = inputs.hamiltonian_from(options.file, options.qiskit_order)
    grouping = None if options.grouping is None else inputs.grouping_from(options.grouping)
    wires = hamiltonian.terms.wires + (() if grouping is None else grouping.wires)
    if grouping is not None and options.connectivity is None:
        own = grouping.connectivity
        connectivity = Connectivity(own.edges, wires=wires, errors=own.errors)
        return _CheckedInputs(hamiltonian, grouping, connectivity)
    name = "line" if options.connectivity is None else options.connectivity
    connectivity = inputs.connectivity_from(name, wires, hamiltonian.n_qubits)
    if grouping is not None:
        require_edges(grouping.circuits, connectivity)
    return _CheckedInputs(hamiltonian, grouping, connectivity)


def _check_output(options: Namespace) -> None:
    for name in ("file", "grouping", "connectivity", "noise"):
        source = getattr(options, name, None)
        present = source and os.path.exists(source) and os.path.exists(options.output)
        if source and present and os.path.samefile(source, options.output):
            raise ValueError(f"the output {options.output} would replace the input {source}")
    storage.require_writable(options.output)


def _save(write: Callable[[str], None], output: str | None) -> None:
    if output == STANDARD_STREAM:
        with tempfile.TemporaryDirectory() as folder:
            write(path := os.path.join(folder, "output.json"))
            report(Path(path).read_text(encoding="utf-8").rstrip("\n"))
    elif output is not None:
        write(output)


def _summary(
    description: Iterator[str], hamiltonian: HamiltonianFile, options: Namespace
) -> Iterator[str]:
    if options.quiet:
        return
    inputs.tell_qubit_order(hamiltonian, options.file, options.qiskit_order)
    yield from description
    if options.output is None:
        yield "Not saved: name a file with -o."
    elif options.output != STANDARD_STREAM:
        yield f"Saved to {one_line(options.output)}"
