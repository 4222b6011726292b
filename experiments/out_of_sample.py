"""Write a NASDAQ call every quarter at the ask, and hedge it daily with the S&P 500.

The market is estimated on the four years before each trade. Prices are the daily closes that ship
with `arch`, without dividends; the rate is taken as 2%, and a trade costs 0.02% of its value.
"""

import arch.data.nasdaq
import arch.data.sp500
import numpy as np
import pandas as pd

import jaxaffine as ja

from .figures import chart

WINDOW, LIFE = 1008, 63
STRATEGIES = "optimal", "minimum_variance", "unhedged"


def main() -> None:
    prices = pd.concat([x.load()["Adj Close"] for x in (arch.data.sp500, arch.data.nasdaq)], axis=1)
    prices.columns, rows = ["S&P 500", "NASDAQ"], {}
    for today in range(WINDOW, len(prices) - LIFE, LIFE):
        fit = ja.estimate(ja.IncompleteMarket, prices.iloc[today - WINDOW : today + 1], rate=0.02)
        path = 100 * (prices.iloc[today : today + LIFE + 1] / prices.iloc[today]).to_numpy()
        call, times = ja.Call(100, LIFE / 252, asset=1), np.arange(LIFE + 1) / 252
        result = ja.backtest(fit.model, call, path, times, cost=2e-4, throw=False)
        rows[prices.index[today]] = [float(getattr(result, name).mean) for name in STRATEGIES]
    results = pd.DataFrame(rows, STRATEGIES).T
    print(f"{results['optimal'].isna().sum()} quarters had no price: k was below the Sharpe ratio.")
    results = results.dropna()
    print(f"Profit in percent of the index, over {len(results)} quarters:")
    print(results.agg(["mean", "sem", "std", "min"]).round(2).T)
    worse = (results["optimal"] < results["minimum_variance"]).mean()
    print(f"The confidence term lost money in {worse:.0%} of them.")
    with chart("out_of_sample") as (ax,):
        ax.plot(results.cumsum(), label=[name.replace("_", " ") for name in STRATEGIES])
        ax.set(
            ylabel="cumulative profit, % of the index", title="Quarterly NASDAQ calls, at the ask"
        )
        ax.legend(frameon=False)


if __name__ == "__main__":
    main()
