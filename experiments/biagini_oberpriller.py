"""Survival, a longevity bond and an equity-linked endowment under an uncertain intensity.

Biagini and Oberpriller, "Reduced-form setting under model uncertainty with non-linear affine
intensities", give formulas and no figures, so the parameters here are chosen: a cohort aged 65
whose mortality grows by 8% to 11% a year.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxaffine as ja
from jaxaffine import life, plot

from .figures import chart

INTENSITY, RATE, MATURITY = 0.012, 0.02, 25


def feller() -> ja.CIR:
    return ja.CIR(b0=0, b1=(0.08, 0.11), a1=(1e-5, 1e-4))


def survival(left: Any, right: Any) -> None:
    model, years = life.Life(mortality=feller()), np.arange(56)
    bounds = life.survival(model, years, INTENSITY)
    plot.survival_band(years, bounds, ax=left, label="bounds")
    for side, label in (("lower", "simulated deaths, worst models"), ("upper", None)):
        drawn = life.simulate_deaths(
            model,
            INTENSITY,
            55,
            key=jax.random.key(0),
            lives=20,
            worst_for=life.Endowment(55),
            side=side,
        )
        alive = (drawn.death_times.reshape(-1, 1) > years[:-1:3]).mean(axis=0)
        left.plot(years[:-1:3], alive, "k.", label=label)
        gap = np.abs(alive - getattr(bounds, side)[:-1:3]).max()
        print(f"{drawn.death_times.size} simulated lives are within {gap:.3f} of the {side} bound")
    left.set_title("Feller intensity")
    left.legend(frameon=False)

    for variance in (1e-6, 1e-5):
        mortality = ja.Vasicek(b0=0, b1=0.08, a0=(0, variance))
        curve = life.survival(life.Life(mortality=mortality), years, INTENSITY, throw=False)
        plot.survival_band(years, curve, ax=right, label=f"a0 up to {variance:g}")
    beyond = life.survival(life.Life(mortality=mortality, allow_negative=True), years, INTENSITY)
    print(
        f"With a0 up to {variance:g}, survival is refused from year {np.argmax(curve.status > 0)}"
    )
    right.plot(years, beyond.upper, "k:", label="refused once it rises")
    right.set(title="Ornstein-Uhlenbeck intensity", ylim=left.get_ylim())
    right.legend(frameon=False, loc="lower left")


def longevity_bond(left: Any, right: Any) -> None:
    model, bond = life.Life(mortality=feller(), rate=RATE), life.LongevityBond(MATURITY)
    middle = life.Life(mortality=ja.CIR(b0=0, b1=0.095, a1=5e-5))
    worlds = {
        "worst model: a martingale": (model, {"worst_for": bond}),
        "middle of the set": (middle, {}),
        "opposite corner": (model, {"worst_for": bond, "side": "lower"}),
    }
    for name, (world, choice) in worlds.items():
        drawn = life.simulate_deaths(
            world, INTENSITY, MATURITY, key=jax.random.key(1), paths=4096, **choice
        )
        values = life.value_along(model, bond, drawn.states, times=drawn.times).upper
        values *= jnp.exp(-RATE * drawn.times)
        start, end = values[:, 0].mean(), values[:, -1]
        error = end.std() / len(end) ** 0.5
        print(f"Longevity bond, {name}: from {start:.4f} to {end.mean():.4f} +- {error:.4f}")
        (line,) = right.plot(drawn.times, values.mean(axis=0), label=name)
        left.plot(drawn.times, values[:8].T, color=line.get_color(), linewidth=0.7)
    left.set(
        title="A longevity bond along paths",
        xlabel="years from today",
        ylabel="upper value, discounted",
    )
    right.set(title="Their mean", xlabel="years from today", ylim=left.get_ylim())
    right.legend(frameon=False)


def equity_linked(left: Any, right: Any) -> None:
    market = ja.BlackScholes(vol=(0.15, 0.25), rate=RATE)
    model, funds = life.Life(mortality=feller(), market=market), np.linspace(20, 140, 13)
    states = np.column_stack([funds, np.full_like(funds, INTENSITY)])
    guaranteed = life.GuaranteedFund(100, MATURITY)
    product = ja.price(model, guaranteed, states)
    plot.band(funds, product, ax=left, label="product formula", xlabel="fund")
    grid = ja.price(model, guaranteed, states, method=ja.PDE())
    left.plot(np.tile(funds, 2), np.append(grid.lower, grid.upper), "k.", label="two-factor grid")
    gap = np.abs(np.append(grid.lower / product.lower, grid.upper / product.upper) - 1).max()
    print(f"max(S, 100): the grid is within {gap:.0e} of the product formula")
    left.set_title("max(S, 100): never negative")

    forward = life.EquityLinked(ja.European(lambda s: s - 100, MATURITY))
    bounds = ja.price(model, forward, states)
    plot.band(funds, bounds, ax=right, label="grid", xlabel="fund")
    alive, value = life.survival(model, MATURITY, states[0]), funds - 100 * np.exp(-RATE * MATURITY)
    right.plot(funds, alive.lower * value, "k:", label="products: too narrow")
    right.plot(funds, alive.upper * value, "k:")
    near = np.abs(value).argmin()
    width = (alive.upper - alive.lower) * abs(value[near])
    print(
        f"S - 100 at {funds[near]:g}: {bounds.model_risk[near]:.2f} wide, the products {width:.2f}"
    )
    right.set_title("S - 100: changes sign")
    for ax in (left, right):
        ax.legend(frameon=False)


def main() -> None:
    for draw in (survival, longevity_bond, equity_linked):
        with chart(f"biagini_oberpriller_{draw.__name__}", 2) as axes:
            draw(*axes)


if __name__ == "__main__":
    main()
