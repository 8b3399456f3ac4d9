"""The parts of ``tailor_measurements``: from a tape to readout tapes, and back to its results."""
