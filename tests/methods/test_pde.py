import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import jaxaffine as ja
from reference import monotone, oracles
from tests import known
from tests.cases import CIR_BOX, approx, assert_bounds, both, butterfly, differences

slow = pytest.mark.slow
DRIFTS = {"b0": (0.05, 0.15), "b1": (-1.0, -0.5)}


def stock(low=0.15, high=0.25, rate=0.1):
    return ja.BlackScholes(vol=(low, high), rate=rate)


def american_put_bounds():
    """A put's value is convex, so its bounds are the prices at the ends of the interval."""
    return np.array([oracles.american_put(36, 40.0, 365, vol, 0.06) for vol in (0.2, 0.4)])


def calendar_spread_bounds():
    payments = {1: monotone.call(90), 0.5: lambda x: -np.maximum(x - 100, 0)}
    return monotone.on_stock((0.1, 0.4), 0.05, payments, 90, [90, 100])


def knock_out_bounds():
    return monotone.on_stock((0.15, 0.25), 0.03, {0.5: monotone.call(100)}, 100, [100], upper=120)


@pytest.mark.parametrize(
    ("model", "claim", "spot", "truth", "tolerance"),
    [
        (stock(), butterfly(), 100, known.butterfly_bounds, 1e-4),
        (stock(0.1, 0.2, 0), ja.Call(90, 1) - ja.Call(110, 1), 100, known.call_spread_bounds, 2e-4),
        (
            stock(0.1, 0.4, 0.05),
            ja.Call(90, 1) - ja.Call(100, 0.5),
            90,
            calendar_spread_bounds,
            2e-3,
        ),
        (stock(0.2, 0.4, 0.06), ja.American(ja.Put(40, 1)), 36, american_put_bounds, 2e-4),
        (stock(rate=0.03), ja.KnockOut(ja.Call(100, 0.5), upper=120), 100, knock_out_bounds, 4e-4),
    ],
    ids=["butterfly", "call spread", "calendar spread", "american", "knock-out"],
)
def test_bounds_on_a_stock(model, claim, spot, truth, tolerance):
    assert_bounds(ja.price(model, claim, spot), *truth(), tolerance)


@pytest.mark.parametrize(
    ("kind", "variances", "claim", "payoff", "state"),
    [
        (ja.Vasicek, {"a0": (0, 0.08)}, ja.Call(0.5, 1), monotone.call(0.5), 0.5),
        (ja.Vasicek, {"a0": (0.02, 0.08)}, ja.European(jnp.exp, 1), np.exp, -0.5),
        pytest.param(
            ja.Affine,
            {"a0": (0, 0.08), "a1": (0, 0.2)},
            ja.Call(0.5, 1),
            monotone.call(0.5),
            0.5,
            marks=slow,
        ),
        pytest.param(
            ja.Vasicek,
            {"a0": (0.02, 0.08)},
            butterfly(0.3, 0.5, 1),
            monotone.tent(0.3, 0.5),
            0.3,
            marks=slow,
        ),
    ],
    ids=["call", "exponential", "call with both variances", "butterfly"],
)
def test_expectations_over_an_affine_box(kind, variances, claim, payoff, state):
    # Between the ends of the domain are the kinks of the drift and of every payoff.
    marks = [-3, -0.2, 0, 0.3, 0.5, 0.8, 6]
    truth = monotone.on_affine({1: payoff}, state, marks, **DRIFTS, **variances)
    assert_bounds(ja.expectation(kind(**DRIFTS, **variances), claim, state), *truth, 1e-5)


@slow
def test_a_bond_whose_rate_may_turn_negative():
    box = {"b0": (0, 0.01), "b1": (-0.5, -0.1), "a0": (5e-5, 2e-4), "a1": (0, 0.004)}
    truth = monotone.on_affine({10: np.ones_like}, 0, [-0.3, 0.6], **box, discount=True)
    assert_bounds(ja.price(ja.Affine(**box), ja.ZeroCouponBond(10), 0), *truth, 2e-5)


@slow
def test_a_bond_under_an_uncertain_speed_of_mean_reversion():
    def corners(rate):
        return [(kappa * (0.04 - rate), 0.01 * rate) for kappa in (0.1, 1)]

    truth = monotone.bounds(corners, lambda rate: rate, {10: np.ones_like}, 0.04, [0, 1])
    model = ja.CIR.mean_reverting(kappa=(0.1, 1), theta=0.04, sigma=0.1)
    assert_bounds(ja.price(model, ja.ZeroCouponBond(10), 0.04), *truth, 4e-5)


