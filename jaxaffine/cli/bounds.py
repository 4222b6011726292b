"""`jaxaffine bounds`: the bounds of each trade in a book, and of the book as one claim."""

import math
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from typer import Argument, Exit, Option

from .. import data
from ..book.bounds import book_bounds
from . import book_report, book_sets, options, output
from .book_sets import ModelSet

EXAMPLE = resources.files("jaxaffine.book") / "example.csv"

_INSTRUMENTS = 40
# A larger volatility is taken for one in percent.
_MOST_VOL = 3

_Pair = tuple[float, float]


def _print_example(is_asked: bool) -> None:
    if is_asked:
        print(EXAMPLE.read_text("utf-8"), end="")
        raise Exit


def bounds(
    book: Annotated[Path, Argument(help="Trades on one underlying, one a row: CSV or xlsx.")],
    vol: Annotated[
        _Pair | None, Option(metavar="LOW HIGH", help="The set: an interval, such as 0.15 0.25.")
    ] = None,
    history: Annotated[
        Path | None, Option(help="The set: the range of volatility in these prices.")
    ] = None,
    chain: Annotated[
        Path | None, Option(help="The set: a band around the smile of these quotes, which hedge.")
    ] = None,
    spot: Annotated[
        float | None, Option(help="The underlying's price; by default a file's.")
    ] = None,
    rate: Annotated[
        float | None,
        Option(help="Continuously compounded; 0.04 is 4%. By default 0, or a chain's."),
    ] = None,
    dividend: Annotated[float, Option(help="The yield, unless a chain's forwards give it.")] = 0.0,
    date: Annotated[
        str | None, Option(help="The day of valuation; by default a file's, or else today.")
    ] = None,
    window: Annotated[
        float | None, Option(metavar="YEARS", help="Of each realised volatility; 0.25 by default.")
    ] = None,
    confidence: Annotated[
        float | None, Option(help="Take a confidence interval for a constant volatility instead.")
    ] = None,
    start: Annotated[str | None, Option(metavar="DATE", help="The history's first date.")] = None,
    column: Annotated[str | None, Option(help="The column to read in the history.")] = None,
    band: Annotated[
        _Pair | None,
        Option(metavar="LOW HIGH", help="Multiples of the chain's volatility; 0.8 1.2 by default."),
    ] = None,
    instruments: Annotated[
        int | None, Option(min=0, help="The most quotes to hedge with; 40 by default, 0 for none.")
    ] = None,
    chain_style: Annotated[str | None, Option(help="'american' or 'european' quotes.")] = None,
    market_sheet: Annotated[str | None, Option(help="The history's or the chain's sheet.")] = None,
    underlying: Annotated[str | None, Option(help="The ticker, in a file of several.")] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMNS", help="The book's columns to leave unread.")
    ] = None,
    maturity_unit: options.MaturityUnit = None,
    dayfirst: options.Dayfirst = None,
    decimal_mark: options.DecimalMark = None,
    sheet: options.Sheet = None,
    refine: Annotated[int, Option(min=1, max=8, help="Multiply each grid's nodes and steps.")] = 1,
    every: Annotated[bool, Option("--all", help="Print every row of a long book.")] = False,
    csv: Annotated[Path | None, Option(help="Write every trade's bounds to this file.")] = None,
    plot: options.Plot = None,
    json: options.Json = False,
    example: Annotated[
        bool,
        Option("--example", callback=_print_example, is_eager=True, help="Print a book to copy."),
    ] = False,
) -> None:
    """Bound each trade in a book, and the book as one claim."""
    of_history = {"window": window, "confidence": confidence, "start": start, "column": column}
    of_chain = {"band": band, "instruments": instruments, "chain-style": chain_style}
    _check_set(vol, history, chain, of_history, of_chain)
    band = options.as_band(band)
    _check_numbers(vol, spot, rate, dividend)
    _check_csv_path(csv, [book, history, chain])
    output.check_chart_path(plot)
    shared: dict[str, Any] = {"dayfirst": dayfirst, "decimal_mark": decimal_mark}
    shared["underlying"] = underlying

    def read(date: str | None, spot: float | None) -> pd.DataFrame:
        layout = {"ignore": ",".join(ignore or []), "maturity_unit": maturity_unit, "sheet": sheet}
        return data.read_book(book, date=date, spot=spot, **layout, **shared)

    with output.progress("Reading") as advance:
        if chain is not None:
            market = {"date": date, "spot": spot, "rate": rate, "dividend": dividend}
            market |= {"style": chain_style, "sheet": market_sheet}
            quotes = book_sets.read_market(data.read_option_chain, chain, shared, **market)
            trades = read(quotes.attrs["date"], quotes.attrs["spot"])
            trades, late = book_sets.on_chain(trades, quotes)
            advance("Fitting", 0, 0)
            models = book_sets.from_chain(quotes, band)
            models = models._replace(warnings=(*models.warnings, *late))
        elif history is not None:
            layout = {"column": of_history.pop("column"), "sheet": market_sheet}
            prices = book_sets.read_market(data.read_series, history, shared, **layout)
            market = {"date": date, "spot": spot, "rate": rate or 0.0, "dividend": dividend}
            models = book_sets.from_history(prices, **market, **of_history)
            trades = read(models.date, models.spot)
        else:
            trades = read(date, spot)
            models = _given(trades, vol, rate or 0.0, dividend)
        count = _INSTRUMENTS if instruments is None else instruments
        result = book_bounds(
            models.models, trades, models.spot, instruments=count, refine=refine, progress=advance
        )
    book_report.report(result, models, every=every, csv=csv, plot=plot, json=json)


