"""Pictures of circuits, plans and errors. Matplotlib is imported only to draw."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pennylane_ht.core.aliases import ConnectivityLike
from pennylane_ht.core.chips import resolve_connectivity
from pennylane_ht.core.circuit import NAMES, SENT_TO_X, ReadoutCircuit
from pennylane_ht.core.connectivity import Connectivity, Wire, index_pairs
from pennylane_ht.core.jit import Array
from pennylane_ht.core.paulis import LETTERS
from pennylane_ht.grouping.grouping import require_edges
from pennylane_ht.plan import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text

# The automatic layout takes time cubic in the number of wires.
MAX_LAID_OUT_WIRES = 500

_EDGE_INCHES = 0.8  # An edge's length on the page, for which the marks and fonts are sized.
_LARGEST_INCHES = 16  # A larger graph is scaled down to this size.
_MOST_SEPARATE_BARS = 80  # Beyond this, gaps between bars would be thinner than a pixel.
_LOGARITHMIC_RATIO = 30  # If the largest share is this many medians, most bars would vanish.

_BLUE, _PALE_BLUE, _GREY, _PALE_GREY = "#0b62a4", "#cfe4f5", "#b0b0b0", "#f4f4f4"
_RED = "#c0392b"


def plot_circuit(
    circuit: ReadoutCircuit,
    connectivity: ConnectivityLike = "line",
    *,
    positions: Mapping[Wire, Sequence[float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a readout circuit on the device graph.

    CZs are the thick edges, and their qubits show their first Clifford. Every other qubit shows
    the basis in which it is measured.

    Args:
        circuit: The circuit.
        connectivity: As for ``group_terms``. A name covers only the wires that get a gate; pass
            ``grouping.connectivity`` to see them all.
        positions: An (x, y) point for each wire, in place of the automatic layout.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Raises:
        ValueError: If the circuit does not fit the connectivity, ``positions`` lacks a wire, or
            over 500 wires come without positions.
        ImportError: If Matplotlib is not installed.

    Example:
        >>> ax = ht.plot_circuit(ht.diagonalize(["XX", "ZZ"], "line"))  # doctest: +SKIP
        >>> ax.figure.savefig("circuit.png")  # doctest: +SKIP
    """
    if not isinstance(circuit, ReadoutCircuit):
        raise TypeError(f"circuit must be a ReadoutCircuit, got {type(circuit).__name__}")
    device = resolve_connectivity(connectivity, circuit.wires)
    require_edges([circuit], device)
    points = _layout(device) if positions is None else _given_points(positions, device)
    span = np.ptp(points, axis=0) if len(points) else np.zeros(2)
    step = _spacing(points)
    inches = min(_EDGE_INCHES, _LARGEST_INCHES / (span.max() / step + 1))
    ax = _axes(ax, np.maximum((span / step + 1.4) * inches + (0, 0.4), (4, 1.4)))
    scale = inches / _EDGE_INCHES

    for edges, colour, width in ((device.edges, _GREY, 1.2), (circuit.edges, _BLUE, 5.0)):
        for ends in points[index_pairs(edges, device.wires)]:
            ax.plot(*ends.T, color=colour, linewidth=width * scale, zorder=1)
    cliffords, entangled = circuit.cliffords, {wire for edge in circuit.edges for wire in edge}
    faces = [_PALE_BLUE if wire in entangled else _PALE_GREY for wire in device.wires]
    rims = [_BLUE if wire in entangled else _GREY for wire in device.wires]
    ax.scatter(points[:, 0], points[:, 1], s=(27 * scale) ** 2, c=faces, edgecolors=rims, zorder=2)
    for wire, (x, y) in zip(device.wires, points, strict=True):
        name = cliffords.get(wire, "H")
        shown = name if wire in entangled else LETTERS[SENT_TO_X[NAMES.index(name)]]
        weight = "bold" if wire in entangled else "normal"
        ax.text(x, y, shown, ha="center", va="center_baseline", size=9 * scale, weight=weight)
        corner = 10 * scale, 11 * scale
        label = ax.annotate(str(wire), (x, y), corner, textcoords="offset points", size=8 * scale)
        label.set(color="#555555", bbox={"color": "white", "pad": 0})
        _show_literally(label)
    if len(points):
        low, high = points.min(axis=0) - 0.6 * step, points.max(axis=0) + 0.6 * step
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_title(f"CZ count {circuit.cz_count}, CZ depth {circuit.cz_depth}", size=10)
    ax.set_axis_off()
    return ax


