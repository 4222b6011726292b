import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql

import jaxaffine as ja
from jaxaffine.methods.montecarlo.sobol import sobol_normals
from reference import baskets, monotone, oracles
from reference.held import bounds as held_bounds
from tests.cases import (
    CIR_BOX,
    KEY,
    MARKET,
    approx,
    assert_bounds,
    assert_within_errors,
    both,
    butterfly,
    compilations,
    differences,
    market,
)

slow = pytest.mark.slow
SIMULATE = {"method": ja.MonteCarlo(), "key": KEY}
STOCK = ja.BlackScholes(vol=(0.15, 0.25), rate=0.03)


def test_increments_are_independent_normals_and_the_end_point_is_stratified():
    normals = np.concatenate(
        [sobol_normals(KEY, jnp.array(i), 6, 2, 1024, 4096) for i in range(4)], -1
    )
    np.testing.assert_allclose(np.cov(normals.reshape(12, -1)), np.eye(12), 0, 0.02)
    quantiles = jax.scipy.stats.norm.cdf(normals[:, 0].sum(axis=0) / 6**0.5)
    np.testing.assert_allclose(np.sort(quantiles), (np.arange(4096) + 0.5) / 4096, 0, 0.51 / 4096)


@slow
def test_standard_errors_are_honest_over_many_keys():
    method = ja.MonteCarlo(paths=2048, steps=8)
    keys = jax.random.split(KEY, 300)
    runs = jax.vmap(
        lambda key: ja.price(market(), ja.Call(100, 1, asset=1), [100, 100], method=method, key=key)
    )(keys)
    exact = oracles.untraded_call(**MARKET, state=[100, 100], strike=100, maturity=1)[0]
    assert np.sqrt(np.mean(runs.upper_error**2)) == approx(np.std(runs.upper), rel=0.15)
    assert np.mean(np.abs(runs.upper - exact) < 2.13 * runs.upper_error) > 0.88
    assert abs(np.mean(runs.upper) - exact) < 4 * np.std(runs.upper) / 300**0.5
    assert runs.inner


@slow
@pytest.mark.parametrize(
    ("kind", "box"),
    [
        (ja.CIR, CIR_BOX),
        (ja.CIR, {"b0": (0.005, 0.01), "b1": (-0.2, -0.1), "a1": (0.1, 0.25)}),
        (ja.Vasicek, {"b0": (0.005, 0.015), "b1": -0.3, "a0": (5e-5, 4e-4)}),
    ],
    ids=["cir", "no feller", "vasicek"],
)
def test_short_rates_are_simulated_at_their_corner(kind, box):
    simulated = ja.price(kind(**box), ja.ZeroCouponBond(5), 0.03, **SIMULATE)
    assert_within_errors(simulated, *oracles.bond_bounds(5, 0.03, **box))


@functools.cache
def untraded_butterfly():
    """The upper price, and the correlation and confidence terms, of a butterfly on the untraded
    asset of `market()` at 75. That asset alone is the state, with its drift in an interval."""
    corners = [(oracles.untraded_growth(**MARKET, side=side), 0.3**2) for side in (-1, 1)]

    def upper(spot):
        payments = {1: monotone.tent(100, 30)}
        return monotone.on_lognormal(corners, 0.02, payments, spot, [70, 100, 130])[1]

    delta = (upper(75.1) - upper(74.9)) / 0.2
    return upper(75), *oracles.untraded_hedge(**MARKET, state=[100, 75], delta=delta)


@pytest.mark.slow
def test_the_drift_follows_the_delta_of_a_butterfly():
    held = ja.hedge(market(), butterfly(100, 30, 1, asset=1), [100, 75], **SIMULATE)
    price, *terms = untraded_butterfly()
    assert held.price == approx(price, abs=0.04)
    np.testing.assert_allclose([held.correlation[0], held.confidence[0]], terms, 0, 6e-3)


def stock_corners(spot):
    return [(0.03 * spot, (vol * spot) ** 2) for vol in (0.15, 0.25)]


