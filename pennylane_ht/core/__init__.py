"""What every layer shares: Pauli words, observables, circuits, devices, noise, options and files.

The helpers for Numba, BLAS, caching, warnings and random numbers are here too.
"""
