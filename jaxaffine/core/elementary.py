"""Elementary functions of real or complex numbers, in plain arithmetic.

On a CPU, XLA calls the C library for each logarithm, sine, cosine and arctangent. One such call
keeps the whole fused loop around it from being vectorised.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact

from .devices import stored
from .numerics import polynomial
from .promotion import usual_promotion

Real: TypeAlias = Float[Array, "..."]
Number: TypeAlias = Inexact[Array, "..."]
Function: TypeAlias = Callable[[Number], Number]


def pointwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Differentiate an analytic function of each element through its partial derivatives.

    They are worked out once, where forward mode would repeat the work for every parameter.
    """
    wrapped = jax.custom_jvp(function)

    @usual_promotion()
    def rule(primals: tuple[Number, ...], tangents: tuple[Number, ...]) -> tuple[Any, Any]:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def partial(i: int) -> Any:
            def moved(x: Number) -> Any:
                return function(*primals[:i], x, *primals[i + 1 :])

            return jax.jvp(moved, (primals[i],), (jnp.ones_like(primals[i]),))[1]

        def change(*slopes: Number) -> Number:
            return functools.reduce(jnp.add, map(jnp.multiply, slopes, moving.values()))

        value, *partials = stored((function(*primals), *map(partial, moving)))
        return value, jax.tree.map(change, *partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_slope(slope: Callable[[Number, Number], Number]) -> Callable[[Function], Function]:
    """Differentiate a function by `slope(x, value)`, which all directions then share."""

    def decorate(function: Function) -> Function:
        wrapped = jax.custom_jvp(function)

        @wrapped.defjvp
        @usual_promotion()
        def rule(primals: tuple[Number], tangents: tuple[Number]) -> tuple[Number, Number]:
            value = wrapped(*primals)
            if jnp.iscomplexobj(value):
                value = stored(value)
            return value, slope(*primals, value) * tangents[0]

        return wrapped

    return decorate


@_with_slope(lambda _, value: -(value**2))
def reciprocal(x: Number) -> Number:
    return 1 / x


@_with_slope(lambda _, value: value)
def exp(x: Number) -> Number:
    if not jnp.iscomplexobj(x):
        return jnp.exp(x)
    size = jnp.exp(x.real)
    cos, sin = cos_sin(jnp.where(size == 0, 0, x.imag))
    return jax.lax.complex(size * cos, size * sin)


@_with_slope(lambda x, _: reciprocal(x))
def log(x: Number) -> Number:
    """The principal logarithm. A subnormal number counts as zero."""
    if jnp.iscomplexobj(x):
        return jax.lax.complex(log(jnp.abs(x)), _argument(x))
    mantissa, exponent = _split(x)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = exponent * math.log(2) + 2 * ratio * _odd_series(ratio**2, 10)
    normal = (x >= jnp.finfo(x.dtype).tiny) & (x < jnp.inf)
    return jnp.where(normal, value, jnp.where(x > 1, x, jnp.where(x >= 0, -jnp.inf, jnp.nan)))


@pointwise
def logrel(x: Number) -> Number:
    """`log(1 + x) / x`. Near zero the logarithm is `2 artanh(x / (2 + x))`."""
    small = squared_size(x) < 0.05**2
    inverse = reciprocal(jnp.where(small, 2 + x, x))
    return inverse * jnp.where(small, 2 * _odd_series((x * inverse) ** 2, 6), log(1 + x))


def cos_sin(angle: Real) -> tuple[Real, Real]:
    """Both to within the rounding of `angle`, and NaN where that leaves them no digit."""
    half = angle / 2 - math.pi * jnp.round(angle / (2 * math.pi))
    half = jnp.where(jnp.abs(angle) < 0.1 / jnp.finfo(angle.dtype).eps, half, jnp.nan)
    cos, sin = (
        polynomial([(-1) ** n / math.factorial(2 * n + odd) for n in range(11)], half**2)
        for odd in (0, 1)
    )
    sin *= half
    return cos**2 - sin**2, 2 * sin * cos


def squared_size(x: Number) -> Real:
    return x.real**2 + x.imag**2


def _split(x: Real) -> tuple[Real, Real]:
    """`x = mantissa * 2**exponent`, with the mantissa within a factor of root two of one."""
    info = jnp.finfo(x.dtype)
    bits, least = (y.view(f"int{info.bits}") for y in (x, jnp.asarray(0.5**0.5, x.dtype)))
    exponent = (bits - least) >> info.nmant
    mantissa = (bits - (exponent << info.nmant)).view(x.dtype)
    # Few processors convert a vector of 64-bit integers.
    return mantissa, exponent.astype(jnp.int32).astype(x.dtype)


def _argument(x: Number) -> Real:
    across, up = jnp.abs(x.real), jnp.abs(x.imag)
    low, high = jnp.minimum(across, up), jnp.maximum(across, up)
    slope = jnp.where(low == high, jnp.sign(high), low / high)
    # Turn back by the nearest multiple of an eighth of pi, to where the series is short.
    centre = tangent = jnp.zeros_like(slope)
    for angle in (math.pi / 8, math.pi / 4):
        past = slope > math.tan(angle - math.pi / 16)
        centre, tangent = jnp.where(past, angle, centre), jnp.where(past, math.tan(angle), tangent)
    rest = (slope - tangent) / (1 + slope * tangent)
    angle = centre + rest * _odd_series(-(rest**2), 11)
    angle = jnp.where(up > across, math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(jnp.signbit(x.real), math.pi - angle, angle), x.imag)


def _odd_series(square: Number, terms: int) -> Number:
    """`artanh(x) / x` from `x**2`, or `arctan(x) / x` from `-x**2`."""
    return polynomial([1 / (2 * n + 1) for n in range(terms)], square)
