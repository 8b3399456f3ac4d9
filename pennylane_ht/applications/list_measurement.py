"""Measuring a list of observables that a QNode does not itself return, on the state it prepares."""

from dataclasses import dataclass, field, replace

import numpy as np
import pennylane as qml

from pennylane_ht.applications.exact_means import exact_means
from pennylane_ht.applications.precision import checked_targets, measure_call
from pennylane_ht.applications.sampling_qnode import Call
from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.chips import read_chip, resolve_connectivity
from pennylane_ht.core.connectivity import Connectivity, Wire, sorted_wires
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.noise import Noise, checked_noise
from pennylane_ht.core.options import SearchKeywords, SearchOptions
from pennylane_ht.core.paulis import positions
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.grouping.cache import related
from pennylane_ht.grouping.find import find_grouping
from pennylane_ht.planning.building import build_plan, follow
from pennylane_ht.planning.circuits.noisy_search import search_for_noise
from pennylane_ht.planning.observable_list import ObservableList
from pennylane_ht.planning.plan import Plan
from pennylane_ht.planning.plan_options import ErrorsLike, PlanOptions, read_errors
from pennylane_ht.planning.weights.fitting import fit_to_state
from pennylane_ht.states.from_gates.guess import Guess, Guesser
from pennylane_ht.states.from_gates.invariants import proven_symmetries
from pennylane_ht.states.sparse_state import State, fingerprints
from pennylane_ht.states.symmetries import Symmetries, SymmetriesLike, read_symmetries

_PLANS = 4
_FIT_ROUNDS = 6  # The shares start from those without a state, and gain little after these.
# Weights are fitted again once the state has less than this fidelity with the one of their fit.
_REFIT_FIDELITY = 0.9
# The trust in a guessed state leaves room for that much movement, and on hardware for its errors.
_TRUST, _TRUST_ON_UNKNOWN_DEVICE = 0.97, 0.6


