"""The engine: from observables and a state's gates to estimates. ``run.py`` shows its steps."""
