"""Elementary functions whose values and gradients stay finite where the obvious ones do not."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .inputs import Matrix, Scalar, Vector

Tree = TypeVar("Tree")

_REDUCTIONS = {"sum": (jax.lax.add, 0), "max": (jax.lax.max, -np.inf), "min": (jax.lax.min, np.inf)}
# Up to this many factors, arithmetic is written out entry by entry.
FEW = 4


def epsilon() -> float:
    """The rounding unit of the working precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def power_below(limit: float) -> int:
    """The largest power of two up to `limit`, or one. Few sizes mean few compilations."""
    return 1 << max(int(limit).bit_length() - 1, 0)


def positive_part(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """`max(x, 0)`, with the derivative from the right at zero, where `jnp.maximum` gives half."""
    return jnp.where(x < 0, 0, x)


def safe_sqrt(x: ArrayLike) -> Float[Array, "..."]:
    """Zero, with gradient zero, at and below zero."""
    positive = jnp.greater(x, 0)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1)), 0)


def safe_divide(numerator: ArrayLike, denominator: ArrayLike) -> Inexact[Array, "..."]:
    """Zero where the denominator is."""
    nonzero = jnp.not_equal(denominator, 0)
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), 0)


def safe_norm(x: Vector) -> Scalar:
    return safe_sqrt(jnp.sum(x**2))


