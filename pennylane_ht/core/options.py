"""Checks of keyword options: the ``**search`` options, whole numbers and unknown keywords."""

import math
import os
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias, TypedDict, cast, get_args

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.notices import warn

SolverName: TypeAlias = Literal[
    "auto",
    "restricted-algebraic",
    "exhaustive-algebraic",
    "propagation",
    "brute-force",
    "restricted-brute-force",
    "informed-numerical",
    "naive-numerical",
]
Effort: TypeAlias = Literal["fast", "default", "thorough"]
GroupValue: TypeAlias = Literal["weighted", "size"]
# A number, or a function of the qubit count like the paper's s(n) and c(n).
Hyperparameter: TypeAlias = int | Callable[[int], float] | None

SOLVERS: tuple[SolverName, ...] = get_args(SolverName)
EFFORTS: tuple[Effort, ...] = get_args(Effort)
VALUES: tuple[GroupValue, ...] = get_args(GroupValue)

ALGEBRAIC_SOLVERS = ("restricted-algebraic", "exhaustive-algebraic")
_PROPAGATING_SOLVERS = ("auto", "propagation")
# These solvers have nothing that the options could change.
_UNUSED_BY = {
    "propagation": ("cutoff",),
    "informed-numerical": ("cutoff",),
    "naive-numerical": ("subgraphs", "cutoff"),
}
# These options change how a search runs, but never its result.
_EXECUTION_OPTIONS = ("workers", "executor", "progress")

HOW_TO_REACH_ERROR = (
    "Plan.measure takes shots until a standard error is reached, as in "
    "ht.plan_measurements(observable).measure(qnode, error=...), and Plan.shots_for(error) says "
    "how many that takes"
)
# Keywords that users try on the wrong function, as patterns, with the place where each belongs.
_MISPLACED_KEYWORDS = {
    r"(target_|max_|standard_|std_?)?"
    r"(err|errors?|precision|accuracy|[ar]?tol|tolerance|eps|epsilon)": HOW_TO_REACH_ERROR,
    r"\w*(shots|budget)": "shots belong to the QNode: use qml.set_shots",
    r"readout_errors|twirl": "give it to tailor_measurements or Plan.measure",
    r"cache|plan|guess|learn": "give it to tailor_measurements",
    r"grouping|reference|trust|max_circuits|allocation|overlap|symmetries|noise": (
        "give it to plan_measurements or tailor_measurements"
    ),
}


class SolverKeywords(TypedDict, total=False):
    """The options of a search for one circuit. ``group_terms`` documents each."""

    solver: SolverName
    subgraphs: Hyperparameter
    cutoff: Hyperparameter
    max_cz: int | None
    seed: int | None


class SearchKeywords(SolverKeywords, total=False):
    """The options of a search for a grouping. ``group_terms`` documents each."""

    effort: Effort
    error_penalty: float
    value: GroupValue
    algorithm: Literal[1, 2]
    guesses: ReadoutCircuit | Sequence[ReadoutCircuit]
    workers: int | None
    executor: Executor | None
    progress: bool | None


# These options affect only a search. ``seed`` also fixes other random draws, and ``max_cz`` also
# applies to circuits that are given.
STEERING = SearchKeywords.__annotations__.keys() - {*_EXECUTION_OPTIONS, "seed", "max_cz"}


