import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import ncx2, norm

import jaxaffine as ja
from reference import oracles
from tests.cases import CIR_BOX, approx, assert_bounds, both, differences, operations


@pytest.mark.parametrize(
    ("kind", "parameters", "maturity", "state"),
    [
        (ja.CIR, CIR_BOX, 5, 0.03),
        (ja.Vasicek, {"b0": (0.005, 0.015), "b1": -0.3, "a0": (5e-5, 4e-4)}, 10, -0.005),
        (ja.Vasicek, {"b0": 3e-10, "b1": -1e-8, "a0": 1e-4}, 10, 0.05),
        (ja.CIR, {"b0": 0.01, "b1": -0.1, "a1": 0.25}, 5, 0.05),
    ],
)
def test_bond_reference_values(kind, parameters, maturity, state):
    bounds = ja.price(kind(**parameters), ja.ZeroCouponBond(maturity), state)
    assert_bounds(bounds, *oracles.bond_bounds(maturity, state, **parameters), 1e-11)


@pytest.mark.parametrize("b1", [0, 1e-12, -1e-7, 0.03, -0.031, 0.11, -3])
@pytest.mark.parametrize("variance", [0, 1e-14, 1e-7, 9e-4, 0.3])
def test_closed_forms_hold_as_coefficients_vanish(b1, variance):
    for exponent in (0.0, -2.0):
        claim, terms = ja.ExponentialMoment(exponent, 10), (exponent, 1, 10, 0.02)
        cir = ja.price(ja.CIR(b0=0.002, b1=b1, a1=variance), claim, 0.02)
        assert cir.upper == approx(oracles.affine_moment(0.002, b1, 0, variance, *terms), rel=1e-10)
        gauss = ja.price(ja.Vasicek(b0=0.002, b1=b1, a0=variance / 100), claim, 0.02)
        assert gauss.upper == approx(
            oracles.affine_moment(0.002, b1, variance / 100, 0, *terms), 1e-10
        )


@pytest.mark.parametrize(
    "point", [[0.02, -0.5, 0.01, 0.03, 5], [0, 0, 0, 0.03, 5], [0.01, 0.1, 0, 0, 0]]
)
def test_gradients_match_an_ode_solver(point):
    def bond(p):
        return ja.price(ja.CIR(b0=p[0], b1=p[1], a1=p[2]), ja.ZeroCouponBond(p[4]), p[3]).upper

    expected = differences(
        lambda p: oracles.affine_moment(p[0], p[1], 0, p[2], 0, 1, p[4], p[3]), point
    )
    for transform in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(transform(bond)(jnp.array(point, float)), expected, 1e-5, 1e-7)


@pytest.mark.parametrize(
    "solver",
    [diffrax.Tsit5(), diffrax.Euler(), pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow)],
    ids=lambda solver: type(solver).__name__,
)
def test_any_solver_gives_the_curve_within_its_error(solver):
    problem = ja.CIR(**CIR_BOX), ja.ZeroCouponBond([0, 0.5, 5, 30]), 0.03
    solved, exact = ja.price(*problem, method=ja.Riccati(solver)), ja.price(*problem)
    errors = np.stack([solved.lower_error, solved.upper_error])
    assert np.all(np.abs(both(solved) - both(exact)) <= errors)
    assert errors.max() < (1e-3 if isinstance(solver, diffrax.Euler) else 1e-8)


@pytest.mark.slow
def test_the_solver_differentiates_in_both_modes():
    def bonds(p, method):
        model = ja.CIR(b0=(p[0], 0.025), b1=(-0.6, p[1]), a1=p[2])
        return both(ja.price(model, ja.ZeroCouponBond(p[3]), p[4], method=method))

    point = jnp.array([0.015, -0.4, 0.01, 5.0, 0.03])
    for transform in (jax.jacfwd, jax.jacrev):
        slopes = transform(bonds)(point, ja.Riccati(diffrax.Tsit5()))
        np.testing.assert_allclose(slopes, jax.jacfwd(bonds)(point, None), 1e-6, 1e-9)


