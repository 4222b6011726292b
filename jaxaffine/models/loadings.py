"""Charges for unhedgeable risk, and the change of measure that each amounts to."""

import abc
import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..core.inputs import Scalar
from ..core.numerics import safe_divide
from ..core.status import Check
from .base import Outcomes


class Risk(eqx.Module):
    """The risk that is left after hedging, at one point.

    The price loads `exposure` on each untraded Brownian motion, and changes by `changes[i]` at a
    jump that arrives at `rates[i]` a year. One unit now is worth `discount` at time zero.
    """

    time: Scalar
    exposure: Float[Array, " untraded"]
    changes: Float[Array, " outcomes"]
    rates: Float[Array, " outcomes"]
    discount: Scalar

    @staticmethod
    def of(
        time: Scalar,
        exposure: Array,
        jumps: Outcomes | None,
        intensity: ArrayLike,
        discount: Scalar,
    ) -> "Risk":
        if jumps is None:
            return Risk(time, exposure, jnp.zeros(0), jnp.zeros(0), discount)
        return Risk(time, exposure, jumps.changes, intensity * jumps.probabilities, discount)


class AbstractLoading(eqx.Module):
    """A principle in continuous time: a charge a year for the risk that cannot be hedged."""

    _is_homogeneous: ClassVar[bool] = False
    _is_superlinear: ClassVar[bool] = False

    @abc.abstractmethod
    def _loading(self, risk: Risk) -> Scalar: ...

    def _checks(self) -> list[Check]:
        return []

    def _worst_tilt(self, risk: Risk) -> tuple[Array, Array, Scalar]:
        """The loading's tangent plane, read as a drift, jump intensities and a penalty."""

        def loading(exposure: Array, changes: Array) -> Scalar:
            return self._loading(dataclasses.replace(risk, exposure=exposure, changes=changes))

        charge, (tilt, extra) = jax.value_and_grad(loading, (0, 1))(risk.exposure, risk.changes)
        penalty = jnp.sum(tilt * risk.exposure) + jnp.sum(extra * risk.changes) - charge
        if not len(extra):
            return tilt, jnp.zeros(()), penalty
        return tilt, jnp.sum(risk.rates) * (1 + safe_divide(extra, risk.rates)), penalty
