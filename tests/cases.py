"""Problems that several test files share, so that they share compilations too."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from jaxaffine.core.programs import all_equations

KEY = jax.random.key(0)
MARKET = {"drifts": [0.07, 0.04], "vols": [0.2, 0.3], "corr": 0.75, "rate": 0.02, "k": 0.5}
BASIS = {
    **{"b0": [0.03, -13.7], "b1": [[0, 0], [4, -4]], "vols": [0.36, 0.5], "corr": 0.57},
    **{"log": [True, True], "n_traded": 1, "rate": 0.04, "k": 1.2},
}
FUEL = [75.0, 2.2]
CIR_BOX = {"b0": (0.015, 0.025), "b1": (-0.6, -0.4), "a1": (0.004, 0.01)}


def market(**changes):
    return ja.IncompleteMarket.lognormal(**{"n_traded": 1, **MARKET, **changes})


def butterfly(middle=100.0, wing=10.0, maturity=0.25, asset=None):
    low, mid, high = (ja.Call(middle + x, maturity, asset) for x in (-wing, 0, wing))
    return low - 2 * mid + high


def approx(expected, *args, **tolerances):
    """`pytest.approx`, which does not take JAX arrays itself."""
    tolerances = {name: float(value) for name, value in tolerances.items()}
    return pytest.approx(np.asarray(expected).tolist(), *args, **tolerances)


def assert_bounds(result, lower, upper, tolerance):
    np.testing.assert_allclose([result.lower, result.upper], [lower, upper], 0, tolerance)


def assert_within_errors(simulated, lower, upper):
    """Each simulated bound lies within four of its reported errors of the true one."""
    errors = np.array([simulated.lower_error, simulated.upper_error])
    gaps = np.abs(both(simulated) - np.array([lower, upper]))
    assert np.all(gaps <= 4 * errors), (simulated, lower, upper)


def differences(function, point, step=1e-4):
    """The Jacobian by central differences, with steps relative to each entry."""
    point = np.asarray(point, float)
    bumps = np.diag(step * np.maximum(np.abs(point), 1e-2))
    columns = [(function(point + b) - function(point - b)) / (2 * b.sum()) for b in bumps]
    return np.stack(columns, axis=-1)


def both(result):
    return jnp.stack([result.lower, result.upper])


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each program compiled inside the block."""
    seen = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def operations(function, *arguments):
    """All that a call traces, at any depth."""
    return all_equations(jax.make_jaxpr(function)(*arguments).jaxpr)
