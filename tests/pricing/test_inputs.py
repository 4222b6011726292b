"""Bad input gets an error that names its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from tests.cases import CIR_BOX, KEY, approx, butterfly, market

STOCK, CALL, BOND = ja.BlackScholes(vol=(0.1, 0.2)), ja.Call(100, 1), ja.ZeroCouponBond(5)
QUICK = {"method": ja.MonteCarlo(paths=32, steps=1), "key": KEY}
ON_SECOND = ja.Call(100, 1, asset=1)


def cir(**changes):
    return ja.CIR(**{**CIR_BOX, **changes})


def general(covariance):
    terms = {"drift": lambda t, z: 0 * z, "n_traded": 0, "rate": 0.0, "k": 0.5}
    return ja.IncompleteMarket(covariance=lambda t, z: jnp.array(covariance), **terms)


CASES = {
    r"b0 .* reversed interval.*0\.03 and 0\.01": lambda: ja.price(cir(b0=(0.03, 0.01)), BOND, 0.03),
    r"a1 .* must not be negative.*-0\.1": lambda: ja.price(cir(a1=(-0.1, 0.1)), BOND, 0.03),
    r"b1 .* NaN": lambda: ja.price(cir(b1=(np.nan, 0)), BOND, 0.03),
    r"b0 .* cross zero": lambda: ja.price(cir(b0=(-0.01, 0)), BOND, 0.03),
    r"maturity must not be negative.*-1": lambda: ja.price(cir(), ja.ZeroCouponBond(-1), 0.03),
    r"state must be finite": lambda: ja.price(cir(), BOND, np.nan),
    r"square-root factor.*-0\.01": lambda: ja.price(cir(), BOND, -0.01),
    r"strike must be a finite": lambda: ja.price(STOCK, ja.Call(np.nan, 1), 100),
    r"price, which must be positive": lambda: ja.price(STOCK, CALL, 0),
    r"smallest k .* 0\.25": lambda: ja.price(market(k=0.2), ON_SECOND, [1, 1], **QUICK),
    r"corr must lie in": lambda: ja.price(market(corr=1.1), ON_SECOND, [1, 1], **QUICK),
    r"positive semi-definite": lambda: ja.price(general([[1, 2], [2, 1.0]]), BOND, [1, 1], **QUICK),
    r"state has length 3": lambda: ja.price(general([[1, 0], [0, 1.0]]), BOND, [1, 1, 1], key=KEY),
    r"needs length 2": lambda: ja.price(market(), ON_SECOND, [1, 1, 1]),
    r"say which one the Call is on": lambda: ja.price(market(), CALL, [1, 1]),
    r"asset=2 does not exist": lambda: ja.price(market(), ja.Put(1, 1, asset=2), [1, 1]),
    r"needs a key": lambda: ja.price(STOCK, ja.Asian(CALL), 100),
    r"key must be one JAX key": lambda: ja.price(STOCK, CALL, 100, key=0),
    r"holds no valid correlation matrix": lambda: ja.price(
        ja.MultiBlackScholes(vols=[0.2] * 3, corr=(-0.9, np.eye(3) * 1.6 - 0.6)),
        ON_SECOND,
        [1] * 3,
        **QUICK,
    ),
    r"one parameter.*tuple": lambda: ja.BlackScholes(vol=[0.1, 0.2]),
    r"takes a list": lambda: ja.MultiBlackScholes(vols=(0.1, 0.2), corr=0),
    r"do not broadcast": lambda: ja.price(STOCK, ja.Call([1, 2], [1, 2, 3]), 100),
    r"order is \(model, claim, state\)": lambda: ja.price(CALL, STOCK, 100),
    r"jax\.numpy": lambda: ja.price(STOCK, ja.European(lambda s: max(s, 1), 1), 100),
    r"one number; it returned shape": lambda: ja.price(
        market(), ja.European(lambda z: z, 1), [1, 1]
    ),
    r"no single corner.*PDE\(\)": lambda: ja.price(STOCK, butterfly(), 100, method=ja.Riccati()),
    r"early exercise.*PDE\(\)": lambda: ja.price(STOCK, ja.American(CALL), 100, **QUICK),
    r"depends on the path.*MonteCarlo": lambda: ja.price(STOCK, ja.Asian(CALL), 1, method=ja.PDE()),
    r"prices do not add": lambda: ja.price(STOCK, ja.American(CALL) + CALL, 100),
    r"needs a barrier": lambda: ja.KnockOut(CALL),
    r"side must be one of": lambda: ja.hedge(STOCK, CALL, 100, side="ask"),
    r"one model, not a set": lambda: ja.simulate(STOCK, 100, 1, key=KEY),
    r"one claim and one state": lambda: ja.solve(STOCK, CALL, [90, 100]),
    r"not finite": lambda: ja.price(
        ja.BlackScholes(vol=0.2), ja.European(lambda s: jnp.log(s - 100), 1), 100, **QUICK
    ),
}


SLOW = {"positive semi-definite", "holds no valid correlation matrix"}


@pytest.mark.parametrize(
    "message", [pytest.param(x, marks=pytest.mark.slow if x in SLOW else ()) for x in CASES]
)
def test_the_error_names_the_cause(message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        CASES[message]()


def test_errors_survive_jit():
    price = jax.jit(lambda low: ja.price(cir(a1=(low, 0.01)), BOND, 0.03).upper)
    with pytest.raises(Exception, match="a1 .* reversed interval"):
        price(0.02).block_until_ready()


def test_a_bad_element_leaves_its_neighbours_and_their_gradients_alone():
    def bonds(high, maturities, states):
        return ja.price(cir(b0=(0.015, high)), ja.ZeroCouponBond(maturities), states, throw=False)

    inputs = [5, -1, np.nan, 5, 5], [0.03, 0.03, 0.03, -1, np.inf]
    mixed, alone = bonds(0.025, *inputs), bonds(0.025, 5, 0.03)
    np.testing.assert_allclose(mixed.lower, [alone.lower] + [np.nan] * 4)
    assert [ja.Status(code).name[8:] for code in mixed.status[1:].tolist()] == ["CLAIM"] * 2 + [
        "STATE"
    ] * 2
    slope = jax.grad(lambda high, *rest: jnp.nansum(bonds(high, *rest).lower))
    assert slope(0.025, *inputs) == approx(slope(0.025, 5, 0.03))
