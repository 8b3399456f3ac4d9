"""One use of ``tailor_measurements``: it reads tapes, and makes the engine's tasks of them."""

import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pennylane_ht.backends.base import Backend
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.notices import warn_tailored
from pennylane_ht.core.operators import is_traced
from pennylane_ht.core.options import STEERING
from pennylane_ht.estimation.error_bars import Sample
from pennylane_ht.grouping.cache import KEPT_DESIGNS, GroupingCache
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.derivatives.gradient import Differentiator
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.planner import Assignment, Planner
from pennylane_ht.measuring.run import Engine
from pennylane_ht.measuring.site import Surroundings, warn_if_unpinned
from pennylane_ht.measuring.tuning import TRUST_BEFORE_GRADIENT
from pennylane_ht.planning.options import LONE_PRECISION
from pennylane_ht.workflow.mitigated_tapes import NOT_LINEAR
from pennylane_ht.workflow.observables import shift_of
from pennylane_ht.workflow.request import Request, is_optional, read_request, report_untailored
from pennylane_ht.workflow.split_point import Place, SplitPoint

_READINGS = 4  # A gradient of a variance measures three different lists of observables.
_LARGE_SQUARE = 2000  # Words. Fitting more of them to a state takes minutes.


class _Readings(Memo[Hashable, Any]):
    """Keyed by the ``id`` or ``hash`` of operators, which mean nothing in another process."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Readings, (self._size,)


@dataclass(frozen=True, eq=False, repr=False)
class Tailoring:
    """The argument of the transform's step. It compares by identity, as pipelines need.

    Attributes:
        cache: The cache that the user shares among QNodes, if any.
        verdicts: What has been found out once about the options, for some observables.
    """

    engine: Engine
    cache: GroupingCache | None
    split: SplitPoint = field(default_factory=SplitPoint)
    readings: _Readings = field(default_factory=lambda: _Readings(_READINGS))
    verdicts: Memo[Hashable, str] = field(default_factory=lambda: Memo(KEPT_DESIGNS))
    differentiator: Differentiator = field(default_factory=Differentiator)

    @classmethod
    def of(cls, options: Options, cache: GroupingCache | None, backend: Backend) -> "Tailoring":
        """A new use, which has planned nothing beyond what a shared cache holds."""
        warn_if_unpinned(options, backend.device)
        return cls(Engine(options, Surroundings(backend), Planner(cache)), cache)

    def on_backend(self, backend: Backend) -> "Tailoring":
        """A copy for another device, which keeps the circuits that have been chosen."""
        warn_if_unpinned(self.options, backend.device)
        surroundings = replace(self.engine.surroundings, backend=backend)
        engine = Engine(self.options, surroundings, self.engine.planner.with_same_designs())
        return replace(self, engine=engine, differentiator=Differentiator())

    def split_at(self, split: SplitPoint) -> "Tailoring":
        """A copy for other steps after the decorator."""
        surroundings = Surroundings(self.backend, split.adds_noise, split.extrapolates)
        return replace(self, engine=replace(self.engine, surroundings=surroundings), split=split)

    @property
    def options(self) -> Options:
        """The user's keywords."""
        return self.engine.options

    @property
    def backend(self) -> Backend:
        """The backend of the QNode's device."""
        return self.engine.backend

    @property
    def needs_expval(self) -> bool:
        """Whether readout tapes must end in expectation values rather than probabilities."""
        is_asked = self.options.measure == "expval"
        return is_asked or self.split.needs_expval or self.backend.needs_expval

    def read(self, tape: QuantumScript) -> Request | None:
        """The Pauli sums of a tape that will be tailored, or None.

        Variances and sums with matrices are left to the device where they do not fit the options.
        """
        request = self._read(tape, optional=True)
        pairs = zip(tape.measurements, request.rows, strict=True) if request else ()
        if request is None or not any(rows and is_optional(m) for m, rows in pairs):
            return request
        key = request.observables.digest, bool(tape.shots), 1 in tape.shots
        if not (obstacle := self.verdicts.get(key, lambda: self._obstacle(request))):
            return request
        if tape.shots:
            report_untailored(f"a variance or a sum with matrices does not fit, as {obstacle}")
        return self._read(tape, optional=False)

    def measure(self, requests: Sequence[Request]) -> list[list[Sample]]:
        """Run some requests on a backend that samples their states directly."""
        tasks = [self.task(request, is_running=True) for request in requests]
        return self._engine_for(tasks, requests, True, sees_outcomes=True).measure(tasks)

    def schedule(self, requests: Sequence[Request], *, is_running: bool) -> list[Assignment]:
        """The schedules of some requests that are to become tapes."""
        tasks = [self.task(request, is_running=is_running) for request in requests]
        is_shown = not is_running and self.split.place is Place.DEVICE
        sees_outcomes = is_shown and not any(task.is_before_gradient for task in tasks)
        engine = self._engine_for(tasks, requests, is_running, sees_outcomes)
        return engine.schedule(tasks, is_running=is_running)

    def task(self, request: Request, *, is_running: bool) -> Task:
        """What the engine is to estimate for a request."""
        tape, observables = request.tape, request.observables
        is_before_gradient = not is_running and (self._is_rerun or _has_traced_gates(tape))
        return Task(
            tape,
            observables.known,
            [] if qml.compiler.active() else request.totals,
            observables.wires,
            observables.traced_mask,
            shift_of(tape),
            # With JAX, a gradient transform after the split may pick the parameters of any gate.
            range(len(tape.operations)) if self._is_rerun else None,
            is_before_gradient,
            TRUST_BEFORE_GRADIENT if is_before_gradient or not observables.is_constant else 1.0,
        )

    @property
    def _is_rerun(self) -> bool:
        """Whether a gradient transform follows a QNode's early split."""
        return self.split.is_linear and self.backend.device is not None

    def _read(self, tape: QuantumScript, *, optional: bool) -> Request | None:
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

    def _obstacle(self, request: Request) -> str:
        """Why a request cannot be tailored, or nothing."""
        if request.has_variance and 1 in request.tape.shots:
            return "an unbiased estimate takes at least 2 shots"
        task = self.task(request, is_running=False)
        try:
            self.engine.locate(task).connectivity.require_wires(task.observables.wires)
            if self.options.planning.max_circuits and request.tape.shots:
                trial = replace(self._options_for([request], False), learn=False, twirls=0)
                planner = self.engine.planner.with_same_designs()
                Engine(trial, self.engine.surroundings, planner).schedule([task], is_running=False)
        except ValueError as error:
            return str(error)
        return ""

    def _engine_for(
        self, tasks: list[Task], requests: Sequence[Request], is_running: bool, sees_outcomes: bool
    ) -> Engine:
        """The engine, less the options that cannot act on these tasks."""
        self.verdicts.get("idle options", lambda: self._report_idle_options(tasks))
        options = self._options_for(requests, is_running)
        if options.mitigate and self._is_rerun:
            raise ValueError(NOT_LINEAR)
        if options.learn and any(task.totals and len(task.observables) for task in tasks):
            if self.backend.corrects_readout or self.backend.corrects_gates:
                raise ValueError(
                    "learn=True needs raw outcomes, which the device's own mitigation hides"
                )
            if not sees_outcomes:
                options = replace(options, learn=False)
                options.warn(
                    "learn=True has no effect here: outcomes are not seen behind other transforms, "
                    "or with trainable coefficients, mid-circuit measurements or snapshots"
                )
        return self.engine if options is self.options else replace(self.engine, options=options)

    def _options_for(self, requests: Sequence[Request], is_running: bool) -> Options:
        options = self.options
        # A gradient transform reruns the pipeline, with tracers too, and expects the same tapes.
        if self._is_rerun and not is_running:
            options = replace(options, guess=False)
        for request in requests:
            words = len(request.observables.words)
            if request.observables.has_square and words > _LARGE_SQUARE:
                if options.guess is None and options.guesses(is_shifted=False) and request.totals:
                    options.warn(
                        f"qml.var needs {words} words, so they are planned without a guess at the "
                        "state. guess=True may save many shots, but takes minutes"
                    )
                effort = "fast" if options.search.effort == "default" else options.search.effort
                search = replace(options.search, effort=effort)
                return replace(options, search=search, guess=bool(options.guess))
        return options

    def _report_idle_options(self, tasks: Sequence[Task]) -> str:
        options, given = self.options, self.options.given
        if options.plan_options.precision and not any(task.observables.is_list for task in tasks):
            options.warn(LONE_PRECISION)
        if given is not None and all(
            (given.words.find(task.observables.words) >= 0).all() for task in tasks
        ):
            name = "grouping" if options.plan is None else "plan"
            options.search.without(STEERING, f"{name}= has a circuit for every term")
        return "reported"

    def __repr__(self) -> str:
        given = self.options.connectivity or self.options.given_graph or "line"
        return f"connectivity={given!r}"


