"""The values of bonds, options and monotone payoffs on a factor that ends normal or lognormal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...core.inputs import Scalar
from ...core.numerics import frozen, safe_sqrt
from ...core.options import bachelier, bachelier_digital
from ...problem import AbstractLeg, Problem
from ...problem.leg import Bracket
from .gaussian import law_at, log_discount_to
from .lognormal import lognormal_option
from .payoff import expected_payoff


def gaussian_refusal(problem: Problem) -> str | None:
    contract, support = problem.contract, problem.model.support
    needs = {own.transform for own in contract.structures}
    if support is None or "nonnegative" in support or problem.structure.jumps is not None:
        return 'Gaussian factors have no jumps, and declare a "real" or "positive" support'
    if not contract.is_plain or contract.has_streams or needs - {"bond", "option", "payoff"}:
        return "the claim is not a bond, a plain option or a payoff that declares its slope"
    # Payments on several dates pull in several directions, unless one corner serves them all.
    if not contract.shape.slope or contract.is_sum and not problem.has_corner:
        return "the claim is not one payoff that is known to be monotone in one factor"
    return None


class GaussianTransforms(NamedTuple):
    """Those of the `Transforms` that `gaussian_refusal` lets through. `settings` are the ODE
    solver's, if it is to be used."""

    problem: Problem
    settings: dict[str, Any] | None

    def exponential(self, date: Scalar) -> Bracket:
        return jnp.exp(self.logarithm(date))

    def logarithm(self, date: Scalar) -> Bracket:
        return jnp.full(2, log_discount_to(self.problem, date))

    def option(self, date: Scalar, strike: Scalar, side: int) -> Bracket:
        def expected(forward: Scalar, variance: Scalar) -> Bracket:
            if self._is_log:
                return lognormal_option(forward, variance, jnp.zeros(()), None, strike, side)
            if side == 0:
                return jnp.full(2, bachelier_digital(forward - strike, safe_sqrt(variance)))
            return jnp.full(2, bachelier(side * (forward - strike), safe_sqrt(variance)))

        return self._discounted(date, expected)

    def payoff(self, leg: AbstractLeg) -> Bracket:
        def whole(level: jax.Array) -> jax.Array:
            return self.problem.native(jnp.broadcast_to(level, (self.problem.size,)))

        def expected(forward: Scalar, variance: Scalar) -> Bracket:
            return expected_payoff(leg, whole, forward, variance, is_log=self._is_log)

        return self._discounted(leg.dates[0], expected)

    @property
    def _is_log(self) -> bool:
        return (self.problem.model.support or ())[self.problem.contract.shape.asset] == "positive"

    def _discounted(self, date: Scalar, expected: Callable[[Scalar, Scalar], Bracket]) -> Bracket:
        """What is `expected` of the factor's mean and variance, with the error of each in turn."""
        law = law_at(self.problem, date, self.settings)
        means = law.mean + law.mean_error * jnp.array([0.0, 1.0, 0.0])
        variances = law.variance + law.variance_error * jnp.array([0.0, 0.0, 1.0])
        forwards = jnp.exp(means + variances / 2) if self._is_log else means
        found = jax.vmap(expected)(forwards, variances)
        value, gaps = found[0, 0], jnp.stack([found[0, 1], *found[1:, 0]]) - found[0, 0]
        error = jnp.sum(frozen(jnp.sign(gaps)) * gaps)
        # A solver that ran out of steps leaves NaN, which a formula's guards would swallow.
        value = jnp.where(jnp.isnan(law.variance), jnp.nan, value)
        return self.exponential(date) * jnp.stack([value, value + error])
