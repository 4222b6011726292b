"""The two printed formulas of Fadina, Neufeld and Schmidt whose correction changes numbers."""

from types import SimpleNamespace

import numpy as np

import jaxaffine as ja
from jaxaffine import plot

from .figures import chart


def main() -> None:
    with chart("corrections", 2) as (left, right):
        years = np.linspace(0, 10, 21)
        box = ja.CIR(b0=(0.015, 0.025), b1=(-0.6, -0.4), a1=(0.004, 0.01))
        bounds = ja.price(box, ja.ZeroCouponBond(years), 0.03)
        printed = ja.price(ja.CIR(b0=0.025, b1=-0.4, a1=0.01), ja.ZeroCouponBond(years), 0.03).upper
        left.plot(years, printed, "k--", label="upper bound as printed")
        plot.band(years, bounds, ax=left, label="bounds", xlabel="maturity").set_title("CIR bond")
        print(f"Five-year bond: printed {printed[10]:.4f}, true upper bound {bounds.upper[10]:.4f}")

        calls = ja.Call(strikes := np.linspace(80, 120, 9), 1)
        box = ja.Heston(b0=(0.06, 0.1), b1=(-2.5, -1.5), a1=(0.04, 0.12), rho=-0.7)
        bounds = ja.price(box, calls, [100, 0.04])
        printed = ja.price(ja.Heston(b0=0.1, b1=-1.5, a1=0.12, rho=-0.7), calls, [100, 0.04]).upper
        low, high, corner = (
            ja.implied_vol(price, calls, 100).vol for price in (bounds.lower, bounds.upper, printed)
        )
        right.plot(strikes, corner, "k--", label="upper bound as printed")
        vols = SimpleNamespace(lower=low, upper=high)
        plot.band(
            strikes, vols, ax=right, label="bounds", xlabel="strike", ylabel="implied volatility"
        )
        right.set_title("Heston call")
        print(
            f"Call at the money: printed {printed[4]:.4f}, true upper bound {bounds.upper[4]:.4f}"
        )


if __name__ == "__main__":
    main()
