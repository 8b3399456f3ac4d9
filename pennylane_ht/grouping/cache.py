"""Groupings kept between calls, so that one search serves a whole optimisation or scan."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pennylane_ht.core.connectivity import Connectivity
from pennylane_ht.core.memo import Memo
from pennylane_ht.core.observable import PauliSum
from pennylane_ht.core.options import SearchOptions, whole_number
from pennylane_ht.core.paulis import PauliTable
from pennylane_ht.core.sandbox import Mutable, is_sandboxed, sandboxed
from pennylane_ht.core.storage import FilePath
from pennylane_ht.grouping.cache_folder import CacheFolder, Value, grouping_key, load_grouping
from pennylane_ht.grouping.find import extend_grouping, find_grouping
from pennylane_ht.grouping.grouping import Grouping

KEPT_DESIGNS = 32  # For each grouping, such as those of a scan's latest points.
_MAX_GROWTH = 4  # An entry that outgrows its search by this factor forgets the words it gained.


@dataclass(eq=False)
class Entry(Mutable):
    """One search, with the words that have joined it since and the designs made from it."""

    searched: Grouping
    grouping: Grouping
    options_key: tuple[Hashable, ...] | None  # None for a grouping that the user added.
    guessed: bool = False  # Whether the search had to do without the coefficients.
    latest: PauliSum | None = None  # The last observable whose coefficients were known.
    designs: Memo[Hashable, Any] = field(default_factory=lambda: Memo(KEPT_DESIGNS))


class GroupingCache:
    """Remembers groupings by Pauli word and connectivity, whatever the order or the coefficients.

    Each decorated QNode has a cache of its own. Pass one as ``cache=`` to share searches among
    QNodes, or to count them. It is safe to use from several threads, and can be pickled.

    An observable reuses a grouping that holds at least half of its words, or whose own words
    are mostly among the observable's and make up a third of them. The other words join a circuit
    that reads them, or get new circuits. Other edges or search options get their own search.

    With a ``folder``, groupings and plans are also saved there in the usual file formats, and a
    later run with the same words, edges and options loads them. Several processes may use one
    folder at once. A damaged file is rebuilt, with a warning.

    Args:
        folder: Where to keep the work between runs. It is created if it does not exist.
        maxsize: How many groupings to keep in memory. The least recently used goes first.

    Attributes:
        searches: The number of groupings made from scratch.

    Raises:
        ValueError: If ``maxsize`` is not a positive whole number.
        OSError: If the folder cannot be created.

    Example:
        >>> cache = ht.GroupingCache()
        >>> @ht.tailor_measurements(cache=cache)
        ... @qml.qnode(qml.device("default.qubit"))
        ... def energy(j):
        ...     return qml.expval(j * qml.X(0) @ qml.X(1) + qml.Z(0) @ qml.Z(1))
        >>> [round(float(energy(j)), 6) for j in (0.5, -2.0, 0.0)], cache.searches
        ([1.0, 1.0, 1.0], 1)
    """

    _kept_designs = KEPT_DESIGNS

    def __init__(self, folder: FilePath | None = None, *, maxsize: int = 16) -> None:
        self.searches = 0
        self._maxsize = whole_number(maxsize, "maxsize", 1)
        self._folder = None if folder is None else CacheFolder(folder)
        self._kept: list[Entry] = []  # The most recently used comes first.
        self._make_locks()

    @property
    def _entries(self) -> list[Entry]:
        return sandboxed(self, self._kept)

    def _make_locks(self) -> None:
        self._lock = threading.Lock()
        self._searching = threading.Lock()  # Apart, so that a hit never waits for a search.

    def add(self, grouping: Grouping) -> None:
        """Hold a grouping made elsewhere, in memory. It stands in for a search with any options.

        Raises:
            TypeError: If it is not a ``Grouping``.
        """
        if not isinstance(grouping, Grouping):
            raise TypeError(f"expected a Grouping, got {type(grouping).__name__}")
        self._promote(Entry(grouping, grouping, None))

    def clear(self) -> None:
        """Forget every grouping and plan, also in the folder. ``searches`` keeps its count."""
        with self._lock:
            self._entries.clear()
        if self._folder is not None and not is_sandboxed():
            self._folder.clear()

    def __len__(self) -> int:
        return len(self._entries)

    def __bool__(self) -> bool:
        return True  # Or else `cache or GroupingCache()` would discard an empty cache.

    def __repr__(self) -> str:
        return f"<GroupingCache: {len(self)} groupings, {self.searches} searches>"

    def __getstate__(self) -> dict[str, object]:
        with self._lock:
            state = vars(self) | {"_kept": list(self._entries)}
        return {name: value for name, value in state.items() if name not in ("_lock", "_searching")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._make_locks()

    def _lookup(
        self, terms: PauliSum, connectivity: Connectivity, options: SearchOptions, *, guessed: bool
    ) -> tuple[Entry, Grouping, bool]:
        """The entry for some terms, a grouping that holds them all, and whether the entry is new.

        ``guessed`` says that the coefficients are placeholders. A search on those serves only
        other such calls, so that it cannot spoil a later one that knows better.
        """
        entry, grouping, complete = self._closest(terms.words, connectivity, options, guessed)
        searched = False
        if entry is None or not complete:
            with self._searching:
                entry, grouping, complete = self._closest(
                    terms.words, connectivity, options, guessed
                )
                if entry is None:
                    grouping, searched = self._search(terms, connectivity, options, guessed), True
                    designs = Memo[Hashable, Any](self._kept_designs)
                    entry = Entry(grouping, grouping, options.result_key(), guessed, None, designs)
                elif not complete:
                    grouping = entry.grouping = _extended(entry, terms, connectivity, options)
                self._promote(entry)
        else:
            self._promote(entry)
        if not guessed:
            entry.latest = terms
        assert grouping is not None
        return entry, grouping, searched

    def _search(
        self, terms: PauliSum, connectivity: Connectivity, options: SearchOptions, guessed: bool
    ) -> Grouping:
        """A grouping of exactly these words, from the folder or else from a search."""

        def build() -> Grouping:
            grouping = find_grouping(terms, connectivity, options)
            self.searches += not is_sandboxed()
            return grouping

        if self._folder is None:
            return build()
        key = grouping_key(terms.words, connectivity, options)
        load = partial(load_grouping, terms.words, connectivity, options)
        if guessed and (known := self._folder.read("grouping", (key, False), load)) is not None:
            return known
        return self._stored("grouping", (key, guessed), load=load, save=Grouping.save, build=build)

    def _stored(
        self,
        kind: str,
        key: object,
        *,
        load: Callable[[Path], Value],
        save: Callable[[Value, Path], None],
        build: Callable[[], Value],
    ) -> Value:
        """A value from the folder, or else one that is built now and saved there.

        Args:
            kind: ``"grouping"`` or ``"plan"``.
            key: All that the value depends on, made of what ``stable_hash`` takes.
            load: Reads a file. It raises a ``ValueError`` if that is damaged or does not fit.
            save: Writes a file in one step.
            build: Computes the value. Without a folder, this is all that runs.
        """
        if self._folder is None:
            return build()
        value = self._folder.read(kind, key, load)
        if value is None:
            value = build()
            if not is_sandboxed():
                self._folder.write(kind, key, partial(save, value))
        return value

    def _closest(
        self, words: PauliTable, connectivity: Connectivity, options: SearchOptions, guessed: bool
    ) -> tuple[Entry | None, Grouping | None, bool]:
        """The best entry, its grouping at this moment, and whether that holds all the words."""
        with self._lock:
            entries = list(self._entries)
        best: tuple[Entry | None, Grouping | None, bool] = None, None, False
        best_rank = None
        for entry in entries:
            grouping = entry.grouping
            if (entry.guessed and not guessed) or not _suits(entry, connectivity, options):
                continue
            held = _shared(grouping.words, words)
            if held == len(words) or related(entry.searched.words, words):
                rank = not entry.guessed, held, -len(entry.searched.words)
                if best_rank is None or rank > best_rank:
                    best, best_rank = (entry, grouping, held == len(words)), rank
        return best

    def _promote(self, entry: Entry) -> None:
        with self._lock:
            others = [other for other in self._entries if other is not entry]
            self._entries[:] = [entry, *others][: self._maxsize]


def related(known: PauliTable, wanted: PauliTable) -> bool:
    """Whether circuits that were chosen for some words are a sound start for others."""
    shared = _shared(known, wanted)
    return 2 * shared >= len(wanted) or (2 * shared > len(known) and 3 * shared >= len(wanted))


def _shared(known: PauliTable, wanted: PauliTable) -> int:
    return int(np.count_nonzero(known.find(wanted) >= 0))


def _suits(entry: Entry, connectivity: Connectivity, options: SearchOptions) -> bool:
    """Whether an entry was made for this device, as far as both have wires, and these options."""
    if entry.options_key is None:
        most = max((circuit.cz_count for circuit in entry.searched.circuits), default=0)
        if options.max_cz is not None and most > options.max_cz:
            return False
    elif entry.options_key != options.result_key():
        return False
    own = entry.grouping.connectivity
    common = set(own.wires).intersection(connectivity.wires)
    first, second = own.restricted_to(common), connectivity.restricted_to(common)
    penalised = options.error_penalty > 0 and entry.options_key is not None
    return first.edges == second.edges and (not penalised or first.errors == second.errors)


def _extended(
    entry: Entry, terms: PauliSum, connectivity: Connectivity, options: SearchOptions
) -> Grouping:
    overgrown = len(entry.grouping.words) > _MAX_GROWTH * len(entry.searched.words)
    start = entry.searched if overgrown else entry.grouping
    return extend_grouping(start, terms, joined(start.connectivity, connectivity), options)


def joined(old: Connectivity, new: Connectivity) -> Connectivity:
    """A connectivity, plus the wires of an earlier one that it lacks, with their edges."""
    gone = set(old.wires).difference(new.wires)
    if not gone:
        return new
    kept = [edge for edge in old.edges if gone.intersection(edge)]
    return Connectivity(
        [*new.edges, *kept],
        wires=[*new.wires, *gone],
        errors={**new.errors, **{edge: old.errors[edge] for edge in kept if edge in old.errors}},
    )
