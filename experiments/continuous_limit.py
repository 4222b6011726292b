"""The iterated two-step value tends to the value in continuous time as the step shrinks.

Left: a put on an untraded asset that is correlated with a traded one. Right: a smooth layer on
claims that arrive as a Brownian motion with Poisson jumps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import poisson

import jaxaffine as ja
from jaxaffine import actuarial

from .figures import chart

PERIODS = (1, 2, 4, 8, 16, 32, 64)
CORR, SHARPE = 0.75, 0.25
INTENSITY, JUMP = 2.0, 1.5


def iterated_put(principle: Any, periods: int) -> float:
    dates = np.arange(1, periods + 1) / periods
    levels, moves, start = actuarial.brownian_lattice(dates, 201, width=5)
    # Rows follow the traded noise under the risk-neutral measure, and columns the rest.
    noise = CORR * (levels[:, None] - SHARPE) + np.sqrt(1 - CORR**2) * levels
    losses = np.maximum(100 - 100 * np.exp(0.04 - 0.3**2 / 2 + 0.3 * noise), 0)
    chain = {"dates": dates, "q": moves, "p": moves, "start": (start, start)}
    return float(actuarial.multi_period(principle, losses, **chain, rate=0.02))


def continuous_put(principle: Any) -> Any:
    market = ja.IncompleteMarket.lognormal(
        drifts=[0.07, 0.04], vols=[0.2, 0.3], corr=CORR, n_traded=1, rate=0.02, principle=principle
    )
    return ja.price(market, ja.Put(100, 1, asset=1), [100, 100])


def layer(total: Any) -> jax.Array:
    return 25 * jnp.tanh((total - 4) / 3)


def iterated_layer(principle: Any, periods: int) -> float:
    levels, counts = np.arange(-100, 301) / 16, np.arange(15)
    gaps = levels - levels[:, None] - JUMP * counts[:, None, None]
    p = np.tensordot(poisson.pmf(counts, INTENSITY / periods), np.exp(-(gaps**2) * periods / 2), 1)
    dates, p = np.arange(1, periods + 1) / periods, p / p.sum(axis=1, keepdims=True)
    chain = {"dates": dates, "q": [[1]], "p": p, "start": (0, 100)}
    return float(actuarial.multi_period(principle, layer(levels)[None], **chain, rate=0.05))


def continuous_layer(principle: Any) -> Any:
    market = ja.IncompleteMarket(
        drift=lambda t, z: [0.0],
        covariance=lambda t, z: [[1.0]],
        n_traded=0,
        rate=0.05,
        principle=principle,
        jumps=ja.NormalJumps(intensity=INTENSITY, mean=JUMP),
    )
    return ja.price(market, ja.European(lambda z: layer(z[0]), 1), [0])


def panel(axes: Any, title: str, iterated: Callable[..., float], limit: Callable[..., Any]) -> None:
    print(f"{title:20}{'continuous':>11}" + "".join(f"{periods:9}" for periods in PERIODS))
    principles = (
        actuarial.MeanVariance(0.05),
        actuarial.StandardDeviation(0.4),
        actuarial.Exponential(20),
    )
    for principle in principles:
        name, bounds = type(principle).__name__, limit(principle)
        gaps = np.array([iterated(principle, periods) for periods in PERIODS]) - float(bounds.upper)
        print(f"{name:20}{bounds.upper:11.4f}" + "".join(f"{gap:9.4f}" for gap in gaps))
        (line,) = axes.loglog(PERIODS, np.abs(gaps), "o-", label=name)
        axes.axhline(float(bounds.upper_error), color=line.get_color(), linestyle=":")
    axes.set(title=title, xlabel="Periods in the year")
    axes.set_xticks(PERIODS, map(str, PERIODS))
    axes.tick_params(axis="x", which="minor", bottom=False)


def main() -> None:
    with chart("continuous_limit", 2) as (left, right):
        right.sharey(left)
        panel(left, "Without jumps", iterated_put, continuous_put)
        panel(right, "With jumps", iterated_layer, continuous_layer)
        left.set_ylabel("Distance from the continuous value\n(dotted: the grid's error estimate)")
        left.legend(frameon=False)


if __name__ == "__main__":
    main()
