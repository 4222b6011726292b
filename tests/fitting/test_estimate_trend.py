"""`estimate(trend="table")`, on made-up Lee-Carter tables whose truth is known."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxaffine as ja
from jaxaffine import life
from jaxaffine.fitting import RemedyError
from jaxaffine.fitting.lifetime import parameter_table

AGES = np.arange(121)
# Kannisto's law, with a floor for the young and infant deaths.
PROFILE = special.expit(0.115 * (AGES - 103)) + 3e-4 + 0.02 * (AGES == 0)
LOADINGS = np.interp(AGES, [0, 60, 95, 110], [1.5, 1.3, 0.4, 0])
LOADINGS /= LOADINGS[60:90].mean()
DRIFT, VOL, LAST = -0.015, 0.025, 2015
# The dates of every survival curve here, which then share one program.
TIMES = np.arange(56)


def table_of(index, last=LAST, noise=0.0, seed=0):
    rates = PROFILE[:111] * np.exp(np.outer(index - index[-1], LOADINGS[:111]))
    rates *= np.exp(noise * np.random.default_rng(seed).standard_normal(rates.shape))
    year, age = np.mgrid[last - len(index) + 1 : last + 1, :111]
    return pd.DataFrame({"year": year.ravel(), "age": age.ravel(), "intensity": rates.ravel()})


def walk(seed=1, years=50, drift=DRIFT, vol=VOL):
    return np.cumsum(np.random.default_rng(seed).normal(drift, vol, years))


def fit(table, age=65, kind=ja.CIR, **options):
    return ja.estimate(kind, table, age=age, trend="table", **options)


def survival(found):
    curve = life.survival(life.Life(mortality=found.model), TIMES, found.state)
    return np.array([curve.lower, curve.upper])


def years_lived(curves):
    return np.sum(curves[..., 1:] + curves[..., :-1], axis=-1) / 2


def projected_rates(drift, age=65):
    return PROFILE[age:120] * np.exp(LOADINGS[age:120] * drift * np.arange(120 - age))


def simulated_survival(drift, vol, paths=100_000):
    """The expected survival from 65 when the index walks on, with lognormal rates."""
    shocks = np.random.default_rng(9).normal(0, vol, (paths, 55))
    future = np.cumsum(shocks, axis=1) - shocks
    rates = projected_rates(drift) * np.exp(LOADINGS[65:120] * future)
    return np.append(1, np.exp(-np.cumsum(rates, axis=1)).mean(axis=0))


def mean_intensity(found, end, times):
    """The mean of the intensity under one end of the drifts, by SciPy."""
    b0, b1 = (np.asarray(getattr(x, end, x).values) for x in (found.model.b0, found.model.b1))
    breaks = np.asarray(getattr(found.model.b1, end, found.model.b1).breaks)

    def field(time, state):
        period = np.searchsorted(breaks, time)
        return [b0[period] + b1[period] * state[0], state[0]]

    span, start = (0, times[-1]), [float(found.state), 0]
    return integrate.solve_ivp(field, span, start, t_eval=times, rtol=1e-8, atol=1e-12).y


def notes(found):
    return " ".join(found.notes)


def test_the_intervals_are_those_of_a_random_walk():
    index = walk()
    moves, rows = -np.diff(index), parameter_table(fit(table_of(index), joint=False))
    ends = [[rows[name][end] for end in ("low", "high")] for name in ("improvement", "volatility")]
    assert ends[0] == pytest.approx(stats.ttest_1samp(moves, 0).confidence_interval(0.95))
    squares = 48 * moves.var(ddof=1)
    assert ends[1] == pytest.approx(np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], 48)))
    joint = parameter_table(fit(table_of(index)))
    assert all(joint[name]["low"] < row["low"] < row["estimate"] for name, row in rows.items())
    assert all(joint[name]["high"] > row["high"] > row["estimate"] for name, row in rows.items())


@pytest.mark.parametrize("kind", [ja.CIR, ja.Vasicek])
@pytest.mark.parametrize("age", [0, 65])
@pytest.mark.parametrize("drift", [DRIFT, 0.01])
def test_the_extreme_drifts_follow_the_projections_also_where_they_close(kind, age, drift):
    found = fit(table_of(walk(drift=drift)), age, kind)
    # The index of younger people spans more ages, and so has another scale.
    scale = LOADINGS[min(age, 60) : 90].mean()
    improvement, years = parameter_table(found)["improvement"], np.arange(120 - age)
    for end, other in ("low", "high"), ("high", "low"):
        rates = projected_rates(-float(improvement[other]) / scale, age)
        intensity = mean_intensity(found, end, years + 0.5)[0]
        # Graduation rounds the loadings' corners by 0.02, over up to 95 years of trend.
        assert intensity[1:] == pytest.approx(rates[1:], rel=0.06 if age == 0 else 0.02)
        hazard = mean_intensity(found, end, years + 1.0)[1]
        # Holding an adult's first rate for half a year adds an eighth of a year's growth to it.
        held = 0 if age == 0 else (rates[1] - rates[0]) / 8
        assert hazard[1:30] == pytest.approx(held + np.cumsum(rates)[1:30], rel=0.006)


@pytest.mark.slow
def test_the_bounds_solve_the_riccati_equation_of_their_corners():
    found = fit(table_of(walk(), noise=0.02))
    model, curves = jax.device_get(found.model), survival(found)

    def field(time, state, b1, a1):
        period = np.searchsorted(b1.breaks, time)
        psi = state[1]
        return [
            -model.b0.values[period] * psi,
            1 - b1.values[period] * psi - a1.values[period] * psi**2 / 2,
        ]

    corners = (model.b1.high, model.a1.low), (model.b1.low, model.a1.high)
    for curve, corner in zip(curves, corners, strict=True):
        for term in 10, 30, 55:
            solution = integrate.solve_ivp(field, (term, 0), [0, 0], args=corner, rtol=1e-10)
            phi, psi = solution.y[:, -1]
            assert np.log(curve[term]) == pytest.approx(phi + psi * float(found.state), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ja.CIR, ja.Vasicek])
def test_the_bounds_are_near_a_simulation_of_lee_and_carters_model(kind):
    found = fit(table_of(walk()), kind=kind)
    rows = jax.device_get(parameter_table(found))
    improvement, vol = rows["improvement"], rows["volatility"]
    simulated = [simulated_survival(-improvement[end], vol[end]) for end in ("low", "high")]
    # The affine mean follows the projection, which is the lognormal's median: at most 1.5% less.
    assert survival(found) == pytest.approx(np.array(simulated), abs=0.007)
    assert survival(found)[1, -1] < 1e-5


def test_the_variance_is_that_of_the_index_times_the_loading():
    index = walk()
    found = fit(table_of(index), confidence=1e-6, joint=False)
    rates, moves = projected_rates(np.diff(index).mean()), np.diff(index)
    for year in 5, 20:
        level = np.sqrt(rates[year - 1] * rates[year])
        expected = moves.var(ddof=1) * LOADINGS[64 + year : 66 + year].mean() ** 2 * level
        assert found.model.a1.high(year) == pytest.approx(expected, rel=0.03)
    assert found.model.a1.high(46) == 0


@pytest.mark.slow
def test_the_bounds_hold_the_true_life_expectancy_as_often_as_they_claim():
    truth, count = years_lived(simulated_survival(DRIFT, VOL)), 400
    tables = (table_of(walk(seed), noise=0.02, seed=seed + count) for seed in range(count))
    lower, upper = np.array([years_lived(survival(fit(table))) for table in tables]).T
    share = np.mean((lower < truth) & (truth < upper))
    assert share == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / count))


def damaged(table):
    """Zeros, gaps and infinite rates among the old, and zeros among children."""
    chance, rates = np.random.default_rng(3).random(len(table)), table["intensity"]
    bad = np.select([chance < 0.1, chance < 0.2], [0, np.nan], np.inf)
    rates = rates.mask((table["age"] > 85) & (chance < 0.3), pd.Series(bad))
    return table.assign(intensity=rates.mask(table["age"].between(2, 12) & (chance < 0.5), 0))


def open_at(last):
    def cut(table):
        rows = table[table["age"] <= last]
        return rows.assign(intensity=rows["intensity"] * np.where(rows["age"] == last, 1.8, 1))

    return cut


@pytest.mark.parametrize(
    ("change", "years"),
    [
        (damaged, 0.02),
        (lambda table: table.sample(frac=1, random_state=0), 1e-9),
        (lambda table: table.query("age != 65 and age != 80"), 0.01),
        (lambda table: table.query("year > 1990 or age <= 85"), 0.05),
        (open_at(100), 1e-9),
        (open_at(90), 0.05),
        (open_at(85), 0.1),
    ],
)
def test_a_flawed_table_gives_the_bounds_of_the_whole_one(change, years):
    table = table_of(walk())
    expected = years_lived(survival(fit(table)))
    assert years_lived(survival(fit(change(table)))) == pytest.approx(expected, abs=years)


def test_years_without_a_death_lower_a_childs_rate():
    table = table_of(np.zeros(20))
    table.loc[(table["age"] == 8) & (table["year"] >= LAST - 1), "intensity"] = 0
    assert fit(table, 8).state == pytest.approx(0.6 * PROFILE[8])


def test_gaps_in_the_years_keep_the_drift_and_the_volatility_a_year():
    index = walk(years=501)
    whole, sparse = fit(table_of(index)), fit(table_of(index).query("year % 5 == 0"))
    assert sparse.estimates["improvement"] == pytest.approx(whole.estimates["improvement"])
    assert sparse.estimates["volatility"] == pytest.approx(np.diff(index[::5]).std(ddof=1) / 5**0.5)
    assert (sparse.observations, sparse.years) == (101, 500)


def test_a_cohort_table_ends_with_the_last_people_who_reached_the_age():
    table = table_of(walk(years=150))
    found = fit(table.query("1870 <= year - age <= 1940"))
    same = fit(table.query("1944 <= year <= 2005"))
    assert "aged 65 in 2005" in notes(found)
    assert years_lived(survival(found)) == pytest.approx(years_lived(survival(same)), abs=0.1)


def test_no_later_year_is_used():
    table = table_of(walk(), noise=0.02)
    found, cut = fit(table, year=1995), fit(table.query("year <= 1995"))
    assert jax.tree.all(jax.tree.map(np.array_equal, found, cut))


@pytest.mark.parametrize("last", [2021, 2024])
def test_a_pandemic_sets_neither_the_level_nor_the_trend(last):
    calm = table_of(walk(vol=0.01), last)
    struck = calm.assign(intensity=calm["intensity"] * np.where(calm["year"] // 2 == 1010, 1.2, 1))
    assert "pandemic" not in notes(fit(calm))
    assert "mortality rose: 2020, 2021." in notes(fit(struck))
    expected = years_lived(survival(fit(calm)))
    # Kept, those years would move a bound by half a year or more.
    assert years_lived(survival(fit(struck))) == pytest.approx(expected, abs=0.2)


def test_what_the_bounds_cannot_know_is_said():
    index = walk()
    war = np.append(index, index[-1] + 0.2)
    said = {
        "passing shock, set the year to 2014": fit(table_of(war)),
        "smoothed or projected": fit(table_of(DRIFT * np.arange(30))),
        "lean on that curve": fit(table_of(index).query("age <= 85")),
        "rose by": fit(table_of(walk(drift=0.02))),
    }
    for words, found in said.items():
        assert words in notes(found) and words not in notes(fit(table_of(index)))


@pytest.mark.parametrize("age", [1, 30, 95, 96, 110, 119])
def test_every_age_starts_from_its_own_rate(age):
    found = fit(table_of(walk()), age)
    assert found.state == pytest.approx(PROFILE[age], rel=0.005)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    assert ("lean on that curve" in notes(found)) == (age > 90)


def test_rolling_windows_span_both_trends():
    index = np.cumsum(np.repeat([-0.005, -0.03], 30))
    row = parameter_table(fit(table_of(index), region="rolling", window=20))["improvement"]
    assert [row["low"], row["high"]] == pytest.approx([0.005, 0.03])


TABLE = table_of(walk(), noise=0.02)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.query("year == 2015"), {}, "1 calendar year, .*hazard_curve"),
        (TABLE.query("year > 2006"), {}, "9 calendar years"),
        (TABLE.query("age >= 50"), {"age": 30}, "ages 50 to 110"),
        (TABLE.query("age % 5 == 0"), {}, "single ages"),
        (TABLE, {"age": 120}, "from 0 to 119"),
        (TABLE, {"region": "rolling", "window": 3}, "raise window"),
        (pd.concat([TABLE, TABLE]), {}, "2 rates for age 0 in 1966"),
        (TABLE.assign(age=TABLE["age"] + 0.5), {}, "whole number"),
        (TABLE.assign(intensity=TABLE["intensity"] - 0.001), {}, "below zero"),
        (TABLE.assign(intensity=0.001 / TABLE["intensity"]), {}, "does not rise"),
        (TABLE.assign(intensity=np.nan), {}, "no intensity above zero"),
    ],
)
def test_a_table_that_gives_no_trend_is_refused(table, options, message):
    with pytest.raises(ValueError, match=message):
        fit(table, **options)


@pytest.mark.parametrize(
    ("table", "options", "remedy"),
    [
        (TABLE, {"year": 1970}, ("year", 1975)),
        (TABLE, {"year": 1900}, ("year", 1975)),
        (TABLE, {"year": 2030}, ("year", 2015)),
        (TABLE.query("year not in (1999, 2000)"), {"year": 2000}, ("year", 2001)),
        (TABLE, {"cohort": 1920}, ("trend", "cohort")),
        (TABLE.query("age <= 75"), {}, ("trend", "cohort")),
        (TABLE.query("year - age == 1920"), {"age": 95}, ("trend", "cohort")),
    ],
)
def test_each_remedy_works(table, options, remedy):
    options = {"age": 65, "trend": "table", **options}
    with pytest.raises(RemedyError) as caught:
        ja.estimate(ja.CIR, table, **options)
    assert caught.value.settings == (remedy,)
    assert ja.estimate(ja.CIR, table, **options | dict([remedy])).state > 0


def test_trend_is_only_for_life_tables():
    with pytest.raises(TypeError, match="trend does not apply"):
        ja.estimate(ja.Vasicek, np.arange(20) % 3 / 100, step=1, trend="table")
    with pytest.raises(ValueError, match="trend must be one of"):
        ja.estimate(ja.CIR, TABLE, age=65, trend="period")
