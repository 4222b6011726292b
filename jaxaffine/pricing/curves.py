"""Yield curves."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..claims import ZeroCouponBond
from ..core.inputs import Numbers, as_array, as_number, as_vector
from ..core.numerics import epsilon
from ..core.status import Check, Report, Status, require
from ..models import Shifted
from ..problem import AbstractMethod, AbstractModel, Problem, Transforms
from ..problem.leg import Bracket
from ..problem.legs import Cash
from ..uncertainty import Piecewise, forward_curve
from .engine import evaluate
from .price import price, price_bounds
from .results import Bounds

_OVERFLOW = (
    "The highest bond price is too large for the grid; shorten the maturity or narrow the set."
)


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

    Args:
        model, state, method, key, throw: As for `price`.
        maturities: Years from today, which broadcast against the state. A maturity of zero gives
            the short rate.

    Returns:
        `Bounds` of `-log(bond price) / maturity`, as yearly decimals, with errors in the same
        units.

    >>> model = ja.CIR(b0=(0.015, 0.025), b1=(-0.6, -0.4), a1=(0.004, 0.01))
    >>> print(ja.yield_curve(model, [0, 5], 0.03).upper.round(4))
    [0.03   0.0482]
    """
    maturities = as_array(maturities, "maturities")
    # The limit at zero is the short rate.
    bonds = ZeroCouponBond(jnp.where(maturities == 0, maturities + epsilon() ** 0.5, maturities))
    return evaluate(_yields, model, bonds, state, method=method, key=key, throw=throw)


class _LogBond(Cash):
    """A leg whose closed-form value is the log of a bond's price, with the bond's worst case."""

    def from_transforms(self, transforms: Transforms) -> Bracket:
        return transforms.logarithm(self.maturity)


def _yields(problem: Problem, method: AbstractMethod) -> tuple[Bounds, list[Check]]:
    maturity = problem.contract.maturity
    logs, checks = (_exact_logs if method.uses_transforms else _logs_of_prices)(problem, method)
    lower, upper = -logs.upper / maturity, -logs.lower / maturity
    errors = logs.upper_error / maturity, logs.lower_error / maturity
    return Bounds(lower, upper, upper - lower, *errors, logs.status, logs.inner, logs.outer), checks


def _exact_logs(problem: Problem, method: AbstractMethod) -> tuple[Bounds, list[Check]]:
    contract = dataclasses.replace(problem.contract, legs=(_LogBond(problem.contract.maturity),))
    logs, checks = price_bounds(dataclasses.replace(problem, contract=contract), method)
    # Allow for cancellation in the logarithm, and for the small maturity that replaces zero.
    lower, upper = (error + 32 * epsilon() for error in (logs.lower_error, logs.upper_error))
    return dataclasses.replace(logs, lower_error=lower, upper_error=upper), checks


def _logs_of_prices(problem: Problem, method: AbstractMethod) -> tuple[Bounds, list[Check]]:
    bonds, checks = price_bounds(problem, method)
    known = require(
        bonds.lower > bonds.lower_error,
        "The lowest bond price cannot be told from zero, so the highest yield is unknown. "
        "Shorten the maturity, narrow the set, or refine the method.",
        bonds.lower,
        bonds.lower_error,
        status=Status.NOT_CONVERGED,
        detail="The price is {:.3g}, with an error of {:.2g}.",
    )
    low, high = (jnp.where(bond > 0, bond, 1) for bond in (bonds.lower, bonds.upper))
    lower, upper = jnp.log(low), jnp.log(high)
    errors = bonds.lower_error / low, bonds.upper_error / high
    positive = require(bonds.upper > 0, _OVERFLOW, bonds.upper, status=Status.NOT_CONVERGED)
    result = Bounds(lower, upper, upper - lower, *errors, bonds.status, bonds.inner, bonds.outer)
    return result, [*checks, known, positive]


def shift_to_curve(
    model: AbstractModel,
    state: Numbers,
    maturities: Numbers,
    discount_factors: Numbers,
    *,
    method: AbstractMethod | None = None,
) -> Shifted:
    """Shift a short-rate model so that today's curve is the middle of its band of yields.

    Args:
        model: A short-rate model with one factor.
        state: Today's value of that factor, before the shift: one number. Price the result from the
            same state.
        maturities: Positive dates, in years from today and in strictly rising order.
        discount_factors: The market's price of 1 paid on each of them.
        method: How to price the model's own bonds, as for `price`.

    Returns:
        The model with a shift that is constant between the maturities. If its parameters are known,
        it reprices the curve.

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
    shift = Piecewise(market.breaks, Report(checks).enforce(market.values - own.values))
    return Shifted(model, shift)
