"""Observables as real sums of packed Pauli words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Rational
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliSentence, PauliWord

from pennylane_ht.core.connectivity import Wire, sorted_wires
from pennylane_ht.core.jit import Array
from pennylane_ht.core.operators import MatrixTooLargeError, NotPauliSumError, TermReader
from pennylane_ht.core.paulis import PauliTable

# An imaginary part counts as rounding up to this fraction of the largest coefficient.
_ROUNDING = {np.dtype(np.complex64): 1e-6}
_DOUBLE_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class PauliSum:
    """``offset + sum(coefficients[t] * words[t])``.

    The words are distinct and none is the identity. Their wires are their support, in wire
    order. Zero coefficients are kept, since a gradient may need their words.
    """

    words: PauliTable
    coefficients: Array
    offset: float = 0.0

    @classmethod
    def from_terms(cls, words: PauliTable, coefficients: Sequence[Any] | Array) -> "PauliSum":
        """Check the coefficients, add up repeated words and split off the identity."""
        values = _numbers(words, coefficients)
        _, first, labels = np.unique(words.keys(), return_index=True, return_inverse=True)
        if len(first) < len(words):
            totals = np.zeros(len(first), values.dtype)
            np.add.at(totals, labels, values)
            words, values = words.take(np.sort(first)), totals[np.argsort(first)]
        values = _real_parts(words, values)
        acts = (words.x | words.z).any(axis=1)
        kept = words.take(acts).on_wires(sorted_wires(words.support()))
        return cls(kept, values[acts], float(values[~acts].sum()))

    @property
    def wires(self) -> tuple[Wire, ...]:
        """The wires on which some word acts."""
        return self.words.wires

    def __len__(self) -> int:
        return len(self.words)

    def sentence(self) -> PauliSentence:
        """The same operator as a PennyLane ``PauliSentence``."""
        terms = dict(zip(self.words.pauli_words(), self.coefficients.tolist(), strict=True))
        return PauliSentence(({PauliWord({}): self.offset} if self.offset else {}) | terms)


def as_pauli_sum(observable: Any) -> PauliSum:
    """Read any supported observable, without changing it.

    Raises:
        TypeError: If the observable is not a sum of Pauli words.
        ValueError: If a coefficient is not a finite real number.
    """
    if isinstance(observable, PauliSum):
        return observable
    terms = terms_of(observable)
    return PauliSum.from_terms(PauliTable(terms), list(terms.values()))


def terms_of(observable: Any) -> Mapping[Any, Any]:
    """An observable's words and coefficients, which may still be tensors of any framework."""
    if isinstance(observable, PauliWord):
        return {observable: 1.0}
    if isinstance(observable, Mapping) and not _is_fermionic(observable):
        return observable
    # Recognised by name, so that OpenFermion, which is slow to import, need not be.
    if any(base.__name__ == "QubitOperator" for base in type(observable).__mro__):
        return {PauliWord(dict(word)): value for word, value in observable.terms.items()}
    if isinstance(observable, qml.operation.Operator):
        # A lone matrix is expanded as it is in a sum, but a gate is more likely a mistake.
        is_gate = isinstance(observable, qml.operation.Operation)
        try:
            return TermReader().read(
                observable, not is_gate or isinstance(observable, qml.Projector)
            )
        except MatrixTooLargeError as error:
            raise TypeError(str(error)) from None
        except NotPauliSumError:
            raise TypeError(
                f"{observable.name} on wires {list(observable.wires)} is not a sum of Pauli words "
                "with one known number each; qml.pauli_decompose turns a matrix into one"
            ) from None
    if _is_fermionic(observable):
        raise TypeError(
            f"a {type(observable).__name__} needs a fermion-to-qubit mapping: "
            "pass ht.to_pauli_sentence(operator, mapping=...)"
        )
    raise TypeError(
        "the observable must be a PennyLane operator, a PauliSentence, an OpenFermion "
        "QubitOperator or a mapping from Pauli string to coefficient, "
        f"got {type(observable).__name__}"
    )


def _is_fermionic(observable: Any) -> bool:
    fermionic = {
        "FermiWord",
        "FermiSentence",
        "FermionOperator",
        "InteractionOperator",
        "MolecularData",
    }
    return any(base.__name__ in fermionic for base in type(observable).__mro__)


def _numbers(words: PauliTable, coefficients: Sequence[Any] | Array) -> Array:
    if isinstance(coefficients, np.ndarray) and coefficients.dtype.kind in "iufc":
        return np.asarray(coefficients, float if coefficients.dtype.kind in "iu" else None)
    values = []
    for index, value in enumerate(coefficients):
        if not isinstance(value, float | complex):
            value = plain_number(value)
            if value is None:
                raise ValueError(
                    f"the coefficient of {words.describe(index)} must be one known number, "
                    f"got {coefficients[index]!r}"
                )
            # Judged now, while its precision is known: among doubles it would become one.
            if value.dtype == np.complex64 and not len(not_real(np.atleast_1d(value))):
                value = value.real
        values.append(value)
    return np.array(values)


def plain_number(value: Any) -> Any:
    """The value of a scalar from any framework, or None."""
    if isinstance(value, str | bytes) or value is None:
        return None
    try:
        if isinstance(value, Rational | Decimal):
            return np.float64(value)
        if qml.math.is_abstract(value):
            return None
        plain = np.asarray(qml.math.unwrap([value])[0])
        if plain.dtype.kind not in "fc":
            plain = plain.astype(complex)
        elif str(getattr(value, "dtype", "")).endswith("complex64"):  # Unwrapping widens it.
            plain = plain.astype(np.complex64)
    except (TypeError, ValueError, ImportError, OverflowError):
        return None
    return plain.reshape(())[()] if plain.size == 1 else None


def not_real(values: Array) -> Array:
    """The indices of the values whose imaginary part is more than rounding."""
    tolerance = _ROUNDING.get(values.dtype, _DOUBLE_ROUNDING) * np.abs(values).max(initial=0)
    return np.flatnonzero(np.abs(values.imag) > tolerance)


def _real_parts(words: PauliTable, values: Array) -> Array:
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"the coefficient of {words.describe(index)} is not finite: {values[index]}"
        )
    for index in not_real(values)[:1]:
        raise ValueError(
            f"the observable is not Hermitian: {words.describe(index)} has the complex "
            f"coefficient {values[index]}"
        )
    return values.real.astype(float)
