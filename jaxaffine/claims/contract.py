"""What a method may ask of a claim."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core.inputs import Numbers, Scalar, as_vector
from ..core.shapes import Shape
from ..core.status import Check, Status, require

if TYPE_CHECKING:
    from .base import AbstractLeg


class Schedule(eqx.Module):
    """A list of dates. Unlike the other arrays in a claim, it is not a batch."""

    dates: Float[Array, " dates"]

    def __init__(self, dates: Numbers) -> None:
        self.dates = as_vector(dates, "dates")

    def checks(self) -> list[Check]:
        rising = jnp.diff(self.dates, prepend=0.0) >= 0
        message = "dates must be years from today, not negative, in rising order."
        return [require(rising, message, self.dates, status=Status.INVALID_CLAIM)]


class Kinks(NamedTuple):
    """The levels of one factor at which a payoff bends, and whether it also jumps there."""

    levels: Float[Array, " kinks"]
    jumps: Bool[Array, " kinks"]


class Move(NamedTuple):
    """One step of a simulated path, with the extremes that the state reached on the way."""

    start: Scalar
    end: Scalar
    before: Array
    after: Array
    lowest: Array
    highest: Array


class Transforms(Protocol):
    """The values that the Riccati transform can give. Legs combine them linearly."""

    def exponential(self, date: Scalar, exponent: Scalar | None = None) -> Array:
        """`exp(exponent * X)` paid on `date`; a bond if there is no exponent."""
        ...

    def logarithm(self, date: Scalar, exponent: Scalar | None = None) -> Array:
        """The logarithm of that value, which does not underflow."""
        ...

    def annuity(self, start: Scalar, end: Scalar) -> Array:
        """One a year, paid continuously."""
        ...

    def insurance(self, start: Scalar, end: Scalar) -> Array:
        """One, paid when the hazard strikes."""
        ...

    def option(self, date: Scalar, strike: Scalar, side: int) -> Array:
        """A call (`side` 1), a put (-1) or a digital (0)."""
        ...

    def bond_option(self, date: Scalar, bond_date: Scalar, strike: Scalar, side: int) -> Array: ...

    def payoff(self, leg: Any) -> Array:
        """Any one payment that depends on a lognormal price."""
        ...


class Barrier(eqx.Module):
    lower: Scalar | None
    upper: Scalar | None
    asset: int = eqx.field(static=True)

    def is_beyond(self, level: Array) -> Bool[Array, "..."]:
        below = False if self.lower is None else level <= self.lower
        return jnp.logical_or(below, False if self.upper is None else level >= self.upper)


class Exercise(eqx.Module):
    """The right to take the final payment early: on `dates`, or at any time if there are none.

    `holder` is 1 if whoever decides gains from a high value of the contract, and -1 otherwise.
    """

    dates: Float[Array, " dates"] | None
    holder: Scalar


class Contract(eqx.Module):
    """Any claim, flattened to a weighted sum of legs under one barrier and one exercise right."""

    legs: tuple["AbstractLeg", ...]
    weights: tuple[Scalar, ...]
    exercise: Exercise | None = None
    barrier: Barrier | None = None
    checks: tuple[Check, ...] = ()

    def scaled(self, factor: Scalar) -> "Contract":
        exercise = self.exercise
        if exercise is not None:
            exercise = Exercise(exercise.dates, exercise.holder * jnp.where(factor < 0, -1, 1))
        weights = tuple(weight * factor for weight in self.weights)
        return dataclasses.replace(self, weights=weights, exercise=exercise)

    @property
    def terms(self) -> list[tuple[Scalar, "AbstractLeg"]]:
        return list(zip(self.weights, self.legs, strict=True))

    def gather(self, function: Callable[[Scalar, "AbstractLeg"], Any]) -> Any:
        """`function(weight, leg)` for every single leg, joined on the first axis."""
        parts = [leg._each(function, weight) for weight, leg in self.terms]
        return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)

    def factors(self, size: int) -> frozenset[int]:
        """The factors, out of `size`, that the contract may depend on."""
        watched = frozenset(() if self.barrier is None else (self.barrier.asset,))
        return watched.union(*(leg._factors(size) for leg in self.legs))

    def on_one_factor(self, size: int) -> "Contract":
        """The contract on a state that holds only the one factor, of `size`, that it reads."""
        legs = tuple(leg._on_one_factor(size) for leg in self.legs)
        barrier = None if self.barrier is None else dataclasses.replace(self.barrier, asset=0)
        return dataclasses.replace(self, legs=legs, barrier=barrier)

    @property
    def payments(self) -> "Contract":
        """The legs alone, for a stage that need not know the rest."""
        return Contract(self.legs, self.weights)

    @property
    def is_sum(self) -> bool:
        return len(self.legs) > 1 or any(leg._is_sum for leg in self.legs)

    @property
    def dates(self) -> Float[Array, " dates"]:
        """The dates of all legs, in the order of `amounts`."""
        return jnp.concatenate([leg._dates for leg in self.legs])

    @property
    def maturity(self) -> Scalar:
        return self.dates.max()

    @property
    def is_plain(self) -> bool:
        return self.exercise is None and self.barrier is None

    @property
    def is_continuous(self) -> bool:
        """Whether no payoff can jump."""
        return all(leg._is_continuous for leg in self.legs)

    @property
    def is_path_dependent(self) -> bool:
        return any(leg._is_path_dependent for leg in self.legs)

    @property
    def has_streams(self) -> bool:
        return any(leg._is_stream for leg in self.legs)

    @property
    def shape(self) -> Shape:
        """The shape of the only leg, before its weight."""
        return self.legs[0]._shape if self.is_plain and not self.is_sum else Shape()

    def amounts(self, state: Array, blur: Array | None = None) -> Float[Array, " dates"]:
        """What each date pays if the state stays where it is."""
        return jnp.concatenate(
            [weight * leg._amounts(leg._memory(state), blur) for weight, leg in self.terms]
        )

    def flow(self, time: Scalar, state: Array, hazard: ArrayLike, during: Scalar) -> Any:
        """The rate of continuous payment at `time`, from the streams that run at `during`."""
        return sum(
            jnp.where(
                (leg._dates[0] < during) & (during < leg._dates[-1]),
                weight * leg._flow(time, state, hazard),
                0,
            )
            for weight, leg in self.terms
            if leg._is_stream
        )

    def stream_gains(self, time: Scalar, state: Array, hazard: ArrayLike) -> Float[Array, " dates"]:
        """What putting off each date adds a year to a stream that starts or ends on it."""
        return jnp.concatenate(
            [
                weight * leg._flow(time, state, hazard) * jnp.array([-1, 1])
                if leg._is_stream
                else jnp.zeros(len(leg._dates))
                for weight, leg in self.terms
            ]
        )
