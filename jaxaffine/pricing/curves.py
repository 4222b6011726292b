"""Yield curves."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..claims import ZeroCouponBond
from ..core.inputs import Numbers, as_array, as_number, as_vector
from ..core.numerics import epsilon
from ..core.status import Report, require
from ..methods import AbstractMethod
from ..models import AbstractModel, Shifted
from ..uncertainty import forward_curve
from .price import price
from .results import Bounds


def yield_curve(
    model: AbstractModel,
    maturities: Numbers,
    state: Numbers,
    *,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Bounds:
    """Bounds of continuously compounded zero yields. The lower one comes from the upper bond.

    >>> model = ja.CIR(b0=(0.015, 0.025), b1=(-0.6, -0.4), a1=(0.004, 0.01))
    >>> print(ja.yield_curve(model, [0, 5], 0.03).upper.round(4))
    [0.03   0.0482]
    """
    maturities = as_array(maturities, "maturities")
    # The limit at zero is the short rate.
    maturities = jnp.where(maturities == 0, maturities + epsilon() ** 0.5, maturities)
    bonds = price(model, ZeroCouponBond(maturities), state, method=method, key=key, throw=throw)
    maturities = maturities.astype(bonds.upper.dtype)
    lower, upper = (-jnp.log(bond) / maturities for bond in (bonds.upper, bonds.lower))
    return dataclasses.replace(
        bonds,
        lower=lower,
        upper=upper,
        model_risk=upper - lower,
        lower_error=bonds.upper_error / (bonds.upper * maturities),
        upper_error=bonds.lower_error / (bonds.lower * maturities),
    )


def shift_to_curve(
    model: AbstractModel,
    state: Numbers,
    maturities: Numbers,
    discount_factors: Numbers,
    *,
    method: AbstractMethod | None = None,
) -> Shifted:
    """Shift a short-rate model so that today's curve is the middle of its band of yields.

    A model with known parameters then reprices the curve. Price from the same `state`.

    >>> model = ja.shift_to_curve(ja.CIR(b0=0.01, b1=-0.1, a1=0.25), 0.05, [1, 2], [0.97, 0.93])
    >>> print(ja.price(model, ja.ZeroCouponBond([1, 2]), 0.05).upper.round(8))
    [0.97 0.93]
    """
    dates, factors = (
        as_vector(maturities, "maturities"),
        as_vector(discount_factors, "discount_factors"),
    )
    market = forward_curve(dates, factors)
    checks = [
        require(jnp.diff(dates, prepend=0.0) > 0, "maturities must be positive and rise.", dates),
        require(factors > 0, "discount_factors must be positive.", factors),
    ]
    bonds = price(model, ZeroCouponBond(dates), as_number(state, "state"), method=method)
    own = forward_curve(dates, jnp.sqrt(bonds.lower * bonds.upper))
    shift = type(market)(market.breaks, Report(checks).enforce(market.values - own.values))
    return Shifted(model, shift)
