"""A contract's payments as values on the grid."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...claims.base import AbstractLeg
from ...core.inputs import Scalar, Vector
from ...core.numerics import frozen, safe_divide, with_tangent
from ...models import Derivatives
from ..base import Problem
from ..timeline import Timeline
from .grid import Field, Grid
from .jumps import landing_weights, with_outcomes
from .mesh import Axis


def payments(
    problem: Problem, axes: list[Axis], timeline: Timeline
) -> Float[Array, "periods *nodes"]:
    """What is paid at the end of each period."""
    contract = problem.contract

    def of_leg(leg: AbstractLeg) -> Float[Array, "dates *nodes"]:
        return jax.vmap(lambda index: _averaged(problem, leg, index, axes))(
            jnp.arange(len(leg._dates))
        )

    paid = jnp.concatenate([weight * of_leg(leg) for weight, leg in contract.terms])
    dates = contract.dates
    if len(contract.legs) > 1:
        gains = _gains(*frozen((problem, axes, paid)))
        lags = timeline.lags(dates).reshape(-1, *[1] * len(axes))
        paid = with_tangent(paid, paid + lags * gains)
    due = (timeline.edges[1:, None] == dates) & (dates > 0)
    return jnp.tensordot(due.astype(paid.dtype), paid, axes=1)


def _averaged(problem: Problem, leg: AbstractLeg, index: Array, axes: list[Axis]) -> Field:
    """One payment, averaged over a cell around each node, so that a kink between nodes costs no
    order. A node that sits on a kink takes the mean of the limits from both sides."""
    grid = Grid.at(axes, jax.lax.stop_gradient(leg._dates[index]))
    count = 8 if len(axes) == 1 else 4
    offsets = (np.arange(count) + 0.5) / count - 0.5
    limit = np.zeros(count)
    limit[count // 2 - 2 : count // 2 + 2] = -0.25, 0.75, 0.75, -0.25
    widths = [jnp.where(s.inside, jnp.minimum(s.left, s.right), 0) for s in grid.stencils]
    widths = jax.lax.stop_gradient(jnp.stack(jnp.broadcast_arrays(*widths)))
    picks = np.array(list(itertools.product(range(count), repeat=len(axes))))
    # The nodes move with the date, and so does what they are paid.
    moved = Grid.at(axes, leg._dates[index])

    def sample(state: Vector, width: Vector, blurred: bool) -> Float[Array, " samples"]:
        blur = problem.native(width) if blurred else None
        return jax.vmap(lambda x: leg._amounts(problem.native(x), blur)[index])(
            state + offsets[picks] * width
        )

    weights = jnp.ones(())
    for stencil, axis in zip(grid.stencils, axes, strict=True):
        own = jnp.asarray(limit[picks[:, stencil.axis]], dtype=float).reshape(-1, *[1] * len(axes))
        weights = weights * jnp.where(axis.on_kink.reshape(stencil.left.shape), own, 1 / count)
    sharp = jnp.sum(weights * moved.map(lambda x, w: sample(x, w, False), widths), axis=0)
    return with_tangent(sharp, moved.map(lambda x, w: sample(x, w, True), widths).mean(axis=0))


def _gains(problem: Problem, axes: list[Axis], paid: Array) -> Float[Array, "dates *nodes"]:
    """How much each payment would gain a year by being put off, apart from those on its date."""
    contract, jumps = problem.contract, problem.model._jumps
    dates = contract.dates
    landings = None if jumps is None else landing_weights(jumps, axes[problem.jumping_factor])

    def of_date(index: Array, date: Scalar, own: Field) -> Field:
        grid = Grid.at(axes, date)

        def derivatives(values: Field) -> Derivatives:
            values = jnp.where(on_barrier(problem, axes, grid), 0, values)
            return with_outcomes(problem, grid.derivatives(values), landings)

        def at_node(
            state: Vector, total: Derivatives, own: Derivatives, *velocities: Scalar
        ) -> Scalar:
            chosen = problem.dynamics(date, state, total).in_levels()
            hazard = chosen.hazard + problem.listed_rate(date, discounted=False)
            streams = contract.stream_gains(date, problem.native(state), hazard)
            carried = jnp.stack(velocities) @ own.delta
            return problem.generator(date, chosen, own) - carried + streams[index]

        total = jnp.tensordot((dates == date).astype(own.dtype), paid, axes=1)
        velocities = (jnp.broadcast_to(velocity, own.shape) for velocity in grid.velocities)
        return grid.map(at_node, derivatives(total), derivatives(own), *velocities)

    return jax.vmap(of_date)(jnp.arange(len(dates)), dates, paid)


def on_barrier(problem: Problem, axes: list[Axis], grid: Grid) -> Bool[Array, "..."]:
    """The nodes at which the contract is knocked out."""
    if (barrier := problem.contract.barrier) is None:
        return jnp.zeros((), bool)
    stencil, axis = grid.stencils[barrier.asset], axes[barrier.asset]
    return stencil.first & axis.on_barrier[0] | stencil.last & axis.on_barrier[1]


def exercise_value(problem: Problem, grid: Grid) -> Field:
    return grid.map(lambda state: problem.contract.amounts(problem.native(state)).sum())


def exercised(values: Field, offer: Field, holder: Scalar, grid: Grid) -> Field:
    """The holder's choice on one date, averaged over the cell in which it flips."""
    gain = holder * (offer - values)
    width = sum(jnp.abs(s.delta(gain)) * (s.left + s.right) / 2 for s in grid.stencils)
    width = jax.lax.stop_gradient(width)
    partial = safe_divide((gain + width / 2) ** 2, 2 * width)
    return values + holder * jnp.where(jnp.abs(gain) < width / 2, partial, jnp.maximum(gain, 0))
