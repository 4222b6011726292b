"""The real-world motion of an incomplete market's factors."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from ..core.functions import UserFunction, as_function
from ..core.inputs import Matrix, Scalar, Vector, as_array, as_list, as_number
from ..core.numerics import cholesky, invert_lower, matvec
from ..core.status import Check, require
from ..problem import Support
from ..uncertainty import Parameter, Piecewise, as_known, at, depends_on_time, integral
from ..uncertainty.correlation import as_correlation, correlation_checks, full_correlation
from ..uncertainty.ellipsoid import covariance_checks
from ..uncertainty.roles import CORRELATION, NONNEGATIVE

# Drift and covariance in units of a scale; that scale; the state in its units; the rate.
Motion: TypeAlias = tuple[Vector, Matrix, Vector, Vector, Scalar]


class GeneralFactors(eqx.Module):
    drift: UserFunction
    covariance: UserFunction
    rate: UserFunction | Scalar

    def __init__(
        self, drift: Callable[..., Any], covariance: Callable[..., Any], rate: Any
    ) -> None:
        self.drift = as_function(drift, "drift", "time", "state")
        self.covariance = as_function(covariance, "covariance", "time", "state")
        self.rate = (
            as_function(rate, "rate", "time", "state")
            if callable(rate)
            else as_number(rate, "rate")
        )

    @property
    def size(self) -> None:
        return None

    @property
    def support(self) -> None:
        return None

    def __call__(self, time: Scalar, state: Vector) -> Motion:
        size = len(state)
        rate = self.rate(time, state) if callable(self.rate) else self.rate
        return (
            _shaped(self.drift(time, state), (size,), "drift", size),
            _shaped(self.covariance(time, state), (size, size), "covariance", size),
            jnp.ones(size),
            state,
            _shaped(rate, (), "rate", size),
        )

    def interest(self, time: Scalar, state: Vector) -> Scalar:
        """The integral of a rate that does not depend on the state."""
        rate = self.rate
        if callable(rate):
            return integral(as_function(lambda t: rate(t, state).reshape(()), "rate", "time"), time)
        return rate * time

    def checks(self, time: Scalar, state: Vector) -> list[Check]:
        drift, covariance, _, _, rate = self(time, state)
        outputs = {"drift": drift, "covariance": covariance, "rate": rate}
        finite = [
            require(jnp.isfinite(value), f"{name} must return finite numbers, not NaN.", value)
            for name, value in outputs.items()
        ]
        return [*finite, *covariance_checks(covariance, "covariance")]


class LognormalFactors(eqx.Module):
    drifts: Vector
    vols: Vector = eqx.field(metadata=NONNEGATIVE)
    corr: Array = eqx.field(metadata=CORRELATION)
    rate: Scalar

    def __init__(self, drifts: Any, vols: Any, corr: Any, rate: ArrayLike) -> None:
        self.drifts, self.vols = _numbers(drifts, "drifts"), _numbers(vols, "vols")
        if self.drifts.shape != self.vols.shape:
            raise ValueError(
                f"drifts and vols need an entry for each factor; got {len(self.drifts)} drifts "
                f"and {len(self.vols)} vols."
            )
        self.corr = as_correlation(corr, self.size, uncertain=False)
        self.rate = as_number(rate, "rate")

    @property
    def size(self) -> int:
        return self.drifts.shape[-1]

    @property
    def support(self) -> tuple[Support, ...]:
        return ("positive",) * self.size

    def __call__(self, time: Scalar, state: Vector) -> Motion:
        covariance = jnp.outer(self.vols, self.vols) * full_correlation(self.corr, self.size)
        return self.drifts, covariance, state, jnp.ones(self.size), self.rate

    def interest(self, time: Scalar, state: Vector) -> Scalar:
        return self.rate * time

    def checks(self, time: Scalar, state: Vector) -> list[Check]:
        positive = require(self.vols >= 0, "vols must not be negative.", self.vols)
        return [positive, *correlation_checks(self.corr, self.size)]


class GaussianFactors(eqx.Module):
    """`du = (b0 + b1 u) dt + vols dW`, where u is each factor or, if `log`, its logarithm."""

    b0: Vector | list[Parameter]
    b1: Matrix
    vols: Vector = eqx.field(metadata=NONNEGATIVE)
    corr: Array = eqx.field(metadata=CORRELATION)
    rate: Scalar
    log: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, b0: Any, b1: Any, vols: Any, corr: Any, log: Any, rate: ArrayLike) -> None:
        self.vols = _numbers(vols, "vols")
        size = len(self.vols)
        self.b0, self.b1, self.log = _as_b0(b0, size), as_array(b1, "b1"), _as_flags(log, size)
        if len(self.b0) != size:
            raise ValueError(
                f"b0 and vols need an entry for each factor; got {len(self.b0)} in b0 and {size} "
                "vols."
            )
        if self.b1.shape != (size, size):
            raise ValueError(
                f"b1 must be a matrix of shape ({size}, {size}), with a row for each factor's "
                f"drift; got shape {self.b1.shape}."
            )
        self.corr = as_correlation(corr, size, uncertain=False)
        self.rate = as_number(rate, "rate")

    @property
    def size(self) -> int:
        return len(self.log)

    @property
    def support(self) -> tuple[Support, ...]:
        return tuple("positive" if log else "real" for log in self.log)

    def __call__(self, time: Scalar, state: Vector) -> Motion:
        log = np.array(self.log)
        scale = jnp.where(log, state, 1)
        logged = jnp.where(log, jnp.log(scale), state)
        covariance = jnp.outer(self.vols, self.vols) * full_correlation(self.corr, self.size)
        drift = self._b0_at(time) + matvec(self.b1, logged) + jnp.where(log, self.vols**2 / 2, 0)
        return drift, covariance, scale, jnp.where(log, 1, state), self.rate

    def _b0_at(self, time: Scalar) -> Vector:
        if isinstance(self.b0, list):
            return jnp.stack([at(entry, time).low for entry in self.b0])
        return self.b0

    def interest(self, time: Scalar, state: Vector) -> Scalar:
        return self.rate * time

    def checks(self, time: Scalar, state: Vector) -> list[Check]:
        positive = require(self.vols >= 0, "vols must not be negative.", self.vols)
        return [positive, *correlation_checks(self.corr, self.size)]


Factors: TypeAlias = GeneralFactors | LognormalFactors | GaussianFactors


class Geometry(NamedTuple):
    """A market at one point, in units of `scale`.

    `root` is the Cholesky factor of `covariance`, so only the first Brownian motions drive the
    traded assets. Their `excess` returns give those motions a `price_of_risk`.
    """

    drift: Vector
    covariance: Matrix
    scale: Vector
    rate: Scalar
    root: Matrix
    traded_inverse: Float[Array, "traded traded"]
    excess: Float[Array, " traded"]
    price_of_risk: Float[Array, " traded"]


def geometry_of(factors: Factors, traded: int, time: Scalar, state: Vector) -> Geometry:
    drift, covariance, scale, level, rate = factors(time, state)
    root = cholesky(covariance)
    inverse = invert_lower(root[:traded, :traded])
    excess = (drift - rate * level)[:traded]
    return Geometry(drift, covariance, scale, rate, root, inverse, excess, matvec(inverse, excess))


def _numbers(values: Any, name: str) -> Vector:
    return jnp.stack([as_number(value, f"Each of {name}") for value in as_list(values, name)])


def _as_b0(b0: Any, size: int) -> Vector | list[Parameter]:
    """One parameter for each factor, even if one function gives them all."""
    if callable(b0) and not isinstance(b0, Piecewise):
        whole = as_function(b0, "b0", "time")
        return [as_function(Partial(_entry, whole, own), "b0", "time") for own in jnp.eye(size)]
    entries: list[Any] = [as_known(entry, "Each of b0") for entry in as_list(b0, "b0")]
    return entries if depends_on_time(entries) else jnp.stack(entries)


def _entry(b0: UserFunction, own: Vector, time: Scalar) -> Scalar:
    return jnp.sum(own * _shaped(b0(time), own.shape, "b0", len(own)))


def _as_flags(log: Any, size: int) -> tuple[bool, ...]:
    flags = np.asarray(log)
    if flags.dtype != bool or flags.shape not in ((), (size,)):
        raise TypeError(
            f"log takes a list with True or False for each of the {size} factors, or one for all; "
            f"got {log!r}."
        )
    return tuple(map(bool, np.broadcast_to(flags, size)))


def _shaped(value: Array, shape: tuple[int, ...], name: str, size: int) -> Array:
    if value.shape != shape and not (value.size == 1 and shape in ((), (1,), (1, 1))):
        raise ValueError(
            f"The state has length {size}, so {name} must return shape {shape}; it returned "
            f"{value.shape}. Give the state one entry for each factor."
        )
    return value.reshape(shape)
