"""The plan for each tape of a batch, from what is known of its state and its part in a gradient."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.planning.plan_options import PlanOptions
from pennylane_ht.states.from_gates.gate_angles import GateAngles
from pennylane_ht.states.symmetries import Symmetries
from pennylane_ht.tapes.options.site import Site, locate
from pennylane_ht.tapes.options.split_point import Place
from pennylane_ht.tapes.options.tailoring import Tailoring
from pennylane_ht.tapes.plan_choice.idle_options import warn_of_idle_options
from pennylane_ht.tapes.plan_choice.plan_reuse import Circumstances, plan_for
from pennylane_ht.tapes.plan_choice.preparations import Preparations
from pennylane_ht.tapes.plan_choice.repeated_batch import BatchCall, Choice, RepeatedBatch
from pennylane_ht.tapes.plan_choice.tape_symmetries import symmetries_of
from pennylane_ht.tapes.reading.frozen_sum import shift_of
from pennylane_ht.tapes.reading.request import Request
from pennylane_ht.tapes.readouts.experiments import is_single_state
from pennylane_ht.tapes.readouts.shots import Lots

# Tapes that are shifted after the split inherit the weights of the unshifted one. With this trust
# in its state, they do no worse than with none.
_INHERITED_TRUST = 0.5
_LARGE_SQUARE = 2000  # Words.


def choose_plans(requests: Sequence[Request], tailoring: Tailoring, *, late: bool) -> list[Choice]:
    """A choice for each request. ``late`` says that the batch is about to run as it is."""
    warn_of_idle_options(requests, tailoring)
    choices: dict[int, Choice] = {}
    # Tapes that differ only in their angles are of one kind, and are planned together.
    kinds: defaultdict[tuple[int, Hashable, Hashable], list[int]] = defaultdict(list)
    sites: list[Site] = []
    angles: dict[int, GateAngles | None] = {}
    symmetries: dict[Hashable, Symmetries] = {}
    for number, request in enumerate(requests):
        tape, observables = request.tape, request.observables
        if not len(observables.words):
            choices[number] = Choice(None, None, request.totals)
            continue
        site = locate(tape, observables.wires, observables.words.wires, tailoring)
        if site not in sites:
            sites.append(site)
        is_sampled, shift = bool(tape.shots) and not qml.compiler.active(), shift_of(tape)
        own = tailoring.plan_options.symmetries
        if is_sampled:
            own = (
                shift.symmetries
                if shift
                else symmetries_of(tape, observables.words.wires, tailoring)
            )
        symmetries[own.key] = own
        adapts = is_sampled and tailoring.plans_gradients
        angles[number] = GateAngles.of(tape.operations) if adapts else None
        layout = getattr(angles[number], "layout", None)
        rest = observables, tuple(request.totals), layout, shift is None
        kinds[sites.index(site), own.key, rest].append(number)
    for (site_number, key, _), numbers in kinds.items():
        known = [own for number in numbers if (own := angles[number]) is not None]
        alike = [requests[number] for number in numbers]
        found = _choose(alike, known, sites[site_number], symmetries[key], tailoring, late)
        choices.update(zip(numbers, found, strict=True))
    return [choices[number] for number in range(len(requests))]


def _choose(
    requests: list[Request],
    angles: list[GateAngles],
    site: Site,
    symmetries: Symmetries,
    tailoring: Tailoring,
    late: bool,
) -> list[Choice]:
    """The choices for tapes that differ only in their angles, which are given if known."""
    first, shifts = requests[0], [shift_of(request.tape) for request in requests]
    tape, observables = first.tape, first.observables
    if observables.has_square and len(observables.words) > _LARGE_SQUARE:
        tailoring = _for_large_square(tailoring, first)
    exact = not tape.shots or qml.compiler.active()
    is_gradient, inherited = shifts[0] is not None, not late and _will_be_shifted(tape, tailoring)
    guesses = tailoring.guesses(is_shifted=is_gradient or inherited) and bool(angles)
    # A gradient transform reruns the pipeline, with tracers too, and expects the same tapes.
    guesses &= late or not tailoring.is_rerun
    trust = tailoring.trust_in_guess(site.noise, len(requests))
    if inherited or not observables.is_constant:
        trust = min(trust, _INHERITED_TRUST)
    circuits = [request.tape.operations for request in requests]
    states = Preparations(circuits, angles, observables.words, trust)

    options = _options(tailoring, site, symmetries, exact)
    register = () if options.reference is None else sorted_wires(tape.wires)
    chooses_by = states if guesses and options.reference is None else None
    may_change = late and not is_gradient
    now = Circumstances(site.connectivity, options, register, exact, chooses_by, may_change)
    planned = plan_for(observables, tailoring, now)
    learns = tailoring.learn and not exact and _can_learn(tape, tailoring, late) and bool(angles)
    discards_reference = inherited and tailoring.plan is None and options.reference is not None
    if not (guesses or learns or is_gradient or (discards_reference and not exact)):
        return [Choice(planned, site.correction, first.totals)] * len(requests)

    layout = angles[0].layout if angles else None
    key = planned.family, layout, len(requests), is_gradient, site.correction, trust
    batch = tailoring.batches.get(key, lambda: RepeatedBatch(site.correction))
    total = min(first.totals)
    lot = Lots.of(total, tape, tailoring.backend.lot_size(total)).size
    marks = [shift for shift in shifts if shift is not None]
    call = BatchCall(
        states, len(requests), marks, first.totals, lot, guesses, learns, late, inherited
    )
    return batch.choose(planned, call, tailoring, site.connectivity)


def _for_large_square(tailoring: Tailoring, request: Request) -> Tailoring:
    """Defaults that plan in seconds. Fitting that many words to a state takes minutes."""
    search = tailoring.search
    if search.effort == "default":
        search = replace(search, effort="fast")
    if tailoring.guess is None and tailoring.guesses(is_shifted=False) and request.tape.shots:
        warn_tailored(
            f"qml.var needs {len(request.observables.words)} words, so they are planned without a "
            "guess at the state. guess=True may save many shots, but takes minutes"
        )
    return replace(tailoring, search=search, guess=bool(tailoring.guess))


def _options(tailoring: Tailoring, site: Site, symmetries: Symmetries, exact: bool) -> PlanOptions:
    options = tailoring.plan_options
    if exact:
        return PlanOptions(allocation="uniform")
    noise = site.noise if tailoring.noise not in (None, False) else None
    if noise is None and symmetries is options.symmetries:
        return options
    return replace(options, noise=noise, symmetries=symmetries)


def _can_learn(tape: QuantumScript, tailoring: Tailoring, late: bool) -> bool:
    backend = tailoring.backend
    if backend.corrects_readout or backend.corrects_gates:
        raise ValueError("learn=True needs raw outcomes, which the device's own mitigation hides")
    is_sampled = late and is_single_state(tape.operations)
    is_early = tailoring.split.place is not Place.DEVICE or _will_be_shifted(tape, tailoring)
    if not is_sampled and (late or is_early):
        warn_tailored(
            "learn=True has no effect here: outcomes are not seen behind other transforms, or with "
            "trainable coefficients, mid-circuit measurements or snapshots"
        )
    return is_sampled


def _will_be_shifted(tape: QuantumScript, tailoring: Tailoring) -> bool:
    """Whether a gradient is being taken of the readout tapes that are about to be made."""
    return tailoring.is_rerun or any(_is_traced(v) for op in tape.operations for v in op.data)


def _is_traced(value: object) -> bool:
    interface = qml.math.get_interface(value)
    if interface == "torch":
        return bool(qml.math.requires_grad(value))
    return interface != "numpy" and (qml.math.is_abstract(value) or qml.math.in_backprop(value))
