"""Charges for unhedgeable risk, and the change of measure that each amounts to."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..core.inputs import Scalar
from ..core.numerics import epsilon, safe_divide
from ..core.status import Check, Status, require
from ..uncertainty import at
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

    @property
    def variance(self) -> Scalar:
        """The variance a year of the price's unhedgeable moves, jumps included."""
        return jnp.sum(self.exposure**2) + jnp.sum(self.rates * self.changes**2)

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
        return Risk(time, exposure, jumps.changes, jumps.probabilities * intensity, discount)


class AbstractLoading(eqx.Module):
    """A principle in continuous time: a charge a year for the risk that cannot be hedged."""

    _is_homogeneous: ClassVar[bool] = False
    _is_exponential: ClassVar[bool] = False

    @abc.abstractmethod
    def _loading(self, risk: Risk) -> Scalar: ...

    def _checks(self) -> list[Check]:
        return []

    def _value_checks(self, market: Any, contract: Any, state: Array) -> list[Check]:
        """Refuse a claim of known growth whose upper or lower value is infinite."""
        size = len(state) - market.n_traded
        curvature = far_curvature(self._loading, jnp.ones(size))
        return growth_checks(market, contract, state, curvature, self._is_exponential)

    def _worst_tilt(self, risk: Risk) -> tuple[Array, Array, Scalar]:
        return tangent(self._loading, risk)


def tangent(loading: Callable[[Risk], Scalar], risk: Risk) -> tuple[Array, Array, Scalar]:
    """A loading's tangent plane, read as a drift, jump intensities and a penalty."""
    # A grid extrapolates past its edge with negative weights, which are not risks to charge for.
    rates = jnp.maximum(risk.rates, 0)

    def charged(exposure: Array, changes: Array) -> Scalar:
        return loading(dataclasses.replace(risk, exposure=exposure, changes=changes, rates=rates))

    charge, slopes = jax.value_and_grad(charged, (0, 1))(risk.exposure, risk.changes)
    # A norm written as a square root has no gradient at zero, where zero is a tangent. A
    # charge that is itself not finite still reaches the penalty.
    tilt, extra = (jnp.where(jnp.isfinite(slope), slope, 0) for slope in slopes)
    penalty = jnp.sum(tilt * risk.exposure) + jnp.sum(extra * risk.changes) - charge
    if not len(extra):
        return tilt, jnp.zeros(()), penalty
    return tilt, jnp.sum(risk.rates) * (1 + safe_divide(extra, risk.rates)), penalty


def far_curvature(loading: Callable[[Risk], Scalar], direction: Array) -> Scalar:
    """The c of a loading that is `c * z**2 / 2` for large z; zero unless it outgrows z."""
    far, none = 1e12, jnp.zeros(0)
    once, twice = (
        loading(Risk(jnp.zeros(()), times * far * direction, none, none, jnp.ones(())))
        for times in (1, 2)
    )
    curvature = safe_divide(twice - 2 * once, far**2 * jnp.sum(direction**2))
    steep = jnp.where((twice > 0) & (twice > 2.1 * once), curvature, 0)
    return jax.lax.stop_gradient(jnp.where(twice == jnp.inf, jnp.inf, steep))


class Tail(NamedTuple):
    """A contract and one untraded factor, far above today's level.

    `slopes` are those of the discounted payment on each date. A `heavy` factor has no exponential
    moment, and a `random` one has no upper limit.
    """

    slopes: Float[Array, " dates"]
    heavy: Array
    random: Array
    mean_jump: ArrayLike


def tails(market: Any, contract: Any, state: Array) -> list[Tail]:
    """The tails that matter to a contract, if the growth of all its legs is known."""
    shapes = [leg._shape for leg in contract.legs]
    if any(shape.growth is None for shape in shapes):
        return []
    # A payoff on the lowest level reached is bounded, and so is one that is knocked out above.
    rising = [getattr(leg, "side", 1) > 0 for leg in contract.legs]
    pairs = zip(shapes, rising, strict=True)
    assets = {shape.asset for shape, rises in pairs if rises and shape.growth == "linear"}
    if contract.barrier is not None and contract.barrier.upper is not None:
        assets.discard(contract.barrier.asset)
    untraded = range(market.n_traded, len(state))
    return [_tail(market, contract, state, asset) for asset in untraded if asset in assets]


def growth_checks(
    market: Any,
    contract: Any,
    state: Array,
    curvature: ArrayLike,
    exponential: bool,
    both_sides: bool = True,
) -> list[Check]:
    """Conditions for a finite value, under a charge of this curvature."""
    heavy = (
        "The value is infinite: the claim grows without limit in an untraded factor whose tail is "
        "too heavy for this principle. Cap the payoff, or use StandardDeviation."
    )
    large = (
        "The value is infinite: the mean loss at an exponential jump reaches risk_tolerance. "
        "Raise risk_tolerance, or cap the payoff."
    )
    checks = []
    for tail in tails(market, contract, state):
        slope = jnp.max(jnp.abs(tail.slopes) if both_sides else tail.slopes)
        finite = ~(tail.heavy & (slope > 0) & jnp.greater(curvature, 0))
        checks.append(require(finite, heavy, status=Status.NOT_FINITE))
        if exponential:
            finite = ~(slope * tail.mean_jump * curvature >= 1 - 64 * epsilon())
            checks.append(require(finite, large, status=Status.NOT_FINITE))
    return checks


def _tail(market: Any, contract: Any, state: Array, asset: int) -> Tail:
    dates, traded, jumps = contract.dates, market.n_traded, market.jumps
    near = 1e4 * jnp.maximum(jnp.abs(state[asset]), 1)
    points = [state.at[asset].set(near * times) for times in (1, 100)]

    # Legs that pay on one date may cancel, as those of a call spread do.
    gains = contract.amounts(points[1]) - contract.amounts(points[0])
    together = dates[:, None] == dates
    net = jnp.where(together, gains, 0).sum(axis=1)
    cancels = jnp.abs(net) <= 64 * epsilon() * jnp.where(together, jnp.abs(gains), 0).sum(axis=1)
    interest = jax.vmap(market.factors.interest, (0, None))(dates, state)
    slopes = net / (99 * near) * jnp.exp(-interest * market._discounts_risk)
    barrier = contract.barrier
    over = False if barrier is None else barrier.is_beyond(state[barrier.asset])
    slopes = jnp.where(cancels | (dates == 0) | over, 0, slopes)

    def spread_and_pull(point: Array) -> tuple[Scalar, Scalar]:
        """The unhedgeable variance, and the drift back down, both over the level."""
        geometry = market._geometry(contract.maturity / 2, point)
        scale = geometry.scale[asset] / point[asset]
        spread = jnp.sum(geometry.root[asset, traded:] ** 2) * scale * geometry.scale[asset]
        return spread, jnp.maximum(-geometry.drift[asset] * scale, 1)

    # The log-density falls at a rate of about pull / spread, and a heavy tail's rate tends to 0.
    (spread, pull), (far_spread, far_pull) = map(spread_and_pull, points)
    heavy, random, mean_jump = far_spread / far_pull > 2 * spread / pull, spread > 0, 0.0
    if jumps is not None and asset == (traded if jumps.factor is None else jumps.factor):
        active = at(jumps.intensity, contract.maturity / 2).high > 0
        rises = active & (jumps.quantile(jnp.asarray(1 - epsilon())) > 0)
        heavy, random = heavy | (rises & jumps.multiplicative), random | rises
        mean_jump = active * jumps.mean if jumps.upward else 0.0
    return Tail(slopes, heavy, random, mean_jump)
