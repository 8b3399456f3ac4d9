"""The link to PennyLane: from QNodes and tapes to the engine's tasks, and back to their results."""
