"""A sum written as a formula, as PennyLane, Cirq and Qiskit's ``SparseObservable`` print it.

The grammar, read by recursive descent:

    sum     = product, each further one after "+" or "-"
    product = signs, then factors joined by "*", "@" or a gap, and divisors after "/"
    factor  = number | Pauli word | "(" sum ")"
"""

import re
from typing import NamedTuple

from pennylane_ht.interop.formats.numerals import FLAGS, PRINTED_COMPLEX, REAL, finite_number
from pennylane_ht.interop.formats.plain_text import SHORTENED, PlacedError, quoted
from pennylane_ht.interop.formats.terms.spellings import (
    FACTOR,
    IDENTITY,
    Word,
    factors_of,
    parse_word,
    word_of,
)
from pennylane_ht.interop.formats.terms.term_collector import TermCollector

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
        self.line, self.token = 1 + text.count("\n", 0, position), ""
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
