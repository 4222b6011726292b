"""Copies of modules, and a choice between trees."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

Tree = TypeVar("Tree")


def with_fields(module: Tree, **fields: Any) -> Tree:
    """A copy of `module` with other fields, static ones included, and no call to `__init__`."""
    copy = jax.tree.map(lambda leaf: leaf, module)
    for name, value in fields.items():
        object.__setattr__(copy, name, value)
    return copy


def select(condition: ArrayLike, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` on every leaf, by one flag or by flags along the leaves' leading axes."""
    shape = jnp.shape(condition)

    def pick(x: ArrayLike, y: ArrayLike) -> jax.Array:
        trailing = (1,) * (jnp.ndim(y) - len(shape))
        return jnp.where(jnp.reshape(condition, shape + trailing) if shape else condition, x, y)

    return jax.tree.map(pick, chosen, other)


def floats_as_arrays(tree: Tree) -> Tree:
    """A user's own class may hold plain floats, which would be compiled in."""
    return jax.tree.map(lambda x: jnp.asarray(x, float) if isinstance(x, float) else x, tree)
