"""The correlation matrix in a box that is furthest from being singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..core.inputs import Matrix, Scalar
from .interval import Interval

# The least lowest eigenvalue that a center may have. Around a flatter one the valid matrices are a
# sliver, in which a search would stop well short of the maximum.
LEAST_MARGIN = 1e-3
# The center is good enough once its margin is this share of the most that any matrix can have.
_GOOD_ENOUGH = 0.8
# The trace of the dual matrix, which is the splitting's step size. It is empirical.
_DUAL_TRACE = 1.0
# Random boxes take under a hundred iterations, unless their margin is close to the least.
_MOST_ITERATIONS = 1000


class Center(NamedTuple):
    """A `matrix` in the box, and its lowest eigenvalue, the `margin`. No matrix in the box has a
    margin above `ceiling`."""

    matrix: Matrix
    margin: Scalar
    ceiling: Scalar


def center_of(box: Interval) -> Center:
    """Raise the lowest eigenvalue over the box, by Douglas-Rachford splitting.

    That is the same as lowering a common diagonal for as long as the matrix stays positive
    semi-definite. Any such matrix W bounds the lowest eigenvalue of C by `sum(W * C) / trace(W)`,
    and the splitting's dual variable is one, so an empty box comes with a proof.
    """
    size = len(box.low)
    is_own = np.eye(size, dtype=bool)
    box = jax.tree.map(lambda end: jnp.where(is_own, 1, jnp.nan_to_num(end)), box)

    def is_open(carry: tuple[Center, Matrix, Int[Array, ""]]) -> Bool[Array, ""]:
        best, _, count = carry
        wanted = jnp.maximum(_GOOD_ENOUGH * best.ceiling, LEAST_MARGIN)
        return (best.margin < wanted) & (best.ceiling >= LEAST_MARGIN) & (count < _MOST_ITERATIONS)

    def improve(carry: tuple[Center, Matrix, Array]) -> tuple[Center, Matrix, Int[Array, ""]]:
        best, point, count = carry
        matrix = jnp.clip(point, box.low, box.high)
        lowered = jnp.where(is_own, (jnp.trace(point) - _DUAL_TRACE) / size, matrix)
        pair = jnp.stack([matrix, 2 * lowered - point])
        (own, values), (_, vectors) = jnp.linalg.eigh(pair, symmetrize_input=False)
        dual = vectors * jnp.maximum(-values, 0) @ vectors.T
        dual = (dual + dual.T) / 2
        trace = jnp.trace(dual)
        ceiling = jnp.where(trace > 0, jnp.sum(dual * box.extreme(dual)) / trace, 1)
        best = Center(
            jnp.where(own[0] > best.margin, matrix, best.matrix),
            jnp.maximum(own[0], best.margin),
            jnp.minimum(ceiling, best.ceiling),
        )
        return best, lowered + dual, count + 1

    zeros, one = jnp.zeros_like(box.low), jnp.ones((), box.low.dtype)
    start = Center(box.high, -size * one, one), zeros, jnp.int32(0)
    return jax.lax.while_loop(is_open, improve, start)[0]
