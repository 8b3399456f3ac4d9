"""How many shots, with which weights? Plans, references, splitting and allocation."""