@slow
@pytest.mark.parametrize(
    ("claim", "payments", "marks"),
    [
        (butterfly(), {0.25: monotone.tent(100, 10)}, [40, 90, 110, 250]),
        (ja.KnockOut(ja.Call(100, 0.5), 80, 120), {0.5: monotone.call(100)}, [80, 120]),
        (
            ja.Call(100, 1) - ja.Call(105, 0.4),
            {1: monotone.call(100), 0.4: lambda x: -np.maximum(x - 105, 0)},
            [20, 105, 500],
        ),
    ],
    ids=["butterfly", "barriers", "calendar spread"],
)
def test_the_grid_control_is_the_best_that_is_held_over_each_step(claim, payments, marks):
    simulated = ja.price(STOCK, claim, 100, method=ja.MonteCarlo(steps=256), key=KEY)
    barriers = isinstance(claim, ja.KnockOut)
    truth = held_bounds(stock_corners, 0.03, payments, 100, marks, steps=256, barriers=barriers)
    assert_within_errors(simulated, *truth)


@slow
def test_a_digital_has_its_true_delta():
    held = ja.hedge(market(), ja.European(lambda z: 1.0 * (z[1] > 100), 1), [100, 100], **SIMULATE)
    digital = oracles.black(100, 100, 1, 0.3, 0.02, oracles.untraded_growth(**MARKET))
    terms = oracles.untraded_hedge(**MARKET, state=[100, 100], delta=digital["digital_delta"])
    np.testing.assert_allclose([held.correlation[0], held.confidence[0]], terms, 0.015)


def test_a_call_has_its_true_gamma():
    greeks = ja.greeks(STOCK, ja.Call(100, 1), 100, **SIMULATE)
    for bound, vol in ((greeks.lower, 0.15), (greeks.upper, 0.25)):
        exact = oracles.black(100, 100, 1, vol, 0.03)
        assert bound.delta == approx(exact["delta"], abs=4 * bound.delta_error)
        assert bound.gamma == approx(exact["gamma"], rel=0.02)


@slow
def test_jumps_that_no_comparison_makes_have_a_delta_and_thresholds_a_derivative():
    def price(p):
        claim = ja.European(lambda s: (jnp.sign(s - 100) + 1) / 2 + (s > p[1]), 1)
        return ja.price(ja.BlackScholes(vol=0.2), claim, p[0], **SIMULATE).upper

    exact = differences(
        lambda p: oracles.black(p[0], np.array([100, p[1]]), 1, 0.2)["digital"].sum(), [100, 110]
    )
    np.testing.assert_allclose(jax.grad(price)(jnp.array([100.0, 110.0])), exact, 0.015)


def test_autodiff_refuses_a_second_derivative():
    with pytest.raises(NotImplementedError, match="greeks"):
        jax.hessian(lambda s: ja.price(STOCK, ja.Call(100, 1), s, **SIMULATE).upper)(100.0)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jacrev, pytest.param(jax.jacfwd, marks=slow)])
def test_price_and_hedge_differentiate_like_the_closed_form(transform):
    def simulated(p):
        model = market(k=p[0], corr=p[1], vols=[0.2, p[2]])
        method = ja.MonteCarlo(steps=4)
        held = ja.hedge(model, ja.Call(p[3], p[4], asset=1), [100, p[5]], method=method, key=KEY)
        return jnp.stack([held.price, held.total[0]])

    def exact(p):
        price, *terms = oracles.untraded_call(
            MARKET["drifts"], [0.2, p[2]], p[1], 0.02, p[0], [100, p[5]], p[3], p[4]
        )
        return np.array([price, sum(terms)])

    point = [0.5, 0.75, 0.3, 100, 1, 100]
    np.testing.assert_allclose(
        transform(simulated)(jnp.array(point)), differences(exact, point), 0.03, 1e-3
    )


def test_an_asian_call_matches_linetsky():
    bounds = ja.price(
        ja.BlackScholes(vol=(0.1, 0.5), rate=0.05), ja.Asian(ja.Call(2, 1)), 2, key=KEY
    )
    # Linetsky (2004), as quoted by the R package fAsianOptions.
    assert bounds.upper == approx(0.2464156905, abs=3e-4)


