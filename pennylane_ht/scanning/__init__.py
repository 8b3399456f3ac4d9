"""Minima along a path of Hamiltonians, which share their angles, circuits and shots."""
