import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from jaxaffine import life
from reference import held, monotone, oracles
from tests import known
from tests.cases import KEY, assert_bounds, assert_within_errors, butterfly

slow = pytest.mark.slow


class UncertainCEV(ja.AbstractModel):
    low: float
    high: float
    power: float

    def worst_case(self, time, state, price):
        vol = jnp.where(price.gamma > 0, self.high, self.low)
        return ja.Dynamics(drift=0.1 * state, covariance=(vol * state**self.power) ** 2, rate=0.1)


@pytest.mark.slow
def test_a_users_own_class_is_priced_by_grid_and_by_monte_carlo():
    lognormal = ja.price(UncertainCEV(0.15, 0.25, 1.0), butterfly(), 100)
    assert_bounds(lognormal, *known.butterfly_bounds(), 2e-4)

    def corners(spot):
        return [(0.1 * spot, vol**2 * spot) for vol in (1.5, 2.5)]

    problem = UncertainCEV(1.5, 2.5, 0.5), butterfly(), 100
    terms = {0.25: monotone.tent(100, 10)}, 100, [25, 90, 110, 250]
    truth = monotone.bounds(corners, lambda spot: np.full_like(spot, 0.1), *terms)
    assert_bounds(ja.price(*problem), *truth, 2e-4)
    # A simulation holds the volatility over each step, which narrows each bound by about 0.02.
    simulated = ja.price(*problem, method=ja.MonteCarlo(paths=2**14, steps=64), key=KEY)
    assert_within_errors(simulated, *held.bounds(corners, 0.1, *terms, steps=64))


def hamiltonian(model, state, price):
    chosen = model.worst_case(jnp.zeros(()), state, price).in_levels()
    return jnp.sum(chosen.drift * price.delta) + jnp.sum(chosen.covariance * price.gamma) / 2


@pytest.mark.parametrize(
    ("make", "box", "state"),
    [
        (ja.Affine, {"b0": (0, 1), "b1": (-2, 1), "a0": (0.1, 0.5), "a1": (0, 1)}, -0.7),
        (ja.CIR.mean_reverting, {"kappa": (0.1, 2), "theta": (0.2, 1), "sigma": (0.1, 1)}, 0.5),
        (ja.Heston, {"b0": (0, 1), "b1": (-2, -1), "a1": (0.01, 1), "rho": (-0.9, 0.3)}, [1, 0.5]),
        (
            lambda a, b, c: ja.MultiBlackScholes(vols=[a, b], corr=c),
            {"a": (0.1, 1), "b": (0.3, 0.8), "c": (-0.5, 0.9)},
            [1, 2],
        ),
    ],
    ids=["affine", "textbook", "heston", "two stocks"],
)
def test_the_worst_case_is_the_maximum_over_the_set(make, box, state):
    state, random = jnp.array(state, float), np.random.default_rng(0)
    gamma = random.normal(size=(50, *state.shape * 2))
    gamma = gamma + np.swapaxes(gamma, 1, -1) if state.ndim else gamma
    prices = ja.Derivatives(jnp.zeros(50), random.normal(size=(50, *state.shape)), gamma)
    points = np.array(list(itertools.product(*(np.linspace(*ends, 13) for ends in box.values()))))

    def gains(model):
        return jax.vmap(lambda price: hamiltonian(model, state, price))(prices)

    searched = jax.jit(jax.vmap(lambda p: gains(make(**dict(zip(box, p, strict=True))))))(points)
    excess = jax.jit(gains)(make(**box)) - searched.max(axis=0)
    assert excess.min() > -1e-12 and excess.max() < 0.02


