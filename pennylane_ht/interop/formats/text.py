"""What every reader shares: lines without comments, numbers, rows, and errors with a place.

Numbers are read as Python, NumPy, Fortran, R and spreadsheets write them. Rows come from delimited
text or from aligned columns.
"""

import cmath
import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

Place = int | str  # A line number, or a description such as "entry 3".

# A spreadsheet's failed cell, such as #REF!, is no comment: it must not hide the rest of its row.
_FAILED_CELL = r"N/A|DIV/0!|REF!|VALUE!|NUM!|NULL!|NAME\?"
_COMMENT = re.compile(
    rf"""
    ^[ \t]*+(?:"?\#(?!{_FAILED_CELL})|"?//|%).*
    | (?P<string> "(?:[^"\\\n]++|\\.)*+" | "[^"\n]*+" | (?<!\w)'[^'\n]*+' )
    | (?<=[a-z]\ )(?P<heading>\#[,;])    # A heading such as "Term #" ends in the sign.
    | (?:\#(?!{_FAILED_CELL})|//).*
    """,
    re.MULTILINE | re.VERBOSE,
)
# Excel's first line, the footer of a printed pandas Series, and the fence of a Markdown block.
_FRAME = re.compile(r"\A(?:sep=.|```\w*)(?=\n)")
_FOOTER = re.compile(r"(?m)^(?:(?:Name: .*, )?dtype: \w+|```)\s*\Z")

# What word processors and PDF viewers put in place of minus signs, quotes and spaces.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2013", "-")
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060", None)
)

SHORTENED = (
    "'...' stands for entries that were left out in printing; export the whole object, as with "
    "to_list(), tolist() or to_csv()"
)

FLAGS = re.IGNORECASE | re.ASCII
REAL = r"(?:(?:\d++\.?+\d*+|\.\d++)(?:[ed][+-]?\d++)?+|nan|inf(?:inity)?)"
# A complex number as C++ and Qulacs print it, (0.25,0), or as CUDA-Q does, [0.25+0j].
# In (1,000) the comma separates thousands.
PRINTED_COMPLEX = rf"(?:\([+-]?{REAL}, ?(?!0\d)[+-]?{REAL}\)|\[[+-]?{REAL}[+-]{REAL}j\])"

_ORDINARY = re.compile(r"-?\d{1,20}(?:\.\d*+)?(?:e-\d++)?", FLAGS)  # Nearly all, and finite.
_SIGNED = re.compile(rf"[+-]?{REAL}(?:[+-]{REAL}[ij]|j)?", FLAGS)
_WRAPPED = re.compile(r"([+-]?)\s*+(?:np\.(?:float|complex|int)\d++)?\(([^()]*+)\)", FLAGS)
_PRINTED_COMPLEX = re.compile(rf"([+-]?)\s*+({PRINTED_COMPLEX})", FLAGS)
_DECIMAL_COMMA = re.compile(r"[+-]?\d++,\d++(?:e[+-]?\d++)?(?:[+-][\d,e+-]++[ij])?%?", FLAGS)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}", FLAGS)

# In the order in which they are tried, the rarest inside a cell first. A space is any gap.
DELIMITERS = "\t;|, "

# The layout of a table is told from this many rows.
SAMPLE_ROWS = 50

# Filling short rows may multiply the cells by this at most, so that memory follows the file's size.
MAX_PADDING = 100

# A cell between gaps. Spaces stay inside quotes, brackets, a word like X0 Z2 and 1 + 0j.
_ALIGNED_CELL = re.compile(
    rf"""
    "[^"]*+" | '[^']*+'(?!\S)
    | (?:[IXYZ](?:_?\d++|\([^()]*+\))(?:\ @\ |\ (?=[IXYZ][_(\d])|\*)?+)++(?!\S)
    | [+-]?{REAL}\ *+[+-]\ ?{REAL}[ij](?!\S)
    | (?:\{{.*\}} | \((?:[^()]|\([^()]*+\))*+\) | \[[^\]]*+\] | \S)++
    """,
    re.VERBOSE,
)
_RULE = re.compile(r"[\s|:+]*+[-=]{2}[-=\s|:+]*+|(?:<[a-z]{3}>)++")  # Also the types in a tibble.
_INDEX_NAME = re.compile(r"|unnamed \d+|index|idx|id|i|n|no|nr|num(ber)?|row|x|\d")
_MISSING = frozenset({"", "null", "none", "na", "nan", "<na>"})


