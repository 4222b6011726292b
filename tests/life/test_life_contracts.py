import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import ncx2

import jaxaffine as ja
from jaxaffine import life

slow = pytest.mark.slow


def ends(bounds):
    return np.array([bounds.lower, bounds.upper])


def annuity(curve, start, end, rate=0.02):
    return quad(lambda t: np.exp(-rate * t) * curve(t), start, end, epsabs=1e-12, limit=200)[0]


def test_reference_values(cohort, corners):
    endowments = np.array([np.exp(-0.02 * 25) * curve(25) for curve in corners()])
    annuities = np.array([annuity(curve, 0, 25) for curve in corners()])
    # Insurance is dearest where survival is lowest.
    insurances = (1 - endowments - 0.02 * annuities)[::-1]
    for claim, want in (
        (life.Endowment(25.0), endowments),
        (life.Annuity(25.0), annuities),
        (life.TermInsurance(25.0), insurances),
    ):
        assert_allclose(ends(ja.price(cohort, claim, 0.012)), want, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_a_book_of_annuities_and_insurance(cohort, book_bounds):
    book = life.Annuity(25.0) + 60 * life.TermInsurance(10.0)
    assert_allclose(ends(ja.price(cohort, book, 0.012)), book_bounds, rtol=0, atol=2.5e-3)


@slow
def test_insurance_hedges_annuities(cohort):
    pensions, cover = life.Annuity(25.0), life.TermInsurance(10.0)
    apart = [ja.price(cohort, claim, 0.012).model_risk for claim in (pensions, cover)]
    together = ja.price(cohort, pensions + 60 * cover, 0.012).model_risk
    assert 0 < together < 0.5 * (apart[0] + 60 * apart[1])


@pytest.mark.parametrize(("x", "horizon"), [(0.012, 55), (1e-4, 100), (1.2, 10), (1.5, 55)])
def test_horizons_to_age_120(cohort, corners, x, horizon):
    want = [annuity(curve, 0, horizon) for curve in corners(x, horizon)]
    assert_allclose(ends(ja.price(cohort, life.Annuity(horizon), x)), want, rtol=1e-6)
    want = [curve(horizon) for curve in corners(x, horizon)]
    assert_allclose(
        ends(ja.price(cohort, life.Endowment(horizon), x)) * np.exp(0.02 * horizon),
        want,
        rtol=1e-6,
        atol=1e-300,
    )


@pytest.mark.parametrize(("x", "horizon"), [(0.012, 55), (5e-4, 90), (1.2, 10)])
def test_the_grid_reaches_age_120(cohort, corners, x, horizon):
    # With so little insurance the annuity's corner is the worst case until the last year or so.
    book = ja.price(cohort, life.Annuity(horizon) + 1 * life.TermInsurance(horizon), x)
    want = [
        0.98 * annuity(curve, 0, horizon) + 1 - np.exp(-0.02 * horizon) * curve(horizon)
        for curve in corners(x, horizon)
    ]
    assert_allclose(ends(book), want, rtol=2e-4)


@pytest.mark.parametrize(
    ("terms", "dates", "amount"),
    [
        ({"frequency": 2, "timing": "advance"}, np.arange(0, 10, 0.5), 0.5),
        ({"frequency": 12, "timing": "arrears", "start": 3}, np.arange(37, 121) / 12, 1 / 12),
        ({"dates": [0, 2, 10, 11], "start": 1}, np.array([2, 10]), 1),
    ],
)
@slow
def test_annuities_on_dates(cohort, corners, terms, dates, amount):
    want = [amount * np.exp(-0.02 * dates) @ curve(dates) for curve in corners()]
    assert_allclose(ends(ja.price(cohort, life.Annuity(10, **terms), 0.012)), want, rtol=1e-9)


@slow
def test_a_batch_of_deferred_annuities(cohort, corners):
    got = ja.price(cohort, life.Annuity([20, 30], start=[5, 10]), 0.012)
    want = [[annuity(curve, 5, 20), annuity(curve, 10, 30)] for curve in corners()]
    assert_allclose(ends(got), want, rtol=1e-9)


def test_insurance_paid_at_the_end_of_the_year(cohort, corners):
    years = np.arange(21)
    want = [-np.diff(curve(years)) @ np.exp(-0.02 * years[1:]) for curve in corners()[::-1]]
    got = ja.price(cohort, life.TermInsurance(20, frequency=1), 0.012)
    assert_allclose(ends(got), want, rtol=1e-9)


@slow
def test_a_table_and_a_curve_multiply_survival(mortality, corners):
    table, curve = life.hazard_curve([0.01, 0.03, 0.02]), ja.forward_curve([1, 5], [0.99, 0.85])
    model = life.Life(mortality=mortality, table=table, rate=curve)
    listed = 0.99 * 0.97 * 0.98**3
    want = np.array([own(5) * listed for own in corners()])
    assert_allclose(ends(life.survival(model, 5, 0.012)), want, rtol=1e-9)
    assert_allclose(ends(ja.price(model, life.Endowment(5), 0.012)), 0.85 * want, rtol=1e-9)
    # With no interest, everyone is either paid on death or still alive.
    dying = ja.expectation(model, life.TermInsurance(5), 0.012)
    assert_allclose(ends(dying), 1 - want[::-1], rtol=1e-9)


def test_life_expectancy(cohort, corners):
    want = [annuity(curve, 0, 55, rate=0) for curve in corners()]
    assert_allclose(ends(life.life_expectancy(cohort, 55, 0.012)), want, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("age", [65, *(pytest.param(age, marks=slow) for age in (0, 40, 100))])
def test_the_social_security_table(age):
    if not (folder := os.environ.get("JAXAFFINE_DATA")):
        pytest.skip("JAXAFFINE_DATA does not name the folder of real files")
    import pandas as pd

    from jaxaffine import data

    path = Path(folder) / "mortality_ssa_PerLifeTables_M_Hist_TR2020.csv"
    table = data.read_life_table(path, year=2017)
    printed = pd.read_csv(path, skiprows=4).query("Year == 2017").set_index("x")
    assert (printed["a(x)"][65], printed["A(x)"][65]) == (14.6344, 0.6710)
    curve = life.hazard_curve(table, age=age)
    model = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0), table=curve, rate=np.log(1.023))
    due = life.Annuity(120 - age, frequency=1, timing="advance")
    cover = life.TermInsurance(120 - age, frequency=1)
    assert_allclose(ends(ja.price(model, due, 0)), printed["a(x)"][age], atol=1e-3)
    assert_allclose(ends(ja.price(model, cover, 0)), printed["A(x)"][age], atol=1e-3)


