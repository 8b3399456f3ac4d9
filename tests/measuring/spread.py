"""The exact variance of what a QNode really runs, from PennyLane's own probabilities."""

from dataclasses import dataclass

import numpy as np
import pennylane as qml

from pennylane_ht.measuring.run import Engine


@dataclass
class Run:
    """One tape as it reached the device, and the schedule that it got."""

    task: object
    schedule: object

    @property
    def shots(self):
        return sum(readout.shots for readout in self.schedule.readouts)

    @property
    def shift(self):
        return self.task.shift

    def moments(self, mixed=0.0):
        """The estimate's mean and variance, if the state is maximally mixed with some chance."""
        schedule, tape = self.schedule, self.task.tape
        wires = [*schedule.wires, *(w for w in tape.wires if w not in schedule.wires)]
        device = qml.device("default.qubit", wires=wires)
        (state,) = qml.execute([qml.tape.QuantumScript(tape.operations, [qml.state()])], device)
        start, width = qml.StatePrep(state, wires), len(schedule.wires)
        endings = [[start, *readout.operations()] for readout in schedule.readouts]
        probs = [qml.probs(wires=schedule.wires)]
        chances = qml.execute([qml.tape.QuantumScript(gates, probs) for gates in endings], device)
        bits = np.arange(1 << width)[:, None] >> np.arange(width)[::-1] & 1
        terms, weights = self.task.observables, schedule.weights
        coefficients = np.append(terms.coefficients, terms.offset)
        entries = (
            weights.factors * coefficients[weights.columns] + weights.constants[0]
        ) * weights.signs
        parts, mean = [entries[own] for own in schedule.entries], entries[-1]
        variance = 0.0
        for readout, own, part in zip(schedule.readouts, chances, parts, strict=True):
            own = (1 - mixed) * own + mixed / len(own)
            values = (1 - 2 * (bits @ readout.supports.T % 2)) @ part
            mean += own @ values
            variance += (own @ values**2 - (own @ values) ** 2) / readout.shots
        return mean, variance


class Recorder:
    """Calls a function, and gives the runs that it caused."""

    def __init__(self, monkeypatch):
        self._runs, real = [], Engine.schedule

        def recording(engine, tasks, **keywords):
            found = real(engine, tasks, **keywords)
            self._runs += [Run(t, own.schedules[0]) for t, own in zip(tasks, found, strict=True)]
            return found

        monkeypatch.setattr(Engine, "schedule", recording)

    def __call__(self, function, *args):
        self._runs = []
        function(*args)
        return self._runs

    def cost(self, qnode, *args, mixed=0.0):
        """Shots x variance of an energy."""
        (run,) = self(qnode, *args)
        return run.shots * run.moments(mixed)[1]

    def gradient_cost(self, qnode, angles):
        """The shots of the shifted tapes x the sum of the derivatives' variances."""
        runs = self(qml.grad(qnode), qml.numpy.array(angles))[1:]
        variance = sum(run.shift.coefficient**2 * run.moments()[1] for run in runs)
        return variance * sum(run.shots for run in runs)
