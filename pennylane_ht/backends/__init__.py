"""How a batch of readouts runs on a simulator, at a provider, or on any other device."""
