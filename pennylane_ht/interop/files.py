"""Hamiltonians and connectivities from files: telling the format, and calling its reader.

docs/input-files.md lists the formats.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice

from pennylane.pauli import PauliSentence

from pennylane_ht.core.connectivity import (
    Connectivity,
    canonical_name,
    check_qubit_count,
    named_connectivity,
)
from pennylane_ht.core.notices import warn
from pennylane_ht.core.options import whole_number
from pennylane_ht.core.storage import FilePath, read_text
from pennylane_ht.interop.formats.calibration import is_calibration_table, read_calibration_table
from pennylane_ht.interop.formats.graph_documents import read_gml, read_graph_value, read_graphml
from pennylane_ht.interop.formats.graph_tables import bracketed_rows, read_graph_lines
from pennylane_ht.interop.formats.graphs import GraphCollector, read_rows
from pennylane_ht.interop.formats.literals import is_literal, parse_literal
from pennylane_ht.interop.formats.term_documents import is_flat_pairs, read_document, read_pairs
from pennylane_ht.interop.formats.term_sums import (
    check_single_print,
    is_formula,
    read_lines,
    read_sum,
    refuse_openfermion_scan,
)
from pennylane_ht.interop.formats.term_tables import read_table, table_delimiter
from pennylane_ht.interop.formats.terms import (
    FERMIONIC,
    HamiltonianFile,
    TermCollector,
    check_size,
    is_word,
)
from pennylane_ht.interop.formats.text import (
    FLAGS,
    PRINTED_COMPLEX,
    PlacedError,
    content_lines,
    line_at,
    quoted,
    tidy,
)

Reader = Callable[[str, TermCollector], None]

# Text that is often mistaken for a qubit Hamiltonian, with the way forward.
_NOT_HAMILTONIANS = {
    r"(?i)\A\s*+[&$]FCI\b": (
        "this is an FCIDUMP file of molecular integrals; read it with pyscf.tools.fcidump.read, "
        "build an openfermion.InteractionOperator, and map that to qubits with "
        "ht.to_pauli_sentence(operator, mapping=...)"
    ),
    # JSON may keep a fermion operator beside the qubit Hamiltonian.
    r'(?s)\A(?!.*(?:amiltonian|"H)":[\s\[{]++"[IXYZ])(?:\s*+Fermion(?:ic)? ?Op|.*?'
    r"(?:\[\d++\^|a\u207a\(\d|\(\(\d++, [01]\), \(\d++, [01]\)))": FERMIONIC,
    r"\A\s*+<Hamiltonian: terms=": "this is only a summary of a Hamiltonian; save print(H)",
    r"\A\s*+PauliSumOp\(": "this is Qiskit's old PauliSumOp; save its primitive times its coeff",
    r'"__class__": "SparsePauliOp"': (
        "this is Qiskit Runtime's JSON; load it with json.load(file, cls=RuntimeDecoder), and save "
        "the operator's to_list()"
    ),
    r'"cliffords"|"pennylane-ht (?:grouping|plan)"': (
        "this is a grouping or a plan, not a Hamiltonian"
    ),
    r'"format": "pennylane-ht ': "this is a file that pennylane-ht saved, not a Hamiltonian",
    r"\A\s*+OPENQASM": "this is an OpenQASM circuit, not a Hamiltonian",
}
_HEAD = 1 << 16  # A format shows within this many characters.

# A complex number such as (0.25,0) starts a term, unless further items of a tuple follow it.
_COEFFICIENT_FIRST = re.compile(rf"""\s*+{PRINTED_COMPLEX}(?![\s(\[]*+[,'"])""", FLAGS)
_AS_TERM = "the number is taken as a {}, not a {}; write each term as in '-0.5 X0' or '-0.5 I'"

_EXPORT_EDGES = "export its edges, as with networkx.write_edgelist"

# Text that holds a graph or looks like one, but is not read, with the way forward.
_NOT_CONNECTIVITIES = {
    r'"cliffords"|"format": "pennylane-ht ': "this is a saved result, not a connectivity",
    r"\A%%MatrixMarket": "this is a Matrix Market file; load it with scipy.io.mmread, and "
    + _EXPORT_EDGES,
    r"(?i)\A\s*+\*(?:vertices|network)": f"this is a Pajek file; {_EXPORT_EDGES}",
    r"\A\s*+(?:strict )?(?:di)?graph\b[^\n\[{]*+\{": f"this is a Graphviz file; {_EXPORT_EDGES}",
    r"\A\s*+\w*Graph (?:named .* )?with \d+ nodes": f"this only sums up a graph; {_EXPORT_EDGES}",
    r"\A\s*+<[\w ]+ sparse (?:array|matrix)": "this is a printed sparse matrix; save its toarray()",
}

_NUMBERS_IN_BRACKETS = re.compile(
    r"""\s*+[\[(](?!,|\s*+["'](?![\d.eE+]++["']))[\d\s.,;eE+"'()\[\]-]*+""", re.ASCII
)
# networkx names the sites of a lattice by pairs, which are then no edges.
_LIST_OF_SITES = re.compile(r"\s*+\[\(\(\d")
_LINES_OF_SITES = re.compile(r"\s*+\([\d, ]++\)[ \t]\([\d, ]++\)[ \t][\d{]")


def read_hamiltonian(path: FilePath, *, qiskit_order: bool = False) -> PauliSentence:
    """Read a Hamiltonian, telling the format from the content. Repeated words add up.

    The file may hold an operator as PennyLane, Qiskit or OpenFermion prints it, JSON, a table
    from pandas, R or a spreadsheet, or lines of coefficient and Pauli word. For ``qml.expval``,
    call ``.operation()`` on the result.

    Args:
        path: The file.
        qiskit_order: Whether the last letter of a string is qubit 0, rather than the first. A
            printed Qiskit object, such as a ``SparsePauliOp``, is always read in that order.

    Raises:
        OSError: If the file cannot be read.
        ValueError: With the place and the cause, if the file is malformed, ambiguous or over a
            size limit.

    Warns:
        UserWarning: If the file has a number such as a nuclear repulsion beside the terms, or
            could be read in a second way.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "h.txt"
        >>> _ = path.write_text("0.5 * XIZ + 0.25 * XIZ")
        >>> ht.read_hamiltonian(path)
        0.75 * X(0) @ Z(2)
    """
    if qiskit_order not in (True, False):
        raise TypeError(f"qiskit_order must be True or False, got {qiskit_order!r}")
    return hamiltonian_in(read_text(path), path, qiskit_order).terms.sentence()


def read_connectivity(path: FilePath, *, n_qubits: int | None = None) -> Connectivity:
    """Read a device's graph, with its error rates if the file has them.

    The file may hold edges or an adjacency matrix, as networkx, NumPy, pandas, R or a spreadsheet
    writes them, a coupling map, IBM's calibration data, or the name of a shape.

    Args:
        path: The file.
        n_qubits: The size to give a named shape, such as ``linear``.

    Raises:
        OSError: If the file cannot be read.
        ValueError: With the place and the cause, if the file is malformed, ambiguous or over a
            size limit.

    Warns:
        UserWarning: If the file has numbers that may be either error rates or weights.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "device.txt"
        >>> _ = path.write_text("0 1 0\\n1 0 1\\n0 1 0")
        >>> ht.read_connectivity(path).edges
        ((0, 1), (1, 2))
    """
    size = None if n_qubits is None else whole_number(n_qubits, "n_qubits", 0)
    return connectivity_in(read_text(path), path, size)


def hamiltonian_in(text: str, path: FilePath, qiskit_order: bool) -> HamiltonianFile:
    """The Hamiltonian in the text of a file, in packed form."""
    with _errors_with_path(path):
        found = parse_terms(text, qiskit_order)
    _warn_of(found.notes, path)
    return found


def connectivity_in(text: str, path: FilePath, n_qubits: int | None) -> Connectivity:
    """The connectivity in the text of a file."""
    with _errors_with_path(path):
        connectivity, notes = parse_connectivity(text, n_qubits)
    _warn_of(notes, path)
    return connectivity


@contextmanager
def _errors_with_path(path: FilePath) -> Iterator[None]:
    """Put the file's name before the message of a ``ValueError``."""
    try:
        yield
    except ValueError as error:
        joint = "," if isinstance(error, PlacedError) else ":"
        raise ValueError(f"{path}{joint} {error}") from None


def _warn_of(notes: Iterable[str], path: FilePath) -> None:
    for note in notes:
        warn(f"{path}: {note}")


def parse_terms(text: str, qiskit_order: bool) -> HamiltonianFile:
    """The operator that a file's text spells."""
    text = tidy(text)
    for sign, description in _NOT_HAMILTONIANS.items():
        if found := re.search(sign, text[:_HEAD]):
            raise PlacedError(line_at(text, found.end()), description)
    check_size(text)
    if re.fullmatch(r"\s*+(?:QubitOperator:\s*+)?0\s*+", text):  # OpenFermion's empty operator.
        return TermCollector(qiskit_order).result()
    text = _without_caption(text)
    refuse_openfermion_scan(text)
    if is_flat_pairs(text):
        return _collect(read_pairs, text, qiskit_order).result()
    if is_literal(text) and not _COEFFICIENT_FIRST.match(text):
        return _collect(read_document, text, qiskit_order).result()
    # Plain lines come first, since each alone is also a short formula and a row of a table.
    reader: Reader | None = None
    try:
        terms = _lines_or_formula(text, qiskit_order)
    except PlacedError:
        if (reader := _formula_or_table(text)) is None:
            raise
        terms = _collect(reader, text, qiskit_order)
    if not len(terms):
        raise ValueError("the file holds no terms")
    if reader in (None, read_sum):  # A table has its own checks.
        check_single_print(text, terms)
    return terms.result()


def _lines_or_formula(text: str, qiskit_order: bool) -> TermCollector:
    """A number after a word and a sign is its coefficient, or in a formula a constant."""
    sign = read_lines(text, terms := TermCollector(qiskit_order))
    if sign is None:
        return terms
    try:
        formula = _collect(read_sum, text, qiskit_order)
    except ValueError:
        if sign.touches:
            return terms
    else:
        if not sign.touches:
            return formula
        if len(terms) == 1 and "]" not in text:  # A lone Z0Z1-0.5 is a common way to type a sum.
            formula.note(sign.line, _AS_TERM.format("constant", "coefficient"))
            return formula
    terms.note(sign.line, _AS_TERM.format("coefficient", "constant"))
    return terms


def _without_caption(text: str) -> str:
    """Drop what a notebook or a print call put before the value, as in "Hamiltonian: [...]"."""
    caption = re.match(r"\s*+(?:(Out\[\d++\])|([^\W\d][\w ]*+)):", text)
    if caption and (caption[1] or (not is_word(caption[2]) and is_literal(text[caption.end() :]))):
        return "\n" * caption[0].count("\n") + text[caption.end() :]
    return text


def _collect(reader: Reader, text: str, qiskit_order: bool) -> TermCollector:
    reader(text, terms := TermCollector(qiskit_order))
    return terms


def _formula_or_table(text: str) -> Reader | None:
    head = text[:_HEAD]
    # A formula has no cells outside its brackets, and no heading.
    bare = re.sub(r"\([^()]*+\)|\A\s*+(?:<[^:]*+:|\w++\s*+[=:]|expval)", "", head)
    bare = re.sub(r"\((?:[^()]*+\)|[^()\n]*+\Z)", "", bare)
    has_cells = re.search(r"[,;|]|\A\s*+(?![IXYZixyz]+\b|qml|Pauli[XYZ])[^\W\d]{2}", bare)
    if not has_cells and is_formula(head):
        return read_sum
    if (delimiter := table_delimiter(text)) is not None:
        return partial(read_table, delimiter=delimiter)
    return None


def shape_name(text: str) -> str | None:
    """The name of a shape, such as "line", if a tidied text holds one."""
    lines = list(islice(content_lines(text), 2))
    name = canonical_name(lines[0][1]) if lines else None
    for line, content in lines[1:] if name else ():
        raise PlacedError(line, f"{quoted(content)} follows a shape's name, which must stand alone")
    return name


def parse_connectivity(original: str, n_qubits: int | None) -> tuple[Connectivity, list[str]]:
    """The graph that a file's text spells, and notes for the user on how it was read."""
    for sign, description in _NOT_CONNECTIVITIES.items():
        if re.search(sign, original[:_HEAD]):
            raise ValueError(description)
    text, graph = tidy(original), GraphCollector()
    if next(content_lines(text), None) is None:
        raise ValueError("the file holds no connectivity")
    if (name := shape_name(text)) is not None:
        return _shape(name, n_qubits), []
    if len(text) > _HEAD and not re.search(r"(?i)\d|true|false", text[:_HEAD]):
        raise ValueError("this is not a connectivity: it starts with long text without a number")
    if "<graphml" in original[:_HEAD]:
        read_graphml(original, graph)
    elif re.match(r"\s*+(?:\w++ .*+\s*+){0,3}?graph\s*+\[", text):
        read_gml(text, graph)
    elif _LINES_OF_SITES.match(text):
        read_graph_lines(text, graph)
    elif _NUMBERS_IN_BRACKETS.fullmatch(text) and not _LIST_OF_SITES.match(text):
        rows = bracketed_rows(text)
        graph.stated_size = 0 if rows else n_qubits or 0
        read_rows(rows, graph)
    elif is_literal(text):
        read_graph_value(parse_literal(text), graph)
    elif is_calibration_table(text):
        read_calibration_table(text, graph)
    else:
        read_graph_lines(text, graph)
    return graph.result(), graph.notes


def _shape(name: str, n_qubits: int | None) -> Connectivity:
    if n_qubits is None and ":" not in name:
        raise ValueError(f"the shape {name!r} has no size of its own; pass n_qubits")
    check_qubit_count(n_qubits or 0)
    if not n_qubits and ":" not in name:
        return Connectivity()
    return named_connectivity(name, range(n_qubits or 0)) or Connectivity()
