"""From today's values on the nodes to the price at the state, on each nested grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ...core.inputs import Scalar, Vector
from ...core.interpolation import interpolate
from ...core.numerics import frozen, reduce_together
from ...core.stages import stage
from ...core.trees import select
from ...problem import Derivatives, Problem, differentiate
from .arrays import Field
from .axis import Axis, nodes_near
from .mesh import Mesh

# The nodes on each axis through which a price is interpolated. With six, even gamma's error of
# interpolation is of fourth order, and does not disturb the extrapolation.
INTERPOLATION_POINTS = 6
# No result is known to be off by more than this many of its errors.
_MOST_ERRORS = 5


class Reading(NamedTuple):
    """The price at the state, and the sizes that its error is judged by."""

    # The price and its derivatives, with a first axis for the grids.
    on_grids: Derivatives
    # The error at kinks that the lowest variance smooths over less than a cell.
    kink_error: Scalar
    # The absolute values on the finest grid: their mean near the state, their mean, and their most.
    nearby: Scalar
    mean: Scalar
    largest: Scalar
    # Their most on the coarsest grid.
    largest_coarse: Scalar


@stage
def read_out(
    meshes: list[Mesh], values: Float[Array, "grids ..."], state: Vector, order: int
) -> Reading:
    """The stage: interpolate each grid at the state, which need not be a node. Delta and gamma are
    the derivatives of that polynomial."""

    def on_grids(state: Vector) -> Float[Array, " grids"]:
        """The price at a state on each grid."""

        def read(axes: list[Axis], on_nodes: Field) -> Scalar:
            """The same on one grid, without its padding."""
            nodes, spans = [axis.nodes for axis in axes], [(0, axis.last) for axis in axes]
            return interpolate(nodes, on_nodes, state, points=INTERPOLATION_POINTS, spans=spans)

        return jax.vmap(read)([mesh.nested for mesh in meshes], values)

    return reading_of(differentiate(on_grids, state, order), meshes, values, state)


def reading_of(
    prices: Derivatives, meshes: list[Mesh], values: Float[Array, "grids ..."], state: Vector
) -> Reading:
    """The prices, with the sizes of the values that they were read from."""
    meshes, coarsest, finest, state = frozen((meshes, values[0], values[-1], state))
    size, is_near = jnp.abs(finest), nodes_near([mesh.finest for mesh in meshes], state)
    sums = size, jnp.where(is_near, size, 0), is_near.astype(size.dtype)
    maxima = ("max", size), ("max", jnp.abs(coarsest))
    total, nearby, count, *largest = reduce_together(*(("sum", x) for x in sums), *maxima)
    error = _kink_error(meshes, finest, state)
    return Reading(prices, error, nearby / count, total / size.size, *largest)


def _kink_error(meshes: list[Mesh], values: Field, state: Vector) -> Scalar:
    """The error from kinks that are still sharp today: their change of slope times the mesh's
    `subgrid_error`, along each axis through the state."""
    error = jnp.zeros(())
    for factor, mesh in enumerate(meshes):
        if not len(mesh.kinks):
            continue
        through = [
            slice(None) if other == factor else jnp.abs(each.finest.nodes - state[other]).argmin()
            for other, each in enumerate(meshes)
        ]
        bends = jnp.diff(jnp.diff(values[tuple(through)]) / mesh.finest.gaps)
        # A smooth price bends at a node as it does at its neighbours.
        errors = jnp.abs(jnp.diff(bends, 2)) / 2 * mesh.subgrid_error[1:-1]
        error += reduce_together(("max", errors))[0]
    return error


def exercise_today(problem: Problem, order: int) -> Derivatives:
    """What exercise would pay at today's state, with its derivatives up to `order`."""
    contract, native = problem.contract, problem.native
    today = jnp.zeros(())
    return differentiate(lambda x: contract.on_exercise(today, native(x)), problem.state, order)


def with_exercise_today(
    problem: Problem, price: Derivatives, order: int, exercises: Bool[Array, ""] | None = None
) -> Derivatives:
    """Apply today's exercise to each grid's price. Unless told whether the holder `exercises`,
    each grid compares the two values."""
    exercise, payoff = problem.contract.exercise, exercise_today(problem, order)
    assert exercise is not None
    if exercises is not None:
        return select(jnp.asarray(exercises), payoff, price)
    allowed = exercise.dates is None or (exercise.dates == 0).any()
    is_better = allowed & (exercise.holder * (payoff.value - price.value) > 0)
    return select(jnp.asarray(is_better), payoff, price)


def within_bounds(
    problem: Problem, value: Scalar, error: Scalar, may_exercise: ArrayLike
) -> Scalar:
    """Lift a value that its error has taken below an American claim's payoff, or an option's below
    zero. One that is further out is left alone, since some premium principles give it."""
    contract = frozen(problem.contract)
    if contract.exercise is not None and contract.is_american and contract.exercise.flag is None:
        sign, least = contract.exercise.holder, exercise_today(frozen(problem), 0).value
        shortfall = jnp.where(may_exercise, least - value, 0)
    elif not contract.is_sum and contract.structures[0].shape.nonnegative:
        sign, shortfall = jnp.sign(contract.weights[0]), -value
    else:
        return value
    is_error = (sign * shortfall > 0) & (sign * shortfall <= _MOST_ERRORS * error)
    return value + jnp.where(is_error, frozen(shortfall), 0)
