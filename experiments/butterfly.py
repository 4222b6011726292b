"""The README's figure, which is a copy of this one in docs/."""

import numpy as np

import jaxaffine as ja
from jaxaffine import plot

from .figures import chart


def main() -> None:
    model, spots = ja.BlackScholes(vol=(0.15, 0.25), rate=0.1), np.linspace(80, 120, 61)
    claim = ja.Call(90, 0.25) - 2 * ja.Call(100, 0.25) + ja.Call(110, 0.25)
    with chart("bounds", 2) as (left, right):
        for vol, style in ((0.15, "k--"), (0.25, "k:")):
            constant = ja.price(ja.BlackScholes(vol=vol, rate=0.1), claim, spots)
            left.plot(spots, constant.upper, style, label=f"constant {vol:.0%}")
        plot.band(spots, ja.price(model, claim, spots), ax=left, label="bounds", xlabel="spot")
        left.set_title("A butterfly, with volatility in 15% to 25%")
        plot.control(ja.solve(model, claim, 100), ax=right).set(
            title="The worst case", ylabel="spot"
        )


if __name__ == "__main__":
    main()
