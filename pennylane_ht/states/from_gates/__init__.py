"""What a circuit's gates show of its state: a guess, its symmetries and its light cones.

``gate_rotations`` and ``rotation_circuit`` write the gates as Pauli rotations. From those,
``guess`` approximates the state with a ``simulation``, and ``invariants`` proves what holds at all
angles. ``gate_angles`` estimates how far the state has moved between two calls.
"""
