"""Nonlinear affine processes.

Fadina, Neufeld and Schmidt, "Affine processes under parameter uncertainty".
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..core.inputs import Scalar
from ..core.numerics import positive_part, safe_divide, safe_sqrt
from ..core.status import Check, require
from ..problem import AbstractJumps, AbstractModel, Derivatives, Dynamics, Shape, Structure, Support
from ..uncertainty import (
    Ellipsoid,
    Interval,
    Parameter,
    ParameterLike,
    Piecewise,
    as_parameter,
    at,
    depends_on_time,
    is_known,
    time_dependence,
)
from ..uncertainty.roles import INFLOW, NONNEGATIVE
from .jumps import ExponentialJumps, NormalJumps, as_jumps, worst_intensity

# Names for error messages, which also serve users of `mean_reverting`.
LABELS = {
    "b0": "b0 (kappa * theta)",
    "b1": "b1 (minus kappa)",
    "a0": "a0 (sigma squared)",
    "a1": "a1 (sigma squared)",
}


class Reversion(eqx.Module):
    """The drifts `kappa * (theta - x)` over a box in (kappa, theta): no box in (b0, b1)."""

    kappa: Parameter = eqx.field(metadata=INFLOW)
    theta: Parameter = eqx.field(metadata=INFLOW)

    def extreme(self, time: Scalar, direction: Float[Array, " 2"]) -> tuple[Scalar, Scalar]:
        kappa, theta = at(self.kappa, time), at(self.theta, time)

        def best(kappa: Scalar) -> tuple[Scalar, Scalar]:
            b0 = kappa * theta.extreme(kappa * direction[0])
            return b0, b0 * direction[0] - kappa * direction[1]

        (slow, slow_gain), (fast, fast_gain) = best(kappa.low), best(kappa.high)
        faster = fast_gain >= slow_gain
        return jnp.where(faster, fast, slow), -jnp.where(faster, kappa.high, kappa.low)


class AffineDrift(AbstractModel):
    """A model with a factor whose drift is `b0 + b1 x`, for (b0, b1) in a box or a joint set."""

    b0: Parameter | None = eqx.field(metadata=INFLOW)
    b1: Parameter | None
    drift: Ellipsoid | Reversion | None

    def _set_drift(self, b0: Any, b1: Any, drift: Any) -> None:
        if (b0 is None, b1 is None) != (drift is not None,) * 2:
            raise TypeError("Give both b0 and b1, or drift=Ellipsoid(...) in their place.")
        is_pair = isinstance(drift, Ellipsoid) and drift.center.shape == (2,)
        if not (drift is None or is_pair or isinstance(drift, Reversion)):
            raise TypeError("drift must be an Ellipsoid over the two parameters (b0, b1).")
        self.b0 = None if b0 is None else as_parameter(b0, "b0")
        self.b1 = None if b1 is None else as_parameter(b1, "b1")
        self.drift = drift

    def _worst_drift(self, time: Scalar, level: ArrayLike, slope: ArrayLike) -> Scalar:
        sign = jnp.where(jnp.less(slope, 0), -1.0, 1.0)
        if self.b0 is not None and self.b1 is not None:
            b0, b1 = at(self.b0, time).extreme(sign), at(self.b1, time).extreme(sign * level)
        elif isinstance(self.drift, Reversion):
            b0, b1 = self.drift.extreme(time, jnp.stack([sign, sign * level]))
        else:
            assert self.drift is not None
            b0, b1 = self.drift.extreme(jnp.stack([sign, sign * level]))
        return b0 + b1 * level

    @property
    def _drift_is_known(self) -> bool:
        if isinstance(self.drift, Reversion):
            return is_known(self.drift.kappa, self.drift.theta)
        return is_known(self.b0, self.b1, self.drift)

    def _drift_is_affine(self, *, nonnegative: bool) -> bool:
        """Whether the highest and the lowest drift are each one line in the factor."""
        if isinstance(self.drift, Reversion):
            return is_known(self.drift.kappa)
        # The worst b1 changes sides at zero, which a nonnegative factor never crosses.
        return self.drift is None and (nonnegative or is_known(self.b1))

    def _drift_checks(self, time: Scalar, *, nonnegative: bool) -> list[Check]:
        checks = self.drift.checks() if isinstance(self.drift, Ellipsoid) else []
        if nonnegative:
            lowest = self._worst_drift(time, 0.0, -1.0)
            message = (
                f"{LABELS['b0']} must not be negative anywhere in the set, or the factor "
                "would cross zero. For rates that can be negative, use Vasicek or Affine."
            )
            checks.append(require(lowest >= 0, message, lowest))
        return checks

    def _variance_check(self, name: str, time: Scalar) -> Check:
        lowest = at(getattr(self, name), time).low
        message = f"{LABELS[name]} is a variance, and must not be negative."
        return require(lowest >= 0, message, lowest)


def textbook(
    kappa: ParameterLike, theta: ParameterLike, sigma: ParameterLike
) -> tuple[dict[str, Any], Any]:
    """The drift arguments and the variance of `dX = kappa (theta - X) dt + sigma ... dW`."""
    speed, level = as_parameter(kappa, "kappa"), as_parameter(theta, "theta")
    variance = _signed_square(as_parameter(sigma, "sigma"))
    steady = isinstance(level, jax.Array | Interval) and not depends_on_time(level)
    if not (isinstance(speed, jax.Array) and steady):
        return {"drift": Reversion(speed, level)}, variance
    if isinstance(level, Interval):
        b0 = speed * level.extreme(-speed), speed * level.extreme(speed)
        return {"b0": b0, "b1": -speed}, variance
    return {"b0": speed * at(level, 0.0).low, "b1": -speed}, variance


def _signed_square(sigma: Any) -> Any:
    # Keeping the sign lets the variance's check catch a negative sigma.
    if isinstance(sigma, Interval):
        return _signed_square(sigma.low), _signed_square(sigma.high)
    if isinstance(sigma, Piecewise):
        return Piecewise(sigma.breaks, _signed_square(sigma.values))
    if callable(sigma):
        return jax.tree_util.Partial(_signed_square_at, sigma)
    return sigma * jnp.abs(sigma)


def _signed_square_at(sigma: Any, time: Scalar) -> Array:
    return _signed_square(sigma(time))


class AbstractAffine(AffineDrift):
    """`dX = (b0 + b1 X) dt + sqrt(a0 + a1 max(X, 0)) dW`; `price` discounts at X."""

    a0: Parameter | None = eqx.field(metadata=NONNEGATIVE)
    a1: Parameter | None = eqx.field(metadata=NONNEGATIVE)
    jumps: AbstractJumps | None

    def worst_case(self, time: Scalar, state: Array, price: Derivatives) -> Dynamics:
        variance = 0.0
        if self.a0 is not None:
            variance += at(self.a0, time).extreme(price.gamma)
        if self.a1 is not None:
            variance += at(self.a1, time).extreme(price.gamma) * positive_part(state)
        return Dynamics(
            drift=self._worst_drift(time, state, price.delta),
            covariance=variance,
            rate=state,
            intensity=worst_intensity(self.jumps, time, price),
        )

    def is_proper(self, time: ArrayLike = 0.0) -> Bool[Array, ""]:
        """Whether the variance is bounded away from zero, or Feller's condition keeps X positive.

        The paper proves uniqueness for proper sets. The methods accept the others too.

        Args:
            time: The date at which to read parameters that depend on time, in years from today.

        Returns:
            A boolean scalar: true if the condition holds for every parameter in the set.
        """
        time = jnp.asarray(time, dtype=float)
        a0, a1 = (at(jnp.zeros(()) if a is None else a, time) for a in (self.a0, self.a1))
        feller = (self._worst_drift(time, 0.0, -1.0) >= a1.high / 2) & (a1.high > 0)
        return (a0.low > 0) | (a0.high == 0) & feller

    @property
    def support(self) -> tuple[Support, ...]:
        return ("nonnegative",) if self.a0 is None else ("real",)

    def checks(self, time: Scalar, state: Array) -> list[Check]:
        names = [name for name in ("a0", "a1") if getattr(self, name) is not None]
        return [
            *(self._variance_check(name, time) for name in names),
            *self._drift_checks(time, nonnegative=self.a0 is None),
        ]

    def structure(self) -> Structure:
        return Structure(
            is_known=self._drift_is_known and is_known(self.a0, self.a1, self._intensity),
            is_sublinear=True,
            is_affine=self._is_affine,
            is_short_rate=True,
            in_time=time_dependence(self),
            has_corner=self._has_corner,
            drift_radius=self._drift_radius if self._has_drift_radius else None,
            jumps=self.jumps,
            labels=LABELS,
        )

    @property
    def _intensity(self) -> Parameter | None:
        return None if self.jumps is None else self.jumps.intensity

    @property
    def _has_drift_radius(self) -> bool:
        """Whether only b0 is uncertain, and its range is a constant multiple of the noise."""
        is_vasicek = self.a1 is None and self.jumps is None and self.drift is None
        return is_vasicek and is_known(self.b1, self.a0) and not depends_on_time((self.b0, self.a0))

    def _drift_radius(self) -> Scalar:
        """The whole width, since a delta of zero picks an end of the interval."""
        assert self.b0 is not None and self.a0 is not None
        b0 = at(self.b0, 0.0)
        return safe_divide(b0.high - b0.low, safe_sqrt(at(self.a0, 0.0).low))

    @property
    def _is_affine(self) -> bool:
        one_variance = self.a0 is None or self.a1 is None
        return one_variance and self._drift_is_affine(nonnegative=self.a0 is None)

    def _has_corner(self, shape: Shape, discounted: bool) -> bool:
        curved = is_known(self.a0, self.a1) or shape.curvature != 0
        if not discounted:
            return self._is_affine and shape.slope != 0 and curved
        # The discount factor is decreasing and convex in the rate, and preserves only that shape.
        falls = shape.slope < 0 and shape.nonnegative
        return self._is_affine and falls and curved and shape.curvature >= 0


class _OneVariance(AbstractAffine):
    """A model with only one of `a0` and `a1`, which is then the textbook's sigma squared."""

    _variance: ClassVar[str]

    @classmethod
    def mean_reverting(
        cls,
        *,
        kappa: ParameterLike,
        theta: ParameterLike,
        sigma: ParameterLike,
        jumps: AbstractJumps | None = None,
    ) -> Self:
        """`dX = kappa (theta - X) dt + sigma dW`, with `sigma sqrt(X)` for `CIR`.

        Each of the three parameters may be an interval, or depend on time.

        Args:
            kappa: The speed of mean reversion, per year. An uncertain one needs the grid.
            theta: The long-run mean of X.
            sigma: The volatility coefficient, whose square is `a0` for `Vasicek` and `a1` for
                `CIR`.
            jumps: As for the constructor.

        Returns:
            The model, with `b0 = kappa * theta` and `b1 = -kappa`.
        """
        drift, variance = textbook(kappa, theta, sigma)
        return cls(**drift, **{cls._variance: variance}, jumps=jumps)


