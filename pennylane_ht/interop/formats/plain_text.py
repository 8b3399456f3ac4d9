"""What every reader shares: text without comments, and faults that say where they are."""

import re
from collections.abc import Iterator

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


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines, one at a time, so that an early fault in a large file is found early."""
    for number, line in enumerate(re.finditer(r"^.*", text, re.MULTILINE), 1):
        yield number, line[0]


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold something, without quotes or a spreadsheet's empty cells."""
    for number, line in numbered_lines(text):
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
