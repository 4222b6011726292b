"""Bounds under a learned control in 5 to 50 factors, against the grid on an equivalent one.

The claim is a butterfly on the geometric mean, which is itself lognormal.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxaffine as ja

from .harness import measure, peak_megabytes, report

VOL, CORR, KEY = 0.3, 0.3, jax.random.key(0)
CLAIM = ja.European(lambda z: jnp.maximum(20 - jnp.abs(jnp.exp(jnp.log(z).mean()) - 100), 0), 1)


def drifts(size: int) -> tuple[Any, Any]:
    vol = VOL * np.sqrt(CORR + (1 - CORR) / size)
    drift = 0.03 - (VOL**2 - vol**2) / 2
    market = ja.IncompleteMarket.lognormal(
        drifts=[0.03] * size, vols=[VOL] * size, corr=CORR, n_traded=0, rate=0.02, k=0.5
    )
    return market, ja.BlackScholes(vol=vol, rate=0.02, drift=(drift - vol / 2, drift + vol / 2))


def correlations(size: int) -> tuple[Any, Any]:
    shares = tuple(VOL**2 * (corr + (1 - corr) / size) for corr in (0.2, 0.5))
    mean = ja.GDiffusion(
        vol=lambda t, s: s,
        variance=shares,
        drift=lambda t, s: (0.02 - VOL**2 / 2) * s,
        variance_drift=lambda t, s: s / 2,
        rate=0.02,
    )
    return ja.MultiBlackScholes(vols=[VOL] * size, corr=(0.2, 0.5), rate=0.02), mean


def main() -> None:
    for family, size in ((drifts, 5), (drifts, 20), (drifts, 50), (correlations, 50)):
        model, reduced = family(size)
        exact = ja.price(reduced, CLAIM, 100)
        timing = measure(lambda m=model, n=size: ja.price(m, CLAIM, [100] * n, key=KEY), repeats=1)
        found = timing.result
        gaps = np.array([found.lower - exact.lower, exact.upper - found.upper]) / exact.upper
        report(f"uncertain {family.__name__}, {size} factors, training included", timing)
        report("  inside by, of the upper bound (aim 2%)", f"{gaps[0]:.2%} and {gaps[1]:.2%}")
        report("  peak memory", f"{peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
