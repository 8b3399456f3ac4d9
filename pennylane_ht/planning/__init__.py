"""Which circuits get which share of the shots, and with which weights on their words."""
