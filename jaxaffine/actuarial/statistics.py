"""Statistics of a weighted sample, safe from overflow and with the right gradients at ties."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..core.devices import stored
from ..core.inputs import Scalar
from ..core.numerics import safe_divide
from .inputs import Sample

# Up to this size, comparing all pairs vectorises and beats XLA's sort.
_MOST_PAIRED = 256


def centred(losses: Sample, p: Sample) -> tuple[Scalar, Sample]:
    """The mean, and the deviations from it, which are exactly zero for a certain loss."""
    anchor = jax.lax.stop_gradient(losses[jnp.argmax(p)])
    offset = jnp.sum(p * (losses - anchor))
    return anchor + offset, losses - anchor - offset


def scaled(amounts: Sample, p: Sample) -> tuple[Scalar, Sample]:
    """A size and the amounts in units of it, so that their powers cannot overflow."""
    size = jax.lax.stop_gradient(jnp.max(jnp.where(p > 0, jnp.abs(amounts), 0)))
    size = jnp.where(size > jnp.finfo(size.dtype).tiny, size, 1)
    ratios = amounts / size
    # Only an outcome of probability zero can be this far out.
    return size, jnp.where(jnp.abs(ratios) < 1e9, ratios, 0)


def threshold(losses: Sample, p: Sample, tail: ArrayLike) -> Scalar:
    """The least possible loss that is exceeded with probability `tail` at most.

    Outcomes that tie there share its gradient in proportion to their probabilities.
    """
    fixed, mass, tail = jax.lax.stop_gradient((losses, p, tail))
    # Worked out again for each comparison, a loss might round to more than itself.
    fixed = stored(fixed)
    if len(losses) <= _MOST_PAIRED:
        ranked, possible = fixed, mass > 0
        above = jnp.sum(jnp.where(fixed[:, None] > fixed, mass[:, None], 0), axis=0)
    else:
        negated, ordered = jax.lax.sort((-fixed, mass), num_keys=1)
        ranked, possible = -negated, ordered > 0
        above = jnp.concatenate([jnp.zeros(1), jnp.cumsum(ordered)[:-1]])
    level = jnp.min(jnp.where(possible & (above <= tail), ranked, jnp.inf))
    tied = jnp.where(fixed == level, mass, 0)
    return level + safe_divide(jnp.sum(tied * (losses - fixed)), jnp.sum(tied))


def excess(losses: Sample, p: Sample, level: Scalar) -> Scalar:
    """`E[max(losses - level, 0)]`, in which an outcome at `level` has no gradient."""
    return jnp.sum(p * jnp.where(losses > level, losses - level, 0))


def log_of(p: Sample) -> Sample:
    return jnp.where(p > 0, jnp.log(jnp.where(p > 0, p, 1)), -jnp.inf)


def power(base: Array, exponent: Scalar) -> Array:
    """`max(base, 0) ** exponent`, with finite gradients at zero."""
    positive = base > 0
    return jnp.where(positive, jnp.exp(exponent * jnp.log(jnp.where(positive, base, 1))), 0)
