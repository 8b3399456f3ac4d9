"""Reading and writing files: text of bounded size, and versioned JSON.

A file is written atomically, and checked when it is read. A binary file is refused at once.
"""

import codecs
import errno
import hashlib
import json
import os
import re
import shutil
import stat
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pennylane_ht.core.circuit import NAMES, ReadoutCircuit, arrays_of, circuit_from_arrays
from pennylane_ht.core.connectivity import (
    Connectivity,
    Wire,
    check_qubit_count,
    index_pairs,
    plain_wire,
)
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import PauliTable, letters_of_strings

FilePath = str | os.PathLike[str]

MAX_FILE_BYTES = 2 << 30

# A file is checked piece by piece, so that a large binary one is refused after the first piece.
_PIECE_BYTES = 1 << 20

# The first bytes of the binary formats that users are likely to try, with the way forward.
_BINARY_FORMATS = {
    rb"[()\xa8\xa9]\x02.{2,8}?QubitOperator[{\xfb]": (
        "a binary file of OpenFermion's save_operator; load it with openfermion.load_operator, "
        "or save it with plain_text=True"
    ),
    rb"[()\xa8\xa9]\x02.{2,8}?(?:Fermion|Boson|Quad)Operator[{\xfb]": (
        "a binary file of OpenFermion's save_operator; load it with openfermion.load_operator, "
        "and map it to qubits with ht.to_pauli_sentence(operator, mapping=...)"
    ),
    rb"\x89HDF": (
        "an HDF5 file; load it with the library that wrote it, such as "
        "openfermion.MolecularData(filename=...) or qml.data.Dataset.open"
    ),
    rb"\x93NUMPY": "a NumPy array; load it with numpy.load, or write it with numpy.savetxt",
    rb"\x80[\x02-\x05]": "a pickle, which is never opened here; load it in Python if you trust it",
    rb"PK\x03\x04": "a spreadsheet or a zip archive; save the sheet as CSV, or unpack the archive",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": (
        "compressed; unpack it, or use write.csv if R saved it"
    ),
    rb"PAR1|ARROW1": "a Parquet or Arrow table; export it as CSV",
    rb"QISKIT[\x01-\x1f]": "a QPY file; load it with qiskit.qpy.load",
    rb"%PDF-": "a PDF document; copy the text out of it",
}

_Value = TypeVar("_Value")


def read_text(path: FilePath) -> str:
    """A text file in UTF-8, UTF-16 or UTF-32, with plain line ends and no byte-order mark.

    Bytes of another code page become U+FFFD: harmless in a comment, and refused in data.
    """
    with open(path, "rb") as stream:
        _check_size(path, os.fstat(stream.fileno()).st_size)
        piece = stream.read(_PIECE_BYTES)
        for signature, description in _BINARY_FORMATS.items():
            if re.match(signature, piece, re.DOTALL):
                raise ValueError(f"{path} is not a text file: it is {description}")
        decoder = codecs.getincrementaldecoder(json.detect_encoding(piece))("replace")
        parts, size = [], 0
        while piece:
            size += len(piece)
            _check_size(path, size)  # A pipe states no size, so it is measured as it comes.
            following = stream.read(_PIECE_BYTES)
            part = decoder.decode(piece, final=not following)
            if not following:  # Old programs pad a file, or mark its end.
                part = part.rstrip("\x00\x1a")
            if "\x00" in part or part.count("\ufffd") > _PIECE_BYTES // 4:
                raise ValueError(f"{path} is not a text file; unpack or export it first")
            parts.append(part)
            piece = following
    return "".join(parts).replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _check_size(path: FilePath, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_FILE_BYTES:,} bytes")


def write_atomically(path: FilePath, text: str) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    with _draft_for(path) as (draft, target):
        with draft.open("x", encoding="utf-8", newline="\n") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)


def require_writable(path: FilePath) -> None:
    """Raise the ``OSError`` that ``write_atomically`` would, before any long work is done."""
    with _draft_for(path) as (draft, _):
        draft.touch(exist_ok=False)


