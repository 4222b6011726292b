import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxaffine as ja
from jaxaffine import life
from reference import rate_oracles

slow = pytest.mark.slow


def ends(bounds):
    return np.array([bounds.lower, bounds.upper])


def legs(curve, maturity, rate):
    """The annuity and the insurance."""
    annuity = quad(lambda t: np.exp(-rate * t) * curve(t), 0, maturity)[0]
    return annuity, 1 - np.exp(-rate * maturity) * curve(maturity) - rate * annuity


def issuer(high=0.008):
    return life.Life(mortality=ja.CIR(b0=(0.004, high), b1=-0.3, a1=0.004), rate=0.03)


@slow
def test_spreads_and_swaps(survival_of):
    curves = [survival_of(5, 0.02, b0, -0.3, a1=0.004) for b0 in (0.004, 0.008)]
    annuities, covers = np.transpose([legs(curve, 5, 0.03) for curve in curves])
    got = life.cds_spread(issuer(), 5, 0.02, recovery=0.4)
    assert_allclose(ends(got), 0.6 * covers / annuities, rtol=1e-8)
    dates = np.arange(1, 21) / 4
    quarterly = np.array([np.exp(-0.03 * dates) @ curve(dates) / 4 for curve in curves])
    swap = life.CreditDefaultSwap(5, spread=0.012, recovery=0.4, frequency=4)
    assert_allclose(
        ends(ja.price(issuer(), swap, 0.02)), 0.6 * covers - 0.012 * quarterly, atol=1e-9
    )
    with pytest.raises(ValueError, match="recovery is a share"):
        life.cds_spread(issuer(), 5, 0.02, recovery=40)


@slow
def test_the_gradient_of_a_spread():
    def upper(high):
        return life.cds_spread(issuer(high), 5, 0.02, recovery=0.4).upper

    want = (upper(0.00801) - upper(0.00799)) / 2e-5
    assert_allclose(jax.jit(jax.grad(upper))(0.008), want, rtol=1e-5)


def test_a_coupon_bond_with_no_recovery(cohort, corners):
    got = ja.price(cohort, life.DefaultableBond(10, coupon=0.05), 0.012)
    want = [np.exp(-0.2) * curve(10) + 0.05 * legs(curve, 10, 0.02)[0] for curve in corners()]
    assert_allclose(ends(got), want, rtol=1e-9)


@slow
def test_a_bond_with_recovery(cohort, upwind):
    # Early on, recovery is worth more than the bond; later it is worth less. No corner serves.
    got = ja.price(cohort, life.DefaultableBond(20, recovery=0.8), 0.04)
    want = upwind(20, 0.04, lambda t, mu: 0.8 * mu, final=1, top=1.0)
    assert_allclose(ends(got), want, rtol=3e-4)


@slow
def test_fair_premiums(cohort, corners):
    annuities, covers = np.transpose([legs(curve, 25, 0.02) for curve in corners()[::-1]])
    level = life.fair_premium(cohort, life.TermInsurance(25), life.Annuity(25), 0.012)
    assert_allclose(ends(level), covers / annuities, rtol=2e-4)

    benefit, premiums = life.Endowment(25), life.Annuity(25)
    got = life.fair_premium(cohort, benefit, premiums, 0.012)
    for side in ("lower", "upper"):
        net = ja.price(cohort, benefit - getattr(got, side) * premiums, 0.012)
        assert abs(getattr(net, side)) < 1e-6
    paid, received = (ja.price(cohort, claim, 0.012) for claim in (benefit, premiums))
    assert paid.lower / received.upper < got.lower < got.upper < paid.upper / received.lower


@slow
def test_a_premium_needs_someone_to_pay_it():
    model = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0), rate=0.02)
    with pytest.raises(ValueError, match="premiums must be worth more than zero"):
        life.fair_premium(model, 1000 * life.TermInsurance(10), life.Annuity(0), 0.012)


@slow
def test_accrued_premiums_match_quantlib():
    @jax.jit
    @jax.vmap
    def value(rate, hazards, spread, recovery):
        table = ja.Piecewise([1, 2, 3, 4], hazards)
        model = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0), rate=rate, table=table)
        terms = {"spread": spread, "recovery": recovery, "frequency": 1, "accrued": True}
        return ja.price(model, life.CreditDefaultSwap(5, **terms), 0).upper

    draw = np.random.default_rng(0).uniform
    cases = draw(-0.02, 0.1, 20), draw(0, 0.7, (20, 5)) ** 2, draw(0, 0.2, 20), draw(0, 0.8, 20)
    want = [rate_oracles.default_swap(*case) for case in zip(*cases, strict=True)]
    # What is left of QuantLib's error is of second order in five days.
    assert_allclose(value(*cases), want, atol=2e-6)


@slow
def test_the_spread_with_accrual():
    model = life.Life(mortality=ja.CIR(b0=0.0, b1=0.0, a1=0.0), rate=0.01)
    spread = life.cds_spread(model, 3.0, 0.3, recovery=0.6, frequency=4, accrued=True)
    assert_allclose(spread.upper, 0.120148, atol=5e-7)


@pytest.mark.slow
def test_accrual_under_a_box_with_a_broken_period(survival_of):
    def by_hand(curve):
        """Premiums at 0.5, 1 and 1.3, and what has accrued on default."""

        def on_default(t):
            density = (curve(t - 1e-5) - curve(t + 1e-5)) / 2e-5
            return np.exp(-0.03 * t) * density * (0.6 - 0.1 * (t % 0.5))

        periods = [(0, 0.5), (0.5, 1), (1, 1.3)]
        return sum(
            quad(on_default, a, b)[0] - 0.1 * (b - a) * np.exp(-0.03 * b) * curve(b)
            for a, b in periods
        )

    want = [by_hand(survival_of(2, 0.2, b0, -0.3, a1=0.004)) for b0 in (0.004, 0.008)]
    swap = life.CreditDefaultSwap(1.3, spread=0.1, recovery=0.4, frequency=2, accrued=True)
    assert_allclose(ends(ja.price(issuer(), swap, 0.2)), want, atol=1e-9)
    assert_allclose(ends(ja.price(issuer(), swap, 0.2, method=ja.PDE())), want, atol=1e-7)
    usurer = life.Life(mortality=issuer().mortality, rate=3.0)
    with pytest.raises(ValueError, match="rate below 100% a period"):
        ja.price(usurer, swap, 0.2)
    with pytest.raises(TypeError, match="accrued must be True or False"):
        life.cds_spread(issuer(), 5, 0.02, recovery=0.4, frequency=4, accrued=0.1)
