"""A Hamiltonian as a table: CSV and its relatives, or columns that pandas or R printed.

A heading decides which columns hold the words, the qubits and the coefficients. Without one, the
content of every column must show what it is.
"""

import re
from collections.abc import Sequence
from itertools import islice, zip_longest

import numpy as np

from pennylane_ht.core.observable import not_real
from pennylane_ht.interop.formats.terms import (
    IDENTITY,
    TermCollector,
    Word,
    factors_of,
    is_word,
    parse_word,
    word_of,
)
from pennylane_ht.interop.formats.text import (
    DELIMITERS,
    SAMPLE_ROWS,
    Place,
    PlacedError,
    Row,
    Table,
    comma_error,
    counts_rows,
    finite_number,
    is_whole,
    looks_numeric,
    plain_name,
    quoted,
    require_names,
    require_whole,
    split_rows,
    with_decimal_points,
)

WORD_NAME = r"(.* )?(pauli|string|str|word|term|op|operator|label|observable)s?"
COEFFICIENT_NAME = r"coef(f|ficient)?s?( (in )?(ha|hartree|au|a u|eh|ev))?"
# Less certain names: "weight" may also be the number of letters other than I.
VALUE_NAME = r"(.* )?(coef\w*|weight|value|val|amplitude|prefactor|factor|strength)s?|[chw]"
REAL_NAME = r"(.* )?(re|real)( .*)?"
IMAGINARY_NAME = r"(.* )?(im|imag|imaginary)( .*)?"
QUBITS_NAME = r"(qubit|wire|site|target)s?( (indices|numbers))?|indices|support"
_MAGNITUDE_NAME = r"(.* )?(abs|absolute|magnitude|modulus|norm|squared|error|std|variance)( .*)?"
_SIGN_NAME = r"(sign|phase)s?"

_PAIR_OF_PARTS = re.compile(r"[\[(]([^,()]++), ([^,()]++)[\])]")
_QUBIT_LIST = re.compile(r"[\[(]?[\d\s,;]*+[\])]?", re.ASCII)

_KNOWN_NAME = re.compile(f"{WORD_NAME}|{VALUE_NAME}|{REAL_NAME}|v\\d")


def read_columns(table: Table, terms: TermCollector) -> None:
    """Add the term in each row."""
    if not table.rows:
        return
    for index in table.named(_SIGN_NAME):
        raise ValueError(f"the column {table.describe([index])} must be part of the coefficients")
    word_column = _word_column(table)
    qubit_column = _qubit_column(table, word_column)
    others = [k for k in range(table.width) if k not in (word_column, qubit_column)]
    values, used = _coefficients(table, others)
    unused = [k for k in others if k not in used and not table.is_index(k)]
    has_strings = any(len(cell) > 1 and cell.isalpha() for cell in table.column(word_column))
    first_rows: dict[Word, list[str]] = {}
    for (place, cells), value in zip(table.rows, values, strict=True):
        if qubit_column is None:
            if not cells[word_column] and (has_strings or IDENTITY in first_rows):
                raise PlacedError(place, "this row has no Pauli word")
            word = parse_word(cells[word_column], place)
        else:
            word = _sparse_word(cells[word_column], cells[qubit_column], place)
        first = first_rows.setdefault(word, cells)
        # A scan saved as one table repeats each word, and its rows must not be added up.
        if differing := [k for k in unused if first[k] != cells[k]]:
            raise PlacedError(
                place,
                f"a word is repeated with another {table.describe(differing[:1])}, so the file may "
                "hold several Hamiltonians; keep one, or remove that column to add the rows up",
            )
        terms.add(word, value, place)