@slow
def test_a_digital_has_the_same_bound_however_it_is_written():
    lower, _ = monotone.on_stock((0.15, 0.25), 0.1, {0.25: lambda x: 1.0 * (x > 100)}, 100, [100])
    for claim in (ja.Digital(100, 0.25), ja.European(lambda s: jnp.heaviside(s - 100, 0), 0.25)):
        assert ja.price(stock(), claim, 100).lower == approx(lower, abs=3e-4)


@pytest.mark.parametrize("seed", range(8))
def test_bounds_enclose_widen_collapse_and_are_subadditive(seed):
    draw = np.random.default_rng(seed).uniform
    low, days, rate = draw(0.05, 0.3), int(draw(5, 2000)), draw(-0.02, 0.08)
    high, spot = low * draw(1.1, 3), 10 ** draw(-1, 4)
    strikes = spot * np.exp(low * np.sqrt(days / 365) * draw(-1.5, 1.5, 3))
    first, second = draw(-2, 2, (2, 3))

    def price(weights, low, high):
        claim = sum(w * ja.Call(k, days / 365) for w, k in zip(weights, strikes, strict=True))
        return ja.price(stock(low, high, rate), claim, spot)

    def classical(vol):
        engine = ql.AnalyticEuropeanEngine(oracles.stock(spot, vol, rate))
        return first @ [oracles.european(strike, days, engine) for strike in strikes]

    bounds, wider = price(first, low, high), price(first, low * 0.9, high * 1.1)
    slack = 1e-4 * np.abs(both(bounds)).max()
    for vol in np.linspace(low, high, 5):
        assert bounds.lower - slack <= classical(vol) <= bounds.upper + slack
    assert wider.lower < bounds.lower < bounds.upper < wider.upper
    assert_bounds(price(first, low, low), classical(low), classical(low), slack)
    assert (
        price(first + second, low, high).upper
        <= bounds.upper + price(second, low, high).upper + slack
    )


@pytest.mark.parametrize(
    ("vols", "rate", "maturity", "lower", "upper"),
    [
        ((0, 0), 0.1, 0.25, *[110 * np.exp(-0.025) - 100] * 2),
        ((0.1, 0.2), 0.1, 0, 10, 10),
        ((0, 0), -0.1, 9, 0, 0),
    ],
    ids=["no volatility", "no time", "negative rate"],
)
def test_degenerate_input_is_ordinary(vols, rate, maturity, lower, upper):
    assert_bounds(
        ja.price(stock(*vols, rate), butterfly(maturity=maturity), 100), lower, upper, 1e-7
    )


def test_barriers_match_quantlib_and_a_state_beyond_is_worthless():
    for barrier in (100.5, 120, 400):
        exercise = ql.EuropeanExercise(oracles.expiry(365))
        option = ql.BarrierOption(ql.Barrier.UpOut, barrier, 0, oracles.vanilla(90.0), exercise)
        expected = oracles.value(option, ql.AnalyticBarrierEngine(oracles.stock(100, 0.2, 0.03)))
        bounds = ja.price(stock(0.2, 0.2, 0.03), ja.KnockOut(ja.Call(90, 1), upper=barrier), 100)
        assert_bounds(bounds, expected, expected, 1e-4 * expected)
    for spot in (120, 150):
        assert_bounds(ja.price(stock(), ja.KnockOut(ja.Call(90, 1), upper=120), spot), 0, 0, 0)


def test_a_narrow_butterfly_years_ahead_is_resolved():
    bounds = ja.price(stock(0.22, 0.5, 0), butterfly(125, 4, 3), 100)
    truth = monotone.on_stock((0.22, 0.5), 0, {3: monotone.tent(125, 4)}, 100, [121, 125, 129])
    errors = np.array([bounds.lower_error, bounds.upper_error])
    assert np.all(np.abs(both(bounds) - truth) <= errors)
    assert bounds.lower > 0 and bounds.upper_error < 0.02 * truth[1]


@slow
def test_a_ten_year_american_bound_is_within_its_error():
    bounds = ja.price(stock(0.15, 0.4, 0.08), ja.American(ja.Put(100, 10)), 100)
    truth = oracles.american_put(100, 100.0, 3650, 0.4, 0.08)
    assert abs(bounds.upper - truth) < bounds.upper_error < 1e-4 * truth


@slow
def test_the_right_to_exercise_stays_with_the_holder_of_a_short_claim():
    short = ja.price(stock(0.2, 0.4, 0.06), -ja.American(ja.Put(40, 1)), 36)
    assert_bounds(short, *-american_put_bounds()[::-1], 2e-4)


