"""One- and two-body reduced density matrices of a QNode's state, with their standard errors."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Unpack

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from scipy.sparse.linalg import lsqr

from pennylane_ht.applications.density_elements import DensityElements, density_elements
from pennylane_ht.applications.lists import list_options, measure_list
from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.connectivity import Wire, plain_wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.noise import Noise
from pennylane_ht.core.observable import as_pauli_sum
from pennylane_ht.core.options import SearchKeywords
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.interop.encodings import mapping_name, read_fermions
from pennylane_ht.interop.fermions import to_pauli_sentence
from pennylane_ht.measuring.options import Options
from pennylane_ht.measuring.run import Engine
from pennylane_ht.states.symmetries import SymmetriesLike
from pennylane_ht.workflow.sampling import Routine, SamplingQNode

_ROUNDING = 1e-7  # Of an operator's norm. OpenFermion's transforms drop terms up to 1e-8.


class DensityMatrices:
    r"""What ``measure_density_matrices`` returns, in OpenFermion's index convention.

    The real part of an error is the standard error of the element's real part, and its imaginary
    part that of the imaginary part.

    Attributes:
        one_body: $\langle a^\dagger_p a_q \rangle$ at ``[p, q]``.
        one_body_error: Its standard errors.
        shots: How many shots the elements rest on.
        converged: False if the budget ended before the ``error`` that was asked for was reached.
    """

    def __init__(self, elements: DensityElements, estimate: Estimate) -> None:
        self._elements, self._estimate = elements, estimate
        self.one_body = elements.tensor(1, estimate.value)
        self.one_body_error = elements.tensor(1, estimate.standard_error, signed=False)
        self.shots, self.converged = estimate.shots, estimate.converged

    @cached_property
    def two_body(self) -> Array:
        r"""$\langle a^\dagger_p a^\dagger_q a_r a_s \rangle$ at ``[p, q, r, s]``."""
        return self._elements.tensor(2, self._estimate.value)

    @cached_property
    def two_body_error(self) -> Array:
        """The standard errors of ``two_body``."""
        return self._elements.tensor(2, self._estimate.standard_error, signed=False)

    def expval(self, operator: Any) -> Estimate:
        """Contract the matrices with an operator. The error allows for their correlations.

        Args:
            operator: A Hermitian fermionic operator in any form that ``to_pauli_sentence`` takes,
                or its Pauli sum in the same encoding.

        Raises:
            ValueError: If the operator is no combination of the measured elements.
        """
        elements, observables = self._elements, self._elements.observables
        if read_fermions(operator) is not None:
            mapping, wires = elements.mapping, elements.wires
            operator = to_pauli_sentence(
                operator, mapping=mapping, n_qubits=len(wires), wire_map=wires
            )
        terms = as_pauli_sum(operator)
        found, wanted = observables.words.find(terms.words), np.zeros(len(observables))
        wanted[found[found >= 0]] = terms.coefficients[found >= 0]
        weights = lsqr(observables.matrix.T, wanted, atol=1e-14, btol=1e-14)[0]
        rest = np.append(weights @ observables.matrix - wanted, terms.coefficients[found < 0])
        if np.linalg.norm(rest) > _ROUNDING * np.linalg.norm(terms.coefficients):
            raise ValueError(
                "the operator is no combination of the measured elements: it must keep the number "
                f"of particles, act on at most {elements.bodies} at a time, and be in the "
                f"{elements.mapping} encoding" + ", with real coefficients" * elements.is_real
            )
        value = terms.offset + weights @ (self._estimate.value - observables.offsets)
        error_of = self._estimate._error_of  # Exact values have none.
        result = Estimate(float(value), error_of(weights) if error_of else 0.0)
        result.shots = self.shots
        return result

    def __repr__(self) -> str:
        return f"<DensityMatrices: {len(self.one_body)} modes, {self.shots:,} shots>"


def measure_density_matrices(
    qnode: qml.QNode,
    mapping: str,
    connectivity: ConnectivityLike | None = None,
    *,
    wires: Iterable[Wire] | None = None,
    bodies: Literal[1, 2] = 2,
    real: bool = False,
    noise: Noise | bool | None = None,
    symmetries: SymmetriesLike = None,
    error: float | None = None,
    max_circuits: int | None = None,
    **search: Unpack[SearchKeywords],
) -> qml.QNode:
    """Make a QNode spend its shots on the one- and two-body density matrices of its state.

    All elements share their readout circuits and one job, and their mean variance is minimised.
    What the QNode itself returns is not measured.

    Args:
        qnode: Any QNode. Its shots are the total for all elements. Without shots, a simulator
            gives the exact values.
        mapping: How the circuit encodes the fermions: ``"jordan_wigner"``, ``"bravyi_kitaev"``
            or ``"parity"``.
        connectivity: As in ``measure_pool_gradients``.
        wires: The wire of each qubit of the encoding, one for each mode. The default is those of
            the device, or else of the circuit. The numbers 0 to n - 1 are taken in ascending order.
        bodies: 1 measures only the one-body matrix, which takes far fewer circuits.
        real: Measure only the real parts, which is enough for a state with real amplitudes.
        noise: As in ``measure_pool_gradients``.
        symmetries: As in ``measure_pool_gradients``.
        error: Take shots in a few jobs until every standard error is this small. The QNode's
            shots are then the most to spend.
        max_circuits: The most readout circuits to use.
        **search: As in ``measure_pool_gradients``.

    Returns:
        A QNode that takes the same arguments and is not differentiable. Its result has the arrays
        ``one_body``, ``two_body``, ``one_body_error`` and ``two_body_error``, in OpenFermion's
        index convention, and ``expval(operator)``, which contracts them to an ``Estimate``.

    Raises:
        ValueError: For a bad option. When the QNode is called: if there are more than 20 modes
            (200 with ``bodies=1``), or too few shots to run every circuit that is needed.

    Example:
        >>> @qml.set_shots(10_000)
        ... @qml.qnode(qml.device("default.qubit", wires=2, seed=0))
        ... def circuit(angle):
        ...     qml.X(0)
        ...     qml.SingleExcitation(angle, [0, 1])
        ...     return qml.expval(qml.Z(0))
        >>> matrices = ht.measure_density_matrices(circuit, "jordan_wigner", real=True)(np.pi / 2)
        >>> matrices.one_body.round(1)
        array([[ 0.5, -0.5],
               [-0.5,  0.5]])
    """
    if isinstance(bodies, bool) or bodies not in (1, 2):
        raise ValueError(f"bodies must be 1 or 2, got {bodies!r}")
    if not isinstance(real, bool | np.bool_):
        raise ValueError(f"real must be True or False, got {real!r}")
    if error is not None and np.ndim(error):
        raise ValueError(f"error must be one positive number, got {error!r:.80}")
    chosen = None if wires is None else tuple(map(plain_wire, qml.wires.Wires(wires)))
    options = list_options(
        "measure_density_matrices", connectivity, noise, symmetries, error, max_circuits, search
    )
    run = _Densities(mapping_name(mapping), chosen, bodies, bool(real), options)
    return SamplingQNode.of(qnode, Routine(run, options, needs_shots=False))


@dataclass(frozen=True)
class _Densities:
    mapping: str
    wires: tuple[Wire, ...] | None
    bodies: int
    real: bool
    options: Options
    known: Memo[Hashable, DensityElements] = field(default_factory=lambda: Memo(1))

    def __call__(self, tape: QuantumScript, engine: Engine) -> DensityMatrices:
        wires = _default_wires(tape, engine.backend.device) if self.wires is None else self.wires
        if not wires:
            raise ValueError("measure_density_matrices has no wires to measure")
        elements = self.known.get(
            wires, lambda: density_elements(self.mapping, wires, self.bodies, self.real)
        )
        return DensityMatrices(
            elements, measure_list(tape, engine, elements.observables, self.options)
        )


def _default_wires(tape: QuantumScript, device: Any) -> tuple[Wire, ...]:
    wires = tuple(map(plain_wire, device.wires or tape.wires))
    if set(wires) == set(range(len(wires))):
        return tuple(range(len(wires)))
    if device.wires is None:
        raise ValueError(
            f"the circuit's wires {list(wires)} do not say which mode each stands for; pass wires="
        )
    return wires
