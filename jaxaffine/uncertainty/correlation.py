"""Correlations: one number for all pairs or a matrix, known or between two ends."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..core.inputs import Matrix, as_array
from ..core.numerics import epsilon
from ..core.status import Check, require
from .correlation_center import LEAST_MARGIN, center_of
from .correlation_three import holds_valid
from .ellipsoid import covariance_checks
from .interval import Interval

# Up to this many assets, all the corners that could make a box invalid are tried.
_MOST_ENUMERATED = 10
_EMPTY = (
    "The interval of corr holds no valid correlation matrix: none between its ends is positive "
    "semi-definite. Widen it towards zero."
)


def as_correlation(corr: Any, size: int, *, uncertain: bool) -> Any:
    if isinstance(corr, Interval):
        corr = corr.low, corr.high
    if isinstance(corr, tuple):
        if not uncertain or len(corr) != 2:
            raise TypeError(
                "corr must be a number or a matrix (a list of lists)"
                + (", or a (low, high) pair of them." if uncertain else ", not a tuple.")
            )
        low, high = (as_correlation(end, size, uncertain=False) for end in corr)
        if np.ndim(low) != np.ndim(high):
            low, high = (full_correlation(end, size) for end in (low, high))
        return Interval(low, high)
    corr = as_array(corr, "corr")
    if corr.shape not in ((), (size, size)):
        raise ValueError(
            f"corr must be one number or a {size} by {size} matrix; got shape {corr.shape}. "
            "An interval is written as the tuple (low, high)."
        )
    return corr


def full_correlation(corr: Any, size: int) -> Matrix:
    return corr if corr.ndim else jnp.where(jnp.eye(size, dtype=bool), 1, corr)


def correlation_checks(corr: Array | Interval, size: int) -> list[Check]:
    """Check that the set is one of correlation matrices, once a box is cut to its valid ones."""
    low, high = (corr.low, corr.high) if isinstance(corr, Interval) else (corr, corr)
    ends = jnp.stack([low, high])
    slack = 32 * size * epsilon()
    checks = [require(jnp.abs(ends) <= 1 + slack, "corr must lie in [-1, 1].", ends)]
    if not low.ndim:
        floor = -1 / max(size - 1, 1)
        message = (
            f"{size} assets cannot all have a correlation below {floor:.4g}: the matrix would "
            "not be positive semi-definite. Raise corr."
        )
        if isinstance(corr, Interval):
            message += " Or give the ends as matrices, so that each pair varies on its own."
        return [*checks, require(low >= floor - slack, message, low)]
    diagonal = jnp.diagonal(ends, axis1=1, axis2=2)
    checks.append(
        require(jnp.abs(diagonal - 1) < 1e-5, "corr needs ones on its diagonal.", diagonal)
    )
    if not isinstance(corr, Interval):
        return [*checks, *covariance_checks(low, "corr")]
    mirrored = jnp.swapaxes(ends, 1, 2)
    is_symmetric = jnp.abs(ends - mirrored) <= 1e-5
    checks.append(require(is_symmetric, "corr must be symmetric.", ends, mirrored))
    if size <= 3:
        return [*checks, require(holds_valid(corr), _EMPTY)] if size == 3 else checks
    center = center_of(corr)
    detail = "Each has an eigenvalue of {:.3g} or less."
    thin = (
        "The interval of corr holds no valid correlation matrix, or only ones that are nearly "
        f"singular (with an eigenvalue under {LEAST_MARGIN:g}), so it cannot be cut to them. Widen "
        "it towards zero."
    )
    return [
        *checks,
        require(center.ceiling >= -slack, _EMPTY, center.ceiling, detail=detail),
        require((center.margin >= LEAST_MARGIN) | _is_all_valid(corr, slack), thin),
    ]


def _is_all_valid(box: Interval, slack: float) -> Bool[Array, ""]:
    """Whether the box is sure to need no cut."""
    middle, radius = (box.high + box.low) / 2, (box.high - box.low) / 2
    if len(middle) > _MOST_ENUMERATED:
        return jnp.linalg.eigvalsh(middle)[0] - jnp.linalg.eigvalsh(radius)[-1] >= -slack
    # For any x, x' C x is least at the vertex made from the signs of x, so these decide.
    signs = np.array([(1, *s) for s in itertools.product([1, -1], repeat=len(middle) - 1)])
    vertices = jax.vmap(lambda sign: middle - jnp.outer(sign, sign) * radius)(signs)
    return jnp.linalg.eigvalsh(vertices).min() >= -slack
