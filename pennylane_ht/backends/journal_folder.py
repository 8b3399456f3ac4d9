"""The files of a journal. Each is versioned JSON with a checksum, and is written in one step."""

import base64
import math
import re
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pennylane_ht.backends.jobs import Failure
from pennylane_ht.core.hashing import NAME_DIGITS
from pennylane_ht.core.storage import field, load_document, save_document

Value = TypeVar("Value")

_VERSION = 1
_JOB_FILE = re.compile(rf"(?:job|outcomes)-([0-9a-f]{{{NAME_DIGITS}}}-\d+)\.json")
_MAX_ARRAY_BYTES = 2 << 30
_REMEDIES = {
    "job": "Deleting it would send that job again",
    "outcomes": "Delete it, and that job is fetched or bought again",
    "rates": "Delete it, and the device's present error rates are used",
    "journal": "Delete it, and only jobs with random choices or free layouts are bought again",
}


class Header(NamedTuple):
    """The seed of the run's random choices, once it has made one, and the layouts it was given."""

    seed: int | None
    layouts: dict[str, list[int]]


class JobRecord(NamedTuple):
    """A job that was about to be sent.

    Attributes:
        token: The name under which it was.
        id: The provider's, once that is known.
        rates: A hash of the device's error rates with which it was planned, if there were any.
    """

    token: str
    id: str | None
    rates: str | None


class JournalFolder:
    """Reads and writes the records. A job's name is its hash, and a count of equal jobs before."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def job_names(self) -> set[str]:
        """Those of all recorded jobs."""
        found = (_JOB_FILE.fullmatch(file.name) for file in self.path.glob("*.json"))
        return {match[1] for match in found if match}

    def header(self) -> Header | None:
        """None before the first job."""
        return self._read(
            "journal",
            None,
            lambda b: Header(field(b, "seed", int | None), field(b, "layouts", dict)),
        )

    def save_header(self, header: Header) -> None:
        """Start the journal, or add its seed or a layout."""
        self._write("journal", None, **header._asdict())

    def job(self, name: str) -> JobRecord | None:
        """What is known of a job that has been started."""

        def decode(body: dict[str, Any]) -> JobRecord:
            optional = (field(body, own, str | None) for own in ("id", "rates"))
            return JobRecord(field(body, "token", str), *optional)

        return self._read("job", name, decode)

    def save_job(self, name: str, record: JobRecord, circuits: int, shots: int) -> None:
        """The sizes are for whoever reads the file."""
        self._write("job", name, **record._asdict(), circuits=circuits, shots=shots)

    def outcomes(self, name: str) -> tuple[list[Any], Any] | None:
        """Those of each entry of a job, and a simulator's generator before and after it."""

        def decode(body: dict[str, Any]) -> tuple[list[Any], Any]:
            outcomes = [*map(_decoded, field(body, "outcomes", list))]
            return outcomes, _decoded(field(body, "generator", dict))

        return self._read("outcomes", name, decode)

    def save_outcomes(self, name: str, outcomes: list[Any], generator: Any) -> None:
        """Raises a ``ValueError`` for outcomes that are not made of numbers and text."""
        encoded = [*map(_encoded, outcomes)]
        self._write("outcomes", name, outcomes=encoded, generator=_encoded(generator))

    def rates(self, name: str) -> dict[str, Any]:
        """The error rates that each chip had when a batch was planned."""
        return self._read("rates", name, lambda body: field(body, "chips", dict)) or {}

    def save_rates(self, name: str, chips: dict[str, Any]) -> None:
        """The counterpart of ``rates``."""
        self._write("rates", name, chips=chips)

    def _file(self, kind: str, name: str | None) -> Path:
        return self.path / (f"{kind}.json" if name is None else f"{kind}-{name}.json")

    def _write(self, kind: str, name: str | None, **body: Any) -> None:
        save_document(self._file(kind, name), _format(kind), _VERSION, {"name": name, **body})

    def _read(self, kind: str, name: str | None, decode: Callable[[Any], Value]) -> Value | None:
        def checked(body: dict[str, Any]) -> Value:
            if field(body, "name", str | None) != name:
                raise ValueError("it was saved under another name")
            return decode(body)

        try:
            return load_document(self._file(kind, name), _format(kind), _VERSION, checked)
        except FileNotFoundError:
            return None
        except ValueError as error:
            raise ValueError(f"{error}. {_REMEDIES[kind]}") from None


def _format(kind: str) -> str:
    return kind if kind == "journal" else f"journal {kind}"


def _encoded(value: Any) -> dict[str, Any]:
    """A device's nested results as JSON, each part under the name of its type."""
    if isinstance(value, Failure):
        return {"failure": value.reason, "retryable": value.is_retryable}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [*map(_encoded, value)]}
    if isinstance(value, Mapping):
        return {"mapping": [_encoded(item) for item in value.items()]}
    if value is None or isinstance(value, str) or type(value) in (int, bool):
        return {"plain": value}
    try:
        array = np.asarray(value)
    except TypeError:
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{value!r:.80} is not made of numbers")
    return {
        "array" if isinstance(value, np.ndarray) or array.ndim else "number": array.dtype.str,
        "shape": array.shape,
        "data": base64.b64encode(zlib.compress(array.tobytes())).decode(),
    }


def _decoded(record: Any) -> Any:
    names = record.keys() if isinstance(record, dict) else ()
    if "failure" in names:
        return Failure(field(record, "failure", str), field(record, "retryable", bool))
    if "plain" in names:
        return record["plain"]
    try:
        for name, kind in (("tuple", tuple), ("list", list), ("mapping", dict)):
            if name in names:
                return kind(map(_decoded, field(record, name, list)))
        dtype = np.dtype(field(record, "number" if "number" in names else "array", str))
        size = math.prod(shape := [*map(int, field(record, "shape", list))]) * dtype.itemsize
        if dtype.kind not in "biufc" or not 0 <= size <= _MAX_ARRAY_BYTES:
            raise ValueError(f"it holds an array of {dtype} with the shape {shape!r:.60}")
        data = zlib.decompressobj().decompress(
            base64.b64decode(field(record, "data", str)), size + 1
        )
        array = np.frombuffer(data, dtype).reshape(shape).copy()
    except (TypeError, zlib.error) as error:
        raise ValueError(f"an outcome cannot be read ({error})") from None
    return array[()] if "number" in names else array
