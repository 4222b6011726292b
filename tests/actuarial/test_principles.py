import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

from jaxaffine import actuarial


@pytest.mark.parametrize("size", [7, 400])
def test_weighted_samples_match_the_definitions_on_a_repeated_sample(size):
    rng = np.random.default_rng(size)
    losses, counts = rng.normal(0, 9, size).round(), rng.multinomial(1000, np.ones(size) / size)
    sample, p = np.sort(np.repeat(losses, counts)), counts / 1000
    mean, above = sample.mean(), np.maximum(sample - sample.mean(), 0)
    cases = [
        (actuarial.BestEstimate(), mean),
        (actuarial.MeanVariance(0.2), mean + 0.1 * sample.var()),
        (actuarial.StandardDeviation(0.3), mean + 0.3 * sample.std()),
        (actuarial.SemiDeviation(0.5, 3), mean + 0.5 * np.mean(above**3) ** (1 / 3)),
        (actuarial.AverageValueAtRisk(0.4, 0.237), 0.6 * mean + 0.4 * sample[-237:].mean()),
        (actuarial.AverageValueAtRisk(0.4, 1), mean),
        (actuarial.Exponential(3), 3 * logsumexp(sample / 3, b=1e-3)),
        (actuarial.MaximumLoss(), sample[-1]),
    ]
    for principle, want in cases:
        assert principle(losses, p) == pytest.approx(want, abs=1e-11)


def test_worst_weights_are_the_gradient_and_support_the_value(principle, tables):
    losses, _, p = tables[0]
    weights, step = principle.worst_weights(losses, p), np.random.default_rng(0).normal(size=(4, 5))
    slope = (principle(losses + 1e-6 * step, p) - principle(losses - 1e-6 * step, p)) / 2e-6
    np.testing.assert_allclose((weights * step).sum(1), slope, atol=1e-7)
    np.testing.assert_allclose(weights.sum(1), 1, atol=1e-12)
    assert (weights[p == 0] == 0).all()
    assert ((weights * losses).sum(1) >= principle(losses, p) - 1e-10).all()


@pytest.mark.parametrize("padding", [0, 300])
def test_tied_atoms_at_the_edge_of_the_tail_share_the_weight(padding):
    losses, p = np.pad([0, 5, 5, 9.0], (0, padding)), np.pad([0.5, 0.1, 0.3, 0.1], (0, padding))
    weights = actuarial.AverageValueAtRisk(1, 0.3).worst_weights(losses, p)
    np.testing.assert_allclose(weights[:4], [0, 1 / 6, 1 / 2, 1 / 3], atol=1e-12)


def test_a_certain_loss_has_no_margin_and_finite_gradients(principle):
    losses, p = [0.1, 0.1, 0.1, 1e9], [0.3, 0.6, 0.1, 0]
    assert principle(losses, p) == pytest.approx(0.1, abs=1e-15)
    np.testing.assert_allclose(principle.worst_weights(losses, p), p, atol=1e-12)
    slopes = jax.grad(lambda rule: rule(losses, p))(principle)
    np.testing.assert_allclose(jax.tree.leaves(slopes), 0, atol=1e-12)


def test_gradients_in_parameters_and_probabilities_match_differences(principle):
    losses, p, shift = [0, 10, 40.0], np.array([0.7, 0.2, 0.1]), np.array([1, -3, 2.0])

    def value(step):
        return jax.tree.map(lambda x: x * (1 + step), principle)(losses, p + step * shift)

    assert jax.grad(value)(0.0) == pytest.approx(float(value(1e-6) - value(-1e-6)) / 2e-6, rel=1e-7)


@pytest.mark.parametrize(
    ("kind", "parameters", "scale", "want"),
    [
        (actuarial.MeanVariance, (2e-30,), 1e30, 0.75),
        (actuarial.StandardDeviation, (1,), 1e30, 1),
        (actuarial.StandardDeviation, (1,), 1e-30, 1),
        (actuarial.SemiDeviation, (1, 40), 1e30, 0.5 + 0.5 * 0.5 ** (1 / 40)),
        (actuarial.AverageValueAtRisk, (1, 0.1), 1e30, 1),
        (actuarial.Exponential, (1e-3,), 1e30, 1),
        (actuarial.Exponential, (1,), 1e3, 1 - np.log(2) / 1e3),
        (actuarial.Exponential, (1e9,), 1, 0.5),
    ],
)
def test_float32_neither_overflows_nor_rounds_the_answer_away(kind, parameters, scale, want):
    with jax.enable_x64(False):
        principle = kind(*parameters)
        value, weights = principle([0, scale]), principle.worst_weights([0, scale])
        assert value.dtype == jnp.float32
        assert float(value) / scale == pytest.approx(want, rel=1e-6)
        assert float(weights.sum()) == pytest.approx(1, abs=1e-5)


def test_the_exponential_principle_feels_a_remote_catastrophe_in_float32():
    with jax.enable_x64(False):
        value = float(actuarial.Exponential(1)([0, 200], [1, 1e-30]))
    assert value == pytest.approx(200 + np.log(1e-30), rel=1e-6)


BAD = [
    (lambda: actuarial.AverageValueAtRisk(0.1, 0)([1, 2]), r"tail must lie in \(0, 1\]"),
    (lambda: actuarial.AverageValueAtRisk(0.1, 99)([1, 2]), r"tail must lie in \(0, 1\]"),
    (lambda: actuarial.StandardDeviation(-1)([1, 2]), "weight must be"),
    (lambda: actuarial.MeanVariance(-1)([1, 2]), "risk_aversion must be"),
    (lambda: actuarial.Exponential(0)([1, 2]), "risk_tolerance must be"),
    (lambda: actuarial.SemiDeviation(1, 0.5)([1, 2]), "order must be"),
    (lambda: actuarial.MeanVariance(1)([1, 2], [1.5, -0.5]), "must not be negative"),
    (lambda: actuarial.MeanVariance(1)([1, 2], [0.5, 0.6]), "must sum to one"),
    (lambda: actuarial.MeanVariance(1)([1, np.nan]), "losses must be finite"),
    (lambda: actuarial.MeanVariance(1)([1, 2], [1]), "a probability for each loss"),
    (lambda: actuarial.MeanVariance(1)([]), "one or more outcomes"),
]


@pytest.mark.parametrize(("call", "message"), BAD)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bad_input_is_named_under_jit_or_blanked_on_request():
    def value(tail, throw):
        return actuarial.AverageValueAtRisk(1, tail)([0, 10], throw=throw)

    with pytest.raises(Exception, match="tail must lie in"):
        jax.jit(value, static_argnums=1)(1.5, True).block_until_ready()
    values = jax.vmap(value, (0, None))(jnp.array([0.5, 1.5, 1]), False)
    np.testing.assert_array_equal(values, [10, np.nan, 5])


def test_new_numbers_in_a_users_principle_do_not_recompile():
    traces = []

    class Loaded(actuarial.AbstractPrinciple):
        margin: float
        name: str = eqx.field(static=True, default="loaded")

        def value(self, losses, p):
            traces.append(1)
            return p @ losses + self.margin

    assert [Loaded(margin)([0, 2]) for margin in (1.0, 2.0)] == [2, 3]
    assert len(traces) == 1
