"""A Hamiltonian in JSON or Python: records, parallel lists, Cirq's objects, or one named field.

The largest files are a flat mapping or list of pairs, such as ``{"XZ": 0.5}`` or ``[("XZ", 0.5)]``.
That form is read entry by entry, with no tree in memory.
"""

import re
from collections.abc import Iterator

from pennylane_ht.interop.formats.literals import (
    Fields,
    Value,
    as_builtins,
    as_text,
    entry_rows,
    parse_literal,
    table_of_columns,
    table_of_records,
    table_of_split_frame,
)
from pennylane_ht.interop.formats.term_sums import read_sum, refuse_openfermion_scan
from pennylane_ht.interop.formats.term_tables import (
    IMAGINARY_NAME,
    QUBITS_NAME,
    REAL_NAME,
    VALUE_NAME,
    WORD_NAME,
    read_columns,
    table_of_terms,
)
from pennylane_ht.interop.formats.terms import TermCollector, is_word
from pennylane_ht.interop.formats.text import (
    SHORTENED,
    PlacedError,
    Table,
    is_whole,
    line_at,
    looks_numeric,
    parse_number,
    plain_name,
    quoted,
)

# Qiskit's classes fix the order of their labels. A bare list of labels does not.
_QISKIT_OBJECT = re.compile(r"\b(?:SparsePauliOp[.(]|PauliList\(|Pauli\()|dtype=\[\('labels'")

_COLUMN_NAME = "|".join(
    (
        WORD_NAME,
        VALUE_NAME,
        REAL_NAME,
        IMAGINARY_NAME,
        QUBITS_NAME,
    )
)
_CONSTANT_NAME = r"constant( term)?|offset|identity( coef\w*)?"
_ORDER_NAME = r"(.* )?(order|ordering|endian|endianness|convention)"
# Fields about an operator, which may hold Pauli letters or numbers without being its terms.
_DESCRIPTION_NAME = r"schema|meta(data)?|geometry|atoms|symbols|symmetries"
_HAMILTONIAN_NAME = r"(qubit )?hamiltonian"
_AUXILIARY = "auxiliary_operators"  # Where symmer keeps its other operators.
_TERMS_NAME = r"(pauli )?(pauli|string|word|term|label)s?"
_PRINTED_SUM = re.compile(r"(?=[\s(\[+-]*+\d[^IXYZ\]]*+.)[\s\d.eijIXYZ()\[\]*@,^+-]++\Z")

_STRING = r""""[^"\n]*+"|'[^'\n]*+'"""
_VALUE = rf"({_STRING}|[\w.+-]*+\([^()\n]*+\)|[\w.+-]++)"
_ENTRY = {
    "{": re.compile(rf"({_STRING})\s*+:\s*+{_VALUE}\s*+(?:,\s*+|(?=\}})|\Z)"),
    "[": re.compile(rf"[\[(]\s*+{_VALUE}\s*+,\s*+{_VALUE}\s*+[\])]\s*+(?:,\s*+|(?=\])|\Z)"),
}
_OPENING = re.compile(r"\s*+([{\[])\s*+")
_NESTED_VALUE = re.compile(r":\s*+[\[{]")
_CLOSING = {"{": "}", "[": "]"}


def read_document(text: str, terms: TermCollector) -> None:
    """Read a text for which ``is_literal`` holds."""
    if _QISKIT_OBJECT.search(text):
        terms.qiskit_order = True
    value = parse_literal(text)
    _read_value(_without_cirq_objects(value) if '"cirq_type"' in text else value, terms)


def _read_value(value: Value, terms: TermCollector) -> None:
    if isinstance(value, str):
        raise ValueError(f"expected a list or a mapping of terms, but found {quoted(value)}")
    if isinstance(value, list):
        table = _table_of_list(value, terms)
    elif all(is_word(key) or not key for key, _ in value.items[:1]):
        table = _table_of_mapping(value)
    elif (frame := table_of_split_frame(value)) is not None:
        table = frame
    elif all(is_whole(key) for key, _ in value.items):  # pandas numbers its rows or columns.
        table = _table_of_numbered([item for _, item in value.items], terms)
    else:
        _read_named_fields(value, terms)
        return
    read_columns(table, terms)


