"""Helpers that change how JAX transforms a function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxaffine.core.numerics import any_in_batch


@pytest.mark.parametrize(("last", "factor"), [(-1.0, 1.0), (1.0, 2.0)])
def test_a_whole_batch_takes_one_branch(last, factor):
    def doubled(x):
        return jax.lax.cond(any_in_batch(x > 0), lambda: 2 * x, lambda: x)

    batched = jax.jit(jax.vmap(jax.vmap(doubled)))
    x = jnp.array([[-1.0, -2.0], [-3.0, last]])
    np.testing.assert_array_equal(batched(x), factor * x)
    np.testing.assert_array_equal(jax.grad(lambda x: batched(x).sum())(x), factor)
