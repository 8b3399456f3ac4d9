"""A Hamiltonian as a written sum: one term on each line, or a formula.

A line has its coefficient first or last, or the word and the coefficient alternate. A formula is
what PennyLane, Cirq and Qiskit's ``SparseObservable`` print. It is read by recursive descent:

    sum     = product, each further one after "+" or "-"
    product = signs, then factors joined by "*", "@" or a gap, and divisors after "/"
    factor  = number | Pauli word | "(" sum ")"

A scan of bond lengths may print several sums into one file, which must not be added up unnoticed.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pennylane_ht.interop.formats.terms import (
    FACTOR,
    IDENTITY,
    TermCollector,
    Word,
    factors_of,
    parse_word,
    word_of,
)
from pennylane_ht.interop.formats.text import (
    FLAGS,
    PRINTED_COMPLEX,
    REAL,
    SHORTENED,
    PlacedError,
    comma_error,
    content_lines,
    finite_number,
    line_at,
    quoted,
)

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

# Brackets multiply out to exponentially many terms, which a short file must not be able to ask.
MAX_PRODUCTS = 1 << 18

_TOKEN = re.compile(
    rf"""(?P<gap>\s*+)(?:
        (?P<number>{REAL}(?:\ *+[+-]\ *+{REAL}(?-i:[ij])\b|j)?(?![\d.])|{PRINTED_COMPLEX})
        | (?P<factors>{FACTOR}(?:\ *+[@*]?\ *+{FACTOR})*+(?![\w.]))
        | (?P<word>[IXYZ]++(?![\w.(])|\[[^\]\n]*+\])
        | (?P<symbol>np\.(?:float|complex)\d++\(|[-+*@/()]|\Z)
        | (?P<other>[^\s*@()]++)
    )""",
    FLAGS | re.VERBOSE,
)
# What stands around the formula: "H = ...", "QubitOperator:", "expval(...)" or Qiskit's "<...>".
_FRAME = re.compile(
    r"\s*+(?:(?![IXYZ\d]+\b)\w++\s*+[=:]|expval(?=\()|(?P<tag><SparseObservable [^:]*+:))"
)
# Signs and products that a list of one term on each line does not have.
_FORMULA = re.compile(
    r"[\w.)\]][ \t]*+[+-]\s|^[ \t]*+[+-]\s|@"
    r"|(?:[IXYZ]\d*+|[)\]])(?:[+-]|[ \t]++[+-][\d.e+-]*+[ \t*]*+[IXYZ\[(])"
    r"|\A\s*+[^\n]*?(?:[IXYZ][_(]?\d|[IXYZ]\(|[\d.]\*?[IXYZ]|\d[ \t]*+[+-][IXYZ])[^\n]*+\s*+\Z",
    re.MULTILINE,
)
# A formula that writes its constant with a word, as in -1.5 * I, does not end in a bare number.
_FINAL_NUMBER = re.compile(r"[+-]\s*+(?:[\d.e+-]++|\([\d.ej+-]++\))\s*+\Z")
_SPELLED_IDENTITY = re.compile(
    r"\[\]|\] \+\n|[\d)][ *]++I++(?:\([^()]*+\))?+(?!\w| *+[@*]| [IXYZ])"
)
_DASHED_ROW = re.compile(rf"\s*+[IXYZ]++ - {REAL}\s*+\Z", FLAGS)

_SEVERAL = "the file may hold several Hamiltonians"
_UNJOINED = f"no '+' joins a term here to the sum before it, so {_SEVERAL}"
_JOINS_HEAD = 1 << 12  # How the terms are joined shows within this many characters.

# OpenFermion ends all lines of a print but the last with "+". A write() adds no line end.
_OPENFERMION_LINE = re.compile(r"\] \+ *+\n")
_END_OF_PRINT = re.compile(r"""\]\s*+(?![+*@/)\["']|-\s|\Z)""")
_TOUCHING_PRINTS = re.compile(r"\] ?(?=\([^()]*j\) \[)")  # A formula would multiply them.
_BRACKETS = re.compile(r"\[[^\]]*+\]")

_JOINED_TERMS = re.compile(r"(?:[\])]|[IXYZ][_ ]?\d*+)[ \t]*+(?:\+|- |-[\d.]++\*)|\n[ \t]*+\+ ")
_UNJOINED_TERM = re.compile(
    r"[\])\dIXYZ](?:[ \t,;]*+\n\s*+(?=[-\[(]*+[\d.][^\n]*?[IXYZ\]])|(?<=\]) ?(?=-[\d.e-]++ \[))"
)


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
    word_first = joining_sign = None
    for line, sign in _lines(text):
        joining_sign = joining_sign or sign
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
                joining_sign = joining_sign or JoiningSign(line.number, touches=False)
            word = parse_word(first.word, first.number)
            terms.add(word, finite_number(last.value, last.number), first.number)
            half = None
    if half is not None:
        lacking = "coefficient" if half.value is None else "Pauli string"
        raise PlacedError(half.number, f"{quoted(half.word or half.value or '')} has no {lacking}")
    return joining_sign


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


class _Term(NamedTuple):
    coefficient: complex
    word: Word
    line: int


def is_formula(text: str) -> bool:
    """Whether a text that is not one term on each line is meant as a formula."""
    return _FORMULA.search(text) is not None and not _DASHED_ROW.match(text)


def read_sum(text: str, terms: TermCollector) -> None:
    """Read a formula, and multiply its brackets out."""
    if in_quotes := re.fullmatch(r"""(\s*+)(["'])([^"]*)\2\s*+""", text):
        text = in_quotes[1] + in_quotes[3]
    frame = _FRAME.match(text)
    if frame and frame["tag"]:
        text = text.rstrip().removesuffix(">")
    parser = _FormulaParser(text, frame.end() if frame else 0)
    try:
        found = parser.read_sum()
    except RecursionError:
        raise ValueError("the brackets are nested too deeply") from None
    if parser.token:
        raise parser.fault("'+' or '-'")
    if _FINAL_NUMBER.search(text[-200:]) and _SPELLED_IDENTITY.search(text):
        raise PlacedError(
            parser.line, "the last number has no Pauli word, so the file is cut short"
        )
    for coefficient, word, line in found:
        terms.add(word, coefficient, line)


class _FormulaParser:
    """Holds the next token: its ``kind``, its text, its line, and whether it starts that line."""

    def __init__(self, text: str, position: int) -> None:
        self._text, self._position, self._products = text, position, 0
        self.line, self.token = line_at(text, position), ""
        self._advance()

    def _advance(self) -> str:
        passed = self.token
        found = _TOKEN.match(self._text, self._position)
        assert found is not None and found.lastgroup is not None
        self._position, self.kind = found.end(), found.lastgroup
        self.token = found[self.kind]
        self.starts_line = "\n" in found["gap"]
        if self.token:
            self.line += found["gap"].count("\n")
        return passed

    def fault(self, expected: str) -> PlacedError:
        if not self.token:
            return PlacedError(self.line, f"expected {expected}, so the file is cut short")
        if self.token.startswith("..."):
            return PlacedError(self.line, SHORTENED)
        return PlacedError(self.line, f"expected {expected}, but found {quoted(self.token)}")

    def read_sum(self) -> list[_Term]:
        found = self._product()
        while self.token in ("+", "-") or (self.starts_line and self.kind == "number"):
            joined = self.kind == "symbol"
            following = self._product()
            # Without a sign, only a whole term can start a line: a lone number could be anything.
            if not joined and (not following[0].word or not found[-1].word):
                raise PlacedError(following[0].line, "expected '+' or '-' before this line")
            found += following
        return found

    def _product(self) -> list[_Term]:
        found = self._factor()
        while True:
            if self.token == "/":
                self._advance()
                line, token = self.line, self.token
                if self.kind != "number" or not (divisor := finite_number(token, line)):
                    raise self.fault("a divisor")
                self._advance()
                found = [term._replace(coefficient=term.coefficient / divisor) for term in found]
            elif self.token in ("*", "@"):
                self._advance()
                found = self._multiply(found, self._factor())
            elif not self.starts_line and (self.kind in ("factors", "word") or self.token == "("):
                found = self._multiply(found, self._factor())
            else:
                return found

    def _factor(self) -> list[_Term]:
        negative = False
        while self.token in ("+", "-"):
            negative ^= self._advance() == "-"
        found = self._unsigned_factor()
        return [t._replace(coefficient=-t.coefficient) for t in found] if negative else found

    def _unsigned_factor(self) -> list[_Term]:
        kind, line = self.kind, self.line
        if kind == "number":
            return [_Term(finite_number(self._advance(), line), IDENTITY, line)]
        if kind == "word":
            word = parse_word(self._advance(), line)
            return [_Term(1.0, IDENTITY if word == "I" else word, line)]
        if kind == "factors":
            return self._run_of_factors(self._advance(), line)
        if not self.token.endswith("("):
            raise self.fault("a number or a Pauli word")
        self._advance()
        found = [_Term(1.0, IDENTITY, line)] if self.token == ")" else self.read_sum()
        if self.token != ")":
            raise self.fault("')'")
        self._advance()
        return found

    def _run_of_factors(self, text: str, line: int) -> list[_Term]:
        factors = factors_of(text, line)
        if len(dict(factors)) == len(factors) or not re.search(r"[@*]", text):
            return [_Term(1.0, word_of(factors, text, line), line)]
        found = [_Term(1.0, IDENTITY, line)]  # PennyLane prints X(0) @ Y(0) unsimplified.
        for factor in factors:
            found = self._multiply(found, [_Term(1.0, word_of([factor], text, line), line)])
        return found

    def _multiply(self, left: list[_Term], right: list[_Term]) -> list[_Term]:
        if any(term.word for term in left) and any(term.word for term in right):
            self._products += len(left) * len(right) - 1
        elif min(len(left), len(right)) > 1:
            self._products += len(left) * len(right)
        if self._products > MAX_PRODUCTS:
            raise PlacedError(
                self.line, f"the brackets multiply out to over the limit of {MAX_PRODUCTS:,} terms"
            )
        return [_term_product(first, second) for first in left for second in right]


def _term_product(first: _Term, second: _Term) -> _Term:
    coefficient = first.coefficient * second.coefficient
    if not first.word or not second.word:
        return _Term(coefficient, first.word or second.word, second.line)
    if isinstance(first.word, str) or isinstance(second.word, str):
        raise PlacedError(second.line, "two Pauli words in one product need qubit numbers")
    letters = dict(first.word)
    for wire, letter in second.word:
        before = letters.pop(wire, None)
        if before is None:
            letters[wire] = letter
        elif before != letter:
            letters[wire] = "XYZ".replace(before, "").replace(letter, "")
            coefficient *= 1j if before + letter in "XYZX" else -1j
    return _Term(coefficient, frozenset(letters.items()), first.line)


def refuse_openfermion_scan(text: str) -> None:
    """Refuse two printed operators, which show as one word on both sides of a missing "+"."""
    end = _END_OF_PRINT.search(text) if _OPENFERMION_LINE.search(text) else None
    if end is None or set(_BRACKETS.findall(text, 0, end.end())).isdisjoint(
        _BRACKETS.findall(text, end.end())
    ):
        end = _TOUCHING_PRINTS.search(text)
    if end:
        cause = f"{_UNJOINED}; keep one, or write the '+' to add them up"
        raise PlacedError(line_at(text, end.end()), cause)


def check_single_print(text: str, terms: TermCollector) -> None:
    """Refuse a second printed operator, or add a note where a term only may start one."""
    head, repeat = text[:_JOINS_HEAD], terms.first_repeat
    if repeat and re.search(r"(?m)^\[[^\]]*j\] ", head):  # CUDA-Q puts no signs between lines.
        raise PlacedError(repeat, f"a word is repeated, so {_SEVERAL}; keep one")
    if rule := re.search(r"\n *+--++ *+\n", text):  # A formula would take it for minus signs.
        raise PlacedError(line_at(text, rule.end() - 1), f"dashes divide the sum, so {_SEVERAL}")
    from_openfermion = _OPENFERMION_LINE.search(text) or (repeat and re.search(r"[\d)] \[", head))
    gap = (from_openfermion or _JOINED_TERMS.search(head)) and _UNJOINED_TERM.search(text)
    if gap and (from_openfermion or repeat or text[gap.end()] != "-"):
        terms.note(line_at(text, gap.end()), f"{_UNJOINED}; they are added up")