def _table_of_list(entries: list[Value], terms: TermCollector) -> Table:
    records = [entry for entry in entries if isinstance(entry, Fields)]
    if records and len(records) == len(entries):
        if all(is_word(key) for record in records for key, _ in record.items):
            if len(records) > 1 and any(len(record.items) > 1 for record in records):
                raise ValueError("the file holds several Hamiltonians; keep one")
            return _table_of_mapping(Fields([item for r in records for item in r.items]))
        return table_of_records(records)
    if all(isinstance(entry, str) for entry in entries):
        return Table.of(None, entry_rows([entries] if entries else []))
    if len(entries) == 2:  # As from PennyLane's terms() and in a printed SparsePauliOp.
        lists: list[list[Value]] = [
            entry if isinstance(entry, list) else [entry] for entry in entries
        ]
        for words, values in (lists, lists[::-1]):
            if words and all(is_word(as_text(word)) for word in words):
                return table_of_columns([("word", words), ("coefficient", values)])
    return table_of_terms(entry_rows([_parts_joined(entry) for entry in entries]), terms)


def _parts_joined(entry: Value) -> Value:
    """An entry in which ``{"real": a, "imag": b}`` is the pair of a and b."""
    if isinstance(entry, list):
        return [_parts_joined(item) if isinstance(item, Fields) else item for item in entry]
    if isinstance(entry, Fields):
        parts = {plain_name(key)[:2]: item for key, item in entry.items}
        if parts.keys() == {"re", "im"}:
            return [parts["re"], parts["im"]]
    return entry


def _table_of_mapping(mapping: Fields) -> Table:
    """Words as keys, each with a number, a pair of real and imaginary part, or a record."""
    records = []
    for word, value in mapping.items:
        if isinstance(value, Fields) and len(value.items) == 1 and is_whole(value.items[0][0]):
            value = value.items[0][1]  # The only row of a data frame.
        value = _parts_joined(value)
        fields = value.items if isinstance(value, Fields) else [("coefficient", value)]
        records.append(Fields([("word", word), *fields]))
    return table_of_records(records)


def _table_of_numbered(parts: list[Value], terms: TermCollector) -> Table:
    mappings = [part for part in parts if isinstance(part, Fields)]
    if len(mappings) == len(parts) and all(is_whole(k) for m in mappings for k, _ in m.items):
        parts = [[item for _, item in mapping.items] for mapping in mappings]
    return _table_of_list(parts, terms)


def _read_named_fields(document: Fields, terms: TermCollector) -> None:
    """One field holds the terms, or several are the columns. The rest describes the operator."""
    holders = [
        (name, value)
        for name, value in document.items
        if _holds_words(value) and not re.fullmatch(_DESCRIPTION_NAME, plain_name(name))
    ]
    # A model's name, such as "XXZ", looks like a word too.
    holders = [holder for holder in holders if not isinstance(holder[1], str)] or holders
    holders = _hamiltonian_among(holders, document, terms)
    if not holders:
        names = ", ".join(name for name, _ in document.items)
        raise ValueError(f"none of the fields {quoted(names)} holds Pauli words with coefficients")
    if len(holders) > 1:
        names = ", ".join(name for name, _ in holders)
        raise ValueError(f"the fields {quoted(names)} all hold Pauli words; keep one")
    name, holder = holders[0]
    _read_descriptions(document, terms)
    if isinstance(holder, str) and _PRINTED_SUM.match(holder):
        refuse_openfermion_scan(holder)
        read_sum(holder, terms)
        return
    rest = [(k, v) for k, v in document.items if k != _AUXILIARY and not _holds_words(v)]
    columns = [
        (key, value)
        for key, value in rest
        if type(value) is type(holder) and re.fullmatch(_COLUMN_NAME, plain_name(key))
    ]
    if isinstance(holder, str):  # A record that is the only term.
        table = table_of_records([document])
    elif _is_column_of_words(holder):
        qubits = QUBITS_NAME  # A flat list under such a name is the whole register.
        columns = [c for c in columns if not re.fullmatch(qubits, c[0]) or _is_nested(c[1])]
        others = [(k, v) for k, v in rest if not isinstance(v, str)]
        table = table_of_columns([(name, holder), *(columns or others)])
    elif columns and isinstance(holder, Fields) and re.fullmatch(_COLUMN_NAME, plain_name(name)):
        table = table_of_columns([(name, holder), *columns])
    else:
        _read_value(holder, terms)
        return
    read_columns(table, terms)


