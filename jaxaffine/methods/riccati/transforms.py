"""The values that an affine worst case gives in closed form, or nearly."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...core.devices import stored
from ...core.elementary import Number
from ...core.inputs import Scalar
from ...core.numerics import differentiable_once, epsilon, positive_part
from ...problem import AbstractLeg, Derivatives, Outcomes, Problem
from ...problem.leg import Bracket
from ...problem.problem import NUDGE
from . import closed_form
from .coefficients import Coefficients, has_factor, has_price, has_square_root, read_coefficients
from .coupon_bonds import BondLines
from .fourier import exponential_option, linear_option
from .lognormal import lognormal_option
from .mixture import mixed_option
from .ode import ERROR_IN_TOLERANCES, integrate
from .payoff import expected_payoff
from .quadrature import edges_between, integrate_over, integrate_within

# A user's volatility or rate may vary fast in time, and is cheap to evaluate.
_PANELS = 64
# A period of accrual is at most a year, over which a survival curve is smooth.
_ACCRUAL_PANELS = 1
# An option on a coupon bond is a difference of terms of the strike's size, each of which is off by
# a few rounding units.
_PARITY_ROUNDINGS = 32

_ONCE = (
    "The worst case of this moment can switch with time, and a second derivative in parameters "
    "would miss that switch's movement. Take a finite difference of jax.grad."
)


def has_closed_form(problem: Problem) -> bool:
    """Whether the coefficients are constant between known dates, and no jump moves the factor."""
    structure = problem.structure
    return structure.in_time != "any" and (structure.jumps is None or has_price(problem))


class AffineTransforms(NamedTuple):
    """Each value comes as a `Bracket`. `solver`, if there is one, replaces the closed form."""

    problem: Problem
    solver: Any
    tolerance: Scalar
    max_steps: int
    nodes: int

    def exponential(self, date: Scalar, exponent: Scalar | None = None) -> Bracket:
        logs = self.logarithm(date, exponent)
        if exponent is None:
            return jnp.exp(logs)
        # An explosion must not put NaN into the gradient that a batch shares.
        overflows = logs > np.log(jnp.finfo(logs.dtype).max)
        return jnp.where(overflows, jnp.inf, jnp.exp(jnp.where(overflows, 0, logs)))

    def logarithm(self, date: Scalar, exponent: Scalar | None = None) -> Bracket:
        problem, control = self.problem, self.problem.corner()
        closed = has_closed_form(problem) and self.solver is None
        if exponent is not None:
            sign = jnp.sign(problem.contract.weights[0])
            control = problem.shaped_price(sign * jnp.sign(exponent), sign, sign)
            # Discounting can turn psi round, and the worst corner with it.
            closed &= problem.structure.is_known or not (
                problem.discounted or problem.may_return("hazard")
            )
        start = jnp.zeros(()) if exponent is None else exponent
        if closed:
            return jnp.full(2, self._cumulant(date, start, control=control))
        if exponent is None or problem.structure.is_known:
            phi, psi = self._integrated(date, start, control)
        else:
            model, once_date, once_start = differentiable_once((problem.model, date, start), _ONCE)
            switching = self._replace(problem=dataclasses.replace(problem, model=model))
            phi, psi = switching._integrated(once_date, once_start, None)
        value = phi + psi * problem.state[-1] + problem.log_discount(date)
        size = (
            1 + jnp.abs(phi) + (1 + jnp.abs(psi)) * jnp.abs(problem.state[-1]) * has_factor(problem)
        )
        return jnp.stack(
            [value, value + jax.lax.stop_gradient(ERROR_IN_TOLERANCES * self.tolerance * size)]
        )

    def annuity(self, start: Scalar, end: Scalar) -> Bracket:
        return self._stream(lambda time: jnp.ones(()), start, end)

    def insurance(self, start: Scalar, end: Scalar) -> Bracket:
        # Whatever a bond loses on the way, it loses to interest or to the hazard.
        lost = self.exponential(start) - self.exponential(end)
        return lost - self._stream(self._interest, start, end)

    def accrual(self, start: Scalar, end: Scalar, since: Scalar) -> Bracket:
        def earned(time: Scalar) -> Bracket:
            return (1 - (time - since) * self._interest(time)) * self._bond(time)

        # By parts, with what a bond loses to the hazard as in `insurance`.
        ends = (start - since) * self.exponential(start) - (end - since) * self.exponential(end)
        breaks = self.problem.breaks
        return ends + jnp.diagonal(integrate_over(earned, start, end, breaks, _ACCRUAL_PANELS))

    def option(self, date: Scalar, strike: Scalar, side: int) -> Bracket:
        problem = self.problem
        if not has_factor(problem):
            law = {"jumps": problem.structure.jumps, "strike": strike, "side": side}
            return self._lognormal(date, functools.partial(lognormal_option, **law))
        if not has_price(problem):
            return linear_option(functools.partial(self._cumulant, date), strike, side, self.nodes)

        def cumulant(power: Number) -> Number:
            return self._cumulant(date, jnp.zeros_like(power), power)

        if (jumps := problem.structure.jumps) is None:
            return exponential_option(cumulant, strike, side, self.nodes)
        edges = edges_between(jnp.zeros(()), date, problem.breaks)
        during = jax.vmap(self._coefficients)((edges[:-1] + edges[1:]) / 2)
        count = during.intensity @ jnp.diff(edges)
        return mixed_option(cumulant, count, jumps, strike, side, self.nodes)

    def bond_option(self, date: Scalar, bond_date: Scalar, strike: Scalar, side: int) -> Bracket:
        phi, psi = self._discounted._solved(date, bond_date, jnp.zeros(()))
        return self._option_on_line(date, phi, psi, strike, side)

    def coupon_bond_option(
        self, date: Scalar, paid_on: Array, amounts: Array, strike: Scalar, side: int
    ) -> Bracket:
        """Jamshidian, "An exact bond option formula": the call is one on each payment, struck at
        its price at the rate where the whole bond is worth the strike."""
        solved = jax.vmap(self._discounted._solved, (None, 0, None))
        bond = BondLines(amounts, *solved(date, paid_on, jnp.zeros(())))
        rate, surplus = bond.differentiable_crossing(strike)
        # Unlike puts, calls stay small at any strike, so that none cancels another.
        call = functools.partial(self._option_on_line, date, side=1)
        calls = jax.vmap(call)(bond.phi, bond.psi, bond.discounts(rate))
        cash = jnp.exp(self._cumulant(date, jnp.zeros(())))
        value = amounts @ calls[:, 0] + positive_part(surplus) * cash
        if side < 0:
            forwards = jnp.exp(bond.phi + jax.vmap(self._cumulant, (None, 0))(date, bond.psi))
            value += strike * cash - amounts @ forwards
        error = jnp.abs(amounts) @ jnp.abs(calls[:, 1] - calls[:, 0])
        error += cash * jnp.abs(bond.price(rate) - strike - surplus)
        error += _PARITY_ROUNDINGS * epsilon() * cash * jnp.abs(strike)
        value = positive_part(value)
        return jnp.stack([value, value + jax.lax.stop_gradient(error)])

    def bond_lines(self, date: Scalar, paid_on: Array, amounts: Array) -> tuple[BondLines, Scalar]:
        """A bond's price on `date`, in any state, and its error. Earlier payments count at par."""
        problem, zero = self.problem, jnp.zeros(())
        if has_closed_form(problem):
            later = jnp.where(paid_on < date, date, paid_on)
            lines = jax.vmap(self._solved, (None, 0, None))(date, later, zero)
            return BondLines(amounts, *lines), zero

        def line(end: Scalar) -> tuple[Scalar, Scalar]:
            since = jnp.where(end < date, end, date)
            phi, psi = self._integrated(end, zero, problem.corner(), since)
            return phi + problem.log_discount(end) - problem.log_discount(since), psi

        bond = BondLines(amounts, *jax.vmap(line)(paid_on))
        rate = problem.state[-1]
        sizes = 1 + jnp.abs(bond.phi) + (1 + jnp.abs(bond.psi)) * jnp.abs(rate)
        error = jnp.abs(amounts) @ (bond.discounts(rate) * sizes)
        return bond, ERROR_IN_TOLERANCES * self.tolerance * error

    def payoff(self, leg: AbstractLeg) -> Bracket:
        def expected(forward: Scalar, variance: Scalar, _: Scalar) -> Bracket:
            return expected_payoff(leg, self.problem.native, forward, variance, is_log=True)

        return self._lognormal(leg.dates[0], expected)

    def _coefficients(self, time: Scalar, control: Derivatives | None = None) -> Coefficients:
        return read_coefficients(self.problem, time, control or self.problem.corner())

    @property
    def _discounted(self) -> "AffineTransforms":
        """For the bond under an option, which is discounted even where the option is not."""
        return self._replace(problem=dataclasses.replace(self.problem, discounted=True))

    def _option_on_line(
        self, date: Scalar, phi: Scalar, psi: Scalar, strike: Scalar, side: int
    ) -> Bracket:
        """A call or a put on `exp(phi + psi * X)`."""

        def cumulant(power: Number) -> Number:
            return power * phi + self._cumulant(date, power * psi)

        return exponential_option(cumulant, strike, side, self.nodes)

    def _interest(self, time: Scalar) -> Scalar:
        """The rate at which a bond loses value to anything but the hazard."""
        total, hazard = (self.problem.deterministic_rate(time, own) for own in (True, False))
        return self._coefficients(time).rate[0] + total - hazard

    def _bond(self, time: Scalar) -> Bracket:
        """`exponential`, in the form that is fastest at the nodes of an integral."""
        if not has_closed_form(self.problem) or self.solver is not None:
            return self.exponential(time)
        zero = jnp.zeros(())
        phi, psi = stored(self._solved(zero, time, zero))
        return jnp.full(2, jnp.exp(phi + psi * self.problem.state[-1]))

    def _stream(self, rate: Callable[[Scalar], Scalar], start: Scalar, end: Scalar) -> Bracket:
        def paid(time: Scalar) -> Bracket:
            return rate(time) * self._bond(time)

        rules = integrate_within(paid, start, end, self.problem.horizon, self.problem.breaks)
        return jnp.diagonal(rules)

    def _cumulant(
        self,
        date: Scalar,
        start: Number,
        power: ArrayLike = 0.0,
        control: Derivatives | None = None,
    ) -> Number:
        """`log E[discount * exp(start * X) * S**power]` at `date`, if S does not jump."""
        state = self.problem.state
        phi, psi = self._solved(jnp.zeros(()), date, start, power, control)
        return phi + psi * state[-1] + (power * jnp.log(state[0]) if has_price(self.problem) else 0)

    def _solved(
        self,
        since: Scalar,
        date: Scalar,
        start: Number,
        power: Any = 0.0,
        control: Derivatives | None = None,
    ) -> tuple[Number, Number]:
        """phi and psi at `since` for a payment at `date`, by a closed form on each period."""
        problem = self.problem
        solve = closed_form.square_root if has_square_root(problem) else closed_form.gaussian

        def back(carry: tuple[Number, Number], period: tuple[Scalar, Scalar]) -> tuple[tuple, None]:
            coefficients = self._coefficients((period[0] + period[1]) / 2, control)
            rise, psi = solve(*coefficients.equations(power), carry[1], period[1] - period[0])
            return (carry[0] + rise, psi), None

        deterministic = problem.log_discount(date) - problem.log_discount(since)
        carry = deterministic + jnp.zeros_like(start), start
        if problem.structure.is_constant:
            return back(carry, (since, date))[0]
        edges = edges_between(since, date, problem.breaks)
        return jax.lax.scan(back, carry, (edges[:-1], edges[1:]), reverse=True)[0]

    def _integrated(
        self, date: Scalar, start: Scalar, control: Derivatives | None, since: ArrayLike = 0.0
    ) -> Array:
        """phi and psi at `since` by the solver. Without a `control`, the worst case follows psi."""
        problem, jumps = self.problem, self.problem.structure.jumps
        constant = problem.structure.is_constant
        # With constant coefficients, every maturity in a batch reads from one solve.
        horizon = jnp.maximum(problem.horizon if constant else jax.lax.stop_gradient(date), NUDGE)

        def field(elapsed: Scalar, psi: Scalar) -> Array:
            lift = 0.0 if jumps is None or jumps.multiplicative else jumps.transform(psi) - 1
            sign = jnp.sign(problem.contract.weights[0])
            following = dataclasses.replace(
                problem.shaped_price(sign * jnp.sign(psi), sign, sign),
                jumps=Outcomes(jnp.reshape(sign * lift, 1), jnp.ones(1)),
            )
            time = jnp.zeros(()) if constant else date - elapsed
            coefficients = self._coefficients(time, control or following)
            for_phi, for_psi = coefficients.equations()
            return jnp.stack([for_phi(psi) + coefficients.intensity * lift, for_psi(psi)])

        breaks = jnp.zeros(0) if constant else (date - problem.breaks) / horizon
        settings = {"solver": self.solver, "tolerance": self.tolerance, "max_steps": self.max_steps}
        solution = integrate(field, start, horizon, jax.lax.stop_gradient(breaks), **settings)
        return solution(date - since)

    def _lognormal(self, date: Scalar, expected: Callable[..., Bracket]) -> Bracket:
        """Discount what is `expected`, given the forward, the variance and the count of jumps."""
        problem = self.problem

        def rates(time: Scalar) -> Array:
            now = self._coefficients(time)
            return jnp.stack(
                [now.growth[0], now.spread[0], now.intensity, now.rate[0] + now.hazard[0]]
            )

        def value(totals: Array) -> Bracket:
            growth, variance, count, decay = totals
            option = expected(problem.state[0] * jnp.exp(growth), variance, count)
            return jnp.exp(problem.log_discount(date) - decay) * option

        if problem.structure.is_constant:
            return value(date * rates(jnp.zeros(())))
        totals = integrate_over(rates, jnp.zeros(()), date, problem.breaks, panels=_PANELS)
        return jnp.diagonal(jax.vmap(value)(totals))
