"""Maximum likelihood on histories.

A history is read and checked on the host, and fitted there in float64 whatever JAX's precision:
a day's change in a rate is a thousandth of its level. Only the result is made of JAX arrays.
"""

from .estimate import estimate
from .result import Estimate

__all__ = ["Estimate", "estimate"]
