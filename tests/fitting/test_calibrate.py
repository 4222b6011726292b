import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxaffine as ja
from jaxaffine import actuarial

STRIKES = np.linspace(80, 125, 40)
CALLS = ja.Call(STRIKES, 1)
MATURITIES = np.array([0.5, 1, 2, 3, 5, 7, 10, 20, 30])
BONDS = ja.ZeroCouponBond(MATURITIES)


def black(vol, strikes=STRIKES, forward=100.0):
    score = np.log(forward / strikes) / vol + vol / 2
    return forward * stats.norm.cdf(score) - strikes * stats.norm.cdf(score - vol)


def cir_bond(b0, b1, a1, rate=0.03):
    root = np.sqrt(b1**2 + 2 * a1)
    grown = np.expm1(root * MATURITIES)
    below = (root - b1) * grown + 2 * root
    level = (2 * root * np.exp((root - b1) * MATURITIES / 2) / below) ** (2 * b0 / a1)
    return level * np.exp(-2 * grown / below * rate)


def fit_vol(bid, ask, start=(0.6, 0.9), weights=1.0, free=("vol",), **options):
    model, weights = ja.BlackScholes(vol=start), weights * np.ones(len(STRIKES))
    return ja.calibrate(model, CALLS, 100, bid=bid, ask=ask, free=free, weights=weights, **options)


def ends(fit):
    return np.array([fit.model.vol.low, fit.model.vol.high])


def fit_cir(b0, b1, a1, weights=1.0):
    bid, ask = cir_bond(0.025, -0.4, 0.004), cir_bond(0.015, -0.6, 0.01)
    model, weights = ja.CIR(b0=b0, b1=b1, a1=a1), weights * np.ones(len(bid))
    free = ["b0", "b1", "a1"]
    return ja.calibrate(model, BONDS, 0.03, bid=bid, ask=ask, free=free, weights=weights)


def market(**options):
    settings = {"drifts": [0.07, 0.04], "vols": [0.2, 0.3], "corr": 0.75, "rate": 0.02}
    return ja.IncompleteMarket.lognormal(n_traded=1, **(settings | options))


def untraded_calls(confidence, strikes):
    """Bid and ask by Black's formula, at the drifts of Balter and Pelsser's worst cases."""
    drifts = 0.04 - 0.3 * 0.75 * 0.25 + np.array([-1, 1]) * 0.3 * np.sqrt(1 - 0.75**2) * confidence
    return [np.exp(-0.02) * black(0.3, strikes, 100 * np.exp(drift)) for drift in drifts]


@pytest.mark.parametrize(
    "start",
    [
        ((0.001, 0.2), (-3, -0.01), (1e-4, 0.3)),
        ((0.1, 0.1), (-0.05, -0.05), (0.1, 0.1)),
        ((0, 0), (0, 0), (0, 0)),
        ((0.001, 0.002), (-3, -2), (0.1, 0.5)),
    ],
)
def test_a_cir_box_is_recovered_from_a_poor_start_through_valid_boxes(start):
    fit = fit_cir(*start)
    assert fit.converged
    assert np.abs(fit.residuals).max() < 1e-9
    np.testing.assert_allclose(jax.tree.leaves(fit.model), [0.015, 0.025, -0.6, -0.4, 0.004, 0.01])
    path = fit.history.estimates
    assert all((path[f"{name}.low"] <= path[f"{name}.high"]).all() for name in ("b0", "b1", "a1"))
    assert (path["a1.low"] >= 0).all() and (path["b0.low"] >= 0).all()
    assert (np.diff(fit.history.loss) <= 0).all() and fit.history.loss[0] > 1e-3
    assert not any(fit.undetermined.values())


def test_too_few_quotes_leave_parameters_undetermined():
    fit = fit_cir((0.01, 0.03), (-1, -0.3), (0.001, 0.02), weights=1.0 * (MATURITIES == 5))
    assert fit.converged and fit.error < 1e-10
    assert all(fit.undetermined.values())


def test_noisy_weighted_quotes_agree_with_scipy():
    rng = np.random.default_rng(0)
    bid, ask = (black(vol) + 0.03 * rng.standard_normal(40) for vol in (0.15, 0.25))
    weights = rng.uniform(0.1, 5, 40)

    def misses(vols):
        return (np.sqrt(weights) * np.stack([black(vols[0]) - bid, black(vols[1]) - ask])).ravel()

    peer = optimize.least_squares(misses, [0.1, 0.3], xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / 78)
    fit = fit_vol(bid, ask, weights=weights)
    assert fit.converged
    np.testing.assert_allclose(ends(fit), peer.x, atol=1e-7)
    found = [fit.standard_errors[name] for name in ("vol.low", "vol.high")]
    np.testing.assert_allclose(found, errors, rtol=1e-3)
    np.testing.assert_allclose(fit.residuals[:, 1], black(peer.x[1]) - ask, atol=1e-5)


