"""The numbers in a model and its state that can be fitted, by name."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey
from jaxtyping import Array

from ...core.functions import is_function
from ...models import AbstractModel, ExponentialJumps, Heston, IncompleteMarket

_NONNEGATIVE = {"vol", "vols", "a0", "a1", "intensity", "deviation", "radius", "k"}
_NONNEGATIVE |= {"weight", "risk_aversion", "risk_tolerance"}
# Fields that only group others, and fields that shape a parameter without being one.
_SILENT, _FIXED = {"factors", "values"}, {"breaks", "covariance", "_today"}
_TEXTBOOK = {
    "kappa": "b1, which is minus kappa",
    "theta": "b0, which is kappa * theta",
    "sigma": "a0 or a1, which is sigma squared",
}

Path = tuple[str | int, ...]


class Slot(NamedTuple):
    """One number: `entry` of leaf `leaf` of the pair (model, states).

    `leaf` is -1 for the states. `market` leads to the market whose k this is.
    """

    path: Path
    leaf: int
    entry: tuple[int, ...]
    floor: float
    ceiling: float
    market: tuple[Any, ...] | None = None

    @property
    def name(self) -> str:
        return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in self.path)[1:]

    @property
    def end(self) -> str | None:
        return next((end for end in ("low", "high") if end in self.path), None)

    @property
    def other_end(self) -> Path:
        return tuple({"low": "high", "high": "low"}.get(str(p), p) for p in self.path)

    def answers_to(self, name: str) -> bool:
        """Whether the parts of `name` stand in a row in the path, with or without its end."""
        parts = tuple(int(p) if p.isdigit() else p for p in re.findall(r"\w+", name))
        if not parts or isinstance(parts[0], int):
            return False
        paths = [self.path, tuple(p for p in self.path if p != self.end)]
        if self.leaf < 0:
            paths.append(("state", *self.entry))
        return any(path[i : i + len(parts)] == parts for path in paths for i in range(len(path)))


def find_slots(model: AbstractModel, states: Array) -> list[Slot]:
    return [*_model_slots(model), *_state_slots(model, states.shape[-1])]


def select(slots: Sequence[Slot], names: Any, option: str) -> list[Slot]:
    """The slots that any of `names` stands for."""
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{option} takes a list of names, such as ['vol']; got {names!r}.")
    known = ", ".join(dict.fromkeys(re.sub(r"\.(low|high)|\[\d+\]", "", s.name) for s in slots))
    if not names:
        raise ValueError(f"{option} is empty; name one or more of {known}.")
    for name in names:
        if not any(slot.answers_to(name) for slot in slots):
            hint = f" Name {_TEXTBOOK[name]}." if name in _TEXTBOOK else ""
            if name.endswith((".low", ".high")):
                hint = " Only a parameter that starts as (low, high) has ends."
            raise ValueError(
                f"{option} names {name!r}, but the numbers on offer are {known}.{hint} "
                "To fit a function of time, start from a Piecewise."
            )
    return [slot for slot in slots if any(slot.answers_to(name) for name in names)]


def follow(tree: Any, keys: Sequence[Any]) -> Any:
    for key in keys:
        tree = getattr(tree, key.name) if isinstance(key, GetAttrKey) else tree[_word(key)]
    return tree


def _word(key: Any) -> Any:
    if isinstance(key, GetAttrKey):
        return key.name
    return key.key if isinstance(key, DictKey) else key.idx


def _model_slots(model: AbstractModel) -> Iterator[Slot]:
    for number, (keys, leaf) in enumerate(jax.tree.leaves_with_path(model, is_leaf=is_function)):
        path = tuple(word for word in map(_word, keys) if word not in _SILENT)
        if not (isinstance(leaf, jax.Array | np.ndarray) and leaf.dtype.kind == "f"):
            continue
        if _FIXED.intersection(path):
            continue
        field = next(p for p in reversed(path) if isinstance(p, str) and p not in ("low", "high"))
        owners = [follow(model, keys[:depth]) for depth in range(len(keys))]
        floor, ceiling = _range(field, owners)
        market = keys[:-1] if field == "k" and isinstance(owners[-1], IncompleteMarket) else None
        for index in itertools.product(*map(range, leaf.shape)):
            # A correlation matrix is set from its upper triangle.
            if field != "corr" or not index or index[0] < index[1]:
                yield Slot((*path, *index), number, index, floor, ceiling, market)


def _range(field: str, owners: list[Any]) -> tuple[float, float]:
    if field in ("rho", "corr"):
        return -1.0, 1.0
    model = next(owner for owner in reversed(owners) if isinstance(owner, AbstractModel))
    rooted = field in ("b0", "kappa", "theta") and "nonnegative" in (model.support or ())
    upward = isinstance(owners[-1], ExponentialJumps)
    return 0.0 if field in _NONNEGATIVE or rooted or upward else -math.inf, math.inf


def _state_slots(model: AbstractModel, size: int) -> Iterator[Slot]:
    for factor, support in enumerate(model.support or ("real",) * size):
        path: Path = ("state", factor) if model.state_shape else ("state",)
        if isinstance(model, Heston) and factor == 1:
            path = ("variance",)
        yield Slot(path, -1, (factor,), -math.inf if support == "real" else 0.0, math.inf)
