"""The product formula: survival times a financial value, for a payoff that is never negative."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..claims import ZeroCouponBond
from ..claims.base import AbstractLeg
from ..claims.bonds import BOND_SHAPE
from ..claims.contract import Contract
from ..claims.european import AbstractOption
from ..core.inputs import Scalar, Vector
from ..core.numerics import epsilon
from ..methods import AbstractMethod, Riccati
from ..methods.base import Estimate, Problem, differentiate
from ..methods.riccati.quadrature import integrate_over
from ..models import (
    AbstractModel,
    BlackScholes,
    Derivatives,
    Diffusion,
    GDiffusion,
    Heston,
    MultiBlackScholes,
    Shifted,
)
from ..models.affine import AbstractAffine
from ..models.wrappers import Later
from ..pricing.choice import choose_method
from .legs import OnFund, Payments

if TYPE_CHECKING:
    from .model import Life

# Markets whose prices scale with the claim. One that charges a penalty would not factor.
_SUBLINEAR = AbstractAffine, BlackScholes, Diffusion, GDiffusion, Heston, MultiBlackScholes, Shifted


def product_formula(problem: Problem) -> AbstractMethod | None:
    """The method that splits this problem in two, if its structure allows that."""
    life, contract = cast("Life", problem.model), problem.contract
    if not isinstance(life.market, _SUBLINEAR) or not contract.is_plain or contract.is_sum:
        return None
    leg = contract.legs[0]
    if _is_financial(leg, problem.size) and leg._shape.nonnegative:
        methods = [choose_method(part, None) for part in _split(problem, leg, contract.maturity)]
        return None if any(method._is_inner for method in methods) else Product(*methods)
    if leg._transform == "bond" and leg._shape == BOND_SHAPE:
        bond = ZeroCouponBond(contract.maturity)
        if all(Riccati()._refusal(part) is None for part in _split(problem, bond, bond.maturity)):
            return SumOfProducts()
    return None


class Product(AbstractMethod):
    """One payment. Each factor is positive, so the worst case of each is that of the product."""

    financial: AbstractMethod
    mortal: AbstractMethod

    def _refusal(self, problem: Problem) -> str | None:
        return None

    def _batch_size(self, problem: Problem) -> int | None:
        parts = _split(problem, problem.contract.legs[0], problem.contract.maturity)
        sizes = self.financial._batch_size(parts[0]), self.mortal._batch_size(parts[1])
        return min(filter(None, sizes), default=None)

    def _estimate(self, problem: Problem, order: int) -> Estimate:
        ((weight, leg),) = problem.contract.terms
        parts = _split(problem, leg, problem.contract.maturity)
        fund, life = (
            self.financial._estimate(parts[0], order),
            self.mortal._estimate(parts[1], order),
        )
        # Both factors carry the weight's sign, which therefore cancels in their product.
        price = _product(weight, fund.price, life.price)
        one = _product(weight, fund.error, life.price)
        other = _product(weight, fund.price, life.error)
        error = jax.tree.map(lambda a, b: jnp.abs(a) + jnp.abs(b), one, other)
        return Estimate(price, jax.lax.stop_gradient(error), [*fund.checks, *life.checks])


class SumOfProducts(AbstractMethod):
    """An annuity: a bond times survival on each date, all with the same two worst corners."""

    def _refusal(self, problem: Problem) -> str | None:
        return None

    def _estimate(self, problem: Problem, order: int) -> Estimate:
        ((weight, leg),) = problem.contract.terms

        def bracket(state: Vector) -> Float[Array, " 2"]:
            transforms: Any = _Bonds(dataclasses.replace(problem, state=state))
            return weight * leg._from_transforms(transforms)

        both = differentiate(bracket, problem.state, order)
        error = jax.tree.map(lambda x: jnp.abs(x[1] - x[0]) + 32 * epsilon() * jnp.abs(x[0]), both)
        return Estimate(jax.tree.map(lambda x: x[0], both), jax.lax.stop_gradient(error), [])


class _Bonds(NamedTuple):
    """The transforms of a product. Each gives a value, and one that is off by its error."""

    problem: Problem

    def exponential(self, date: Scalar) -> Float[Array, " 2"]:
        parts = _split(self.problem, ZeroCouponBond(date), date)
        fund, life = (Riccati()._estimate(part, 0) for part in parts)
        value = fund.price.value * life.price.value
        error = jnp.abs(fund.error.value * life[0].value) + jnp.abs(
            life.error.value * fund[0].value
        )
        return jnp.stack([value, value + error])

    def annuity(self, start: Scalar, end: Scalar) -> Float[Array, " 2"]:
        return jnp.diagonal(
            integrate_over(self.exponential, start, end, self.problem.model._breaks)
        )


def _is_financial(leg: AbstractLeg, size: int) -> bool:
    """Whether the leg is one payment that the intensity has no part in."""
    if isinstance(leg, AbstractOption):
        return leg.asset != size - 1
    if isinstance(leg, Payments):
        return len(leg.dates) == 1
    return isinstance(leg, OnFund | ZeroCouponBond)


def _split(problem: Problem, leg: AbstractLeg, date: Scalar) -> tuple[Problem, Problem]:
    """`leg` on the market alone, and survival to `date`, each with the sign of the contract."""
    life = cast("Life", problem.model)
    assert life.market is not None
    sign = jnp.where(problem.contract.weights[0] < 0, -1.0, 1.0)

    def pose(model: AbstractModel, leg: AbstractLeg, state: Vector) -> Problem:
        return dataclasses.replace(
            problem, model=model, contract=Contract((leg,), (sign,)), state=state
        )

    return (
        pose(Later(life.market, life._today), leg, problem.state[:-1]),
        pose(life._alone(), ZeroCouponBond(date), problem.state[-1:]),
    )


def _product(factor: Scalar, left: Derivatives, right: Derivatives) -> Derivatives:
    """Leibniz's rule, for two prices with no state in common."""
    cross = jnp.outer(left.delta, right.delta)
    delta = jnp.concatenate([left.delta * right.value, left.value * right.delta])
    gamma = jnp.block([[left.gamma * right.value, cross], [cross.T, left.value * right.gamma]])
    return Derivatives(factor * left.value * right.value, factor * delta, factor * gamma)