def _hamiltonian_among(
    holders: list[tuple[str, Value]], document: Fields, terms: TermCollector
) -> list[tuple[str, Value]]:
    """A field named "hamiltonian" is the operator, whatever others stand beside it."""
    # Alone, "H" could be one part of a model, as beside "J".
    pattern = _HAMILTONIAN_NAME + ("|h" if _AUXILIARY in dict(document.items) else "")
    named = [item for item in document.items if re.fullmatch(pattern, plain_name(item[0]))]
    if readable := [item for item in named if item in holders]:
        return readable
    if any(re.fullmatch(_TERMS_NAME, plain_name(name)) for name, _ in holders):
        return holders  # The named field only describes these terms.
    for key, value in named:
        if isinstance(value, str) and _PRINTED_SUM.match(value):
            return [(key, value)]
        if holders and not re.fullmatch(r"[\w ,.-]*+", as_text(value)):  # More than a name.
            other = quoted(holders[0][0])
            terms.note(f"the field {quoted(key)}", f"it is not understood, so {other} is read")
    return holders


def _read_descriptions(document: Fields, terms: TermCollector) -> None:
    """Act on the few plain fields that would change the operator."""
    for key, value in document.items:
        name = plain_name(key)
        if isinstance(value, Fields) and re.fullmatch(_DESCRIPTION_NAME, name):
            for inner, item in value.items:
                _check_description(inner, item, terms)
        elif isinstance(value, str) and re.fullmatch(_CONSTANT_NAME, name):
            terms.add_text("", value, f"the field {quoted(key)}")
        else:
            _check_description(key, value, terms)


def _check_description(key: str, value: Value, terms: TermCollector) -> None:
    if not isinstance(value, str):
        return
    if looks_numeric(value):
        terms.note_unread(f"{key}: {value}")
        return
    says_reversed = re.search(r"(?i)qiskit|little", f"{key} {value}") and value.lower() != "false"
    if says_reversed and re.fullmatch(_ORDER_NAME, plain_name(key)) and not terms.qiskit_order:
        raise ValueError(
            f"the field {quoted(key)} says {quoted(value)}; pass qiskit_order=True if the last "
            "letter is qubit 0, and otherwise remove the field"
        )


def _cells(value: Value) -> list[Value]:
    return [item for _, item in value.items] if isinstance(value, Fields) else list(value)


def _is_nested(value: Value) -> bool:
    return any(isinstance(cell, list) for cell in _cells(value))


def _is_column_of_words(value: Value) -> bool:
    return all(is_word(cell := as_text(item)) or not cell for item in _cells(value))


def _holds_words(value: Value) -> bool:
    """Whether Pauli words stand near the start of a value, at any depth."""
    if isinstance(value, str):
        return is_word(value) and not value.islower() and bool(value.strip("()[]{}"))
    if isinstance(value, Fields):
        return any(_holds_words(key) or _holds_words(item) for key, item in value.items[:20])
    return any(map(_holds_words, value[:20]))


