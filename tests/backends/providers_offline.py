"""Stand-ins for the providers' services, and a circuit whose exact means are known."""

import json
import socket
from unittest.mock import Mock

import numpy as np
import pennylane as qml
import pytest

import pennylane_ht as ht
from pennylane_ht.estimation.schedule import Experiment, Readout

ARN = "arn:aws:braket:test-1::device/qpu/test/chip"
PROGRAM, PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """Fail before anything can look for credentials or a service."""
    refuse = Mock(side_effect=AssertionError("a test tried to go online"))
    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    try:
        import boto3
    except ImportError:
        return
    monkeypatch.setattr(boto3, "Session", refuse)
    monkeypatch.setattr(boto3, "client", refuse)


def ansatz(wires, angle=0.4):
    a, b, c = wires[:3]
    return [
        qml.RY(angle, [a]),
        qml.RX(2.1, [b]),
        qml.CNOT([a, b]),
        qml.RY(1.0, [c]),
        qml.CRZ(0.7, [b, c]),
    ]


def experiment(wires, shots=(3000, 2000, 1500), angle=0.4, operations=None):
    """Three readouts of all Z-words, one of them with a CZ."""
    a, b, c = wires[:3]
    circuits = [
        ht.ReadoutCircuit(),
        ht.ReadoutCircuit({a: "I", b: "S", c: "HSH"}, [(a, b)]),
        ht.ReadoutCircuit({b: "S", c: "I"}),
    ]
    supports = np.array(list(np.ndindex(*[2] * len(wires)))[1:], bool)
    readouts = [Readout(c, n, supports) for c, n in zip(circuits, shots, strict=False)]
    gates = ansatz(wires, angle) if operations is None else operations
    return Experiment(gates, tuple(wires), readouts)


def exact_means(experiment):
    """From the dense matrix of each circuit."""
    wires, means = qml.wires.Wires(list(experiment.wires)), []
    outcomes = np.array(list(np.ndindex(*[2] * len(wires))))
    for readout in experiment.readouts:
        tape = qml.tape.QuantumScript([*experiment.operations, *readout.operations()])
        chances = np.abs(qml.matrix(tape, wire_order=wires)[:, 0]) ** 2
        means += list(chances @ (1 - 2 * (outcomes @ readout.supports.T % 2)))
    return np.array(means)


def line(qubits):
    """A noiseless Qiskit backend whose qubits form a line."""
    from qiskit.providers.fake_provider import GenericBackendV2

    edges = [[q + d, q + 1 - d] for q in range(qubits - 1) for d in (0, 1)]
    return GenericBackendV2(qubits, coupling_map=edges, noise_info=False, seed=0)


def spy(monkeypatch, primitive):
    """Record the PUBs and the options of each job of an IBM primitive, and let it run."""
    jobs, run = [], primitive.run

    def recorded(self, pubs, **kwargs):
        jobs.append(Mock(pubs=list(pubs), options=self.options))
        return run(self, pubs, **kwargs)

    monkeypatch.setattr(primitive, "run", recorded)
    return jobs


class BraketService:
    """Takes the place of the boto3 client: it enforces a chip's limits, and simulates its tasks."""

    def __init__(self, qubits=(0, 1, 2), shots=(1, 100_000), natives=("prx", "cz"), sets=None):
        self.qubits, self.shots, self.natives, self.sets = qubits, shots, natives, sets
        self.tasks, self.results, self.batches = [], {}, 0
        self.fails, self.refuses = (lambda number: False), (lambda number: False)

    def get_device(self, deviceArn):
        line = {str(a): [str(b) for b in self.qubits if abs(a - b) == 1] for a in self.qubits}
        actions = {
            PROGRAM: {
                "actionType": PROGRAM,
                "version": ["1"],
                "supportedOperations": ["i", "x", "h", "s", "v", "rx", "ry", "rz", "cnot", "cz"],
                "supportedPragmas": ["verbatim"],
                "supportedResultTypes": [
                    {"name": name, "observables": ["x", "y", "z", "h", "i"], "minShots": 1}
                    | {"maxShots": 10**6}
                    for name in ("Sample", "Expectation", "Variance", "Probability")
                ],
            }
        }
        if self.sets:
            actions[PROGRAM_SET] = {"actionType": PROGRAM_SET, "version": ["1"], **self.sets}
        header = {"name": "braket.device_schema.iqm.iqm_device_capabilities", "version": "1"}
        capabilities = {
            "braketSchemaHeader": header,
            "service": {"executionWindows": [], "shotsRange": self.shots},
            "action": actions,
            "paradigm": {
                "qubitCount": len(self.qubits),
                "nativeGateSet": self.natives,
                "connectivity": {"fullyConnected": False, "connectivityGraph": line},
            },
            "deviceParameters": {},
        }
        text = json.dumps(capabilities)
        return {"deviceName": "chip", "deviceType": "QPU", "deviceCapabilities": text}

    def create_quantum_task(self, action, shots, **_):
        from braket.default_simulator import StateVectorSimulator
        from braket.schema_common import BraketSchemaBase

        if self.refuses(len(self.tasks)):
            raise RuntimeError("quota exceeded")
        program = BraketSchemaBase.parse_raw_schema(action)
        programs = getattr(program, "programs", [program])
        if programs[0] is not program:
            assert len(programs) <= self.sets["maximumExecutables"]
            assert self.sets.get("minimumTotalShots", 1) <= shots <= self.sets["maximumTotalShots"]
        assert shots % len(programs) == 0
        assert self.shots[0] <= shots // len(programs) <= self.shots[1]
        arn, failed = f"task-{len(self.tasks)}", self.fails(len(self.tasks))
        self.tasks.append(Mock(shots=shots, sources=[p.source for p in programs]))
        self.results[arn] = None if failed else StateVectorSimulator().run(program, shots=shots)
        return {"quantumTaskArn": arn}

    def get_quantum_task(self, quantumTaskArn, **_):
        status = "FAILED" if self.results[quantumTaskArn] is None else "COMPLETED"
        where = {"outputS3Bucket": "bucket", "outputS3Directory": quantumTaskArn}
        action = {"actionMetadata": {"actionType": PROGRAM}}
        return {"quantumTaskArn": quantumTaskArn, "status": status, **action, **where}

    def device(self, monkeypatch, wires=3, **options):
        """The plugin's real device, on a session that holds no credentials and no real client."""
        pytest.importorskip("braket.pennylane_plugin")
        from braket.aws import AwsSession
        from braket.tasks import GateModelQuantumTaskResult

        service = self

        class Session(AwsSession):
            region = "test-1"

            def __init__(self):
                self.braket_client = service

            def add_braket_user_agent(self, user_agent):
                pass

            def retrieve_s3_object_body(self, bucket, key):
                result = service.results[key.partition("/")[0]]
                if getattr(result, "resultTypes", None):  # The service fills in their values.
                    result.resultTypes = GateModelQuantumTaskResult.from_object(result).result_types
                return result.json(encoder=lambda array: array.tolist())

        def for_a_batch(session, *args, **kwargs):
            service.batches += 1
            return session

        monkeypatch.setattr(AwsSession, "copy_session", for_a_batch)
        return qml.device(
            "braket.aws.qubit",
            wires=wires,
            device_arn=ARN,
            s3_destination_folder=("bucket", "tasks"),
            aws_session=Session(),
            poll_interval_seconds=0.001,
            **{"max_parallel": 1, **options},
        )
