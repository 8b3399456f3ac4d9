"""Tells the format of a Hamiltonian from its text, and hands it to that format's reader."""

import re
from collections.abc import Callable
from functools import partial

from pennylane_ht.core.connectivity import MAX_QUBITS
from pennylane_ht.interop.formats.literals import is_literal
from pennylane_ht.interop.formats.numerals import FLAGS, PRINTED_COMPLEX
from pennylane_ht.interop.formats.plain_text import PlacedError, line_at, tidy
from pennylane_ht.interop.formats.terms import term_collector
from pennylane_ht.interop.formats.terms.scans import check_single_print, refuse_openfermion_scan
from pennylane_ht.interop.formats.terms.spellings import FERMIONIC, is_word
from pennylane_ht.interop.formats.terms.term_collector import HamiltonianFile, TermCollector
from pennylane_ht.interop.formats.terms.term_documents import read_document
from pennylane_ht.interop.formats.terms.term_lines import read_lines
from pennylane_ht.interop.formats.terms.term_pairs import is_flat_pairs, read_pairs
from pennylane_ht.interop.formats.terms.term_sums import is_formula, read_sum
from pennylane_ht.interop.formats.terms.term_tables import read_table, table_delimiter

Reader = Callable[[str, TermCollector], None]

# Text that is often mistaken for a qubit Hamiltonian, with the way forward.
_OTHER_FORMATS = {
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

_NUMBERED_WORD = re.compile(r"(?:[XYZxyz][_(]?\d++\)?[ @*]*+)++")
_SHORTEST_TERM = len("1 X1\n")


def parse_terms(text: str, qiskit_order: bool) -> HamiltonianFile:
    """The operator that a file's text spells."""
    text = tidy(text)
    for sign, description in _OTHER_FORMATS.items():
        if found := re.search(sign, text[:_HEAD]):
            raise PlacedError(line_at(text, found.end()), description)
    _check_size(text)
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
        return partial(_read_delimited, delimiter)
    return None


def _read_delimited(delimiter: str, text: str, terms: TermCollector) -> None:
    read_table(text, delimiter, terms)


def _check_size(text: str) -> None:
    """Refuse too many terms on too many qubits before any term is built."""
    fewest_qubits = term_collector.MAX_LETTERS * _SHORTEST_TERM // (len(text) + 1)
    if fewest_qubits > MAX_QUBITS:
        return
    digits = max(1, len(str(fewest_qubits - 1)))
    if numbers := set(re.findall(rf"[XYZxyz][_(]?(\d{{{digits},4}})(?!\d)", text)):
        qubits = min(1 + max(map(int, numbers)), MAX_QUBITS)
        term_collector.check_letter_count(len(set(_NUMBERED_WORD.findall(text))), qubits)
