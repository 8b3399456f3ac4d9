"""The ways to spell a Pauli word: ``XIZ``, ``[X0 Z2]``, ``X(0) @ Z(2)``, ``((0, X), (2, Z))``."""

import re
from collections.abc import Sequence
from functools import lru_cache

from pennylane_ht.core.connectivity import MAX_QUBITS, Wire
from pennylane_ht.interop.formats.numerals import FLAGS
from pennylane_ht.interop.formats.plain_text import Place, PlacedError, quoted

Factor = tuple[Wire, str]
Word = str | frozenset[Factor]  # A Pauli string, or the letters other than I with their wires.

IDENTITY: Word = frozenset()
FERMIONIC = (
    "a fermion operator must be mapped to qubits first, with "
    "ht.to_pauli_sentence(operator, mapping=...)"
)

# One letter with its wire, such as X0, X_0, X 0, X(0), X('a') or qml.PauliX(wires=[0]).
FACTOR = (
    r"(?:(?:qml\.|qp\.)?+(?:Pauli)?+(?:Identity|[IXYZ])"
    r"(?:[_ ]?\d{1,9}+(?!\d)|_\{\d{1,9}+\}|\((?:[^()\n]|\([^()\n]*+\))*+\)))"
)
_FACTOR = re.compile(FACTOR, FLAGS)
_PRODUCT = re.compile(rf"(?:{FACTOR}[\s@*]*+)*+", FLAGS)
_LETTER_AND_NUMBER = re.compile(r"[IXYZ] \d++", FLAGS)  # Alone, the number may be a coefficient.
_FACTOR_PARTS = re.compile(r"(?:qml\.|qp\.)?(?:Pauli)?([IXYZ])(?:dentity)?[_ ]?(.*)", FLAGS)
_PAIR = re.compile(
    r"""[\[(] *+(?:(\d{1,9}), *+['"]?([IXYZ])['"]?|['"]?([IXYZ])['"]?, *+(\d{1,9})) *+[\])]"""
    r"""|['"]?(\d{1,9})['"]?: *+['"]?([IXYZ])['"]?""",
    FLAGS,
)


def parse_word(text: str, place: Place) -> Word:
    """The word that a text must spell."""
    spelled = text.strip()
    if spelled[:1] + spelled[-1:] in ("[]", "()", "{}"):
        spelled = spelled[1:-1].strip()
    if spelled and not spelled.strip("IXYZixyz"):
        if len(spelled) > MAX_QUBITS:
            raise PlacedError(
                place, f"{len(spelled)} qubits are more than the limit of {MAX_QUBITS}"
            )
        return spelled.upper()
    if _PRODUCT.fullmatch(spelled):
        factors = factors_of(spelled, place)
    elif not _PAIR.sub("", spelled).strip(", "):  # The keys of OpenFermion's ``terms``.
        pairs = _PAIR.findall(spelled)
        factors = factors_of(" ".join(b + c + f + a + d + e for a, b, c, d, e, f in pairs), place)
    elif re.search(r"\d\^", spelled):
        raise PlacedError(place, FERMIONIC)
    else:
        raise PlacedError(place, f"{quoted(text)} is not a Pauli word such as XIZ or [X0 Z2]")
    return word_of(factors, text, place)


def is_word(text: str) -> bool:
    """Whether a cell spells a Pauli word, though perhaps one with a fault such as its length."""
    spelled = (text[1:-1] if text[:1] + text[-1:] in ("[]", "()", "{}") else text).strip()
    return bool(text.strip()) and (
        not spelled.strip("IXYZixyz")
        or (_PRODUCT.fullmatch(spelled) is not None and not _LETTER_AND_NUMBER.fullmatch(spelled))
        or not _PAIR.sub("", spelled).strip(", ")
    )


def word_of(factors: Sequence[Factor], text: str, place: Place) -> Word:
    """The word with these factors, which must be on distinct wires."""
    if len(dict(factors)) < len(factors):
        seen: set[Wire] = set()
        for wire, _ in factors:
            if wire in seen:
                raise PlacedError(place, f"{quoted(text)} has two letters on qubit {wire!r}")
            seen.add(wire)
    return frozenset(factor for factor in factors if factor[1] != "I")


def factors_of(product: str, place: Place) -> list[Factor]:
    """The letters and wires in a run of factors, in their order."""
    try:
        return [factor for text in _FACTOR.findall(product) if (factor := _factor(text))]
    except ValueError as error:
        raise PlacedError(place, error) from None


@lru_cache(maxsize=4 * MAX_QUBITS)  # A file repeats few factors, which then share their memory.
def _factor(text: str) -> Factor | None:
    parts = _FACTOR_PARTS.fullmatch(text)
    assert parts is not None
    letter, label = parts[1].upper(), parts[2]
    if not label.isdigit():
        label = label[1:-1].strip().removeprefix("wires=")
        if letter == "I" and re.fullmatch(r"(\[.*\])?", label):  # As in I() and I([0, 1]).
            return None
        label = label[1:-1].strip() if label[:1] + label[-1:] == "[]" else label
    wire = _wire(label)
    if wire is None:
        raise ValueError(f"{quoted(text)} is not a Pauli letter on one wire")
    if isinstance(wire, int) and wire >= MAX_QUBITS:
        raise ValueError(f"qubit {wire} is beyond the limit of {MAX_QUBITS} qubits")
    return wire, letter


def _wire(label: str) -> Wire | None:
    label = re.sub(r"\A(?:q|np\.int\d\d)(?=\()", "", label)  # Cirq prints q(0) and q(0, 1).
    if number := re.fullmatch(r"(-?\d{1,9})|\((-?\d{1,9})\)", label, re.ASCII):
        return int(number[1] or number[2])
    if text := re.fullmatch(r"""'([^'\\]*)'|"([^"\\]*)"|([^\W\d]\w*)""", label):
        return None if "\ufffd" in label else text[text.lastindex or 0]
    if label[:1] + label[-1:] == "()" and "," in label:
        parts = tuple(_wire(part.strip()) for part in label[1:-1].rstrip(", ").split(","))
        return None if None in parts else parts
    return None
