"""Heston's five parameters from 100 quotes, against QuantLib's Levenberg-Marquardt.

Both minimise the squared errors of the same prices from the same start. Each fit is then judged by
one accurate pricer. QuantLib tries many engines and tolerances, and counts with the fastest whose
fit is within 0.1% of the best; its set-up is not timed. This library runs under jit,
tuned and at its defaults.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxaffine as ja

from .harness import compare, measure, report

SPOT, RATE, DIVIDEND = 100.0, 0.04, 0.013
DAYS = np.array([[30], [91], [182], [365], [730]])
STRIKES = SPOT * np.exp(0.2 * np.sqrt(DAYS / 365) * np.linspace(-2, 1.5, 20))
# Variance, kappa, theta, sigma and rho.
TRUTH, START = (0.025, 2.0, 0.045, 0.6, -0.7), (0.1, 1.0, 0.1, 0.3, 0.0)
TODAY = ql.Date(1, 10, 2025)
ql.Settings.instance().evaluationDate = TODAY
CURVES = [
    ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))
    for rate in (RATE, DIVIDEND)
]
GRID = list(zip(np.broadcast_to(DAYS, STRIKES.shape).flat, STRIKES.flat, strict=True))


def heston(parameters: Any) -> Any:
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    return ql.HestonModel(ql.HestonProcess(*CURVES, spot, *map(float, parameters)))


def accurate_calls(parameters: Any) -> np.ndarray:
    engine, prices = ql.AnalyticHestonEngine(heston(parameters), 1e-12, 100_000), []
    for days, strike in GRID:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + int(days)))
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.reshape(prices, STRIKES.shape)


def engines() -> Iterator[tuple[str, Callable[[Any], Any]]]:
    analytic = ql.AnalyticHestonEngine
    formulas = "Gatheral", "AndersenPiterbarg", "OptimalCV", "AngledContour"
    for order, formula in itertools.product((8, 12, 16, 24, 32, 48, 64, 144), formulas):
        rule = ql.FourierIntegration.gaussLaguerre(order)
        settings = getattr(analytic, formula), rule
        yield f"{formula}, Laguerre {order}", lambda m, settings=settings: analytic(m, *settings)
    for width, terms in ((6, 24), (6, 32), (8, 48), (8, 64), (12, 100)):
        yield f"COS, {terms} terms", lambda m, own=(width, terms): ql.COSHestonEngine(m, *own)
    yield "exponential fitting", ql.ExponentialFittingHestonEngine


def peer(vols: np.ndarray, engine: Callable[[Any], Any], tolerance: float) -> Callable[[], Any]:
    model = heston(START)
    start, pricer, helpers = ql.Array(list(model.params())), engine(model), []
    for (days, strike), vol in zip(GRID, vols.flat, strict=True):
        terms = ql.Period(int(days), ql.Days), ql.NullCalendar(), SPOT, strike
        quote = ql.QuoteHandle(ql.SimpleQuote(vol))
        error = ql.BlackCalibrationHelper.PriceError
        helpers.append(ql.HestonModelHelper(*terms, quote, *CURVES, error))
        helpers[-1].setPricingEngine(pricer)

    def run() -> Any:
        model.setParams(start)
        optimiser = ql.LevenbergMarquardt(1e-8, tolerance, tolerance)
        model.calibrate(helpers, optimiser, ql.EndCriteria(500, 50, *[tolerance] * 3))
        return model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()

    return run


def ours(quotes: np.ndarray, **settings: Any) -> Callable[[], Any]:
    calls, free = ja.Call(STRIKES, DAYS / 365), ["b0", "b1", "a1", "rho", "variance"]

    @jax.jit
    def fit(start: jax.Array, quotes: jax.Array) -> jax.Array:
        variance, kappa, theta, sigma, rho = start
        model = ja.Heston.mean_reverting(
            kappa=kappa, theta=theta, sigma=sigma, rho=rho, rate=RATE, dividend=DIVIDEND
        )
        found = ja.calibrate(
            model, calls, [SPOT, variance], bid=quotes, ask=quotes, free=free, **settings
        ).estimates
        b0, b1, a1, rho, variance = (found[name] for name in free)
        return jnp.stack([variance, -b1, -b0 / b1, a1**0.5, rho])

    inputs = jnp.array(START), jnp.asarray(quotes)
    return lambda: fit(*inputs)


def main() -> None:
    print("Heston calibration to 100 quotes")
    calls, market = ja.Call(STRIKES, DAYS / 365), {"rate": RATE, "dividend": DIVIDEND}
    vols = np.asarray(ja.implied_vol(accurate_calls(TRUTH), calls, SPOT, **market).vol)
    vols = vols + 0.002 * np.random.default_rng(0).standard_normal(vols.shape)
    years = DAYS / 365
    black = np.vectorize(lambda *terms: ql.blackFormula(ql.Option.Call, *terms))
    forwards = SPOT * np.exp((RATE - DIVIDEND) * years)
    quotes = black(STRIKES, forwards, vols * np.sqrt(years), np.exp(-RATE * years))

    def miss(parameters: Any) -> float:
        return float(np.sqrt(np.mean((accurate_calls(parameters) - quotes) ** 2)))

    trials = []
    for (name, engine), tolerance in itertools.product(engines(), (1e-3, 1e-8)):
        try:
            run = peer(vols, engine, tolerance)
            timing = measure(run, repeats=4)
            seconds = min(timing.first, timing.fastest)
            trials.append((seconds, miss(timing.result), f"{name}, tolerance {tolerance:g}", run))
        except RuntimeError:
            # A coarse rule can lead the optimiser to parameters that QuantLib refuses.
            continue
    least = min(error for _, error, _, _ in trials)
    _, error, name, run = min(trial for trial in trials if trial[1] <= 1.001 * least)
    theirs = measure(run, repeats=25)
    report(f"QuantLib ({name})", f"{theirs}, price error {error:.8f}")
    tuned = {"method": ja.Riccati(nodes=48), "tolerance": 1e-5, "throw": False}
    for label, settings in (("48 nodes, tolerance 1e-5", tuned), ("default", {})):
        timing = measure(ours(quotes, **settings), repeats=25)
        own = miss(timing.result)
        verdict = "as good or better" if own <= error * (1 + 1e-6) else "WORSE"
        report(f"jaxaffine ({label})", f"{timing}, price error {own:.8f} ({verdict})")
        compare(f"once compiled ({label})", timing.median, theirs.median, 3)


if __name__ == "__main__":
    main()
