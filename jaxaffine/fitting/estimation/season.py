"""A trend and a yearly season for a factor to revert to, and the b0 that they amount to."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from ...core.inputs import Scalar
from .joint import Numbers, Parameters

# A yearly and a half-yearly wave, in radians a year.
_FREQUENCIES = 2 * np.pi * np.array([1, 2])


def terms_at(times: Any, numpy: Any = np) -> Any:
    """The terms of the curve on a last axis: the trend, the cosines and the sines."""
    angles = times[..., None] * _FREQUENCIES
    return numpy.concatenate([times[..., None], numpy.cos(angles), numpy.sin(angles)], axis=-1)


def b0_today(point: Parameters) -> Numbers:
    constants, rows = _b0_parts(point)
    return constants + rows @ terms_at(np.zeros(()))


def seasonal_b0(point: Parameters, traded: int) -> list[Any]:
    """A number for each traded factor, and a function of time for each of the others."""
    constants, rows = _b0_parts(point)
    seasons = zip(constants[traded:], rows[traded:], strict=True)
    return [*constants[:traded], *(Partial(_season, float(own), row) for own, row in seasons)]


def _b0_parts(point: Parameters) -> tuple[Numbers, Numbers]:
    """The constant in b0, and its multiples of the terms. A factor that reverts to the curve s has
    `s' + speed * s` in it."""
    trend, cosines, sines = np.split(point.curve, [1, 1 + len(_FREQUENCIES)], axis=1)
    slopes = np.hstack([0 * trend, sines * _FREQUENCIES, -cosines * _FREQUENCIES])
    return point.inflow + trend[:, 0], slopes + point.speed[:, None] * point.curve


def _season(constant: Scalar, row: Float[Array, " terms"], time: Scalar) -> Scalar:
    return constant + jnp.sum(row * terms_at(jnp.asarray(time), jnp))