def _word_column(table: Table) -> int:
    sample = table.rows[:SAMPLE_ROWS]
    found = [k for k in range(table.width) if any(is_word(row.cells[k]) for row in sample)]
    # An empty list of qubits also spells the identity, so letters count for more.
    lettered = [k for k in found if any(_has_letters(row.cells[k]) for row in sample)]
    named = table.named(WORD_NAME)
    found = [k for k in lettered if k in named] or lettered or found[:1] or named[:1]
    if len(found) > 1:
        raise ValueError(
            f"the columns {table.describe(found)} all hold Pauli letters; keep one column, with "
            "whole words"
        )
    if not found:
        raise PlacedError(table.rows[0].place, "no column holds Pauli words such as XIZ or X0 Z2")
    return found[0]


def _has_letters(cell: str) -> bool:
    return is_word(cell) and bool(cell.strip("()[]{} "))


def _qubit_column(table: Table, word_column: int) -> int | None:
    """The column that says on which qubits the letters act, as in Qiskit's sparse lists."""
    words = table.column(word_column)
    if any(re.search(r"\d|\w\(", word) for word in words[:SAMPLE_ROWS]):
        return None
    if table.heading is None:
        lists = (k for k in range(table.width) if re.match(r"[\[(]", table.rows[0].cells[k]))
        found = [k for k in lists if all(map(_QUBIT_LIST.fullmatch, table.column(k)))]
        found = found if table.width > 2 else []  # Otherwise it is the coefficient.
    else:
        found = table.named(QUBITS_NAME)
    for index in found:
        cells = table.column(index)
        is_count = all(map(is_whole, cells)) and all(len(word) > 1 for word in words)
        if index != word_column and not is_count:
            return index
    return None


def _sparse_word(letters: str, qubits: str, place: Place) -> Word:
    numbers = re.findall(r"\d+", qubits)
    if not letters.strip("I") and not numbers:
        letters = ""
    if not _QUBIT_LIST.fullmatch(qubits) or len(numbers) != len(letters):
        raise PlacedError(
            place, f"{quoted(qubits)} is not one qubit number for each letter of {quoted(letters)}"
        )
    spelled = " ".join(map(str.__add__, letters, numbers))
    factors = factors_of(spelled, place)
    if len(factors) != len(letters):
        raise PlacedError(place, f"{quoted(letters)} is not a Pauli word such as XIZ")
    return word_of(factors, spelled, place)


def _coefficients(table: Table, columns: list[int]) -> tuple[list[complex], list[int]]:
    """Each row's coefficient, and the columns that it comes from."""
    imaginary = [k for k in table.named(IMAGINARY_NAME) if k in columns]
    ruled_out = imaginary + table.named(f"{_MAGNITUDE_NAME}|{WORD_NAME}")
    candidates = [k for k in columns if k not in ruled_out]
    certain, likely = (
        [k for k in table.named(name) if k in candidates]
        for name in (f"{COEFFICIENT_NAME}|{REAL_NAME}", VALUE_NAME)
    )
    likely = [k for k in likely if not all(map(is_whole, table.column(k)))]
    found = certain or likely or _numeric_columns(table, candidates)
    if table.heading is not None and (len(found) > 1 or len(imaginary) > 1):
        raise _ambiguity(table, found if len(found) > 1 else imaginary)
    if not found:
        raise PlacedError(table.rows[0].place, "no column holds the coefficients")
    if table.heading is None:
        return _unnamed_coefficients(table, found, columns), found
    values = _numbers(table, found[0])
    for index in imaginary:
        parts = _numbers(table, index, may_lack=True)
        values = [real + 1j * part for real, part in zip(values, parts, strict=True)]
    return values, found + imaginary


def _numeric_columns(table: Table, columns: list[int]) -> list[int]:
    def is_numeric(cell: str) -> bool:
        return looks_numeric(cell) or _PAIR_OF_PARTS.fullmatch(cell) is not None

    found = [k for k in columns if any(map(is_numeric, table.column(k)))]
    if table.heading is None and len(columns) == 1:
        return columns
    return [k for k in found if not table.is_index(k)]


