"""Problems on which a grid can be wrong without showing it, with values found in other ways."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxaffine as ja
from reference import monotone, oracles
from tests.cases import approx, both

slow = pytest.mark.slow
STATE = [100.0, 0.04]


def heston(rho, a1=(0.04, 1.0), b0=(0.06, 0.06), b1=(-1.5, -1.5)):
    return ja.Heston(b0=b0, b1=b1, a1=a1, rho=rho)


def assert_covered(result, truth, tolerance):
    errors = np.array([result.lower_error, result.upper_error])
    assert (np.abs(both(result) - np.asarray(truth)) <= np.minimum(errors, tolerance)).all()


# From `explicit.heston_put` on 72 and 144 cells, and for one model from QuantLib.
@slow
@pytest.mark.parametrize(
    ("model", "call", "truth"),
    [
        (heston((-0.7, -0.7)), ja.Call(100.0, 2.0), (7.93102, 11.29231)),
        (heston((-0.9, -0.3)), ja.Call(100.0, 2.0), (7.08932, 11.86264)),
        (
            heston((-0.9, -0.9), (1.0, 1.0), (0.02, 0.02), (-0.5, -0.5)),
            ja.Call(140.0, 10.0),
            0.29577,
        ),
    ],
)
def test_heston_sets_far_from_fellers_condition(model, call, truth):
    assert_covered(ja.price(model, call, STATE), truth, 1e-3)


@slow
def test_a_heston_set_converges_as_the_grid_is_refined():
    method = ja.PDE(nodes=160, steps=96)
    result = ja.price(heston((-0.9, 0.0)), ja.Call(100.0, 1.0), STATE, method=method)
    # From `explicit.heston_put` on 72 and 144 cells, extrapolated at second order.
    assert_covered(result, (4.77508, 8.65292), 5e-4)


def test_a_call_gets_no_negative_bid():
    model = heston((-0.9, -0.5), (0.09, 0.64), (0.06, 0.1), (-2.5, -1.5))
    for strike in (130.0, 140.0, 160.0, 200.0):
        assert 0 <= ja.price(model, ja.Call(strike, 1.0), STATE).lower < 1e-3


class VarianceFirst(ja.AbstractModel):
    """A set of Heston models with the factors in the other order, and no declared support."""

    model: ja.Heston
    state_shape = (2,)

    def worst_case(self, time, state, price):
        turned = ja.Derivatives(price.value, price.delta[::-1], price.gamma[::-1, ::-1])
        chosen = self.model.worst_case(time, state[::-1], turned)
        return ja.Dynamics(chosen.drift[::-1], chosen.covariance[::-1, ::-1])


@slow
def test_the_order_of_the_factors_does_not_matter():
    model = heston((-0.7, -0.5), (0.3, 5.0), (0.1, 0.15), (-5.0, -4.0))
    claim = ja.European(lambda z: jnp.maximum(z[1] - 90, 0) + z[0], 5.0)
    usual = ja.price(model, ja.European(lambda z: jnp.maximum(z[0] - 90, 0) + z[1], 5.0), STATE)
    assert_covered(ja.price(VarianceFirst(model), claim, STATE[::-1]), both(usual), 0.01)


@slow
def test_a_digital_on_the_variance_is_right_or_refused():
    def bounds(a1):
        model = ja.Heston(b0=0.08, b1=-2.0, a1=a1, rho=-0.7)
        return ja.price(model, ja.Digital(0.05, 0.5, asset=1), STATE)

    alone = ja.expectation(ja.CIR(b0=0.08, b1=-2.0, a1=(0.25, 1.0)), ja.Digital(0.05, 0.5), 0.04)
    assert_covered(bounds((0.25, 1.0)), both(alone), 5e-3)
    with pytest.raises(ValueError, match="jumps in a stochastic variance"):
        bounds((0.01, 4.0))


def exchange_or_digital(prices, weights):
    return weights @ jnp.stack([jnp.maximum(prices[0] - prices[1], 0), 1.0 * (prices[1] > 103)])


@slow
@pytest.mark.parametrize(
    ("vols", "corr"), [((0.1, 0.4), 0.9), ((0.02, 0.4), 0.9), ((0.05, 0.6), -0.9)]
)
def test_two_prices_with_wide_volatilities(vols, corr):
    def bounds(weights):
        claim = ja.European(exchange_or_digital, 1.0, args=(np.array(weights),))
        return ja.price(ja.MultiBlackScholes(vols=[vols, vols], corr=corr), claim, [100.0, 100.0])

    # Margrabe's formula, at the least and the most variance of the ratio.
    own = np.linspace(*vols, 801)
    ratio = np.sqrt(own**2 + own[:, None] ** 2 - 2 * corr * own * own[:, None])
    exchange = oracles.black(100, 100, 1, np.array([ratio.min(), ratio.max()]))["call"]
    assert_covered(bounds([1.0, 0.0]), exchange, 0.02)
    digital = monotone.on_stock(vols, 0.0, {1: lambda x: 1.0 * (x > 103)}, 100, [103])
    assert_covered(bounds([0.0, 1.0]), digital, 1e-3)


# From QuantLib's high-precision American engine: just outside the boundary, and just inside.
@pytest.mark.parametrize(
    ("vol", "rate", "maturity", "spot", "gamma"),
    [(0.4, 0.05, 3.0, 49.07, 0.02595755), (0.2, 0.06, 1.0, 82.12, 0.0)],
)
def test_american_gamma_next_to_the_exercise_boundary(vol, rate, maturity, spot, gamma):
    model, put = ja.BlackScholes(vol=vol, rate=rate), ja.American(ja.Put(100.0, maturity))
    found = ja.greeks(model, put, spot).upper
    assert abs(found.gamma - gamma) <= found.gamma_error < 5e-4


@slow
def test_in_two_factors_that_gamma_is_known_to_be_in_doubt():
    model = ja.MultiBlackScholes(vols=[0.2, 0.3], corr=0.5, rate=0.06)
    put, spots = ja.American(ja.Put(100.0, 1.0, asset=0)), np.array([81.5, 82.12, 82.5, 83.5])
    states = np.stack([spots, np.full(4, 100.0)], axis=1)
    found = ja.greeks(model, put, states, method=ja.PDE(nodes=[80, 20])).upper
    exact = ja.greeks(model, put, states).upper
    assert (abs(found.gamma - exact.gamma) <= found.gamma_error + 1e-9).all()


def one_touch(barrier, spot=95.0, vol=0.2, rate=0.1, maturity=0.5):
    distance, drift = jnp.log(barrier / spot), rate - vol**2 / 2
    roots = jnp.array([1, -1]) * jnp.sqrt(drift**2 + 2 * rate * vol**2)
    chances = jax.scipy.stats.norm.cdf((roots * maturity - distance) / (vol * maturity**0.5))
    return chances @ jnp.exp(distance * (drift - roots) / vol**2)


@slow
def test_a_one_touch():
    claim = ja.American(15 * ja.Digital(100.0, 0.5))
    result = ja.price(ja.BlackScholes(vol=0.2, rate=0.1), claim, 95.0)
    assert_covered(result, 15 * float(one_touch(100.0)), 1e-5)


@slow
def test_a_one_touchs_derivative_in_its_barrier():
    def value(barrier):
        claim = ja.American(ja.Digital(barrier, 0.5))
        return ja.price(ja.BlackScholes(vol=0.2, rate=0.1), claim, 95.0).upper

    assert jax.grad(value)(100.0) == approx(jax.grad(one_touch)(100.0), rel=1e-5)


@slow
def test_a_bermudan_digital():
    def waiting(normal):
        spot = 95 * np.exp(0.02 + 0.1 * normal)
        return norm.pdf(normal) * oracles.black(spot, 100, 0.25, 0.2, 0.1)["digital"]

    edge = (np.log(100 / 95) - 0.02) / 0.1
    exact = np.exp(-0.025) * (quad(waiting, -9, edge)[0] + norm.sf(edge))
    claim = ja.Bermudan(ja.Digital(100.0, 0.5), [0.25])
    assert_covered(ja.price(ja.BlackScholes(vol=0.2, rate=0.1), claim, 95.0), exact, 1e-6)


def test_a_knock_out_under_a_wide_interval():
    claim = ja.KnockOut(ja.Call(100.0, 3.0), upper=120.0)
    result = ja.price(ja.BlackScholes(vol=(0.05, 0.6), rate=0.05), claim, 100.0)
    _, upper = monotone.on_stock((0.05, 0.6), 0.05, {3: monotone.call(100)}, 100, [100], upper=120)
    assert 0 <= result.lower < 1e-8
    assert abs(result.upper - upper) < min(result.upper_error, 1e-3 * upper)


@slow
def test_a_price_that_reverts_to_a_traded_one():
    covariance = np.array([[0.1296, 0.1026], [0.1026, 0.25]])
    market = ja.IncompleteMarket(
        drift=lambda t, z: z * jnp.array([0.0948, -13.575 + 4 * jnp.log(z[0] / z[1])]),
        covariance=lambda t, z: covariance * jnp.outer(z, z),
        n_traded=1,
        rate=0.04,
        k=1.2,
    )
    result = ja.price(market, ja.Call(2.25, 1.0, asset=1), [75.0, 2.2])
    terms = covariance, 0.04, (0.0948 - 0.04) / 0.36, 1.2, 4, -13.575 / 4, [75.0, 2.2], 2.25, 1.0
    assert_covered(result, [oracles.reverting_call(*terms, side) for side in (-1, 1)], 1e-4)


def test_a_payment_due_today_is_not_taken_for_a_grid_that_blew_up():
    model = ja.CIR(b0=(0.01, 0.02), b1=-0.3, a1=0.01)
    assert ja.price(model, ja.ZeroCouponBond(0.0), 0.03, method=ja.PDE()).upper == 1
