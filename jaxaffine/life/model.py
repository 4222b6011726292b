"""A life: an uncertain intensity of death, with interest or an independent market."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from ..claims.base import AbstractLeg, AbstractPayoff, LikeLegs, with_fields
from ..claims.bonds import BOND_SHAPE
from ..claims.contract import Contract
from ..core.inputs import Scalar, Vector
from ..core.shapes import Shape
from ..core.status import Check, require
from ..methods import AbstractMethod
from ..methods.base import Problem
from ..models import AbstractModel, Derivatives, Dynamics, Shifted
from ..models.affine import AbstractAffine
from ..models.base import HedgeTerms, Support
from ..uncertainty import Interval, Parameter, ParameterLike, Piecewise, as_known, at, integral
from ..uncertainty import breaks as breaks_of
from .legs import DEATH_SHAPE, OnFund
from .product import product_formula
from .soundness import survival_checks


class Life(AbstractModel):
    """A life that ends at the rate `table(t) + X`, where X follows the model `mortality`.

    For someone alive, with annuity rate a and death benefit D, the upper price solves

        v_t + sup { drift v_x + variance v_xx / 2 } - (rate + mu) v + a + mu D = 0,

    with `mu = table(t) + x`. Every claim is paid only while the life lasts, so that a
    `ZeroCouponBond` is an endowment. Read default for death, and it is a model of credit.

    Args:
        mortality: A model of one factor, such as `CIR` or `Vasicek`. A cohort's mortality grows
            with age, so `b0=0` and `b1 > 0` is the usual case.
        rate: The interest rate: a number, a `forward_curve`, or a function of time.
        table: A known intensity that X adds to, such as `hazard_curve` returns.
        market: In place of `rate`, a financial model that is independent of X. The state is then
            the market's factors followed by X.
        allow_negative: Return values even where a Gaussian X makes survival rise with time.

    Biagini and Oberpriller, "Reduced-form setting under model uncertainty with non-linear affine
    intensities".

    >>> model = life.Life(mortality=ja.CIR(b0=0, b1=(0.08, 0.11), a1=(1e-5, 1e-4)), rate=0.02)
    >>> bounds = ja.price(model, life.Annuity(25), 0.012)
    >>> print(f"{bounds.lower:.4f} {bounds.upper:.4f}")
    14.0029 15.1833
    """

    mortality: AbstractModel
    rate: Parameter
    table: Parameter
    market: AbstractModel | None
    allow_negative: bool = eqx.field(static=True)
    # The date that serves as time zero, for values at a later date.
    _today: Scalar
    # Whether the rate was seen not to be negative, which gives a death benefit a worst corner.
    _earns_interest: bool = eqx.field(static=True)

    _labels: ClassVar[dict[str, str]] = AbstractAffine._labels

    def __init__(
        self,
        *,
        mortality: AbstractModel,
        rate: ParameterLike | None = None,
        table: ParameterLike = 0.0,
        market: AbstractModel | None = None,
        allow_negative: bool = False,
    ) -> None:
        _check_parts(mortality, rate, market)
        rate = 0.0 if rate is None else rate
        self.mortality, self.market = mortality, market
        self.rate, self.table = as_known(rate, "rate"), as_known(table, "table")
        self.allow_negative = bool(allow_negative)
        self._today = jnp.zeros(())
        self._earns_interest = _is_never_negative(rate)

    def worst_case(self, time: Scalar, state: Array, price: Derivatives) -> Dynamics:
        time = self._today + time
        if self.market is None:
            chosen = self.mortality.worst_case(time, state, price)
            return dataclasses.replace(chosen, rate=0.0, hazard=state)

        # With no covariance between them, the two parts each choose for themselves.
        size = len(state) - 1
        own = dataclasses.replace(price, delta=price.delta[-1], gamma=price.gamma[-1, -1])
        mortal = self.mortality.worst_case(time, state[-1], own).in_levels()
        pick = slice(size) if self.market.state_shape else 0
        own = dataclasses.replace(price, delta=price.delta[pick], gamma=price.gamma[pick, pick])
        market = self.market.worst_case(time, state[pick], own).in_levels()
        block = jnp.reshape(market.covariance, (size, size))
        return Dynamics(
            drift=jnp.append(jnp.broadcast_to(market.drift, (size,)), mortal.drift),
            covariance=jnp.pad(block, (0, 1)) + jnp.pad(jnp.eye(1), (size, 0)) * mortal.covariance,
            rate=market.rate,
            penalty=market.penalty + mortal.penalty,
            hazard=state[-1],
            intensity=market.intensity + mortal.intensity,
        )

    @property
    def state_shape(self) -> tuple[int | None, ...]:
        if self.market is None:
            return ()
        (size,) = self.market.state_shape or (1,)
        return (None if size is None else size + 1,)

    @property
    def support(self) -> tuple[Support, ...] | None:
        market, own = () if self.market is None else self.market.support, self.mortality.support
        return None if market is None or own is None else market + own

    @property
    def n_traded(self) -> int:
        return 0 if self.market is None else self.market.n_traded

    def checks(self, time: Scalar, state: Array) -> list[Check]:
        time = self._today + time
        listed = at(self.table, time).low
        checks = [require(listed >= 0, "table is an intensity, and must not be negative.", listed)]
        if self.market is None:
            return checks + self.mortality.checks(time, state)
        funds = state[:-1] if self.market.state_shape else state[0]
        return checks + self.mortality.checks(time, state[-1]) + self.market.checks(time, funds)

    @property
    def _parts(self) -> tuple[AbstractModel, ...]:
        return (self.mortality,) if self.market is None else (self.market, self.mortality)

    @property
    def _jumps(self) -> Any:
        if self.market is None:
            return self.mortality._jumps
        if (jumps := self.mortality._jumps) is not None:
            return with_fields(jumps, factor=(self.market.state_shape or (1,))[0])
        if (jumps := self.market._jumps) is None or jumps.factor is not None:
            return jumps
        return jumps if self.market.state_shape else with_fields(jumps, factor=0)

    @property
    def _asset(self) -> int | None:
        return self._parts[0]._asset

    @property
    def _is_known(self) -> bool:
        return all(part._is_known for part in self._parts)

    @property
    def _is_affine(self) -> bool:
        is_plain = self.market is None and isinstance(self.mortality, AbstractAffine)
        return is_plain and self.mortality._is_affine

    @property
    def _is_constant(self) -> bool:
        return all(part._is_constant for part in self._parts)

    @property
    def _breaks(self) -> Float[Array, " breaks"]:
        return breaks_of(self) - self._today

    @property
    def _kills(self) -> bool:
        return True

    def _has_corner(self, shape: Shape, discounted: bool) -> bool:
        if self._is_known or not self._is_affine:
            return self._is_known
        # A level insurance is 1 - endowment - rate * annuity: minus a bond, if the rate is >= 0.
        if shape == DEATH_SHAPE and self._earns_interest:
            shape = BOND_SHAPE
        return self.mortality._has_corner(shape, True)

    def _log_discount(self, time: Scalar, discounted: bool) -> ArrayLike:
        def total(date: Scalar) -> Array:
            logs = -integral(self.table, date) - (integral(self.rate, date) if discounted else 0)
            return logs + (
                0 if self.market is None else self.market._log_discount(date, discounted)
            )

        return total(self._today + time) - total(self._today)

    def _undiscounted(self) -> Self:
        market = None if self.market is None else self.market._undiscounted()
        return with_fields(self, rate=jnp.zeros(()), market=market, _earns_interest=True)

    def _alone(self) -> Self:
        """The life with no market and no interest."""
        return with_fields(self._undiscounted(), market=None)

    def _value_checks(self, contract: Contract, state: Array) -> list[Check]:
        checks = [] if self.market is None else _market_checks(self.market, contract, state)
        if contract.shape == DEATH_SHAPE and self._earns_interest:
            rates = self.rate.values if isinstance(self.rate, Piecewise) else self.rate
            message = (
                "rate was made negative after this Life was built, and a death benefit then needs "
                "the grid. Build the model anew, with Life(..., rate=...)."
            )
            checks.append(require(jnp.asarray(rates) >= 0, message))
        if self.allow_negative or self.mortality.support in (("nonnegative",), ("positive",)):
            return checks
        return checks + survival_checks(self._alone(), contract.maturity, jnp.ravel(state)[-1])

    def _shortcut(self, problem: Problem) -> AbstractMethod | None:
        return None if self.market is None else product_formula(problem)

    def _hedge(self, delta: Vector, dynamics: Dynamics, time: Scalar, state: Vector) -> HedgeTerms:
        if self.market is None:
            return super()._hedge(delta, dynamics, time, state)
        full = dynamics.in_levels()
        own = Dynamics(full.drift[:-1], full.covariance[:-1, :-1], full.rate, scale=1.0)
        terms = self.market._hedge(delta[:-1], own, self._today + time, state[:-1])
        return dataclasses.replace(terms, drift_distortion=jnp.append(terms.drift_distortion, 0))


def as_life(model: Any, user: str) -> Life:
    if not isinstance(model, Life):
        raise TypeError(
            f"{user} needs a Life; got {type(model).__name__}. Wrap a model of the intensity, as "
            "in Life(mortality=CIR(...), rate=0.02)."
        )
    return model


def _market_checks(market: AbstractModel, contract: Contract, state: Vector) -> list[Check]:
    """A value that is infinite in the market stays so when it is paid only to survivors."""
    size, barrier = len(state), contract.barrier

    def on_market(leg: AbstractLeg) -> AbstractLeg:
        if isinstance(leg, LikeLegs):
            return dataclasses.replace(leg, legs=on_market(leg.legs))
        if leg._is_path_dependent or not isinstance(leg, AbstractPayoff):
            return leg
        return OnFund(leg=leg, maturity=leg.maturity, size=size)

    barrier = None if barrier is None or barrier.asset == size - 1 else barrier
    own = dataclasses.replace(contract, legs=tuple(map(on_market, contract.legs)), barrier=barrier)
    return market._value_checks(own, state[:-1] if market.state_shape else state[0])


def _check_parts(mortality: Any, rate: Any, market: Any) -> None:
    is_model = isinstance(mortality, AbstractModel) and not isinstance(mortality, Life | Shifted)
    if not is_model or mortality.state_shape:
        raise TypeError(
            "mortality must be a model of one factor, such as CIR(b0=0, b1=0.1, a1=1e-4); got "
            f"{type(mortality).__name__}. A known intensity goes in table=."
        )
    if isinstance(rate, AbstractModel | tuple | Interval):
        raise TypeError(
            "rate must be known: a number, a curve or a function of time. For an uncertain rate, "
            "pass a short-rate model as market=, such as Vasicek(...)."
        )
    if market is None:
        return
    if not isinstance(market, AbstractModel) or market._kills:
        raise TypeError(
            "market must be a financial model, such as BlackScholes(vol=0.2); got "
            f"{type(market).__name__}."
        )
    if rate is not None:
        raise TypeError("A market brings its own interest rate; give rate or market, not both.")
    if mortality._jumps is not None and (market._jumps is not None or None in market.state_shape):
        raise NotImplementedError(
            "Mortality that jumps needs a market of a fixed size with no jumps of its own."
        )


def _is_never_negative(rate: Any) -> bool:
    """Whether that can be seen now, as it cannot for a function or a traced number."""
    values = rate.values if isinstance(rate, Piecewise) else rate
    if isinstance(values, Tracer) or callable(values):
        return False
    return bool(np.all(np.asarray(jax.device_get(values)) >= 0))
