"""Sets of models from data."""

from .calibration import Calibration, calibrate
from .estimation import Estimate, estimate

__all__ = ["Calibration", "Estimate", "calibrate", "estimate"]
