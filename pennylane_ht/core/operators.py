"""PennyLane operators as Pauli words with coefficients of any autodiff framework, and back.

Coefficients come from an operator's own parameters, never from its ``pauli_rep``. That holds
products made when the operator was built, which an optimiser's in-place update leaves stale.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import NDArray
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from pennylane_ht.core.connectivity import Wire

Terms = dict[PauliWord, Any]  # A coefficient is a Python number, or a framework's scalar.

IDENTITY = PauliWord({})
MAX_MATRIX_WIRES = 6  # A matrix on n wires has up to 4**n Pauli words.

_NUMBER = int | float | complex
_GATES = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}
# Row k holds the factors of a 2 x 2 matrix's entries in its coefficient of "IXYZ"[k].
_PAULI_COMPONENTS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1, 0, 0, -1]]) / 2
_ROUNDING = 1e-14  # Of a constant matrix's largest component, below which a word is left out.


class NotPauliSumError(Exception):
    """An operator has a part that is no sum of Pauli words with scalar coefficients."""


class MatrixTooLargeError(NotPauliSumError):
    """A term of a sum is a matrix on more than ``MAX_MATRIX_WIRES`` wires."""


class TermReader:
    """Reads operators, and can tell later whether one of their parameters has changed since."""

    def __init__(self) -> None:
        self._seen: list[tuple[Operator, str, Any]] = []
        self._arrays: list[tuple[Any, Any]] = []
        self._only_constants = True

    def read(self, operator: Operator, in_sum: bool = False) -> Terms:
        """The terms of an operator. Small matrices are expanded where they stand in a sum.

        Raises:
            NotPauliSumError: If the operator cannot be written so.
        """
        terms: Terms = {}
        self._collect(operator, 1, terms, in_sum)
        return terms

    def is_current(self) -> bool:
        """Whether reading the same operators again is certain to give the same terms."""
        return (
            self._only_constants
            and all(getattr(operator, name) is value for operator, name, value in self._seen)
            and all(np.array_equal(_as_array(array), copy) for array, copy in self._arrays)
        )

    def _parameter(self, operator: Operator, name: str) -> Any:
        value = getattr(operator, name)
        self._seen.append((operator, name, value))
        self._watch(value)
        return value

    def _watch(self, value: Any) -> None:
        if isinstance(value, _NUMBER | np.generic):
            return
        parts = value if isinstance(value, list | tuple) else [value]
        if all(isinstance(part, _NUMBER) or not is_traced(part) for part in parts):
            self._arrays.append((value, _as_array(value).copy()))
        else:
            self._only_constants = False

    def _collect(self, operator: Any, scale: Any, terms: Terms, in_sum: bool) -> None:
        """Add ``scale * operator`` to the terms."""
        if isinstance(operator, qml.ops.SProd):
            factor = _scalar(self._parameter(operator, "scalar"))
            self._collect(operator.base, _times(scale, factor), terms, in_sum)
        elif isinstance(operator, qml.ops.LinearCombination):
            coefficients = _entries(self._parameter(operator, "coeffs"))
            for coefficient, part in zip(coefficients, operator.ops, strict=True):
                self._collect(part, _times(scale, _scalar(coefficient)), terms, True)
        elif isinstance(operator, qml.ops.Sum):
            for part in operator.operands:
                self._collect(part, scale, terms, True)
        else:
            for word, factor in self._factor_terms(operator, in_sum).items():
                value = _times(scale, factor)
                terms[word] = terms[word] + value if word in terms else value

    def _factor_terms(self, operator: Any, in_sum: bool) -> Mapping[PauliWord, Any]:
        sentence = operator.pauli_rep
        if sentence is not None and not operator.num_params:
            return sentence
        if isinstance(operator, qml.ops.Prod):
            result: Terms = {IDENTITY: 1}
            for part in operator.operands:
                factor: Terms = {}
                self._collect(part, 1, factor, in_sum)
                result = multiply(result, factor)
            return result
        if sentence is not None and isinstance(operator, qml.ops.Adjoint | qml.ops.Pow):
            return self._power_terms(operator, in_sum)
        for value in operator.data:
            self._watch(value)
        if sentence is not None:
            return {word: _scalar(value) for word, value in sentence.items()}
        if not in_sum:  # Alone, a matrix is best measured in its own eigenbasis.
            raise NotPauliSumError
        return _matrix_terms(operator)

    def _power_terms(self, operator: Any, in_sum: bool) -> Terms:
        base: Terms = {}
        self._collect(operator.base, 1, base, in_sum)
        if isinstance(operator, qml.ops.Adjoint):
            return {word: _scalar(qml.math.conj(value)) for word, value in base.items()}
        result: Terms = {IDENTITY: 1}
        for _ in range(int(operator.z)):
            result = multiply(result, base)
        return result


def multiply(left: Terms, right: Terms) -> Terms:
    """The product of two sums of words."""
    terms: Terms = {}
    for first, a in left.items():
        for second, b in right.items():
            ((word, phase),) = (first @ second).items()
            value = _times(_times(a, b), phase)
            terms[word] = terms[word] + value if word in terms else value
    return terms


def is_traced(value: Any) -> bool:
    """Whether a framework is differentiating or compiling with a value right now."""
    if isinstance(value, np.ndarray | float):
        return False
    interface = qml.math.get_interface(value)
    if interface == "jax":
        import jax

        return isinstance(value, jax.core.Tracer)
    if interface == "torch":  # torch.func hides the storage of the tensors that it maps over.
        return value.requires_grad or value_of(value) is None
    return interface != "numpy"


def value_of(tensor: Any) -> Any:
    """A tensor as a NumPy array, or None under ``jit`` or ``vmap``."""
    if isinstance(tensor, np.ndarray):  # Such as PennyLane's own tensor, for which this is quicker.
        return np.asarray(tensor)
    if qml.math.is_abstract(tensor):
        return None
    try:
        return np.asarray(qml.math.toarray(tensor))
    except RuntimeError:
        return None


@qml.QueuingManager.stop_recording()
def word_operator(word: Mapping[Wire, str], spare_wire: Wire) -> Operator:
    """A word as an operator. PennyLane's own conversion takes a tuple label for several wires."""
    factors = [_GATES[letter](wires=[wire]) for wire, letter in word.items()]
    if not factors:
        return qml.Identity(wires=[spare_wire])
    return factors[0] if len(factors) == 1 else qml.prod(*factors)


