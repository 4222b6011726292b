"""The two-step value of a claim on an incomplete market, by nested simulation."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..claims.base import AbstractClaim, as_claim
from ..claims.contract import Contract
from ..core.functions import capture
from ..core.inputs import Numbers, Scalar, Vector, as_count, as_vector
from ..core.numerics import matvec, safe_sqrt
from ..core.stages import compiled
from ..core.status import Check, Report, Status, require
from ..models import IncompleteMarket
from ..models.loadings import growth_checks, tails
from ..uncertainty import at, is_known
from ._inputs import settle
from .base import AbstractPrinciple, PrincipleLike
from .drivers import without_charge
from .nested import NestedValue, as_budget, estimate, principles_for
from .periods import BLOCK
from .principles import Exponential, MaximumLoss


def market_two_step(
    principle: PrincipleLike,
    market: IncompleteMarket,
    claim: AbstractClaim,
    state: Numbers,
    *,
    key: PRNGKeyArray,
    outer: int = 4096,
    inner: int = 256,
    steps: int | None = None,
    throw: bool = True,
) -> NestedValue:
    """`E^Q[principle(discounted claim | path of the traded assets)]`, as in `nested_two_step`.

    The principle is applied once, to the whole term, and the market's own `k` or principle is not
    used. Lognormal factors are drawn exactly; others take `steps` Euler steps, 64 by default.

    >>> market = ja.IncompleteMarket.lognormal(
    ...     drifts=[0.07, 0.04], vols=[0.2, 0.3], corr=0.75, n_traded=1, rate=0.02, k=0.5
    ... )
    >>> principle, put = actuarial.AverageValueAtRisk(0.06, 0.01), ja.Put(100, 1, asset=1)
    >>> key = jax.random.key(0)
    >>> result = actuarial.market_two_step(principle, market, put, [100, 100], key=key)
    >>> print(f"{result.value:.0f}")
    14
    """
    if not isinstance(market, IncompleteMarket):
        raise TypeError(
            f"market must be an IncompleteMarket; got {type(market).__name__}. For any other "
            "model, give nested_two_step two functions that draw from it."
        )
    if market.jumps is not None and not is_known(market.jumps.intensity):
        raise TypeError("A principle prices jumps itself, so their intensity must be a number.")
    start = as_vector(state, "state")
    if market.state_shape not in ((None,), start.shape):
        raise ValueError(f"The state needs {market.state_shape[0]} factors; got {len(start)}.")
    key, outer, inner = as_budget(key, outer, inner)
    exact = market._is_lognormal and (market.jumps is None or market.jumps.multiplicative)
    steps = as_count((1 if exact else 64) if steps is None else steps, "steps")
    market, claim = capture((without_charge(market), as_claim(claim)), start.shape)
    rules = principles_for(principle, inner)
    return settle(_value(rules, market, claim, start, key, outer, inner, steps), throw)


@compiled
def _value(
    rules: list[AbstractPrinciple],
    market: IncompleteMarket,
    claim: AbstractClaim,
    state: Vector,
    key: PRNGKeyArray,
    outer: int,
    inner: int,
    steps: int,
) -> tuple[NestedValue, Report]:
    contract = _as_contract(claim, market, state)
    dates, traded, size = contract.dates, market.n_traded, len(state)
    stops = jnp.concatenate([dates, contract.maturity * jnp.arange(1, steps) / steps])
    order = jnp.argsort(stops)
    ends = stops[order]
    starts = jnp.concatenate([jnp.zeros(1), ends[:-1]])

    def sample(financial_key: PRNGKeyArray, insurance_key: PRNGKeyArray) -> tuple[Array, Array]:
        @jax.checkpoint
        def step(paths: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[Any, None]:
            (states, interest, losses, likelihood), (start, end, stop) = paths, inputs
            shared = jax.random.normal(jax.random.fold_in(financial_key, stop), (traded,))
            own_key, jump_key = jax.random.split(jax.random.fold_in(insurance_key, stop))
            own = jax.random.normal(own_key, (inner, size - traded))
            states, accrued = jax.vmap(
                lambda state, own: _diffuse(market, start, end - start, state, shared, own)
            )(states, own)
            if market.jumps is not None:
                states, chance = _jump(market, start, end, states, jump_key)
                likelihood += chance
            due = jnp.where(jnp.arange(len(dates)) == stop, jax.vmap(contract.amounts)(states), 0)
            losses += jnp.exp(-interest - accrued) * due.sum(axis=1)
            return (states, interest + accrued, losses, likelihood), None

        first = jnp.tile(state, (inner, 1)), *jnp.zeros((3, inner))
        (_, _, losses, likelihood), _ = jax.lax.scan(step, first, (starts, ends, order))
        return losses, likelihood

    checks = [*_market_checks(market, state), *contract.checks]
    checks += _infinity_checks(rules[0], market, contract, state)
    return estimate(rules, sample, key, outer, max(1, BLOCK // (inner * size)), checks)


def _as_contract(claim: AbstractClaim, market: IncompleteMarket, state: Vector) -> Contract:
    contract = claim._contract(market, len(state))
    if not contract.is_plain or contract.is_path_dependent or contract.has_streams:
        raise TypeError(
            "market_two_step takes claims that pay a function of the state on fixed dates. For "
            "others, use nested_two_step, or ja.price with a principle on the market."
        )
    terms = [getattr(leg, name, 0) for leg in contract.legs for name in ("strike", "maturity")]
    if any(jnp.ndim(term) for term in [*terms, *contract.weights]):
        raise ValueError("market_two_step takes one claim; for many, use jax.vmap.")
    return contract


def _diffuse(
    market: IncompleteMarket, time: Scalar, years: Scalar, state: Vector, shared: Array, own: Array
) -> tuple[Vector, Scalar]:
    """One step, with the traded noise risk-neutral and the rest real-world; and its interest."""
    geometry, root_years = market._geometry(time, state), safe_sqrt(years)
    noise = jnp.concatenate([shared - geometry.price_of_risk * root_years, own]) * root_years
    change = geometry.drift * years + matvec(geometry.root, noise)
    if market._is_lognormal:
        moved = state * jnp.exp(change - jnp.diagonal(geometry.covariance) * years / 2)
    else:
        moved = state + change
    return moved, geometry.rate * years


def _jump(
    market: IncompleteMarket, start: Scalar, end: Scalar, states: Array, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """The states after one step's jumps, and the log-likelihood of their number."""
    jumps: Any = market.jumps
    factor = market.n_traded if jumps.factor is None else jumps.factor
    expected = at(jumps.intensity, (start + end) / 2).high * (end - start)
    count_key, size_key = jax.random.split(key)
    counts = jax.random.poisson(count_key, jax.lax.stop_gradient(expected), (len(states),))
    counts = jnp.maximum(counts, 0).astype(float)
    if jumps.upward:
        total = jumps.mean * (counts > 0) * jax.random.gamma(size_key, jnp.maximum(counts, 1))
    else:
        noise = jax.random.normal(size_key, counts.shape)
        total = counts * jumps.mean + jnp.sqrt(counts) * jumps.deviation * noise
    moved = states.at[:, factor].set(jumps.apply(states[:, factor], total))
    return moved, counts * jnp.log(jnp.where(expected > 0, expected, 1))


