import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxaffine as ja
from jaxaffine import life

slow = pytest.mark.slow
KEY, PATHS, STEPS = jax.random.key(5), 4096, 100


def ends(bounds):
    return np.array([bounds.lower, bounds.upper])


def mean_and_error(samples):
    return np.mean(samples, axis=0), np.std(samples, axis=0) / len(samples) ** 0.5


def worst(cohort, side, **options):
    options = {"key": KEY, "paths": PATHS, "steps": STEPS, "lives": 50} | options
    return life.simulate_deaths(
        cohort, 0.012, 25, worst_for=life.Endowment(25), side=side, **options
    )


def bond_along(cohort, drawn):
    bond = life.value_along(cohort, life.LongevityBond(25), drawn.states, times=drawn.times)
    return (bond.upper * jnp.exp(-0.02 * drawn.times))[:, ::20]


@pytest.mark.slow
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_death_times_match_the_survival_curve(cohort, corners, side):
    drawn, dates = worst(cohort, side), np.array([0.1, 3.3, 10, 17.9, 24.9])
    mean, error = mean_and_error((drawn.death_times[..., None] > dates).mean(axis=1))
    assert (np.abs(mean - corners()[side == "upper"](dates)) < 4 * error).all()
    assert error.max() < 3e-3
    assert (drawn.survivors[:, 40] == (drawn.death_times > 10).sum(axis=1)).all()


@slow
def test_one_life_on_a_table_with_jumps():
    jumps = ja.ExponentialJumps(intensity=0.1, mean=0.02)
    mortality = ja.CIR(b0=0.002, b1=-0.2, a1=1e-3, jumps=jumps)
    model = life.Life(mortality=mortality, table=life.hazard_curve([0.05, 0.1, 0.02]))
    drawn, dates = life.simulate_deaths(model, 0.01, 20, key=KEY, paths=2**16), np.array([1.5, 19])
    mean, error = mean_and_error(drawn.death_times[:, None] > dates)
    assert (np.abs(mean - life.survival(model, dates, 0.01).upper) < 4 * error).all()


@slow
def test_the_upper_bond_is_a_martingale_under_the_worst_model(cohort):
    gains, error = mean_and_error(np.diff(bond_along(cohort, worst(cohort, "upper"))))
    assert (np.abs(gains) < 4 * error).all()
    assert error.max() < 1e-3


@slow
@pytest.mark.parametrize("seed", range(4))
def test_the_upper_bond_is_a_supermartingale_under_random_models(cohort, seed):
    random = np.random.default_rng(seed)
    b1, a1 = (
        ja.Piecewise(np.arange(1, 10) * 2.5, random.uniform(*box, 10))
        for box in ((0.08, 0.11), (1e-5, 1e-4))
    )
    member = life.Life(mortality=ja.CIR(b0=0, b1=b1, a1=a1))
    drawn = life.simulate_deaths(member, 0.012, 25, key=KEY, paths=PATHS, steps=STEPS)
    values = np.asarray(bond_along(cohort, drawn))
    # On an event that is known beforehand too, not only on average.
    high = values[:, :-1] >= np.median(values[:, :-1], axis=0)
    for event in (1, high):
        gains, error = mean_and_error(event * np.diff(values))
        assert (gains < 4 * error).all()
        assert gains[0] < -4 * error[0]


@pytest.mark.slow
@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("kind", [life.Endowment, life.Annuity, life.TermInsurance])
def test_the_tower_property(cohort, kind, side):
    """What is paid up to year 10, and the bound then, average to the bound today."""
    other = {"lower": "upper", "upper": "lower"}[side]
    drawn = worst(cohort, other if kind is life.TermInsurance else side)
    deaths = np.asarray(drawn.death_times)
    paid = {
        life.Endowment: 0 * (deaths > 0),
        life.Annuity: -np.expm1(-0.02 * np.minimum(deaths, 10)) / 0.02,
        life.TermInsurance: np.exp(-0.02 * deaths) * (deaths <= 10),
    }[kind].mean(axis=1)
    alive = drawn.survivors[:, 40] / 50
    later = life.value_at(cohort, kind(25), drawn.states[:, 40], time=10, alive=alive)
    mean, error = mean_and_error(paid + np.exp(-0.2) * getattr(later, side))
    today = ja.price(cohort, kind(25), 0.012)
    assert abs(mean - getattr(today, side)) < 4 * error < today.model_risk / 10


