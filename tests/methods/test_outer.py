import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxaffine as ja
from jaxaffine import actuarial, extend, life
from tests.cases import KEY, both, market

slow = pytest.mark.slow
OUTER = ja.MonteCarlo(outer=True)
# Few paths and long steps widen the margin, but must not break the bound.
ROUGH = ja.MonteCarlo(outer=True, paths=2**12, steps=32)
WALK = ja.Diffusion(drift=(-0.1, 0.2), variance=1.0, support="real")


def outside(found, true):
    """How far each end lies outside the true bounds, after three of its errors."""
    errors = np.array([found.lower_error, found.upper_error])
    return (both(found) - true) * np.array([-1, 1]) + 3 * errors


def bachelier(mean, strike):
    return (mean - strike) * norm.cdf(mean - strike) + norm.pdf(mean - strike)


@slow
def test_a_call_on_a_walk_is_bracketed_and_the_result_says_so():
    found = ja.price(WALK, ja.Call(0.3, 1), 0, method=ROUGH, key=KEY)
    gaps = outside(found, bachelier(np.array([-0.1, 0.2]), 0.3))
    assert np.all((gaps > 0) & (gaps < 0.03)), found
    assert found.outer and not found.inner and "outer=True" in repr(found)
    assert "outer" not in repr(dataclasses.replace(found, outer=False))


def walk(drift, variance=1.0):
    return ja.Diffusion(drift=drift, variance=variance, support="real")


def test_a_linear_payoff_leaves_no_margin_however_wide_the_set():
    found = ja.price(walk((0.0, 1.6)), ja.Call(-30.0, 1), 0, method=ROUGH, key=KEY)
    np.testing.assert_allclose(both(found), [30, 31.6], 1e-4)


@pytest.mark.parametrize(
    ("model", "strike", "message"),
    [
        (walk((-1.0, 1.0)), 0.0, "It takes 13978 paths"),
        (walk((0.0, 1.0)), 20.0, "Too few paths reach"),
        (walk((0.0, 1.0), variance=0.0), 0.0, "does not hold"),
    ],
)
def test_what_the_paths_cannot_cover_is_refused(model, strike, message):
    with pytest.raises(ValueError, match=message):
        ja.price(model, ja.Call(strike, 1), 0, method=ROUGH, key=KEY)


@slow
def test_a_payoff_that_few_paths_reach_is_bracketed_or_refused():
    method = ja.MonteCarlo(outer=True, paths=2**12, steps=32, control="learned")
    problem, true = (walk((-1.6, 0.0)), ja.Put(-4, 1), 0), bachelier(np.array([0, 1.6]), 4)
    # With the last key the margin is too small, and only the worst case's own paths show it.
    runs = [ja.price(*problem, method=method, key=jax.random.key(i), throw=False) for i in (1, 4)]
    assert all(run.status or np.all(outside(run, true) > 0) for run in runs), runs


@pytest.mark.parametrize(
    ("model", "state", "reason"),
    [
        (ja.BlackScholes(vol=(0.1, 0.2)), 100, "nothing but the drift"),
        (ja.Diffusion(drift=(0, 1), variance=1, rate=(0, 0.1)), 100, "nothing but the drift"),
        (ja.Diffusion(drift=(0, 1), variance=lambda t, x: x), 100, "nothing but the drift"),
        (ja.Vasicek(b0=0.01, b1=(-0.2, -0.1), a0=1e-4), 0.02, "nothing but the drift"),
        (ja.CIR(b0=(0.01, 0.02), b1=-0.1, a1=0.01), 0.02, "nothing but the drift"),
        (market(k=None, principle=actuarial.MeanVariance(0.1)), [100, 100], "no penalty"),
        (
            market(jumps=ja.LognormalJumps(intensity=1, mean=0, deviation=0.1)),
            [100, 100],
            "with jumps",
        ),
    ],
)
def test_other_uncertainty_is_refused_with_a_remedy(model, state, reason):
    with pytest.raises(ValueError, match=f"{reason}.*Use method=.*MonteCarlo"):
        ja.price(model, ja.Put(1, 1, asset=0), state, method=OUTER, key=KEY)


def test_early_exercise_and_derivatives_are_refused():
    call, options = ja.Call(0.3, 1), {"method": ROUGH, "key": KEY}
    with pytest.raises(ValueError, match="early exercise.*PDE"):
        ja.price(WALK, ja.American(call), 0, **options)
    for function in (ja.greeks, ja.hedge):
        with pytest.raises(ValueError, match="without outer=True"):
            function(WALK, call, 0, **options)
    with pytest.raises(NotImplementedError, match="without outer=True"):
        jax.grad(lambda x: ja.price(WALK, call, x, **options).upper)(0.0)
    with pytest.raises(TypeError, match="True or False"):
        ja.MonteCarlo(outer="no")


