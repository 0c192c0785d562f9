"""Data for examples and for checking the method."""

from bksens.datasets.chong import load_chong
from bksens.datasets.simulation import simulate

__all__ = ["load_chong", "simulate"]
