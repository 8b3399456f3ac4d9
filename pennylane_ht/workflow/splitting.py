"""A tape as ordinary readout tapes, with the function that rebuilds its result from theirs."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Channel
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.core.internals import autograd_traces
from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.estimation.schedule import Schedule
from pennylane_ht.measuring.ansatz_noise import review
from pennylane_ht.measuring.planner import Assignment
from pennylane_ht.measuring.site import measures_mid_circuit, postselects
from pennylane_ht.workflow.broadcasts import without_batch_sizes
from pennylane_ht.workflow.mitigated_tapes import MitigatedTapes
from pennylane_ht.workflow.observables import FrozenSum
from pennylane_ht.workflow.readout_tapes import ReadoutTapes, SumTapes, WordTapes
from pennylane_ht.workflow.request import (
    OtherMeasurements,
    Postprocessing,
    Request,
    by_copy,
    only_result,
    trainable_gates,
    with_true_trainables,
)
from pennylane_ht.workflow.tailoring import Tailoring
from pennylane_ht.workflow.z_measurements import MARGINAL_WIRES

# Readout tapes, the shots of each, and the entries of a shot vector that they serve.
_Part = tuple[ReadoutTapes, list[Any], list[int]]

_MAX_OUTCOMES = 1 << 17  # Of one tape.
_MAX_HELD_OUTCOMES = 1 << 27  # Of all the tapes of one gradient: 1 GiB.


def split_tape(
    tape: QuantumScript, tailoring: Tailoring, *, keep_gates: bool = True
) -> tuple[list[QuantumScript], Postprocessing]:
    """Replace the Pauli-sum measurements of a tape by tailored readout tapes.

    Without ``keep_gates``, nothing will look at the readout gates. A simulator on which they are
    exact then gets one tape without them, if there are no shots.
    """
    request = _read(tape, tailoring)
    if request is None:
        return [tape], only_result
    options = tailoring.options
    if options.mitigate and tape.batch_size:  # Each state is corrected by itself.
        expand = CompilePipeline(qml.transforms.broadcast_expand)
        expand.add_transform(_split, tailoring, keep_gates)
        tapes, combine = expand((tape,))
        return list(tapes), lambda results: combine(results)[0]
    has_noise = options.mitigate and any(isinstance(op, Channel) for op in tape.operations)
    is_exact = tailoring.backend.is_simulator and not (keep_gates or options.corrects or has_noise)
    if tape.shots or not is_exact:
        (assignment,) = tailoring.schedule([request], is_running=False)
        return tapes_of(request, assignment, tailoring)
    # Planning checks the options and fills the cache, but would take too long for a whole square.
    if not request.has_variance:
        tailoring.schedule([request], is_running=False)
    return _built(request, [(_exact_tapes(request), [None], [0])])


@qml.transform
def _split(
    tape: QuantumScript, tailoring: Tailoring, keep_gates: bool
) -> tuple[list[QuantumScript], Postprocessing]:
    return split_tape(without_batch_sizes(tape), tailoring, keep_gates=keep_gates)


def tapes_of(
    request: Request, assignment: Assignment, tailoring: Tailoring
) -> tuple[list[QuantumScript], Postprocessing]:
    """The readout tapes of a request that has been scheduled."""
    tape, schedules, first = request.tape, assignment.schedules, assignment.schedules[0]
    if assignment.corrections:
        return _built(request, _mitigated(tape, assignment, tailoring))
    if not tape.shots:
        own = _analytic_tapes(request, first, tailoring)
        return _built(request, [(own, [None] * len(own.tapes), [0])])
    if qml.compiler.active():
        if (count := len(first.readouts)) > 1:
            warn_tailored(
                "Catalyst runs every tape with the QNode's full number of shots, so each of "
                f"the {count} circuits takes them all. The result is unbiased"
            )
        copies = list(range(tape.shots.num_copies))
        return _built(
            request, [(_word_tapes(first, tape, tailoring), [tape.shots] * count, copies)]
        )
    served = defaultdict(list)
    for copy, schedule in enumerate(schedules):
        served[schedule].append(copy)
    parts: list[_Part] = []
    for schedule, copies in served.items():
        shots = [n if len(copies) == 1 else ((n, len(copies)),) for n in schedule.shots.tolist()]
        parts.append((_word_tapes(schedule, tape, tailoring), shots, copies))
    return _built(request, parts)


def _mitigated(tape: QuantumScript, assignment: Assignment, tailoring: Tailoring) -> list[_Part]:
    tapes_for = partial(_word_tapes, tape=tape, tailoring=tailoring)
    pairs = zip(assignment.schedules, assignment.corrections, strict=True)
    found = [
        MitigatedTapes(tape, *own, tapes_for, partial(review, tailoring.engine)) for own in pairs
    ]
    return [
        (own, own.shots if tape.shots else [None] * len(own.tapes), [copy])
        for copy, own in enumerate(found)
    ]


def _read(tape: QuantumScript, tailoring: Tailoring) -> Request | None:
    request, tool = tailoring.read(tape), tailoring.split.gate_tool
    if tool and request is not None and not request.observables.is_constant:
        warn_tailored(
            f"{tool} differentiates gates only, and leaves out what the observable's coefficients "
            "add to the derivative. To include that, differentiate the QNode itself"
        )
    return request


def _built(request: Request, parts: list[_Part]) -> tuple[list[QuantumScript], Postprocessing]:
    tape = request.tape
    trainable = trainable_gates(tape)
    tapes = [
        QuantumScript(tape.operations + last.gates, last.measurements, shots, list(trainable))
        if last.preparation is None
        else with_true_trainables(
            QuantumScript([*last.preparation, *last.gates], last.measurements, shots)
        )
        for readouts, each, _ in parts
        for last, shots in zip(readouts.tapes, each, strict=True)
    ]
    parameters = tape.get_parameters(trainable_only=False)
    regroup: Callable[[Sequence[Any]], Sequence[Any]] = list
    if is_second_order(parameters):
        tapes, regroup = _one_measurement_each(tapes)
    count, others = len(tapes), OtherMeasurements(request)
    tapes = _with_snapshots_once(tapes + others.tapes, tape)
    may_be_empty = bool(tape.shots) and postselects(tape.operations)
    interface = _framework_of(parameters)

    def postprocess(results: Sequence[Any]) -> Any:
        if len(results) != len(tapes):
            raise ValueError(f"expected the results of {len(tapes)} tapes, got {len(results)}")
        remaining, estimates = iter(regroup(list(results)[:count])), {}
        for readouts, each, copies in parts:
            by_tape = [by_copy(next(remaining), len(copies)) for _ in each]
            for copy, own in zip(copies, zip(*by_tape, strict=True), strict=True):
                estimates[copy] = readouts.values(own, request.observables, tape.batch_size)
                if may_be_empty:
                    _report_empty_tapes(estimates[copy][0])
        ordered = [estimates[copy] for copy in sorted(estimates)]
        rest = others.results(list(results)[count:])
        return _in_framework(request.result(ordered, rest), interface)

    return tapes, postprocess


def defer_split(
    tape: QuantumScript, tailoring: Tailoring
) -> tuple[list[QuantumScript], Postprocessing]:
    """What the decorator's step does when the split is left to the device.

    PennyLane's ``param_shift`` expands a sum with trainable coefficients into single terms, and
    then adds the sum's offset to every derivative. So it is given sums that it cannot see into.
    """
    if tailoring.split.adds_noise and tailoring.options.corrects:
        warn_tailored(
            "a later transform needs the whole tape, so the noise that is added after the "
            "decorator does not reach the readout gates, whose errors are corrected all the same"
        )
    request = _read(tape, tailoring) if tailoring.split.freezes else None
    if request is None or request.has_variance:
        return [tape], only_result
    if request.observables.is_constant:
        return freeze(request)
    own = WordTapes.exact(request.observables, next(iter(tape.wires), 0))
    copies = list(range(tape.shots.num_copies or 1))
    return _built(request, [(own, [tape.shots], copies)])


@qml.QueuingManager.stop_recording()
def freeze(request: Request) -> tuple[list[QuantumScript], Postprocessing]:
    """Put off the split of constant sums: one tape, with a ``FrozenSum`` in place of each."""
    tape, observables = request.tape, request.observables
    interface = _framework_of(tape.get_parameters(trainable_only=False))
    pairs = list(zip(tape.measurements, request.rows, strict=True))
    sums = [[ExpectationMP(FrozenSum(observables, r, m.wires)) for r in rows] for m, rows in pairs]
    if all(len(own) < 2 for own in sums):
        measurements = [own[0] if own else m for own, (m, _) in zip(sums, pairs, strict=True)]
        frozen = with_true_trainables(QuantumScript(tape.operations, measurements, tape.shots))
        return [frozen], lambda results: _in_framework(results[0], interface)
    # PennyLane's parameter shift takes the square of any sum for a constant, so it gets only means.
    means = [m for own in sums for m in own]
    # One tape for each half: jax.jit cannot differentiate a shot vector of several measurements.
    count = 1 + request.has_variance
    halves = [
        QuantumScript(
            tape.operations, means, request.totals[k::count] or None, trainable_gates(tape)
        )
        for k in range(count)
    ]
    others = OtherMeasurements(request)

    def postprocess(results: Sequence[Any]) -> Any:
        by_half = (by_copy(results[half], tape.shots.num_copies) for half in range(count))
        estimates = [own for pair in zip(*by_half, strict=True) for own in pair]
        rest = others.results(list(results)[count:])
        return _in_framework(request.result(estimates, rest), interface)

    return [*halves, *others.tapes], postprocess


def _framework_of(parameters: Sequence[Any]) -> str:
    """The framework of the results, where only coefficients show it and so the new tapes do not."""
    interface = qml.math.get_interface(*{type(value): value for value in parameters}.values())
    return interface if interface in ("jax", "torch") else "numpy"


def _in_framework(result: Any, interface: str) -> Any:
    """A result with its NumPy values converted."""
    if interface == "numpy":
        return result
    if type(result) is tuple:
        return tuple(_in_framework(part, interface) for part in result)
    plain = type(result) is np.ndarray or isinstance(result, np.generic)
    return qml.math.asarray(result, like=interface) if plain else result


def _exact_tapes(request: Request) -> ReadoutTapes:
    observables, spare_wire = request.observables, next(iter(request.tape.wires), 0)
    if not observables.is_constant:
        return WordTapes.exact(observables, spare_wire)
    if spare_wire not in observables.tapes:
        observables.tapes[spare_wire] = SumTapes.exact(observables, spare_wire)
    return observables.tapes[spare_wire]


def _analytic_tapes(request: Request, schedule: Schedule, tailoring: Tailoring) -> ReadoutTapes:
    observables = request.observables
    is_plain = observables.is_constant and schedule.eigenvalues is None
    if not is_plain or tailoring.split.needs_probs:
        return _word_tapes(schedule, request.tape, tailoring)
    digest, own = schedule.tapes.get("sums", (None, None))
    if digest != observables.digest:
        own = SumTapes.of(schedule, observables)
        schedule.tapes["sums"] = observables.digest, own
    return own


def _word_tapes(schedule: Schedule, tape: QuantumScript, tailoring: Tailoring) -> WordTapes:
    worthwhile = tape.shots or schedule.eigenvalues is not None or tailoring.split.needs_probs
    compiling = tape.shots and qml.compiler.active()
    uses_probs = worthwhile and not compiling and not tailoring.needs_expval
    limit = _max_outcomes(tape, len(schedule.readouts)) if uses_probs else 0
    if limit not in schedule.tapes:
        schedule.tapes[limit] = WordTapes.of(schedule, limit)
    return schedule.tapes[limit]


def _max_outcomes(tape: QuantumScript, circuits: int) -> int:
    """How many probabilities one tape may return."""
    held = circuits * tape.shots.num_copies
    if tape.shots and measures_mid_circuit(tape.operations):
        held = tape.shots.total_shots  # The device may return each shot apart.
    held *= (tape.batch_size or 1) * (1 + 2 * len(trainable_gates(tape)))
    affordable = 1 << (_MAX_HELD_OUTCOMES // max(held, 1) | 1).bit_length() - 1
    return min(max(affordable, 1 << MARGINAL_WIRES), _MAX_OUTCOMES)


@qml.QueuingManager.stop_recording()
def _with_snapshots_once(tapes: list[QuantumScript], whole: QuantumScript) -> list[QuantumScript]:
    """Only the first tape keeps the snapshots, which take the shots of the whole tape."""
    if not any(isinstance(op, qml.Snapshot) for op in whole.operations):
        return tapes

    def on_first(op: Any) -> Any:
        if not isinstance(op, qml.Snapshot) or op.hyperparameters["shots"] != "workflow":
            return op
        return qml.Snapshot(op.tag, op.hyperparameters["measurement"], shots=whole.shots)

    gates = [[op for op in t.operations if not isinstance(op, qml.Snapshot)] for t in tapes[1:]]
    return [
        QuantumScript(own, tape.measurements, tape.shots, tape.trainable_params)
        for tape, own in zip(tapes, [list(map(on_first, tapes[0].operations)), *gates], strict=True)
    ]


def _report_empty_tapes(value: Any) -> None:
    if isinstance(value, tuple) or qml.math.is_abstract(value):
        return
    if np.isnan(qml.math.toarray(value)).any():
        warn_tailored(
            "postselection discarded every shot of one circuit, so the result is NaN. Use more "
            "shots, or allocation='full'"
        )


def is_second_order(parameters: Iterable[Any]) -> bool:
    """Whether autograd is tracing some parameters for two nested derivatives."""
    return len({trace for value in parameters for trace in autograd_traces(value)}) > 1


def _one_measurement_each(
    tapes: Sequence[QuantumScript],
) -> tuple[list[QuantumScript], Callable[[Sequence[Any]], list[Any]]]:
    """A tape for each measurement, and the function that rebuilds the given tapes' results.

    With autograd and parameter shift, PennyLane's second derivative of a tape that has several
    measurements comes out as zero. The user's tape may have had one, so ours must not have more.
    """
    if any(tape.shots and len(tape.measurements) > 1 for tape in tapes):
        warn_tailored(
            "for second derivatives with autograd, each measurement of a circuit needs a run of "
            "its own, which takes more shots. JAX and PyTorch do not need that"
        )
    singles = [
        QuantumScript(tape.operations, [measurement], tape.shots, tape.trainable_params)
        for tape in tapes
        for measurement in tape.measurements
    ]

    def regroup(results: Sequence[Any]) -> list[Any]:
        remaining, grouped = iter(results), []
        for tape in tapes:
            own = tuple(islice(remaining, len(tape.measurements)))
            if len(own) > 1 and tape.shots.has_partitioned_shots:
                own = tuple(zip(*own, strict=True))
            grouped.append(own if len(tape.measurements) > 1 else own[0])
        return grouped

    return singles, regroup
