"""Labelling a sweep's results."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.status import Status
from .points import Points, named_leaves

if TYPE_CHECKING:
    import xarray


def as_dataset(results: Mapping[str, np.ndarray], points: Points) -> "xarray.Dataset":
    import xarray

    coordinates: dict[str, Any] = {}
    for argument, tree in points.arguments.items():
        dimension = points.dimension_of[argument]
        for name, leaf in named_leaves({argument: tree}):
            if leaf.ndim == 1:
                coordinates[name] = (dimension, leaf)
                continue
            inner = [f"{name}_axis_{axis}" for axis in range(leaf.ndim - 1)]
            coordinates[f"{name}_values" if name == dimension else name] = (
                [dimension, *inner],
                leaf,
            )

    variables, lengths = {}, {}
    for name, values in results.items():
        # A gradient often comes under the name of its argument.
        while name in coordinates or name in points.sizes or name in variables:
            name += "_result"
        shape = values.shape[1:]
        inner = [
            f"axis_{axis}" if lengths.setdefault(axis, length) == length else f"{name}_axis_{axis}"
            for axis, length in enumerate(shape)
        ]
        shaped = values.reshape(*points.sizes.values(), *shape)
        variables[name] = ([*points.sizes, *inner], shaped, _attributes(name))
    return xarray.Dataset(variables, coordinates)


def _attributes(name: str) -> dict[str, Any]:
    if name.rpartition("_")[2] != "status":
        return {}
    return {
        "flag_values": [status.value for status in Status],
        "flag_meanings": " ".join(status.name for status in Status),
    }
