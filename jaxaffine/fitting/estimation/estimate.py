"""From a history to a set of models."""

from typing import Any, Literal

from ...core.inputs import as_choice, as_count, as_number
from ...models import CIR, AbstractModel, BlackScholes, IncompleteMarket, Vasicek
from ..errors import RemedyError
from .affine import VARIANCES, estimate_affine, in_decimals
from .cohort import follow_cohort, is_life_table
from .history import as_history
from .lognormal import estimate_market, estimate_volatility
from .result import Estimate
from .reverting import estimate_reverting
from .trend import estimate_trend

_REAL_WORLD = "These are real-world parameters: pricing with them assumes no risk premium."
_TIMING = ("times", "step", "clock", "start", "end")


def estimate(
    kind: type[AbstractModel],
    history: Any,
    *,
    confidence: float = 0.95,
    region: Literal["box", "ellipsoid", "rolling"] | None = None,
    joint: bool = True,
    window: float | None = None,
    times: Any = None,
    step: float | None = None,
    clock: Literal["business", "calendar"] | None = None,
    start: Any = None,
    end: Any = None,
    unit: Literal["percent", "decimal"] | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    n_traded: int | None = None,
    k: float | None = None,
    model: Literal["lognormal", "basis", "seasonal"] | None = None,
    age: int | None = None,
    year: int | None = None,
    cohort: int | None = None,
    trend: Literal["cohort", "table"] | None = None,
) -> Estimate:
    """Fit a model to a history by maximum likelihood, and return the set that it cannot rule out.

    Call it outside `jit`; its result is a pytree that can go in.

    Args:
        kind: `Vasicek`, `CIR`, `Affine`, `BlackScholes` or `IncompleteMarket`.
        history: A pandas Series or DataFrame by date, or an array with a row for each date. Gaps
            may be uneven. For a market, a column of prices for each asset, traded ones first.
            With `age`, a life table from `jaxaffine.data.read_life_table`.
        confidence: The chance that the set holds all the true parameters at once.
        region: "box" (the default) is an interval for each parameter. "ellipsoid" holds b0 and b1
            jointly, which is much tighter; a market's drifts always lie in one. "rolling" is the
            range of the estimates over windows, and ignores `confidence`.
        joint: If false, each interval has the `confidence` on its own, as in the paper, and the
            set as a whole has less.
        window: The years in a rolling window. By default half the history, and for a volatility
            at most one year.
        times: The rows' dates, or their times in years, for a history without an index of them.
        step: The years between rows, in place of `times`.
        clock: Whether time passes on weekends. By default it does not for daily data that has
            none.
        start: The first date to use.
        end: The last date to use.
        unit: Whether rates are in percent. Needed where they might be and `history` does not say.
        rate: The interest rate of a market, which needs one, or of `BlackScholes`.
        dividend: The dividend yield of `BlackScholes`.
        n_traded: How many of a market's assets are traded. By default one in a lognormal market,
            and otherwise all but the last.
        k: A market's radius. By default `k**2 = chi2(confidence; assets) / years`.
        model: How a market's untraded factors move. "lognormal" (the default) lets them wander.
            With "basis", the logarithm of each reverts to a weighted mean of those of the traded
            prices. With "seasonal", each reverts to a yearly season in its own units, as a
            temperature does, and time runs on calendar days.
        age: Fit the mortality of people of this age: `CIR` or `Vasicek`.
        year: The year in which they have that age; by default the table's last. No later
            year is used.
        cohort: The year of birth of those whose mortality is fitted. By default the latest whom
            the table follows from `age` to 95.
        trend: "cohort" (the default) fits constant parameters, with b0 = 0, to that one cohort.
            "table" projects the improvement of all ages and years as Lee and Carter do, and gives
            parameters that change with age. Prefer it for a whole life, where one cohort's upper
            bound lets too many grow very old.

    Returns:
        An `Estimate`, with the set as `model` and the latest observation as `state`.

    Fadina, Neufeld and Schmidt, "Affine processes under parameter uncertainty", section 7.1.
    Lee and Carter, "Modeling and Forecasting U.S. Mortality".

    >>> rates = [3.1, 3.4, 3.2, 3.9, 4.1, 3.7, 3.8, 3.3, 3.0, 3.2, 3.6, 3.5]
    >>> fit = ja.estimate(ja.Vasicek, rates, step=0.25, unit="percent")
    >>> print(f"{-fit.estimates['b0'] / fit.estimates['b1']:.4f} {fit.state:.4f}")
    0.0354 0.0350
    >>> bool(fit.model.b1.low < fit.estimates["b1"] < fit.model.b1.high)
    True
    """
    if not any(kind is known for known in (*VARIANCES, BlackScholes, IncompleteMarket)):
        raise TypeError(
            "kind must be one of the classes Vasicek, CIR, Affine, BlackScholes and "
            f"IncompleteMarket, as in estimate(Vasicek, rates); got {kind!r}."
        )
    as_number(confidence, "confidence")
    if not 0 < (confidence := float(confidence)) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence:g}.")
    as_choice(region, "region", ("box", "ellipsoid", "rolling", None))
    as_choice(clock, "clock", ("business", "calendar", None))
    as_choice(trend, "trend", ("cohort", "table", None))
    as_choice(model, "model", ("lognormal", "basis", "seasonal", None))
    as_choice(unit, "unit", ("percent", "decimal", None))
    if window is not None and region != "rolling":
        raise TypeError("window is the length of a rolling window; pass region='rolling' too.")
    window = None if window is None else float(as_number(window, "window"))
    options = {
        **dict(zip(_TIMING, (times, step, clock, start, end), strict=True)),
        **{"unit": unit, "rate": rate, "dividend": dividend, "n_traded": n_traded, "k": k},
        **{"age": age, "year": year, "cohort": cohort, "trend": trend, "model": model},
    }
    shape: dict[str, Any] = {"confidence": confidence, "region": region or "box", "window": window}

    if age is not None or is_life_table(history):
        if kind not in (CIR, Vasicek):
            raise TypeError(f"Mortality is fitted as CIR or Vasicek; got {kind.__name__}.")
        _allow(options, "a life table", "age", "year", "cohort", "trend")
        age = _as_age(age, history)
        if trend == "table":
            if cohort is not None:
                raise RemedyError(
                    "The trend of a whole table follows no one cohort. Leave the cohort out, or "
                    "pass ",
                    [("trend", "cohort")],
                    ".",
                )
            notes = (_REAL_WORLD,)
            return estimate_trend(kind, history, age, year, joint=joint, notes=notes, **shape)
        data, state = follow_cohort(history, age, year, cohort)
        data = data.noting(_REAL_WORLD)
        return estimate_affine(kind, data, joint=joint, drifts=("b1",), state=state, **shape)

    data = as_history(history, times, step, clock, start, end, rests=model != "seasonal")
    if kind is BlackScholes:
        _allow(options, "BlackScholes", *_TIMING, "rate", "dividend")
        rate, dividend = (0.0 if value is None else value for value in (rate, dividend))
        return estimate_volatility(data, rate=rate, dividend=dividend, **shape)
    if kind is IncompleteMarket:
        _allow(options, "IncompleteMarket", *_TIMING, "rate", "n_traded", "k", "model")
        if region not in (None, "ellipsoid"):
            raise ValueError("A market's drifts lie in an ellipsoid of radius k; leave region out.")
        if rate is None:
            raise TypeError("A market needs its interest rate, such as rate=0.04.")
        reverts = model in ("basis", "seasonal")
        if n_traded is None:
            n_traded = len(data.names) - 1 if reverts else 1
        n_traded = as_count(n_traded, "n_traded", least=0)
        terms: dict[str, Any] = {
            "confidence": confidence,
            "n_traded": n_traded,
            "rate": rate,
            "k": k,
        }
        if reverts:
            return estimate_reverting(data, is_basis=model == "basis", **terms)
        return estimate_market(data, **terms)
    _allow(options, kind.__name__, *_TIMING, "unit")
    data = in_decimals(data, unit, history)
    return estimate_affine(kind, data.noting(_REAL_WORLD), joint=joint, **shape)


def _as_age(age: Any, table: Any) -> int:
    if not is_life_table(table):
        raise TypeError(
            "With age=, history must be a life table with the columns year, age and intensity, "
            "as jaxaffine.data.read_life_table returns it."
        )
    if age is None:
        raise TypeError("A life table needs the age of the people to be priced, such as age=65.")
    return as_count(age, "age", least=0)


def _allow(options: dict[str, Any], subject: str, *names: str) -> None:
    for name, value in options.items():
        if value is not None and name not in names:
            raise TypeError(f"{name} does not apply to {subject}; leave it out.")
