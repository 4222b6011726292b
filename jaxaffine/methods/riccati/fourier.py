"""Options from a moment generating function, by the trapezoid rule on sinh-shaped contours.

The contour bends to the side on which the integrand decays fastest, and its nodes spread out
geometrically, so one rule serves a day and thirty years, near the money and far from it.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ...core.inputs import Scalar
from ...core.numerics import epsilon, positive_part, safe_sqrt

# log E[discount * exp(u Y)], for the Y that the option is on.
Cumulant: TypeAlias = Callable[[Inexact[Array, "..."]], Inexact[Array, "..."]]
# A value, and the same moved by its error.
Bracket: TypeAlias = Float[Array, " 2"]

_ANGLES = np.array([0, math.pi / 8, -math.pi / 8])[:, None]
_REACH = 3000.0


def exponential_option(cumulant: Cumulant, strike: Scalar, side: int, nodes: int) -> Bracket:
    """An option on exp(Y), by a contour that does not depend on the strike."""
    bond, forward = jnp.exp(cumulant(jnp.array([0.0, 1.0])))
    deviation = _moments(cumulant, 0.5)[1]
    certain = (deviation < epsilon() ** 0.6) | (strike <= 0)
    log_strike = jnp.log(jnp.where(strike > 0, strike, 1))
    extent = _REACH / jnp.clip(deviation, epsilon() ** 0.6, 10)
    if side == 0:
        digital = _integrate(cumulant, lambda u: 1 / u, log_strike, 0.5, 1.0, extent, nodes)
        return jnp.where(certain, bond * (forward > strike * bond), digital)
    capped = _integrate(cumulant, lambda u: 1 / (u * (1 - u)), log_strike, 0.5, 1.0, extent, nodes)
    capped = jnp.where(certain, jnp.minimum(forward, strike * bond), strike * capped)
    return positive_part((forward if side > 0 else strike * bond) - capped)


def linear_option(cumulant: Cumulant, strike: Scalar, side: int, nodes: int) -> Bracket:
    """An option on Y itself. The contour crosses left of zero, where a CIR moment is finite."""
    log_bond, mean = jax.jvp(cumulant, (jnp.zeros(()),), (jnp.ones(()),))
    bond, deviation = jnp.exp(log_bond), _moments(cumulant, 0.0)[1]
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


def _moments(cumulant: Cumulant, tilt: float) -> tuple[Scalar, Scalar]:
    def mean(u: Scalar) -> Scalar:
        return jax.jvp(cumulant, (u,), (jnp.ones(()),))[1]

    first, variance = jax.lax.stop_gradient(jax.jvp(mean, (jnp.full((), tilt),), (jnp.ones(()),)))
    return first, safe_sqrt(variance)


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
    weights = kernel(u) * measure * jnp.where(jnp.arange(nodes) == 0, 0.5, 1)
    exponents = cumulant(u)
    # Everything above is shared between strikes.
    angle, count = _best_contour(*jax.lax.stop_gradient((exponents, weights, u, shift)))
    kept = jnp.arange(nodes) < count
    total, terms = _sum(exponents, shift, weights, u, angle, kept)
    mass = jnp.abs(terms).sum()
    # Halving the step squares the relative error.
    halved = jnp.abs(jnp.sum(terms * np.where(np.arange(nodes) % 2, -1.0, 1.0)))
    error = halved * jnp.minimum(30 * halved / (mass + epsilon() ** 2), 1)
    error += jnp.abs(terms[-1]) / step + 8 * epsilon() * mass
    return jnp.stack([total, total + jax.lax.stop_gradient(error)])


def _terms(
    exponents: Array, shift: Scalar, weights: Array, u: Array, angle: Array, kept: Array
) -> tuple[Array, Array]:
    """The real and imaginary parts of the integrand times its weights, on one contour."""
    exponent, weight = exponents[angle] - u[angle] * shift, weights[angle]
    size = jnp.exp(jnp.where(kept, exponent.real, -jnp.inf))
    cos, sin = _turn(jnp.where(kept, exponent.imag, 0))
    real, imaginary = weight.real * cos - weight.imag * sin, weight.real * sin + weight.imag * cos
    return size * real, size * imaginary


@jax.custom_jvp
def _sum(*inputs: Array) -> tuple[Scalar, Array]:
    """The sum of `_terms`, and its terms, which carry no derivative."""
    terms = _terms(*inputs)[0]
    return terms.sum(), terms


@_sum.defjvp
def _sum_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    # A matrix product behind barriers, or XLA works out each factor again for every parameter.
    # The integral does not depend on the contour, so the nodes and weights need no derivative.
    exponents, _, _, u, angle, _ = primals
    real, imaginary = jax.lax.optimization_barrier(_terms(*primals))
    chosen = (jnp.arange(len(u)) == angle)[:, None, None]
    row = jnp.where(chosen, jnp.stack([real, -imaginary]), 0).ravel()

    def along(change: Array) -> Scalar:
        change = jax.lax.optimization_barrier(jnp.where(jnp.isfinite(exponents), change, 0))
        column = jnp.stack([change.real, change.imag], axis=1).ravel()
        return jnp.dot(row, column, precision="highest")

    slope = along(tangents[0]) - tangents[1] * along(u)
    return (real.sum(), real), (slope, jnp.zeros_like(real))


def _best_contour(exponents: Array, weights: Array, u: Array, shift: Scalar) -> tuple[Array, Array]:
    """The contour whose nodes resolve the integrand best, and how many of them matter."""
    nodes = u.shape[-1]
    index = jnp.arange(nodes, dtype=jnp.float32)
    logs = exponents.real + jnp.log(jnp.abs(weights)) - (exponents.real - u.real * shift)[:, :1]
    logs = (logs - u.real * shift).astype(jnp.float32)
    turns = jnp.diff(exponents.imag, append=jnp.inf) - jnp.diff(u.imag, append=0) * shift
    # A contour that bends the wrong way grows again, but only after it has died out.
    counts = jnp.min(jnp.where(logs < math.log(epsilon()) - 2, index, nodes), axis=1)
    blurred = logs - 10 * jnp.maximum(3 - jnp.abs(turns.astype(jnp.float32)), 0)
    scores = jnp.where(index < counts[:, None], jnp.nan_to_num(blurred, nan=jnp.inf), -jnp.inf)
    angle = jnp.argmin(scores.max(axis=1))
    return angle, counts[angle]


def _turn(angle: Array) -> tuple[Array, Array]:
    """Cosine and sine by polynomials, which a CPU vectorises and its library functions do not."""
    half = angle / 2 - math.pi * jnp.round(angle / (2 * math.pi))
    square, cos, sin = half**2, 0.0, 0.0
    for n in range(10, -1, -1):
        cos = cos * square + (-1) ** n / math.factorial(2 * n)
        sin = sin * square + (-1) ** n / math.factorial(2 * n + 1)
    sin *= half
    return cos**2 - sin**2, 2 * sin * cos
