"""Notices several Hamiltonians that were printed into one file, as by a scan of bond lengths."""

import re

from pennylane_ht.interop.formats.plain_text import PlacedError, line_at
from pennylane_ht.interop.formats.terms.term_collector import TermCollector

_SEVERAL = "the file may hold several Hamiltonians"
_UNJOINED = f"no '+' joins a term here to the sum before it, so {_SEVERAL}"
_HEAD = 1 << 12  # How the terms are joined shows within this many characters.

# OpenFermion ends all lines of a print but the last with "+". A write() adds no line end.
_OPENFERMION_LINE = re.compile(r"\] \+ *+\n")
_END_OF_PRINT = re.compile(r"""\]\s*+(?![+*@/)\["']|-\s|\Z)""")
_TOUCHING_PRINTS = re.compile(r"\] ?(?=\([^()]*j\) \[)")  # A formula would multiply them.
_BRACKETS = re.compile(r"\[[^\]]*+\]")

_JOINED_TERMS = re.compile(r"(?:[\])]|[IXYZ][_ ]?\d*+)[ \t]*+(?:\+|- |-[\d.]++\*)|\n[ \t]*+\+ ")
_UNJOINED_TERM = re.compile(
    r"[\])\dIXYZ](?:[ \t,;]*+\n\s*+(?=[-\[(]*+[\d.][^\n]*?[IXYZ\]])|(?<=\]) ?(?=-[\d.e-]++ \[))"
)


def refuse_openfermion_scan(text: str) -> None:
    """A print has each word once, so a word on both sides of a missing "+" shows a second."""
    end = _END_OF_PRINT.search(text) if _OPENFERMION_LINE.search(text) else None
    if end is None or set(_BRACKETS.findall(text, 0, end.end())).isdisjoint(
        _BRACKETS.findall(text, end.end())
    ):
        end = _TOUCHING_PRINTS.search(text)
    if end:
        cause = f"{_UNJOINED}; keep one, or write the '+' to add them up"
        raise PlacedError(line_at(text, end.end()), cause)


def check_single_print(text: str, terms: TermCollector) -> None:
    """Note a term that may start a second print, though it may as well go on with the sum."""
    head, repeat = text[:_HEAD], terms.first_repeat
    if repeat and re.search(r"(?m)^\[[^\]]*j\] ", head):  # CUDA-Q puts no signs between lines.
        raise PlacedError(repeat, f"a word is repeated, so {_SEVERAL}; keep one")
    if rule := re.search(r"\n *+--++ *+\n", text):  # A formula would take it for minus signs.
        raise PlacedError(line_at(text, rule.end() - 1), f"dashes divide the sum, so {_SEVERAL}")
    from_openfermion = _OPENFERMION_LINE.search(text) or (repeat and re.search(r"[\d)] \[", head))
    gap = (from_openfermion or _JOINED_TERMS.search(head)) and _UNJOINED_TERM.search(text)
    if gap and (from_openfermion or repeat or text[gap.end()] != "-"):
        terms.note(line_at(text, gap.end()), f"{_UNJOINED}; they are added up")