class Vasicek(_OneVariance):
    """The Gaussian short rate `dX = (b0 + b1 X) dt + sqrt(a0) dW`.

    Each parameter is a number, a `(low, high)` interval, or a function of time that returns either.
    `Vasicek.mean_reverting(kappa=, theta=, sigma=)` takes the textbook's parameters.

    Args:
        b0: The drift per year at X = 0, which is `kappa * theta`.
        b1: The slope of the drift in X, which is `-kappa`: negative for mean reversion.
        a0: The variance per year, `sigma**2`.
        drift: An `Ellipsoid` over `(b0, b1)`, in place of `b0` and `b1`.
        jumps: `NormalJumps` or `ExponentialJumps` in X. The drift does not compensate them.

    >>> model = ja.Vasicek(b0=(0.005, 0.015), b1=-0.3, a0=(5e-5, 4e-4))
    >>> bond = ja.price(model, ja.ZeroCouponBond(10), -0.005)
    >>> print(f"{bond.lower:.6f} {bond.upper:.6f}")
    0.723023 0.917410
    """

    _variance: ClassVar[str] = "a0"

    def __init__(
        self,
        *,
        b0: ParameterLike | None = None,
        b1: ParameterLike | None = None,
        a0: ParameterLike,
        drift: Ellipsoid | None = None,
        jumps: AbstractJumps | None = None,
    ) -> None:
        self._set_drift(b0, b1, drift)
        self.a0, self.a1 = as_parameter(a0, "a0"), None
        self.jumps = as_jumps(jumps, NormalJumps, ExponentialJumps)


