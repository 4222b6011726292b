"""Simulation under a worst-case control."""

from .learning import LearnedControl
from .method import MonteCarlo

__all__ = ["LearnedControl", "MonteCarlo"]