def _unnamed_coefficients(table: Table, found: list[int], columns: list[int]) -> list[complex]:
    """One column of numbers, or a real part followed by an imaginary part of zero."""
    unexplained = [k for k in columns if k not in found and not table.is_index(k)]
    if unexplained or found[1:] not in ([], [found[0] + 1]):
        raise _ambiguity(table, sorted(found + unexplained))
    values = _numbers(table, found[0])
    for index in found[1:]:
        for place, cells in table.rows:  # A comma may have cut 1,000 or 0,5 in two.
            joined = f"{cells[index - 1]},{cells[index]}"
            if re.fullmatch(r"[+-]?\d+,(\d{3}(\.\d*)?|0*[1-9]\d*)", joined):
                raise comma_error(joined, place)
        if len(not_real(np.array(values) + 1j * np.array(_numbers(table, index)))):
            raise _ambiguity(table, found)
    return values


def _ambiguity(table: Table, columns: list[int]) -> PlacedError:
    return PlacedError(
        table.rows[0].place,
        f"it is not clear what the columns {table.describe(columns)} mean; name exactly one "
        "'coefficient' in a heading",
    )


def _numbers(table: Table, index: int, may_lack: bool = False) -> list[complex]:
    values = []
    for row, cell in zip(table.rows, with_decimal_points(table.column(index)), strict=True):
        if parts := _PAIR_OF_PARTS.fullmatch(cell):
            real, imaginary = (finite_number(part, row.place) for part in parts.groups())
            values.append(real + 1j * imaginary)
        elif isinstance(row.place, int) and re.fullmatch(r"\([\d.]+\)", cell):
            raise PlacedError(
                row.place, f"the brackets in {quoted(cell)} could stand for a minus sign"
            )
        else:
            values.append(
                0 if may_lack and cell in ("", "null") else finite_number(cell, row.place)
            )
    return values


def table_delimiter(text: str) -> str | None:
    """The delimiter that gives rows of words and numbers, or None if the text is no such table."""
    for delimiter in DELIMITERS:
        try:
            sample = list(islice(split_rows(text, delimiter), SAMPLE_ROWS))
        except PlacedError:
            continue
        if _is_sideways(sample):
            return delimiter
        if (start := _first_term(sample)) is not None:
            return None if _are_plain_lines(sample, start, delimiter) else delimiter
        if delimiter != " " and sample and _names_the_words(sample[0].cells):
            return delimiter
    return None


def _names_the_words(cells: list[str]) -> bool:
    if len(cells) < 2 or any("'" in cell for cell in cells):
        return False
    return any(re.fullmatch(WORD_NAME, plain_name(cell)) for cell in cells)


def _are_plain_lines(rows: Sequence[Row], start: int, delimiter: str) -> bool:
    """Whether the rows start as bare terms, whose own reader names a later fault better."""
    if start and _is_heading(rows[start - 1].cells, delimiter == " "):
        return False
    cells = rows[start].cells
    needs_columns = any("," in cell or not cell for row in rows for cell in row.cells)
    return (len(cells) == 2 and not needs_columns) or "-" in cells


def read_table(text: str, terms: TermCollector, delimiter: str) -> None:
    """Read a table, with or without titles, a heading, an index and further columns."""
    rows = list(split_rows(text, delimiter))
    require_whole(rows)
    table = table_of_terms(rows, terms, aligned=delimiter == " ")
    last = table.rows[-1].cells if len(table.rows) > 1 else []
    if "" in last and not any(map(is_word, last)):
        # An empty word is the identity, except here, where a spreadsheet has its totals.
        raise PlacedError(
            table.rows[-1].place,
            "the last row has no Pauli word; write I if it is the constant, or remove it",
        )
    read_columns(table, terms)


