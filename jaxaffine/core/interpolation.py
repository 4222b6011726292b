"""Local polynomial interpolation on a product of uneven axes."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .inputs import Scalar, Vector
from .numerics import reduce_together


def interpolate(
    axes: Sequence[Float[Array, " _"]],
    values: Float[Array, "..."],
    at: Vector,
    *,
    points: int,
    spans: Sequence[tuple[ArrayLike, ArrayLike]] | None = None,
) -> Float[Array, "..."]:
    """Interpolate over the leading axes of `values`, through `points` nodes on each.

    `spans` gives the indices of the first and of the last node that count on each axis.
    """
    spans = spans or [(0, len(nodes) - 1) for nodes in axes]
    pairs = [_stencil(nodes, spans[axis], at[axis], points) for axis, nodes in enumerate(axes)]
    corner = [start for start, _ in pairs] + [jnp.int32(0)] * (values.ndim - len(axes))
    block = jax.lax.dynamic_slice(values, corner, (points,) * len(axes) + values.shape[len(axes) :])
    for _, weights in pairs:
        block = jnp.sum(weights.reshape(-1, *[1] * (block.ndim - 1)) * block, axis=0)
    return block


def _stencil(
    nodes: Array, span: tuple[ArrayLike, ArrayLike], x: Scalar, points: int
) -> tuple[Array, Array]:
    above, (first, last) = count_below(nodes, x), span
    start = jnp.clip(above - points // 2, first, last + 1 - points).astype(jnp.int32)
    near = jax.lax.dynamic_slice(nodes, (start,), (points,))
    own = np.eye(points, dtype=bool)
    ratios = jnp.where(own, 1, (x - near) / jnp.where(own, 1, near[:, None] - near))
    weights = ratios[:, 0]
    for column in range(1, points):
        weights = weights * ratios[:, column]
    return start, weights


def count_below(nodes: Float[Array, " _"], x: Float[Array, "..."]) -> Array:
    """`jnp.searchsorted` in two sweeps, which compile far faster than a binary search."""
    if not x.ndim:
        return reduce_together(("sum", (nodes < x).astype(np.int32)))[0]
    block = math.isqrt(len(nodes)) + 1
    padded = jnp.pad(nodes, (0, block**2 - len(nodes)), constant_values=jnp.inf)
    rows = padded.reshape(block, block)
    row = jnp.sum(rows[1:, 0] < x[..., None], axis=-1)
    return row * block + jnp.sum(rows[row] < x[..., None], axis=-1)
