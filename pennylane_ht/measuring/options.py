"""The keywords of the transform and of the other measuring functions, checked once."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pennylane_ht.backends.base import Backend, Folds
from pennylane_ht.backends.journal import Journal, journal_for
from pennylane_ht.backends.prices import Prices, read_prices
from pennylane_ht.backends.selection import backend_for
from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.chips import read_chip, resolve_connectivity
from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Connectivity, Wire, sorted_wires
from pennylane_ht.core.noise import Noise, ReadoutErrors
from pennylane_ht.core.notices import warn
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.estimation.correction import resolve_noise
from pennylane_ht.estimation.twirling import twirl_variants
from pennylane_ht.grouping.grouping import Grouping, require_edges
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.options import PLAN_KEYWORDS, PlanOptions
from pennylane_ht.states.symmetries import read_symmetries

MEASURES = ("auto", "expval")
_KEYWORDS = (
    *("connectivity", "grouping", "plan", "cache", "guess", "learn", *PLAN_KEYWORDS),
    *("noise", "readout_errors", "twirl", "mitigate", "measure", "journal", "prices"),
)


@dataclass(frozen=True, eq=False)
class Options:
    """How to measure. ``tailor_measurements`` documents the fields that are its keywords.

    Attributes:
        caller: The public function, with whose name every warning starts.
        connectivity: A name, a live device or a ``Connectivity``, or None for the default.
        rated_connectivity: The one that was given along with the options for noise.
        plan_noise: The rates that a given plan was made for.
        twirls: The variants of each circuit. None leaves that to the QNode's decorator.
        seed: For twirls and drawn circuits.
        trust: As given, which overrides the caution about a device.
        fits_circuits: Whether the guess also chooses circuits, and not only shares and weights.
        adapts_plan: Whether the given plan is by default only a start, as it knows no state.
        reports_noise: False for derivatives, whose biases are not those of the user's values.
    """

    caller: str
    connectivity: ConnectivityLike | None = None
    grouping: Grouping | None = None
    plan: Design | None = None
    plan_options: PlanOptions = field(default_factory=PlanOptions)
    search: SearchOptions = field(default_factory=SearchOptions)
    noise: Noise | bool | None = None
    readout_errors: ReadoutErrors | bool | None = None
    rated_connectivity: ConnectivityLike | None = None
    plan_noise: Noise | None = None
    twirls: int | None = None
    mitigate: bool | None = None
    measure: str = "auto"
    seed: int | None = None
    guess: bool | None = None
    learn: bool = False
    trust: float | None = None
    proves_symmetries: bool = False
    fits_circuits: bool = True
    adapts_plan: bool = False
    reports_noise: bool = True
    journal: Journal | None = None
    prices: Prices | bool | None = None

    @classmethod
    def from_keywords(
        cls,
        caller: str,
        connectivity: Any = None,
        *,
        grouping: Grouping | None = None,
        plan: Design | None = None,
        noise: Noise | bool | None = None,
        readout_errors: Any = None,
        twirl: bool | int | None = None,
        mitigate: bool | None = None,
        measure: str = "auto",
        guess: bool | None = None,
        learn: bool = False,
        journal: Any = None,
        prices: Any = None,
        **keywords: Any,
    ) -> "Options":
        """Check a user's arguments, as far as that is possible without the observable."""
        planning = {name: keywords.pop(name, None) for name in PLAN_KEYWORDS}
        planning = {name: value for name, value in planning.items() if value is not None}
        search = SearchOptions.from_keywords(keywords, _KEYWORDS)
        if plan is not None and (grouping is not None or planning):
            name = next(iter(planning), "grouping")
            raise ValueError(f"plan= already fixes {name}=; give that to plan_measurements instead")
        if not isinstance(measure, str) or measure not in MEASURES:
            raise ValueError(f"measure must be one of {MEASURES}, got {measure!r}")
        for name, value in (("guess", guess), ("mitigate", mitigate)):
            if not isinstance(value, bool | np.bool_ | None):
                raise TypeError(f"{name} must be True, False or None, got {value!r:.80}")
        if not isinstance(learn, bool | np.bool_):
            raise TypeError(f"learn must be True or False, got {learn!r:.80}")
        if grouping is not None:
            search = search.without(["guesses"], "grouping= fixes the circuits")
        named, proves = read_symmetries(planning.pop("symmetries", None))
        plan_options = PlanOptions(symmetries=named, **planning)
        if connectivity is not None:
            graph = resolve_connectivity(connectivity, ())
            if not isinstance(connectivity, str) and read_chip(connectivity) is None:
                connectivity = graph  # A copy, since a list may change and an iterator runs out.
        if isinstance(readout_errors, Mapping):
            readout_errors = dict(readout_errors)
        options = cls(
            caller,
            connectivity,
            grouping,
            plan,
            plan_options,
            search,
            noise,
            readout_errors,
            rated_connectivity=connectivity,
            plan_noise=None if plan is None else plan.problem.options.noise,
            twirls=None if twirl is None else twirl_variants(twirl),
            mitigate=None if mitigate is None else bool(mitigate),
            measure=measure,
            seed=None if keywords.get("seed") is None else search.seed,
            guess=None if guess is None else bool(guess),
            learn=bool(learn),
            trust=plan_options.trust if "trust" in planning else None,
            proves_symmetries=proves,
            fits_circuits=plan is None,
            journal=journal_for(journal),
            prices=read_prices(prices),
        )._without_idle_adaptation()
        options._check_given_circuits()
        if not (noise is True or (plan and options.asks_for_rates)):  # The device may have rates.
            options.noise_on(options.connectivity_for(()), ())
        return options

    def under(self, decorator: "Options | None") -> "Options":
        """With what these options leave open taken from the QNode's ``tailor_measurements``."""
        if decorator is None:
            return self
        taken: dict[str, Any] = {
            name: getattr(decorator, name)
            for name in ("twirls", "guess", "mitigate")
            if getattr(self, name) is None
        }
        graph = decorator.graph
        if self.noise is None and self.readout_errors is None:
            taken |= {"noise": decorator.noise, "readout_errors": decorator.readout_errors}
            taken["rated_connectivity"] = graph
            taken["plan_noise"] = self.plan_noise or decorator.plan_noise
        if self.search == SearchOptions() and not (self.plan and self.fits_circuits):
            taken["search"] = decorator.search
        if self.connectivity is None:
            with suppress(ValueError):  # A plan that was made for another graph keeps its own.
                wires = () if self.given is None else self.given.wires
                wider = replace(self, connectivity=graph).connectivity_for(wires)
                require_edges(self._given_circuits, wider)
                taken["connectivity"] = graph
        return replace(self, **taken)

    def without_circuits(self) -> "Options":
        """For other words than a given grouping or plan was made for, on its connectivity."""
        return replace(self, connectivity=self.graph, grouping=None, plan=None)

    def backend_for(self, device: Any, folds: Folds = Folds.NONE) -> Backend:
        """A device's backend, with the journal, the prices and the needs of a reference."""
        backend = backend_for(device, folds)
        backend.journal, backend.given_prices = self.journal, self.prices
        if self.mitigate:
            backend.keep_angles()
        return backend

    def warn(self, message: str) -> None:
        """Issue a warning, with the prefix by which users can filter it."""
        warn(f"{self.caller}: {message}")

    @property
    def planning(self) -> PlanOptions:
        """The options that plans are made with: those of a given plan, or else the keywords."""
        return self.plan_options if self.plan is None else self.plan.problem.options

    @property
    def allocation(self) -> str:
        """The rule for the shares."""
        return self.planning.allocation

    @property
    def given(self) -> Grouping | PauliSum | None:
        """What the user's circuits were made for, if there are any."""
        return self.grouping if self.plan is None else self.plan.terms

    @property
    def given_graph(self) -> Connectivity | None:
        """The connectivity of those circuits."""
        if self.plan is not None:
            return self.plan.problem.connectivity
        return None if self.grouping is None else self.grouping.connectivity

    @property
    def graph(self) -> ConnectivityLike | None:
        """The connectivity as it was given, or else that of the user's circuits."""
        return self.given_graph if self.connectivity is None else self.connectivity

    @property
    def asks_for_rates(self) -> bool:
        """Whether the error rates are to be those that a connectivity or the device reports."""
        return self.noise is True or self.readout_errors is True

    @property
    def corrects(self) -> bool:
        """Whether the estimate may divide out some error rates."""
        given = self.noise, self.readout_errors, self.plan_noise
        return any(option is not None and option is not False for option in given)

    def guesses(self, *, is_shifted: bool) -> bool:
        """Whether a state is guessed. A reference or a plan describes only the unshifted one."""
        if self.guess is not None or self.trust == 0:
            return bool(self.guess)
        has_state = self.plan is not None or self.plan_options.reference is not None
        return is_shifted or self.adapts_plan or not has_state

    def connectivity_for(self, wires: Sequence[Wire]) -> Connectivity:
        """The device graph. A named shape spans the wires of a given grouping or plan too."""
        graph = self.graph
        if graph is not None and not isinstance(graph, str):
            return resolve_connectivity(graph, wires)
        spanned = wires if self.given is None else sorted_wires([*wires, *self.given.wires])
        return _named_graph(graph or "line", tuple(spanned))

    def noise_on(self, connectivity: Connectivity, wires: Sequence[Wire]) -> Noise | None:
        """The error rates of some wires, from the options, the given plan or a connectivity."""
        if not self.corrects:
            return None
        return resolve_noise(self.noise, self.readout_errors, connectivity, wires, self.plan_noise)

    @property
    def _given_circuits(self) -> Sequence[ReadoutCircuit]:
        if self.plan is not None:
            return self.plan.pool
        return () if self.grouping is None else self.grouping.circuits

    def _check_given_circuits(self) -> None:
        name = "the grouping" if self.plan is None else "the plan"
        try:
            require_edges(self._given_circuits, self.connectivity_for(()))
        except ValueError as error:
            raise ValueError(f"{name} was made for other edges: {error}") from None
        self.search.require_within_max_cz(self._given_circuits, name)

    def _without_idle_adaptation(self) -> "Options":
        """Switch ``guess`` and ``learn`` off, with a warning, where they cannot act."""
        if self.allocation != "optimal":
            for name in (name for name in ("guess", "learn") if getattr(self, name)):
                self.warn(
                    f"{name}=True has no effect: allocation={self.allocation!r} fixes the shares"
                )
            return replace(self, guess=False, learn=False)
        if self.learn and self.measure == "expval":
            self.warn("learn=True has no effect: measure='expval' hides the outcomes of the shots")
            return replace(self, learn=False)
        return self


# Every tape of a batch asks for the same graph.
_named_graph = lru_cache(maxsize=16)(resolve_connectivity)