@slow
def test_lookbacks_match_quantlib():
    exercise = ql.EuropeanExercise(oracles.expiry(365))
    fixed = ql.ContinuousFixedLookbackOption(100, oracles.vanilla(105.0), exercise)
    floating = ql.ContinuousFloatingLookbackOption(
        100, ql.FloatingTypePayoff(ql.Option.Call), exercise
    )
    for claim, option, engine in (
        (ja.Lookback(ja.Call(105, 1)), fixed, ql.AnalyticContinuousFixedLookbackEngine),
        (ja.FloatingLookback(1, "call"), floating, ql.AnalyticContinuousFloatingLookbackEngine),
    ):
        expected = (
            oracles.value(option, engine(oracles.stock(100, vol, 0.03))) for vol in (0.15, 0.25)
        )
        assert_bounds(ja.price(STOCK, claim, 100, key=KEY), *expected, 0.04)


@slow
def test_a_learned_control_follows_the_path():
    # The butterfly on the return from the first date is worth that on a stock of 100.
    def payoff(path):
        return jnp.maximum(10 - jnp.abs(100 * path[1] / path[0] - 100), 0)

    model = ja.BlackScholes(vol=(0.15, 0.25))
    learned = ja.price(model, ja.PathDependent(payoff, [0.1, 0.35]), 50, key=KEY)
    exact = monotone.on_stock((0.15, 0.25), 0, {0.25: monotone.tent(100, 10)}, 100, [90, 110])
    inside = (exact - both(learned)) * np.array([-1, 1])
    assert np.all((inside > -0.03) & (inside < 0.04 * exact[1])), (learned, exact)


@slow
def test_twenty_factors_under_a_control_that_is_kept():
    model, claim, lower, upper = baskets.drifts(20)
    problem = model, claim, [100.0] * 20
    method = ja.MonteCarlo(control=ja.learn_control(*problem, key=KEY))
    bounds = ja.price(*problem, method=method, key=jax.random.key(1))
    # A learned control aims to come within 2% of the upper bound.
    assert_bounds(bounds, lower, upper, 0.21)
    assert bounds.inner and bounds.upper < upper + 4 * bounds.upper_error
    with compilations() as seen:
        again = ja.price(*problem, method=method, key=KEY)
    assert not seen and again.upper != bounds.upper
    with pytest.raises(ValueError, match="learn_control again"):
        ja.price(*baskets.drifts(5)[:2], [100.0] * 5, method=method, key=KEY)


@slow
def test_a_learned_control_gives_the_optimal_hedge():
    problem = market(), butterfly(100, 30, 1, asset=1), [100, 75]
    held = ja.hedge(*problem, method=ja.MonteCarlo(control="learned"), key=KEY)
    price, *terms = untraded_butterfly()
    assert held.price == approx(price, rel=0.01)
    assert held.total[0] == approx(sum(terms), abs=0.012)


@slow
def test_worst_case_paths_switch_and_are_paid_the_bound():
    paths = ja.worst_case_paths(STOCK, butterfly(), 100, key=KEY, side="lower", paths=20000)
    vols = np.sqrt(paths.variance) / paths.states[:, :-1]
    assert set(np.unique(vols.round(12)).tolist()) == {0.15, 0.25}
    paid = np.exp(-0.03 * 0.25) * np.maximum(10 - np.abs(paths.states[:, -1] - 100), 0)
    np.testing.assert_allclose(paths.values, paid, 0, 1e-9)
    terms = {0.25: monotone.tent(100, 10)}, 100, [40, 90, 110, 250]
    lower, _ = held_bounds(stock_corners, 0.03, *terms, steps=vols.shape[1])
    assert paid.mean() == approx(lower, abs=3 * paid.std() / len(paid) ** 0.5)


def test_steps_too_long_for_the_mean_reversion_are_reported():
    with pytest.raises(ValueError, match="raise steps"):
        method = ja.MonteCarlo(paths=2**10, steps=64)
        ja.price(ja.CIR(**CIR_BOX), ja.ZeroCouponBond(500), 0.03, method=method, key=KEY)
