"""Turning what people type into arrays, or into an error that says what to type."""

import operator
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " factors"]
Matrix: TypeAlias = Float[Array, "factors factors"]
Numbers: TypeAlias = ArrayLike | Sequence[Any]


def as_array(value: Any, name: str) -> Float[Array, "..."]:
    """Convert to the working precision, so that `1` and `1.0` share one compilation."""
    problem = f"{name} must be a number or an array of numbers"
    if value is None or isinstance(value, str | bytes | complex):
        raise TypeError(f"{problem}; got {value!r}.")
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    try:
        return jnp.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{problem}; got {value!r}.") from error


def as_number(value: Any, name: str) -> Scalar:
    number = as_array(value, name)
    if number.ndim:
        raise TypeError(
            f"{name} must be one number; got {value!r}. "
            "To try many values, use jax.vmap or jaxaffine.sweep."
        )
    return number


def as_vector(values: Any, name: str) -> Float[Array, " n"]:
    vector = as_array(values, name)
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"{name} must be a list of one or more numbers; got {values!r}.")
    return vector


def as_list(values: Any, name: str) -> list[Any]:
    """The entries of a plural argument. A tuple is refused, because it means an interval."""
    if isinstance(values, tuple):
        raise TypeError(
            f"{name} takes a list with an entry for each asset; got the tuple {values!r}, which "
            f"reads as one interval. Write {name}=[...]."
        )
    if not (isinstance(values, list) or np.ndim(values) == 1) or not len(values):
        raise TypeError(f"{name} takes a list with an entry for each asset; got {values!r}.")
    return list(values)


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """A whole number that fixes a shape, and so cannot be traced. `1e6` will do."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        count = operator.index(cast(Any, value))
    except TypeError:
        raise TypeError(f"{name} must be a whole number, not traced; got {value!r}.") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}; got {count}.")
    return count


def as_choice(value: Any, name: str, choices: Collection[Any]) -> Any:
    if not any(value is choice or isinstance(value, str) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")
    return value
