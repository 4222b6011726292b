"""Whether a fitted speed of reversion is more than chance, or faults in the data, would show."""

import functools

import numpy as np
from jaxtyping import Float

from .season import terms_at

# So many random walks put a chance of 5% within about a third of a point.
_WALKS = 4000
# The statistic's law hardly changes in longer samples.
_MOST_STEPS = 100
# Beyond so many years, a season's waves no longer take up part of a random walk.
_LONGEST_SEASON = 16
# Noise in the quotes reverts within one step, and so shows less over this many.
LONG_STEPS = 5
# The speed over one step is suspect from this multiple of that over the long step, if the gap is
# also so many standard errors.
_SUSPECT_RATIO, _SURE = 1.5, 3


def chance_without_reversion(
    score: float, steps: int, *, weights: int, years: float | None
) -> float:
    """The share of random walks whose speed comes out at least `score` standard errors above zero.

    This is the test of Dickey and Fuller, which a normal law would pass far too often. Its law is
    simulated, since it depends on what else is fitted: so many `weights`, or a trend and a season
    over these `years`.
    """
    span = None if years is None else round(min(years, _LONGEST_SEASON), 1)
    return float(np.mean(_scores(min(steps, _MOST_STEPS), weights, span) >= score))


def speeds_disagree(deviations: Float[np.ndarray, " dates"]) -> bool:
    """Whether a series seems to revert much faster over one step than over several, as it does if
    it holds bad prints or noise."""
    own = deviations - deviations.mean()
    short, long = (own[lag:] @ own[:-lag] / (own[:-lag] @ own[:-lag]) for lag in (1, LONG_STEPS))
    if not (0 < short < 1 and long > short ** (LONG_STEPS / _SUSPECT_RATIO)):
        return False
    # What the shocks between the two lags add to the slope, under a true autoregression.
    shares = np.arange(1, LONG_STEPS) * short ** np.arange(LONG_STEPS - 1)
    error = (1 - short**2) * np.linalg.norm(shares) / np.sqrt(len(own))
    return bool(long - short**LONG_STEPS > _SURE * error)


@functools.cache
def _scores(steps: int, weights: int, years: float | None) -> Float[np.ndarray, " walks"]:
    shocks = np.random.default_rng(0).standard_normal((_WALKS, steps, 1 + weights))
    levels, curve = shocks.cumsum(axis=1) - shocks, np.ones((steps, 1))
    if years is not None:
        curve = np.hstack([curve, terms_at(np.linspace(0, years, steps))])
    # By Frisch and Waugh's theorem, the curve can be taken out first.
    without_curve = np.eye(steps) - curve @ np.linalg.pinv(curve)
    design, changes = without_curve @ levels, without_curve @ shocks[..., :1]
    inverses = np.linalg.inv(design.swapaxes(1, 2) @ design)
    slopes = inverses @ (design.swapaxes(1, 2) @ changes)
    variances = np.mean((changes - design @ slopes) ** 2, axis=(1, 2))
    return -slopes[:, 0, 0] / np.sqrt(variances * inverses[:, 0, 0])