@slow
@pytest.mark.parametrize(
    ("terms", "benefit"),
    [
        ({"benefit": lambda t: t / 20}, lambda t: t / 20),
        ({"benefit": ja.Piecewise([10], [1, 3])}, lambda t: 1 + 2 * (t > 10)),
        ({"start": 15}, lambda t: t > 15),
    ],
)
def test_benefits_that_vary(cohort, upwind, terms, benefit):
    got = ja.price(cohort, life.TermInsurance(20, **terms), 0.04)
    want = upwind(20, 0.04, lambda t, mu: mu * benefit(t), top=1.0)
    assert_allclose(ends(got), want, rtol=1e-3)


@slow
def test_a_negative_rate_leaves_no_corner(mortality, upwind):
    def insurance(rate):
        return ja.price(life.Life(mortality=mortality, rate=rate), life.TermInsurance(20), 0.04)

    want = upwind(20, 0.04, lambda t, mu: mu, rate=-0.05, top=1.0)
    assert_allclose(ends(insurance(-0.05)), want, rtol=1e-3)
    assert_allclose(ends(jax.jit(insurance)(-0.05)), want, rtol=1e-3)


@slow
@pytest.mark.parametrize("method", [ja.PDE(), ja.MonteCarlo(paths=2**12, steps=200)])
@pytest.mark.parametrize("table", [ja.Piecewise([3, 8], [0.01, 0.05, 0.1]), lambda t: 0.01 * t])
def test_the_methods_agree_on_a_table(mortality, method, table):
    model = life.Life(mortality=mortality, table=table, rate=0.02)
    claim = life.TermInsurance(15)
    got = ja.price(model, claim, 0.012, method=method, key=jax.random.key(0))
    assert_allclose(ends(got), ends(ja.price(model, claim, 0.012)), rtol=1e-4)


@slow
def test_a_gaussian_intensity_on_the_grid(survival_of):
    model = life.Life(mortality=ja.Vasicek(b0=0, b1=(0.08, 0.1), a0=(1e-8, 2e-7)))
    # The intensity all but never turns negative, so the corners nearly are the bounds.
    want = survival_of(30, 0.012, b1=0.1, a0=1e-8)(30), survival_of(30, 0.012, b1=0.08, a0=2e-7)(30)
    assert_allclose(ends(life.survival(model, 30, 0.012)), want, rtol=5e-4)
    wild = life.Life(mortality=ja.Vasicek(b0=0, b1=(0.08, 0.1), a0=(1e-8, 1e-5)))
    with pytest.raises(ValueError, match="Gaussian intensity turns negative"):
        life.survival(wild, 40, 0.012)


def test_survival_that_rises_is_refused(survival_of):
    mortality, curve = ja.Vasicek(b0=0, b1=0.08, a0=1e-5), survival_of(60, 0.012, b1=0.08, a0=1e-5)
    assert curve(30) < curve(29) and curve(39) < curve(40) < 1
    model = life.Life(mortality=mortality)
    got = life.survival(model, [30, 40, 60, 1], [0.012, 0.012, 0.012, -0.001], throw=False)
    assert_allclose(got.upper, [curve(30), np.nan, np.nan, np.nan], rtol=1e-8)
    with pytest.raises(ValueError, match="Gaussian intensity turns negative.*by year"):
        life.survival(model, [30, 40, 60, 1], [0.012] * 4)
    accepted = life.Life(mortality=mortality, allow_negative=True)
    assert_allclose(life.survival(accepted, 40, 0.012).upper, curve(40), rtol=1e-8)


