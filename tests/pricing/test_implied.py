import jax
import numpy as np
import pytest

import jaxaffine as ja
from reference import oracles
from tests.cases import approx


def test_volatilities_come_back_from_prices():
    random = np.random.default_rng(0)
    vols, maturities = np.exp(random.uniform(np.log([0.01, 0.003]), np.log([2, 20]), (2000, 2)).T)
    strikes = 100 * np.exp(
        0.03 * maturities + vols * np.sqrt(maturities) * random.uniform(-2, 6, 2000)
    )
    prices = oracles.black(100, strikes, maturities, vols, 0.03)["call"]
    found = ja.implied_vol(prices, ja.Call(strikes, maturities), 100, rate=0.03)
    np.testing.assert_allclose(found.vol, vols, 1e-7)


def test_prices_outside_their_range_have_a_status():
    found = ja.implied_vol([9.9, 10, 12, 110, np.nan], ja.Put(110, 1), 100, throw=False)
    assert [ja.Status(code).name for code in found.status.tolist()] == [
        "ARBITRAGE",
        "OK",
        "OK",
        "ARBITRAGE",
        "INVALID_CLAIM",
    ]
    assert found.vol[1] == 0 and np.isnan(found.vol[0])
    with pytest.raises(ValueError, match="range is 10 to 110"):
        ja.implied_vol(9.9, ja.Put(110, 1), 100)


def test_inverting_a_price_is_the_identity_to_second_order():
    def round_trip(vol):
        price = ja.price(ja.BlackScholes(vol=vol), ja.Call(120, 1), 100).upper
        return ja.implied_vol(price, ja.Call(120, 1), 100).vol

    assert list(jax.value_and_grad(jax.grad(round_trip))(0.2)) == approx((1, 0), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Call", "Put"])
def test_american_volatilities_come_back_from_quantlibs_prices(kind):
    random, count, side = np.random.default_rng(1), 60, 1 if kind == "Call" else -1
    days, vols = np.exp(random.uniform(np.log([2, 0.05]), np.log([1800, 1.5]), (count, 2)).T)
    years = days.round() / 365
    rates, dividends = random.choice([0, 0.01, 0.05, 0.15], (2, count))
    strikes = 100 * np.exp(side * vols * np.sqrt(years) * random.uniform(-1, 3, count))
    cases = zip(strikes, days.round(), vols, rates, dividends, strict=True)
    prices = np.array([oracles.american(kind.lower(), 100, *map(float, case)) for case in cases])
    option = ja.American(getattr(ja, kind)(strikes, years))
    found = ja.implied_vol(prices, option, 100, rate=rates, dividend=dividends, throw=False).vol
    is_held = prices > side * (100 - strikes) + 1e-3
    assert is_held.sum() > 50
    np.testing.assert_allclose(found[is_held], vols[is_held], 2e-4)


@pytest.mark.slow
def test_an_american_volatility_agrees_with_the_grid_and_has_derivatives():
    put = ja.American(ja.Put(110, 1))

    def round_trip(vol, rate):
        price = ja.price(ja.BlackScholes(vol=vol, rate=rate), put, 100).upper
        return ja.implied_vol(price, put, 100, rate=rate).vol

    vol, slopes = jax.value_and_grad(round_trip, (0, 1))(0.25, 0.05)
    assert vol == approx(0.25, abs=5e-5) and slopes == approx((1, 0), abs=2e-3)


@pytest.mark.slow
def test_american_prices_outside_their_range_have_a_status():
    # The European put's range begins at 4.6, and ends at 104.6.
    put = ja.American(ja.Put(110, 1))
    found = ja.implied_vol(
        [9.9, 10, 106, 110, 12], put, 100, rate=[0.05] * 4 + [-0.01], throw=False
    )
    assert found.status.tolist() == [ja.Status.ARBITRAGE, 0, 0, ja.Status.ARBITRAGE, 0]
    assert found.vol[1] == 0
    assert oracles.american("put", 100, 110, 365, float(found.vol[2]), 0.05, 0.0) == approx(
        106, abs=0.01
    )
    # Under a negative rate nobody exercises a put early.
    assert found.vol[4] == approx(ja.implied_vol(12, put.claim, 100, rate=-0.01).vol, abs=1e-9)
    with pytest.raises(ValueError, match="between two levels"):
        ja.implied_vol(12, put, 100, rate=-0.01, dividend=-0.03)
