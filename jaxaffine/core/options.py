"""Undiscounted option values on normal and lognormal variables, down to zero deviation."""

import math

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

from .devices import stored


def bachelier(moneyness: Float[Array, "..."], deviation: ArrayLike) -> Float[Array, "..."]:
    """`E[max(moneyness + deviation * Z, 0)]`."""
    score = _score(moneyness, deviation)
    return moneyness * ndtr(score) + deviation * jnp.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)


def bachelier_digital(moneyness: Float[Array, "..."], deviation: ArrayLike) -> Float[Array, "..."]:
    """The probability that `moneyness + deviation * Z` is above zero."""
    return jnp.where(jnp.equal(deviation, 0), moneyness > 0, ndtr(_score(moneyness, deviation)))


def black(
    forward: Float[Array, "..."],
    strike: Float[Array, "..."],
    deviation: ArrayLike,
    side: ArrayLike = 1,
) -> Float[Array, "..."]:
    """A call (`side` 1) or put (-1), where the log of the asset has this standard deviation."""
    score = _log_score(forward, strike, deviation)
    paid, received = ndtr(side * (score - deviation / 2)), ndtr(side * (score + deviation / 2))
    # Or XLA compiles their long polynomials again into each kernel that reads the price.
    paid, received = stored((paid, received))
    return jnp.multiply(side, forward * received - strike * paid)


def black_digital(
    forward: Float[Array, "..."], strike: Float[Array, "..."], deviation: ArrayLike
) -> Float[Array, "..."]:
    """The probability of ending above the strike."""
    certain = jnp.equal(deviation, 0)
    return jnp.where(
        certain, forward > strike, ndtr(_log_score(forward, strike, deviation) - deviation / 2)
    )


_CERTAIN = 1e3


def _score(distance: Float[Array, "..."], deviation: ArrayLike) -> Float[Array, "..."]:
    random = jnp.abs(distance) < _CERTAIN * deviation
    return jnp.where(
        random, distance / jnp.where(random, deviation, 1), jnp.sign(distance) * _CERTAIN
    )


def _log_score(forward: Array, strike: Array, deviation: ArrayLike) -> Float[Array, "..."]:
    score = _score(jnp.log(forward / jnp.where(strike > 0, strike, 1)), deviation)
    return jnp.where(strike > 0, score, _CERTAIN)
