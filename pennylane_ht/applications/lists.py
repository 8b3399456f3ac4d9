"""Measuring a list of observables that a QNode does not itself return, on the state it prepares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import CompilePipeline

from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import Noise
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.options import SearchKeywords, require_known
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.measuring.batch import Task
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.precision import estimate
from pennylane_ht.measuring.run import Engine
from pennylane_ht.measuring.tuning import TRUST_FOR_LONG_LISTS
from pennylane_ht.planning.options import ErrorsLike, read_errors
from pennylane_ht.states.sparse_state import phases
from pennylane_ht.states.symmetries import SymmetriesLike


def list_options(
    caller: str,
    connectivity: ConnectivityLike | None,
    noise: Noise | bool | None,
    symmetries: SymmetriesLike,
    error: ErrorsLike | None,
    max_circuits: int | None,
    search: SearchKeywords,
) -> Options:
    """Check what can be checked before the QNode is called. The error becomes the precision."""
    require_known(search, [*SearchKeywords.__annotations__])
    if error is not None:
        read_errors(error, "error")
    given = {"symmetries": symmetries, "precision": error, "max_circuits": max_circuits}
    keywords: dict[str, Any] = {**given, **search}
    return Options.from_keywords(caller, connectivity, noise=noise, **keywords)


def measure_list(
    tape: QuantumScript, engine: Engine, observables: PauliSum, own: Options
) -> Estimate:
    """Spend a tape's shots, or read a simulator's state if it has none.

    The engine's options are the caller's ``own``, completed by those of the QNode's decorator.
    """
    errors, wires = own.plan_options.precision, observables.wires
    if not tape.shots and len(observables):
        if errors or own.noise:
            raise ValueError("error= and noise= need a QNode with shots; use qml.set_shots")
        if engine.options.mitigate:
            own.warn("mitigate=True has no effect without shots, as the state is read directly")
        return _exact(tape, engine, observables)
    if isinstance(engine.options.connectivity, str | None):  # A shape spans the idle wires too.
        wires = sorted_wires([*wires, *tape.wires])
    task = Task(tape, observables, list(tape.shots), wires, most_trust=TRUST_FOR_LONG_LISTS)
    return estimate(engine, task, errors and np.resize(errors, len(observables.offsets)))


def _exact(tape: QuantumScript, engine: Engine, observables: PauliSum) -> Estimate:
    device, idle = engine.backend.device, [qml.Identity(wires=[w]) for w in observables.wires]
    whole = QuantumScript([*tape.operations, *idle], [qml.state()])
    wires = device.wires or whole.wires
    tapes, postprocess = CompilePipeline(list(engine.transforms))((whole,))
    if device.wires is None:  # Such a device orders its state by rules of its own.
        tapes, _ = qml.map_wires(tapes, {wire: number for number, wire in enumerate(wires)})
    (state,) = postprocess(qml.execute(tapes, device, diff_method=None, cache=False))
    if set(np.shape(state)) != {1 << len(wires)}:
        raise ValueError("the device returns no state of the circuit's wires; give it shots")
    means = _exact_means(np.asarray(state), wires, observables.words)
    values = observables.offsets + observables.matrix @ means
    return Estimate(values, np.zeros_like(values))


def _exact_means(state: Array, wires: Sequence[Wire], words: PauliTable) -> Array:
    """The means on a state vector or a density matrix, whose highest bit is ``wires[0]``.

    The mean of X^x Z^z is the sum over b of (-1)^(z.b) rho[b, b ^ x]. So one Walsh-Hadamard
    transform gives the means of all words with the same x.
    """
    words = words.on_wires(tuple(wires)[::-1])
    flips, labels = np.unique(words.x[:, 0].astype(np.int64), return_inverse=True)
    basis, means = np.arange(len(state)), np.zeros(len(words), complex)
    for label, flip in enumerate(flips):
        row = state[basis, basis ^ flip] if state.ndim == 2 else state * state[basis ^ flip].conj()
        for _ in wires:  # Each pass transforms the lowest bit, and makes it the highest.
            row = np.concatenate([row[0::2] + row[1::2], row[0::2] - row[1::2]])
        means[labels == label] = row[words.z[labels == label, 0]]
    return (means * phases(words)).real
