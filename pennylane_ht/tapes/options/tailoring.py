"""The options of ``tailor_measurements``, checked once, with the state kept between calls."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.chips import read_chip, resolve_connectivity
from pennylane_ht.core.connectivity import Connectivity, Wire, sorted_wires
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.noise import Noise, ReadoutErrors
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.estimation.mitigation import resolve_noise
from pennylane_ht.grouping.cache import GroupingCache
from pennylane_ht.grouping.grouping import Grouping, require_edges
from pennylane_ht.planning.plan import Plan
from pennylane_ht.planning.plan_options import DEFAULT_TRUST, PLAN_KEYWORDS, PlanOptions
from pennylane_ht.states.symmetries import read_symmetries
from pennylane_ht.tapes.options.backend_facts import BackendFacts
from pennylane_ht.tapes.options.option_checks import TRANSFORM_KEYWORDS, loaded, read_adaptation
from pennylane_ht.tapes.options.placement_checks import pinned_connectivity
from pennylane_ht.tapes.options.split_point import SplitPoint
from pennylane_ht.tapes.reading.request import Request, read_request
from pennylane_ht.tapes.readouts.twirling import twirl_variants

MEASURES = ("auto", "expval")
_DERIVED_VALUES = 32
_BATCHES = 8  # Kinds of batch whose fits are kept: an energy and a gradient for a few circuits.
# The trust in an exact guess. Shifted states keep their fits over longer moves, so they get less.
_TRUST_IN_ONE, _TRUST_IN_MANY = DEFAULT_TRUST, 0.99
# With this trust, molecules' plans beat those without a guess up to 30% error on every qubit.
_TRUST_ON_UNKNOWN_DEVICE = 0.6
_TRUST_WITH_STATE_NOISE = 0.9  # The plan then allows for the state's errors by itself.
_READINGS = 4  # A gradient of a variance measures three different lists of observables.
_DRAWS: defaultdict[int, Iterator[int]] = defaultdict(count)


class _Unsaved(Memo):
    """Keyed by the ``id`` or ``hash`` of operators, which mean nothing in another process."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unsaved, (self._size,)