@slow
def test_the_gradient_under_jit_and_vmap(survival_of):
    def upper(b1):
        model = life.Life(mortality=ja.CIR(b0=0, b1=(b1, 0.11), a1=(1e-5, 1e-4)), rate=0.02)
        return ja.price(model, life.Annuity(25), 0.012).upper

    def difference(b1):
        up, down = (
            annuity(survival_of(25, 0.012, b1=b1 + h, a1=1e-4), 0, 25) for h in (1e-5, -1e-5)
        )
        return (up - down) / 2e-5

    got = jax.jit(jax.vmap(jax.grad(upper)))(jnp.array([0.05, 0.08]))
    assert_allclose(got, [difference(0.05), difference(0.08)], rtol=1e-5)


@slow
def test_float32(corners):
    with jax.enable_x64(False):
        model = life.Life(mortality=ja.CIR(b0=0, b1=(0.08, 0.11), a1=(1e-5, 1e-4)), rate=0.02)
        got = ja.price(model, life.Annuity(55), 0.012)
    assert got.upper.dtype == jnp.float32
    assert_allclose(ends(got), [annuity(curve, 0, 55) for curve in corners()], rtol=2e-5)


def test_bad_values_name_their_cause(cohort):
    with pytest.raises(ValueError, match="maturity must not be negative"):
        ja.price(cohort, life.Annuity(-1), 0.012)
    with pytest.raises(ValueError, match="start must lie between zero and maturity"):
        ja.price(cohort, life.Annuity(30, start=31), 0.012)
    model = life.Life(mortality=cohort.mortality, table=-0.01)
    with pytest.raises(ValueError, match="table is an intensity"):
        ja.price(model, life.Endowment(1), 0.012)
    with pytest.raises(Exception, match="table is an intensity"):
        jax.block_until_ready(jax.jit(ja.price)(model, life.Endowment(1), 0.012))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: life.Life(mortality=0.01), "goes in table="),
        (lambda m: life.Life(mortality=m, rate=(0.01, 0.02)), "market="),
        (lambda m: life.Life(mortality=m, rate=0.01, market=m), "not both"),
        (lambda m: ja.price(m, life.Annuity(1), 0.01), "Annuity needs a Life"),
        (lambda m: life.Annuity(10, frequency=12), "timing"),
        (lambda m: life.Annuity(10, frequency=1, dates=[1]), "not both"),
        (lambda m: jax.jit(lambda t: life.TermInsurance(t, frequency=1))(1.0), "dates="),
        (lambda m: life.hazard_curve([12.0, 14.0]), "between 0 and 1"),
        (lambda m: ja.price(life.Life(mortality=m), life.GuaranteedFund(1, 1), 0.01), "a fund"),
        (
            lambda m: ja.price(
                life.Life(mortality=m), life.TermInsurance(9, start=5), 0.01, method=ja.Riccati()
            ),
            "no single corner.*PDE",
        ),
    ],
)
def test_bad_structure_names_the_remedy(mortality, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(mortality)


@pytest.mark.parametrize("paid", [{"frequency": 1}, {"dates": [0.5, 1.0]}])
def test_a_barrier_refuses_a_benefit_at_the_end_of_a_period(paid):
    # Cancelling the offsetting payment at the year's end would leave a price of nearly 1.
    model = life.Life(mortality=ja.CIR(b0=0.1, b1=0, a1=1e-4))
    cover = life.TermInsurance(1, **paid)
    for claim in (cover, life.Endowment(1) - 2 * cover):
        with pytest.raises(TypeError, match="end of the period of death"):
            ja.price(model, ja.KnockOut(claim, upper=0.15), 0.1)


@slow
def test_a_barrier_cancels_a_benefit_at_the_moment_of_death():
    # The intensity is all but 0.1 + 0.1 t, so the cover ends after half a year.
    model = life.Life(mortality=ja.CIR(b0=0.1, b1=0, a1=1e-4))
    got = ja.price(model, ja.KnockOut(life.TermInsurance(1), upper=0.15), 0.1)
    assert_allclose(got.upper, 1 - np.exp(-0.0625), rtol=5e-3)


@slow
def test_a_payoffs_jump_is_found_beyond_todays_range_of_intensities():
    # The axis expands with mortality, so it reaches the threshold only after many years.
    b1, a1, years, level, start = 0.1, 1e-5, 25, 0.13, 0.012
    model = life.Life(mortality=ja.CIR(b0=0, b1=b1, a1=a1))
    step = ja.European(lambda x: jnp.where(x > level, 1.0, 0.0), years)
    # CIR's law under the forward measure: a noncentral chi-square, here with no degree of freedom.
    root = np.sqrt(b1**2 + 2 * a1)
    grown = np.expm1(root * years)
    survival = np.exp(-2 * grown * start / ((root - b1) * grown + 2 * root))
    early, late = 2 * root / (a1 * grown), (root - b1) / a1
    centre = 2 * early**2 * start * (1 + grown) / (early + late)
    want = survival * ncx2.sf(2 * level * (early + late), 1e-12, centre)
    assert_allclose(ja.price(model, step, start).upper, want, rtol=5e-5)
