"""The file format of a plan. ``docs/file-formats.md`` describes its fields.

Version 2 only adds fields, so a field that is absent has the value that version 1 implied.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pennylane_ht.core import storage
from pennylane_ht.core.connectivity import Connectivity, Wire
from pennylane_ht.core.jit import Array
from pennylane_ht.core.noise import decode_noise, encode_noise
from pennylane_ht.core.observable import Observables, PauliSum
from pennylane_ht.grouping.grouping import require_edges
from pennylane_ht.planning.covariance_model import MeasuredCovariances
from pennylane_ht.planning.coverage import Coverage, Matrix, as_dense
from pennylane_ht.planning.design import Design
from pennylane_ht.planning.options import PlanOptions
from pennylane_ht.planning.problem import PlanningProblem
from pennylane_ht.states.covariances import MAX_DENSE_QUBITS
from pennylane_ht.states.sparse_state import Reference, State, read_reference
from pennylane_ht.states.symmetries import Symmetries, in_sector

FORMAT_VERSION = 2
_TOLERANCE = 1e-9  # Of sums of shares, and of weights beside the largest coefficient.


def save_design(design: Design, path: storage.FilePath) -> None:
    """Write a plan file."""
    storage.save_document(path, "plan", FORMAT_VERSION, _encode(design))


def load_design(path: storage.FilePath) -> Design:
    """Read a plan file of any version."""
    return storage.load_document(path, "plan", FORMAT_VERSION, _decode)


def _encode(design: Design) -> dict[str, Any]:
    """A design as JSON values."""
    problem, coverage, classes = design.problem, design.coverage, design.problem.classes
    fragments, measured = [], problem.measured and problem.measured.on(coverage)
    for g, block in enumerate(coverage.columns(design.weights)):
        weights = block * problem.scale
        record = storage.encode_circuit(coverage.circuits[g], problem.terms.wires) | {
            "share": float(design.shares[g]),
            "terms": classes.representatives[coverage.rows[g]].tolist(),
            "weights": _encode_rows(weights) if problem.is_list else weights[0].tolist(),
        }
        if measured is not None:
            matrix = measured.covariances[g]
            record["seen"] = float(measured.shots[g])
            record["covariance"] = matrix[np.tril_indices(len(matrix))].tolist()
        fragments.append(record)
    groups = design.labels[np.maximum(classes.of_term, 0)].tolist()
    return _encode_problem(problem) | {"groups": groups, "fragments": fragments}


def _decode(body: dict[str, Any]) -> Design:
    """The inverse of ``_encode``. It checks all that an unbiased estimate rests on."""
    problem, records = _decode_problem(body), storage.field(body, "fragments", list)
    terms, classes, count = problem.terms, problem.classes, problem.coefficients.shape[0]
    is_measured = any(isinstance(record, dict) and "seen" in record for record in records)
    circuits, rows, blocks, measured = [], [], [], []
    for number, record in enumerate(records):
        try:
            circuits.append(storage.decode_circuit(record, terms.wires))
            row, block = _decode_weights(record, problem)
            classes.supports(circuits[-1], row)
            rows.append(row)
            blocks.append(block)
            if not 0 < storage.field(record, "share", int | float) <= 1 + _TOLERANCE:
                raise ValueError("the field 'share' must be above 0 and at most 1")
            measured += [_decode_covariance(record, len(row))] if is_measured else []
        except ValueError as error:
            raise ValueError(f"fragment {number}: {error}") from None
    require_edges(circuits, problem.connectivity)
    if is_measured:
        matrices, seen = [matrix for matrix, _ in measured], np.array([n for _, n in measured])
        known = MeasuredCovariances(tuple(circuits), rows, matrices, seen)
        problem = replace(problem, measured=known)
    if len(groups := _positions(body, "groups", len(circuits))) != len(terms):
        raise ValueError("the field 'groups' must have one entry for each term")
    if problem.is_list and blocks:
        weights = sparse.hstack(blocks, format="csc")
    else:
        weights = np.hstack([np.zeros((count, 0)), *blocks])
    design = Design(
        problem,
        Coverage(circuits, rows, len(classes)),
        np.array([record["share"] for record in records], float),
        weights / problem.scale,
        groups[classes.representatives],
        tuple(circuits),
        np.arange(len(circuits)),
    )
    _verify(design)
    return design


def _decode_weights(record: Any, problem: PlanningProblem) -> tuple[Array, Matrix]:
    """A fragment's classes and their weights. Any term of a class may stand for it."""
    classes, listed = problem.classes, _positions(record, "terms", len(problem.terms))
    row = np.maximum(classes.of_term[listed], 0)
    if not 0 < len(row) == len(np.unique(row)):
        raise ValueError("the field 'terms' is empty or lists a term twice")
    if (classes.of_term[listed] < 0).any() and classes.is_representative.any():
        raise ValueError("the field 'terms' lists a term whose value the symmetries fix")
    signs = classes.signs[listed].astype(float)
    if not problem.is_list:
        return row, _numbers(record, "weights", len(row))[None] * signs
    block = _decode_rows(record, "weights", (problem.coefficients.shape[0], len(row)))
    return row, sparse.csc_array(block * signs)


