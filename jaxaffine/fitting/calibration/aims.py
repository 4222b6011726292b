"""What a calibration minimises: a sum of squares, which may change from stage to stage."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.inputs import Scalar
from ...core.numerics import epsilon, safe_divide, safe_sqrt
from .chart import Point
from .quotes import Sides, Targets

_STIFFEST = 1e14


class Priced(NamedTuple):
    """The bounds at one point, with their derivatives in it and the method's errors."""

    point: Point
    bounds: Sides
    slopes: Float[Array, "2 quotes free"]
    errors: Sides
    status: Int[Array, ""]


class Match(eqx.Module):
    """The lower bound at the bid and the upper at the ask; a `single` price at the mid."""

    targets: Targets
    single: bool = eqx.field(static=True)

    def residuals(self, bounds: Sides) -> Float[Array, " residuals"]:
        misses = (bounds - self.targets.prices) * self.targets.factors
        return misses.mean(axis=0) if self.single else misses.ravel() / 2**0.5

    def advance(self, best: Priced) -> tuple[Self, Bool[Array, ""]]:
        """The next stage, and whether there is none."""
        return self, jnp.array(True)

    def is_met(self, bounds: Sides) -> Bool[Array, ""]:
        return jnp.array(True)


class Enclose(eqx.Module):
    """The least mean squared width that holds `count` quotes, by a penalty that stiffens.

    The first stage matches the quotes, to find their middle. Each later one charges `stiffness`
    for the overhang of the `kept` quotes, which are those nearest to the set so far. So the set
    grows from the inside, and outliers are left out before they can pull at it.
    """

    targets: Targets
    count: Scalar
    kept: Bool[Array, " quotes"]
    stiffness: Scalar

    @classmethod
    def first(cls, targets: Targets, share: Scalar) -> Self:
        count = jnp.ceil(share * targets.used.sum() * (1 - 4 * epsilon()))
        return cls(targets, count, targets.used, jnp.zeros(()))

    def residuals(self, bounds: Sides) -> Float[Array, " residuals"]:
        width, overhang = bounds[1] - bounds[0], self.targets.overhang(bounds)
        # A penalty is only ever met from outside, so it aims a sliver further.
        beyond = overhang + max(1e-4, 10 * epsilon() ** 0.5) * width
        charged = jnp.where(self.kept & (beyond > 0), safe_sqrt(self.stiffness) * beyond, 0)
        later = self.stiffness > 0
        rows = jnp.vstack([jnp.where(later, charged, overhang / 2**0.5), later * width])
        return (rows * self.targets.factors).ravel()

    def advance(self, best: Priced) -> tuple[Self, Bool[Array, ""]]:
        overhang = self.targets.overhang(best.bounds) - self.targets.rounding
        distance = (overhang / (self._leverage(best) + epsilon() ** 2)).max(axis=0)
        ranks = jnp.argsort(jnp.argsort(jnp.where(self.targets.used, distance, jnp.inf)))
        kept = ranks < self.count
        steady = (kept == self.kept).all()
        stiffness = jnp.maximum(self.stiffness * jnp.where(steady, 10, 1.3), 0.1)
        over = steady & self.is_met(best.bounds) | (stiffness > _STIFFEST)
        return dataclasses.replace(self, kept=kept, stiffness=stiffness), over

    def _leverage(self, best: Priced) -> Sides:
        """How far each bound can move while all of them together move by one.

        An overhang counts in these units, or every cheap option would seem near the set.
        """
        slopes = best.slopes.reshape(-1, len(best.point))
        weighted = slopes * jnp.tile(self.targets.factors, 2)[:, None]
        units = safe_sqrt(jnp.sum(weighted**2, axis=0))
        slopes, weighted = safe_divide(slopes, units), safe_divide(weighted, units)
        metric = weighted.T @ weighted + epsilon() ** 0.5 * jnp.eye(len(units))
        squares = jnp.sum(slopes.T * jnp.linalg.solve(metric, slopes.T), axis=0)
        return safe_sqrt(squares).reshape(2, -1)

    def is_met(self, bounds: Sides) -> Bool[Array, ""]:
        return (self.stiffness > 0) & (self.targets.inside(bounds).sum() >= self.count)
