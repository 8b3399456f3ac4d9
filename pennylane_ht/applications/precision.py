"""Running a plan on a QNode so that the spread of the shots is kept, or until it is small."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from scipy import sparse

from pennylane_ht.applications.sampling_qnode import Call, SamplingQNode
from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.noise import Noise, ReadoutErrors
from pennylane_ht.core.notices import warn
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.estimation.error_bars import (
    Sample,
    Spread,
    counts_of,
    estimate_from,
)
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.estimation.mitigation import (
    corrected_setting,
    outcome_values,
    resolve_noise,
    symmetrised,
)
from pennylane_ht.estimation.rounds import Round, run_rounds
from pennylane_ht.estimation.setting_weights import Coefficients
from pennylane_ht.planning.building import follow
from pennylane_ht.planning.observable_list import ObservableList
from pennylane_ht.planning.plan import Plan
from pennylane_ht.planning.plan_options import ErrorsLike
from pennylane_ht.planning.shots.allocation import as_shares, whole_shots
from pennylane_ht.planning.shots.budget import Setting
from pennylane_ht.tapes.readouts.experiments import Readout
from pennylane_ht.tapes.readouts.twirling import twirl_variants

# The smallest round that shows a usable variance has this many shots, and this many a circuit.
_ROUND_SHOTS, _ROUND_SHOTS_PER_CIRCUIT = 100, 10
# A plan without a reference is refitted to each round with this many shots a circuit, unless that
# would take more than some seconds, or the QNode's coefficients differ by more than this part.
_LEARNING_SHOTS_PER_CIRCUIT, _LEARNING_COVARIANCES, _LEARNING_DRIFT = 50, 10**7, 0.01
# Rounds aim at steps of at most this part of the target, which leaves room for the variance.
_STEP = 0.4


def measure_plan(
    plan: Plan,
    qnode: qml.QNode,
    readout_errors: ReadoutErrors | bool | None = None,
    noise: Noise | bool | None = None,
    error: ErrorsLike | None = None,
    twirl: bool | int | None = None,
    seed: int | None = None,
) -> qml.QNode:
    """What ``Plan.measure`` documents."""
    if noise is not True and readout_errors is not True:
        resolve_noise(noise, readout_errors, plan.connectivity, plan.wires, plan.noise)
    targets = None if error is None else checked_targets(error, np.size(plan.offset))
    variants = None if twirl is None else twirl_variants(twirl)
    options: dict[str, Any] = {
        "noise": noise,
        "readout_errors": readout_errors,
        "variants": variants,
    }
    routine = partial(_measure_own_observables, plan, Memo(1), targets=targets, **options)
    return SamplingQNode.of(qnode, "plan.measure", routine, seed)


def _measure_own_observables(plan: Plan, followed: Memo, call: Call, **options: Any) -> Estimate:
    own, is_list = _observables_of(call.tape, np.size(plan.offset)), np.ndim(plan.offset) > 0
    if (plan.terms.words.find(own.words)[own.matrix.indices] < 0).any():
        terms = own if is_list else PauliSum(own.words, own.matrix.toarray()[0])
        key = own.wires, own.words.keys().tobytes(), own.digest
        plan = followed.get(key, partial(_followed, plan, terms, call))
    columns = plan.terms.words.find(own.words)[own.matrix.indices]
    shape = len(own.offsets), len(plan.terms)
    matrix = sparse.csr_array((own.matrix.data, columns, own.matrix.indptr), shape)
    observables = (matrix, own.offsets) if is_list else (matrix.toarray()[0], own.offsets[0])
    return measure_call(plan, call, *observables, **options)


def _followed(given: Plan, terms: PauliSum, call: Call) -> Plan:
    """The plan for terms with new words, as ``tailor_measurements(plan=given)`` would make it."""
    graph, search = given.connectivity, SearchOptions()
    if call.tailoring is not None:
        search = call.tailoring.search
        if not call.tailoring.has_default_connectivity:
            graph = call.tailoring.connectivity_for(sorted_wires({*given.wires, *terms.wires}))
    plan = follow(given, terms, graph, search)
    if count := len(plan.design.pool) - len(given.design.pool):
        warn(
            f"plan.measure: no circuit of the plan reads some of the terms, so {count} more had "
            "to be found. Was the plan made for another observable?"
        )
    return plan


def measure_call(
    plan: Plan,
    call: Call,
    coefficients: Array | sparse.csr_array,
    offset: float | Array,
    *,
    noise: Noise | bool | None = None,
    readout_errors: ReadoutErrors | bool | None = None,
    targets: Array | None = None,
    variants: int | None = None,
) -> Estimate:
    """Measure observables on the plan's words, in one job or in rounds until ``targets`` are met.

    Options that are None follow the QNode's decorator, and then the plan.
    """
    rates = call.noise_for(noise, readout_errors, plan.connectivity, plan.wires, plan.noise)
    if variants is None:
        variants = call.tailoring.twirls if call.tailoring else 0
    rates = symmetrised(rates) if variants else rates
    table, eigenvalues = Coefficients(coefficients), outcome_values(rates, plan.wires)

    def run(settings: list[Setting], lot: int) -> Sample:
        readouts = [Readout(setting.circuit, lot * (setting.shots or 0)) for setting in settings]
        tallies = call.sample(plan.wires, readouts, variants, lot)
        if not all(tally.counts.sum() for tally in tallies):
            raise ValueError("postselection left one of the plan's circuits with no shots")
        return Sample(settings, tallies, table, eigenvalues)

    budget = plan._enough(call.tape.shots.total_shots)
    if targets is None or not len(plan):
        settings, lot = _settings(plan, call, budget, rates)
        return estimate_from([run(settings, lot)], [1.0], offset, _spent(settings, lot))
    # Under this allocation a plan's shots are those of each circuit, but the budget is a total.
    repeats = len(plan) if plan.options.allocation == "full" else 1
    if budget < repeats:
        raise ValueError(f"reading every term takes at least {repeats} shots, got {budget}")
    samples: list[Sample] = []
    rounds: list[Round] = []
    reaches: dict[ReadoutCircuit, float] = {}
    current, learns = plan, _can_learn(plan, coefficients)

    def take(shots: int) -> Round:
        nonlocal current, reaches
        if learns and rounds and rounds[-1].shots >= _LEARNING_SHOTS_PER_CIRCUIT * len(plan):
            pairs = zip(samples[-1].settings, samples[-1].tallies, strict=True)
            by_circuit = {setting.circuit: counts_of(tally) for setting, tally in pairs}
            current = current.refit([by_circuit.get(part.circuit) for part in plan.fragments])
        settings, lot = _settings(current, call, shots // repeats, rates)
        if repeats == 1 and rounds:
            settings = _with_small_steps(settings, rounds[-1], reaches)
        samples.append(run(settings, lot))
        latest, reaches = _summary(samples[-1], _spent(settings, lot), targets)
        rounds.append(latest)
        return latest

    per_circuit = max(_ROUND_SHOTS_PER_CIRCUIT, call.backend.lot_size(budget))
    weights = run_rounds(take, max(_ROUND_SHOTS, per_circuit * len(plan)), budget)
    estimate = estimate_from(samples, weights, offset, sum(r.shots for r in rounds))
    _check_convergence(estimate, targets)
    return estimate


def _can_learn(plan: Plan, coefficients: Array | sparse.csr_array) -> bool:
    """Whether refitting between rounds is likely to save shots."""
    sizes, own = plan.design.coverage.sizes, plan.terms.coefficients
    return bool(
        plan.options.allocation == "optimal"
        and plan.design.problem.state is None
        and sizes @ sizes <= _LEARNING_COVARIANCES
        and coefficients.ndim == 1
        and np.abs(coefficients - own).sum() <= _LEARNING_DRIFT * np.abs(own).sum()
    )


def _settings(plan: Plan, call: Call, shots: int, noise: Noise | None) -> tuple[list[Setting], int]:
    """Settings that count whole lots of the device as their shots, and the size of a lot."""
    lot = call.backend.lot_size(shots)
    if shots < lot or plan.needs_draw(shots // lot):
        raise ValueError(
            f"this device runs {lot} shots at a time, so {shots} are too few to read every term"
        )
    return [corrected_setting(s, noise, plan.wires) for s in plan.settings(shots // lot)], lot


def _spent(settings: list[Setting], lot: int) -> int:
    """The shots of a job. Those that postselection drops are spent all the same."""
    return lot * sum(setting.shots or 0 for setting in settings)


def _summary(
    sample: Sample, shots: int, targets: Array
) -> tuple[Round, dict[ReadoutCircuit, float]]:
    """A round, and each circuit's reach: its shots times its step, in units of the targets."""
    spread = Spread(*np.array(sample.spread) / targets)
    thirds, reaches = np.zeros(len(targets)), {}
    for part in sample.parts():
        own, counts = part.observables, part.counts
        scaled = part.deviations / targets[own]
        thirds[own] += counts.clip(1) ** -0.5 @ (scaled * scaled * scaled)
        reaches[part.setting.circuit] = counts.sum() * (part.steps / targets[own]).max(initial=0)
    skews = np.abs(thirds) / np.where(spread.seen > 0, spread.seen**2, np.inf)
    return Round(shots, spread, skews), reaches