class PlacedError(ValueError):
    """A fault at one place in a file."""

    def __init__(self, place: Place, cause: object) -> None:
        super().__init__(f"{describe_place(place)}: {cause}")


def describe_place(place: Place) -> str:
    """A place as it stands in a message."""
    return f"line {place}" if isinstance(place, int) else place


def tidy(text: str) -> str:
    """The text without comments and typographic characters. Lines keep their numbers."""
    if not text.isascii():
        text = text.translate(_PLAIN)
    if "#" in text or "//" in text or "%" in text:
        text = _COMMENT.sub(lambda found: found["string"] or found["heading"] or "", text)
    if footer := _FOOTER.search(text, max(0, len(text) - 200)):
        text = text[: footer.start()]
    return _FRAME.sub("", text[:20]) + text[20:]


def _numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines, one at a time, so that an early fault in a large file is found early."""
    for number, line in enumerate(re.finditer(r"^.*", text, re.MULTILINE), 1):
        yield number, line[0]


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold something, without quotes or a spreadsheet's empty cells."""
    for number, line in _numbered_lines(text):
        line = line.replace('"', "")
        if "'" in line and not re.search(r"[IXYZixyz]\(+'", line):  # Keep a wire label's quotes.
            line = line.replace("'", "")
        if content := line.strip().strip(",; \t"):
            yield number, content


def line_at(text: str, position: int) -> int:
    """The number of the line that holds a position."""
    return 1 + text.count("\n", 0, position)


def quoted(text: str) -> str:
    """A piece of a file, made short and safe for a one-line message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def parse_number(text: str) -> complex | None:
    """The number that a text spells, finite or not, or None if it spells none."""
    if _ORDINARY.fullmatch(text):
        return float(text)
    sign, body = wrapped.groups() if (wrapped := _WRAPPED.fullmatch(text)) else ("", text)
    body = re.sub(r" ?([+-]) ?", r"\1", " ".join(body.split()))
    if not _SIGNED.fullmatch(body):
        return None
    value = complex(re.sub(r"i\Z", "j", body.lower().replace("d", "e")))
    return -value if sign == "-" else value


def looks_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number, perhaps with a decimal comma."""
    return parse_number(cell) is not None or _DECIMAL_COMMA.fullmatch(cell) is not None


def finite_number(text: str, place: Place, role: str = "coefficient") -> complex:
    """The finite number that a text must spell."""
    value = parse_number(text)
    if value is None and (printed := _PRINTED_COMPLEX.fullmatch(text)):
        parts = [parse_number(part) or 0 for part in printed[2][1:-1].split(",")]
        value = (parts[0] + 1j * sum(parts[1:])) * (-1 if printed[1] == "-" else 1)
    if value is None:
        if re.search(r"\d,\d", text):
            raise comma_error(text, place)
        raise PlacedError(place, f"the {role} {quoted(text)} is not a number")
    if not cmath.isfinite(value):
        raise PlacedError(place, f"the {role} {quoted(text)} is not finite")
    return value


def comma_error(text: str, place: Place) -> PlacedError:
    """The fault of a comma that could be a decimal mark, or could separate thousands or cells."""
    return PlacedError(
        place, f"{quoted(text)} has a comma inside a number; write a number as in 1234.5"
    )


def with_decimal_points(column: Sequence[str]) -> Sequence[str]:
    """A column's cells with points for commas, if the column proves that its commas are decimal.

    It does so if it has no point, and one comma cannot separate thousands: 0,125 or 1,25 is
    proof, and 1,250 is not.
    """
    proven = any(
        "," in cell and _DECIMAL_COMMA.fullmatch(cell) and not _THOUSANDS.fullmatch(cell)
        for cell in column
    )
    if proven and not any("." in cell for cell in column):
        return [cell.replace(",", ".") for cell in column]
    return column


