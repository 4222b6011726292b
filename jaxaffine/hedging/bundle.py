"""The search for the cheapest static hedge, by a bundle method.

The price of a claim less its hedge is convex in the holdings, and has kinks. Each solve gives a
cut: the price under one worst model, which is linear in the holdings and nowhere above the true
one. The cuts bound the minimum from below, and suggest the next holdings.

See de Oliveira and Solodov, "A doubly stabilized bundle method for nonsmooth convex optimization".
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.inputs import Scalar
from ..core.trees import select
from .cuts import Cuts, Search, Units, next_trial
from .instruments import Each, Quotes

# From the holdings for both sides: the price of each hedged claim, and the instruments' prices
# under its worst model.
Oracle: TypeAlias = Callable[
    [Float[Array, "2 instruments"]], tuple[Float[Array, " 2"], Float[Array, "2 instruments"]]
]

# The cuts that are kept: so many for each instrument, and a few more.
_CUTS_EACH, _SPARE_CUTS = 3, 16
# Whenever the gap closes nearby but the search is not done, its reach grows by this factor, or its
# trust region shrinks by it.
_RESIZING = 4
# The radii of the first and the last trust region, where the price is not convex.
_FIRST_RADIUS, _LEAST_RADIUS = 1.0, 1 / 64


class Outcome(NamedTuple):
    """The end of a search, for the lower side and the upper."""

    found: Search
    # Whether both gaps met the tolerance, and whether the bounds crossed.
    converged: Bool[Array, ""]
    crossed: Bool[Array, ""]
    # The solves that each side took.
    steps: Int[Array, ""]


class _State(NamedTuple):
    best: Search
    cuts: Cuts
    units: Units
    trial: Float[Array, "2 instruments"]
    steps: Int[Array, ""]


def cheapest_holdings(
    oracle: Oracle,
    quotes: Quotes,
    is_convex: Bool[Array, " 2"],
    guess: Float[Array, "2 instruments"],
    tolerance: Scalar,
    most: Array,
) -> Outcome:
    """Minimise the holdings' cost plus the hedged claim's price, on both sides at once.

    Args:
        oracle: Solves both sides.
        quotes: What the holdings cost, and their limits.
        is_convex: For each side, whether its price is. One that is not first tries its `guess`, and
            the opposite of all that the other side does. From the best of those it closes in on a
            local minimum through ever smaller trust regions, since a distant cut may mislead.
        guess: Holdings for each side.
        tolerance: The gap at which to stop, as a share of the claim's model risk.
        most: The most solves to take.
    """

    def advance(state: _State) -> _State:
        values, prices = oracle(state.trial)
        units = select(state.steps == 0, Units.of(values, prices, quotes), state.units)
        cost, allowed = units.quotes.cost, tolerance * units.money

        def on_side(best: Search, cuts: Cuts, trial: Each, value: Scalar, prices: Each) -> tuple:
            gains = value + cost(trial) < best.value + cost(best.holdings)
            best = select(gains, best._replace(holdings=trial, value=value), best)
            return next_trial(best, cuts.with_cut(state.steps, trial, value, prices), units)

        follows = ~is_convex & (state.best.gap[::-1] > allowed)
        own = _resized(state.best, allowed, follows), state.cuts, state.trial, values, prices
        best, cuts, trial = jax.lax.map(lambda each: on_side(*each), own)
        trial = jnp.where(follows[:, None], jnp.where(state.steps == 0, guess, -trial[::-1]), trial)
        return _State(best, cuts, units, trial, state.steps + 1)

    def outcome(state: _State) -> Outcome:
        best, money = state.best, state.units.money
        is_done = (best.gap <= tolerance * money) & (is_convex | (best.radius <= _LEAST_RADIUS))
        # Bounds that cross by the claim's whole model risk leave no doubt of an arbitrage.
        crossed = jnp.sum(best.value + jax.vmap(state.units.quotes.cost)(best.holdings)) < -money
        return Outcome(best, is_done.all() & ~crossed, crossed, state.steps)

    def goes_on(state: _State) -> Bool[Array, ""]:
        _, converged, crossed, steps = outcome(state)
        return ~converged & ~crossed & (steps < most) & jnp.isfinite(state.trial).all()

    count = len(quotes.bid)
    none, unknown = jnp.zeros((2, count)), jnp.full(2, jnp.inf)
    radius = jnp.where(is_convex, unknown, _FIRST_RADIUS)
    best = Search(none, unknown, unknown, unknown, none, jnp.ones(2), radius)
    table = jnp.zeros((2, _CUTS_EACH * count + _SPARE_CUTS, count))
    cuts = Cuts(table[..., 0], table, table, jnp.zeros(2, int))
    first = _State(best, cuts, Units(jnp.ones(()), jnp.ones(count), quotes), none, jnp.int32(0))
    return outcome(jax.lax.while_loop(goes_on, advance, first))


def _resized(best: Search, allowed: Scalar, follows: Bool[Array, " 2"]) -> Search:
    """Look further where only large holdings may still gain, and closer where none seem to."""
    widens = (best.near_gap <= allowed) & (best.gap > allowed)
    closes_in = (best.gap <= allowed) & (best.radius > _LEAST_RADIUS) & ~follows
    return best._replace(
        reach=best.reach * jnp.where(widens, _RESIZING, 1),
        radius=best.radius / jnp.where(closes_in, _RESIZING, 1),
    )
