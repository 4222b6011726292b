"""Riccati equations by an ODE solver."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.inputs import Scalar
from ...problem import is_second_try

Pair = Float[Array, " 2"]

# A solver's tolerance holds for each step. Its error at the end is taken as this many times that.
ERROR_IN_TOLERANCES = 100
# A psi beyond this size has exploded. Its square still fits in float32.
_LARGE = 1e8
# A solver that stalls where the solution changes faster than this a year has met an explosion.
_EXPLOSIVE = 1e6


def solve_to_one(
    field: Callable[[Scalar, Array], Array],
    start: Array,
    breaks: Float[Array, " breaks"],
    *,
    solver: Any,
    tolerance: Scalar,
    max_steps: int,
    longest: float | None = None,
    dense: bool = False,
    high_order: bool = False,
) -> Any:
    """diffrax's solution of `y' = field(t, y)` from zero to one, or as far as it gets.

    The field may jump at the `breaks`. An adaptive solver takes no step beyond the `longest`.
    The default is of fifth order or, for a field that swings often, of `high_order`.
    """
    # Importing diffrax starts a back end and takes a second, which few calls need.
    import diffrax
    import optimistix

    if solver is None and is_second_try():
        # An implicit solver compiles and runs several times slower, so it is the second choice.
        # Newton's last step doubles the digits. The default iteration stalls at an equilibrium.
        loose: Any = jnp.sqrt(jax.lax.stop_gradient(tolerance))
        solver = diffrax.Kvaerno5(root_finder=optimistix.Newton(loose, loose))
    if solver is None:
        solver = diffrax.Dopri8() if high_order else diffrax.Tsit5()
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        first = None
        controller: Any = diffrax.PIDController(rtol=tolerance, atol=tolerance, dtmax=longest)
        if len(breaks):
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.sort(breaks))
    else:
        first, controller = 1 / (max_steps - 1), diffrax.ConstantStepSize()

    def term(time: Any, value: Any, args: Any) -> Array:
        return field(time, value)

    return diffrax.diffeqsolve(
        diffrax.ODETerm(term),
        solver,
        t0=0.0,
        t1=1.0,
        dt0=first,
        y0=start,
        saveat=diffrax.SaveAt(t1=True, dense=dense),
        stepsize_controller=controller,
        adjoint=diffrax.DirectAdjoint(),
        max_steps=max_steps,
        throw=False,
    )


def integrate(
    field: Callable[[Scalar, Scalar], Pair],
    start: Scalar,
    horizon: Scalar,
    breaks: Float[Array, " breaks"],
    **settings: Any,
) -> Callable[[Scalar], Pair]:
    """phi and psi at any time to maturity up to `horizon`.

    Past an explosion phi is infinite, and past the solver's last step it is NaN.
    """

    def scaled(share: Scalar, pair: Pair) -> Pair:
        # Stopping an exploded psi keeps the gradients of earlier dates finite.
        return horizon * field(share * horizon, jnp.clip(pair[1], -_LARGE, _LARGE))

    pair = jnp.stack([jnp.zeros(()), start])
    solution = solve_to_one(scaled, pair, breaks, dense=True, **settings)
    reached, last = solution.ts[-1], solution.ys[-1]
    has_stalled = jnp.abs(scaled(reached, last)).max() < _EXPLOSIVE * horizon

    def evaluate(time: Scalar) -> Pair:
        share = time / horizon
        pair = solution.evaluate(jnp.where(share <= reached, share, 0))
        valid = (share <= reached) & (jnp.abs(pair[1]) < _LARGE)
        return jnp.where(valid, pair, jnp.array([jnp.where(has_stalled, jnp.nan, jnp.inf), 0]))

    return evaluate