def _decode_covariance(record: Any, size: int) -> tuple[Array, float]:
    values, matrix = _numbers(record, "covariance", size * (size + 1) // 2), np.zeros((size, size))
    lower = np.tril_indices(size)
    matrix[lower] = matrix.T[lower] = values
    if not 0 <= (seen := storage.field(record, "seen", int | float)) < np.inf:
        raise ValueError("the field 'seen' must be a number of shots")
    return matrix, float(seen)


def _verify(design: Design) -> None:
    problem, coverage, words = design.problem, design.coverage, design.problem.classes.words
    if len(coverage) and abs(design.shares.sum() - 1) > _TOLERANCE:
        raise ValueError(f"the shares add up to {design.shares.sum()}, not 1")
    in_group = design.labels[coverage.words] == coverage.spread(np.arange(len(coverage)))
    for index in np.flatnonzero(coverage.word_sums(in_group) != 1)[:1]:
        raise ValueError(f"the fragment in 'groups' does not list {words.describe(index)}")
    left = coverage.word_totals(design.weights) - problem.coefficients
    if problem.identities is not None:
        left = problem.identities.remainder(as_dense(left))
    for index in np.flatnonzero(~(abs(left).sum(axis=0) <= _TOLERANCE))[:1]:
        raise ValueError(f"the weights of {words.describe(index)} do not add up to its coefficient")


def _encode_problem(problem: PlanningProblem) -> dict[str, Any]:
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


def _decode_problem(body: dict[str, Any]) -> PlanningProblem:
    """The inverse of ``_encode_problem``."""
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
    options.require_observables(len(terms.offsets))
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
        wire: tuple(_numbers({"readout_errors": pair}, "readout_errors", 2).tolist())
        for wire, pair in zip(wires, rates, strict=True)
        if pair is not None
    }
    return Connectivity(graph.edges, wires=wires, errors=graph.errors, readout_errors=flips)


def _encode_terms(terms: PauliSum) -> dict[str, Any]:
    if terms.is_list:
        offset, coefficients = terms.offsets.tolist(), _encode_rows(terms.matrix)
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
        offsets = _numbers(record, "offset", len(offset) or 1)
        matrix = _decode_rows(record, "coefficients", (len(offsets), len(words)))
        return Observables.from_matrix(words, matrix, offsets)
    if not math.isfinite(offset):
        raise ValueError("the field 'offset' is not finite")
    return PauliSum(words, _numbers(record, "coefficients", len(words)), float(offset))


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
    signs = _numbers(record, "signs", len(words))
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
        real, imaginary = (_numbers(record, name, len(basis)) for name in ("real", "imaginary"))
        read = read_reference(dict(zip(basis, real + 1j * imaginary, strict=True)), "reference")
    if len(read.state.wires) != len(wires):
        raise ValueError("the reference must have one bit for each of its wires")
    return Reference(read.bits, read.amplitudes, wires)


def _encode_rows(matrix: Matrix) -> list[dict[str, Any]]:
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


def _decode_rows(record: Any, name: str, shape: tuple[int, int]) -> sparse.csr_array:
    """The inverse of ``_encode_rows``."""
    owners, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for row in storage.field(record, name, list):
        if not 0 <= (index := storage.field(row, "observable", int)) < shape[0]:
            raise ValueError(f"the field {name!r} names observable {index}, of {shape[0]}")
        is_full = storage.field(row, "positions", list | None) is None
        columns.append(np.arange(shape[1]) if is_full else _positions(row, "positions", shape[1]))
        values.append(_numbers(row, "values", len(columns[-1])))
        owners.append(np.full(len(columns[-1]), index))
    places = np.concatenate(owners), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=shape)


def _numbers(record: Any, name: str, count: int) -> Array:
    """A field that holds a given number of finite numbers."""
    values = storage.field(record, name, list)
    if len(values) != count or not all(
        type(v) in (int, float) and math.isfinite(v) for v in values
    ):
        raise ValueError(f"the field {name!r} must hold {count} finite numbers")
    return np.array(values, float)


def _positions(record: Any, name: str, limit: int) -> Array:
    """A field that holds positions in a list of ``limit`` entries."""
    values = storage.field(record, name, list)
    if not all(type(value) is int and 0 <= value < limit for value in values):
        raise ValueError(f"the field {name!r} must hold positions below {limit}")
    return np.array(values, np.int64)
