"""Traded and untraded factors whose drift lies in an ellipsoid.

Balter and Pelsser, "Pricing and hedging in incomplete markets with model uncertainty".
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.inputs import Scalar, Vector, as_count, as_number
from ..core.numerics import (
    epsilon,
    matvec,
    safe_divide,
    safe_norm,
    safe_sqrt,
)
from ..core.stages import compiled
from ..core.status import Check, Status, require
from ..core.trees import with_fields
from ..problem import (
    AbstractJumps,
    AbstractModel,
    Contract,
    Derivatives,
    Dynamics,
    HedgeTerms,
    Shape,
    Structure,
    Support,
)
from ..problem.dynamics import minimum_variance_hedge
from ..uncertainty import depends_on_time, is_known, time_dependence
from ..uncertainty.roles import GROUP, role
from .black_scholes import BlackScholes
from .factors import (
    Factors,
    GaussianFactors,
    GeneralFactors,
    Geometry,
    LognormalFactors,
    geometry_of,
)
from .jumps import as_jumps, worst_intensity
from .loadings import AbstractLoading, Risk, tangent
from .tails import Tails, far_curvature
from .wrappers import AbstractWrapper, Marginal

_RADIUS = role(floor=0.0, moving_floor=lambda market, state: market.sharpe_ratio(state))


class IncompleteMarket(AbstractModel):
    """Traded and untraded factors whose drift is known only up to an ellipsoid.

    The worst case may add any drift `e` with `e' inv(covariance) e <= k**2`. The state `z` lists
    the factors, with the prices of the traded assets first.

    Args:
        drift: A function of `(t, z)` that returns the real-world drift per year, in levels, of
            shape (factors,): `mu * z` for geometric Brownian motions.
        covariance: A function of `(t, z)` that returns the covariance per year, in levels, of shape
            (factors, factors).
        n_traded: How many of the factors are prices of traded assets. It may be zero.
        rate: The interest rate, continuously compounded: a number or a function of `(t, z)`.
        k: The radius of the ellipsoid, in the units of a yearly Sharpe ratio. It must exceed the
            market's `sharpe_ratio`.
        principle: In place of `k`, an `actuarial.AbstractContinuousPrinciple` that charges for the
            risk that cannot be hedged.
        jumps: Jumps in one untraded factor, which the drift does not compensate. With a
            `principle`, their intensity cannot be an interval.

    >>> market = ja.IncompleteMarket.lognormal(
    ...     drifts=[0.07, 0.04], vols=[0.2, 0.3], corr=0.75, n_traded=1, rate=0.02, k=0.5
    ... )
    >>> bounds = ja.price(market, ja.Call(100, 1, asset=1), [100, 100])
    >>> print(f"{bounds.lower:.2f} {bounds.upper:.2f}")
    6.99 15.97
    """

    factors: Factors = eqx.field(metadata=GROUP)
    k: Scalar | None = eqx.field(metadata=_RADIUS)
    principle: AbstractLoading | None
    jumps: AbstractJumps | None
    _traded: int = eqx.field(static=True)
    _discounts_risk: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        drift: Callable[[Scalar, Vector], Any],
        covariance: Callable[[Scalar, Vector], Any],
        n_traded: int,
        rate: Callable[[Scalar, Vector], Any] | ArrayLike,
        k: ArrayLike | None = None,
        principle: AbstractLoading | None = None,
        jumps: AbstractJumps | None = None,
        _factors: Factors | None = None,
    ) -> None:
        self.factors = _factors or GeneralFactors(drift, covariance, rate)
        self._traded = as_count(n_traded, "n_traded", least=0)
        self._discounts_risk = True
        if (k is None) == (principle is None):
            raise TypeError("Give either k, the radius of the ellipsoid, or a principle.")
        if principle is not None and not isinstance(principle, AbstractLoading):
            raise TypeError(
                f"{type(principle).__name__} has no form in continuous time. Use MeanVariance, "
                "StandardDeviation or Exponential from jaxaffine.actuarial, or its GExpectation."
            )
        self.k = None if k is None else as_number(k, "k")
        self.principle = principle
        self.jumps = as_jumps(jumps, AbstractJumps)
        if jumps is not None and jumps.factor is not None and jumps.factor < self._traded:
            raise ValueError(
                f"Only an untraded factor may jump, so give factor={self._traded} or above; "
                f"got factor={jumps.factor}."
            )
        if jumps is not None and principle is not None and not is_known(jumps.intensity):
            raise TypeError("A principle prices jumps itself, so their intensity must be a number.")

    @classmethod
    def lognormal(
        cls,
        *,
        drifts: Any,
        vols: Any,
        corr: Any,
        n_traded: int,
        rate: ArrayLike,
        k: ArrayLike | None = None,
        principle: AbstractLoading | None = None,
        jumps: AbstractJumps | None = None,
    ) -> Self:
        """A market of geometric Brownian motions, `dZ = drift Z dt + vol Z dW`.

        Args:
            drifts: The real-world growth rate of each factor, per year, with the traded assets
                first.
            vols: The yearly volatility of each factor. They are numbers, not intervals.
            corr: One correlation for all pairs, or a matrix.
            rate: The interest rate, continuously compounded: one number.
            n_traded, k, principle: As for the constructor.
            jumps: `LognormalJumps` or `ExponentialJumps` in one untraded factor.

        Returns:
            The market, in which a claim on one factor is solved in that factor alone.
        """
        factors = LognormalFactors(drifts, vols, corr, rate)
        return cls._of(factors, n_traded=n_traded, k=k, principle=principle, jumps=jumps)

    @classmethod
    def gaussian(
        cls,
        *,
        b0: Any,
        b1: Any,
        vols: Any,
        corr: Any = 0.0,
        log: Any,
        n_traded: int,
        rate: ArrayLike,
        k: ArrayLike | None = None,
        principle: AbstractLoading | None = None,
    ) -> Self:
        """A market that is linear in its factors or their logarithms, u:

            du = (b0 + b1 @ u) dt + vols * dW.

        The state holds levels all the same. A basis `log(Y) - log(X)` that reverts at the speed
        kappa is the row `[kappa, -kappa]` of `b1`, and a temperature is a row with one entry.

        Args:
            b0: An entry for each factor, with the traded assets first: a number, a `Piecewise` or
                a function of time, such as a season. One function may also return them all.
            b1: A matrix with a row for each factor's drift. The rows of traded assets are zero.
            vols: The yearly volatility of each u. They are numbers, not intervals.
            corr: One correlation for all pairs, or a matrix.
            log: For each factor, whether u is its logarithm. It is for every traded asset.
            rate: The interest rate, continuously compounded: one number.
            n_traded, k, principle: As for the constructor.

        Returns:
            The market, in which a payoff that is monotone in one factor has a formula.

        >>> market = ja.IncompleteMarket.gaussian(
        ...     b0=[0.03, -13.7], b1=[[0, 0], [4, -4]], vols=[0.36, 0.5], corr=0.57,
        ...     log=[True, True], n_traded=1, rate=0.04, k=1.2,
        ... )
        >>> bounds = ja.price(market, ja.Call(2.25, 1, asset=1), [75, 2.2])
        >>> print(f"{bounds.lower:.3f} {bounds.upper:.3f}")
        0.318 0.725
        """
        factors = GaussianFactors(b0, b1, vols, corr, log, rate)
        market = cls._of(factors, n_traded=n_traded, k=k, principle=principle)
        if not all(factors.log[: market.n_traded]):
            raise ValueError(
                "A traded asset is a price, so its entry in log must be True. List the traded "
                "assets first, or lower n_traded."
            )
        return market

    @classmethod
    def _of(cls, factors: LognormalFactors | GaussianFactors, **terms: Any) -> Self:
        unused: Any = None
        market = cls(drift=unused, covariance=unused, rate=unused, _factors=factors, **terms)
        market._check_size(factors.size)
        return market

    def worst_case(self, time: Scalar, state: Array, price: Derivatives) -> Dynamics:
        market, traded = geometry_at(self, time, state), self._traded
        exposure = self._exposure(market, price.delta)
        intensity, penalty = worst_intensity(self.jumps, time, price), 0.0
        if self.principle is None:
            tilt = self._confidence(market) * _unit(exposure)
        else:
            discount = jnp.exp(-self.factors.interest(time, state) * self._discounts_risk)
            risk = Risk.of(time, exposure, price.jumps, intensity, discount)
            tilt, intensity, penalty = tangent(self.principle.loading, risk)
        distortion = matvec(market.root[:, traded:], tilt)
        distortion -= matvec(market.root[:, :traded], market.price_of_risk)
        return Dynamics(
            drift=(market.drift + distortion) * market.scale,
            covariance=market.covariance,
            rate=market.rate,
            penalty=penalty,
            intensity=intensity,
            scale=market.scale,
            root=market.root,
        )

    def sharpe_ratio(self, state: Any, time: ArrayLike = 0.0) -> Scalar:
        """The best Sharpe ratio of the traded assets, which `k` must exceed.

        Args:
            state: One state, of shape (factors,).
            time: The date, in years from today.

        Returns:
            The yearly ratio `sqrt(q' inv(C) q)`, where q is the drift of the traded assets in
            excess of interest, and C their covariance.
        """
        point = jnp.atleast_1d(jnp.asarray(state, dtype=float))
        return self._sharpe_ratio(jnp.asarray(time, dtype=float), point)

    @compiled
    def _sharpe_ratio(self, time: Scalar, state: Vector) -> Scalar:
        return safe_norm(geometry_at(self, time, state).price_of_risk)

    def _exposure(self, market: Geometry, delta: Vector) -> Float[Array, " untraded"]:
        """The price's loadings on the Brownian motions that cannot be hedged."""
        traded = self._traded
        return matvec(market.root[traded:, traded:].T, (delta * market.scale)[traded:])

    def _confidence(self, market: Geometry) -> Scalar:
        """`sqrt(k**2 - sharpe**2)`: the radius that is left for the untraded factors."""
        assert self.k is not None
        return safe_sqrt(self.k**2 - jnp.sum(market.price_of_risk**2)) if self._traded else self.k

    def _hedge(self, delta: Vector, dynamics: Dynamics, time: Scalar, state: Vector) -> HedgeTerms:
        market, traded = geometry_at(self, time, state), self._traded
        confidence = jnp.zeros(traded)
        if self.k is not None:
            size = safe_divide(safe_norm(self._exposure(market, delta)), self._confidence(market))
            best = matvec(market.traded_inverse.T, market.price_of_risk) / market.scale[:traded]
            confidence = size * best
        terms = minimum_variance_hedge(delta, dynamics, traded)
        distortion = dynamics.drift - market.drift * market.scale
        return dataclasses.replace(terms, confidence=confidence, drift_distortion=distortion)

    def _check_size(self, size: int) -> None:
        if self._traded > size:
            raise ValueError(
                f"n_traded is {self._traded}, but there are only {size} factors; lower it."
            )
        if self.jumps is not None:
            if self.jumps.factor is None and size != self._traded + 1:
                raise ValueError("Say which untraded factor jumps, with factor=... on the jumps.")
            if (self.jumps.factor or 0) >= size:
                raise ValueError(
                    f"The jumps hit factor {self.jumps.factor}, of only {size}; count from 0."
                )
            if self._is_lognormal and not (self.jumps.multiplicative or self.jumps.upward):
                raise TypeError(
                    "NormalJumps can make a lognormal factor negative; use LognormalJumps."
                )

    @property
    def state_shape(self) -> tuple[int | None, ...]:
        return (self.factors.size,)

    @property
    def support(self) -> tuple[Support, ...] | None:
        return self.factors.support

    @property
    def n_traded(self) -> int:
        return self._traded

    def checks(self, time: Scalar, state: Array) -> list[Check]:
        market, traded = geometry_at(self, time, state), self._traded
        checks = self.factors.checks(time, state)
        if traded:
            riskless = market.excess - market.root[:traded, :traded] @ market.price_of_risk
            size = jnp.abs(market.drift[:traded]) + jnp.abs(market.excess)
            message = (
                "A riskless mix of the traded assets does not earn the rate, so no price exists. "
                "Check their drifts, and their vols and corr."
            )
            fair = jnp.abs(riskless) <= epsilon() ** 0.5 * size
            checks.append(require(fair, message, status=Status.NO_PRICE))
        if isinstance(self.factors, GaussianFactors):
            message = (
                "The rows of b1 for traded assets must be zero: the Sharpe ratio of a price that "
                "reverts has no limit, so no k exceeds it. Lower n_traded, or set them to zero."
            )
            checks.insert(0, require(self.factors.b1[:traded] == 0, message))
        if self.k is None:
            assert self.principle is not None
            return [*checks, *self.principle.checks(), *self._rate_checks(time, state)]
        sharpe = safe_norm(market.price_of_risk)
        enough = require(
            (self.k > sharpe) | (sharpe == 0),
            "k must exceed the market's Sharpe ratio, or no price exists; raise k.",
            self.k,
            sharpe,
            status=Status.NO_PRICE,
            detail="Got k = {:.6g}; the smallest k that would do is just above {:.6g}.",
        )
        return [*checks, require(self.k >= 0, "k must not be negative.", self.k), enough]

    def _rate_checks(self, time: Scalar, state: Vector) -> list[Check]:
        assert self.principle is not None
        if self.principle.is_homogeneous:
            return []
        slopes = jax.grad(lambda z: self.factors(time, z)[-1])(state)
        message = (
            "This principle acts on amounts discounted to today, so rate may depend on time but "
            "not on the state. Use StandardDeviation or k with a stochastic rate."
        )
        return [require(slopes == 0, message)]

    def structure(self) -> Structure:
        return Structure(
            is_lognormal=self._is_lognormal,
            is_gaussian=self._is_gaussian,
            hedge_ignores_gamma=True,
            in_time=time_dependence(self) if self._is_gaussian and self.k is not None else "any",
            has_corner=self._has_corner,
            marginal=self._marginal if self._is_lognormal else None,
            drift_radius=self._drift_radius if self.k is not None and self.jumps is None else None,
            jumps=self.jumps,
            undiscounted=lambda: with_fields(self, _discounts_risk=False),
            real_world=lambda: _RealWorld(self),
            value_checks=self._value_checks,
            hedge=self._hedge,
        )

    @property
    def _is_lognormal(self) -> bool:
        return isinstance(self.factors, LognormalFactors)

    @property
    def _is_gaussian(self) -> bool:
        return isinstance(self.factors, GaussianFactors) and self._tilts_by_direction

    @property
    def _tilts_by_direction(self) -> bool:
        """Whether the worst case is a drift that depends only on the direction of delta."""
        return self.jumps is None and (self.principle is None or self.principle.is_homogeneous)

    def _drift_radius(self) -> Scalar:
        """The largest tilt of the Brownian motions that no hedge reaches."""
        if depends_on_time(self.factors):
            # The Sharpe ratio varies, and may take up none of k.
            return jnp.asarray(self.k)
        return self._confidence(geometry_at(self, jnp.zeros(()), jnp.ones(self.factors.size)))

    def _has_corner(self, shape: Shape, discounted: bool) -> bool:
        if not (self._tilts_by_direction and shape.slope):
            return False
        if not self._is_gaussian:
            return self._is_lognormal
        # One untraded factor may feed another, and the worst drift then turns between them.
        return shape.asset < self._traded or self.factors.size == self._traded + 1

    def _marginal(self, factor: int) -> AbstractModel:
        if not self._tilts_by_direction:
            return Marginal(self, factor)
        assert isinstance(self.factors, LognormalFactors)
        size, vol, rate = self.factors.size, self.factors.vols[factor], self.factors.rate
        if factor < self._traded:
            return BlackScholes(vol=vol, rate=rate)

        def growth(slope: Scalar) -> Scalar:
            delta = slope * (np.arange(size) == factor)
            price = Derivatives(jnp.zeros(()), delta, jnp.zeros((size, size)))
            return self.worst_case(jnp.zeros(()), jnp.ones(size), price).drift[factor]

        lowest, highest = jax.vmap(growth)(jnp.array([-1.0, 1]))
        return BlackScholes(vol=vol, rate=rate, drift=(lowest, highest))

    def _value_checks(self, contract: Contract, state: Array) -> list[Check]:
        """Refuse a claim of known growth whose upper or lower value is infinite."""
        if (principle := self.principle) is None or principle.is_homogeneous:
            return []
        curvature = far_curvature(principle.loading, jnp.ones(len(state) - self._traded))
        return tails_of(self).checks(
            contract, state, curvature, exponential=principle.is_exponential
        )


