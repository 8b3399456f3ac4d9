"""The entry point that partitions an observable into hardware-tailored groups."""

from typing import Unpack

from pennylane_ht.core.aliases import ConnectivityLike, ObservableLike
from pennylane_ht.core.chips import resolve_connectivity
from pennylane_ht.core.observable import as_pauli_sum
from pennylane_ht.core.options import SearchKeywords, SearchOptions
from pennylane_ht.grouping.find import find_grouping
from pennylane_ht.grouping.grouping import Grouping


def group_terms(
    observable: ObservableLike,
    connectivity: ConnectivityLike = "line",
    **search: Unpack[SearchKeywords],
) -> Grouping:
    """Partition an observable's terms into groups that each have a hardware-tailored circuit.

    The search raises R-hat (see ``Grouping.shot_reduction``), and never returns less than
    qubit-wise Sorted Insertion. The same input and ``seed`` give the same grouping.

    Args:
        observable: A PennyLane operator with a ``pauli_rep``, a ``PauliSentence``, an OpenFermion
            ``QubitOperator``, or a mapping from Pauli string (wire 0 first) to coefficient.
        connectivity: A name (``"line"``, ``"ring"``, ``"star"``, ``"all"``, ``"none"``,
            ``"square-lattice"``, ``"grid:2x3"`` or ``"heavy-hex:3x9"``), a list of wire pairs, a
            ``networkx.Graph``, a ``Connectivity``, or a device with a coupling map.
        **search: Any of the options below. One that the solver has no use for gets a warning.

    Keyword Args:
        effort: ``"fast"`` makes one pass. ``"default"`` scales its work to the problem, and stops
            early if it finds no gain. ``"thorough"`` spends about ten times the default's work.
        max_cz: The most CZs in one circuit.
        error_penalty: Multiplies a group's cost by ``exp(error_penalty * the sum of its CZs'
            error rates)``, which trades shots for less bias. The default is 0.
        guesses: ``ReadoutCircuit`` objects that take all terms which they read before the search.
        solver: ``"auto"`` (the default), ``"propagation"``, or one of the paper's:
            ``"restricted-algebraic"``, ``"exhaustive-algebraic"``, ``"brute-force"``,
            ``"restricted-brute-force"``, ``"informed-numerical"``, ``"naive-numerical"``.
            One of the paper's solvers, once named, makes every circuit.
        subgraphs: How many subgraphs of the device to try for each group: a number, or a function
            of the qubit count. For the paper's solvers these are random templates. For ``"auto"``
            and ``"propagation"`` they are attempts, each of which chooses its own subgraph.
        cutoff: On how many rank-2 quadrics of a component the algebraic solver branches (3 by
            default): a number, or a function of the qubit count. Brute force tries 6^cutoff layers.
        value: Which candidate group wins: ``"weighted"`` (the default) counts coefficients, and
            ``"size"`` counts terms, for fewer circuits.
        algorithm: 2 selects the paper's Algorithm 2 for an algebraic solver. The default is 1.
        seed: Fixes every random choice. The default is 0.
        workers: The number of threads; by default, one for each processor. With ``executor``, the
            most tasks that it is given at once.
        executor: A ``concurrent.futures`` executor for the restarts, passes and shards.
        progress: Whether to show a progress bar. By default, long runs in a terminal or a
            notebook do.

    Raises:
        TypeError: For an unknown option, or an observable that is not a sum of Pauli words.
        ValueError: For a complex or non-finite coefficient, a wire that the connectivity lacks,
            a bad option, or an exhaustive search beyond its limit.

    Example:
        >>> hamiltonian = {"ZZI": 1.0, "XXI": 0.8, "YYI": 0.6, "IXX": 0.1}
        >>> grouping = ht.group_terms(hamiltonian, "line")
        >>> [(len(group.terms), group.circuit.cz_count) for group in grouping.groups]
        [(3, 1), (1, 0)]
    """
    options, terms = SearchOptions.from_keywords(search), as_pauli_sum(observable)
    return find_grouping(terms, resolve_connectivity(connectivity, terms.wires), options)
