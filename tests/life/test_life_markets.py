import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import jaxaffine as ja
from jaxaffine import actuarial, life

slow = pytest.mark.slow
STATE = [100.0, 0.012]


def ends(bounds):
    return np.array([bounds.lower, bounds.upper])


def call(vol, maturity=10, spot=100, rate=0.02):
    width = vol * np.sqrt(maturity)
    score = (np.log(spot / 100) + rate * maturity) / width + width / 2
    return spot * norm.cdf(score) - 100 * np.exp(-rate * maturity) * norm.cdf(score - width)


@pytest.fixture(scope="module")
def invested(mortality):
    return life.Life(mortality=mortality, market=ja.BlackScholes(vol=(0.15, 0.25), rate=0.02))


@slow
def test_the_product_formula(invested, corners):
    alive, calls = np.array([curve(10) for curve in corners()]), call(np.array([0.15, 0.25]))
    short = ja.price(invested, -2 * life.EquityLinked(ja.Call(100, 10)), STATE)
    assert_allclose(ends(short), -2 * (alive * calls)[::-1], rtol=1e-9)
    floored = ja.price(invested, life.GuaranteedFund(100, 10), STATE)
    assert_allclose(ends(floored), alive * (calls + 100 * np.exp(-0.2)), rtol=1e-9)


@slow
def test_the_product_agrees_with_the_grid(invested):
    claim = life.GuaranteedFund(100, 10)
    product, grid = (ja.greeks(invested, claim, STATE, method=m) for m in (None, ja.PDE()))
    for exact, rough in ((product.lower, grid.lower), (product.upper, grid.upper)):
        assert exact.price_error < 1e-9 < rough.price_error
        assert_allclose(rough.price, exact.price, rtol=3e-4)
        assert_allclose(rough.delta, exact.delta, rtol=3e-3)
        assert_allclose(rough.gamma, exact.gamma, rtol=5e-2)


@slow
def test_a_payoff_that_changes_sign_takes_the_grid(mortality, corners):
    model = life.Life(mortality=mortality, market=ja.BlackScholes(vol=0.2))
    forward = life.EquityLinked(ja.European(lambda s: s - 100, 20))
    got = ja.price(model, forward, STATE)
    # The forward is worth nothing, and so is any product with it. But nature can lengthen the
    # life where the fund is high; it gains less than if it knew the fund's end from the start.
    low, high = (curve(20) for curve in corners())
    clairvoyant = (high - low) * call(0.2, maturity=20, rate=0)
    assert 0.3 * clairvoyant < got.upper < clairvoyant
    assert 0.3 * clairvoyant < -got.lower < clairvoyant


@slow
def test_a_g_diffusion_and_a_declared_payoff(mortality, corners):
    market = ja.GDiffusion(vol=lambda t, s: s, variance=(0.15**2, 0.25**2))
    claim = ja.European(lambda s: jnp.maximum(s - 100, 0), 10, nonnegative=True)
    got = ja.price(life.Life(mortality=mortality, market=market), life.EquityLinked(claim), STATE)
    want = np.array([curve(10) for curve in corners()]) * call(np.array([0.15, 0.25]), rate=0)
    assert_allclose(ends(got), want, rtol=1e-4)


@pytest.mark.parametrize("method", [None, pytest.param(ja.PDE(), marks=slow)])
def test_an_annuity_under_an_uncertain_short_rate(mortality, corners, survival_of, method):
    rates = ja.CIR(b0=(0.015, 0.025), b1=(-0.6, -0.4), a1=(0.004, 0.01))
    bonds = (
        survival_of(20, 0.03, 0.025, -0.4, a1=0.004),
        survival_of(20, 0.03, 0.015, -0.6, a1=0.01),
    )
    want = [
        quad(lambda t, p=p, s=s: p(t) * s(t), 0, 20)[0]
        for p, s in zip(bonds, corners(), strict=True)
    ]
    model = life.Life(mortality=mortality, market=rates)
    got = ja.price(model, life.Annuity(20), [0.03, 0.012], method=method)
    assert_allclose(ends(got), want, rtol=1e-8 if method is None else 5e-4)


@slow
def test_a_death_benefit_on_the_fund(invested, corners):
    # The discounted fund is a martingale, so paying it on death is worth the chance of death.
    got = ja.price(invested, life.TermInsurance(10, benefit=lambda t, fund: fund), STATE)
    assert_allclose(ends(got), [100 * (1 - curve(10)) for curve in corners()[::-1]], rtol=5e-4)


@slow
def test_the_hedge_in_the_fund_and_a_later_value(invested, corners):
    claim = life.EquityLinked(ja.Call(100, 10))
    delta = (call(0.25, spot=100.01) - call(0.25, spot=99.99)) / 0.02
    assert_allclose(ja.hedge(invested, claim, STATE).total, [corners()[1](10) * delta], rtol=1e-6)
    later = life.value_at(invested, claim, [120, 0.02], time=4)
    assert_allclose(later.upper, corners(0.02)[1](6) * call(0.25, 6, spot=120), rtol=1e-8)


@slow
def test_monte_carlo_with_a_market(invested):
    claim, method = life.GuaranteedFund(100, 10), ja.MonteCarlo(paths=2**14)
    got = ja.price(invested, claim, STATE, method=method, key=jax.random.key(0))
    assert_allclose(ends(got), ends(ja.price(invested, claim, STATE)), rtol=3e-3)


@slow
def test_a_value_that_is_infinite_in_the_market_is_refused(mortality):
    market = ja.IncompleteMarket.lognormal(
        drifts=[0.04], vols=[0.3], corr=0, n_traded=0, rate=0, principle=actuarial.Exponential(1e4)
    )
    model, grid = life.Life(mortality=mortality, market=market), ja.PDE(nodes=24, steps=8)
    # The second element is a call spread, which is bounded.
    calls = life.EquityLinked(ja.Call(100, 1) - np.array([0, 1]) * ja.Call(120, 1))
    status = ja.price(model, calls, STATE, method=grid, throw=False).status
    assert status.tolist() == [ja.Status.NOT_FINITE, ja.Status.OK]


def test_a_wrapped_life_still_refuses_survival_above_one():
    model = ja.Shifted(life.Life(mortality=ja.Vasicek(b0=0, b1=0.08, a0=1e-4)), 0.01)
    with pytest.raises(ValueError, match="survival probability rises"):
        ja.price(model, ja.ZeroCouponBond(50), 0.012)
