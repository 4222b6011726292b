"""Bounds of prices and expectations, and their derivatives in the state."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..claims import AbstractClaim
from ..core.inputs import Numbers
from ..core.status import Check
from ..problem import AbstractMethod, AbstractModel, Problem, Valuation
from .engine import evaluate, solve_both
from .results import Bounds, Greeks, Sensitivities


def price(
    model: AbstractModel,
    claim: AbstractClaim,
    state: Numbers,
    *,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Bounds:
    """The lowest and highest discounted value of `claim` over the set of models.

    The parameters may move inside their set along the path. The upper bound `v` solves the
    Hamilton-Jacobi-Bellman (HJB) equation

        v_t + sup { drift . grad v + tr(covariance hess v) / 2 - rate v - penalty } + flow = 0,

    and the lower is minus the upper bound of minus the claim.

    Args:
        model: The set of models, such as `BlackScholes(vol=(0.1, 0.2))`. To batch its parameters,
            use `jax.vmap` or `sweep`.
        claim: What the writer pays. A sum of claims is priced as one.
        state: Today's state, with its factors on the last axis if there are several; for an affine
            model it is the short rate. Its other axes broadcast against the claim's arrays.
        method: `Riccati()`, `PDE()`, `MonteCarlo()` or your own. By default, the fastest that is
            valid.
        key: One JAX random key, which only Monte Carlo needs.
        throw: Whether an invalid value raises an error. If false, its element gets NaN and a
            `status`, and the others are unaffected.

    Returns:
        `Bounds` in today's money, with the broadcast shape of the claim and the state.

    >>> model = ja.BlackScholes(vol=(0.1, 0.2))
    >>> bounds = ja.price(model, ja.Call(90, 1) - ja.Call(110, 1), 100)
    >>> print(f"{bounds.lower:.3f} {bounds.upper:.3f}")
    7.816 11.205
    """
    return evaluate(price_bounds, model, claim, state, method=method, key=key, throw=throw)


def expectation(
    model: AbstractModel,
    claim: AbstractClaim,
    state: Numbers,
    *,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Bounds:
    """The lowest and highest expected payoff: `price` without discounting for interest.

    The drift is unchanged, and under a `Life` payments still depend on survival.

    Args:
        model, claim, state, method, key, throw: As for `price`.

    Returns:
        `Bounds` of the expected sum of the payments, shaped as for `price`.

    >>> model = ja.Vasicek(b0=(0, 0.01), b1=0, a0=1e-4)
    >>> print(f"{ja.expectation(model, ja.European(lambda x: x, 2), 0.03).upper:.4f}")
    0.0500
    """
    return evaluate(
        price_bounds, model, claim, state, method=method, key=key, throw=throw, discounted=False
    )


def greeks(
    model: AbstractModel,
    claim: AbstractClaim,
    state: Numbers,
    *,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Greeks:
    """Both bounds of `price`, each with its delta and gamma in the state.

    For a derivative in anything else, apply `jax.grad` to `price`.

    Args:
        model, claim, state, method, key, throw: As for `price`.

    Returns:
        The price, delta and gamma of each bound, and their errors.

    >>> upper = ja.greeks(ja.BlackScholes(vol=(0.1, 0.2)), ja.Call(100, 1), 100).upper
    >>> print(f"{upper.delta:.4f} {upper.gamma:.4f}")
    0.5398 0.0198
    """
    return evaluate(_greeks, model, claim, state, method=method, key=key, throw=throw)


def price_bounds(problem: Problem, method: AbstractMethod) -> tuple[Bounds, list[Check]]:
    lower, upper = solve_both(problem, method, order=0)
    low, high = lower.price.value, upper.price.value
    errors = lower.error.value, upper.error.value
    sides = method.is_inner, method.is_outer
    return Bounds(low, high, high - low, *errors, jnp.int32(0), *sides), upper.checks


def _greeks(problem: Problem, method: AbstractMethod) -> tuple[Greeks, list[Check]]:
    def sensitivities(bound: Valuation) -> Sensitivities:
        native = problem.native
        parts = ((x.value, native(x.delta), native(native(x.gamma))) for x in bound[:2])
        return Sensitivities(*(field for part in parts for field in part))

    lower, upper = solve_both(problem, method, order=2)
    both = sensitivities(lower), sensitivities(upper)
    return Greeks(*both, jnp.int32(0), method.is_inner), upper.checks