@dataclass(frozen=True)
class SearchOptions:
    """How to search for circuits. ``group_terms`` documents each field."""

    solver: SolverName = "auto"
    subgraphs: Hyperparameter = None
    cutoff: Hyperparameter = None
    effort: Effort = "default"
    max_cz: int | None = None
    error_penalty: float = 0.0
    value: GroupValue = "weighted"
    algorithm: int = 1
    guesses: Sequence[ReadoutCircuit] = ()
    seed: int = 0
    workers: int | None = None
    executor: Executor | None = None
    progress: bool | None = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], own: Sequence[str] = ()) -> "SearchOptions":
        """Build options from a user's keywords, less those that the solver has no use for.

        ``own`` names the caller's other options, for the message about an unknown one.
        """
        require_known(keywords, [*own, *SearchKeywords.__annotations__])
        options = cls(**keywords)
        if (progress := options.progress) not in (None, True, False):
            warn(f"progress={progress!r} counts as {bool(progress)}; give True, False or None")
            options = replace(options, progress=bool(progress))
        unused = _UNUSED_BY.get(options.solver, ())
        return options.without(unused, f"solver={options.solver!r} has no use for it")

    def __post_init__(self) -> None:
        choices = {"solver": SOLVERS, "effort": EFFORTS, "value": VALUES, "algorithm": (1, 2)}
        for name, allowed in choices.items():
            given = getattr(self, name)
            plain = given.tolist() if hasattr(given, "tolist") else given
            if plain not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, got {given!r}")
            object.__setattr__(self, name, allowed[allowed.index(plain)])
        for name, least in (("subgraphs", 1), ("cutoff", 0), ("max_cz", 0), ("workers", 1)):
            given = getattr(self, name)
            if given is not None and not (callable(given) and name in ("subgraphs", "cutoff")):
                whole_number(given, name, least)
        object.__setattr__(
            self, "seed", whole_number(0 if self.seed is None else self.seed, "seed", 0)
        )
        if not isinstance(self.error_penalty, Real) or not 0 <= self.error_penalty < math.inf:
            raise ValueError(f"error_penalty must be a number >= 0, got {self.error_penalty!r}")
        object.__setattr__(self, "error_penalty", float(self.error_penalty))
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures executor, got {self.executor!r}"
            )
        guesses = self.guesses if isinstance(self.guesses, Iterable) else [self.guesses]
        object.__setattr__(self, "guesses", tuple(guesses))
        if not all(isinstance(guess, ReadoutCircuit) for guess in self.guesses):
            raise TypeError(f"guesses must be ReadoutCircuit objects, got {self.guesses!r}")

    @property
    def names_paper_solver(self) -> bool:
        """Whether one of the paper's solvers was asked for, and so must make every circuit."""
        return self.solver not in _PROPAGATING_SOLVERS

    def subgraphs_for(self, qubits: int) -> int | None:
        """The paper's s(n), or None if it is left to the solver."""
        return _evaluate(self.subgraphs, qubits, "subgraphs", 1)

    def cutoff_for(self, qubits: int) -> int | None:
        """The paper's c(n), or None if it is left to the solver."""
        return _evaluate(self.cutoff, qubits, "cutoff", 0)

    def for_qubits(self, qubits: int) -> "SearchOptions":
        """These options with numbers in place of functions of the qubit count."""
        return replace(self, subgraphs=self.subgraphs_for(qubits), cutoff=self.cutoff_for(qubits))

    @property
    def threads(self) -> int:
        """``workers``, or the processors that this process may use."""
        if self.workers is not None:
            return int(self.workers)
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1

    def _excess(self, circuits: Iterable[ReadoutCircuit]) -> int:
        """The most CZs in one of the circuits if that is beyond ``max_cz``, and otherwise 0."""
        most = max((circuit.cz_count for circuit in circuits), default=0)
        return most if self.max_cz is not None and most > self.max_cz else 0

    def require_within_max_cz(self, circuits: Iterable[ReadoutCircuit], owner: str) -> None:
        """Refuse circuits from elsewhere that have too many CZs. ``owner`` names their source."""
        if most := self._excess(circuits):
            raise ValueError(
                f"{owner} has a circuit with {most} CZs, more than max_cz={self.max_cz}"
            )

    def without(self, names: Collection[str], cause: str) -> "SearchOptions":
        """These options with some back at their defaults, and a warning for each that was set."""
        defaults = {f.name: f.default for f in fields(self) if f.name in names}
        for name, default in defaults.items():
            if getattr(self, name) != default:
                warn(f"{name}= has no effect, because {cause}")
        return replace(self, **cast(dict[str, Any], defaults))

    def beside_grouping(
        self, circuits: Iterable[ReadoutCircuit], *, searches: bool = False
    ) -> "SearchOptions":
        """These options, with a warning for each that has no effect on a given grouping.

        ``searches`` says that the grouping lacks terms, so that a search will still run.
        """
        if most := self._excess(circuits):
            warn(
                f"max_cz={self.max_cz} has no effect on the circuits that grouping= fixes, "
                f"which have up to {most} CZs"
            )
        return self if searches else self.without(STEERING, "grouping= fixes the circuits")

    def result_key(self) -> tuple[Hashable, ...]:
        """The options that affect the result, as a hashable value."""
        return tuple(
            getattr(self, f.name) for f in fields(self) if f.name not in _EXECUTION_OPTIONS
        )


def _evaluate(setting: Hyperparameter, qubits: int, name: str, least: int) -> int | None:
    if callable(setting):
        value = setting(qubits)
        if isinstance(value, float) and value.is_integer():  # As from 1.5 * n**2 - 0.5 * n.
            value = int(value)
        return whole_number(value, f"{name}({qubits})", least)
    return None if setting is None else int(setting)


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
            places = (
                place for keys, place in _MISPLACED_KEYWORDS.items() if re.fullmatch(keys, name)
            )
            advice = next(places, f"this call takes {', '.join(known)}")
            raise TypeError(f"unknown option {name!r}{hint}; {advice}")
