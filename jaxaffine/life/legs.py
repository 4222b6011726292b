"""The payments from which life and credit contracts are made, as the methods see them."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..claims.base import AbstractLeg, AbstractPayoff, Transform
from ..claims.bonds import BOND_SHAPE
from ..claims.contract import Contract, Kinks, Transforms
from ..core.functions import UserFunction
from ..core.inputs import Scalar
from ..core.shapes import Shape
from ..uncertainty import Piecewise


@dataclasses.dataclass(frozen=True)
class _DeathShape(Shape):
    """A constant less payments to survivors. No payoff that a user declares compares equal."""


DEATH_SHAPE = _DeathShape(slope=1, curvature=-1, growth="bounded")


class Terms(Contract):
    """A contract as it stands on the date `elapsed`, whose legs may share a `declared` shape.

    The last `premiums` legs are those whose fair multiple is sought.
    """

    elapsed: Scalar | None = None
    declared: Shape | None = eqx.field(static=True, default=None)
    premiums: int = eqx.field(static=True, default=0)

    @staticmethod
    def of(*parts: Contract, **fields: object) -> "Terms":
        names = ("legs", "weights", "checks")
        joined = {name: sum((getattr(part, name) for part in parts), ()) for name in names}
        return Terms(**(joined | fields))  # pyright: ignore[reportArgumentType]

    @property
    def shape(self) -> Shape:
        return self.declared if self.declared and self.is_plain else super().shape


class Payments(AbstractLeg):
    """Known amounts, paid on `dates` to those alive.

    `calendar` agrees with `dates` wherever something is paid. A batch of maturities shares it, and
    with it the Riccati solution on each date.
    """

    dates: Float[Array, " dates"]
    amounts: Float[Array, " dates"]
    shape: Shape = eqx.field(static=True, default=BOND_SHAPE)
    calendar: Float[Array, " dates"] | None = None

    @property
    def _dates(self) -> Float[Array, " dates"]:
        return self.dates

    def _amounts(self, seen: Array, blur: Array | None) -> Float[Array, " dates"]:
        return self.amounts

    @property
    def _shape(self) -> Shape:
        return self.shape

    @property
    def _transform(self) -> Transform:
        return "bond"

    def _from_transforms(self, transforms: Transforms) -> Array:
        if self.calendar is None:
            return self.amounts @ jax.vmap(transforms.exponential)(self.dates)
        values = jax.vmap(transforms.exponential, out_axes=1)(self.calendar)
        return jnp.sum(self.amounts * jnp.where(self.amounts != 0, values, 0), axis=1)


class _Stream(AbstractLeg):
    start: Scalar
    end: Scalar
    _is_stream: ClassVar[bool] = True

    @property
    def _dates(self) -> Float[Array, " 2"]:
        return jnp.stack([self.start, self.end])

    def _amounts(self, seen: Array, blur: Array | None) -> Float[Array, " 2"]:
        return jnp.zeros(2)


class Income(_Stream):
    """One a year, paid continuously to those alive."""

    def _flow(self, time: Scalar, state: Array, hazard: ArrayLike) -> ArrayLike:
        return jnp.ones(())

    @property
    def _shape(self) -> Shape:
        return BOND_SHAPE

    @property
    def _transform(self) -> Transform:
        return "bond"

    def _from_transforms(self, transforms: Transforms) -> Array:
        return transforms.annuity(self.start, self.end)


class Cover(_Stream):
    """`benefit`, or else one, at the moment of death. A function's clock is `elapsed` ahead."""

    benefit: Piecewise | UserFunction | None
    elapsed: Scalar
    shape: Shape = eqx.field(static=True)

    def _flow(self, time: Scalar, state: Array, hazard: ArrayLike) -> ArrayLike:
        if self.benefit is None:
            return hazard
        if isinstance(self.benefit, Piecewise):
            return hazard * self.benefit(time)
        paid = self.benefit(*(self.elapsed + time, state)[: len(self.benefit.takes)])
        if paid.size != 1:
            raise ValueError(f"benefit must return one number; it returned shape {paid.shape}.")
        return hazard * paid.reshape(())

    @property
    def _shape(self) -> Shape:
        return self.shape

    @property
    def _transform(self) -> Transform:
        return "bond" if self.benefit is None else None

    def _from_transforms(self, transforms: Transforms) -> Array:
        return transforms.insurance(self.start, self.end)


class OnFund(AbstractPayoff):
    """A payoff that ignores the intensity, the last of `size` factors, and so can do without it."""

    leg: AbstractPayoff
    maturity: Array
    size: int = eqx.field(static=True)

    def _payoff(self, seen: Array, blur: Array | None) -> Scalar:
        def padded(vector: Array) -> Array:
            return jnp.pad(jnp.ravel(vector), (0, self.size - vector.size))

        return self.leg._payoff(padded(seen), None if blur is None else padded(blur))

    @property
    def _shape(self) -> Shape:
        return self.leg._shape

    @property
    def _is_continuous(self) -> bool:
        return self.leg._is_continuous

    def _kinks(self, factor: int) -> Kinks | None:
        return super()._kinks(factor) if factor == self.size - 1 else self.leg._kinks(factor)

    @property
    def _transform(self) -> Transform:
        return self.leg._transform

    def _from_transforms(self, transforms: Transforms) -> Array:
        return self.leg._from_transforms(transforms)