@pytest.mark.parametrize("method", [None, ja.Riccati(diffrax.Tsit5())], ids=["closed", "solver"])
def test_an_explosion_is_reported_and_spares_earlier_dates(method):
    # With no drift, psi = u / (1 - a1 u t / 2) explodes at t = 2.
    problem = ja.CIR(b0=0, b1=0, a1=0.25), ja.ExponentialMoment(4, [1, 1.9, 2.1, 9]), 0.01
    moments = ja.expectation(*problem, method=method, throw=False)
    np.testing.assert_allclose(moments.upper, np.exp([0.08, 0.8, np.nan, np.nan]), 1e-7)
    assert moments.status.tolist() == [0, 0, ja.Status.NOT_FINITE, ja.Status.NOT_FINITE]
    with pytest.raises(ValueError, match="explodes"):
        ja.expectation(*problem, method=method)


def test_a_moment_takes_the_corner_of_its_sign():
    moments = ja.expectation(ja.CIR(**CIR_BOX), ja.ExponentialMoment([3, -3], 2), 0.03)
    high, low = (0.025, -0.4), (0.015, -0.6)
    for index, (u, up, down) in enumerate([(3, high, low), (-3, low, high)]):
        assert moments.upper[index] == approx(
            oracles.affine_moment(*up, 0, 0.01, u, 0, 2, 0.03), 1e-10
        )
        assert moments.lower[index] == approx(
            oracles.affine_moment(*down, 0, 0.004, u, 0, 2, 0.03), 1e-10
        )


def test_jumps_enter_the_transform():
    jumps = ja.ExponentialJumps(intensity=(0.2, 1.0), mean=0.01)
    bounds = ja.price(ja.CIR(**CIR_BOX, jumps=jumps), ja.ZeroCouponBond(5), 0.03)
    corners = (0.025, -0.4, 0, 0.004, 1.0), (0.015, -0.6, 0, 0.01, 0.2)
    expected = [
        oracles.affine_moment(
            *c[:4], 0, 1, 5, 0.03, lambda psi, c=c: c[4] * (1 / (1 - 0.01 * psi) - 1)
        )
        for c in corners
    ]
    assert_bounds(bounds, *expected, 1e-9)


def test_parameters_may_depend_on_time():
    # A Gaussian rate with no mean reversion: the log bond is a polynomial in the maturity.
    model = ja.Vasicek(b0=lambda t: (0.0, 0.002 * t), b1=0, a0=ja.Piecewise([1.0], [3e-4, 0.0]))
    base = -0.03 * 4 + 3e-4 * (4**3 - 3**3) / 6
    bounds = ja.price(model, ja.ZeroCouponBond(4), 0.03)
    assert_bounds(bounds, np.exp(base - 0.002 * 4**3 / 6), np.exp(base), 1e-9)
    stepwise = ja.Vasicek(b0=0, b1=0, a0=ja.Piecewise([1.0, 9.0], [3e-4, 0.0, 1.0]))
    assert ja.price(stepwise, ja.ZeroCouponBond(4), 0.03).upper == approx(np.exp(base))


@pytest.mark.slow
@pytest.mark.parametrize(("b0", "a1"), [(0.02, 0.01), (0.001, 0.2)], ids=["feller", "no feller"])
def test_options_on_cir_follow_the_noncentral_chi_square(b0, a1):
    strikes, scale = np.array([0.002, 0.02, 0.035, 0.09]), a1 * (1 - np.exp(-0.5)) / 2
    law = ncx2(4 * b0 / a1, 0.03 * np.exp(-0.5) / scale, scale=scale)
    model = ja.CIR(b0=b0, b1=-0.5, a1=a1)
    calls = [law.expect(lambda x, k=k: x - k, lb=k, epsabs=1e-13) for k in strikes]
    np.testing.assert_allclose(
        ja.expectation(model, ja.Call(strikes, 1), 0.03).upper, calls, 0, 1e-9
    )
    digitals = ja.expectation(model, ja.Digital(strikes, 1), 0.03).upper
    np.testing.assert_allclose(digitals, law.sf(strikes), 0, 1e-8)


