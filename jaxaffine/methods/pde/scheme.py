"""Stepping back in time on several grids, one after the other.

The grids are padded to one size and share one loop, which compiles in a third of the time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.inputs import Scalar
from ...core.numerics import epsilon, frozen, safe_divide, with_tangent
from ..base import Problem
from ..timeline import Steps, Timeline
from .equation import Equation, improve
from .grid import Field, Grid, stencils_today
from .jumps import landing_weights
from .mesh import REFINEMENT, Axis
from .payments import exercise_value, exercised, payments
from .tridiagonal import shift


class Scheme(NamedTuple):
    """`axes` are the finest. The interest `rate` is kept out of the equation, and exact.

    A payment breaks the solution in time, so the `damping` steps before it are first-order ones.
    """

    problem: Problem
    axes: list[Axis]
    timeline: Timeline
    grading: Scalar
    rate: Scalar
    damping: Int[Array, ""]
    monotone: bool
    refinements: tuple[int, ...] = (1, 2, REFINEMENT)

    @property
    def levels(self) -> list[Axis]:
        """The axes of all grids, stacked."""
        return [axis.coarsened(REFINEMENT // np.array(self.refinements)) for axis in self.axes]

    @property
    def steps(self) -> Steps:
        return self.timeline.steps(self.refinements, self.grading)


def march(
    scheme: Scheme, *, keep: bool = False
) -> tuple[Float[Array, "levels *nodes"], tuple[Array, Array] | None]:
    """Today's values on each grid and, with `keep`, those at both ends of every step."""
    problem, levels, steps = scheme.problem, scheme.levels, scheme.steps
    exercise, jumps = problem.contract.exercise, problem.model._jumps
    paid = jax.vmap(lambda axes: payments(problem, axes, scheme.timeline))(levels)
    landings = None
    if jumps is not None:
        landings = jax.vmap(lambda axis: landing_weights(jumps, axis))(
            levels[problem.jumping_factor]
        )

    stacks = levels, jax.vmap(stencils_today)(levels), landings

    counts = scheme.timeline.total * np.array(scheme.refinements)
    level = np.repeat(np.arange(len(counts)), counts)
    begins = np.append(np.diff(level) != 0, True)
    lengths = steps.end - steps.start
    restarts = (steps.left <= scheme.damping) | scheme.monotone
    ratios = jnp.where(restarts, 0, safe_divide(lengths, shift(lengths, 0, -1)))
    logs = jax.vmap(problem.log_discount)
    discounts = jnp.exp(logs(steps.end) - logs(steps.start) - scheme.rate * lengths)

    # In one factor the tridiagonal system is the exact Jacobian.
    direct = len(levels) == 1 and jumps is None

    def step(carry: tuple[Field, Field, Array], inputs: tuple) -> tuple[tuple, tuple | None]:
        (latest, older, results), (own, ratio, discount, level, begins) = carry, inputs
        axes, stencils, landing = jax.tree.map(lambda stacked: stacked[level], stacks)
        latest = jnp.where(begins, 0, latest) + jnp.where(own.closes, paid[level, own.period], 0)
        if exercise is not None and exercise.dates is not None:
            grid = Grid.at(axes, own.end, stencils)
            allowed = own.closes & (exercise.dates == own.end).any() & ~begins
            taken = exercised(latest, exercise_value(problem, grid), exercise.holder, grid)
            latest = jnp.where(allowed, taken, latest)
        at_end = latest
        latest, change = discount * latest, jnp.where(ratio > 0, discount * (latest - older), 0)
        times = ratio, own.start, own.end
        equation = Equation(problem, axes, stencils, landing, latest, change, *times, scheme.rate)
        values = (_converge if direct else _iterate)(equation, scheme.monotone)
        return (values, latest, results.at[level].set(values)), (values, at_end) if keep else None

    zeros = jnp.zeros(paid.shape[2:])
    body = step if direct else jax.checkpoint(step, prevent_cse=False)
    inputs = steps, ratios, discounts, level, begins
    carry = zeros, zeros, jnp.zeros((len(counts), *zeros.shape))
    (_, _, results), kept = jax.lax.scan(body, carry, inputs, reverse=True)
    return results, kept


def _guess(equation: Equation) -> Field:
    return equation.latest + jnp.minimum(equation.ratio, 1) * equation.change


def _converge(equation: Equation, monotone: bool) -> Field:
    """Iterate until the values settle, which mostly takes two rounds. Differentiate implicitly."""
    held = frozen(equation)
    # The edge of the exercise region moves one node a round, by steps that look like convergence.
    exercise = equation.problem.contract.exercise
    american = exercise is not None and exercise.dates is None
    most, tolerance = (400, 1e-6) if monotone else (32, 1e-6) if american else (16, 1e-2)

    def again(carry: tuple[Field, Array, Array]) -> tuple[Field, Array, Array]:
        values, count, _ = carry
        better = improve(held, values, monotone)
        allowed = tolerance * jnp.abs(better - held.latest) + 64 * epsilon() * jnp.abs(better)
        moved, allowed = jnp.stack([jnp.abs(better - values), allowed]).max(axis=1)
        return better, count + 1, (count < 1) | (count < most) & (moved > allowed)

    first = _guess(held), jnp.int32(0), jnp.array(True)
    values = jax.lax.while_loop(lambda carry: carry[2], again, first)[0]
    return with_tangent(values, improve(equation, values, monotone, held=True))


def _iterate(equation: Equation, monotone: bool) -> Field:
    """A fixed number of rounds, differentiated as they stand."""
    exercise = equation.problem.contract.exercise
    rounds = 2 + (exercise is not None and exercise.dates is None) + 2 * monotone
    return jax.lax.fori_loop(
        0, rounds, lambda _, v: improve(equation, v, monotone), _guess(equation)
    )
