import numpy as np
import pytest

from jaxaffine import actuarial

PRINCIPLES = [
    actuarial.MeanVariance,
    actuarial.StandardDeviation,
    actuarial.SemiDeviation,
    actuarial.AverageValueAtRisk,
    actuarial.Exponential,
]
PARAMETERS = [(0.05,), (0.3,), (0.5, 2), (0.06, 0.15), (20.0,)]


@pytest.fixture(params=range(5), ids=[kind.__name__ for kind in PRINCIPLES])
def principle(request):
    return PRINCIPLES[request.param](*PARAMETERS[request.param])


@pytest.fixture
def tables():
    """Seeded tables of (losses, q, p), some with outcomes that cannot happen."""
    rng = np.random.default_rng(6)

    def table():
        p = rng.dirichlet(np.ones(5), 4)
        p[rng.integers(4), rng.integers(5)] = 0
        return rng.normal(10, 20, (4, 5)), rng.dirichlet(np.ones(4)), p / p.sum(1, keepdims=True)

    return [table() for _ in range(12)]
