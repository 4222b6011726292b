"""Implicit BDF2 steps, each solved by policy iteration."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.inputs import Scalar
from ...core.numerics import safe_divide
from ...models import Dynamics
from ..base import Problem
from ..timeline import Steps, Timeline
from .grid import Field, Grid, Stencil
from .jumps import landing_weights, outcomes
from .mesh import Axis
from .payments import exercise_value, exercised, payments
from .tridiagonal import shift, solve_tridiagonal


class Scheme(NamedTuple):
    """One grid. The interest `rate` is taken out of the equation and applied exactly."""

    problem: Problem
    axes: list[Axis]
    timeline: Timeline
    refinement: int
    rate: Scalar
    monotone: bool

    @property
    def steps(self) -> Steps:
        return self.timeline.steps(self.refinement, grading=2)


class _Equation(NamedTuple):
    """`v - weight * sup(generator v + flow) = past`, at `time`, in a step that covers `during`."""

    past: Field
    weight: Scalar
    time: Scalar
    during: Scalar


def march(scheme: Scheme, *, keep: bool = False) -> tuple[Field, tuple[Array, Array] | None]:
    """Today's values and, with `keep`, those at the start and at the end of every step."""
    problem, axes, steps = scheme.problem, scheme.axes, scheme.steps
    exercise, jumps = problem.contract.exercise, problem.model._jumps
    paid = payments(problem, axes, scheme.timeline)
    landings = None if jumps is None else landing_weights(jumps, axes[problem.jumping_factor])

    lengths = steps.end - steps.start
    # A payment breaks the solution in time, so the step before it is a first-order one.
    restarts = steps.closes | scheme.monotone
    ratios = jnp.where(restarts, 0, safe_divide(lengths, shift(lengths, 0, -1)))
    logs = jax.vmap(problem.log_discount)
    discounts = jnp.exp(logs(steps.end) - logs(steps.start) - scheme.rate * lengths)

    american = exercise is not None and exercise.dates is None
    iterations = 2 + american + 2 * scheme.monotone
    # One tridiagonal solve is then exact for its control, and the derivative needs only the last.
    direct = len(axes) == 1 and jumps is None

    def step(carry: tuple[Field, Field], inputs: tuple) -> tuple[tuple[Field, Field], tuple | None]:
        (latest, older), (own, ratio, discount) = carry, inputs
        latest = jnp.where(own.closes, latest + paid[own.period], latest)
        if exercise is not None and exercise.dates is not None:
            grid = Grid.at(axes, own.end)
            allowed = own.closes & (exercise.dates == own.end).any() & (own.end < steps.end[-1])
            taken = exercised(latest, exercise_value(problem, grid), exercise.holder, grid)
            latest = jnp.where(allowed, taken, latest)
        at_end = latest
        latest, change = discount * latest, discount * (latest - older)
        equation = _Equation(
            past=latest + ratio**2 / (1 + 2 * ratio) * change,
            weight=(own.end - own.start) * (1 + ratio) / (1 + 2 * ratio),
            time=own.start,
            during=(own.start + own.end) / 2,
        )

        def improve(values: Field) -> Field:
            return _improve(scheme, equation, values, landings)

        values = latest + jnp.minimum(ratio, 1) * change
        values = jax.lax.fori_loop(0, iterations - direct, lambda _, v: improve(v), values)
        if direct:
            values = improve(jax.lax.stop_gradient(values))
        return (values, latest), (values, at_end) if keep else None

    zeros = jnp.zeros(paid.shape[1:])
    body = step if direct else jax.checkpoint(step, prevent_cse=False)
    (values, _), kept = jax.lax.scan(body, (zeros, zeros), (steps, ratios, discounts), reverse=True)
    return values, kept


def worst_case(
    problem: Problem, grid: Grid, time: Scalar, values: Field, landings: Array | None
) -> Dynamics:
    """The control at every node. By the envelope theorem, a first derivative may hold it."""
    values = jax.lax.stop_gradient(values)
    price = jax.lax.stop_gradient(grid.derivatives(values, favour_noise=True))
    if landings is not None:
        price = dataclasses.replace(price, jumps=outcomes(landings, values, problem.jumping_factor))
    return grid.map(lambda state, own: problem.dynamics(time, state, own).in_levels(), price)


