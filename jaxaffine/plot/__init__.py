"""Charts. Each function draws on matplotlib axes, or on new ones, and returns them."""

from .bands import band, survival_band, yield_band
from .fits import calibration_fit, heat_map
from .hedges import ellipsoid, hedge_terms, pnl
from .solutions import control

__all__ = [
    "band",
    "calibration_fit",
    "control",
    "ellipsoid",
    "heat_map",
    "hedge_terms",
    "pnl",
    "survival_band",
    "yield_band",
]
