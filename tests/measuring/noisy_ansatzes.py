"""Circuits with noisy gates, and their exact values. Nothing here uses the package."""

from functools import cache
from itertools import product

import numpy as np
import pennylane as qml

from tests.oracles import dense

X, Y, Z = qml.X, qml.Y, qml.Z
ISING = -(Z(0) @ Z(1) + Z(1) @ Z(2) + X(0) + X(1) + X(2)) + 0.3 * Y(0) @ Y(2)
HEISENBERG = sum(P(k) @ P(k + 1) for k in range(3) for P in (X, Y, Z))


@cache
def hydrogen(bond=0.74):
    system = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, bond]]), unit="angstrom")
    terms = qml.qchem.molecular_hamiltonian(system)[0].pauli_rep
    return qml.pauli.PauliSentence(
        {word: float(np.real(c)) for word, c in terms.items()}
    ).operation()


def excitation(x):
    qml.BasisState(np.array([1, 1, 0, 0]), range(4))
    qml.DoubleExcitation(x[0], range(4))


def layers(x):
    for wire in range(3):
        qml.RY(x[wire], wire)
    qml.CNOT([0, 1])
    qml.CNOT([1, 2])
    qml.RX(x[3], 1)


def exact(ansatz, observable, x):
    return qml.QNode(lambda x: (ansatz(x), qml.expval(observable))[1], qml.device("default.qubit"))(
        x
    )


def depolarised(wires, rate):
    """The channel that leaves these wires maximally mixed with some chance."""
    words = ["".join(letters) for letters in product("IXYZ", repeat=len(wires))]
    chances = np.full(len(words), rate / len(words))
    chances[0] += 1 - rate
    return qml.QubitChannel(
        [dense({w: np.sqrt(p)}) for w, p in zip(words, chances, strict=True)], wires
    )


class NoisyGates(qml.devices.Device):
    """Each CNOT depolarises its wires at a rate, and each outcome is misread with two chances.

    It keeps its batches, and takes only tapes with shots. ``compiler`` rewrites their gates.
    """

    def __init__(self, wires, rate=0.01, flips=(0.0, 0.0), seed=0, compiler=list):
        super().__init__(wires=wires)
        self.rate, self.flips, self.compiler = rate, flips, compiler
        self.rng, self.jobs, self._known = np.random.default_rng(seed), [], {}

    def execute(self, circuits, execution_config=None):
        self.jobs.append(circuits)
        if self.tracker.active:
            self.tracker.update(batches=1, shots=sum(t.shots.total_shots for t in circuits))
        return tuple(self._sample(tape) for tape in circuits)

    def state(self, gates):
        n = len(self.wires)
        rho = np.zeros((2,) * 2 * n, complex)
        rho.flat[0] = 1
        for gate in (part for whole in self.compiler(gates) for part in _parts(whole)):
            rows, count = list(gate.wires), len(gate.wires)
            columns, u = [n + q for q in rows], gate.matrix().reshape((2,) * 2 * count)
            for axes, m in ((rows, u), (columns, u.conj())):
                rho = np.tensordot(m, rho, (list(range(count, 2 * count)), axes))
                rho = np.moveaxis(rho, range(count), axes)
            if gate.name == "CNOT":
                front = np.moveaxis(rho, rows + columns, range(4))
                mixed = np.multiply.outer(np.eye(4).reshape([2] * 4), np.einsum("abab...", front))
                rho = np.moveaxis(front + self.rate * (mixed / 4 - front), range(4), rows + columns)
        return rho.reshape(1 << n, -1)

    def _sample(self, tape):
        n, (up, down) = len(self.wires), self.flips
        key = tuple((g.name, g.wires, np.array(g.data, float).tobytes()) for g in tape.operations)
        if key not in self._known:
            self._known[key] = np.diagonal(self.state(tape.operations)).real.clip(0)
        chances, shots = self._known[key], tape.shots.total_shots
        bits = self.rng.choice(1 << n, shots, p=chances / chances.sum())[:, None]
        bits = bits >> np.arange(n)[::-1] & 1
        if up or down:
            bits ^= self.rng.random(bits.shape) < np.where(bits, down, up)
        results = tuple(m.process_samples(bits, self.wires) for m in tape.measurements)
        return results[0] if len(results) == 1 else results


def _parts(gate):
    if (len(gate.wires) == 1 and gate.has_matrix) or gate.name in ("CNOT", "CZ"):
        return [gate]
    return [part for own in gate.decomposition() for part in _parts(own)]


def is_reference(tape):
    """Whether all the angles of a tape that ran are next to zero."""
    angles = [g.data[0] for g in tape.operations if g.data and g.name != "BasisState"]
    return bool(np.all(np.abs(angles) < 1e-4))
