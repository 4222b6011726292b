"""The nonlinear pricing equation on a grid."""

from .method import PDE

__all__ = ["PDE"]
