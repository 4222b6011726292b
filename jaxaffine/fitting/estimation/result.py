"""What a history says about a model."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ...core.inputs import as_array
from ...models import AbstractModel
from .history import History


class Estimate(eqx.Module):
    """A set of models fitted to a history. `estimate` returns one.

    Attributes:
        model: The set, ready for `price`.
        state: The latest observation.
        estimates: The most likely parameters, under the names that the model gives them.
        standard_errors: Their asymptotic standard errors, under the same names.
        observations: How many dates were used.
        years: The time from the first of them to the last.
        notes: A sentence for each assumption and choice, for a person to read.

    >>> fit = ja.estimate(ja.BlackScholes, [100, 102, 99, 101, 104, 103], step=1 / 52)
    >>> print(f"{fit.estimates['vol']:.2f} +- {fit.standard_errors['vol']:.2f} at {fit.state}")
    0.16 +- 0.05 at 103.0
    """

    model: AbstractModel
    state: Float[Array, "..."]
    estimates: dict[str, Float[Array, "..."]]
    standard_errors: dict[str, Float[Array, "..."]]
    years: Float[Array, ""]
    observations: int = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)


def summarise(
    model: AbstractModel,
    state: Any,
    estimates: Mapping[str, Any],
    standard_errors: Mapping[str, Any],
    history: History,
) -> Estimate:
    return Estimate(
        model=model,
        state=as_array(state, "state"),
        estimates={name: as_array(value, name) for name, value in estimates.items()},
        standard_errors={name: as_array(value, name) for name, value in standard_errors.items()},
        years=as_array(history.years, "years"),
        observations=len(history.times),
        notes=history.notes,
    )
