"""One term on each line, with its coefficient first or last, or the two on alternate lines."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pennylane_ht.interop.formats.numerals import (
    FLAGS,
    PRINTED_COMPLEX,
    REAL,
    comma_error,
    finite_number,
)
from pennylane_ht.interop.formats.plain_text import PlacedError, content_lines, quoted
from pennylane_ht.interop.formats.terms.spellings import FACTOR, parse_word
from pennylane_ht.interop.formats.terms.term_collector import TermCollector

_LEADING_NUMBER = re.compile(
    rf"[+-]?\s*+(?:{PRINTED_COMPLEX}|(?:\([^()]*+\)|{REAL}(?:\s*+[+-]\s*+{REAL}[ij]|j)?)(?![\w.]))",
    FLAGS,
)
# In "X 1" the number is the coefficient.
_LEADING_WORD = re.compile(
    rf"\[[^\]]*+\]|(?![IXYZ] )(?:[\s@*]*+{FACTOR})++(?!\.)|[^\s,;:=*|]++", FLAGS
)
_NEXT_TERM = re.compile(r"(?<=\])\s*+(?=[+-]\s*+\S)")  # As in 0.5 [X0] + 0.2 [Z1].
_ACCOUNTING_CELL = re.compile(r"\A\([\d.]++\) *+[,;\t]|[,;\t] ?\([\d.]++\)\Z")
_SEPARATORS = " \t,;:=*|"
_HEADING = re.compile(
    r"(?:(?:qubitoperator|pauli|string|word|term|op(?:erator)?|label|"
    r"coef(?:ficient|f)?|weight|value)s?[\s,;:|_]*+)++",
    FLAGS,
)
_TITLE = re.compile(r"(?=.*hamiltonian)[a-z -]++:?", FLAGS)


class _Line(NamedTuple):
    number: int
    word: str | None
    value: str | None
    added: bool  # Whether a sign joins it to the line before, as in a sum.


class JoiningSign(NamedTuple):
    """A sign between a word and its coefficient, which in a formula would join two terms."""

    line: int
    touches: bool  # Whether it has no gap on either side, as in X0Z2-0.5.


def read_lines(text: str, terms: TermCollector) -> JoiningSign | None:
    """Read the lines, and return the first sign that could also join two terms."""
    half: _Line | None = None  # The first of a term's two lines.
    word_first = doubt = None
    for line, sign in _lines(text):
        doubt = doubt or sign
        if half is None and line.word is not None and line.value is not None:
            terms.add_text(line.word, line.value, line.number)
        elif half is None:
            half = line
            if line.word is not None:
                parse_word(line.word, line.number)
            if word_first is None:
                word_first = line.value is None
            elif word_first != (line.value is None):
                break
        else:
            first, last = (half, line) if word_first else (line, half)
            if not first.word or first.value or last.word or not last.value:
                break
            if line.added:
                doubt = doubt or JoiningSign(line.number, touches=False)
            word = parse_word(first.word, first.number)
            terms.add(word, finite_number(last.value, last.number), first.number)
            half = None
    if half is not None:
        lacking = "coefficient" if half.value is None else "Pauli string"
        raise PlacedError(half.number, f"{quoted(half.word or half.value or '')} has no {lacking}")
    return doubt


def _lines(text: str) -> Iterator[tuple[_Line, JoiningSign | None]]:
    number, pending_plus = 0, False
    word: str | None = ""
    for count, (number, content) in enumerate(content_lines(text)):
        if count == 0 and (_HEADING.fullmatch(content) or _TITLE.fullmatch(content)):
            continue
        added = pending_plus or re.match(r"[+-]\s", content) is not None
        pending_plus = content.endswith("+")
        # A word at the start owns the next number, unless its own was wrapped to the line before.
        owns_number = word is not None and content.lstrip("+ ").startswith("[")
        for piece in [content] if owns_number else _NEXT_TERM.split(content):
            if term := re.sub(r"\A\+\s++|\+\Z", "", piece).strip():
                word, value, sign = _split(term, number)
                yield _Line(number, word, value, added), sign
            added = True
    if pending_plus:
        raise PlacedError(number, "the sum ends with '+', so the file is cut short")


def _split(term: str, line: int) -> tuple[str | None, str | None, JoiningSign | None]:
    """The word and the coefficient on one line, either of which may be absent."""
    if _ACCOUNTING_CELL.search(term):
        raise PlacedError(line, f"the brackets in {quoted(term)} could stand for a minus sign")
    if number := _LEADING_NUMBER.match(term):
        word = term[number.end() :]
        if re.match(r",\d", word):
            raise comma_error(term, line)
        if not word and "," in term:  # Qulacs prints nothing for the identity.
            word = "I"
        return word.strip(_SEPARATORS) or None, number[0], None
    start = _LEADING_WORD.match(term)
    word, rest = (start[0], term[start.end() :]) if start else (term, "")
    value = rest.strip(_SEPARATORS)
    if re.match(r"-\s", value) and not (word.endswith("]") and rest.lstrip().startswith("-")):
        raise PlacedError(line, f"the '-' in {quoted(term)} could be a dash or a minus sign")
    if re.match(r"[+-]|\s++[+-]\s", rest):
        return word, value, JoiningSign(line, touches=re.match(r"[+-]\S", rest) is not None)
    return word, value or None, None
