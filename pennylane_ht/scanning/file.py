"""A surface as a versioned JSON file. JSON has no NaN or infinity, so null stands for them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.operators import value_of
from pennylane_ht.core.storage import FilePath, field, load_document, save_document
from pennylane_ht.estimation.estimate import Mitigation
from pennylane_ht.optimisation.run import Minimum, Step

MAX_POINTS = 1000  # The pooling takes time cubic in them.

_KIND, _VERSION = "surface", 1

_Fields = tuple[Array, Array, Array, tuple[Minimum, ...], tuple[str, ...]]


def save_fields(
    path: FilePath,
    positions: Array,
    energies: Array,
    covariance: Array,
    minima: Sequence[Minimum],
    causes: Sequence[str],
) -> None:
    """Write a record for each point."""
    records = [
        {
            "position": _encoded(positions[place]),
            "energy": _encoded(energies[place]),
            "covariance": _encoded(covariance[place, : place + 1]),
            "cause": causes[place],
            "unpooled_energy": _encoded(minimum.energy),
            "unpooled_error": _encoded(minimum.standard_error),
            "mitigation": minimum.mitigation and _encoded(np.array(minimum.mitigation)),
            **_encoded_state(minimum),
            "history": [_encoded_state(step) | {"words": step.words} for step in minimum.history],
        }
        for place, minimum in enumerate(minima)
    ]
    save_document(path, _KIND, _VERSION, {"points": records})


def load_fields(path: FilePath) -> _Fields:
    """The inverse of ``save_fields``."""
    return load_document(path, _KIND, _VERSION, _decoded)


def _encoded(values: Any) -> Any:
    numbers = np.asarray(value_of(values), float)
    return np.ma.masked_invalid(numbers).tolist()


def _encoded_state(state: Minimum | Step) -> dict[str, Any]:
    return {"x": _encoded(state.x), "shots": state.shots, "remaining": _encoded(state.remaining)}


def _decoded(body: dict[str, Any]) -> _Fields:
    records = field(body, "points", list)
    if not 0 < len(records) <= MAX_POINTS:
        raise ValueError(f"it has {len(records):,} points, not from 1 to {MAX_POINTS:,}")
    covariance, minima = np.zeros((len(records),) * 2), []
    shape = _numbers(records[0], "x", None).shape
    causes = tuple(field(record, "cause", str) for record in records)
    for place, record in enumerate(records):
        row = _numbers(record, "covariance", (place + 1,), np.inf)
        covariance[place, : place + 1] = covariance[: place + 1, place] = row
        history = tuple(
            Step(*_decoded_state(step, shape), field(step, "words", int))
            for step in field(record, "history", list)
        )
        x, shots, remaining = _decoded_state(record, shape)
        energy = float(_numbers(record, "unpooled_energy", ()))
        error = float(_numbers(record, "unpooled_error", (), np.inf))
        report = None
        if record.get("mitigation") is not None:
            report = Mitigation(*_numbers(record, "mitigation", (3,)).tolist())
        rest = not causes[place], history, report
        minima.append(Minimum(x, energy, error, remaining, shots, *rest))
    positions, energies = (
        np.array([_numbers(record, name, ()) for record in records])
        for name in ("position", "energy")
    )
    return positions, energies, covariance, tuple(minima), causes


def _decoded_state(record: Any, shape: tuple[int, ...]) -> tuple[Any, int, float]:
    remaining = float(_numbers(record, "remaining", (), np.inf))
    return _numbers(record, "x", shape)[()], field(record, "shots", int), remaining


def _numbers(record: Any, name: str, shape: tuple[int, ...] | None, null: float = np.nan) -> Array:
    values = np.array(field(record, name, int | float | list | None), object)
    are_numbers = all(value is None or type(value) in (int, float) for value in values.ravel())
    if not are_numbers or shape not in (None, values.shape):
        wanted = "numbers" if shape is None else f"numbers of the shape {shape}"
        raise ValueError(f"the field {name!r} must hold {wanted}, got {record[name]!r:.60}")
    numbers = values.astype(float)
    return np.where(np.isnan(numbers), null, numbers)
