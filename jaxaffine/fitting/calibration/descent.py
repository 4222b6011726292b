"""The loop that any optimiser runs in: evaluate, test, change stage, propose the next point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...core.inputs import Scalar
from ...core.numerics import epsilon
from ...core.status import Status
from ...core.trees import select
from .convergence import has_converged
from .gauss_newton import gauss_newton_model
from .marquardt import levenberg_marquardt
from .objectives import Enclosure, Evaluation, Objective, loss
from .quotes import Sides
from .reparametrisation import Point, Reparametrisation

# The bounds at a point, with their errors and the worst status among them.
Pricer = Callable[[Point], tuple[Sides, tuple[Sides, Int[Array, ""]]]]

# An enclosure's stage gets at most `max_steps` over this, so that a slow optimiser sees a large
# penalty too. More stages leave each less well solved.
_FEWEST_STAGES = 12
# A stage is never cut off before so many steps, in which a restarted optimiser can get under way.
_SHORTEST_STAGE = 20


class Proposal(NamedTuple):
    """The next point to price, the valid point that it steps from, and the optimiser's state."""

    point: Point
    origin: Point
    optimizer_state: Any


class Log(NamedTuple):
    """The best point, its loss and the stage after each step. The latest fills the rest."""

    points: Float[Array, "steps free"]
    losses: Float[Array, " steps"]
    stages: Int[Array, " steps"]


class Descent(NamedTuple):
    best: Evaluation
    objective: Objective
    proposal: Proposal
    steps: Int[Array, ""]
    stage_start: Int[Array, ""]
    done: Bool[Array, ""]
    converged: Bool[Array, ""]
    log: Log


class _Setup(NamedTuple):
    """What stays the same in every step."""

    pricer: Pricer
    coordinates: Reparametrisation
    optimizer: Any
    takes_hessian: bool
    tolerance: Scalar
    max_steps: int
    skip: ArrayLike


def descend(
    pricer: Pricer,
    coordinates: Reparametrisation,
    objective: Objective,
    optimizer: Any,
    tolerance: Scalar,
    max_steps: int,
    skip: ArrayLike,
) -> Descent:
    """Minimise each stage of `objective` in turn; with `skip`, only price the start.

    Each step prices one point, so the pricer is compiled once.
    """
    import optax  # Slow to import, and few calls need it.

    is_default = optimizer is None
    optimizer = levenberg_marquardt() if is_default else optax.with_extra_args_support(optimizer)
    setup = _Setup(pricer, coordinates, optimizer, is_default, tolerance, max_steps, skip)
    return jax.lax.while_loop(
        lambda run: ~run.done & (run.steps < max_steps),
        lambda run: _step(setup, run),
        _before_first_step(setup, objective),
    )


def _before_first_step(setup: _Setup, objective: Objective) -> Descent:
    start, size = setup.coordinates.start, setup.max_steps
    zero, no, blank = jnp.int32(0), jnp.array(False), jnp.zeros_like(objective.targets.prices)
    return Descent(
        best=Evaluation(start, blank, jnp.zeros(blank.shape + start.shape), blank, zero),
        objective=objective,
        proposal=Proposal(start, start, setup.optimizer.init(start)),
        steps=zero,
        stage_start=zero,
        done=no,
        converged=no,
        log=Log(jnp.zeros((size, len(start))), jnp.zeros(size), jnp.zeros(size, int)),
    )


