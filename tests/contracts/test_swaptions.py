"""Swaptions and options on coupon bonds."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.stats import ncx2

import jaxaffine as ja
from reference import oracles, rate_oracles
from reference.rate_families import swaption_bounds
from tests.cases import assert_bounds, both, differences

slow = pytest.mark.slow

DATES = np.arange(1.0, 6.0)
KNOWN = ja.Vasicek(b0=0.006, b1=-0.2, a0=1e-4)
BOX = {"b0": (0.005, 0.007), "b1": -0.2, "a0": (6e-5, 1.5e-4)}


def assert_covers(bounds, truth, oracle_error):
    errors = np.array([bounds.lower_error, bounds.upper_error])
    assert np.all(np.abs(both(bounds) - truth) <= errors + oracle_error), (bounds, truth)
    assert np.all(errors < 1e-4 * truth[1])


def test_a_european_swaption_has_a_formula():
    bounds = ja.price(KNOWN, ja.Swaption(0.03, DATES), 0.025)
    assert_bounds(bounds, 0.0052709603, 0.0052709603, 5.4e-6)
    assert bounds.upper_error < 1e-11


@pytest.mark.parametrize(
    ("strike", "expiry"), [(-0.9, 1), (-0.05, 1), (0.02, 0), (0.04, 0), (5, 1)]
)
def test_a_certain_choice_is_worth_the_swap_or_nothing(strike, expiry):
    dates = DATES - 1 + expiry
    bonds = [oracles.affine_moment(0.006, -0.2, 1e-4, 0, 0, 1, date, 0.025) for date in dates]
    swap = bonds[0] - bonds[-1] - strike * sum(bonds[1:])
    # Set from outside, the strike reuses one compilation.
    claim = eqx.tree_at(lambda own: own.strike, ja.Swaption(0, dates), jnp.asarray(strike, float))
    assert_allclose(ja.price(KNOWN, claim, 0.025).upper, max(swap, 0), atol=1e-11)


@slow
def test_a_bermudan_swaption_under_a_box():
    model = ja.Vasicek(**BOX)
    bounds = ja.price(model, ja.Swaption(0.03, DATES, bermudan=True), 0.025)
    assert_bounds(bounds, 0.0043320169, 0.016377986, 1.7e-5)
    # Deep in the money, it is exercised today, at the worse end of the fixed side.
    dear, cheap = sum(
        size * oracles.bond_bounds(date, 0.1, **BOX)
        for date, size in zip([1, 2, 3, 4], [0.01, 0.01, 0.01, 1.01], strict=True)
    )[::-1]
    today = ja.price(model, ja.Swaption(0.01, DATES - 1, bermudan=True), 0.1)
    assert_bounds(today, 1 - dear, 1 - cheap, 1e-11)
    claim = ja.Swaption(0.03, DATES, bermudan=True)
    with pytest.raises(ValueError, match="strike was made negative"):
        ja.price(model, eqx.tree_at(lambda own: own.strike, claim, -claim.strike), 0.025)


@functools.partial(jax.jit, static_argnums=(0, 1))
def hull_white(kind, bermudan, cases):
    def one(case):
        speed, sigma, rate, strike, months = *case[:4], case[4:]
        dates, model = months / 12, ja.Vasicek(b0=0.0, b1=-speed, a0=sigma**2)
        model = ja.shift_to_curve(model, 0.0, dates, jnp.exp(-rate * dates))
        return ja.price(model, ja.Swaption(strike, dates, kind=kind, bermudan=bermudan), 0.0).upper

    return jax.lax.map(one, cases)


def random_cases(count):
    """Up to 35 years, on rates of either sign. The first has no reversion."""
    draw = np.random.default_rng(count).uniform
    # Below a speed of 1e-3, QuantLib's formulas lose digits to cancellation.
    speed = np.append(0, 10 ** draw(-3, 0, count - 1))
    sigma, rate = draw(0.002, 0.015, count), draw(-0.015, 0.06, count)
    months = draw(1, 120, (count, 1)).round() + draw(3, 60, (count, 1)).round() * np.arange(6)
    return np.column_stack([speed, sigma, rate, rate + sigma * draw(-2, 2, count), months])


def by_quantlib(kind, bermudan, case):
    speed, sigma, rate, strike, *months = case
    curve = rate_oracles.flat_curve(rate)
    option = rate_oracles.swaption(curve, strike, months, kind, bermudan)
    if bermudan:
        model = rate_oracles.hull_white(curve, speed, sigma, months[-1] / 12)
        return oracles.value(option, ql.Gaussian1dSwaptionEngine(model, 384, 8))
    # This model takes no reversion of zero.
    model = ql.HullWhite(curve, max(speed, 1e-9), sigma)
    return oracles.value(option, ql.JamshidianSwaptionEngine(model))


def test_european_swaptions_match_quantlib():
    published = [0.05, 0.01, 0.03, 0.03, *range(12, 73, 12)]
    cases = np.vstack([published, random_cases(60)])
    found = hull_white("payer", False, cases)
    assert_allclose(found[0], 0.01682035, atol=5e-9)
    # QuantLib finds the critical rate to 1e-8.
    assert_allclose(found, [by_quantlib("payer", False, case) for case in cases], atol=2e-7)


@slow
def test_bermudan_swaptions_match_quantlib():
    cases = random_cases(12)[:8]
    want = [by_quantlib("receiver", True, case) for case in cases]
    assert_allclose(hull_white("receiver", True, cases), want, rtol=2e-4, atol=1e-7)


@slow
def test_options_on_a_coupon_bond_where_fellers_condition_fails():
    speed, level, sigma, rate, expiry = 0.1, 0.02, 0.2, 0.03, 2.0
    strikes, tenors, sizes = np.array([0.0, 0.9, 1.0, 1.05, 2]), np.array([1.0, 8]), [0.04, 1.04]

    def bonds(tenors, rate):
        return np.exp(-tenors * oracles.cir_yield(speed, level, sigma, tenors, rate))

    # Cox, Ingersoll and Ross's law of the rate under the forward measure.
    root = np.sqrt(speed**2 + 2 * sigma**2)
    first, second = 2 * root / sigma**2 / np.expm1(root * expiry), (speed + root) / sigma**2
    centre = 2 * first**2 * rate * np.exp(root * expiry) / (first + second)
    law = ncx2(4 * speed * level / sigma**2, centre, scale=0.5 / (first + second))
    rates = law.ppf((np.arange(20_000) + 0.5) / 20_000)
    gains = bonds(tenors, rates[:, None]) @ sizes - strikes[:, None]
    call, put = (bonds(expiry, rate) * np.maximum(s * gains, 0).mean(axis=1) for s in (1, -1))

    # The coupon that is due on the expiry stays with the seller, although it is a rounding late.
    bond = ja.CouponBond(0.04, [1, np.nextafter(2, 3), 3, 10])
    book = ja.CouponBondCall(strikes, expiry, bond) + 3 * ja.CouponBondPut(strikes, expiry, bond)
    model = ja.CIR.mean_reverting(kappa=speed, theta=level, sigma=sigma)
    assert_allclose(ja.price(model, book, rate).upper, call + 3 * put, atol=1e-5)
    late = ja.CouponBondCall(strikes, 10.0, bond) + 3 * ja.CouponBondPut(strikes, 10.0, bond)
    with pytest.raises(ValueError, match="its last must come after the maturity"):
        ja.price(model, late, rate)


@slow
def test_a_negative_strike_and_an_uncertain_reversion():
    box = {"b0": (-0.002, 0.0), "b1": (-0.25, -0.15), "a0": (6e-5, 1.5e-4)}
    bounds = ja.price(ja.Vasicek(**box), ja.Swaption(-0.005, DATES, bermudan=True), -0.01)
    truth = swaption_bounds(-0.005, DATES, "payer", True, -0.01, [-0.15, 0.13], **box)
    assert_covers(bounds, truth, 2e-8)


@slow
def test_a_receiver_has_a_corner_and_exact_derivatives():
    def bounds(terms):
        low, high, b1, least, most, coupon, strike, expiry, rate, *dates = terms
        model = ja.Vasicek(b0=(low, high), b1=b1, a0=(least, most))
        claim = ja.CouponBondCall(strike, expiry, ja.CouponBond(coupon, jnp.stack(dates)))
        return both(ja.price(model, claim, rate, method=ja.Riccati()))

    terms = np.array([0.005, 0.007, -0.2, 6e-5, 1.5e-4, 0.03, 1, 1, 0.025, 2, 3, 4, 5])
    along = jax.jit(lambda point, change: jax.jvp(bounds, (point,), (change,)))
    box = BOX | {"b1": (-0.2, -0.2)}
    truth = swaption_bounds(0.03, DATES, "receiver", False, 0.025, [-0.12, 0.17], **box)
    assert_allclose(along(terms, terms)[0], truth, atol=2e-8)
    slopes = np.transpose([along(terms, change)[1] for change in np.eye(len(terms))])
    want = differences(lambda point: along(point, point)[0], terms, 1e-5)
    assert_allclose(slopes, want, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("strike", "dates", "message"),
    [
        (0.03, [1, 3, 2, 4, 5], "in rising order"),
        (0.03, [-1, 2, 3, 4, 5], "not negative"),
        (0.03, [1, 2, 3, 4, 4], "must not repeat"),
        (-1.0, DATES, "above -1 / period"),
    ],
)
def test_bad_terms(strike, dates, message):
    claim = eqx.tree_at(lambda own: own.strike, ja.Swaption(0, dates), jnp.asarray(strike, float))
    with pytest.raises(ValueError, match=message):
        ja.price(KNOWN, claim, 0.025)


def test_bad_structure():
    with pytest.raises(ValueError, match="the expiry and at least one payment"):
        ja.Swaption(0.03, [1])
    with pytest.raises(ValueError, match="kind"):
        ja.Swaption(0.03, DATES, kind="call")
    with pytest.raises(TypeError, match="bermudan must be True or False"):
        ja.Swaption(0.03, DATES, bermudan=[1, 2])
    with pytest.raises(TypeError, match="bond must be a CouponBond"):
        ja.CouponBondCall(1, 1, ja.ZeroCouponBond(5))
    with pytest.raises(TypeError, match="Swaption needs a short-rate model"):
        ja.price(ja.MultiBlackScholes(vols=[0.2] * 2, corr=0), ja.Swaption(0.03, DATES), [1, 1])
    with pytest.raises(NotImplementedError, match="A sum with an American or Bermudan"):
        ja.price(KNOWN, ja.Swaption(0.03, DATES, bermudan=True) + ja.ZeroCouponBond(1), 0.025)
