"""Riccati equations with constant coefficients, in forms that stay exact as any tends to zero."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ...core.inputs import Scalar
from ...core.numerics import exprel, logrel
from .coefficients import Quadratic

Number: TypeAlias = Inexact[Array, "..."]


def gaussian(phi: Quadratic, psi: Quadratic, start: Number, time: Scalar) -> tuple[Number, Number]:
    """The rise in phi, and psi, after `time`, where psi's equation is linear."""
    push, z = psi.constant * time, psi.linear * time
    first, second, third = (exprel(z, order) for order in (1, 2, 3))
    mean = start * first + push * second
    mean_square = start**2 * exprel(2 * z) + start * push * first**2
    mean_square += push**2 * (4 * exprel(2 * z, 3) - 2 * third)
    rise = time * (phi.constant + phi.linear * mean + phi.square * mean_square)
    return rise, start * jnp.exp(z) + push * first


def square_root(
    phi: Quadratic, psi: Quadratic, start: Number, time: Scalar
) -> tuple[Number, Number]:
    """The same, where phi's equation is linear. An explosion makes the rise infinite.

    With psi = p / q the equation is linear: p' = linear p + constant q and q' = -square p.
    """
    constant, linear, square = (term * time for term in psi)
    product = constant * square
    gentle = (_size(linear) < 0.3**2) & (_size(product) < 0.3**4)
    series = _series(jnp.where(gentle, constant, 0), jnp.where(gentle, linear, 0), square, start)
    roots = _about_root(constant, jnp.where(gentle, -1, linear), square, start)
    base, top, area = (jnp.where(gentle, *pair) for pair in zip(series, roots, strict=True))
    exploded = False if jnp.iscomplexobj(area) else square * area >= 1
    area = jnp.where(exploded, 0, area)
    mean = base + area * logrel(-square * area)
    rise = time * (phi.constant + phi.linear * mean)
    return jnp.where(exploded, jnp.inf, rise), base + top / (1 - square * area)


def _series(constant: Number, linear: Number, square: Scalar, start: Number) -> tuple[Number, ...]:
    """Zero, p and its integral at time one, by Taylor's series."""
    before, term = start, linear * start + constant
    top, area = before + term, before + term / 2
    for n in range(2, 14):
        before, term = term, (linear * term - constant * square * before * (1 / (n - 1))) * (1 / n)
        top, area = top + term, area + term * (1 / (n + 1))
    return jnp.zeros_like(top), top, area


def _about_root(
    constant: Number, linear: Number, square: Scalar, start: Number
) -> tuple[Number, ...]:
    """A root of the quadratic, and p and its integral for the distance from that root."""
    product = 4 * constant * square
    speed = jnp.sqrt(linear**2 - product)
    # The stable root keeps the logarithm on one branch, but escapes to infinity when there is no
    # mean reversion and little variance.
    escaping = (linear.real > 0) & (_size(product) < 1e-4 * _size(linear) ** 2)
    speed = jnp.where(escaping, -speed, speed)
    root = 2 * constant / (speed - linear)
    decay = jnp.exp(-speed)
    return root, (start - root) * decay, (start - root) * (1 - decay) / speed


def _size(number: Number) -> Array:
    return number.real**2 + number.imag**2
