"""Derivatives that differ from what autodiff would make of a value."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from .devices import for_this_target
from .stages import Packed

Result = TypeVar("Result")


def with_derivative_of(
    full: Callable[..., Result], quick: Callable[..., Result], *arguments: Any
) -> Result:
    """`quick(*arguments)`, or, in a derivative, `full(*arguments)`, which has the same value.

    `full` is traced only then, so what it adds costs a plain price nothing. It may be traced long
    after this call, so every array that either function needs must be among the `arguments`.
    """
    arrays, rest = Packed.of(arguments).parts

    def apply(function: Callable[..., Result], arrays: list[Any]) -> Result:
        return function(*Packed(arrays, rest).unpacked())

    @jax.custom_jvp
    def value(arrays: list[Any]) -> Result:
        return _batched_like(apply(quick, arrays), arrays)

    @for_this_target
    def rule(primals: tuple[list[Any]], tangents: tuple[list[Any]]) -> tuple[Result, Result]:
        (arrays,), (changes,) = primals, tangents
        moving = {i: t for i, t in enumerate(changes) if not isinstance(t, SymbolicZero)}

        def moved(own: dict[int, Any]) -> Result:
            return apply(full, [own.get(i, array) for i, array in enumerate(arrays)])

        result, change = jax.jvp(moved, ({i: arrays[i] for i in moving},), (moving,))
        return _batched_like(result, arrays), change

    value.defjvp(rule, symbolic_zeros=True)
    return value(arrays)


@jax.custom_jvp
def _batched_like(result: Any, arrays: list[Any]) -> Any:
    """`result`, with a leading axis for each `vmap` that any of `arrays` is under.

    JAX takes it for granted that a function and its rule are batched alike. Two different
    functions need not be.
    """
    return _spread(result, arrays)


_batched_like.defjvp(lambda primals, tangents: (_batched_like(*primals), tangents[0]))


@custom_vmap
def _spread(result: Any, arrays: list[Any]) -> Any:
    return result


@_spread.def_vmap
def _spread_rule(size: int, batched: list[Any], result: Any, arrays: list[Any]) -> tuple[Any, Any]:
    result = broadcast_batch(size, batched[0], result)
    return _spread(result, arrays), jax.tree.map(lambda _: True, result)


def broadcast_batch(size: int, batched: Any, tree: Any) -> Any:
    """In a rule for `custom_vmap`, give the batch's axis to the arrays that lack it."""

    def spread(has_axis: bool, array: Any) -> Any:
        return array if has_axis else jax.lax.broadcast(jnp.asarray(array), (size,))

    return jax.tree.map(spread, batched, tree)
