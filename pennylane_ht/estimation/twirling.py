"""Pauli twirling of a readout circuit's CZ block and of its measurement.

A random Pauli P before the CZ block C equals the Pauli C P C after it, which the closing Hadamards
turn into known flips of the outcomes. Averaged over P, any noise of the block becomes Pauli noise.
A random X before each measurement likewise gives both of a wire's readout errors their mean
probability. All of these gates join the one-qubit layers that the circuit already has.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pennylane_ht.core.circuit import ReadoutCircuit
from pennylane_ht.core.connectivity import Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.options import whole_number
from pennylane_ht.core.paulis import LETTERS
from pennylane_ht.estimation.schedule import Readout, Schedule

# What an error leaves behind falls with the root of the variants, and each costs a circuit.
_DEFAULT_VARIANTS = 8

TwirledForms = dict[ReadoutCircuit, list[tuple[list[Operator], Array]]]  # Gates, and their flips.


def twirl_variants(option: Any) -> int:
    """Read ``twirl=`` as the number of variants of each circuit. Zero means no twirling."""
    if option is None or isinstance(option, bool | np.bool_):
        return _DEFAULT_VARIANTS if option else 0
    return whole_number(option, "twirl", 0)


def twirled_schedule(
    schedule: Schedule,
    variants: int,
    rng: np.random.Generator,
    lot_size: int,
    shared: TwirledForms | None = None,
) -> Schedule:
    """The same estimate, with each readout's shots shared among twirled forms of it.

    Forms are taken from those that are ``shared`` with other schedules, and new ones join them.
    """
    readouts, entries, scales = [], [], []
    for readout, own in zip(schedule.readouts, schedule.entries, strict=True):
        forms = None if shared is None else shared.setdefault(readout.circuit, [])
        for variant in twirled(readout, schedule.wires, variants, rng, lot_size, forms):
            readouts.append(variant)
            entries.append(own)
            scales.append(np.full(len(own), variant.shots / readout.shots))
    weights = schedule.weights.take(np.concatenate([*entries, [-1]]), np.hstack([*scales, 1]))
    return Schedule(readouts, schedule.wires, schedule.eigenvalues, weights)


def twirled(
    readout: Readout,
    wires: Sequence[Wire],
    variants: int,
    rng: np.random.Generator,
    lot_size: int = 1,
    forms: list[tuple[list[Operator], Array]] | None = None,
) -> list[Readout]:
    """Share a readout's shots, in whole lots, among at most ``variants`` twirled forms of it.

    Once their ``flips`` are undone, each has the original's outcomes on a perfect device, so their
    outcomes can be pooled. They come in pairs that measure opposite bits, which cancels the
    asymmetry of the readout errors to first order.
    """
    lots, rest = divmod(readout.shots, lot_size)
    count = max(min(variants, lots), 1)
    shots = [lot_size * (lots // count + (index < lots % count)) for index in range(count)]
    shots[-1] += rest
    forms, column = [] if forms is None else forms, {wire: q for q, wire in enumerate(wires)}
    while len(forms) < count:
        is_second = len(forms) % 2
        flips = 1 - forms[-1][1] if is_second else rng.integers(2, size=len(wires), dtype=np.uint8)
        forms.append((_variant(readout.circuit.operations(), column, flips, rng), flips))
    return [
        replace(readout, shots=part, gates=gates, flips=flips)
        for part, (gates, flips) in zip(shots, forms, strict=False)
    ]


@qml.QueuingManager.stop_recording()
def _variant(
    gates: list[Operator], column: dict[Wire, int], flips: Array, rng: np.random.Generator
) -> list[Operator]:
    """The gates with random Paulis before their CZs, and the X gates that complete ``flips``."""
    block = [index for index, gate in enumerate(gates) if gate.name == "CZ"]
    pairs = [gates[index].wires.labels for index in block]
    entangled = dict.fromkeys(wire for pair in pairs for wire in pair)
    letters = dict(zip(entangled, rng.integers(4, size=len(entangled)).tolist(), strict=True))
    flipped = {wire: letter >> 1 for wire, letter in letters.items()}
    for a, b in pairs:
        flipped[a] ^= letters[b] & 1
        flipped[b] ^= letters[a] & 1
    paulis = [getattr(qml, LETTERS[code])(wires=[wire]) for wire, code in letters.items() if code]
    closing = [qml.X(wires=[w]) for w, q in column.items() if flips[q] != flipped.get(w, 0)]
    start = block[0] if block else len(gates)
    return [*gates[:start], *paulis, *gates[start:], *closing]