@slow
def test_bermudan_matches_quantlib():
    days = [73, 146, 219, 292, 365]
    option = ql.VanillaOption(
        oracles.vanilla(40.0, "put"), ql.BermudanExercise([oracles.expiry(d) for d in days])
    )
    engines = (
        ql.FdBlackScholesVanillaEngine(oracles.stock(36, vol, 0.06), 2000, 2000)
        for vol in (0.2, 0.4)
    )
    bounds = ja.price(stock(0.2, 0.4, 0.06), ja.Bermudan(ja.Put(40, 1), np.array(days) / 365), 36)
    assert_bounds(bounds, *(oracles.value(option, engine) for engine in engines), 2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "claim"),
    [
        (ja.CIR(**CIR_BOX), ja.CouponBond(0.04, [0, 1, 2, 3, 10])),
        (ja.CIR(b0=(0.001, 0.003), b1=(-0.2, 0.02), a1=(0.1, 0.3)), ja.Put(0.03, 2)),
        pytest.param(ja.CIR(**CIR_BOX), ja.Floor(0.035, [0, 1, 2, 3]), marks=slow),
        pytest.param(ja.CIR(b0=0.02, b1=-0.5, a1=0.01), ja.Cap(0.035, [1, 2, 3]), marks=slow),
        pytest.param(ja.CIR(**CIR_BOX), ja.ExponentialMoment(3, 5), marks=slow),
        pytest.param(
            ja.Shifted(ja.CIR(**CIR_BOX), ja.Piecewise([2], [-0.04, 0.01])),
            ja.BondCall(0.85, 1, 5),
            marks=slow,
        ),
        pytest.param(
            ja.Vasicek(b0=(0, ja.Piecewise([1], [0.02, 0])), b1=-0.3, a0=1e-4),
            ja.Put(0.03, 3),
            marks=slow,
        ),
    ],
    ids=["coupons", "no feller", "floor", "cap", "moment", "shifted", "piecewise"],
)
def test_the_grid_agrees_with_riccati(model, claim):
    exact, grid = (ja.price(model, claim, 0.03, method=m) for m in (ja.Riccati(), ja.PDE()))
    assert_bounds(grid, exact.lower, exact.upper, 1e-4 * exact.upper)


@slow
def test_a_fifty_year_bond_with_next_to_no_mean_reversion_is_within_its_error():
    problem = ja.Vasicek(b0=(0, 0.002), b1=-0.03, a0=(2e-5, 1e-4)), ja.ZeroCouponBond(50), 0.03
    exact, grid = ja.price(*problem), ja.price(*problem, method=ja.PDE())
    assert abs(grid.upper - exact.upper) < grid.upper_error < 2e-3


@slow
def test_a_bond_put_encloses_every_corner():
    bounds = ja.price(ja.CIR(**CIR_BOX), ja.BondPut(0.88, 1, 5), 0.03)
    corners = np.stack(np.meshgrid(*CIR_BOX.values())).reshape(3, -1).T
    prices = [
        ja.price(ja.CIR(b0=b0, b1=b1, a1=a1), ja.BondPut(0.88, 1, 5), 0.03).upper
        for b0, b1, a1 in corners
    ]
    assert bounds.lower - 1e-6 <= min(prices) <= max(prices) <= bounds.upper + 1e-6
    assert bounds.upper < 1.05 * max(prices)


@slow
def test_the_whole_solution_is_time_consistent():
    solution, direct = ja.solve(stock(), butterfly(), 100), ja.price(stock(), butterfly(), 100)
    today = solution.upper.at(0, 100)
    assert abs(today.value - direct.upper) < today.error < 3e-3
    assert solution.upper.at(0, 1e4).error == np.inf
    spots = jnp.linspace(50, 200, 3001)
    halfway = solution.lower.at(0.1, spots)
    claim = ja.European(lambda s: jnp.interp(s, spots, halfway.value), 0.1)
    assert ja.price(stock(), claim, 100).lower == approx(direct.lower, abs=1e-3)
    # The lower bound takes the low volatility where it is convex.
    curved = np.abs(halfway.gamma) > 1e-3
    vols = np.where(halfway.gamma > 0, 0.15, 0.25)
    np.testing.assert_allclose((np.sqrt(halfway.covariance) / spots)[curved], vols[curved])


