"""Endowments whose benefit follows a fund."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..claims import AbstractClaim, Call
from ..claims.base import AbstractPayoff, as_claim, with_fields
from ..claims.contract import Contract, Transforms
from ..core.functions import as_function, is_function
from ..core.inputs import Numbers, Scalar, as_array
from ..core.shapes import Shape
from ..core.status import Check, Status, require
from .contracts import AbstractLifeClaim, on_fund
from .dates import not_after, until
from .legs import OnFund
from .model import Life


class EquityLinked(AbstractLifeClaim):
    """Pays `claim`, a European claim on the life's market, to someone who is then alive.

    If the claim is one payoff that is known not to be negative, each bound is a product,

        bound = (that bound of survival) * (that bound of the claim in the market).

    Otherwise the worst mortality depends on the fund, and both go on one grid. A `European`
    takes the product only if it declares `nonnegative=True`.

    >>> mortality = ja.CIR(b0=0, b1=(0.08, 0.11), a1=(1e-5, 1e-4))
    >>> model = life.Life(mortality=mortality, market=ja.BlackScholes(vol=(0.15, 0.25), rate=0.02))
    >>> bounds = ja.price(model, life.EquityLinked(ja.Call(100, 10)), [100, 0.012])
    >>> print(f"{bounds.lower:.2f} {bounds.upper:.2f}")
    22.16 31.51
    """

    claim: AbstractClaim

    def __init__(self, claim: AbstractClaim) -> None:
        def narrowed(leaf: Any) -> Any:
            if not is_function(leaf) or leaf.takes != ("state",):
                return leaf
            return as_function(jax.tree_util.Partial(on_fund, leaf), leaf.name, "state")

        self.claim = jax.tree.map(narrowed, as_claim(claim), is_leaf=is_function)

    def _remainder(self, life: Life, size: int, now: Scalar) -> Contract:
        name = type(self).__name__
        if life.market is None:
            raise TypeError(f"{name} needs a fund: use Life(..., market=BlackScholes(...)).")
        contract = shifted(self.claim._contract(life.market, size - 1), now, name)
        payoffs = cast(tuple[AbstractPayoff, ...], contract.legs)
        legs = tuple(OnFund(leg=leg, maturity=leg._dates[0], size=size) for leg in payoffs)
        return dataclasses.replace(contract, legs=legs)


class GuaranteedFund(EquityLinked):
    """Pays `max(S, guarantee)` at `maturity` to someone alive, where S is the factor `asset`.

    >>> mortality = ja.CIR(b0=0, b1=(0.08, 0.11), a1=(1e-5, 1e-4))
    >>> model = life.Life(mortality=mortality, market=ja.BlackScholes(vol=(0.15, 0.25), rate=0.02))
    >>> bounds = ja.price(model, life.GuaranteedFund(100, 10), [100, 0.012])
    >>> print(f"{bounds.lower:.2f} {bounds.upper:.2f}")
    87.96 99.67
    """

    def __init__(self, guarantee: Numbers, maturity: Numbers, asset: int | None = None) -> None:
        self.claim = _Floored(guarantee, maturity, asset)


class _Floored(Call):
    """A call with its strike in cash, as one leg, so that its shape is known."""

    def __init__(self, guarantee: Numbers, maturity: Numbers, asset: int | None) -> None:
        super().__init__(as_array(guarantee, "guarantee"), maturity, asset)

    def _payoff(self, seen: Array, blur: Array | None) -> Scalar:
        return super()._payoff(seen, blur) + self.strike

    @property
    def _shape(self) -> Shape:
        return Shape(1, 1, True, "linear", self.asset or 0)

    def _from_transforms(self, transforms: Transforms) -> Array:
        cash = self.strike * transforms.exponential(self.maturity)
        return cash + super()._from_transforms(transforms)

    def _checks(self) -> list[Check]:
        message, status = "guarantee must not be negative.", Status.INVALID_CLAIM
        return [*super()._checks(), require(self.strike >= 0, message, self.strike, status=status)]


def shifted(contract: Contract, now: Scalar, user: str) -> Contract:
    """What is left on the date `now` of a sum of European payoffs."""
    legs = [leg for leg in contract.legs if isinstance(leg, AbstractPayoff)]
    if not contract.is_plain or contract.is_path_dependent or len(legs) < len(contract.legs):
        raise TypeError(
            f"{user} takes claims that pay on one date, such as Call, Put or European, and sums of "
            "them; not early exercise, barriers, coupons or payoffs of a path."
        )
    due = (jnp.where(not_after(now, leg.maturity), 1.0, 0.0) for leg in legs)
    return dataclasses.replace(
        contract,
        legs=tuple(with_fields(leg, maturity=until(leg.maturity, now)) for leg in legs),
        weights=tuple(weight * own for weight, own in zip(contract.weights, due, strict=True)),
    )
