import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Bool

from ...core.inputs import Scalar, Vector, as_count, as_number
from ...core.interpolation import interpolate
from ...core.numerics import differentiable_once, epsilon, frozen
from ...core.status import Status, require
from ..base import AbstractMethod, Estimate, Problem, differentiate
from ..coordinates import coordinates_of
from ..reach import Reach, find_reach
from ..timeline import event_dates, make_timeline
from .grid import Grid
from .mesh import REFINEMENT, Axis, make_mesh
from .payments import exercise_value
from .scheme import Scheme, march
from .surface import Surface

# By the number of factors: nodes on each axis, time steps, and the width of the domain.
_DEFAULTS = {1: (320, 96, 5.5), 2: (80, 32, 4.5), 3: (40, 24, 4.0)}
_MOST_BYTES = 4e9

_ONCE = (
    "A second derivative in parameters would miss the movement of the worst case's own switch, "
    "so the grid refuses it. Take a finite difference of jax.grad. Derivatives in the state work."
)


class _Plan(NamedTuple):
    scheme: Scheme
    reach: Reach
    width: Scalar
    is_rough: Bool[Array, ""]
    unseen: list[Array]


class PDE(AbstractMethod):
    """Finite differences for the nonlinear pricing equation, in up to three factors.

    It solves on three nested grids, extrapolates, and reports how far the extrapolations differ.

    `nodes` is the number of cells on each axis of the finest grid (one number, or a list) and
    `steps` the number of time steps, which grows if the claim has many dates. Doubling both cuts
    the error about tenfold. `width` is how many standard deviations the domain covers.
    `monotone` swaps in a first-order scheme that, in one factor, provably converges to the
    viscosity solution, as a check on the default.

    >>> model, spread = ja.BlackScholes(vol=(0.1, 0.2)), ja.Call(90, 1) - ja.Call(110, 1)
    >>> print(f"{ja.price(model, spread, 100, method=ja.PDE(nodes=640, steps=192)).upper:.4f}")
    11.2046
    """

    nodes: int | tuple[int, ...] | None = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    width: Scalar | None
    monotone: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        nodes: int | Sequence[int] | None = None,
        steps: int | None = None,
        width: ArrayLike | None = None,
        monotone: bool = False,
    ) -> None:
        if isinstance(nodes, Sequence):
            self.nodes = tuple(as_count(count, "nodes", least=20) for count in nodes)
        else:
            self.nodes = None if nodes is None else as_count(nodes, "nodes", least=20)
        self.steps = None if steps is None else as_count(steps, "steps", least=8)
        self.width = None if width is None else as_number(width, "width")
        self.monotone = bool(monotone)

    def _refusal(self, problem: Problem) -> str | None:
        if problem.contract.is_path_dependent:
            return "the claim depends on the path"
        if problem.size not in _DEFAULTS:
            return f"a grid in {problem.size} factors is too large"
        cells, steps = self._resolution(problem)
        count = math.prod(n + 1 for n in cells)
        fields = 40 + 2 * len(event_dates(problem))
        if problem.model._jumps is not None:
            fields += 4 * cells[problem.jumping_factor]
        if (size := 8 * (count * fields + 20 * steps * REFINEMENT)) > _MOST_BYTES:
            return (
                f"its grid of {count:,} nodes and {steps * REFINEMENT:,} steps would take "
                f"{size / 1e9:,.1f} GB, and the limit is {_MOST_BYTES / 1e9:.0f} GB; lower nodes"
            )
        return None

    def _batch_size(self, problem: Problem) -> int:
        # As many grids as stay in a CPU's cache.
        plain = problem.model._jumps is None
        return max(8192 // math.prod(self._resolution(problem)[0]), 1) if plain else 1

    def _resolution(self, problem: Problem) -> tuple[list[int], int]:
        """The cells on each axis of the finest grid, and the steps of the coarsest."""
        nodes, steps, _ = _DEFAULTS[problem.size]
        if problem.contract.exercise is not None and problem.size == 1:
            nodes, steps = 2 * nodes, 2 * steps
        if problem.size == 2 and not (problem.model._is_known or problem.has_corner):
            # A control that switches needs more steps than the coarsest grid would get.
            steps += steps // 2
        cells = self.nodes or nodes
        cells = [cells] * problem.size if isinstance(cells, int) else cells
        if len(cells) != problem.size:
            raise ValueError(f"nodes needs one entry for each of the {problem.size} factors.")
        coarse, dates = math.ceil((self.steps or steps) / REFINEMENT), len(event_dates(problem))
        # Legs often share a date, so the first three get no steps of their own.
        coarse = max(coarse, math.ceil(coarse * math.sqrt(dates / 3)), (coarse // 6 + 1) * dates)
        return [REFINEMENT * math.ceil(n / REFINEMENT) for n in cells], coarse

    def _plan(self, problem: Problem) -> _Plan:
        model, contract = differentiable_once((problem.model, problem.contract), _ONCE)
        state = jax.lax.stop_gradient(problem.state)
        problem = dataclasses.replace(problem, model=model, contract=contract, state=state)
        cells, steps = self._resolution(problem)
        width = jnp.asarray(_DEFAULTS[problem.size][2]) if self.width is None else self.width
        coordinates = coordinates_of(problem)
        reach = find_reach(problem, coordinates, width)
        made = [make_mesh(problem, coordinates, reach, *pair) for pair in enumerate(cells)]
        dates = event_dates(problem)
        timeline = make_timeline(dates, steps, least=max(steps // len(dates) // 2, 1), power=0.5)
        haste = jnp.stack([mesh.haste for mesh in made]).max()
        grading = jnp.arcsinh(jnp.sqrt(jnp.clip(3 * (haste - 2), 1e-4, 1e5)))
        axes = [mesh.axis for mesh in made]
        # BDF2 overshoots in its first steps, and a far calmer model would keep the overshoot.
        damping = jnp.where(reach.is_wide & (not problem.has_corner), 4, 1)
        scheme = Scheme(problem, axes, timeline, grading, reach.rate, damping, self.monotone)
        # Where the payoff jumps, a switching control costs the scheme an order.
        jumps = jnp.stack([mesh.jumps for mesh in made]).any() & (not model._is_known)
        return _Plan(scheme, reach, width, jumps | self.monotone, [mesh.unseen for mesh in made])

    def _surface(self, problem: Problem) -> Surface:
        return Surface(self._plan(problem).scheme)

    def _estimate(self, problem: Problem, order: int) -> Estimate:
        plan = self._plan(problem)
        solutions = march(plan.scheme)[0]
        solved = plan.scheme.problem

        def values(state: Vector) -> Array:
            def read(axes: list[Axis], solution: Array) -> Scalar:
                nodes, lasts = [axis.nodes for axis in axes], [axis.last for axis in axes]
                return interpolate(nodes, solution, state, points=6, lasts=lasts)

            return _settle(solved, state, jax.vmap(read)(plan.scheme.levels, solutions))

        levels = differentiate(values, problem.state, order)
        price = jax.tree.map(lambda level: _extrapolate(level, plan.is_rough), levels)
        nodes = [axis.nodes for axis in plan.scheme.axes]
        jumps = problem.jump_outcomes(
            lambda state: interpolate(nodes, solutions[-1], state, points=2), problem.state
        )
        price = dataclasses.replace(price, jumps=jumps)
        levels, finest = jax.lax.stop_gradient((levels, solutions[-1]))
        error = jax.tree.map(lambda level: _disagreement(level, plan.is_rough), levels)
        tail = _tail_error(frozen(solved), plan)
        hidden = tail + _kink_error(frozen(plan), finest)
        error = dataclasses.replace(error, value=error.value + hidden)

        size = jnp.abs(levels.value[-1]) + _typical_size(frozen(plan.scheme), finest)
        advice = "The grid did not converge; raise nodes and steps in PDE(...)."
        escape = "The payoff grows too fast for the grid's domain; raise width in PDE(...)."
        allowed = 0.02 * jnp.abs(levels.value[-1]) + 1e-4 * jnp.minimum(jnp.abs(finest).max(), 1)
        status = Status.NOT_CONVERGED
        checks = [
            require(plan.width > 0, "The width of the grid must be positive.", plan.width),
            require(~(tail > allowed), escape, status=status),
            require(
                ~(error.value > 0.05 * size + 3e-3 * jnp.abs(finest).mean() + hidden),
                advice,
                levels.value[-1] * problem.side,
                error.value,
                status=status,
                detail="It reached {:.6g}, with an error of {:.2g}.",
            ),
        ]
        return Estimate(price, error, checks)


def _settle(problem: Problem, state: Vector, later: Array) -> Array:
    """Add what happens today, which needs no grid."""
    contract = problem.contract
    values = later + problem.due_today(state)
    if (exercise := contract.exercise) is not None:
        offer = contract.amounts(problem.native(state)).sum()
        allowed = exercise.dates is None or (exercise.dates == 0).any()
        values = jnp.where(allowed & (exercise.holder * (offer - values) > 0), offer, values)
    return jnp.where(problem.is_knocked_out(state), 0, values)


def _extrapolate(levels: Array, is_rough: Array) -> Array:
    """Remove the error of second order, and that of first order too if the problem is rough."""
    coarse, middle, fine = levels
    smooth = fine + (fine - middle) / 3
    return jnp.where(is_rough, smooth + (4 * (fine - middle) - (middle - coarse)) / 3, smooth)


def _disagreement(levels: Array, is_rough: Array) -> Array:
    coarse, middle, fine = levels
    # No grid sees what the cut-off domain and the unfinished iterations leave.
    floor = max(2e-7, 64 * epsilon())
    # The second term guards against the first vanishing by chance.
    defect = jnp.abs(4 * (fine - middle) - (middle - coarse)) / 3
    smooth = defect * 0.7 + jnp.abs(fine - middle) / 30
    rough = jnp.abs(_extrapolate(levels, is_rough) - (2 * fine - middle)) + smooth / 3
    return jnp.where(is_rough, rough, smooth) + floor * jnp.abs(fine)


def _tail_error(problem: Problem, plan: _Plan) -> Scalar:
    """The grid takes the price as linear at its edges. This weighs how far the payoff is not."""
    errors = []
    for factor, axis in enumerate(plan.scheme.axes):
        nodes, gap = axis.at(problem.contract.maturity), max(len(axis.nodes) // 40, 1)
        levels = nodes[jnp.array([[0, gap, 2 * gap], [-1, -1 - gap, -1 - 2 * gap]])]

        def paid(level: Scalar, factor: int = factor) -> Scalar:
            state = problem.native(problem.state.at[factor].set(level))
            return problem.contract.amounts(state).sum()

        slopes = jnp.diff(jax.vmap(jax.vmap(paid))(levels)) / jnp.diff(levels)
        bends = jnp.abs(jnp.diff(slopes)[:, 0] * (levels[:, 0] - levels[:, 1]))
        errors.append(jnp.where(axis.on_barrier, 0, bends).sum())
    return jnp.where(problem.contract.maturity > 0, ndtr(-plan.width) * sum(errors), 0)


def _kink_error(plan: _Plan, values: Array) -> Scalar:
    """What is lost at kinks that last until today, along each axis through the state."""
    problem, axes, error = plan.scheme.problem, plan.scheme.axes, jnp.zeros(())
    if problem.model._is_known:
        return error
    nearest = [jnp.abs(axis.nodes - problem.state[i]).argmin() for i, axis in enumerate(axes)]
    for factor, (axis, unseen) in enumerate(zip(axes, plan.unseen, strict=True)):
        line = values[(*nearest[:factor], slice(None), *nearest[factor + 1 :])]
        bends = jnp.diff(jnp.diff(line) / axis.gaps)
        # A smooth price bends at a node as it does at its neighbours.
        error += jnp.max(jnp.abs(jnp.diff(bends, 2)) / 2 * unseen[1:-1])
    return error


def _typical_size(scheme: Scheme, values: Array) -> Scalar:
    """The size of the price near the state, and a share of how much the payoff varies there."""
    problem, near = scheme.problem, jnp.ones((), bool)
    grid = Grid.at(scheme.axes, problem.contract.maturity)
    for stencil, axis in zip(grid.stencils, scheme.axes, strict=True):
        count = len(axis.nodes)
        offsets = jnp.arange(count) - jnp.sum(axis.nodes < problem.state[stencil.axis])
        near &= (jnp.abs(offsets) < count // 3).reshape(stencil.left.shape)
    paid = exercise_value(problem, grid)
    # A bound that is zero all around is judged by what the claim pays further out.
    floor = 2e-4 * jnp.minimum(paid.std(), 1)
    return jnp.abs(values).mean(where=near) + paid.std(where=near) / 2 + floor
