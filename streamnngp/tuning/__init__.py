"""Chooses a model's parameters from a bounded sample of the observations."""
