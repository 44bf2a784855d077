"""Data with known parameters, of any size: scattered points, a cloudy grid or satellite swaths."""

from streamnngp.simulation.datasets import simulate
from streamnngp.simulation.field import RandomField

__all__ = ["RandomField", "simulate"]