def _matrix_terms(operator: Operator) -> Terms:
    """The coefficient of a word P in a matrix M on n wires is tr(P M) / 2**n."""
    count = len(operator.wires)
    if not operator.has_matrix or operator.batch_size is not None or not count:
        raise NotPauliSumError
    if count > MAX_MATRIX_WIRES:
        raise MatrixTooLargeError(
            f"{operator.name} acts on {count} wires, and terms that are not Pauli words are "
            f"expanded only up to {MAX_MATRIX_WIRES}"
        )
    matrix = operator.matrix()
    if qml.math.shape(matrix) != (2**count, 2**count):  # Its wires are not qubits.
        raise NotPauliSumError
    tensor = qml.math.reshape(qml.math.cast(matrix, complex), (2,) * 2 * count)
    tensor = qml.math.transpose(tensor, [q + k * count for q in range(count) for k in (0, 1)])
    components = qml.math.convert_like(_PAULI_COMPONENTS.T, tensor)
    for _ in range(count):  # Each turn transforms the first wire and moves it to the end.
        tensor = qml.math.transpose(qml.math.reshape(tensor, (4, -1))) @ components
    values = _entries(qml.math.reshape(tensor, (-1,)))
    least = _ROUNDING * np.abs(values).max() if type(values) is np.ndarray else None
    return {
        PauliWord(dict(zip(operator.wires, letters, strict=True))): _scalar(values[index])
        for index, letters in enumerate(product("IXYZ", repeat=count))
        if least is None or abs(values[index]) > least
    }


def _times(first: Any, second: Any) -> Any:
    """A product that spares the autodiff framework its many factors of one."""
    if isinstance(second, _NUMBER) and second == 1:
        return first
    return second if isinstance(first, _NUMBER) and first == 1 else first * second


def _as_array(constant: Any) -> NDArray[Any]:
    """A constant in NumPy, also from a tensor on a GPU."""
    if isinstance(constant, list | tuple):
        return np.array([_as_array(part) for part in constant])
    is_torch = qml.math.get_interface(constant) == "torch"
    return np.asarray(qml.math.toarray(constant) if is_torch else constant)


def _entries(coefficients: Any) -> Any:
    # Indexing a constant JAX array under jit would make its entries abstract.
    if not isinstance(coefficients, list | tuple) and not is_traced(coefficients):
        return _as_array(coefficients)
    return coefficients


def _scalar(value: Any) -> Any:
    """A Python number for a constant, and otherwise the framework's own scalar."""
    if type(value) in (float, int, complex):
        return value
    if isinstance(value, np.float64 | np.complex128):
        return value.item()
    if qml.math.ndim(value):  # Batched, which only the device can make sense of.
        raise NotPauliSumError
    if is_traced(value):
        return value
    number = _as_array(value)
    # Single precision stays so, since the test for a rounding-size imaginary part depends on it.
    return number[()] if number.dtype == np.complex64 else number.item()
