"""The cheapest exact route: a formula at a corner, and one factor where only one counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxaffine as ja
from jaxaffine import actuarial
from reference import oracles
from tests.cases import MARKET, approx, assert_bounds, both, differences, market

slow = pytest.mark.slow
STATE, WHOLE = [70.0, 105.0], ja.PDE(nodes=[80, 80])


def growths(drifts, vols, corr, rate, k, traded, asset):
    """The lowest and the highest drift of one untraded factor, by regression on the traded."""
    covariance = corr * np.outer(vols, vols)
    excess, cross = drifts[:traded] - rate, covariance[:traded, asset]
    best, beta = np.linalg.solve(covariance[:traded, :traded], np.stack([excess, cross], 1)).T
    room = np.sqrt((k**2 - excess @ best) * (covariance[asset, asset] - cross @ beta))
    return drifts[asset] - beta @ excess + room * np.array([-1, 1])


def large_market(size=9):
    random = np.random.default_rng(size)
    corr = np.corrcoef(random.normal(size=(size, 4 * size)))
    terms = random.uniform(0, 0.06, size), random.uniform(0.15, 0.6, size), corr, 0.03, 0.9
    names = dict(zip(("drifts", "vols", "corr", "rate", "k"), terms, strict=True))
    return ja.IncompleteMarket.lognormal(**names, n_traded=4), terms


def test_a_monotone_payoff_has_the_closed_form_with_its_greeks():
    model, terms = large_market()
    state, vol = np.geomspace(0.004, 9e4, 9), terms[1][6]
    found = ja.greeks(model, ja.Call(1.3 * state[6], 7, asset=6), state)
    for bound, growth in zip((found.lower, found.upper), growths(*terms, 4, 6), strict=True):
        exact, own = oracles.black(state[6], 1.3 * state[6], 7, vol, 0.03, growth), np.eye(9)[6]
        assert bound.price == approx(exact["call"], rel=1e-12)
        np.testing.assert_allclose(bound.delta, exact["delta"] * own, 1e-11)
        np.testing.assert_allclose(bound.gamma, exact["gamma"] * np.diag(own), 1e-11)
    assert not found.inner


def test_a_short_digital_takes_the_opposite_drifts():
    model, terms = large_market()
    bounds = ja.price(model, -3 * ja.Digital(90, 2, asset=8), [100] * 9)
    exact = oracles.black(100, 90, 2, terms[1][8], 0.03, growths(*terms, 4, 8))["digital"]
    assert_bounds(bounds, *(-3 * exact[::-1]), 1e-12)


@slow
def test_second_derivatives_in_the_market_and_the_claim():
    def ask(p):
        model = market(k=p[0], corr=p[1], vols=[0.2, p[2]])
        return ja.price(model, ja.Call(p[3], p[4], asset=1), STATE).upper

    def exact(p):
        return oracles.untraded_call([0.07, 0.04], [0.2, p[2]], p[1], 0.02, p[0], STATE, *p[3:])[0]

    point = np.array([0.5, 0.75, 0.3, 100, 1])
    expected = differences(lambda p: differences(exact, p), point)
    np.testing.assert_allclose(jax.hessian(ask)(point), expected, 1e-4, 1e-7)


def expected(payoff, kinks, spot, maturity, vol, rate, growth):
    deviation = vol * np.sqrt(maturity)
    mean = np.log(spot) + growth * maturity - deviation**2 / 2
    points = (np.log(kinks) - mean) / deviation

    def weighted(z):
        return payoff(np.exp(mean + deviation * z)) * norm.pdf(z)

    return np.exp(-rate * maturity) * quad(weighted, -12, 20, points=points, limit=200)[0]


def stepped(level, strike, where=jnp.where):
    return where(level > strike, 5 + (level - strike) ** 1.0 * 0.3, 0) + level**2 / 400


def declared(strike=110.0, maturity=1.5):
    return ja.European(lambda z: stepped(z[1], strike), maturity, slope="increasing", asset=1)


def integrated(strike=110.0, maturity=1.5, k=0.5, spot=105.0):
    terms = np.array(MARKET["drifts"]), np.array(MARKET["vols"]), 0.75 + np.eye(2) / 4, 0.02, k
    payoff = lambda level: stepped(level, strike, np.where)  # noqa: E731
    ends = growths(*terms, 1, 1)
    return np.array([expected(payoff, [strike], spot, maturity, 0.3, 0.02, each) for each in ends])


@pytest.mark.parametrize(("strike", "maturity"), [(110, 1.5), (104, 1 / 365), (300, 30)])
def test_a_payoff_that_declares_its_slope_is_integrated(strike, maturity):
    bounds = ja.price(market(), declared(float(strike), maturity), STATE, method=ja.Riccati())
    np.testing.assert_allclose(both(bounds), integrated(strike, maturity), 3e-7)
    assert bounds.upper_error < 1e-6 * bounds.upper


@slow
def test_derivatives_of_a_declared_payoff():
    def ask(strike, others):
        maturity, k, spot = others
        return ja.price(market(k=k), declared(strike, maturity), [70, spot]).upper

    def exact(others):
        return integrated(110.0, *others)[1]

    point = np.array([1.5, 0.5, 105])
    slope = differences(lambda strike: integrated(*strike)[1], [110])[0]
    assert jax.grad(ask)(110.0, point) == approx(slope, rel=1e-4)
    curvature = differences(lambda p: differences(exact, p, 1e-3), point, 1e-3)
    np.testing.assert_allclose(jax.hessian(ask, 1)(110.0, point), curvature, 1e-3)
    with pytest.raises(NotImplementedError, match="finite difference"):
        jax.hessian(ask)(110.0, point)


def test_a_declared_payoff_at_expiry_and_one_with_no_finite_value():
    assert_bounds(ja.price(market(), declared(100.0, 0), STATE), *[stepped(105.0, 100)] * 2, 1e-12)
    steep = ja.European(lambda s: jnp.exp(s / 10), 1, slope="increasing")
    with pytest.raises(ValueError, match="grows too fast"):
        ja.price(ja.BlackScholes(vol=0.2), steep, 100)


@slow
def test_a_straddle_in_a_large_market_is_a_grid_in_one_factor():
    model, terms = large_market()
    alone = ja.BlackScholes(vol=terms[1][5], rate=0.03, drift=tuple(growths(*terms, 4, 5)))
    exact = ja.price(alone, ja.Call(100, 1) + ja.Put(100, 1), 100)
    for straddle in (
        ja.Call(100, 1, asset=5) + ja.Put(100, 1, asset=5),
        ja.European(lambda z: jnp.abs(z[5] - 100), 1),
    ):
        bounds = ja.price(model, straddle, [100] * 9)
        assert_bounds(bounds, exact.lower, exact.upper, 1e-5 * exact.upper)
        assert not bounds.inner


def test_a_payoff_that_reads_two_factors_keeps_both():
    model = ja.MultiBlackScholes(vols=[0.2] * 4, corr=0.1)
    for payoff in (lambda z: z[0] - z[3], lambda z: z[1:3].sum(), lambda z: z[jnp.argmax(z)]):
        with pytest.raises(ValueError, match="4 factors is too large"):
            ja.price(model, ja.European(payoff, 1), [1] * 4, method=ja.PDE())
    with pytest.raises(ValueError, match="4 factors is too large"):
        ja.price(model, ja.KnockOut(ja.Call(1, 1, 0), upper=2, asset=1), [1] * 4, method=ja.PDE())


def jumping(factor):
    jumps = ja.LognormalJumps(intensity=(0.2, 0.8), mean=-0.1, deviation=0.15, factor=factor)
    return market(n_traded=0, jumps=jumps)


@slow
@pytest.mark.parametrize(
    ("model", "claim"),
    [
        (market(), ja.KnockOut(ja.Put(110, 1, asset=1), lower=80, asset=1)),
        (market(k=None, principle=actuarial.Exponential(10)), ja.Put(100, 1, asset=1)),
        (jumping(0), ja.Put(100, 1, asset=1)),
        (jumping(1), ja.Put(100, 1, asset=1)),
    ],
    ids=["barrier", "principle", "another jumps", "it jumps"],
)
def test_one_factor_agrees_with_the_grid_in_both(model, claim):
    one, two = (ja.hedge(model, claim, STATE, method=method) for method in (None, WHOLE))
    assert one.price == approx(two.price, rel=1e-3)
    np.testing.assert_allclose(one.total, two.total, 2e-3)
    np.testing.assert_allclose(one.drift_distortion[1], two.drift_distortion[1], 2e-3)
