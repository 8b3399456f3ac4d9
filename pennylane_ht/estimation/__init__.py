"""What to run for one estimate, and what its outcomes say: values, error bars and shadows."""
