"""The premium at which a contract is worth nothing."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..claims import AbstractClaim
from ..claims.base import as_claim
from ..core.inputs import Numbers, Scalar
from ..core.numerics import epsilon, frozen, safe_divide, with_tangent
from ..core.status import Check, Status, require
from ..pricing import Bounds
from ..pricing.engine import evaluate, solve_side
from ..problem import AbstractMethod, AbstractModel, Contract, Problem, Shape
from .model import Life, as_life

# The value is convex in the premium and nearly linear, so Newton's method needs few rounds.
_ROUNDS = 5


def fair_premium(
    model: Life,
    benefits: AbstractClaim,
    premiums: AbstractClaim,
    state: Numbers,
    *,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Bounds:
    """Bounds of the multiple P of `premiums` that pays for `benefits`.

    Each bound solves `bound(benefits - P * premiums) = 0`, with the difference priced as one
    claim. The upper one is the least premium that is enough under every model. That is tighter
    than a ratio of two bounds, whose worst cases may differ.

    Args:
        model: A `Life`.
        benefits: What the insurer pays: a claim with no early exercise or barrier.
        premiums: What the insurer receives at a premium of 1, usually an `Annuity`. It must be
            worth more than zero.
        state: Today's X, the intensity less the life's `table`. With a market, the last axis holds
            the market's factors and then X.
        method, key, throw: As for `price`.

    Returns:
        `Bounds` of P: the premium a year, if `premiums` pays 1 a year.

    >>> model = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0), rate=0.02)
    >>> premium = life.fair_premium(model, 1000 * life.TermInsurance(10), life.Annuity(10), 0.012)
    >>> print(f"{premium.upper:.4f}")
    12.0000
    """
    policy = Policy(as_claim(benefits, "benefits"), as_claim(premiums, "premiums"))
    model = as_life(model, "fair_premium")
    return evaluate(break_even, model, policy, state, method=method, key=key, throw=throw)


class Policy(AbstractClaim):
    """`benefits - premiums`, which has the `declared` shape at any premium that is not negative."""

    benefits: AbstractClaim
    premiums: AbstractClaim
    declared: Shape | None = eqx.field(static=True, default=None)

    def contract(self, model: AbstractModel, size: int) -> Contract:
        paid, received = (claim.contract(model, size) for claim in (self.benefits, self.premiums))
        if not (paid.is_plain and received.is_plain):
            raise NotImplementedError("A fair premium needs claims with no exercise or barrier.")
        net = Contract.sum_of(paid, received.scaled(-jnp.ones(())))
        count = len(received.legs)
        return _Net(
            net.legs, net.weights, checks=net.checks, declared=self.declared, premiums=count
        )


class _Net(Contract):
    """Benefits less premiums. `premiums` counts the last legs, whose fair multiple is sought."""

    premiums: int = eqx.field(static=True, default=0)


def break_even(problem: Problem, method: AbstractMethod) -> tuple[Bounds, list[Check]]:
    def solve(side: Scalar) -> tuple[Scalar, Scalar, list[Check]]:
        return _premium(problem, side, method)

    sides = jnp.array([1.0] if problem.structure.is_known else [-1.0, 1.0])
    premiums, errors, checks = jax.vmap(solve)(sides)
    low, high = premiums[0], premiums[-1]
    flags = method.is_inner, method.is_outer
    bounds = Bounds(low, high, high - low, errors[0], errors[-1], jnp.int32(0), *flags)
    return bounds, [check.anywhere() for check in checks]


def _premium(
    problem: Problem, side: Scalar, method: AbstractMethod
) -> tuple[Scalar, Scalar, list[Check]]:
    def value(problem: Problem, premium: Scalar) -> tuple[Scalar, tuple[Scalar, list[Check]]]:
        terms = cast(_Net, problem.contract)
        cut = len(terms.legs) - terms.premiums
        weights = *terms.weights[:cut], *(premium * weight for weight in terms.weights[cut:])
        posed = dataclasses.replace(problem, contract=dataclasses.replace(terms, weights=weights))
        price, error, checks = solve_side(posed.on_side(side), method, 0)
        return side * price.value, (error.value, checks)

    still = frozen(problem)

    def newton(premium: Scalar, _: None) -> tuple[Scalar, tuple]:
        net, slope, rest = jax.jvp(
            lambda premium: value(still, premium), (premium,), (jnp.ones(()),), has_aux=True
        )
        step = safe_divide(net, -slope)
        return premium + step, (step, -slope, *rest)

    rounds = 2 if problem.structure.is_known else _ROUNDS
    premium, iterates = jax.lax.scan(newton, jnp.zeros(()), length=rounds)
    step, income, error, checks = jax.tree.map(lambda stacked: stacked[-1], iterates)
    error = safe_divide(error, income) + jnp.abs(step) + 8 * epsilon() * jnp.abs(premium)
    message = "premiums must be worth more than zero; give an Annuity with a maturity above zero."
    checks = [require(~(income <= 0), message, income, status=Status.INVALID_CLAIM), *checks]
    # The implicit function theorem gives the derivative, without a pass through the rounds.
    return with_tangent(premium, safe_divide(value(problem, premium)[0], income)), error, checks
