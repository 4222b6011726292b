"""Levenberg-Marquardt steps on the logarithms of all the splines' coefficients at once.

A quote's residual is its miss in half-spreads. The loss grows slowly inside the spread, fast near
its edge, and only logarithmically beyond, so a bad quote pulls less the worse it is. A penalty on
roughness decides what the quotes leave open. The tuning constants are empirical.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool

from ..smile import Column
from .blocks import add_gram, packed, solve_damped
from .dupire import Coefficients, Dupire
from .quotes import Quotes
from .start import Start, first_guess

# The cells of each spline. At the money one is a quarter of a deviation wide.
_CELLS = 32
# The changes in the log-volatility that each cost as much as a quote at the edge of its spread: a
# bend from cell to cell; a slope; a change of that slope from one period to the next; and of the
# level. The level is left nearly free, for weekends and for days with news.
_BEND, _SLOPE, _SLOPE_IN_TIME, _LEVEL_IN_TIME = 0.3, 2.0, 0.5, 3.0
# The local volatility stays within these multiples of the implied one at the money.
_VOL_RANGE = 0.01, 500.0
# The first stages take each spread as at least this share of the time value. Misses of many
# spreads are then no sign of a bad quote, and the loss is nearly convex.
_SLACKS = 0.1, 0.02, 0.005
# A quote is bad if the fit misses its mid by so many half-spreads, which is a whole spread outside
# its own; and by so many times the median miss, in a chain that no surface fits within its spreads.
_BAD_MISS, _BAD_MEDIANS = 3.0, 6.0
# An expiry is set aside whole if at least so many of its quotes are bad, and this share of those
# whose time value exceeds so many half-spreads.
_FEWEST_STALE, _STALE_SHARE, _TELLING = 4, 0.5, 10.0
# How often the bad quotes are chosen anew.
_MOST_ROUNDS = 3
# A stage ends once a step gains less than this share of the loss, or this much in all.
_ROUGH_TOLERANCE, _TOLERANCE, _LEAST_GAIN = 0.05, 0.003, 0.01
_MOST_STEPS = 30
# The first damping, the most, and its factor after a bad and after a good step.
_FIRST_DAMPING, _MOST_DAMPING, _DAMPING_UP, _DAMPING_DOWN = 1.0, 1e9, 8.0, 0.2
# The most that a step moves a log-volatility.
_LONGEST_STEP = 1.0


class Fit(NamedTuple):
    start: Start
    coefficients: Coefficients
    time_values: Column
    is_bad: Bool[np.ndarray, " quotes"]
    # The expiries that were set aside whole.
    is_stale: Bool[np.ndarray, " expiries"]
    converged: bool


def fit_surface(quotes: Quotes) -> Fit:
    """Fit with ever narrower spreads, then set the bad quotes aside and fit without them."""
    start = first_guess(quotes, _CELLS)
    descent = _Descent(quotes, start)
    for slack in _SLACKS:
        descent.run(np.hypot(quotes.half_spread, slack * quotes.mid), _ROUGH_TOLERANCE)
    is_bad, is_stale = np.zeros(len(quotes.mid), bool), np.zeros(len(start.widths), bool)
    converged = descent.run(quotes.half_spread, _TOLERANCE)
    for _ in range(_MOST_ROUNDS):
        found, is_stale = _find_bad(quotes, descent.values, is_stale)
        if (found == is_bad).all():
            break
        is_bad = found
        converged = descent.run(np.where(is_bad, np.inf, quotes.half_spread), _TOLERANCE)
    return Fit(start, np.exp(descent.logs), descent.values, is_bad, is_stale, converged)


def _find_bad(
    quotes: Quotes, values: Column, was_stale: Bool[np.ndarray, " expiries"]
) -> tuple[Bool[np.ndarray, " quotes"], Bool[np.ndarray, " expiries"]]:
    """The quotes to set aside, and the expiries of which all are. The rest of an expiry that is
    mostly bad would drag the volatility of a whole period towards zero."""
    misses = np.abs(values - quotes.mid) / quotes.half_spread
    is_bad = misses > max(_BAD_MISS, _BAD_MEDIANS * np.median(misses))
    # Only a quote with several spreads of time value could have been found too low.
    is_telling = is_bad | (np.maximum(values, quotes.mid) > _TELLING * quotes.half_spread)
    bad, telling = (np.bincount(quotes.expiry, flags) for flags in (is_bad, is_telling))
    is_stale = was_stale | (bad >= np.maximum(_STALE_SHARE * telling, _FEWEST_STALE))
    is_stale &= not is_stale.all()
    return is_bad | is_stale[quotes.expiry], is_stale


class _Descent:
    """The best coefficients so far, as logarithms, and the time values that they give."""

    def __init__(self, quotes: Quotes, start: Start) -> None:
        self.mid, self.dupire = quotes.mid, Dupire(quotes, start.widths, _CELLS)
        self.limits = [np.log(end * start.money_vols)[:, None] for end in _VOL_RANGE]
        self.roughness = _roughness(*start.coefficients.shape)
        self.logs = np.log(start.coefficients)
        self.values = self.dupire.time_values(start.coefficients)

    def run(self, scales: Column, tolerance: float) -> bool:
        """Descend, with misses in units of `scales`, and say whether that came to rest."""
        loss, damping = self._loss(self.logs, self.values, scales), _FIRST_DAMPING
        for _ in range(_MOST_STEPS):
            gradient, hessian = self._normal_equations(scales)
            while True:
                logs = self._step(gradient, hessian, damping)
                values = self.dupire.time_values(np.exp(logs))
                if (gain := loss - self._loss(logs, values, scales)) > 0:
                    break
                damping = max(damping * _DAMPING_UP, _FIRST_DAMPING)
                if damping > _MOST_DAMPING:
                    return True
            self.logs, self.values, loss = logs, values, loss - gain
            damping *= _DAMPING_DOWN
            if gain < max(tolerance * loss, _LEAST_GAIN):
                return True
        return False

    def _loss(self, logs: Coefficients, values: Column, scales: Column) -> float:
        penalty = logs.ravel() @ (self.roughness @ logs.ravel())
        return float(_robust_loss((values - self.mid) / scales)[0].sum() + penalty)

    def _normal_equations(self, scales: Column) -> tuple[np.ndarray, np.ndarray]:
        """Half the gradient of the loss, and half its Hessian as Gauss-Newton takes it."""
        dupire, (periods, knots) = self.dupire, self.logs.shape
        _, pulls, curvatures = _robust_loss((self.values - self.mid) / scales)
        pulls = np.bincount(dupire.point, pulls / scales)
        roots = np.sqrt(np.bincount(dupire.point, curvatures / scales**2))
        gradient, blocks = np.zeros((periods, knots)), np.zeros((periods, periods, knots, knots))
        for points, slopes in zip(dupire.points, dupire.slopes(np.exp(self.logs)), strict=True):
            gradient[: len(slopes)] += np.einsum("p,epk->ek", pulls[points], slopes)
            add_gram(blocks, roots[points, None] * slopes)
        hessian = blocks.swapaxes(1, 2).reshape(self.roughness.shape) + self.roughness
        return gradient.ravel() + self.roughness @ self.logs.ravel(), packed(hessian)

    def _step(self, gradient: np.ndarray, hessian: np.ndarray, damping: float) -> Coefficients:
        step = solve_damped(hessian, damping, -gradient).reshape(self.logs.shape)
        return np.clip(self.logs + step / max(np.abs(step).max() / _LONGEST_STEP, 1), *self.limits)


def _robust_loss(residuals: Column) -> tuple[Column, Column, Column]:
    """`log(1 + r**2 + r**4)`; half its slope; and half its curvature without the logarithm's own,
    which is negative."""
    squares = residuals**2
    inner = 1 + squares + squares**2
    curvature = np.where(squares < 1, 1 + 6 * squares, 5 + 2 * squares)
    return np.log(inner), residuals * (1 + 2 * squares) / inner, curvature / inner


def _roughness(periods: int, knots: int) -> "scipy.sparse.csr_array":
    """The penalty, as a quadratic form in the logarithms of the coefficients."""

    def squared_differences(count: int, order: int) -> np.ndarray:
        differences = np.diff(np.eye(count), order, axis=0)
        return differences.T @ differences

    level, slope, bend = (squared_differences(knots, order) for order in range(3))
    within = bend / _BEND**2 + slope / _SLOPE**2
    between = slope / _SLOPE_IN_TIME**2 + level / _LEVEL_IN_TIME**2
    terms = (np.eye(periods), within), (squared_differences(periods, 1), between)
    return scipy.sparse.csr_array(sum(scipy.sparse.kron(*term, format="csr") for term in terms))