def plot_shots(plan: Plan, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each circuit's share of a plan's shots, largest first, coloured by its CZ count.

    Args:
        plan: The plan, for one observable or for a list.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Raises:
        ImportError: If Matplotlib is not installed.

    Example:
        >>> ht.plot_shots(ht.plan_measurements({"XX": 1.0, "ZI": 0.5}))  # doctest: +SKIP
    """
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a Plan, got {type(plan).__name__}")
    ax = _axes(ax, (6.4, 3.6))
    from matplotlib import cm, colormaps, colors, ticker

    fragments = sorted(plan.fragments, key=lambda fragment: -fragment.share)
    counts = [fragment.circuit.cz_count for fragment in fragments]
    levels = max(counts, default=0) + 1
    palette = cm.ScalarMappable(
        colors.Normalize(-0.5, levels - 0.5), colormaps["viridis"].resampled(levels)
    )
    shares = [100 * fragment.share for fragment in fragments]
    width = 0.8 if len(shares) < _MOST_SEPARATE_BARS else 1.0
    ax.bar(range(1, len(shares) + 1), shares, width, color=palette.to_rgba(np.array(counts)))
    if shares and max(shares) > _LOGARITHMIC_RATIO * np.median(shares):
        ax.set_yscale("log")
    ax.set(xlabel="circuit, by share", ylabel="share of the shots (%)")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ticks = ticker.MaxNLocator(integer=True, min_n_ticks=1)
    ax.figure.colorbar(palette, ax=ax, label="CZs", ticks=ticks)
    return ax


def plot_error(
    shots: ArrayLike, errors: Mapping[str, ArrayLike], *, ax: "Axes | None" = None
) -> "Axes":
    """Draw errors against shots on logarithmic axes, where a noise floor shows as a plateau.

    Args:
        shots: The total numbers of shots.
        errors: For each label, one error for each number of shots, or a row of them from
            repeated runs. The mean of their absolute values is drawn, with its standard error.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Raises:
        ValueError: If the shots are not positive, or the errors do not match them.
        ImportError: If Matplotlib is not installed.

    Example:
        >>> ht.plot_error([100, 10_000], {"line": [0.11, 0.012]})  # doctest: +SKIP
    """
    budgets = np.asarray(shots, float)
    if budgets.ndim != 1 or not len(budgets) or not (budgets > 0).all():
        raise ValueError(f"shots must be a list of positive numbers, got {shots!r}")
    if not isinstance(errors, Mapping):
        raise TypeError(f"errors must map labels to errors, got {type(errors).__name__}")
    curves = {label: np.abs(np.asarray(values, float)) for label, values in errors.items()}
    for label, values in curves.items():
        if values.shape[:1] != budgets.shape or values.ndim > 2 or not values.size:
            raise ValueError(
                f"the errors of {label!r} have the shape {values.shape}; expected "
                f"({len(budgets)},) or ({len(budgets)}, runs)"
            )
    ax, handles = _axes(ax, (5.6, 4.0)), []
    for values in curves.values():
        runs = values.reshape(len(budgets), -1)
        bars = runs.std(axis=1, ddof=1) / np.sqrt(runs.shape[1]) if runs.shape[1] > 1 else None
        handles.append(ax.errorbar(budgets, runs.mean(axis=1), bars, marker="o", markersize=4))
    ax.set(xscale="log", yscale="log", xlabel="total shots", ylabel="error")
    ax.grid(alpha=0.3)
    for text, label in zip(ax.legend(handles, ["-"] * len(handles)).texts, curves, strict=True):
        text.set_text(str(label))
        _show_literally(text)
    return ax


def plot_curve(
    positions: Array,
    energies: Array,
    errors: Array,
    is_open: Array,
    ax: "Axes | None",
    label: str | None,
) -> "Axes":
    """What ``Surface.plot`` draws. Open points are marked, at the bottom if they lack a value."""
    ax, order = _axes(ax, (5.6, 4.0)), np.argsort(positions, kind="stable")
    has_energy = np.isfinite(energies)
    bars = np.where(has_energy, errors, np.nan)[order]
    ax.errorbar(positions[order], energies[order], bars, marker="o", ms=4, capsize=2, label=label)
    style: dict[str, Any] = {
        "linestyle": "",
        "marker": "x",
        "markersize": 9,
        "color": _RED,
        "zorder": 3,
    }
    if (rough := is_open & has_energy).any():
        ax.plot(positions[rough], energies[rough], label="not converged", **style)
    if (missing := positions[~has_energy]).size:
        style |= {"marker": "v", "transform": ax.get_xaxis_transform()}
        ax.plot(missing, np.full(len(missing), 0.03), label="no energy", **style)
        ax.update_datalim(np.column_stack([missing, missing]), updatey=False)
    ax.set(xlabel=ax.get_xlabel() or "position", ylabel=ax.get_ylabel() or "energy")
    ax.ticklabel_format(axis="y", useOffset=False)
    if label is not None or is_open.any():
        for text in ax.legend().texts:
            if text.get_text() == label:
                _show_literally(text)
    return ax


def _show_literally(text: "Text") -> None:
    """Keep a user's label from being read as a formula."""
    text.set(parse_math=False, usetex=False)


def _axes(ax: "Axes | None", size: Sequence[float] | Array) -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("pictures need Matplotlib: pip install 'pennylane-ht[plot]'") from error
    return pyplot.subplots(figsize=tuple(size), layout="constrained")[1]


def _given_points(positions: Mapping[Wire, Sequence[float]], device: Connectivity) -> Array:
    for wire in device.wires:
        if np.shape(positions.get(wire, ())) != (2,) or not np.isfinite(positions[wire]).all():
            raise ValueError(f"positions needs an (x, y) point for wire {wire!r}")
    return np.array([positions[wire] for wire in device.wires], float).reshape(-1, 2)


def _spacing(points: Array) -> float:
    """The usual distance from a point to the nearest other."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return 1.0
    return float(np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]))


def _layout(device: Connectivity) -> Array:
    """Points about one unit apart; the components stand side by side."""
    if len(device.wires) > MAX_LAID_OUT_WIRES:
        raise ValueError(
            f"{len(device.wires)} wires are beyond the automatic layout's limit of "
            f"{MAX_LAID_OUT_WIRES}; pass positions, or connectivity.restricted_to(wires)"
        )
    graph = nx.empty_graph(len(device.wires))
    graph.add_edges_from(index_pairs(device.edges, device.wires).tolist())
    points, left = np.zeros((len(graph), 2)), 0.0
    for part in map(sorted, nx.connected_components(graph)):
        placed = _connected_layout(nx.to_numpy_array(graph, part))
        points[part] = placed + np.array([left - placed[:, 0].min(), 0])
        left = points[part, 0].max() + 1
    return points


def _connected_layout(adjacency: Array) -> Array:
    """Kamada-Kawai, started from classical scaling so that a lattice is not folded."""
    count, graph = len(adjacency), nx.from_numpy_array(adjacency)
    if count == 1:
        return np.zeros((1, 2))
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ nx.floyd_warshall_numpy(graph) ** 2 @ centring / 2)
    start = (vectors * np.sqrt(np.abs(values)))[:, :-3:-1]
    start += np.random.default_rng(0).normal(0, 1e-3, start.shape)  # No two points may coincide.
    relaxed = nx.kamada_kawai_layout(graph, pos=dict(enumerate(start)))
    spots = np.array([complex(*point) for point in relaxed.values()])
    edges = (spots[:, None] - spots)[adjacency > 0]
    # A line or a square lattice is turned to lie along the axes.
    # Directions at right angles have the same fourth power.
    if abs(alignment := np.mean((edges / np.abs(edges)) ** 4)) > 0.5:
        spots *= np.exp(-0.25j * np.angle(alignment))
    points = np.column_stack([spots.real, spots.imag])
    # Mirror the points so that the first wire is at the top left.
    return points / _spacing(points) * np.where(points[0] * (1, -1) > 0, -1, 1)
