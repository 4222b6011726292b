"""What is traced and compiled, and what is used again."""

import gc
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from jaxaffine.core.derivatives import with_derivative_of
from jaxaffine.core.stages import compiled, stage
from reference import oracles
from tests.cases import approx, butterfly, compilations, operations

STOCK = ja.BlackScholes(vol=(0.15, 0.25), rate=0.1)


def test_pieces_give_what_the_whole_gives_under_every_transformation():
    @stage
    def inner(x, y):
        return {"value": jnp.sin(x) * y, "note": "static"}

    def whole(x, power):
        first = inner(x + 1, jnp.arange(2.0))
        return inner(first["value"] ** power, x)["value"].sum() + x, x, 0.5, first["note"]

    x = jnp.asarray(0.3)
    assert compiled(whole)(x, 2)[1:] == (x, 0.5, "static")
    for transform in (lambda f: f, jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])[0]):
        found, expected = (
            transform(lambda x, f=f: f(x, 2)[0])(x) for f in (compiled(whole), whole)
        )
        assert float(found) == approx(expected, rel=1e-14)


@pytest.mark.parametrize("is_on", [True, False])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_the_collector_rests_during_a_trace_and_is_left_as_it_was(is_on, transform):
    def failing(x):
        raise ValueError(f"Collecting: {gc.isenabled()}")

    gc.enable() if is_on else gc.disable()
    try:
        with pytest.raises(ValueError, match="Collecting: False"):
            transform(compiled(failing))(jnp.zeros(()))
        assert gc.isenabled() == is_on
    finally:
        gc.enable()


@pytest.mark.parametrize("shape", [(), (8,)])
def test_pieces_round_as_the_whole_does(shape):
    def residue(x, y, product):
        return x * y - product

    # Zero, unless the multiply is fused with the subtraction.
    x = np.full(shape, 1 + 2.0**-30)
    np.testing.assert_array_equal(compiled(residue)(x, x, x * x), jax.jit(residue)(x, x, x * x))


@pytest.mark.slow
def test_a_new_claim_reuses_the_march_and_a_new_model_the_mesh():
    def stages(model, claim):
        with compilations() as seen:
            ja.price(model, claim, 100, method=ja.PDE(nodes=44, steps=12), throw=False)
        return {name for name in seen if "stage_" in name}

    jax.clear_caches()  # Other tests compile some of these stages.
    assert {"jit(stage_march)", "jit(stage_mesh)"} <= stages(STOCK, butterfly())
    assert stages(STOCK, ja.Put(90, 1) + ja.Call(110, 2)) == {
        "jit(stage_payments)",
        "jit(stage_measure_payoff)",
    }
    drifting = ja.BlackScholes(vol=0.2, drift=(0, 0.1))
    assert stages(drifting, butterfly()) == {
        f"jit(stage_{name})" for name in ("reach", "prepare", "march")
    }


def book(count):
    terms = [((-1) ** i * (1 + i / 7), 80 + 40 * i / count, (1 + i % 3) / 4) for i in range(count)]
    return terms, sum(weight * ja.Call(strike, date) for weight, strike, date in terms)


def test_like_legs_are_traced_once():
    def traced(count):
        claim = book(count)[1]
        return len(list(operations(lambda: ja.price(STOCK, claim, 100, throw=False))))

    # Stacking takes a few operations for each leg, where pricing one takes hundreds.
    assert traced(120) - traced(20) < 8 * 100


@pytest.mark.slow
def test_a_book_of_like_legs_is_the_sum_of_its_legs_and_names_a_bad_one():
    (terms, claim), known = book(60), ja.BlackScholes(vol=0.2, rate=0.1)
    exact = sum(w * oracles.black(100, *leg, 0.2, 0.1)["call"] for w, *leg in terms)
    assert ja.price(known, claim, 100).upper == approx(exact, rel=1e-12)
    assert ja.price(known, claim, 100, method=ja.PDE()).upper == approx(exact, rel=1e-4)
    with pytest.raises(ValueError, match="maturity must not be negative. Got -2"):
        ja.price(known, book(59)[1] + ja.Call(100, -2), 100)


@pytest.mark.slow
def test_a_hundred_crowded_kinks():
    terms = [((-1) ** i, 80 + 0.4 * i, [0.25, 0.5, 1.0][i % 3]) for i in range(100)]
    claim = sum(weight * ja.Call(strike, date) for weight, strike, date in terms)
    exact = sum(w * oracles.black(100, *leg, 0.2, 0.1)["call"] for w, *leg in terms)
    point = ja.BlackScholes(vol=(0.2, 0.2), rate=0.1)
    assert ja.price(point, claim, 100, method=ja.PDE()).upper == approx(exact, rel=2e-4)
    # From `monotone.on_stock` with every strike as a kink, which is too slow to run here.
    result = ja.price(STOCK, claim, 100, method=ja.PDE())
    assert [result.lower, result.upper] == approx([13.46678, 15.84947], abs=2e-3)


def test_a_derivative_is_traced_only_when_it_is_taken_however_the_call_is_batched():
    calls = []

    def full(x, y):
        calls.append(None)
        return jnp.stack([x, 2 * x]) + (y - jax.lax.stop_gradient(y))

    @jax.jit
    @jax.vmap
    def function(y):
        return with_derivative_of(full, lambda x, y: jnp.stack([x, 2 * x]), jnp.ones(()), y)

    ys = jnp.array([3.0, 4.0])
    assert function(ys).tolist() == [[1, 2], [1, 2]] and not calls
    assert jax.jvp(function, (ys,), (ys,))[1].tolist() == [[3, 3], [4, 4]]


SCRIPT = """
import json, jax, jaxaffine as ja
jax.numpy.ones(1) + 1  # JAX now believes that there is no cache.
ja.configure()
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
stock = lambda high: ja.BlackScholes(vol=(0.15, high))
calls = {
    "grid": lambda: ja.price(stock(0.25), ja.Digital(100, 1), 100).upper,
    "solver": lambda: ja.price(
        ja.CIR(b0=lambda t: 0.02 + t / 1000, b1=-0.5, a1=0.01), ja.ZeroCouponBond(5), 0.03
    ).upper,
    "gradient": lambda: jax.grad(lambda x: ja.price(stock(x), ja.Call(100, 1), 100).upper)(0.25),
    "jit": lambda: jax.jit(lambda x: ja.price(stock(x), ja.Put(100, 1), 100).upper)(0.25),
}
missed = {}
for name, call in calls.items():
    events.clear()
    assert call().dtype == "float64"
    missed[name] = events.count("compile_requests_use_cache") - events.count("cache_hits")
try:
    jax.jit(lambda x: ja.price(stock(x), ja.Put(100, 1), 100).upper)(0.05).block_until_ready()
except Exception as error:
    missed["raises"] = "reversed interval" in str(error)
print(json.dumps(missed))
"""


@pytest.mark.slow
def test_after_configure_a_second_process_compiles_nothing(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-c", SCRIPT]
    first, second = (
        json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)
        for _ in range(2)
    )
    assert np.all(list(first.values())) and second.pop("raises")
    if jax.__version_info__ < (0, 12):
        # It cannot store a program that calls back to raise an error.
        del second["jit"]
    assert not any(second.values()), second
