"""A whole minimisation: its budget, its end, and the energy that it reports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pennylane as qml
from tqdm import tqdm

from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.notices import warn
from pennylane_ht.estimation.error_bars import Sample, estimate_from
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.grouping.tasks import progress_bar
from pennylane_ht.measuring.planner import Planner
from pennylane_ht.measuring.precision import checked_targets, estimate
from pennylane_ht.optimisation.descent import Descender
from pennylane_ht.optimisation.gradients import least_shots
from pennylane_ht.optimisation.objective import Objective

_MOST_HEIGHT = 0.7  # Of the error. The height is an estimate, and the true one scatters around it.
_RESERVE = 0.1  # Of the budget, which the steps leave for the energy.
_MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class Step:
    """Where one step of ``minimize`` has led.

    Attributes:
        x: The new angles, shaped like ``x0``.
        shots: All that were spent up to it.
        remaining: The estimated height of its energy above the minimum.
        words: The Pauli words that its gradient measured.
    """

    x: Any
    shots: int
    remaining: float
    words: int


@dataclass(frozen=True, eq=False)
class Minimum:
    """The result of ``minimize``.

    Attributes:
        x: The final angles, shaped like ``x0``.
        energy: Their energy, from shots that had no say in them. It is NaN if Ctrl-C came first.
        standard_error: That of the energy.
        remaining: The estimated height of their true energy above the nearest local minimum. Far
            from one it is rough, and before the first step infinite.
        shots: All that were spent.
        converged: Whether ``hypot(standard_error, remaining)`` is within the error asked for.
        history: The steps, each with its ``x``, the ``shots`` spent up to it, its ``remaining``
            height, and the ``words`` that its gradient measured.
    """

    x: Any
    energy: float
    standard_error: float
    remaining: float
    shots: int
    converged: bool
    history: tuple[Step, ...] = field(repr=False)


def minimize(
    qnode: qml.QNode,
    x0: Any,
    *,
    args: Sequence[Any] = (),
    error: float = 1.6e-3,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> Minimum:
    """Find a minimum of ``qnode(x, *args)`` from shots, and measure its energy.

    It takes Newton steps on measured gradients, and chooses their lengths, their shots and the way
    to each derivative. It stops once the standard error of the energy and the estimated height
    above the minimum are together within ``error``. The minimum is a local one, of this ansatz.

    If the budget ends first, as it may in a flat valley or at a saddle, a warning says so, and the
    result has the last angles and ``converged=False``. Ctrl-C returns such a result too.

    Args:
        qnode: A QNode that returns one ``qml.expval`` of a Pauli sum. **Its shots are the most
            that the whole run may spend.** The options of its ``tailor_measurements`` apply.
        x0: Where to start: a number or an array, of NumPy, PennyLane, JAX or PyTorch.
        args: The QNode's other arguments.
        error: The aim for ``hypot(standard_error, remaining)``, in the observable's units. The
            default is chemical accuracy in Hartree.
        callback: Called with each step of the history. If it returns True or raises
            ``StopIteration``, the steps end there, and the energy is measured.
        progress: Whether to show a bar. By default, long runs do in a terminal or a notebook.

    Raises:
        TypeError: If it is no QNode, its observable no Pauli sum, or an option of the wrong type.
        ValueError: For a bad ``x0`` or ``error``, or a QNode that returns anything else, has no
            shots, or too few for one energy. No shot has then been spent.

    Example:
        >>> @ht.tailor_measurements(connectivity="line")
        ... @qml.set_shots(1_000_000)
        ... @qml.qnode(qml.device("default.qubit", seed=0))
        ... def energy(angle):
        ...     qml.RY(angle, 0)
        ...     return qml.expval(0.3 * qml.X(0) + 0.4 * qml.Z(0))
        >>> result = ht.minimize(energy, 0.0)
        >>> round(result.energy, 2), result.converged
        (-0.5, True)
    """
    (error,) = checked_targets(error, 1).tolist()
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple of the QNode's other arguments, got {args!r:.80}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r:.80}")
    with qml.QueuingManager.stop_recording(), one_blas_thread():
        run = _Run(Objective(qnode, x0, args, "minimize"), error)
        try:
            with progress_bar("Minimising", progress) as bar:
                cause = run.descend(callback, bar)
                bar.set_description("Measuring the energy")
                result = run.measure_energy()
        except KeyboardInterrupt:
            cause, result = "it was interrupted", run.result(None)
        except Exception as fault:
            if (last := run.result(None)).history:
                fault.add_note(
                    f"minimize had spent {last.shots:,} shots to reach x = {last.x.tolist()}"
                )
            raise
    if not result.converged:
        warn(
            f"minimize: not converged after {result.shots:,} shots, as {cause}. The energy has a "
            f"standard error of {result.standard_error:.3g}, and may lie {result.remaining:.3g} "
            "above the minimum. To go on, start from the result's x"
        )
    return result


class _Run:
    """Shares a budget and an error between the steps and the final energy."""

    def __init__(self, objective: Objective, error: float) -> None:
        self._objective, self._error = objective, error
        # The energy's own circuits are chosen later, for the final state.
        task, engine = objective.task(objective.start), objective.engine
        options = replace(engine.options, fits_circuits=False)
        least = least_shots(
            replace(engine, options=options, planner=Planner()), task, objective.budget
        )
        if least > objective.budget:
            raise ValueError(
                f"the QNode's shots are the total for the run, and one energy takes at least "
                f"{least}, got {objective.budget}"
            )
        self._reserve = max(2 * least, int(_RESERVE * objective.budget))
        self._descender = Descender(objective, error)
        self._history: list[Step] = []
        self._samples: list[Sample] = []
        self._variance: float | None = None

    def descend(self, callback: Callable[[Step], Any] | None, bar: tqdm) -> str:
        """Take steps while they are worth their shots. Name the cause, in case that is too few."""
        descender = self._descender
        for _ in range(_MAX_STEPS):
            if not descender.advance(self._left - self._reserve):
                return "the budget ended"
            x, height = self._objective.shaped(descender.x), descender.remaining
            self._history.append(step := Step(x, descender.shots, height, descender.words))
            heights = np.log1p(np.array([own.remaining for own in self._history]) / self._error)
            bar.set_description(f"Minimising: {height:.2g} to go after {step.shots:,} shots", False)
            bar.update(max(100 * (1 - heights[-1] / (heights.max() or 1)) - bar.n, 0))
            try:
                verdict = callback and callback(step)
            except StopIteration:
                verdict = True
            if isinstance(verdict, bool | np.bool_) and verdict:
                return "the callback stopped it"
            if not self._deserves_a_round():
                return "the budget ended"
        return f"{_MAX_STEPS} steps have not found a minimum"

    def measure_energy(self) -> Minimum:
        """Spend as few of the remaining shots as meet the error."""
        objective, height = self._objective, self._descender.remaining
        # Where the height rules convergence out, an error bar far below it would be wasted.
        room = (self._error**2 - height**2) * (1 - 1e-9)  # Rounding must not spoil the verdict.
        target = np.sqrt(room) if height < self._error else max(self._error, height / 10)
        task = objective.task(self._descender.x, [self._left])
        targets = np.array([target if np.isfinite(target) else self._error])
        # Each round is fitted to the earlier ones, where the guess cannot be relied on.
        engine = replace(objective.engine, options=replace(objective.engine.options, learn=True))
        return self.result(estimate(engine, task, targets, self._samples))

    def result(self, energy: Estimate | None) -> Minimum:
        """With the final energy, or else what its rounds have shown so far."""
        descender, shots = self._descender, [sample.shots for sample in self._samples]
        is_whole = energy is not None and descender.is_checked
        if energy is None and shots:
            energy = estimate_from(self._samples, [count / sum(shots) for count in shots])
        value, bar = (np.nan, np.inf) if energy is None else energy
        converged = is_whole and bool(np.hypot(bar, descender.remaining) <= self._error)
        x, total = self._objective.shaped(descender.x), descender.shots + sum(shots)
        return Minimum(x, value, bar, descender.remaining, total, converged, tuple(self._history))

    @property
    def _left(self) -> int:
        return self._objective.budget - self._descender.shots

    def _deserves_a_round(self) -> bool:
        """Whether the next round would gain more than its shots do for the energy."""
        descender = self._descender
        now, then, shots = descender.remaining, descender.next_remaining, descender.next_shots
        is_far, left = now > _MOST_HEIGHT * self._error, self._left
        if not descender.is_checked or (is_far and left > 2 * (self._reserve + shots)):
            return True
        variance = self._energy_variance()

        def needed(height: float) -> float:
            return variance / (self._error**2 - height**2) if height < self._error else np.inf

        if needed(now) < left:
            return needed(then) + shots < (left if is_far else needed(now))
        # The error is out of reach for now, so what is left goes where it cuts the error most.
        return left > shots and now**2 + variance / left > then**2 + variance / (left - shots)

    def _energy_variance(self) -> float:
        """Shots x variance, as the plan for the present state expects it."""
        if self._variance is None:
            task = self._objective.task(self._descender.x, [self._left])
            (assignment,) = self._objective.engine.schedule([task], is_running=False)
            self._variance = 0.0 if assignment.design is None else assignment.design.cost
        return self._variance
