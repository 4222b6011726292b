"""Claims that depend on the whole path. Monte Carlo prices them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
from jaxtyping import Array

from ..core.functions import UserFunction, as_function
from ..core.inputs import Numbers, as_array, as_choice
from ..problem import AbstractLeg, AbstractModel, Contract, Schedule
from ..problem.legs import AbstractPayoff
from .base import AbstractClaim, as_asset, as_claim, not_negative, resolve_asset
from .statistics import Floating, OnAverage, OnExtreme, OnMean, OnPath


class Asian(AbstractClaim):
    """`claim`, paid on the arithmetic average of the state.

    Args:
        claim: A `Call`, `Put`, `Digital` or `European`, or a sum of them.
        dates: The fixing dates, in years from today, in rising order and none after a maturity.
            Without them the average is continuous, from today to each term's own maturity.

    >>> model, key = ja.BlackScholes(vol=(0.1, 0.5), rate=0.05), jax.random.key(0)
    >>> print(f"{ja.price(model, ja.Asian(ja.Call(2, 1)), 2, key=key).upper:.2f}")
    0.25
    """

    claim: AbstractClaim
    schedule: Schedule | None = None

    def __init__(self, claim: AbstractClaim, *, dates: Numbers | None = None) -> None:
        self.claim = as_claim(claim)
        self.schedule = None if dates is None else Schedule(dates)

    def contract(self, model: AbstractModel, size: int) -> Contract:
        contract, schedule = self.claim.contract(model, size), self.schedule
        if schedule is None:
            return _rewritten(contract, OnAverage, "Asian")
        contract = _rewritten(contract, lambda leg: OnMean(leg, schedule), "Asian")
        return contract.requiring(*(check for leg in contract.legs for check in leg.checks()))


class Lookback(AbstractClaim):
    """`claim`, paid on the running maximum or minimum of the state from today to maturity.

    Args:
        claim: A `Call`, `Put`, `Digital` or `European`, or a sum of them.
        extreme: "highest" or "lowest", monitored continuously and including today's level. It may
            be left out for one payoff that is known to rise (highest) or to fall (lowest).
    """

    claim: AbstractClaim
    extreme: str | None = eqx.field(static=True)

    def __init__(
        self, claim: AbstractClaim, extreme: Literal["highest", "lowest"] | None = None
    ) -> None:
        self.claim = as_claim(claim)
        self.extreme = as_choice(extreme, "extreme", (None, "highest", "lowest"))

    def contract(self, model: AbstractModel, size: int) -> Contract:
        contract = self.claim.contract(model, size)
        side = {None: contract.shape.slope, "highest": 1, "lowest": -1}[self.extreme]
        if not side:
            raise TypeError('Say which level this Lookback pays on: extreme="highest" or "lowest".')
        return _rewritten(contract, lambda leg: OnExtreme(leg, side), "Lookback")


def _rewritten(
    contract: Contract, wrap: Callable[[AbstractPayoff], AbstractLeg], name: str
) -> Contract:
    payoffs = [leg for leg in contract.legs if isinstance(leg, AbstractPayoff)]
    if len(payoffs) < len(contract.legs) or not contract.is_plain:
        raise TypeError(f"{name} takes a Call, Put, Digital or European, or a sum of them.")
    return dataclasses.replace(contract, legs=tuple(map(wrap, payoffs)), declared=None)


class FloatingLookback(AbstractClaim):
    """A floating-strike lookback option, monitored continuously from today to `maturity`.

    Args:
        maturity: The payment date, in years from today. An array is a batch.
        kind: A "call" pays the final level less the lowest, and a "put" the highest less the final.
        asset: The index of the underlying factor, from 0. It may be left out if the model has one
            factor, or names its asset as `Heston` does.
    """

    maturity: Array
    kind: str = eqx.field(static=True)
    asset: int | None = eqx.field(static=True)

    def __init__(
        self, maturity: Numbers, kind: Literal["call", "put"], asset: int | None = None
    ) -> None:
        self.maturity = as_array(maturity, "maturity")
        self.kind = as_choice(kind, "kind", ("call", "put"))
        self.asset = as_asset(asset)

    def contract(self, model: AbstractModel, size: int) -> Contract:
        asset = resolve_asset(self.asset, model, size, "FloatingLookback")
        leg = Floating(self.maturity, 1 if self.kind == "put" else -1, asset)
        return Contract.of(leg, not_negative(self.maturity, "maturity"))


class PathDependent(AbstractClaim):
    """Pays `payoff(path, *args)` on the last of `dates`.

    Args:
        payoff: A JAX function that returns one number. `path[i]` is the state on `dates[i]`, so
            `path` has the shape (dates,), or (dates, factors) with several factors.
        dates: The fixing dates, in years from today and in rising order. A date of zero gives
            today's state.
        args: Further arguments of `payoff`, as for `European`.

    >>> cliquet = ja.PathDependent(lambda s: jnp.maximum(s[1] - s[0], 0), dates=[0.5, 1])
    >>> bounds = ja.price(ja.BlackScholes(vol=0.2), cliquet, 100, key=jax.random.key(0))
    >>> print(f"{bounds.upper:.1f}")
    5.6
    """

    payoff: UserFunction
    schedule: Schedule

    def __init__(self, payoff: Callable[..., Any], dates: Numbers, args: Any = ()) -> None:
        self.schedule = Schedule(dates)
        count = len(self.schedule.dates)
        self.payoff = as_function(payoff, "payoff", "path", args=args, dates=count)

    def contract(self, model: AbstractModel, size: int) -> Contract:
        leg = OnPath(function=self.payoff, schedule=self.schedule)
        return Contract.of(leg, *self.schedule.checks())
