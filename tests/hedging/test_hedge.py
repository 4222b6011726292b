import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from reference import oracles
from tests.cases import KEY, MARKET, approx, assert_bounds, market

CALL = ja.Call(100, 1, asset=1)
SIMULATE = {"method": ja.MonteCarlo(steps=4), "key": KEY}


def test_reference_values():
    (lower, *_), (upper, *exact) = (
        oracles.untraded_call(**MARKET, state=[100, 100], strike=100, maturity=1, side=side)
        for side in (-1, 1)
    )
    assert_bounds(ja.price(market(), CALL, [100, 100]), lower, upper, 1e-10)
    held = ja.hedge(market(), CALL, [100, 100])
    terms = np.concatenate([held.delta, held.correlation, held.confidence, held.total])
    np.testing.assert_allclose(terms, [0, *exact, sum(exact)], 0, 1e-10)


@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"corr": -0.4, "k": 1.2},
        {"corr": 1.0},
        {"corr": -1.0},
        {"rate": -0.01},
        {"drifts": [-0.04, 0.2]},
    ],
    ids=str,
)
def test_the_hedge_follows_the_closed_form(changes, side):
    terms, sign = {**MARKET, **changes}, 1 if side == "upper" else -1
    price, *expected = oracles.untraded_call(
        **terms, state=[70, 105], strike=100, maturity=1, side=sign
    )
    for settings, tolerance in (
        ({}, 1e-11),
        ({"method": ja.PDE(nodes=[80, 80])}, 3e-4),
        (SIMULATE, 2e-3),
    ):
        held = ja.hedge(market(**changes), CALL, [70, 105], side=side, **settings)
        assert held.price == approx(price, rel=tolerance)
        np.testing.assert_allclose(
            [held.correlation[0], held.confidence[0]], expected, tolerance, 1e-6
        )
        assert abs(held.total[0] - sum(expected)) < 4 * held.total_error[0] + 1e-14


def test_the_worst_drift_is_on_the_ellipsoid_and_makes_the_traded_asset_fair():
    distortion = ja.hedge(market(), CALL, [100, 100]).drift_distortion
    covariance = np.array([[400, 450], [450, 900]])
    assert distortion @ np.linalg.solve(covariance, distortion) == approx(0.25)
    assert distortion[0] == approx(-5)


@pytest.mark.slow
def test_a_unit_linked_guarantee():
    model = market(drifts=[0.07, -0.01], vols=[0.2, 0.02], corr=0.0)
    held = ja.hedge(model, ja.European(lambda z: jnp.maximum(z[0], 100) * z[1], 10), [100, 1000])
    # Balter and Pelsser's (56): the expected survivors times a bond and a call on the fund.
    terms = MARKET | {"drifts": [0.07, -0.01], "vols": [0.2, 0.02], "corr": 0.0}
    survivors = 1000 * np.exp(10 * oracles.untraded_growth(**terms))
    call = oracles.black(100, 100, 10, 0.2, 0.02)
    price = survivors * (100 * np.exp(-0.2) + call["call"])
    _, confidence = oracles.untraded_hedge(**terms, state=[100, 1000], delta=price / 1000)
    assert held.price == approx(price, rel=1e-4)
    np.testing.assert_allclose(
        [held.delta[0], held.confidence[0]], [survivors * call["delta"], confidence], 2e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("settings", [SIMULATE, {}], ids=["paths", "grid"])
def test_degenerate_markets_have_finite_gradients(settings):
    def held(corr, vol, maturity, on_traded):
        claim = ja.European(
            lambda z: jnp.maximum(on_traded * z[0] + (1 - on_traded) * z[1] - 90, 0), maturity
        )
        result = ja.hedge(market(corr=corr, vols=[0.2, vol]), claim, [100, 100], **settings)
        return result.price + result.total[0], result

    differentiated = jax.jit(jax.grad(held, (0, 1, 2), has_aux=True))
    for point in (
        (1.0, 0.3, 1.0, 0.0),
        (0.5, 0.0, 1.0, 0.0),
        (0.5, 0.3, 0.0, 0.0),
        (0.5, 0.3, 1.0, 1.0),
    ):
        slopes, result = differentiated(*point)
        assert np.isfinite(slopes).all(), point
    exact = oracles.black(100, 90, 1, 0.2, 0.02)
    assert [result.price, result.total[0]] == approx((exact["call"], exact["delta"]), rel=3e-3)


@pytest.mark.slow
def test_markets_with_nothing_untraded_or_nothing_traded():
    terms = {"drifts": [0.07], "vols": [0.2], "corr": 0, "rate": 0.02, "k": 0.5}
    for n_traded, growth in ((1, 0.02), (0, 0.17)):
        held = ja.hedge(market(**terms, n_traded=n_traded), ja.Call(100, 1), [100], **SIMULATE)
        exact = oracles.black(100, 100, 1, 0.2, 0.02, growth)
        assert held.price == approx(exact["call"], rel=1e-3)
        np.testing.assert_allclose(held.total, [exact["delta"]] * n_traded, 1e-3)


@pytest.mark.slow
def test_two_traded_assets_and_general_functions():
    vols, corr = (
        np.array([0.2, 0.25, 0.3]),
        np.array([[1, 0.3, 0.6], [0.3, 1, -0.2], [0.6, -0.2, 1]]),
    )
    drifts, state = np.array([0.07, 0.05, 0.04]), np.array([50.0, 80.0, 100.0])
    model = ja.IncompleteMarket(
        drift=lambda t, z: drifts * z,
        covariance=lambda t, z: corr * jnp.outer(vols * z, vols * z),
        n_traded=2,
        rate=0.02,
        k=0.6,
    )
    claim = ja.European(lambda z: jnp.maximum(z[2] - 100, 0), 1, slope="increasing", asset=2)
    held = ja.hedge(
        model, claim, state, method=ja.MonteCarlo(paths=2**14, steps=8, control="learned"), key=KEY
    )

    covariance = corr * np.outer(vols * state, vols * state)
    excess = ((drifts - 0.02) * state)[:2]
    best, beta = np.linalg.solve(covariance[:2, :2], np.stack([excess, covariance[:2, 2]], 1)).T
    room, rest = np.sqrt(0.36 - excess @ best), np.sqrt(covariance[2, 2] - covariance[2, :2] @ beta)
    exact = oracles.black(100, 100, 1, 0.3, 0.02, 0.04 + (room * rest - beta @ excess) / 100)
    assert held.price == approx(exact["call"], rel=5e-3)
    np.testing.assert_allclose(
        [held.correlation, held.confidence],
        exact["delta"] * np.array([beta, rest / room * best]),
        1e-2,
    )
