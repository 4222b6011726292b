"""Which method solves a problem, and what it needs beforehand."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..claims import ZeroCouponBond
from ..claims.base import with_fields
from ..claims.bonds import AbstractBondOptions, BondTable
from ..core.inputs import Scalar
from ..core.numerics import frozen
from ..methods import PDE, AbstractMethod, MonteCarlo, Riccati
from ..methods.base import Estimate, Problem
from ..methods.coordinates import coordinates_of
from ..methods.one_factor import OnOneFactor, only_factor
from ..methods.reach import find_reach
from ..models.wrappers import Later

_TABLE_SIZE = 25


def choose_method(
    problem: Problem, asked: AbstractMethod | None, *, whole: bool = False
) -> AbstractMethod:
    """The method `asked` for if it is valid, or else the fastest that is.

    Unless the `whole` state is wanted, it solves only for the factors that the claim depends on.
    """
    if asked is not None and not isinstance(asked, AbstractMethod):
        raise TypeError(f"method must be Riccati(), PDE() or MonteCarlo(); got {asked!r}.")
    factor = None if whole else only_factor(problem)

    def posed(method: AbstractMethod) -> AbstractMethod:
        if factor is None or not method._takes_one_factor():
            return method
        return OnOneFactor(method, factor)

    if asked is not None and posed(asked)._refusal(problem) is None:
        return posed(asked)
    if asked is None and (own := problem.model._shortcut(problem)) is not None:
        return own
    # In three factors a grid is too coarse to be anyone's first choice.
    is_small = problem.size < 3 or factor is not None
    methods = Riccati(), *((PDE(), MonteCarlo()) if is_small else (MonteCarlo(), PDE()))
    valid = (method for method in methods if posed(method)._refusal(problem) is None)
    if (first := next(valid, None)) is None:
        reasons = (f"{type(each).__name__}: {posed(each)._refusal(problem)}." for each in methods)
        raise NotImplementedError(
            f"No method can price this claim under this model. {' '.join(reasons)}"
        )
    if asked is None:
        return posed(first)
    others = " or ".join(f"{type(method).__name__}()" for method in (first, *valid))
    reason = posed(asked)._refusal(problem)
    raise ValueError(f"{type(asked).__name__} cannot price this: {reason}. Use method={others}.")


def estimate(method: AbstractMethod, problem: Problem, order: int = 0) -> Estimate:
    if method._is_formula:
        return method._estimate(problem, order)
    problem, slack = with_bond_tables(problem)
    price, error, checks = method._estimate(problem, order)
    return Estimate(price, dataclasses.replace(error, value=error.value + slack), checks)


def with_bond_tables(problem: Problem) -> tuple[Problem, Scalar]:
    """Give each bond option the prices of its bond at expiry, and say how far off they may be."""
    if not any(isinstance(leg, AbstractBondOptions) for leg in problem.contract.legs):
        return problem, jnp.zeros(())
    legs, slack = [], jnp.zeros(())
    for weight, leg in problem.contract.terms:
        if isinstance(leg, AbstractBondOptions):
            table, errors = _bond_table(problem, leg, jnp.where(weight * leg._side < 0, -1.0, 1.0))
            leg = with_fields(leg, _table=table)
            slack += frozen(jnp.abs(weight) * jnp.sum(leg._strip.counts * errors))
        legs.append(leg)
    contract = dataclasses.replace(problem.contract, legs=tuple(legs))
    return dataclasses.replace(problem, contract=contract), slack


def _bond_table(
    problem: Problem, leg: AbstractBondOptions, side: Scalar
) -> tuple[BondTable, Array]:
    coordinates = coordinates_of(problem)
    reach = find_reach(problem, coordinates, 7.0)
    margin = jnp.ptp(reach.centers) / 4 + 2 * reach.floor
    low, high = (
        coordinates.level(x) for x in (reach.edges.min() - margin, reach.edges.max() + margin)
    )
    states = jnp.linspace(low, high, _TABLE_SIZE)

    def column(dates: tuple[Scalar, Scalar]) -> tuple[Array, Scalar]:
        model, tenor = Later(problem.model, dates[0]), dates[1] - dates[0]
        contract = ZeroCouponBond(tenor)._contract(model, 1).scaled(side)

        def bond(state: Array) -> tuple[Scalar, Scalar]:
            own = Problem(model, contract, state, side, tenor, None, discounted=True)
            price, error, _ = choose_method(own, None)._estimate(own, 0)
            return side * price.value, error.value

        prices, errors = jax.vmap(bond)(states)
        logs = jnp.log(prices)
        # The first term left out by cubic interpolation.
        roughness = jnp.abs(jnp.diff(logs, 4)) * prices[2:-2] / 40
        return logs, errors.mean() + roughness.max() / 4

    logs, errors = jax.lax.map(column, (leg._strip.dates, leg._strip.bond_dates))
    return BondTable(states[:, 0], logs.T), errors