def tails_of(market: IncompleteMarket) -> Tails:
    return Tails(market.factors, market.n_traded, market.jumps, market._discounts_risk)


def geometry_at(market: IncompleteMarket, time: Scalar, state: Vector) -> Geometry:
    market._check_size(len(state))
    return geometry_of(market.factors, market.n_traded, time, state)


class _RealWorld(AbstractWrapper):
    """A market that moves with its estimated drift. It can be simulated whatever `k` is."""

    model: IncompleteMarket  # pyright: ignore[reportIncompatibleVariableOverride]

    def worst_case(self, time: Scalar, state: Array, price: Derivatives) -> Dynamics:
        market = geometry_at(self.model, time, state)
        return Dynamics(
            drift=market.drift * market.scale,
            covariance=market.covariance,
            rate=market.rate,
            intensity=worst_intensity(self.model.jumps, time, price),
            scale=market.scale,
            root=market.root,
        )

    def checks(self, time: Scalar, state: Array) -> list[Check]:
        return self.model.factors.checks(time, state)

    def structure(self) -> Structure:
        of_the_charge = dict.fromkeys(("real_world", "value_checks", "hedge", "drift_radius"))
        return dataclasses.replace(super().structure(), **of_the_charge)


def _unit(vector: Vector) -> Vector:
    if len(vector) <= 1:
        return jnp.sign(vector)
    # Squaring a tiny exposure would underflow, and its direction still counts.
    vector = safe_divide(vector, jax.lax.stop_gradient(jnp.abs(vector).max()))
    return safe_divide(vector, safe_norm(vector))