def _market_checks(market: IncompleteMarket, state: Vector) -> list[Check]:
    traded, now = market.n_traded, jnp.zeros(())

    def financial(point: Vector) -> Array:
        geometry = market._geometry(now, point)
        return jnp.append(geometry.covariance[:traded, :traded], geometry.rate)

    separate = jax.jacfwd(financial)(state)[:, traded:] == 0
    message = (
        "The rate and the traded assets' covariance must not depend on an untraded factor, or "
        "their path would reveal it. Use ja.price with a principle on the market."
    )
    valid = jnp.isfinite(state) & ((state > 0) | (not market._is_lognormal))
    inside = "The state must be finite, and positive for lognormal factors."
    checks = [require(valid, inside, state, status=Status.INVALID_STATE)]
    if market.jumps is not None:
        checks += market.jumps.checks(now)
    return [*checks, *market.checks(now, state), require(separate, message)]


def _infinity_checks(
    principle: AbstractPrinciple, market: IncompleteMarket, contract: Contract, state: Vector
) -> list[Check]:
    if isinstance(principle, Exponential):
        curvature = 1 / principle.risk_tolerance
        return growth_checks(market, contract, state, curvature, True, both_sides=False)
    if not isinstance(principle, MaximumLoss):
        return []
    message = "The value is infinite: no hedge covers this unlimited loss. Cap the payoff."
    return [
        require(~(tail.random & (tail.slopes > 0)), message, status=Status.NOT_FINITE)
        for tail in tails(market, contract, state)
    ]
