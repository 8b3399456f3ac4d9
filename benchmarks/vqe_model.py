"""The molecules of the VQE benchmark, with a fast model of their energies and shot noise."""

from collections.abc import Iterable
from functools import cache, cached_property
from typing import NamedTuple

import numba
import numpy as np
import pennylane as qml
from scipy import sparse
from scipy.optimize import minimize

from pennylane_ht.core.jit import Array


class Case(NamedTuple):
    """A chain of atoms at a spacing in Å, with some of the lowest orbitals frozen.

    It may zigzag at an angle in degrees.
    """

    atoms: tuple[str, ...]
    spacing: float
    frozen: int = 0
    angle: float = 180.0


CASES = {
    "H2 0.7 Å": Case(("H",) * 2, 0.7),
    "H4 1.0 Å": Case(("H",) * 4, 1.0),
    "H4 1.5 Å": Case(("H",) * 4, 1.5),
    "LiH 1.6 Å": Case(("Li", "H"), 1.6),
    "LiH 2.6 Å": Case(("Li", "H"), 2.6),
    "N2 1.1 Å": Case(("N", "N"), 1.1, frozen=2),
}


class Molecule:
    """PennyLane's Jordan-Wigner Hamiltonian in STO-3G, under all double and single excitations."""

    def __init__(self, case: Case) -> None:
        from pyscf import lib

        tilt, places = np.radians(180 - case.angle) / 2, range(len(case.atoms))
        steps = [[0.0, k % 2 * np.sin(tilt), k * np.cos(tilt)] for k in places]
        positions = case.spacing * np.array(steps)
        system = qml.qchem.Molecule(list(case.atoms), positions, unit="angstrom")
        self.electrons = system.n_electrons - 2 * case.frozen
        # PySCF's threads change the last digits from run to run, and with them the plans.
        with lib.with_omp_threads(1):
            self.hamiltonian, self.qubits = qml.qchem.molecular_hamiltonian(
                system,
                method="pyscf",
                active_electrons=self.electrons,
                active_orbitals=system.n_orbitals - case.frozen,
            )
        singles, doubles = qml.qchem.excitations(self.electrons, self.qubits)
        self.excitations: list[list[int]] = doubles + singles

    def qnode(self, seed: int) -> qml.QNode:
        """The energy by the angles, and perhaps another Hamiltonian, on ``lightning.qubit``."""
        bits = qml.qchem.hf_state(self.electrons, self.qubits)

        def circuit(angles: Array, hamiltonian: object = self.hamiltonian) -> object:
            qml.BasisState(bits, range(self.qubits))
            for k, wires in enumerate(self.excitations):
                gate = qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation
                gate(angles[k], wires)
            return qml.expval(hamiltonian)

        return qml.QNode(circuit, qml.device("lightning.qubit", wires=self.qubits, seed=seed))


