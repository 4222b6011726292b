"""Local polynomial interpolation on a product of uneven axes."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .inputs import Scalar, Vector


def interpolate(
    axes: Sequence[Float[Array, " _"]], values: Float[Array, "..."], at: Vector, *, points: int
) -> Float[Array, "..."]:
    """Interpolate over the leading axes of `values`, through `points` nodes on each."""
    pairs = [_stencil(nodes, at[axis], points) for axis, nodes in enumerate(axes)]
    corner = [start for start, _ in pairs] + [jnp.int32(0)] * (values.ndim - len(axes))
    block = jax.lax.dynamic_slice(values, corner, (points,) * len(axes) + values.shape[len(axes) :])
    for _, weights in pairs:
        block = jnp.sum(weights.reshape(-1, *[1] * (block.ndim - 1)) * block, axis=0)
    return block


def _stencil(nodes: Float[Array, " _"], x: Scalar, points: int) -> tuple[Array, Array]:
    above = jnp.searchsorted(nodes, x, method="scan_unrolled").astype(jnp.int32)
    start = jnp.clip(above - points // 2, 0, len(nodes) - points)
    near = jax.lax.dynamic_slice(nodes, (start,), (points,))
    own = np.eye(points, dtype=bool)
    ratios = jnp.where(own, 1, (x - near) / jnp.where(own, 1, near[:, None] - near))
    weights = ratios[:, 0]
    for column in range(1, points):
        weights = weights * ratios[:, column]
    return start, weights
