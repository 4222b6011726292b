"""What a model's worst case does not read, found from its trace, so that work can be left out."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import Var
from jaxtyping import Array

from ...problem import Problem


def reads_gamma(problem: Problem) -> bool:
    """Whether the worst case may depend on gamma."""
    flat = problem.shaped_price(0.0, 0.0)

    def chosen(gamma: Array) -> object:
        price = dataclasses.replace(flat, gamma=gamma)
        return problem.dynamics(jnp.zeros(()), problem.state, price)

    return _depends_on(chosen, flat.gamma)


def has_additive_noise(problem: Problem) -> bool:
    """Whether the covariance is surely the same in every state."""

    def noise(state: Array) -> object:
        chosen = problem.dynamics(jnp.zeros(()), state, problem.shaped_price(0.0, 0.0))
        return chosen.covariance, chosen.scale

    return not _depends_on(noise, problem.state)


def _depends_on(function: Callable[[Array], object], argument: Array) -> bool:
    """Whether a chain of operations leads from the argument to the result."""
    trace = jax.make_jaxpr(function)(argument).jaxpr
    reached = set(trace.invars)
    for equation in trace.eqns:
        if any(isinstance(x, Var) and x in reached for x in equation.invars):
            reached.update(equation.outvars)
    return any(isinstance(x, Var) and x in reached for x in trace.outvars)
