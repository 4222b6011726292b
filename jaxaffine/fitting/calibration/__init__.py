"""Sets of models from quotes."""

from .calibrate import calibrate
from .result import Calibration

__all__ = ["Calibration", "calibrate"]
