"""Riccati equations, and Fourier inversion over them."""

from .method import Riccati

__all__ = ["Riccati"]
