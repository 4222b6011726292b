"""What is known about a payoff before any number is seen."""

import dataclasses
from typing import Literal, TypeAlias

Growth: TypeAlias = Literal["bounded", "linear"] | None


@dataclasses.dataclass(frozen=True)
class Shape:
    """The signs of a payoff, its slope and its curvature in one asset; 0 where unknown.

    `asset` is the factor that slope and curvature refer to, and the only one that the payoff
    depends on. Linear growth means that the payoff is unbounded.
    """

    slope: int = 0
    curvature: int = 0
    nonnegative: bool = False
    growth: Growth = None
    asset: int = 0
