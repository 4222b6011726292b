"""What quotes say about a model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...core.numerics import epsilon
from ...models import AbstractModel
from .aims import Match, Priced
from .chart import Chart, Point
from .descent import linearise


class History(eqx.Module):
    """The best loss and parameters after each step. The last entry is repeated to `max_steps`.

    `stage` 0 matches the quotes. An enclosure goes on to others, each with a loss of its own.
    """

    loss: Float[Array, " max_steps"]
    estimates: dict[str, Float[Array, " max_steps"]]
    stage: Int[Array, " max_steps"]


class Calibration(eqx.Module):
    """A set of models fitted to quotes. `calibrate` returns one.

    Attributes:
        model: The set, ready for `price`.
        state: The state, with its free parts fitted.
        converged: Whether the loss is at a local minimum, and the share asked for is enclosed.
            It does not say that the fit is good; `error` does.
        estimates: Each free number, under a name such as "vol.low".
        standard_errors: Theirs, were the residuals independent noise.
        undetermined: Whether the quotes fail to pin each down: two standard errors exceed its size.
        residuals: For each quote, on the last axis, lower bound less bid and upper bound less ask.
        error: The weighted root mean square of the residuals; for a single model, about the mid.
        inside: For each quote, whether its bid and its ask both lie within the bounds.
        share: The share of the quotes with a weight that do.
        steps: How many points were priced.
        history: The `loss`, the `estimates` and the `stage` after each step.
        status: A `Status`, which is not OK if the start or the quotes were invalid.

    >>> calls = ja.Call([90, 100, 110], 1)
    >>> bid, ask = [10.7, 4.0, 0.95], [13.6, 8.0, 4.3]
    >>> fit = ja.calibrate(ja.BlackScholes(vol=(1, 2)), calls, 100, bid=bid, ask=ask, free=["vol"])
    >>> print(f"{fit.estimates['vol.high']:.4f} +- {fit.standard_errors['vol.high']:.4f}")
    0.2005 +- 0.0002
    """

    model: AbstractModel
    state: Float[Array, "..."]
    converged: Bool[Array, ""]
    estimates: dict[str, Float[Array, ""]]
    standard_errors: dict[str, Float[Array, ""]]
    undetermined: dict[str, Bool[Array, ""]]
    residuals: Any
    error: Float[Array, ""]
    inside: Any
    share: Float[Array, ""]
    steps: Int[Array, ""]
    history: History
    status: Int[Array, ""]


def precision(match: Match, best: Priced, chart: Chart) -> tuple[Point, Bool[Array, " free"]]:
    """The standard error of each free number, and whether it is too large to pin it down."""
    targets, size = match.targets, len(best.point)
    residuals, jacobian = linearise(match, best)
    count = targets.used.sum() * (1 if match.single else 2)
    # Even a perfect fit says nothing below the method's error, or a quote's last digits.
    blur = best.errors + max(1e-8, 16 * epsilon()) * jnp.abs(targets.prices)
    variance = jnp.maximum(
        jnp.sum(residuals**2) / jnp.maximum(count - size, 1),
        jnp.sum((blur * targets.factors) ** 2) / 2 / count,
    )
    padded = jnp.vstack([jacobian, jnp.zeros((size, size))])
    _, strengths, directions = jnp.linalg.svd(padded, full_matrices=False)
    strengths = jnp.maximum(strengths, epsilon() * (strengths[0] + epsilon()))
    loadings = jax.jacfwd(chart.values)(best.point) @ directions.T / strengths
    errors = jnp.sqrt(variance) * jnp.linalg.norm(loadings, axis=1)
    sizes = jnp.maximum(jnp.abs(chart.values(best.point)), chart.scales / 10)
    return errors, ~(2 * errors <= sizes)
