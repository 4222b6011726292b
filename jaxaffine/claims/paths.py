"""Claims that depend on the whole path. Monte Carlo prices them."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.functions import UserFunction, as_function
from ..core.inputs import Numbers, Scalar, as_array, as_choice
from ..core.numerics import safe_divide
from ..core.shapes import Shape
from ..core.status import Check
from ..models import AbstractModel
from .base import (
    AbstractClaim,
    AbstractLeg,
    AbstractPayoff,
    as_asset,
    as_claim,
    level_of,
    resolve_asset,
    with_fields,
)
from .contract import Contract, Move, Schedule
from .european import one_number


class Asian(AbstractClaim):
    """`claim`, paid on the continuous arithmetic average of the state from today to maturity.

    >>> model, key = ja.BlackScholes(vol=(0.1, 0.5), rate=0.05), jax.random.key(0)
    >>> print(f"{ja.price(model, ja.Asian(ja.Call(2, 1)), 2, key=key).upper:.2f}")
    0.25
    """

    claim: AbstractClaim

    def __init__(self, claim: AbstractClaim) -> None:
        self.claim = as_claim(claim)

    def _contract(self, model: AbstractModel, size: int) -> Contract:
        return _rewritten(self.claim._contract(model, size), _OnAverage, "Asian")


class Lookback(AbstractClaim):
    """`claim`, paid on the "highest" or "lowest" level of the state from today to maturity.

    `extreme` may be left out for a payoff that rises (highest) or falls (lowest).
    """

    claim: AbstractClaim
    extreme: str | None = eqx.field(static=True)

    def __init__(
        self, claim: AbstractClaim, extreme: Literal["highest", "lowest"] | None = None
    ) -> None:
        self.claim = as_claim(claim)
        self.extreme = as_choice(extreme, "extreme", (None, "highest", "lowest"))

    def _contract(self, model: AbstractModel, size: int) -> Contract:
        contract = self.claim._contract(model, size)
        side = {None: contract.shape.slope, "highest": 1, "lowest": -1}[self.extreme]
        if not side:
            raise TypeError('Say which level this Lookback pays on: extreme="highest" or "lowest".')
        return _rewritten(contract, lambda leg: _OnExtreme(leg, side), "Lookback")


def _rewritten(contract: Contract, wrap: Callable[[Any], AbstractLeg], name: str) -> Contract:
    payoffs = all(isinstance(leg, AbstractPayoff) for leg in contract.legs)
    if not payoffs or contract.is_path_dependent or not contract.is_plain:
        raise TypeError(f"{name} takes a Call, Put, Digital or European, or a sum of them.")
    return dataclasses.replace(contract, legs=tuple(map(wrap, contract.legs)))


class _OnStatistic(AbstractLeg):
    leg: AbstractPayoff
    _is_path_dependent: ClassVar[bool] = True

    @property
    def _dates(self) -> Float[Array, " 1"]:
        return self.leg._dates

    @property
    def _is_continuous(self) -> bool:
        return self.leg._is_continuous

    def _amounts(self, seen: Array, blur: Array | None) -> Float[Array, " 1"]:
        return self.leg._amounts(seen, blur)


class _OnAverage(_OnStatistic):
    _is_average: ClassVar[bool] = True

    @property
    def _shape(self) -> Shape:
        return self.leg._shape

    def _remember(self, memory: Array, move: Move) -> Array:
        return self._observe(memory, (move.start + move.end) / 2, move.before, move.after)

    def _observe(self, memory: Array, time: Scalar, held: Array, state: Array) -> Array:
        ahead = jnp.maximum(safe_divide(self.leg.maturity - time, self.leg.maturity), 0)
        return memory + ahead * (state - held)

    def _amounts_at_once(self, state: Array, moved: Array, left: Scalar) -> Float[Array, " 1"]:
        return self._amounts(state + left * (moved - state), None)


class _OnExtreme(_OnStatistic):
    side: int = eqx.field(static=True)
    _keeps_record: ClassVar[bool] = True

    @property
    def _shape(self) -> Shape:
        # A maximum is convex in the state, so only a payoff that rises with it stays convex.
        shape = self.leg._shape
        kept = shape.curvature == shape.slope * self.side
        return dataclasses.replace(shape, curvature=shape.curvature * kept)

    def _remember(self, memory: Array, move: Move) -> Array:
        return _further(memory, move.highest if self.side > 0 else move.lowest, self.side)

    def _observe(self, memory: Array, time: Scalar, held: Array, state: Array) -> Array:
        return _further(memory, state, self.side)

    def _amounts_at_once(self, state: Array, moved: Array, left: Scalar) -> Float[Array, " 1"]:
        return self._amounts(_further(state, moved, self.side), None)


class FloatingLookback(AbstractPayoff):
    """A "call" pays the final level less the lowest, and a "put" the highest less the final."""

    maturity: Array
    kind: str = eqx.field(static=True)
    asset: int | None = eqx.field(static=True)
    _is_path_dependent: ClassVar[bool] = True
    _keeps_record: ClassVar[bool] = True

    def __init__(
        self, maturity: Numbers, kind: Literal["call", "put"], asset: int | None = None
    ) -> None:
        self.maturity = as_array(maturity, "maturity")
        self.kind = as_choice(kind, "kind", ("call", "put"))
        self.asset = as_asset(asset)

    def _on(self, model: AbstractModel, size: int) -> Self:
        return with_fields(self, asset=resolve_asset(self.asset, model, size, "FloatingLookback"))

    @property
    def _side(self) -> int:
        return 1 if self.kind == "put" else -1

    @property
    def _shape(self) -> Shape:
        return Shape(curvature=1, nonnegative=True, asset=self.asset or 0)

    def _payoff(self, seen: Array, blur: Array | None) -> Scalar:
        return self._side * level_of(seen[0] - seen[1], self.asset)

    def _memory(self, state: Array) -> Array:
        return jnp.stack([state, state])

    def _remember(self, memory: Array, move: Move) -> Array:
        reached = move.highest if self._side > 0 else move.lowest
        return jnp.stack([_further(memory[0], reached, self._side), move.after])

    def _observe(self, memory: Array, time: Scalar, held: Array, state: Array) -> Array:
        return jnp.stack([_further(memory[0], state, self._side), state])

    def _amounts_at_once(self, state: Array, moved: Array, left: Scalar) -> Float[Array, " 1"]:
        return self._amounts(jnp.stack([_further(state, moved, self._side), moved]), None)


class PathDependent(AbstractLeg):
    """Pays `payoff(path, *args)` on the last of `dates`; `path[i]` is the state on `dates[i]`.

    >>> cliquet = ja.PathDependent(lambda s: jnp.maximum(s[1] - s[0], 0), dates=[0.5, 1])
    >>> bounds = ja.price(ja.BlackScholes(vol=0.2), cliquet, 100, key=jax.random.key(0))
    >>> print(f"{bounds.upper:.1f}")
    5.6
    """

    payoff: UserFunction
    schedule: Schedule
    _is_path_dependent: ClassVar[bool] = True

    def __init__(self, payoff: Callable[..., Any], dates: Numbers, args: Any = ()) -> None:
        self.schedule = Schedule(dates)
        count = len(self.schedule.dates)
        self.payoff = as_function(payoff, "payoff", "path", args=args, dates=count)

    @property
    def _dates(self) -> Float[Array, " dates"]:
        return self.schedule.dates

    @property
    def _is_continuous(self) -> bool:
        return False

    def _amounts(self, seen: Array, blur: Array | None) -> Float[Array, " dates"]:
        return jnp.zeros(len(seen)).at[-1].set(one_number(self.payoff.blurred(seen, blur)))

    def _memory(self, state: Array) -> Array:
        return jnp.broadcast_to(state, (len(self._dates), *state.shape))

    def _remember(self, memory: Array, move: Move) -> Array:
        return self._observe(memory, move.start, move.before, move.after)

    def _observe(self, memory: Array, time: Scalar, held: Array, state: Array) -> Array:
        ahead = (self._dates > time).reshape(-1, *[1] * state.ndim)
        return jnp.where(ahead, state, memory)

    def _amounts_at_once(self, state: Array, moved: Array, left: Scalar) -> Float[Array, " dates"]:
        def paid(first: Array) -> Scalar:
            later = (jnp.arange(len(self._dates)) >= first).reshape(-1, *[1] * state.ndim)
            return self._amounts(jnp.where(later, moved, state), None)[-1]

        from_each = jax.vmap(paid)(jnp.arange(len(self._dates)))
        return jnp.where(self._dates[-1] == 0, from_each - jnp.append(from_each[1:], 0), 0)

    def _with_dates(self, dates: Float[Array, " dates"]) -> Self:
        return eqx.tree_at(lambda own: own.schedule.dates, self, dates)

    def _checks(self) -> list[Check]:
        return self.schedule.checks()


def _further(record: Array, level: Array, side: int) -> Array:
    return jnp.maximum(record, level) if side > 0 else jnp.minimum(record, level)
