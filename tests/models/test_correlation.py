"""A box of correlations is cut to its valid matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from jaxaffine.uncertainty import correlation_search
from jaxaffine.uncertainty.correlation import correlation_checks
from reference import baskets
from tests.cases import KEY, both

slow = pytest.mark.slow


def uniform(size, corr):
    return np.where(np.eye(size), 1, corr)


def three(first, second, third):
    return np.array([[1, first, second], [first, 1, third], [second, third, 1]], float)


def symmetric(matrix):
    return np.triu(matrix, 1) + np.triu(matrix, 1).T


def random_problem(size, random):
    """A form, an uneven box around a valid matrix with some pairs known, and a box of vols."""
    inside = np.corrcoef(random.normal(size=(size, size + 3)))
    inside = symmetric(inside) + np.eye(size)
    widths = random.uniform(0, 1, (2, size, size)) * (random.random((size, size)) < 0.85)
    box = np.clip([inside - symmetric(widths[0]), inside + symmetric(widths[1])], -1, 1)
    form, highest = random.normal(size=(size, size)), random.uniform(0.6, 1, size)
    return form + form.T, *box, np.stack([highest * random.uniform(0.3, 0.9, size), highest])


def worst(form, low, high, vols):
    """The gain, the matrix, its root and the vols. `vols` has one row if they are known."""
    ranges = [tuple(ends) if len(ends) == 2 else ends[0] for ends in vols.T]
    model, ones = ja.MultiBlackScholes(vols=ranges, corr=(low, high)), jnp.ones(len(form))
    chosen = model.worst_case(jnp.zeros(()), ones, ja.Derivatives(jnp.zeros(()), ones, form))
    gain = jnp.sum(chosen.in_levels().covariance * form)
    return gain, chosen.covariance, chosen.root, chosen.scale


each_worst = jax.jit(jax.vmap(worst))
checks_of = jax.jit(lambda box: correlation_checks(box, len(box.low)))


def problems(size, count=16):
    random = np.random.default_rng(size)
    drawn = (random_problem(size, random) for _ in range(count))
    return [np.stack(each) for each in zip(*drawn, strict=True)]


@slow
@pytest.mark.parametrize(
    ("size", "rows", "tolerance"),
    [
        (3, 1, 1e-7),
        (5, 2, 5e-3),
        pytest.param(3, 2, 1e-4, marks=slow),
    ],
)
def test_the_worst_case_is_valid_and_as_good_as_scipys(size, rows, tolerance):
    forms, low, high, vols = problems(size)
    vols = vols[:, :rows]
    corners = np.linalg.eigvalsh(np.where(forms >= 0, high, low))[:, 0]
    assert (corners < 0).sum() >= 4, "too few problems need a cut"
    gains, matrices, roots, chosen = each_worst(forms, low, high, vols)
    assert np.all((low <= matrices) & (matrices <= high))
    assert np.all((vols[:, 0] <= chosen) & (chosen <= vols[:, -1]))
    assert np.linalg.eigvalsh(matrices).min() > -1e-13
    if roots is not None:
        np.testing.assert_allclose(roots @ roots.mT, matrices, atol=1e-9)
    cases = zip(forms, low, high, vols[:, [0, -1]], strict=True)
    best = [baskets.highest_gain(*case, starts=2 * rows**2) for case in cases]
    sizes = np.linalg.norm(forms * vols[:, -1, None] * vols[:, -1, :, None], axis=(1, 2))
    np.testing.assert_array_less(np.abs(np.array(best) - gains) / sizes, tolerance)


def test_a_valid_corner_stands_and_neighbours_do_not_matter():
    forms, low, high, vols = problems(5)
    before = each_worst(forms, low, high, vols)[1]
    low[::2], high[::2] = uniform(5, 0.1), uniform(5, 0.3)
    after = each_worst(forms, low, high, vols)[1]
    np.testing.assert_array_equal(after[::2], np.where(forms >= 0, high, low)[::2])
    np.testing.assert_array_equal(after[1::2], before[1::2])


@slow
@pytest.mark.parametrize(("size", "tolerance"), [(3, 1e-4), (5, 5e-3)])
def test_derivatives_in_the_ends_are_those_of_the_maximum(size, tolerance, monkeypatch):
    # The envelope theorem holds at the maximum. The usual rounds leave one of these 4% off.
    monkeypatch.setattr(correlation_search, "_ROUNDS", 128)
    forms, low, high, vols = problems(size, 8)
    shifts = np.random.default_rng(0).uniform(0, 1, (8, 2, size, size))
    is_free = (low < high) & (low > -1) & (high < 1)
    shifts = is_free[:, None] * (shifts + shifts.mT)
    rows = 1 if size == 3 else 2

    def widened(by, form, low, high, vols, shifts):
        vols = vols[:rows] * (1 + by / 10)
        return form, low - by * shifts[0], high + by * shifts[1], vols

    def gain(by, *case):
        form, *_ = moved = widened(by, *case)
        gain, _, root, scale = worst(*moved)
        return jnp.stack([gain, gain if root is None else scale @ (form * (root @ root.T)) @ scale])

    def best(by, *case):
        *rest, vols = widened(by, *case)
        return baskets.highest_gain(*rest, vols[[0, -1]], starts=2 * rows**2)

    cases = forms, low, high, vols, shifts
    found = jax.jit(jax.vmap(lambda *case: jax.jacrev(gain)(0.0, *case)))(*cases)
    exact = [(best(1e-4, *case) - best(-1e-4, *case)) / 2e-4 for case in zip(*cases, strict=True)]
    np.testing.assert_allclose(found.T, [exact, exact], tolerance, tolerance / 10)


# Pairs at 0.9 and 0.9 leave the third at least 0.62.
CHAIN = three(0.9, 0.9, -1), three(1, 1, 0.6)


def with_a_fourth(matrix, corr):
    return np.block([[matrix, np.full((3, 1), corr)], [np.full((1, 3), corr), 1]])


@pytest.mark.parametrize(
    ("low", "high", "message"),
    [
        (*CHAIN, "none between its ends"),
        (CHAIN[0], three(1, 1, 0.62), None),
        (uniform(3, -1), uniform(3, -0.5), None),
        (with_a_fourth(CHAIN[0], -1), with_a_fourth(CHAIN[1], 1), "holds no valid"),
        (with_a_fourth(CHAIN[0], -1), with_a_fourth(three(1, 1, 0.64), 1), None),
        (uniform(4, -0.9), uniform(4, -0.4), "none between its ends"),
        (uniform(4, -0.9), uniform(4, -1 / 3), "nearly singular"),
        (uniform(4, -0.9), uniform(4, -0.33), None),
        (uniform(4, 1), uniform(4, 1), None),
        (uniform(4, 0), np.triu(uniform(4, 0.5)), "symmetric"),
    ],
)
def test_a_box_needs_valid_matrices(low, high, message):
    checks = checks_of(ja.Interval(low, high))
    failed = [check.message for check in checks if check.failed]
    assert message in failed[0] if message else not failed


@slow
def test_a_call_on_five_stocks_whose_mean_can_stand_still():
    box = uniform(5, -0.5), uniform(5, 0.5)
    model, claim, *exact = baskets.call_on_a_product([0.2] * 5, 95, [0.2] * 5, *box)
    assert exact[0] == pytest.approx(100 * np.exp(-0.02) - 95, abs=1e-4)
    found = ja.price(model, claim, [100] * 5, method=ja.MonteCarlo(paths=2**12), key=KEY)
    np.testing.assert_allclose(both(found), exact, 0.02)


@slow
def test_the_grid_cuts_a_box_whose_low_end_is_invalid():
    box = three(-0.3, -0.9, -0.8), three(0.5, 0.2, 0.9)
    model, claim, *exact = baskets.call_on_a_product([0.5, 0.4, 0.3], 90, [0.2, 0.3, 0.25], *box)
    found = ja.price(model, claim, [100] * 3, method=ja.PDE(nodes=32, steps=16))
    np.testing.assert_allclose(both(found), exact, 0.01)


def test_black_scholes_has_a_drift_radius_if_only_its_drift_is_uncertain():
    model, price = ja.BlackScholes(vol=0.2, drift=(0.01, 0.07)), jnp.full((), 80.0)
    central, *ends = (
        model.worst_case(0.0, price, ja.Derivatives(0.0, delta, 0.0)) for delta in (0.0, -1.0, 1.0)
    )
    furthest = max(abs(end.drift - central.drift) for end in ends) / central.scale
    assert model.structure().drift_radius() == pytest.approx(furthest)
    assert ja.BlackScholes(vol=0, drift=(0, 0.1)).structure().drift_radius() == np.inf
    for others in (
        {"vol": (0.1, 0.2)},
        {"vol": lambda t: 0.2 - t / 10},
        {"drift": (0, lambda t: t)},
        {"jumps": ja.LognormalJumps(intensity=1, mean=0, deviation=0.1)},
    ):
        model = ja.BlackScholes(**{"vol": 0.2, "drift": (0, 0.1)} | others)
        assert model.structure().drift_radius is None
