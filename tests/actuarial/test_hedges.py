import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxaffine import actuarial
from jaxaffine.core.status import Status


def spanning_gains(q, rng):
    prices = rng.lognormal(4, 0.3, (len(q), len(q) - 1))
    return prices - q @ prices


def hedging_programme(weight, tail, losses, joint, gains):
    """Minimise the principle over the units held, a threshold, and each cell's excess over it."""
    cells, by_cell = losses.size, np.repeat(gains, losses.shape[1], axis=0)
    cost = np.r_[-(1 - weight) * joint @ by_cell, weight, weight / tail * joint]
    rows = np.c_[-by_cell, -np.ones(cells), -np.eye(cells)]
    bounds = [(None, None)] * (gains.shape[1] + 1) + [(0, None)] * cells
    return linprog(cost, rows, -losses.ravel(), bounds=bounds)


def test_superhedging_agrees_with_a_linear_programme(tables):
    rng = np.random.default_rng(0)
    for losses, q, p in tables:
        gains = spanning_gains(q, rng)
        cover, (row, column) = actuarial.superhedge(losses, q, p, gains=gains), np.nonzero(p)
        holdings = np.c_[np.ones(4), gains][row]
        best = linprog([1, 0, 0, 0], -holdings, -losses[row, column], bounds=(None, None))
        assert cover.value == pytest.approx(best.fun, abs=1e-8)
        np.testing.assert_allclose(cover.units, best.x[1:], atol=1e-8)


@pytest.mark.parametrize(("weight", "tail"), [(0.5, 0.2), (1.0, 0.4), (1.5, 0.3)])
def test_the_optimal_hedge_agrees_with_a_linear_programme(tables, weight, tail):
    rng, principle = np.random.default_rng(1), actuarial.AverageValueAtRisk(weight, tail)
    statuses = set()
    for number, (losses, q, p) in enumerate(tables):
        real = q * rng.lognormal(0, 0.15 * number, 4)
        real, gains = real / real.sum(), spanning_gains(q, rng)
        joint = (real[:, None] * p).ravel()
        best = hedging_programme(weight, tail, losses, joint, gains)
        hedge = actuarial.optimal_hedge(
            principle, losses, q, p, real_world=real, gains=gains, throw=False
        )
        statuses.add(int(hedge.status))
        if best.status != 0:
            assert hedge.status == Status.NO_PRICE and np.isnan(hedge.value)
            continue
        want = best.fun + (1 - weight) * joint @ losses.ravel()
        assert hedge.value == pytest.approx(want, abs=1e-8)
        attained = principle((losses - (gains @ hedge.units)[:, None]).ravel(), joint)
        assert attained == pytest.approx(want, abs=1e-8)
    assert statuses == {Status.OK, Status.NO_PRICE}


def test_the_gradient_is_a_density_within_bounds_that_keeps_q(tables):
    losses, q, p = tables[0]
    real, principle = (q + 0.1) / 1.4, actuarial.AverageValueAtRisk(0.9, 0.2)
    weights = jax.jit(
        jax.grad(lambda x: actuarial.optimal_hedge(principle, x, q, p, real_world=real).value)
    )(losses)
    np.testing.assert_allclose(weights.sum(1), q, atol=1e-12)
    joint = real[:, None] * p
    assert (weights >= 0.1 * joint - 1e-12).all() and (weights <= 4.6 * joint + 1e-12).all()


@pytest.mark.parametrize(
    ("gains", "message"),
    [([1, 0, 1], "expected gain of zero"), ([-1, 0, 1], "cannot make"), ([1, -1], "a row for")],
)
def test_assets_must_be_fair_and_span_the_hedge(gains, message):
    with pytest.raises(ValueError, match=message):
        actuarial.superhedge([[0], [0], [9]], gains=gains)


def test_a_missing_value_says_what_to_change():
    with pytest.raises(ValueError, match="Raise weight, or lower tail"):
        principle = actuarial.AverageValueAtRisk(0.06, 0.5)
        actuarial.optimal_hedge(principle, [[0], [1]], [0.5, 0.5], real_world=[0.2, 0.8])
