"""Correlations: one number for all pairs or a matrix, known or between two ends."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.inputs import Matrix, as_array
from ..core.numerics import epsilon
from ..core.status import Check, require
from .ellipsoid import covariance_checks
from .interval import Interval

_MOST_ENUMERATED = 10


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
    """Check that every matrix in the set is a correlation matrix."""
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
        return [*checks, require(low >= floor - slack, message, low)]
    diagonal = jnp.diagonal(ends, axis1=1, axis2=2)
    checks.append(
        require(jnp.abs(diagonal - 1) < 1e-5, "corr needs ones on its diagonal.", diagonal)
    )
    checks += covariance_checks(low, "corr")
    if not isinstance(corr, Interval):
        return checks
    middle, radius = (high + low) / 2, (high - low) / 2
    if size <= _MOST_ENUMERATED:
        # For any x, x' C x is least at the vertex made from the signs of x, so these decide.
        signs = np.array([(1, *s) for s in itertools.product([1, -1], repeat=size - 1)])
        vertices = jax.vmap(lambda sign: middle - jnp.outer(sign, sign) * radius)(signs)
        lowest, verb = jnp.linalg.eigvalsh(vertices).min(), "admits"
    else:
        lowest, verb = jnp.linalg.eigvalsh(middle)[0] - jnp.linalg.eigvalsh(radius)[-1], "may admit"
    message = f"The interval of corr {verb} a matrix that is not positive semi-definite; narrow it."
    valid = require(lowest >= -slack, message, lowest, detail="Its lowest eigenvalue is {:.6g}.")
    return [*checks, *covariance_checks(high, "corr"), valid]
