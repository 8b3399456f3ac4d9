"""The options of a plan, checked in one place."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import Noise
from pennylane_ht.core.notices import warn
from pennylane_ht.core.options import HOW_TO_REACH_ERROR, whole_number
from pennylane_ht.states.sparse_state import read_reference
from pennylane_ht.states.symmetries import read_symmetries

Allocation: TypeAlias = Literal["optimal", "norm", "uniform", "heuristic", "full"]
ErrorsLike: TypeAlias = float | Sequence[float] | Array
"""One standard error, or one for each observable of a list."""

ALLOCATIONS: tuple[Allocation, ...] = get_args(Allocation)
# Full trust would give no shots to a word that is certain on the reference but not on the state.
DEFAULT_TRUST = 0.999
PLAN_KEYWORDS = (
    "reference",
    "trust",
    "max_circuits",
    "allocation",
    "overlap",
    "symmetries",
    "precision",
)
LONE_PRECISION = (
    "precision= has no effect on the error of one observable, because it only shares the shots "
    f"among several. {HOW_TO_REACH_ERROR}"
)


@dataclass(frozen=True, eq=False)
class PlanOptions:
    """How to spend the shots. ``plan_measurements`` documents each field.

    They are given as users give them, and kept as a ``Reference`` or None, a ``Symmetries``, and
    a tuple of errors or None. ``noise=True`` and ``symmetries=True`` must be resolved before.
    """

    reference: Any = None
    trust: float = DEFAULT_TRUST
    max_circuits: int | None = None
    allocation: str = "optimal"
    overlap: bool = True
    noise: Noise | None = None
    symmetries: Any = None
    precision: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.allocation, str) or self.allocation not in ALLOCATIONS:
            raise ValueError(f"allocation must be one of {ALLOCATIONS}, got {self.allocation!r}")
        if not isinstance(self.trust, Real) or not 0 <= float(self.trust) <= 1:
            raise ValueError(f"trust must be a number from 0 to 1, got {self.trust!r}")
        if not isinstance(self.overlap, bool | np.bool_):
            raise ValueError(f"overlap must be True or False, got {self.overlap!r}")
        if not isinstance(self.noise, Noise | None):
            raise TypeError(f"noise must be an ht.Noise, got {self.noise!r:.80}")
        symmetries, finds_more = read_symmetries(self.symmetries)
        if finds_more:
            raise ValueError("symmetries=True must be resolved to signed words before planning")
        if symmetries.conserved and not self.overlap:
            raise ValueError("conserved quantities move weight between terms: they need overlap")
        checked = {
            "trust": float(self.trust),
            "overlap": bool(self.overlap),
            "symmetries": symmetries,
        }
        if self.max_circuits is not None:
            checked["max_circuits"] = whole_number(self.max_circuits, "max_circuits", 1)
        if self.reference is not None:
            checked["reference"] = read_reference(self.reference, "reference")
        if self.precision is not None:
            checked["precision"] = tuple(read_errors(self.precision, "precision").tolist())
            if self.allocation != "optimal":
                warn(f"precision= has no effect: allocation={self.allocation!r} fixes the shares")
                checked["precision"] = None
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def chooses_circuits(self) -> bool:
        """Whether circuits may be added and dropped, rather than stand one for each group."""
        return self.overlap and self.allocation == "optimal"

    def require_observables(self, count: int) -> None:
        """Raise a ``ValueError`` unless ``precision`` suits this many observables."""
        if self.precision is not None and len(self.precision) not in (1, count):
            raise ValueError(f"precision has {len(self.precision)} entries for {count} observables")

    def key(self) -> tuple[Any, ...]:
        """The options as a hashable value."""
        reference = None if self.reference is None else self.reference.digest
        rules = self.trust, self.max_circuits, self.allocation, self.overlap
        return reference, *rules, self.noise, self.symmetries.key, self.precision


def read_errors(given: Any, name: str) -> Array:
    """One or several standard errors, as a flat array."""
    try:
        errors = np.asarray(given)
    except (TypeError, ValueError):
        errors = np.array(None)
    errors = np.array(float(given)) if isinstance(given, Real) else errors
    is_numbers = errors.dtype.kind in "iuf" and errors.ndim <= 1 and errors.size > 0
    if not is_numbers or not ((errors > 0) & np.isfinite(errors)).all():
        raise ValueError(
            f"{name} must be a positive number, or one for each observable, got {given!r:.80}"
        )
    return errors.astype(float).ravel()