@slow
def test_an_ellipsoid_lies_between_its_points_and_its_box():
    covariance = np.array([[1e-5, -1.8e-4], [-1.8e-4, 4e-3]])
    center, bond = np.array([0.01, -0.25]), ja.ZeroCouponBond(10)
    bounds = ja.price(ja.CIR(drift=ja.Ellipsoid(center, covariance, 2), a1=0.005), bond, 0.03)
    b0, b1 = np.stack([center + s * 2 * np.sqrt(np.diag(covariance)) for s in (-1, 1)], axis=1)
    box = ja.price(ja.CIR(b0=tuple(b0), b1=tuple(b1), a1=0.005), bond, 0.03)
    angles = np.linspace(0, 2 * np.pi, 60)
    rim = center + 2 * (np.linalg.cholesky(covariance) @ [np.cos(angles), np.sin(angles)]).T
    prices = jax.vmap(lambda p: ja.price(ja.CIR(b0=p[0], b1=p[1], a1=0.005), bond, 0.03).upper)(rim)
    assert box.lower < bounds.lower < prices.min() < prices.max() < bounds.upper < box.upper
    assert bounds.model_risk < box.model_risk / 2


@pytest.mark.parametrize(
    ("function", "inverse", "inner"),
    [(jnp.exp, jnp.log, -0.5), (jnp.square, jnp.sqrt, 0.4)],
)
@slow
def test_an_ito_transform_prices_the_same_set(function, inverse, inner):
    model, level = ja.Vasicek(b0=0, b1=(-1, -0.5), a0=(0.02, 0.08)), function(inner)
    direct = ja.European(lambda x: jnp.maximum(0.2 - jnp.abs(function(x) - level), 0), 1)
    expected = ja.expectation(model, direct, inner)
    bounds = ja.expectation(
        ja.ItoTransform(model, function, inverse), butterfly(level, 0.2, 1), level
    )
    assert_bounds(bounds, expected.lower, expected.upper, 3e-5)


@slow
def test_a_g_diffusion_ties_its_drift_to_its_variance():
    # The log of a driftless stock: the variance drags the drift by a half.
    model = ja.GDiffusion(vol=1, variance=(0.01, 0.04), variance_drift=-0.5)
    spread = ja.European(lambda x: jnp.clip(jnp.exp(x) - 90, 0, 20), 1)
    assert_bounds(ja.price(model, spread, np.log(100)), *known.call_spread_bounds(), 1e-3)


@slow
def test_a_diffusion_from_functions_of_time_and_state():
    model = ja.Diffusion(
        drift=lambda t, s: (0.0 * s, 0.05 * s), variance=lambda t, s: 0.08 * t * s**2, rate=0.02
    )
    expected = (oracles.black(100, 100, 1, 0.2, 0.02, growth)["call"] for growth in (0, 0.05))
    assert_bounds(ja.price(model, ja.Call(100, 1), 100), *expected, 1e-3)


def test_an_uncertain_drift_moves_a_call_and_a_put_opposite_ways():
    model = ja.BlackScholes(vol=(0.1, 0.2), drift=(-0.01, 0.05))
    calls = [
        oracles.black(100, 100, 1, vol, 0, growth)["call"]
        for vol, growth in ((0.1, 0.05), (0.2, -0.01))
    ]
    puts = np.array(calls) - 100 * np.expm1([0.05, -0.01])
    assert_bounds(ja.price(model, ja.Put(100, 1), 100), *puts, 1e-10)


def test_a_model_says_whether_it_is_proper():
    assert ja.Vasicek(b0=0, b1=0, a0=(0.01, 0.02)).is_proper()
    assert not ja.Vasicek(b0=0, b1=0, a0=(0, 0.02)).is_proper()
    assert ja.CIR(b0=(0.1, 0.2), b1=0, a1=(0, 0.2)).is_proper()
    assert not ja.CIR(b0=(0.09, 0.2), b1=0, a1=(0, 0.2)).is_proper()


@pytest.mark.parametrize("years", [[1, 3, 2], [3, 2, 1], [0, 1, 2, 3], [1, 2, 3, 3]])
def test_a_forward_curve_reprices_its_factors_in_any_order(years):
    factors = np.array([1, 0.99, 0.95, 0.9, 0.9**2 / 0.95])
    curve = ja.forward_curve(years, factors[years])
    np.testing.assert_allclose([np.exp(-curve.integral(t)) for t in range(5)], factors)


