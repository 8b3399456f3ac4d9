"""``forecast``: the bill of a call, before any of it is spent."""

import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pennylane_ht.backends.base import Backend, require_free_without_shots
from pennylane_ht.backends.dispatch import current_rehearsal, rehearsing
from pennylane_ht.backends.jobs import Job
from pennylane_ht.backends.prices import Prices, read_prices
from pennylane_ht.core.internals import checking_executions
from pennylane_ht.core.notices import warn
from pennylane_ht.core.options import whole_number
from pennylane_ht.core.sandbox import sandbox
from pennylane_ht.forecasting.stand_in import SimulatedDevice
from pennylane_ht.workflow.device import untailored

# The most qubits to simulate: where the outcomes decide the bill, and where they only may.
_ADAPTIVE_QUBITS, _OTHER_QUBITS = 24, 16
# The rehearsals scale the reported errors of the gates by these factors, since the real ones differ
# from them, and do other harm than to leave random bits.
_NOISE_SCALES = 1.0, 0.5, 1.5, 0.75, 1.25
# A range holds this part of the runs if their logarithms scatter normally, and by at least so much.
_COVERAGE, _LEAST_SCATTER = 0.95, 0.1
_ONE_AT_A_TIME = threading.Lock()


class Bill(NamedTuple):
    """One end of a forecast's range, with the fields that the forecast has."""

    shots: int
    circuits: int
    jobs: int
    seconds: float | None
    price: float | None


@dataclass(frozen=True)
class Forecast:
    """The result of ``forecast``. Jobs that a journal has paid for are not counted.

    Attributes:
        shots: All that the device would run.
        circuits: Those that it would run, with each repeat for a further lot of shots.
        jobs: IBM's jobs, Braket's tasks, or the calls of another device.
        seconds: The QPU's time without the queue, if the backend states its gates' lengths.
        price: In the currency of the prices, if there are any.
        is_estimate: Whether the outcomes decide the bill. The figures are then medians.
        low: The same five figures at the lower end of their ranges.
        high: Those at the upper end. Both equal the forecast unless it is an estimate.
    """

    shots: int
    circuits: int
    jobs: int
    seconds: float | None
    price: float | None
    is_estimate: bool
    low: Bill = field(repr=False)
    high: Bill = field(repr=False)

    def __str__(self) -> str:
        lines = ["An estimate, from simulated runs:" if self.is_estimate else "The forecast:"]
        for name, low, high in zip(Bill._fields, self.low, self.high, strict=True):
            if (value := getattr(self, name)) is not None:
                form = ",d" if isinstance(value, int) else ",.2f"
                ends = f"  ({low:{form}} to {high:{form}})" * self.is_estimate
                lines.append(f"{value:>14{form}} {name:<8}{ends}".rstrip())
        return "\n".join(lines)


def forecast(
    function: Callable[[], Any],
    *,
    prices: Mapping[str, float] | bool | None = None,
    rehearsals: int = 5,
) -> Forecast:
    """Call a function without spending a shot, and return what it would have spent.

    Its decorated QNodes plan, compile and cut their jobs as always, and a simulation then stands in
    for the device. The value is dropped. Caches, journals, trackers and the random numbers of the
    package, its devices and NumPy stay as they were. What else the function changes stays changed.

    The figures of a call or a gradient are those that the next such call will have. Where outcomes
    decide how many shots follow, as in ``minimize``, ``scan`` and with ``error=``, the function is
    called several times, and the result is an estimate with a range.

    Args:
        function: It takes no arguments, and runs its QNodes in this thread.
        prices: As for ``tailor_measurements``. These only price the jobs, and do not change them.
        rehearsals: How often to call the function for an estimate, at least twice.

    Raises:
        TypeError: If it is no function.
        ValueError: If it samples a QNode that is not decorated, which is stopped before it runs,
            or needs an estimate for more than 24 qubits.

    Example:
        >>> @ht.tailor_measurements(connectivity="line")
        ... @qml.set_shots(1000)
        ... @qml.qnode(qml.device("default.qubit"))
        ... def energy(angle):
        ...     qml.RY(angle, 0)
        ...     return qml.expval(qml.X(0) + qml.Z(0))
        >>> bill = ht.forecast(lambda: energy(0.3), prices={"job": 0.3, "shot": 0.001})
        >>> bill.shots, bill.circuits, bill.jobs, bill.price
        (1000, 2, 1, 1.3)
    """
    if not callable(function):
        raise TypeError(
            f"forecast needs a function, as in forecast(lambda: energy(x)), got {function!r:.80}"
        )
    given, count = read_prices(prices), whole_number(rehearsals, "rehearsals", 2)
    if current_rehearsal() is not None:
        raise ValueError("forecast cannot be called by a function that is being forecast")
    with _ONE_AT_A_TIME:
        runs = [_rehearsed(function, given, 0)]
        if runs[0].is_adaptive:
            runs += [_rehearsed(function, given, number) for number in range(1, count)]
    if runs[0].unknown_prices and runs[0].bill.price is not None:
        warn(
            "forecast: the price leaves out the fee for each task, which the device does not "
            "state. Add it with prices={'job': ...}, or read Amazon's list with prices=True"
        )
    columns = [_with_range(own) for own in zip(*(run.bill for run in runs), strict=True)]
    low, middle, high = (Bill(*own) for own in zip(*columns, strict=True))
    return Forecast(*middle, runs[0].is_adaptive, low, high)


