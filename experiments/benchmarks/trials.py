"""The search for the fastest settings that meet an error, for the library and its peer alike."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .harness import Timing, measure


class Trial(NamedTuple):
    timing: Timing
    error: float
    size: Any

    @property
    def time(self) -> float:
        return self.timing.median

    def __str__(self) -> str:
        return f"{self.timing}, error {self.error:.1e}"


def trial(run: Callable[[], Any], exact: Any, size: Any, repeats: int = 9) -> Trial:
    timing = measure(run, repeats)
    return Trial(timing, float(np.abs(timing.result - exact).max()), size)


def cheapest(trials: Sequence[Trial], aim: float) -> Trial:
    """The fastest trial that meets the aim along with every finer one."""

    def holds(size: Any) -> bool:
        return all(other.error <= aim for other in trials if np.all(np.array(other.size) >= size))

    return min((each for each in trials if holds(each.size)), key=lambda each: each.time)
