"""One implicit BDF2 step, and one policy iteration on it."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.inputs import Scalar
from ...core.numerics import any_in_batch, frozen, safe_divide
from ...models import Dynamics
from ..base import Problem
from .grid import Field, Grid, Stencil
from .jumps import outcomes, with_outcomes
from .mesh import Axis
from .payments import exercise_value, on_barrier
from .tridiagonal import shift, solve_tridiagonal

# Without a barrier, XLA works out a field again inside every kernel that uses it. What
# `stored` adds for older compilers would cost more to compile here than it saves.
_once = jax.lax.optimization_barrier


class Equation(NamedTuple):
    """For the values at `start`, given the `latest` at `end` and their `change` over the step
    before. This step is `ratio` times as long as that one; a ratio of zero is implicit Euler."""

    problem: Problem
    axes: list[Axis]
    stencils: list[Stencil]
    landings: Array | None
    latest: Field
    change: Field
    ratio: Scalar
    start: Scalar
    end: Scalar
    rate: Scalar


def improve(equation: Equation, values: Field, monotone: bool, *, held: bool = False) -> Field:
    """Choose the worst case for `values`, and take a Newton step for that choice.

    With `held`, `values` are taken as the solution and only the residual is differentiated.
    """
    problem, axes, stencils, landings, latest, change, ratio, start, end, rate = equation
    grid = Grid.at(axes, start, stencils)
    chosen = _worst_case(problem, grid, start, values, landings)
    gain = grid.map(lambda state, own: problem.flow(start, state, own, (start + end) / 2), chosen)

    couplings, shocks = [], []
    for stencil, velocity in zip(grid.stencils, grid.velocities, strict=True):
        axis = stencil.axis
        drift, variance = chosen.drift[axis] - velocity, _once(chosen.covariance[axis, axis])
        added, shock = _limiter(*frozen((equation, stencil, drift, variance, values)), monotone)
        down, up = _once(_couplings(stencil, drift, variance + added))
        gain += down * (shift(values, axis, 1) - values) + up * (shift(values, axis, -1) - values)
        couplings.append((down, up))
        shocks.append(shock)
    for one, other in itertools.combinations(grid.stencils, 2):
        cross = chosen.covariance[one.axis, other.axis] * one.delta(other.delta(values))
        gain += jnp.where(one.inside & other.inside, cross, 0)

    # BDF2 overshoots behind a kink that no variance smooths, so there it gives way to Euler.
    order = (1 - functools.reduce(jnp.maximum, shocks)) * (ratio / (1 + 2 * ratio))
    weight = (end - start) * (1 - order)
    # Far out, a very negative rate would outgrow the step and flip the sign of the solution.
    decay = jnp.maximum(weight * (chosen.rate + chosen.hazard - rate), -0.5)
    residual = latest + order * ratio * change + weight * gain - (1 + decay) * values
    if landings is not None:
        jumps = outcomes(landings, values, problem.jumping_factor)
        rates = chosen.intensity * jumps.probabilities
        residual += weight * jnp.sum(rates * jumps.changes, axis=0)
        decay += weight * jnp.maximum(rates.sum(axis=0), 0)

    diagonal = 1 + jnp.maximum(weight * sum(down + up for down, up in couplings), 0)
    fixed, target = _constraints(equation, grid, values + residual / diagonal)
    correction = jnp.where(fixed, target - values, residual)
    # In several factors, the product of one solve along each axis stands in for the Jacobian.
    for axis, (down, up) in enumerate(couplings):
        rows = -weight * down, weight * (down + up) + (decay if axis == 0 else 0), -weight * up
        rows = jax.lax.stop_gradient(rows) if held else rows
        below, middle, above = (jnp.where(fixed, 0, row) for row in rows)
        system = (jnp.moveaxis(part, axis, 0) for part in (below, 1 + middle, above, correction))
        correction = jnp.moveaxis(solve_tridiagonal(*system), 0, axis)
    return values + correction


def _worst_case(
    problem: Problem, grid: Grid, time: Scalar, values: Field, landings: Array | None
) -> Dynamics:
    """The control at every node. By the envelope theorem, a first derivative may hold it."""
    price = with_outcomes(problem, grid.derivatives(values, favour_noise=True), landings)
    price = jax.lax.stop_gradient(price)
    return grid.map(lambda state, own: problem.dynamics(time, state, own).in_levels(), price)


def _limiter(
    equation: Equation, stencil: Stencil, drift: Field, variance: Field, values: Field, full: bool
) -> tuple[Field, Field]:
    """The variance to add, and the share of implicit Euler to mix in.

    Central differences are monotone only with enough variance. What is missing is added in `full`
    where `values` has a kink or an extremum, and to third order where it is smooth.
    """
    needed = jnp.maximum(drift * stencil.right, -drift * stencil.left)
    missing = jnp.maximum(needed - variance, 0)
    if full:
        return missing, jnp.zeros(())

    def limit() -> tuple[Field, Field]:
        in_space = _contrast(*stencil.slopes(values)) ** 2
        in_time = _contrast(values - equation.latest, equation.ratio * equation.change)
        # Exactly zero where the solution is smooth, or its switching would pass for curvature.
        shock = jnp.clip(5 * in_time - 0.5, 0, 1) * jnp.minimum(30 * in_space, 1)
        return missing * jnp.minimum(4 * in_space, 1), shock * safe_divide(missing, needed)

    # Mostly nothing is missing in the whole batch, and then both results are zero.
    return jax.lax.cond(any_in_batch(missing.max() > 0), limit, lambda: (missing, missing))


def _contrast(one: Field, other: Field) -> Field:
    """Near zero for like numbers, and one for those that differ in sign or are both zero."""
    size = jnp.abs(one) + jnp.abs(other)
    return jnp.where(size > 0, jnp.abs(one - other) / size, 1)


def _couplings(stencil: Stencil, drift: Field, variance: Field) -> tuple[Field, Field]:
    """The rates at which a node feels its lower and its upper neighbour."""
    left, right = stencil.left, stencil.right
    down = (variance - drift * right) * (stencil.per_left * stencil.per_span)
    up = (variance + drift * left) * (stencil.per_right * stencil.per_span)
    # On the edge the price is linear, and only a drift that points inwards is felt.
    down = jnp.where(stencil.last, jnp.where(drift < 0, -drift, 0) * stencil.per_left, down)
    up = jnp.where(stencil.first, jnp.where(drift >= 0, drift, 0) * stencil.per_right, up)
    return jnp.where(stencil.first, 0, down), jnp.where(stencil.last, 0, up)


def _constraints(
    equation: Equation, grid: Grid, waiting: Field
) -> tuple[Bool[Array, "..."], Float[Array, "..."]]:
    """The nodes whose value a barrier or early exercise sets, and that value.

    `waiting` is what each node would be worth with its neighbours held. The bare residual cannot
    decide: in several factors it stays large at stiff nodes, far from where anyone exercises.
    """
    contract = equation.problem.contract
    fixed, target = on_barrier(equation.problem, equation.axes, grid), jnp.zeros(())
    if contract.exercise is not None and contract.exercise.dates is None:
        holder, offer = contract.exercise.holder, exercise_value(equation.problem, grid)
        # Just short of a barrier, the holder takes what there is to take.
        target = jnp.where(fixed & (holder * offer < 0), 0, offer)
        fixed |= holder * (offer - waiting) > 0
    return fixed, target
