"""The result of a scan, and what can be read from it."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pennylane_ht.core.jit import Array
from pennylane_ht.core.operators import value_of
from pennylane_ht.core.storage import FilePath
from pennylane_ht.estimation.estimate import Estimate
from pennylane_ht.optimisation.run import Minimum
from pennylane_ht.plotting import plot_curve
from pennylane_ht.scanning.equilibrium import Equilibrium, equilibrium_of
from pennylane_ht.scanning.file import load_fields, save_fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Position(NamedTuple):
    """A place on the curve, with its standard error."""

    value: float
    standard_error: float


@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """The result of ``scan``. It prints as a table.

    Attributes:
        positions: A number for each point, such as its bond length.
        energies: The pooled estimates of the ansatz's minima. A point that has none has NaN.
        covariance: Theirs, from the shots, the angles and the pooling. Neighbours are strongly
            correlated, so a difference is far more precise than the error bars suggest.
        minima: For each point, a result like that of ``minimize``. Its ``energy`` is the unpooled,
            unbiased one of its angles. Its ``converged`` is the verdict on the pooled energy.
        causes: For each point, why it has not converged. The text is empty if it has.
    """

    positions: Array
    energies: Array
    covariance: Array
    minima: tuple[Minimum, ...]
    causes: tuple[str, ...]

    @property
    def standard_errors(self) -> Array:
        """Those of the energies. A point that has no energy has an infinite one."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def x(self) -> Array:
        """A row of angles for each point's own Hamiltonian. It is NaN if no step was taken."""
        return np.array([value_of(minimum.x) for minimum in self.minima], float)

    @property
    def shots(self) -> int:
        """All that were spent."""
        return sum(minimum.shots for minimum in self.minima)

    @property
    def converged(self) -> bool:
        """Whether every point has reached the error that was asked for."""
        return not any(self.causes)

    def difference(self, point: int, other: int | None = None) -> Estimate:
        """The energy of a point less that of another, with its standard error.

        Args:
            point: Its index.
            other: The other's index. By default the curve's minimum takes its place, so that
                ``difference(-1)`` is the dissociation energy of a scan that ends far apart.

        Raises:
            IndexError: If there is no such point.
            ValueError: If a point has no energy, or as for ``equilibrium``.
        """
        first = self._measured(point)
        if other is None:
            lowest, doubt, draws = self._equilibrium
            value = self.energies[first] - lowest[1]
            variance = np.mean((draws[:, 2 + first] - draws[:, 1] - value) ** 2) + doubt[1] ** 2
        else:
            both, signs = [first, self._measured(other)], np.array([1, -1])
            value = self.energies[both] @ signs
            variance = signs @ self.covariance[np.ix_(both, both)] @ signs
        return Estimate(float(value), float(np.sqrt(max(variance, 0))))

    def equilibrium(self) -> Position:
        """The position of the curve's minimum, as a pair of ``value`` and ``standard_error``.

        The curve is a spline through the energies, whose own error is allowed for.

        Raises:
            ValueError: If the curve is lowest at an end, has fewer than four energies, or has two
                at one position.
        """
        lowest, doubt, draws = self._equilibrium
        variance = np.mean((draws[:, 0] - lowest[0]) ** 2) + doubt[0] ** 2
        return Position(float(lowest[0]), float(np.sqrt(variance)))

    def plot(self, *, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
        """Draw the energies with their error bars, and mark the points that have not converged.

        Args:
            ax: Matplotlib axes to draw on. By default those of a new figure.
            label: The curve's name in a legend.

        Raises:
            ImportError: If Matplotlib is not installed.
        """
        is_open = np.array([bool(cause) for cause in self.causes])
        return plot_curve(self.positions, self.energies, self.standard_errors, is_open, ax, label)

    def save(self, path: FilePath) -> None:
        """Write it to a JSON file, which ``Surface.load`` reads."""
        save_fields(path, self.positions, self.energies, self.covariance, self.minima, self.causes)

    @classmethod
    def load(cls, path: FilePath) -> "Surface":
        """Read a file that ``save`` wrote. Its angles are NumPy's.

        Raises:
            ValueError: If the file is damaged, or of another kind or a later version.
        """
        return cls(*load_fields(path))

    def __repr__(self) -> str:
        errors = self.standard_errors
        smallest = errors[np.isfinite(errors) & (errors > 0)].min(initial=0.1)
        digits = max(int(1 - np.floor(np.log10(smallest))), 2)
        rows = [["point", "position", "energy", "error", "shots"]]
        for place, minimum in enumerate(self.minima):
            numbers = (f"{own[place]:.{digits}f}" for own in (self.energies, errors))
            rows.append([str(place), f"{self.positions[place]:g}", *numbers, f"{minimum.shots:,}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        notes = ["", *(cause and f"  not converged: {cause}" for cause in self.causes)]
        lines = [
            "  ".join(map(str.rjust, row, widths)) + note
            for row, note in zip(rows, notes, strict=True)
        ]
        done = self.causes.count("")
        return "\n".join([*lines, f"{done} of {len(lines) - 1} converged in {self.shots:,} shots"])

    @cached_property
    def _equilibrium(self) -> Equilibrium:
        return equilibrium_of(self.positions, self.energies, self.covariance)

    def _measured(self, point: int) -> int:
        count = len(self.energies)
        if not isinstance(point, Integral):
            raise TypeError(
                f"a point is named by its index, not by its position; got {point!r:.80}"
            )
        if not -count <= point < count:
            raise IndexError(f"there is no point {point} among {count}")
        if np.isnan(self.energies[point]):
            raise ValueError(f"point {point} has no energy, as {self.causes[point]}")
        return int(point) % count
