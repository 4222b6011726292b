"""Everything is ordinary JAX."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from reference import oracles
from tests.cases import CIR_BOX, KEY, approx, both, butterfly, compilations, differences, market

slow = pytest.mark.slow
SMALL = ja.PDE(nodes=160, steps=48)
FEW = ja.MonteCarlo(paths=4096, steps=8)


def stock(vol):
    return ja.BlackScholes(vol=(0.15, vol), rate=0.03)


def cir(a1):
    return ja.CIR(**{**CIR_BOX, "a1": (0.004, a1 / 10)})


def backtested(x):
    paths = ja.simulate(ja.BlackScholes(vol=0.2), 100, 1, key=KEY, paths=8, steps=8, throw=False)
    return ja.backtest(stock(x), ja.Call(100, 1), paths, method=SMALL, throw=False).price[0]


# Functions of one number near 0.25, and the relative accuracy to expect of them in float32.
FUNCTIONS = {
    "bond": (lambda x: ja.price(cir(x), ja.ZeroCouponBond(5), 0.03, throw=False).upper, 1e-6),
    "yields": (lambda x: ja.yield_curve(cir(x), 5, 0.03, throw=False).lower, 1e-5),
    "greeks": (lambda x: ja.greeks(stock(x), ja.Call(100, 1), 100, throw=False).upper.gamma, 1e-5),
    "implied": (lambda x: ja.implied_vol(40 * x, ja.Put(100, 1), 100, throw=False).vol, 1e-5),
    "paths": (
        lambda x: ja.worst_case_paths(
            stock(x), ja.Call(1, 1), 1, key=KEY, throw=False
        ).states.mean(),
        1e-5,
    ),
    "simulation": (
        lambda x: (
            ja.price(
                stock(x), ja.Asian(ja.Call(100, 1)), 100, method=FEW, key=KEY, throw=False
            ).upper
        ),
        3e-3,
    ),
    "fourier": (
        lambda x: (
            ja.price(
                ja.Heston(b0=0.08, b1=-2, a1=x, rho=-0.7), ja.Call(100, 1), [100, 0.04], throw=False
            ).upper
        ),
        1e-5,
    ),
    "expectation": (
        lambda x: ja.expectation(cir(x), ja.Put(0.03, 1), 0.03, throw=False).upper,
        1e-5,
    ),
    "grid": (lambda x: ja.price(stock(x), butterfly(), 100, method=SMALL, throw=False).upper, 2e-4),
    "hedge": (
        lambda x: ja.hedge(
            market(k=2 * x), ja.Call(100, 1, asset=1), [100, 100], throw=False
        ).total[0],
        1e-3,
    ),
    "solver": (
        lambda x: (
            ja.price(
                ja.CIR(b0=lambda t: 0.02 + 0.001 * t, b1=-x, a1=0.01),
                ja.ZeroCouponBond(5),
                0.03,
                throw=False,
            ).upper
        ),
        1e-5,
    ),
    "solution": (
        lambda x: (
            ja.solve(stock(x), butterfly(), 100, method=SMALL, throw=False).lower.at(0.1, 99).value
        ),
        2e-4,
    ),
    "backtest": (backtested, 2e-4),
}


def names(quick):
    return [pytest.param(name, marks=() if name in quick else slow) for name in FUNCTIONS]


@pytest.mark.slow
@pytest.mark.parametrize("name", names({"bond", "yields", "greeks", "implied", "paths"}))
def test_jit_vmap_grad_and_jacfwd(name):
    function = FUNCTIONS[name][0]
    down, up = jax.jit(jax.vmap(function))(jnp.array([0.248, 0.252]))
    for transform in (jax.grad, jax.jacfwd):
        assert jax.jit(transform(function))(0.25) == approx((up - down) / 0.004, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", names({"bond", "implied", "simulation", "fourier", "grid"}))
def test_float32(name):
    function, tolerance = FUNCTIONS[name]
    with jax.enable_x64(False):
        single = function(0.25)
        assert single.dtype == jnp.float32
    assert float(single) == approx(function(0.25), rel=tolerance)


@pytest.mark.parametrize("name", names({"bond", "implied"}))
def test_values_and_derivatives_trace_under_strict_promotion(name):
    function = jax.vmap(jax.value_and_grad(FUNCTIONS[name][0]))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(function, jnp.ones(2))[1].shape == (2,)


@slow
@pytest.mark.parametrize("years", [3, 10])
def test_a_call_goes_on_rising_where_jumps_leave_the_grid(years):
    jumps = ja.LognormalJumps(intensity=1.0, mean=0.0, deviation=1.0)
    model = ja.BlackScholes(vol=0.2, rate=0.02, jumps=jumps)
    got = ja.price(model, ja.Call(105, years), 100, method=ja.PDE())
    want = oracles.merton_call(100, 105, years, 0.2, 0.02, 1.0, 0.0, 1.0)
    assert abs(got.upper - want) < got.upper_error < 2e-4 * want


@slow
def test_jumps_on_a_float32_grid_lose_no_probability():
    def put(method):
        jumps = ja.LognormalJumps(intensity=0.6, mean=-0.2, deviation=0.2)
        model = ja.BlackScholes(vol=0.2, rate=0.05, jumps=jumps)
        return float(ja.price(model, ja.Put(100, 1), 100, method=method).upper)

    with jax.enable_x64(False):
        single = put(ja.PDE(nodes=640))
    assert single == approx(put(ja.Riccati()), rel=1e-4)


@slow
@pytest.mark.parametrize("name", names({"bond", "simulation", "grid"}))
def test_values_and_gradients_lower_for_cuda_without_a_host_callback(name):
    function = jax.jit(jax.value_and_grad(FUNCTIONS[name][0]))
    module = jax.export.export(function, platforms=["cuda"])(0.25).mlir_module()
    assert not re.search(r"custom_call @\S*callback", module)


def test_new_numbers_do_not_recompile_and_closures_are_never_stale():
    def price(vol, strike, state):
        claim = ja.European(lambda s: jnp.maximum(s - strike, 0), 1, curvature="convex")
        return ja.price(stock(vol), claim, state, method=FEW, key=KEY).upper

    price(0.25, 100.0, 100.0)
    with compilations() as seen:
        value = price(0.3, 90.0, 101)
    assert not seen
    assert value == approx(oracles.black(101, 90, 1, 0.3, 0.03)["call"], rel=3e-3)
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert seen, "the counter itself works"


def test_models_claims_and_results_pass_through_plain_jit():
    problem = ja.CIR(**CIR_BOX), 2 * ja.ZeroCouponBond(5.0), 0.03
    np.testing.assert_allclose(
        both(jax.jit(ja.price)(*problem)), 2 * oracles.bond_bounds(5, 0.03, **CIR_BOX)
    )
    slopes = jax.grad(lambda model: ja.price(model, *problem[1:]).upper)(problem[0])
    expected = differences(
        lambda p: ja.price(ja.CIR(**{**CIR_BOX, "b0": tuple(p)}), *problem[1:]).upper, CIR_BOX["b0"]
    )
    np.testing.assert_allclose([slopes.b0.low, slopes.b0.high], expected, 1e-6)


@slow
def test_strikes_maturities_and_states_broadcast():
    strikes, maturities, spots = (
        np.array([90, 110]),
        np.array([[1], [2], [3]]),
        np.array([[[95]], [[105]]]),
    )
    expected = oracles.black(spots, strikes, maturities, 0.25, 0.03)["call"]
    for method in (None, ja.PDE(nodes=800, steps=48)):
        np.testing.assert_allclose(
            ja.price(stock(0.25), ja.Call(strikes, maturities), spots, method=method).upper,
            expected,
            2e-5,
        )


def test_a_float32_state_gives_a_float32_result():
    assert ja.price(stock(0.25), ja.Call(100, 1), np.float32(100)).upper.dtype == jnp.float32


def test_results_print_their_numbers():
    text = repr(ja.price(ja.CIR(**CIR_BOX), ja.ZeroCouponBond(5), 0.03))
    assert f"lower={oracles.bond_bounds(5, 0.03, **CIR_BOX)[0]:.6f}" in text and "status=OK" in text


DEGENERATE = {
    "cir call": lambda noise: ja.CIR(b0=(0.01, 0.02), b1=(-0.5, 0), a1=(0, noise)),
    "vasicek call": lambda noise: ja.Vasicek(b0=(0.01, 0.02), b1=0, a0=(0, noise)),
    "stock": lambda noise: ja.BlackScholes(vol=(0, noise), rate=-0.01),
    "heston": lambda noise: ja.Heston(b0=noise, b1=-1, a1=noise, rho=0),
    "grid": lambda noise: ja.Affine(b0=(0.01, 0.02), b1=(-0.5, 0), a0=(0, noise), a1=0),
}


@slow
@pytest.mark.parametrize("name", DEGENERATE)
def test_no_variance_and_no_time_leave_gradients_finite(name):
    def call(noise, maturity, strike):
        state = [0.03, noise] if name == "heston" else 0.03
        return ja.expectation(DEGENERATE[name](noise), ja.Call(strike, maturity), state).upper

    slopes = jax.jit(jax.grad(call, (0, 1, 2)))
    for noise, maturity in ((0.0, 1.0), (0.01, 0.0), (0.0, 0.0)):
        found = slopes(noise, maturity, 0.02)
        assert np.isfinite(found).all() and found[2] == approx(-1, abs=1e-6), (noise, maturity)


@slow
def test_autodiff_in_the_state_gives_the_grids_gamma():
    gamma = jax.hessian(lambda s: ja.price(stock(0.25), butterfly(), s).upper)(97.0)
    assert gamma == approx(ja.greeks(stock(0.25), butterfly(), 97).upper.gamma, rel=1e-6)
