import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .inputs import Vector
from .numerics import sum_rows


class LowRank(eqx.Module):
    """The symmetric matrix `diag(own) + G.T @ diag(weights) @ G`, applied without being formed.

    `G` is the sum over features of `directions * slopes`, so that a batch can share `directions`.
    """

    own: Vector
    weights: Float[Array, " rank"]
    directions: Float[Array, "rank features size"]
    slopes: Float[Array, "features size"]

    def __matmul__(self, vector: Vector) -> Vector:
        along = self.weights * jnp.tensordot(self.directions, self.slopes * vector, 2)
        return self.own * vector + sum_rows(jnp.tensordot(along, self.directions, 1) * self.slopes)

    def diagonal(self) -> Vector:
        # Take the order of sums that keeps less for each element of a batch.
        if len(self.slopes) ** 2 > len(self.weights):
            loadings = jnp.einsum("rfs,fs->rs", self.directions, self.slopes)
            return self.own + self.weights @ loadings**2
        pairs = jnp.tensordot(
            self.weights, self.directions[:, None] * self.directions[:, :, None], 1
        )
        return self.own + sum_rows(sum_rows(pairs * self.slopes[:, None]) * self.slopes)
