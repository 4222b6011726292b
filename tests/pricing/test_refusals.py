"""What has an answer gets one, and what has none is refused for the right reason."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from reference.oracles import black, cir_yield
from tests.cases import approx

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(("amount", "vol"), [(15.0, 0.005), (15e6, 0.005), (1.0, 0.02)])
def test_a_claim_that_is_sure_to_be_knocked_out_is_worth_zero(amount, vol):
    model = ja.BlackScholes(vol=vol, rate=0.43, dividend=0.07)
    cash = ja.European(lambda s, a, b: a + b * s, 0.19, args=(amount, 0.0))
    result = ja.price(model, ja.KnockOut(cash, lower=0.001, upper=2.37), 2.33)
    assert abs(result.upper) <= result.upper_error < 1e-4 * amount


def test_a_yield_whose_bond_underflows():
    maturities = np.array([0.5, 30, 1e4, 1e7])
    model = ja.CIR(b0=(0.02, 0.03), b1=-0.3, a1=0.01)
    result = ja.yield_curve(model, maturities, 0.03)
    np.testing.assert_allclose(result.upper, cir_yield(0.3, 0.1, 0.1, maturities, 0.03), 1e-12)
    np.testing.assert_allclose(result.lower, cir_yield(0.3, 0.2 / 3, 0.1, maturities, 0.03), 1e-12)


def bond(speed, by_solver=True, **options):
    b0 = (lambda t: 0.05 * speed + 0 * t) if by_solver else 0.05 * speed
    model = ja.CIR(b0=b0, b1=-speed, a1=0.01)
    return ja.price(model, ja.ZeroCouponBond(30.0), 0.03, **options)


@slow
@pytest.mark.parametrize("speed", [500.0, 2e4, 1e7])
def test_a_stiff_equation_is_solved(speed):
    result = bond(speed)
    assert abs(result.upper - bond(speed, by_solver=False).upper) < result.upper_error < 1e-8


@slow
def test_under_jit_a_stiff_equation_names_the_solver_that_solves_it():
    assert jax.jit(lambda x: bond(x, throw=False).status)(500.0) == ja.Status.NOT_CONVERGED
    with pytest.raises(Exception, match=r"stiff.*Riccati\(diffrax.Kvaerno5\(\)\)"):
        jax.jit(bond)(500.0).upper.block_until_ready()
    solved = jax.jit(lambda x: bond(x, method=ja.Riccati(diffrax.Kvaerno5())).upper)(500.0)
    assert solved == approx(np.exp(-30 * cir_yield(500, 0.05, 0.1, 30, 0.03)), abs=1e-9)


@slow
@pytest.mark.parametrize(("b1", "exponent"), [(-0.5, 9), (-0.5, 11), (-500, 11), (-500, 1e6)])
def test_an_explosion_is_not_taken_for_stiffness(b1, exponent):
    model = ja.CIR(b0=0.02, b1=b1, a1=0.2, jumps=ja.ExponentialJumps(intensity=1, mean=0.1))
    with pytest.raises(ValueError, match="moment explodes"):
        ja.expectation(model, ja.ExponentialMoment(exponent, 30), 0.03)


@slow
def test_in_float32_a_heston_call_is_never_zero_by_overflow_and_its_gradient_is_finite():
    def call(p):
        model = ja.Heston.mean_reverting(kappa=0, theta=0, sigma=p[0], rho=p[1], rate=0.02)
        return ja.price(model, ja.Call(1, p[3]), jnp.stack([100, p[2]]), throw=False).upper

    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(call))
        value, slopes = both(jnp.array([0.5, -1, 0, 1]))
        assert float(value) == approx(100 - np.exp(-0.02), rel=1e-6) and np.isfinite(slopes).all()
        assert not both(jnp.array([5, 1, 0.04, 50]))[0] < 99


class Crashing(ja.AbstractModel):
    intensity: float

    def worst_case(self, time, state, price):
        # Only far from where the state starts.
        intensity = jnp.where(state < 70, self.intensity, 0)
        return ja.Dynamics(drift=0.0, covariance=0.04 * state**2, intensity=intensity)


@slow
@pytest.mark.parametrize(
    "wrap",
    [lambda model: model, pytest.param(lambda m: ja.ItoTransform(m, abs, abs), marks=slow)],
    ids=["plain", "wrapped"],
)
def test_an_intensity_without_a_law_of_jumps_is_refused(wrap):
    def put(intensity):
        options = {"method": ja.MonteCarlo(paths=4096, steps=4), "key": jax.random.key(0)}
        return ja.price(wrap(Crashing(intensity)), ja.Put(100, 1), 100, **options).upper

    # At the money and without interest, a put is worth the call.
    assert put(0.0) == approx(black(100, 100, 1, 0.2)["call"], abs=0.1)
    with pytest.raises(ValueError, match="no law for their sizes"):
        put(0.5)
