"""One tape in; its readout tapes, and the function that rebuilds its result, out."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pennylane_ht.estimation.budget import Setting
from pennylane_ht.tapes.coefficients import Observables, pauli_terms
from pennylane_ht.tapes.estimator import Estimator
from pennylane_ht.tapes.hardware import check_placement
from pennylane_ht.tapes.notices import warn
from pennylane_ht.tapes.plans import plan_for
from pennylane_ht.tapes.readout import MARGINAL_WIRES, unexpected_results
from pennylane_ht.tapes.shots import (
    Budget,
    can_draw,
    drawn_settings,
    measures_mid_circuit,
    postselects,
)
from pennylane_ht.tapes.tailoring import Tailoring
from pennylane_ht.wires import sorted_wires

Postprocessing = Callable[[Sequence[Any]], Any]

_MAX_OUTCOMES = 1 << 17  # Of one tape.
_MAX_HELD_OUTCOMES = 1 << 27  # Of all the tapes of one gradient: 1 GiB.


@dataclass(frozen=True, eq=False)
class _Job:
    """An estimator, the shots of its runs, and the entries of a shot vector that it serves."""

    estimator: Estimator
    shots: list[Any]
    copies: list[int]


def split_tape(
    tape: QuantumScript, tailoring: Tailoring
) -> tuple[list[QuantumScript], Postprocessing]:
    """Replace the Pauli-sum expectation values of a tape by tailored readout tapes."""
    found = [pauli_terms(measurement) for measurement in tape.measurements]
    tailored = [index for index, terms in enumerate(found) if terms is not None]
    others = [index for index, terms in enumerate(found) if terms is None]
    if not tailored:
        return [tape], _only_result
    observables = Observables([terms for terms in found if terms is not None])
    jobs = _Scheduler(tape, observables, tailoring).jobs()
    tapes = [part for job in jobs for part in _readout_tapes(tape, job)]
    other_places: list[int] = []
    if others:
        rest, other_places = _tape_of_others(tape, others)
        tapes.append(rest)
    batch_size, copies, count = tape.batch_size, tape.shots.num_copies or 1, len(found)
    may_be_empty = bool(tape.shots) and postselects(tape)
    interface = _interface(tape)
    rest_count = len(tapes[-1].measurements)

    def postprocess(results: Sequence[Any]) -> Any:
        if len(results) != len(tapes):
            raise ValueError(f"expected the results of {len(tapes)} tapes, got {len(results)}")
        table: list[list[Any]] = [[None] * count for _ in range(copies)]
        remaining = iter(results)
        for job in jobs:
            by_run = [_by_copy(next(remaining), len(job.copies)) for _ in job.shots]
            for copy, own in zip(job.copies, zip(*by_run, strict=True), strict=True):
                values = job.estimator.estimates(own, observables.coefficients, batch_size)
                for index, value in zip(tailored, values, strict=True):
                    table[copy][index] = value
                if may_be_empty:
                    _report_empty_tapes(values[0])
        if others:
            for row, result in zip(table, _by_copy(next(remaining), copies), strict=True):
                for index, place in zip(others, other_places, strict=True):
                    row[index] = result[place] if rest_count > 1 else result
        rows = [[_in_interface(value, interface) for value in row] for row in table]
        shaped = [tuple(row) if count > 1 else row[0] for row in rows]
        return tuple(shaped) if copies > 1 else shaped[0]

    return tapes, postprocess


class _Scheduler:
    """Decides which estimators a tape needs, and with how many shots."""

    def __init__(self, tape: QuantumScript, observables: Observables, tailoring: Tailoring) -> None:
        self._tape, self._tailoring = tape, tailoring
        self._compiling = bool(tape.shots) and qml.compiler.active()
        self._planned = None
        self._wires = tuple(tape.wires[:1]) or (0,)
        self._eigenvalues = np.array([[1.0, -1.0]])
        if len(observables.words):
            connectivity = tailoring.connectivity_for(observables.wires)
            if tailoring.device_connectivity is not None:
                check_placement(connectivity, tailoring.device_connectivity, observables.wires)
            reference = tailoring.plan_options.reference
            register = () if reference is None else sorted_wires(tape.wires)
            exact = not tape.shots or self._compiling
            self._planned = plan_for(observables, tailoring, connectivity, register, exact=exact)
            self._wires = self._planned.plan.terms.wires
            self._eigenvalues = tailoring.eigenvalues(connectivity, self._wires)

    def jobs(self) -> list[_Job]:
        """One job for each distinct number of shots, or for each copy where circuits are drawn."""
        shots = self._tape.shots
        if not shots or self._compiling:
            estimator = self._estimator(None)
            if self._compiling and len(estimator.runs) > 1:
                warn(
                    "Catalyst runs every tape with the QNode's full number of shots, so each of "
                    f"the {len(estimator.runs)} circuits takes them all. The result is unbiased"
                )
            copies = list(range(shots.num_copies or 1))
            return [_Job(estimator, [shots] * len(estimator.runs), copies)]
        by_total = defaultdict(list)
        for copy, total in enumerate(shots):
            by_total[total].append(copy)
        return [job for total, copies in by_total.items() for job in self._jobs(total, copies)]

    def _jobs(self, total: int, copies: list[int]) -> list[_Job]:
        budget = Budget.of(total, self._tape)
        if self._planned is None:  # A constant needs no more than the measured identity.
            needed = total if postselects(self._tape) else budget.lot
            return [_job(self._estimator(None), [needed], copies)]
        plan = self._planned.plan
        if plan.options.allocation == "full":
            budget = Budget(total, 1)
        if not plan.needs_draw(budget.units):
            estimator = self._estimator(budget.units)
            return [_job(estimator, budget.shots([r.shots or 0 for r in estimator.runs]), copies)]
        if not can_draw(plan, budget):
            estimator = self._estimator(None)
            return [_job(estimator, budget.shots([1] * len(estimator.runs)), copies)]
        rng, shots = self._tailoring.next_draw(), budget.shots([1] * budget.units)
        draws = [drawn_settings(plan, budget.units, rng) for _ in copies]
        return [
            _job(self._build(settings, self._max_outcomes(budget.units)), shots, [copy])
            for settings, copy in zip(draws, copies, strict=True)
        ]

    def _estimator(self, units: int | None) -> Estimator:
        if self._planned is None:
            return self._build([], 0)
        settings = self._planned.plan.settings(units, None)
        max_outcomes = self._max_outcomes(len(settings))
        key = units, max_outcomes, self._eigenvalues.tobytes()
        return self._planned.estimators.get(key, lambda: self._build(settings, max_outcomes))

    def _build(self, settings: Sequence[Setting], max_outcomes: int) -> Estimator:
        positions = np.zeros(0, np.int64) if self._planned is None else self._planned.positions
        return Estimator(settings, self._wires, positions, self._eigenvalues, max_outcomes)

    def _max_outcomes(self, circuits: int) -> int:
        """How many probabilities one tape may return; 0 where it must use expectation values."""
        tape = self._tape
        corrects = bool((self._eigenvalues != (1, -1)).any())
        if self._tailoring.measure == "expval" or self._compiling or not (tape.shots or corrects):
            return 0
        held = circuits * tape.shots.num_copies
        if tape.shots and measures_mid_circuit(tape):  # The device may return each shot apart.
            held = tape.shots.total_shots
        held *= (tape.batch_size or 1) * (1 + 2 * len(_trainable_gates(tape)))
        affordable = 1 << (_MAX_HELD_OUTCOMES // max(held, 1) | 1).bit_length() - 1
        return min(max(affordable, 1 << MARGINAL_WIRES), _MAX_OUTCOMES)


def _job(estimator: Estimator, shots: list[int], copies: list[int]) -> _Job:
    repeated = shots if len(copies) == 1 else [((count, len(copies)),) for count in shots]
    return _Job(estimator, repeated, copies)


def _trainable_gates(tape: QuantumScript) -> list[int]:
    """The trainable parameters among the gates', which keep their indices on every new tape."""
    count = sum(len(op.data) for op in tape.operations)
    return [index for index in tape.trainable_params if index < count]


