"""Knock-ins, rebates, barriers on dates and sums of barrier legs, on the grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import multivariate_normal

import jaxaffine as ja
from jaxaffine import life
from reference import oracles
from tests.cases import approx, assert_bounds
from tests.contracts.checks import assert_gradient

SET, STOCK = (ja.BlackScholes(vol=vol, rate=0.03) for vol in ((0.15, 0.25), 0.25))
CALL, PUT, DATES = ja.Call(100.0, 0.5), ja.Put(100.0, 0.5), [0.1, 0.2, 0.3, 0.4, 0.5]
BOOK = ja.KnockOut(CALL, upper=120.0) + ja.KnockOut(PUT, lower=85.0) - 0.5 * CALL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("claim", "lower", "upper", "tolerance"),
    [
        (ja.KnockIn(PUT, lower=85.0), 1.5721191, 5.3182544, 4e-4),
        (ja.KnockOut(CALL, upper=120.0, rebate=3.0), 1.7079973, 4.3494511, 7e-4),
        (ja.KnockOut(CALL, upper=120.0, dates=DATES), 1.3708752, 4.9493192, 4e-4),
        (BOOK, -1.8268891, 3.2807946, 1e-3),
    ],
    ids=["knock-in", "rebate", "dates", "sum"],
)
def test_bounds_are_those_of_a_monotone_solver(claim, lower, upper, tolerance):
    assert_bounds(ja.price(SET, claim, 100.0), lower, upper, tolerance)


def quantlib_barrier(kind, spot, strike, level, rebate, days, vol, rate, dividend):
    terms = oracles.vanilla(strike), ql.EuropeanExercise(oracles.expiry(days))
    option = ql.BarrierOption(getattr(ql.Barrier, kind), level, rebate, *terms)
    return oracles.value(option, ql.AnalyticBarrierEngine(oracles.stock(spot, vol, rate, dividend)))


@pytest.mark.parametrize("kind", ["DownIn", "UpIn", "DownOut", "UpOut"])
def test_random_barriers_with_rebates_match_quantlib(kind):
    draw, side = np.random.default_rng(len(kind)).uniform, 1 if "Up" in kind else -1
    wrap, name = ja.KnockIn if "In" in kind else ja.KnockOut, "upper" if side > 0 else "lower"
    for _ in range(12):
        days, vol, rate, dividend = int(draw(7, 3650)), *draw([0.05, 0, 0], [0.8, 0.1, 0.06])
        deviation = vol * (days / 365) ** 0.5
        strike, level = 100 * np.exp(deviation * np.array([draw(-1, 1), side * draw(0.02, 2)]))
        rebate = draw(0.1, 5)
        claim = wrap(ja.Call(strike, days / 365), **{name: level}, rebate=rebate)
        found = ja.price(ja.BlackScholes(vol=vol, rate=rate, dividend=dividend), claim, 100)
        exact = quantlib_barrier(kind, 100, strike, level, rebate, days, vol, rate, dividend)
        assert abs(found.upper - exact) <= found.upper_error <= 1e-3 * exact


@pytest.mark.slow
@pytest.mark.parametrize("dates", [None, DATES], ids=["always", "on dates"])
def test_a_knock_in_and_a_knock_out_make_the_plain_claim(dates):
    terms = {"lower": 85.0, "upper": 115.0, "dates": dates}
    both = ja.price(SET, ja.KnockIn(CALL, **terms) + ja.KnockOut(CALL, **terms), 100)
    assert_bounds(both, *oracles.black(100, 100, 0.5, np.array([0.15, 0.25]), 0.03)["call"], 1e-4)


@pytest.mark.slow
def test_levels_that_nearly_coincide_are_told_apart():
    levels = np.array([120.0, 120.0, 120.003, 119.9])
    book = sum(w * ja.KnockOut(CALL, upper=x) for w, x in zip((1, 2, -1, -2), levels, strict=True))
    model = ja.BlackScholes(vol=0.25 * (365 / 2 / 182) ** -0.5, rate=0.03 * 182 / 365 * 2)
    each = [quantlib_barrier("UpOut", 100, 100, x, 0, 182, 0.25, 0.03, 0) for x in levels]
    assert ja.price(model, book, 100).upper == approx(np.dot((1, 2, -1, -2), each), abs=2e-5)


def test_a_barrier_on_two_dates_is_a_bivariate_normal_probability():
    dates, level = np.array([0.2, 0.5]), 104.0
    claim = ja.KnockOut(ja.ZeroCouponBond(0.75), upper=level, dates=dates, rebate=0.4)
    scores = (np.log(level / 100) - (0.03 - 0.25**2 / 2) * dates) / (0.25 * dates**0.5)
    corr = (dates[0] / dates[1]) ** 0.5
    once = multivariate_normal.cdf(scores[0])
    twice = multivariate_normal.cdf(scores, cov=[[1, corr], [corr, 1]])
    paid = np.array([0.4 * (1 - once), 0.4 * (once - twice), twice])
    exact = paid @ np.exp(-0.03 * np.array([*dates, 0.75]))
    assert ja.price(STOCK, claim, 100).upper == approx(exact, abs=2e-5)


@pytest.mark.slow
def test_a_state_beyond_a_barrier_has_hit_it():
    spots = np.array([60.0, 85.0])
    puts = oracles.black(spots, 100, 0.5, np.array([[0.15], [0.25]]), 0.03)["put"]
    assert_bounds(ja.price(SET, ja.KnockIn(PUT, lower=85.0), spots), *puts, 1e-4)
    for spot in (120.0, 150.0):
        assert_bounds(ja.price(SET, ja.KnockOut(CALL, upper=120.0, rebate=3.0), spot), 3, 3, 1e-9)


@pytest.mark.slow
def test_a_barrier_on_dates_counts_today_only_if_it_is_listed():
    later, today = (ja.KnockOut(CALL, upper=120.0, dates=[x, *DATES[1:]]) for x in (0.1, 0.0))
    assert ja.price(SET, later, 121.0).lower > 0.1
    assert_bounds(ja.price(SET, today, 120.0), 0, 0, 1e-12)
    assert ja.price(SET, today, 119.999).lower > 0.1


@pytest.mark.slow
def test_an_outer_barrier_is_watched_before_the_rebate_of_an_inner_one():
    def above(level):
        return oracles.black(100, level, 1, 0.25, 0.03)["digital"]

    inner = ja.KnockOut(0 * ja.ZeroCouponBond(1), upper=110.0, dates=[1.0], rebate=5.0)
    for outer in 120.0, 110.0, 105.0:
        found = ja.price(STOCK, ja.KnockOut(inner, upper=outer, dates=[1.0]), 100)
        assert found.upper == approx(5 * max(above(110) - above(outer), 0), abs=1e-4)


@pytest.mark.slow
def test_a_rebate_ends_with_its_own_leg():
    early = ja.KnockOut(ja.Call(100.0, 73 / 365), upper=110.0, rebate=2.0)
    exact = quantlib_barrier("UpOut", 100, 100, 110, 2, 73, 0.25, 0.03, 0)
    exact += oracles.black(100, 100, 0.5, 0.25, 0.03)["put"]
    assert ja.price(STOCK, early + PUT, 100).upper == approx(exact, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "level", "rebate"), [("DownIn", 90, 1.0), ("UpOut", 110, 1.0)])
def test_early_exercise_matches_a_tree(kind, level, rebate):
    terms = oracles.vanilla(100.0, "put"), ql.AmericanExercise(oracles.TODAY, oracles.expiry(365))
    option = ql.BarrierOption(getattr(ql.Barrier, kind), level, rebate, *terms)
    process = oracles.stock(100.0, 0.25, 0.06)
    exact = oracles.value(option, ql.BinomialBarrierEngine(process, "crr", 4000))
    wrap, name = (ja.KnockIn, "lower") if "In" in kind else (ja.KnockOut, "upper")
    model, put, barrier = ja.BlackScholes(vol=0.25, rate=0.06), ja.Put(100, 1), {name: level}
    outside = ja.price(model, wrap(ja.American(put), **barrier, rebate=rebate), 100)
    inside = ja.price(model, ja.American(wrap(put, **barrier, rebate=rebate)), 100)
    assert outside.upper == approx(exact, abs=3e-3)
    assert inside.upper == approx(outside.upper, abs=1e-9)


@pytest.mark.slow
def test_a_right_that_is_not_knocked_in_cannot_be_used():
    claim = ja.KnockIn(ja.American(ja.Put(150, 1)), upper=1e4, dates=[0.5])
    assert_bounds(ja.price(SET, claim, 100), 0, 0, 1e-9)


@pytest.mark.slow
def test_an_american_claim_that_ends_today_pays_even_a_negative_payoff():
    assert_bounds(ja.price(SET, ja.American(-ja.Put(100, 0)), 90), -10, -10, 1e-9)


@pytest.mark.slow
def test_a_barrier_on_a_date_lets_an_american_holder_exercise_first():
    # Without interest the holder waits, and gives up the call's time value only to save it.
    claim = ja.KnockOut(ja.American(ja.Call(100, 1)), upper=110.0, dates=[0.5])
    scores = np.linspace(-8, 8, 400_001)
    spots = 100 * np.exp(0.25 * 0.5**0.5 * scores - 0.25**2 / 4)
    later = np.where(spots >= 110, spots - 100, oracles.black(spots, 100, 0.5, 0.25)["call"])
    exact = np.average(later, weights=np.exp(-(scores**2) / 2))
    assert ja.price(ja.BlackScholes(vol=0.25), claim, 100).upper == approx(exact, abs=2e-4)


@pytest.mark.slow
def test_the_surface_is_that_of_a_contract_not_yet_hit():
    upper = ja.solve(SET, ja.KnockIn(PUT, lower=85.0), 100).upper
    spots = np.array([80.0, 90.0, 100.0])
    later = ja.price(SET, ja.KnockIn(ja.Put(100.0, 0.3), lower=85.0), spots).upper
    assert upper.at(0.2, spots).value == approx(later, abs=2e-3)
    beside = ja.greeks(SET, ja.KnockIn(ja.Put(100.0, 0.3), lower=85.0), 85.01).upper
    assert upper.at(0.2, 85.01).delta == approx(beside.delta, abs=1e-3)
    assert upper.at(0.2, 85.01).gamma == approx(beside.gamma, abs=1e-3)
    assert upper.at(0.5, spots).value == approx([20, 0, 0], abs=1e-2)


def test_bad_terms_are_named():
    with pytest.raises(ValueError, match="must not lie after the claim's maturity"):
        ja.price(SET, ja.KnockOut(CALL, upper=120.0, dates=[1, 2, 3, 4, 5]), 100.0)
    with pytest.raises(ValueError, match="rising order"):
        ja.price(SET, ja.KnockOut(CALL, upper=120.0, dates=DATES[::-1]), 100.0)
    with pytest.raises(NotImplementedError, match="American or Bermudan leg"):
        ja.price(SET, ja.American(PUT) + ja.KnockOut(CALL, upper=120.0), 100.0)
    with pytest.raises(TypeError, match="of the whole sum"):
        ja.price(SET, ja.American(BOOK), 100.0)


def test_too_many_layers_are_refused_with_their_number():
    book = sum(ja.KnockOut(CALL, upper=110.0 + i, dates=DATES) for i in range(16))
    with pytest.raises(ValueError, match=r"65,536 layers.*GB.*MonteCarlo"):
        ja.price(SET, book, 100, method=ja.PDE())
    with pytest.raises(TypeError, match=r"Monte Carlo needs a key.*65,536 layers"):
        ja.price(SET, book, 100)


@pytest.mark.slow
def test_greeks_are_read_on_the_states_side_of_a_barrier():
    spots, claim = np.array([85.05, 100.0]), ja.KnockIn(ja.Call(90, 1), lower=85.0, rebate=2.0)
    found = ja.greeks(STOCK, claim, spots).upper
    down, middle, up = np.array(
        [
            [quantlib_barrier("DownIn", x + h, 90, 85, 2, 365, 0.25, 0.03, 0) for x in spots]
            for h in (-0.01, 0, 0.01)
        ]
    )
    assert found.delta == approx((up - down) / 0.02, abs=2e-5)
    assert found.gamma == approx((up - 2 * middle + down) / 1e-4, abs=2e-5)


@pytest.mark.slow
def test_a_right_that_is_worth_nothing_changes_no_greek_beside_a_barrier():
    claim = ja.KnockOut(ja.Call(100, 1), lower=80.0, rebate=5.0)
    european, american = (ja.greeks(STOCK, own, 80.01).upper for own in (claim, ja.American(claim)))
    assert american.delta == approx(european.delta, abs=1e-4)
    assert american.gamma == approx(european.gamma, abs=1e-4)


@pytest.mark.slow
def test_gradients_in_every_term():
    def value(x):
        model = ja.BlackScholes(vol=(0.15, x[0]), rate=x[1])
        claim = ja.KnockIn(ja.Put(x[2], x[3]), lower=x[4], rebate=x[5])
        dates = jnp.array([x[6], 0.3])
        claim += ja.KnockOut(ja.Call(100, 0.4), upper=x[7], dates=dates, rebate=x[8])
        return ja.price(model, claim, x[9]).upper

    assert_gradient(value, [0.25, 0.03, 98.0, 0.5, 87.0, 1.0, 0.15, 112.0, 2.0, 100.0])


@pytest.mark.slow
def test_equal_levels_and_dates_each_have_their_own_derivative():
    def parts(x):
        return ja.KnockOut(ja.Call(100, x[0]), upper=x[1]), ja.KnockIn(
            ja.Put(115, x[2]), upper=x[3]
        )

    def together(x):
        return ja.price(STOCK, sum(parts(x)), 100).upper

    def apart(x):
        return sum(ja.price(STOCK, part, 100).upper for part in parts(x))

    at = jnp.array([0.5, 112.0, 0.5, 112.0])
    slopes = [(apart(at + 1e-3 * step) - apart(at - 1e-3 * step)) / 2e-3 for step in np.diag(at)]
    assert jax.grad(together)(at) * at == approx(slopes, rel=2e-3)


@pytest.mark.slow
def test_a_knock_in_under_heston_and_under_jumps_completes_the_knock_out():
    heston = ja.Heston.mean_reverting(kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7, rate=0.03)
    jumps = ja.LognormalJumps(intensity=1.0, mean=-0.1, deviation=0.15)
    for model, state in (heston, [100, 0.04]), (ja.BlackScholes(vol=0.2, jumps=jumps), 100):
        claims = ja.KnockIn(PUT, lower=85.0), ja.KnockOut(PUT, lower=85.0), PUT
        knock_in, knock_out, put = (ja.price(model, claim, state) for claim in claims)
        error = knock_in.upper_error + knock_out.upper_error
        assert abs(knock_in.upper + knock_out.upper - put.upper) <= error < 2e-2


@pytest.mark.slow
def test_a_jump_past_a_barrier_leaves_no_time_to_exercise():
    # With next to no diffusion, only a jump moves the price, and each one knocks the put out.
    jumps = ja.LognormalJumps(intensity=1.0, mean=-0.7, deviation=0.02)
    model = ja.BlackScholes(vol=0.02, jumps=jumps)
    found = ja.price(model, ja.KnockOut(ja.American(ja.Put(90, 0.1)), lower=80.0), 100)
    assert_bounds(found, 0, 0, 1e-3)


@pytest.mark.slow
def test_a_stream_is_paid_from_the_knock_in_on():
    model = life.Life(mortality=ja.CIR(b0=0.001, b1=0.05, a1=0.001), rate=0.02)
    annuity, terms = life.Annuity(10), {"upper": 0.03}
    knock_in, knock_out, whole = (
        ja.price(model, claim, 0.02).upper
        for claim in (ja.KnockIn(annuity, **terms), ja.KnockOut(annuity, **terms), annuity)
    )
    assert knock_in > 1
    assert knock_in + knock_out == approx(whole, rel=1e-5)
