"""`jaxaffine calibrate`: the tightest set of models around the quotes of an option chain."""

import enum
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Argument, Option

from .. import data, fitting
from ..claims import Call
from ..fitting import Calibration
from ..methods import Riccati
from ..models import BlackScholes, Heston
from ..pricing import implied_vol
from . import fits, options, output


class Kind(enum.StrEnum):
    BLACK_SCHOLES = "black-scholes"
    HESTON = "heston"


def calibrate(
    chain: Annotated[Path, Argument(help="Quotes: from Cboe, yfinance, or in plain columns.")],
    model: Annotated[
        Kind, Option(case_sensitive=False, help="A volatility interval, or a set of Heston models.")
    ] = Kind.BLACK_SCHOLES,
    enclose: Annotated[
        float | None, Option(metavar="SHARE", help="The share of quotes to hold; 0.9 by default.")
    ] = None,
    match: Annotated[bool, Option("--match", help="Match bid and ask, by least squares.")] = False,
    date: Annotated[str | None, Option(help="The day of the quotes, as 2025-10-01.")] = None,
    spot: Annotated[float | None, Option(help="The underlying's price.")] = None,
    rate: Annotated[float | None, Option(help="0.04 is 4%. By default from parity.")] = None,
    dividend: Annotated[float, Option(help="The yield, where parity gives no forward.")] = 0.0,
    dayfirst: options.Dayfirst = None,
    decimal_mark: options.DecimalMark = None,
    sheet: options.Sheet = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Fit a volatility interval or a Heston set to an option chain."""
    if match and enclose is not None:
        raise ValueError("--match and --enclose are two aims; give one of them.")
    share = None if match else fits.as_share(enclose, default=0.9)
    output.check_chart_path(plot)
    layout: dict[str, Any] = {"dayfirst": dayfirst, "decimal_mark": decimal_mark, "sheet": sheet}
    with output.working("Reading"):
        market: dict[str, Any] = {"date": date, "spot": spot, "rate": rate, "dividend": dividend}
        smile = _Smile(data.read_option_chain(chain, **market, **layout))

    vol = smile.typical_vol
    with output.working("Fitting"):
        if model is Kind.HESTON:
            b0 = 1.4 * vol**2, 1.6 * vol**2
            start = Heston(b0=b0, b1=(-1.6, -1.4), a1=0.25, rho=-0.5)
            fit = smile.fit(start, [1, vol**2], ["b0", "b1", "a1", "rho", "variance"], share)
        else:
            fit = smile.fit(BlackScholes(vol=(0.9 * vol, 1.1 * vol)), 1, ["vol"], share)
        best = _best_heston(fit) if model is Kind.HESTON else None

    quotes = smile.with_bounds(fit)
    if plot is not None:
        _draw(plot, quotes)
    if json:
        output.print_json(_as_json(model, share, quotes, fit, best))
        return
    _print(quotes, share, fit, best)
    if plot is not None:
        output.say(f"Chart: {plot}")


class _Smile:
    """A chain as undiscounted calls on a forward of one, with a row of strikes for each maturity.

    Each expiry keeps its own forward and discount factor, and its strikes share one transform.
    """

    def __init__(self, chain: pd.DataFrame) -> None:
        report = {**chain.attrs, "dropped": dict(chain.attrs["dropped"])}
        # In the money, a spread dwarfs the time value, and parity repeats the other side.
        in_the_money = (chain["kind"] == "call") == (chain["strike"] < chain["forward"])
        paired = chain.duplicated(["maturity", "root", "strike"], keep=False)
        quotes = _drop(chain, in_the_money & paired, "in the money", report)
        moneyness = (quotes["strike"] / quotes["forward"]).to_numpy()
        unit = (quotes["forward"] * quotes["discount_factor"]).to_numpy()
        parity = np.where(quotes["kind"] == "put", 1 - moneyness, 0)
        calls = quotes[["bid", "ask"]].to_numpy().T / unit + parity
        maturity = quotes["maturity"].to_numpy()
        vols = np.asarray(implied_vol(calls, Call(moneyness, maturity), 1, throw=False).vol)
        quotes = quotes.assign(moneyness=moneyness, unit=unit, bid_call=calls[0], ask_call=calls[1])
        quotes = quotes.assign(bid_vol=vols[0], ask_vol=vols[1])
        self.quotes = _drop(quotes, ~(vols > 0).all(axis=0), "no implied volatility", report)
        self.quotes.attrs = report

        self.maturities, rows = np.unique(self.quotes["maturity"], return_inverse=True)
        self.places = rows, self.quotes.groupby("maturity").cumcount().to_numpy()
        self.vols = self.quotes[["bid_vol", "ask_vol"]].to_numpy().mean(axis=1)
        self.typical_vol = float(np.median(self.vols))

    def fit(self, model: Any, state: Any, free: list[str], share: float | None) -> Calibration:
        quotes = self.quotes
        root = np.sqrt(quotes["maturity"].to_numpy())
        score = np.log(quotes["moneyness"].to_numpy()) / (self.vols * root) - self.vols * root / 2
        # Over vega, errors count in volatility. The floor keeps a far wing's tick from ruling.
        vega = root * np.maximum(np.exp(-(score**2) / 2), 0.02)
        return fitting.calibrate(
            model,
            Call(self._laid_out(quotes["moneyness"], 1), self.maturities[:, None]),
            state,
            bid=self._laid_out(quotes["bid_call"], 0),
            ask=self._laid_out(quotes["ask_call"], 0),
            weights=self._laid_out(vega**-2, 0),
            free=free,
            enclose=share,
            # Far below a tick, at half the default's cost.
            method=Riccati(nodes=64),
            max_steps=1000,
        )

    def with_bounds(self, fit: Calibration) -> pd.DataFrame:
        """The quotes, with the bounds in their own currency."""
        quotes, residuals = self.quotes, np.asarray(fit.residuals)[self.places]
        return quotes.assign(
            lower=quotes["bid"] + quotes["unit"] * residuals[:, 0],
            upper=quotes["ask"] + quotes["unit"] * residuals[:, 1],
            inside=np.asarray(fit.inside)[self.places],
        )

    def _laid_out(self, values: Any, padding: float) -> np.ndarray:
        table = np.full([index.max() + 1 for index in self.places], padding, dtype=float)
        table[self.places] = values
        return table


def _drop(quotes: pd.DataFrame, faulty: Any, reason: str, report: dict[str, Any]) -> pd.DataFrame:
    if faulty.all():
        raise ValueError(f"{report['source']} has no quote to fit: the last have {reason}.")
    if faulty.any():
        report["dropped"][reason] = int(faulty.sum())
    return quotes.loc[~faulty]


def _best_heston(fit: Calibration) -> dict[str, float | None]:
    """The middle of the set that matches bid and ask, which an enclosure passes on its way."""
    step = np.flatnonzero(np.asarray(fit.history.stage) == 0)[-1]
    found = {name: np.asarray(path)[step].item() for name, path in fit.history.estimates.items()}
    found |= {name: (found[f"{name}.low"] + found[f"{name}.high"]) / 2 for name in ("b0", "b1")}
    return {
        "variance": found["variance"],
        "kappa": -found["b1"],
        "theta": -found["b0"] / found["b1"] if found["b1"] < 0 else None,
        "sigma": found["a1"] ** 0.5,
        "rho": found["rho"],
    }


def _as_json(
    kind: Kind, aim: float | None, quotes: pd.DataFrame, fit: Calibration, best: dict | None
) -> dict[str, Any]:
    names = ["root", "maturity", "strike", "kind", "bid", "ask", "lower", "upper", "inside"]
    single = {} if best is None else {"best_fit": best}
    return {
        "model": kind.value,
        "enclose": aim,
        "share": fit.share,
        **fits.as_json(fit),
        **single,
        "data": quotes.attrs,
        "quotes": quotes.loc[:, names].to_dict("records"),
    }


def _print(quotes: pd.DataFrame, aim: float | None, fit: Calibration, best: dict | None) -> None:
    report = quotes.attrs
    output.say(
        *output.describe_source(report),
        f"Used {len(quotes)} quotes{f' of {day}' if (day := report['date']) else ''}, at a spot "
        f"of {report['spot']:g}, as European options on each expiry's forward.",
        "",
    )
    if best is not None:
        found = (f"{name} {x:.4g}" for name, x in best.items() if x is not None)
        output.say(f"The middle of the closest fit: {', '.join(found)}.", "")
    title = "matches bid and ask" if aim is None else f"most tightly holds {aim:.0%} of the quotes"
    fits.print_fit(f"The set that {title}", fit)
    output.print_table(
        f"Bid and ask lie inside the bounds for {quotes['inside'].sum()} of {len(quotes)} quotes "
        f"({fit.share:.1%})",
        ["years", "quotes", "inside", "mean spread", "mean model risk"],
        (
            [
                f"{maturity:.4f}",
                len(own),
                f"{own['inside'].mean():.0%}",
                f"{(own['ask'] - own['bid']).mean():.4g}",
                f"{(own['upper'] - own['lower']).mean():.4g}",
            ]
            for maturity, own in quotes.groupby("maturity")
        ),
    )


def _draw(path: Path, quotes: pd.DataFrame) -> None:
    from .. import plot

    shift = quotes[["lower", "upper"]].to_numpy() - quotes[["bid", "ask"]].to_numpy()
    calls = quotes[["bid_call", "ask_call"]].to_numpy().T + shift.T / quotes["unit"].to_numpy()
    claim = Call(quotes["moneyness"].to_numpy(), quotes["maturity"].to_numpy())
    low, high = np.asarray(implied_vol(calls, claim, 1, throw=False).vol)
    # A bound with no time value left has lost its volatility to rounding.
    quotes = quotes.assign(
        low=np.where(low > 0, low, np.nan), high=np.where(high > 0, high, np.nan)
    )
    maturities = np.unique(quotes["maturity"])
    shown = np.unique(maturities[[0, len(maturities) // 2, -1]])
    with output.chart(path, columns=len(shown)) as axes:
        for ax, maturity in zip(axes, shown, strict=True):
            own = quotes.loc[quotes["maturity"] == maturity].sort_values("strike")
            bounds = SimpleNamespace(lower=own["low"], upper=own["high"])
            plot.calibration_fit(
                own["strike"], bounds, bid=own["bid_vol"], ask=own["ask_vol"], ax=ax
            )
            title = f"{maturity:.3g} years: {own['inside'].mean():.0%} inside"
            ax.set(title=title, ylabel="implied volatility")
