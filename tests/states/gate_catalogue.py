"""An example of every gate, template and wrapper on qubits that PennyLane exports."""

import inspect

import numpy as np
import pennylane as qml
from scipy.stats import ortho_group, unitary_group

# These are bases of other classes, are no gates, or do not run on a plain default.qubit. The last
# three come from qml.cond and qml.measure, which have tests of their own.
LEFT_OUT = {"Operator", "Operation", "SymbolicOp", "ScalarSymbolicOp", "CompositeOp", "FromBloq"}
LEFT_OUT |= {"SymbolicOp2", "Adjoint2", "Controlled2", "ControlledOp2", "SubroutineOp"}
LEFT_OUT |= {"Hermitian", "Projector", "SparseHamiltonian", "LinearCombination", "WireCut"}
LEFT_OUT |= {"DisplacementEmbedding", "SqueezingEmbedding", "Interferometer", "CVNeuralNetLayers"}
LEFT_OUT |= {"CVOperation", "CVObservable", "SumOfSlatersPrep"}
LEFT_OUT |= {"QubitDensityMatrix", "Conditional", "MidMeasure", "PauliMeasure"}


def exported_gates():
    """The classes, by name, but for channels and for gates on qutrits or modes."""
    found = [v for module in (qml, qml.ops, qml.templates) for v in vars(module).values()]
    return {
        kind.__name__: kind
        for kind in found
        if inspect.isclass(kind)
        and issubclass(kind, qml.operation.Operator)
        and not issubclass(kind, qml.operation.Channel)
        and not any(word in kind.__module__ for word in ("qutrit", ".cv"))
        and kind.__name__ not in LEFT_OUT
    }


