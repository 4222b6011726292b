"""Barriers, dividends and events by simulation, against QuantLib and integrals of closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm

import jaxaffine as ja
from jaxaffine import extend, life
from jaxaffine.methods.montecarlo.sobol import _bridge, _bridged
from jaxaffine.models.market import tails_of
from reference import oracles
from tests.cases import KEY, approx, both, differences, market, operations

slow = pytest.mark.slow
VOL, RATE = 0.25, 0.05
STOCK = ja.BlackScholes(vol=VOL, rate=RATE)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)


def simulated(model, claim, state=100.0, **settings):
    return ja.price(model, claim, state, method=ja.MonteCarlo(**settings), key=KEY)


def assert_agrees(found, exact, most_error):
    assert np.all(np.abs(found.upper - exact) <= 4 * found.upper_error + 1e-12), (found, exact)
    assert np.all(found.upper_error < most_error), found


def call(spot, strike, years):
    return oracles.black(spot, strike, years, VOL, RATE)["call"]


def discounted(function, spot, years, low=1e-9, high=np.inf):
    """The value of `function(S)`, paid after so many years if S lies between two levels."""
    mean, deviation = np.log(spot) + (RATE - VOL**2 / 2) * years, VOL * np.sqrt(years)
    first, last = np.clip((np.log([low, high]) - mean) / deviation, -9, 9)
    scores, weights = first + (last - first) * (NODES + 1) / 2, WEIGHTS * (last - first) / 2
    values = function(np.exp(mean + deviation * scores))
    return np.exp(-RATE * years) * np.sum(weights * norm.pdf(scores) * values)


def quantlib_barrier(kind, level, rebate=0.0, spot=100.0):
    exercise = ql.EuropeanExercise(oracles.expiry(365))
    option = ql.BarrierOption(kind, level, rebate, oracles.vanilla(100.0), exercise)
    return oracles.value(option, ql.AnalyticBarrierEngine(oracles.stock(spot, VOL, RATE)))


def test_a_sum_of_knock_ins_knock_outs_and_rebates_matches_quantlib():
    option = ja.Call(100, 1)
    claim = ja.KnockOut(option, upper=130, rebate=3.0) - 2 * ja.KnockIn(
        option, lower=90, rebate=2.0
    )
    found = simulated(STOCK, claim + 0.5 * option, [100, 130, 85])
    out, knock_in = ql.Barrier.UpOut, ql.Barrier.DownIn
    exact = [
        quantlib_barrier(out, 130, 3) - 2 * quantlib_barrier(knock_in, 90, 2),
        # On the barrier the rebate is paid at once, and beyond one a knock-in is the plain claim.
        3 - 2 * quantlib_barrier(knock_in, 90, 2, spot=130),
        quantlib_barrier(out, 130, 3, spot=85) - 2 * call(85, 100, 1),
    ]
    assert_agrees(found, exact + 0.5 * call(np.array([100, 130, 85]), 100, 1), 0.04)


@slow
def test_two_barriers_on_one_side_of_a_leg_are_hit_in_their_order():
    # In long steps, hits that were taken as independent would be far off.
    option, out = ja.Call(100, 1), ql.Barrier.UpOut
    between = ja.KnockOut(ja.KnockIn(option, upper=125), upper=130)
    nested = ja.KnockOut(ja.KnockOut(option, upper=120, rebate=4.0), upper=121)
    exact = quantlib_barrier(out, 130) - quantlib_barrier(out, 125) + quantlib_barrier(out, 120, 4)
    assert_agrees(simulated(STOCK, between + nested, steps=8), exact, 0.02)


def watched_note(spot, level, rebate, amount, ex_date, maturity):
    """A call that a watch at 0.5 knocks out below `level`, after a dividend no later than that."""

    def after_dividend(price):
        if ex_date == 0.5:
            return np.where(price > level, call(price, 100, maturity - 0.5), rebate)
        alive = discounted(lambda s: call(s, 100, maturity - 0.5), price, 0.5 - ex_date, level)
        return alive + discounted(lambda s: rebate, price, 0.5 - ex_date, high=level)

    later = np.vectorize(lambda price: after_dividend(price - amount))
    ends = (amount + 1e-6, level + amount), (level + amount, np.inf)
    return sum(discounted(later, spot, ex_date, *pair) for pair in ends)


def simulated_note(terms, **settings):
    spot, level, rebate, amount, ex_date, maturity = terms
    # The second dividend comes after the maturity.
    dividends = ja.Dividends(jnp.array([ex_date, 3.0]), amount)
    claim = ja.KnockOut(ja.Call(100, maturity), lower=level, dates=[0.5], rebate=rebate)
    return simulated(
        ja.BlackScholes(vol=VOL, rate=RATE, dividend=dividends), claim, spot, **settings
    )


@slow
def test_a_dividend_comes_before_the_watch_of_its_date():
    for ex_date in (0.25, 0.5):
        terms = np.array([100, 95, 1.0, 6, ex_date, 1])
        assert_agrees(simulated_note(terms, steps=4), watched_note(*terms), 0.01)
    today = simulated_note(np.array([106, 95, 1.0, 6, 0, 1]), steps=4)
    assert_agrees(today, watched_note(100, 95, 1, 0, 0.25, 1), 0.01)


@slow
def test_a_dated_barrier_and_a_dividend_have_their_derivatives():
    def with_date(terms):
        return [*terms[:4], 0.25, terms[4]]

    def value(terms):
        return simulated_note(with_date(terms), steps=4, paths=2**18).upper

    terms = np.array([100, 95, 1.0, 6, 1])
    exact = differences(lambda p: watched_note(*with_date(p)), terms)
    np.testing.assert_allclose(jax.grad(value)(terms), exact, 0.015)
    with pytest.raises(NotImplementedError, match="dividend's date is mostly noise"):
        jax.grad(lambda date: simulated_note([100, 95, 1.0, 6, date, 1], steps=4).upper)(0.25)


@slow
def test_paths_show_dividends_and_a_price_that_they_take_to_zero_stays_there():
    model = ja.BlackScholes(vol=0.6, dividend=ja.Dividends([0, 0.5], [10, 60]))
    paths = ja.simulate(model, 100, 1, key=KEY, paths=20000, steps=4)
    assert np.all(paths.states[:, 0] == 100) and np.isfinite(paths.variance).all()
    ex_dividend = paths.states[:, np.flatnonzero(paths.times == 0.5)[0]]
    np.testing.assert_array_equal(paths.states[:, -1] == 0, ex_dividend == 0)
    exact = oracles.black(90, 60, 0.5, 0.6)
    assert np.mean(ex_dividend > 0) == approx(exact["digital"], abs=0.012)
    assert paths.states[:, -1].mean() == approx(exact["call"], abs=1.2)


@slow
def test_a_mean_and_an_extreme_see_each_dividend_on_its_date():
    model = ja.BlackScholes(vol=0, dividend=ja.Dividends([0, 0.33, 1], [1, 2, 4]))
    dates, level = np.arange(1, 101) / 100, ja.European(lambda s: s, 1)
    claim = ja.Asian(level, dates=dates) + 1e3 * ja.Lookback(level, "lowest")
    mean = 99 - 2 * np.mean(dates >= 0.33) - 4 * np.mean(dates >= 1)
    assert simulated(model, claim, paths=64).upper == approx(mean + 93e3, abs=1e-7)


@slow
def test_a_barrier_agrees_with_the_extreme_of_its_path_and_cancels_a_stream():
    capped = ja.European(lambda high: (high < 125) * (high - 100), 1)
    claim = ja.KnockOut(ja.Lookback(ja.Call(100, 1)), upper=125)
    nothing = simulated(STOCK, claim - ja.Lookback(capped, "highest"), steps=4, paths=2**10)
    assert nothing.upper == approx(0, abs=1e-9)

    # An annuity until the hit, and the rate times one paid then or at the end, make a whole bond.
    immortal = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0), market=STOCK)
    income = RATE * life.Annuity(2) + ja.ZeroCouponBond(2)
    bond = ja.KnockOut(income, lower=90, asset=0, rebate=1.0)
    assert simulated(immortal, bond, [100, 0], paths=2**10).upper == approx(1, abs=1e-5)


class Note(ja.AbstractClaim):
    leg: extend.AbstractLeg

    def contract(self, model, size):
        return extend.Contract.of(self.leg)


class Counter(extend.AbstractEvents):
    """On each date it pays for the dates so far on which the stock was above `level`."""

    schedule: extend.Schedule
    level: float

    def start(self, state):
        return 0

    def event(self, index, state, count):
        count += 1.0 * (state > self.level)
        return count, count


def counter(spot, level, dates):
    above = [
        oracles.black(spot, level, t, VOL, RATE)["digital"] * np.exp(RATE * t)
        if t
        else spot > level
        for t in dates
    ]
    return np.exp(-RATE * np.array(dates)) @ np.cumsum(above)


def test_events_may_repeat_a_date_or_fall_today():
    dates = [0, 0, 0.5, 0.5, 0.5, 1]
    found = simulated(STOCK, Note(Counter(extend.Schedule(dates), 95.0)), steps=6)
    assert_agrees(found, counter(100, 95, dates), 0.01)


@slow
def test_a_memory_of_numbers_that_jumps_has_a_derivative_on_few_dates_only():
    def value(terms, dates):
        return simulated(STOCK, Note(Counter(extend.Schedule(dates), terms[1])), terms[0]).upper

    terms, dates = np.array([100.0, 95.0]), [0.5, 0.5, 1]
    exact = differences(lambda p: counter(*p, dates), terms)
    np.testing.assert_allclose(jax.grad(value)(terms, dates), exact, 0.015)
    with pytest.raises(NotImplementedError, match="more than 64 dates"):
        jax.grad(value)(terms, np.arange(1, 101) / 100)


@slow
def test_the_work_on_a_path_does_not_grow_with_the_square_of_its_dates():
    dates, cap = np.arange(1, 251) / 250, 0.01
    note = ja.Cliquet(dates, local_floor=0, local_cap=cap)
    method = ja.MonteCarlo(paths=2**12)
    daily = np.exp(RATE / 250) * (call(1, 1, 1 / 250) - call(1, 1 + cap, 1 / 250))
    assert_agrees(simulated(STOCK, note, paths=2**12), np.exp(-RATE) * 250 * daily, 2e-3)

    traced = operations(lambda: ja.price(STOCK, note, 100, method=method, key=KEY))
    loops = [x for x in traced if x.primitive.name == "scan" and x.params["length"] >= 250]
    # A chunk has up to 256 paths, and no loop over its steps returns a row for each date.
    assert 128 <= max(own.aval.size for loop in loops for own in loop.outvars) <= 256


def test_the_bridge_of_many_steps_is_the_same_rotation():
    normals = jax.random.normal(KEY, (300, 4), jnp.float32)
    np.testing.assert_allclose(
        jax.jit(_bridged)(normals), _bridge(300) @ np.asarray(normals), 0, 1e-5
    )


def autocallable(spot, trigger, barrier):
    def last(price):
        parts = (
            (lambda s: s / 100, 1e-9, barrier),
            (lambda s: 1, barrier, trigger),
            (lambda s: 1.16, trigger, np.inf),
        )
        return sum(discounted(function, price, 1, *ends) for function, *ends in parts)

    called = discounted(lambda s: 1.08, spot, 1, low=trigger)
    return called + discounted(np.vectorize(last), spot, 1, high=trigger)


@slow
def test_an_autocallable_on_one_of_several_stocks_has_its_value_and_derivatives():
    model = ja.MultiBlackScholes(vols=[0.4, VOL], corr=0.5, rate=RATE)

    def value(terms):
        spot, trigger, barrier = terms
        own = {"strike": 100, "trigger": trigger, "coupon": 0.08, "barrier": barrier}
        note = ja.Autocallable([1, 2], **own, asset=1)
        return simulated(model, note, jnp.stack([50.0, spot]), steps=2, paths=2**18).upper

    terms = np.array([100.0, 105.0, 70.0])
    found, slopes = jax.value_and_grad(value)(terms)
    assert found == approx(autocallable(*terms), abs=2e-4)
    np.testing.assert_allclose(slopes, differences(lambda p: autocallable(*p), terms), 0.03)


@slow
def test_a_cliquet_of_one_period_is_a_call_spread_under_heston():
    model = ja.Heston(b0=0.1, b1=-2, a1=0.16, rho=-0.6, rate=RATE)
    engine = ql.AnalyticHestonEngine(oracles.heston(100, 0.04, 2, 0.05, 0.4, -0.6, RATE))
    exact = (oracles.european(100, 365, engine) - oracles.european(110, 365, engine)) / 100
    note = ja.Cliquet([1], local_floor=0, local_cap=0.1)
    assert_agrees(simulated(model, note, [100, 0.04], paths=2**14, steps=32), exact, 3e-4)


@slow
def test_the_control_follows_the_barriers_that_have_been_hit():
    model, option = ja.BlackScholes(vol=(0.15, 0.25), rate=0.03), ja.Call(100, 0.5)
    claim = ja.KnockOut(option, upper=120) + ja.KnockOut(ja.Put(100, 0.5), lower=85) - 0.5 * option
    found = simulated(model, claim, steps=128, paths=2**14, control=ja.PDE(nodes=160, steps=48))
    # The true bounds, from an independent grid. Holding the control costs about 1% of their gap.
    inside = (np.array([-1.8269, 3.2808]) - both(found)) * np.array([-1, 1])
    assert np.all((inside > -0.05) & (inside < 0.1)), found


@slow
def test_the_outer_bound_carries_a_knock_in():
    model = ja.BlackScholes(vol=VOL, rate=RATE, drift=(0, 0.1))
    claim, grid = ja.KnockIn(ja.Put(100, 1), lower=85), ja.PDE(nodes=160, steps=48)
    outer = simulated(model, claim, outer=True, steps=256, paths=2**11, control=grid)
    # The claim falls with the stock, so each end of the drift gives one bound.
    exercise = ql.EuropeanExercise(oracles.expiry(365))
    option = ql.BarrierOption(ql.Barrier.DownIn, 85, 0, oracles.vanilla(100.0, "put"), exercise)
    stocks = (oracles.stock(100, VOL, RATE, RATE - drift) for drift in (0.1, 0))
    exact = np.array([oracles.value(option, ql.AnalyticBarrierEngine(own)) for own in stocks])
    outside = (both(outer) - exact) * np.array([-1, 1])
    assert np.all((outside > 0) & (outside < 0.1 * np.ptp(exact))), (outer, exact)


@pytest.mark.parametrize(
    ("wrap", "is_finite"),
    [
        (lambda own: ja.KnockOut(own, upper=150, asset=1) + ja.Put(90, 1, asset=1), True),
        (lambda own: ja.KnockOut(own, upper=150, asset=1, dates=[0.5, 1]), True),
        (lambda own: own - ja.KnockIn(own, upper=150, asset=1), True),
        (lambda own: ja.KnockOut(own, upper=150, asset=1, dates=[0.5]), False),
        (lambda own: ja.KnockIn(own, upper=150, asset=1), False),
        (lambda own: own - ja.KnockOut(own, lower=50, asset=1), False),
    ],
    ids=["sum", "watched at maturity", "less knock-in", "watched before", "knock-in", "difference"],
)
def test_only_a_barrier_that_is_sure_to_be_hit_bounds_a_tail(wrap, is_finite):
    model = market()

    @jax.jit
    def failed():
        contract, state = wrap(ja.Call(100, 1, asset=1)).contract(model, 2), jnp.full(2, 100.0)
        return [own.failed for own in tails_of(model).checks(contract, state, 1, exponential=False)]

    assert any(failed()) != is_finite
