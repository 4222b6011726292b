"""Riccati equations by an ODE solver."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.inputs import Scalar

Pair = Float[Array, " 2"]


def integrate(
    field: Callable[[Scalar, Scalar], Pair],
    start: Scalar,
    horizon: Scalar,
    breaks: Float[Array, " breaks"],
    *,
    solver: Any,
    tolerance: Scalar,
    max_steps: int,
) -> Callable[[Scalar], Pair]:
    """phi and psi at any time to maturity up to `horizon`. Past an explosion phi is infinite."""
    # Importing diffrax starts a back end and takes a second, which few calls need.
    import diffrax

    solver = diffrax.Tsit5() if solver is None else solver
    if isinstance(solver, diffrax.AbstractAdaptiveSolver):
        first = None
        controller: Any = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        if len(breaks):
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.sort(breaks))
    else:
        first, controller = 1 / (max_steps - 1), diffrax.ConstantStepSize()

    def scaled(share: Any, pair: Any, args: Any) -> Pair:
        # Beyond this size psi has exploded. Stopping it there keeps earlier dates' gradients.
        return horizon * field(share * horizon, jnp.clip(pair[1], -_LARGE, _LARGE))

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(scaled),
        solver,
        t0=0.0,
        t1=1.0,
        dt0=first,
        y0=jnp.stack([jnp.zeros(()), start]),
        saveat=diffrax.SaveAt(t1=True, dense=True),
        stepsize_controller=controller,
        adjoint=diffrax.DirectAdjoint(),
        max_steps=max_steps,
        throw=False,
    )

    def evaluate(time: Scalar) -> Pair:
        assert solution.ts is not None
        share, reached = time / horizon, solution.ts[-1]
        pair = solution.evaluate(jnp.where(share <= reached, share, 0))
        valid = (share <= reached) & (jnp.abs(pair[1]) < _LARGE)
        return jnp.where(valid, pair, jnp.array([jnp.inf, 0]))

    return evaluate


_LARGE = 1e8