def test_options_on_vasicek_follow_bachelier():
    strikes, deviation = np.array([-0.5, 0.0, 0.031, 0.06]), 0.01 * np.sqrt(2)
    puts = ja.expectation(ja.Vasicek(b0=(0, 0.01), b1=0, a0=(0, 1e-4)), ja.Put(strikes, 2), 0.03)
    score = (strikes - 0.03) / deviation
    upper = deviation * (score * norm.cdf(score) + norm.pdf(score))
    assert_bounds(puts, np.maximum(strikes - 0.05, 0), upper, 1e-11)


def test_a_call_on_cir_with_no_lower_variance():
    model = ja.CIR(b0=(0.05, 0.15), b1=(-1.0, -0.5), a1=(0.0, 0.2))
    # At the high corner the state is a noncentral chi-square. At the low one it only falls.
    scale = 0.2 * -np.expm1(-0.5) / (4 * 0.5)
    law = ncx2(4 * 0.15 / 0.2, 0.5 * np.exp(-0.5) / scale, scale=scale)
    upper = law.expect(lambda x: x - 0.5, lb=0.5, epsabs=1e-13)
    assert_bounds(ja.expectation(model, ja.Call(0.5, 1.0), 0.5), 0, upper, 1e-9)


def test_bond_options_match_quantlib():
    strikes = np.array([0.8, 0.86, 0.9])
    for kind, peer in (
        (ja.Vasicek, ql.Vasicek(0.03, 0.3, 0.04, 0.05)),
        (ja.CIR, ql.CoxIngersollRoss(0.03, 0.04, 0.3, 0.05)),
    ):
        model = kind.mean_reverting(kappa=0.3, theta=0.04, sigma=0.05)
        puts = [peer.discountBondOption(ql.Option.Put, strike, 1, 5) for strike in strikes]
        np.testing.assert_allclose(
            ja.price(model, ja.BondPut(strikes, 1, 5), 0.03).upper, puts, 0, 1e-9
        )


@pytest.mark.slow
def test_a_cap_less_a_floor_is_a_swap():
    model, dates = ja.CIR(b0=0.02, b1=-0.5, a1=0.01), [0, 0.5, 1, 2]
    bonds = ja.price(model, ja.ZeroCouponBond(dates), 0.03).upper
    swap = 1 - bonds[-1] - 0.033 * np.diff(dates) @ bonds[1:]
    both_legs = ja.price(model, ja.Cap(0.033, dates) - ja.Floor(0.033, dates), 0.03)
    assert both_legs.upper == approx(float(swap), abs=1e-12)


def test_merton_reference_values():
    jumps = ja.LognormalJumps(intensity=0.1, mean=-0.9, deviation=0.45)
    model = ja.BlackScholes(vol=0.15, rate=0.05, jumps=jumps)
    call = oracles.merton_call(100, 100, 0.25, 0.15, 0.05, 0.1, -0.9, 0.45)
    put = call + 100 * np.expm1(-0.05 * 0.25)
    assert ja.price(model, ja.Put(100, 0.25), 100).upper == approx(put, abs=1e-8)
    assert ja.price(model, ja.Call(100, 0.25), 100).upper == approx(call, abs=1e-8)


