"""Checks of the transform's options that need no observable."""

import os
from typing import Any

import numpy as np

from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.planning.plan_options import PLAN_KEYWORDS

TRANSFORM_KEYWORDS = (
    "connectivity",
    "grouping",
    "plan",
    "cache",
    "guess",
    "learn",
    *PLAN_KEYWORDS,
    "noise",
    "readout_errors",
    "twirl",
    "measure",
)


def read_adaptation(
    guess: Any, learn: Any, allocation: str, measure: str
) -> tuple[bool | None, bool]:
    """``guess=`` and ``learn=``, switched off with a warning where they cannot act."""
    if not isinstance(guess, bool | np.bool_ | None):
        raise TypeError(f"guess must be True, False or None, got {guess!r:.80}")
    if not isinstance(learn, bool | np.bool_):
        raise TypeError(f"learn must be True or False, got {learn!r:.80}")
    if allocation != "optimal":
        for name in (name for name, given in (("guess", guess), ("learn", learn)) if given):
            warn_tailored(f"{name}=True has no effect: allocation={allocation!r} fixes the shares")
        return False, False
    if learn and measure == "expval":
        warn_tailored("learn=True has no effect: measure='expval' hides the outcomes of the shots")
        learn = False
    return None if guess is None else bool(guess), bool(learn)


def loaded(given: Any, kind: Any, name: str) -> Any:
    """A grouping or a plan, from its file if a path is given."""
    if isinstance(given, str | os.PathLike):
        return kind.load(given)
    if given is not None and not isinstance(given, kind):
        raise TypeError(
            f"{name} must be a {kind.__name__} or the path of a saved one, "
            f"got {type(given).__name__}"
        )
    return given
