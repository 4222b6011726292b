import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom, norm

from jaxaffine import actuarial
from jaxaffine.actuarial import UnitLinked, cohort_value
from jaxaffine.actuarial.deaths import after_deaths

MARKET = {"fund": 100, "vol": 0.2, "rate": 0.02}


def floored(guarantee, years):
    """The Black-Scholes value of max(fund, guarantee)."""
    floor, deviation = guarantee * np.exp(-0.02 * years), 0.2 * np.sqrt(years)
    score = np.log(100 / floor) / deviation + deviation / 2
    return 100 * norm.cdf(score) + floor * norm.cdf(deviation - score)


def rich_contract(lives=40):
    # The death benefit is above the reserve at some fund levels and below it at others.
    terms = {"guarantee": 110, "death_guarantee": [90, 120, 100], "cap": 300, "annuity": -4}
    return UnitLinked(lives=lives, dates=[1, 1.5, 4], **terms)


@pytest.mark.parametrize("guarantee", [60, 100, 173])
def test_the_best_estimate_is_black_scholes_times_the_life_table(guarantee):
    years, mortality = np.arange(1, 31), 0.002 * np.exp(0.09 * np.arange(30))
    alive = np.cumprod(1 - mortality)
    contract = UnitLinked(
        lives=1000, dates=years, guarantee=guarantee, death_guarantee=guarantee, annuity=-3
    )
    want = alive[-1] * floored(guarantee, 30) - 3 * alive @ np.exp(-0.02 * years)
    want += -np.diff(alive, prepend=1) @ floored(guarantee, years)
    got = cohort_value(actuarial.BestEstimate(), contract, **MARKET, mortality=mortality)
    assert got == pytest.approx(1000 * want, rel=1e-4)


@pytest.mark.slow
def test_a_pure_endowment_is_the_option_times_the_value_of_the_survivors():
    principle, counts = actuarial.AverageValueAtRisk(0.3, 0.05), np.arange(101)
    p = binom.pmf(counts, counts[:, None], 0.9)
    survivors = actuarial.multi_period(
        principle, counts[None], dates=[2, 5], q=[[1]], p=p, start=(0, 100)
    )
    contract = UnitLinked(lives=100, dates=[2, 5], guarantee=100)
    got = cohort_value(principle, contract, **MARKET, mortality=0.1)
    assert got == pytest.approx(float(survivors) * floored(100, 5), rel=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "principle",
    [
        actuarial.StandardDeviation(0.3),
        pytest.param(actuarial.MeanVariance(0.002), marks=pytest.mark.slow),
        pytest.param(actuarial.SemiDeviation(0.5, 2), marks=pytest.mark.slow),
        pytest.param(actuarial.SemiDeviation(0.5, 3.5), marks=pytest.mark.slow),
        pytest.param(actuarial.AverageValueAtRisk(0.06, 0.15), marks=pytest.mark.slow),
        pytest.param(actuarial.Exponential(20), marks=pytest.mark.slow),
    ],
)
def test_the_fast_recursion_equals_the_principle_on_the_full_table(principle):
    basis = {**MARKET, "mortality": [0.02, 0.3, 0.9], "nodes": 24}

    class Own(type(principle)):
        """A subclass might change `value`, so it gets no fast path."""

    want = float(cohort_value(Own(*jax.tree.leaves(principle)), rich_contract(), **basis))
    assert cohort_value(principle, rich_contract(), **basis) == pytest.approx(want, rel=1e-12)


@pytest.mark.parametrize(
    "principle",
    [
        actuarial.StandardDeviation(0.3),
        pytest.param(actuarial.SemiDeviation(0.5, 2), marks=pytest.mark.slow),
        pytest.param(actuarial.AverageValueAtRisk(0.7, 0.03), marks=pytest.mark.slow),
    ],
)
def test_every_block_of_lives_gets_the_value_of_the_full_table(principle):
    owed, counts = np.random.default_rng(0).normal(0, 5, (301, 1)), np.arange(301)
    for mortality in (0.0, 0.01, 0.6, 0.999, 1.0):
        p = binom.pmf(counts, counts[:, None], 1 - mortality)
        got = jax.jit(after_deaths)(principle, owed, jnp.zeros(1), mortality)
        want = principle(np.broadcast_to(owed.T, p.shape), p)
        np.testing.assert_allclose(got[:, 0], want, atol=1e-9)


