"""Any payoff on a normal or lognormal factor, by quadrature against its density."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.derivatives import with_derivative_of
from ...core.inputs import Scalar
from ...core.numerics import differentiable_once, frozen, safe_sqrt, with_tangent
from ...problem import AbstractLeg, Native
from ...problem.leg import Bracket
from ..kinks import search_kinks
from .quadrature import panel_rules

# Enough that a jump which the search misses costs under a thousandth of its height.
_PANELS = 512
# The range, in standard deviations, holds the weight of any payoff that grows like this power of a
# lognormal factor, or of the exponential of a standard normal one.
_DEVIATIONS, _POWER = 8.5, 6
# A derivative in a threshold spreads the jump over this share of a standard deviation.
_BLUR = 0.01
# The share of the integral in the outermost panels from which it counts as divergent.
_ESCAPES = 1e-7
# The outermost panels are those within this many standard deviations of the range's ends.
_RIM = 1 / 2
# The levels at which the payoff is searched for kinks: about 100 to a standard deviation.
_SEARCHED = 2001
# Keeps the quadrature finite where the variance is zero, and its result is not used.
_STAND_IN_VARIANCE = 0.01

_ONCE = (
    "A second derivative in a number of the payoff itself would miss the movement of its kinks. "
    "Take a finite difference of jax.grad. Those in the model, the state and the maturity work."
)


def expected_payoff(
    leg: AbstractLeg, native: Native, forward: Scalar, variance: Scalar, *, is_log: bool
) -> Bracket:
    """`forward` is the factor's mean, and `variance` its own or, if `is_log`, its logarithm's.

    The nodes stay put and the density moves, so derivatives in both are right to any order, however
    rough the payoff. The value is infinite if the integral diverges.
    """
    # The date acts through the forward and the variance alone.
    leg = differentiable_once(leg.with_dates(frozen(leg.dates)), _ONCE)
    is_random = variance > 0
    deviation = safe_sqrt(jnp.where(is_random, variance, _STAND_IN_VARIANCE))
    mean = jnp.log(forward) - deviation**2 / 2 if is_log else forward
    center, unit = frozen((mean, deviation))

    def level(score: Array | float) -> Array:
        return jnp.exp(center + unit * score) if is_log else center + unit * score

    def paid(level: Scalar) -> Scalar:
        return leg.amounts(native(level[None]), None)[0]

    end = _DEVIATIONS + _POWER * (unit if is_log else 1)
    fixed = frozen(leg)
    kinks = search_kinks(
        lambda x: fixed.amounts(native(x[None]), None)[0],
        level(end * jnp.linspace(-1, 1, _SEARCHED)),
    )
    kinks = jnp.log(kinks.levels) if is_log else kinks.levels
    kinks = jnp.nan_to_num((kinks - center) / unit, nan=-end)
    # A panel ends on each kink, and at both ends of the ramp around it.
    ramps = (kinks + _BLUR / 2 * np.array([[-1], [0], [1]], kinks.dtype)).ravel()
    edges = jnp.sort(jnp.append(end * jnp.linspace(-1, 1, _PANELS + 1), jnp.maximum(ramps, -end)))
    scores, weights = panel_rules(edges)

    levels = level(scores.ravel())
    widths = _BLUR * unit * (levels if is_log else jnp.ones_like(levels))
    amounts = with_derivative_of(_blurred, _sharp, leg, native, levels, widths)
    # The density integrates to one, so a constant can stay out of the sum and its rounding.
    typical = frozen(paid(level(0.0)))
    moved = (center - mean + unit * scores) / deviation
    density = jnp.exp(-(moved**2) / 2) * unit / (deviation * math.sqrt(2 * math.pi))
    parts = jnp.sum(weights * density * (amounts.reshape(scores.shape) - typical), axis=-1)

    sizes = jnp.abs(frozen(parts[0]))
    outermost = jnp.where(jnp.abs(scores[:, 0]) > end - _RIM, sizes, 0).sum()
    value = jnp.where(outermost > _ESCAPES * sizes.sum(), jnp.inf, typical + parts[0].sum())
    gaps = parts[1] - parts[0]
    error = jnp.sum(frozen(jnp.sign(gaps)) * gaps)
    spread = variance * forward**2 if is_log else variance
    certain = paid(forward) + spread / 2 * frozen(jax.hessian(paid)(frozen(forward)))
    return jnp.where(is_random, jnp.stack([value, value + error]), certain)


def _sharp(leg: AbstractLeg, native: Native, levels: Array, _: Array) -> Float[Array, " nodes"]:
    return jax.vmap(lambda level: leg.amounts(native(level), None)[0])(levels[:, None])


def _blurred(leg: AbstractLeg, native: Native, levels: Array, widths: Array) -> Array:
    ramped = jax.vmap(lambda *own: leg.amounts(*map(native, own))[0])(
        levels[:, None], widths[:, None]
    )
    return with_tangent(_sharp(leg, native, levels, widths), ramped)
