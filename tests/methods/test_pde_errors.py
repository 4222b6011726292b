"""Over random models, scales and payoffs, the reported error covers the true one."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxaffine as ja
from tests.cases import both

FINE = ja.PDE(nodes=2560, steps=768)


def stock(draw):
    low, maturity = np.exp(draw(np.log([0.05, 1 / 365]), np.log([0.4, 30])))
    model = ja.BlackScholes(vol=(low, low * draw(1, 2.5)), rate=draw(-0.02, 0.08))
    spot = 10 ** draw(-1, 4)
    centre = spot * np.exp(model.rate * maturity)
    return model, spot, maturity, centre * np.exp(low * np.sqrt(maturity) * draw(-2, 2, 3))


def short_rate(kind):
    def make(draw):
        level, speed, maturity = np.exp(draw(np.log([0.003, 0.02, 1 / 52]), np.log([0.1, 2, 50])))
        variance = level**2 * min(speed, 0.3) * draw(0.05, 1) * np.array([draw(0.1, 1), 1])
        drifts = {
            "b0": (level * speed * 0.7, level * speed * 1.3),
            "b1": (-1.3 * speed, -0.8 * speed),
        }
        noise = {"a1": tuple(3 * variance / level)} if kind is ja.CIR else {"a0": tuple(variance)}
        deviation = np.sqrt(variance[1] * min(maturity, 0.5 / speed))
        strikes = np.abs(level + deviation * draw(-1.5, 1.5, 3))
        return kind(**drifts, **noise), level + deviation * draw(0, 1), maturity, strikes

    return make


def calls(strikes, maturity, draw):
    dates = maturity * np.where(draw(0, 1, 3) < 0.3, draw(0.3, 1, 3), 1)
    return sum(draw(-2, 2) * ja.Call(*terms) for terms in zip(strikes, dates, strict=True))


def tent(strikes, maturity, draw):
    terms = strikes.mean(), np.ptp(strikes)
    return ja.European(lambda x, mid, wing: jnp.maximum(wing - abs(x - mid), 0), maturity, terms)


SUITE = {
    "stock calls": (stock, calls, 1e-4),
    "stock tent": (stock, tent, 1e-4),
    "stock american": (stock, lambda k, t, _: ja.American(ja.Put(k[0], t)), 1e-4),
    "stock digital": (stock, lambda k, t, _: ja.Digital(k[0], t), 1e-3),
    "cir calls": (short_rate(ja.CIR), calls, 1e-4),
    "vasicek calls": (short_rate(ja.Vasicek), calls, 1e-4),
    "vasicek bond": (short_rate(ja.Vasicek), lambda k, t, _: ja.ZeroCouponBond(t), 1e-4),
}


def measure(name, cases=40):
    """The true and the reported error of each bound, relative to the larger bound."""
    make_model, make_claim, _ = SUITE[name]
    draw, rows = np.random.default_rng(len(name)).uniform, []
    for _ in range(cases):
        model, state, maturity, strikes = make_model(draw)
        claim = make_claim(strikes, maturity, draw)
        result, truth = (
            ja.price(model, claim, state, method=m, throw=False) for m in (ja.PDE(), FINE)
        )
        errors = np.abs(both(result) - both(truth)), [result.lower_error, result.upper_error]
        rows.append(np.array(errors) / np.abs(both(truth)).max())
    # A result that says it did not converge misses the aim, and hides nothing.
    return np.nan_to_num(np.concatenate(rows, axis=1), nan=np.inf, posinf=np.inf)


@pytest.mark.slow
def test_reported_errors_are_honest_and_not_vacuous():
    true, reported = np.concatenate([measure(n) / aim for n, (*_, aim) in SUITE.items()], axis=1)
    assert np.mean(true <= reported) >= 0.95
    assert np.mean(true <= 1) >= 0.97
    assert np.median(reported) < 0.5
