"""Cash dividends, on the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.stats import norm

import jaxaffine as ja
from reference import oracles
from tests.cases import approx, assert_bounds, butterfly
from tests.contracts.checks import assert_gradient

AMERICAN_CALL = ja.American(ja.Call(100.0, 1.0))


def paying(dates, amounts, vol=0.3):
    return ja.BlackScholes(vol=vol, rate=0.05, dividend=ja.Dividends(dates, amounts))


@pytest.mark.slow
def test_bounds_are_those_of_a_monotone_solver():
    found = ja.price(paying([0.75], [4.0], (0.2, 0.3)), butterfly(100.0, 12.0, 1.0), 100)
    assert_bounds(found, 1.0885255, 3.4061487, 2e-4)


@pytest.mark.parametrize(("kind", "is_american"), [("call", True), ("put", True), ("put", False)])
def test_random_dividends_match_quantlib(kind, is_american):
    draw = np.random.default_rng(len(kind) + is_american).uniform
    for _ in range(4):
        days, vol, strike = int(draw(90, 1500)), draw(0.15, 0.5), draw(85, 115)
        paid_on, amounts = np.sort(draw(1, days, 3)).astype(int), draw(0.5, 5, 3)
        expiry = oracles.expiry(days)
        exercise = ql.AmericanExercise(oracles.TODAY, expiry) if is_american else None
        option = ql.VanillaOption(
            oracles.vanilla(strike, kind), exercise or ql.EuropeanExercise(expiry)
        )
        cash = ql.DividendVector([oracles.expiry(day) for day in paid_on], list(amounts))
        process = oracles.stock(100.0, vol, 0.05)
        # QuantLib's error in time is of first order where the holder may exercise.
        coarse, fine = (
            oracles.value(option, ql.FdBlackScholesVanillaEngine(process, cash, steps, 1200))
            for steps in (1500, 3000)
        )
        claim = (ja.Call if kind == "call" else ja.Put)(strike, days / 365)
        claim = ja.American(claim) if is_american else claim
        found = ja.price(paying(paid_on / 365, amounts, vol), claim, 100)
        assert found.upper == approx(2 * fine - coarse, rel=2e-4)


@pytest.mark.slow
def test_an_american_call_matches_a_fine_grid():
    assert ja.price(paying([0.75], [4.0]), AMERICAN_CALL, 100).upper == approx(12.927929, abs=1e-4)


def test_a_dividend_today_or_at_maturity_counts_and_a_later_one_does_not():
    plain = oracles.black(100, 100, 1, 0.3, 0.05)["call"]
    fallen = oracles.black(96, 100, 1, 0.3, 0.05)["call"]
    for date, exact in (0.0, fallen), (1.0, plain), (1.5, plain):
        assert ja.price(paying([date], [4.0]), AMERICAN_CALL, 100).upper == approx(exact, abs=2e-4)
    # Deep in the money, the holder exercises before today's dividend.
    assert ja.price(paying([0.0], [30.0]), AMERICAN_CALL, 200).upper == approx(100, abs=1e-9)
    european = ja.price(paying([1.0], [4.0]), ja.Call(100, 1), 100).upper
    assert european == approx(oracles.black(100, 104, 1, 0.3, 0.05)["call"], abs=2e-4)


def test_a_price_does_not_fall_below_zero():
    # What is left of the stock is a call with the dividend as its strike.
    stock = ja.price(paying([0.5], [80.0]), ja.Call(0, 1), 100).upper
    assert stock == approx(oracles.black(100, 80, 0.5, 0.3, 0.05)["call"], rel=1e-4)


@pytest.mark.parametrize(("amount", "strike"), [(95.0, 5.0), (60.0, 5.0), (99.0, 0.5)])
def test_a_dividend_of_nearly_the_whole_price(amount, strike):
    scores = np.linspace(-8, 8, 200_001)
    left = np.maximum(100 * np.exp(0.0025 + 0.3 * 0.5**0.5 * scores) - amount, 1e-300)
    later = oracles.black(left, strike, 0.5, 0.3, 0.05)["call"]
    exact = np.exp(-0.025) * np.average(later, weights=norm.pdf(scores))
    found = ja.price(paying([0.5], [amount]), ja.Call(strike, 1), 100)
    assert abs(found.upper - exact) <= found.upper_error < 1e-2 * exact


def test_bad_dividends_are_named():
    for model, message in (
        (paying([0.75], [140.0]), "above the price"),
        (paying([0.75], [-1.0]), "must not be negative"),
        (paying([-0.1], [1.0]), "not negative, in rising order"),
    ):
        with pytest.raises(ValueError, match=message):
            ja.price(model, AMERICAN_CALL, 100)
    with pytest.raises(ValueError, match="one for each of the 2 dates"):
        ja.Dividends([1, 2], [1, 2, 3])
    with pytest.raises(ValueError, match="Riccati cannot"):
        ja.price(paying([0.75], [4.0]), ja.Call(100, 1), 100, method=ja.Riccati())


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "level"), [("DownOut", 90.0), ("UpOut", 130.0)])
def test_a_dividend_may_take_the_price_past_a_barrier_or_away_from_it(kind, level):
    # Until the dividend, the density of paths that have not hit follows from their reflection.
    side, mean, deviation = 1 if kind == "UpOut" else -1, (0.05 - 0.045) * 0.4, 0.3 * 0.4**0.5
    reflected = 2 * np.log(level / 100)
    terms = oracles.vanilla(100.0), ql.EuropeanExercise(oracles.expiry(219))
    option = ql.BarrierOption(getattr(ql.Barrier, kind), level, 0.0, *terms)

    def weighted(log):
        density = norm.pdf([log, log - reflected], mean, deviation)
        engine = ql.AnalyticBarrierEngine(oracles.stock(100 * np.exp(log) - 6, 0.3, 0.05))
        later = oracles.value(option, engine)
        return later * density @ [1, -np.exp(mean * reflected / deviation**2)]

    ends = (-2, np.log(level / 100)) if side > 0 else (np.log((level + 6) / 100), 2)
    claim = ja.KnockOut(ja.Call(100, 1), **{"upper" if side > 0 else "lower": level})
    found = ja.price(paying([0.4], [6.0]), claim, 100)
    assert found.upper == approx(np.exp(-0.02) * quad(weighted, *ends)[0], rel=1e-4)


@pytest.mark.slow
def test_the_derivative_in_a_dividend_date_of_zero_is_one_sided():
    def value(date):
        return ja.price(paying(jnp.array([date]), [5.0]), AMERICAN_CALL, 100).upper

    assert jax.grad(value)(0.0) == approx((value(2e-3) - value(1e-3)) / 1e-3, rel=1e-2)


@pytest.mark.slow
def test_gradients_in_dividends():
    def value(x):
        model = paying(jnp.array([0.2, x[0]]), jnp.array([1.0, x[1]]), (0.2, x[2]))
        return ja.price(model, ja.American(ja.Call(x[3], x[4])), x[5]).upper

    assert_gradient(value, [0.75, 4.0, 0.3, 100.0, 1.0, 100.0])