def tailoring_of(step: BoundTransform) -> Tailoring | None:
    """The argument of a step of a compile pipeline, if that step is ``tailor_measurements``."""
    return next((given for given in step.args if isinstance(given, Tailoring)), None)


def check_mitigable(tape: QuantumScript, tailoring: Tailoring) -> None:
    """Refuse ``qml.qjit``, and name a measurement that ``mitigate=True`` leaves as it is."""
    if qml.compiler.active():
        raise ValueError("mitigate=True needs a QNode outside qml.qjit, to share its shots")
    request = tailoring.read(tape)
    others = (
        tape.measurements if request is None else [tape.measurements[k] for k in request.others]
    )
    if others:
        warn_tailored(
            "mitigate=True corrects only means and variances of Pauli sums, and not "
            f"{others[0]!r:.80}"
        )


def is_beyond_catalyst(tape: QuantumScript, tailoring: Tailoring) -> bool:
    """Whether a tape under ``qml.qjit`` must be left to the device. If so, the user is told."""
    tracer = sys.modules.get("catalyst.jax_tracer")
    if tracer is None or tailoring.read(tape) is None:
        return False
    if any(isinstance(op, tracer.HybridOp) for op in tape.operations):
        cause = "cannot repeat its loops, branches and measurements on several tapes"
    elif getattr(tracer, "TRACING_GRADIENTS", [])[-1:] not in ([], ["fd"]):
        cause = "cannot differentiate a QNode that combines several results"
    else:
        return False
    if tape.shots or tailoring.options.corrects:
        warn_tailored(
            f"Catalyst {cause}, so the device measures as for the plain QNode, without tailored "
            "circuits or corrections"
        )
    return True


def _has_traced_gates(tape: QuantumScript) -> bool:
    return any(is_traced(value) for op in tape.operations for value in op.data)
