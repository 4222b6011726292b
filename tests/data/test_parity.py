"""Rates, forwards and early exercise, from prices that QuantLib or a formula made."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import jaxaffine as ja
from jaxaffine.data import DataError, read_option_chain
from reference import oracles

TODAY = pd.Timestamp("2024-04-02")


def european(days, rates, noise=0.0, spread=0.1, seed=0):
    random, parts = np.random.default_rng(seed), []
    for years, rate in zip(np.array(days) / 365, rates, strict=True):
        strikes = np.round(1000 * np.exp(0.3 * years**0.5 * np.linspace(-1, 1, 15)))
        for kind in "call", "put":
            mid = oracles.black(1000, strikes, years, 0.3, rate)[kind]
            mid += noise * random.uniform(-1, 1, 15)
            quotes = {"strike": strikes, "bid": mid - spread / 2, "ask": mid + spread / 2}
            parts.append(pd.DataFrame(quotes).assign(type=kind, years=years))
    return pd.concat(parts, ignore_index=True)


def rates_of(chain):
    first = chain.drop_duplicates("maturity")
    return (-np.log(first["discount_factor"]) / first["maturity"]).to_numpy()


DAYS = [1, 2, 7, 30, 90, 180, 365, 730]
CURVE = 0.03 + 0.025 * np.exp(-np.array(DAYS) / 365)


@pytest.mark.parametrize("seed", range(5))
def test_short_expiries_take_their_rate_from_the_longer_ones(seed):
    # By itself, the first expiry has an error of 100 points.
    chain = read_option_chain(european(DAYS, CURVE, noise=0.2, spread=0.5, seed=seed))
    np.testing.assert_allclose(rates_of(chain), CURVE, atol=0.012)
    np.testing.assert_allclose(rates_of(chain)[-3:], CURVE[-3:], atol=1.5e-3)
    assert chain.attrs["style"] == "european"


def test_sharp_quotes_keep_the_curves_shape_and_a_stale_expiry_does_not_bend_it():
    frame = european(DAYS, CURVE, spread=0.01)
    np.testing.assert_allclose(rates_of(read_option_chain(frame))[4:], CURVE[4:], atol=1e-4)
    stale = european(DAYS, np.where(np.array(DAYS) == 90, 0.4, CURVE), spread=0.01)
    np.testing.assert_allclose(rates_of(read_option_chain(stale)), CURVE, atol=3e-3)


def test_a_rate_that_no_market_has_is_never_passed_on():
    short = read_option_chain(european([2], [-1.2]))
    assert (short["discount_factor"] == 1).all() and "taken as zero" in str(short.attrs["notes"])
    with pytest.raises(DataError, match="rate of -20.0%.*rate="):
        read_option_chain(european([365], [-0.2]))
    assert rates_of(read_option_chain(european([365], [0.45]))) == pytest.approx(0.45)


def smile(strike):
    return 0.3 - 0.1 * np.log(strike / 50)


def american(rate, dividend, days=(60, 200, 500)):
    rows = []
    for term, strike, kind in itertools.product(days, np.arange(36.0, 67, 2), ["call", "put"]):
        mid = oracles.american(kind, 50.0, strike, term, smile(strike), rate, dividend)
        symbol = (
            f"XYZ{TODAY + pd.Timedelta(days=term):%y%m%d}{kind[0].upper()}{1000 * strike:08.0f}"
        )
        rows.append([symbol, round(mid - 0.03, 2), round(mid + 0.03, 2)])
    return pd.DataFrame(rows, columns=["symbol", "bid", "ask"])


def check_european_equivalents(chain, rate, dividend, tolerance):
    strikes, years = chain[["strike", "maturity"]].to_numpy().T
    prices = oracles.black(50 * np.exp(-dividend * years), strikes, years, smile(strikes), rate)
    expected = np.where(chain["kind"] == "call", prices["call"], prices["put"])
    np.testing.assert_allclose((chain["bid"] + chain["ask"]) / 2, expected, atol=tolerance)
    assert chain.attrs["style"] == "american"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "dividend"), [(0.05, 0.0), (0.05, 0.02), (0.005, 0.06), (0.14, 0.01), (-0.005, 0.02)]
)
def test_early_exercise_is_taken_out_before_parity(rate, dividend):
    frame = american(rate, dividend)
    chain = read_option_chain(frame, date=TODAY)
    np.testing.assert_allclose(rates_of(chain), rate, atol=4e-3)
    np.testing.assert_allclose(
        chain["forward"], 50 * np.exp((rate - dividend) * chain["maturity"]), 1e-3
    )
    # The rate's error moves the price of an option deep in the money by a few cents.
    check_european_equivalents(chain, rate, dividend, 0.04)
    assert np.isin((chain["ask"] + chain["early_exercise"]).round(2), frame["ask"]).all()


@pytest.mark.slow
def test_an_american_chain_calibrates_to_its_volatilities_in_either_precision():
    with jax.enable_x64(False):
        chain = read_option_chain(american(0.05, 0.0), date=TODAY)
    quotes = ja.calibrate_chain(ja.BlackScholes, chain).quotes
    assert (quotes["bid_vol"] < smile(quotes["strike"])).all()
    assert (quotes["ask_vol"] > smile(quotes["strike"])).all()


@pytest.mark.slow
def test_strikes_only_above_the_money_still_give_the_rate():
    frame = american(0.05, 0.0)
    chain = read_option_chain(frame[frame["symbol"].str[-8:] >= "00050000"], date=TODAY, spot=50)
    np.testing.assert_allclose(rates_of(chain), 0.05, atol=4e-3)


@pytest.mark.slow
def test_cash_dividends_hide_the_rate_but_not_the_volatility():
    rows, dividends = [], ql.DividendVector([oracles.expiry(n) for n in (30, 121, 212)], [0.4] * 3)
    engine = ql.FdBlackScholesVanillaEngine(oracles.stock(50, 0.2, 0.05), dividends, 100, 300)
    for days, strike, kind in itertools.product((36, 280), range(38, 62, 2), ["call", "put"]):
        exercise = ql.AmericanExercise(oracles.TODAY, oracles.expiry(days))
        mid = oracles.value(ql.VanillaOption(oracles.vanilla(strike, kind), exercise), engine)
        rows.append([days, strike, kind, max(round(mid - 0.015, 2), 0), round(mid + 0.015, 2)])
    frame = pd.DataFrame(rows, columns=["days", "strike", "type", "bid", "ask"])
    with pytest.raises(DataError, match="cash dividends.*rate="):
        read_option_chain(frame, spot=50, style="american")
    chain = read_option_chain(frame, spot=50, style="american", rate=0.05)
    vol = ja.calibrate_chain(ja.BlackScholes, chain, enclose=1).calibration.model.vol
    assert 0.17 < vol.low < 0.2 < vol.high < 0.23


@pytest.mark.slow
def test_the_style_is_shown_by_the_prices_or_declared():
    frame = american(0.05, 0.0)
    plain = read_option_chain(frame, date=TODAY, style="european", rate=0.05)
    assert plain.attrs["style"] == "european" and "early_exercise" not in plain
    terms = pd.DataFrame(itertools.product((60, 200, 500), np.arange(36, 67, 2), "CP"))
    frame = terms.set_axis(["days", "strike", "type"], axis=1).join(frame[["bid", "ask"]])
    check_european_equivalents(read_option_chain(frame), 0.05, 0.0, 0.04)
    puts = read_option_chain(frame[1::2].assign(style="A"), spot=50, rate=0.05)
    check_european_equivalents(puts.query("strike < 58"), 0.05, 0.0, 0.01)
    assert "too deep in the money" in puts.attrs["dropped"]
