"""Whether a fitted speed of reversion is more than a random walk would show by chance."""

import functools

import numpy as np
from jaxtyping import Float

# So many random walks put a chance of 5% within about a third of a point.
_WALKS = 4000
# The statistic's law hardly changes in longer samples.
_MOST_STEPS = 100


def chance_without_reversion(score: float, steps: int, *, weights: int, trend: bool) -> float:
    """The share of random walks whose speed comes out at least `score` standard errors above zero.

    This is the test of Dickey and Fuller, which a normal law would pass far too often. Its law is
    simulated, since it depends on the number of fitted `weights` and on a `trend`.
    """
    return float(np.mean(_scores(min(steps, _MOST_STEPS), weights, trend) >= score))


@functools.cache
def _scores(steps: int, weights: int, trend: bool) -> Float[np.ndarray, " walks"]:
    shocks = np.random.default_rng(0).standard_normal((_WALKS, steps, 1 + weights))
    levels = shocks.cumsum(axis=1) - shocks
    powers = np.vander(np.linspace(-1, 1, steps), 1 + trend)
    design = np.concatenate([levels, np.broadcast_to(powers, (_WALKS, *powers.shape))], axis=2)
    inverses = np.linalg.inv(design.swapaxes(1, 2) @ design)
    slopes = inverses @ (design.swapaxes(1, 2) @ shocks[..., :1])
    variances = np.mean((shocks[..., :1] - design @ slopes) ** 2, axis=(1, 2))
    return -slopes[:, 0, 0] / np.sqrt(variances * inverses[:, 0, 0])
