"""Write three-month options on jet fuel each month from 2022 to 2024, and hedge them with Brent.

A call and a put at the money are each sold at the ask and hedged daily, in a lognormal market and
in one whose basis reverts. Both are estimated on the days from January 2020 to the trade. The rate
is taken as 4%, and a trade costs 0.05% of its value.

It needs the US Energy Information Administration's daily spot prices, as FRED serves them, in the
folder that JAXAFFINE_DATA names. It prints the table in docs/hedging.md.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import jaxaffine as ja
from jaxaffine import data

from .figures import chart

FILES = {"Brent": "prices_fred_brent_2020_2024.csv", "jet": "prices_fred_jetfuel_2020_2024.csv"}
MODELS, CLAIMS = ("lognormal", "basis"), {"call": ja.Call, "put": ja.Put}
# In common trading days, of which these files have about 245 a year.
LIFE, RATE, COST = 61, 0.04, 5e-4


def one_month(past: pd.DataFrame, path: pd.DataFrame) -> list[dict]:
    """Each market's spread and profits on each option, in percent of jet fuel's price."""
    days = path.index.to_numpy().astype("datetime64[D]")
    times, spot = np.busday_count(days[0], days) / (365.25 * 5 / 7), path["jet"].iloc[0]
    rows = []
    for model in MODELS:
        fit = ja.estimate(ja.IncompleteMarket, past, rate=RATE, model=model)
        shows = bool(fit.estimates["p_value"][0] < 0.05) if model == "basis" else None
        for kind, claim in CLAIMS.items():
            option = claim(spot, times[-1], asset=1)
            bounds = ja.price(fit.model, option, fit.state)
            result = ja.backtest(fit.model, option, path.to_numpy(), times, cost=COST)
            amounts = {
                "spread": bounds.model_risk,
                "ask": bounds.upper,
                "profit": result.optimal.mean,
                "no confidence term": result.minimum_variance.mean,
                "unhedged": result.unhedged.mean,
            }
            labels = {"date": path.index[0], "option": kind, "market": model, "reverts": shows}
            rows.append(labels | {name: 100 * float(x) / spot for name, x in amounts.items()})
    return rows


def main() -> None:
    folder = Path(os.environ.get("JAXAFFINE_DATA", "."))
    if not all((folder / name).exists() for name in FILES.values()):
        print(f"Skipped: set JAXAFFINE_DATA to a folder with {' and '.join(FILES.values())}.")
        return
    prices = data.align({name: data.read_series(folder / file) for name, file in FILES.items()})
    starts = prices.index.searchsorted(pd.date_range("2022-01-01", "2024-12-01", freq="MS"))
    results = pd.DataFrame(
        row
        for today in starts[starts + LIFE < len(prices)]
        for row in one_month(prices.iloc[: today + 1], prices.iloc[today : today + LIFE + 1])
    )
    months = results[results["market"] == "basis"].groupby("date")["reverts"].first()
    print(f"{len(months)} months, to {months.index[-1]:%B %Y}; later options outlive the files.")
    print(f"The past showed a reverting basis in {months.sum()} of them.")
    summary = results.groupby(["option", "market"], sort=False).agg(
        spread=("spread", "mean"),
        ask=("ask", "mean"),
        profit=("profit", "mean"),
        deviation=("profit", "std"),
        worst=("profit", "min"),
        losses=("profit", lambda profits: (profits < 0).sum()),
        without_confidence=("no confidence term", "std"),
        unhedged=("unhedged", "std"),
    )
    print("In percent of the price of jet fuel. The last two columns are deviations.")
    print(summary.round(1).to_string())
    with chart("jet_fuel", columns=2) as axes:
        for ax, (kind, own) in zip(axes, results.groupby("option"), strict=True):
            ax.plot(
                own.pivot(index="date", columns="market", values="profit"), label=sorted(MODELS)
            )
            ax.set(ylabel="profit, % of the price", title=f"A {kind} sold at the ask, and hedged")
            ax.tick_params(axis="x", rotation=30)
            ax.legend(frameon=False)


if __name__ == "__main__":
    main()
