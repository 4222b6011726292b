"""Hedges graded by their profit and loss on paths, not by the equation that made them."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from reference import oracles
from tests.cases import BASIS, FUEL, KEY, approx, butterfly, market

START, CLAIM = [100.0, 75.0], butterfly(100, 30, 1, asset=1)
ROOT = np.linalg.cholesky([[0.04, 0.045], [0.045, 0.09]])


def surplus(radius, angle):
    tilt = radius * ROOT @ [np.cos(angle), np.sin(angle)]
    paths = ja.simulate(
        market(), START, 1, key=KEY, paths=8000, drift_distortion=lambda t, z: tilt * z
    )
    return ja.backtest(market(), CLAIM, paths)


@pytest.mark.slow
def test_the_ask_is_enough_inside_the_ellipsoid_and_not_outside():
    for angle in np.linspace(0, 2 * np.pi, 6, endpoint=False):
        optimal = surplus(0.5, angle).optimal
        assert optimal.mean > -3 * optimal.mean_error
    outside = surplus(1.5, 2.2).optimal
    assert outside.mean < -10 * outside.mean_error


@pytest.mark.slow
def test_the_surplus_is_zero_under_the_worst_case():
    paths = ja.worst_case_paths(market(), CLAIM, START, key=KEY, paths=8000)
    result = ja.backtest(market(), CLAIM, paths)
    assert abs(result.optimal.mean) < 3 * result.optimal.mean_error < 0.3
    assert result.minimum_variance.deviation < result.unhedged.deviation


@pytest.mark.slow
def test_the_uncertain_volatility_delta_covers_the_butterfly_and_the_middle_does_not():
    model, middle = (ja.BlackScholes(vol=v, rate=0.1) for v in ((0.15, 0.25), (0.2, 0.2)))
    paths = ja.worst_case_paths(model, butterfly(), 100, key=KEY, paths=500, steps=1024)
    shortfalls = [
        ja.backtest(model, butterfly(), paths, rebalance=n).delta.shortfall for n in (64, 8, 1)
    ]
    assert shortfalls[2] < shortfalls[1] / 2 < shortfalls[0] / 4 and shortfalls[2] < 0.06
    assert ja.backtest(middle, butterfly(), paths).delta.shortfall > 1


def test_accounts_on_a_history_match_a_loop_that_never_looks_ahead():
    times = np.array([0, 0.2, 0.3, 0.7, 1.0, 1.2])
    prices = np.array([100, 104, 97, 108, 111, 90.0])
    trades = np.array([True, True, False, True, True, True])
    model = ja.BlackScholes(vol=(0.2, 0.3), rate=0.05, dividend=0.02)
    result = ja.backtest(
        model, ja.Call(100, 1), prices, times, side="lower", rebalance=trades, cost=0.001
    )

    cash, held = -oracles.black(100, 100, 1, 0.2, 0.05, 0.03)["call"], 0.0
    for i in range(4):
        wanted = (
            -oracles.black(prices[i], 100, 1 - times[i], 0.2, 0.05, 0.03)["delta"]
            if trades[i]
            else held
        )
        cash -= (wanted - held) * prices[i] + 0.001 * abs(wanted - held) * prices[i]
        held, length = wanted, times[i + 1] - times[i]
        cash = cash * np.exp(0.05 * length) + held * prices[i + 1] * np.expm1(0.02 * length)
    final = np.exp(-0.05) * (cash + held * 111 - 0.001 * abs(held) * 111 + 11)
    np.testing.assert_allclose(result.optimal.pnl[0, -2:], final, 0, 3e-3)

    changed = ja.backtest(
        model,
        ja.Call(100, 1),
        jnp.array(prices).at[3:].mul(1.3),
        times,
        side="lower",
        rebalance=trades,
        cost=0.001,
    )
    np.testing.assert_array_equal(changed.optimal.pnl[0, :3], result.optimal.pnl[0, :3])
    with pytest.raises(ValueError, match="start at zero"):
        ja.backtest(model, ja.Call(100, 1), prices, times + 1, side="lower")


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        ja.Diffusion(drift=lambda t, s: -0.01 * s, variance=lambda t, s: 0.04 * s**2, rate=0.05),
        ja.BlackScholes(vol=0.2, rate=0.05, drift=-0.01),
        ja.BlackScholes(
            vol=0.2,
            rate=0.05,
            dividend=0.06,
            jumps=ja.LognormalJumps(intensity=0.5, mean=-0.3, deviation=0.2),
        ),
        ja.Diffusion(drift=-1.0, variance=400.0, rate=0.05),
    ],
    ids=["diffusion", "drift", "jumps", "normal"],
)
def test_an_asset_earns_its_dividends_however_the_model_states_them(model):
    # A forward is replicated on any path, and without its dividends it would lose about 6.
    times = np.linspace(0, 1, 201)
    path, forward = 100 + 15 * np.sin(5 * times), ja.European(lambda s: s - 100, 1)
    result = ja.backtest(model, forward, path, times)
    assert np.abs(result.delta.pnl).max() < 0.01 < np.abs(result.unhedged.pnl).max()


def test_a_cost_is_one_number_or_one_for_each_traded_asset():
    with pytest.raises(ValueError, match="each of the 1 traded assets.*jax.vmap"):
        ja.backtest(market(), CLAIM, [START, START], [0, 1], cost=[0.001, 0.002])


@pytest.mark.slow
def test_a_path_that_starts_off_the_grid_is_refused_until_the_grid_is_widened():
    model, call, times = ja.BlackScholes(vol=0.1), ja.Call(140, 0.25), [0, 0.25]
    paths = [[100, 101], [140, 145]]
    with pytest.raises(ValueError, match="start too far apart.*Got 100 and 140"):
        ja.backtest(model, call, paths, times, method=ja.PDE())
    wide = ja.backtest(model, call, paths, times, method=ja.PDE(width=12))
    exact = oracles.black(np.array([100, 140]), 140, 0.25, 0.1, 0)["call"]
    np.testing.assert_allclose(wide.price, exact, 0, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "claim", "start"),
    [
        (market(), ja.Put(80, 0.8, asset=1), START),
        (ja.IncompleteMarket.gaussian(**BASIS), -ja.Call(2.25, 0.8, asset=1), FUEL),
        (
            ja.BlackScholes(vol=ja.Piecewise([0.4], [0.3, 0.2]), rate=0.05),
            ja.Call(100, 0.5) - 2 * ja.Call(110, 1) + 3 * ja.ZeroCouponBond(0.25),
            100,
        ),
    ],
    ids=["lognormal", "basis", "sum"],
)
def test_the_formula_and_the_grid_keep_the_same_accounts(model, claim, start):
    paths = ja.simulate(model, start, 1, key=KEY, paths=20, steps=20)
    exact, grid = (ja.backtest(model, claim, paths, method=own) for own in (None, ja.PDE()))
    assert exact.price[0] == approx(ja.price(model, claim, start).upper, rel=1e-12)
    for name in ("optimal", "minimum_variance", "delta", "unhedged"):
        found, expected = getattr(exact, name).pnl, getattr(grid, name).pnl
        np.testing.assert_allclose(found, expected, 0, 0.02 * np.abs(expected).max())


@pytest.mark.slow
def test_a_formula_serves_any_number_of_factors_and_any_start():
    slopes = np.outer(np.eye(5)[4], [2, 1, 1, 1, -5])
    terms = {"b0": [0.02] * 5, "b1": slopes, "vols": [0.3] * 5, "corr": 0.6, "log": True}
    model = ja.IncompleteMarket.gaussian(**terms, n_traded=4, rate=0.03, k=1.0)
    call = ja.Call(1, 0.5, asset=4)
    paths = ja.worst_case_paths(model, call, np.ones(5), key=KEY, paths=4000)
    result = ja.backtest(model, call, paths)
    assert abs(result.optimal.mean) < 3 * result.optimal.mean_error
    assert result.minimum_variance.deviation < 0.6 * result.unhedged.deviation
    apart = paths.states[:2] * np.array([1, 50])[:, None, None]
    expected = ja.price(model, call, apart[:, 0]).upper
    assert ja.backtest(model, call, apart, paths.times).price == approx(expected, rel=1e-12)
