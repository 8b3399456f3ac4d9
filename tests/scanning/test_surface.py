"""What a scan's result prints, draws, derives and saves."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from pennylane import X, Z

import pennylane_ht as ht
from tests.scanning.paths import tailored

pytestmark = pytest.mark.slow

SAMPLE = Path(__file__).parents[1] / "data" / "surface-1.json"
BONDS = np.linspace(0.7, 1.9, 9)


def morse(bond):
    return 0.2 * (1 - np.exp(-1.5 * (bond - 1.05))) ** 2 - 1


def diatomic(angle, bond):
    """Its minima lie on the Morse curve. It fails where the atoms are too far apart."""
    if bond > 2:
        raise ValueError("too far")
    qml.RY(angle, 0)
    return qml.expval(
        (morse(bond) + 0.3) * qml.I(0) - 0.3 * (np.cos(bond) * Z(0) + np.sin(bond) * X(0))
    )


@pytest.fixture(scope="module")
def surface():
    with pytest.warns(UserWarning, match="too far"):
        return ht.scan(tailored(diatomic), 0.5, [*BONDS, 2.1])


def test_the_table(surface):
    header, *rows, total = str(surface).splitlines()
    assert header.split() == ["point", "position", "energy", "error", "shots"]
    place, position, energy, error, shots = rows[2].split()
    assert (place, position, shots) == ("2", "1", f"{surface.minima[2].shots:,}")
    assert float(energy) == pytest.approx(surface.energies[2], abs=5e-5)
    assert float(error) == pytest.approx(surface.standard_errors[2], abs=5e-5)
    assert rows[-1].endswith("not converged: it raised ValueError: too far")
    assert total == f"9 of 10 converged in {surface.shots:,} shots"


def test_the_errors_of_the_minimum_and_the_depth_are_honest(surface):
    """Curves are drawn around the true one, with the covariance of a real scan."""
    rng, found = np.random.default_rng(0), []
    for noise in rng.multivariate_normal(np.zeros(9), surface.covariance[:9, :9], 40):
        drawn = dataclasses.replace(surface, energies=np.append(morse(BONDS) + noise, np.nan))
        (position, bar), (depth, depth_bar) = drawn.equilibrium(), drawn.difference(8)
        found.append([(position - 1.05) / bar, (depth - morse(1.9) - 1) / depth_bar])
    assert np.sqrt(np.mean(np.square(found), axis=0)) == pytest.approx([0.9, 0.9], abs=0.4)
    assert surface.equilibrium().value == pytest.approx(1.05, abs=0.03)


def lennard_jones(bond):
    return 0.2 * ((1.05 / bond) ** 4 - 1) ** 2 - 1


@pytest.mark.parametrize("curve", [morse, lennard_jones, lambda bond: np.cosh(bond - 1.05) - 2])
@pytest.mark.parametrize("step", [0.1, 0.25, 0.4])
def test_without_noise_the_errors_are_the_interpolations(surface, curve, step):
    bonds = 0.72 + step * np.arange(10)[::-1]
    exact = {"positions": bonds, "energies": curve(bonds), "covariance": np.zeros((10, 10))}
    exact = dataclasses.replace(surface, **exact)
    (position, bar), (depth, depth_bar) = exact.equilibrium(), exact.difference(0)
    assert abs(position - 1.05) < 2 * bar + 1e-4 and bar < step / 2
    assert abs(depth - curve(bonds[0]) - 1) < 2 * depth_bar + 1e-5


def test_a_far_point_gives_the_dissociation_energy(surface):
    bonds = np.append(BONDS, 10)
    exact = {"positions": bonds, "energies": morse(bonds), "covariance": 1e-6 * np.eye(10)}
    exact = dataclasses.replace(surface, **exact)
    assert exact.difference(-1) == pytest.approx((0.2, 1.4e-3), abs=4e-4)
    assert exact.equilibrium().standard_error < 0.02


def test_what_cannot_be_derived_is_refused(surface):
    with pytest.raises(ValueError, match="point 9 has no energy, as it raised"):
        surface.difference(9, 0)
    with pytest.raises(IndexError, match="no point 10"):
        surface.difference(0, 10)
    with pytest.raises(TypeError, match="by its index"):
        surface.difference(1.9)
    with pytest.raises(ValueError, match=r"lowest at its end, at 0\.7"):
        dataclasses.replace(surface, energies=np.append(BONDS, np.nan)).equilibrium()
    with pytest.raises(ValueError, match="at different positions"):
        dataclasses.replace(surface, positions=np.ones(10)).equilibrium()


def test_the_plot_has_bars_and_marks_what_has_not_converged(surface):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    causes = ("the budget ended", *surface.causes[1:])
    ax = dataclasses.replace(surface, causes=causes).plot(ax=figure.subplots(), label="$x^$")
    curve, _, (bars,) = ax.containers[0]
    assert np.array_equal(curve.get_ydata(), surface.energies, equal_nan=True)
    assert np.ptp(bars.get_segments()[3][:, 1]) == pytest.approx(2 * surface.standard_errors[3])
    marks = {line.get_label(): line.get_xdata().tolist() for line in ax.lines}
    assert (marks["not converged"], marks["no energy"]) == ([0.7], [2.1])
    assert ax.get_xlim()[1] > 2.1 and ax.get_ylim()[1] < -0.8
    figure.draw_without_rendering()


def test_a_saved_surface_is_whole(surface, tmp_path):
    surface.save(tmp_path / "surface.json")
    loaded = ht.Surface.load(tmp_path / "surface.json")
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(surface))
    assert loaded.equilibrium() == surface.equilibrium()


def test_version_1_opens():
    surface = ht.Surface.load(SAMPLE)
    assert surface.positions.tolist() == [0.8, 1.0, 1.2, 1.4, 2.1] and surface.x.shape == (5,)
    assert surface.energies[:4] == pytest.approx(morse(surface.positions[:4]), abs=0.02)
    assert surface.causes[3:] == ("", "it raised ValueError: too far")
    assert surface.minima[0].history and surface.standard_errors[4] == np.inf


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("energy", -2.0, "checksum"),
        ("energy", "low", "'energy' has the wrong type"),
        ("covariance", [1.0], r"'covariance' must hold numbers of the shape \(2,\)"),
        ("x", [[1.0], [2.0, 3.0]], "'x' must hold numbers"),
        ("history", [3], "is missing"),
        ("shots", 1.5, "'shots' has the wrong type"),
    ],
)
def test_a_damaged_file_is_refused(field, value, message, tmp_path):
    document = json.loads(SAMPLE.read_text())
    document["points"][1][field] = value
    (path := tmp_path / "damaged.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"not a valid surface file: .*{message}"):
        ht.Surface.load(path)