def polynomial(coefficients: Sequence[Any], x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """Lowest power first. Estrin's scheme pairs the terms, so few steps wait for one another."""
    if len(coefficients) == 1:
        return coefficients[0] + jnp.zeros_like(x)
    pairs = [
        low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return polynomial([*pairs, *coefficients[2 * len(pairs) :]], x * x)


def exprel(x: Inexact[Array, "..."], order: int = 1) -> Inexact[Array, "..."]:
    """The exponential series less its first `order` terms, over `x ** order`."""
    small = jnp.abs(x) < 0.5
    series = polynomial([1 / math.factorial(order + k) for k in range(14)], jnp.where(small, x, 0))
    x = jnp.where(small, 1, x)
    head = polynomial([1 / math.factorial(k) for k in range(order)], x)
    return jnp.where(small, series, (jnp.exp(x) - head) / x**order)


def sinh(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """XLA compiles its own as four kernels."""
    rise = jnp.expm1(x)
    return rise * (rise + 2) / (2 * rise + 2)


def arcsinh(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Exact to a rounding unit in absolute terms, and one kernel."""
    return jnp.sign(x) * jnp.log(jnp.abs(x) + jnp.sqrt(1 + x**2))


def ramp(x: Float[Array, "..."], width: ArrayLike) -> Float[Array, "..."]:
    """The step `x > 0`, spread evenly over `width`."""
    return jnp.where(jnp.greater(width, 0), jnp.clip(safe_divide(x, width) + 0.5, 0, 1), x > 0)


def matvec(matrix: Float[Array, "rows columns"], vector: Vector) -> Float[Array, " rows"]:
    """A product that fuses with its neighbours when it is tiny, as `@` would not."""
    if not 0 < len(vector) <= FEW:
        return matrix @ vector
    return functools.reduce(jnp.add, (matrix[:, j] * vector[j] for j in range(len(vector))))


def sum_rows(rows: Float[Array, "rows ..."]) -> Float[Array, "..."]:
    """A sum that fuses with its neighbours when it is short, as a reduction would not."""
    return functools.reduce(jnp.add, list(rows)) if 0 < len(rows) <= 8 else rows.sum(axis=0)


def reduce_together(
    *terms: tuple[str, ArrayLike], axes: Sequence[int] | None = None
) -> tuple[Array, ...]:
    """Several reductions ("sum", "max" or "min") of arrays that broadcast, with no derivative.

    XLA compiles them as one kernel, and `jnp.sum` of a long array as three.
    """
    if len(terms) == 1:
        return reduce_together(*terms, *terms, axes=axes)[:1]
    arrays = jax.lax.stop_gradient(jnp.broadcast_arrays(*(array for _, array in terms)))
    operations, starts = zip(*(_REDUCTIONS[name] for name, _ in terms), strict=True)
    starts = tuple(np.asarray(s, array.dtype) for s, array in zip(starts, arrays, strict=True))

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(f(x, y) for f, x, y in zip(operations, left, right, strict=True))

    axes = range(arrays[0].ndim) if axes is None else [axis % arrays[0].ndim for axis in axes]
    return jax.lax.reduce(tuple(arrays), starts, combine, tuple(axes))


def at_largest(key: Float[Array, "... n"], *values: ArrayLike) -> tuple[Array, ...]:
    """The largest `key` on the last axis, and `values` there, in one kernel with no derivative."""
    arrays = jax.lax.stop_gradient(jnp.broadcast_arrays(key, *values))
    starts = np.asarray(-np.inf, key.dtype), *(np.zeros((), x.dtype) for x in arrays[1:])

    def larger(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        wins = right[0] > left[0]
        return tuple(jax.lax.select(wins, y, x) for x, y in zip(left, right, strict=True))

    return jax.lax.reduce(tuple(arrays), starts, larger, (arrays[0].ndim - 1,))


def diagonal(matrix: Matrix) -> Vector:
    """A diagonal that fuses with its neighbours when it is tiny, as a gather would not."""
    size = len(matrix)
    return jnp.stack([matrix[i, i] for i in range(size)]) if 0 < size <= FEW else matrix.diagonal()


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor of a positive semi-definite matrix; a dependent column is zero."""
    size = len(matrix)

    def root(pivot: Scalar, j: Any) -> Scalar:
        return safe_sqrt(jnp.where(pivot > 4 * size * epsilon() * matrix[j, j], pivot, 0))

    def eliminate(rest: Matrix, j: Any) -> tuple[Matrix, Vector]:
        column = jnp.where(jnp.arange(size) >= j, safe_divide(rest[:, j], root(rest[j, j], j)), 0)
        return rest - jnp.outer(column, column), column

    if size > FEW:
        return jax.lax.scan(eliminate, matrix, jnp.arange(size))[1].T
    lower = [[jnp.zeros((), matrix.dtype)] * size for _ in range(size)]
    for i, j in zip(*np.tril_indices(size), strict=True):
        rest = functools.reduce(
            jnp.subtract, map(jnp.multiply, lower[i][:j], lower[j]), matrix[i, j]
        )
        lower[i][j] = root(rest, j) if i == j else safe_divide(rest, lower[j][j])
    return jnp.array(lower) if size else matrix


def invert_lower(root: Matrix) -> Matrix:
    """Invert a factor from `cholesky`, leaving out its zero columns."""
    size = len(root)
    if size <= 1:
        return safe_divide(1, root)
    spanned = jnp.diagonal(root) > 0
    regular = root + jnp.diag(~spanned)
    inverse = jax.scipy.linalg.solve_triangular(regular, jnp.eye(size), lower=True)
    return jnp.where(spanned[:, None], inverse, 0)


def with_tangent(value: Array, surrogate: Array) -> Array:
    """`value`, differentiated as `surrogate`, which costs nothing unless it is differentiated."""
    # Under `vmap` the value must be batched wherever its tangent is. XLA drops the unused branch.
    return _tangent_of(jnp.where(True, *jax.lax.stop_gradient((value, surrogate))), surrogate)


@jax.custom_jvp
def _tangent_of(value: Array, surrogate: Array) -> Array:
    return value


_tangent_of.defjvp(lambda primals, tangents: (_tangent_of(*primals), tangents[1]))


def not_differentiable(tree: Tree, reason: str) -> Tree:
    """The identity, but a derivative through it raises an error that gives `reason`."""

    @jax.custom_jvp
    def spent(leaf: Array) -> Array:
        return leaf

    @spent.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(reason)

    return jax.tree.map(lambda leaf: spent(leaf) if _is_real(leaf) else leaf, tree)


def differentiable_once(tree: Tree, reason: str) -> Tree:
    """The identity, but a second derivative through it raises an error that gives `reason`."""

    @jax.custom_jvp
    def fresh(leaf: Array) -> Array:
        return leaf

    fresh.defjvp(lambda primals, tangents: (*not_differentiable(primals, reason), *tangents))
    return jax.tree.map(lambda leaf: fresh(leaf) if _is_real(leaf) else leaf, tree)


def with_unknown_derivative(value: Array, source: Scalar) -> Array:
    """`value`, whose derivative is NaN in whatever moves `source`. A gradient that does not use
    `value` is unharmed."""

    def unknown(_: object, change: Array) -> Array:
        return jnp.where(change == 0, change, jnp.nan)

    # A linear solve is the one operation whose derivative and transpose can both be given.
    spread = jnp.broadcast_to(source, value.shape)
    return with_tangent(value, jax.lax.custom_linear_solve(lambda x: x, spread, unknown, unknown))


@custom_vmap
def any_in_batch(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over the axes of `vmap` too, so that a `cond` on it still skips a branch."""
    return jnp.any(flags)


any_in_batch.def_vmap(lambda size, batched, flags: (any_in_batch(flags), False))


def frozen(tree: Tree) -> Tree:
    """`jax.lax.stop_gradient`, for a tree that holds more than arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if _is_real(x) else x, tree)


def _is_real(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)