def _readout_tapes(tape: QuantumScript, job: _Job) -> list[QuantumScript]:
    trainable = _trainable_gates(tape)
    return [
        QuantumScript(tape.operations + run.gates, run.measurements, shots, list(trainable))
        for run, shots in zip(job.estimator.runs, job.shots, strict=True)
    ]


@qml.QueuingManager.stop_recording()
def _tape_of_others(tape: QuantumScript, others: list[int]) -> tuple[QuantumScript, list[int]]:
    """A tape for the measurements that are left alone, and where each stands on it."""
    # With no wires of its own, a measurement spans all the tape's, so none of them may vanish.
    spans_all = any(not tape.measurements[index].wires for index in others)
    present = set(tape.op_wires if spans_all else tape.wires)
    old = new = sum(len(op.data) for op in tape.operations)
    wanted, trainable = set(tape.trainable_params), _trainable_gates(tape)
    measurements, places = [], []
    for index, measurement in enumerate(tape.measurements):
        size = 0 if measurement.obs is None else len(measurement.obs.data)
        if index in others:
            places.append(len(measurements))
            measurements.append(measurement)
            trainable += [new + k for k in range(size) if old + k in wanted]
            new += size
        else:
            measurements += [qml.probs(wires=[w]) for w in measurement.wires if w not in present]
        present.update(measurement.wires)
        old += size
    return QuantumScript(tape.operations, measurements, tape.shots, trainable), places


def _only_result(results: Sequence[Any]) -> Any:
    return results[0]


def _by_copy(result: Any, copies: int) -> Sequence[Any]:
    if copies > 1 and not (isinstance(result, tuple | list) and len(result) == copies):
        raise unexpected_results(f"{copies} results for a shot vector", f"{result!r:.60}")
    return result if copies > 1 else [result]


def _interface(tape: QuantumScript) -> str:
    """The framework of the observables' coefficients, which the readout tapes no longer show."""
    data = (value for m in tape.measurements if m.obs is not None for value in m.obs.data)
    return qml.math.get_interface(*{type(value): value for value in data}.values())


def _in_interface(value: Any, interface: str) -> Any:
    plain = type(value) is np.ndarray or isinstance(value, np.generic)
    return qml.math.asarray(value, like=interface) if plain and interface != "numpy" else value


def _report_empty_tapes(value: Any) -> None:
    if isinstance(value, tuple) or qml.math.is_abstract(value):
        return
    if np.isnan(qml.math.toarray(value)).any():
        warn(
            "postselection discarded every shot of one circuit, so the result is NaN. Use more "
            "shots, or allocation='full'"
        )
