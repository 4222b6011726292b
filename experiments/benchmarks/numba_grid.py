"""The grid's scheme written by hand for one problem, in threaded Numba: the peer for sweeps.

It knows the model and the claim, so it needs no probing, limiter, checks or third grid.
"""

import numba
import numpy as np


@numba.njit(fastmath=True)
def _bound(side: float, high: float, wing: float, width: float, unit: int, steps: int) -> float:
    low, rate, maturity = 0.15, 0.1, 0.25
    # Even across the butterfly, so that its kinks are nodes, and stretched beyond it.
    offsets = np.arange(-3 * unit, 3 * unit + 1) / unit
    beyond = np.maximum(np.abs(offsets) - 1, 0)
    spots = 100 + wing * offsets + np.sign(offsets) * beyond**3 * (width - 3 * wing) / 8
    values = side * np.maximum(wing - np.abs(spots - 100), 0)
    size = len(spots)
    older, past, upper, rest = values.copy(), np.empty(size), np.zeros(size), np.zeros(size)
    left, right = spots[1:-1] - spots[:-2], spots[2:] - spots[1:-1]
    down, up = spots[1:-1] / (left * (left + right)), spots[1:-1] / (right * (left + right))
    for step in range(steps):
        ratio = (2 * step + 1) / (2 * step - 1) if step else 0.0
        weight = maturity * (2 * step + 1) / steps**2 * (1 + ratio) / (1 + 2 * ratio)
        for i in range(size):
            change = values[i] - older[i]
            older[i] = values[i]
            past[i] = values[i] + ratio**2 / (1 + 2 * ratio) * change
            values[i] += min(ratio, 1.0) * change
        for _ in range(2):
            for i in range(1, size - 1):
                j = i - 1
                convex = (
                    down[j] * (values[j] - values[i]) + up[j] * (values[i + 1] - values[i]) >= 0
                )
                variance = (high if convex else low) ** 2 * spots[i]
                below = weight * down[j] * (variance - rate * right[j])
                above = weight * up[j] * (variance + rate * left[j])
                inverse = 1 / (1 + below + above + weight * rate - below * upper[j])
                upper[i], rest[i] = above * inverse, (past[i] + below * rest[j]) * inverse
            for i in range(size - 2, 0, -1):
                values[i] = rest[i] + upper[i] * values[i + 1]
    return side * values[size // 2]


@numba.njit(parallel=True)
def butterflies(
    highs: np.ndarray, wings: np.ndarray, nodes: int, steps: int, width: float = 75.0
) -> np.ndarray:
    """Both bounds for volatilities from 0.15 to `highs`.

    `nodes` is a multiple of 12, and they reach `width` to either side of the spot.
    """
    bounds = np.empty((len(highs), 2))
    for case in numba.prange(len(highs)):
        for column in range(2):
            terms = 2.0 * column - 1, highs[case], wings[case], width
            coarse = _bound(*terms, nodes // 12, steps // 2)
            bounds[case, column] = (4 * _bound(*terms, nodes // 6, steps) - coarse) / 3
    return bounds