@pytest.mark.slow
def test_losses_that_are_not_monotone_in_the_deaths_get_the_exact_tail():
    owed, counts = np.random.default_rng(0).normal(0, 5, (41, 3)).round(), np.arange(41)
    p = binom.pmf(counts, counts[:, None], 0.7)
    for tail in (0.03, 0.8, 1):
        principle = actuarial.AverageValueAtRisk(0.7, tail)
        got = jax.jit(after_deaths)(principle, owed, jnp.zeros(3), 0.3)
        want = principle(np.broadcast_to(owed.T[:, None], (3, 41, 41)), np.stack([p] * 3))
        np.testing.assert_allclose(got, want.T, atol=1e-10)


@pytest.mark.slow
def test_gradients_match_differences(principle):
    def value(step):
        rule = jax.tree.map(lambda x: x * (1 + step), principle)
        basis = {"fund": 100 + step, "vol": 0.2 + step, "rate": 0.02, "mortality": 0.1 + step}
        return cohort_value(rule, rich_contract(20), **basis, nodes=16)

    want = float(value(1e-7) - value(-1e-7)) / 2e-7
    assert jax.jit(jax.grad(value))(0.0) == pytest.approx(want, rel=1e-5)


@pytest.mark.slow
def test_float32_keeps_the_value_of_a_thousand_lives(principle):
    def value():
        contract = UnitLinked(lives=1000, dates=range(1, 31), guarantee=1, cap=4)
        rule = jax.tree.map(lambda x: jnp.asarray(float(x)), principle)
        return float(cohort_value(rule, contract, fund=1, vol=0.2, rate=0.02, mortality=0.01))

    want = value()
    with jax.enable_x64(False):
        assert value() == pytest.approx(want, rel=2e-5)


@pytest.mark.slow
def test_certain_death_and_survival_under_vmap():
    contract = UnitLinked(lives=20, dates=[1, 5], guarantee=100, death_guarantee=80)

    def value(mortality):
        principle = actuarial.StandardDeviation(1)
        return cohort_value(principle, contract, **MARKET, mortality=mortality, throw=False)

    want = [20 * floored(100, 5), 20 * floored(80, 1), np.nan]
    np.testing.assert_allclose(jax.vmap(value)(jnp.array([0, 1, 1.5])), want, rtol=1e-4)


def test_an_exploding_mean_variance_value_is_not_hidden_by_the_lattice():
    contract = UnitLinked(lives=3, dates=range(1, 21), guarantee=100)
    with pytest.raises(ValueError, match="Give the contract a cap"):
        cohort_value(actuarial.MeanVariance(1e-6), contract, **MARKET, mortality=0.01)


@pytest.mark.parametrize(
    ("terms", "mortality", "message"),
    [
        ({"guarantee": -1, "cap": 5}, 0.1, "guarantee must be"),
        ({"guarantee": 9, "cap": 5}, 0.1, "cap must be"),
        ({"guarantee": 1, "cap": 5}, 12, "probability of dying"),
        ({"guarantee": 1, "cap": 5}, [0.1] * 3, "one for each of the 2 dates"),
    ],
)
def test_bad_contracts_are_named(terms, mortality, message):
    contract = UnitLinked(lives=3, dates=[1, 2], **terms)
    with pytest.raises(ValueError, match=message):
        cohort_value(actuarial.BestEstimate(), contract, **MARKET, mortality=mortality)


@pytest.mark.slow
def test_the_gradient_in_the_weight_alone_is_the_standard_deviation():
    contract = UnitLinked(lives=50, dates=[1], guarantee=0)

    def value(weight):
        return cohort_value(actuarial.StandardDeviation(weight), contract, **MARKET, mortality=0.2)

    assert jax.grad(value)(0.1) == pytest.approx(100 * np.sqrt(50 * 0.2 * 0.8))