@slow
def test_the_scheme_is_of_second_order():
    def error(nodes):
        surface = ja.solve(stock(), butterfly(), 100, method=ja.PDE(nodes=nodes, steps=nodes // 4))
        return abs(surface.upper.at(0, 100).value - known.butterfly_bounds()[1])

    assert np.log2(error(80) / error(320)) / 2 == approx(2, abs=0.25)


@slow
def test_the_monotone_scheme_reaches_the_same_limit():
    check = ja.price(stock(), butterfly(), 100, method=ja.PDE(nodes=640, steps=800, monotone=True))
    assert_bounds(check, *known.butterfly_bounds(), 5e-4)


def spread(p):
    claim = ja.Call(p[3], p[4]) - 2 * ja.Call(p[5], p[6]) + ja.Call(110, 0.25)
    return both(ja.price(stock(*p[:3]), claim, p[7]))


@pytest.mark.parametrize("transform", [jax.jacrev, pytest.param(jax.jacfwd, marks=slow)])
def test_gradients_match_finite_differences(transform):
    point = [0.15, 0.25, 0.1, 90, 0.3, 100, 0.2, 101]
    np.testing.assert_allclose(
        transform(spread)(jnp.array(point)), differences(spread, point, 2e-3), 4e-3, 1e-3
    )


@slow
def test_legs_that_share_a_date_each_have_their_own_theta():
    point = jnp.array([0.2, 0.2, 0.1, 90, 0.25, 100, 0.25, 101])
    calls = differences(
        lambda t: oracles.black(101, np.array([90, 100]), t, 0.2, 0.1)["call"], [0.25]
    )
    np.testing.assert_allclose(
        jax.jacrev(spread)(point)[1, jnp.array([4, 6])], calls[:, 0] * [1, -2], 3e-3
    )


@slow
@pytest.mark.parametrize(
    "claim",
    [
        lambda p: ja.KnockOut(ja.Put(p[0], p[1]), lower=p[2]),
        lambda p: ja.American(ja.Put(p[0], p[1])),
        lambda p: ja.European(lambda s: jnp.where(s > p[0], p[2], 0), p[1]),
        lambda p: p[2] * ja.Digital(p[0], p[1]),
    ],
    ids=["barrier", "american", "threshold", "digital"],
)
def test_gradients_in_the_terms_of_a_claim(claim):
    def price(p):
        return both(ja.price(stock(0.2, p[3], 0.04), claim(p), 100))

    point = [102, 0.5, 80, 0.25]
    found, expected = jax.jacfwd(price)(jnp.array(point)), differences(price, point, 5e-3)
    np.testing.assert_allclose(np.delete(found, 1, 1), np.delete(expected, 1, 1), 2e-2, 2e-3)
    # Where the payoff jumps, the derivative in maturity is good to only 3%, as the manual says.
    np.testing.assert_allclose(found[:, 1], expected[:, 1], 3e-2, 2e-3)


def test_a_second_derivative_in_a_parameter_is_refused():
    with pytest.raises(NotImplementedError, match="finite difference"):
        jax.hessian(lambda high: ja.price(stock(high=high), butterfly(), 100).upper)(0.25)


@slow
def test_greeks_match_finite_differences():
    greeks = ja.greeks(stock(), butterfly(), 97)
    down, middle, up = (both(ja.price(stock(), butterfly(), 97 + h)) for h in (-0.25, 0, 0.25))
    np.testing.assert_allclose([greeks.lower.delta, greeks.upper.delta], (up - down) / 0.5, 0, 2e-4)
    np.testing.assert_allclose(
        [greeks.lower.gamma, greeks.upper.gamma], (up - 2 * middle + down) * 16, 0, 5e-4
    )


def test_a_grid_too_large_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"1,000,000,001 nodes.* GB"):
        ja.price(stock(), butterfly(), 100, method=ja.PDE(nodes=10**9))


def test_a_payoff_that_outgrows_the_domain_is_reported():
    model, claim = ja.Vasicek(b0=0, b1=0, a0=0.25), ja.European(lambda x: jnp.exp(10 * x), 1)
    assert ja.expectation(model, claim, 0, throw=False).status == ja.Status.NOT_CONVERGED


@slow
def test_a_bound_of_zero_counts_as_converged():
    # Without noise the rate cannot reach the strike in time.
    model = ja.Vasicek(b0=(0.05, 0.15), b1=(-1, -0.5), a0=(0, 0.08))
    bounds = ja.expectation(model, ja.Call(0.5, 1), [-0.5, -0.4], method=ja.PDE())
    assert np.all(np.abs(bounds.lower) <= bounds.lower_error + 1e-12)
    assert bounds.lower_error.max() < 1e-6 < 1e-4 < bounds.upper.min()
