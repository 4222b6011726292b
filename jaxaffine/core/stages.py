"""`jax.jit` for the library's calls, and for the stages that different calls share."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from .compiler import collector_paused
from .devices import target, tracing_for
from .pieces import STAGE_PREFIX, run_in_pieces

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Python runs one thread at a time. If they take turns, XLA compiles for one while the next traces.
_TRACING = threading.RLock()


def stage(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit` for a step that many calls share. Whatever is not an array is static.

    It is traced and compiled anew for each structure of its arguments, so pass it only what it
    needs.
    """
    jitted = _jit(function, _stage_name(function))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with tracing_for(target()):
            return jitted(*Packed.of((args, kwargs)).parts).unpacked()

    return call


def is_stage(equation: Any, function: Callable[..., Any]) -> bool:
    """Whether this operation of a trace is a call of the stage `function`."""
    return equation.primitive.name == "jit" and equation.params["name"] == _stage_name(function)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit` for a whole call, whose stages stay apart unless an outer `jit` fuses them."""

    def in_turn(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with contextlib.nullcontext() if target().repeats else _TRACING:
            return function(*args, **kwargs)

    jitted = _jit(in_turn, function.__name__.lstrip("_"))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arrays, rest = Packed.of((args, kwargs)).parts
        if _is_under_jit():
            with tracing_for(target()._replace(repeats=True)), collector_paused():
                return jitted(arrays, rest).unpacked()
        with tracing_for(target()), collector_paused():
            traced = jitted.trace(arrays, rest)
            outputs = run_in_pieces(traced.jaxpr, arrays)
        return jax.tree.unflatten(traced.out_tree, outputs).unpacked()

    return call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A tree with its arrays set apart from the rest, which must be hashable."""

    arrays: list[Any]
    rest: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        # With its type, since 1 and 1.0 are equal.
        others = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return Packed(arrays, (structure, others))

    @property
    def parts(self) -> tuple[list[Any], Any]:
        return self.arrays, self.rest

    def unpacked(self) -> Any:
        arrays, (structure, others) = iter(self.arrays), self.rest
        return jax.tree.unflatten(structure, [next(arrays) if x is None else x[1] for x in others])


def _stage_name(function: Callable[..., Any]) -> str:
    return STAGE_PREFIX + function.__name__.lstrip("_")


def _jit(function: Callable[..., Any], name: str) -> Any:
    def packed(arrays: list[Any], rest: Hashable) -> Packed:
        args, kwargs = Packed(arrays, rest).unpacked()
        return Packed.of(function(*args, **kwargs))

    packed.__name__ = packed.__qualname__ = name
    return jax.jit(packed, static_argnums=1)


def _is_under_jit() -> bool:
    """Only there is an operation on a constant traced. `grad` and `vmap` leave it alone."""
    return isinstance(jax.lax.stop_gradient(np.zeros((), np.float32)), Tracer)
