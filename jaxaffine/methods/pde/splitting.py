"""What stands in for the Jacobian in several factors: one tridiagonal solve along each axis.

Two things make that product stable under a control that switches.

It takes the highest variance in the set, whatever the control chose (Douglas and Dupont,
"Alternating-direction Galerkin methods on rectangles"). With the chosen one, a correction made
for a calm model overshoots as soon as it tips the control to a wild one.

And every second round is shifted, as in Peaceman and Rachford's iteration. For a wave with the
stiffness `a` along one axis and `b` along the other, the product is `(1 + a) * (1 + b)` where the
Jacobian has about `1 + a + b`. So it leaves waves that are short along both axes as they are, and
they grow from step to step. Scaling the whole equation down first brings them within reach.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...core.inputs import Scalar, Vector
from ..base import Problem
from .grid import Field, Grid
from .tridiagonal import Rows

# Where it is stiff, a shifted round removes at most half of a wave. So it may go further.
_OVERRELAXATION = 0.75


def highest_variances(problem: Problem, grid: Grid, time: Scalar) -> list[Field]:
    """Of each factor, in units of today's nodes."""

    def at_node(shared: tuple[Problem, Scalar], state: Vector) -> list[Scalar]:
        problem, time = shared
        chosen = problem.dynamics(time, state, problem.shaped_price(0.0, 1.0))
        return [chosen.covariance[i, i] * chosen.scale[i] ** 2 for i in range(len(state))]

    variances = grid.map(at_node, (problem, time))
    return [v / s.stretch**2 for v, s in zip(variances, grid.stencils, strict=True)]


def shifted(systems: list[Rows], is_shifted: Bool[Array, ""]) -> tuple[list[Rows], Field]:
    """The systems of this round, and the factor that its residual takes.

    The shift is the geometric mean of the stiffness of the longest and of the shortest wave.
    """
    stiffness = functools.reduce(jnp.minimum, (rows.down + rows.up for rows in systems))
    scale = jax.lax.rsqrt(1 + is_shifted * jnp.maximum(jax.lax.stop_gradient(stiffness), 0))
    systems = [Rows(scale * rows.down, scale * rows.up) for rows in systems]
    return systems, scale * (1 + _OVERRELAXATION * (1 - scale))
