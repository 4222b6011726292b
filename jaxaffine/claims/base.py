"""Claims, their legs, and sums of them."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..core.inputs import Numbers, Scalar, as_array, as_count
from ..core.shapes import Shape
from ..core.status import Check, Status, require
from ..models import AbstractModel
from .contract import Contract, Kinks, Move, Transforms

# The most demanding of the `Transforms` that a leg calls.
Transform: TypeAlias = Literal["bond", "moment", "option", "bond_option", "payoff"] | None


class AbstractClaim(eqx.Module):
    """What a writer pays. Sums and multiples of claims are portfolios, priced as one claim."""

    # Makes `numpy_array * claim` reach `__rmul__`.
    __array_ufunc__: ClassVar[None] = None

    @abc.abstractmethod
    def _contract(self, model: AbstractModel, size: int) -> Contract:
        """This claim, written on a model with `size` factors."""

    def _grouped(self) -> "AbstractClaim":
        """The same claim, with its like legs as arrays. It must not be a batch."""
        return self

    def __add__(self, other: "AbstractClaim") -> "Portfolio":
        if not isinstance(other, AbstractClaim):
            raise TypeError(
                f"Only a claim can be added to a claim; got {other!r}. A fixed payment is "
                "amount * ZeroCouponBond(date)."
            )
        left, right = _as_portfolio(self), _as_portfolio(other)
        return Portfolio(left.claims + right.claims, left.weights + right.weights)

    def __radd__(self, other: Any) -> "AbstractClaim":
        # `sum` starts from zero.
        return self if type(other) is int and not other else self.__add__(cast(Any, other))

    def __mul__(self, factor: Numbers) -> "Portfolio":
        book, number = _as_portfolio(self), as_array(factor, "The multiple of a claim")
        return Portfolio(book.claims, tuple(number * weight for weight in book.weights))

    def __rmul__(self, factor: Numbers) -> "Portfolio":
        return self * factor

    def __truediv__(self, divisor: Numbers) -> "Portfolio":
        return self * (1 / as_array(divisor, "The divisor of a claim"))

    def __neg__(self) -> "Portfolio":
        return self * -1

    def __sub__(self, other: "AbstractClaim") -> "Portfolio":
        return self + -other


class Portfolio(AbstractClaim):
    claims: tuple[AbstractClaim, ...]
    weights: tuple[Array, ...]

    def _grouped(self) -> AbstractClaim:
        groups: dict[Any, list[tuple[AbstractClaim, Array]]] = {}
        for index, (claim, weight) in enumerate(zip(self.claims, self.weights, strict=True)):
            kind = index
            if isinstance(claim, AbstractPayoff) and not claim._is_path_dependent:
                leaves, structure = jax.tree.flatten(claim)
                kind = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
            groups.setdefault(kind, []).append((claim, weight))

        def joined(terms: list[tuple[AbstractClaim, Array]]) -> tuple[AbstractClaim, Array]:
            if len(terms) == 1:
                return terms[0][0]._grouped(), terms[0][1]
            return LikeLegs(*jax.tree.map(lambda *each: jnp.stack(each), *terms)), jnp.ones(())

        return Portfolio(*zip(*map(joined, groups.values()), strict=True))

    def _contract(self, model: AbstractModel, size: int) -> Contract:
        parts = [
            claim._contract(model, size).scaled(weight)
            for claim, weight in zip(self.claims, self.weights, strict=True)
        ]
        if len(parts) == 1:
            return parts[0]
        if not all(part.is_plain for part in parts):
            raise NotImplementedError(
                "A sum with an American, Bermudan or knock-out leg cannot be priced as one claim, "
                "and prices do not add. Put the whole sum inside, as in KnockOut(a + b, ...), or "
                "price each leg for bounds that are valid but wider."
            )
        return Contract(
            legs=tuple(leg for part in parts for leg in part.legs),
            weights=tuple(weight for part in parts for weight in part.weights),
            checks=tuple(check for part in parts for check in part.checks),
        )


def _as_portfolio(claim: AbstractClaim) -> Portfolio:
    return claim if isinstance(claim, Portfolio) else Portfolio((claim,), (jnp.ones(()),))


class AbstractLeg(AbstractClaim):
    """Payments on dates, or a continuous stream between the first date and the last."""

    _is_stream: ClassVar[bool] = False
    _is_sum: ClassVar[bool] = False
    _is_path_dependent: ClassVar[bool] = False
    _keeps_record: ClassVar[bool] = False
    # Whether it pays on an integral over time.
    _is_average: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def _dates(self) -> Float[Array, " dates"]: ...

    @abc.abstractmethod
    def _amounts(self, seen: Array, blur: Array | None) -> Float[Array, " dates"]:
        """The payment on each date, given the state, or what `_observe` returns.

        With `blur`, a width for each factor, a jump in the payoff becomes a ramp.
        """

    def _each(self, function: Callable[[Scalar, "AbstractLeg"], Any], weight: Scalar) -> Any:
        """`function(weight, leg)` for each single leg in this one, joined on the first axis."""
        return function(weight, self)

    def _flow(self, time: Scalar, state: Array, hazard: ArrayLike) -> ArrayLike:
        return 0.0

    @property
    def _shape(self) -> Shape:
        return Shape()

    def _factors(self, size: int) -> frozenset[int]:
        """The factors, out of `size`, that the payments may depend on."""
        return frozenset(range(size))

    def _on_one_factor(self, size: int) -> Self:
        """This leg on a state of one number: the only one of its `_factors`."""
        return self

    @property
    def _is_continuous(self) -> bool:
        """Whether the payoff is known not to jump, so that autodiff sees all of its slope."""
        return True

    def _kinks(self, factor: int) -> Kinks | None:
        """Where the last payment bends in this factor; `None` leaves them to be searched for."""
        return Kinks(jnp.zeros(0), jnp.zeros(0, bool))

    @property
    def _transform(self) -> Transform:
        return None

    def _from_transforms(self, transforms: Transforms) -> Array:
        raise NotImplementedError

    def _memory(self, state: Array) -> Array:
        """What a path leaves behind: the payoff's argument, were the state to stay put."""
        return state

    def _remember(self, memory: Array, move: Move) -> Array:
        return move.after

    def _observe(self, memory: Array, time: Scalar, held: Array, state: Array) -> Array:
        """`memory`, had the state just moved from `held` to `state`."""
        return state

    def _amounts_at_once(self, state: Array, moved: Array, left: Scalar) -> Float[Array, " dates"]:
        """The amounts of a leg that is about to expire, if the state moves just once, with the
        share `left` of its life to go. Each date gets what it adds by coming after that move."""
        return self._amounts(self._memory(moved), None)

    def _with_dates(self, dates: Float[Array, " dates"]) -> Self:
        """For a leg that reads the path on several dates: the same, on other dates."""
        raise NotImplementedError

    def _checks(self) -> list[Check]:
        return []

    def _on(self, model: AbstractModel, size: int) -> Self:
        """This leg, with what it left to the model filled in."""
        return self

    def _contract(self, model: AbstractModel, size: int) -> Contract:
        return Contract((self._on(model, size),), (jnp.ones(()),), checks=tuple(self._checks()))


