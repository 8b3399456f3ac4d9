"""Wall time and memory of a decorated QNode on simulators, beside the plain QNode.

Run as ``python -m benchmarks.simulators``.
"""

import gc
import multiprocessing
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml

import pennylane_ht as ht
from benchmarks.report import Row, command_line, hardware, publish, table

GEOMETRIES = {  # Atoms, and their places along one axis in bohr.
    "H2": (["H", "H"], [0.0, 1.4]),
    "H4": (["H"] * 4, [0.0, 1.89, 3.78, 5.67]),
    "LiH": (["Li", "H"], [0.0, 3.02]),
}


class Model(NamedTuple):
    """A Hamiltonian, an ansatz, and angles near which it is run."""

    hamiltonian: qml.operation.Operator
    prepare: Callable[[np.ndarray], None]
    angles: np.ndarray


def molecule(name: str) -> Model:
    """PennyLane's Jordan-Wigner Hamiltonian under all single and double excitations."""
    symbols, places = GEOMETRIES[name]
    atoms = qml.qchem.Molecule(symbols, np.array([[0.0, 0.0, z] for z in places]))
    hamiltonian, qubits = qml.qchem.molecular_hamiltonian(atoms, method="pyscf")
    singles, doubles = qml.qchem.excitations(atoms.n_electrons, qubits)

    def prepare(angles: np.ndarray) -> None:
        qml.BasisState(qml.qchem.hf_state(atoms.n_electrons, qubits), range(qubits))
        for index, wires in enumerate(doubles + singles):
            (qml.DoubleExcitation if len(wires) == 4 else qml.SingleExcitation)(
                angles[index], wires
            )

    return Model(
        hamiltonian, prepare, np.random.default_rng(0).normal(0, 0.02, len(singles + doubles))
    )


def chain(qubits: int) -> Model:
    """A Heisenberg chain under two layers of rotations and CNOTs."""
    terms = (p(q) @ p(q + 1) for q in range(qubits - 1) for p in (qml.X, qml.Y, qml.Z))

    def prepare(angles: np.ndarray) -> None:
        for layer in range(2):
            for qubit in range(qubits):
                qml.RY(angles[layer * qubits + qubit], qubit)
            for qubit in range(layer, qubits - 1, 2):
                qml.CNOT([qubit, qubit + 1])

    return Model(qml.sum(*terms), prepare, np.random.default_rng(0).uniform(-1, 1, 2 * qubits))


