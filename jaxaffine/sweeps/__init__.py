"""One function at many points, over cores, devices and hosts."""

from .sweep import sweep

__all__ = ["sweep"]