@dataclass(frozen=True, eq=False, repr=False)
class Tailoring:
    """One use of the transform. It compares by identity, as PennyLane's pipelines need."""

    connectivity: ConnectivityLike  # A name, a live device or a Connectivity.
    grouping: Grouping | None
    plan: Plan | None
    cache: GroupingCache
    shares_cache: bool
    plan_options: PlanOptions
    search: SearchOptions
    noise: Noise | bool | None
    readout_errors: ReadoutErrors | bool | None
    twirls: int
    measure: str
    seeded: bool
    guess: bool | None = None
    learn: bool = False
    trust: float | None = None  # As given, which overrides the caution about a device.
    proves_symmetries: bool = False
    has_default_connectivity: bool = False
    backend: BackendFacts = field(default_factory=BackendFacts)
    split: SplitPoint = field(default_factory=SplitPoint)
    device_connectivity: Connectivity | None = None
    derived: Memo = field(default_factory=lambda: Memo(_DERIVED_VALUES))  # From grouping or plan.
    readings: Memo = field(default_factory=lambda: _Unsaved(_READINGS))
    batches: Memo = field(default_factory=lambda: _Unsaved(_BATCHES))
    choice: Any = None  # For one tape of a batch, the plan that was chosen along with the others'.

    @classmethod
    def from_arguments(
        cls,
        connectivity: Any = None,
        *,
        grouping: Any = None,
        plan: Any = None,
        cache: GroupingCache | None = None,
        noise: Noise | bool | None = None,
        readout_errors: Any = None,
        twirl: bool | int | None = None,
        measure: str = "auto",
        guess: bool | None = None,
        learn: bool = False,
        **options: Any,
    ) -> "Tailoring":
        """Check the user's arguments, as far as that is possible without the observable."""
        planning = {name: options.pop(name, None) for name in PLAN_KEYWORDS}
        planning = {name: value for name, value in planning.items() if value is not None}
        search = SearchOptions.from_keywords(options, TRANSFORM_KEYWORDS)
        grouping, plan = loaded(grouping, Grouping, "grouping"), loaded(plan, Plan, "plan")
        if plan is not None and (grouping is not None or planning):
            name = next(iter(planning), "grouping")
            raise ValueError(f"plan= already fixes {name}=; give that to plan_measurements instead")
        if cache is not None and not isinstance(cache, GroupingCache):
            raise TypeError(f"cache must be a GroupingCache, got {cache!r}")
        if not isinstance(measure, str) or measure not in MEASURES:
            raise ValueError(f"measure must be one of {MEASURES}, got {measure!r}")
        given = grouping if plan is None else plan
        if grouping is not None:
            search = search.without(["guesses"], "grouping= fixes the circuits")
        named, proves = read_symmetries(planning.pop("symmetries", None))
        plan_options = PlanOptions(symmetries=named, **planning)
        allocation = (plan_options if plan is None else plan.options).allocation
        guess, learn = read_adaptation(guess, learn, allocation, measure)
        is_default = connectivity is None and given is None
        if connectivity is None:
            connectivity = "line" if given is None else given.connectivity
        resolved = resolve_connectivity(connectivity, ())
        if not isinstance(connectivity, str) and read_chip(connectivity) is None:
            connectivity = resolved  # A snapshot, since a list may change and an iterator runs out.
        tailoring = cls(
            connectivity,
            grouping,
            plan,
            GroupingCache() if cache is None else cache,
            cache is not None,
            plan_options,
            search,
            noise,
            dict(readout_errors) if isinstance(readout_errors, Mapping) else readout_errors,
            twirl_variants(twirl),
            measure,
            options.get("seed") is not None,
            guess,
            learn,
            plan_options.trust if "trust" in planning else None,
            proves,
            is_default,
        )
        tailoring._check_given_circuits()
        if noise is not True:  # Those rates may come from the QNode's device.
            tailoring.noise_on(resolved, ())
        return tailoring

    def _check_given_circuits(self) -> None:
        if self.plan is not None:
            name, circuits = "plan", self.plan.design.pool
        elif self.grouping is not None:
            name, circuits = "grouping", self.grouping.circuits
        else:
            return
        try:
            require_edges(circuits, self.connectivity_for(()))
        except ValueError as error:
            raise ValueError(f"the {name} was made for other edges: {error}") from None
        self.search.require_within_max_cz(circuits, f"the {name}")

    def for_qnode(self, backend: BackendFacts) -> "Tailoring":
        """A copy for one device, with its own cache unless the user shares one."""
        cache = self.cache if self.shares_cache else GroupingCache()
        fresh = replace(
            self, cache=cache, derived=Memo(_DERIVED_VALUES), readings=_Unsaved(_READINGS)
        )
        return fresh.on_backend(backend)

    def on_backend(self, backend: BackendFacts) -> "Tailoring":
        """A copy for another device, which keeps what has been planned."""
        device = backend.device
        pinned = None
        if self.connectivity is not device:
            pinned = pinned_connectivity(device, self.connectivity_for(()))
        return replace(
            self, backend=backend, device_connectivity=pinned, batches=_Unsaved(_BATCHES)
        )

    def read(self, tape: QuantumScript, *, optional: bool = True) -> Request | None:
        """The Pauli sums that a tape measures, or None."""
        # Without shots too, since PennyLane's parameter shift of the variance of a sum is wrong.
        variances = not self.split.is_linear and not qml.compiler.active()
        request = read_request(tape, self.readings, variances=variances, optional=optional)
        tool = self.split.coefficient_tool
        if tool and request is not None and not request.observables.is_constant:
            raise ValueError(
                f"{tool} cannot differentiate an observable's coefficients once the tape has been "
                "split for a transform in between; differentiate the QNode itself instead"
            )
        return request

    @property
    def needs_expval(self) -> bool:
        """Whether readout tapes must end in expectation values rather than probabilities."""
        return self.measure == "expval" or self.split.needs_expval or self.backend.needs_expval

    @property
    def is_noiseless(self) -> bool:
        """Whether neither the device nor a later transform is known or suspected to add noise."""
        return self.backend.is_noiseless and not self.split.adds_noise

    @property
    def plans_gradients(self) -> bool:
        """Whether shares are ours to choose for each state, rather than fixed by a named rule."""
        options = self.plan_options if self.plan is None else self.plan.options
        return options.allocation == "optimal"

    @property
    def is_rerun(self) -> bool:
        """Whether a gradient transform follows a QNode's early split."""
        return self.split.is_linear and self.backend.device is not None

    def guesses(self, *, is_shifted: bool) -> bool:
        """Whether a state is guessed. A reference or a plan describes only the unshifted one."""
        if self.guess is not None or self.trust == 0:
            return bool(self.guess)
        return is_shifted or (self.plan is None and self.plan_options.reference is None)

    def trust_in_guess(self, noise: Noise | None, states: int) -> float:
        """How far to rely on an exact guess of each of some states, on this device."""
        if self.trust is not None:
            return self.trust if states == 1 else min(self.trust, _TRUST_IN_MANY)
        if self.is_noiseless:
            return _TRUST_IN_ONE if states == 1 else _TRUST_IN_MANY
        models_state = noise is not None and self.noise is not None and bool(noise.state)
        return _TRUST_WITH_STATE_NOISE if models_state else _TRUST_ON_UNKNOWN_DEVICE

    @property
    def corrects(self) -> bool:
        """Whether the estimator may divide out some error rates."""
        given = self.noise, self.readout_errors, getattr(self.plan, "noise", None)
        return any(option is not None and option is not False for option in given)

    def connectivity_for(self, wires: Sequence[Wire]) -> Connectivity:
        """The device graph. A named shape spans the wires of a given grouping or plan too."""
        if not isinstance(self.connectivity, str):
            return resolve_connectivity(self.connectivity, wires)
        given = self.grouping if self.plan is None else self.plan.terms
        spanned = wires if given is None else sorted_wires([*wires, *given.wires])
        return resolve_connectivity(self.connectivity, spanned)

    def noise_on(self, connectivity: Connectivity, wires: Sequence[Wire]) -> Noise | None:
        """The error rates of some wires, from the options, the given plan or the device."""
        if not self.corrects:
            return None
        knows_rates = connectivity.errors or connectivity.readout_errors
        if self.noise is True and not knows_rates and self.device_connectivity is not None:
            connectivity = self.device_connectivity
        remembered = getattr(self.plan, "noise", None)
        return resolve_noise(self.noise, self.readout_errors, connectivity, wires, remembered)

    def next_draw(self) -> np.random.Generator:
        """Random numbers that differ at every call, also if the QNode is rebuilt in a loop.

        They continue the device's own sequence where it has one, so they repeat exactly when its
        samples do. Otherwise ``seed`` fixes one sequence for the whole program.
        """
        own, seed = getattr(self.backend.device, "_rng", None), self.search.seed
        if isinstance(own, np.random.Generator):
            # Spawning leaves the device's own numbers as they are.
            return np.random.default_rng([seed, *own.spawn(1)[0].integers(2**32, size=4)])
        if self.seeded:
            return np.random.default_rng([seed, next(_DRAWS[seed])])
        return np.random.default_rng(np.random.randint(2**31, size=4))

    def __repr__(self) -> str:
        return f"connectivity={self.connectivity!r}"


def tailoring_of(step: BoundTransform) -> Tailoring | None:
    """The options of a step of a compile pipeline, if that step is ``tailor_measurements``."""
    return next((given for given in step.args if isinstance(given, Tailoring)), None)
