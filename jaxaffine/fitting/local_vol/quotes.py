"""A chain as the fit sees it: one forward for each expiry, and time values on a forward of one."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ..smile import Column, check_chain, drop_rows

if TYPE_CHECKING:
    import pandas as pd

# Maturities closer than this, in years, are one expiry. It is half a minute.
_SAME_EXPIRY = 1e-6
# No quote counts as sharper than this share of its volatility, nor this share of the forward. One
# without a spread would otherwise outweigh all the others.
_LEAST_VOL_SHARE, _LEAST_HALF_SPREAD = 2e-4, 5e-7
# The least tick, in the quotes' currency; and the most, as a share of the forward, since a few
# round prices would show a larger one by chance.
_LEAST_TICK, _MOST_TICK = 1e-6, 5e-4
# The range in which the deviation of the log-price is sought, and the halvings of its logarithm.
_DEVIATIONS, _BISECTIONS = (1e-6, 8.0), 24


class Expiries(NamedTuple):
    """The dates, in rising order, and the market on each."""

    maturities: Float[np.ndarray, " expiries"]
    forwards: Float[np.ndarray, " expiries"]
    discounts: Float[np.ndarray, " expiries"]

    @property
    def lengths(self) -> Float[np.ndarray, " expiries"]:
        """Those of the periods that end on each."""
        return np.diff(self.maturities, prepend=0)

    @property
    def rates(self) -> Float[np.ndarray, " expiries"]:
        return -np.diff(np.log(self.discounts), prepend=0) / self.lengths

    def growths(self, spot: float) -> Float[np.ndarray, " expiries"]:
        """The rate less the dividend yield, in each period."""
        return np.diff(np.log(self.forwards / spot), prepend=0) / self.lengths


class Quotes(NamedTuple):
    """The quotes. By parity a call and a put at one strike have the same time value."""

    # The chain's rows, with `attrs["dropped"]` counting those left out.
    rows: "pd.DataFrame"
    expiries: Expiries
    # Each quote's expiry, and the logarithm of its strike over that expiry's forward.
    expiry: Int[np.ndarray, " quotes"]
    log_moneyness: Column
    # The discounted forward, and the intrinsic value as a share of it.
    unit: Column
    intrinsic: Column
    # The time value of the mid, and half the spread, both as shares of the discounted forward.
    mid: Column
    half_spread: Column
    # The mid's implied volatility times the root of its maturity; NaN if it has none.
    deviation: Column

    def prices(self, time_values: Column) -> Column:
        """In the quotes' own currency."""
        return self.unit * (self.intrinsic + time_values)


def as_quotes(chain: Any) -> Quotes:
    """Check a chain, and normalise its prices."""
    check_chain(chain)
    report = {**chain.attrs, "dropped": dict(chain.attrs.get("dropped", {}))}
    bid, ask = chain[["bid", "ask"]].to_numpy(float, na_value=np.nan).T
    rows = drop_rows(chain, ~(np.isfinite(bid) & np.isfinite(ask) & (ask > 0)), "no quote", report)
    rows.attrs = report

    expiries, expiry = _expiries(rows)
    forward = expiries.forwards[expiry]
    moneyness, unit = rows["strike"].to_numpy(float) / forward, forward * expiries.discounts[expiry]
    intrinsic = np.maximum(np.where(rows["kind"] == "call", 1, -1) * (1 - moneyness), 0)
    bid, ask = rows[["bid", "ask"]].to_numpy(float).T / unit - intrinsic
    logs, mid = np.log(moneyness), (bid + ask) / 2
    deviation = implied_deviation(mid, logs)
    if np.isnan(deviation).all():
        raise ValueError(
            f"{report.get('source') or 'The chain'} has no quote with an implied volatility. "
            "Check that bid, ask, strike and forward are in one unit, and that kind is right."
        )
    bumped = time_value(deviation * (1 + _LEAST_VOL_SHARE), logs) - time_value(deviation, logs)
    half_spread = np.where(
        bid < ask, (ask - bid) / 2, np.minimum(_tick(rows) / unit, _MOST_TICK) / 2
    )
    half_spread = np.fmax(np.maximum(half_spread, _LEAST_HALF_SPREAD), bumped)
    return Quotes(rows, expiries, expiry, logs, unit, intrinsic, mid, half_spread, deviation)


def _tick(rows: "pd.DataFrame") -> float:
    """The step of which all asks are multiples. A price with no spread is good to half of it."""
    return (
        float(np.gcd.reduce(np.round(rows["ask"].to_numpy(float) / _LEAST_TICK).astype(int)))
        * _LEAST_TICK
    )


def _expiries(rows: "pd.DataFrame") -> tuple[Expiries, Int[np.ndarray, " quotes"]]:
    """Two roots on one date may each have a forward. One price can have only one, so it takes that
    of most quotes."""
    dates, index = np.unique(rows["maturity"].to_numpy(float), return_inverse=True)
    expiry = (np.cumsum(np.diff(dates, prepend=-np.inf) > _SAME_EXPIRY) - 1)[index]
    market = rows[["maturity", "forward", "discount_factor"]].to_numpy(float)
    medians = [
        np.quantile(market[expiry == each], 0.5, axis=0, method="lower")
        for each in range(expiry.max() + 1)
    ]
    return Expiries(*np.transpose(medians)), expiry


def time_value(deviation: Column, log_moneyness: Column) -> Column:
    """Black's price of the option that is out of the money, on a forward of one."""
    side = np.where(log_moneyness >= 0, 1, -1)
    d1 = deviation / 2 - log_moneyness / deviation
    received, paid = (scipy.special.ndtr(side * score) for score in (d1, d1 - deviation))
    return side * (received - np.exp(log_moneyness) * paid)


def implied_deviation(values: Column, log_moneyness: Column) -> Column:
    """The inverse of `time_value`, by bisection on the host, which needs no compilation."""
    low, high = (np.full(len(values), end) for end in _DEVIATIONS)
    exists = (time_value(low, log_moneyness) < values) & (values < time_value(high, log_moneyness))
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        is_above = time_value(middle, log_moneyness) > values
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return np.where(exists, np.sqrt(low * high), np.nan)
