"""Volatility intervals and lognormal markets from histories of prices."""

import numpy as np
from jaxtyping import Float

from ...core.inputs import as_number
from ...models import BlackScholes, IncompleteMarket
from .. import radius
from . import quantiles
from .history import History
from .result import Estimate, summarise

# For each asset. Fewer dates leave next to no degrees of freedom for a covariance.
_FEWEST_DATES = 5
# A volatility below this is only the rounding of prices that do not move.
_FLAT = 1e-10
# In years. A shorter window follows a volatility's changes more closely, and is noisier.
_DEFAULT_WINDOW = 1.0
_NORMAL_KURTOSIS = 3
_POSITIVE = "a lognormal price must be above zero"


def estimate_volatility(
    history: History,
    *,
    confidence: float,
    region: str,
    window: float | None,
    rate: float,
    dividend: float,
) -> Estimate:
    history.require_one_column("BlackScholes")
    history.require_dates(_FEWEST_DATES)
    history.require_positive(_POSITIVE)
    shocks = _shocks(history)
    variance = float(np.mean(shocks**2))
    if variance < _FLAT**2:
        raise ValueError("The history shows no randomness to fit; give one that moves.")
    # The effective sample size: a sample variance's squared relative error is (kurtosis - 1) / n.
    kurtosis = max(float(np.mean(shocks**4)) / variance**2, _NORMAL_KURTOSIS)
    steps = len(shocks) * 2 / (kurtosis - 1)
    if region == "rolling":
        length = min(_DEFAULT_WINDOW, history.years / 2) if window is None else window
        variances = [np.mean(_shocks(part) ** 2) for part in history.windows(length, _FEWEST_DATES)]
        ends = min(variances), max(variances)
        history = history.noting(f"The set spans the estimates on windows of {length:.3g} years.")
    else:
        ends = quantiles.variance_interval(steps * variance, 1 - confidence, steps - 1)
    model = BlackScholes(vol=tuple(np.sqrt(ends)), rate=rate, dividend=dividend)
    estimates, errors = {"vol": np.sqrt(variance)}, {"vol": np.sqrt(variance / (2 * steps))}
    return summarise(model, history.values[-1, 0], estimates, errors, history)


def estimate_market(
    history: History, *, confidence: float, n_traded: int, rate: float, k: float | None
) -> Estimate:
    size, steps = len(history.names), len(history.gaps)
    if n_traded > size:
        raise ValueError(f"n_traded is {n_traded}, but the history has only {size} columns.")
    history.require_dates(_FEWEST_DATES * size)
    require_prices(history)
    shocks = _shocks(history)
    covariance = shocks.T @ shocks / steps
    vols = np.sqrt(np.diag(covariance))
    drifts, corr = _growth(history) + vols**2 / 2, np.clip(covariance / np.outer(vols, vols), -1, 1)
    np.fill_diagonal(corr, 1)
    k, history = market_radius(
        history, drifts, vols, corr, confidence, n_traded=n_traded, rate=rate, k=k
    )
    model = IncompleteMarket.lognormal(
        drifts=list(drifts), vols=list(vols), corr=corr, n_traded=n_traded, rate=rate, k=k
    )
    errors = {
        "drifts": np.sqrt(vols**2 / history.years + vols**4 / (2 * steps)),
        "vols": vols / np.sqrt(2 * steps),
        "corr": (1 - corr**2) / np.sqrt(steps),
    }
    estimates = {"drifts": drifts, "vols": vols, "corr": corr, "k": k}
    return summarise(model, history.values[-1], estimates, errors, history)


def require_prices(history: History) -> None:
    """That every column is above zero, and moves."""
    history.require_positive(_POSITIVE)
    vols = np.sqrt(np.mean(_shocks(history) ** 2, axis=0))
    if (vols < _FLAT).any():
        name = history.names[np.argmin(vols)]
        raise ValueError(f"{name} shows no randomness to fit; give a history that moves.")


def market_radius(
    history: History,
    drifts: Float[np.ndarray, " columns"],
    vols: Float[np.ndarray, " columns"],
    corr: Float[np.ndarray, "columns columns"],
    confidence: float,
    *,
    n_traded: int,
    rate: float,
    k: float | None,
) -> tuple[float, History]:
    """`k`, or else the radius of the drifts' confidence region, with a note if it is unusable."""
    region = radius.confidence_radius(confidence, len(vols), history.years)
    k = region if k is None else k
    if n_traded:
        excess = (drifts - float(as_number(rate, "rate")))[:n_traded]
        covariance = (np.outer(vols, vols) * corr)[:n_traded, :n_traded]
        sharpe = float(np.sqrt(excess @ np.linalg.pinv(covariance) @ excess))
        if np.isfinite(sharpe) and (fault := radius.fault_of(float(as_number(k, "k")), sharpe)):
            advised = radius.advised_k(radius.balanced_k(sharpe, corr, n_traded), region)
            history = history.noting(f"{fault}k = {advised:g}.")
    return k, history


def _growth(history: History) -> Float[np.ndarray, " columns"]:
    return np.log(history.values[-1] / history.values[0]) / history.years


def _shocks(history: History) -> Float[np.ndarray, "steps columns"]:
    """The log returns about their most likely mean, each scaled to a year."""
    returns, gaps = np.diff(np.log(history.values), axis=0), history.gaps[:, None]
    return (returns - _growth(history) * gaps) / np.sqrt(gaps)