@dataclass(frozen=True, eq=False)
class ListMeasurement:
    """Checked options, and the plans that earlier calls have made with them.

    Attributes:
        chooses_for_state: Whether the circuits are chosen for the first call's state. Otherwise
            only their weights and shares are fitted to it, unless the effort is "thorough".
    """

    connectivity: ConnectivityLike | None
    noise: Noise | bool | None
    error: ErrorsLike | None
    options: PlanOptions
    proves_symmetries: bool
    search: SearchOptions | None
    chooses_for_state: bool
    plans: Memo = field(default_factory=lambda: Memo(_PLANS))

    @classmethod
    def of(
        cls,
        connectivity: ConnectivityLike | None,
        noise: Noise | bool | None,
        symmetries: SymmetriesLike,
        error: ErrorsLike | None,
        max_circuits: int | None,
        search: SearchKeywords,
        *,
        chooses_for_state: bool,
    ) -> "ListMeasurement":
        """Check what can be checked before the QNode is called."""
        graph = resolve_connectivity("line" if connectivity is None else connectivity, ())
        if not isinstance(connectivity, str | None) and read_chip(connectivity) is None:
            connectivity = graph  # A snapshot, since a list may change and an iterator runs out.
        if not isinstance(noise, Noise | bool | np.bool_ | None):
            checked_noise(noise, graph, ())
        if error is not None:
            read_errors(error, "error")
        named, proves = read_symmetries(symmetries)
        options = PlanOptions(max_circuits=max_circuits, symmetries=named, precision=error)
        given = SearchOptions.from_keywords(search) if search else None
        return cls(connectivity, noise, error, options, proves, given, chooses_for_state)

    def measure(self, call: Call, observables: ObservableList) -> Estimate:
        """Spend the call's shots, or read a simulator's state if it has none."""
        if not len(observables):  # Only constants are left.
            return Estimate(observables.offsets.copy(), np.zeros_like(observables.offsets))
        if not call.tape.shots:
            return self._exact(call, observables)
        wires, count = observables.wires, len(observables.offsets)
        targets = None if self.error is None else checked_targets(self.error, count)
        intended = self._intended(call, wires)
        rates = call.noise_for(self.noise, None, intended, wires)
        graph = call.backend.connectivity_after(call.operations, intended).restricted_to(wires)
        plan = self._plan(call, observables, graph, rates)
        matrix, offsets = observables.matrix, observables.offsets
        return measure_call(plan, _RatedCall(call, rates), matrix, offsets, targets=targets)

    def _intended(self, call: Call, wires: tuple[Wire, ...]) -> Connectivity:
        """The given connectivity, or else the decorator's, a pinned device's own, or a line."""
        given, tailoring = self.connectivity, call.tailoring
        if given is None and tailoring is not None and not tailoring.has_default_connectivity:
            given = tailoring.connectivity
        if given is None:
            chip = read_chip(call.device)
            given = call.device if chip and chip.pinned and chip.pairs is not None else "line"
        spanned = sorted_wires([*wires, *call.tape.wires]) if isinstance(given, str) else wires
        return resolve_connectivity(given, spanned)

    def _plan(
        self, call: Call, observables: ObservableList, graph: Connectivity, noise: Noise | None
    ) -> Plan:
        """Circuits are searched for once. Their weights follow new coefficients and states."""
        search = self.search or (call.tailoring.search if call.tailoring else SearchOptions())
        options = replace(self.options, noise=noise, symmetries=self._symmetries(call, graph))
        key = graph.wires, graph.edges, options.key(), call.is_noiseless
        guess = Guesser(call.operations, observables.words).guess
        trust = _TRUST if call.is_noiseless else _TRUST_ON_UNKNOWN_DEVICE
        trust *= 1 if guess is None else 1 - guess.loss
        plan: Plan | None = self.plans.peek(key)
        if plan is None or not related(plan.terms.words, observables.words):
            grouping = find_grouping(observables, *search_for_noise(graph, search, noise))
            informed = self.chooses_for_state or search.effort == "thorough"
            state = guess.state if guess is not None and informed else None
            plan = build_plan(
                observables,
                grouping,
                graph,
                options,
                search,
                add_circuits=True,
                state=state,
                trust=trust,
            )
            is_stale = not informed
        else:
            plan = plan if plan.terms is observables else follow(plan, observables, graph, search)
            is_stale = guess is not None and _has_moved(plan, guess)
        if guess is not None and is_stale:
            rounds = _FIT_ROUNDS if self.error is None else None  # Precisions settle more slowly.
            plan = Plan(fit_to_state(plan.design, guess.state, trust=trust, rounds=rounds))
        self.plans.put(key, plan)
        return plan

    def _symmetries(self, call: Call, graph: Connectivity) -> Symmetries:
        named = self.options.symmetries
        if not self.proves_symmetries:
            return named
        # Proven for all angles, so that the plan outlasts a change of them.
        free = {index for index, gate in enumerate(call.operations) if _has_angle(gate)}
        words, signs = proven_symmetries(call.operations, graph.wires, free)
        signs = np.append(signs, named.signs)
        return Symmetries.of(words.joined(named.words), signs, named.conserved)

    def _exact(self, call: Call, observables: ObservableList) -> Estimate:
        if self.error is not None or self.noise:
            raise ValueError("error= and noise= need a QNode with shots; use qml.set_shots")
        idle = [qml.Identity(wires=[wire]) for wire in observables.wires]
        tape = qml.tape.QuantumScript([*call.operations, *idle], [qml.state()])
        wires = call.device.wires or tape.wires
        numbers = {wire: number for number, wire in enumerate(wires)}
        tapes, postprocess = call._sampler._after((tape,))
        if call.device.wires is None:  # Such a device orders its state by rules of its own.
            tapes, _ = qml.map_wires(tapes, numbers)
        (state,) = postprocess(qml.execute(tapes, call.device, diff_method=None, cache=False))
        if set(np.shape(state)) != {1 << len(wires)}:
            raise ValueError("the device returns no state of the circuit's wires; give it shots")
        means = exact_means(np.asarray(state), wires, observables.words)
        values = observables.offsets + observables.matrix @ means
        return Estimate(values, np.zeros_like(values))


class _RatedCall(Call):
    """A call whose error rates have already followed the wires, and must not do so again."""

    def __init__(self, call: Call, rates: Noise | None) -> None:
        vars(self).update(vars(call))
        self._rates = rates

    def noise_for(self, *options: object, **more: object) -> Noise | None:
        """The rates that the plan was made for."""
        return self._rates


def _has_angle(gate: qml.operation.Operator) -> bool:
    return bool(gate.data) and not isinstance(gate, qml.operation.StatePrepBase)


def _has_moved(plan: Plan, guess: Guess) -> bool:
    """Whether a state may be far from the one that the plan's weights suit."""
    old, new = plan.design.problem.guess, guess.state
    if not (isinstance(old, State) and isinstance(new, State) and old.wires == new.wires):
        return True
    found = positions(fingerprints(old.basis), fingerprints(new.basis))
    overlap = np.vdot(old.amplitudes[found[found >= 0]], new.amplitudes[found >= 0])
    return bool(abs(overlap) ** 2 < _REFIT_FIDELITY)
