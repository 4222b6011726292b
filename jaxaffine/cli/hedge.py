"""`jaxaffine hedge`: the bid, the ask and the hedge of an option on something untraded."""

import enum
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import pandas as pd
from typer import Argument, Option

from .. import data
from ..fitting import estimate
from ..fitting.untraded import UntradedOption, shown_half_life
from ..models import IncompleteMarket
from . import options, output
from .hedge_report import report_hedge

# Names that say what kind of price a column holds and not whose, as letters in lower case.
_GENERIC = re.compile(
    r"(adj|adjusted|px|obs|daily)?"
    r"(open|high|low|close|closing|last|closelast|settle|settlement|bid|ask|mid|nav|spot|index)?"
    r"(price|prices|value|values|level|rate)?|column|unnamed"
)


class Model(enum.StrEnum):
    lognormal = "lognormal"
    basis = "basis"


def hedge(
    traded: Annotated[list[Path], Argument(help="Prices of each asset that can be traded.")],
    untraded: Annotated[Path, Argument(help="Prices of the asset that the option is on.")],
    maturity: Annotated[float, Option(metavar="YEARS", help="The time to expiry.")],
    call: Annotated[float | None, Option(metavar="STRIKE", help="Write a call.")] = None,
    put: Annotated[float | None, Option(metavar="STRIKE", help="Write a put, or both.")] = None,
    average: Annotated[
        float | None,
        Option(metavar="YEARS", help="Pay on the mean of the daily prices in the last YEARS."),
    ] = None,
    model: Annotated[
        Model | None,
        Option(help="Whether the asset wanders from its proxies (the default) or reverts to them."),
    ] = None,
    rate: options.Rate = 0.0,
    k: Annotated[float | None, Option(help="The radius of the ellipsoid of drifts.")] = None,
    confidence: Annotated[
        float | None, Option(help="Set k from this confidence in the drifts; 0.95 by default.")
    ] = None,
    start: options.Start = None,
    end: options.End = None,
    traded_column: Annotated[
        list[str] | None, Option(help="The column to read in TRADED; repeat it for each file.")
    ] = None,
    untraded_column: Annotated[str | None, Option(help="The column in UNTRADED.")] = None,
    dayfirst: options.Dayfirst = None,
    decimal_mark: options.DecimalMark = None,
    sheet: options.Sheet = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Price and hedge an option on an untraded asset, from files of prices."""
    if call is None and put is None:
        raise ValueError("Say what is written: --call STRIKE, --put STRIKE, or both.")
    if k is not None and confidence is not None:
        raise ValueError("--confidence is a way to set k; give --k or --confidence, not both.")
    for flag, value in (("--call", call), ("--put", put), ("--maturity", maturity), ("--k", k)):
        if value is not None and not 0 <= value < math.inf:
            raise ValueError(f"{flag} must be a number that is not negative; got {value}.")
    if not abs(rate) < 1:
        raise ValueError(f"--rate is a decimal, so 4% is 0.04; got {rate}.")
    if average is not None and not 0 < average <= maturity:
        raise ValueError(
            f"--average is the years before expiry that the mean covers, so it lies above 0 and "
            f"up to --maturity, {maturity:g}; got {average:g}. A month is 0.083."
        )
    output.check_chart_path(plot)

    def read(path: Path, column: str | None, flag: str) -> pd.Series:
        try:
            return data.read_series(
                path, column, dayfirst=dayfirst, decimal_mark=decimal_mark, sheet=sheet
            )
        except data.DataError as error:
            raise ValueError(error.with_flags(column=flag)) from None

    pairs = list(zip(traded, _traded_columns(traded_column, len(traded)), strict=True))
    if twice := next((path for path, column in pairs if pairs.count((path, column)) > 1), None):
        raise ValueError(
            f"The traded files name {twice} twice. Leave one out, or give each its --traded-column."
        )
    series = [read(path, column, "--traded-column") for path, column in pairs]
    series.append(read(untraded, untraded_column, "--untraded-column"))
    names = _names([*traded, untraded], [str(each.name or "") for each in series])
    prices = data.align(dict(zip(names, series, strict=True)), start=start, end=end)
    level = 0.95 if confidence is None else confidence
    fit = estimate(
        IncompleteMarket,
        prices,
        model="basis" if model == Model.basis else "lognormal",
        n_traded=len(traded),
        rate=rate,
        k=k,
        confidence=level,
    )
    strikes = {kind: at for kind, at in (("call", call), ("put", put)) if at is not None}
    report_hedge(
        prices,
        UntradedOption(fit, strikes, maturity, level, average),
        plot=plot,
        json=json,
        has_confidence=confidence is not None,
        hints=_basis_hints(prices) if model is None else [],
    )


def _traded_columns(given: list[str] | None, files: int) -> Sequence[str | None]:
    """One column for each file. For one file the last counts, as with any repeated option."""
    if not given or len(given) == 1 or files == 1:
        return [given[-1] if given else None] * files
    if len(given) != files:
        raise ValueError(
            f"Give --traded-column once for all {files} traded files, or once for each; got it "
            f"{len(given)} times."
        )
    return given


def _basis_hints(prices: pd.DataFrame) -> list[str]:
    if (days := shown_half_life(prices)) is None:
        return []
    *proxies, asset = prices.columns
    return [
        f"In this history {asset} reverts to {' and '.join(proxies)}, with a half-life of "
        f"{days:.3g} days. --model basis prices with that, and narrows the spread."
    ]


def _names(paths: list[Path], columns: list[str]) -> list[str]:
    """Different names: the columns' own, or else the shortest that their files give."""
    folded = [column.casefold() for column in columns]
    traded = [f"traded {n}" for n in range(1, len(paths))] if len(paths) > 2 else ["traded"]
    choices = []
    for path, column, role in zip(paths, columns, [*traded, "untraded"], strict=True):
        is_shared = folded.count(column.casefold()) > 1
        letters = "".join(filter(str.isalpha, column.casefold()))
        is_generic = is_shared or (_GENERIC.fullmatch(letters) and not column.isdigit())
        longer = path.name if is_shared else f"{path.stem} {column}"
        own = [path.stem, longer, f"{path.parent.name}/{path.name}", f"{role} {path.stem}"]
        choices.append(own if is_generic else [column] * len(own))
    return next(list(own) for own in zip(*choices, strict=True) if len(set(own)) == len(own))