@contextmanager
def _draft_for(path: FilePath) -> Iterator[tuple[Path, Path]]:
    """A spare name beside the file that ``path`` leads to, and that file."""
    try:
        target = Path(os.path.realpath(path))
        mode = None  # Another process may delete the file at any time, as from a cache folder.
        with suppress(FileNotFoundError):
            mode = target.stat().st_mode
        if os.fspath(path).endswith(("/", os.sep)) or (mode and not stat.S_ISREG(mode)):
            raise OSError(errno.EINVAL, "Not a regular file")
        # Renaming needs no permission on the file itself, so it would pass over a read-only one.
        if mode and not os.access(target, os.W_OK) and target.exists():
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def parse_json(text: str) -> Any:
    """JSON in which no object repeats a field, since only one of the two could count."""

    def record(fields: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(fields)) < len(fields):
            ((name, _),) = Counter(name for name, _ in fields).most_common(1)
            raise ValueError(f"the field {name!r:.60} appears twice")
        return found

    try:
        return json.loads(text, object_pairs_hook=record)
    except json.JSONDecodeError as error:
        if not text.strip():
            raise ValueError("it is empty") from None
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "the file ends too early" if cut else f"this is not JSON ({error.msg})"
        raise ValueError(f"line {error.lineno}, column {error.colno}: {cause}") from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None


def format_json(document: dict[str, Any]) -> str:
    """JSON with one record a line, which keeps large files readable and their diffs small."""
    fields = [f"{json.dumps(name)}: {_layout(value)}" for name, value in document.items()]
    return "{\n" + ",\n".join(fields) + "\n}\n"


def save_document(path: FilePath, kind: str, version: int, body: dict[str, Any]) -> None:
    """Write a body under a header of format name, version and checksum."""
    header = {"format": f"pennylane-ht {kind}", "version": version, "checksum": _checksum(body)}
    write_atomically(path, format_json(header | body))


def load_document(
    path: FilePath, kind: str, version: int, decode: Callable[[dict[str, Any]], _Value]
) -> _Value:
    """Check a file's header and decode its body. Any fault is a ``ValueError`` with the path."""
    text = read_text(path)
    try:
        document = parse_json(text)
        if isinstance(document, dict) and "grouping" in document and "format" not in document:
            raise ValueError("it is in HT-Grouper's format, which read_ht_grouper reads")
        if (found := field(document, "format", str)) != f"pennylane-ht {kind}":
            raise ValueError(f"its 'format' is {found!r}")
        if not 1 <= (written := field(document, "version", int)) <= version:
            advice = "; upgrade pennylane-ht" * (written > version)
            raise ValueError(
                f"its 'version' is {written}, and this release reads up to {version}{advice}"
            )
        body = {k: v for k, v in document.items() if k not in ("format", "version", "checksum")}
        value = decode(body)
        # Last, so that a fault which decoding can name gets the better message.
        if field(document, "checksum", str) != _checksum(body):
            raise ValueError("its 'checksum' does not match, so it changed after it was saved")
    except (ValueError, RecursionError, OverflowError) as error:
        raise ValueError(f"{path} is not a valid {kind} file: {error}") from None
    return value


def field(record: Any, name: str, expected: Any) -> Any:
    """One field of a JSON object, which must have the expected type."""
    if not isinstance(record, dict) or name not in record:
        raise ValueError(f"the field {name!r} is missing")
    if not isinstance(record[name], expected) or (
        isinstance(record[name], bool) and expected is not bool
    ):
        raise ValueError(f"the field {name!r} has the wrong type: {record[name]!r:.60}")
    return record[name]


def encode_wires(wires: Sequence[Wire]) -> list[Any]:
    """Wire labels as JSON, with tuples as lists."""
    labels: list[Any] = []
    for wire in map(plain_wire, wires):
        if not isinstance(wire, int | float | str | tuple):
            raise ValueError(
                f"cannot save wire {wire!r}: files hold numbers, text and their tuples"
            )
        labels.append(encode_wires(wire) if isinstance(wire, tuple) else wire)
    return labels


