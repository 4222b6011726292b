"""Riccati equations with constant coefficients, in forms that stay exact as any tends to zero."""

import math

import jax.numpy as jnp

from ...core.devices import stored
from ...core.elementary import Number, exp, logrel, pointwise, reciprocal, squared_size
from ...core.inputs import Scalar
from ...core.numerics import exprel
from .coefficients import Quadratic

# While the equation's matrix has eigenvalues of about this size or less, the formula in its roots
# loses digits to cancellation, and this many terms of Taylor's series are exact in float64.
_SMALL_EIGENVALUE, _TERMS = 0.3, 13
# Where the constant term is below this share of the discriminant, and psi grows, the stable root
# is too far off to expand about.
_NEGLIGIBLE = 1e-2


def gaussian(phi: Quadratic, psi: Quadratic, start: Number, time: Scalar) -> tuple[Number, Number]:
    """The rise in phi, and psi, after `time`, where psi's equation is linear."""
    push, z = psi.constant * time, psi.linear * time
    first, second, third = (exprel(z, order) for order in (1, 2, 3))
    mean = start * first + push * second
    mean_square = start**2 * exprel(2 * z) + start * push * first**2
    mean_square += push**2 * (4 * exprel(2 * z, 3) - 2 * third)
    rise = time * (phi.constant + phi.linear * mean + phi.square * mean_square)
    return rise, start * exp(z) + push * first


def square_root(
    phi: Quadratic, psi: Quadratic, start: Number, time: Scalar
) -> tuple[Number, Number]:
    """The same, where phi's equation is linear. An explosion makes the rise infinite.

    With psi = p / q the equation is linear: p' = linear p + constant q and q' = -square p.
    """
    constant, linear, square = (term * time for term in psi)
    product = constant * square
    is_small = (squared_size(linear) < _SMALL_EIGENVALUE**2) & (
        squared_size(product) < _SMALL_EIGENVALUE**4
    )
    series = _series(
        jnp.where(is_small, constant, 0), jnp.where(is_small, linear, 0), square, start
    )
    roots = _about_root(constant, jnp.where(is_small, -1, linear), square, start)
    base, top, area = (jnp.where(is_small, *pair) for pair in zip(series, roots, strict=True))
    exploded = False if jnp.iscomplexobj(area) else square * area >= 1
    area = jnp.where(exploded, 0, area)
    mean = base + area * logrel(-square * area)
    rise = time * (phi.constant + phi.linear * mean)
    return jnp.where(exploded, jnp.inf, rise), base + top * reciprocal(1 - square * area)


def _series(constant: Number, linear: Number, square: Scalar, start: Number) -> tuple[Number, ...]:
    """Zero, p and its integral at time one, by Taylor's series."""
    product = constant * square
    even, odd = _matrix_exprel(linear, product)
    slope = even + linear * odd
    top = start * (1 - product * odd) + (linear * start + constant) * slope
    return jnp.zeros_like(top), top, start * slope + constant * odd


@pointwise
def _matrix_exprel(trace: Number, determinant: Number) -> tuple[Number, Number]:
    """`exprel(M) = even + odd M` by Horner's rule, where `M**2 = trace M - determinant`."""
    even, odd = jnp.full_like(trace, 1 / math.factorial(_TERMS)), jnp.zeros_like(trace)
    for n in range(_TERMS - 1, 0, -1):
        even, odd = 1 / math.factorial(n) - determinant * odd, even + trace * odd
    return even, odd


def _about_root(
    constant: Number, linear: Number, square: Scalar, start: Number
) -> tuple[Number, ...]:
    """A root of the quadratic, and p and its integral for the distance from that root."""
    product = 4 * constant * square
    rate = jnp.sqrt(linear**2 - product)
    # The stable root keeps the logarithm on one branch (Albrecher, Mayer, Schoutens and Tistaert,
    # "The little Heston trap"), but escapes to infinity with no mean reversion and little variance.
    escaping = (linear.real > 0) & (
        squared_size(product) < _NEGLIGIBLE**2 * squared_size(linear) ** 2
    )
    rate = stored(jnp.where(escaping, -rate, rate))
    root = 2 * constant * reciprocal(rate - linear)
    decay = stored(exp(-rate))
    return root, (start - root) * decay, (start - root) * (1 - decay) * reciprocal(rate)
