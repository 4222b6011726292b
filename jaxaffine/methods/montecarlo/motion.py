"""One step of one path, with the control held."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from ...core.devices import only_if
from ...core.elementary import log
from ...core.inputs import Matrix, Scalar, Vector
from ...core.numerics import (
    FEW,
    cholesky,
    diagonal,
    frozen,
    matvec,
    safe_divide,
    safe_sqrt,
    sum_rows,
)
from ...problem import Derivatives, Dynamics, Problem
from ..coordinates import Coordinates, choose
from .jumps import Jumped

# A variance that starts at zero is probed here instead, at about a volatility of 10%.
_OFF_ZERO = 1e-2
# A variance is proportional to a factor if it doubles with it, to within this share.
_ALIKE = 1e-3
# The ratio of variance to squared mean at which the QE step changes form. Both forms are valid
# from 1 to 2, and Andersen takes the middle.
_CRITICAL_RATIO = 1.5
# These keep the unused branch of the QE step finite.
_LARGEST_RATIO, _SMALLEST_TAIL = 1e12, 1e-30


class Motion(NamedTuple):
    """Where the path went. `noise` and `variance` are in logs for a positive factor.

    `stations` are two states on the way, with their dynamics, for a trapezoid rule in time.
    """

    state: Vector
    noise: Vector
    variance: Vector
    jumped: Jumped
    stations: tuple[tuple[Vector, Dynamics], ...]

    @property
    def hazard(self) -> Scalar:
        """The mean hazard during the step."""
        (_, early), (_, late) = self.stations
        return (early.hazard + late.hazard) / 2


def move(
    problem: Problem,
    coordinates: Coordinates,
    time: Scalar,
    length: Scalar,
    state: Vector,
    price: Derivatives,
    normals: Vector,
    jump: Callable[[Dynamics, Vector], Jumped],
) -> Motion:
    """Strang splitting: half the drift, the noise and the jumps, then the other half. It is exact
    for lognormal factors, and of second order in the drift otherwise."""

    def local(state: Vector) -> tuple[Dynamics, Vector, Vector, Vector]:
        chosen = problem.dynamics(time, state, price)
        own = state, chosen.drift, chosen.scale, diagonal(chosen.covariance)
        return chosen, *coordinates.each(_in_logs, *own)

    def shifted(state: Vector, change: Vector) -> Vector:
        return coordinates.each(_shifted, state, change)

    exact = problem.structure.is_lognormal
    early, velocity, scale, variance = local(state)
    if not exact:
        early, velocity, scale, variance = local(shifted(state, velocity * length / 2))
    root = cholesky(early.covariance) if early.root is None else early.root
    noise = matvec(jnp.reshape(root, early.covariance.shape), normals) * scale * safe_sqrt(length)
    variance *= length
    if exact:
        jumped = jump(early, shifted(state, velocity * length + noise))
        stations = (state, early), (jumped.state, early)
        return Motion(jumped.state, noise, variance, jumped, stations)
    before = shifted(state, velocity * length / 2)

    def with_roots() -> tuple[Vector, Vector, Vector]:
        after = coordinates.each(_after_noise, before, variance, noise)
        if (follows := _stochastic_variances(problem, coordinates)) is None:
            return after, noise, variance
        covariance = early.covariance * jnp.outer(scale, scale) * length
        own = _with_its_variance(follows, covariance, noise, before, after)
        return coordinates.each(_unless_root, before, own[0], after), *own

    if problem.size > FEW and isinstance(roots := coordinates.nonnegative, jax.Array):
        # An inferred support is known only at run time, and roots cost a matrix on each path.
        moved = only_if(roots, with_roots, lambda: (shifted(before, noise), noise, variance))
    else:
        moved = with_roots()
    after, noise, variance = moved
    jumped = jump(early, after)
    after = jumped.state
    late, velocity, _, _ = local(after)
    stations = (before, early), (after, late)
    return Motion(shifted(after, velocity * length / 2), noise, variance, jumped, stations)


def _in_logs(
    own: Coordinates, state: Array, drift: Array, scale: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """The velocity, the scale of the noise and the variance, in logs for a positive factor."""
    unit = own.unit(state)
    scale = scale / unit
    variance = variance * scale**2
    return choose(own.positive, lambda: drift / unit - variance / 2, drift), scale, variance


def _shifted(own: Coordinates, state: Array, change: Array) -> Array:
    """The state after a change, which is in logs for a positive factor."""
    moved = choose(own.positive, lambda: state * own.unlogged(change), state + change)
    return choose(own.nonnegative, lambda: jnp.where(moved < 0, 0, moved), moved)


def _after_noise(own: Coordinates, state: Array, variance: Array, noise: Array) -> Array:
    """A Gaussian step, or the QE step for a square-root factor."""
    plain = _shifted(own, state, noise)
    return choose(own.nonnegative, lambda: _quadratic_exponential(state, variance, noise), plain)


def _unless_root(own: Coordinates, state: Array, noise: Array, kept: Array) -> Array:
    """A Gaussian step taken anew, but for a square-root factor, which stays as `kept`."""
    return choose(own.nonnegative, lambda: kept, _shifted(own, state, noise))


def _stochastic_variances(
    problem: Problem, coordinates: Coordinates
) -> Bool[Array, "factors factors"] | None:
    """Whether factor i's variance is proportional to the square-root factor j, as in Heston's
    model. `None` if the model is known to have no such pair."""
    roots, size = coordinates.nonnegative, problem.size
    if size == 1 or isinstance(roots, np.ndarray) and (roots.all() or not roots.any()):
        return None
    problem = frozen(problem)

    def variances(state: Vector) -> Vector:
        chosen = problem.dynamics(jnp.zeros(()), state, problem.shaped_price(1.0, 1.0))
        return jnp.diagonal(chosen.covariance) * (chosen.scale / coordinates.unit(state)) ** 2

    # Today's state, away from zero, and then with each factor doubled in turn.
    start = jnp.where(roots, jnp.maximum(problem.state, _OFF_ZERO), problem.state)
    found = jax.vmap(variances)(start * (1 + jnp.eye(size + 1, size, -1)))
    doubles = (jnp.abs(found[1:] - 2 * found[0]) < _ALIKE * found[0]).T
    follows = doubles & jnp.outer(~roots, roots & jnp.diagonal(doubles))
    return follows & (follows.sum(axis=1, keepdims=True) == 1)


def _with_its_variance(
    follows: Bool[Array, "factors factors"],
    covariance: Matrix,
    noise: Vector,
    before: Vector,
    after: Vector,
) -> tuple[Vector, Vector]:
    """The noise and its variance, for prices that move together with their variance.

    The part that a price shares with its variance follows the move that the variance really made,
    which near zero is far from normal. The rest has the mean of the variances at both ends.
    Andersen, "Efficient simulation of the Heston stochastic volatility model".
    """
    variance = diagonal(covariance)

    def of_variance(values: Array) -> Vector:
        return sum_rows(jnp.where(follows, values, 0).T)

    slope = of_variance(safe_divide(covariance, variance))
    moved = of_variance(after - before)
    growth = 1 + safe_divide(moved, of_variance(before)) / 2
    own = noise - slope * of_variance(noise)
    return slope * moved + own * jnp.sqrt(growth), variance * growth


def _quadratic_exponential(
    mean: Float[Array, "*factors"],
    variance: Float[Array, "*factors"],
    noise: Float[Array, "*factors"],
) -> Float[Array, "*factors"]:
    """The QE step: a variable that is never negative, with this mean and variance.

    It is a squared normal far from zero, and an exponential with an atom at zero close to it.
    Flooring a normal instead would raise the mean, badly so when Feller's condition fails.
    Andersen, "Efficient simulation of the Heston stochastic volatility model".
    """
    ratio = safe_divide(variance, mean**2)
    far = ratio <= _CRITICAL_RATIO
    rest = 2 - jnp.where(far, ratio, 0)
    damping = 1 / (rest + jnp.sqrt(2 * rest))
    square = (1 + safe_divide(noise, mean) * jnp.sqrt(damping)) ** 2 / (1 + (2 - rest) * damping)
    nonzero = 2 / (jnp.clip(ratio, 1, _LARGEST_RATIO) + 1)
    tail = ndtr(-safe_divide(noise, safe_sqrt(variance)))
    exponential = jnp.maximum(log(nonzero / jnp.maximum(tail, _SMALLEST_TAIL)), 0) / nonzero
    return mean * jnp.where(far, square, exponential)
