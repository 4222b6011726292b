"""The grid in several factors and with jumps, checked against Monte Carlo and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import jaxaffine as ja
from reference import baskets, held, monotone, oracles
from tests.cases import (
    CIR_BOX,
    KEY,
    MARKET,
    approx,
    assert_bounds,
    assert_within_errors,
    both,
    butterfly,
    differences,
    market,
)

slow = pytest.mark.slow
HESTON = {"b0": (0.06, 0.1), "b1": (-2.5, -1.5), "a1": (0.04, 0.12), "rho": -0.7}


def test_uncertain_heston_exceeds_its_corner():
    bounds = ja.price(ja.Heston(**HESTON), ja.Call(100, 1), [100, 0.04])
    # From `explicit.heston_put` on 48 and 96 cells, extrapolated at second order.
    assert_bounds(bounds, 6.38553, 9.05471, 1e-3)
    corner = ja.price(ja.Heston(b0=0.1, b1=-1.5, a1=0.12, rho=-0.7), ja.Call(100, 1), [100, 0.04])
    engine = ql.AnalyticHestonEngine(oracles.heston(100, 0.04, 1.5, 0.1 / 1.5, 0.12**0.5, -0.7))
    assert corner.upper == approx(oracles.european(100.0, 365, engine), abs=1e-6)
    assert corner.upper < bounds.upper - bounds.upper_error


@pytest.mark.parametrize(
    ("terms", "strike", "maturity"),
    [
        ((0.08, -2, 0.09, -0.7), 100, 1 / 365),
        ((0.04, -1, 1.0, -0.8), 105, 2),
        ((0.02, -0.5, 0.25, 0.4), 80, 15),
        ((0.08, -2, 0.0, 0.0), 110, 1),
        ((0.3, -5, 0.5, -0.95), 100, 0.5),
    ],
)
def test_a_point_set_on_the_grid_gives_the_fourier_price(terms, strike, maturity):
    b0, b1, a1, rho = terms
    claim = ja.Call(strike, maturity)
    exact = ja.price(ja.Heston(b0=b0, b1=b1, a1=a1, rho=rho), claim, [100, 0.04]).upper
    grid = ja.price(ja.Heston(b0=(b0, b0), b1=(b1, b1), a1=(a1, a1), rho=rho), claim, [100, 0.04])
    assert_bounds(grid, exact, exact, 1e-3 * exact)


@slow
def test_grid_and_monte_carlo_agree_on_uncertain_heston():
    problem = ja.Heston(**{**HESTON, "rho": (-0.7, -0.3)}), ja.Call(100, 1), [100, 0.04]
    simulated = ja.hedge(*problem, method=ja.MonteCarlo(), key=KEY)
    grid = ja.hedge(*problem)
    assert simulated.price == approx(grid.price, rel=4e-3)
    np.testing.assert_allclose(
        [simulated.delta, simulated.correlation], [grid.delta, grid.correlation], 0, 5e-3
    )


@slow
def test_uncertain_correlation_matches_a_published_butterfly():
    model = ja.MultiBlackScholes(vols=[(0.3, 0.5), (0.3, 0.5)], corr=(0.3, 0.5), rate=0.05)
    claim = ja.European(lambda s: jnp.maximum(6 - jnp.abs(s.max() - 40), 0), 0.25)
    # From Kossaczký's notebook on the tree-grid method.
    assert_bounds(ja.price(model, claim, [40, 40]), 0.9152, 2.6772, 0.015)


@slow
def test_an_exchange_option_takes_the_ends_of_the_correlation():
    model = ja.MultiBlackScholes(vols=[0.2, 0.3], corr=(-0.2, 0.6), rate=0.03)
    claim = ja.European(lambda s: jnp.maximum(s[0] - s[1], 0), 1)
    vols = (np.sqrt(0.13 - 0.12 * corr) for corr in (0.6, -0.2))
    expected = [oracles.black(100, 95, 1, vol)["call"] for vol in vols]
    assert_bounds(ja.price(model, claim, [100, 95]), *expected, 1e-3 * expected[1])


@slow
def test_a_spread_in_an_incomplete_market():
    claim = ja.European(lambda z: jnp.abs(z[0] - z[1]), 1)
    # In units of the traded asset there is one factor, the ratio of the two, and no interest.
    growths = [oracles.untraded_growth(**MARKET | {"corr": 0.5}, side=side) for side in (-1, 1)]
    corners = [(growth - 0.02, 0.2**2 + 0.3**2 - 2 * 0.5 * 0.2 * 0.3) for growth in growths]
    truth = 100 * monotone.on_lognormal(corners, 0, {1: lambda x: np.abs(x - 1)}, 1, [1])
    assert_bounds(ja.price(market(corr=0.5), claim, [100, 100]), *truth, 0.027)


@slow
def test_three_factors_on_a_coarse_grid():
    model = ja.MultiBlackScholes(vols=[0.2, 0.3, 0.25], corr=(0.1, 0.5))
    claim = ja.European(lambda s: jnp.maximum(s.prod() ** (1 / 3) - 100, 0), 1)
    vols = np.array([0.2, 0.3, 0.25])
    variances = [((1 - c) * vols @ vols + c * vols.sum() ** 2) / 9 for c in (0.1, 0.5)]
    expected = [
        oracles.black(100, 100, 1, v**0.5, 0, v / 2 - vols @ vols / 6)["call"] for v in variances
    ]
    assert_bounds(ja.price(model, claim, [100] * 3, method=ja.PDE()), *expected, 0.02)


@slow
@pytest.mark.parametrize("ends", [(-0.8, 0.8), (0.7, 0.9)])
def test_three_factors_that_are_all_highly_correlated(ends):
    box = (np.where(np.eye(3), 1, end) for end in ends)
    model, claim, lower, upper = baskets.call_on_a_product([1 / 3] * 3, 95, [0.2] * 3, *box)
    found = ja.price(model, claim, [100] * 3, method=ja.PDE())
    assert abs(found.upper - upper) < found.upper_error < 0.01
    assert abs(found.lower - lower) < 2 * found.lower_error


@slow
def test_a_stochastic_short_rate_may_be_a_factor():
    model = ja.IncompleteMarket(
        drift=lambda t, z: jnp.array([(z[1] + 0.04) * z[0], 0.3 * (0.04 - z[1])]),
        covariance=lambda t, z: jnp.diag(jnp.array([0.2 * z[0], 0.01]) ** 2),
        n_traded=1,
        rate=lambda t, z: z[1],
        k=0.5,
    )
    # The rate's drift moves by its volatility times what the stock leaves of k.
    shift = 0.01 * np.sqrt(0.5**2 - 0.2**2)
    rates = ja.Vasicek(b0=(0.012 - shift, 0.012 + shift), b1=-0.3, a0=1e-4)
    exact = ja.price(rates, ja.ZeroCouponBond(5), 0.03)
    assert_bounds(
        ja.price(model, ja.ZeroCouponBond(5), [100, 0.03]), exact.lower, exact.upper, 1e-4
    )


@slow
def test_gradients_in_two_factors_match_finite_differences():
    def price(p):
        model = ja.Heston(b0=(0.06, p[0]), b1=(p[1], -1.5), a1=(p[2], 0.12), rho=p[3])
        return both(ja.price(model, ja.Call(p[4], p[5]), p[6:]))

    point = [0.1, -2.5, 0.04, -0.7, 102, 1, 100, 0.04]
    np.testing.assert_allclose(
        jax.jacrev(price)(jnp.array(point)), differences(price, point, 5e-3), 1e-2, 5e-3
    )


@slow
@pytest.mark.parametrize("option", [ja.Call, ja.Put])
def test_without_interest_early_exercise_under_heston_is_worth_nothing(option):
    low, high = [1, 0.02, 0.2, -0.8, 80, 0.2], [3, 0.08, 0.6, 0.3, 120, 2]
    for kappa, theta, sigma, rho, *terms in np.random.default_rng(0).uniform(low, high, (20, 6)):
        model = ja.Heston.mean_reverting(kappa=kappa, theta=theta, sigma=sigma, rho=rho)
        american = ja.price(model, ja.American(option(*terms)), [100, 0.04])
        assert american.upper == approx(
            ja.price(model, option(*terms), [100, 0.04]).upper, abs=2e-3
        )


@slow
def test_a_second_asset_that_is_not_paid_on_leaves_the_bounds_of_a_butterfly():
    def claim(strike, maturity, asset):
        legs = [ja.Call(strike + wing, maturity, asset=asset) for wing in (-12, 0, 12)]
        return legs[0] - 2 * legs[1] + legs[2]

    low, high = [0.1, 0.1, -0.8, 0, 85, 0.2], [0.3, 0.4, 0.8, 0.1, 115, 2]
    for vol, other, corr, rate, *terms in np.random.default_rng(3).uniform(low, high, (12, 6)):
        vols = vol, vol + 0.1
        alone = ja.price(ja.BlackScholes(vol=vols, rate=rate), claim(*terms, None), 100)
        pair = ja.MultiBlackScholes(vols=[other, vols], corr=corr, rate=rate)
        bounds = ja.price(pair, claim(*terms, 1), [100, 100], method=ja.PDE(nodes=[80, 80]))
        np.testing.assert_allclose(both(bounds), both(alone), atol=1e-3 * alone.upper)


@slow
def test_an_american_put_on_a_geometric_mean_is_one_on_a_single_asset():
    def put(spots, strike):
        return jnp.maximum(strike - jnp.sqrt(spots.prod()), 0)

    low, high = [0.1, 0.1, -0.6, 0.02, 100, 0.2], [0.4, 0.4, 0.8, 0.1, 115, 2]
    for one, other, corr, rate, strike, maturity in np.random.default_rng(0).uniform(
        low, high, (12, 6)
    ):
        pair = ja.MultiBlackScholes(vols=[one, other], corr=corr, rate=rate)
        claim = ja.American(ja.European(put, maturity, args=(strike,)))
        variance = (one**2 + other**2 + 2 * corr * one * other) / 4
        drag = (one**2 + other**2) / 4 - variance / 2
        mean = ja.BlackScholes(vol=variance**0.5, rate=rate, dividend=drag)
        expected = ja.price(mean, ja.American(ja.Put(strike, maturity)), 100).upper
        assert ja.price(pair, claim, [100, 100]).upper == approx(expected, rel=1e-3)


@slow
def test_an_american_put_under_heston_matches_quantlib():
    exercise = ql.AmericanExercise(oracles.TODAY, oracles.expiry(365))
    engine = ql.FdHestonVanillaEngine(
        oracles.heston(100, 0.04, 2, 0.04, 0.3, -0.5, 0.05), 400, 300, 80
    )
    expected = oracles.value(ql.VanillaOption(oracles.vanilla(100.0, "put"), exercise), engine)
    model = ja.Heston.mean_reverting(kappa=2, theta=0.04, sigma=0.3, rho=-0.5, rate=0.05)
    assert ja.price(model, ja.American(ja.Put(100, 1)), [100, 0.04]).upper == approx(
        expected, rel=1e-3
    )


def merton(intensity):
    jumps = ja.LognormalJumps(intensity=intensity, mean=-0.9, deviation=0.45)
    return ja.BlackScholes(vol=0.15, rate=0.05, jumps=jumps)


@slow
@pytest.mark.parametrize(
    ("model", "claim", "state"),
    [
        (merton((0.0, 0.1)), ja.Call(100, 0.25), 100),
        pytest.param(
            ja.CIR(**CIR_BOX, jumps=ja.ExponentialJumps(intensity=(0.2, 1), mean=0.01)),
            ja.ZeroCouponBond(5),
            0.03,
            marks=slow,
        ),
        pytest.param(
            ja.Vasicek(
                b0=(0, 0.01),
                b1=-0.3,
                a0=1e-4,
                jumps=ja.NormalJumps(intensity=2, mean=-0.002, deviation=0.01),
            ),
            ja.ZeroCouponBond(5),
            0.03,
            marks=slow,
        ),
    ],
    ids=["merton", "cir", "vasicek"],
)
def test_all_three_methods_agree_on_jumps(model, claim, state):
    exact = ja.price(model, claim, state, method=ja.Riccati())
    assert_bounds(
        ja.price(model, claim, state, method=ja.PDE()), exact.lower, exact.upper, 1e-4 * exact.upper
    )
    assert_within_errors(
        ja.price(model, claim, state, method=ja.MonteCarlo(), key=KEY), *both(exact)
    )


@slow
def test_a_switching_intensity_is_followed_by_monte_carlo():
    problem = merton((0.1, 2.0)), butterfly(), 100
    grid = ja.price(*problem)
    simulated = ja.price(*problem, method=ja.MonteCarlo(steps=64), key=KEY)

    def corners(spot):
        loss = -np.expm1(-0.9 + 0.45**2 / 2)
        return [((0.05 + rate * loss) * spot, (0.15 * spot) ** 2, rate) for rate in (0.1, 2.0)]

    terms = corners, 0.05, {0.25: monotone.tent(100, 10)}, 100, [30, 90, 110, 600]
    coarse, fine = (held.bounds(*terms, steps, jumps=(-0.9, 0.45)) for steps in (64, 128))
    assert_within_errors(simulated, *coarse)
    # Holding the intensity over a step costs an amount of first order in the step.
    assert_bounds(grid, *(2 * fine - coarse), 1e-3 * fine[1])
    constant = [ja.price(merton(rate), *problem[1:]).upper for rate in (0.1, 1.0, 2.0)]
    assert grid.lower < min(constant) < max(constant) < grid.upper


def test_too_many_factors_are_sent_to_monte_carlo():
    model = ja.MultiBlackScholes(vols=[0.2] * 5, corr=0.1)
    with pytest.raises(ValueError, match=r"5 factors is too large.*MonteCarlo"):
        ja.price(model, ja.Call(1, 1, asset=0) + ja.Put(1, 1, asset=3), [1] * 5, method=ja.PDE())
