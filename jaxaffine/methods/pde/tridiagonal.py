"""The linear solve of an implicit step: the one kernel that differs by device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from ...core.derivatives import broadcast_batch
from ...core.devices import target

Field = Float[Array, "nodes ..."]


class Rows(NamedTuple):
    """The matrix that takes `x` to `own * x + down * (x - x[i - 1]) + up * (x - x[i + 1])`."""

    down: Field
    up: Field
    own: Field

    def __matmul__(self, x: Field) -> Field:
        return self.own * x + self.down * (x - shift(x, 0, 1)) + self.up * (x - shift(x, 0, -1))

    @property
    def transposed(self) -> "Rows":
        down, up = shift(self.up, 0, 1), shift(self.down, 0, -1)
        return Rows(down, up, self.own + (self.down - up) + (self.up - down))


def solve_tridiagonal(rows: Rows, right_side: Field) -> Field:
    """Solve along the first axis. A derivative costs one more solve, and stores no sweep."""
    solve = _thomas if target().is_cpu else _cyclic_reduction
    return jax.lax.custom_linear_solve(
        rows.__matmul__,
        right_side,
        solve=lambda _, b: solve(rows, b),
        transpose_solve=lambda _, b: solve(rows.transposed, b),
    )


def shift(x: Float[Array, "..."], axis: int, by: int) -> Float[Array, "..."]:
    """Move the entries `by` places up an axis, filling with zeros."""
    padding = [(by, -by, 0) if other == axis else (0, 0, 0) for other in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), padding)


def row(array: Array, index: Array) -> Array:
    """`array[index]`, without the operations that a negative index would need."""
    return jax.lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def _cyclic_reduction(rows: Rows, right_side: Field) -> Field:
    """Hockney and Jesshope's parallel cyclic reduction, which has no loop over the nodes.

    Each round eliminates every row's neighbours, so that it couples to rows twice as far away.
    It works with `own`, since the diagonal would lose it to rounding beside large couplings.
    """
    down, up, own = rows
    for power in range((len(right_side) - 1).bit_length()):
        inverse, reach = 1 / (own + down + up), 2**power
        below, above = down * shift(inverse, 0, reach), up * shift(inverse, 0, -reach)
        own, right_side = (
            x + below * shift(x, 0, reach) + above * shift(x, 0, -reach) for x in (own, right_side)
        )
        down, up = below * shift(down, 0, reach), above * shift(up, 0, -reach)
    return right_side / own


@custom_vmap
def _thomas(rows: Rows, right_side: Field) -> Field:
    """Thomas's algorithm. On a CPU it beats `jax.lax.linalg.tridiagonal_solve`, which pivots."""
    solution = _two_sweeps(rows, right_side)
    if jax.__version_info__ >= (0, 12):
        return solution
    # Older compilers dispatch each operation of each row by itself, unless told that the call is
    # small. XLA does not document this tag, and it fails on some operations, so it goes on no
    # code of a user's.
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(solution, xla_cpu_small_call="true", inlineable="false")


@_thomas.def_vmap
def _side_by_side(size: int, batched: list[Any], *system: Any) -> tuple[Field, bool]:
    # The sweeps vectorise over what follows the nodes.
    system = broadcast_batch(size, tuple(batched), system)
    solution = _thomas(*jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), system))
    return jnp.moveaxis(solution, -1, 0), True


@jax.jit
def _two_sweeps(rows: Rows, right_side: Field) -> Field:
    # These loops write in place, where a scan would first clear an array for each result.
    def put(array: Field, value: Array, index: Array) -> Field:
        return jax.lax.dynamic_update_index_in_dim(
            array, value, index, 0, allow_negative_indices=False
        )

    def eliminate(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        shares, values, share, value = carry
        down, up, own = (row(part, index) for part in rows._replace(up=shares))
        inverse = 1 / (own + down + up - down * share)
        share, value = up * inverse, (row(values, index) + down * value) * inverse
        return put(shares, share, index), put(values, value, index), share, value

    def substitute(done: Array, carry: tuple[Field, Array]) -> tuple[Field, Array]:
        (values, following), index = carry, count - 1 - done
        value = row(values, index) + row(shares, index) * following
        return put(values, value, index), value

    count, zero = len(right_side), jnp.zeros(right_side.shape[1:], right_side.dtype)
    shares, values, _, _ = jax.lax.fori_loop(0, count, eliminate, (rows.up, right_side, zero, zero))
    return jax.lax.fori_loop(0, count, substitute, (values, zero))[0]
