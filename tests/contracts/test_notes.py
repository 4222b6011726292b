"""Cliquets, autocallables and Asians on dates, on the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from reference import convolution, oracles
from tests.cases import approx, assert_bounds
from tests.contracts.checks import assert_gradient

YEARS, QUARTERS = np.arange(1.0, 6), np.arange(1, 5) / 4
LIMITS = {"local_floor": 0.0, "local_cap": 0.08, "global_floor": 0.16}
TERMS = {"strike": 100.0, "trigger": 100.0, "coupon": 0.04, "barrier": 65.0}
SET, STOCK = (ja.BlackScholes(vol=vol, rate=0.03) for vol in ((0.15, 0.25), 0.25))
SPREAD = ja.Call(95.0, 1.0) - ja.Call(105.0, 1.0)


def test_a_cliquets_bounds_are_far_wider_than_two_constant_volatilities_suggest():
    found = ja.price(ja.BlackScholes(vol=(0.22, 0.27), rate=0.03), ja.Cliquet(YEARS, **LIMITS), 100)
    assert_bounds(found, 0.16468728, 0.18266355, 2e-5)
    ends = [convolution.cliquet(vol, 0.03, YEARS, 0, 0.08, 0.16, np.inf) for vol in (0.22, 0.27)]
    assert found.model_risk > 10 * np.ptp(ends)


@pytest.mark.slow
def test_an_autocallables_bounds_are_those_of_a_monotone_solver():
    model = ja.BlackScholes(vol=(0.18, 0.3), rate=0.03, dividend=0.02)
    found = ja.price(model, ja.Autocallable(np.arange(1, 7) / 2, **TERMS), 100)
    assert_bounds(found, 0.90993581, 0.99161855, 1e-4)


@pytest.mark.slow
def test_an_asian_spreads_bounds_are_those_of_a_monotone_solver():
    found = ja.price(SET, ja.Asian(SPREAD, dates=QUARTERS), 100)
    assert_bounds(found, 4.2200924, 5.9922975, 1e-3)


def test_an_observation_today_acts_on_the_state_itself():
    model = ja.BlackScholes(vol=(0.18, 0.3), rate=0.03, dividend=0.02)
    note = ja.Autocallable(np.arange(6) / 2, **TERMS)
    assert_bounds(ja.price(model, note, 100.0), 1.04, 1.04, 1e-12)
    assert ja.price(model, note, 99.999).model_risk > 0.05


@pytest.mark.slow
def test_a_fixing_today_moves_with_the_state():
    # Half of the mean is today's price, so this is half a call with the strike 2 K - S.
    def exact(spot):
        return oracles.black(spot, 200 - spot, 1, 0.25, 0.03)["call"] / 2

    found = ja.greeks(
        STOCK, ja.Asian(ja.Call(100, 1), dates=[0, 1]), 103.0, method=ja.PDE(nodes=320)
    ).upper
    down, middle, up = exact(103 + np.array([-0.01, 0, 0.01]))
    assert abs(found.price - middle) <= found.price_error < 2e-3
    assert abs(found.delta - (up - down) / 0.02) <= found.delta_error < 1e-3
    assert abs(found.gamma - (up - 2 * middle + down) / 1e-4) <= found.gamma_error < 4e-3


def test_bad_terms_are_named():
    model = ja.BlackScholes(vol=(0.22, 0.27), rate=0.03)
    with pytest.raises(ValueError, match="local_floor must not lie above local_cap"):
        ja.price(model, ja.Cliquet(YEARS, **{**LIMITS, "local_floor": 0.1}), 100)
    with pytest.raises(ValueError, match="rising order"):
        ja.price(model, ja.Cliquet(YEARS[::-1], **LIMITS), 100)
    with pytest.raises(TypeError, match="must be a price"):
        ja.price(ja.Vasicek(b0=0, b1=0, a0=1e-4), ja.Cliquet(YEARS), 0.03)


def test_a_memory_that_does_not_fit_is_refused_with_its_size():
    two = ja.Cliquet(YEARS, **LIMITS) + ja.Cliquet(QUARTERS)
    with pytest.raises(ValueError, match=r"holds 4 numbers.*MonteCarlo"):
        ja.price(SET, two, 100, method=ja.PDE())
    with pytest.raises(NotImplementedError, match="numbers that it remembers"):
        ja.solve(SET, ja.Cliquet(YEARS, **LIMITS), 100)
    daily = ja.Cliquet(np.arange(1, 251) / 250, **LIMITS)
    with pytest.raises(NotImplementedError, match=r"GB\. Lower nodes"):
        jax.grad(lambda vol: ja.price(ja.BlackScholes(vol=vol), daily, 100).upper)(0.2)


@pytest.mark.slow
def test_a_cliquet_under_a_model_that_is_not_known_to_be_lognormal():
    model = ja.Diffusion(
        drift=lambda t, x: 0.03 * x,
        variance=lambda t, x: ((0.22 * x) ** 2, (0.27 * x) ** 2),
        rate=0.03,
        support="positive",
    )
    found = ja.greeks(model, ja.Cliquet(YEARS, **LIMITS), 100)
    for bound, exact in (found.lower, 0.16468728), (found.upper, 0.18266355):
        assert abs(bound.price - exact) <= bound.price_error < 2e-3
        assert abs(bound.delta) <= bound.delta_error < 1e-4


@pytest.mark.slow
def test_a_monthly_cliquet_and_a_weekly_asian_match_convolutions():
    months, weeks = np.arange(1, 37) / 12, np.arange(1, 53) / 52
    limits = {"local_floor": -0.01, "local_cap": 0.02, "global_floor": 0.1, "global_cap": 0.25}
    for claim, exact in (
        (ja.Cliquet(months, **limits), convolution.cliquet(0.25, 0.03, months, *limits.values())),
        (
            ja.Asian(ja.Call(105, 1), dates=weeks),
            convolution.asian_calls(100, 0.25, 0.03, weeks, [105]),
        ),
    ):
        found = ja.price(STOCK, claim, 100)
        assert abs(found.upper - exact) <= found.upper_error <= 2e-3 * exact


@pytest.mark.slow
def test_an_asian_digital_is_minus_the_slope_of_a_call_in_its_strike():
    calls = convolution.asian_calls(100, 0.25, 0.03, QUARTERS, [102.99, 103.01])
    exact = -np.diff(calls)[0] / 0.02
    found = ja.price(STOCK, ja.Asian(ja.Digital(103, 1), dates=QUARTERS), 100)
    assert abs(found.upper - exact) <= found.upper_error < 1e-3


@pytest.mark.slow
def test_a_mean_inside_a_barrier_adds_up_to_the_mean():
    asian = ja.Asian(ja.Call(100, 1), dates=QUARTERS)
    parts = [ja.price(STOCK, wrap(asian, upper=115.0), 100) for wrap in (ja.KnockIn, ja.KnockOut)]
    exact = convolution.asian_calls(100, 0.25, 0.03, QUARTERS, [100])[0]
    assert parts[1].upper > 0.01
    assert parts[0].upper + parts[1].upper == approx(exact, abs=1e-3)


@pytest.mark.slow
def test_gradients_of_a_cliquet():
    def value(x):
        limits = {"local_floor": x[1], "local_cap": x[2], "global_floor": x[3], "global_cap": x[4]}
        note = ja.Cliquet(jnp.array([x[5], 2, x[6]]), **limits)
        return ja.price(ja.BlackScholes(vol=(0.2, x[0]), rate=0.03), note, 100).upper

    assert_gradient(value, [0.3, -0.03, 0.09, 0.02, 0.2, 0.8, 3.0])


@pytest.mark.slow
def test_gradients_of_an_autocallable():
    def value(x):
        terms = dict(zip(TERMS, x[1:5], strict=True))
        note = ja.Autocallable(jnp.array([x[5], 2, x[6]]), **terms)
        return ja.price(ja.BlackScholes(vol=(0.2, x[0]), rate=0.03), note, x[7]).lower

    assert_gradient(value, [0.3, 100.0, 105.0, 0.06, 70.0, 0.8, 3.0, 100.0])


@pytest.mark.slow
def test_gradients_of_a_running_asian():
    def value(x):
        claim = ja.Call(x[1], x[2]) - ja.Call(108, 1.2)
        claim = ja.Asian(claim, dates=jnp.array([x[3], 0.9]), past=jnp.array([x[4], 99]))
        return ja.price(ja.BlackScholes(vol=(0.2, x[0]), rate=0.03), claim, x[5]).upper

    assert_gradient(value, [0.3, 97.0, 1.0, 0.4, 103.0, 100.0])


@pytest.mark.slow
def test_the_derivative_in_a_fixing_date_of_zero_is_one_sided():
    def value(first):
        claim = ja.Asian(ja.Call(100, 1), dates=jnp.array([first, 1]))
        return ja.price(STOCK, claim, 100).upper

    exact = [convolution.asian_calls(100, 0.25, 0.03, [x, 1], [100])[0] for x in (1e-3, 2e-3)]
    assert jax.grad(value)(0.0) == approx(np.diff(exact)[0] / 1e-3, rel=2e-2)
