"""The search for the fastest settings that meet an error, for the library and its peer alike."""

import functools
from collections.abc import Callable, Mapping, Sequence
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


def tuned(
    variants: Mapping[str, Callable[..., Any]],
    sizes: Sequence[tuple[int, ...]],
    exact: Any,
    aim: float,
) -> tuple[str, Trial]:
    """The fastest variant and size that meets the aim along with every finer size.

    Only those that no coarser size beats are timed.
    """
    found = []
    for name, run in variants.items():
        meets = {size: np.abs(run(*size) - exact).max() <= aim for size in sizes}
        holding = [size for size in sizes if all(meets[s] for s in sizes if _covers(s, size))]
        for size in holding:
            if not any(other != size and _covers(size, other) for other in holding):
                found.append((name, trial(functools.partial(run, *size), exact, size)))
    return min(found, key=lambda pair: pair[1].time)


def _covers(size: tuple[int, ...], other: tuple[int, ...]) -> bool:
    return all(own >= its for own, its in zip(size, other, strict=True))