class AbstractPayoff(AbstractLeg):
    """One payment, at `maturity`."""

    maturity: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _payoff(self, seen: Array, blur: Array | None) -> Scalar: ...

    @property
    def _dates(self) -> Float[Array, " 1"]:
        return self.maturity[None]

    def _amounts(self, seen: Array, blur: Array | None) -> Float[Array, " 1"]:
        return self._payoff(seen, blur)[None]

    def _checks(self) -> list[Check]:
        return [not_negative(self.maturity, "maturity")]


class LikeLegs(AbstractLeg):
    """A sum of payoffs that differ only in their numbers, which `legs` holds on a leading axis.

    It is traced once, however many they are.
    """

    legs: AbstractPayoff
    weights: Float[Array, " legs"]
    _is_sum: ClassVar[bool] = True

    def _each(self, function: Callable[[Scalar, AbstractLeg], Any], weight: Scalar) -> Any:
        stacked = jax.vmap(function)(weight * self.weights, self.legs)
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), stacked)

    @property
    def _dates(self) -> Float[Array, " legs"]:
        return self.legs.maturity

    def _amounts(self, seen: Array, blur: Array | None) -> Float[Array, " legs"]:
        return self.weights * jax.vmap(lambda leg: leg._payoff(seen, blur))(self.legs)

    @property
    def _shape(self) -> Shape:
        # The weights may differ in sign.
        return Shape(growth=self.legs._shape.growth, asset=self.legs._shape.asset)

    def _factors(self, size: int) -> frozenset[int]:
        return self.legs._factors(size)

    def _on_one_factor(self, size: int) -> Self:
        return dataclasses.replace(self, legs=self.legs._on_one_factor(size))

    @property
    def _is_continuous(self) -> bool:
        return self.legs._is_continuous

    @property
    def _transform(self) -> Transform:
        return self.legs._transform

    def _checks(self) -> list[Check]:
        return self.legs._checks()

    def _on(self, model: AbstractModel, size: int) -> Self:
        return dataclasses.replace(self, legs=self.legs._on(model, size))


def not_negative(value: Array, name: str) -> Check:
    return require(value >= 0, f"{name} must not be negative.", value, status=Status.INVALID_CLAIM)


def as_claim(claim: Any, name: str = "claim") -> AbstractClaim:
    if not isinstance(claim, AbstractClaim):
        raise TypeError(
            f"{name} must be a claim, such as Call(100, 1.0); got {type(claim).__name__}. "
            "For a function of the state, use European(payoff, maturity)."
        )
    return claim


def as_asset(asset: Any) -> int | None:
    return None if asset is None else as_count(asset, "asset", least=0)


def resolve_asset(asset: int | None, model: AbstractModel, size: int, name: str) -> int:
    if asset is None:
        asset = 0 if size == 1 else model._asset
    if asset is None:
        raise ValueError(
            f"The model has {size} factors, so say which one the {name} is on: asset=0 to "
            f"asset={size - 1}."
        )
    if asset >= size:
        raise ValueError(f"asset={asset} does not exist; the model's are 0 to {size - 1}.")
    return asset


def level_of(state: Array, asset: int | None) -> Scalar:
    return state[asset] if state.ndim else state


def with_fields(module: Any, **fields: Any) -> Any:
    """A copy of `module` with other fields, static ones included, and no call to `__init__`."""
    copy = jax.tree.map(lambda leaf: leaf, module)
    for name, value in fields.items():
        object.__setattr__(copy, name, value)
    return copy
