"""Which parameters of reverting factors are fitted, and where the search for them starts."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .joint import JointFit, Numbers, Parameters, Sample, maximise, mean_decay, residuals

# A trend is kept if it is this many standard errors from zero. Any other would only add noise.
_CLEAR_TREND = 1.96
# A step's end must remember at least this many standard errors' worth of its start.
_LEAST_MEMORY = 2
# Noises whose correlation matrix has a smaller eigenvalue are one another's copies.
_DEPENDENT = 1e-10

_NO_NOISE = (
    "has no randomness of its own: it is constant, or a copy or a mix of the columns before it or "
    "of the season. Leave it out."
)


class Layout(NamedTuple):
    """Which parameters are fitted. The flags are for each factor."""

    traded: int
    is_basis: bool
    reverts: Bool[np.ndarray, " factors"]
    has_trend: Bool[np.ndarray, " factors"]


def select_and_fit(
    sample: Sample, traded: int, is_basis: bool, names: tuple[str, ...]
) -> tuple[JointFit, Layout, Numbers]:
    """The most likely fit, without any speed below zero or any trend that is unclear.

    It also gives each speed in standard errors, from before any trend was dropped: a choice made on
    the same data would change the law of that score.
    """
    untraded = np.arange(len(names)) >= traded
    layout = Layout(traded, is_basis, untraded, untraded & (not is_basis))
    scores = None
    while True:
        start = _start(sample, layout, names)
        reverts, has_trend = layout.reverts & (start.speed > 0), layout.has_trend
        if (reverts == layout.reverts).all():
            if (fit := maximise(sample, start, list(_directions(start, layout)))) is None:
                raise ValueError(
                    "The likelihood has no clear maximum. Look for outliers or long flat "
                    "stretches in the history, or fit the lognormal model."
                )
            reverts = reverts & (fit.point.speed > 0)
            if scores is None:
                errors = fit.error_of(lambda own: own.speed)
                scores = fit.point.speed / np.where(errors > 0, errors, np.inf)
            if has_trend.any():
                errors = fit.error_of(lambda own: own.curve[:, 0])
                has_trend = np.abs(fit.point.curve[:, 0]) > _CLEAR_TREND * errors
            if (reverts == layout.reverts).all() and (has_trend == layout.has_trend).all():
                return fit, layout, scores
        # Without reversion, a trend is the inflow over again.
        layout = layout._replace(reverts=reverts, has_trend=has_trend & reverts)


def _start(sample: Sample, layout: Layout, names: tuple[str, ...]) -> Parameters:
    """Regressions of each factor on the last date's, which take the typical gap for all."""
    values, terms, gaps = sample
    size, traded, gap = len(names), layout.traded, np.median(gaps)
    speed, weights = np.zeros(size), np.zeros((size, size))
    curve, typical = np.zeros((size, terms.shape[1])), gaps < 2 * gap
    for factor in range(traded, size):
        spreads = values[:, 1:traded] - values[:, :1] if layout.is_basis else values[:, :0]
        own = values[:, factor] - layout.is_basis * values[:, 0]
        if not np.ptp(own) > _DEPENDENT * (np.abs(values[:, factor]).max() + layout.is_basis):
            raise ValueError(f"{names[factor]} {_NO_NOISE}")
        # In these units no regressor is lost to rounding beside the others.
        standard = (own - own.mean()) / own.std()
        shares = np.zeros(spreads.shape[1])
        used = np.arange(terms.shape[1]) >= 1 - layout.has_trend[factor]
        if layout.reverts[factor]:
            before = np.column_stack([standard, spreads, terms[:, used], np.ones(len(own))])[:-1]
            memory, *slopes = np.linalg.lstsq(before[typical], standard[1:][typical])[0]
            _require_memory(memory, typical.sum(), names[factor])
            speed[factor], shares = -math.log(memory) / gap, np.array(slopes[: len(shares)])
            shares = shares * own.std() / (1 - memory)
        if layout.is_basis:
            weights[factor, :traded] = 1 - shares.sum(), *shares
        design = np.column_stack([terms[:, used], np.ones(len(own))])
        curve[factor, used] = np.linalg.lstsq(design, own)[0][:-1]
    point = Parameters(np.zeros(size), speed, speed[:, None] * weights, curve, np.eye(size))
    misses = residuals(sample, point) @ point.uncoupling.T
    spans = gaps[:, None] * mean_decay(speed * gaps[:, None])
    inflow = misses.sum(axis=0) / spans.sum(axis=0)
    shocks = (misses - inflow * spans) / np.sqrt(spans) @ point.coupling.T
    _require_own_noise(shocks, values, names)
    return point._replace(
        inflow=point.coupling @ inflow, covariance=shocks.T @ shocks / len(shocks)
    )


def _require_memory(memory: float, steps: int, name: str) -> None:
    if memory < _LEAST_MEMORY / math.sqrt(steps):
        raise ValueError(
            f"{name} forgets its level from one date to the next, so its speed of reversion "
            "cannot be measured. Give more dates, or more frequent ones."
        )


def _require_own_noise(shocks: Numbers, values: Numbers, names: tuple[str, ...]) -> None:
    sizes = np.linalg.norm(shocks, axis=0)
    units = shocks / np.maximum(sizes, _DEPENDENT * np.abs(values).max(axis=0))
    for count, name in enumerate(names, 1):
        if np.linalg.eigvalsh(units[:, :count].T @ units[:, :count])[0] < _DEPENDENT:
            raise ValueError(f"{name} {_NO_NOISE}")


def _directions(like: Parameters, layout: Layout) -> Iterator[Parameters]:
    """A direction for each free parameter. A basis's weights keep their sum of one."""

    def along(field: str, *entry: int) -> Parameters:
        direction = Parameters(*map(np.zeros_like, like))
        getattr(direction, field)[entry] = 1
        return direction

    size = len(like.speed)
    for factor in range(size):
        yield along("inflow", factor)
        yield from (along("covariance", factor, other) for other in range(factor, size))
        if factor >= layout.traded:
            terms = range(1 - layout.has_trend[factor], like.curve.shape[1])
            yield from (along("curve", factor, term) for term in terms)
        if layout.reverts[factor]:
            faster = along("speed", factor)
            faster.pulls[factor, 0] = layout.is_basis
            yield faster
            for proxy in range(1, layout.traded * layout.is_basis):
                direction = along("pulls", factor, proxy)
                direction.pulls[factor, 0] = -1
                yield direction
