"""The results of the tapes that ``commutator_grad`` makes, all from one batch of readouts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy import sparse

from pennylane_ht.core.observable import Observables, PauliSum, as_pauli_sum
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.estimation.error_bars import Sample
from pennylane_ht.measuring.derivatives.job import measure_parts, shared_shots
from pennylane_ht.states.from_gates.gate_angles import with_plain_numbers
from pennylane_ht.workflow.derivatives.commutator_rule import Derivatives
from pennylane_ht.workflow.request import as_result
from pennylane_ht.workflow.tailoring import Tailoring


def is_jacobian(tape: QuantumScript) -> bool:
    """Whether a tape asks for derivatives."""
    return any(isinstance(m, Derivatives) for m in tape.measurements[:1])


@qml.QueuingManager.stop_recording()
def measure_jacobians(tapes: Sequence[QuantumScript], tailoring: Tailoring) -> list[Any]:
    """The result of each tape, whose parameters are plain numbers."""
    jacobians = [_Jacobian(tape, tailoring) for tape in tapes]
    parts = [part for own in jacobians for part in own.parts]
    shots = [totals for own in jacobians for totals in own.shots]
    # The engines differ at most in the effort of their search.
    samples = iter(measure_parts(jacobians[0].engine, parts, shots))
    return [own.result([next(samples) for _ in own.parts]) for own in jacobians]


class _Jacobian:
    """One tape's parts of the job, with the shots of their tasks for each entry of its vector."""

    def __init__(self, tape: QuantumScript, tailoring: Tailoring) -> None:
        self._tape, operators = tape, [m.obs for m in tape.measurements]
        asked, sums = operators[0].hyperparameters, [as_pauli_sum(op.terms) for op in operators]
        energies = sums[0] if len(sums) == 1 else Observables.stacked(sums)
        start = sum(len(op.data) for op in tape.operations)
        angles = [parameter for parameter in asked["trainable"] if parameter < start]
        owners = [(row, word) for row, op in enumerate(operators) for word in op.trained]
        self._coefficients = [owners[p - start] for p in asked["trainable"] if p >= start]
        self._count = len(angles)

        gates = QuantumScript(with_plain_numbers(tape.operations), trainable_params=angles)
        directions = sparse.eye_array(len(angles), format="csr")
        gradient = tailoring.differentiator.gradient(tailoring.engine, gates, energies, directions)
        is_close = (2 * gradient.misses <= asked["tolerance"]) & np.isfinite(gradient.misses)
        also = _for_coefficients(energies, len(angles)) if self._coefficients else None
        self.engine = gradient.engine
        self.parts = gradient.parts(is_close, np.ones(len(angles)), also=also)[0]
        self._reads_words = also is not None and bool(len(also))
        if (least := sum(len(part.tasks) for part in self.parts)) > min(tape.shots):
            raise ValueError(
                f"this gradient needs shifted circuits, and so at least {least} shots in all, got "
                f"{min(tape.shots)}. With commutator_grad, they are the total for the gradient"
            )
        ones = [1] * len(self.parts)
        self.shots = [*zip(*(shared_shots(self.parts, n, ones) for n in tape.shots), strict=True)]

    def result(self, samples: Sequence[Sequence[Sequence[Sample]]]) -> Any:
        """From the samples of each part, for each entry of the shot vector."""
        energies, copies = len(self._tape.measurements), []
        for number in range(self._tape.shots.num_copies):
            found = np.zeros((energies, self._count + len(self._coefficients)))
            for part, own in zip(self.parts, samples, strict=True):
                found[:, : self._count] += part.derivatives(own[number], energies)
            if self._coefficients:
                rows, words = zip(*self._coefficients, strict=True)
                means = np.ones(len(words))
                if self._reads_words:  # Only the identity is not among them, and it comes last.
                    (sample,) = samples[0][number]
                    means = sample.word_means[sample.observables.words.find(PauliTable(words))]
                found[rows, self._count + np.arange(len(rows))] = means
            copies.append(as_result([*found]))
        return as_result(copies)


def _for_coefficients(energies: PauliSum, angles: int) -> PauliSum:
    """A sum that stands for the derivatives by coefficients when the shots are shared.

    What they will be multiplied by is not known, but it is likely to grow with the coefficient.
    """
    sizes = energies.coefficients
    typical = np.median(np.abs(sizes[sizes != 0])) if sizes.any() else 1.0
    return PauliSum(energies.words, np.where(sizes == 0, typical, sizes) * max(angles, 1) ** 0.25)