def _with_small_steps(
    settings: list[Setting], latest: Round, reaches: dict[ReadoutCircuit, float]
) -> list[Setting]:
    """Move shots to circuits that would otherwise hold the error bar up by their large steps.

    A plan gives few shots to a circuit whose outcome is nearly certain, but only shots can show
    that it is.
    """
    counts = np.array([setting.shots for setting in settings])
    for_variance = latest.shots * latest.spread.seen.max() ** 2 * counts / counts.sum()
    for_steps = np.array([reaches.get(setting.circuit, 0) for setting in settings]) / _STEP
    moved = whole_shots(as_shares(np.maximum(for_variance, for_steps)), int(counts.sum())).tolist()
    return [replace(setting, shots=shots) for setting, shots in zip(settings, moved, strict=True)]


def checked_targets(error: ErrorsLike, count: int) -> Array:
    """Read ``error=`` as one target for each observable."""
    targets = np.asarray(error)
    is_numeric = targets.dtype.kind in "iuf" and targets.shape in ((), (count,))
    if not is_numeric or not (np.isfinite(targets) & (targets > 0)).all():
        each = f", or one for each of the {count} observables" * (count > 1)
        raise ValueError(f"error must be a positive number{each}, got {error!r:.80}")
    return np.broadcast_to(targets.astype(float), count)


def _check_convergence(estimate: Estimate, targets: Array) -> None:
    errors = np.ravel(estimate.standard_error)
    worst = int(np.argmax(errors / targets))
    estimate.converged = bool(errors[worst] <= targets[worst])
    if not estimate.converged:
        which = f" of observable {worst}" * (len(errors) > 1)
        needed = estimate.shots * (errors[worst] / targets[worst]) ** 2
        warn(
            f"plan.measure: the budget ended after {estimate.shots:,} shots with a standard "
            f"error{which} of {errors[worst]:.3g}; reaching {targets[worst]:.3g} would take "
            f"about {needed:.2g} shots"
        )


def _observables_of(tape: qml.tape.QuantumScript, count: int) -> ObservableList:
    measurements = tape.measurements
    if len(measurements) != count or not all(
        isinstance(measurement, qml.measurements.ExpectationMP) and measurement.obs is not None
        for measurement in measurements
    ):
        wanted = "one expval" if count == 1 else f"{count} expvals, one for each observable"
        raise ValueError(
            f"plan.measure needs a QNode that returns {wanted}, got {measurements!r:.300}"
        )
    return ObservableList.of([measurement.obs for measurement in measurements])
