"""`jaxaffine hedge`: the bid, the ask and the hedge of an option on something untraded."""

import math
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from typer import Argument, Option

from .. import claims, data, hedging
from ..fitting import Estimate, estimate
from ..models import IncompleteMarket
from . import options, output

_TERMS = "total", "delta", "correlation", "confidence"


def hedge(
    traded: Annotated[Path, Argument(help="Prices of the asset that can be traded.")],
    untraded: Annotated[Path, Argument(help="Prices of the asset that the option is on.")],
    maturity: Annotated[float, Option(metavar="YEARS", help="The time to expiry.")],
    call: Annotated[float | None, Option(metavar="STRIKE", help="Write a call.")] = None,
    put: Annotated[float | None, Option(metavar="STRIKE", help="Write a put, or both.")] = None,
    rate: options.Rate = 0.0,
    k: Annotated[float | None, Option(help="The radius of the ellipsoid of drifts.")] = None,
    confidence: Annotated[
        float | None, Option(help="Set k from this confidence in the drifts; 0.95 by default.")
    ] = None,
    start: options.Start = None,
    end: options.End = None,
    traded_column: Annotated[str | None, Option(help="The column to read in TRADED.")] = None,
    untraded_column: Annotated[str | None, Option(help="The column in UNTRADED.")] = None,
    dayfirst: options.Dayfirst = None,
    decimal_mark: options.DecimalMark = None,
    sheet: options.Sheet = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Price and hedge an option on an untraded asset, from two files of prices."""
    if call is None and put is None:
        raise ValueError("Say what is written: --call STRIKE, --put STRIKE, or both.")
    if k is not None and confidence is not None:
        raise ValueError("--confidence is a way to set k; give --k or --confidence, not both.")
    for flag, value in (("--call", call), ("--put", put), ("--maturity", maturity), ("--k", k)):
        if value is not None and not 0 <= value < math.inf:
            raise ValueError(f"{flag} must be a number that is not negative; got {value}.")
    if not abs(rate) < 1:
        raise ValueError(f"--rate is a decimal, so 4% is 0.04; got {rate}.")
    output.check_chart_path(plot)

    def read(path: Path, column: str | None, flag: str) -> pd.Series:
        try:
            return data.read_series(
                path, column, dayfirst=dayfirst, decimal_mark=decimal_mark, sheet=sheet
            )
        except data.DataError as error:
            raise ValueError(error.with_flags(column=flag)) from None

    series = [
        read(traded, traded_column, "--traded-column"),
        read(untraded, untraded_column, "--untraded-column"),
    ]
    prices = data.align(series, start=start, end=end)
    confidence = 0.95 if confidence is None else confidence
    fit = estimate(IncompleteMarket, prices, rate=rate, k=k, confidence=confidence)
    report_hedge(prices, fit, {"call": call, "put": put}, maturity, plot=plot, json=json)


def report_hedge(
    prices: pd.DataFrame,
    fit: Estimate,
    strikes: dict[str, float | None],
    maturity: float,
    *,
    plot: Path | None,
    json: bool = False,
) -> None:
    market: Any = fit.model
    strikes = {kind: strike for kind, strike in strikes.items() if strike is not None}
    kinds = {"call": claims.Call, "put": claims.Put}
    claim: Any = sum(kinds[kind](strike, maturity, asset=1) for kind, strike in strikes.items())
    sharpe = float(market.sharpe_ratio(fit.state))
    if 0 < sharpe >= market.k:
        raise ValueError(
            f"No price exists at k = {market.k:.4g}, which is not above the traded asset's Sharpe "
            f"ratio. The smallest k that would do is just above {sharpe:.6g}: pass "
            f"--k {math.floor(sharpe * 1e3 + 1) / 1e3} or more."
        )

    def both_sides(k: Any) -> list[hedging.Hedge]:
        # Both sides, and every k, share one compilation.
        own = eqx.tree_at(lambda model: model.k, market, jnp.asarray(k, dtype=float))
        return [hedging.hedge(own, claim, fit.state, side=side) for side in ("lower", "upper")]

    with output.working("Solving"):
        bid, ask = both_sides(market.k)
        if plot is not None:
            ks = sharpe + (2 * float(market.k) - sharpe) * np.linspace(0.2, 1, 20) ** 2
            bids, asks = jax.tree.map(lambda *x: np.stack(x), *map(both_sides, ks))
            _draw(plot, ks, float(market.k), bids, asks, prices.columns)
    if json:
        output.print_json(_as_json(prices, fit, sharpe, bid, ask))
        return
    written = " and ".join(f"{kind} at {strike:g}" for kind, strike in strikes.items())
    term = f"{maturity:g} year{'' if maturity == 1 else 's'}"
    _print(prices, fit, sharpe, bid, ask, f"{written} on {prices.columns[1]}, {term}")
    if plot is not None:
        output.say(f"Chart: {plot}")


def _as_json(
    prices: pd.DataFrame, fit: Estimate, sharpe: float, bid: hedging.Hedge, ask: hedging.Hedge
) -> dict[str, Any]:
    market: Any = fit.model

    def terms(side: hedging.Hedge) -> dict[str, Any]:
        return {name: getattr(side, name)[0] for name in (*_TERMS, "total_error")}

    return {
        "lower": bid.price,
        "upper": ask.price,
        "lower_error": bid.price_error,
        "upper_error": ask.price_error,
        "hedge": terms(ask),
        "lower_hedge": terms(bid),
        "market": {
            "drifts": fit.estimates["drifts"],
            "vols": fit.estimates["vols"],
            "corr": fit.estimates["corr"][0, 1],
            "k": market.k,
            "state": fit.state,
            "rate": market.factors.rate,
            "sharpe_ratio": sharpe,
        },
        "data": {"dates": fit.observations, "years": fit.years, **prices.attrs},
        "notes": fit.notes,
    }


def _print(
    prices: pd.DataFrame,
    fit: Estimate,
    sharpe: float,
    bid: hedging.Hedge,
    ask: hedging.Hedge,
    written: str,
) -> None:
    found, errors, span = fit.estimates, fit.standard_errors, prices.attrs
    output.say(
        *(line for report in span["series"] for line in output.describe_source(report)),
        f"Used {fit.observations} common dates, {span['first']} to {span['last']}"
        f"{output.describe_dropped(span)}.",
        *fit.notes,
        "",
    )
    output.print_table(
        f"Market: correlation {found['corr'][0, 1]:.4f}, k = {found['k']:.4f}, "
        f"Sharpe ratio {sharpe:.4f}",
        ["", "last price", "drift", "its error", "volatility"],
        (
            [
                f"{prices.columns[i]} ({role})",
                f"{fit.state[i]:.6g}",
                *(f"{x[i]:.2%}" for x in (found["drifts"], errors["drifts"], found["vols"])),
            ]
            for i, role in enumerate(("traded", "untraded"))
        ),
    )
    # What the grid cannot tell from zero is shown as zero.
    held = {
        name: [
            f"{x if abs(x) > 1e-3 * s.total_error[0] else 0:.5g}"
            for s in (bid, ask)
            for x in getattr(s, name)
        ]
        for name in _TERMS
    }
    output.print_table(
        f"Claim: {written}",
        ["", "bid", "ask"],
        [
            ["price", f"{bid.price:.6g}", f"{ask.price:.6g}"],
            ["  numerical error", f"{bid.price_error:.1e}", f"{ask.price_error:.1e}"],
            [f"hedge, in units of {prices.columns[0]}", *held["total"]],
            *([f"  {name} term", *held[name]] for name in _TERMS[1:]),
            ["  numerical error", f"{bid.total_error[0]:.1e}", f"{ask.total_error[0]:.1e}"],
        ],
    )
    output.say("A writer at the ask holds the ask's hedge. A buyer holds minus the bid's.")


def _draw(
    path: Path, ks: np.ndarray, k: float, bid: hedging.Hedge, ask: hedging.Hedge, names: Any
) -> None:
    from .. import plot
    from ..plot.canvas import literal

    with output.chart(path, columns=2) as (left, right):
        plot.band(ks, SimpleNamespace(lower=bid.price, upper=ask.price), ax=left, xlabel="k")
        plot.hedge_terms(ks, ask, ax=right, xlabel="k")
        left.set_title(literal(f"Bid and ask on {names[1]}"))
        right.set_title(literal(f"The writer's hedge in {names[0]}"))
        for ax in (left, right):
            ax.axvline(k, color="grey", linestyle=":", label=f"the k in use, {k:.3g}")
        left.legend(frameon=False, loc="upper left")
