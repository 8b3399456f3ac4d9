"""Some directions of a gradient by the parameter-shift rule, gate by gate."""

from functools import cached_property

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy import sparse

from pennylane_ht.core.jit import Array
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.measuring.batch import Shift, Task, symmetries_for
from pennylane_ht.measuring.derivatives.job import Part
from pennylane_ht.measuring.run import Engine
from pennylane_ht.states.from_gates.generators import with_parameter
from pennylane_ht.states.from_gates.invariants import light_cones

_CANCELS = 1e-10  # A rule's coefficients add up to zero within this part of their sizes.


def shift_rule(op: Operator, place: int) -> Array | None:
    """Rows of a coefficient, a factor and a shift for a parameter, or None without a rule."""
    if getattr(op, "grad_method", None) != "A" or qml.math.ndim(op.data[place]):
        return None
    if isinstance(op, qml.GlobalPhase):
        return np.zeros((0, 3))
    if (recipe := op.grad_recipe[place]) is not None:
        return np.array(recipe, float)
    try:
        rule = qml.gradients.generate_shift_rule(op.parameter_frequencies[place])
    except qml.exceptions.ParameterFrequenciesUndefinedError:
        return None
    return np.insert(np.array(rule, float), 1, 1.0, axis=1)


def keeps_constants(coefficients: Array) -> bool:
    """Whether the coefficients of a rule, or some column of them, do not add up to zero."""
    sizes = np.abs(coefficients).sum(axis=0)
    return bool((np.abs(coefficients.sum(axis=0)) > _CANCELS * sizes).any())


class Shifts:
    """The shifted circuits of a tape, each of whose trainable parameters has a rule."""

    def __init__(self, engine: Engine, tape: QuantumScript, observables: PauliSum) -> None:
        self._engine, self._tape, self._observables = engine, tape, observables
        infos = [tape.par_info[parameter] for parameter in tape.trainable_params]
        self._places = [(info["op_idx"], info["p_idx"]) for info in infos]
        rules = (shift_rule(info["op"], info["p_idx"]) for info in infos)
        self._rules = [rule for rule in rules if rule is not None]
        assert len(self._rules) == len(infos)
        self._free = {gate for gate, _ in self._places}

    @cached_property
    def deviations(self) -> Array:
        """For each parameter, that of its derivative, in units of that of the observables."""
        squares = self._observables.coefficients**2
        seen = [squares[cone].sum() / (squares.sum() or 1) for cone in self._cones]
        return np.sqrt(seen) * np.array([np.abs(rule[:, 0]).sum() for rule in self._rules])

    def part(
        self, directions: sparse.csr_array, importance: Array, deviation: float
    ) -> Part | None:
        """The tasks for some directions, or None if no word can feel them.

        Args:
            directions: Their rates of change of the parameters. The other rows are empty.
            importance: For each direction, the weight of its variance.
            deviation: That of the observables.
        """
        sizes = np.sqrt(importance @ (directions * directions))
        moved_columns = np.flatnonzero(sizes).tolist()
        chosen = [k for k in moved_columns if len(self._rules[k]) and self._cones[k].any()]
        if not chosen:
            return None
        gates, wires = self._tape.operations, self._observables.wires
        symmetries = symmetries_for(gates, wires, self._free, self._engine.options)
        tasks, weights, dense = [], [], directions.toarray()
        for column in chosen:
            gate, place = self._places[column]
            cancels = not keeps_constants(self._rules[column][:, 0])
            for coefficient, factor, change in self._rules[column].tolist():
                value = factor * float(gates[gate].data[place]) + change
                moved = [
                    *gates[:gate],
                    with_parameter(gates[gate], place, value),
                    *gates[gate + 1 :],
                ]
                size = abs(coefficient) * sizes[column]
                shift = Shift(gate, size, self._cones[column], symmetries, True, cancels)
                tasks.append(Task(QuantumScript(moved), self._observables, (), wires, shift=shift))
                weights.append(coefficient * dense[:, column])
        return Part(tasks, np.array(weights).T, deviation * float(sizes @ self.deviations))

    @cached_property
    def _cones(self) -> list[Array]:
        """For each parameter, the words that do not cancel from its rule."""
        noiseless, words = self._engine.surroundings.is_noiseless, self._observables.words
        cones = light_cones(self._tape.operations, self._free, words, noiseless=noiseless)
        return [
            cones[gate] | keeps_constants(rule[:, 0])
            for (gate, _), rule in zip(self._places, self._rules, strict=True)
        ]
