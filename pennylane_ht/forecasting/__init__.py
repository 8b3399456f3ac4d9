"""What a call would cost, from a rehearsal in which a simulation stands in for the device."""
