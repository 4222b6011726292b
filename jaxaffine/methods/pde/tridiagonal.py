import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Field = Float[Array, "nodes ..."]


def solve_tridiagonal(below: Field, diagonal: Field, above: Field, target: Field) -> Field:
    """Solve along the first axis. A derivative costs one more solve, and stores no sweep."""

    def multiply(x: Field) -> Field:
        return below * shift(x, 0, 1) + diagonal * x + above * shift(x, 0, -1)

    return jax.lax.custom_linear_solve(
        multiply,
        target,
        solve=lambda _, b: _thomas(below, diagonal, above, b),
        transpose_solve=lambda _, b: _thomas(shift(above, 0, 1), diagonal, shift(below, 0, -1), b),
    )


def shift(x: Float[Array, "..."], axis: int, by: int) -> Float[Array, "..."]:
    """Move the entries `by` places up an axis, filling with zeros."""
    padding = [(by, -by, 0) if other == axis else (0, 0, 0) for other in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), padding)


def _thomas(below: Field, diagonal: Field, above: Field, target: Field) -> Field:
    # On a CPU these scans beat `jax.lax.linalg.tridiagonal_solve`, which pivots.
    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        left, middle, right, value = row
        inverse = 1 / (middle - left * last[0])
        reduced = right * inverse, (value - left * last[1]) * inverse
        return reduced, reduced

    def substitute(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[1] - row[0] * following
        return value, value

    zero = jnp.zeros_like(target[0])
    _, rows = jax.lax.scan(eliminate, (zero, zero), (below, diagonal, above, target))
    return jax.lax.scan(substitute, zero, rows, reverse=True)[1]
