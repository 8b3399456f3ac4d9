"""Cirq's JSON of a ``PauliSum`` or a ``PauliString``, as records of word and coefficient."""

import re

from pennylane_ht.interop.formats.literals import Fields, Value, as_builtins, as_text
from pennylane_ht.interop.formats.plain_text import quoted


def without_cirq_objects(value: Value) -> Value:
    """A value in which Cirq's operators and numbers, at any depth, have their plain forms."""
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return list(map(without_cirq_objects, value))
    match dict(value.items):
        case {"cirq_type": "complex", "real": real, "imag": imaginary}:
            return [real, imaginary]
        case {"cirq_type": "PauliSum", "items": list(items)}:
            return list(map(_term, items))
        case {"cirq_type": "PauliString", "qubit_pauli_map": factors, "coefficient": coefficient}:
            return _term([factors, coefficient])
        case {"cirq_type": "SingleQubitPauliStringGateOperation", "qubit": qubit, "pauli": pauli}:
            return _term([[[qubit, pauli]], "1"])
    return Fields([(key, without_cirq_objects(item)) for key, item in value.items])


def _term(item: Value) -> Value:
    match item:
        case [list(factors), coefficient]:
            word = " ".join(map(_factor, factors)) or "I"
            return Fields([("word", word), ("coefficient", without_cirq_objects(coefficient))])
    raise ValueError(f"{quoted(as_text(item))} is not a term of Cirq's PauliSum")


def _factor(pair: Value) -> str:
    """A line qubit is its number, a grid qubit its row and column, and a named one its name."""
    match as_builtins(pair):
        case [dict(qubit), {"cirq_type": str(gate)}] if re.fullmatch(r"_Pauli[XYZ]", gate):
            match qubit:
                case {"cirq_type": "LineQubit" | "LineQid", "x": number}:
                    return f"{gate[-1]}({number})"
                case {"row": row, "col": column}:
                    return f"{gate[-1]}(({row}, {column}))"
                case {"name": str(name)}:
                    return f"{gate[-1]}({name!r})"
    raise ValueError(f"{quoted(as_text(pair))} is not a Pauli on a line, grid or named qubit")
