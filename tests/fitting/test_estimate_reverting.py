"""A reverting basis and a season, fitted to histories whose law is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxaffine as ja
from reference import gaussian
from tests.cases import approx, both

CORR = [[1, 0.6, 0.5], [0.6, 1, 0.4], [0.5, 0.4, 1]]
TWO_PROXIES = {
    **{"b0": [0.05, 0.0, -20.0], "b1": [[0, 0, 0], [0, 0, 0], [4.2, 1.8, -6]]},
    **{"vols": [0.3, 0.4, 0.45], "corr": CORR, "log": [True] * 3},
}


def one_proxy(speed):
    terms = {"b0": [0.05, -3.5 * speed], "b1": [[0, 0], [speed, -speed]], "vols": [0.36, 0.5]}
    return terms | {"corr": 0.57, "log": [True, True]}


def fit_of(prices, times, model="basis", **options):
    return ja.estimate(ja.IncompleteMarket, prices, times=times, rate=0.04, model=model, **options)


def log_likelihood(numbers, logs, times):
    """Of the two-proxy market, from matrix exponentials (Van Loan's method)."""
    b0, pulls, vols, pairs = np.split(numbers, [3, 5, 8])
    b1, corr = np.outer([0, 0, 1], [*pulls, -pulls.sum()]), np.eye(3)
    corr[[0, 0, 1], [1, 2, 2]] = corr[[1, 2, 2], [0, 0, 1]] = pairs
    gaps, total = np.diff(times).round(10), 0.0
    for gap in np.unique(gaps):
        blocks = linalg.expm(gap * np.block([[-b1, np.outer(vols, vols) * corr], [0 * b1, b1.T]]))
        step = linalg.expm(gap * np.block([[b1, b0[:, None]], [np.zeros((1, 4))]]))[:3]
        misses = (logs[1:] - logs[:-1] @ step[:, :3].T - step[:, 3])[gaps == gap]
        total += stats.multivariate_normal.logpdf(misses, cov=step[:, :3] @ blocks[:3, 3:]).sum()
    return total


def test_the_fit_is_the_top_of_the_exact_likelihood_and_its_errors_the_curvature():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.choice([1, 4, 13], 600)) / 52
    prices = gaussian.history(TWO_PROXIES, [70, 65, 2.2], times, rng, cuts=32)
    fit = fit_of(prices, times)

    def flat(own):
        pairs = np.asarray(own["corr"])[[0, 0, 1], [1, 2, 2]]
        return np.concatenate([own["b0"], own["b1"][2, :2], own["vols"], pairs])

    point, errors = flat(fit.estimates), flat(fit.standard_errors)
    moves = 1e-3 * np.diag(errors)

    def slopes(at):
        rises = [
            [log_likelihood(at + s * x, np.log(prices), times) for s in (1, -1)] for x in moves
        ]
        return np.subtract(*np.transpose(rises)) / 2e-3

    curvature = np.array([slopes(point - x) - slopes(point + x) for x in moves]) / 2e-3
    assert np.abs(np.linalg.solve(curvature, slopes(point))).max() < 2e-3
    # The reported errors come from the expected curvature, which the observed one scatters about.
    assert np.sqrt(np.diag(np.linalg.inv(curvature))) == approx(np.ones(11), rel=0.12)
    for name in ("b0", "b1", "vols", "corr"):
        gaps = np.abs(fit.estimates[name] - np.array(TWO_PROXIES[name]))
        assert np.all(gaps <= 3 * fit.standard_errors[name]), name
    assert fit.estimates["weights"][0] == approx([0.7, 0.3], abs=0.05)
    assert fit.estimates["level"][0] == approx((-20 - 0.7 * 0.05) / 6, abs=0.1)
    assert fit.model.n_traded == 2 and "half-life of the basis of Column 2" in fit.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0, 12])
def test_the_half_life_has_its_error_and_a_random_walk_is_seldom_said_to_revert(speed):
    rng, times = np.random.default_rng(1), np.arange(261) / 52
    fits = [
        fit_of(gaussian.history(one_proxy(speed), [70, 2.2], times, rng), times) for _ in range(200)
    ]
    doubted = np.array([any("shows no reversion" in note for note in fit.notes) for fit in fits])
    assert (doubted == [fit.estimates["p_value"][0] >= 0.05 for fit in fits]).all()
    if not speed:
        assert doubted.mean() > 0.92
        return
    found, errors = (
        np.array([getattr(fit, own)["half_life"][0] for fit in fits])
        for own in ("estimates", "standard_errors")
    )
    assert not doubted.any() and found.std() == approx(errors.mean(), rel=0.15)
    assert found.mean() == approx(np.log(2) / speed, rel=0.06)


@pytest.mark.slow
def test_a_short_random_walk_is_seldom_said_to_revert_to_a_season():
    walks = np.random.default_rng(5).standard_normal((200, 115)).cumsum(axis=1)
    fits = [fit_of(walk, np.arange(115) / 52, "seasonal") for walk in walks]
    assert np.mean([fit.estimates["p_value"][0] < 0.05 for fit in fits]) < 0.08


