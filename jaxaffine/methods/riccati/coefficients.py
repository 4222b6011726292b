"""The affine coefficients of a worst case, read off the model at two states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from ...core.inputs import Scalar
from ...models import Derivatives
from ..base import Problem

# A coefficient c[0] + c[1] * x of the factor x.
Line = Float[Array, " 2"]


class Quadratic(NamedTuple):
    """`constant + linear * psi + square * psi**2`."""

    constant: Inexact[Array, "..."]
    linear: Inexact[Array, "..."]
    square: Float[Array, ""]

    def __call__(self, psi: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        return self.constant + (self.linear + self.square * psi) * psi


class Coefficients(NamedTuple):
    """A factor with `drift` and `variance`, and a price whose relative moves have `growth`,
    variance `spread`, and covariance `cross` with the factor. Either may be absent."""

    drift: Line
    variance: Line
    growth: Line
    spread: Line
    cross: Line
    rate: Line
    hazard: Line
    intensity: Scalar

    def equations(self, power: ArrayLike = 0.0) -> tuple[Quadratic, Quadratic]:
        """The right-hand sides for phi and psi, where the payoff holds the price to `power`."""

        def side(order: int) -> Quadratic:
            convexity = self.spread[order] * power * (power - 1) / 2
            decay = self.rate[order] + self.hazard[order]
            linear = self.drift[order] + self.cross[order] * power
            constant = self.growth[order] * power + convexity - decay
            return Quadratic(constant, linear, self.variance[order] / 2)

        return side(0), side(1)


def has_price(problem: Problem) -> bool:
    return problem.model.support is not None and problem.model.support[0] == "positive"


def has_factor(problem: Problem) -> bool:
    return problem.size > has_price(problem)


def read_coefficients(problem: Problem, time: Scalar, control: Derivatives) -> Coefficients:
    priced, factored = has_price(problem), has_factor(problem)

    def probe(level: float) -> Coefficients:
        state = jnp.array([1.0] * priced + [level] * factored)
        chosen = problem.dynamics(time, state, control).in_levels()
        drift, covariance, zero = chosen.drift, chosen.covariance, jnp.zeros(())
        factor = (drift[-1], covariance[-1, -1]) if factored else (zero, zero)
        price = (drift[0], covariance[0, 0]) if priced else (zero, zero)
        cross = covariance[0, -1] if priced and factored else zero
        return Coefficients(*factor, *price, cross, chosen.rate, chosen.hazard, chosen.intensity)

    at_zero = probe(0.0)
    lines = jax.tree.map(lambda low, high: jnp.stack([low, high - low]), at_zero, probe(1.0))
    return lines._replace(intensity=at_zero.intensity)
