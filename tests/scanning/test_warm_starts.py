"""Where the points of a scan start, as the QNode sees it, and when they start again."""

import numpy as np
import pennylane as qml
import pytest
from pennylane import X, Z

import pennylane_ht as ht
from tests.scanning.paths import (
    BONDS,
    assert_found,
    chain,
    encoded_excitations,
    energies_at,
    excitations,
    tailored,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:(scan|tailor_measurements)")]

FLIPS = [np.diag(signs) for signs in ([1, 1, 1], [1, -1, 1], [1, 1, -1], [-1, 1, 1], [1, -1, 1])]
SWAP = np.eye(3)[[0, 2, 1]]
TURN = np.array([[1, 0, 0], [0, 0.8, 0.6], [0, -0.6, 0.8]])


def scan_with_starts(function, hamiltonians, x0, **options):
    """The surface, and the first angles that each point was run at."""
    calls = []

    def watched(x, k):
        calls.append((k, np.array(x)))
        return function(x, hamiltonians[k])

    surface = ht.scan(tailored(watched, **options), x0, range(len(hamiltonians)))
    # All points are read before the first one runs.
    turn = next(n for n in range(1, len(calls)) if calls[n][0] < calls[n - 1][0])
    return surface, [next(x for own, x in calls[turn:] if own == k) for k in range(len(BONDS))]


def path(orbitals, mapping="jordan_wigner"):
    pairs = [chain(bond, own, mapping) for bond, own in zip(BONDS, orbitals, strict=True)]
    return [hamiltonian for hamiltonian, _ in pairs], np.array([lowest for _, lowest in pairs])


@pytest.mark.parametrize("mapping", ["jordan_wigner", "bravyi_kitaev", "parity"])
def test_changes_of_sign_are_undone_in_any_encoding(mapping):
    function = excitations if mapping == "jordan_wigner" else encoded_excitations(mapping)
    (hamiltonians, lowest), cache = path(FLIPS, mapping), ht.GroupingCache()
    surface, starts = scan_with_starts(function, hamiltonians, np.zeros(8), cache=cache)
    assert_found(surface, function, hamiltonians, lowest)
    heights = energies_at(function, starts, hamiltonians) - lowest
    assert heights[0] > 0.03 and (heights[1:] < 5e-3).all()
    # The last point's own angles would not have done.
    assert (energies_at(function, surface.x[:-1], hamiltonians[1:]) - lowest[1:]).max() > 0.01
    assert cache.searches == 1


def test_swapped_orbitals_are_swapped_back():
    hamiltonians, lowest = path([*FLIPS[:2], *(SWAP @ own for own in FLIPS[2:])])
    surface, starts = scan_with_starts(excitations, hamiltonians, np.zeros(8))
    assert_found(surface, excitations, hamiltonians, lowest)
    assert (energies_at(excitations, starts, hamiltonians) - lowest)[1:].max() < 5e-3
    assert surface.difference(2, 1).standard_error < 1.2e-3


def with_a_channel(x, hamiltonian):
    qml.BasisState(np.array([1, 1, 0, 0, 0, 0]), range(6))
    qml.PhaseFlip(0.0, 0)
    qml.DoubleExcitation(x[0], [0, 1, 2, 3])
    qml.DoubleExcitation(x[1], [0, 1, 4, 5])
    return qml.expval(hamiltonian)


def test_rotated_orbitals_share_no_shots():
    hamiltonians, lowest = path([None, None, TURN, TURN, TURN])
    surface = ht.scan(tailored(excitations), np.zeros(8), hamiltonians)
    assert_found(surface, excitations, hamiltonians, lowest)
    bars = [surface.difference(k + 1, k).standard_error for k in range(4)]
    assert bars[1] > 1.8e-3 and max(bars[0], *bars[2:]) < 1.2e-3


def test_without_a_guess_signs_are_undone_and_rotated_orbitals_start_afresh():
    hamiltonians, _ = path([*FLIPS[:4], TURN])
    device = qml.device("default.mixed", seed=0)
    surface, starts = scan_with_starts(with_a_channel, hamiltonians, np.zeros(2), device=device)
    gains = energies_at(with_a_channel, starts, hamiltonians, "default.mixed") - surface.energies
    assert surface.converged and (gains[1:4] < 8e-3).all() and not starts[4].any()


def test_the_angles_are_extrapolated_over_uneven_steps():
    turns = [0.5, 0.7, 0.9, 1.3, 1.5]
    hamiltonians = [-np.cos(turn) * Z(0) - np.sin(turn) * X(0) for turn in turns]

    def rotation(angle, hamiltonian):
        qml.RY(angle, 0)
        return qml.expval(hamiltonian)

    _, starts = scan_with_starts(rotation, hamiltonians, 0.0)
    assert starts[2:] == pytest.approx(turns[2:], abs=0.1)


def test_signs_pass_through_shifted_and_shared_angles():
    def circuit(x, hamiltonian):
        qml.RY(2 * x[0] - 0.7, "a")
        qml.RY(x[1] + 0.4, "b")
        qml.RY(x[1] + 0.4, "c")
        return qml.expval(hamiltonian)

    fields = [(0.5, 0.6), (-0.55, 0.6), (-0.6, -0.65), (0.65, -0.7), (0.7, 0.7)]
    hamiltonians = [
        a * X("a") + b * (X("b") + X("c")) - Z("a") - Z("b") - Z("c") for a, b in fields
    ]
    lowest = np.array([-np.hypot(1, a) - 2 * np.hypot(1, b) for a, b in fields])
    surface, starts = scan_with_starts(circuit, hamiltonians, np.zeros(2))
    assert_found(surface, circuit, hamiltonians, lowest)
    assert (energies_at(circuit, starts, hamiltonians) - lowest)[1:].max() < 0.01


def test_past_a_crossing_the_scan_starts_afresh():
    def product(x, field):
        qml.RY(x[0], 0)
        qml.RY(x[1], 1)
        return qml.expval(field * (Z(0) + Z(1)) - Z(0) @ Z(1) + 0.2 * (X(0) + X(1)))

    fields = [-0.2, -0.1, 0.1, 0.2]
    surface = ht.scan(tailored(product), [-np.pi / 2] * 2, fields, error=5e-3)
    angles = np.linspace(-np.pi, 0, 2000)
    cos, sin = np.cos(angles), np.sin(angles)
    lowest = np.array([(2 * field * cos - cos**2 + 0.4 * sin).min() for field in fields])
    assert_found(surface, product, fields, lowest, 5e-3)


def test_an_angle_that_is_not_linear_gets_its_scale_at_the_warm_start():
    def cubic(x, field):
        qml.RY(x**3 + x, 0)
        return qml.expval(field * X(0) + 0.4 * Z(0))

    fields = [-0.2, -0.1, 0.1, 0.15, 0.2]
    surface = ht.scan(tailored(cubic), 0.0, fields)
    assert_found(surface, cubic, fields, -np.hypot(fields, 0.4))
    assert surface.x[0] > 1.5 and surface.minima[1].history[-1].shots < 1e5


@pytest.mark.parametrize("device", ["default.qubit", "default.mixed"])
def test_a_point_above_its_neighbours_angles_is_done_again(device):
    def two_wells(x, tilt):
        """The well at pi / 2 is the higher one, and ends at a tilt of 2."""
        if device == "default.mixed":  # Only the measured energies can tell.
            qml.PhaseFlip(0.0, 0)
        qml.RY(x, 0)
        qml.RY(2 * x, 1)
        return qml.expval(tilt * X(0) + 0.5 * Z(1))

    tilts = np.array([1.0, 1.4, 1.8, 2.6])
    surface = ht.scan(
        tailored(two_wells, device=qml.device(device, seed=0)), 1.5, tilts, error=0.01
    )
    assert_found(surface, two_wells, tilts, -0.5 - tilts, 0.01, device)
    assert surface.minima[0].history[0].x > 1 and np.sin(surface.x[0]) < -0.9
