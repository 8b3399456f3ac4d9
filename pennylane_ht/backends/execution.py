"""The late split: a batch of whole tapes in, their results out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_ht.backends.backend import Backend, means_of
from pennylane_ht.core.jit import Array
from pennylane_ht.tapes.options.tailoring import Tailoring
from pennylane_ht.tapes.plan_choice.batch_plans import choose_plans
from pennylane_ht.tapes.plan_choice.fitting_request import fitting_request
from pennylane_ht.tapes.plan_choice.learning import Learner
from pennylane_ht.tapes.plan_choice.repeated_batch import Choice
from pennylane_ht.tapes.reading.other_measurements import OtherMeasurements
from pennylane_ht.tapes.reading.request import Request
from pennylane_ht.tapes.readouts.experiments import Experiment, is_single_state
from pennylane_ht.tapes.readouts.schedule import shares_of
from pennylane_ht.tapes.splitting import Postprocessing, only_result, split_tape


def estimate_batch(
    requests: Sequence[Request], choices: Sequence[Choice], tailoring: Tailoring, backend: Backend
) -> list[list[list[Any]]]:
    """For each request and each of its totals of shots, the value of every observable.

    These are the package's steps in order. A request holds a tape's observables, and its choice
    the circuits and weights that ``choose_plans`` has found for them. Scheduling lists the readouts
    with their shots. The backend runs all readouts at once, and each estimator adds up the means
    of its words.
    """
    runs = [
        (number, copy, share.estimator)
        for number, (request, choice) in enumerate(zip(requests, choices, strict=True))
        for share in shares_of(request, choice, tailoring)
        for copy in share.copies
    ]
    gates = [request.tape.operations for request in requests]
    experiments = [Experiment(gates[n], e.wires, e.readouts, e.eigenvalues) for n, _, e in runs]
    measured = _measure(experiments, [choices[n].learner for n, _, _ in runs], backend)
    estimates: list[list[Any]] = [[None] * len(request.totals) for request in requests]
    for (number, copy, estimator), means in zip(runs, measured, strict=True):
        estimates[number][copy] = estimator.values(means, requests[number].observables)
    return estimates


def _measure(
    experiments: Sequence[Experiment], learners: Sequence[Learner | None], backend: Backend
) -> list[Array]:
    """The means of the readouts' words. Learners see the outcomes, for the sake of later calls."""
    if not any(learners):
        return backend.word_means(experiments) if experiments else []
    outcomes = backend.sample(experiments)
    for experiment, learner, tallies in zip(experiments, learners, outcomes, strict=True):
        if learner is not None:
            learner.observe(experiment.readouts, tallies)
    return means_of(experiments, outcomes)


def execute_batch(
    tapes: Sequence[QuantumScript], tailoring: Tailoring, backend: Backend, config: Any
) -> tuple[Any, ...]:
    """Run whole tapes. Those that the backend cannot sample directly become readout tapes."""
    broadcasts = any(tape.batch_size for tape in tapes)
    parts, combine = _unbatched(tapes, tailoring) if broadcasts else (tapes, tuple)
    requests = {
        n: found for n, tape in enumerate(parts) if (found := fitting_request(tape, tailoring))
    }
    chosen = choose_plans(list(requests.values()), tailoring, late=True)
    choices = dict(zip(requests, chosen, strict=True))
    direct = {n: r for n, r in requests.items() if _is_direct(r, tailoring, backend)}
    estimates = estimate_batch(
        list(direct.values()), [choices[n] for n in direct], tailoring, backend
    )
    others = {n: OtherMeasurements(request) for n, request in direct.items()}
    splits = [
        (others[n].tapes, others[n].results)
        if n in direct
        else split_tape(tape, replace(tailoring, choice=choices.get(n)), keep_gates=False)
        for n, tape in enumerate(parts)
    ]
    results = iter(backend.preprocess_and_execute([t for own, _ in splits for t in own], config))
    values = [postprocess([next(results) for _ in own]) for own, postprocess in splits]
    for (n, request), own in zip(direct.items(), estimates, strict=True):
        values[n] = request.result(own, values[n])
    return combine(tuple(values))


@qml.transform
def _unbatched(
    tape: QuantumScript, tailoring: Tailoring
) -> tuple[Sequence[QuantumScript], Postprocessing]:
    """One tape for each entry of a broadcast, since each has a state of its own."""
    in_gates = any((op.batch_size or 1) > 1 for op in tape.operations)
    if in_gates and tape.shots and tailoring.read(tape) is not None:
        return qml.transforms.broadcast_expand(tape)
    return [tape], only_result


def _is_direct(request: Request, tailoring: Tailoring, backend: Backend) -> bool:
    tape, wanted = request.tape, backend.samples_directly or tailoring.learn
    if not (wanted and tailoring.measure == "auto" and tape.shots):
        return False
    return is_single_state(tape.operations) and bool(len(request.observables.words))
