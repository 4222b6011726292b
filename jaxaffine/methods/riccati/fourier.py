"""Options from a moment generating function, by the trapezoid rule on sinh-shaped contours.

The contour bends to the side on which the integrand decays fastest, and its nodes spread out
geometrically, so one rule serves a day and thirty years, near the money and far from it.
Boyarchenko and Levendorskii, "SINH-acceleration: efficient evaluation of probability
distributions, option pricing, and Monte-Carlo simulations".
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Inexact

from ...core.devices import stored
from ...core.elementary import cos_sin, log
from ...core.inputs import Scalar
from ...core.numerics import epsilon, positive_part, safe_sqrt
from ...core.promotion import usual_promotion
from ...problem.leg import Bracket

# log E[discount * exp(u Y)], for the Y that the option is on.
Cumulant: TypeAlias = Callable[[Inexact[Array, "..."]], Inexact[Array, "..."]]
# The real and the imaginary part of a complex array.
Planes: TypeAlias = tuple[Array, Array]

# The contours on offer: straight, and bent to either side by half the angle up to which a Gaussian
# integrand has_no_noise decays.
_ANGLES = np.array([0, math.pi / 8, -math.pi / 8])[:, None]
# The contour's length, times the standard deviation. A square-root factor's transform decays only
# exponentially, and the nodes that a longer contour needs grow only as its logarithm.
_REACH = 3000.0
# For a distribution wider than this, the kernel and not the transform limits the length.
_WIDEST = 10
# A deviation below the rounding unit to this power is lost in the rounding of the cumulant.
_CERTAIN_POWER = 0.6
# The error is the square of the relative gap to the rule of twice the step, times this margin, and
# at least this many rounding units of the terms' total size.
_ERROR_MARGIN, _ROUNDINGS = 30, 8
# A term is negligible this many e-folds below the rounding unit.
_NEGLIGIBLE = 2
# The trapezoid rule resolves a phase that turns by under about pi a node. Each radian less than
# that is credited with this many e-folds of accuracy.
_MOST_TURN, _GAIN_PER_RADIAN = 3, 10


def exponential_option(cumulant: Cumulant, strike: Scalar, side: int, nodes: int) -> Bracket:
    """An option on exp(Y), by a contour through u = 1/2 that does not depend on the strike.

    Calls and puts come from the value of `min(exp(Y), strike)`, as in Lewis, "A simple option
    formula for general jump-diffusion and other exponential Lévy processes".
    """
    bond, forward = stored(jnp.exp(cumulant(jnp.array([0.0, 1.0]))))
    deviation = _deviation(cumulant, 0.5)
    has_no_noise = deviation < epsilon() ** _CERTAIN_POWER
    certain = has_no_noise | (strike <= 0)
    log_strike = jnp.log(jnp.where(strike > 0, strike, 1))
    # A contour that is not used stays short, or its overflow would reach the gradient.
    extent = jnp.where(
        has_no_noise, 1, _REACH / jnp.clip(deviation, epsilon() ** _CERTAIN_POWER, _WIDEST)
    )
    if side == 0:
        digital = _integrate(cumulant, lambda u: 1 / u, log_strike, 0.5, 1.0, extent, nodes)
        return jnp.where(certain, bond * (forward > strike * bond), digital)
    capped = _integrate(cumulant, lambda u: 1 / (u * (1 - u)), log_strike, 0.5, 1.0, extent, nodes)
    capped = jnp.where(certain, jnp.minimum(forward, strike * bond), strike * capped)
    return positive_part((forward if side > 0 else strike * bond) - capped)


def linear_option(cumulant: Cumulant, strike: Scalar, side: int, nodes: int) -> Bracket:
    """An option on Y itself. The contour crosses left of zero, where a CIR moment is finite."""
    log_bond, mean = stored(jax.jvp(cumulant, (jnp.zeros(()),), (jnp.ones(()),)))
    bond, deviation = jnp.exp(log_bond), _deviation(cumulant, 0.0)
    scale = jax.lax.stop_gradient(jnp.maximum(deviation, jnp.abs(mean - strike)))
    certain = deviation <= epsilon() * (jnp.abs(mean) + scale)
    scale = jnp.where(certain, 1, scale)
    power = 1 if side == 0 else 2
    below = _integrate(
        cumulant, lambda u: 1 / u**power, strike, -1 / scale, 2 / scale, _REACH / scale, nodes
    )
    if side == 0:
        return jnp.where(certain, bond * (mean > strike), bond + below)
    put = jnp.where(certain, bond * jnp.maximum(strike - mean, 0), below)
    return positive_part(put + bond * (mean - strike) if side > 0 else put)


def _deviation(cumulant: Cumulant, tilt: float) -> Scalar:
    """The standard deviation of Y under the measure that is tilted by `exp(tilt * Y)`."""

    def mean(u: Scalar) -> Scalar:
        return jax.jvp(cumulant, (u,), (jnp.ones(()),))[1]

    variance = jax.jvp(mean, (jnp.full((), tilt),), (jnp.ones(()),))[1]
    return stored(safe_sqrt(jax.lax.stop_gradient(variance)))


def _integrate(
    cumulant: Cumulant,
    kernel: Callable[[Complex[Array, "..."]], Complex[Array, "..."]],
    shift: Scalar,
    crossing: Scalar | float,
    scale: Scalar | float,
    extent: Scalar,
    nodes: int,
) -> Bracket:
    """The integral of `exp(cumulant(u) - u shift) kernel(u) / (2 pi i)` up the contour."""
    step = jnp.arcsinh(extent / scale) / nodes
    rise = jnp.exp(step * jnp.arange(nodes))
    cosh, sinh = (rise + 1 / rise) / 2, (rise - 1 / rise) / 2
    sine, cosine = (jnp.asarray(f(_ANGLES), dtype=float) for f in (np.sin, np.cos))
    u = crossing + scale * jax.lax.complex(sine * (1 - cosh), cosine * sinh)
    measure = scale * step / math.pi * jax.lax.complex(cosine * cosh, sine * sinh)
    log_weights = stored(log(kernel(u) * measure * jnp.where(jnp.arange(nodes) == 0, 0.5, 1)))
    exponents = stored(cumulant(u))
    logs, u = stored((_planes(exponents + log_weights), _planes(u)))
    sizes = logs[0] - exponents.real[:, :1]
    # Everything above is the same for every strike.
    angle, count = _best_contour(*jax.lax.stop_gradient((sizes, exponents.imag, u, shift)))
    total, terms = _sum(logs, shift, u, angle, jnp.arange(nodes) < count)
    mass = jnp.abs(terms).sum()
    # Halving the step squares the relative error.
    halved = jnp.abs(2 * terms[::2].sum() - total)
    error = halved * jnp.minimum(_ERROR_MARGIN * halved / (mass + epsilon() ** 2), 1)
    error += jnp.abs(terms[-1]) / step + _ROUNDINGS * epsilon() * mass
    return jnp.stack([total, total + jax.lax.stop_gradient(error)])


def _planes(number: Complex[Array, "contours nodes"]) -> Planes:
    return number.real, number.imag


def _terms(logs: Planes, shift: Scalar, u: Planes, angle: Array, kept: Array) -> Planes:
    """`exp(logs - u shift)` on one contour."""
    real, imaginary = (
        _pick(a, angle) - _pick(b, angle) * shift for a, b in zip(logs, u, strict=True)
    )
    size = jnp.exp(jnp.where(kept, real, -jnp.inf))
    cos, sin = cos_sin(jnp.where(kept, imaginary, 0))
    return size * cos, size * sin


def _pick(rows: Array, angle: Array) -> Array:
    """`rows[angle]`, in a form that vectorises."""
    return jax.lax.select_n(angle, *rows)


@jax.custom_jvp
def _sum(*inputs: Any) -> tuple[Scalar, Array]:
    """The real part of the sum of `_terms`, and of its terms, which carry no derivative."""
    terms = _terms(*inputs)[0]
    return terms.sum(), terms


@usual_promotion()
def _sum_jvp(primals: Any, tangents: Any) -> tuple[tuple, tuple]:
    # The integral does not depend on the contour, so the nodes need no derivative.
    logs, _, u, angle, _ = primals
    real, imaginary = stored(_terms(*primals))
    finite = jnp.isfinite(logs[0]) & jnp.isfinite(logs[1])

    def along(change: Planes) -> Scalar:
        # Over strikes and parameters this is one matrix product.
        rows = jnp.concatenate([jnp.where(finite, plane, 0) for plane in change], axis=1)
        column = jnp.concatenate([real, -imaginary])
        return _pick(jnp.dot(stored(rows), column, precision="highest"), angle)

    slope = jnp.zeros(())
    if not isinstance(tangents[0][0], SymbolicZero):
        slope += along(tangents[0])
    if not isinstance(tangents[1], SymbolicZero):
        slope -= tangents[1] * along(u)
    return (real.sum(), real), (slope, jnp.zeros_like(real))


_sum.defjvp(_sum_jvp, symbolic_zeros=True)


def _best_contour(sizes: Array, phases: Array, u: Planes, shift: Scalar) -> tuple[Array, Array]:
    """The contour whose nodes resolve the integrand best, and how many of them matter."""
    nodes = sizes.shape[-1]
    index = jnp.arange(nodes, dtype=jnp.float32)
    phases, heights = stored((jnp.diff(phases, append=jnp.inf), jnp.diff(u[1], append=0)))
    logs = (sizes - (u[0] - u[0][:, :1]) * shift).astype(jnp.float32)
    turns = (phases - heights * shift).astype(jnp.float32)
    # A contour that bends the wrong way grows again, but only after it has died out.
    counts = jnp.min(jnp.where(logs < math.log(epsilon()) - _NEGLIGIBLE, index, nodes), axis=1)
    aliased = logs - _GAIN_PER_RADIAN * jnp.maximum(_MOST_TURN - jnp.abs(turns), 0)
    scores = jnp.where(index < counts[:, None], jnp.nan_to_num(aliased, nan=jnp.inf), -jnp.inf)
    angle = jnp.argmin(scores.max(axis=1))
    return angle, counts[angle]
