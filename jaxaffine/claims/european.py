"""Claims that pay a function of the state on one date."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.functions import UserFunction, as_function
from ..core.inputs import Numbers, Scalar, as_array, as_choice
from ..core.numerics import ramp
from ..core.shapes import Growth, Shape
from ..models import AbstractModel
from .base import AbstractPayoff, Transform, as_asset, level_of, resolve_asset, with_fields
from .contract import Kinks, Transforms


class AbstractOption(AbstractPayoff):
    strike: Array
    maturity: Array
    asset: int | None = eqx.field(static=True)
    _side: ClassVar[int]

    def __init__(self, strike: Numbers, maturity: Numbers, asset: int | None = None) -> None:
        self.strike = as_array(strike, "strike")
        self.maturity = as_array(maturity, "maturity")
        self.asset = as_asset(asset)

    def _on(self, model: AbstractModel, size: int) -> Self:
        return with_fields(self, asset=resolve_asset(self.asset, model, size, type(self).__name__))

    def _payoff(self, seen: Array, blur: Array | None) -> Scalar:
        return jnp.maximum(self._side * (level_of(seen, self.asset) - self.strike), 0)

    @property
    def _shape(self) -> Shape:
        growth = "linear" if self._side > 0 else "bounded"
        return Shape(self._side or 1, abs(self._side), True, growth, self.asset or 0)

    def _factors(self, size: int) -> frozenset[int]:
        return frozenset([self.asset or 0])

    def _on_one_factor(self, size: int) -> Self:
        return with_fields(self, asset=0)

    def _kinks(self, factor: int) -> Kinks | None:
        if factor != self.asset:
            return super()._kinks(factor)
        return Kinks(self.strike[None], jnp.array([self._side == 0]))

    @property
    def _transform(self) -> Transform:
        return "option"

    def _from_transforms(self, transforms: Transforms) -> Array:
        return transforms.option(self.maturity, self.strike, self._side)


class Call(AbstractOption):
    """Pays `max(X - strike, 0)`, where X is the factor `asset`.

    Arrays of strikes and maturities broadcast against each other, and against the state.

    >>> calls = ja.price(ja.BlackScholes(vol=(0.1, 0.2)), ja.Call([90, 100, 110], 1), 100)
    >>> print(calls.upper.round(3))
    [13.589  7.966  4.292]
    """

    _side: ClassVar[int] = 1
    # Without this line, a type checker would derive the arguments from the fields.
    __init__ = AbstractOption.__init__


class Put(AbstractOption):
    """Pays `max(strike - X, 0)`, where X is the factor `asset`."""

    _side: ClassVar[int] = -1
    __init__ = AbstractOption.__init__


class Digital(AbstractOption):
    """Pays 1 if the factor `asset` ends above `strike`."""

    _side: ClassVar[int] = 0
    __init__ = AbstractOption.__init__

    @property
    def _is_continuous(self) -> bool:
        return False

    def _payoff(self, seen: Array, blur: Array | None) -> Scalar:
        width = 0.0 if blur is None else level_of(blur, self.asset)
        return ramp(level_of(seen, self.asset) - self.strike, width)


class European(AbstractPayoff):
    """Pays `payoff(state, *args)`, which may be any JAX function of one state.

    Numbers in `args`, and numbers that `payoff` closes over, are read at every call and can be
    differentiated. They do not broadcast; use `jax.vmap`.

    The keywords declare what is known about the payoff, and are trusted. A known shape lets
    Monte Carlo hold one corner of the set, and on a lognormal price a known `slope` can replace
    the grid by one integral. A known `growth` lets an infinite value be reported. Where the model
    has several factors, a shape needs `asset`, the only factor that the payoff depends on.

    >>> straddle = ja.European(lambda s, strike: jnp.abs(s - strike), 1, args=(100.0,))
    >>> print(f"{ja.price(ja.BlackScholes(vol=(0.1, 0.2)), straddle, 100).upper:.3f}")
    15.931
    """

    payoff: UserFunction
    maturity: Array
    asset: int | None = eqx.field(static=True)
    _declared: Shape = eqx.field(static=True)
    # On one factor alone, `payoff` gets this many copies of it for a state.
    _copies: int | None = eqx.field(static=True)

    def __init__(
        self,
        payoff: Callable[..., Any],
        maturity: Numbers,
        args: Any = (),
        *,
        slope: Literal["increasing", "decreasing"] | None = None,
        curvature: Literal["convex", "concave"] | None = None,
        nonnegative: bool = False,
        growth: Growth = None,
        asset: int | None = None,
    ) -> None:
        self.payoff = as_function(payoff, "payoff", "state", args=args)
        self.maturity = as_array(maturity, "maturity")
        self.asset = as_asset(asset)
        self._copies = None
        self._declared = Shape(
            slope=_SLOPES[as_choice(slope, "slope", _SLOPES)],
            curvature=_CURVATURES[as_choice(curvature, "curvature", _CURVATURES)],
            nonnegative=bool(nonnegative),
            growth=as_choice(growth, "growth", (None, "bounded", "linear")),
            asset=self.asset or 0,
        )

    def _on(self, model: AbstractModel, size: int) -> Self:
        shape = self._declared
        if shape.slope or shape.curvature or shape.growth == "linear" or self.asset is not None:
            resolve_asset(self.asset, model, size, "declared shape")
        return self

    def _payoff(self, seen: Array, blur: Array | None) -> Scalar:
        if (size := self._copies) is not None:
            seen, blur = jax.tree.map(lambda x: jnp.full(size, x), (seen, blur))
        return one_number(self.payoff.blurred(seen, blur))

    @property
    def _shape(self) -> Shape:
        return self._declared

    @property
    def _is_continuous(self) -> bool:
        return self._declared.curvature != 0

    def _factors(self, size: int) -> frozenset[int]:
        return self.payoff.entries(size) if self.asset is None else frozenset([self.asset])

    def _on_one_factor(self, size: int) -> Self:
        declared = dataclasses.replace(self._declared, asset=0)
        return with_fields(self, asset=0, _declared=declared, _copies=size)

    def _kinks(self, factor: int) -> Kinks | None:
        return None

    @property
    def _transform(self) -> Transform:
        return "payoff" if self._declared.slope else None

    def _from_transforms(self, transforms: Transforms) -> Array:
        return transforms.payoff(self)


class ExponentialMoment(AbstractPayoff):
    """Pays `exp(exponent * X)`, so that `expectation` bounds the moment generating function.

    >>> model = ja.Vasicek(b0=0, b1=0, a0=(0.01, 0.04))
    >>> print(f"{ja.expectation(model, ja.ExponentialMoment(2, 1), 0).upper:.5f}")
    1.08329
    """

    exponent: Array
    maturity: Array

    def __init__(self, exponent: Numbers, maturity: Numbers) -> None:
        self.exponent = as_array(exponent, "exponent")
        self.maturity = as_array(maturity, "maturity")

    def _on(self, model: AbstractModel, size: int) -> Self:
        if size > 1:
            raise ValueError("ExponentialMoment needs a model with one factor; use European.")
        return self

    def _payoff(self, seen: Array, blur: Array | None) -> Scalar:
        return jnp.exp(self.exponent * level_of(seen, 0))

    @property
    def _shape(self) -> Shape:
        return Shape(curvature=1, nonnegative=True)

    @property
    def _transform(self) -> Transform:
        return "moment"

    def _from_transforms(self, transforms: Transforms) -> Array:
        return transforms.exponential(self.maturity, self.exponent)


def one_number(paid: Array) -> Scalar:
    if paid.size != 1:
        raise ValueError(
            f"payoff must return one number; it returned shape {paid.shape}. Pick a factor, as in "
            "state[0], and use jax.vmap for many payoffs."
        )
    return paid.reshape(())


_SLOPES = {None: 0, "increasing": 1, "decreasing": -1}
_CURVATURES = {None: 0, "convex": 1, "concave": -1}
