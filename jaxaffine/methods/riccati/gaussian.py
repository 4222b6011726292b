"""Monotone claims on factors that are jointly normal, in levels or in logarithms.

With `du = (b0 + b1 u) dt + noise` of covariance C, the price of a payoff that is monotone in factor
j has a gradient along `psi = exp(b1' s) e_j`, where s is the time left. So the worst b0 is a
function of time alone, and at maturity the factor is normal, with

    mean = psi(T) . u + integral of psi . b0,        variance = integral of psi' C psi.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.inputs import Matrix, Scalar, Vector
from ...core.numerics import diagonal, epsilon, frozen, matvec
from ...core.stages import stage
from ...core.status import Check, require
from ...problem import Derivatives, Problem
from ..coordinates import coordinates_of
from .ode import ERROR_IN_TOLERANCES, solve_to_one
from .quadrature import panel_rules

# The time left is halved this often, and each half gets panels of its own. That resolves any speed
# of reversion. In the last half `exp(x) - 1` is `x` to within rounding, and the rest is as small.
_OCTAVES, _PANELS_AN_OCTAVE = 60, 4
# An adaptive solver takes at least this many steps, or it might step over a short season.
_LEAST_STEPS = 64


class Law(NamedTuple):
    """A normal variable, with the numerical error of each moment."""

    mean: Scalar
    variance: Scalar
    mean_error: Scalar
    variance_error: Scalar


class _Local(NamedTuple):
    """The dynamics at one point, in logarithms for the positive factors."""

    drift: Vector
    covariance: Matrix
    decay: Scalar


def law_at(problem: Problem, date: Scalar, settings: dict[str, Any] | None) -> Law:
    """The worst law of the claim's factor, or of its logarithm. With the `settings` of an ODE
    solver the coefficients may vary in time; without them the result is a quadrature."""
    origin, shape = jnp.zeros(problem.size), problem.contract.shape
    slopes = _slopes(problem)
    direction = shape.slope * jnp.sign(problem.contract.weights[0])

    def rates(left: Scalar, psi: Vector) -> Float[Array, " 2"]:
        """What the mean and the variance gain a year, with this time left."""
        worst = _local(problem, date - left, origin, direction * psi)
        return jnp.stack([jnp.sum(psi * worst.drift), jnp.sum(psi * matvec(worst.covariance, psi))])

    if settings is None:
        lefts, weights, psis, psi = _by_squaring(slopes.T, shape.asset, date)
        fine, coarse = weights @ jax.vmap(rates)(lefts, psis)
        totals, errors = fine, coarse - fine
    else:

        def field(share: Scalar, both: Array) -> Array:
            psi = both[2:]
            return date * jnp.append(rates(share * date, psi), matvec(slopes.T, psi))

        start = jnp.zeros(2 + problem.size).at[2 + shape.asset].set(1)
        breaks = frozen(1 - problem.breaks / jnp.where(date > 0, date, 1))
        solution = solve_to_one(
            field, start, breaks, longest=1 / _LEAST_STEPS, high_order=True, **settings
        )
        end = jnp.where(solution.ts[-1] == 1, solution.ys[-1], jnp.nan)
        totals, psi = end[:2], end[2:]
        errors = frozen(
            ERROR_IN_TOLERANCES * settings["tolerance"] * (jnp.abs(totals) + np.eye(2)[0])
        )
    start = jnp.sum(psi * coordinates_of(problem).logged(problem.state))
    return Law(start + totals[0], totals[1], *errors)


def log_discount_to(problem: Problem, date: Scalar) -> Scalar:
    origin = jnp.zeros(problem.size)
    return problem.log_discount(date) - date * _local(problem, jnp.zeros(()), origin, origin).decay


@stage
def gaussian_check(problem: Problem) -> Check:
    """That today's state, at a later time, agrees with the origin, where the coefficients were
    read. A model only declares that. As a stage, it compiles beside the formula."""
    problem = frozen(problem)
    origin, state = jnp.zeros(problem.size), coordinates_of(problem).logged(problem.state)
    later, slopes = problem.horizon / 2, _slopes(problem)
    times, states = jnp.stack([0 * later, later, later]), jnp.stack([origin, origin, state])
    found = jax.vmap(lambda time, logged: _local(problem, time, logged, origin))(times, states)
    drift, covariance, decay = found

    def differs(found: Array, expected: Array, size: Array) -> Array:
        return (jnp.abs(found - expected) > epsilon() ** 0.5 * size).any()

    size = jnp.abs(drift[1]) + matvec(jnp.abs(slopes), jnp.abs(state)) + diagonal(covariance[0])
    fails = differs(drift[2], drift[1] + matvec(slopes, state), size)
    fails |= differs(covariance[2], covariance[0], jnp.abs(covariance[0]))
    fails |= differs(decay[2], decay[0], jnp.abs(decay[0]))
    message = (
        "The model's structure says is_gaussian, but its worst case is not. With each positive "
        "factor in logarithms, the drift must be linear, and the covariance and the rate "
        "constant. Leave is_gaussian out, or use method=PDE()."
    )
    return require(~fails, message)


def _local(problem: Problem, time: Scalar, logged: Vector, gradient: Vector) -> _Local:
    """The worst case where the factors are `logged`, for a price with this gradient in them."""
    coordinates, size = coordinates_of(problem), problem.size
    state = coordinates.unlogged(logged)
    unit = coordinates.unit(state)
    price = Derivatives(jnp.zeros(()), gradient / unit, jnp.zeros((size, size)))
    chosen = problem.dynamics(time, state, price)
    scale = chosen.scale / unit
    covariance = chosen.covariance * jnp.outer(scale, scale)
    drift = chosen.drift / unit - jnp.where(coordinates.positive, diagonal(covariance) / 2, 0)
    return _Local(drift, covariance, chosen.rate + chosen.hazard)


def _slopes(problem: Problem) -> Matrix:
    """b1: the slope of each factor's drift in each factor."""
    origin = jnp.zeros(problem.size)
    return jax.jacfwd(lambda logged: _local(problem, jnp.zeros(()), logged, origin).drift)(origin)


@stage
def _by_squaring(
    matrix: Matrix, column: int, date: Scalar
) -> tuple[Float[Array, " nodes"], Float[Array, "2 nodes"], Float[Array, "nodes factors"], Vector]:
    """Nodes s between zero and `date`, the weights of two rules on them, a column of
    `exp(matrix * s)` on each, and that column at `date`.

    The nodes of each octave are twice those of the last, so one squaring gives all its
    exponentials. They are held less the identity, beside which the first would be lost to rounding.
    """
    nodes, weights = panel_rules(jnp.linspace(1, 2, _PANELS_AN_OCTAVE + 1))
    nodes, weights = jnp.append(nodes, 2.0), weights.reshape(2, 1, -1)
    lengths = date * np.exp2(np.arange(-_OCTAVES, 0))

    def square(rise: Array, _: None) -> tuple[Array, Array]:
        product = jax.vmap(lambda own: jax.vmap(matvec, (None, 1), 1)(own, own))(rise)
        return 2 * rise + product, rise[..., column]

    first = lengths[0] * nodes[:, None, None] * matrix
    psis = jax.lax.scan(square, first, length=_OCTAVES)[1] + (np.arange(len(matrix)) == column)
    return (
        jnp.outer(lengths, nodes[:-1]).ravel(),
        (weights * lengths[:, None]).reshape(2, -1),
        psis[:, :-1].reshape(-1, len(matrix)),
        psis[-1, -1],
    )
