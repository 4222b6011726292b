"""The best valid correlation matrix in a box, with the volatilities, for any number of assets.

For given volatilities this is a semi-definite programme, and a simulation solves millions of them.
Written as `V @ V.T` with rows of unit length, a matrix is valid whatever V is (Burer and Monteiro,
"A nonlinear programming algorithm for solving semidefinite programs via low-rank factorization").
An augmented Lagrangian holds it in the box, and V climbs by gradient steps with momentum. A step is
two matrix products, where an interior-point step would cost the sixth power of the size.

What is left outside the box at the end is clipped, and the result is mixed with just enough of the
box's center to be valid again. So it is in the set, however far the search got.

The problems of a batch, its lanes, lie along the last axis. XLA then vectorises across them, which
is ten times as fast as products of tiny matrices.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from ..core.devices import stored
from ..core.inputs import Matrix, Vector
from ..core.numerics import epsilon, safe_divide
from .correlation_center import LEAST_MARGIN, center_of
from .interval import Interval

Matrices: TypeAlias = Float[Array, "size size #lanes"]
Vectors: TypeAlias = Float[Array, "size #lanes"]

# The constants of the ascent were tuned together against an interior-point solver, on random boxes
# of 5 to 12 assets. The gain is scaled so that its rows have a mean square of one.
#
# The rounds for a box that holds the identity. They grow as the root of the center's margin falls.
_ROUNDS = 16
# In a round the rows take so many steps, and the volatilities so many.
_STEPS, _VOL_STEPS = 4, 3
# The penalty starts low, so that the rows can travel, and grows as this power of the progress.
_FIRST_PENALTY, _LAST_PENALTY, _PENALTY_POWER = 0.3, 18.0, 0.3
# The share of a move that the next one keeps, and of its full update that a multiplier takes.
_MOMENTUM, _DUAL_SHARE = 0.65, 0.14
# A row's step is one over a curvature: this much for each unit of its gain, with a floor, and of
# the penalty, and of the penalty for each end that binds.
_BY_GAIN, _LEAST_GAIN, _BY_PENALTY, _BY_END = 2.1, 0.1, 0.6, 0.24
# An end is penalised in the angle between two rows, or those near 1 would hardly be felt. This is
# added to the squared sine, to keep the weight finite.
_LEAST_SINE = 0.012
# The center's share is found by so many bisections of its logarithm, to within a seventh.
_LEAST_SHARE, _BISECTIONS = 1e-7, 7
# Rounding moves an eigenvalue by less than this many units for each asset.
_SLACK = 64


class Found(NamedTuple):
    """A maximum. `binding` is 1 where a pair is held by its high end, -1 by its low, and else 0."""

    matrix: Matrix
    vols: Vector
    binding: Matrix


def is_valid(matrix: Matrix) -> Bool[Array, ""]:
    """Whether a symmetric matrix with a unit diagonal is positive semi-definite, up to rounding."""
    return _in_lanes(lambda own: _exceeds(own, -_SLACK * len(own) * epsilon()), matrix)


def search(box: Interval, form: Matrix, ranges: Interval) -> Found:
    """Maximise `vols @ (form * matrix) @ vols`. No argument may carry a derivative."""
    center = center_of(box)
    # A box without room fails its check, and that error should not be kept waiting.
    rounds = jnp.where(center.margin >= LEAST_MARGIN, _ROUNDS * jax.lax.rsqrt(center.margin), 0)
    root = jnp.linalg.cholesky(center.matrix, symmetrize_input=False)
    return Found(*_in_lanes(_search, box, form, ranges, center.matrix, root, jnp.round(rounds)))


def _search(
    box: Interval,
    form: Matrices,
    ranges: Interval,
    center: Matrices,
    root: Matrices,
    rounds: Float[Array, " #lanes"],
) -> tuple[Matrices, Vectors, Matrices]:
    # In units of the highest volatilities, and of the largest term.
    form *= _outer(ranges.high)
    form = safe_divide(form, jnp.abs(form).max(axis=(0, 1)))
    floors = safe_divide(ranges.low, ranges.high)
    # Single precision is twice as fast, and far finer than the ascent gets.
    single = jax.tree.map(lambda x: x.astype(jnp.float32), (box, form, floors, root, rounds))
    rows, shares, forces = (x.astype(form.dtype) for x in _ascend(*single))
    is_own = np.eye(len(form), dtype=bool)[..., None]
    matrix = jnp.where(is_own, 1, jnp.clip(_gram(_unit(rows)), box.low, box.high))
    matrix = jnp.clip(_made_valid(matrix, center), box.low, box.high)
    is_low = shares <= single[2]
    vols = jnp.where(is_low, ranges.low, jnp.clip(shares * ranges.high, ranges.low, ranges.high))
    return matrix, vols, jnp.sign(forces)


class _Climb(NamedTuple):
    """The rows of V, their last move and `V @ V.T`; and each pair's multiplier, with the force that
    the box last put on it."""

    rows: Matrices
    move: Matrices
    matrix: Matrices
    multipliers: Matrices
    forces: Matrices


def _ascend(
    box: Interval, form: Matrices, floors: Vectors, root: Matrices, rounds: Float[Array, " #lanes"]
) -> tuple[Matrices, Vectors, Matrices]:
    """The rows, the volatilities as shares of the highest, and the forces, after so many rounds.
    A round moves the volatilities and raises the penalty, and then the rows take a few steps."""
    is_pair = 1 - jnp.eye(len(form), dtype=np.float32)[..., None]
    low_weight, high_weight = (
        is_pair * (1 + _LEAST_SINE) / (1 - end**2 + _LEAST_SINE) for end in (box.low, box.high)
    )

    def step(gain: Matrices, base: Vectors, penalty: Array, old: _Climb) -> _Climb:
        above = jnp.maximum(old.multipliers + penalty * high_weight * (old.matrix - box.high), 0)
        below = jnp.minimum(old.multipliers + penalty * low_weight * (old.matrix - box.low), 0)
        forces = stored(above + below)
        weights = jnp.where(forces > 0, high_weight, jnp.where(forces < 0, low_weight, 0))
        length = 1 / (base + penalty * _BY_END * _dot(weights, 1 - old.matrix**2))
        length, pull = stored((length, gain - forces))
        move = _MOMENTUM * old.move + length[:, None] * _dot(pull[:, :, None], old.rows[None])
        move = stored(move)
        move -= stored(_dot(move, old.rows))[:, None] * old.rows
        rows = stored(_unit(old.rows + move))
        multipliers = old.multipliers + _DUAL_SHARE * (forces - old.multipliers)
        return _Climb(rows, move, _gram(rows), multipliers, forces)

    def one_round(number: Int[Array, ""], old: tuple[_Climb, Array]) -> tuple[_Climb, Array]:
        climb, shares = old
        progress = (number.astype(np.float32) + 0.5) / rounds
        penalty = _FIRST_PENALTY * (_LAST_PENALTY / _FIRST_PENALTY) ** progress**_PENALTY_POWER
        shares = _raised(form * climb.matrix, floors, shares)
        gain = stored(is_pair * form * _outer(shares))
        squares = stored(_dot(gain, gain))
        scale = stored(safe_divide(1, jnp.sqrt(_total(squares[None])[0] / len(form))))
        base = _BY_GAIN * (jnp.sqrt(squares) * scale + _LEAST_GAIN) + penalty * _BY_PENALTY
        stepped = functools.partial(step, gain * scale, base, penalty)
        new = jax.lax.fori_loop(0, _STEPS, lambda _, own: stepped(own), climb), shares
        if len(rounds) == 1:
            return new
        return jax.tree.map(lambda x, y: jnp.where(progress < 1, x, y), new, old)

    zeros = jnp.zeros(jnp.broadcast_shapes(form.shape, root.shape), np.float32)
    climb = _Climb(root + zeros, zeros, _gram(root) + zeros, zeros, zeros)
    start = climb, (1 + floors) / 2 + zeros[0]
    last, shares = jax.lax.fori_loop(0, rounds.max().astype(np.int32), one_round, start)
    return last.rows, shares, last.forces


def _raised(form: Matrices, floors: Vectors, shares: Vectors) -> Vectors:
    """Raise `shares @ form @ shares`, by steps that Gershgorin's bound on the curvature makes safe
    for all the shares at once."""
    length = safe_divide(1, _total(jnp.abs(form)))

    def step(_: Int[Array, ""], shares: Vectors) -> Vectors:
        return jnp.clip(shares + length * _dot(form, shares[None]), floors, 1)

    return jax.lax.fori_loop(0, _VOL_STEPS, step, shares)


def _made_valid(matrix: Matrices, center: Matrices) -> Matrices:
    """The mix with the least share of the center that is valid beyond rounding."""

    def mixed(log_share: Float[Array, " lanes"]) -> Matrices:
        return matrix + jnp.exp(log_share) * (center - matrix)

    def bisect(_: Int[Array, ""], carry: tuple[Array, Array]) -> tuple[Array, Array]:
        enough, width = carry
        holds = _exceeds(mixed(enough - width), _SLACK * epsilon())
        return jnp.where(holds, enough - width, enough), width / 2

    start = jnp.zeros_like(matrix[0, 0]), jnp.asarray(-np.log(_LEAST_SHARE) / 2, matrix.dtype)
    return mixed(jax.lax.fori_loop(0, _BISECTIONS, bisect, start)[0])


def _exceeds(matrix: Matrices, floor: float) -> Bool[Array, " lanes"]:
    """Whether all eigenvalues lie above `floor`, by the pivots of Gaussian elimination."""

    def eliminate(index: Int[Array, ""], carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, holds = carry
        row = rest[index]
        return rest - _outer(row) / row[index], holds & (row[index] > 0)

    shifted = matrix - floor * np.eye(len(matrix), dtype=matrix.dtype)[..., None]
    start = shifted, jnp.ones(matrix.shape[-1], bool)
    return jax.lax.fori_loop(0, len(matrix), eliminate, start)[1]


def _total(terms: Array) -> Array:
    """The sum over the second axis, written out so that it fuses with its terms."""
    return functools.reduce(jnp.add, (terms[:, index] for index in range(terms.shape[1])))


def _dot(left: Array, right: Array) -> Array:
    """The sum of products over the second axis."""
    products = (left[:, index] * right[:, index] for index in range(left.shape[1]))
    return functools.reduce(jnp.add, products)


def _outer(vectors: Vectors) -> Matrices:
    return vectors[:, None] * vectors[None]


def _gram(rows: Matrices) -> Matrices:
    return _dot(rows[:, :, None], jnp.swapaxes(rows, 0, 1)[None])


def _unit(rows: Matrices) -> Matrices:
    return rows * stored(jax.lax.rsqrt(_dot(rows, rows)))[:, None]


def _in_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a function of lanes to one problem, so that every `vmap` adds to the lanes. An argument
    that they all share has one lane."""

    @custom_vmap
    def apply(*arguments: Any) -> Any:
        return function(*arguments)

    @apply.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        lanes = max(x.shape[-1] for x in jax.tree.leaves(arguments))

        def merged(has_axis: bool, array: Array) -> Array:
            if not has_axis and array.shape[-1] == 1:
                return array
            array = jnp.moveaxis(array, 0, -2) if has_axis else array[..., None, :]
            shape = array.shape[:-2]
            return jnp.broadcast_to(array, (*shape, size, lanes)).reshape(*shape, size * lanes)

        def split(array: Array) -> Array:
            return jnp.moveaxis(array.reshape(*array.shape[:-1], size, lanes), -2, 0)

        results = jax.tree.map(split, apply(*jax.tree.map(merged, tuple(batched), arguments)))
        return results, jax.tree.map(lambda _: True, results)

    results = apply(*jax.tree.map(lambda x: x[..., None], arguments))
    return jax.tree.map(lambda x: x[..., 0], results)