def test_a_quote_of_no_weight_may_be_missing():
    used = np.arange(40) % 3 > 0
    fit = fit_vol(np.where(used, black(0.1), np.nan), black(0.3), weights=used)
    np.testing.assert_allclose(ends(fit), [0.1, 0.3])
    assert np.isfinite(fit.residuals).all()


def test_a_plateau_is_not_convergence():
    fit = fit_vol(black(0.2), black(0.3), start=(1e3, 2e3))
    assert not fit.converged and all(fit.undetermined.values())


def test_limits_and_a_held_end_bind():
    options = {"start": (0.3, 0.35), "free": ["vol.low"]}
    fit = fit_vol(black(0.4), black(0.5), limits={"vol": (0.2, None)}, **options)
    assert fit.converged and list(fit.estimates) == ["vol.low"]
    np.testing.assert_allclose(ends(fit), [0.35, 0.35], atol=1e-7)
    fit = fit_vol(black(0.1), black(0.5), limits={"vol": (0.2, None)}, **options)
    assert fit.converged
    np.testing.assert_allclose(ends(fit), [0.2, 0.35], atol=1e-7)
    with pytest.raises(ValueError, match="vol.low starts outside its limits"):
        fit_vol(black(0.1), black(0.5), limits={"vol": (0.32, None)}, **options)


@pytest.mark.parametrize("share", [1.0, 0.9, 0.8])
def test_an_enclosure_is_the_shortest_interval_of_implied_volatilities(share):
    vols = 0.15 + 0.04 * np.random.default_rng(1).exponential(size=40)
    fit = fit_vol(black(vols - 0.003), black(vols + 0.003), enclose=share)
    count, ordered = round(40 * share), np.sort(vols)
    shortest = 0.006 + np.min(ordered[count - 1 :] - ordered[: 41 - count])
    low, high = ends(fit)
    assert fit.converged and fit.share == share
    np.testing.assert_array_equal(fit.inside, (low <= vols - 0.003) & (vols + 0.003 <= high))
    assert high - low == pytest.approx(shortest, rel=0.01)


def test_an_enclosure_that_cannot_be_reached_says_so():
    # No volatility makes a call worth more than the stock.
    fit = fit_vol(black(0.2), np.where(STRIKES == 80, 101, black(0.3)), enclose=1.0)
    assert not fit.converged and fit.share < 1


@pytest.mark.slow
def test_many_dates_under_jit_and_vmap_with_one_bad():
    @jax.jit
    @jax.vmap
    def run(bid, ask, start):
        return fit_vol(bid, ask, start=(start, 2 * start), throw=False)

    lows = np.array([[0.1], [0.4], [0.2], [0.3]])
    fit = run(black(lows), black(np.array([[0.3]] * 4)), jnp.array([0.5, 0.5, -1, 0.05]))
    assert fit.status.tolist() == [0, ja.Status.ARBITRAGE, ja.Status.INVALID_MODEL, 0]
    assert fit.converged.tolist() == [True, False, False, True]
    np.testing.assert_allclose(ends(fit).T, [[0.1, 0.3], [np.nan] * 2, [np.nan] * 2, [0.3, 0.3]])


def test_new_numbers_do_not_recompile(caplog):
    fit_vol(black(0.1), black(0.2))
    with jax.log_compiles():
        fit = fit_vol(black(0.2), black(0.4), start=(1.0, 1.5), weights=2.0, tolerance=1e-9)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    np.testing.assert_allclose(ends(fit), [0.2, 0.4])


def test_an_optax_optimiser_is_judged_by_the_same_test():
    adam, quotes = optax.adam(0.02), (black(0.15) - 0.01 * np.cos(STRIKES), black(0.25))
    fit = fit_vol(*quotes, start=(0.3, 0.5), optimizer=adam)
    assert fit.converged
    np.testing.assert_allclose(ends(fit), ends(fit_vol(*quotes)), atol=1e-6)
    assert not fit_vol(*quotes, start=(0.001, 0.002), optimizer=adam).converged


