"""Numbers as Python, NumPy, Fortran, R and spreadsheets write them."""

import cmath
import re
from collections.abc import Sequence

from pennylane_ht.interop.formats.plain_text import Place, PlacedError, quoted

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
