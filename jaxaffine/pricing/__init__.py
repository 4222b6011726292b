"""Prices, expectations and greeks; the choice of method; results."""

from .price import expectation, greeks, price
from .results import Bounds, Greeks

__all__ = ["Bounds", "Greeks", "expectation", "greeks", "price"]
