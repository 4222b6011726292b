"""Bonds, and options on them."""

import abc
import functools
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.inputs import Numbers, Scalar, as_array
from ..core.interpolation import interpolate
from ..core.shapes import Shape
from ..core.status import Check, Status, require
from ..models import AbstractModel
from .base import AbstractLeg, AbstractPayoff, Transform, not_negative
from .contract import Schedule, Transforms

# A constant is, weakly, of the one shape that discounting passes on.
BOND_SHAPE = Shape(slope=-1, curvature=1, nonnegative=True, growth="bounded")


class ZeroCouponBond(AbstractPayoff):
    """Pays 1 at `maturity`. An array of maturities gives a curve."""

    maturity: Array

    def __init__(self, maturity: Numbers) -> None:
        self.maturity = as_array(maturity, "maturity")

    def _payoff(self, seen: Array, blur: Array | None) -> Scalar:
        return jnp.ones(())

    @property
    def _shape(self) -> Shape:
        return BOND_SHAPE

    def _factors(self, size: int) -> frozenset[int]:
        return frozenset()

    @property
    def _transform(self) -> Transform:
        return "bond"

    def _from_transforms(self, transforms: Transforms) -> Array:
        return transforms.exponential(self.maturity)


class CouponBond(AbstractLeg):
    """Pays the amount `coupon` on each of `dates`, and 1 more on the last.

    >>> bond = ja.CouponBond(0.04, dates=[1, 2, 3])
    >>> print(f"{ja.price(ja.CIR(b0=0, b1=0, a1=0), bond, 0.03).upper:.4f}")
    1.0270
    """

    coupon: Array
    schedule: Schedule

    def __init__(self, coupon: Numbers, dates: Numbers) -> None:
        self.coupon = as_array(coupon, "coupon")
        self.schedule = Schedule(dates)

    @property
    def _dates(self) -> Float[Array, " dates"]:
        return self.schedule.dates

    def _amounts(self, seen: Array | None, blur: Array | None) -> Float[Array, " dates"]:
        return jnp.full(self._dates.shape, self.coupon).at[-1].add(1)

    @property
    def _shape(self) -> Shape:
        return BOND_SHAPE

    def _factors(self, size: int) -> frozenset[int]:
        return frozenset()

    @property
    def _transform(self) -> Transform:
        return "bond"

    def _from_transforms(self, transforms: Transforms) -> Array:
        return self._amounts(None, None) @ jax.vmap(transforms.exponential)(self._dates)

    def _checks(self) -> list[Check]:
        return [not_negative(self.coupon, "coupon"), *self.schedule.checks()]


class Strip(NamedTuple):
    """Options that expire on `dates`, on bonds that mature on `bond_dates`."""

    dates: Float[Array, " dates"]
    bond_dates: Float[Array, " dates"]
    strikes: Float[Array, " dates"]
    counts: Float[Array, " dates"]


class BondTable(eqx.Module):
    """The log price of each option's bond at expiry, over a range of short rates."""

    states: Float[Array, " states"]
    log_prices: Float[Array, "states dates"]


class AbstractBondOptions(AbstractLeg):
    """A bond's price at expiry is itself an interval. Each bound takes the end that is worse for
    it, so the bounds enclose the price under every single model."""

    _table: BondTable | None
    _side: ClassVar[int]

    @property
    @abc.abstractmethod
    def _strip(self) -> Strip: ...

    @property
    def _dates(self) -> Float[Array, " dates"]:
        return self._strip.dates

    def _on(self, model: AbstractModel, size: int) -> Self:
        if model.state_shape:
            raise TypeError(f"{type(self).__name__} needs a short-rate model with one factor.")
        return self

    def _amounts(self, seen: Array, blur: Array | None) -> Float[Array, " dates"]:
        assert self._table is not None
        strip, states = self._strip, self._table.states
        inside = jnp.clip(seen, states[0], states[-1])
        logs = interpolate([states], self._table.log_prices, inside[None], points=4)
        return strip.counts * jnp.maximum(self._side * (jnp.exp(logs) - strip.strikes), 0)

    @property
    def _shape(self) -> Shape:
        return BOND_SHAPE if self._side > 0 else Shape(slope=1, nonnegative=True, growth="bounded")

    @property
    def _transform(self) -> Transform:
        return "bond_option"

    def _from_transforms(self, transforms: Transforms) -> Array:
        dates, bond_dates, strikes, counts = self._strip
        option = functools.partial(transforms.bond_option, side=self._side)
        return counts @ jax.vmap(option)(dates, bond_dates, strikes)


class _BondOption(AbstractBondOptions):
    strike: Array
    maturity: Array
    bond_maturity: Array

    def __init__(self, strike: Numbers, maturity: Numbers, bond_maturity: Numbers) -> None:
        self.strike = as_array(strike, "strike")
        self.maturity = as_array(maturity, "maturity")
        self.bond_maturity = as_array(bond_maturity, "bond_maturity")
        self._table = None

    @property
    def _strip(self) -> Strip:
        return Strip(self.maturity[None], self.bond_maturity[None], self.strike[None], jnp.ones(1))

    def _checks(self) -> list[Check]:
        dates = self.bond_maturity, self.maturity
        message = "bond_maturity counts from today, and must not come before the option's maturity."
        ordered = require(dates[0] >= dates[1], message, *dates, status=Status.INVALID_CLAIM)
        return [not_negative(self.maturity, "maturity"), ordered]


class BondCall(_BondOption):
    """The right to buy, at `maturity`, the zero-coupon bond that pays 1 at `bond_maturity`.

    >>> model = ja.Vasicek(b0=(0.008, 0.012), b1=-0.3, a0=1e-4)
    >>> bounds = ja.price(model, ja.BondCall(0.88, 1, bond_maturity=5), 0.03)
    >>> print(f"{bounds.lower:.4f} {bounds.upper:.4f}")
    0.0024 0.0160
    """

    _side: ClassVar[int] = 1
    __init__ = _BondOption.__init__


class BondPut(_BondOption):
    """The right to sell, at `maturity`, the zero-coupon bond that pays 1 at `bond_maturity`."""

    _side: ClassVar[int] = -1
    __init__ = _BondOption.__init__


class _RateOptions(AbstractBondOptions):
    strike: Array
    schedule: Schedule

    def __init__(self, strike: Numbers, dates: Numbers) -> None:
        self.strike = as_array(strike, "strike")
        self.schedule = Schedule(dates)
        self._table = None
        if len(self.schedule.dates) < 2:
            raise ValueError("dates needs the first fixing date and at least one payment date.")

    @property
    def _strip(self) -> Strip:
        dates = self.schedule.dates
        counts = 1 + self.strike * jnp.diff(dates)
        return Strip(dates[:-1], dates[1:], 1 / counts, counts)

    def _checks(self) -> list[Check]:
        message = "strike is a simple rate, and must be above -1 / period."
        valid = require(self._strip.counts > 0, message, self.strike, status=Status.INVALID_CLAIM)
        return [*self.schedule.checks(), valid]


class Cap(_RateOptions):
    """Pays `period * max(L - strike, 0)` at the end of each period between `dates`, where L is
    the simple rate for that period, fixed at its start."""

    _side: ClassVar[int] = -1
    __init__ = _RateOptions.__init__


class Floor(_RateOptions):
    """Pays `period * max(strike - L, 0)`, on the terms of `Cap`."""

    _side: ClassVar[int] = 1
    __init__ = _RateOptions.__init__
