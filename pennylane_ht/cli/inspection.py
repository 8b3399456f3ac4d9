"""The command ``inspect``: how a file was understood, in a few lines."""

import re
import statistics
import textwrap
from argparse import Namespace
from collections.abc import Collection, Iterator, Mapping
from typing import TypeAlias

import networkx as nx
import numpy as np

from pennylane_ht.cli import inputs
from pennylane_ht.cli.arguments import PROGRAM, tell
from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.noise import Noise
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.estimation.shadow import Shadow
from pennylane_ht.grouping.grouping import Grouping
from pennylane_ht.grouping.sorted_insertion import sorted_insertion
from pennylane_ht.interop.files import connectivity_in, hamiltonian_in, shape_name
from pennylane_ht.interop.formats.terms import HamiltonianFile
from pennylane_ht.interop.formats.text import tidy
from pennylane_ht.plan import Plan

# The text is the name of a shape, such as "line", which takes its size from a Hamiltonian.
Content: TypeAlias = inputs.Saved | HamiltonianFile | Connectivity | str

_LARGEST_TERMS = 5
_LISTED_EDGES = 400  # Enough for any chip with a sparse graph, and still one screen.
_SHORT_NAMES = {"Hadamard": "H"}
# Pauli words, or the names of the formats that are refused as Hamiltonians.
_OPERATOR_SIGN = re.compile(
    r"\b[IXYZ]{2,}\b|\b[IXYZ][_(]?\d.*[.*@]|\d.*\b[IXYZ][\d(\s]|\d\^|FCI\b|Op|Hamiltonian|OPENQASM"
)


def inspect(options: Namespace) -> Iterator[str]:
    """Check a file of any kind, and describe it."""
    content = _content_of(options.file, options.qiskit_order)
    _check_options(content, options)
    hamiltonian = content if isinstance(content, HamiltonianFile) else None
    if options.hamiltonian is not None:
        hamiltonian = inputs.hamiltonian_from(options.hamiltonian, options.qiskit_order)
    yield from list(_describe(content, None if hamiltonian is None else hamiltonian.terms))
    if hamiltonian is not None:
        path = options.hamiltonian or options.file
        inputs.tell_qubit_order(hamiltonian, path, options.qiskit_order)
    if options.circuits and isinstance(content, Grouping | Plan):
        yield from _list_circuits(content)


def _content_of(path: str, qiskit_order: bool) -> Content:
    text = inputs.text_of(path)
    if (saved := inputs.saved_in(text, path)) is not None:
        return saved
    try:
        return hamiltonian_in(text, path, qiskit_order)
    except ValueError:
        head = tidy(text[: 1 << 16])
        if _OPERATOR_SIGN.search(head) and not re.search(r"(?i)error|edge|coupl|^\W*X1\b", head):
            raise
    name = shape_name(head)
    return name if name is not None and ":" not in name else connectivity_in(text, path, None)


def _check_options(content: Content, options: Namespace) -> None:
    if options.hamiltonian is not None and not isinstance(content, Grouping | Shadow):
        raise ValueError(
            f"--hamiltonian goes with a grouping or a shadow, and {options.file} is not one"
        )
    if options.circuits and not isinstance(content, Grouping | Plan):
        tell(f"warning: --circuits has no effect, because {options.file} is not a grouping or plan")
    if options.qiskit_order and not (options.hamiltonian or isinstance(content, HamiltonianFile)):
        tell(f"warning: --qiskit-order has no effect, because {options.file} is not a Hamiltonian")


def _describe(content: Content, terms: PauliSum | None) -> Iterator[str]:
    match content:
        case HamiltonianFile():
            yield from _describe_terms(content.terms, content.n_qubits)
        case Connectivity():
            yield from _describe_connectivity(content)
        case Grouping():
            yield from describe_grouping(content, terms)
        case Plan():
            yield str(content)
        case Noise():
            yield from _describe_noise(content)
        case Shadow():
            yield from _describe_shadow(content, terms)
        case str():
            yield f"Connectivity: the shape {content!r}, on as many qubits as a Hamiltonian has"


def _describe_terms(terms: PauliSum, n_qubits: int) -> Iterator[str]:
    sizes = np.abs(terms.coefficients)
    yield f"Hamiltonian: {len(terms)} terms on {len(terms.wires)} of {n_qubits} qubits"
    yield f"Constant: {terms.offset:.12g}"
    yield f"Sum of |coefficient|: {sizes.sum():.12g}"
    for index in np.argsort(-sizes, kind="stable")[:_LARGEST_TERMS]:
        yield f"  {terms.coefficients[index]:+.12g}  {terms.words.describe(index)}"
    if len(terms) > _LARGEST_TERMS:
        yield f"  and {len(terms) - _LARGEST_TERMS} smaller terms"


