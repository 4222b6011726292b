"""The loop that any optimiser runs in, and a test of convergence that trusts none of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...core.inputs import Scalar
from ...core.numerics import epsilon
from ...core.status import Status
from .aims import Enclose, Match, Priced
from .chart import Chart, Point
from .marquardt import Parabola, choose, levenberg_marquardt
from .quotes import Sides

Aim = Match | Enclose
# The bounds at a point, with their errors and the worst status among them.
Pricer = Callable[[Point], tuple[Sides, tuple[Sides, Int[Array, ""]]]]
# An optimiser that never quite settles still gets through this many stages of an enclosure.
_FEWEST_STAGES = 12


class Descent(NamedTuple):
    best: Priced
    aim: Aim
    trial: Point
    origin: Point
    memory: Any
    steps: Int[Array, ""]
    stage_start: Int[Array, ""]
    done: Bool[Array, ""]
    converged: Bool[Array, ""]
    points: Float[Array, "steps free"]
    losses: Float[Array, " steps"]
    stages: Int[Array, " steps"]


def descend(
    pricer: Pricer,
    chart: Chart,
    aim: Aim,
    optimizer: Any,
    tolerance: Scalar,
    max_steps: int,
    skip: ArrayLike,
) -> Descent:
    """Each step prices one point, so the pricer is compiled once."""
    import optax  # Slow to import, and few calls need it.

    is_own = optimizer is None
    optimizer = levenberg_marquardt() if is_own else optax.with_extra_args_support(optimizer)

    def evaluate(point: Point) -> Priced:
        def twice(point: Point) -> tuple[Sides, Any]:
            bounds, rest = pricer(point)
            return bounds, (bounds, *rest)

        slopes, (bounds, errors, status) = jax.jacfwd(twice, has_aux=True)(point)
        steep = (status == Status.OK) & ~jnp.isfinite(slopes).all()
        return Priced(point, bounds, slopes, errors, jnp.where(steep, Status.NOT_FINITE, status))

    def step(run: Descent) -> Descent:
        tried, first = evaluate(run.trial), run.steps == 0
        valid = tried.status == Status.OK
        gain = _loss(run.aim, run.best.bounds) - _loss(run.aim, tried.bounds)
        best = choose(first | valid & (gain > 0), tried, run.best)
        move = run.trial - run.best.point
        settled = _has_settled(run.aim, best, chart, move, gain, tolerance, valid & ~first)
        stuck = ~first & (jnp.abs(move) <= epsilon() * jnp.abs(run.trial)).all()

        ends = settled | stuck
        if isinstance(run.aim, Enclose):
            ends |= run.steps - run.stage_start >= max(max_steps // _FEWEST_STAGES, 20)
        following, over = run.aim.advance(best)
        done = (settled | stuck) & over | (best.status != Status.OK) | skip
        renewed = ends & ~over
        aim = choose(renewed, following, run.aim)

        here = choose(renewed | ~valid, best, tried)
        memory = choose(renewed, optimizer.init(here.point), run.memory)
        parabola, room = _parabola(aim, here), chart.room(here.point)
        update, advanced = optimizer.update(
            parabola.gradient,
            memory,
            here.point,
            value=parabola.value,
            grad=parabola.gradient,
            value_fn=lambda x: _loss(aim, pricer(here.point + jnp.clip(x - here.point, *room))[0]),
            # A line search refuses arguments that it does not know.
            **({"curvature": parabola.curvature, "room": room} if is_own else {}),
        )
        # Where the box cannot express a condition, a step that breaks it is halved instead.
        onward = (here.point + _contained(update, here.point, best.point, chart), here.point)
        back = ((run.trial + run.origin) / 2, run.origin)
        trial, origin, memory = choose(valid | renewed, (*onward, advanced), (*back, memory))
        later = jnp.arange(max_steps) >= run.steps
        return Descent(
            best=best,
            aim=aim,
            trial=trial,
            origin=origin,
            memory=memory,
            steps=run.steps + 1,
            stage_start=jnp.where(renewed, run.steps, run.stage_start),
            done=done,
            converged=done & settled & run.aim.is_met(best.bounds),
            points=jnp.where(later[:, None], best.point, run.points),
            losses=jnp.where(later, _loss(run.aim, best.bounds), run.losses),
            stages=run.stages + (renewed & (jnp.arange(max_steps) > run.steps)),
        )

    start, zero, no = chart.start, jnp.int32(0), jnp.array(False)
    blank = jnp.zeros_like(aim.targets.prices)
    unpriced = Priced(start, blank, jnp.zeros(blank.shape + start.shape), blank, zero)
    history = jnp.zeros((max_steps, len(start))), jnp.zeros(max_steps), jnp.zeros(max_steps, int)
    run = Descent(unpriced, aim, start, start, optimizer.init(start), zero, zero, no, no, *history)
    return jax.lax.while_loop(lambda run: ~run.done & (run.steps < max_steps), step, run)


def _contained(update: Point, point: Point, best: Point, chart: Chart) -> Point:
    """An update that ends within one step of `point`, or of the best point if it goes back."""
    (down, up), (back_down, back_up) = chart.room(point), chart.room(best)
    low, high = jnp.minimum(down, best - point + back_down), jnp.maximum(up, best - point + back_up)
    return jnp.clip(jnp.nan_to_num(update), low, high)


def _loss(aim: Aim, bounds: Sides) -> Scalar:
    return jnp.sum(aim.residuals(bounds) ** 2)


def linearise(aim: Aim, priced: Priced) -> tuple[Array, Array]:
    """The residuals and their Jacobian."""
    residuals, push = jax.linearize(aim.residuals, priced.bounds)
    return residuals, jax.vmap(push, -1, -1)(priced.slopes)


def _parabola(aim: Aim, priced: Priced) -> Parabola:
    residuals, jacobian = linearise(aim, priced)
    return Parabola(residuals @ residuals, 2 * residuals @ jacobian, 2 * jacobian.T @ jacobian)


def _has_settled(
    aim: Aim,
    best: Priced,
    chart: Chart,
    move: Point,
    gain: Scalar,
    tolerance: Scalar,
    moved: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Whether no step inside the box promises more than `tolerance` of the loss.

    That is asked of a Gauss-Newton step. It overstates what there is to gain along a direction
    that the quotes barely see, and a grid's loss is rough at the scale of its error. So once
    short moves gain nothing, it is enough that a gradient step promises less than that error.
    """
    parabola, residuals = _parabola(aim, best), aim.residuals(best.bounds)

    def blur(errors: Sides) -> Scalar:
        shift = jnp.abs(jax.jvp(aim.residuals, (best.bounds,), (errors,))[1])
        return jnp.sum(shift * (2 * jnp.abs(residuals) + shift))

    box = jnp.minimum(chart.floor - best.point, 0), jnp.maximum(chart.ceiling - best.point, 0)
    dampings = jnp.array([epsilon() ** 0.75, 1.0])
    bold, timid = jax.vmap(lambda d: parabola.gain(parabola.best_step(box, d)))(dampings)
    enough = tolerance * parabola.value + blur(aim.targets.rounding)
    noise = enough + blur(best.errors)
    stalled = moved & (gain <= enough) & (jnp.abs(parabola.gradient @ move) <= enough)
    # On a plateau, such as a worthless option's, a zero gradient says nothing.
    informed = (jnp.diagonal(parabola.curvature) > 0).any() | (parabola.value <= noise)
    return informed & ((bold <= enough) | stalled & (timid <= noise))
