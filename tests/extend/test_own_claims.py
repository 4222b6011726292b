"""Claims with a memory, written with public names only, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxaffine as ja
from jaxaffine import extend

VOL, RATE, KEY = 0.25, 0.03, jax.random.key(0)
STOCK = ja.BlackScholes(vol=VOL, rate=RATE)


class OneLeg(ja.AbstractClaim):
    leg: extend.AbstractLeg

    def contract(self, model, size):
        return extend.Contract.of(self.leg)


class Ratchet(extend.AbstractEvents):
    """On the last date it pays the sum of the periods' returns, each held to a floor and a cap."""

    schedule: extend.Schedule
    floor: float
    cap: float

    def start(self, state):
        return {"fixing": state, "total": 0.0}

    def event(self, index, state, memory):
        total = memory["total"] + jnp.clip(state / memory["fixing"] - 1, self.floor, self.cap)
        return jnp.where(index == len(self.dates) - 1, total, 0), {"fixing": state, "total": total}


class Redeemable(extend.AbstractEvents):
    """It pays 1.1 on the first date with the stock at `trigger` or above, and then no more."""

    schedule: extend.Schedule
    trigger: float

    def start(self, state):
        return True

    def event(self, index, state, is_alive):
        is_hit = state >= self.trigger
        return 1.1 * (is_alive & is_hit), is_alive & ~is_hit


def black(forward, strike, deviation):
    score = np.log(forward / strike) / deviation + deviation / 2
    return forward * norm.cdf(score) - strike * norm.cdf(score - deviation)


def ratchet(vol, dates, floor, cap):
    years = np.diff(dates, prepend=0)
    calls = (black(np.exp(RATE * years), 1 + x, vol * np.sqrt(years)) for x in (floor, cap))
    return np.exp(-RATE * dates[-1]) * np.sum(floor + np.subtract(*calls))


def redeemable(spot, trigger, first, last):
    def score(level, years):
        return (np.log(level / trigger) + (RATE - VOL**2 / 2) * years) / (VOL * np.sqrt(years))

    def later(z):
        level = spot * np.exp((RATE - VOL**2 / 2) * first + VOL * np.sqrt(first) * z)
        return norm.pdf(z) * norm.cdf(score(level, last - first))

    chances = norm.cdf(score(spot, first)), quad(later, -9, -score(spot, first))[0]
    return 1.1 * np.exp(-RATE * np.array([first, last])) @ chances


@pytest.mark.slow
def test_a_claim_with_a_memory_of_numbers():
    dates, caps = np.array([0.3, 0.5, 1.25, 2.0]), jnp.array([0.05, 0.12])
    claim = OneLeg(Ratchet(extend.Schedule(dates), -0.02, caps))
    found = ja.price(STOCK, claim, 100, key=KEY, method=ja.MonteCarlo(paths=2**14, steps=4))
    exact = [ratchet(VOL, dates, -0.02, cap) for cap in (0.05, 0.12)]
    assert np.all(np.abs(found.upper - np.array(exact)) < 4 * found.upper_error)
    assert np.all(found.upper_error < 1e-4)
    on_grid = ja.price(STOCK, claim, 100, method=ja.PDE(memory=16))
    assert np.all(np.abs(on_grid.upper - np.array(exact)) < on_grid.upper_error)
    assert np.all(on_grid.upper_error < 5e-4)


@pytest.mark.slow
def test_the_grid_carries_a_flag():
    claim = OneLeg(Redeemable(extend.Schedule([0.5, 1.5]), 104.0))
    found = ja.price(STOCK, claim, 100)
    assert abs(found.upper - redeemable(100, 104, 0.5, 1.5)) < found.upper_error < 1e-4


class AboveStart(extend.AbstractEvents):
    """Pays 1 on each date with the stock above today's price, which it keeps and never renews."""

    schedule: extend.Schedule

    def start(self, state):
        return state

    def event(self, index, state, first):
        return jnp.where(state > first, 1.0, 0.0), first


@pytest.mark.slow
def test_a_memory_of_todays_state_is_not_taken_for_the_latest():
    dates = np.array([1.0, 2.0, 3.0])
    exact = np.exp(-RATE * dates) @ norm.cdf((RATE - VOL**2 / 2) * np.sqrt(dates) / VOL)
    found = ja.greeks(STOCK, OneLeg(AboveStart(extend.Schedule(dates))), 100).upper
    assert abs(found.price - exact) < found.price_error < 5e-3
    assert abs(found.delta) < found.delta_error < 1e-2