class ExactModel:
    """The circuit's state among the determinants with its electron count and Sz = 0."""

    def __init__(self, molecule: Molecule) -> None:
        self.molecule, self.size = molecule, len(molecule.excitations)
        every, up = np.arange(1 << molecule.qubits), _mask(range(0, molecule.qubits, 2))
        counts = np.bitwise_count([every & up, every & ~up])
        # Wire k is bit k, so Hartree-Fock is the least of these and comes first.
        self.basis = every[(counts == molecule.electrons // 2).all(axis=0)]
        pairs = [self._pairs_of(wires) for wires in molecule.excitations]
        self._pairs = np.concatenate(pairs)
        self._starts = np.cumsum([0, *map(len, pairs)])
        self.matrix = self.columns(molecule.hamiltonian.pauli_rep)[self.basis]

    def _pairs_of(self, wires: list[int]) -> Array:
        """The positions of the determinants that a gate rotates from and to."""
        source = self.basis[self.basis & _mask(wires) == _mask(wires[: len(wires) // 2])]
        return np.searchsorted(self.basis, np.column_stack([source, source ^ _mask(wires)]))

    def columns(self, terms: qml.pauli.PauliSentence) -> sparse.csr_array:
        """The sector's columns of an operator, with the rows outside the sector too."""
        by_flip: dict[int, Array] = {}
        for word, coefficient in terms.items():
            x, z = (_mask(w for w, p in word.items() if p in letters) for letters in ("XY", "YZ"))
            signs = (-1.0) ** np.bitwise_count(self.basis & z)
            value = np.real(coefficient * 1j ** (x & z).bit_count())
            by_flip[x] = by_flip.get(x, 0) + value * signs
        rows = np.concatenate([self.basis ^ x for x in by_flip])
        columns = np.tile(np.arange(len(self.basis)), len(by_flip))
        shape = 1 << self.molecule.qubits, len(self.basis)
        return sparse.csr_array((np.concatenate(list(by_flip.values())), (rows, columns)), shape)

    def states(self, angles: Array) -> Array:
        """A column of amplitudes for each row of angles."""
        halves = np.ascontiguousarray(np.atleast_2d(angles).T) / 2
        return _rotated(np.cos(halves), np.sin(halves), self._pairs, self._starts, len(self.basis))

    def energies(self, angles: Array) -> Array:
        """The exact energy for each row of angles."""
        states = self.states(angles)
        return np.einsum("ij,ij->j", states, self.matrix @ states)

    def heights(self, angles: Array) -> Array:
        """How far each row of angles is above the minimum, in Ha."""
        return self.energies(angles) - self.lowest

    @cached_property
    def lowest(self) -> float:
        """The minimum of the ansatz that BFGS finds from Hartree-Fock."""
        return self.lowest_from(np.zeros(self.size))

    def lowest_from(self, start: Array) -> float:
        """The minimum that BFGS finds from some angles."""
        return float(minimize(self.energy_and_gradient, start, jac=True, tol=1e-7).fun)

    def energy_and_gradient(self, angles: Array) -> tuple[float, Array]:
        """By the adjoint method, since shifts would take minutes for N2."""
        state = self.states(angles)[:, 0]
        both, gradient = np.column_stack([state, self.matrix @ state]), np.empty(self.size)
        energy = state @ both[:, 1]
        for k in reversed(range(self.size)):
            source, target = self._pairs[self._starts[k] : self._starts[k + 1]].T
            a, b = both[source], both[target]
            cos, sin = np.cos(angles[k] / 2), np.sin(angles[k] / 2)
            gradient[k] = b[:, 0] @ a[:, 1] - a[:, 0] @ b[:, 1]
            both[source], both[target] = cos * a - sin * b, cos * b + sin * a
        return energy, gradient


class ShotModel:
    """What ``qml.transforms.split_non_commuting(shot_dist="weighted")`` measures.

    An energy is Gaussian, with the exact mean and variance of each group on the state.
    """

    def __init__(self, exact: ExactModel) -> None:
        self.exact = exact
        coefficients, operators = exact.molecule.hamiltonian.terms()
        words = [next(iter(operator.pauli_rep)) for operator in operators]
        self._constant = float(sum(c for c, w in zip(coefficients, words, strict=True) if not w))
        # The Hamiltonian itself stays without groups, as a user would hand it to this package.
        grouped = qml.dot(coefficients, operators, grouping_type="qwc")
        groups = [
            qml.pauli.PauliSentence({words[k]: float(coefficients[k]) for k in own if words[k]})
            for own in grouped.grouping_indices
            if any(words[k] for k in own)
        ]
        norms = np.array([np.abs(list(group.values())).sum() for group in groups])
        self._shares = norms / norms.sum()
        columns = [exact.columns(group) for group in groups]
        # A group does not conserve the electrons, so it is squared before it is cut to the sector.
        self._squares = sparse.vstack([(c.T @ c).reshape((1, -1)) for c in columns]).T.tocsc()
        blocks = [c[exact.basis] for c in columns]
        halves = [sparse.coo_array(sparse.triu(b) + sparse.triu(b, 1)) for b in blocks]
        self._entries = np.concatenate(
            [np.column_stack([np.full(h.nnz, k), h.row, h.col]) for k, h in enumerate(halves)]
        )
        self._values = np.concatenate([h.data for h in halves])
        self._kept: tuple[int, Array, Array] | None = None

    def shots_of_groups(self, shots: int) -> Array:
        """PennyLane rounds down, and gives what is left to the first groups."""
        each = np.floor(shots * self._shares).astype(int)
        each[: shots - each.sum()] += 1
        return each

    def moments(self, angles: Array, shots: int) -> tuple[Array, Array]:
        """The mean and variance for each row of angles. A group without a shot is left out."""
        states = self.exact.states(angles)
        if self._kept is None or self._kept[0] != shots:
            each = self.shots_of_groups(shots)
            weights = (each > 0) / np.maximum(each, 1)
            self._kept = shots, weights, (self._squares @ weights).reshape(len(states), -1)
        _, weights, squares = self._kept
        means = _group_means(states, self._entries, self._values, len(weights))
        variances = np.einsum("ij,ij->j", states, squares @ states) - weights @ means**2
        return self._constant + (weights > 0) @ means, np.maximum(variances, 0)

    def sample(self, angles: Array, shots: int, rng: np.random.Generator) -> Array:
        """A measured energy for each row of angles."""
        means, variances = self.moments(angles, shots)
        return means + np.sqrt(variances) * rng.standard_normal(len(means))

    def variances_of_one_shot(self, angles: Array) -> Array:
        """Shots times variance, with so many shots that their rounding does not matter."""
        return 10**12 * self.moments(angles, 10**12)[1]


@cache
def exact_model(name: str) -> ExactModel:
    """The model of a case, built once."""
    return ExactModel(Molecule(CASES[name]))


@cache
def shot_model(name: str) -> ShotModel:
    """The model of a case with shot noise, built once."""
    return ShotModel(exact_model(name))


def _mask(wires: Iterable[int]) -> int:
    return sum(1 << wire for wire in wires)


@numba.njit
def _rotated(cos: Array, sin: Array, pairs: Array, starts: Array, determinants: int) -> Array:
    states = np.zeros((determinants, cos.shape[1]))
    states[0] = 1
    for gate in range(len(cos)):
        for pair in range(starts[gate], starts[gate + 1]):
            source, target = pairs[pair, 0], pairs[pair, 1]
            for k in range(states.shape[1]):
                a, b = states[source, k], states[target, k]
                states[source, k] = cos[gate, k] * a + sin[gate, k] * b
                states[target, k] = cos[gate, k] * b - sin[gate, k] * a
    return states


@numba.njit
def _group_means(states: Array, entries: Array, values: Array, groups: int) -> Array:
    means = np.zeros((groups, states.shape[1]))
    for entry in range(len(values)):
        group, row, column = entries[entry, 0], entries[entry, 1], entries[entry, 2]
        value = values[entry]
        for k in range(states.shape[1]):
            means[group, k] += value * states[row, k] * states[column, k]
    return means
