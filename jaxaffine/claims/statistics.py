"""The legs of claims on the path, and the path statistics that they pay on."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.functions import UserFunction
from ..core.inputs import Scalar
from ..core.numerics import epsilon, safe_divide, with_tangent
from ..core.status import Check, Status, require
from ..problem import (
    AbstractLeg,
    AbstractMemory,
    AbstractOnFixings,
    LegStructure,
    Move,
    Schedule,
    Shape,
)
from ..problem.legs import AbstractPayoff
from ..problem.memory import Watches
from .base import level_of
from .payoffs import one_number

# Dates that differ by this many rounding units are one date.
_ROUNDINGS = 64
# Time steps end on so many fixings of a mean at most. Reading the others between steps loses under
# a thousandth of its variance, which a simulation measures, and keeps a daily mean as fast as any.
_MOST_STOPS = 16


class _Average(AbstractMemory):
    """The continuous arithmetic average from today to `maturity`."""

    maturity: Scalar

    def observe(self, memory: Array, time: Scalar, before: Array, after: Array) -> Array:
        ahead = jnp.maximum(safe_divide(self.maturity - time, self.maturity), 0)
        return memory + ahead * (after - before)

    def at_expiry(self, before: Array, after: Array, left: Scalar) -> Array:
        return before + left * (after - before)


class _MeanOnDates(AbstractMemory):
    """The arithmetic mean of the state on `dates`. A date inside a step reads the straight line
    between its ends."""

    dates: Float[Array, " dates"]

    def observe(self, memory: Array, time: Scalar, before: Array, after: Array) -> Array:
        return memory + jnp.mean(self.dates > time, dtype=float) * (after - before)

    def step(self, memory: Array, move: Move) -> Array:
        inside = safe_divide(self.dates - move.start, move.end - move.start)
        shares = jnp.where(self.dates <= move.start, 0, inside)
        ahead = jnp.mean(jnp.where(self.dates >= move.end, 1, shares))
        return memory + ahead * (move.after - move.before)


class _Extreme(AbstractMemory):
    """The running maximum (`side` 1) or minimum (-1)."""

    side: int = eqx.field(static=True)
    watches: ClassVar[Watches] = "extremes"

    def observe(self, memory: Array, time: Scalar, before: Array, after: Array) -> Array:
        return jnp.maximum(memory, after) if self.side > 0 else jnp.minimum(memory, after)

    def step(self, memory: Array, move: Move) -> Array:
        reached = move.highest if self.side > 0 else move.lowest
        return self.observe(memory, move.end, move.before, reached)


class _ExtremeAndState(AbstractMemory):
    """Two rows: a running extreme, and the current state."""

    extreme: _Extreme
    watches: ClassVar[Watches] = "extremes"

    def start(self, state: Array) -> Array:
        return jnp.stack([state, state])

    def observe(self, memory: Array, time: Scalar, before: Array, after: Array) -> Array:
        return jnp.stack([self.extreme.observe(memory[0], time, before, after), after])

    def step(self, memory: Array, move: Move) -> Array:
        return jnp.stack([self.extreme.step(memory[0], move), move.after])


class _OnStatistic(AbstractLeg):
    """A payoff, paid on a statistic of the path in place of the final state."""

    leg: AbstractPayoff

    @property
    def dates(self) -> Float[Array, " 1"]:
        return self.leg.dates

    def amounts(self, seen: Array, blur: Array | None) -> Float[Array, " 1"]:
        return self.leg.amounts(seen, blur)


class OnAverage(_OnStatistic):
    def structure(self) -> LegStructure:
        memory = _Average(self.leg.maturity)
        return dataclasses.replace(self.leg.structure(), memory=memory, transform=None)


class OnMean(AbstractLeg):
    """A payoff, paid at its maturity on the mean of the state on the dates of `schedule`."""

    leg: AbstractPayoff
    schedule: Schedule

    @property
    def dates(self) -> Float[Array, " dates"]:
        """The fixings that a time step must end on, and the maturity."""
        count = len(self.schedule.dates)
        stops = np.linspace(0, count - 1, min(count, _MOST_STOPS)).round().astype(int)
        return jnp.append(self._fixings[stops], self.leg.maturity)

    @property
    def _fixings(self) -> Float[Array, " fixings"]:
        """A fixing on the maturity comes just before it, so that each has its own derivative."""
        dates, latest = self.schedule.dates, self.leg.maturity * (1 - _ROUNDINGS * epsilon())
        return with_tangent(jnp.minimum(dates, latest), dates)

    def amounts(self, seen: Array, blur: Array | None) -> Float[Array, " dates"]:
        return jnp.pad(self.leg.amounts(seen, blur), (len(self.dates) - 1, 0))

    def structure(self) -> LegStructure:
        memory = _MeanOnDates(self._fixings)
        return dataclasses.replace(self.leg.structure(), memory=memory, transform=None)

    def checks(self) -> list[Check]:
        last, maturity = self.schedule.dates[-1], self.leg.maturity
        message = "The dates of an average must not come after the claim's maturity."
        in_time = last <= maturity * (1 + _ROUNDINGS * epsilon())
        own = require(in_time, message, last, maturity, status=Status.INVALID_CLAIM)
        return [*self.schedule.checks(), own]


class OnExtreme(_OnStatistic):
    side: int = eqx.field(static=True)

    def structure(self) -> LegStructure:
        inner = self.leg.structure()
        shape = inner.shape
        # A maximum is convex in the state, so only a payoff that rises with it stays convex.
        curvature = shape.curvature * (shape.curvature == shape.slope * self.side)
        # A minimum never exceeds today's level.
        growth = "bounded" if shape.growth and self.side < 0 else shape.growth
        shape = dataclasses.replace(shape, curvature=curvature, growth=growth)
        return dataclasses.replace(inner, shape=shape, memory=_Extreme(self.side), transform=None)


class Floating(AbstractLeg):
    """The distance of the final level from the maximum (`side` 1) or from the minimum (-1)."""

    maturity: Scalar
    side: int = eqx.field(static=True)
    asset: int = eqx.field(static=True)

    @property
    def dates(self) -> Float[Array, " 1"]:
        return self.maturity[None]

    def amounts(self, seen: Array, blur: Array | None) -> Float[Array, " 1"]:
        return self.side * level_of(seen[0] - seen[1], self.asset)[None]

    def structure(self) -> LegStructure:
        return LegStructure(
            shape=Shape(curvature=1, nonnegative=True, asset=self.asset),
            factors=frozenset([self.asset]),
            is_continuous=True,
            memory=_ExtremeAndState(_Extreme(self.side)),
        )


class OnPath(AbstractOnFixings):
    """A user's function of all the fixings, paid on the last date."""

    function: UserFunction
    schedule: Schedule

    def amounts(self, seen: Array, blur: Array | None) -> Float[Array, " dates"]:
        return jnp.zeros(len(seen)).at[-1].set(one_number(self.function.blurred(seen, blur)))
