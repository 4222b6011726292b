"""One iteration of Howard's policy iteration on a step's equation.

It chooses the worst case for the current values, and solves the linear equation of that choice for
a correction. That is Newton's method for the HJB equation. See Howard, "Dynamic Programming and
Markov Processes", and Forsyth and Labahn, "Numerical methods for controlled Hamilton-Jacobi-Bellman
PDEs in finance".
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...core.devices import stored
from ...core.inputs import Scalar, Vector
from ...core.numerics import frozen
from ...problem import Problem
from .arrays import Field, Mask
from .equation import Equation, Options
from .exercise import exercise_value
from .grid import Grid, NodeDerivatives
from .jumps import outcomes, with_outcomes
from .layers.crossings import level_tangents
from .limiter import Coefficients, limit
from .splitting import HighestVariance, SplitIteration
from .stencil import Stencil
from .tridiagonal import Rows, solve_tridiagonal

# The least that discounting may add to a row sum of one. Far out, a very negative rate would
# otherwise outgrow the step and flip the sign of the solution.
_LEAST_DECAY = -0.5


class _Policy(NamedTuple):
    """The worst case at every node, with a separate field for each entry."""

    # The drift and the covariance, in levels.
    drift: list[Field]
    covariance: list[list[Field]]
    # The interest rate plus the hazard.
    decay: Field
    # The intensity of jumps.
    intensity: Field
    # What the claim's streams pay a year, less the model's penalty.
    flow: Field


def howard_correction(
    equation: Equation,
    values: Field,
    options: Options,
    *,
    at_solution: bool = False,
    split: SplitIteration | None = None,
) -> Field:
    """One policy iteration: choose the worst case for `values`, and give the Newton correction to
    them under that choice.

    If `at_solution`, only the residual is differentiated, which makes the correction's derivative
    that of the solution. In several factors the Jacobian is approximate, and `split` says how.
    """
    problem, start = equation.problem, equation.start
    grid = Grid.at(equation.axes, start, equation.stencils)
    highest = HighestVariance([], {}) if split is None else HighestVariance.on(grid, problem, start)
    derivatives = grid.derivatives(values, favour_convexity=True, diagonals=highest.diagonals)
    # By the envelope theorem, a first derivative may hold the control.
    price = jax.lax.stop_gradient(with_outcomes(problem, derivatives, equation.transitions))
    shares = None if equation.layered is None else equation.layered.stream_shares(values.shape)
    seen = None if options.holds_corner else price
    policy = grid.map(_policy_at_node, (problem, start, equation.end), seen, shares)

    is_differentiated = at_solution or split is not None or equation.transitions is not None
    keep = functools.partial(stored, differentiable=is_differentiated)
    coefficients, euler_share = _axis_coefficients(equation, grid, policy, values, options, keep)
    weight, row_sum, residual = _local_terms(equation, policy, derivatives, euler_share)
    # The equation is divided by its row sum, which spares the solve one field.
    scale = 1 / (jax.lax.stop_gradient(row_sum) if at_solution else row_sum)

    def couplings(stencil: Stencil, along: Coefficients) -> Rows:
        """The scaled equation's couplings along one axis."""
        return _couplings(stencil, along, weight * scale, options.convection)

    residual, systems = scale * residual, []
    for stencil, along in zip(grid.stencils, coefficients, strict=True):
        rows = couplings(stencil, along)
        rows = keep(rows) if split is None else rows
        lower, upper = stencil.differences(values)
        residual += rows.down * lower + rows.up * upper
        systems.append(rows)
    if split is not None:
        # The residual keeps the chosen variances; only the Jacobian takes others.
        systems = [
            couplings(stencil, Coefficients(drift, split.variance(stencil.axis, chosen, most)))
            for stencil, (drift, chosen), most in zip(
                grid.stencils, coefficients, highest.variances, strict=True
            )
        ]
    systems, residual = _constrained_system(equation, grid, values, systems, residual, split)
    if split is not None:
        return split.solve(systems, residual)
    return solve_tridiagonal(frozen(systems[0]) if at_solution else systems[0], residual, 0)


def _policy_at_node(
    step: tuple[Problem, Scalar, Scalar],
    state: Vector,
    price: NodeDerivatives | None,
    shares: list[Scalar] | None,
) -> _Policy:
    """Policy improvement: ask the model for its worst case at one node; without a `price`, for its
    corner."""
    problem, start, end = step
    chosen = problem.dynamics(start, state, problem.corner() if price is None else price.stacked())
    factors, scale = range(len(state)), chosen.scale
    return _Policy(
        drift=[chosen.drift[i] for i in factors],
        covariance=[
            [chosen.covariance[i][j] * scale[i] * scale[j] for j in factors] for i in factors
        ],
        decay=chosen.rate + chosen.hazard,
        intensity=chosen.intensity,
        flow=jnp.asarray(problem.flow(start, state, chosen, (start + end) / 2, shares)),
    )


def _axis_coefficients(
    equation: Equation,
    grid: Grid,
    policy: _Policy,
    values: Field,
    options: Options,
    keep: Callable[[Field], Field],
) -> tuple[list[Coefficients], Field | float]:
    """The drift and variance along each axis as the moving nodes see them, with the limiter's
    variance added; and the limiter's share of implicit Euler."""
    coefficients = []
    for stencil, velocity in zip(grid.stencils, grid.velocities, strict=True):
        axis, shrink = stencil.axis, 1 / stencil.stretch
        # Or each kernel that reads it would choose the worst case again.
        variance = keep(policy.covariance[axis][axis] * (shrink * shrink))
        coefficients.append(Coefficients((policy.drift[axis] - velocity) * shrink, variance))
    if not options.convection:
        return coefficients, 0.0
    added, euler_share = limit(*frozen((equation, coefficients, values)), options.monotone)
    pairs = zip(coefficients, added, strict=True)
    return [Coefficients(drift, variance + more) for (drift, variance), more in pairs], euler_share