@pytest.mark.slow
def test_a_list_of_claims_fits_the_state_and_a_term_structure():
    start = ja.BlackScholes(vol=ja.Piecewise([0.25, 1], [0.5, 0.5, 0.5]))
    claims, strikes = [ja.Put(95, 0.25), ja.Call([90, 110], 1)], np.array([90, 110])
    quotes = [black(0.15, 95, 103) - 8, black(np.sqrt(0.0225 + 0.03), strikes, 103)]
    fit = ja.calibrate(start, claims, 90, bid=quotes, ask=quotes, free=["vol", "state"])
    assert fit.converged and fit.state == pytest.approx(103)
    np.testing.assert_allclose(fit.model.vol.values[:2], [0.3, 0.2])
    assert [name for name, loose in fit.undetermined.items() if loose] == ["vol[2]"]
    assert [part.shape for part in fit.residuals] == [(2,), (2, 2)]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"free": ["sigma"]}, ValueError, "on offer are vol, rate, dividend, state"),
        ({"free": "vol"}, TypeError, "list of names"),
        ({"free": []}, ValueError, "free is empty"),
        ({"bid": [1, 2]}, ValueError, r"bid has shape \(2,\)"),
        ({"bid": black(0.3)}, ValueError, "bid must not be above ask"),
        ({"ask": black(0.3) * np.nan}, ValueError, "missing quote the weight 0"),
        ({"weights": -1.0}, ValueError, "weights must be finite and not negative"),
        ({"weights": 0.0}, ValueError, "Every weight is 0"),
        ({"start": (0.3, 0.2)}, ValueError, "vol is a reversed interval"),
        ({"start": (-0.1, 0.2)}, ValueError, "vol must not be negative"),
        ({"enclose": 90}, ValueError, "enclose is a share"),
        ({"enclose": 0.9, "start": 0.2}, ValueError, "encloses nothing"),
        ({"optimizer": optax.adam}, TypeError, "optax.adam"),
        ({"limits": {"rate": (0, 1)}}, ValueError, "limits names 'rate'"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        fit_vol(**{"bid": black(0.1), "ask": black(0.2)} | change)


def test_a_derivative_of_the_optimum_is_refused():
    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        jax.jacfwd(lambda shift: fit_vol(black(0.1) + shift, black(0.2)).model.vol.low)(0.0)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "start"), [(0.5, 3.0), (0.26, 2.0), (1.2, 0.2501)])
def test_k_is_recovered_and_stays_above_the_sharpe_ratio(k, start):
    strikes = np.array([90.0, 100, 110])
    bid, ask = untraded_calls(np.sqrt(k**2 - 0.25**2), strikes)
    calls = ja.Call(strikes, 1, asset=1)
    fit = ja.calibrate(market(k=start), calls, [100, 100], bid=bid, ask=ask, free=["k"])
    assert fit.converged and fit.model.k == pytest.approx(k, abs=1e-3)
    assert (fit.history.estimates["k"] > 0.25).all()


@pytest.mark.slow
def test_a_principle_is_recovered():
    strikes = np.array([90.0, 100, 110])
    bid, ask = untraded_calls(0.3, strikes)
    start, calls = market(principle=actuarial.StandardDeviation(2)), ja.Call(strikes, 1, asset=1)
    fit = ja.calibrate(start, calls, [100, 100], bid=bid, ask=ask, free=["weight"])
    assert fit.converged and fit.model.principle.weight == pytest.approx(0.3, abs=1e-3)


@pytest.mark.slow
def test_a_volatility_interval_is_recovered_through_the_grid():
    butterfly = ja.Call(90, 0.25) - 2 * ja.Call(100, 0.25) + ja.Call(110, 0.25)
    # Pooley, Forsyth and Vetzal's bounds for volatilities from 0.15 to 0.25.
    start = ja.BlackScholes(vol=(0.4, 0.8), rate=0.1)
    fit = ja.calibrate(start, butterfly, 100, bid=2.2977, ask=4.8815, free=["vol"])
    assert fit.converged
    np.testing.assert_allclose(ends(fit), [0.15, 0.25], atol=1e-4)


@pytest.mark.slow
def test_monte_carlo_calibrates_under_one_key():
    method, key = ja.MonteCarlo(paths=2**12, steps=1), jax.random.key(0)
    fit = fit_vol(black(0.15), black(0.25), method=method, key=key)
    assert fit.converged
    np.testing.assert_allclose(ends(fit), [0.15, 0.25], atol=1e-3)


@pytest.mark.slow
def test_an_optimiser_with_a_line_search():
    fit = fit_vol(black(0.15) - 0.01 * np.cos(STRIKES), black(0.25), optimizer=optax.lbfgs())
    assert fit.converged
    np.testing.assert_allclose(ends(fit), [0.15, 0.25], atol=1e-4)


@pytest.mark.slow
def test_a_correlation_matrix_stays_valid():
    exchange = ja.European(lambda s: jnp.maximum(s[0] - s[1], 0), 1)
    quote = black(np.sqrt(0.04 + 0.09 - 2 * 0.06 * 0.8), 100.0)
    start = ja.MultiBlackScholes(vols=[0.2, 0.3], corr=[[1, -0.9], [-0.9, 1]])
    fit = ja.calibrate(start, exchange, [100, 100], bid=quote, ask=quote, free=["corr"])
    assert fit.converged
    np.testing.assert_allclose(fit.model.corr, [[1, 0.8], [0.8, 1]], atol=2e-3)


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        calls, start = ja.Call(STRIKES, 1), ja.BlackScholes(vol=(0.6, 0.9))
        for enclose in (None, 1.0):
            quotes = {"bid": black(0.15), "ask": black(0.25), "enclose": enclose}
            fit = ja.calibrate(start, calls, 100, free=["vol"], **quotes)
            assert fit.converged and fit.error.dtype == jnp.float32
            np.testing.assert_allclose(ends(fit), [0.15, 0.25], atol=1e-3)