def examples(rng):
    """For each name, a function that builds gates at large angles on some shuffled wires."""
    w = rng.permutation(10).tolist()

    def a(*shape):
        return rng.uniform(-9, 9, shape or None)

    def amplitudes(size):
        return unitary_group.rvs(size, random_state=rng)[0]

    def matrix(count):
        return unitary_group.rvs(2**count, random_state=rng)

    def block(weights, wires):
        qml.RY(weights[0], wires[0])
        qml.CRX(weights[1], wires)

    def step(time, angle, wires):
        qml.RX(time * angle, wires[0])
        qml.IsingZZ(time, wires)

    def swaps(index, wires, param=None):
        return qml.CRY(param, wires)

    def plain(kind):
        return lambda: [kind(*a(kind.num_params), wires=w[: kind.num_wires])]

    x, y, z = qml.X(w[0]), qml.Y(w[1]), qml.Z(w[2])
    mixed = qml.dot([0.6, -0.4, 0.3], [x @ y, qml.Z(w[0]), z])
    uneven = qml.dot([0.01, 0.01, 2.0], [qml.Z(w[0]), z, y])
    flip = qml.QubitUnitary(np.array([[0.6, 0.8], [0.8, -0.6]]), w[1])
    commuting = qml.Hamiltonian([0.6, -1.1], [x @ y, qml.Z(w[0]) @ qml.Z(w[1])])
    bits, data = np.array([1, 1, 0, 0]), [[0, 1], [1, 1], [1, 0], [0, 0]]
    excitations = {"s_wires": [w[:3]], "d_wires": [[w[:2], w[2:4]]]}
    iqp_wires = {"wires": w[:3]} if qml.__version__ >= "0.46" else {"num_wires": 3}
    tensors = [np.array([[0.6, 0], [0, 0.8]]), np.array([[0, 1.0], [1, 0]])]
    found = {
        name: plain(kind)
        for name, kind in exported_gates().items()
        if isinstance(kind.num_wires, int) and isinstance(kind.num_params, int)
    }
    return found | {
        "Adder": lambda: [qml.Adder(3, w[:3]), qml.Adder(1, w[:2], 3, w[2:4])],
        "Adjoint": lambda: [
            qml.adjoint(gate)
            for gate in (qml.Rot(*a(3), w[0]), qml.SX(w[1]), qml.Permute([w[1], w[2], w[0]], w[:3]))
        ],
        "AllSinglesDoubles": lambda: [qml.AllSinglesDoubles(a(2), w[:4], bits, [w[1:3]], [w[:4]])],
        "AmplitudeAmplification": lambda: [
            qml.AmplitudeAmplification(qml.RY(a(), w[0]) @ qml.H(w[1]), qml.CZ(w[:2]), 2)
        ],
        "AmplitudeEmbedding": lambda: [qml.AmplitudeEmbedding(a(3), w[:2], pad_with=0.4)],
        "AngleEmbedding": lambda: [qml.AngleEmbedding(a(2), w[:3], r) for r in "XY"],
        "ApproxTimeEvolution": lambda: [qml.ApproxTimeEvolution(mixed, a(), n) for n in (1, 2)],
        "AQFT": lambda: [qml.AQFT(order, w[:4]) for order in (1, 2)],
        "ArbitraryStatePreparation": lambda: [qml.ArbitraryStatePreparation(a(6), w[:2])],
        "ArbitraryUnitary": lambda: [qml.ArbitraryUnitary(a(15), w[:2])],
        "Barrier": lambda: [qml.Barrier(w[:2])],
        "BasicEntanglerLayers": lambda: [
            qml.BasicEntanglerLayers(a(1, 3), w[:3], gate) for gate in (qml.RX, qml.RY)
        ],
        "BasisEmbedding": lambda: [qml.BasisEmbedding(5, w[:3])],
        "BasisRotation": lambda: [
            qml.BasisRotation(w[:3], group.rvs(3, random_state=rng))
            for group in (unitary_group, ortho_group)
        ],
        "BasisState": lambda: [qml.BasisState(bits, w[:4]), qml.BasisState(1 - bits, w[:4])],
        "BBQRAM": lambda: [qml.BBQRAM([[1], [0]], w[:1], w[1:2], w[2:6])],
        "BlockEncode": lambda: [qml.BlockEncode(a(2, 2) / 20, w[:2])],
        "ChangeOpBasis": lambda: [qml.change_op_basis(g(w[0]), qml.RX(a(), w[0])) for g in _TURNS],
        "CommutingEvolution": lambda: [qml.CommutingEvolution(commuting, a())],
        "Controlled": lambda: [qml.ctrl(qml.prod(x, qml.RY(a(), w[1])), w[2])],
        "ControlledOp": lambda: [
            *(qml.ctrl(qml.RY(a(), w[0]), w[1:3], values) for values in ([0, 1], [1, 0])),
            qml.ctrl(qml.GlobalPhase(a()), w[0]),
            qml.ctrl(qml.exp(x @ y, 1j * a()), w[2]),
            qml.ctrl(qml.IsingXY(a(), w[:2]), w[2:4], work_wires=w[4:5]),
        ],
        "ControlledQubitUnitary": lambda: [qml.ControlledQubitUnitary(matrix(1), w[:3], [0, 1])],
        "ControlledSequence": lambda: [qml.ControlledSequence(qml.RX(a(), w[0]), w[1:3])],
        "CosineWindow": lambda: [qml.CosineWindow(w[:3])],
        "DiagonalQubitUnitary": lambda: [
            qml.DiagonalQubitUnitary(d, w[:2]) for d in (np.exp(1j * a(4)), [1.0, -1.0, 1.0, 1.0])
        ],
        "Evolution": lambda: [qml.evolve(h, a()) for h in (0.3 * x, 0.7 * x, commuting, mixed)],
        "Exp": lambda: [qml.exp(h, 1j * a()) for h in (x @ y, x @ z, commuting, mixed)],
        "FABLE": lambda: [qml.FABLE(a(2, 2) / 9, w[:3])],
        "FermionicDoubleExcitation": lambda: [
            qml.FermionicDoubleExcitation(a(), w[:cut], w[cut:5]) for cut in (2, 3)
        ],
        "FermionicSingleExcitation": lambda: [qml.FermionicSingleExcitation(a(), w[:3])],
        "FFFT": lambda: [qml.FFFT(w[:4])],
        "FFQRAM": lambda: [qml.FFQRAM(np.array([0.6, 0.8]), w[:3], ["01", "10"])],
        "FlipSign": lambda: [qml.FlipSign(n, w[:2]) for n in (1, 2)],
        "GateFabric": lambda: [qml.GateFabric(a(1, 1, 2), w[:4], bits, pi) for pi in (True, False)],
        "GlobalPhase": lambda: [qml.GlobalPhase(a()), qml.GlobalPhase(a(), w[0])],
        "GQSP": lambda: [qml.GQSP(qml.RX(a(), w[0]), a(3, 2), w[1])],
        "GroverOperator": lambda: [qml.GroverOperator(w[:3]), qml.GroverOperator(w[:4], w[4:5])],
        "HilbertSchmidt": lambda: [qml.HilbertSchmidt(qml.RZ(a(), w[1]), qml.H(w[0]))],
        "HybridQRAM": lambda: [qml.HybridQRAM(np.array(data)[:, :1], w[:2], w[2:3], w[3:8], 1)],
        "Identity": lambda: [qml.Identity(w[:2])],
        "Incrementer": lambda: [qml.Incrementer(w[:3])],
        "IntegerComparator": lambda: [
            qml.IntegerComparator(n, geq=geq, wires=w[:3]) for n in (1, 2) for geq in (True, False)
        ],
        "IQP": lambda: [qml.IQP(a(2), pattern=[[[0]], [[1, 2]]], **iqp_wires)],
        "IQPEmbedding": lambda: [qml.IQPEmbedding(a(3), w[:3], 2)],
        "kUpCCGSD": lambda: [qml.kUpCCGSD(a(1, 6), w[:4], init_state=bits)],
        "LocalHilbertSchmidt": lambda: [qml.LocalHilbertSchmidt(qml.RZ(a(), w[1]), qml.H(w[0]))],
        "MERA": lambda: [qml.MERA(w[:4], 2, block, 2, a(5, 2))],
        "ModExp": lambda: [qml.ModExp(w[:1], w[1:3], 3, 4, w[3:5])],
        "MottonenStatePreparation": lambda: [qml.MottonenStatePreparation(amplitudes(4), w[:2])],
        "MPS": lambda: [qml.MPS(w[:3], 2, block, 2, a(2, 2))],
        "MPSPrep": lambda: [qml.MPSPrep(tensors, w[:2], w[2:3])],
        "MultiControlledX": lambda: [
            *(qml.MultiControlledX(w[:4], values) for values in ([0, 1, 1], [1, 1, 0])),
            qml.MultiControlledX(w[:4], work_wires=w[4:5], work_wire_type="zeroed"),
        ],
        "MultiplexerStatePreparation": lambda: [
            qml.MultiplexerStatePreparation(amplitudes(4), w[:2])
        ],
        "Multiplier": lambda: [qml.Multiplier(3, w[:2], 4, w[2:4])],
        "MultiRZ": lambda: [qml.MultiRZ(a(), w[:count]) for count in (1, 3)],
        "OutAdder": lambda: [qml.OutAdder(w[:1], w[1:3], w[3:5])],
        "OutMultiplier": lambda: [qml.OutMultiplier(w[:1], w[1:3], w[3:5])],
        "OutPoly": lambda: [qml.OutPoly(f, [w[:2]], w[2:4]) for f in _POLYNOMIALS],
        "OutSquare": lambda: [qml.OutSquare(w[:2], w[2:4], w[4:8])],
        "PartialUnaryStatePreparation": lambda: [
            qml.PartialUnaryStatePreparation(np.array([0.6, 0.8]), w[:3], (1, 6), w[3:6])
        ],
        "ParticleConservingU1": lambda: [qml.ParticleConservingU1(a(1, 3, 2), w[:4], bits)],
        "ParticleConservingU2": lambda: [qml.ParticleConservingU2(a(1, 7), w[:4], bits)],
        "PauliRot": lambda: [qml.PauliRot(a(), word, w[:3]) for word in ("XYZ", "ZIX", "III")],
        "PCPhase": lambda: [qml.PCPhase(a(), dim, w[:2]) for dim in (1, 3)],
        "Permute": lambda: [qml.Permute([1, 0, 2], own) for own in ([0, 1, 2], [1, 2, 0])],
        "PhaseAdder": lambda: [qml.PhaseAdder(k, w[:2]) for k in (1, 3)],
        "Pow": lambda: [
            qml.pow(gate, power)
            for gate in (qml.RX(a(), w[0]), qml.RX(4.0, w[0]), qml.CRY(a(), w[:2]), qml.SWAP(w[:2]))
            for power in (2, -1, 0.5)
        ],
        "PrepSelPrep": lambda: [qml.PrepSelPrep(commuting, w[2:3])],
        "Prod": lambda: [
            *(qml.prod(g(w[0]), qml.RY(a(), w[0]), z) for g in _TURNS),
            qml.prod(qml.RZ(a(), w[0]), flip),
            qml.prod(qml.RZ(a(), w[0]), qml.BasisState(bits, w[:4])),
        ],
        "QAOAEmbedding": lambda: [qml.QAOAEmbedding(a(2), a(1, 3), w[:2], f) for f in "XY"],
        "QDrift": lambda: [qml.QDrift(uneven, a(), 1, seed) for seed in (1, 2, 3, 4, None)],
        "QFT": lambda: [qml.QFT(w[:3])],
        "QROM": lambda: [qml.QROM(data, w[:2], w[2:4], w[4:6])],
        "QROMStatePreparation": lambda: [
            qml.QROMStatePreparation(np.array([0.6, 0.8]), w[:1], w[1:3])
        ],
        "QSVT": lambda: [
            qml.QSVT(qml.RX(a(), w[0]), [qml.PCPhase(angle, 1, w[:1]) for angle in a(3)])
        ],
        "QuantumMonteCarlo": lambda: [
            qml.QuantumMonteCarlo(np.array([0.3, 0.7]), lambda i: 0.2 + i / 2, w[:2], w[2:4])
        ],
        "QuantumPhaseEstimation": lambda: [
            qml.QuantumPhaseEstimation(qml.RX(a(), w[0]), estimation_wires=w[1:3])
        ],
        "Qubitization": lambda: [qml.Qubitization(commuting, w[2:3])],
        "QubitUnitary": lambda: [qml.QubitUnitary(matrix(n), w[:n]) for n in (1, 2, 3)],
        "RandomLayers": lambda: [qml.RandomLayers(a(2, 3), w[:3], seed=s) for s in (1, 2, None)],
        "Reflection": lambda: [qml.Reflection(qml.RY(a(), w[0]) @ qml.H(w[1]), a())],
        "Select": lambda: [qml.Select([x, qml.RY(a(), w[0]), flip], w[2:4])],
        "SelectOnlyQRAM": lambda: [qml.SelectOnlyQRAM(data, w[:2], w[2:4])],
        "SelectPauliRot": lambda: [qml.SelectPauliRot(a(4), w[:2], w[2], axis) for axis in "XZ"],
        "SemiAdder": lambda: [qml.SemiAdder(w[:2], w[2:4], w[4:5])],
        "SignedOutMultiplier": lambda: [
            qml.SignedOutMultiplier(w[:2], w[2:4], w[4:6], w[6:10], True)
        ],
        "SignedOutSquare": lambda: [qml.SignedOutSquare(w[:2], w[2:4], w[4:9])],
        "SimplifiedTwoDesign": lambda: [qml.SimplifiedTwoDesign(a(3), a(1, 2, 2), w[:3])],
        "Snapshot": lambda: [qml.Snapshot()],
        "SpecialUnitary": lambda: [qml.SpecialUnitary(a(4**n - 1), w[:n]) for n in (1, 2)],
        "SProd": lambda: [qml.s_prod(phase, x @ y) for phase in (-1.0, 1j)],
        "StatePrep": lambda: [
            qml.StatePrep(amplitudes(4), w[:2]),
            qml.StatePrep(a(3), w[:2], pad_with=1.0),
        ],
        "StronglyEntanglingLayers": lambda: [
            qml.StronglyEntanglingLayers(a(1, 3, 3), w[:3], [1], g) for g in (qml.CNOT, qml.CZ)
        ],
        "Sum": lambda: [0.6 * x + 0.8 * qml.Z(w[0])],
        "Superposition": lambda: [
            qml.Superposition(np.array([0.6, 0.8]), [[0, 1], [1, 0]], w[:2], w[2])
        ],
        "TemporaryAND": lambda: [qml.TemporaryAND(w[:3], v) for v in ((1, 1), (0, 1))],
        "TrotterizedQfunc": lambda: [
            qml.TrotterizedQfunc(a(), a(), qfunc=step, n=2, order=2, wires=w[:2])
        ],
        "TrotterProduct": lambda: [qml.TrotterProduct(mixed, a(), 2, order) for order in (1, 2, 4)],
        "TTN": lambda: [qml.TTN(w[:4], 2, block, 2, a(3, 2))],
        "TwoLocalSwapNetwork": lambda: [qml.TwoLocalSwapNetwork(w[:3], swaps, a(3))],
        "UCCSD": lambda: [qml.UCCSD(a(2), w[:4], init_state=bits, **excitations)],
    }


_TURNS = qml.H, qml.S
_POLYNOMIALS = (lambda n: n * n), (lambda n: n + 1)
