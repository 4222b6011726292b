"""Sets of affine models from the history of a rate or an intensity."""

import dataclasses
from typing import Any

import numpy as np

from ...core.units import unit_of
from ...models import CIR, Affine, Vasicek
from ...uncertainty import Ellipsoid
from . import quantiles
from .history import History
from .likelihood import NAMES, Fit, Transitions, maximise
from .result import Estimate, summarise

VARIANCES: dict[type, tuple[str, ...]] = {Vasicek: ("a0",), CIR: ("a1",), Affine: ("a0", "a1")}
FEWEST_DATES = 10
# A history fixes the variance far better than the drift, so its interval is cheap to widen: it
# gets only this share of the chance that the region misses the truth.
_VARIANCE_SHARE = 0.1


def in_decimals(history: History, unit: str | None, given: Any) -> History:
    """Divide percent by 100. The `attrs` of what was `given` hold what a reader found out."""
    if unit is None and (stated := unit_of(given)) in ("percent", "decimal"):
        unit = stated
    from_file = "source" in getattr(given, "attrs", {})
    if unit is None and (from_file or np.mean(np.abs(history.values) > 1) >= 0.1):
        raise ValueError(
            f"Is the history in percent? A typical value is {np.median(history.values):g}. Pass "
            "unit='percent' to divide it by 100, or unit='decimal' to take it as it is."
        )
    if unit != "percent":
        return history
    decimals = dataclasses.replace(history, values=history.values / 100)
    return decimals.noting("The history is in percent, and was divided by 100.")


def estimate_affine(
    kind: type,
    history: History,
    *,
    confidence: float,
    region: str,
    window: float | None,
    joint: bool,
    drifts: tuple[str, ...] = ("b0", "b1"),
    state: float | None = None,
) -> Estimate:
    history.require_one_column(kind.__name__)
    history.require_dates(FEWEST_DATES)
    if kind is CIR:
        history.require_positive("a CIR history must be above zero", "Or fit Vasicek or Affine.")
    free = (*drifts, *VARIANCES[kind])
    fit = _fit(history, free)
    estimates = {name: fit.point[NAMES.index(name)] for name in free}
    errors = {name: np.sqrt(np.diag(fit.covariance))[NAMES.index(name)] for name in free}

    if region == "rolling":
        length = history.years / 2 if window is None else window
        points = np.array(
            [_fit(part, free).point for part in history.windows(length, FEWEST_DATES)]
        )
        ranges = zip(NAMES, points.min(axis=0), points.max(axis=0), strict=True)
        parameters: dict[str, Any] = {n: (low, high) for n, low, high in ranges if n in free}
        history = history.noting(f"The set spans the estimates on windows of {length:.3g} years.")
    else:
        miss, freedom = 1 - confidence, len(history.gaps) - len(drifts)
        drift_miss = 1 - confidence / (1 - _VARIANCE_SHARE * miss) if joint else miss
        share = _VARIANCE_SHARE * miss / len(VARIANCES[kind]) if joint else miss
        parameters = _drift_set(fit, drifts, region, joint, drift_miss, freedom)
        for name in VARIANCES[kind]:
            if kind is Affine:
                reach = quantiles.interval_width(share, freedom) * errors[name]
                parameters[name] = max(estimates[name] - reach, 0), estimates[name] + reach
            else:
                # As many normal residuals as would give this standard error.
                count = max(2 * (estimates[name] / errors[name]) ** 2, len(drifts) + 1)
                squares, left = count * estimates[name], count - len(drifts)
                parameters[name] = quantiles.variance_interval(squares, share, left)

    if "b0" not in drifts:
        parameters["b0"] = 0.0
    elif kind is CIR and "drift" not in parameters:
        parameters["b0"] = max(parameters["b0"][0], 0), parameters["b0"][1]
    elif kind is CIR and estimates["b0"] < float(parameters["drift"].radius) * errors["b0"]:
        kind, parameters["a0"] = Affine, 0.0
        history = history.noting(
            "The ellipsoid reaches b0 < 0, which CIR forbids, so the model is Affine with a0 = 0."
        )
    if "b0" in drifts and -estimates["b1"] * history.years < 10:
        note = "The history is short for its speed of mean reversion, so it overstates that speed"
        if region != "rolling":
            note += ", and a confidence region holds the truth less often than it claims"
        history = history.noting(f"{note}.")
    state = history.values[-1, 0] if state is None else state
    return summarise(kind(**parameters), state, estimates, errors, history)


def _fit(history: History, free: tuple[str, ...]) -> Fit:
    values = history.values[:, 0]
    try:
        return maximise(Transitions(values[:-1], values[1:], history.gaps), free)
    except ValueError as error:
        raise ValueError(f"From {history.labels[0]} to {history.labels[-1]}: {error}") from None


def _drift_set(
    fit: Fit, drifts: tuple[str, ...], region: str, joint: bool, miss: float, freedom: int
) -> dict[str, Any]:
    # Maximum likelihood divides the squared residuals by their number, not by their freedom.
    centre, covariance = fit.point[:2], fit.covariance[:2, :2] * (freedom + len(drifts)) / freedom
    errors = np.sqrt(np.diag(covariance))
    if len(drifts) == 2 and region == "ellipsoid":
        return {"drift": Ellipsoid(centre, covariance, quantiles.ellipse_radius(miss, freedom))}
    if len(drifts) == 2 and joint:
        width = quantiles.box_width(miss, covariance[0, 1] / errors.prod(), freedom)
    else:
        width = quantiles.interval_width(miss, freedom)
    ends = zip(NAMES[:2], centre - width * errors, centre + width * errors, strict=True)
    return {name: (low, high) for name, low, high in ends if name in drifts}
