"""Models written with public names only, against values that share no code with the library."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad, solve_ivp

import jaxaffine as ja
from jaxaffine import extend, life
from reference import oracles

KOU = {"intensity": 1.0, "up": 0.4, "rise": 0.1, "fall": 0.2}
RATE = 0.05


class KouJumps(extend.AbstractJumps):
    """The log of a jump is exponential: upwards with the chance `up`, and else downwards."""

    intensity: float
    up: float
    rise: float
    fall: float
    factor = None
    multiplicative = True

    @property
    def mean(self):
        return self.up * self.rise - (1 - self.up) * self.fall

    def quantile(self, probability):
        below = self.fall * jnp.log(probability / (1 - self.up))
        above = -self.rise * jnp.log((1 - probability) / self.up)
        return jnp.where(probability < 1 - self.up, below, above)

    def transform(self, exponent):
        return self.up / (1 - self.rise * exponent) + (1 - self.up) / (1 + self.fall * exponent)

    def excess(self, level, strike):
        ratio = strike / level
        call = self.up * self.rise / (1 - self.rise) * jnp.maximum(ratio, 1) ** (1 - 1 / self.rise)
        put = (
            (1 - self.up)
            * self.fall
            / (1 + self.fall)
            * jnp.minimum(ratio, 1) ** (1 + 1 / self.fall)
        )
        return level * jnp.where(ratio > 1, call, put + self.transform(1.0) - ratio)


class Kou(ja.AbstractModel):
    vol: ja.Interval
    jumps: KouJumps
    support = ("positive",)

    def worst_case(self, time, state, price):
        growth = RATE - self.jumps.intensity * (self.jumps.transform(1.0) - 1)
        variance = (self.vol.extreme(price.gamma) * state) ** 2
        return ja.Dynamics(growth * state, variance, RATE, intensity=self.jumps.intensity)

    def structure(self):
        return extend.Structure(
            jumps=self.jumps,
            is_affine=True,
            is_lognormal=True,
            in_time="constant",
            has_corner=lambda shape, discounted: shape.curvature != 0,
        )


def kou_call(vol, spot, strike, maturity, intensity, up, rise, fall):
    """Lewis's integral over the characteristic function."""

    def exponent(z):
        return vol**2 * z**2 / 2 + intensity * (up / (1 - rise * z) + (1 - up) / (1 + fall * z) - 1)

    def integrand(u):
        z = 0.5 + 1j * u
        logs = maturity * (exponent(z) + z * (RATE - exponent(1))) + z * np.log(spot / strike)
        return np.exp(logs).real / (u**2 + 0.25)

    return spot - strike * np.exp(-RATE * maturity) / np.pi * quad(integrand, 0, 200, limit=400)[0]


@pytest.mark.slow
def test_a_model_with_jumps_of_its_own_law():
    model, call = Kou(ja.Interval(0.12, 0.2), KouJumps(**KOU)), ja.Call(105, 0.75)
    # A call is convex, so the ends of the interval give its bounds.
    exact = [kou_call(vol, 100, 105, 0.75, **KOU) for vol in (0.12, 0.2)]
    on_grid = ja.price(model, call, 100)
    np.testing.assert_allclose([on_grid.lower, on_grid.upper], exact, 2e-4)
    method = ja.MonteCarlo(paths=2**14, steps=16)
    simulated = ja.price(model, call, 100, method=method, key=jax.random.key(0))
    assert abs(simulated.lower - exact[0]) < 4 * simulated.lower_error < 0.4
    assert abs(simulated.upper - exact[1]) < 4 * simulated.upper_error < 0.4
    with pytest.raises(ValueError, match="only lognormal jumps"):
        ja.price(model, call, 100, method=ja.Riccati())


def test_a_law_of_ones_own_sums_its_sizes():
    law, keys = KouJumps(**KOU), jax.random.split(jax.random.key(0), 20_000)
    totals = jax.vmap(law.total, (0, None))(keys, jnp.array(3.0))
    square = 2 * (0.4 * 0.1**2 + 0.6 * 0.2**2)
    np.testing.assert_allclose(
        [totals.mean(), totals.var()], [3 * law.mean, 3 * (square - law.mean**2)], 0.05
    )


