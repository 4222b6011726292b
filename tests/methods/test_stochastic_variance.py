"""Simulating a price together with its variance, far from Feller's condition."""

import jax
import jax.numpy as jnp
import pytest

import jaxaffine as ja
from reference import oracles
from tests.cases import KEY

slow = pytest.mark.slow
WILD = 0.5, 1.0, -0.9


def heston(kappa, sigma, rho):
    return ja.Heston.mean_reverting(kappa=kappa, theta=0.04, sigma=sigma, rho=rho)


def assert_near(result, exact, largest_error):
    assert abs(result.upper - exact) < 3 * result.upper_error < 3 * largest_error


def quantlib_call(terms, strike, years):
    kappa, sigma, rho = terms
    model = oracles.heston(100, 0.04, kappa, 0.04, sigma, rho)
    return oracles.european(
        strike, 365 * years, oracles.ql.AnalyticHestonEngine(model, 1e-10, 10**6)
    )


@slow
@pytest.mark.parametrize(
    ("terms", "strike", "maturity", "largest_error"),
    [(WILD, 100, 10, 0.06), (WILD, 140, 10, 0.02), ((2.0, 0.5, -0.7), 100, 1, 0.01)],
)
def test_calls(terms, strike, maturity, largest_error):
    claim, method = ja.Call(strike, maturity), ja.MonteCarlo()
    result = ja.price(heston(*terms), claim, [100, 0.04], method=method, key=KEY)
    assert_near(result, quantlib_call(terms, strike, maturity), largest_error)


@slow
def test_an_asian_call():
    # From Andersen's quadratic-exponential scheme in Numba, with 400 steps, a million paths and the
    # average as a control variate. Its standard error is 0.003.
    result = ja.price(heston(1.5, 0.8, -0.8), ja.Asian(ja.Call(110, 3)), [100, 0.04], key=KEY)
    assert_near(result, 1.723, 0.02)


class VarianceFirst(ja.AbstractModel):
    """Heston's model as a user might write it, with no word on where its factors live."""

    state_shape = (2,)

    def worst_case(self, time, state, price):
        variance, spot = state
        shape = jnp.array([[1.0, -0.9 * spot], [-0.9 * spot, spot**2]])
        return ja.Dynamics(jnp.array([0.02 - 0.5 * variance, 0.0]), variance * shape)


@slow
def test_a_users_own_model_of_that_structure():
    claim, method = ja.Call(140, 10, asset=1), ja.MonteCarlo(control=ja.PDE(nodes=20, steps=8))
    result = ja.price(VarianceFirst(), claim, [0.04, 100], method=method, key=KEY)
    assert_near(result, quantlib_call(WILD, 140, 10), 0.02)


@slow
def test_the_derivative_in_the_correlation_is_the_transforms():
    def slope(method):
        def call(rho):
            problem = heston(2.0, 0.4, rho), ja.Call(105, 1), [100, 0.04]
            return ja.price(*problem, method=method, key=KEY).upper

        return float(jax.jacfwd(call)(-0.7))

    assert slope(ja.MonteCarlo()) == pytest.approx(slope(None), rel=0.05)


@slow
def test_simulated_prices_keep_their_mean():
    paths = ja.simulate(heston(*WILD), [100, 0.04], 10, key=KEY, paths=8192, steps=40)
    final = paths.states[:, -1, 0]
    assert abs(final.mean() - 100) < 2
    assert abs(jnp.maximum(final - 140, 0).mean() - quantlib_call(WILD, 140, 10)) < 0.15


@slow
def test_the_error_takes_in_the_bias_of_long_steps_and_a_large_one_is_refused():
    def call(steps):
        problem = heston(*WILD), ja.Call(100, 10), [100, 0.04]
        return ja.price(*problem, method=ja.MonteCarlo(steps=steps), key=KEY)

    coarse = call(32)
    assert 0.1 < abs(coarse.upper - quantlib_call(WILD, 100, 10)) < coarse.upper_error
    with pytest.raises(ValueError, match="time steps are too long"):
        call(8)


@slow
def test_default_steps_follow_the_mean_reversion_under_jit():
    @jax.jit
    def bond(kappa):
        problem = ja.CIR.mean_reverting(kappa=kappa, theta=0.04, sigma=0.5), ja.ZeroCouponBond(30)
        return ja.price(*problem, 0.1, method=ja.MonteCarlo(paths=2**12), key=KEY), ja.price(
            *problem, 0.1
        )

    # The faster one has 240 times of mean reversion, which 64 steps could not follow.
    for kappa in (0.1, 8.0):
        simulated, exact = bond(kappa)
        assert_near(simulated, exact.upper, 5e-3)


@slow
def test_the_error_of_an_average_takes_in_the_trapezoid_rule():
    problem = ja.BlackScholes(vol=0.3), ja.Asian(ja.Call(100, 1)), 100
    coarse, fine = (ja.price(*problem, method=ja.MonteCarlo(steps=n), key=KEY) for n in (4, 64))
    assert 0.04 < abs(coarse.upper - fine.upper) < 1.5 * coarse.upper_error < 0.15
