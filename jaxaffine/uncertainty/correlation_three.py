"""The best valid correlations of three assets in a box, in closed form.

A triple lists one number for each pair: the pair that leaves out the first asset, the second and
the third. Triples are tuples of scalars, so that a batch of them vectorises.
"""

import itertools
from collections.abc import Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..core.devices import stored
from ..core.inputs import Matrix, Scalar, Vector
from ..core.numerics import epsilon, frozen, safe_divide, safe_sqrt
from ..core.trees import select
from .interval import Interval

Triple: TypeAlias = tuple[Scalar, Scalar, Scalar]

# Each index, with the two others.
_TURNS = (0, 1, 2), (1, 2, 0), (2, 0, 1)
# An eigenvalue may be this many rounding units below zero, so that singular matrices count.
_SLACK = 192
# The gain has several local maxima in the volatilities, so they start from each corner of their
# box and from its middle. These are shares of the way from low to high.
_STARTS = np.array([*itertools.product([0.0, 1.0], repeat=3), (0.5, 0.5, 0.5)])
# Then the best takes so many more turns, each of which sweeps the volatilities so many times.
_LAST_TURNS, _SWEEPS = 5, 2


def is_valid(matrix: Matrix) -> Bool[Array, ""]:
    """Whether a 3 by 3 matrix with a unit diagonal and entries in [-1, 1] is valid."""
    return _is_valid(*_pairs(matrix))


def holds_valid(box: Interval) -> Bool[Array, ""]:
    """Whether any matrix in the box is valid. If one is, so is one on an edge of the box."""
    zero = jnp.zeros(())
    return _is_valid(*_best_pairs(box, (zero, zero, zero)))


def best_matrix(box: Interval, form: Matrix, vols: Vector) -> Matrix:
    """Maximise `vols @ (form * matrix) @ vols`. Only the box carries a derivative."""
    a, b, c = _best_pairs(box, frozen(_weights(form, tuple(vols))))
    one = jnp.ones_like(a)
    return jnp.array([[one, c, b], [c, one, a], [b, a, one]])


def best_vols(box: Interval, form: Matrix, ranges: Interval) -> Vector:
    """The volatilities of the joint maximum, by taking turns with the correlations."""
    ends = [Interval(ranges.low[i], ranges.high[i]) for i in range(3)]
    own, cross = [form[i, i] for i in range(3)], _pairs(form)

    def turn(number: Int[Array, ""], best: tuple[Triple, Scalar]) -> tuple[Triple, Scalar]:
        shares = jnp.asarray(_STARTS, form.dtype)[jnp.minimum(number, len(_STARTS) - 1)]
        vols = [
            jnp.where(number < len(_STARTS), end.low + share * (end.high - end.low), vol)
            for end, share, vol in zip(ends, shares, best[0], strict=True)
        ]
        pairs = stored(_best_pairs(box, _weights(form, tuple(vols))))
        links = [x * y for x, y in zip(cross, pairs, strict=True)]
        for i, j, k in _SWEEPS * _TURNS:
            vols[i] = ends[i].maximiser(links[k] * vols[j] + links[j] * vols[k], own[i])
        gain = sum(own[i] * vols[i] ** 2 + 2 * links[i] * vols[j] * vols[k] for i, j, k in _TURNS)
        found = stored(((vols[0], vols[1], vols[2]), jnp.asarray(gain)))
        return select(found[1] > best[1], found, best)

    start = tuple(ranges.high), jnp.full((), -jnp.inf, form.dtype)
    return jnp.stack(jax.lax.fori_loop(0, len(_STARTS) + _LAST_TURNS, turn, start)[0])


def _pairs(matrix: Matrix) -> Triple:
    return matrix[2, 1], matrix[2, 0], matrix[1, 0]


def _weights(form: Matrix, vols: tuple[Scalar, ...]) -> Triple:
    """What each correlation gains, scaled so that squares neither overflow nor underflow."""
    a, b, c = (x * vols[j] * vols[k] for x, (_, j, k) in zip(_pairs(form), _TURNS, strict=True))
    scale = safe_divide(1, jnp.abs(a) + jnp.abs(b) + jnp.abs(c))
    return a * scale, b * scale, c * scale


def _is_valid(a: Scalar, b: Scalar, c: Scalar) -> Bool[Array, ""]:
    """The last pivot of Cholesky's factorisation, with the slack added to the diagonal."""
    own = 1 + _SLACK * epsilon()
    return (c * own - a * b) ** 2 <= (own - a) * (own + a) * (own - b) * (own + b)


def _best_pairs(box: Interval, weights: Triple) -> Triple:
    """Maximise `weights @ pairs`. If no matrix in the box is valid, neither is the result."""
    low, high = _pairs(box.low), _pairs(box.high)
    best, most = high, -jnp.inf
    for pairs, counts in _candidates(low, high, weights):
        gain = sum(x * y for x, y in zip(weights, pairs, strict=True))
        wins = counts & (gain > most)
        a, b, c = (jnp.where(wins, new, old) for new, old in zip(pairs, best, strict=True))
        best, most = (a, b, c), jnp.where(wins, gain, most)
    return best


def _candidates(
    low: Triple, high: Triple, weights: Triple
) -> Iterator[tuple[list[Scalar], Bool[Array, ""]]]:
    """The maximum for each choice of the ends that bind, and whether it is valid and in the box.

    Correlations are the cosines of the angles between three unit vectors. With two angles held,
    the third lies between their difference and their sum. With one held, the third vector points
    along the weighted sum of the other two.
    """

    def sine(cosine: Scalar) -> Scalar:
        return safe_sqrt((1 - cosine) * (1 + cosine))

    def clipped(value: Scalar, i: int) -> Scalar:
        return jnp.where(value <= low[i], low[i], jnp.where(value >= high[i], high[i], value))

    for i, j, k in _TURNS:
        # These depend on the weights only by a sign, so a batch shares most of the work.
        for b, c in itertools.product((low[j], high[j]), (low[k], high[k])):
            ends = [clipped(b * c + side * sine(b) * sine(c), i) for side in (-1, 1)]
            pairs = {i: Interval(*ends).extreme(weights[i]), j: b, k: c}
            yield [pairs[n] for n in range(3)], _is_valid(ends[0], b, c)
        held = [low[i], high[i]]
        if i == 0:
            # With no end binding, the gain is stationary in the angle that is held.
            product, squares = weights[j] * weights[k], weights[j] ** 2 + weights[k] ** 2
            summit = safe_divide(safe_divide(product, weights[i]) ** 2 - squares, 2 * product)
            held.append(clipped(summit, i))
        for a in held:
            along, across = weights[j] + weights[k] * a, weights[k] * sine(a)
            scale = safe_divide(1, safe_sqrt(along**2 + across**2))
            b, c = along * scale, (a * along + sine(a) * across) * scale
            pairs = {i: a, j: b, k: c}
            inside = (low[j] <= b) & (b <= high[j]) & (low[k] <= c) & (c <= high[k])
            yield [pairs[n] for n in range(3)], inside
