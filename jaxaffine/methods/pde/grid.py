"""Finite differences on a product of moving axes.

In the march, a field may have one more axis after those of its nodes: see `lanes.py`.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...core.inputs import Scalar
from ...core.numerics import epsilon, safe_divide
from ...models import Derivatives
from .tridiagonal import shift

Field: TypeAlias = Float[Array, "*nodes"]

# The finest of the three nested grids has this many cells in each cell of the coarsest.
REFINEMENT = 4
LEVELS = 1, 2, REFINEMENT


class Axis(NamedTuple):
    """The nodes of one factor. They ride its mean drift, which the scheme then need not carry.

    The nodes after `last` are copies of it, which pad a coarse axis to the length of the finest.
    """

    nodes: Float[Array, " nodes"]
    on_kink: Bool[Array, " nodes"]
    on_barrier: Bool[Array, " 2"]
    growth: Scalar
    velocity: Scalar
    last: Int[Array, ""]

    def at(self, time: ArrayLike) -> Float[Array, " nodes"]:
        return self.nodes * jnp.exp(self.growth * time) + self.velocity * time

    @property
    def gaps(self) -> Float[Array, " nodes-1"]:
        gaps = self.nodes[1:] - self.nodes[:-1]
        return jnp.where(gaps > 0, gaps, 1)

    def coarsened(self, refinements: tuple[int, ...]) -> "Axis":
        """A stack of axes, one for each of the nested grids."""
        cells, strides = len(self.nodes) - 1, REFINEMENT // np.array(refinements)
        picks = np.minimum(strides[:, None] * np.arange(cells + 1), cells)
        stacked = jax.tree.map(lambda x: jax.lax.broadcast(x, strides.shape), self)
        last = jnp.asarray(cells // strides)
        return stacked._replace(nodes=self.nodes[picks], on_kink=self.on_kink[picks], last=last)


class Stencil(eqx.Module):
    """Three-point differences along one axis, shaped to broadcast over the grid.

    Each pair is for the lower and the upper neighbour. `slopes` weigh their differences from a
    node for delta, and `curvatures` for half of gamma. On the edge the price is linear, so delta is
    one-sided, and `gaps` and `curvatures` are zero. `stretch` is how far the axis has grown.
    """

    axis: int = eqx.field(static=True)
    # One array, which the march can move and slice in one kernel.
    table: Float[Array, "6 *nodes"]
    stretch: Array | None = None

    @staticmethod
    def along(index: int, axis: Axis, factors: int) -> "Stencil":
        place, nodes = jnp.arange(len(axis.nodes)), axis.nodes
        has_lower, has_upper = (place > 0) & (place <= axis.last), place < axis.last
        left, right = nodes - shift(nodes, 0, 1), shift(nodes, 0, -1) - nodes
        gaps = jnp.stack([jnp.where(has_lower, left, 0), jnp.where(has_upper, right, 0)])
        inside, span = has_lower & has_upper, gaps[0] + gaps[1]
        weights = safe_divide(1, gaps * span)
        slopes = weights * jnp.where(inside, gaps[::-1], span)
        table = jnp.concatenate([jnp.where(inside, gaps, 0), slopes, jnp.where(inside, weights, 0)])
        shape = [-1 if other == index else 1 for other in range(factors)]
        return Stencil(index, table.reshape(6, *shape))

    def _pair(self, first: int, power: int) -> tuple[Field, Field]:
        lower, upper = self.table[first], self.table[first + 1]
        if self.stretch is None:
            return lower, upper
        return lower * self.stretch**power, upper * self.stretch**power

    @property
    def gaps(self) -> tuple[Field, Field]:
        return self._pair(0, 1)

    @property
    def slopes(self) -> tuple[Field, Field]:
        return self._pair(2, -1)

    @property
    def curvatures(self) -> tuple[Field, Field]:
        return self._pair(4, -2)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.shape[1:]

    @property
    def inside(self) -> Bool[Array, "*nodes"]:
        return self.table[4] > 0

    def differences(self, values: Field) -> tuple[Field, Field]:
        """Each neighbour's value less the node's own."""
        return shift(values, self.axis, 1) - values, shift(values, self.axis, -1) - values

    def delta(self, values: Field) -> Field:
        lower, upper = self.differences(values)
        return self.slopes[1] * upper - self.slopes[0] * lower

    def gamma(self, values: Field) -> Field:
        lower, upper = self.differences(values)
        return 2 * (self.curvatures[0] * lower + self.curvatures[1] * upper)


def stencils_today(axes: list[Axis]) -> list[Stencil]:
    return [Stencil.along(index, axis, len(axes)) for index, axis in enumerate(axes)]


class Grid(NamedTuple):
    """The nodes at one time."""

    states: Float[Array, "factors *nodes"]
    velocities: list[Field]
    stencils: list[Stencil]

    @staticmethod
    def at(axes: list[Axis], time: Scalar, today: list[Stencil] | None = None) -> "Grid":
        levels, velocities, stencils = [], [], []
        for axis, stencil in zip(axes, today or stencils_today(axes), strict=True):
            growth = jnp.exp(axis.growth * time)
            grown = axis.nodes.reshape(stencil.shape) * growth
            stencils.append(Stencil(stencil.axis, stencil.table, growth))
            levels.append(grown + axis.velocity * time)
            velocities.append(axis.growth * grown + axis.velocity)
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
                noise = 8 * epsilon() * (own.curvatures[0] + own.curvatures[1])
                gammas[own.axis, own.axis] += size * noise
        for one, other in itertools.combinations(self.stencils, 2):
            cross = jnp.where(one.inside & other.inside, one.delta(deltas[other.axis]), 0)
            gammas[one.axis, other.axis] = gammas[other.axis, one.axis] = cross
        factors = range(len(deltas))
        gamma = jnp.stack([jnp.stack([gammas[i, j] for j in factors]) for i in factors])
        return Derivatives(values, jnp.stack(deltas), gamma)

    def map(self, function: Callable[..., Any], shared: Any, *fields: Any) -> Any:
        """`function(shared, state, *fields)` at every node. The nodes are the trailing axes of
        fields and results. `shared` is the same at all nodes, but not in all lanes."""
        arrays, rest = eqx.partition(shared, eqx.is_array)

        def mapped(arrays: Any, *at_node: Any) -> Any:
            return function(eqx.combine(arrays, rest), *at_node)

        lanes = self.states.ndim - 1 - len(self.stencils)
        for axis in range(-1, -self.states.ndim, -1):
            along = (-1 if -axis <= lanes else None, *[axis] * (1 + len(fields)))
            mapped = jax.vmap(mapped, in_axes=along, out_axes=axis)
        return mapped(arrays, self.states, *fields)
