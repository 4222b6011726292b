"""What the right to exercise early adds to a chain's prices, by Black and Scholes's model with each
strike's own volatility and the dividend yield that each forward implies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from numpy.polynomial import Polynomial

from ..claims import American, Call, Put
from ..core.american import american_put
from ..core.options import black
from ..core.stages import compiled
from ..pricing import implied_vol
from .parity import Market, Pairs, Parity, Premiums, implied_spot

# Out of the money the premium is a small part of the price, so a few rounds settle the volatility.
_ROUNDS = 4
# The better of two fits is evidently so if its squared misses are less by so many times their mean.
_EVIDENT = 16
# Misses under this share of the noise are the rounding of made-up prices.
_EXACT = 1e-3


class _Options:
    """Calls (`side` 1) and puts (-1) in one market, as arrays."""

    def __init__(
        self,
        strike: np.ndarray,
        years: np.ndarray,
        rate: np.ndarray,
        forward: np.ndarray,
        spot: float,
    ) -> None:
        self.strike, self.years, self.rate, self.forward = strike, years, rate, forward
        self.spot, self.dividend = spot, rate - np.log(forward / spot) / years

    def premium(self, side: np.ndarray | int, vol: np.ndarray) -> np.ndarray:
        asset = np.stack([np.full(len(vol), self.spot), self.dividend * self.years])
        cash = np.stack([self.strike, self.rate * self.years])
        received, paid = np.where(np.greater(side, 0), [asset, cash], [cash, asset])
        with jax.enable_x64(True):
            inputs = map(jnp.asarray, (received, paid, vol * np.sqrt(self.years)))
            return np.asarray(_premiums(*inputs))

    def out_of_the_money_vol(self, side: np.ndarray, european: np.ndarray) -> np.ndarray:
        """The volatility of a European price, or NaN."""
        # A put is a call with the forward and the strike swapped.
        low, high = np.where(side > 0, [self.forward, self.strike], [self.strike, self.forward])
        with jax.enable_x64(True):
            price = european * np.exp(self.rate * self.years)
            vol = np.asarray(implied_vol(price, Call(high, self.years), low, throw=False).vol)
        return np.where(vol > 0, vol, np.nan)

    def american_vol(self, side: int, rows: np.ndarray, price: np.ndarray) -> np.ndarray:
        """The volatility of American prices in some `rows`; NaN at or below the exercise value."""
        market = {"rate": self.rate[rows], "dividend": self.dividend[rows], "throw": False}
        with jax.enable_x64(True):
            option = American((Call if side > 0 else Put)(self.strike[rows], self.years[rows]))
            vol = np.asarray(implied_vol(price[rows], option, self.spot, **market).vol)
        return np.where(vol > 0, vol, np.nan)


@compiled
def _premiums(
    received: Float[Array, "2 options"],
    paid: Float[Array, "2 options"],
    deviation: Float[Array, " options"],
) -> Float[Array, " options"]:
    """Each option is a put on what is paid. Rows are an amount, and its yield times years."""
    ratio = paid[0] / received[0]
    american = jax.vmap(american_put)(ratio, received[1], paid[1], deviation)
    european = black(ratio * jnp.exp(-paid[1]), jnp.exp(-received[1]), deviation, -1)
    return received[0] * jnp.maximum(american - european, 0)


def pair_premiums(pairs: Pairs, spot: float | None) -> Premiums:
    """For `fit_parity`. Each of its steps is also a round for the volatilities."""
    vol = np.full(len(pairs.strike), np.nan)

    def options(market: Market) -> _Options:
        today = implied_spot(pairs.maturities, market) if spot is None else spot
        years, rate, forward = (x[pairs.series] for x in (pairs.maturities, *market))
        return _Options(pairs.strike, years, rate, forward, today)

    def near(market: Market) -> Callable[[Market], np.ndarray]:
        nonlocal vol
        here = options(market)
        side = np.where(pairs.strike > here.forward, 1, -1)
        price = np.where(side > 0, pairs.call, pairs.put)
        vol = here.out_of_the_money_vol(side, price - np.nan_to_num(here.premium(side, vol)))

        def call_less_put(other: Market) -> np.ndarray:
            there = options(other)
            return there.premium(1, vol) - there.premium(-1, vol)

        return call_less_put

    return near


def quote_premiums(quotes: pd.DataFrame, spot: float) -> np.ndarray:
    """Each quote's premium, or NaN where no volatility is known for its strike. One in the money
    takes the volatility of the other option at its strike, whose price says more about it."""
    strike, years, forward, discount = (
        quotes[name].to_numpy(float)
        for name in ("strike", "maturity", "forward", "discount_factor")
    )
    options = _Options(strike, years, -np.log(discount) / years, forward, spot)
    side = np.where(quotes["kind"] == "call", 1, -1)
    mid, is_out = (quotes["bid"] + quotes["ask"]).to_numpy() / 2, side * (strike - forward) >= 0
    premium, vol = np.zeros(len(mid)), np.full(len(mid), np.nan)
    for _ in range(_ROUNDS):
        vol = options.out_of_the_money_vol(side, np.where(is_out, mid - premium, np.nan))
        premium = np.nan_to_num(options.premium(side, vol))
    at_strike = quotes.assign(vol=vol).groupby(["maturity", "root", "strike"])["vol"]
    vol = at_strike.transform("max").to_numpy(copy=True)
    # Where the spread reaches down to the exercise value, any low volatility would fit.
    has_time_value = quotes["bid"].to_numpy() > side * (spot - strike)
    # Where the other option has no bid, the date of a dividend matters more than the volatility.
    kinds = quotes.groupby(["maturity", "root"])["kind"].transform("nunique").to_numpy()
    is_wanted = np.isnan(vol) & has_time_value & (kinds == 1)
    for own in (1, -1):
        if len(rows := np.flatnonzero(is_wanted & (side == own))):
            vol[rows] = options.american_vol(own, rows, mid)
    return np.where(np.isnan(vol), np.nan, options.premium(side, vol))


def may_be_american(pairs: Pairs, european: Parity, is_likely: bool) -> bool:
    """Whether a fit of American parity is worth its time. Early exercise bends call minus put, so
    unless it `is_likely`, a parabola for each series must evidently beat the line."""
    if np.sum(european.misses[european.is_fresh] ** 2) < _EXACT**2 * _freedom(
        pairs, european.is_fresh
    ):
        return False
    if is_likely:
        return True
    gain, rest, count, freedom = 0.0, 0.0, 0, 0
    for rows in (rows[european.is_fresh[rows]] for rows in pairs.rows):
        if len(rows) > 3:
            strikes, weights = pairs.strike[rows], 1 / pairs.noise[rows]
            misses = european.misses[rows] / weights
            line, parabola = (
                np.sum(
                    (
                        weights
                        * (misses - Polynomial.fit(strikes, misses, degree, w=weights)(strikes))
                    )
                    ** 2
                )
                for degree in (1, 2)
            )
            gain, rest = gain + line - parabola, rest + parabola
            count, freedom = count + 1, freedom + len(rows) - 3
    return count > 0 and gain > (2 * count + _EVIDENT) * rest / freedom


def is_american(pairs: Pairs, european: Parity, american: Parity, is_likely: bool) -> bool:
    """What `is_likely` holds, unless the other style evidently fits better."""
    used = (european.is_fresh | american.is_fresh) & np.isfinite(european.misses + american.misses)
    as_european, as_american = (np.sum(each.misses[used] ** 2) for each in (european, american))
    typical = max(min(as_european, as_american) / max(_freedom(pairs, used), 1), _EXACT**2)
    return bool(as_european - as_american > (-_EVIDENT if is_likely else _EVIDENT) * typical)


def _freedom(pairs: Pairs, used: np.ndarray) -> int:
    """The pairs beyond the two that each series' line takes."""
    return int(np.maximum(np.bincount(pairs.series[used], minlength=1) - 2, 0).sum())