def _given(trades: pd.DataFrame, vol: _Pair | None, rate: float, dividend: float) -> ModelSet:
    assert vol is not None
    if trades.attrs["spot"] is None:
        raise ValueError("--vol needs the underlying's price: give --spot.")
    return book_sets.from_interval(vol, trades.attrs["spot"], trades.attrs["date"], rate, dividend)


def _check_set(
    vol: _Pair | None,
    history: Path | None,
    chain: Path | None,
    of_history: dict[str, Any],
    of_chain: dict[str, Any],
) -> None:
    if sum(source is not None for source in (vol, history, chain)) != 1:
        raise ValueError(
            "Give the set of models by one of --vol LOW HIGH, --history FILE and --chain FILE."
        )
    for flag, source, own in (("--history", history, of_history), ("--chain", chain, of_chain)):
        if source is None and (idle := [name for name, x in own.items() if x is not None]):
            raise ValueError(f"--{idle[0]} acts only with {flag}; leave it out.")
    if of_history["window"] is not None and of_history["confidence"] is not None:
        raise ValueError("--window and --confidence give two different sets; give one of them.")


def _check_numbers(
    vol: _Pair | None, spot: float | None, rate: float | None, dividend: float
) -> None:
    if vol is not None and not (0 <= vol[0] <= vol[1] <= _MOST_VOL and vol[1] > 0):
        raise ValueError(
            f"--vol is the lowest and then the highest volatility, as decimals up to {_MOST_VOL}: "
            f"15% to 25% is 0.15 0.25; got {vol[0]:g} {vol[1]:g}."
        )
    if spot is not None and not 0 < spot < math.inf:
        raise ValueError(f"--spot must be a number above zero; got {spot:g}.")
    for flag, value in (("--rate", rate or 0.0), ("--dividend", dividend)):
        if not abs(value) < 1:
            raise ValueError(f"{flag} is a decimal, so 4% is 0.04; got {value:g}.")


def _check_csv_path(path: Path | None, inputs: list[Path | None]) -> None:
    """Refuse a file that could not or should not be written, before any work is done."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"--csv needs a file in a folder that exists; got {path}.")
    if path.suffix.lower() in (".xlsx", ".xls"):
        raise ValueError(f"--csv writes text, and no workbook; end its name in .csv, not {path}.")
    if path.exists() and any(own and own.exists() and path.samefile(own) for own in inputs):
        raise ValueError(f"--csv would overwrite the input {path}; give another name.")
