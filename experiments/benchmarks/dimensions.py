"""Bounds under a learned control in 5 to 50 factors, at the default settings.

A butterfly on the geometric mean has the bounds of a problem in one factor, which the grid solves.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxaffine as ja

from .harness import measure, peak_megabytes, report

VOL, CORR, KEY = 0.3, 0.3, jax.random.key(0)
BUTTERFLY = ja.European(
    lambda z: jnp.maximum(20 - jnp.abs(jnp.exp(jnp.log(z).mean()) - 100), 0), maturity=1
)


class GeometricMean(ja.AbstractModel):
    """Of stocks that share `VOL`. Their correlation sets `variance`, but not the log's drift."""

    variance: ja.Interval

    def worst_case(self, time: Any, state: Any, price: ja.Derivatives) -> ja.Dynamics:
        variance = self.variance.extreme(price.delta + state * price.gamma)
        return ja.Dynamics((variance - VOL**2) / 2 * state, variance * state**2)


def mean_variance(corr: float, size: int) -> float:
    return VOL**2 * (corr + (1 - corr) / size)


def drifts(size: int) -> tuple[Any, ...]:
    vol = np.sqrt(mean_variance(CORR, size))
    drift = 0.03 - (VOL**2 - vol**2) / 2
    market = ja.IncompleteMarket.lognormal(
        drifts=[0.03] * size, vols=[VOL] * size, corr=CORR, n_traded=0, rate=0.02, k=0.5
    )
    reduced = ja.BlackScholes(vol=vol, rate=0.02, drift=(drift - vol / 2, drift + vol / 2))
    exact = ja.price(reduced, BUTTERFLY, 100)
    return market, BUTTERFLY, exact.lower, exact.upper


def correlation(size: int) -> tuple[Any, ...]:
    ends = 0.2, 0.4
    reduced = GeometricMean(ja.Interval(*(mean_variance(end, size) for end in ends)))
    exact = ja.price(reduced, BUTTERFLY, 100)
    return ja.MultiBlackScholes(vols=[VOL] * size, corr=ends), BUTTERFLY, exact.lower, exact.upper


def volatilities(size: int) -> tuple[Any, ...]:
    """A call on the arithmetic mean is convex, so the ends of the intervals give its bounds."""
    claim, ends = ja.European(lambda z: jnp.maximum(z.mean() - 100, 0), 1), (0.2, 0.3)
    *known, model = (ja.MultiBlackScholes(vols=[v] * size, corr=CORR) for v in (*ends, ends))
    method = ja.MonteCarlo(paths=2**18, steps=1)
    exact = (ja.price(end, claim, [100] * size, method=method, key=KEY).upper for end in known)
    return model, claim, *exact


def show(case: Any, size: int) -> None:
    model, claim, lower, upper = case(size)
    timing = measure(lambda: ja.price(model, claim, [100] * size, key=KEY), repeats=1)
    gaps = np.array([timing.result.lower - lower, upper - timing.result.upper]) / upper
    report(f"uncertain {case.__name__}, {size} factors, training included", timing)
    report("  inside by, of the upper bound (aim 2%)", f"{gaps[0]:.2%} and {gaps[1]:.2%}")
    report("  peak memory so far", f"{peak_megabytes():.0f} MB")


def main() -> None:
    for size in (5, 20, 50):
        show(drifts, size)
    show(volatilities, 50)
    show(correlation, 50)


if __name__ == "__main__":
    main()
