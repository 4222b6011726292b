"""Sweeps of the library's own functions, against the same calls made one by one."""

import jax
import numpy as np
import pytest

import jaxaffine as ja
from jaxaffine.sweeps import sweep
from reference import oracles
from tests.cases import CIR_BOX

KEY = jax.random.key(0)
BUTTERFLY = ja.Call(90, 0.25) - 2 * ja.Call(100, 0.25) + ja.Call(110, 0.25)


def market(k):
    return ja.IncompleteMarket.lognormal(
        drifts=[0.07, 0.04], vols=[0.2, 0.3], corr=0.75, n_traded=1, rate=0.02, k=k
    )


def call(k, **options):
    return ja.price(market(k), ja.Call(100, 1, asset=1), [100, 100], **options)


@pytest.mark.slow
def test_bounds_and_their_gradients():
    def bond(b0):
        model = ja.CIR(b0=(0.015, b0), b1=(-0.6, -0.4), a1=(0.004, 0.01))
        return ja.price(model, ja.ZeroCouponBond(5), 0.03)

    def fn(b0):
        return {"price": bond(b0), "slope": jax.grad(lambda b0: bond(b0).lower)(b0)}

    result = sweep(fn, {"b0": [0.025 - 1e-6, 0.025, 0.025 + 1e-6]})
    lower = result.price_lower.values
    exact = oracles.bond_bounds(5, 0.03, **CIR_BOX)
    np.testing.assert_allclose([lower[1], result.price_upper[1]], exact, 1e-10)
    np.testing.assert_allclose(result.slope[1], (lower[2] - lower[0]) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_a_k_below_the_sharpe_ratio_is_named_or_flagged():
    with pytest.raises(ValueError, match=r"at k=0.1: k must exceed.*0\.25"):
        sweep(call, {"k": [0.5, 0.1, 0.6]})
    result = sweep(lambda k: call(k, throw=False), {"k": [0.5, 0.1, 0.6]})
    assert result.status.values.tolist() == [0, ja.Status.NO_PRICE, 0]
    np.testing.assert_allclose(result.upper, [call(0.5).upper, np.nan, call(0.6).upper])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "field"),
    [
        (lambda x: ja.price(ja.BlackScholes(vol=(0.15, x), rate=0.1), BUTTERFLY, 100), "upper"),
        (lambda x: call(x, method=ja.MonteCarlo(), key=KEY), "lower"),
        (lambda x: ja.hedge(market(x), ja.Call(100, 1, asset=1), [100, 100]), "total"),
    ],
    ids=["grid", "monte_carlo", "hedge"],
)
def test_every_method_whatever_the_chunks(fn, field, tmp_path):
    xs = [0.3, 0.35, 0.4, 0.45, 0.5]
    expected = [getattr(fn(x), field) for x in xs]
    for chunk_size in 1, 3:
        result = sweep(fn, {"x": xs}, chunk_size=chunk_size, checkpoint=tmp_path / str(chunk_size))
        np.testing.assert_allclose(result[field], expected, rtol=1e-9)
