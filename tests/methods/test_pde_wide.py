"""Sets whose calmest model hardly moves, and so keeps whatever error the grid makes."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxaffine as ja
from tests.cases import assert_bounds, both, butterfly

slow = pytest.mark.slow


def digital_bounds(moneyness, low, high):
    """Of a Brownian motion over one year. The worst case is wild on one side of the strike."""

    def upper(x):
        if x < 0:
            return 2 * high / (high + low) * norm.cdf(x / high)
        return 1 - 2 * low / (high + low) * norm.cdf(-x / low)

    return 1 - upper(-moneyness), upper(moneyness)


@pytest.mark.parametrize("low", [0.003, 0.03, 0.1, 0.125, 0.135])
@pytest.mark.parametrize("strike", [-0.02, 0.1])
def test_a_digital_matches_its_closed_form(low, strike):
    model = ja.Vasicek(b0=0, b1=0, a0=(low**2, 0.3**2))
    bounds = ja.expectation(model, ja.Digital(strike, 1), 0)
    assert_bounds(bounds, *digital_bounds(-strike, low, 0.3), 3e-4)


@slow
def test_a_digital_on_one_of_two_prices_is_worth_what_it_is_on_that_one_alone():
    pair = ja.MultiBlackScholes(vols=[(0.03, 0.3), (0.2, 0.3)], corr=(-0.2, 0.5), rate=0.03)
    bounds = ja.price(
        pair, ja.Digital(110, 1, asset=0), jnp.array([100.0, 100.0]), method=ja.PDE(nodes=[80, 80])
    )
    alone = ja.price(ja.BlackScholes(vol=(0.03, 0.3), rate=0.03), ja.Digital(110, 1), 100)
    assert_bounds(bounds, *both(alone), 5e-3)


@slow
@pytest.mark.parametrize(
    ("low", "claim"),
    [
        (0.03, ja.Digital(110, 1)),
        (ja.Piecewise([0.9], [0.25, 0.01]), ja.Digital(110, 1)),
        (0.03, ja.KnockOut(ja.Call(100, 1), upper=125)),
        (0.03, ja.Call(105, 1) - ja.Call(106, 1)),
    ],
    ids=["digital", "calm only at the end", "knock-out", "tight spread"],
)
def test_steep_payoffs_agree_with_the_monotone_scheme(low, claim):
    problem = ja.BlackScholes(vol=(low, 0.3), rate=0.03), claim, 100
    check = ja.price(*problem, method=ja.PDE(nodes=1280, steps=1600, monotone=True))
    assert_bounds(ja.price(*problem), *both(check), 1e-3 * check.upper)


@slow
@pytest.mark.parametrize(("low", "rate"), [(1e-3, 0.1), (3e-4, 0.1), (1e-3, 0)])
def test_the_error_covers_a_kink_that_is_rounded_within_one_cell(low, rate):
    problem = ja.BlackScholes(vol=(low, 0.25), rate=rate), butterfly(maturity=1), 100
    coarse, fine = (ja.price(*problem, method=m) for m in (None, ja.PDE(nodes=2560, steps=768)))
    gap = np.abs(coarse.upper - fine.upper)
    assert gap < coarse.upper_error < 5 * gap
