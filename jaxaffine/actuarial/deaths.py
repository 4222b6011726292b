"""One period of binomial deaths: a principle's value for every number of lives at once.

A table over lives, deaths and fund levels would not fit the cache, and XLA reduces one slowly. So
the built-in principles are restated here as a few sums over deaths, which fuse into plain
loops and stop where the rest is too unlikely to change a digit.
Any other principle gets the table.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from ..core.devices import stored
from ..core.elementary import log
from ..core.inputs import Scalar
from ..core.numerics import epsilon, positive_part, safe_divide, safe_sqrt, with_tangent
from ..core.promotion import usual_promotion
from .base import AbstractPrinciple
from .inputs import normalised
from .principles import (
    AverageValueAtRisk,
    MeanVariance,
    SemiDeviation,
    StandardDeviation,
)
from .statistics import power

Values = Float[Array, "lives nodes"]
Totals = TypeVar("Totals")

# How many numbers of deaths one fused loop takes.
_CHUNK = 8
# The most numbers of lives in one block, whose sums then stay in the cache.
_BLOCK = 128


def after_deaths(
    principle: AbstractPrinciple, owed: Values, benefit: Array, mortality: Scalar
) -> Values:
    """`principle(owed[k - deaths] + deaths * benefit)` for each number k alive and each node."""
    if type(principle) not in _RULES:
        return _from_table(principle, owed, benefit, mortality)
    # By cash invariance, pay everyone the benefit and take it back from the survivors.
    paid = jnp.arange(len(owed))[:, None] * benefit
    return paid + _fused(principle, owed - paid, mortality)


def _from_table(
    principle: AbstractPrinciple, owed: Values, benefit: Array, mortality: Scalar
) -> Values:
    counts = jnp.arange(len(owed))

    @jax.checkpoint
    def one(alive: Array) -> Array:
        losses = owed[jnp.maximum(alive - counts, 0)] + counts[:, None] * benefit
        p = normalised(jnp.exp(_log_binomial(alive, counts, 0.0, mortality)[0]))
        return jax.vmap(principle.value, (1, None))(losses, p)

    return jax.lax.map(one, counts)


def _log_binomial(
    alive: ArrayLike, deaths: Array, ways: ArrayLike, mortality: Scalar
) -> tuple[Array, Array]:
    """The log-probabilities of consecutive `deaths`, down the first axis.

    `ways` is the log of the binomial coefficient before the first, and the last is returned. A
    running sum keeps its digits in float32, where a difference of log-gammas keeps three.
    """
    alive, deaths = stored((jnp.asarray(alive, float), deaths.astype(float)))
    survivors = positive_part(alive - deaths)
    ratios = jnp.where(deaths > 0, (survivors + 1) / jnp.maximum(deaths, 1), 1)
    ways = ways + jnp.cumsum(log(ratios), axis=0)
    dying = jnp.log(jnp.where(mortality > 0, mortality, 1))
    living = jnp.log1p(-jnp.where(mortality < 1, mortality, 0))
    possible = (deaths <= alive) & ((mortality > 0) | (deaths == 0))
    possible &= (mortality < 1) | (survivors == 0)
    return jnp.where(possible, ways + deaths * dying + survivors * living, -jnp.inf), ways[-1]


@dataclasses.dataclass(frozen=True)
class _Deaths:
    """The loss `owed[k - deaths]`, for each k in the consecutive numbers `alive`.

    `size` is a unit for each node, in which no square of a deviation overflows. Only a loop of
    `fixed` length has a reverse derivative.
    """

    owed: Values
    mortality: Scalar
    size: Array
    alive: Array
    fixed: bool
    chunks: ArrayLike = 0

    @property
    def log_p(self) -> Array:
        """For the most lives, which have the most deaths."""
        return _log_binomial(self.alive[-1], jnp.arange(len(self.owed)), 0.0, self.mortality)[0]

    def above(self, log_negligible: ArrayLike) -> "_Deaths":
        """Leave out high numbers of deaths whose total log-probability is below this."""
        counts = jnp.arange(len(self.owed))
        most = jnp.max(counts * (self.log_p > log_negligible - math.log(len(counts))))
        return dataclasses.replace(self, chunks=most // _CHUNK + 1)

    def frozen(self) -> "_Deaths":
        owed, mortality = jax.lax.stop_gradient((self.owed, self.mortality))
        return dataclasses.replace(self, owed=owed, mortality=mortality, fixed=False)

    def at(self, deaths: Array) -> Values:
        return self.owed[jnp.maximum(self.alive - deaths, 0)]

    def full(self, value: float) -> Values:
        return jnp.full((len(self.alive), self.owed.shape[1]), value, self.owed.dtype)

    @property
    def likeliest(self) -> Values:
        deaths = jnp.floor((self.alive + 1) * self.mortality).astype(int)
        return jax.lax.stop_gradient(self.at(deaths))

    def fold(self, step: Callable[[Totals, Values, Array], Totals], start: Totals) -> Totals:
        """Apply `step(totals, loss, p)` for each number of deaths."""
        count, most = len(self.alive), -(-len(self.owed) // _CHUNK)

        def chunk(index: Array, carry: tuple[Totals, Array]) -> tuple[Totals, Array]:
            totals, ways = carry
            deaths = index * _CHUNK + jnp.arange(_CHUNK)
            log_p, ways = _log_binomial(self.alive, deaths[:, None], ways, self.mortality)
            survivors = self.alive[0] - deaths[-1] + jnp.arange(count + _CHUNK - 1)
            rows = self.owed[jnp.maximum(survivors, 0)]
            rows, p = stored((rows, jnp.exp(log_p)))
            for j in range(_CHUNK):
                loss = rows[_CHUNK - 1 - j :][:count]
                totals = step(totals, loss, p[j, :, None])
            return totals, ways

        @jax.checkpoint
        def if_needed(index: Array, carry: tuple[Totals, Array]) -> tuple[Totals, Array]:
            return jax.lax.cond(index < self.chunks, chunk, lambda _, same: same, index, carry)

        first = start, jnp.zeros(count)
        if self.fixed:
            return jax.lax.fori_loop(0, most, if_needed, first)[0]
        return jax.lax.fori_loop(0, self.chunks, chunk, first)[0]

    def mean(self, function: Callable[[Values], Values]) -> Values:
        return self.fold(lambda total, loss, p: total + p * function(loss), self.full(0))

    def highest(self, function: Callable[[Values], Values]) -> Values:
        """The maximum of `function(loss)` over the losses that can happen."""

        def step(top: Values, loss: Values, p: Array) -> Values:
            value = function(loss)
            return jnp.where((p > 0) & (value > top), value, top)

        return self.fold(step, self.full(-jnp.inf))

    def centre(self) -> Values:
        anchor = self.likeliest
        return anchor + self.mean(lambda loss: loss - anchor)

    def moments(self) -> tuple[Values, Array, Values]:
        """The mean, a size, and the variance in units of it."""
        size = self.size
        unit = dataclasses.replace(self, owed=self.owed / size)
        anchor = unit.likeliest

        def step(sums: tuple[Values, Values], loss: Values, p: Array) -> Any:
            return sums[0] + p * (loss - anchor), sums[1] + p * (loss - anchor) ** 2

        # About the likeliest loss, one pass gives both without cancellation.
        first, second = unit.fold(step, (jnp.zeros_like(anchor), jnp.zeros_like(anchor)))
        return self.likeliest + size * first, size, second - first**2


def _digit() -> float:
    return math.log(epsilon())


def _mean_variance(principle: MeanVariance, deaths: _Deaths) -> Values:
    mean, size, variance = deaths.above(2 * _digit()).moments()
    return mean + variance * size * (principle.risk_aversion / 2) * size


def _standard_deviation(principle: StandardDeviation, deaths: _Deaths) -> Values:
    mean, size, variance = deaths.above(2 * _digit()).moments()
    return mean + principle.weight * size * safe_sqrt(variance)


def _semi_deviation(principle: SemiDeviation, deaths: _Deaths) -> Values:
    order = principle.order
    deaths = deaths.above(order * _digit())
    mean = deaths.centre()

    def of_any_order() -> Values:
        top = deaths.frozen().highest(lambda loss: loss) - jax.lax.stop_gradient(mean)
        unit = safe_divide(1, top)
        moment = deaths.mean(lambda loss: power(jnp.minimum((loss - mean) * unit, 2), order))
        return top * power(moment, 1 / order)

    def of_order_two() -> Values:
        unit = 1 / deaths.size
        return safe_sqrt(deaths.mean(lambda loss: (positive_part(loss - mean) * unit) ** 2)) / unit

    # The square is much faster than a power, but has no derivative in the order.
    if deaths.fixed:
        return mean + principle.weight * of_any_order()
    return mean + principle.weight * jax.lax.cond(order == 2, of_order_two, of_any_order)


def _average_value_at_risk(principle: AverageValueAtRisk, deaths: _Deaths) -> Values:
    tail = principle.tail
    deaths = deaths.above(_digit() + jnp.log(tail))
    mean, level = deaths.centre(), _threshold(deaths.frozen(), jax.lax.stop_gradient(tail))
    # The losses at the threshold move it, each in proportion to its probability.
    tied = deaths.mean(lambda loss: jnp.where(loss == level, loss - level, 0))
    edge = level + safe_divide(tied, deaths.frozen().mean(lambda loss: loss == level))
    edge = with_tangent(level, edge)
    excess = deaths.mean(lambda loss: jnp.where(loss > level, loss - edge, 0))
    return mean + principle.weight * (edge - mean + excess / tail)


def _threshold(deaths: _Deaths, tail: Scalar) -> Values:
    """A loss that is exceeded with probability `tail` at most, and reached with at least that."""

    def count(sums: tuple[Array, Array, Array], _: Values, p: Array) -> Any:
        below = sums[0] + p[:, 0]
        return below, sums[1] + (below < tail), sums[2] + (below < 1 - tail)

    # Where the loss is monotone in the deaths, it is the loss at one of their own quantiles.
    zero = jnp.zeros(len(deaths.alive))
    _, few, many = deaths.fold(count, (zero, zero.astype(int), zero.astype(int)))
    falls = deaths.at(few) >= deaths.at(many)
    guess = jnp.where(falls == (tail <= 0.5), deaths.at(few), deaths.at(many))
    slack = 64 * epsilon() * tail

    def misses(level: Values) -> tuple[Array, Array]:
        too_low = deaths.mean(lambda loss: loss > level) > tail + slack
        return too_low, deaths.mean(lambda loss: loss >= level) < tail - slack

    def narrow(state: Any) -> Any:
        """Bisect, moving each end of the bracket to a loss that can happen."""
        level, low, high, too_low, too_high = state
        higher = -deaths.highest(lambda loss: jnp.where(loss > level, -loss, -jnp.inf))
        lower = deaths.highest(lambda loss: jnp.where(loss < level, loss, -jnp.inf))
        low = jnp.where(too_low, higher, jnp.where(too_high, low, level))
        high = jnp.where(too_high, jnp.maximum(lower, low), jnp.where(too_low, high, level))
        middle = low / 2 + high / 2
        level = jnp.where((low < middle) & (middle < high), middle, jnp.minimum(low, high))
        too_low, too_high = misses(level)
        return level, low, high, too_low & (low < high), too_high & (low < high)

    ends = (jnp.broadcast_to(end(deaths.owed, axis=0), guess.shape) for end in (jnp.min, jnp.max))
    state = (guess, *ends, *misses(guess))
    return jax.lax.while_loop(lambda state: jnp.any(state[3] | state[4]), narrow, state)[0]


_RULES: dict[type, Callable[[Any, _Deaths], Values]] = {
    MeanVariance: _mean_variance,
    StandardDeviation: _standard_deviation,
    SemiDeviation: _semi_deviation,
    AverageValueAtRisk: _average_value_at_risk,
}


def _evaluate(principle: AbstractPrinciple, owed: Values, mortality: Scalar, fixed: bool) -> Values:
    spread = jax.lax.stop_gradient(jnp.ptp(owed, axis=0))
    size = jnp.where(spread > jnp.finfo(spread.dtype).tiny, spread, 1)
    # Fewer lives have fewer deaths, but a loop of fixed length cannot gain from that.
    blocks = 1 if fixed else math.ceil(len(owed) / _BLOCK)
    count = math.ceil(len(owed) / blocks)

    def fill(index: Array, values: Values) -> Values:
        first = jnp.minimum(index * count, len(owed) - count)
        deaths = _Deaths(owed, mortality, size, first + jnp.arange(count), fixed)
        block = _RULES[type(principle)](principle, deaths)
        return jax.lax.dynamic_update_slice_in_dim(values, block, first, axis=0)

    return jax.lax.fori_loop(0, blocks, fill, jnp.zeros_like(owed))


@jax.custom_jvp
def _fused(principle: AbstractPrinciple, owed: Values, mortality: Scalar) -> Values:
    return _evaluate(principle, owed, mortality, fixed=False)


@usual_promotion()
def _fused_jvp(primals: Any, tangents: Any) -> tuple[Values, Values]:
    (leaves, structure), slopes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    # Only the inputs that move, since JAX 0.12 cannot transpose a loop over explicit zeros.
    moving = {i: slope for i, slope in enumerate(slopes) if not isinstance(slope, SymbolicZero)}

    def evaluate(moved: dict[int, Array]) -> Values:
        inputs = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        return _evaluate(*jax.tree.unflatten(structure, inputs), fixed=True)

    return jax.jvp(evaluate, ({i: leaves[i] for i in moving},), (moving,))


_fused.defjvp(_fused_jvp, symbolic_zeros=True)