def _without_cirq_objects(value: Value) -> Value:
    """A value in which Cirq's operators and numbers, at any depth, have their plain forms."""
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return list(map(_without_cirq_objects, value))
    match dict(value.items):
        case {"cirq_type": "complex", "real": real, "imag": imaginary}:
            return [real, imaginary]
        case {"cirq_type": "PauliSum", "items": list(items)}:
            return list(map(_term, items))
        case {"cirq_type": "PauliString", "qubit_pauli_map": factors, "coefficient": coefficient}:
            return _term([factors, coefficient])
        case {"cirq_type": "SingleQubitPauliStringGateOperation", "qubit": qubit, "pauli": pauli}:
            return _term([[[qubit, pauli]], "1"])
    return Fields([(key, _without_cirq_objects(item)) for key, item in value.items])


def _term(item: Value) -> Value:
    match item:
        case [list(factors), coefficient]:
            word = " ".join(map(_factor, factors)) or "I"
            return Fields([("word", word), ("coefficient", _without_cirq_objects(coefficient))])
    raise ValueError(f"{quoted(as_text(item))} is not a term of Cirq's PauliSum")


def _factor(pair: Value) -> str:
    """A line qubit is its number, a grid qubit its row and column, and a named one its name."""
    match as_builtins(pair):
        case [dict(qubit), {"cirq_type": str(gate)}] if re.fullmatch(r"_Pauli[XYZ]", gate):
            match qubit:
                case {"cirq_type": "LineQubit" | "LineQid", "x": number}:
                    return f"{gate[-1]}({number})"
                case {"row": row, "col": column}:
                    return f"{gate[-1]}(({row}, {column}))"
                case {"name": str(name)}:
                    return f"{gate[-1]}({name!r})"
    raise ValueError(f"{quoted(as_text(pair))} is not a Pauli on a line, grid or named qubit")


def is_flat_pairs(text: str) -> bool:
    """Whether a text opens with one pair of a quoted word and a number, and nests no deeper."""
    opening = _OPENING.match(text)
    entry = _ENTRY[opening[1]].match(text, opening.end()) if opening else None
    if entry is None or _NESTED_VALUE.search(text):
        return False
    word, value = _word_and_value(entry)
    return (is_word(word) or not word) and parse_number(value) is not None


def read_pairs(text: str, terms: TermCollector) -> None:
    """Read a text for which ``is_flat_pairs`` holds."""
    for line, word, value in _entries(text):
        terms.add_text(word, value, line)


def _word_and_value(entry: re.Match[str]) -> tuple[str, str]:
    first, second = (part.strip("\"'") for part in entry.groups())
    return (first, second) if entry[1][0] in "\"'" and not is_word(second) else (second, first)


def _entries(text: str) -> Iterator[tuple[int, str, str]]:
    opening = _OPENING.match(text)
    assert opening is not None
    bracket, position = opening[1], opening.end()
    line = line_at(text, position)
    while entry := _ENTRY[bracket].match(text, position):
        yield line, *_word_and_value(entry)
        line, position = line + entry[0].count("\n"), entry.end()
    closing, rest = _CLOSING[bracket], text[position:].rstrip()
    if rest == closing:
        return
    if closing not in rest:
        end = line_at(text, len(text.rstrip()))
        raise PlacedError(end, f"the file ends before its closing '{closing}'")
    if rest.startswith(closing):
        extra = rest[1:].lstrip()
        line += rest.count("\n") - extra.count("\n")
        raise PlacedError(line, f"{quoted(extra)} follows the closing '{closing}'")
    if rest.startswith("..."):
        raise PlacedError(line, SHORTENED)
    example = '"XZ": 0.5,' if bracket == "{" else '["XZ", 0.5],'
    found = quoted(rest.partition("\n")[0].strip())
    raise PlacedError(line, f"expected an entry such as {example} but found {found}")