def _step(setup: _Setup, run: Descent) -> Descent:
    trial, is_first = _evaluate(setup.pricer, run.proposal.point), run.steps == 0
    valid = trial.status == Status.OK
    reduction = loss(run.objective, run.best.bounds) - loss(run.objective, trial.bounds)
    best = select(is_first | valid & (reduction > 0), trial, run.best)

    step = trial.point - run.best.point
    converged = has_converged(
        run.objective,
        best,
        setup.coordinates,
        run.objective.tolerance(setup.tolerance),
        step=step,
        reduction=reduction,
        stepped=valid & ~is_first,
    )
    stuck = ~is_first & (jnp.abs(step) <= epsilon() * jnp.abs(trial.point)).all()

    next_objective, is_last_stage = run.objective.next_stage(best)
    new_stage = (converged | stuck | _stage_is_overdue(run, setup.max_steps)) & ~is_last_stage
    objective = select(new_stage, next_objective, run.objective)
    done = (converged | stuck) & is_last_stage | (best.status != Status.OK) | setup.skip
    return Descent(
        best=best,
        objective=objective,
        proposal=_propose(setup, objective, run.proposal, trial, best, new_stage),
        steps=run.steps + 1,
        stage_start=jnp.where(new_stage, run.steps, run.stage_start),
        done=done,
        converged=done & converged & run.objective.is_feasible(best.bounds),
        log=_record(run, best, new_stage),
    )


def _evaluate(pricer: Pricer, point: Point) -> Evaluation:
    def with_value(point: Point) -> tuple[Sides, Any]:
        bounds, rest = pricer(point)
        return bounds, (bounds, *rest)

    jacobian, (bounds, errors, status) = jax.jacfwd(with_value, has_aux=True)(point)
    singular = (status == Status.OK) & ~jnp.isfinite(jacobian).all()
    status = jnp.where(singular, Status.NOT_FINITE, status)
    return Evaluation(point, bounds, jacobian, errors, status)


def _stage_is_overdue(run: Descent, max_steps: int) -> Bool[Array, ""] | bool:
    if not isinstance(run.objective, Enclosure):
        return False
    return run.steps - run.stage_start >= max(max_steps // _FEWEST_STAGES, _SHORTEST_STAGE)


def _propose(
    setup: _Setup,
    objective: Objective,
    last: Proposal,
    trial: Evaluation,
    best: Evaluation,
    new_stage: Bool[Array, ""],
) -> Proposal:
    """The optimiser's step from the trial point. A new stage restarts it from the best one."""
    valid = trial.status == Status.OK
    origin = select(new_stage | ~valid, best, trial)
    state = select(new_stage, setup.optimizer.init(origin.point), last.optimizer_state)
    update, next_state = _optimizer_update(setup, objective, origin, state)
    point = origin.point + _clipped(update, origin.point, best.point, setup.coordinates)
    # The box cannot express every condition on a model, so backtrack from an invalid point.
    halved = Proposal((last.point + last.origin) / 2, last.origin, state)
    return select(valid | new_stage, Proposal(point, origin.point, next_state), halved)


def _optimizer_update(
    setup: _Setup, objective: Objective, origin: Evaluation, state: Any
) -> tuple[Point, Any]:
    model, limits = gauss_newton_model(objective, origin), setup.coordinates.limits(origin.point)

    def loss_for_line_search(point: Point) -> Scalar:
        bounds, _ = setup.pricer(origin.point + jnp.clip(point - origin.point, *limits))
        return loss(objective, bounds)

    return setup.optimizer.update(
        model.gradient,
        state,
        origin.point,
        value=model.value,
        grad=model.gradient,
        value_fn=loss_for_line_search,
        # A line search refuses arguments that it does not know.
        **({"hessian": model.hessian, "limits": limits} if setup.takes_hessian else {}),
    )


def _clipped(update: Point, point: Point, best: Point, coordinates: Reparametrisation) -> Point:
    """Keep an update within one step of `point`, or of `best`, to which a rejected step returns."""
    (down, up), (best_down, best_up) = coordinates.limits(point), coordinates.limits(best)
    low, high = jnp.minimum(down, best - point + best_down), jnp.maximum(up, best - point + best_up)
    return jnp.clip(jnp.nan_to_num(update), low, high)


def _record(run: Descent, best: Evaluation, new_stage: Bool[Array, ""]) -> Log:
    steps = jnp.arange(len(run.log.losses))
    from_now = steps >= run.steps
    return Log(
        points=jnp.where(from_now[:, None], best.point, run.log.points),
        losses=jnp.where(from_now, loss(run.objective, best.bounds), run.log.losses),
        stages=run.log.stages + (new_stage & (steps > run.steps)),
    )
