"""Survival, a longevity bond and an equity-linked endowment under an uncertain intensity.

    python experiments/biagini_oberpriller.py

Biagini and Oberpriller, "Reduced-form setting under model uncertainty with non-linear affine
intensities", give formulas and no figures, so the parameters here are chosen: a cohort aged 65
whose mortality grows by 8% to 11% a year. The charts go to experiments/output/.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxaffine as ja
from jaxaffine import life, plot

INTENSITY, RATE, MATURITY = 0.012, 0.02, 25


def feller() -> ja.CIR:
    return ja.CIR(b0=0, b1=(0.08, 0.11), a1=(1e-5, 1e-4))


def survival(left: Any, right: Any) -> None:
    model, years = life.Life(mortality=feller()), np.arange(56)
    plot.survival_band(years, life.survival(model, years, INTENSITY), ax=left, label="bounds")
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
    left.set_title("Feller intensity")
    left.legend(frameon=False)

    for variance in (1e-6, 1e-5):
        mortality = ja.Vasicek(b0=0, b1=0.08, a0=(0, variance))
        curve = life.survival(life.Life(mortality=mortality), years, INTENSITY, throw=False)
        plot.survival_band(years, curve, ax=right, label=f"a0 up to {variance:g}")
    beyond = life.survival(life.Life(mortality=mortality, allow_negative=True), years, INTENSITY)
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
        (line,) = right.plot(drawn.times, values.mean(axis=0), label=name)
        left.plot(drawn.times, values[:8].T, color=line.get_color(), linewidth=0.7)
    left.set(title="Paths", xlabel="years from today", ylabel="upper value, discounted")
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
    left.set_title("max(S, 100): never negative")

    forward = life.EquityLinked(ja.European(lambda s: s - 100, MATURITY))
    plot.band(funds, ja.price(model, forward, states), ax=right, label="grid", xlabel="fund")
    alive, value = life.survival(model, MATURITY, states[0]), funds - 100 * np.exp(-RATE * MATURITY)
    right.plot(funds, alive.lower * value, "k:", label="products: too narrow")
    right.plot(funds, alive.upper * value, "k:")
    right.set_title("S - 100: changes sign")
    for ax in (left, right):
        ax.legend(frameon=False)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    folder = Path(__file__).parent / "output"
    folder.mkdir(exist_ok=True)
    for draw in (survival, longevity_bond, equity_linked):
        figure = Figure(figsize=(10, 4), layout="constrained")
        draw(*figure.subplots(1, 2))
        path = folder / f"biagini_oberpriller_{draw.__name__}.png"
        figure.savefig(path, dpi=130)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