class CIR(_OneVariance):
    """The square-root short rate `dX = (b0 + b1 X) dt + sqrt(a1 X) dW`.

    Parameters are given as for `Vasicek`. Feller's condition may fail; `b0` and X must only not
    be negative.

    Args:
        b0, b1, drift: As for `Vasicek`.
        a1: The variance per year and per unit of X, `sigma**2`.
        jumps: `ExponentialJumps` in X. The drift does not compensate them.

    >>> model = ja.CIR(b0=(0.015, 0.025), b1=(-0.6, -0.4), a1=(0.004, 0.01))
    >>> bond = ja.price(model, ja.ZeroCouponBond(5), 0.03)
    >>> print(f"{bond.lower:.6f} {bond.upper:.6f}")
    0.785674 0.876406
    """

    _variance: ClassVar[str] = "a1"

    def __init__(
        self,
        *,
        b0: ParameterLike | None = None,
        b1: ParameterLike | None = None,
        a1: ParameterLike,
        drift: Ellipsoid | None = None,
        jumps: AbstractJumps | None = None,
    ) -> None:
        self._set_drift(b0, b1, drift)
        self.a0, self.a1 = None, as_parameter(a1, "a1")
        self.jumps = as_jumps(jumps, ExponentialJumps)


class Affine(AbstractAffine):
    """The Vasicek-CIR rate `dX = (b0 + b1 X) dt + sqrt(a0 + a1 max(X, 0)) dW`, on the grid.

    It contains both models, so the set can leave open whether rates turn negative. Parameters are
    given as for `Vasicek`.

    Args:
        b0, b1, drift, jumps: As for `Vasicek`.
        a0: The constant part of the variance per year.
        a1: The variance per year that each unit of a positive X adds.

    >>> model = ja.Affine(b0=(0, 0.01), b1=(-0.5, -0.1), a0=(5e-5, 2e-4), a1=(0, 0.004))
    >>> bond = ja.price(model, ja.ZeroCouponBond(10), 0)
    >>> print(f"{bond.lower:.3f} {bond.upper:.3f}")
    0.690 1.078
    """

    def __init__(
        self,
        *,
        b0: ParameterLike | None = None,
        b1: ParameterLike | None = None,
        a0: ParameterLike,
        a1: ParameterLike,
        drift: Ellipsoid | None = None,
        jumps: AbstractJumps | None = None,
    ) -> None:
        self._set_drift(b0, b1, drift)
        self.a0, self.a1 = as_parameter(a0, "a0"), as_parameter(a1, "a1")
        self.jumps = as_jumps(jumps, NormalJumps, ExponentialJumps)
