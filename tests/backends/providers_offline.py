"""Stand-ins for the providers' services, and a circuit whose exact means are known."""

import json
import socket
from types import SimpleNamespace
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


def shots_of(job):
    """Those of each PUB of a Sampler's job, with all rows of its table."""
    return [shots * (1 if table is None else len(table)) for _, table, shots in job.pubs]


def bell_energy(device, shots=2000, **options):
    """A decorated QNode of one angle, whose readouts get unequal shots."""
    X, Y, Z = qml.X, qml.Y, qml.Z

    def circuit(angle):
        qml.RY(angle, 0)
        qml.CNOT([0, 1])
        return qml.expval(X(0) @ X(1) + 0.5 * Z(0) + 0.2 * Y(0) @ Y(1))

    return ht.tailor_measurements(qml.QNode(circuit, device, shots=shots), "none", **options)


def exact_bell_energy(angle):
    return 0.8 * np.sin(angle) + 0.5 * np.cos(angle)


class IBMService:
    """Keeps the Sampler's jobs by id and by tag, and takes only one number of shots in each.

    ``reached`` hears of each stage of a job, with the job's number.
    """

    def __init__(self):
        self.tasks, self.reached = [], lambda stage, number: None

    def device(self, monkeypatch, wires=2, backend=None, **options):
        pytest.importorskip("pennylane_qiskit")
        from qiskit_aer import AerSimulator
        from qiskit_ibm_runtime import SamplerV2

        run = getattr(SamplerV2.run, "local", SamplerV2.run)

        def submit(sampler, pubs):
            assert len({shots for _, _, shots in pubs}) == 1
            self.reached("sending", number := len(self.tasks))
            result, tags = run(sampler, pubs).result(), sampler.options.environment.job_tags
            shots = sum(shots_of(Mock(pubs=pubs)))
            self.tasks.append(SimpleNamespace(result=result, tags=tags or [], shots=shots))
            self.reached("accepted", number)
            return self.job(f"job-{number}")

        submit.local = run
        monkeypatch.setattr(SamplerV2, "run", submit)
        backend = backend or AerSimulator()
        monkeypatch.setattr(backend, "service", self, raising=False)
        options = {"resilience_level": 0} | options
        return qml.device("qiskit.remote", wires=wires, backend=backend, **options)

    def job(self, name):
        from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

        if (number := int(name.partition("-")[2])) >= len(self.tasks):
            raise RuntimeJobNotFound(name)

        def result():
            self.reached("queued", number)
            return self.tasks[number].result

        return Mock(job_id=lambda: name, result=result)

    def jobs(self, job_tags):
        found = (k for k, task in enumerate(self.tasks) if set(job_tags) <= set(task.tags))
        return [self.job(f"job-{number}") for number in found]


class BatchingDevice(qml.devices.QubitDevice):
    """A plugin of the older kind, which sends a batch as one job."""

    name = short_name = "batching"
    pennylane_requires, version, author = ">=0.40", "1", ""
    operations = frozenset({"RX", "RY", "RZ", "Hadamard", "S", "PauliX", "CNOT"})

    def __init__(self, wires, error_mitigation=None):
        super().__init__(wires)
        self.error_mitigation, self.sent = error_mitigation, []

    def apply(self, operations, **_):
        raise AssertionError("a circuit was sent on its own")

    def batch_execute(self, circuits, **_):
        self.sent.append([tape.shots.total_shots for tape in circuits])
        return qml.device("default.qubit", wires=self.wires).execute(circuits)


class BraketService:
    """Takes the place of the boto3 client: it enforces a chip's limits, and simulates its tasks.

    ``fails``, ``refuses`` and ``waits`` take a task's number, and ``fails_in_set`` also a place.
    """

    def __init__(self, qubits=(0, 1, 2), shots=(1, 100_000), natives=("prx", "cz"), sets=None):
        self.qubits, self.shots, self.natives, self.sets = qubits, shots, natives, sets
        self.tasks, self.cancelled, self.batches = [], [], 0
        self.fails = self.refuses = self.waits = self.fails_in_set = lambda *_: False
        self.reached, self.is_retryable = (lambda stage, number: None), True
        self.maker, self.shot_price = "iqm", None
        self.gates = ["i", "x", "h", "s", "v", "rx", "ry", "rz", "cnot", "cz"]

    def get_device(self, deviceArn):
        line = {str(a): [str(b) for b in self.qubits if abs(a - b) == 1] for a in self.qubits}
        actions = {
            PROGRAM: {
                "actionType": PROGRAM,
                "version": ["1"],
                "supportedOperations": self.gates,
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
        schema = f"braket.device_schema.{self.maker}.{self.maker}_device_capabilities"
        cost = self.shot_price and {"price": self.shot_price, "unit": "shot"}
        capabilities = {
            "braketSchemaHeader": {"name": schema, "version": "1"},
            "service": {"executionWindows": [], "shotsRange": self.shots, "deviceCost": cost},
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

    def create_quantum_task(self, action, shots, clientToken=None, **_):
        from braket.default_simulator import StateVectorSimulator
        from braket.schema_common import BraketSchemaBase
        from braket.task_result import ProgramSetExecutableFailure

        for number, task in enumerate(self.tasks):
            if clientToken and task.token == clientToken:
                return {"quantumTaskArn": f"task-{number}"}
        self.reached("sending", number := len(self.tasks))
        if self.refuses(number):
            raise RuntimeError("quota exceeded")
        program = BraketSchemaBase.parse_raw_schema(action)
        programs = getattr(program, "programs", [program])
        if programs[0] is not program:
            assert len(programs) <= self.sets["maximumExecutables"]
            assert self.sets.get("minimumTotalShots", 1) <= shots <= self.sets["maximumTotalShots"]
        assert shots % len(programs) == 0
        assert self.shots[0] <= shots // len(programs) <= self.shots[1]
        result = None if self.fails(number) else StateVectorSimulator().run(program, shots=shots)
        for place, own in enumerate(getattr(result, "programResults", ())):
            if self.fails_in_set(number, place):
                why = {"failureReason": "a laser", "retryable": self.is_retryable}
                failure = {"inputsIndex": 0, "failureMetadata": why | {"category": "DEVICE"}}
                own.executableResults = [ProgramSetExecutableFailure(**failure)]
        sources = [p.source for p in programs]
        task = SimpleNamespace(shots=shots, sources=sources, result=result, token=clientToken)
        self.tasks.append(task)
        self.reached("accepted", number)
        return {"quantumTaskArn": f"task-{number}"}

    def cancel_quantum_task(self, quantumTaskArn):
        self.cancelled.append(quantumTaskArn)
        return {"cancellationStatus": "CANCELLING"}

    def get_quantum_task(self, quantumTaskArn, **_):
        self.reached("queued", number := int(quantumTaskArn.partition("-")[2]))
        status = "FAILED" if self.tasks[number].result is None else "COMPLETED"
        status = "QUEUED" if self.waits(number) else status
        where = {"outputS3Bucket": "bucket", "outputS3Directory": quantumTaskArn}
        action = {"actionMetadata": {"actionType": PROGRAM}, "failureReason": "no vacuum"}
        action["queueInfo"] = {"queue": "QUANTUM_TASKS_QUEUE", "position": "1"}
        action["queueInfo"]["queuePriority"] = "Normal"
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
                result = service.tasks[int(key.partition("/")[0].partition("-")[2])].result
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
