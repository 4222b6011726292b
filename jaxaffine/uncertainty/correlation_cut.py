"""The worst case over a box of correlations, cut to its positive semi-definite matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.inputs import Matrix, Vector
from ..core.numerics import any_in_batch, cholesky, frozen, matvec, with_tangent
from ..core.trees import select
from . import correlation_search, correlation_three
from .interval import Interval

# More ends may bind than a singular matrix can follow. This ridge, relative to each end's own
# term, then shares the derivative among them, and otherwise lowers it by about as much.
_RIDGE = 1e-3


class Choice(NamedTuple):
    """A correlation matrix and volatilities, with a `root` of the matrix if one is at hand."""

    matrix: Matrix
    vols: Vector
    root: Matrix | None = None


def cut(box: Interval, form: Matrix, ranges: Interval, corner: Choice, *, moves: bool) -> Choice:
    """Maximise `vols @ (form * matrix) @ vols` over the valid matrices in a box.

    Args:
        box: The ends of each correlation, for three assets or more.
        form: A symmetric matrix, which is held in a derivative.
        ranges: The ends of each volatility.
        corner: The maximum over the whole box, which is the answer if it is valid.
        moves: Whether any volatility is uncertain.
    """
    is_three = len(form) == 3
    is_valid = (correlation_three if is_three else correlation_search).is_valid
    stands = is_valid(frozen(corner.matrix))

    def cut_down() -> tuple[Matrix, Vector, Matrix | None]:
        # Ends are symmetric only to a tolerance, so read one triangle.
        own = jax.tree.map(lambda end: jnp.where(np.tri(len(end), dtype=bool), end, end.T), box)
        found = _of_three(own, form, ranges, moves) if is_three else _of_many(own, form, ranges)
        return select(stands, kept, found)

    # The search costs far more than waiting for a branch, on any device.
    kept = corner.matrix, corner.vols, None if is_three else jnp.zeros_like(form)
    matrix, vols, strain = jax.lax.cond(any_in_batch(~stands), cut_down, lambda: kept)
    if strain is None:
        return Choice(matrix, vols)
    # The derivative of Cholesky's factor is wild where a pivot is small, so the root gets its own.
    root, held = cholesky(matrix), frozen(matrix)
    root = with_tangent(root, root + strain @ frozen(root))
    return Choice(with_tangent(matrix, matrix + strain @ held + held @ strain), vols, root)


def _of_three(
    box: Interval, form: Matrix, ranges: Interval, moves: bool
) -> tuple[Matrix, Vector, None]:
    if not moves:
        return correlation_three.best_matrix(box, form, ranges.low), ranges.low, None
    vols = correlation_three.best_vols(*frozen((box, form, ranges)))
    matrix = correlation_three.best_matrix(box, form, vols)
    return matrix, _following(ranges, vols, form * matrix), None


def _of_many(box: Interval, form: Matrix, ranges: Interval) -> tuple[Matrix, Vector, Matrix]:
    matrix, vols, binding = correlation_search.search(*frozen((box, form, ranges)))
    ends = box.extreme(binding)
    strain = _strain(matrix, jnp.abs(binding), ends - frozen(ends))
    return matrix, _following(ranges, vols, form * matrix), with_tangent(0 * matrix, strain)


def _following(ranges: Interval, vols: Vector, form: Matrix) -> Vector:
    """`vols`, with the derivative of the end that each lies on. By the envelope theorem, those in
    between may be held."""
    at_low, at_high = vols <= ranges.low, vols >= ranges.high
    side = jnp.where(at_low & at_high, matvec(form, vols), jnp.where(at_high, 1, -1))
    return jnp.where(at_low | at_high, ranges.extreme(side), vols)


def _strain(matrix: Matrix, binds: Matrix, shifts: Matrix) -> Matrix:
    """The symmetric A for which `A @ root` is the least change of a root that keeps its rows of
    unit length, and moves each pair that `binds` by its shift.

    That stays in the set, and any such change gains the multipliers times the shifts. So it gives
    the derivative in the ends that the envelope theorem asks for.
    """
    # The floor is for a pair at 1 or -1, which cannot move to first order.
    ridge = 2 * _RIDGE * (1 - matrix**2 + _RIDGE)

    def strain(forces: Matrix) -> Matrix:
        forces = binds * (forces + forces.T) / 2
        return forces - jnp.diag(jnp.sum(forces * matrix, axis=1))

    def response(forces: Matrix) -> Matrix:
        change = strain(forces) @ matrix
        return binds * (change + change.T) + ridge * forces

    return strain(jax.scipy.sparse.linalg.cg(response, binds * shifts)[0])
