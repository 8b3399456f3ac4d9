"""The fields of a plan file that say what was asked for: observables, device, state and options."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from pennylane_ht.core import storage
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import decode_noise, encode_noise
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.planning.coverage import Matrix
from pennylane_ht.planning.design import PlanningProblem
from pennylane_ht.planning.observable_list import ObservableList, offsets_of
from pennylane_ht.planning.plan_options import PlanOptions
from pennylane_ht.states.covariances import MAX_DENSE_QUBITS
from pennylane_ht.states.sparse_state import Reference, State, read_reference
from pennylane_ht.states.symmetries import Symmetries, in_sector


def encode_problem(problem: PlanningProblem) -> dict[str, Any]:
    """A problem as JSON values. Of a guessed state, only amplitudes can be kept."""
    terms, options, reference = problem.terms, problem.options, problem.reference
    if isinstance(problem.guess, State):
        reference = Reference(None, problem.guess, problem.guess.wires)
    flips = problem.connectivity.readout_errors
    return {
        "wires": storage.encode_wires(terms.wires),
        **storage.encode_connectivity(problem.connectivity, terms.wires),
        "readout_errors": [list(flips[wire]) if wire in flips else None for wire in terms.wires],
        "allocation": options.allocation,
        "overlap": options.overlap,
        "trust": options.trust,
        "max_circuits": options.max_circuits,
        "precision": options.precision and list(options.precision),
        "noise": None if options.noise is None else encode_noise(options.noise),
        "symmetries": _encode_symmetries(options.symmetries) if options.symmetries else None,
        "reference": reference and _encode_reference(reference),
        **_encode_terms(terms),
    }


def decode_problem(body: dict[str, Any]) -> PlanningProblem:
    """The inverse of ``encode_problem``."""
    wires = storage.decode_wires(body)
    terms = _decode_terms(body, wires)
    noise, symmetries = _optional(body, "noise", dict), _optional(body, "symmetries", dict)
    options = PlanOptions(
        trust=storage.field(body, "trust", int | float),
        max_circuits=storage.field(body, "max_circuits", int | None),
        allocation=storage.field(body, "allocation", str),
        overlap=storage.field(body, "overlap", bool),
        noise=None if noise is None else decode_noise(noise),
        symmetries=None if symmetries is None else _decode_symmetries(symmetries),
        precision=_optional(body, "precision", list),
    )
    options.require_observables(len(offsets_of(terms)))
    reference = None
    if (record := storage.field(body, "reference", dict | None)) is not None:
        reference = _decode_reference(record).placed(wires, "reference")
        in_sector(reference.state, options.symmetries, is_bits=reference.bits is not None)
    return PlanningProblem(terms, _decode_device(body, wires), options, reference)


def _optional(record: dict[str, Any], name: str, expected: type) -> Any:
    return storage.field(record, name, expected | None) if name in record else None


def _decode_device(body: dict[str, Any], wires: tuple[Wire, ...]) -> Connectivity:
    graph = storage.decode_connectivity(body, wires)
    rates = _optional(body, "readout_errors", list) or [None] * len(wires)
    if len(rates) != len(wires):
        raise ValueError("the field 'readout_errors' must have one entry for each wire")
    flips = {
        wire: tuple(numbers({"readout_errors": pair}, "readout_errors", 2).tolist())
        for wire, pair in zip(wires, rates, strict=True)
        if pair is not None
    }
    return Connectivity(graph.edges, wires=wires, errors=graph.errors, readout_errors=flips)


def _encode_terms(terms: PauliSum) -> dict[str, Any]:
    if isinstance(terms, ObservableList):
        offset, coefficients = terms.offsets.tolist(), encode_rows(terms.matrix)
    else:
        offset, coefficients = terms.offset, terms.coefficients.tolist()
    return {"offset": offset, "terms": terms.words.strings(), "coefficients": coefficients}


def _decode_terms(record: Any, wires: tuple[Wire, ...]) -> PauliSum:
    words = storage.decode_words(storage.field(record, "terms", list), wires)
    distinct = PauliSum.from_terms(words, np.ones(len(words)))
    if len(distinct) != len(words):
        raise ValueError("the field 'terms' holds the identity, or a term twice")
    if distinct.wires != wires:
        raise ValueError("the field 'wires' must list the wires of the terms, in wire order")
    offset = storage.field(record, "offset", int | float | list)
    if isinstance(offset, list):
        offsets = numbers(record, "offset", len(offset) or 1)
        matrix = decode_rows(record, "coefficients", (len(offsets), len(words)))
        return ObservableList.from_matrix(words, matrix, offsets)
    if not math.isfinite(offset):
        raise ValueError("the field 'offset' is not finite")
    return PauliSum(words, numbers(record, "coefficients", len(words)), float(offset))


def _encode_symmetries(symmetries: Symmetries) -> dict[str, Any]:
    return {
        "wires": storage.encode_wires(symmetries.words.wires),
        "words": symmetries.words.strings(),
        "signs": symmetries.signs.tolist(),
        "conserved": [
            {"wires": storage.encode_wires(part.wires), **_encode_terms(part)}
            for part in symmetries.conserved
        ],
    }


def _decode_symmetries(record: dict[str, Any]) -> Symmetries:
    words = storage.decode_words(storage.field(record, "words", list), storage.decode_wires(record))
    signs = numbers(record, "signs", len(words))
    if (np.abs(signs) != 1).any():
        raise ValueError("the field 'signs' must hold only 1 and -1")
    parts = storage.field(record, "conserved", list)
    conserved = tuple(_decode_terms(part, storage.decode_wires(part)) for part in parts)
    if any(
        type(p) is not PauliSum or p.words.x.any() or not p.coefficients.any() for p in conserved
    ):
        raise ValueError("the field 'conserved' must hold sums of Z-words")
    return Symmetries.of(words, signs, conserved)


def _encode_reference(reference: Reference) -> dict[str, Any]:
    state = reference.state.heaviest(1 << MAX_DENSE_QUBITS)[0]
    record: dict[str, Any] = {"wires": storage.encode_wires(state.wires)}
    if reference.bits is not None:
        return record | {"bits": state.strings()[0]}
    real, imaginary = state.amplitudes.real.tolist(), state.amplitudes.imag.tolist()
    return record | {"basis": state.strings(), "real": real, "imaginary": imaginary}


def _decode_reference(record: dict[str, Any]) -> Reference:
    wires = storage.decode_wires(record)
    if "bits" in record:
        read = read_reference(storage.field(record, "bits", str), "reference")
    else:
        basis = storage.field(record, "basis", list)
        if not all(isinstance(text, str) for text in basis):
            raise ValueError("the field 'basis' must hold bit strings")
        real, imaginary = (numbers(record, name, len(basis)) for name in ("real", "imaginary"))
        read = read_reference(dict(zip(basis, real + 1j * imaginary, strict=True)), "reference")
    if len(read.state.wires) != len(wires):
        raise ValueError("the reference must have one bit for each of its wires")
    return Reference(read.bits, read.amplitudes, wires)


def encode_rows(matrix: Matrix) -> list[dict[str, Any]]:
    """A record for each observable whose row is not zero. A full row lists no positions."""
    rows, records = sparse.csr_array(matrix), []
    rows.sort_indices()
    for index in np.flatnonzero(np.diff(rows.indptr)).tolist():
        own = slice(rows.indptr[index], rows.indptr[index + 1])
        listed = None if own.stop - own.start == rows.shape[1] else rows.indices[own].tolist()
        records.append(
            {"observable": index, "positions": listed, "values": rows.data[own].tolist()}
        )
    return records


def decode_rows(record: Any, name: str, shape: tuple[int, int]) -> sparse.csr_array:
    """The inverse of ``encode_rows``."""
    owners, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for row in storage.field(record, name, list):
        if not 0 <= (index := storage.field(row, "observable", int)) < shape[0]:
            raise ValueError(f"the field {name!r} names observable {index}, of {shape[0]}")
        is_full = storage.field(row, "positions", list | None) is None
        columns.append(np.arange(shape[1]) if is_full else positions(row, "positions", shape[1]))
        values.append(numbers(row, "values", len(columns[-1])))
        owners.append(np.full(len(columns[-1]), index))
    places = np.concatenate(owners), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=shape)


def numbers(record: Any, name: str, count: int) -> Array:
    """A field that holds a given number of finite numbers."""
    values = storage.field(record, name, list)
    if len(values) != count or not all(
        type(v) in (int, float) and math.isfinite(v) for v in values
    ):
        raise ValueError(f"the field {name!r} must hold {count} finite numbers")
    return np.array(values, float)


def positions(record: Any, name: str, limit: int) -> Array:
    """A field that holds positions in a list of ``limit`` entries."""
    values = storage.field(record, name, list)
    if not all(type(value) is int and 0 <= value < limit for value in values):
        raise ValueError(f"the field {name!r} must hold positions below {limit}")
    return np.array(values, np.int64)