class _Rehearsal:
    """One call of the function, and the bill of its jobs."""

    def __init__(self, prices: Prices | bool | None, number: int) -> None:
        self.is_adaptive, self.unknown_prices = False, False
        self.bill, self._prices = Bill(0, 0, 0, 0.0, 0.0), prices
        self._device = SimulatedDevice(number, _NOISE_SCALES[number % len(_NOISE_SCALES)], 0)

    def outcomes(self, backend: Backend, job: Job, is_paid: bool) -> list[Any]:
        if not is_paid:
            shots, circuits, seconds = int(sum(job.shots)), len(job.shots), job.seconds()
            prices = backend.prices(self._prices)
            self.unknown_prices |= bool(backend.unknown_prices(prices))
            own = shots, circuits, 1, seconds, prices.of(circuits, shots, seconds)
            self.bill = Bill(*map(_sum, self.bill, own))
        self._device.most_qubits = _ADAPTIVE_QUBITS if self.is_adaptive else _OTHER_QUBITS
        outcomes = job.simulate(self._device)
        self.require_simulation()
        return outcomes

    def require_simulation(self) -> None:
        if self.is_adaptive and (qubits := self._device.widest_skipped) > _ADAPTIVE_QUBITS:
            raise ValueError(
                f"the outcomes decide this bill, and forecast simulates at most {_ADAPTIVE_QUBITS} "
                f"qubits, not {qubits}. The QNode's shots are the most that the run may spend"
            )


def _rehearsed(
    function: Callable[[], Any], prices: Prices | bool | None, number: int
) -> _Rehearsal:
    rehearsal, jax = _Rehearsal(prices, number), sys.modules.get("jax")
    # A compiled function would call the device from another thread, and perhaps after this block.
    uncompiled = nullcontext() if jax is None else jax.disable_jit()
    with sandbox(), rehearsing(rehearsal), checking_executions(_refuse_unseen_jobs), uncompiled:
        function()
    rehearsal.require_simulation()  # A scan keeps its errors to itself.
    return rehearsal


def _refuse_unseen_jobs(tapes: Sequence[Any], device: Any, config: Any) -> None:
    if (own := untailored(device)) is not device and not config.use_device_gradient:
        return
    if own is device and any(tape.shots for tape in tapes):
        raise ValueError(
            f"forecast sees only the jobs of tailor_measurements, and stopped a call of {own.name} "
            "that would pass it by. Nothing was submitted. Decorate that QNode, or leave it out"
        )
    require_free_without_shots(own)


def _sum(first: Any, second: Any) -> Any:
    return None if first is None or second is None else first + second


def _with_range(values: Sequence[Any]) -> tuple[Any, Any, Any]:
    """The lower end, the median and the upper end of one figure, in the type of its values."""
    if None in values:
        return None, None, None
    if len(values) == 1 or not min(values):
        found = min(values), np.median(values), max(values)
    else:
        logs, count = np.log(values), len(values)
        scatter = max(logs.std(ddof=1), _LEAST_SCATTER) * np.sqrt(1 + 1 / count)
        reach = stats.t.ppf((1 + _COVERAGE) / 2, count - 1) * scatter
        found = np.exp(logs.mean() - reach), np.median(values), np.exp(logs.mean() + reach)
    low, middle, high = map(round if isinstance(values[0], int) else float, found)
    return low, middle, high
