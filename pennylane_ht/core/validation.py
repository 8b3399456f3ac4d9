"""Checks of plain arguments."""

import re
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral
from typing import Any

HOW_TO_REACH_ERROR = (
    "Plan.measure takes shots until a standard error is reached, as in "
    "ht.plan_measurements(observable).measure(qnode, error=...), and Plan.shots_for(error) says "
    "how many that takes"
)
# Keywords that users try on the wrong function, as patterns, with the place where each belongs.
_ELSEWHERE = {
    r"(target_|max_|standard_|std_?)?"
    r"(err|errors?|precision|accuracy|[ar]?tol|tolerance|eps|epsilon)": HOW_TO_REACH_ERROR,
    r"\w*(shots|budget)": "shots belong to the QNode: use qml.set_shots",
    r"readout_errors|twirl": "give it to tailor_measurements or Plan.measure",
    r"cache|plan|guess|learn": "give it to tailor_measurements",
    r"grouping|reference|trust|max_circuits|allocation|overlap|symmetries|noise": (
        "give it to plan_measurements or tailor_measurements"
    ),
}


def whole_number(value: Any, name: str, least: int) -> int:
    """Check that an option is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number >= {least}, got {value!r}")
    return int(value)


def require_known(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse an unknown keyword. Say where it belongs, or else which ones are known."""
    for name in given:
        if name not in known:
            hint = "".join(f" (did you mean {m!r}?)" for m in get_close_matches(name, known, 1))
            places = (place for keys, place in _ELSEWHERE.items() if re.fullmatch(keys, name))
            advice = next(places, f"this call takes {', '.join(known)}")
            raise TypeError(f"unknown option {name!r}{hint}; {advice}")
