"""Finite differences on a product of moving axes."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.inputs import Scalar
from ...core.numerics import epsilon
from ...models import Derivatives
from .mesh import Axis
from .tridiagonal import shift

Field: TypeAlias = Float[Array, "*nodes"]


class Stencil(eqx.Module):
    """The gaps to each node's neighbours along one axis, shaped to broadcast over the grid.

    It keeps the reciprocals of both gaps and of their sum, so that a time step divides by none.
    """

    axis: int = eqx.field(static=True)
    left: Field
    right: Field
    per_left: Field
    per_right: Field
    per_span: Field
    first: Bool[Array, "*nodes"]
    last: Bool[Array, "*nodes"]

    def stretched(self, factor: Scalar) -> "Stencil":
        left, right, shrink = factor * self.left, factor * self.right, 1 / factor
        inverses = shrink * self.per_left, shrink * self.per_right, shrink * self.per_span
        return Stencil(self.axis, left, right, *inverses, self.first, self.last)

    def slopes(self, values: Field) -> tuple[Field, Field]:
        """Towards each neighbour. A node on the edge has the one slope twice."""
        left = (values - shift(values, self.axis, 1)) * self.per_left
        right = (shift(values, self.axis, -1) - values) * self.per_right
        return jnp.where(self.first, right, left), jnp.where(self.last, left, right)

    def delta(self, values: Field) -> Field:
        left, right = self.slopes(values)
        return left + (right - left) * self.left * self.per_span

    def gamma(self, values: Field) -> Field:
        left, right = self.slopes(values)
        return 2 * (right - left) * self.per_span

    @property
    def inside(self) -> Bool[Array, "*nodes"]:
        return ~(self.first | self.last)


def stencils_today(axes: list[Axis]) -> list[Stencil]:
    def along(index: int, axis: Axis) -> Stencil:
        gaps, place = axis.gaps, jnp.arange(len(axis.nodes))
        left, right = jnp.concatenate([gaps[:1], gaps]), jnp.concatenate([gaps, gaps[-1:]])
        parts = left, right, 1 / left, 1 / right, 1 / (left + right), place == 0, axis.last <= place
        shape = [-1 if other == index else 1 for other in range(len(axes))]
        return Stencil(index, *(part.reshape(shape) for part in parts))

    return list(itertools.starmap(along, enumerate(axes)))


class Grid(NamedTuple):
    """The nodes at one time."""

    states: Float[Array, "factors *nodes"]
    velocities: list[Field]
    stencils: list[Stencil]

    @staticmethod
    def at(axes: list[Axis], time: Scalar, today: list[Stencil] | None = None) -> "Grid":
        levels, velocities, stencils = [], [], []
        for axis, stencil in zip(axes, today or stencils_today(axes), strict=True):
            growth, shape = jnp.exp(axis.growth * time), stencil.left.shape
            stencils.append(stencil.stretched(growth))
            levels.append(axis.at(time).reshape(shape))
            velocities.append((axis.growth * growth * axis.nodes + axis.velocity).reshape(shape))
        return Grid(jnp.stack(jnp.broadcast_arrays(*levels)), velocities, stencils)

    def derivatives(self, values: Field, *, favour_noise: bool = False) -> Derivatives:
        """Delta and gamma at every node, with the factors on the leading axes.

        `favour_noise` lifts gamma by its rounding error. Where the price is linear the control
        then takes the high variance, which lets a kink spread in one policy iteration.
        """
        deltas = [stencil.delta(values) for stencil in self.stencils]
        gammas = {}
        for own in self.stencils:
            gammas[own.axis, own.axis] = own.gamma(values)
            if favour_noise:
                size = jnp.abs(values) + jnp.abs(deltas[own.axis] * self.states[own.axis])
                gammas[own.axis, own.axis] += size * (8 * epsilon() * own.per_left * own.per_right)
        for one, other in itertools.combinations(self.stencils, 2):
            cross = jnp.where(one.inside & other.inside, one.delta(deltas[other.axis]), 0)
            gammas[one.axis, other.axis] = gammas[other.axis, one.axis] = cross
        factors = range(len(deltas))
        gamma = jnp.stack([jnp.stack([gammas[i, j] for j in factors]) for i in factors])
        return Derivatives(values, jnp.stack(deltas), gamma)

    def map(self, function: Callable[..., Any], *fields: Any) -> Any:
        """`function(state, *fields)` at every node. The nodes are the trailing axes throughout."""
        for _ in self.stencils:
            function = jax.vmap(function, in_axes=-1, out_axes=-1)
        return function(self.states, *fields)