HESTON_DRIFT = {"b0": (0.06, 0.1), "b1": (-2.5, -1.5), "a1": 0.2, "rho": -0.7, "rate": 0.03}
SPOT_AND_VARIANCE = [100, 0.04]


def heston_corners():
    """The single models with the least variance and with the most."""
    return [ja.Heston(**HESTON_DRIFT | {"b0": a, "b1": b}) for a, b in ((0.06, -2.5), (0.1, -1.5))]


@slow
def test_the_corner_of_a_heston_drift_agrees_with_the_grid():
    problem = ja.Heston(**HESTON_DRIFT), ja.Call([90, 115], 1), SPOT_AND_VARIANCE
    corner, grid = ja.price(*problem), ja.price(*problem, method=ja.PDE())
    assert corner.upper_error.max() < 1e-6
    assert_bounds(corner, grid.lower, grid.upper, 0.01)


@pytest.mark.slow
def test_a_short_put_takes_the_opposite_corners_of_a_heston_drift():
    put = ja.Put(95, 1)
    calm, wild = (ja.price(model, put, SPOT_AND_VARIANCE).upper for model in heston_corners())
    bounds = ja.price(ja.Heston(**HESTON_DRIFT), -2 * put, SPOT_AND_VARIANCE)
    assert_bounds(bounds, -2 * wild, -2 * calm, 1e-9)


@slow
def test_hedges_paths_and_life_products_take_the_corner_of_a_heston_drift():
    model, call, state = ja.Heston(**HESTON_DRIFT), ja.Call(100, 1), SPOT_AND_VARIANCE
    calm, wild = (ja.hedge(corner, call, state) for corner in heston_corners())
    bought = ja.hedge(model, call, state, side="lower")
    np.testing.assert_allclose([bought.total, bought.correlation], [calm.total, calm.correlation])
    simulated = ja.price(model, call, state, method=ja.MonteCarlo(paths=2**13), key=KEY)
    assert_bounds(simulated, calm.price, wild.price, 0.1)
    assert_within_errors(simulated, calm.price, wild.price)
    insured = life.Life(mortality=ja.CIR(b0=0, b1=0, a1=0), market=model)
    linked = ja.price(insured, life.EquityLinked(call), [*state, 0.02])
    assert_bounds(linked, np.exp(-0.02) * calm.price, np.exp(-0.02) * wild.price, 1e-9)


@slow
def test_a_digital_exceeds_both_corners_of_a_heston_drift():
    digital = ja.Digital(105, 1)
    ends = [ja.price(model, digital, SPOT_AND_VARIANCE).upper for model in heston_corners()]
    bounds = ja.price(ja.Heston(**HESTON_DRIFT), digital, SPOT_AND_VARIANCE)
    assert bounds.lower < min(ends) - 0.005 and bounds.upper > max(ends) + 0.005


@pytest.mark.parametrize(
    ("changes", "claim"),
    [
        ({"a1": (0.1, 0.2)}, ja.Call(100, 1)),
        ({"rho": (-0.7, 0)}, ja.Call(100, 1)),
        ({"b0": None, "b1": None, "drift": ja.Ellipsoid([0.08, -2], np.eye(2))}, ja.Call(100, 1)),
        ({}, ja.Digital(100, 1)),
        ({}, ja.Call(90, 1) - ja.Call(110, 1)),
        ({}, ja.KnockOut(ja.Call(100, 1), upper=120)),
        ({}, ja.Call(0.04, 1, asset=1)),
    ],
    ids=["a1", "rho", "ellipsoid", "digital", "spread", "barrier", "on the variance"],
)
def test_heston_has_no_other_corner(changes, claim):
    model = ja.Heston(**HESTON_DRIFT | changes)
    with pytest.raises(ValueError, match=r"Use method=PDE\(\)"):
        ja.price(model, claim, SPOT_AND_VARIANCE, method=ja.Riccati())
