"""Brownian increments from scrambled Sobol points and a Brownian bridge."""

import collections
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Int, PRNGKeyArray, UInt32

from ...core.devices import stored

# The points in one scramble. More paths take more scrambles, which keeps the table of directions
# small.
MOST_POINTS = 2**16
# As many as SciPy has, from Joe and Kuo, "Constructing Sobol sequences with better two-dimensional
# projections".
MOST_DIMENSIONS = 21201
# Up to this many steps a dense product is the fastest bridge. Its work grows with their square.
_MOST_DENSE = 128


def sobol_normals(
    key: PRNGKeyArray, chunk: Int[Array, ""], steps: int, factors: int, paths: int, points: int
) -> Float32[Array, "steps factors paths"]:
    """Independent standard normals for one `chunk` of `paths` out of a net of `points`.

    `key` picks the scramble. Single precision is far finer than the sampling error, and faster.
    """
    dimensions, low = steps * factors, paths.bit_length() - 1
    directions = _directions(dimensions, points.bit_length() - 1)
    first = np.zeros((dimensions, 1), np.uint32)
    for direction in directions[:low]:
        first = np.concatenate([first, first ^ direction[:, None]], axis=1)
    offset = jnp.zeros(dimensions, jnp.uint32)
    for bit, direction in enumerate(directions[low:]):
        offset ^= jnp.where((chunk >> bit) & 1, direction, np.uint32(0))
    seeds = jax.random.bits(key, (3, dimensions, 1), jnp.uint32)
    digits = _reversed(_scrambled(offset[:, None] ^ first, seeds))
    # The middle of each of 2**23 cells: never 0 or 1.
    centered = ((digits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    normals = math.sqrt(2) * jax.lax.erf_inv(centered)
    return _bridged(normals.reshape(steps, -1)).reshape(steps, factors, paths)


def _bridged(normals: Float32[Array, "steps columns"]) -> Float32[Array, "steps columns"]:
    """`_bridge` times the normals. Each step takes one of them for each level of bisection."""
    matrix = _bridge(len(normals))
    if len(normals) <= _MOST_DENSE:
        return jnp.matmul(matrix, normals, precision="highest")
    levels = np.count_nonzero(matrix, axis=1).max()
    columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :levels]
    entries, normals = np.take_along_axis(matrix, columns, axis=1), stored(normals)
    terms = (normals[columns[:, level]] * entries[:, [level]] for level in range(levels))
    return stored(functools.reduce(jnp.add, terms))


def _scrambled(digits: UInt32[Array, "..."], seeds: UInt32[Array, "3 ..."]) -> UInt32[Array, "..."]:
    """Owen's nested scramble of bit-reversed points: each bit is flipped by a hash of those below.

    The method is Burley's, "Practical hash-based Owen scrambling". The hash and its constants are
    Vegdahl's, "Building a better LK hash".
    """
    digits ^= digits * np.uint32(0x3D20ADEA)
    digits = (digits + seeds[0]) * (seeds[1] | 1)
    digits ^= digits * np.uint32(0x05526C56)
    digits ^= digits * np.uint32(0x53A22864)
    return digits ^ seeds[2]


def _reversed(bits: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = (bits >> width) & np.uint32(mask) | (bits & np.uint32(mask)) << width
    return bits >> 16 | bits << 16


@functools.cache
def _directions(dimensions: int, bits: int) -> UInt32[np.ndarray, "bits dimensions"]:
    """SciPy's direction numbers, bit-reversed."""
    from scipy.stats import qmc

    if dimensions > MOST_DIMENSIONS:
        raise ValueError(
            f"Sobol points have at most {MOST_DIMENSIONS} dimensions, and steps times factors is "
            f"{dimensions}; lower steps."
        )
    engine, rows = qmc.Sobol(dimensions, scramble=False), []
    for bit in range(bits):
        # In Gray-code order, this point is one direction number alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0] * 2.0**32)
    return np.asarray(_reversed(np.array(rows, np.uint32)))  # pyright: ignore[reportArgumentType]


@functools.cache
def _bridge(steps: int) -> Float32[np.ndarray, "steps steps"]:
    """The rotation that spends the first normal on the end point, the next on the middle, ..."""
    columns, spans = [np.ones(steps)], collections.deque([(0, steps)])
    while spans:
        low, high = spans.popleft()
        if high - low > 1:
            middle, column = (low + high) // 2, np.zeros(steps)
            column[low:middle], column[middle:high] = high - middle, low - middle
            columns.append(column)
            spans += [(low, middle), (middle, high)]
    matrix = np.stack(columns, axis=1)
    return (matrix / np.linalg.norm(matrix, axis=0)).astype(np.float32)
