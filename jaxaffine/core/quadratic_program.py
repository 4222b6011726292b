"""A small dense quadratic program, by a primal-dual interior-point method.

See Mehrotra, "On the implementation of a primal-dual interior point method".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .numerics import epsilon
from .trees import select

# It usually takes under 20 iterations.
_MOST_ITERATIONS = 40
# A step goes this share of the way to the boundary.
_TO_BOUNDARY = 0.99
# It ends when the duality gap is the rounding unit to this power. Further on, the normal equations
# lose all of their digits.
_ACCURACY_POWER = 0.6
# So many rounding units are added to their diagonal, which keeps them positive definite.
_ROUNDING_UNITS = 8


class Iterate(NamedTuple):
    """The unknowns, and each constraint's slack and Lagrange multiplier."""

    point: Float[Array, " unknowns"]
    slacks: Float[Array, " constraints"]
    multipliers: Float[Array, " constraints"]


def accuracy() -> float:
    """The duality gap that a solution is meant to have, in the working precision."""
    return epsilon() ** _ACCURACY_POWER


def solve_quadratic_program(
    hessian: Float[Array, "unknowns unknowns"],
    slope: Float[Array, " unknowns"],
    rows: Float[Array, "constraints unknowns"],
    bounds: Float[Array, " constraints"],
) -> Iterate:
    """Minimise `x @ hessian @ x / 2 + slope @ x`, subject to `rows @ x <= bounds`.

    The numbers should be of order one. If rounding stops the iteration, its last iterate is given.
    """

    def advance(carry: tuple[Iterate, Int[Array, ""], Bool[Array, ""]]) -> tuple:
        old, count, _ = carry
        point, slacks, multipliers = old
        stationarity = hessian @ point + slope + multipliers @ rows
        excess, gap = rows @ point + slacks - bounds, slacks @ multipliers
        normal = hessian + (rows.T * (multipliers / slacks)) @ rows
        normal *= 1 + _ROUNDING_UNITS * epsilon() * jnp.eye(len(point))
        factor = jax.scipy.linalg.cho_factor(normal, lower=True)

        def newton(products: Array) -> Iterate:
            """A step that aims to take `products` off each slack times its multiplier."""
            pull = ((products - multipliers * excess) / slacks) @ rows
            move = jax.scipy.linalg.cho_solve(factor, pull - stationarity)
            loosening = -excess - rows @ move
            change = Iterate(move, loosening, -(products + multipliers * loosening) / slacks)
            fall = jnp.maximum(-change.slacks / slacks, -change.multipliers / multipliers).max()
            return jax.tree.map(lambda x: x / jnp.maximum(fall / _TO_BOUNDARY, 1), change)

        trial = newton(slacks * multipliers)
        centring = ((slacks + trial.slacks) @ (multipliers + trial.multipliers) / gap) ** 3
        target = centring * gap / len(slacks) - trial.slacks * trial.multipliers
        new = jax.tree.map(jnp.add, old, newton(slacks * multipliers - target))
        is_sound = jnp.isfinite(new.slacks @ new.multipliers + new.point.sum())
        new = select(is_sound, new, old)
        return new, count + 1, is_sound & (gap + excess.max() > accuracy())

    slacks = jnp.maximum(bounds, 1)
    first = Iterate(jnp.zeros_like(slope), slacks, 1 / slacks), jnp.int32(0), jnp.ones((), bool)
    return jax.lax.while_loop(lambda x: x[2] & (x[1] < _MOST_ITERATIONS), advance, first)[0]
