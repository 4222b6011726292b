"""What a method may ask of a model."""

import abc
import dataclasses
from typing import Any, ClassVar, Literal, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..core.inputs import Scalar, Vector
from ..core.low_rank import LowRank
from ..core.numerics import cholesky, invert_lower, matvec
from ..core.shapes import Shape
from ..core.status import Check
from ..uncertainty import breaks

Support: TypeAlias = Literal["real", "nonnegative", "positive"]


class Outcomes(eqx.Module):
    """The changes that one jump may make to the price, and their probabilities."""

    changes: Float[Array, " outcomes"]
    probabilities: Float[Array, " outcomes"]

    @property
    def mean(self) -> Scalar:
        return jnp.sum(self.changes * self.probabilities)


class Derivatives(eqx.Module):
    """A price at one point: its `value`, and its `delta` and `gamma` in the state.

    For a model with jumps, `jumps` says what one would do to the price.
    """

    value: Float[Array, "..."]
    delta: Float[Array, "..."]
    gamma: Float[Array, "..."]
    jumps: Outcomes | None = None
    # A cheaper form of `gamma`, if there is one. A copy made by `replace` forgets it.
    _factored: LowRank | None = eqx.field(default_factory=lambda: None, init=False, repr=False)

    def _with_factored(self, gamma: LowRank) -> Self:
        return eqx.tree_at(lambda own: own._factored, self, gamma, is_leaf=lambda x: x is None)


class Dynamics(eqx.Module):
    """One model out of the set, at one point.

    The state moves with `drift` and `covariance` (a variance, for one factor), both in levels.
    The price is discounted at `rate`, which `expectation` leaves out, and at `hazard`, which it
    keeps. It is charged `penalty` a year. Jumps arrive at `intensity`, in the built-in models that
    take `jumps`; a model of your own has no law for their sizes, and must leave it at zero.

    Two fields only save work in many factors. With `scale`, the covariance of factors i and j is
    `scale[i] * covariance[i, j] * scale[j]`, so `covariance` can be shared by all paths. `root`
    is a matrix with `root @ root.T == covariance`, if one is at hand.
    """

    drift: Any
    covariance: Any
    rate: Any = 0.0
    penalty: Any = 0.0
    hazard: Any = 0.0
    intensity: Any = 0.0
    scale: Any = 1.0
    root: Any = None

    def in_levels(self) -> "Dynamics":
        """The same dynamics, with `scale` folded into `covariance`."""
        scale = jnp.asarray(self.scale)
        scales = jnp.outer(scale, scale) if scale.ndim else scale**2
        return dataclasses.replace(self, covariance=self.covariance * scales, scale=1.0, root=None)


class HedgeTerms(eqx.Module):
    delta: Float[Array, " traded"]
    correlation: Float[Array, " traded"]
    confidence: Float[Array, " traded"]
    drift_distortion: Vector


class AbstractModel(eqx.Module):
    """A set of diffusions. To write your own, define `worst_case`; the rest has defaults.

    >>> class UncertainCEV(ja.AbstractModel):
    ...     vol: ja.Interval
    ...     def worst_case(self, time, state, price):
    ...         vol = self.vol.extreme(price.gamma)
    ...         return ja.Dynamics(drift=0.0, covariance=vol**2 * state**1.5)
    >>> bounds = ja.price(UncertainCEV(ja.Interval(0.5, 0.8)), ja.Call(100, 1), 100)
    >>> print(f"{bounds.lower:.2f} {bounds.upper:.2f}")
    6.30 10.07
    """

    _labels: ClassVar[dict[str, str]] = {}

    @abc.abstractmethod
    def worst_case(self, time: Scalar, state: Array, price: Derivatives) -> Dynamics:
        """The dynamics that make the price highest, given its derivatives at this point."""

    @property
    def state_shape(self) -> tuple[int | None, ...]:
        """`()` for a state that is one number, `(n,)` for n factors."""
        return ()

    @property
    def support(self) -> tuple[Support, ...] | None:
        """Where each factor lives. `None` infers it from how the variance vanishes at zero."""
        return None

    @property
    def n_traded(self) -> int:
        """How many of the leading factors are prices of assets that a hedge can hold."""
        return 0

    def checks(self, time: Scalar, state: Array) -> list[Check]:
        """Conditions on the parameters, beyond finite numbers and ordered intervals."""
        return []

    # The rest serves the fast paths of the built-in models, and is not public.

    @property
    def _jumps(self) -> Any:
        """The law of the model's jumps, if it has any."""
        return None

    @property
    def _asset(self) -> int | None:
        """The factor that an option is written on when it does not say."""
        return 0 if self.state_shape in ((), (1,)) else None

    @property
    def _is_known(self) -> bool:
        """Whether the set holds one model, so that prices are linear in the claim."""
        return False

    @property
    def _is_affine(self) -> bool:
        """Whether the worst drift, covariance and rate are affine in the one factor that is not
        a price, for an exponential payoff."""
        return False

    @property
    def _is_lognormal(self) -> bool:
        """Whether the factors are geometric Brownian motions while the control is held."""
        return False

    @property
    def _drifts_apart(self) -> bool:
        """Whether no factor's drift depends on another factor."""
        return self._is_lognormal

    @property
    def _is_constant(self) -> bool:
        """Whether `worst_case` ignores time."""
        return False

    @property
    def _breaks(self) -> Float[Array, " breaks"]:
        """The dates on which a parameter is known to jump."""
        return breaks(self)

    @property
    def _kills(self) -> bool:
        """Whether the state discounts the price even without interest."""
        return False

    def _has_corner(self, shape: Shape, discounted: bool) -> bool:
        """Whether a payoff of this shape passes the signs of its slope and curvature on to the
        price, as far as the control depends on them, so that one corner is the worst case."""
        return self._is_known

    @property
    def _has_marginals(self) -> bool:
        """Whether each factor is a price whose worst case, for a claim on it, ignores the rest."""
        return False

    def _marginal(self, factor: int) -> "AbstractModel":
        """The model of that factor alone."""
        raise NotImplementedError

    def _log_discount(self, time: Scalar, discounted: bool) -> ArrayLike:
        """The log of a deterministic discount factor, on top of `Dynamics.rate` and `.hazard`."""
        return 0.0

    def _undiscounted(self) -> Self:
        """The model as `expectation` sees it."""
        return self

    def _value_checks(self, contract: Any, state: Array) -> list[Check]:
        """Conditions under which this contract has a meaningful value."""
        return []

    def _shortcut(self, problem: Any) -> Any:
        """A method of the model's own that suits this problem, to be tried first."""
        return None

    def _hedge(self, delta: Vector, dynamics: Dynamics, time: Scalar, state: Vector) -> HedgeTerms:
        """The delta in each traded asset, and the regression of the other factors' risk on them."""
        traded = self.n_traded
        covariance = dynamics.in_levels().covariance
        inverse = invert_lower(cholesky(covariance[:traded, :traded]))
        shared = matvec(covariance[:traded, traded:], delta[traded:])
        correlation = inverse.T @ (inverse @ shared)
        return HedgeTerms(delta[:traded], correlation, jnp.zeros(traded), jnp.zeros_like(state))
