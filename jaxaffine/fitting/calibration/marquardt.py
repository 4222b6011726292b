"""Levenberg-Marquardt steps inside a box, as an optax transformation."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...core.inputs import Scalar
from ...core.numerics import epsilon, safe_divide, safe_sqrt
from .chart import Point

if TYPE_CHECKING:
    import optax

Tree = TypeVar("Tree")
Room = tuple[Point, Point]


class Parabola(NamedTuple):
    """The loss near a point, with the Gauss-Newton matrix for its second derivative."""

    value: Scalar
    gradient: Point
    curvature: Float[Array, "free free"]

    def gain(self, step: Point) -> Scalar:
        return -step @ (self.gradient + self.curvature @ step / 2)

    def best_step(self, room: Room, damping: ArrayLike, stiffness: Point | None = None) -> Point:
        """The least of the parabola plus `damping * stiffness * step**2 / 2` within `room`."""
        stiffness = jnp.diagonal(self.curvature) if stiffness is None else stiffness
        units = jnp.where(stiffness > 0, safe_sqrt(stiffness), 1)
        matrix = self.curvature / jnp.outer(units, units) + damping * jnp.eye(len(units))
        down, up = (edge * units for edge in room)
        return _box_minimum(matrix, self.gradient / units, down, up) / units


class _State(NamedTuple):
    point: Point
    parabola: Parabola
    room: Room
    stiffness: Point
    damping: Scalar
    growth: Scalar


def levenberg_marquardt() -> "optax.GradientTransformationExtraArgs":
    """Its update takes `value`, `curvature` and `room`, and steps from the best point so far.

    So a step that fails costs no second evaluation. The damping follows Nielsen's rule.
    """
    import optax

    def init(params: Any) -> _State:
        zero, one = jnp.zeros_like(params), jnp.ones((), params.dtype)
        parabola = Parabola(jnp.inf * one, zero, jnp.diag(zero))
        return _State(params, parabola, (zero, zero), zero, 1e-2 * one, 2 * one)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Point, _State]:
        here = Parabola(extra["value"], updates, extra["curvature"])
        gain = state.parabola.value - here.value
        ratio = jnp.clip(safe_divide(gain, state.parabola.gain(params - state.point)), 0, 1)
        # Remembered for a while, lest a parameter that has gone slack run away.
        stiffness = jnp.maximum(state.stiffness / 4, jnp.diagonal(here.curvature))
        damping = state.damping * jnp.maximum(1 - (2 * ratio - 1) ** 3, 0.1)
        damping = jnp.maximum(damping, 16 * epsilon())
        taken = _State(params, here, extra["room"], stiffness, damping, jnp.full_like(damping, 2))
        refused = state._replace(
            damping=jnp.minimum(state.damping * state.growth, epsilon() ** -2),
            growth=jnp.minimum(2 * state.growth, 1e3),
        )
        state = choose(gain > 0, taken, refused)
        step = state.parabola.best_step(state.room, state.damping, state.stiffness)
        return state.point + step - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def choose(condition: ArrayLike, first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _box_minimum(matrix: Array, gradient: Point, down: Point, up: Point) -> Point:
    """A convex quadratic's minimum in a box around zero, by the primal active-set method."""
    size = len(gradient)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, held, _, count = carry
        reduced = jnp.where(held[:, None] | held, jnp.eye(size), matrix)
        move = -jnp.linalg.solve(reduced, jnp.where(held, 0, gradient + matrix @ step))
        edge = jnp.where(move > 0, up, down)
        allowed = jnp.where(held | (move == 0), jnp.inf, safe_divide(edge - step, move))
        length = jnp.clip(allowed.min(), 0, 1)
        blocked = allowed <= length
        step = jnp.where(blocked, edge, step + length * move)
        slope = gradient + matrix @ step
        pull = jnp.where(held & jnp.where(slope > 0, step > down, step < up), jnp.abs(slope), 0)
        freed = ~blocked.any() & (pull > 0) & (pull == pull.max())
        return step, (held | blocked) & ~freed, (blocked | freed).any(), count + 1

    start = jnp.zeros(size), jnp.zeros(size, bool), jnp.array(True), jnp.array(0)
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[3] < 4 * size), improve, start)[0]
