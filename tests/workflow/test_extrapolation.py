"""Tailoring beside noise, mitigation, batching and the metric tensor."""

import warnings

import numpy as np
import pennylane as qml
import pytest
from pennylane import numpy as pnp

import pennylane_ht as ht
from tests.workflow.circuits import (
    ANGLES,
    TERMS,
    ansatz,
    assert_same,
    energy_qnode,
    exact,
    exact_gradient,
    operator,
    tapes_of,
)

H = operator(TERMS)
BELL = qml.X(0) @ qml.X(1) - qml.Y(0) @ qml.Y(1) + qml.Z(0) @ qml.Z(1) - 7 * qml.I(0)
SCALES = [1, 3, 5]


def depolarise(op, **_):
    qml.DepolarizingChannel(0.03, op.wires[0])


def flip(measurement, **_):
    for wire in measurement.wires:
        qml.BitFlip(0.1, wire)


CZ_NOISE = qml.NoiseModel({qml.BooleanFn(lambda op: "CZ" in op.name): depolarise})
DECAY = 1 - 4 * 0.03 / 3  # Of a word that acts on wire 0 after a noisy CZ.
# The words XX and YY do so after each CZ, and ZZ only after each inverse.
FOLDED = [2 * DECAY**scale + DECAY ** (scale // 2) - 7 for scale in SCALES]
AT_ZERO = np.polyfit(SCALES, FOLDED, 2)[-1]


def bell(device=None, shots=None):
    @qml.qnode(device or qml.device("default.mixed", wires=2, seed=0), shots=shots)
    def circuit():
        qml.Hadamard(0)
        qml.CNOT([0, 1])
        return qml.expval(BELL)

    return circuit


def richardson(qnode):
    extrapolate = qml.noise.richardson_extrapolate
    return qml.noise.mitigate_with_zne(qnode, SCALES, qml.noise.fold_global, extrapolate)


def plain_circuit(shots=None):
    @qml.qnode(qml.device("default.qubit", wires=4, seed=0), shots=shots)
    def circuit(angles):
        ansatz(angles[:3])
        qml.RX(angles[3], 1)
        return qml.expval(H)

    return circuit


class TestMetricTensor:
    ANGLES = pnp.array([*ANGLES, 0.5])

    @pytest.mark.parametrize(
        "tensor",
        [
            qml.metric_tensor,
            qml.metric_tensor(approx="block-diag"),
            qml.adjoint_metric_tensor,
            qml.gradients.quantum_fisher,
        ],
    )
    def test_equals_that_of_the_plain_qnode(self, tensor):
        plain = plain_circuit()
        tailored = ht.tailor_measurements(plain).update(diff_method="parameter-shift")
        assert_same(tensor(tailored)(self.ANGLES), tensor(plain)(self.ANGLES))
        assert ht.tailor_measurements in tailored.compile_pipeline

    def test_with_shots(self):
        tailored = qml.set_shots(ht.tailor_measurements(plain_circuit()), 50_000)
        tensor = qml.metric_tensor(approx="block-diag")
        assert_same(tensor(tailored)(self.ANGLES), tensor(plain_circuit())(self.ANGLES), 0.01)

    def test_natural_gradient(self):
        optimiser, plain = qml.QNGOptimizer(0.1), plain_circuit()
        step = optimiser.step(ht.tailor_measurements(plain), self.ANGLES)
        assert_same(step, optimiser.step(plain, self.ANGLES))


class TestNoise:
    @pytest.mark.parametrize(("shots", "atol"), [(None, 1e-8), (200_000, 0.01)])
    def test_readout_gates_get_noise(self, shots, atol):
        noisy = qml.add_noise(ht.tailor_measurements(bell(shots=shots)), CZ_NOISE)
        assert noisy() == pytest.approx(1 + 2 * DECAY - 7, abs=atol)

    @pytest.mark.parametrize("place", ["qnode", "device"])
    def test_readout_noise_written_for_expval_still_applies(self, place):
        model = qml.NoiseModel({}, meas_map={qml.noise.meas_eq(qml.expval): flip})
        if place == "qnode":
            noisy = qml.add_noise(ht.tailor_measurements(bell(shots=50_000)), model)
        else:
            device = qml.add_noise(qml.device("default.mixed", wires=2, seed=0), model)
            noisy = ht.tailor_measurements(bell(device, 50_000))
        assert noisy() == pytest.approx(0.8 + 0.8 + 0.64 - 7, abs=0.03)

    def test_gradient_with_readout_noise_added_afterwards(self):
        model = qml.NoiseModel({}, meas_map={qml.noise.meas_eq(qml.expval): flip})
        plain = energy_qnode("default.mixed", 200_000)
        noisy = qml.add_noise(ht.tailor_measurements(plain, readout_errors=0.1), model)
        assert_same(qml.grad(noisy)(pnp.array(ANGLES), H), exact_gradient(TERMS), 0.04)

    @pytest.mark.parametrize(
        "earlier",
        [
            qml.add_noise(noise_model=CZ_NOISE),
            qml.noise.mitigate_with_zne(
                scale_factors=SCALES,
                folding=qml.noise.fold_global,
                extrapolate=qml.noise.richardson_extrapolate,
            ),
        ],
    )
    def test_wrong_order_is_reported(self, earlier):
        with pytest.warns(UserWarning, match="Apply tailor_measurements first"):
            ht.tailor_measurements(earlier(bell()))


class TestZeroNoiseExtrapolation:
    @staticmethod
    def noisy(shots):
        return bell(qml.add_noise(qml.device("default.mixed", wires=2, seed=0), CZ_NOISE), shots)

    @pytest.mark.parametrize(("shots", "atol"), [(None, 1e-8), (400_000, 0.02)])
    def test_whole_energies_are_extrapolated(self, shots, atol):
        seen = []

        def extrapolate(scales, energies):
            seen.extend(energies)
            return qml.noise.richardson_extrapolate(scales, energies)

        tailored = ht.tailor_measurements(self.noisy(shots))
        value = qml.noise.mitigate_with_zne(tailored, SCALES, qml.noise.fold_global, extrapolate)()
        assert seen == pytest.approx(FOLDED, abs=atol)
        assert value == pytest.approx(AT_ZERO, abs=atol)

    def test_cz_errors_are_not_corrected_twice(self):
        grouping = ht.group_terms(BELL, "line")
        noise = ht.Noise(cz=0.03)
        tailored = ht.tailor_measurements(self.noisy(None), grouping=grouping, noise=noise)
        corrected = tailored()
        assert richardson(tailored)() == pytest.approx(AT_ZERO)
        assert tailored() == corrected > FOLDED[0] + 0.05

    def test_steps_in_between_see_only_the_circuit(self):
        seen = set()

        def record(op):
            seen.add(op.name)
            return False

        gates = {"Hadamard", "CNOT", "CZ", "S", "GlobalPhase"}
        model = qml.NoiseModel({qml.BooleanFn(record): depolarise})
        with warnings.catch_warnings(action="error"):
            compiled = qml.decompose(ht.tailor_measurements(self.noisy(None)), gate_set=gates)
            assert richardson(qml.add_noise(compiled, model))() == pytest.approx(AT_ZERO)
        assert "CZ" in seen and seen <= gates

    def test_extrapolating_twice(self):
        inner = [2 * DECAY ** (a * b) + DECAY ** (a * b // 2) - 7 for a in SCALES for b in SCALES]
        expected = np.polyfit(SCALES, np.polyfit(SCALES, np.reshape(inner, (3, 3)), 2)[-1], 2)[-1]
        tailored = ht.tailor_measurements(self.noisy(None))
        assert richardson(richardson(tailored))() == pytest.approx(expected)

    def test_another_device_afterwards(self):
        mitigated = richardson(ht.tailor_measurements(bell()))
        assert mitigated.update(device=self.noisy(None).device)() == pytest.approx(AT_ZERO)

    def test_exponential_fit(self):
        mitigated = qml.noise.mitigate_with_zne(
            ht.tailor_measurements(self.noisy(None)),
            SCALES,
            qml.noise.fold_global,
            qml.noise.exponential_extrapolate,
            extrapolate_kwargs={"asymptote": -7.0},
            reps_per_factor=2,
        )
        expected = np.exp(np.polyfit(SCALES, np.log(np.add(FOLDED, 7)), 1)[-1]) - 7
        assert mitigated() == pytest.approx(expected, abs=1e-5)

    def test_readout_gates_are_folded(self):
        tailored = ht.tailor_measurements(bell(shots=100))
        mitigated = qml.noise.mitigate_with_zne(
            tailored, SCALES, qml.noise.fold_global, qml.noise.richardson_extrapolate
        )
        tapes = tapes_of(mitigated)
        assert [sum("CZ" in op.name for op in tape.operations) for tape in tapes] == SCALES
        assert len(tailored.compile_pipeline) == 1

    def test_noise_added_afterwards(self):
        mitigated = qml.noise.mitigate_with_zne(
            ht.tailor_measurements(bell()),
            SCALES,
            qml.noise.fold_global,
            qml.noise.richardson_extrapolate,
        )
        assert qml.add_noise(mitigated, CZ_NOISE)() == pytest.approx(AT_ZERO)

    @pytest.mark.slow
    @pytest.mark.parametrize(("shots", "atol"), [(None, 1e-7), (200_000, 0.05)])
    def test_gradient(self, shots, atol):
        mitigated = qml.noise.mitigate_with_zne(
            ht.tailor_measurements(energy_qnode(shots=shots)),
            [1, 3],
            qml.noise.fold_global,
            qml.noise.richardson_extrapolate,
        )
        assert_same(qml.grad(mitigated)(pnp.array(ANGLES), H), exact_gradient(TERMS), atol)

    def test_on_tapes(self):
        tape = qml.workflow.construct_tape(energy_qnode(shots=200_000))(ANGLES, H)
        zne = qml.noise.mitigate_with_zne(
            scale_factors=[1, 3],
            folding=qml.noise.fold_global,
            extrapolate=qml.noise.richardson_extrapolate,
        )
        tapes, combine = (ht.tailor_measurements + zne)([tape])
        (value,) = combine(qml.execute(tapes, qml.device("default.qubit", seed=0)))
        assert_same(value, exact(TERMS), 0.04)


@pytest.mark.parametrize("size", [4, 8])
@pytest.mark.parametrize("batching", [qml.batch_params, qml.transforms.broadcast_expand])
def test_batching_afterwards(batching, size):
    @qml.qnode(qml.device("default.qubit", seed=0), shots=50_000)
    def plain(angles):
        qml.RY(angles, 0)
        return qml.expval(H)

    angles = pnp.linspace(0, 3, size)
    assert_same(batching(ht.tailor_measurements(plain))(angles), plain(angles), 0.06)
