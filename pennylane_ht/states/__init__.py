"""What is known of the measured state: its amplitudes, covariances and symmetries.

It comes from the user's reference, which ``selected_ci`` can improve, or from the circuit's gates.
"""
