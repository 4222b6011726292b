"""Derivatives in a date that legs share, or that is today. No time step carries either."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from jaxaffine import life
from tests.cases import KEY

STOCK = ja.BlackScholes(vol=0.2, rate=0.05)
CRASH = ja.LognormalJumps(intensity=0.5, mean=-0.3, deviation=0.2)
MERTON = ja.BlackScholes(vol=0.15, rate=0.05, jumps=CRASH)
LIFE = life.Life(mortality=ja.CIR(b0=0.001, b1=0.08, a1=1e-4), rate=0.02)
GRID, PATHS = ja.PDE(), ja.MonteCarlo(paths=2**17, steps=8)


def capped(claim):
    return ja.KnockOut(claim, upper=125)


def value(model, claim, state, method=None):
    return ja.price(model, claim, state, method=method, key=KEY).upper


# With jumps, a barrier or an extreme, a simulated tolerance is four deviations over keys.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "wrap", "method", "tolerance"),
    [
        (STOCK, lambda claim: claim, PATHS, 0.08),
        (MERTON, lambda claim: claim, GRID, 1e-3),
        (MERTON, lambda claim: claim, PATHS, 0.5),
        (STOCK, capped, GRID, 3e-3),
        (STOCK, capped, PATHS, 0.3),
        (STOCK, lambda claim: ja.Lookback(claim, "highest"), PATHS, 0.3),
        (STOCK, ja.Asian, PATHS, 0.1),
    ],
    ids=["plain", "jumps-grid", "jumps", "barrier-grid", "barrier", "lookback", "asian"],
)
def test_options_that_share_a_date_each_have_their_own_theta(model, wrap, method, tolerance):
    def together(dates):
        claim = ja.Call(90, dates[0]) - 2 * ja.Call(105, dates[1])
        return value(model, wrap(claim), 100, method)

    def alone(strike):
        def later(date):
            return value(model, wrap(ja.Call(strike, date)), 100)

        return (later(0.502) - later(0.498)) / 0.004

    thetas = jax.grad(together)(jnp.array([0.5, 0.5]))
    np.testing.assert_allclose(thetas, [alone(90), -2 * alone(105)], atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("method", [GRID, ja.MonteCarlo(steps=64)], ids=["grid", "paths"])
def test_streams_keep_their_own_derivatives_in_a_shared_start_and_end(method):
    def legs(dates):
        cover = life.TermInsurance(dates[1], start=dates[0])
        return life.Endowment(dates[2]), 5 * cover, 0.1 * life.Annuity(dates[3], start=dates[4])

    def together(dates):
        first, second, third = legs(dates)
        return value(LIFE, first + second + third, 0.012, method)

    dates = jnp.array([0.0, 10, 10, 20, 10])
    apart = jax.grad(lambda dates: sum(value(LIFE, leg, 0.012) for leg in legs(dates)))(dates)
    np.testing.assert_allclose(jax.grad(together)(dates), apart, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [GRID, ja.MonteCarlo(steps=2)], ids=["grid", "paths"])
def test_an_expiring_option_gains_what_a_jump_would_pay(method):
    def put(date, method=None):
        return value(MERTON, ja.Put(90, date), 100, method)

    worth, theta = jax.value_and_grad(put)(0.0, method)
    assert worth == 0
    np.testing.assert_allclose(theta, put(1e-5) / 1e-5, 1e-3)
