"""Variances and sums with matrices are tailored where they fit, and else left to the device."""

from dataclasses import replace

from pennylane.tape import QuantumScript

from pennylane_ht.core.memo import Memo
from pennylane_ht.tapes.options.site import locate
from pennylane_ht.tapes.options.tailoring import Tailoring
from pennylane_ht.tapes.plan_choice.batch_plans import choose_plans
from pennylane_ht.tapes.reading.request import Request, is_optional, report_untailored


def fitting_request(tape: QuantumScript, tailoring: Tailoring) -> Request | None:
    """The Pauli sums of a tape that will be tailored, or None."""
    request = tailoring.read(tape)
    pairs = zip(tape.measurements, request.rows, strict=True) if request else ()
    if request is None or not any(rows and is_optional(m) for m, rows in pairs):
        return request
    key = "obstacle", request.observables.digest, bool(tape.shots), 1 in tape.shots
    if not (cause := tailoring.derived.get(key, lambda: _obstacle(request, tailoring))):
        return request
    if tape.shots:
        report_untailored(f"a variance or a sum with matrices does not fit, as {cause}")
    return tailoring.read(tape, optional=False)


def _obstacle(request: Request, tailoring: Tailoring) -> str:
    observables = request.observables
    options = tailoring.plan_options if tailoring.plan is None else tailoring.plan.options
    if request.has_variance and 1 in request.tape.shots:
        return "an unbiased estimate takes at least 2 shots"
    try:
        site = locate(request.tape, observables.wires, observables.words.wires, tailoring)
        site.connectivity.require_wires(observables.words.wires)
        if options.max_circuits and request.tape.shots:
            trial = replace(tailoring, batches=Memo(1), learn=False)
            choose_plans([request], trial, late=False)
    except ValueError as error:
        return str(error)
    return ""