@slow
def test_a_book_is_worth_its_bound_under_its_own_worst_model(cohort, book_bounds):
    book = life.Annuity(25.0) + 60 * life.TermInsurance(10.0)
    drawn = life.simulate_deaths(
        cohort, 0.012, 25, key=KEY, paths=PATHS, lives=1000, worst_for=book
    )
    deaths = np.asarray(drawn.death_times)
    paid = -np.expm1(-0.02 * np.minimum(deaths, 25)) / 0.02
    paid += 60 * np.exp(-0.02 * deaths) * (deaths <= 10)
    mean, error = mean_and_error(paid.mean(axis=1))
    assert abs(mean - book_bounds[1]) < 4 * error < 0.1


@slow
def test_later_values_follow_the_calendar():
    table, rate = ja.Piecewise([2], [0.01, 0.05]), ja.Piecewise([3], [0.02, 0.04])
    model = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0), table=table, rate=rate)
    book = life.Annuity(dates=[1, 2.5, 4]) + 10 * life.TermInsurance(4, frequency=1)
    book += 3 * life.LongevityBond(4)
    got = life.value_at(model, book, 0.01, time=[2.5, 2.5, 5], alive=[1, 0, 1], index=0.8)
    to_three, to_four = np.exp(-0.06 * 0.5), np.exp(-0.06 * 1.5)
    cover = (1 - to_three) * np.exp(-0.01) + (to_three - to_four) * np.exp(-0.05)
    bond = 3 * 0.8 * to_four * np.exp(-0.05)
    assert_allclose(
        got.upper, [1 + to_four * np.exp(-0.05) + 10 * cover + bond, bond, 0], atol=1e-12
    )


def test_a_path_ends_with_death():
    model = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0))
    options = {"times": [0, 1, 2], "death_time": [1.5, np.inf]}
    got = life.value_along(model, life.Endowment(2), [0.1, 0.2, 0.3], **options)
    assert_allclose(got.upper, [[np.exp(-0.2)] * 2 + [0], [np.exp(-0.2)] * 2 + [1]])
    with pytest.raises(ValueError, match="times must rise from zero"):
        life.value_along(model, life.Endowment(2), [0.1] * 3, **options | {"times": [1, 2, 3]})


@slow
def test_the_hedge_removes_the_first_order_move(cohort, corners):
    bond, x = life.LongevityBond(20), np.array([0.0119, 0.0121])
    for kind, side, corner in ((life.Annuity, "upper", 1), (life.Annuity, "lower", 0)):
        held = life.longevity_hedge(cohort, kind(25), 0.012, bond=bond, side=side)
        book = [getattr(ja.price(cohort, kind(25), own), side) for own in x]
        bonds = [np.exp(-0.4) * corners(own)[corner](20) for own in x]
        assert_allclose(held.units, np.diff(book)[0] / np.diff(bonds)[0], rtol=1e-4)
    # A short book is hedged by short bonds, and the other bound of both.
    short = life.longevity_hedge(cohort, -life.Annuity(25), 0.012, bond=bond)
    assert_allclose(short.units, -held.units)
    with pytest.raises(ValueError, match="does not move"):
        life.longevity_hedge(cohort, life.Annuity(25), 0.012, bond=life.LongevityBond(0))


def test_what_is_missing_is_named(cohort):
    with pytest.raises(TypeError, match="worst_for"):
        life.simulate_deaths(cohort, 0.012, 25, key=KEY)
    with pytest.raises(TypeError, match="index="):
        life.value_at(cohort, life.LongevityBond(25), 0.012, time=1)


def test_deaths_follow_a_parameter_between_two_dates():
    # A pulse within one step lifts the intensity from zero to 0.021, where it stays.
    pulse = ja.Piecewise([3.33, 3.4], [0, 0.3, 0])
    model = life.Life(mortality=ja.CIR(b0=pulse, b1=0, a1=0))
    drawn = life.simulate_deaths(model, 0.0, 25, key=KEY, paths=2)
    assert drawn.states.shape == (2, 129)
    np.testing.assert_allclose(drawn.index[:, -1], np.exp(-0.021 * (25 - 3.365)), rtol=1e-6)


def test_deaths_refuse_steps_that_are_too_long_later_on():
    b0, b1 = ja.Piecewise([5.0], [0.002, 0.6]), ja.Piecewise([5.0], [-0.1, -30.0])
    model = life.Life(mortality=ja.CIR(b0=b0, b1=b1, a1=1e-4))
    with pytest.raises(ValueError, match="longer than the time of mean reversion"):
        life.simulate_deaths(model, 0.02, 25, key=KEY, paths=2)
