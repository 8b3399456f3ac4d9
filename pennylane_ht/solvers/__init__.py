"""Is there a circuit for these words? One module for each solver, behind ``interface``."""
