"""The points of a sweep. A grid is never written out: a point follows from its number."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, Shaped

SCENARIO = "scenario"


@dataclasses.dataclass(frozen=True)
class Points:
    """`arguments` maps each keyword to a pytree whose leaves run along its dimension."""

    arguments: dict[str, Any]
    dimension_of: dict[str, str]
    sizes: dict[str, int]

    def __len__(self) -> int:
        return math.prod(self.sizes.values())

    def take(self, numbers: Int[np.ndarray, "..."] | int) -> dict[str, Any]:
        """The arguments of the points with these numbers; the last dimension runs fastest."""
        # NumPy's unravel_index is several times slower than these divisions.
        positions, stride = {}, len(self)
        for dimension, size in self.sizes.items():
            stride //= size
            positions[dimension] = numbers // stride % size
        return {
            name: jax.tree.map(lambda leaf, at=positions[self.dimension_of[name]]: leaf[at], tree)
            for name, tree in self.arguments.items()
        }

    def describe(self, number: int) -> str:
        leaves = named_leaves(self.take(number), in_order_of=list(self.arguments))
        values = ", ".join(f"{name}={leaf.tolist()}" for name, leaf in leaves)
        return f"{SCENARIO} {number} ({values})" if self.is_list else values

    @property
    def is_list(self) -> bool:
        return list(self.sizes) != list(self.arguments)


def as_points(grid: Any) -> Points:
    if isinstance(grid, Mapping):
        columns, dimension_of = dict(grid), {name: name for name in grid}
    else:
        columns = _columns(grid)
        dimension_of = dict.fromkeys(columns, SCENARIO)
        if SCENARIO in columns:
            raise ValueError(f"{SCENARIO!r} names the result's dimension; rename that argument.")
    if not columns or not all(isinstance(name, str) for name in columns):
        raise ValueError(f"grid must name one or more of fn's arguments; got {list(columns)}.")
    arguments = {name: _stack(values, name) for name, values in columns.items()}
    sizes = {dimension_of[name]: len(values) for name, values in columns.items()}
    return Points(arguments, dimension_of, sizes)


def named_leaves(tree: Any, in_order_of: list[str] | None = None) -> list[tuple[str, Any]]:
    """Each leaf under its path, as in `lower_delta`. A path with no name starts with `value`."""
    if in_order_of is not None:
        return [pair for name in in_order_of for pair in named_leaves({name: tree[name]})]
    named = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator="_")
        named.append(
            ("value" if not name else f"value_{name}" if name[0].isdigit() else name, leaf)
        )
    return named


def _columns(scenarios: Any) -> dict[str, Any]:
    if hasattr(scenarios, "columns"):
        return {name: scenarios[name] for name in scenarios.columns}
    if not isinstance(scenarios, list) or not all(isinstance(row, Mapping) for row in scenarios):
        raise TypeError(
            "grid must be a dictionary of lists (every combination), or a list of dictionaries or "
            f"a DataFrame (one scenario each); got {type(scenarios).__name__}."
        )
    if not scenarios:
        raise ValueError("The list of scenarios is empty; give one or more.")
    for number, row in enumerate(scenarios):
        if row.keys() != scenarios[0].keys():
            raise ValueError(
                f"Every scenario must name the same arguments: scenario {number} has {list(row)}, "
                f"and scenario 0 has {list(scenarios[0])}."
            )
    return {name: [row[name] for row in scenarios] for name in scenarios[0]}


def _stack(values: Any, name: str) -> Any:
    """A list of like pytrees as one pytree of arrays."""
    if isinstance(values, tuple):
        raise TypeError(
            f"{name} takes a list of values to sweep; got the tuple {values!r}, which reads as one "
            f"interval. Write [...]."
        )
    if not isinstance(values, list | range) and not getattr(values, "ndim", 0):
        raise TypeError(
            f"{name} takes a list of values to sweep; got {values!r}. Fix an argument with "
            "functools.partial."
        )
    if not len(values):
        raise ValueError(f"{name} has no values to sweep.")
    if not isinstance(values, list) and getattr(values, "dtype", None) != np.dtype(object):
        return _numbers(values, name)
    values = list(values)
    if all(isinstance(value, int | float) for value in values):
        return _numbers(values, name)
    # A list is one array, such as a state; a tuple stays the interval that it stands for.
    rows = [jax.tree.flatten(value, lambda part: isinstance(part, list)) for value in values]
    structure = rows[0][1]
    if not structure.num_leaves:
        return _numbers(values, name)
    if any(other != structure for _, other in rows):
        raise ValueError(
            f"The values of {name} differ in structure, so one compilation cannot serve them. "
            "Write a known value among intervals as (x, x), or run a sweep for each kind."
        )
    columns = zip(*(leaves for leaves, _ in rows), strict=True)
    return jax.tree.unflatten(structure, [_numbers(column, name) for column in columns])


def _numbers(values: Any, name: str) -> Shaped[np.ndarray, "values ..."]:
    problem = (
        f"The values of {name} must be numbers, or arrays of one shape. Loop over anything else; "
        "for random keys, sweep over integer seeds."
    )
    try:
        array = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        raise TypeError("Call sweep outside jit, vmap and grad, and put those inside fn.") from None
    except (TypeError, ValueError) as error:
        raise TypeError(problem) from error
    if array.dtype.kind not in "biufc":
        raise TypeError(problem)
    # Without float64 JAX has 32-bit integers, in which a larger one would wrap round.
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and (array.astype(narrow) != array).any():
        return array.astype(float)
    return array
