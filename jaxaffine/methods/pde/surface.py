"""The whole solution of one bound."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.inputs import Scalar, Vector
from ...core.interpolation import interpolate
from ...core.numerics import safe_divide
from ...models import Derivatives
from .grid import Grid
from .mesh import Axis
from .scheme import Scheme, march


class Surface(eqx.Module):
    """Value, delta and gamma, packed on the last axis, at both ends of every time step."""

    axes: list[Axis]
    times: Float[Array, "steps 2"]
    table: Float[Array, "steps 2 ..."]

    def __init__(self, scheme: Scheme) -> None:
        scheme = scheme._replace(refinements=scheme.refinements[-1:])
        steps = scheme.steps
        self.axes = scheme.axes
        self.times = jnp.stack([steps.start, steps.end], axis=1)
        _, kept = march(scheme, keep=True)
        assert kept is not None

        def pack(time: Scalar, values: Array) -> Array:
            price = Grid.at(scheme.axes, time).derivatives(values, favour_noise=True)
            parts = [values[None], price.delta, price.gamma.reshape(-1, *values.shape)]
            return jnp.moveaxis(jnp.concatenate(parts), 0, -1)

        self.table = jax.vmap(jax.vmap(pack))(self.times, jnp.stack(kept, axis=1))

    def __call__(self, time: Scalar, state: Vector) -> Derivatives:
        """Interpolate linearly. A payment dated `time` is already made, except at maturity."""
        step = jnp.clip(jnp.sum(self.times[:, 0] <= time) - 1, 0, None)
        start, end = self.times[step]
        share = jnp.clip(safe_divide(time - start, end - start), 0, 1)
        table = (1 - share) * self.table[step, 0] + share * self.table[step, 1]
        nodes = [axis.at(jnp.clip(time, start, end)) for axis in self.axes]
        inside = jnp.stack([jnp.clip(x, n[0], n[-1]) for x, n in zip(state, nodes, strict=True)])
        packed, size = interpolate(nodes, table, inside, points=2), len(nodes)
        delta, gamma = packed[1 : 1 + size], packed[1 + size :].reshape(size, size)
        return Derivatives(packed[0] + jnp.sum(delta * (state - inside)), delta, gamma)