def test_a_volatility_that_depends_on_time_enters_through_its_mean_square():
    model = ja.BlackScholes(
        vol=lambda t: (0.1, 0.2 + 0.1 * t), rate=ja.Piecewise([1], [0.01, 0.03])
    )
    vols = 0.1, np.sqrt((0.4**3 - 0.2**3) / 0.6)
    expected = (oracles.black(100, 105, 2, vol, 0.02)["call"] for vol in vols)
    assert_bounds(ja.price(model, ja.Call(105, 2), 100), *expected, 1e-10)


@pytest.mark.parametrize(
    ("terms", "strike", "maturity", "variance", "expected", "tolerance"),
    [
        # Lewis's values, as quoted by QuantLib's tests and by PyFENG's benchmarks.
        ((4, 0.25, 1, -0.5, 0.01, 0.02), 100, 1, 0.04, 16.070154917, 1e-9),
        ((4, 0.25, 1, -0.5, 0.01, 0.02), 100, 0.01, 0.01, 0.467782671513, 1e-9),
        # Kahl and Jäckel's, as quoted by QuantLib's tests.
        ((1, 0.16, 2, -0.8, 0, 0), 200, 10, 0.16, 4.95212, 1e-5),
    ],
)
def test_published_heston_prices(terms, strike, maturity, variance, expected, tolerance):
    names = "kappa", "theta", "sigma", "rho", "rate", "dividend"
    model = ja.Heston.mean_reverting(**dict(zip(names, terms, strict=True)))
    price = ja.price(model, ja.Call(strike, maturity), [100, variance]).upper
    assert price == approx(expected, abs=tolerance)


STRIKES, DAYS = (
    np.array([20, 60, 90, 99, 100, 103, 120, 180, 400]),
    np.array([1, 7, 90, 730, 10950]),
)


def surface(kappa, theta, sigma, rho, variance):
    model = ja.Heston.mean_reverting(kappa=kappa, theta=theta, sigma=sigma, rho=rho, rate=0.02)
    return ja.price(model, ja.Call(STRIKES, DAYS[:, None] / 365), [100, variance])


@pytest.mark.parametrize("seed", range(12))
def test_heston_surfaces_match_quantlib(seed):
    draw = np.random.default_rng(seed).uniform
    kappa, theta, sigma, variance = np.exp(
        draw(np.log([0.1, 0.01, 0.02, 0.003]), np.log([8, 0.3, 2, 0.4]))
    )
    rho = draw(-0.95, 0.7)
    model = oracles.heston(100, variance, kappa, theta, sigma, rho, 0.02)

    def peer(strike, days):
        try:
            return oracles.european(strike, days, ql.AnalyticHestonEngine(model, 1e-12, 10**5))
        except RuntimeError:
            # The adaptive rule gives up far from the money, where this one is at its best.
            return oracles.european(strike, days, ql.ExponentialFittingHestonEngine(model))

    expected = [[peer(float(strike), days) for strike in STRIKES] for days in DAYS]
    np.testing.assert_allclose(surface(kappa, theta, sigma, rho, variance).upper, expected, 0, 1e-6)


@pytest.mark.parametrize("sigma", [0, 1e-9])
def test_heston_without_volatility_of_variance_is_black_scholes(sigma):
    years = DAYS[:, None] / 365
    mean = 0.04 + 0.05 * -np.expm1(-2 * years) / (2 * years)
    expected = oracles.black(100, STRIKES, years, np.sqrt(mean), 0.02)["call"]
    np.testing.assert_allclose(surface(2, 0.04, sigma, -0.5, 0.09).upper, expected, 0, 1e-6)


def test_strikes_share_the_transform():
    def complex_numbers(count):
        model, calls = ja.Heston(b0=0.08, b1=-2, a1=0.25, rho=-0.7), ja.Call(np.ones(count), 1)
        traced = operations(lambda: ja.price(model, calls, [1, 0.04], throw=False))
        made = [variable.aval for each in traced for variable in each.outvars]
        return sum(x.size for x in made if jnp.issubdtype(x.dtype, jnp.complexfloating))

    assert complex_numbers(50) == complex_numbers(2) > 0
