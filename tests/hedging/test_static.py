"""Static hedges of a digital with three calls. These tests share one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from reference import oracles

MODEL = ja.BlackScholes(vol=(0.12, 0.3), rate=0.02)
STRIKES = np.array([90.0, 100.0, 110.0])
BID, ASK = np.array([15.21, 8.84, 4.49]), np.array([15.34, 8.99, 4.64])
CALLS, DIGITAL = ja.Call(STRIKES, 1), 10 * ja.Digital(100, 1)


def hedged(model=MODEL, claim=DIGITAL, state=100, calls=CALLS, bid=BID, ask=ASK, **options):
    return ja.static_hedge(model, claim, state, calls, bid=bid, ask=ask, **options)


def portfolio(holdings):
    return sum(size * ja.Call(strike, 1) for size, strike in zip(holdings, STRIKES, strict=True))


def cost(holdings, bid=BID, ask=ASK):
    return holdings @ np.where(holdings > 0, ask, bid)


def test_the_bounds_match_an_independent_grid():
    # From a monotone scheme with a cutting-plane search, uncertain by 5e-4.
    found = hedged()
    assert found.converged
    assert abs(found.lower - 4.3885) <= min(found.lower_error, 3e-3)
    assert abs(found.upper - 6.3634) <= min(found.upper_error, 3e-3)
    assert not found.arbitrage.any()


def test_more_instruments_never_widen_the_bounds():
    results = [hedged(limit=np.where(np.arange(3) < count, np.inf, 0)) for count in range(4)]
    assert all(result.converged for result in results)
    assert not results[0].upper_holdings.any()
    assert (np.diff([result.lower for result in results]) > 0).all()
    assert (np.diff([result.upper for result in results]) < 0).all()


def test_the_worst_mixture_reprices_the_quotes_unless_a_limit_binds():
    free, limited = hedged(), hedged(limit=0.2)
    for prices in (free.lower_prices, free.upper_prices):
        assert ((prices > BID - 1e-3) & (prices < ASK + 1e-3)).all()
    # What is bought is worth its ask, and what is sold its bid.
    np.testing.assert_allclose(
        free.upper_prices, np.where(free.upper_holdings > 0, ASK, BID), atol=1e-3
    )
    holdings, prices = limited.upper_holdings, limited.upper_prices
    binds = np.abs(holdings) > 0.2 - 1e-3
    assert binds.any()
    assert np.abs(holdings).max() <= 0.2
    assert (np.where(holdings > 0, prices > ASK, prices < BID) == binds)[binds].all()
    assert ((prices > BID - 1e-3) & (prices < ASK + 1e-3))[~binds].all()
    assert limited.upper > free.upper + 0.01


@pytest.mark.parametrize("steps", [1, 3, 6])
def test_every_iterate_is_a_valid_bound_and_says_that_it_is_not_the_best(steps):
    best, early = hedged(), hedged(max_steps=steps)
    assert not early.converged
    assert early.steps == steps
    assert 0 <= early.upper - best.upper <= early.upper_error
    assert 0 <= best.lower - early.lower <= early.lower_error


def test_quotes_that_no_model_fits_get_a_status_and_an_arbitrage():
    # The middle call is dearer than the mean of its neighbours.
    bid, ask = BID + np.array([0, 1.4, 0]), ASK + np.array([0, 1.4, 0])
    found = hedged(bid=bid, ask=ask, throw=False)
    assert found.status == ja.Status.ARBITRAGE
    assert np.isnan([found.lower, found.upper]).all()
    assert not found.converged
    assert found.arbitrage[1] == -1
    for vol in (0.12, 0.2, 0.3):
        prices = oracles.black(100, STRIKES, 1, vol, 0.02)["call"]
        assert found.arbitrage @ prices > cost(found.arbitrage, bid, ask) + 0.1
    with pytest.raises(ValueError, match=r"No model in the set fits.*instrument 1,"):
        hedged(bid=bid, ask=ask)


def test_a_set_of_one_model_that_fits_exactly_gives_its_price():
    prices = oracles.black(100, STRIKES, 1, 0.2, 0.02)
    found = hedged(
        ja.BlackScholes(vol=(0.2, 0.2), rate=0.02), bid=prices["call"], ask=prices["call"]
    )
    np.testing.assert_allclose([found.lower, found.upper], 10 * prices["digital"][1], atol=1e-3)


def exactly_quoted(strikes, vol=0.2, extra=0):
    prices = oracles.black(100, np.array(strikes), 1, vol, 0.02)["call"] + extra
    return hedged(calls=ja.Call(strikes, 1), bid=prices, ask=prices, throw=False)


@pytest.mark.parametrize("vol", [0.12, 0.3])
def test_quotes_on_the_edge_of_the_set_get_errors_that_hold_its_one_model(vol):
    found, exact = (
        exactly_quoted(STRIKES, vol),
        10 * oracles.black(100, 100, 1, vol, 0.02)["digital"],
    )
    assert abs(found.lower - exact) <= found.lower_error
    assert abs(found.upper - exact) <= found.upper_error


def test_a_huge_ask_only_forbids_buying():
    near, far = hedged(ask=[100] * 3), hedged(ask=[1e9] * 3)
    assert far.converged
    np.testing.assert_allclose([far.lower, far.upper], [near.lower, near.upper], atol=5e-3)
    too_dear = hedged(bid=[15.21, 14, 4.49], ask=[15.34, 1e9, 4.64], throw=False)
    assert too_dear.status == ja.Status.ARBITRAGE


def test_close_strikes_take_large_holdings():
    found = exactly_quoted([99.95, 100, 100.05])
    # The two call spreads alone give these bounds.
    assert found.lower + found.lower_error >= 4.896
    assert found.upper - found.upper_error <= 4.906
    twice = exactly_quoted([100, 100, 110], extra=np.array([0, 0.002, 0]))
    np.testing.assert_allclose(twice.arbitrage, [1, -1, 0], atol=0.01)


@pytest.mark.parametrize("gap", [0.5, 0.02, 0.01])
def test_strikes_that_the_grid_hardly_tells_apart_get_errors_that_hold_the_truth(gap):
    strikes = 100 + gap * np.array([-1, 0, 1])
    found = exactly_quoted(strikes)
    # Both bounds lie between the prices of the two call spreads.
    most, least = -10 * np.diff(oracles.black(100, strikes, 1, 0.2, 0.02)["call"]) / gap
    assert found.status == ja.Status.OK
    for bound, error in (found.lower, found.lower_error), (found.upper, found.upper_error):
        assert least - error <= bound <= most + error


@pytest.mark.parametrize("wing", [300, 400, 600])
def test_a_wing_that_is_worth_next_to_nothing_is_no_arbitrage(wing):
    found, without = (exactly_quoted([100, 110, last], 0.28) for last in (wing, 110))
    assert found.converged
    np.testing.assert_allclose(
        [found.lower, found.upper], [without.lower, without.upper], atol=5e-3
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bid": ASK, "ask": BID}, "bid must not lie above ask"),
        ({"bid": [np.nan, 8.84, 4.49]}, "must be finite"),
        ({"limit": -1}, "limit must not be negative"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"calls": ja.Call(STRIKES, -1)}, "maturity must not be negative"),
        ({"calls": ja.Call([90, np.nan, 110], 1)}, "strike must be a finite number"),
        ({"bid": BID[:2]}, r"bid needs a number for each instrument, of shape \(3,\)"),
        ({"ask": 9.0}, "ask needs a number for each instrument"),
        ({"calls": []}, "instruments is empty"),
        ({"calls": [100, 110]}, "Each of the instruments must be a claim"),
        ({"method": ja.MonteCarlo()}, r"runs on PDE\(...\) alone"),
        ({"calls": ja.American(ja.Put(STRIKES, 1))}, "cannot have a right of early exercise"),
        ({"claim": ja.Lookback(ja.Call(100, 1))}, "runs on the grid.*depends on the path"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        hedged(**change)


@pytest.mark.slow
def test_the_holdings_enforce_the_bounds():
    found = hedged()
    rest = ja.price(MODEL, DIGITAL - portfolio(found.upper_holdings), 100)
    assert abs(cost(found.upper_holdings) + rest.upper - found.upper) < 3e-3
    rest = ja.price(MODEL, DIGITAL - portfolio(found.lower_holdings), 100)
    assert abs(rest.lower - cost(-found.lower_holdings) - found.lower) < 3e-3


@pytest.mark.slow
def test_an_arbitrage_gains_under_every_path_of_the_volatility():
    # No static arbitrage, but the calls imply a volatility of 0.35.
    prices = oracles.black(100, STRIKES, 1, 0.35, 0.02)["call"]
    bid, ask = prices - 0.05, prices + 0.05
    holdings = hedged(bid=bid, ask=ask, throw=False).arbitrage
    assert ja.price(MODEL, portfolio(holdings), 100).lower > cost(holdings, bid, ask) + 1


@pytest.mark.slow
def test_first_derivatives_follow_the_envelope_theorem():
    def upper(x):
        high, spot, strike, shift = x
        model = ja.BlackScholes(vol=(0.12, high), rate=0.02)
        quotes = {"bid": BID + shift * jnp.arange(3), "ask": ASK + shift * jnp.arange(3)}
        # An error in the holdings is of second order in a bound, but of first in its derivative.
        settings = {"tolerance": 1e-5, "method": ja.PDE(nodes=1920, steps=768)}
        return hedged(model, 10 * ja.Digital(strike, 1), spot, **quotes, **settings).upper

    point, moves = jnp.array([0.3, 100, 100, 0]), np.diag([0.005, 0.1, 0.5, 0.03])
    expected = [(upper(point + move) - upper(point - move)) / (2 * move.sum()) for move in moves]
    np.testing.assert_allclose(jax.grad(upper)(point), expected, rtol=0.03, atol=2e-3)


@pytest.mark.slow
def test_a_limit_that_binds_has_a_derivative():
    def upper(limit):
        return hedged(limit=limit, tolerance=1e-5, method=ja.PDE(nodes=1920, steps=768)).upper

    expected = (upper(0.21) - upper(0.19)) / 0.02
    assert expected < -0.5
    assert abs(jax.jacfwd(upper)(0.2) / expected - 1) < 0.02


@pytest.mark.slow
def test_derivatives_that_would_be_wrong_are_refused_or_nan():
    slopes = jax.jacfwd(lambda x: hedged(ask=ASK + x).upper_holdings)(0.0)
    assert np.isnan(slopes).all()
    with pytest.raises(NotImplementedError, match="movement of the holdings"):
        jax.hessian(lambda spot: hedged(state=spot).upper)(100.0)


@pytest.mark.slow
def test_under_jit_and_vmap_a_failure_leaves_its_neighbours_alone():
    shifts = jnp.array([[0, 0, 0], [0, 1.4, 0], [0.1, 0, 0.0]])
    run = jax.jit(jax.vmap(lambda x: hedged(bid=BID + x, ask=ASK + x, throw=False)))
    found = run(shifts)
    assert found.status.tolist() == [0, ja.Status.ARBITRAGE, 0]
    assert found.converged.tolist() == [True, False, True]
    for index in (0, 2):
        alone = hedged(bid=BID + shifts[index], ask=ASK + shifts[index])
        assert abs(found.upper[index] - alone.upper) < 3e-3


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        model = ja.BlackScholes(vol=(0.12, 0.3), rate=0.02)
        found = hedged(model, 10 * ja.Digital(100, 1), calls=ja.Call(STRIKES, 1))
    assert found.upper.dtype == np.float32
    assert found.converged
    assert abs(found.lower - 4.3885) <= found.lower_error < 0.05
    assert abs(found.upper - 6.3634) <= found.upper_error < 0.05
