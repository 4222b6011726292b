"""Models that change one thing about another."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.inputs import Scalar
from ..core.shapes import Shape
from ..core.status import Check
from ..uncertainty import Parameter, ParameterLike, as_known, integral
from .base import AbstractModel, Derivatives, Dynamics, Outcomes, Support


class AbstractWrapper(AbstractModel):
    """Answers every question as `model` would."""

    model: eqx.AbstractVar[AbstractModel]

    def worst_case(self, time: Scalar, state: Array, price: Derivatives) -> Dynamics:
        return self.model.worst_case(time, state, price)

    def checks(self, time: Scalar, state: Array) -> list[Check]:
        return self.model.checks(time, state)

    @property
    def state_shape(self) -> tuple[int | None, ...]:
        return self.model.state_shape

    @property
    def n_traded(self) -> int:
        return self.model.n_traded

    @property
    def _is_lognormal(self) -> bool:
        return self.model._is_lognormal

    @property
    def support(self) -> tuple[Support, ...] | None:
        return self.model.support

    @property
    def _jumps(self) -> Any:
        return self.model._jumps

    @property
    def _is_known(self) -> bool:
        return self.model._is_known

    @property
    def _is_affine(self) -> bool:
        return self.model._is_affine

    @property
    def _is_constant(self) -> bool:
        return self.model._is_constant

    @property
    def _kills(self) -> bool:
        return self.model._kills

    def _has_corner(self, shape: Shape, discounted: bool) -> bool:
        return self.model._has_corner(shape, discounted)

    def _value_checks(self, contract: Any, state: Array) -> list[Check]:
        return self.model._value_checks(contract, state)


class Shifted(AbstractWrapper):
    """A short-rate model whose rate is `X + shift(t)`. The state is X, the rate before the shift.

    `shift_to_curve` finds the shift that puts a model on today's curve.

    >>> model = ja.Shifted(ja.CIR(b0=0, b1=0, a1=0), shift=-0.03)
    >>> print(f"{ja.price(model, ja.ZeroCouponBond(1), 0.02).upper:.5f}")
    1.01005
    """

    model: AbstractModel
    shift: Parameter

    def __init__(self, model: AbstractModel, shift: ParameterLike) -> None:
        if (
            not isinstance(model, AbstractModel)
            or model.state_shape
            or model.support == ("positive",)
        ):
            raise TypeError("Shifted takes a short-rate model with one factor, such as CIR.")
        self.model = model
        self.shift = as_known(shift, "shift")

    def _log_discount(self, time: Scalar, discounted: bool) -> ArrayLike:
        own = integral(self.shift, time) if discounted else 0.0
        return self.model._log_discount(time, discounted) - own


class Later(AbstractWrapper):
    """A model as seen from the date `start`, which becomes its time zero."""

    model: AbstractModel
    start: Scalar

    @property
    def _breaks(self) -> Float[Array, " breaks"]:
        return self.model._breaks - self.start

    def worst_case(self, time: Scalar, state: Array, price: Derivatives) -> Dynamics:
        return self.model.worst_case(self.start + time, state, price)

    def _log_discount(self, time: Scalar, discounted: bool) -> ArrayLike:
        end, start = (
            self.model._log_discount(t, discounted) for t in (self.start + time, self.start)
        )
        return jnp.subtract(end, start)


class Marginal(AbstractWrapper):
    """One `factor` of a lognormal model, for a claim that depends on no other."""

    model: AbstractModel
    factor: int = eqx.field(static=True)

    def worst_case(self, time: Scalar, state: Array, price: Derivatives) -> Dynamics:
        index, jumps = self.factor, price.jumps
        own = np.arange(len(self.model.support or ())) == index
        if self.model._jumps is not None and self._jumps is None:
            # Another factor's jump leaves the price as it is.
            jumps = Outcomes(jnp.zeros(1), jnp.ones(1))
        delta, gamma = jnp.where(own, price.delta, 0), jnp.where(np.diag(own), price.gamma, 0)
        whole = Derivatives(price.value, delta, gamma, jumps)
        chosen = self.model.worst_case(time, jnp.where(own, state, 1), whole)
        return Dynamics(
            drift=chosen.drift[index],
            covariance=chosen.covariance[index, index],
            rate=chosen.rate,
            penalty=chosen.penalty,
            hazard=chosen.hazard,
            intensity=0.0 if self._jumps is None else chosen.intensity,
            scale=chosen.scale[index],
        )

    @property
    def state_shape(self) -> tuple[()]:
        return ()

    @property
    def support(self) -> tuple[Support, ...]:
        return ("positive",)

    @property
    def _jumps(self) -> Any:
        if (jumps := self.model._jumps) is None:
            return None
        jumping = self.model.n_traded if jumps.factor is None else jumps.factor
        return jumps if jumping == self.factor else None
