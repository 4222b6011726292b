"""The fit's dense linear algebra, in pieces that BLAS does on one thread.

Its threads wait for each other by spinning. Where other work keeps the cores busy, one large
Cholesky factorisation then takes a second, and the whole fit five to fifteen times as long.
"""

import numpy as np
import scipy
from jaxtyping import Float

# OpenBLAS uses threads for a product of more multiplications than this.
_MOST_WORK = 2**18
# Rounding could make a Hessian indefinite without this share of its diagonal.
_ROUNDING = 1e-12


def product(
    matrix: Float[np.ndarray, "rows inner"], stack: Float[np.ndarray, "blocks inner knots"]
) -> Float[np.ndarray, "blocks rows knots"]:
    """`matrix @ stack`."""
    rows = _MOST_WORK // (stack.shape[1] * stack.shape[2])
    parts = [matrix[first : first + rows] @ stack for first in range(0, len(matrix), rows)]
    return np.concatenate(parts, axis=1)


def add_gram(
    blocks: Float[np.ndarray, "periods periods knots knots"],
    stack: Float[np.ndarray, "blocks rows knots"],
) -> None:
    """Add `J.T @ J` to the blocks on and below the diagonal, for the J that has `stack` side by
    side."""
    rows = _MOST_WORK // stack.shape[2] ** 2
    for first in range(0, stack.shape[1], rows):
        part = stack[:, first : first + rows]
        for index, own in enumerate(part):
            blocks[index, : index + 1] += own.T @ part[: index + 1]


def packed(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, " entries"]:
    """The lower triangle by rows, which LAPACK reads as the upper one by columns."""
    return matrix[np.tri(len(matrix), dtype=bool)]


def solve_damped(
    triangle: Float[np.ndarray, " entries"], damping: float, right: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Solve with a `packed` matrix, and `damping` added to its diagonal."""
    damped, diagonal = triangle.copy(), np.cumsum(np.arange(1, len(right) + 1)) - 1
    damped[diagonal] += _ROUNDING * damped[diagonal] + damping
    # Cholesky's factorisation of a packed matrix, which uses no threads.
    factor, _ = scipy.linalg.lapack.dpptrf(len(right), damped, overwrite_ap=True)
    return scipy.linalg.lapack.dpptrs(len(right), factor, right[:, None])[0][:, 0]
