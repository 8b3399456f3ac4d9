"""What users are told of the ansatz's noise: that it needs mitigation, or what that has left."""

import numpy as np

from pennylane_ht.core.gate_kinds import gate_kind
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import PAULI_PROBABILITY_PER_INFIDELITY, cz_rates
from pennylane_ht.estimation.estimate import Mitigation
from pennylane_ht.estimation.mitigation import LEAST_SURVIVAL, Corrected
from pennylane_ht.estimation.schedule import Schedule
from pennylane_ht.measuring.batch import LostJobError, Task
from pennylane_ht.measuring.scheduler import Scheduler

_FAR = 4  # Standard errors.
# A circuit and its reference have met other noise if one loses this multiple of the other's shots
# to the symmetries, this part of all shots more, and so many standard errors more.
_UNEQUAL_LOSS, _LEAST_LOSS, _CLEARLY = 1.5, 0.02, 8


def warn_of_bias(scheduler: Scheduler, task: Task, schedule: Schedule) -> None:
    """Say once that the known error rates predict a bias far above a task's error bars."""
    options, surroundings = scheduler.options, scheduler.surroundings
    is_handled = surroundings.extrapolates or scheduler.backend.corrects_gates
    if surroundings.is_noiseless or is_handled or not options.reports_noise:
        return
    if (kept := scheduler.planner.kept).warnings.peek("bias"):
        return
    gates, terms = task.tape.operations, task.observables
    key = options.noise, *[(gate_kind(op), op.wires) for op in gates]
    loss = 1 - kept.fidelities.get(key, lambda: _fidelity(scheduler, task))
    if not loss:
        return
    # An error leaves a state on which the terms' means are about as far off as they are large.
    biases = loss * np.sqrt((terms.matrix * terms.matrix).sum(axis=1))
    errors = schedule.rough_errors(terms)
    for worst in np.flatnonzero(biases > _FAR * errors)[:1]:
        kept.warnings.put("bias", True)
        options.warn(
            f"by the known error rates, the circuit's own gates fail in {loss:.1%} of the shots. "
            f"That may bias the result by roughly {biases[worst]:.2g}, where its standard error is "
            f"about {errors[worst]:.2g}. Pass mitigate=True to tailor_measurements to correct it, "
            "or mitigate=False to accept it"
        )


def _fidelity(scheduler: Scheduler, task: Task) -> float:
    site = scheduler.locate(task)
    rates = [PAULI_PROBABILITY_PER_INFIDELITY * rate for rate in site.connectivity.errors.values()]
    if site.noise is not None and site.noise.cz:
        rates = cz_rates(site.noise, site.connectivity.edges).tolist()
    return scheduler.backend.fidelity(task.tape.operations, float(np.median(rates or [0])))


def too_little(survival: float) -> str:
    """The error for a reference of which too little is left to divide by it."""
    return (
        f"mitigate=True cannot correct this circuit: only {max(survival, 0):.1%} of its reference "
        f"has survived the noise, and {LEAST_SURVIVAL:.0%} must. Use fewer gates or better qubits, "
        "or more shots if there were only a few hundred"
    )


def review(scheduler: Scheduler, schedule: Schedule, corrected: Corrected, spent: int = 0) -> None:
    """Tell the device's tracker what a correction did, and the user where it is in doubt.

    Raises:
        LostJobError: If too little of the reference has survived, in a job that ``spent`` so much.
    """
    report, correction = corrected.report, corrected.correction
    tracker = getattr(scheduler.backend.device, "tracker", None)
    if not report.survival >= LEAST_SURVIVAL:
        raise LostJobError(too_little(report.survival), spent)
    if correction.is_shifted or not scheduler.options.reports_noise:
        return
    observables, signals = correction.observables, correction.projection.signals
    if tracker is not None and tracker.active:
        tracker.update(mitigation=report if observables.is_list else report.of_row(0))
    less, more = sorted(1 - part for part in corrected.in_sector)
    noise = schedule.rough_errors(signals)[-1] if correction.run.has_shots else 0
    if more > _UNEQUAL_LOSS * less + _LEAST_LOSS + _CLEARLY * noise:
        scheduler.options.warn(
            "the mitigated result is not to be trusted: noise breaks the symmetries far more often "
            "in one of the circuit and its reference than in the other. A compiler may have "
            "removed gates from one, or their errors depend on their angles"
        )
    if correction.run.has_shots and not scheduler.surroundings.keeps_outcomes:
        errors = schedule.rough_errors(correction.projection.planned(observables))
        warn_of_residue(scheduler, report, errors * 2**0.5 / corrected.typical_survival)


def warn_of_residue(scheduler: Scheduler, report: Mitigation, errors: Array | float) -> None:
    """Say once that mitigation has likely left a bias far above some error bars."""
    biases, errors = np.ravel(report.likely_bias), np.ravel(errors)
    warnings, far = scheduler.planner.kept.warnings, np.flatnonzero(biases > _FAR * errors)
    if len(far) and not warnings.peek("residue"):
        warnings.put("residue", True)
        worst = far[np.argmax(biases[far])]
        scheduler.options.warn(
            f"{report.survival:.0%} of the reference has survived, so the mitigated result may "
            f"still be off by roughly {biases[worst]:.2g}. Its standard error of about "
            f"{errors[worst]:.2g} does not include that"
        )
