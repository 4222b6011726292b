"""`jaxaffine calibrate`: a set of models around the quotes of an option chain."""

import enum
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import jax
import numpy as np
import pandas as pd
from typer import Argument, Option

from .. import data
from ..fitting import ChainCalibration, LocalVolCalibration, calibrate_chain, calibrate_local_vol
from ..fitting.chain_notes import term
from ..fitting.local_vol.quotes import implied_deviation
from ..models import BlackScholes, Heston
from . import fits, options, output

_STRIKE_TICKS = 6
_JUST_BEFORE = 1 - 1e-6


class Kind(enum.StrEnum):
    BLACK_SCHOLES = "black-scholes"
    HESTON = "heston"
    LOCAL_VOL = "local-vol"


def calibrate(
    chain: Annotated[Path, Argument(help="Quotes: from Cboe, yfinance, or in plain columns.")],
    model: Annotated[
        Kind, Option(case_sensitive=False, help="A volatility interval, Heston models, or a smile.")
    ] = Kind.BLACK_SCHOLES,
    enclose: Annotated[
        float | None, Option(metavar="SHARE", help="The share of quotes to hold; 0.9 by default.")
    ] = None,
    match: Annotated[bool, Option("--match", help="Match bid and ask, by least squares.")] = False,
    band: Annotated[
        tuple[float, float] | None,
        Option(metavar="LOW HIGH", help="For local-vol: its multiples; 0.8 1.2 by default."),
    ] = None,
    date: Annotated[
        str | None, Option(help="When they were quoted, as 2025-10-01 or '2025-10-01 10:30'.")
    ] = None,
    spot: Annotated[float | None, Option(help="The underlying's price.")] = None,
    rate: Annotated[float | None, Option(help="0.04 is 4%. By default from parity.")] = None,
    dividend: Annotated[float, Option(help="The yield, where parity gives no forward.")] = 0.0,
    underlying: Annotated[str | None, Option(help="The ticker, in a file of several.")] = None,
    kind: Annotated[str | None, Option(help="'call' or 'put', if the file does not say.")] = None,
    expiry: Annotated[str | None, Option(metavar="DATE", help="The day of expiry.")] = None,
    maturity_unit: options.MaturityUnit = None,
    style: Annotated[str | None, Option(help="'american' or 'european'.")] = None,
    dayfirst: options.Dayfirst = None,
    decimal_mark: options.DecimalMark = None,
    sheet: options.Sheet = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Fit a volatility interval, a Heston set or a local volatility to an option chain."""
    _check_band(model, band, has_aim=match or enclose is not None)
    band = options.as_band(band)
    if match and enclose is not None:
        raise ValueError("--match and --enclose are two aims; give one of them.")
    share = None if match else fits.as_share(enclose, default=0.9)
    output.check_chart_path(plot)
    layout: dict[str, Any] = {"dayfirst": dayfirst, "decimal_mark": decimal_mark, "sheet": sheet}
    with output.working("Reading"):
        market: dict[str, Any] = {"date": date, "spot": spot, "rate": rate, "dividend": dividend}
        terms: dict[str, Any] = {"underlying": underlying, "kind": kind, "expiry": expiry}
        terms |= {"maturity_unit": maturity_unit, "style": style}
        table = data.read_option_chain(chain, **market, **terms, **layout)
    with output.working("Fitting"):
        if model is Kind.LOCAL_VOL:
            result = calibrate_local_vol(table, band=band)
        else:
            family = Heston if model is Kind.HESTON else BlackScholes
            result = calibrate_chain(family, table, enclose=share)
    if isinstance(result, LocalVolCalibration):
        _report_local_vol(result, band, plot, json)
        return

    if plot is not None:
        _draw(plot, result.quotes)
    if json:
        output.print_json(_as_json(model, share, result))
        return
    _print(model, share, result)
    if plot is not None:
        output.say(f"Chart: {plot}")


def _check_band(kind: Kind, band: tuple[float, float] | None, *, has_aim: bool) -> None:
    if kind is Kind.LOCAL_VOL and has_aim:
        raise ValueError("local-vol fits every quote, so leave out --match and --enclose.")
    if band is not None and kind is not Kind.LOCAL_VOL:
        raise ValueError("--band is for --model local-vol; give that too, or leave it out.")


def _as_json(kind: Kind, aim: float | None, result: ChainCalibration) -> dict[str, Any]:
    fit, quotes = result.calibration, result.quotes
    names = ["root", "maturity", "strike", "kind", "bid", "ask", "lower", "upper", "inside"]
    single = {"best_fit": result.best_fit} if kind is Kind.HESTON else {}
    return {
        "model": kind.value,
        "enclose": aim,
        "share": fit.share,
        **fits.as_json(fit),
        **single,
        # JSON has no infinity.
        "limits": {
            name: [end if np.isfinite(end) else None for end in ends]
            for name, ends in result.limits.items()
        },
        "notes": result.notes,
        "data": quotes.attrs,
        "quotes": quotes.loc[:, names].to_dict("records"),
    }


def _print_source(quotes: pd.DataFrame) -> None:
    report = quotes.attrs
    output.say(
        *output.describe_source(report),
        f"Used {len(quotes)} quotes{f' of {day}' if (day := report['date']) else ''}, at a spot "
        f"of {report['spot']:g}, as European options on each expiry's forward.",
        "",
    )


def _print(kind: Kind, aim: float | None, result: ChainCalibration) -> None:
    fit, quotes = result.calibration, result.quotes
    _print_source(quotes)
    if kind is Kind.HESTON:
        found = (f"{name} {x:.4g}" for name, x in result.best_fit.items() if x is not None)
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
    # Last, since forty expiries would push them off the screen.
    output.say(*(f"Warning: {note}" for note in result.notes))


def _draw(path: Path, quotes: pd.DataFrame) -> None:
    from .. import plot

    shown = _shown(quotes)
    with output.chart(path, columns=len(shown)) as axes:
        for ax, maturity in zip(axes, shown, strict=True):
            own = quotes.loc[quotes["maturity"] == maturity].sort_values("strike")
            bounds = SimpleNamespace(lower=own["lower_vol"], upper=own["upper_vol"])
            plot.calibration_fit(
                own["strike"], bounds, bid=own["bid_vol"], ask=own["ask_vol"], ax=ax
            )
            _label(ax, maturity, own["inside"].mean())


def _shown(quotes: pd.DataFrame) -> np.ndarray:
    """The first, the middle and the last maturity."""
    maturities = np.unique(quotes["maturity"])
    return np.unique(maturities[[0, len(maturities) // 2, -1]])


def _label(ax: Any, maturity: float, share: float) -> None:
    from matplotlib.ticker import PercentFormatter

    title = f"{term(maturity)}: {share:.0%} inside"
    ax.set(title=title, xlabel="strike", ylabel="implied volatility")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    # Matplotlib counts on short labels, and strikes such as 1002.5 would run together.
    ax.locator_params(axis="x", nbins=_STRIKE_TICKS)


def _report_local_vol(
    fit: LocalVolCalibration, band: tuple[float, float], plot: Path | None, json: bool
) -> None:
    quotes = fit.quotes
    if plot is not None:
        _draw_smiles(plot, quotes)
    if json:
        names = ["root", "maturity", "strike", "kind", "bid", "ask", "price", "inside", "bad"]
        facts = {"model": Kind.LOCAL_VOL.value, "band": band, "spot": fit.spot, "share": fit.share}
        rows = quotes.loc[:, names].to_dict("records")
        output.print_json({**facts, "notes": fit.notes, "data": quotes.attrs, "quotes": rows})
        return
    _print_source(quotes)
    expiries = [quotes.loc[quotes["maturity"] == each] for each in np.unique(quotes["maturity"])]
    maturities, forwards = np.array([own[["maturity", "forward"]].iloc[0] for own in expiries]).T
    # Each expiry's smile holds until just before it.
    vols = np.asarray(jax.jit(jax.vmap(fit.middle.vol))(maturities * _JUST_BEFORE, forwards))
    output.print_table(
        f"The local volatility prices {quotes['inside'].sum()} of {len(quotes)} quotes inside "
        f"their spreads ({fit.share:.1%})",
        ["years", "quotes", "inside", "set aside", "local vol at the forward", "band"],
        (
            [
                f"{maturity:.4f}",
                len(own),
                f"{own['inside'].mean():.0%}",
                own["bad"].sum(),
                f"{vol:.1%}",
                f"{band[0] * vol:.1%} to {band[1] * vol:.1%}",
            ]
            for maturity, own, vol in zip(maturities, expiries, vols, strict=True)
        ),
    )
    output.say(
        f"The band is {band[0]:g} to {band[1]:g} times it. The quotes do not determine that.",
        *(f"Warning: {note}" for note in fit.notes),
        *([] if plot is None else [f"Chart: {plot}"]),
    )


def _draw_smiles(path: Path, quotes: pd.DataFrame) -> None:
    """Of a call and a put at one strike, the one out of the money, and any that is bad."""
    shown = _shown(quotes)
    with output.chart(path, columns=len(shown)) as axes:
        for ax, maturity in zip(axes, shown, strict=True):
            own = quotes.loc[quotes["maturity"] == maturity].sort_values("strike")
            strike, forward, discount = own[["strike", "forward", "discount_factor"]].to_numpy().T
            gain = np.maximum(np.where(own["kind"] == "call", 1, -1) * (1 - strike / forward), 0)
            values = own[["bid", "ask", "price"]].to_numpy().T / (discount * forward) - gain
            logs, is_bad = np.log(strike / forward), own["bad"].to_numpy()
            bid, ask, fitted = (implied_deviation(each, logs) / maturity**0.5 for each in values)
            is_drawn = ~is_bad & ((gain == 0) | ~own.duplicated("strike", keep=False).to_numpy())
            mid, half = (bid + ask)[is_drawn] / 2, (ask - bid)[is_drawn] / 2
            ax.plot(strike[is_drawn], fitted[is_drawn], label="fitted")
            ax.errorbar(strike[is_drawn], mid, half, fmt="k.", markersize=3, label="quotes")
            if is_bad.any():
                ax.plot(strike[is_bad], (bid + ask)[is_bad] / 2, "rx", label="set aside")
            ax.legend()
            _label(ax, maturity, own["inside"].mean())
