"""A contract's payments as values on the grid."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...claims.base import AbstractLeg
from ...core.inputs import Scalar, Vector
from ...core.numerics import frozen, safe_divide, with_tangent
from ...models import Derivatives
from ..base import Problem
from ..timeline import Timeline
from .grid import Field, Grid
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
        decay = _decay(*frozen((problem, axes, paid)))
        lags = timeline.lags(dates).reshape(-1, *[1] * len(axes))
        paid = with_tangent(paid, paid + lags * decay)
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


def _decay(problem: Problem, axes: list[Axis], paid: Array) -> Float[Array, "dates *nodes"]:
    """How much each payment would gain a year by being put off, apart from those on its date."""
    contract = problem.contract
    dates = contract.dates
    flat = problem.shaped_price(0.0, 0.0).jumps

    def of_date(date: Scalar, own: Field, streams: Array) -> Field:
        grid = Grid.at(axes, date)
        total = grid.derivatives(jnp.tensordot((dates == date).astype(own.dtype), paid, axes=1))

        def at_node(
            state: Vector, total: Derivatives, own: Derivatives, *velocities: Scalar
        ) -> Scalar:
            price = dataclasses.replace(total, jumps=flat)
            chosen = problem.dynamics(date, state, price).in_levels()
            moved = (chosen.drift - jnp.stack(velocities)) @ own.delta
            spread = jnp.sum(chosen.covariance * own.gamma) / 2
            hazard = chosen.hazard + problem.listed_rate(date, discounted=False)
            flows = [
                weight * leg._flow(date, problem.native(state), hazard)
                for weight, leg in contract.terms
            ]
            kept = -(problem.listed_rate(date) + chosen.rate + chosen.hazard) * own.value
            return moved + spread + kept + streams @ jnp.stack(flows)

        velocities = (jnp.broadcast_to(velocity, own.shape) for velocity in grid.velocities)
        return grid.map(at_node, total, grid.derivatives(own), *velocities)

    # A stream gains its flow from a later end, and loses it to a later start.
    streams = np.zeros((len(dates), len(contract.legs)))
    first = 0
    for column, leg in enumerate(contract.legs):
        last = first + len(leg._dates) - 1
        if leg._is_stream:
            streams[first, column], streams[last, column] = -1, 1
        first = last + 1
    return jax.vmap(of_date)(dates, paid, jnp.asarray(streams, dtype=float))


def exercise_value(problem: Problem, grid: Grid) -> Field:
    return grid.map(lambda state: problem.contract.amounts(problem.native(state)).sum())


def exercised(values: Field, offer: Field, holder: Scalar, grid: Grid) -> Field:
    """The holder's choice on one date, averaged over the cell in which it flips."""
    gain = holder * (offer - values)
    width = sum(jnp.abs(s.delta(gain)) * (s.left + s.right) / 2 for s in grid.stencils)
    width = jax.lax.stop_gradient(width)
    partial = safe_divide((gain + width / 2) ** 2, 2 * width)
    return values + holder * jnp.where(jnp.abs(gain) < width / 2, partial, jnp.maximum(gain, 0))