def _local_terms(
    equation: Equation, policy: _Policy, price: NodeDerivatives, euler_share: Field | float
) -> tuple[Field, Field, Field]:
    """BDF2's weight on the right side, the Jacobian's row sum, and the residual without the
    differences along each axis. Cross derivatives and jumps enter here, which keeps the Jacobian
    tridiagonal."""
    ratio, values = equation.ratio, price.value
    history_weight = (1 - euler_share) * (ratio / (1 + 2 * ratio))
    weight = (equation.end - equation.start) * (1 - history_weight)

    source = policy.flow
    for one, other in itertools.combinations(range(len(equation.axes)), 2):
        source += policy.covariance[one][other] * price.gamma[one][other]
    row_sum = 1 + jnp.maximum(weight * (policy.decay - equation.rate), _LEAST_DECAY)
    history = history_weight * ratio * equation.discount * equation.change
    residual = equation.later + history + weight * source - row_sum * values
    if equation.transitions is not None:
        jumps = outcomes(equation.transitions, values, equation.problem.jumping_factor)
        rates = policy.intensity * jumps.probabilities
        residual += weight * jnp.sum(rates * jumps.changes, axis=0)
        # The Jacobian has the rate of leaving a node, but not that of arriving.
        row_sum += weight * jnp.maximum(rates.sum(axis=0), 0)
    return weight, row_sum, residual


def _couplings(stencil: Stencil, along: Coefficients, duration: Field, convection: bool) -> Rows:
    """The Jacobian's couplings of each node to its two neighbours over this `duration`. On an edge
    only a drift that points inwards counts, since the other would need a value from outside."""
    drift, variance = along
    down = duration * (stencil.gamma_weights[0] * variance - stencil.delta_weights[0] * drift)
    up = duration * (stencil.gamma_weights[1] * variance + stencil.delta_weights[1] * drift)
    if not convection:
        return Rows(down, up)
    inside = stencil.inside
    return Rows(jnp.where(inside | (drift < 0), down, 0), jnp.where(inside | (drift >= 0), up, 0))


def _constrained_system(
    equation: Equation,
    grid: Grid,
    values: Field,
    systems: list[Rows],
    residual: Field,
    split: SplitIteration | None,
) -> tuple[list[Rows], Field]:
    """The linear system as it is solved: with the splitting's shift, and with Dirichlet rows at
    the nodes whose value is prescribed."""
    fixed, prescribed = _dirichlet_nodes(equation, grid, values, systems, residual)
    if split is not None:
        systems, residual = split.shifted(systems, residual)
    if fixed is not None:
        systems = jax.tree.map(lambda coupling: jnp.where(fixed, 0, coupling), systems)
        residual = jnp.where(fixed, prescribed - values, residual)
    # What `stored` adds for older compilers would cost more here than it saves.
    return jax.lax.optimization_barrier((systems, residual))


def _dirichlet_nodes(
    equation: Equation, grid: Grid, values: Field, systems: list[Rows], residual: Field
) -> tuple[Mask | None, Field | float]:
    """The nodes whose value a barrier or American exercise prescribes, and that value. Exercise is
    one more control, which each iteration chooses anew."""
    contract, layered = equation.problem.contract, equation.layered
    on_barrier, after_hit, on_level = _barrier_values(equation, grid, values)
    if contract.exercise is None or not contract.is_american:
        return on_barrier, after_hit
    holder, is_allowed = contract.exercise.holder, layered is None or layered.may_exercise
    payoff = exercise_value(equation.problem, equation.axes, grid, equation.start)
    if layered is not None and layered.layers.layout.exercised is not None:
        payoff += layered.layers.layout.after_exercise(values)
    # The payoff is compared with a Jacobi update of the node. The bare residual cannot decide: in
    # several factors it stays large at stiff nodes, far from where anyone exercises.
    stiffness = jnp.maximum(sum(rows.down + rows.up for rows in systems), 0)
    exercises = is_allowed & (holder * (payoff - (values + residual / (1 + stiffness))) > 0)
    if on_barrier is None:
        return exercises, payoff
    # Just short of a barrier the holder exercises, unless that would be a loss.
    forestalls = is_allowed & on_level & (holder * (payoff - after_hit) >= 0)
    return on_barrier | exercises, jnp.where(on_barrier & ~forestalls, after_hit, payoff)


def _barrier_values(
    equation: Equation, grid: Grid, values: Field
) -> tuple[Mask | None, Field | float, Mask | bool]:
    """The nodes on or past a barrier, their value, and which of them are on it. A layer takes that
    value from the last iteration of the layer that it leads to."""
    layered, contract = equation.layered, equation.problem.contract
    if layered is None or (crossings := layered.crossings) is None:
        return equation.on_barrier, 0.0, True
    after_hit = crossings.values(values, layered.agenda.pays_rebate)
    after_hit += level_tangents(layered.layers.layout, contract, equation.axes, grid, values)
    return crossings.is_hit, after_hit, crossings.on_level is None or crossings.on_level