@pytest.mark.parametrize("fault", ["spike", "noise", "stale", None])
def test_faults_in_the_data_do_not_pass_for_reversion_in_silence(fault):
    rng, times = np.random.default_rng(6), np.arange(1000) / 250
    for _ in range(8):
        prices = gaussian.history(one_proxy(0 if fault else 30), [70, 2.2], times, rng, cuts=2)
        if fault == "spike":
            prices[400, 1] *= 5
        elif fault == "noise":
            prices[:, 1] *= np.exp(rng.normal(0, 0.04, 1000))
        elif fault == "stale":
            prices[:, 1] = prices[np.arange(1000) // 21 * 21, 1]
        notes = " ".join(fit_of(prices, times).notes)
        assert ("too narrow" in notes or "random walk" in notes) == bool(fault)
        assert fault != "spike" or "fake" not in notes or f"Check {times[400]}" in notes


@pytest.mark.parametrize(("shift", "scale"), [(1e7, 1), (0, 1e-12), (0, 1e9)])
def test_a_season_in_any_units(shift, scale):
    series = temperatures(0)[0]
    plain, moved = (fit_of(own, None, "seasonal") for own in (series, shift + scale * series))
    assert moved.estimates["half_life"] == approx(plain.estimates["half_life"], rel=1e-4)


def test_a_basis_that_drifts_apart_is_fitted_as_the_lognormal_market():
    times = np.arange(400) / 100
    prices = gaussian.history(one_proxy(-0.8), [70, 2.2], times, np.random.default_rng(2))
    fit, plain = fit_of(prices, times, k=3), fit_of(prices, times, "lognormal", k=3)
    assert fit.estimates["half_life"][0] == np.inf and "random walk" in fit.notes[0]
    call = ja.Call(prices[-1, 1], 1.0, asset=1)
    assert both(ja.price(fit.model, call, fit.state)) == approx(
        both(ja.price(plain.model, call, fit.state)), rel=1e-6
    )


def temperatures(trend):
    """Twelve years of days that revert in about three to a season, and end on the last of 2024."""

    def normal(time):
        angle = 2 * np.pi * time
        return 11 + trend * time - 8 * np.cos(angle) - 2 * np.sin(angle) + np.cos(2 * angle)

    def b0(time):
        return 80 * normal(time) + (normal(time + 1e-6) - normal(time - 1e-6)) / 2e-6

    terms = {"b0": [b0], "b1": [[-80.0]], "vols": [40.0], "corr": 0.0, "log": [False]}
    dates = pd.date_range(end="2024-12-31", periods=4383)
    times = (np.arange(len(dates)) + 1 - len(dates)) / 365.25
    values = gaussian.history(terms, [3.0], times, np.random.default_rng(3), cuts=24)
    return pd.Series(values[:, 0], dates, name="London"), terms


@pytest.mark.parametrize("trend", [0.0, 0.3])
def test_a_season_with_gaps_in_its_history(trend):
    series, _ = temperatures(trend)
    series = series[series.index.day_of_week < 5].drop(
        series["2018-03":"2018-09"].index, errors="ignore"
    )
    fit = ja.estimate(ja.IncompleteMarket, series, rate=0.03, model="seasonal")
    truth = {"half_life": np.log(2) / 80, "level": 11, "trend": trend, "season": [-8, 1, -2, 0]}
    for name, value in (truth | {"vols": 40}).items():
        assert np.all(
            np.abs(fit.estimates[name][0] - np.array(value)) <= 3 * fit.standard_errors[name][0]
        )
    assert fit.model.n_traded == 0 and fit.notes[0] == "Time runs on calendar days."


@pytest.mark.slow
def test_the_fitted_season_prices_as_the_true_one_does():
    series, terms = temperatures(0.3)
    fit = ja.estimate(ja.IncompleteMarket, series, rate=0.0, model="seasonal", k=0)
    months = np.arange(1, 13) / 12
    means = ja.price(fit.model, ja.Call(-100, months), fit.state).upper - 100
    terms |= {"n_traded": 0, "rate": 0, "k": 0}
    expected = [gaussian.law(terms, [series.iloc[-1]], [month], 0, 0)[0] for month in months]
    assert means == approx(expected, abs=1.0)


WALKS = np.exp(np.random.default_rng(4).normal(0, 0.02, (300, 2)).cumsum(axis=0))
JITTER = np.exp(0.01 * (-1) ** np.arange(300))


@pytest.mark.parametrize(
    ("prices", "options", "message"),
    [
        (WALKS[:, 0], {}, "needs a traded column"),
        (WALKS, {"n_traded": 2}, "an untraded column"),
        (WALKS[:15], {}, "Too few dates"),
        (WALKS - 1, {}, "above zero"),
        (WALKS[:, [0, 0]] * [1, 3], {}, "Column 1 has no randomness of its own"),
        (WALKS[:, [0, 0, 1]], {}, "Column 1 has no randomness of its own"),
        (np.column_stack([WALKS[:, 0], WALKS[:, 0] * JITTER]), {}, "forgets its level"),
        (WALKS, {"model": "seasonal"}, "A season needs 2 years"),
        (WALKS, {"model": "reverting"}, "model must be one of"),
    ],
)
def test_a_history_that_cannot_be_fitted_is_named(prices, options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(prices, np.arange(len(prices)) / 250, **options)
