"""What the pricing functions return."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, Int

from ..core.status import Status


class AbstractResult(eqx.Module):
    """Prints its numbers, where a module would print their shapes."""

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not all(eqx.is_array(leaf) and not isinstance(leaf, Tracer) for leaf in leaves):
            return eqx.tree_pformat(self)
        lines = [f"{type(self).__name__}("]
        for field in dataclasses.fields(self):
            if not field.name.startswith("_"):
                head = f"  {field.name}="
                text = _show(field.name, getattr(self, field.name))
                indent = (
                    "  " if isinstance(getattr(self, field.name), eqx.Module) else " " * len(head)
                )
                lines.append(head + text.replace("\n", "\n" + indent) + ",")
        return "\n".join([*lines, ")"])


def _show(name: str, value: object) -> str:
    if not eqx.is_array(value):
        return repr(value)
    numbers = np.asarray(value)
    if name == "status":
        codes, counts = np.unique(numbers, return_counts=True)
        shown = zip((Status(code).name for code in codes), counts, strict=True)
        return ", ".join(f"{word} x {count}" if len(codes) > 1 else word for word, count in shown)
    style = "{:.1e}" if name.endswith("error") else "{:.6g}"
    return np.array2string(numbers, formatter={"float": style.format}, threshold=24, edgeitems=3)


class Bounds(AbstractResult):
    """The lowest and the highest value over the set, and their difference, `model_risk`.

    Each error estimates the discretisation error of a grid, or is a simulation's standard error
    together with the bias of its time step. `inner` says that the values come from simulating a
    control, and so lie inside the true bounds. `status` holds a `Status` for each element.
    """

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]
    model_risk: Float[Array, "*batch"]
    lower_error: Float[Array, "*batch"]
    upper_error: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    inner: bool = eqx.field(static=True, default=False)


class Sensitivities(AbstractResult):
    """One bound and its derivatives in the state. Several factors add one axis to delta, and two
    to gamma."""

    price: Float[Array, "*batch"]
    delta: Float[Array, "..."]
    gamma: Float[Array, "..."]
    price_error: Float[Array, "*batch"]
    delta_error: Float[Array, "..."]
    gamma_error: Float[Array, "..."]


class Greeks(AbstractResult):
    """The `Sensitivities` of each bound."""

    lower: Sensitivities
    upper: Sensitivities
    status: Int[Array, "*batch"]
    inner: bool = eqx.field(static=True, default=False)
