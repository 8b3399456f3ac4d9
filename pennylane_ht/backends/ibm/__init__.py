"""Backends for the devices of PennyLane-Qiskit: IBM's runtime and Qiskit's local simulators."""