class SpreadRate(ja.AbstractModel):
    """The rate is `0.01 + 2 X`, for a square-root factor X whose inflow swings with the seasons."""

    inflow: ja.Interval
    swing: float = 0.0
    floor: float = 0.0
    support = ("nonnegative",)

    def worst_case(self, time, state, price):
        inflow = self.inflow.extreme(price.delta) * (1 + self.swing * jnp.sin(2 * jnp.pi * time))
        return ja.Dynamics(inflow - 0.4 * state, self.floor + 0.01 * state, 0.01 + 2 * state)

    def structure(self):
        def has_corner(shape, discounted):
            return shape.slope < 0 and shape.nonnegative

        return extend.Structure(is_affine=True, has_corner=has_corner)


class SteadySpreadRate(SpreadRate):
    def structure(self):
        return dataclasses.replace(super().structure(), in_time="constant")


def spread_bond(inflow, swing, maturity, state):
    def field(left, pair):
        season = 1 + swing * np.sin(2 * np.pi * (maturity - left))
        return inflow * season * pair[1] - 0.01, -0.4 * pair[1] + 0.005 * pair[1] ** 2 - 2

    phi, psi = solve_ivp(field, (0, maturity), [0, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return np.exp(phi + psi * state)


@pytest.mark.parametrize(("kind", "swing"), [(SteadySpreadRate, 0.0), (SpreadRate, 0.8)])
def test_an_affine_model_takes_the_riccati_path(kind, swing):
    model, bond = kind(ja.Interval(0.004, 0.008), swing), ja.ZeroCouponBond(7.3)
    exact = [spread_bond(inflow, swing, 7.3, 0.015) for inflow in (0.008, 0.004)]
    # No method is named, and no grid comes this close.
    bounds = ja.price(model, bond, 0.015)
    np.testing.assert_allclose([bounds.lower, bounds.upper], exact, 1e-9)
    assert bounds.upper_error < 1e-8


def test_a_false_promise_of_affine_coefficients_is_caught():
    class Bent(SteadySpreadRate):
        def worst_case(self, time, state, price):
            return dataclasses.replace(super().worst_case(time, state, price), rate=state**2)

    inflow = ja.Interval(0.004, 0.008)
    for model in (Bent(inflow), SteadySpreadRate(inflow, floor=1e-4)):
        with pytest.raises(ValueError, match="says is_affine"):
            ja.price(model, ja.ZeroCouponBond(5), 0.015)


def test_riccati_refuses_an_affine_model_of_two_factors():
    class TwoRates(ja.AbstractModel):
        state_shape, support = (2,), ("real", "real")

        def worst_case(self, time, state, price):
            return ja.Dynamics(-state, 1e-4 * jnp.eye(2), state.sum())

        def structure(self):
            return extend.Structure(is_known=True, is_affine=True)

    with pytest.raises(ValueError, match="a price and then a factor"):
        ja.price(TwoRates(), ja.ZeroCouponBond(5), [0.01, 0.02], method=ja.Riccati())


def affine(dynamics, kinds, **promises):
    """A model of this worst case, which says that it is affine."""

    class Model(ja.AbstractModel):
        state_shape = () if len(kinds) == 1 else (len(kinds),)
        support = kinds

        def worst_case(self, time, state, price):
            return dynamics(state, price)

        def structure(self):
            return extend.Structure(**{"is_affine": True, "in_time": "constant"} | promises)

    return Model()


def test_a_corner_has_the_sign_of_the_value():
    def dynamics(x, price):
        spread = ja.Interval(0.01, 0.05).extreme(-price.value)
        return ja.Dynamics(0.01 - 0.5 * x, 0.01 * x, rate=x + spread)

    model = affine(dynamics, ("nonnegative",), has_corner=lambda shape, _: shape.nonnegative)
    for claim, exponent in (ja.ZeroCouponBond(5), 0.0), (ja.ExponentialMoment(1.0, 5), 1.0):
        got = ja.price(model, claim, 0.01, method=ja.Riccati())
        plain = oracles.affine_moment(0.01, -0.5, 0, 0.01, exponent, 1, 5, 0.01)
        np.testing.assert_allclose([got.lower, got.upper], plain * np.exp([-0.25, -0.05]), 1e-7)


@pytest.mark.slow
def test_a_corner_that_leaves_a_tie_is_refused():
    def heston(vega):
        def dynamics(x, price):
            inflow, cross = ja.Interval(0.04, 0.16).extreme(vega(price)), -0.15 * x[0] * x[1]
            covariance = jnp.array([[x[1] * x[0] ** 2, cross], [cross, 0.09 * x[1]]])
            return ja.Dynamics(jnp.array([0, inflow - 2 * x[1]]), covariance)

        support = "positive", "nonnegative"
        return affine(dynamics, support, has_corner=lambda shape, _: shape.curvature > 0)

    call, state = ja.Call(100, 1, asset=0), [100, 0.04]
    with pytest.raises(ValueError, match="a sign that the claim's shape does not give"):
        ja.price(heston(lambda price: price.delta[1]), call, state)
    untied = heston(lambda own: jnp.where(own.delta[1] == 0, own.gamma[0, 0], own.delta[1]))
    got = ja.price(untied, call, state)
    want = [
        oracles.european(
            100, 365, ql.AnalyticHestonEngine(oracles.heston(100, 0.04, 2, theta, 0.3, -0.5))
        )
        for theta in (0.02, 0.08)
    ]
    np.testing.assert_allclose([got.lower, got.upper], want, rtol=1e-6)


@pytest.mark.slow
def test_jumps_that_may_go_down_have_no_corner():
    jumps = ja.NormalJumps(intensity=(0.5, 1.5), mean=-0.005, deviation=1e-4)

    def dynamics(x, price):
        intensity = ja.Interval(0.5, 1.5).extreme(price.jumps.mean)
        return ja.Dynamics(0.01 - 0.3 * x, 1e-4, rate=x, intensity=intensity)

    model = affine(dynamics, ("real",), jumps=jumps, has_corner=lambda shape, _: shape.slope < 0)
    got = ja.price(model, ja.ZeroCouponBond(5), 0.03)

    def bond(intensity):
        def jump(psi):
            return intensity * np.expm1(-0.005 * psi + (1e-4 * psi) ** 2 / 2)

        return oracles.affine_moment(0.01, -0.3, 1e-4, 0, 0, 1, 5, 0.03, jump)

    np.testing.assert_allclose([got.lower, got.upper], [bond(0.5), bond(1.5)], rtol=1e-5)


def test_riccati_refuses_a_penalty():
    def dynamics(x, price):
        tilt = 0.05 * price.delta
        return ja.Dynamics(tilt, 0.04, penalty=tilt**2 / 0.1)

    with pytest.raises(ValueError, match="has a penalty. Use method=PDE"):
        ja.price(affine(dynamics, ("real",)), ja.ExponentialMoment(1, 1), 0, method=ja.Riccati())


@pytest.mark.parametrize(
    ("support", "promises", "message"),
    [
        (("postive",), {}, "support must be a tuple"),
        (("real",), {"in_time": "const"}, "in_time"),
        (("real",), {"has_corner": True}, "has_corner must be a function"),
    ],
)
def test_a_slip_in_the_structure_is_named(support, promises, message):
    model = affine(lambda x, price: ja.Dynamics(0.0, 0.04), support, **promises)
    with pytest.raises((TypeError, ValueError), match=message):
        ja.price(model, ja.ZeroCouponBond(1), 1.0)


@pytest.mark.slow
def test_a_life_keeps_the_hazard_of_its_market():
    def dynamics(x, price):
        return ja.Dynamics(0.02 * x, 0.04 * x**2, rate=0.02, hazard=0.05)

    market = affine(dynamics, ("positive",))
    model = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0), market=market)
    got = ja.price(model, ja.Call(100, 1), [100, 0.01])
    want = oracles.black(100, 100, 1, 0.2, 0.02)["call"] * np.exp(-0.06)
    np.testing.assert_allclose(got.upper, want, rtol=1e-3)


def test_a_life_refuses_any_shifted_mortality():
    own = affine(lambda x, price: ja.Dynamics(0.01, 0.01 * x, rate=x), ("nonnegative",))
    with pytest.raises(TypeError, match="goes in table="):
        life.Life(mortality=ja.Shifted(own, 0.05))


def test_a_simulation_counts_the_jumps_that_worst_case_returns():
    jumps = ja.ExponentialJumps(intensity=1.0, mean=1e-4)
    model = affine(lambda x, _: ja.Dynamics(-x, 1e-4, intensity=1e4 * x), ("real",), jumps=jumps)
    with pytest.raises(ValueError, match="too long for so many jumps"):
        ja.simulate(model, 0.05, 5, key=jax.random.key(0), paths=2)
