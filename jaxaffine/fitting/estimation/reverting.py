"""Markets whose untraded factors revert: to a mix of the traded prices, or to a season."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...models import IncompleteMarket
from .history import DAYS_A_YEAR, History
from .joint import Numbers, Parameters, Sample
from .lognormal import market_radius, require_prices
from .result import Estimate, summarise
from .season import b0_today, seasonal_b0, terms_at
from .selection import Layout, select_and_fit
from .unit_root import LONG_STEPS, chance_without_reversion, speeds_disagree

# A reversion counts as shown if a random walk would look as fast less often than this.
SIGNIFICANCE = 0.05
# A season needs to be seen twice, and its shorter wave at four points.
_FEWEST_YEARS, _LONGEST_GAP = 2, 1 / 8
# For each factor. Fewer leave next to no degrees of freedom for a speed and a covariance.
_FEWEST_DATES = 10
# Weights with a larger standard error say little about which proxy a factor follows.
_VAGUE_WEIGHT = 0.5
# A price that repeats on a larger share of the dates is stale, and seems to revert when it catches
# up. One that is merely rounded repeats less often.
_STALE_SHARE = 1 / 3

# How the notes begin that cast doubt on a fit.
NO_REVERSION = "The history shows no reversion"
FALSE_REVERSION = "The data may fake the reversion"


def estimate_reverting(
    history: History, *, is_basis: bool, confidence: float, n_traded: int, rate: float, k: Any
) -> Estimate:
    size = len(history.names)
    logs = (np.arange(size) < n_traded) | is_basis
    _require_enough(history, n_traded, is_basis)
    require_prices(history.columns(logs))
    values = np.where(logs, np.log(np.where(logs, history.values, 1)), history.values)
    # The model's time zero is the last date.
    terms = terms_at(history.times - history.times[-1])[:, : 0 if is_basis else None]
    sample = Sample(values, terms, history.gaps)
    fit, layout, scores = select_and_fit(sample, n_traded, is_basis, history.names)

    reports = _reports(layout, values[-1], logs)
    with np.errstate(divide="ignore", invalid="ignore"):
        estimates = {name: report(fit.point) for name, report in reports.items()}
        errors = {name: fit.error_of(report) for name, report in reports.items()}
    for name in {"half_life", "level"} & set(reports):
        errors[name] = np.where(layout.reverts[n_traded:], errors[name], np.inf)
    weights, years = (n_traded - 1, None) if is_basis else (0, history.years)
    chances = [
        chance_without_reversion(score, len(history.gaps), weights=weights, years=years)
        if reverts
        else 1.0
        for score, reverts in zip(scores[n_traded:], layout.reverts[n_traded:], strict=True)
    ]
    deviations = (values - terms @ fit.point.curve.T) @ fit.point.uncoupling.T
    for own, factor in enumerate(range(n_traded, size)):
        subject = f"the basis of {history.names[factor]}" if is_basis else history.names[factor]
        found = estimates["half_life"][own], errors["half_life"][own], chances[own]
        history = history.noting(_note(subject, *found))
        if chances[own] < SIGNIFICANCE:
            quoted = [*range(n_traded), factor] if is_basis else []
            history = history.noting(*_doubts(subject, history, deviations[:, factor], quoted))
    if (vaguest := np.max(errors.get("weights", 0))) > _VAGUE_WEIGHT:
        history = history.noting(
            "The history hardly tells the proxies apart: a weight in the basis has a standard "
            f"error of {vaguest:.2g}. A hedge that follows the weights may be riskier than one in "
            "a single proxy."
        )

    vols, corr = estimates["vols"], estimates["corr"]
    k, history = market_radius(
        history, estimates["drifts"], vols, corr, confidence, n_traded=n_traded, rate=rate, k=k
    )
    b0 = list(estimates["b0"]) if is_basis else seasonal_b0(fit.point, n_traded)
    law = {"b0": b0, "b1": estimates["b1"], "vols": list(vols), "corr": corr, "log": list(logs)}
    model = IncompleteMarket.gaussian(**law, n_traded=n_traded, rate=rate, k=k)
    estimates |= {"k": k, "p_value": chances}
    return summarise(model, history.values[-1], estimates, errors, history)


def _require_enough(history: History, traded: int, is_basis: bool) -> None:
    size = len(history.names)
    if not is_basis <= traded < size:
        raise ValueError(
            f"This model needs {'a traded column and ' if is_basis else ''}an untraded column; the "
            f"history has {size} in all, and n_traded is {traded}."
        )
    history.require_dates(_FEWEST_DATES * size)
    is_short = history.years + _LONGEST_GAP < _FEWEST_YEARS
    if not is_basis and (is_short or np.median(history.gaps) > _LONGEST_GAP):
        raise ValueError(
            f"A season needs {_FEWEST_YEARS} years of history or more, observed at least "
            f"monthly; this has {len(history.times)} dates in {history.years:.3g} years."
        )


def _reports(
    layout: Layout, last: Numbers, logs: Numbers
) -> dict[str, Callable[[Parameters], Numbers]]:
    """What is reported, as functions of the fitted parameters."""
    traded, identity = layout.traded, np.eye(len(last))

    def vols(own: Parameters) -> Numbers:
        return np.sqrt(np.diag(own.covariance))

    def corr(own: Parameters) -> Numbers:
        return np.where(identity, 1, own.full_covariance / np.outer(vols(own), vols(own)))

    def b0(own: Parameters) -> Numbers:
        return own.inflow if layout.is_basis else b0_today(own)

    def b1(own: Parameters) -> Numbers:
        return own.pulls - own.speed[:, None] * identity

    reports = {
        "b0": b0,
        "b1": b1,
        "vols": vols,
        "corr": corr,
        "drifts": lambda own: b0(own) + b1(own) @ last + logs * vols(own) ** 2 / 2,
        "half_life": lambda own: math.log(2) / own.speed[traded:],
        "level": lambda own: (own.uncoupling @ own.inflow)[traded:] / own.speed[traded:],
    }
    if layout.is_basis:
        return reports | {"weights": lambda own: own.weights[traded:, :traded]}
    return reports | {
        "trend": lambda own: own.curve[traded:, 0],
        "season": lambda own: own.curve[traded:, 1:],
    }


def _doubts(subject: str, history: History, deviations: Numbers, quoted: list[int]) -> list[str]:
    """Faults in the data that pass for reversion. The columns `quoted` are prices."""
    opening, ending = f"{FALSE_REVERSION} in {subject}:", "The bounds may be far too narrow."
    for column in quoted:
        if (share := np.mean(np.diff(history.values[:, column]) == 0)) > _STALE_SHARE:
            return [
                f"{opening} {history.names[column]} is unchanged on {share:.0%} of the dates. "
                f"{ending} Keep only the dates on which every price is fresh."
            ]
    if not speeds_disagree(deviations):
        return []
    spike = 1 + np.argmax(np.abs(np.diff(deviations, 2)))
    return [
        f"{opening} it is much faster from one date to the next than over {LONG_STEPS}, as with "
        f"bad prints or noisy quotes. {ending} Check {history.labels[spike]}, which stands out "
        "most, or keep fewer dates, such as one a week."
    ]


def _note(subject: str, half_life: float, error: float, chance: float) -> str:
    if half_life == np.inf:
        return f"{NO_REVERSION} in {subject}, so it is fitted as a random walk."
    found = (
        f"{half_life * DAYS_A_YEAR:.3g} days, with a standard error of {error * DAYS_A_YEAR:.2g}"
    )
    if chance < SIGNIFICANCE:
        return f"The half-life of {subject} is {found}."
    return (
        f"{NO_REVERSION} in {subject} beyond chance: {chance:.0%} of random walks "
        f"would seem to revert as clearly. The fitted half-life is {found}. Bounds that rest on it "
        "may be far too narrow."
    )