def _describe_connectivity(connectivity: Connectivity) -> Iterator[str]:
    wires, edges = connectivity.wires, connectivity.edges
    yield f"Connectivity: {len(wires)} qubits, {len(edges)} edges"
    if edges:
        listed = " ".join(f"{a!r}-{b!r}" for a, b in edges[:_LISTED_EDGES])
        more = f" and {len(edges) - _LISTED_EDGES} more" * (len(edges) > _LISTED_EDGES)
        yield textwrap.fill(f"Edges: {listed}{more}", 100, subsequent_indent="  ")
    graph = nx.Graph(edges)
    if (parts := nx.number_connected_components(graph)) > 1:
        yield f"The edges fall into {parts} separate parts."
    if alone := [repr(wire) for wire in wires if wire not in graph]:
        yield textwrap.fill(f"Qubits without an edge: {' '.join(alone)}", 100)
    if connectivity.errors:
        yield _describe_rates("Two-qubit gate errors", connectivity.errors.values(), "edges")
    if connectivity.readout_errors:
        means = [statistics.fmean(pair) for pair in connectivity.readout_errors.values()]
        yield _describe_rates("Readout errors", means, "qubits")


def _describe_rates(name: str, rates: Collection[float], owners: str) -> str:
    return (
        f"{name} of {len(rates)} {owners}: median {statistics.median(rates):.3g}, "
        f"from {min(rates):.3g} to {max(rates):.3g}"
    )


def _describe_noise(noise: Noise) -> Iterator[str]:
    yield "Noise:"
    for name, rates, owners in (
        ("  Readout errors", noise.readout, "qubits"),
        ("  CZ errors", noise.cz, "edges"),
        ("  State errors", noise.state, "qubits"),
    ):
        if isinstance(rates, Mapping) and rates:
            yield _describe_rates(
                name, [float(np.asarray(rate).mean()) for rate in rates.values()], owners
            )
        elif isinstance(rates, tuple) and rates[0] != rates[1]:
            yield f"{name} of all {owners}: {rates[0]:.3g} for a 0, {rates[1]:.3g} for a 1"
        else:
            rate = rates[0] if isinstance(rates, tuple) else rates or 0.0
            yield f"{name} of all {owners}: {rate:.3g}"


def _describe_shadow(shadow: Shadow, terms: PauliSum | None) -> Iterator[str]:
    yield repr(shadow).strip("<>")
    if shadow.noise is not None:
        yield from _describe_noise(shadow.noise)
    if terms is not None:
        energy, error = shadow.expval(terms.sentence())
        yield f"Estimate: {energy:.8g}, with a standard error of {error:.3g}"


def describe_grouping(grouping: Grouping, terms: PauliSum | None) -> Iterator[str]:
    """A grouping's size, and what it saves on a Hamiltonian's terms."""
    yield repr(grouping).strip("<>")
    if terms is None:
        return
    if missing := np.count_nonzero(grouping.words.find(terms.words) < 0):
        yield (
            f"It lacks {missing} of the Hamiltonian's {len(terms)} terms; "
            f"'{PROGRAM} group --grouping' adds them."
        )
        return
    baseline = sorted_insertion(terms, commutation="qubit-wise")
    ours, theirs = grouping.shot_reduction(terms), baseline.shot_reduction(terms)
    yield f"Estimated shot reduction (R-hat): {ours:.2f}"
    yield f"Qubit-wise Sorted Insertion: {theirs:.2f}, with {len(baseline)} circuits"


def _list_circuits(content: Grouping | Plan) -> Iterator[str]:
    if isinstance(content, Plan):
        rows = [(f"share {part.share:.4f}", part.circuit) for part in content.fragments]
    else:
        rows = [(f"{len(group):>5} terms", group.circuit) for group in content.groups]
    for number, (size, circuit) in enumerate(rows):
        yield f"{number:>5}  {size}  {_describe_circuit(circuit)}"


def _describe_circuit(circuit: ReadoutCircuit) -> str:
    gates = (
        f"{_SHORT_NAMES.get(gate.name, gate.name)}({', '.join(map(repr, gate.wires))})"
        for gate in circuit.operations()
    )
    return " ".join(gates) or "no gates"
