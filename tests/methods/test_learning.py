import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxaffine as ja
from jaxaffine.core.low_rank import LowRank
from jaxaffine.methods.montecarlo.dependence import has_additive_noise, reads_gamma
from jaxaffine.methods.montecarlo.features import features
from jaxaffine.methods.montecarlo.learning import Network, Ridges
from jaxaffine.methods.montecarlo.method import simulation_of
from jaxaffine.methods.montecarlo.state import Past
from jaxaffine.problem import Problem
from jaxaffine.problem.dynamics import factored_gamma, with_factored_gamma
from reference import baskets
from tests.cases import KEY, both

SIZE = 5
STATE = 100 + 5.0 * jnp.arange(SIZE)


def normals(*shapes):
    keys = jax.random.split(KEY, len(shapes))
    return [jax.random.normal(key, shape) for key, shape in zip(keys, shapes, strict=True)]


@pytest.mark.slow
def test_the_factored_gamma_of_a_network_is_its_hessian():
    model = ja.MultiBlackScholes(vols=[(0.2, 0.3)] * SIZE, corr=0.3)
    claim = ja.Asian(ja.Call(100, 1, asset=1)) + ja.Lookback(ja.Call(100, 1, asset=2))
    claim += ja.PathDependent(lambda path: jnp.abs(path[1] - path[0]).sum(), [0.2, 0.8])

    @jax.jit
    def derivatives():
        one = jnp.ones(())
        problem = Problem(model, claim.contract(model, SIZE), STATE, one, one, KEY, True)
        simulation = simulation_of(problem, 32)
        past = Past(problem.contract.memories(STATE[::-1] + 1))
        center = 0.9 * features(simulation, 0.4, STATE, past)
        ridges = Ridges(*normals((6, len(center)), (2, 6), (2, 6), (2, 6)))
        network = Network(ridges, center, 10 / center, 3 * one, one)
        return network.control(simulation)(0.4, STATE, past)

    found = derivatives()
    np.testing.assert_allclose(factored_gamma(found) @ STATE, found.gamma @ STATE, 1e-9)
    np.testing.assert_allclose(factored_gamma(found).diagonal(), jnp.diagonal(found.gamma), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("corr", [0.3, (0.1, 0.5)])
def test_a_factored_gamma_gives_the_same_worst_case(corr):
    model = ja.MultiBlackScholes(vols=[(0.2, 0.3)] * SIZE, corr=corr)
    gamma = LowRank(*normals((SIZE,), (4,), (4, 2, SIZE), (2, SIZE)))
    dense = ja.Derivatives(0.0, jnp.zeros(SIZE), jax.vmap(lambda row: gamma @ row)(jnp.eye(SIZE)))
    factored = with_factored_gamma(dense, gamma)
    chosen = (model.worst_case(0.0, STATE, price) for price in (dense, factored))
    assert eqx.tree_equal(*chosen, rtol=1e-12)
    assert factored_gamma(dataclasses.replace(factored, gamma=-dense.gamma)) is None


@pytest.mark.slow
@pytest.mark.parametrize("case", [baskets.volatilities, baskets.correlation])
def test_volatilities_and_correlation_are_learned_beyond_the_grid(case):
    model, claim, *exact = case(6)
    found = ja.price(model, claim, [100] * 6, key=KEY)
    inside = (np.array(exact) - both(found)) * np.array([-1, 1]) / exact[1]
    assert found.inner and np.all((inside > -0.005) & (inside < 0.02)), (found, exact)


class Quadratic(ja.AbstractModel):
    """Any drift, at a quadratic penalty. The upper bound is `log E exp(payoff)` (Cole, Hopf)."""

    size: int = eqx.field(static=True)

    @property
    def state_shape(self):
        return (self.size,)

    def worst_case(self, time, state, price):
        delta = price.delta
        return ja.Dynamics(2 * delta, 2 * jnp.eye(self.size), penalty=delta @ delta)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Quadratic(SIZE), (False, True)),
        (baskets.drifts(SIZE)[0], (False, False)),
        (ja.MultiBlackScholes(vols=[(0.2, 0.3)] * SIZE, corr=0.3), (True, False)),
    ],
)
def test_what_a_model_reads_is_found_from_its_trace(model, expected):
    one = jnp.ones(())
    problem = Problem(model, baskets.BUTTERFLY.contract(model, SIZE), STATE, one, one, KEY, True)
    assert (reads_gamma(problem), has_additive_noise(problem)) == expected


@pytest.mark.slow
def test_a_payoff_that_rises_in_more_directions_than_there_are_units():
    size = 30
    problem = Quadratic(size), ja.European(lambda x: jnp.log((1 + x @ x) / 2), 1), [0] * size
    control = ja.learn_control(*problem, key=KEY, units=4, rounds=2)
    found = ja.price(*problem, method=ja.MonteCarlo(control=control, paths=2**13), key=KEY)
    law = stats.chi2(size)
    exact = [side * np.log(law.expect(lambda s, side=side: (0.5 + s) ** side)) for side in (-1, 1)]
    # The bounds are 0.066 apart, and holding the control over a step costs a few percent of that.
    np.testing.assert_allclose(both(found), exact, 0, 0.003)


@pytest.mark.slow
def test_a_control_saved_without_its_smoothed_payoff_still_gives_its_price():
    market, call = baskets.drifts(4)[0], ja.European(lambda z: jnp.maximum(z.mean() - 100, 0), 1)
    like = ja.learn_control(market, call, [100] * 4, key=KEY, units=4, rounds=1)
    file = Path(__file__).with_name("ridges_only.eqx")
    method = ja.MonteCarlo(
        control=eqx.tree_deserialise_leaves(file, like.ridges_only()), paths=2**12
    )
    found = ja.price(market, call, [100] * 4, method=method, key=jax.random.key(1))
    # What commit b5265bf, which wrote the file, gives with it.
    np.testing.assert_allclose(both(found), [4.83699, 17.4186], 0, 0.06)
