"""Bounds under a learned control in 5 to 50 factors, against the grid on an equivalent one.

For drifts the claim is a butterfly on the geometric mean, which is itself lognormal.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxaffine as ja

from .harness import Timing, measure, peak_megabytes, report

VOL, CORR, KEY = 0.3, 0.3, jax.random.key(0)
CLAIM = ja.European(lambda z: jnp.maximum(20 - jnp.abs(jnp.exp(jnp.log(z).mean()) - 100), 0), 1)


def drifts(size: int) -> tuple[Any, Any]:
    vol = VOL * np.sqrt(CORR + (1 - CORR) / size)
    drift = 0.03 - (VOL**2 - vol**2) / 2
    market = ja.IncompleteMarket.lognormal(
        drifts=[0.03] * size, vols=[VOL] * size, corr=CORR, n_traded=0, rate=0.02, k=0.5
    )
    return market, ja.BlackScholes(vol=vol, rate=0.02, drift=(drift - vol / 2, drift + vol / 2))


def show(name: str, timing: Timing, lower: Any, upper: Any) -> None:
    found = timing.result
    gaps = np.array([found.lower - lower, upper - found.upper]) / upper
    report(f"{name}, training included", timing)
    report("  inside by, of the upper bound (aim 2%)", f"{gaps[0]:.2%} and {gaps[1]:.2%}")
    report("  peak memory", f"{peak_megabytes():.0f} MB")


def volatilities(size: int) -> None:
    """A call on the arithmetic mean is convex, so the ends of the intervals give its bounds."""
    claim, start = ja.European(lambda z: jnp.maximum(z.mean() - 100, 0), 1), [100] * size

    def price(vol: Any, method: ja.MonteCarlo) -> ja.Bounds:
        model = ja.MultiBlackScholes(vols=[vol] * size, corr=CORR)
        return ja.price(model, claim, start, method=method, key=KEY)

    ends = [price(vol, ja.MonteCarlo(steps=1)).upper for vol in (0.2, 0.3)]
    timing = measure(lambda: price((0.2, 0.3), ja.MonteCarlo(paths=4096, steps=16)), 1)
    show(f"uncertain volatilities, {size} factors", timing, *ends)


def main() -> None:
    for size in (5, 20, 50):
        model, reduced = drifts(size)
        exact = ja.price(reduced, CLAIM, 100)
        timing = measure(lambda m=model, n=size: ja.price(m, CLAIM, [100] * n, key=KEY), repeats=1)
        show(f"uncertain drifts, {size} factors", timing, exact.lower, exact.upper)
    volatilities(50)


if __name__ == "__main__":
    main()
