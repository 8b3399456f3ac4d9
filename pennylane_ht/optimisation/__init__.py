"""Whole optimisations, whose steps, shots and end follow from what has been measured."""
