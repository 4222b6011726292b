"""A claim on one lognormal factor is a problem in one factor, whatever the model's size."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..models import Derivatives
from .base import AbstractMethod, Estimate, Problem


def only_factor(problem: Problem) -> int | None:
    """The factor that the claim depends on, if there is just one and it moves by itself."""
    if not problem.model._has_marginals or not problem.model.state_shape:
        return None
    if problem.contract.is_path_dependent or problem.contract.has_streams:
        return None
    factors = problem.contract.factors(problem.size)
    return min(factors, default=0) if len(factors) <= 1 else None


def narrowed(problem: Problem, factor: int) -> Problem:
    return dataclasses.replace(
        problem,
        model=problem.model._marginal(factor),
        contract=problem.contract.on_one_factor(problem.size),
        state=problem.state[factor : factor + 1],
    )


class OnOneFactor(AbstractMethod):
    """`method` on one factor alone. The derivatives in the others are zero."""

    method: AbstractMethod
    factor: int = eqx.field(static=True)

    @property
    def _is_formula(self) -> bool:
        return self.method._is_formula

    def _refusal(self, problem: Problem) -> str | None:
        return self.method._refusal(narrowed(problem, self.factor))

    def _batch_size(self, problem: Problem) -> int | None:
        return self.method._batch_size(narrowed(problem, self.factor))

    def _estimate(self, problem: Problem, order: int) -> Estimate:
        price, error, checks = self.method._estimate(narrowed(problem, self.factor), order)
        own = np.arange(problem.size) == self.factor

        def widened(part: Derivatives) -> Derivatives:
            delta, gamma = (
                jnp.where(own, part.delta, 0),
                jnp.where(np.outer(own, own), part.gamma, 0),
            )
            return Derivatives(part.value, delta, gamma, part.jumps)

        return Estimate(widened(price), widened(error), checks)