def test_a_radius_passes_through_wrappers_and_lives_only_where_it_holds():
    rate = ja.Vasicek(b0=(0.010, 0.013), b1=-0.1, a0=1e-4)
    mortality = ja.Vasicek(b0=(0.0, 4e-4), b1=0.08, a0=1e-6)
    for model, radius in [
        (ja.Shifted(rate, 0.01), 0.3),
        (ja.ItoTransform(rate, jnp.exp, jnp.log), 0.3),
        (life.Life(mortality=mortality, market=rate), 0.5),
    ]:
        assert model.structure().drift_radius() == pytest.approx(radius)
    stock = ja.BlackScholes(vol=(0.1, 0.2))
    assert life.Life(mortality=mortality, market=stock).structure().drift_radius is None


class WithUncertainVariance(extend.AbstractWrapper):
    """It forgets to withdraw the inner model's radius."""

    model: ja.AbstractModel

    def worst_case(self, time, state, price):
        chosen = self.model.worst_case(time, state, price)
        return dataclasses.replace(chosen, covariance=jnp.where(price.gamma < 0, 0.5, 1.0))


@slow
def test_a_false_promise_is_caught():
    with pytest.raises(ValueError, match="does not hold"):
        ja.price(WithUncertainVariance(WALK), ja.Call(0.3, 1), 0, method=ROUGH, key=KEY)


# Each family draws a model, a claim, a state and the true bounds.


def lognormal(draw):
    """A market and a maturity, with the radius times the root of the maturity up to 1.6."""
    maturity, vol = np.exp(draw.uniform(np.log(0.05), np.log(10))), draw.uniform(0.05, 0.7)
    k = np.hypot(0.25, draw.uniform(0.05, 1.6) / maturity**0.5)
    model = market(vols=[0.2, vol], corr=draw.uniform(-0.95, 0.95), k=k)
    return model, maturity, np.exp(vol * maturity**0.5 * np.sort(draw.normal(size=3)))


def by_grid(model, claim, state):
    return model, claim, state, both(ja.price(model, claim, state))


def kinks_and_jumps(draw):
    model, maturity, (low, middle, high) = lognormal(draw)
    claim = ja.Call(low, maturity, asset=1) - draw.uniform(0, 2) * ja.Call(high, maturity, asset=1)
    return by_grid(model, claim + draw.normal() * ja.Digital(middle, maturity, asset=1), [1, 1])


def knock_out(draw):
    model, maturity, levels = lognormal(draw)
    barrier = max(levels[-1], 1 / levels[0], 1.02)
    claim = ja.KnockOut(ja.Call(0.9, maturity, asset=1), upper=barrier, asset=1)
    return by_grid(model, claim, [1, 1])


def forward_start(draw):
    """A tent on a later return is worth one on a price of 1, discounted over the wait."""
    model, maturity, levels = lognormal(draw)
    width, wait = np.ptp(levels), maturity / 4

    def tent(level):
        return jnp.maximum(width - jnp.abs(level - 1), 0)

    claim = ja.PathDependent(lambda path: tent(path[1, 1] / path[0, 1]), [wait, maturity])
    later = ja.price(model, ja.European(lambda z: tent(z[1]), maturity - wait), [1, 1])
    return model, claim, [1, 1], np.exp(-0.02 * wait) * both(later)


def basis(draw, proxies=1, **given):
    """A call, which has a formula, on a price that reverts to the mean of its proxies."""
    terms = {"speed": draw.uniform(0.2, 8), "k": draw.uniform(0.3, 1.2), "corr": draw.uniform(0, 1)}
    terms |= {"strike": draw.uniform(0.8, 1.2), "maturity": draw.uniform(0.1, 1.5), **given}
    b1 = np.zeros((proxies + 1,) * 2)
    b1[-1] = terms["speed"] * np.append(np.full(proxies, 1 / proxies), -1)
    model = ja.IncompleteMarket.gaussian(
        b0=[0.0] * (proxies + 1),
        b1=b1,
        vols=[0.35] * proxies + [0.45],
        corr=terms["corr"],
        log=[True] * (proxies + 1),
        n_traded=proxies,
        rate=0.02,
        k=terms["k"],
    )
    claim, state = ja.Call(terms["strike"], terms["maturity"], asset=proxies), [1] * (proxies + 1)
    return model, claim, state, both(ja.price(model, claim, state, method=ja.Riccati()))


@slow
@pytest.mark.parametrize(
    ("family", "cases"), [(kinks_and_jumps, 12), (knock_out, 8), (forward_start, 2), (basis, 8)]
)
def test_the_bracket_holds_the_true_bounds(family, cases):
    for seed in range(cases):
        *problem, true = family(np.random.default_rng(seed))
        found = ja.price(*problem, method=ROUGH, key=jax.random.key(seed))
        assert np.all(outside(found, true) > 0), (seed, found, true)


@slow
def test_a_call_in_three_factors_is_bounded_within_five_percent():
    terms = {"speed": 5, "k": 0.5, "corr": 0.8, "strike": 1.0, "maturity": 1.0}
    *problem, true = basis(np.random.default_rng(0), proxies=2, **terms)
    gaps = outside(ja.price(*problem, method=OUTER, key=KEY), true) / true[1]
    assert np.all((gaps > 0) & (gaps < 0.05)), gaps
