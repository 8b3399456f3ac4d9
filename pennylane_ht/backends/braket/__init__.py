"""Backends for the devices of PennyLane-Braket: Amazon's service and its local simulator."""
