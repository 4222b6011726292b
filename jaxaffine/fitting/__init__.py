"""Sets of models from data."""

from .estimation import Estimate, estimate

__all__ = ["Estimate", "estimate"]
