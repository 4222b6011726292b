"""Where and when each contract gains from volatility: a rough guide to which risks offset.

To first order, the spread of a claim's bounds is the integral of its absolute gamma over time and
price, weighted by the chance of being there. So it is proportional to the 1-norm of these vectors,
which add over a portfolio. They only choose the groups, and no bound depends on their accuracy.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float

from .terms import OPEN, Terms, payments_of

# A lattice of prices that is closest at the spot, with periods that are shortest today.
_PERIODS, _NODES = 16, 49
# It reaches so many standard deviations, and its outer cells are cosh of this times its inner ones.
_WIDTH, _STRETCH = 3.5, 2.0
# A lattice needs some extent, even if the set has no volatility or all trades end today.
_LEAST_DEVIATION = 1e-3


def exposures(
    contracts: Sequence[Terms], spot: float, vol: float
) -> Float[np.ndarray, "contracts cells"]:
    """The gamma of one unit in each cell of the lattice, times the chance that it is alive there.
    The price has no drift, and a barrier is watched once a period."""
    horizon = max(terms.maturity for terms in contracts) or 1.0
    deviation = max(vol * np.sqrt(horizon), _LEAST_DEVIATION)
    places = np.sinh(np.linspace(-_STRETCH, _STRETCH, _NODES)) / np.sinh(_STRETCH)
    prices = spot * np.exp(_WIDTH * deviation * places)
    shares = np.linspace(0, 1, _PERIODS + 1) ** 2
    generator = deviation**2 * _half_gamma(prices)
    moves = [scipy.linalg.expm(length * generator) for length in np.diff(shares)]

    legs = [(i, *leg) for i, terms in enumerate(contracts) for leg in payments_of(terms, 1).items()]
    owners, gates, payments = zip(*legs, strict=True)
    lower, upper = np.array([(gate or OPEN)[:2] for gate in gates]).T[..., None]
    alive = (lower < prices) & (prices < upper)
    date, strike, side, bend, jump, slope, cash = np.array(payments).T[..., None]
    gain = side * (prices - strike)
    paid = bend * np.maximum(gain, 0) + jump * (gain > 0) + slope * (prices - strike) + cash
    last_period = np.maximum(np.searchsorted(shares, date / horizon) - 1, 0)

    chances = [alive * (np.arange(_NODES) == _NODES // 2)]
    for move in moves:
        chances.append(alive * (chances[-1] @ move))
    values, cells = np.zeros_like(paid), np.zeros((len(contracts), _PERIODS, _NODES))
    for period in reversed(range(_PERIODS)):
        later = alive * np.where(last_period == period, paid, values)
        values = later @ moves[period].T
        chance = (chances[period] + chances[period + 1]) / 2
        np.add.at(cells[:, period], np.array(owners), chance * (values - later))
    return cells.reshape(len(contracts), -1)


def _half_gamma(prices: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "nodes nodes"]:
    """Central differences for S^2 V'' / 2, which is zero at the ends."""
    gaps = np.diff(prices)
    scale = prices[1:-1] ** 2 / (gaps[:-1] + gaps[1:])
    jumps = np.diag(np.append(scale / gaps[:-1], 0), -1) + np.diag(
        np.append(0, scale / gaps[1:]), 1
    )
    return jumps - np.diag(jumps.sum(axis=1))