def _improve(scheme: Scheme, equation: _Equation, values: Field, landings: Array | None) -> Field:
    """Choose the worst case for `values`, and take a Newton step for that choice."""
    problem, (past, weight, time, during) = scheme.problem, equation
    grid = Grid.at(scheme.axes, time)
    chosen = worst_case(problem, grid, time, values, landings)
    # Far out, a very negative rate would outgrow the step and flip the sign of the solution.
    decay = jnp.maximum(weight * (chosen.rate + chosen.hazard - scheme.rate), -0.5)
    gain = grid.map(lambda state, own: problem.flow(time, state, own, during), chosen)

    couplings = []
    for stencil, velocity in zip(grid.stencils, grid.velocities, strict=True):
        axis = stencil.axis
        drift, variance = chosen.drift[axis] - velocity, chosen.covariance[axis, axis]
        down, up = _couplings(stencil, drift, variance, None if scheme.monotone else values)
        gain += down * (shift(values, axis, 1) - values) + up * (shift(values, axis, -1) - values)
        couplings.append((weight * down, weight * up))
    for one, other in itertools.combinations(grid.stencils, 2):
        cross = chosen.covariance[one.axis, other.axis] * one.delta(other.delta(values))
        gain += jnp.where(one.inside & other.inside, cross, 0)
    residual = past + weight * gain - (1 + decay) * values
    if landings is not None:
        jumps = outcomes(landings, values, problem.jumping_factor)
        rates = chosen.intensity * jumps.probabilities
        residual += weight * jnp.sum(rates * jumps.changes, axis=0)
        decay += weight * jnp.maximum(rates.sum(axis=0), 0)

    fixed, target = _constraints(scheme, grid, values, residual)
    correction = jnp.where(fixed, target - values, residual)
    # In several factors, the product of one solve along each axis stands in for the Jacobian.
    for axis, (down, up) in enumerate(couplings):
        rows = -down, down + up + (decay if axis == 0 else 0), -up
        below, middle, above = (jnp.where(fixed, 0, row) for row in rows)
        system = (jnp.moveaxis(part, axis, 0) for part in (below, 1 + middle, above, correction))
        correction = jnp.moveaxis(solve_tridiagonal(*system), 0, axis)
    return values + correction


def _couplings(
    stencil: Stencil, drift: Field, variance: Field, values: Field | None
) -> tuple[Field, Field]:
    """The rates at which a node feels its lower and its upper neighbour.

    Central differences are monotone only with enough variance. What is missing is added in full
    where `values` has a kink or an extremum, and to third order where it is smooth.
    """
    left, right = stencil.left, stencil.right
    missing = jnp.maximum(jnp.maximum(drift * right, -drift * left) - variance, 0)
    if values is not None:
        before, after = stencil.slopes(jax.lax.stop_gradient(values))
        size = jnp.abs(before) + jnp.abs(after)
        roughness = jnp.where(size > 0, safe_divide(after - before, size), 1)
        missing *= jax.lax.stop_gradient(roughness**2)
    variance += jax.lax.stop_gradient(missing)
    down = (variance - drift * right) * (1 / (left * (left + right)))
    up = (variance + drift * left) * (1 / (right * (left + right)))
    # On the edge the price is linear, and only a drift that points inwards is felt.
    down = jnp.where(stencil.last, jnp.where(drift < 0, -drift, 0) * (1 / left), down)
    up = jnp.where(stencil.first, jnp.where(drift >= 0, drift, 0) * (1 / right), up)
    return jnp.where(stencil.first, 0, down), jnp.where(stencil.last, 0, up)


def _constraints(
    scheme: Scheme, grid: Grid, values: Field, residual: Field
) -> tuple[Bool[Array, "..."], Float[Array, "..."]]:
    """The nodes whose value a barrier or early exercise sets, and that value."""
    contract = scheme.problem.contract
    fixed, target = jnp.zeros((), bool), jnp.zeros(())
    if contract.barrier is not None:
        stencil, axis = grid.stencils[contract.barrier.asset], scheme.axes[contract.barrier.asset]
        fixed = stencil.first & axis.on_barrier[0] | stencil.last & axis.on_barrier[1]
    if contract.exercise is not None and contract.exercise.dates is None:
        holder, offer = contract.exercise.holder, exercise_value(scheme.problem, grid)
        # Just short of a barrier, the holder takes what there is to take.
        target = jnp.where(fixed & (holder * offer < 0), 0, offer)
        fixed |= holder * (offer - values) > holder * residual
    return fixed, target