class Row(NamedTuple):
    """The cells of one row, and where it stands."""

    place: Place
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Rows of equal length, with a name for each column if the file gives names."""

    heading: list[str] | None
    rows: list[Row]

    @classmethod
    def of(cls, heading: list[str] | None, rows: Sequence[Row]) -> "Table":
        """Fill short rows with empty cells, and drop the columns that are wholly empty."""
        rows = list(rows)
        named = [] if heading is None else [Row("", heading)]
        width = max((len(row.cells) for row in named + rows), default=0)
        if width * len(rows) > MAX_PADDING * sum(len(row.cells) for row in named + rows):
            raise ValueError("the rows differ too much in length to be a table")
        padded = [row.cells + [""] * (width - len(row.cells)) for row in named + rows]
        kept = [k for k in range(width) if any(cells[k] for cells in padded)]
        if len(kept) < width:
            padded = [[cells[k] for k in kept] for cells in padded]
        names = None if heading is None else padded.pop(0)
        return cls(names, [Row(row.place, cells) for row, cells in zip(rows, padded, strict=True)])

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0].cells) if self.rows else len(self.heading or ())

    def column(self, index: int) -> list[str]:
        """The cells of one column."""
        return [row.cells[index] for row in self.rows]

    def with_decimal_points(self) -> "Table":
        """The table with points for the commas of each column that has decimal commas."""
        columns = [with_decimal_points(self.column(k)) for k in range(self.width)]
        rows = [Row(row.place, [c[k] for c in columns]) for k, row in enumerate(self.rows)]
        return Table(self.heading, rows)

    def named(self, pattern: str | re.Pattern[str]) -> list[int]:
        """The columns whose ``plain_name`` matches a pattern."""
        names = enumerate(self.heading or ())
        return [index for index, name in names if re.fullmatch(pattern, plain_name(name))]

    def is_index(self, index: int) -> bool:
        """Whether a column only numbers the rows, as those that pandas and R add."""
        cells = self.column(index)
        if not all(map(is_whole, cells)):
            return False
        if self.heading is not None:
            name = plain_name(self.heading[index])
            return bool(_INDEX_NAME.fullmatch(name)) and not name.isdigit()
        return index == 0 and counts_rows(cells)

    def describe(self, indices: Sequence[int]) -> str:
        """Some columns, as a message names them."""
        names = self.heading or [""] * self.width
        return " and ".join(f"{names[k]!r:.30}" if names[k] else str(k + 1) for k in indices[:4])


def plain_name(name: str) -> str:
    """A heading in lower-case words, without its unit: 'Pauli_Term [a.u.]' is 'pauli term'."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    name = re.sub(r"(?<=.)[(\[](?!re\b|real|im\b|imag)[^()\[\]]*+[)\]]\s*+\Z", "", name)
    return " ".join(re.findall(r"[^\W_]+", name))


def is_whole(cell: str) -> bool:
    """Whether a cell is a short run of digits."""
    return cell.isascii() and cell.isdigit() and len(cell) < 10


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or one of the marks that libraries write for a missing value."""
    return cell.lower() in _MISSING


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether cells are the numbers from 0, or from 1, in any order."""
    if not all(map(is_whole, cells)):
        return False
    numbers = sorted(map(int, cells))
    return numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold something, without the rules of a Markdown or a printed table."""
    for row in _aligned_rows(text) if delimiter == " " else _delimited_rows(text, delimiter):
        cells = [cell.strip() for cell in row.cells]
        cells = [c[1:-1].strip() if c[:1] == c[-1:] and c[:1] in ("'", '"') else c for c in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not _RULE.fullmatch("".join(cells)):
            yield Row(row.place, cells)


def require_whole(rows: Sequence[Row]) -> None:
    """Refuse a table from which pandas or NumPy left rows or columns out."""
    for place, cells in rows:
        if "..." in cells or ".." in cells:
            raise PlacedError(place, SHORTENED)


def require_names(heading: Sequence[str], rows: Sequence[Row]) -> None:
    """Refuse a row that is longer than the heading."""
    for place, cells in rows:
        if len(cells) > len(heading):
            raise PlacedError(
                place, f"this row has {len(cells)} cells, and the heading {len(heading)}"
            )


def _aligned_rows(text: str) -> Iterator[Row]:
    return (Row(number, _ALIGNED_CELL.findall(line)) for number, line in _numbered_lines(text))


def _delimited_rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = (line.rstrip(" ") + "\n" for _, line in _numbered_lines(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start and any(c.count(delimiter) and "\n" in c for c in cells):
                raise PlacedError(start, "a quote is left open, and hides the next rows")
            yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise PlacedError(start, f"this is not a row of a table ({error})") from None
