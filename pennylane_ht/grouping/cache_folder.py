"""The folder in which a ``GroupingCache`` keeps its work between runs.

Each entry is an ordinary saved grouping or plan, named after a hash of all that it depends on.
A file is written under a spare name and then renamed, so a reader sees either all of it or none
of it. Processes therefore need no lock: two that miss the same entry both build it, and either
result serves.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.hashing import NAME_DIGITS, UnstableKeyError, file_name
from pennylane_ht.core.notices import warn
from pennylane_ht.core.options import SearchOptions
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.core.storage import FilePath
from pennylane_ht.grouping.grouping import Grouping

Value = TypeVar("Value")

_ENTRY_NAME = re.compile(rf"(grouping|plan)-[0-9a-f]{{{NAME_DIGITS}}}\.json")


class CacheFolder:
    """Saved groupings and plans, by key. A fault of the folder costs time, never a result."""

    def __init__(self, path: FilePath) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(f"folder must be a path, got {path!r}")
        self.path = Path(path).expanduser().absolute()
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"the cache folder {self.path} is a file")
        self.path.mkdir(parents=True, exist_ok=True)

    def read(self, kind: str, key: object, load: Callable[[Path], Value]) -> Value | None:
        """The entry under a key, or None. ``load`` raises a ``ValueError`` for a damaged one."""
        try:
            return load(self._file(kind, key))
        except (FileNotFoundError, NotADirectoryError, UnstableKeyError):
            return None
        except (ValueError, OSError) as error:
            warn(f"a {kind} in the cache folder is damaged, and will be rebuilt: {error}")
            return None

    def write(self, kind: str, key: object, save: Callable[[Path], None]) -> None:
        """Store an entry. ``save`` must replace its file in one step."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            save(self._file(kind, key))
        except (ValueError, OSError, UnstableKeyError) as error:
            warn(f"a {kind} could not be kept in the cache folder {self.path}: {error}")

    def clear(self) -> None:
        """Delete the entries, and no other file."""
        for file in self.path.glob("*.json"):
            if _ENTRY_NAME.fullmatch(file.name):
                file.unlink(missing_ok=True)

    def _file(self, kind: str, key: object) -> Path:
        return self.path / f"{kind}-{file_name(key)}.json"


def grouping_key(words: PauliTable, connectivity: Connectivity, options: SearchOptions) -> object:
    """What identifies a search: as in memory, neither the coefficients nor the terms' order."""
    edges = connectivity.restricted_to(words.wires).edges
    errors = connectivity.errors if options.error_penalty else None
    settings = options.for_qubits(len(words.wires)).result_key()
    return words.take(np.argsort(words.keys())), edges, errors, settings


def load_grouping(
    words: PauliTable, connectivity: Connectivity, options: SearchOptions, path: Path
) -> Grouping:
    """A saved grouping, checked against what was asked for and put on today's device."""
    saved = Grouping.load(path)
    try:
        options.require_within_max_cz(saved.circuits, "it")
        return Grouping(words, saved.labels_of(words), saved.circuits, connectivity)
    except ValueError as error:
        raise ValueError(f"{path} was made for another search: {error}") from None
