"""The exact likelihood of correlated Brownian and Ornstein-Uhlenbeck factors, and its maximum.

With a curve s(t) that is linear in its terms, and `y = u - s`, the factors follow

    dy = (inflow + pulls @ y - speed * y) dt + noise.

Only factors of speed zero pull others. So `y - weights @ y`, with `weights = pulls / speed`, are
Ornstein-Uhlenbeck processes whose drifts are uncoupled, and a step of any length is normal.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Inexact

Numbers: TypeAlias = Inexact[np.ndarray, "..."]

# Scoring gains digits fast from a regression's start, so one that needs more has no maximum.
_MOST_ITERATIONS, _MOST_HALVINGS = 100, 30
# A step that promises less log-likelihood is under a thousandth of a standard error.
_NEGLIGIBLE_GAIN = 1e-7
# The imaginary step of a complex-step derivative, which subtracts nothing and so may be tiny.
_IMAGINARY = 1e-30
# Gaps that agree to so many decimals of a year, about a second, share one covariance.
_GAP_DECIMALS = 8


class Parameters(NamedTuple):
    """The law of the factors. Only the upper triangle of `covariance` is read.

    The drift is linear in these, as it would not be in the weights, so scoring converges fast.
    """

    inflow: Numbers
    speed: Numbers
    pulls: Numbers
    curve: Numbers
    covariance: Numbers

    @property
    def weights(self) -> Numbers:
        return self.pulls / np.where(self.speed == 0, 1, self.speed)[:, None]

    @property
    def uncoupling(self) -> Numbers:
        """The matrix that takes the factors to those whose drifts are uncoupled."""
        return np.eye(len(self.speed)) - self.weights

    @property
    def coupling(self) -> Numbers:
        """Its inverse."""
        return np.eye(len(self.speed)) + self.weights

    @property
    def full_covariance(self) -> Numbers:
        return np.triu(self.covariance) + np.triu(self.covariance, 1).T


class Sample(NamedTuple):
    """The observed u, the terms of the curve on the same dates, and the years between them."""

    values: Float[np.ndarray, "dates factors"]
    terms: Float[np.ndarray, "dates terms"]
    gaps: Float[np.ndarray, " steps"]


class JointFit(NamedTuple):
    """The most likely parameters. `axes` are uncorrelated moves of one standard error."""

    point: Parameters
    axes: list[Parameters]

    def error_of(self, function: Callable[[Parameters], Numbers]) -> Float[np.ndarray, "..."]:
        """The standard error of an analytic function of the parameters, by the delta method."""
        moved = (function(_moved(self.point, axis, 1j * _IMAGINARY)) for axis in self.axes)
        return np.sqrt(sum((np.imag(each) / _IMAGINARY) ** 2 for each in moved))


def maximise(sample: Sample, start: Parameters, directions: list[Parameters]) -> JointFit | None:
    """Fisher's scoring from `start`, along these directions. `None` if it does not converge."""
    steps = _Steps(sample)
    point, cost = start, steps.cost(start)
    for _ in range(_MOST_ITERATIONS if np.isfinite(cost) else 0):
        design, misses = steps.linearised(point, directions)
        scales = np.linalg.norm(design, axis=0)
        left, singular, right = np.linalg.svd(design / scales, full_matrices=False)
        axes, scores = right / singular[:, None] / scales, misses @ left
        if scores @ scores / 2 < _NEGLIGIBLE_GAIN:
            return JointFit(point, [_combined(axis, directions) for axis in axes])
        move = _combined(scores @ axes, directions)
        trials = (_moved(point, move, 0.5**halvings) for halvings in range(_MOST_HALVINGS))
        better = next((trial for trial in trials if steps.cost(trial) < cost), None)
        if better is None:
            return None
        point, cost = better, steps.cost(better)
    return None


def residuals(sample: Sample, point: Parameters) -> Inexact[np.ndarray, "steps factors"]:
    """How far each step ended from its mean."""
    own = (sample.values - sample.terms @ point.curve.T) @ point.uncoupling.T
    decays = point.speed * sample.gaps[:, None]
    inflows = point.uncoupling @ point.inflow * sample.gaps[:, None] * mean_decay(decays)
    return (own[1:] - np.exp(-decays) * own[:-1] - inflows) @ point.coupling.T


class _Steps:
    """A sample's steps, grouped by their length."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        _, first, self.group, self.counts = np.unique(
            sample.gaps.round(_GAP_DECIMALS), True, True, True
        )
        self.lengths = sample.gaps[first, None, None]

    def covariances(self, point: Parameters) -> Inexact[np.ndarray, "groups factors factors"]:
        decays = np.add.outer(point.speed, point.speed) * self.lengths
        uncoupled = point.uncoupling @ point.full_covariance @ point.uncoupling.T
        return point.coupling @ (uncoupled * self.lengths * mean_decay(decays)) @ point.coupling.T

    def cost(self, point: Parameters) -> float:
        """Minus the log-likelihood, up to a constant. It is infinite where there is no density."""
        with np.errstate(all="ignore"):
            try:
                roots = np.linalg.cholesky(self.covariances(point))
            except np.linalg.LinAlgError:
                return np.inf
            shocks = self._whitened(np.linalg.inv(roots), residuals(self.sample, point))
            logs = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
            return float(np.nan_to_num(self.counts @ logs + np.sum(shocks**2) / 2, nan=np.inf))

    def linearised(
        self, point: Parameters, directions: list[Parameters]
    ) -> tuple[Numbers, Numbers]:
        """A regression whose normal equations hold Fisher's information and the score. Its rows
        are the steps' means and the groups' covariances, in standard errors."""
        inverses = np.linalg.inv(np.linalg.cholesky(self.covariances(point)))
        weights = np.sqrt(self.counts / 2)[:, None, None]

        def column(direction: Parameters) -> Numbers:
            moved = _moved(point, direction, 1j * _IMAGINARY)
            means = -self._whitened(inverses, np.imag(residuals(self.sample, moved)))
            spreads = inverses @ np.imag(self.covariances(moved)) @ inverses.swapaxes(1, 2)
            return np.append(means, weights * spreads) / _IMAGINARY

        shocks = self._whitened(inverses, residuals(self.sample, point))
        squares = np.zeros_like(inverses)
        np.add.at(squares, self.group, shocks[:, :, None] * shocks[:, None])
        excess = squares / self.counts[:, None, None] - np.eye(shocks.shape[1])
        return np.column_stack(list(map(column, directions))), np.append(shocks, weights * excess)

    def _whitened(self, inverses: Numbers, misses: Numbers) -> Numbers:
        return np.einsum("sij,sj->si", inverses[self.group], misses)


def mean_decay(x: Numbers) -> Numbers:
    """`(1 - exp(-x)) / x`, for complex numbers too."""
    return np.where(x == 0, 1, -np.expm1(-x) / np.where(x == 0, 1, x))


def _moved(point: Parameters, direction: Parameters, length: complex) -> Parameters:
    return Parameters(*(own + length * move for own, move in zip(point, direction, strict=True)))


def _combined(shares: Numbers, directions: list[Parameters]) -> Parameters:
    return Parameters(*(np.tensordot(shares, each, 1) for each in zip(*directions, strict=True)))
