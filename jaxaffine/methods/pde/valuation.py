"""The stages after the march: from the grids' values to one price, its error and its checks."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool, Float

from ...core.interpolation import interpolate
from ...core.numerics import frozen
from ...core.stages import stage
from ...core.trees import select
from ...problem import Derivatives, Problem, Valuation, differentiate
from ..today import due_today
from .axis import REFINEMENTS
from .checks import convergence_checks, splitting_checks
from .free_boundary import continuation, straddling_error
from .layers.layout import in_events
from .layers.opening import read_layers
from .mesh import Mesh
from .plan import Plan
from .readout import Reading, read_out, reading_of, with_exercise_today, within_bounds
from .richardson import extrapolate, extrapolation_error

# Several Rannacher steps mix a first order into the orders that the estimate counts on. Its error
# is then larger by about this factor, which is empirical.
_DAMPED_ERROR = 2
# The error of interpolating a memory's numbers, as a share of the gap to every second node. It
# would be a third at second order, which a kink under a switching control does not quite reach.
_MEMORY_ERROR = 3 / 4

_reading_of = stage(reading_of)


class _Prices(NamedTuple):
    """Today's price on each of the three nested grids, with all that is dated today."""

    # The prices with the sizes that they are judged by, and the values on the nodes.
    reading: Reading
    values: Float[Array, "grids ..."]
    # The errors that the three grids share, such as that of an exercise boundary.
    shared_errors: list[Derivatives]
    # Whether a right of exercise holds in today's state.
    may_exercise: ArrayLike


def value_from_grids(
    problem: Problem, guarded: Problem, plan: Plan, values: Float[Array, "grids ..."], order: int
) -> Valuation:
    """Read each grid at the state, extrapolate, and add up the errors. `guarded` is the problem
    with second derivatives in its parameters refused."""
    is_known = problem.structure.is_known
    reading, values, shared_errors, may_exercise = read_grids(guarded, plan, values, order)
    on_grids = reading.on_grids
    # Where the payoff jumps, a switching control costs the scheme an order.
    is_rough = plan.payoff.jumps & (not is_known) | plan.discrete.options.monotone
    price = _extrapolated_price(problem, plan.meshes, values, on_grids, is_rough)

    on_grids = frozen(on_grids)
    error = jax.tree.map(lambda each: extrapolation_error(each, is_rough, problem.size), on_grids)
    # The chance of reaching an edge, times what the linear boundary condition misses there.
    truncation = ndtr(-frozen(plan.width)) * plan.payoff.edge_bend
    # The last shared error is that of a memory's numbers, if there are any.
    judged = error.value + (shared_errors[-1].value if plan.has_numbers else 0)
    checks = convergence_checks(plan, reading, problem.side, on_grids.value, judged, truncation)
    checks += splitting_checks(plan)
    on_all_grids = truncation if is_known else truncation + reading.kink_error
    between_grids = jnp.where(plan.discrete.is_damped & ~is_rough, _DAMPED_ERROR, 1) * error.value
    error = dataclasses.replace(error, value=between_grids + on_all_grids)
    for shared in shared_errors:
        error = jax.tree.map(jnp.add, error, shared)
    value = within_bounds(guarded, price.value, error.value, may_exercise)
    return Valuation(dataclasses.replace(price, value=value), error, checks)


def read_grids(problem: Problem, plan: Plan, values: Array, order: int) -> _Prices:
    """Today's price on each of the plan's grids."""
    read = _read_one_layer if plan.discrete.layers is None else _read_layers
    return read(problem, plan, values, order)


def _read_one_layer(problem: Problem, plan: Plan, values: Array, order: int) -> _Prices:
    """Without layers. Today's payments, exercise and knock-out are taken at the state itself, so
    that no kink is interpolated."""
    reading = read_out(plan.meshes, values, problem.state, order)
    due = differentiate(lambda state: due_today(problem, state), problem.state, order)
    prices = jax.tree.map(jnp.add, reading.on_grids, due)
    prices, errors = _with_exercise(problem, plan.meshes, values, prices, order)
    is_out = jnp.asarray(problem.is_knocked_out(problem.state))
    if problem.contract.barriers:
        prices = select(is_out, jax.tree.map(jnp.zeros_like, prices), prices)
    return _Prices(reading._replace(on_grids=prices), values, errors, ~is_out)


def _read_layers(problem: Problem, plan: Plan, values: Array, order: int) -> _Prices:
    """With layers. The holder of an American claim may exercise before today's dates, and after."""
    discrete, problem = plan.discrete, in_events(problem)
    assert discrete.layers is not None
    today = read_layers(problem, discrete.layers, discrete.axes, values, discrete.strides, order)
    stacked = (today.on_grids, today.values), today.inside, today.kept
    whole, inside, kept = jax.tree.map(lambda x: x[-len(REFINEMENTS) :], stacked)
    later, values = whole if kept is None else jax.tree.map(jnp.subtract, whole, kept)
    fallen = dataclasses.replace(problem, state=today.state)
    prices, errors = _with_exercise(fallen, plan.meshes, values, later, order, inside)
    if problem.contract.exercise is not None:
        prices = select(today.may_exercise, prices, later)
        errors = jax.tree.map(lambda error: jnp.where(today.may_exercise, error, 0), errors)
    prices = dataclasses.replace(prices, value=prices.value + today.date_tangent)
    if problem.contract.is_american:
        prices = select(today.may_forestall, with_exercise_today(problem, prices, order), prices)
    if kept is not None:
        prices, values = jax.tree.map(jnp.add, prices, kept[0]), whole[1]
    if plan.has_numbers:
        gaps = jax.tree.map(lambda each: jnp.abs(each[0] - each[1]), frozen(today.on_grids))
        errors.append(jax.tree.map(lambda gap: _MEMORY_ERROR * gap, gaps))
    reading = _reading_of(prices, plan.meshes, values, today.state)
    return _Prices(reading, values, errors, today.may_exercise)


def _with_exercise(
    problem: Problem,
    meshes: list[Mesh],
    values: Array,
    prices: Derivatives,
    order: int,
    inside: Array | None = None,
) -> tuple[Derivatives, list[Derivatives]]:
    """The price on each grid with today's exercise, and the error that an American claim's exercise
    boundary adds."""
    if problem.contract.exercise is None:
        return prices, []
    if not problem.contract.is_american:
        return with_exercise_today(problem, prices, order), []
    if problem.size == 1:
        held = continuation(problem, meshes[0].nested, values, problem.state, inside)
        # A claim that ends today has no continuation, and pays even a negative payoff.
        prices = select(problem.contract.exercised.maturity > 0, held.on_grids, prices)
        return with_exercise_today(problem, prices, order, held.exercises), [held.boundary_error]
    finest = frozen((problem, [mesh.finest for mesh in meshes], values[-1], problem.state))
    return with_exercise_today(problem, prices, order), [straddling_error(*finest)] if order else []


def _extrapolated_price(
    problem: Problem,
    meshes: list[Mesh],
    values: Array,
    on_grids: Derivatives,
    is_rough: Bool[Array, ""],
) -> Derivatives:
    """Extrapolate the value, delta and gamma. With jumps, add what one would do to the price on
    the finest grid, which the worst case at the state depends on."""
    price = jax.tree.map(lambda each: extrapolate(each, is_rough, problem.size), on_grids)
    if problem.structure.jumps is None:
        return price
    nodes = [mesh.finest.nodes for mesh in meshes]
    jumps = problem.jump_outcomes(
        lambda state: interpolate(nodes, values[-1], state, points=2), problem.state
    )
    return dataclasses.replace(price, jumps=jumps)
