"""Levenberg-Marquardt steps inside a box, as an optax transformation.

Marquardt, "An Algorithm for Least-Squares Estimation of Nonlinear Parameters" (1963). The damping
follows Nielsen, "Damping Parameter in Marquardt's Method" (1999). The scaling is the running
maximum of Moré, "The Levenberg-Marquardt Algorithm: Implementation and Theory" (1978), with decay.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp

from ...core.inputs import Scalar
from ...core.numerics import epsilon, safe_divide
from ...core.trees import select
from .gauss_newton import QuadraticModel
from .quotes import ROUNDING
from .reparametrisation import Point, StepLimits

if TYPE_CHECKING:
    import optax


# Nearly a Gauss-Newton step: less is faster from a good start, more is safer from a poor one.
_FIRST_DAMPING = 1e-2
# The damping's least factor after a good step. Nielsen's 1/3 takes longer to reach Gauss-Newton.
_FASTEST_DECAY = 0.1
# Nielsen's factor on the damping after a rejected step, which doubles with each further rejection.
_FIRST_GROWTH = 2
# Its cap, so that a run of rejections does not jump over every useful length of step.
_LARGEST_GROWTH = 1e3
# The scaling's fall in a step. Slower holds back a parameter whose effect has faded, which would
# otherwise run away; faster lets it move again sooner.
_SCALING_DECAY = 4


class _State(NamedTuple):
    """The last accepted point, with what a step from it needs."""

    point: Point
    model: QuadraticModel
    limits: StepLimits
    scaling: Point
    damping: Scalar
    growth: Scalar


def levenberg_marquardt() -> "optax.GradientTransformationExtraArgs":
    """Its update takes `value`, `hessian` and `limits`, and steps from the best point so far.

    So a rejected step costs no second evaluation.
    """
    import optax

    def init(params: Any) -> _State:
        zero, one = jnp.zeros_like(params), jnp.ones((), params.dtype)
        model = QuadraticModel(jnp.inf * one, zero, jnp.diag(zero))
        return _State(params, model, (zero, zero), zero, _FIRST_DAMPING * one, _FIRST_GROWTH * one)

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Point, _State]:
        model = QuadraticModel(extra["value"], updates, extra["hessian"])
        reduction = state.model.value - model.value
        accepted = _accept(state, params, model, extra["limits"], reduction)
        state = select(reduction > 0, accepted, _reject(state))
        step = state.model.damped_step(state.limits, state.damping, state.scaling)
        return state.point + step - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def _accept(
    state: _State, point: Point, model: QuadraticModel, limits: StepLimits, reduction: Scalar
) -> _State:
    """Move to `point`, with less damping the better its reduction of the loss was predicted."""
    predicted = state.model.predicted_reduction(point - state.point)
    gain_ratio = jnp.clip(safe_divide(reduction, predicted), 0, 1)
    scaling = jnp.maximum(state.scaling / _SCALING_DECAY, jnp.diagonal(model.hessian))
    damping = state.damping * jnp.maximum(1 - (2 * gain_ratio - 1) ** 3, _FASTEST_DECAY)
    # A damping that is lost to rounding would leave a singular Hessian singular.
    damping = jnp.maximum(damping, ROUNDING * epsilon())
    return _State(point, model, limits, scaling, damping, jnp.full_like(damping, _FIRST_GROWTH))


def _reject(state: _State) -> _State:
    """Stay, with more damping. Its cap is far past any useful step, and prevents overflow."""
    return state._replace(
        damping=jnp.minimum(state.damping * state.growth, epsilon() ** -2),
        growth=jnp.minimum(2 * state.growth, _LARGEST_GROWTH),
    )
