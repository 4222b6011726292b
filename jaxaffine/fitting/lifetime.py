"""The values of a whole life, under a set of mortality models fitted to a life table."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int

from .. import life
from ..models import CIR
from ..pricing import Bounds, price
from .errors import RemedyError
from .estimation import Estimate, estimate
from .estimation.trend import LAST_AGE, TrendEstimate

# A set that lets this share more reach the last age than it must holds implausible models.
_MOST_SURVIVORS = 0.01


class Lifetime(NamedTuple):
    """Bounds up to `LAST_AGE`.

    Attributes:
        ages: Each whole age from today's.
        survival: The chance of reaching each.
        values: The `life_expectancy`, an `annuity` of 1 a year paid continuously, and an
            `annuity_due` paid yearly in advance.
    """

    ages: Int[np.ndarray, " ages"]
    survival: Bounds
    values: dict[str, Bounds]

    @property
    def is_loose(self) -> bool:
        """Whether the upper bounds come from a model in which implausibly many grow very old."""
        return bool(self.survival.model_risk[-1] > _MOST_SURVIVORS)


def parameter_table(fit: Estimate) -> dict[str, dict[str, Array]]:
    """Each fitted parameter's `estimate`, `standard_error`, `low` and `high`."""

    def ends(name: str) -> Any:
        if isinstance(fit, TrendEstimate):
            return fit.intervals[name]
        return getattr(fit.model, name).low, getattr(fit.model, name).high

    fields = "estimate", "standard_error", "low", "high"
    return {
        name: dict(zip(fields, (value, fit.standard_errors[name], *ends(name)), strict=True))
        for name, value in fit.estimates.items()
    }


def trend_for(trend: str | None, cohort: int | None) -> str:
    """The trend that is asked for: by default the whole table's, unless a cohort is named."""
    return trend or ("table" if cohort is None else "cohort")


def fit_mortality(table: Any, trend: Any, **settings: Any) -> tuple[Estimate, str]:
    """`estimate` on a life table, and the trend that it fitted. Without a `trend`, a table with
    too few ages for its own gets that of one cohort."""
    chosen: Any = trend_for(trend, settings.get("cohort"))
    try:
        return estimate(CIR, table, trend=chosen, **settings), chosen
    except RemedyError as error:
        if trend is not None or ("trend", "cohort") not in error.settings:
            raise
    fit = estimate(CIR, table, trend="cohort", **settings)
    note = "The table has too few ages for its whole trend, so one cohort is fitted."
    return dataclasses.replace(fit, notes=(note, *fit.notes)), "cohort"


def value_lifetime(fit: Estimate, age: int, rate: float) -> Lifetime:
    """Bound the survival and the annuities of people whose mortality has been estimated.

    Args:
        fit: What `estimate` returns for a life table.
        age: The age that it was given.
        rate: The interest rate, continuously compounded.

    Returns:
        A `Lifetime`.
    """
    if not 0 <= age < LAST_AGE:
        raise ValueError(f"age must be from 0 to {LAST_AGE - 1}; got {age}.")
    term = LAST_AGE - age
    years = np.arange(term + 1)
    model = life.Life(mortality=fit.model, rate=rate)
    due = life.Annuity(term, frequency=1, timing="advance")
    survival = life.survival(model, years, fit.state)
    values = {
        "life_expectancy": life.life_expectancy(model, term, fit.state),
        "annuity": price(model, life.Annuity(term), fit.state),
        "annuity_due": price(model, due, fit.state),
    }
    return Lifetime(age + years, survival, values)
