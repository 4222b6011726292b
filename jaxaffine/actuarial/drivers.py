"""g-expectations: values in continuous time from a driver of the user's own.

Pelsser and Stadje, "Time-consistent and market-consistent evaluations", section 5.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from ..core.functions import UserFunction, as_function, capture
from ..core.inputs import Numbers, Scalar, Vector, as_array, as_count, as_vector
from ..core.numerics import epsilon, matvec
from ..core.promotion import usual_promotion
from ..core.stages import compiled
from ..core.status import Check, Report, require
from ..models import IncompleteMarket
from ..models.loadings import Risk, tangent
from ..models.market import geometry_at, tails_of
from ..models.tails import far_curvature
from ..models.wrappers import AbstractWrapper
from ..problem import Contract, Derivatives, Dynamics, Structure
from ..uncertainty import at, is_known
from .principles import BestEstimate


class GExpectation(AbstractWrapper):
    """The value `Y` with `dY = (rate * Y - g(t, z)) dt + z dW`, under the real-world measure.

    `ja.price` gives this g-expectation as the upper bound.

    Args:
        model: An `IncompleteMarket`, which supplies the factors. Its own `k` or principle is not
            used.
        g: The driver `g(t, z)`: a charge a year that is convex in `z`, and zero when nothing is at
            risk. `z` holds the value's exposure, in money of time t, to independent Brownian
            motions, one for each factor. The first `n_traded` drive the traded assets.
        jump: A function of `(t, change in value)`, for a market with jumps. The driver is then
            `g(t, z, total)`, where `total` is the integral of `jump` over the market's jump
            measure.

    >>> market = ja.IncompleteMarket.lognormal(
    ...     drifts=[0.07, 0.04], vols=[0.2, 0.3], corr=0.75, n_traded=1, rate=0.02, k=0.5
    ... )
    >>> model = actuarial.GExpectation(market, lambda t, z: -0.25 * z[0] + 0.4 * jnp.abs(z[1]))
    >>> bool(actuarial.is_market_consistent(model, [100, 100], key=jax.random.key(0)))
    True
    """

    model: IncompleteMarket
    g: UserFunction
    jump: UserFunction | None

    def __init__(
        self,
        model: IncompleteMarket,
        g: Callable[..., ArrayLike],
        *,
        jump: Callable[[Scalar, Scalar], ArrayLike] | None = None,
    ) -> None:
        if not isinstance(model, IncompleteMarket):
            raise TypeError(f"A driver needs an IncompleteMarket; got {type(model).__name__}.")
        if model.jumps is not None and not is_known(model.jumps.intensity):
            raise TypeError("A driver prices jumps itself, so their intensity must be a number.")
        if jump is not None and model.jumps is None:
            raise TypeError("jump was given, but the market has no jumps; give it jumps=...")
        self.model = without_charge(model)  # pyright: ignore[reportIncompatibleVariableOverride]
        # The exposure has the shape of the state, and every other input is one number.
        self.g = as_function(g, "g", "time", "state", *(["time"] if jump else []))
        self.jump = None if jump is None else as_function(jump, "jump", "time", "time")

    def worst_case(self, time: Scalar, state: Array, price: Derivatives) -> Dynamics:
        market, jumps = geometry_at(self.model, time, state), self.model.jumps
        intensity = 0.0 if jumps is None else at(jumps.intensity, time).high
        exposure = matvec(market.root.T, price.delta * market.scale)
        risk = Risk.of(time, exposure, price.jumps, intensity, jnp.ones(()))
        tilt, intensity, penalty = tangent(self._driver, risk)
        return Dynamics(
            drift=(market.drift + matvec(market.root, tilt)) * market.scale,
            covariance=market.covariance,
            rate=market.rate,
            penalty=penalty,
            intensity=intensity,
            scale=market.scale,
            root=market.root,
        )

    def _driver(self, risk: Risk) -> Scalar:
        if self.jump is None:
            return self._charge(risk.time, risk.exposure, jnp.zeros(()))
        charges = jax.vmap(self.jump, (None, 0))(risk.time, risk.changes)
        return self._charge(risk.time, risk.exposure, jnp.sum(risk.rates * charges))

    def _charge(self, time: Scalar, exposure: Vector, total: Scalar) -> Scalar:
        charge = self.g(time, exposure) if self.jump is None else self.g(time, exposure, total)
        if charge.size != 1:
            raise ValueError(f"g must return one number; it returned shape {charge.shape}.")
        return charge.reshape(())

    def checks(self, time: Scalar, state: Array) -> list[Check]:
        calm = Risk(time, jnp.zeros_like(state), jnp.zeros(1), jnp.ones(1), jnp.ones(()))
        idle = self._driver(calm)
        message = "g must be zero when nothing is at risk; subtract its value at z = 0."
        zero = require(jnp.abs(idle) <= epsilon() ** 0.5, message, idle)
        return [*self.model.checks(time, state), zero]

    def structure(self) -> Structure:
        return dataclasses.replace(
            super().structure(),
            # The market's corner is for no charge at all, and a driver may follow any exposure.
            has_corner=None,
            is_gaussian=False,
            drift_radius=None,
            is_sublinear=False,
            real_world=self.model.structure().real_world,
            value_checks=self._value_checks,
        )

    def _value_checks(self, contract: Contract, state: Array) -> list[Check]:
        untraded = (jnp.arange(len(state)) >= self.n_traded).astype(float)
        curvature = far_curvature(self._driver, untraded)
        return tails_of(self.model).checks(contract, state, curvature, exponential=False)


@usual_promotion()
def is_market_consistent(
    model: GExpectation,
    state: Numbers,
    *,
    key: PRNGKeyArray,
    times: Numbers = (0.0, 0.25, 1.0, 5.0, 30.0),
    samples: int = 256,
) -> Bool[Array, ""]:
    """Whether `g(t, z) + price_of_risk @ z[:n_traded]` ignores the traded part of `z`.

    By Theorem 5.3 of Pelsser and Stadje, a g-expectation gives every traded claim its market price
    exactly when this holds.

    Args:
        model: The g-expectation to test.
        state: The states at which to test it, of shape (factors,) or (..., factors).
        key: One JAX random key.
        times: The dates at which to test it, in years from today.
        samples: The number of random exposures to try at each, of sizes from 1e-3 to 1e6.

    Returns:
        One boolean. False means that a counterexample was found; True only that none was.

    >>> market = ja.IncompleteMarket.lognormal(
    ...     drifts=[0.07, 0.04], vols=[0.2, 0.3], corr=0.0, n_traded=1, rate=0.02, k=0.5
    ... )
    >>> model = actuarial.GExpectation(market, lambda t, z: 0.1 * z @ z)
    >>> bool(actuarial.is_market_consistent(model, [100, 100], key=jax.random.key(0)))
    False
    """
    if not isinstance(model, GExpectation):
        raise TypeError(f"Pass actuarial.GExpectation(market, g); got {type(model).__name__}.")
    states = jnp.atleast_2d(as_array(state, "state"))
    size = states.shape[-1]
    if model.state_shape not in ((None,), (size,)):
        raise ValueError(f"The state needs {model.state_shape[0]} factors; got {size}.")
    shape = as_count(samples, "samples"), size + 1
    sign_key, size_key = jax.random.split(key)
    draws = jax.random.rademacher(sign_key, shape) * 10 ** jax.random.uniform(
        size_key, shape, minval=-3, maxval=6
    )
    dates = as_vector(times, "times")
    verdict, report = _probe(capture(model, (size,)), states.reshape(-1, size), dates, draws)
    return report.enforce(verdict)


@compiled
def _probe(model: GExpectation, states: Array, times: Array, draws: Array) -> tuple[Array, Report]:
    traded = model.n_traded

    def agrees(time: Scalar, state: Vector, draw: Array) -> Array:
        price_of_risk = geometry_at(model.model, time, state).price_of_risk
        exposure, total = draw[:-1], jnp.abs(draw[-1])
        full = model._charge(time, exposure, total)
        hedged = model._charge(time, exposure.at[:traded].set(0), total)
        premium = price_of_risk * exposure[:traded]
        size = jnp.abs(hedged) + jnp.abs(premium).sum()
        close = jnp.abs(full + premium.sum() - hedged) <= epsilon() ** 0.5 * size
        # Where a steep driver overflows on both sides, the draw says nothing.
        return close | (jnp.isinf(full) & (full == hedged))

    def at_point(time: Scalar, state: Vector) -> tuple[Array, list[Check]]:
        everywhere = jax.vmap(agrees, (None, None, 0))(time, state, draws).all()
        return everywhere, model.checks(time, state)

    verdicts, checks = jax.vmap(jax.vmap(at_point, (None, 0)), (0, None))(times, states)
    return verdicts.all(), Report([check.anywhere() for check in checks])


def without_charge(market: IncompleteMarket) -> IncompleteMarket:
    """The same market, with no charge for the risk that cannot be hedged."""
    return eqx.tree_at(
        lambda own: (own.k, own.principle),
        market,
        (None, BestEstimate()),
        is_leaf=lambda x: x is None,
    )
