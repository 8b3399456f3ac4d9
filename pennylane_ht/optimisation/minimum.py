"""``minimize``: a whole minimisation, as users call it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from tqdm import tqdm

from pennylane_ht.core.blas import one_blas_thread
from pennylane_ht.core.notices import warn
from pennylane_ht.grouping.tasks import progress_bar
from pennylane_ht.measuring.precision import checked_targets
from pennylane_ht.optimisation.gradients import Gradients
from pennylane_ht.optimisation.objective import Objective
from pennylane_ht.optimisation.run import INTERRUPTED, Minimum, Run, Step, least_energy_shots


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
        objective = Objective(qnode, x0, args, "minimize")
        gradients, least = Gradients(objective, error), least_energy_shots(objective)
        run = Run(objective, gradients, objective.start, error, objective.budget, least)
        try:
            with progress_bar("Minimising", progress) as bar:
                cause = run.descend(_watcher(callback, bar, error))
                bar.set_description("Measuring the energy")
                result = run.measure_energy()
        except KeyboardInterrupt:
            cause, result = INTERRUPTED, run.result(None)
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


def _watcher(
    callback: Callable[[Step], Any] | None, bar: tqdm, error: float
) -> Callable[[Step], bool]:
    """Shows each step in the bar, and asks the callback whether to stop."""
    heights: list[float] = []

    def stops(step: Step) -> bool:
        heights.append(np.log1p(step.remaining / error))
        title = f"Minimising: {step.remaining:.2g} to go after {step.shots:,} shots"
        bar.set_description(title, False)
        bar.update(max(100 * (1 - heights[-1] / (max(heights) or 1)) - bar.n, 0))
        try:
            verdict = callback and callback(step)
        except StopIteration:
            return True
        return isinstance(verdict, bool | np.bool_) and bool(verdict)

    return stops