def table_of_terms(rows: Sequence[Row], terms: TermCollector, aligned: bool = False) -> Table:
    """Tell the titles and the heading from the terms below them."""
    if _is_sideways(rows):
        columns = zip_longest(*(row.cells for row in rows), fillvalue="")
        rows = [Row(f"column {k}", list(cells)) for k, cells in enumerate(columns, 1)]
    start = _first_term(rows)
    if start is None:
        named = bool(rows) and _names_the_words(rows[0].cells)
        return Table.of(rows[0].cells, rows[1:]) if named else Table.of(None, rows)
    while start and not _is_heading(rows[start - 1].cells, aligned):
        start -= 1  # The identity's row may have an empty word, and a damaged row must not be lost.
    if not start:
        return Table.of(None, rows)
    heading, body = rows[start - 1].cells, rows[start:]
    if len(heading) == 1 and start > 1 and len(rows[start - 2].cells) == len(body[0].cells) - 1:
        start -= 1  # pandas prints the index's name on a line of its own.
        heading = heading + rows[start - 1].cells
    for _, cells in rows[: start - 1]:
        if re.search(r"\d", title := " ".join(cells)):
            terms.note_unread(title)
    return _aligned_table(heading, body) if aligned else _delimited_table(heading, body)


def _first_term(rows: Sequence[Row]) -> int | None:
    for index, (_, cells) in enumerate(rows[:SAMPLE_ROWS]):
        if any(map(is_word, cells)) and any(map(looks_numeric, cells)):
            return index
    return None


def _is_sideways(rows: Sequence[Row]) -> bool:
    """Whether one row holds all the words, and the next one their coefficients."""
    if not 2 <= len(rows) <= 3 or _first_term(rows) is not None:
        return False
    words, values = rows[-2].cells[1:], rows[-1].cells[1:]
    return bool(words) and all(map(is_word, words)) and all(map(looks_numeric, values))


def _is_heading(cells: list[str], aligned: bool) -> bool:
    names = [cell for cell in cells if cell]
    if names in ([str(number) for number in range(len(names))], ["x"]):
        return True  # These are the names that pandas and R give by default.
    if any(map(looks_numeric, names)):
        return False
    if any(_KNOWN_NAME.fullmatch(plain_name(name)) for name in names):
        return True
    # Unknown names must stand in cells of their own, and none may be the rest of a damaged term.
    damaged = any(re.search(r"\d\.\d", c) or (len(c) > 1 and is_word(c)) for c in names)
    return not aligned and len(names) > 1 and not damaged


def _delimited_table(heading: list[str], body: Sequence[Row]) -> Table:
    if long := [row for row in body if len(row.cells) > len(heading)]:
        # R gives the row names no heading.
        names = [row.cells[0] for row in body]
        indexed = counts_rows(names) and (len(body) > 1 or "." in "".join(body[0].cells))
        worded = len(heading) == 1 and all(map(is_word, names))
        if (indexed or worded) and all(len(row.cells) == len(heading) + 1 for row in body):
            return Table.of(["", *heading], body)
        if re.search(r"(^|,)[+-]?\d+,\d", row := ",".join(long[0].cells)):
            raise comma_error(row, long[0].place)
    require_names(heading, body)
    return Table.of(heading, body)


def _aligned_table(heading: list[str], body: Sequence[Row]) -> Table:
    """Gaps hide empty cells, and cut names such as "Pauli term" in two."""
    width = max(len(row.cells) for row in body)
    names = re.findall(r"(?i)(?:pauli |real |imag\w* )?\S+(?: [(\[]\S*[)\]])?", " ".join(heading))
    indexed = all(is_whole(row.cells[0]) for row in body)
    options = [heading, names] if not indexed else [["", *names], ["", *heading], heading, names]
    if indexed and len(heading) == width and not any(" " in name for name in names):
        options = [heading]
    if all(is_word(row.cells[0]) for row in body):
        options.append(["", *heading])
    fitting = next((option for option in options if len(option) == width), None)
    rows = []
    for place, cells in body:
        if len(cells) == width - 1 and not any(map(is_word, cells)):  # The identity's empty word.
            full = next((row.cells for row in body if len(row.cells) == width), [])
            position = next((k for k, cell in enumerate(full) if is_word(cell)), 0)
            cells = [*cells[:position], "", *cells[position:]]
        if len(cells) != width:
            raise PlacedError(place, f"this row has {len(cells)} cells, and others have {width}")
        rows.append(Row(place, cells))
    return Table.of(fitting, rows)