def decode_wires(record: Any) -> tuple[Wire, ...]:
    """The inverse of ``encode_wires``, for the field ``wires``."""

    def decode(label: Any) -> Wire:
        if not isinstance(label, int | float | str | list) or label != label:
            raise ValueError(f"the field 'wires' holds {label!r:.60}, which is not a wire")
        return tuple(map(decode, label)) if isinstance(label, list) else label

    wires = tuple(map(decode, field(record, "wires", list)))
    check_qubit_count(len(wires))
    if len(set(wires)) < len(wires):
        raise ValueError("the field 'wires' lists a wire twice")
    return wires


def decode_words(strings: list[Any], wires: tuple[Wire, ...]) -> PauliTable:
    """Pauli strings with one letter for each wire."""
    for text in strings:
        if not isinstance(text, str) or len(text) != len(wires):
            raise ValueError(f"the term {text!r:.200} is not a string of {len(wires)} letters")
    letters = letters_of_strings(strings).reshape(len(strings), len(wires))
    return PauliTable.from_letters(letters, wires)


def encode_circuit(circuit: ReadoutCircuit, wires: tuple[Wire, ...]) -> dict[str, Any]:
    """A circuit's fields, by position in ``wires``."""
    layer, pairs = arrays_of(circuit, wires)
    return {"cliffords": " ".join(NAMES[index] for index in layer), "cz": pairs.tolist()}


def decode_circuit(record: Any, wires: tuple[Wire, ...]) -> ReadoutCircuit:
    """The inverse of ``encode_circuit``."""
    layer = decode_layer(field(record, "cliffords", str).split(), len(wires))
    return circuit_from_arrays(wires, layer, np.array(decode_pairs(record, "cz", len(wires))))


def decode_layer(names: list[Any], count: int) -> Array:
    """The layer that the names in a field ``cliffords`` spell."""
    if len(names) != count or not all(name in NAMES for name in names):
        raise ValueError(f"the field 'cliffords' must hold {count} names from {NAMES}")
    return np.array([NAMES.index(name) for name in names], np.uint8)


def encode_connectivity(connectivity: Connectivity, wires: tuple[Wire, ...]) -> dict[str, Any]:
    """The fields ``edges`` and ``edge_errors``, by position in ``wires``."""
    part = connectivity.restricted_to(wires)
    return {
        "edges": index_pairs(part.edges, wires).tolist(),
        "edge_errors": [part.errors.get(edge) for edge in part.edges],
    }


def decode_connectivity(record: Any, wires: tuple[Wire, ...]) -> Connectivity:
    """The inverse of ``encode_connectivity``."""
    edges = [(wires[a], wires[b]) for a, b in decode_pairs(record, "edges", len(wires))]
    rates = field(record, "edge_errors", list)
    if len(rates) != len(edges):
        raise ValueError("the field 'edge_errors' must have one entry for each edge")
    for rate in rates:
        if rate is not None and (type(rate) not in (int, float) or not 0 <= rate < 1):
            raise ValueError(f"the field 'edge_errors' holds {rate!r:.60}, not a rate below 1")
    errors = {edge: rate for edge, rate in zip(edges, rates, strict=True) if rate is not None}
    return Connectivity(edges, wires=wires, errors=errors)


def decode_pairs(record: Any, name: str, count: int) -> list[list[int]]:
    """A field that lists distinct pairs of positions below ``count``."""
    pairs = field(record, name, list)
    for pair in pairs:
        inside = isinstance(pair, list) and all(type(q) is int and 0 <= q < count for q in pair)
        if not inside or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(
                f"the field {name!r} holds {pair!r:.60}, not two positions below {count}"
            )
    if len(set(map(frozenset, pairs))) < len(pairs):
        raise ValueError(f"the field {name!r} lists a pair twice")
    return pairs


def _layout(value: Any) -> str:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(json.dumps(record, allow_nan=False) for record in value) + "\n]"
    return json.dumps(value, allow_nan=False)


def _checksum(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
