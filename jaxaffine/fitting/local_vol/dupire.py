"""Dupire's forward equation, which prices every strike and expiry in one sweep.

A call on a forward of one, as a function of its strike k, solves `dC/dT = vol**2 k**2 C'' / 2`.
The splines move with the forward, so within a period the right side is one tridiagonal matrix A,
and the period is `exp(length * A)`. That is taken as a polynomial in one resolvent,
`R = inv(1 - pole * length * A)`, so a period needs one factorisation and has no time steps.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from jaxtyping import Float

from ...models.vol_surface import coordinate, spline_weights
from ..smile import Column
from .blocks import product
from .quotes import Quotes

Coefficients: TypeAlias = Float[np.ndarray, "expiries knots"]

# The ends of the grid, in log-moneyness. An end moves no price by more than exp(-this) of its
# own time value there, whatever the volatility.
_REACH = 14.0
# The spacing of the nodes, as a share of their distance from the forward: for the Jacobian; and
# for prices, which are extrapolated from that spacing and half of it.
_JACOBIAN_SPACING, _PRICE_SPACING = 0.12, 0.04
# The degrees of the polynomial. It misses the exponential by 3e-5 and by 1e-7 at most. A lower
# one gets the signs of the far wings' slopes wrong, and the fit stalls.
_JACOBIAN_DEGREE, _PRICE_DEGREE = 10, 16
# The nodes through which a price is interpolated.
_POINTS = 6


class Dupire:
    """The time values of some quotes as a function of the splines' coefficients."""

    def __init__(self, quotes: Quotes, widths: Float[np.ndarray, " expiries"], cells: int) -> None:
        self.lengths = quotes.expiries.lengths
        # A call and a put at one strike are one point. The points are in the order of expiry.
        pairs = np.stack([quotes.expiry, quotes.log_moneyness])
        (expiry, logs), point = np.unique(pairs, axis=1, return_inverse=True)
        self.point = point.ravel()
        self.points = [np.flatnonzero(expiry == each) for each in range(len(widths))]
        strikes = [logs[own] for own in self.points]
        reach = max(_REACH, 2 * np.abs(quotes.log_moneyness).max())
        spacings = _JACOBIAN_SPACING, _PRICE_SPACING, _PRICE_SPACING / 2
        self.rough, self.coarse, self.fine = (
            _Grid.of(spacing, reach, widths, cells, strikes) for spacing in spacings
        )

    def time_values(self, coefficients: Coefficients) -> Column:
        """By Richardson's extrapolation from two grids."""
        coarse, fine = (self._on(grid, coefficients) for grid in (self.coarse, self.fine))
        return np.maximum(fine + (fine - coarse) / 3, 0)[self.point]

    def _on(self, grid: "_Grid", coefficients: Coefficients) -> Float[np.ndarray, " points"]:
        weights, pole = _polynomial(_PRICE_DEGREE)
        found, values = [], np.zeros(len(grid.mass))
        for period, length in enumerate(self.lengths):
            vols = grid.bases[period] @ coefficients[period]
            resolvent = _Resolvent.of(grid, vols, pole * length)
            values = np.einsum("k,kn", weights, resolvent.powers(values, len(weights)))
            found.append(grid.readers[period].time_values(values))
        return np.concatenate(found)

    def slopes(
        self, coefficients: Coefficients
    ) -> Iterator[Float[np.ndarray, "periods points knots"]]:
        """For each expiry: the derivatives of its points in the logarithms of all coefficients
        up to it. They only steer the fit, so they may be rough."""
        grid, (weights, pole) = self.rough, _polynomial(_JACOBIAN_DEGREE)
        values = np.zeros(len(grid.mass))
        slopes = np.zeros((0, len(values), coefficients.shape[1]))
        for period, length in enumerate(self.lengths):
            parts = grid.bases[period].toarray() * coefficients[period]
            vols = parts.sum(axis=1)
            resolvent = _Resolvent.of(grid, vols, pole * length)
            powers = resolvent.powers(values, len(weights))
            relative = 2 * parts / vols[:, None]
            own, power = np.zeros(relative.shape), np.zeros(relative.shape, order="F")
            for weight, change in zip(weights, np.diff([values, *powers], axis=0), strict=True):
                # A solve changes the values by `pole * length * A` of its result, and A is
                # proportional to the variance.
                power += change[:, None] * relative
                power = resolvent.solve(power)
                own += weight * power
            slopes = np.concatenate([product(resolvent.polynomial(weights), slopes), own[None]])
            values = np.einsum("k,kn", weights, powers)
            yield np.stack([grid.readers[period].weights @ each for each in slopes])


