"""Back-tests of claims with barriers, flags and cash dividends."""

import numpy as np
import pytest

import jaxaffine as ja
from jaxaffine import life
from reference import oracles
from tests.cases import KEY, approx

RATE = 0.05
STOCK = ja.BlackScholes(vol=0.25, rate=RATE)
TIMES = np.array([0, 0.25, 0.5, 0.75, 1.0])
COARSE = ja.PDE(nodes=80, steps=32)


def paid(result):
    """What each path was paid in all, discounted."""
    return result.price - result.unhedged.pnl[:, -1]


@pytest.mark.slow
def test_each_barrier_of_a_sum_acts_on_its_own_leg():
    claim = ja.KnockOut(ja.Call(100, 1), upper=120, dates=[0.5, 1], rebate=3.0)
    claim += ja.KnockIn(ja.Put(100, 1), lower=85, rebate=2.0)
    paths = [
        [100, 125, 110, 125, 115],  # Above the dated barrier only between its dates.
        [100, 110, 121, 100, 90],
        [100, 84, 100, 100, 90],
        [100, 84, 125, 100, 95],
    ]
    result = ja.backtest(STOCK, claim, paths, TIMES, method=COARSE)
    half, whole = np.exp(-RATE / 2), np.exp(-RATE)
    expected = [17 * whole, 3 * half + 2 * whole, 10 * whole, 3 * half + 5 * whole]
    np.testing.assert_allclose(paid(result), expected, 1e-12)
    # On the last path only a plain put is left after half a year.
    put = oracles.black(100, 100, 0.25, 0.25, RATE)["call"] - 100 + 100 * np.exp(-RATE / 4)
    marked = result.price[3] - result.unhedged.pnl[3, 3] - 3 * half
    assert marked == approx(np.exp(-0.75 * RATE) * put, abs=0.05)


@pytest.mark.slow
def test_an_autocallable_is_redeemed_once_and_its_hedge_is_then_closed():
    note = ja.Autocallable([0.5, 1], strike=100, trigger=105, coupon=0.04, barrier=70)
    paths = [[100, 110, 106, 120, 130], [100, 110, 100, 90, 106], [100, 90, 80, 70, 60]]
    result = ja.backtest(STOCK, note, paths, TIMES, rebalance=4, method=COARSE)
    expected = np.array([1.04, 1.08, 0.6]) * np.exp(-RATE * np.array([0.5, 1, 1]))
    np.testing.assert_allclose(paid(result), expected, 1e-12)
    assert np.ptp(result.delta.pnl[0, 2:]) < 1e-12 < np.ptp(result.delta.pnl[1, 2:])


@pytest.mark.slow
def test_the_hedge_receives_cash_dividends():
    model = ja.BlackScholes(vol=0.25, rate=RATE, dividend=ja.Dividends([0, 0.3, 0.75], [1, 2, 3]))
    # A forward is replicated on any path, and without its dividends it would lose about 5.
    forward = ja.European(lambda s: s - 100, 1)
    result = ja.backtest(model, forward, [100, 110, 95, 105, 112], TIMES, method=COARSE)
    assert np.abs(result.delta.pnl).max() < 0.02 and np.abs(result.unhedged.pnl).max() > 10


def test_a_memory_of_numbers_is_refused():
    with pytest.raises(ValueError, match="numbers that it remembers"):
        ja.backtest(STOCK, ja.Cliquet([0.5, 1], local_cap=0.1), [100] * 5, TIMES)


@pytest.mark.slow
def test_a_fund_that_pays_cash_keeps_its_dividends_under_a_life():
    fund = ja.BlackScholes(vol=0.0, rate=RATE, dividend=ja.Dividends([0.5, 1.5], [2, 3]))
    model = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0), market=fund)
    drawn = life.simulate_deaths(model, [100, 0.1], 2, key=KEY, paths=2, steps=4)
    times = np.asarray(drawn.times)
    left = 100 - 2 * np.exp(-RATE / 2) * (times >= 0.5) - 3 * np.exp(-1.5 * RATE) * (times >= 1.5)
    np.testing.assert_allclose(drawn.states[0, :, 0], left * np.exp(RATE * times), 1e-12)

    # The state on a later date is the one after its dividend, as on those paths.
    fund = ja.BlackScholes(vol=0.2, rate=RATE, dividend=fund.dividend)
    model = life.Life(mortality=model.mortality, market=fund)
    values = life.value_along(model, life.GuaranteedFund(1, 2), drawn.states[0], times=times)
    expected = left[-1] * np.exp(RATE * times - 0.1 * (2 - times))
    np.testing.assert_allclose(values.upper, expected, 2e-4)