@pytest.mark.slow
def test_a_learned_control_reads_the_memory():
    # With a cap out of reach each period's payoff is convex, so the ends give the bounds.
    dates = np.array([0.5, 1.0, 1.5])
    claim = OneLeg(Ratchet(extend.Schedule(dates), 0.0, 9.0))
    model = ja.BlackScholes(vol=(0.15, 0.25), rate=RATE)
    found = ja.price(model, claim, 100, key=KEY, method=ja.MonteCarlo())
    exact = [ratchet(vol, dates, 0.0, 9.0) for vol in (0.15, 0.25)]
    np.testing.assert_allclose([found.lower, found.upper], exact, 0.003)


@pytest.mark.slow
def test_a_flag_has_its_derivatives_in_the_state_the_threshold_and_a_shared_date():
    point, method = np.array([100.0, 104.0, 0.5, 1.5]), ja.MonteCarlo(paths=2**17, steps=8)

    def value(terms):
        spot, trigger, first, last = terms
        claim = ja.ZeroCouponBond(0.5) + OneLeg(Redeemable(extend.Schedule([first, last]), trigger))
        return ja.price(STOCK, claim, spot, key=KEY, method=method).upper

    found, slopes = jax.value_and_grad(value)(point)
    assert found - np.exp(-RATE / 2) == pytest.approx(redeemable(*point), abs=1e-3)
    bumps = 1e-4 * np.eye(4)
    exact = [(redeemable(*point + b) - redeemable(*point - b)) / 2e-4 for b in bumps]
    np.testing.assert_allclose(slopes, exact, 0.03)


class GeometricMean(extend.AbstractMemory):
    maturity: float

    def observe(self, memory, time, before, after):
        return memory * (after / before) ** (1 - time / self.maturity)


class GeometricCall(extend.AbstractLeg):
    strike: float
    maturity: float

    @property
    def dates(self):
        return self.maturity[None]

    def amounts(self, seen, blur):
        return jnp.maximum(seen - self.strike, 0)[None]

    def structure(self):
        return extend.LegStructure(is_continuous=True, memory=GeometricMean(self.maturity))


def test_a_memory_that_changes_at_every_step():
    method = ja.MonteCarlo(paths=2**14)
    found = ja.price(STOCK, OneLeg(GeometricCall(95.0, 2.0)), 100, key=KEY, method=method)
    # The log of the mean is normal, with a third of the variance.
    forward = 100 * np.exp(RATE - VOL**2 / 6)
    exact = np.exp(-2 * RATE) * black(forward, 95, VOL * np.sqrt(2 / 3))
    assert abs(found.upper - exact) < 4 * found.upper_error < 0.04
    with pytest.raises(ValueError, match="depends on the path"):
        ja.price(STOCK, OneLeg(GeometricCall(95.0, 2.0)), 100, method=ja.PDE())


class Careless(extend.AbstractLeg):
    """Forgets to pick an asset."""

    @property
    def dates(self):
        return jnp.ones(1)

    def amounts(self, seen, blur):
        return jnp.maximum(seen - 100, 0)


@pytest.mark.parametrize("method", [ja.PDE(), ja.MonteCarlo()])
def test_amounts_of_the_wrong_shape_are_refused(method):
    pair = ja.MultiBlackScholes(vols=[0.2, 0.3], corr=0.5)
    with pytest.raises(ValueError, match=r"Careless.amounts must return one number for each date"):
        ja.price(pair, OneLeg(Careless()), [100, 100], method=method, key=jax.random.key(0))


def test_a_leg_in_place_of_a_contract_is_refused():
    class Bare(ja.AbstractClaim):
        def contract(self, model, size):
            return Careless()

    with pytest.raises(TypeError, match="must return a Contract"):
        ja.price(ja.BlackScholes(vol=0.2), Bare(), 100)


def test_events_check_their_own_dates():
    class Pays(extend.AbstractEvents):
        schedule: extend.Schedule

        def start(self, state):
            return 0.0

        def event(self, index, state, memory):
            return 1.0, memory

    (check,) = extend.Contract.of(Pays(extend.Schedule([2, 1]))).checks
    assert check.failed and "rising order" in check.message
