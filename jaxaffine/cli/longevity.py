"""`jaxaffine longevity`: bounds of survival and of an annuity, from a life table."""

import enum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .. import data
from ..fitting import Estimate
from ..fitting.estimation.trend import SUMMARY_YEARS
from ..fitting.lifetime import (
    LAST_AGE,
    Lifetime,
    fit_mortality,
    parameter_table,
    trend_for,
    value_lifetime,
)
from ..pricing import Bounds
from . import options, output

_FIELDS = "lower", "upper", "lower_error", "upper_error"
_LABELS = {
    "life_expectancy": "life expectancy, in years",
    "annuity": "annuity of 1 a year, paid continuously",
    "annuity_due": "annuity of 1 a year, paid yearly in advance",
}
_MEANINGS = {
    "improvement": "improvement, the fall a year",
    "volatility": "its volatility",
    "b1": "b1, the growth a year",
    "a1": "a1, the variance",
}


class Trend(enum.StrEnum):
    TABLE = "table"
    COHORT = "cohort"


def longevity(
    table: Annotated[Path, Argument(help="A life table with a row for each year and age.")],
    age: Annotated[int, Option(help="The age of the people to be priced.")] = 65,
    rate: options.Rate = 0.0,
    confidence: Annotated[float, Option(help="The confidence in the set of models.")] = 0.95,
    year: Annotated[
        int | None, Option(help="The year in which they have that age; by default the last.")
    ] = None,
    trend: Annotated[
        Trend | None,
        Option(
            case_sensitive=False,
            help="Fit the trend to the whole table (the default), or to one older cohort.",
        ),
    ] = None,
    cohort: Annotated[
        int | None,
        Option(help="Fit the trend to those born in this year; implies --trend cohort."),
    ] = None,
    column: Annotated[
        str | None, Option(help="The column of death probabilities or rates, such as Female.")
    ] = None,
    decimal_mark: options.DecimalMark = None,
    sheet: options.Sheet = None,
    plot: options.Plot = None,
    json: options.Json = False,
) -> None:
    """Bound the survival curve and the value of an annuity, from a life table."""
    if not 0 <= age < LAST_AGE:
        raise ValueError(f"--age must be from 0 to {LAST_AGE - 1}; got {age}.")
    if not abs(rate) < 1:
        raise ValueError(f"--rate is a decimal, so 4% is 0.04; got {rate}.")
    output.check_chart_path(plot)
    rows = data.read_life_table(table, column, decimal_mark=decimal_mark, sheet=sheet)

    named = None if trend is None else trend.value
    asked = Trend(trend_for(named, cohort))
    with output.working("Solving"):
        settings = {"age": age, "year": year, "cohort": cohort, "confidence": confidence}
        fit, used = fit_mortality(rows, named, **settings)
        trend = Trend(used)
        lifetime = value_lifetime(fit, age, rate)
        if plot is not None:
            _draw(plot, age, lifetime)
    ages, curve, values = lifetime
    notes = [*fit.notes, *_warnings(lifetime, asked)]
    if json:
        output.print_json(
            {
                "age": age,
                "rate": rate,
                **{name: _as_json(bounds) for name, bounds in values.items()},
                "survival": {"ages": ages, **_as_json(curve)},
                "model": {
                    "trend": trend.value,
                    "intensity": fit.state,
                    "confidence": confidence,
                    **parameter_table(fit),
                },
                "data": {"observations": fit.observations, **rows.attrs},
                "notes": notes,
            }
        )
        return
    output.say(*output.describe_source({str(k): v for k, v in rows.attrs.items()}), *notes, "")
    _print_model(fit, trend, confidence, age)
    _print_bounds(age, rate, curve, values)
    if plot is not None:
        output.say(f"Chart: {plot}")


def _warnings(lifetime: Lifetime, trend: Trend) -> list[str]:
    if not lifetime.is_loose:
        return []
    remedy = "--trend table" if trend is Trend.COHORT else "A table of more years and ages"
    return [
        "The upper bounds are loose: the set holds a model in which "
        f"{lifetime.survival.upper[-1]:.0%} reach {LAST_AGE}, as its intensity can fall to zero "
        f"and stay there. {remedy}, or a lower --confidence, narrows the set."
    ]


def _as_json(bounds: Bounds) -> dict[str, Any]:
    return {name: getattr(bounds, name) for name in _FIELDS}


def _print_model(fit: Estimate, trend: Trend, confidence: float, age: int) -> None:
    rows = parameter_table(fit)
    title = f"Mortality: intensity {fit.state:.5g} at age {age}; {100 * confidence:g}% confidence"
    if trend is Trend.TABLE:
        title += f"; b1 and a1 are means to age {min(age + SUMMARY_YEARS, LAST_AGE)}"
    output.print_table(
        title,
        ["", "estimate", "its error", "low", "high"],
        (
            [meaning, *(f"{x:.4g}" for x in rows[name].values())]
            for name, meaning in _MEANINGS.items()
            if name in rows
        ),
    )


def _print_bounds(age: int, rate: float, curve: Bounds, values: dict[str, Bounds]) -> None:
    stride = 5 if age >= 50 else 10
    ages = range(age + stride - age % stride, LAST_AGE + 1, stride)
    output.print_table(
        f"Survival from age {age}",
        ["to age", "lower", "upper"],
        ([to, *(f"{x[to - age]:.2%}" for x in (curve.lower, curve.upper))] for to in ages),
    )
    output.print_table(
        f"Values up to age {LAST_AGE}, at a rate of {100 * rate:g}%",
        ["", "lower", "upper", "model risk"],
        (
            [_LABELS[name], *(f"{x:.4f}" for x in (own.lower, own.upper, own.model_risk))]
            for name, own in values.items()
        ),
    )


def _draw(path: Path, age: int, lifetime: Lifetime) -> None:
    from .. import plot

    with output.chart(path) as (ax,):
        plot.survival_band(lifetime.ages, lifetime.survival, ax=ax)
        ax.set(xlabel="age", title=f"Bounds of survival from age {age}")