class _Reader(NamedTuple):
    """Lagrange interpolation from the nodes to the strikes of one expiry."""

    # A row for each strike, and a column for each node.
    weights: "scipy.sparse.csr_array"
    # The call is smooth, and its time value is not. This is what the kink between them adds.
    offsets: Float[np.ndarray, " strikes"]

    @staticmethod
    def of(logs: Float[np.ndarray, " nodes"], strikes: Float[np.ndarray, " strikes"]) -> "_Reader":
        first = np.clip(np.searchsorted(logs, strikes) - _POINTS // 2, 0, len(logs) - _POINTS)
        near, own = logs[first[:, None] + np.arange(_POINTS)], np.eye(_POINTS, dtype=bool)
        gaps = np.where(own, 1, near[:, :, None] - near[:, None])
        weights = np.where(own, 1, (strikes[:, None] - near)[:, None] / gaps).prod(axis=2)
        gains = np.maximum(np.where(strikes < 0, 1, -1)[:, None] * np.expm1(near), 0)
        return _Reader(_banded(first, weights, len(logs)), (weights * gains).sum(axis=1))

    def time_values(self, values: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " strikes"]:
        return self.weights @ values + self.offsets


class _Grid(NamedTuple):
    """Strikes that gather at the forward, which is the middle one. The two ends are left out, since
    the time value is held at zero there."""

    # The reciprocals of the gaps between strikes, and each strike's cell over its square.
    couplings: Float[np.ndarray, " gaps"]
    mass: Float[np.ndarray, " nodes"]
    # For each period, the B-splines at the nodes, and how its quotes are read.
    bases: "list[scipy.sparse.csr_array]"
    readers: list[_Reader]

    @staticmethod
    def of(
        spacing: float, reach: float, widths: np.ndarray, cells: int, strikes: list[np.ndarray]
    ) -> "_Grid":
        core = widths.min() / 4
        # A whole number of the widest spacing, so that the grids nest.
        end = _JACOBIAN_SPACING * np.ceil(np.arcsinh(reach / core) / _JACOBIAN_SPACING)
        half = round(end / spacing)
        logs = core * np.sinh(spacing * np.arange(-half, half + 1))
        gaps, inner = np.diff(np.exp(logs)), np.exp(logs[1:-1])
        bases = [basis(coordinate(inner, width), cells) for width in widths]
        readers = [_Reader.of(logs[1:-1], own) for own in strikes]
        return _Grid(1 / gaps, (gaps[1:] + gaps[:-1]) / inner**2, bases, readers)


class _Resolvent(NamedTuple):
    """`inv(1 - duration * A)`, factorised. Times `mass` the matrix is symmetric and definite."""

    mass: Float[np.ndarray, " nodes"]
    diagonal: Float[np.ndarray, " nodes"]
    beside: Float[np.ndarray, " gaps"]

    @staticmethod
    def of(grid: _Grid, vols: Float[np.ndarray, " nodes"], duration: float) -> "_Resolvent":
        mass, couplings = grid.mass / (duration * vols**2), grid.couplings
        factors = scipy.linalg.lapack.dpttrf(
            mass + couplings[1:] + couplings[:-1], -couplings[1:-1]
        )
        return _Resolvent(mass, *factors[:2])

    def solve(self, columns: Float[np.ndarray, "nodes n"]) -> Float[np.ndarray, "nodes n"]:
        """It overwrites its argument."""
        columns *= self.mass[:, None]
        return scipy.linalg.lapack.dpttrs(self.diagonal, self.beside, columns, overwrite_b=True)[0]

    def polynomial(self, weights: Float[np.ndarray, " degree"]) -> Float[np.ndarray, "nodes nodes"]:
        """The period's whole matrix, by Horner's rule."""
        total, diagonal = (
            np.zeros((len(self.mass),) * 2, order="F"),
            np.diag_indices(len(self.mass)),
        )
        for weight in weights[::-1]:
            total[diagonal] += weight
            total = self.solve(total)
        return total

    def powers(self, values: Float[np.ndarray, " nodes"], count: int) -> np.ndarray:
        """The time values after each of `count` solves. The payoff's kink is a source of one."""
        found = np.empty((count, len(values)))
        for power in range(count):
            right = self.mass * values
            right[len(right) // 2] += 1
            found[power] = values = scipy.linalg.lapack.dpttrs(self.diagonal, self.beside, right)[0]
        return found


def basis(places: Float[np.ndarray, " n"], cells: int) -> "scipy.sparse.csr_array":
    """A row of all the B-splines for each of these places in the surface's coordinate."""
    place = (places + 1) * (cells / 2)
    cell = np.clip(place.astype(int), 0, cells - 1)
    return _banded(cell, np.stack(spline_weights(place - cell), axis=1), cells + 3)


def _banded(
    first: np.ndarray, entries: Float[np.ndarray, "rows band"], columns: int
) -> "scipy.sparse.csr_array":
    """The matrix whose rows hold these entries from their `first` column on."""
    rows, band = entries.shape
    places = (first[:, None] + np.arange(band)).ravel()
    return scipy.sparse.csr_array(
        (entries.ravel(), places, band * np.arange(rows + 1)), shape=(rows, columns)
    )


@functools.cache
def _polynomial(degree: int) -> tuple[Float[np.ndarray, " degree"], float]:
    """The weights w and the pole p with `exp(-x) = sum(w[k] / (1 + p * x) ** (k + 1))` for all
    x >= 0, nearly. They interpolate at Chebyshev's points, whose ends make both limits exact."""
    pole = 2**0.5 / degree
    points = (1 + np.cos(np.pi * np.arange(degree) / degree)) / 2
    powers = points[:, None] ** np.arange(1, degree + 1)
    return np.linalg.solve(powers, np.exp((1 - 1 / points) / pole)), pole
