"""Bounds under a learned control in 5 to 100 factors, at the default settings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxaffine as ja
from reference.baskets import CORR, VOL, correlation, drifts, volatilities

from .harness import measure, peak_megabytes, report

KEY = jax.random.key(0)


class Quadratic(ja.AbstractModel):
    """The control problem in Han, Jentzen and E, "Solving high-dimensional partial differential
    equations using deep learning"."""

    @property
    def state_shape(self) -> tuple[int]:
        return (100,)

    def worst_case(self, time: Any, state: Any, price: ja.Derivatives) -> ja.Dynamics:
        delta = price.delta
        return ja.Dynamics(drift=2 * delta, covariance=2 * jnp.eye(100), penalty=delta @ delta)


def show(case: Any, size: int) -> None:
    model, claim, lower, upper = case(size)
    timing = measure(lambda: ja.price(model, claim, [100] * size, key=KEY), repeats=1)
    gaps = np.array([timing.result.lower - lower, upper - timing.result.upper]) / upper
    report(f"uncertain {case.__name__}, {size} factors, training included", timing)
    report("  inside by, of the upper bound (aim 2%)", f"{gaps[0]:.2%} and {gaps[1]:.2%}")
    report("  peak memory so far", f"{peak_megabytes():.0f} MB")


def show_bracket(size: int) -> None:
    """A call on the geometric mean, which is one lognormal price."""
    market, state = drifts(size)[0], [100] * size
    call = ja.European(lambda z: jnp.maximum(jnp.exp(jnp.log(z).mean()) - 100, 0), 1)
    true = ja.price(geometric_mean(size), ja.Call(100, 1), 100)
    for name, outer in (("inner", False), ("outer", True)):
        method = ja.MonteCarlo(outer=outer)
        timing = measure(
            lambda m=method: ja.price(market, call, state, method=m, key=KEY), repeats=1
        )
        ends = np.array([timing.result.lower, timing.result.upper])
        gaps = (ends - np.array([true.lower, true.upper])) / true.upper
        report(f"{name} bounds of a call, {size} factors", timing)
        report("  less the true ones, of the upper bound", f"{gaps[0]:.2%} and {gaps[1]:.2%}")


def geometric_mean(size: int) -> ja.BlackScholes:
    vol = VOL * (CORR + (1 - CORR) / size) ** 0.5
    growth = 0.03 - (VOL**2 - vol**2) / 2
    return ja.BlackScholes(vol=vol, rate=0.02, drift=(growth - 0.5 * vol, growth + 0.5 * vol))


def show_quadratic() -> None:
    """By Cole and Hopf's transform the bounds are `-log E exp(-payoff)` and `log E exp(payoff)`."""
    claim = ja.European(lambda x: jnp.log((1 + x @ x) / 2), 1)
    timing = measure(lambda: ja.price(Quadratic(), claim, [0] * 100, key=KEY), repeats=1)
    lower, upper = (
        side * np.log(stats.chi2(100).expect(lambda s, side=side: (0.5 + s) ** side, ub=400))
        for side in (-1, 1)
    )
    report("quadratic penalty, 100 factors", timing)
    gaps = timing.result.lower - lower, upper - timing.result.upper
    report("  inside by (aim 0.002)", f"{gaps[0]:.4f} and {gaps[1]:.4f}")


def main() -> None:
    for size in (5, 20, 50):
        show(drifts, size)
    show(volatilities, 50)
    show(correlation, 50)
    show_bracket(50)
    show_quadratic()


if __name__ == "__main__":
    main()