def qnode_of(model: Model, device: str, shots: int, tailored: bool) -> qml.QNode:
    """The plain QNode has its qubit-wise groups stored, and as many shots in all."""
    observable = model.hamiltonian
    if not tailored:
        observable = qml.Hamiltonian(*observable.terms(), grouping_type="qwc")
        shots //= len(observable.grouping_indices)

    @qml.qnode(qml.device(device, wires=len(observable.wires), seed=0), shots=shots)
    def energy(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        model.prepare(angles)
        return qml.expval(observable)

    return ht.tailor_measurements(energy) if tailored else energy


def speed(name: str, model: Model, device: str, shots: int, gradient: bool, calls: int) -> Row:
    """The first call, and the mean of later ones at slightly different angles."""
    times = []
    for tailored in (False, True):
        qnode, rng = qnode_of(model, device, shots, tailored), np.random.default_rng(1)
        own = []
        for _ in range(1 + calls):
            angles = qml.numpy.array(model.angles + rng.normal(0, 0.005, len(model.angles)))
            start = time.perf_counter()
            (qml.grad(qnode) if gradient else qnode)(angles)
            own.append(time.perf_counter() - start)
            if len(own) == 1:  # A full collection takes as long as ten calls, whoever caused it.
                gc.collect()
        times.append((own[0], float(np.mean(own[1:]))))
    (_, plain), (first, later) = times
    case = f"{name} {'gradient' if gradient else 'energy'}"
    return _row(case, device, shots, (plain, later), first)


def layer_speed(batch: int | None, device: str, steps: int) -> Row:
    """Gradients of a small layer on new inputs, where tailoring has next to nothing to gain."""

    def circuit(inputs: np.ndarray, weights: np.ndarray) -> list[qml.measurements.ExpectationMP]:
        qml.AngleEmbedding(inputs, range(4))
        qml.BasicEntanglerLayers(weights, range(4))
        return [qml.expval(qml.Z(wire)) for wire in range(4)]

    plain = qml.QNode(circuit, qml.device(device, wires=4, seed=0), shots=1000)
    rng, times = np.random.default_rng(0), np.zeros((1 + steps, 2))
    qnodes, weights = (plain, ht.tailor_measurements(plain)), qml.numpy.ones((2, 4))
    for row in times:
        inputs = rng.uniform(0, 3, (batch, 4) if batch else 4)
        for column, qnode in enumerate(qnodes):
            start = time.perf_counter()
            qml.grad(lambda w, x=inputs, qnode=qnode: sum(qnode(x, w)).sum())(weights)
            row[column] = time.perf_counter() - start
    case = f"4-qubit layer, gradient for {batch or 1} input{'s' * bool(batch)}"
    return _row(case, device, 1000, times[1:].mean(axis=0), times[0, 1])


def _row(case: str, device: str, shots: int, means: Sequence[float], first: float) -> Row:
    plain, tailored = means
    return {
        "case": case,
        "device": device,
        "shots": shots,
        "plain, ms": 1e3 * plain,
        "tailored, ms": 1e3 * tailored,
        "times faster": plain / tailored,
        "first call, s": first,
    }


def peak_states(device: str, qubits: int, tailored: bool) -> float:
    """The peak memory of one energy in state vectors, beyond the plan. It needs Linux."""
    qnode_of(chain(4), device, 10_000, tailored)(chain(4).angles)
    model = chain(qubits)
    qnode = qnode_of(model, device, 10_000, tailored)
    if tailored:
        qml.specs(qnode, level="device")(model.angles)  # This plans, and simulates nothing.
    Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak so far.
    before = _peak_bytes()
    qnode(model.angles)
    return (_peak_bytes() - before) / (16 << qubits)


def _peak_bytes() -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def memory(device: str, qubits: int) -> Row:
    """Each peak is taken in a process of its own."""
    row: Row = {"device": device, "qubits": qubits}
    for name, tailored in (("plain", False), ("tailored", True)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row[f"{name}, state vectors"] = pool.submit(
                peak_states, device, qubits, tailored
            ).result()
    return row


def sections(quick: bool) -> Iterator[str]:
    """The machine, the table of speeds and that of memory."""
    yield hardware("pennylane-lightning")
    qnode_of(chain(4), "default.qubit", 100, True)(chain(4).angles)  # Load the kernels first.
    if quick:
        yield table([speed("H2", molecule("H2"), "default.qubit", 1000, False, 1)])
        yield table([layer_speed(2, "default.qubit", 1)])
        return
    lih, h4 = molecule("LiH"), molecule("H4")
    yield table(
        [
            speed("LiH", lih, "default.qubit", 100_000, False, 10),
            speed("LiH", lih, "lightning.qubit", 100_000, False, 10),
            speed("H4", h4, "default.mixed", 100_000, False, 2),
            speed("H4", h4, "lightning.qubit", 10_000, True, 2),
            speed("12-qubit chain", chain(12), "lightning.qubit", 10_000, False, 50),
            layer_speed(16, "default.qubit", 20),
            layer_speed(None, "default.qubit", 50),
            layer_speed(None, "lightning.qubit", 50),
        ]
    )
    yield table([memory(device, 22) for device in ("default.qubit", "lightning.qubit")])


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables, and save them."""
    options = command_line(__doc__).parse_args(argv)
    publish(options.output, "simulators", sections(options.quick))


if __name__ == "__main__":
    main()
