"""The cohort contract, 1,000 lives over 30 years, against the same recursion in NumPy.

    python -m experiments.benchmarks.cohort [--lives 1000] [--periods 30] [--repeats 5]

NumPy gets the same lattice, skips the same negligible numbers of deaths (with a window cut to fit
each period exactly), and works in blocks that stay in the cache. The exponential principle adds
over independent lives, so the library follows only one: that row compares two algorithms.
"""

import argparse
import functools
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import binom

from jaxaffine import actuarial

from .harness import compare, measure, peak_megabytes, report

FUND, GUARANTEE, CAP, VOL, RATE, NODES = 100.0, 100.0, 1000.0, 0.2, 0.02, 96
WEIGHT, AVERSION, TOLERANCE, TAIL = 0.15, 1e-3, 1e3, 0.05
EPSILON = np.finfo(float).eps

# Each takes losses[survivors, deaths, nodes] and p[survivors, deaths].
Rule = Callable[[np.ndarray, np.ndarray], np.ndarray]


def mean(losses: np.ndarray, p: np.ndarray) -> np.ndarray:
    return (p[:, None, :] @ losses)[:, 0]


def moments(losses: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre = mean(losses, p)
    losses -= centre[:, None]
    return centre, mean(np.square(losses, out=losses), p)


def standard_deviation(losses: np.ndarray, p: np.ndarray) -> np.ndarray:
    centre, variance = moments(losses, p)
    return centre + WEIGHT * np.sqrt(variance)


def mean_variance(losses: np.ndarray, p: np.ndarray) -> np.ndarray:
    centre, variance = moments(losses, p)
    return centre + AVERSION / 2 * variance


def semi_deviation(losses: np.ndarray, p: np.ndarray) -> np.ndarray:
    centre = mean(losses, p)
    losses -= centre[:, None]
    return centre + WEIGHT * np.sqrt(mean(np.maximum(losses, 0, out=losses) ** 2, p))


def average_value_at_risk(losses: np.ndarray, p: np.ndarray) -> np.ndarray:
    order = np.argsort(-losses, axis=1)
    mass = np.take_along_axis(p[:, :, None], order, axis=1)
    inside = np.diff(np.minimum(np.cumsum(mass, axis=1), TAIL), axis=1, prepend=0)
    worst = np.sum(inside * np.take_along_axis(losses, order, axis=1), axis=1) / TAIL
    return (1 - WEIGHT) * mean(losses, p) + WEIGHT * worst


def exponential(losses: np.ndarray, p: np.ndarray) -> np.ndarray:
    losses /= TOLERANCE
    with np.errstate(divide="ignore"):
        losses += np.log(p)[:, :, None]
    top = losses.max(axis=1)
    losses -= top[:, None]
    return TOLERANCE * (top + np.log(np.exp(losses, out=losses).sum(axis=1)))


def in_numpy(rule: Rule, negligible: float, lives: int, mortality: np.ndarray) -> float:
    periods, index = len(mortality), np.arange(NODES)
    spacing = (5.5 + VOL * periods**0.5) * periods**0.5 / (NODES // 2)
    levels = (index - NODES // 2) * spacing
    step = np.exp(-((levels[:, None] - levels) ** 2) / 2)
    step /= step.sum(axis=1, keepdims=True)
    growth, alive = np.exp(VOL * levels), np.arange(lives + 1)

    def floored(amount: float) -> np.ndarray:
        funds = FUND * growth / (np.linalg.matrix_power(step, periods)[NODES // 2] @ growth)
        floor = amount * np.exp(-RATE * periods)
        near = np.maximum(1 - np.abs(np.log(funds / floor)) / (VOL * spacing), 0)
        kink = floor * VOL * spacing * near * (near**2 - near + 1 / 6) / 2
        return np.maximum(funds, floor) + kink

    values = alive[:, None] * (floored(GUARANTEE) + CAP * np.exp(-RATE * periods) - floored(CAP))
    for t in range(periods, 0, -1):
        likely = binom.logpmf(alive, lives, mortality[t - 1]) > negligible - np.log(lives + 1)
        deaths = np.arange(alive[likely].max(), -1, -1)
        p = binom.pmf(deaths, alive[:, None], mortality[t - 1])
        padded = np.pad(values, ((len(deaths) - 1, 0), (0, 0)))
        later = sliding_window_view(padded, len(deaths), axis=0).transpose(0, 2, 1)
        for first in range(0, lives + 1, 8):
            block = slice(first, first + 8)
            values[block] = rule(later[block].copy(), p[block])
        values = values @ step.T
    return float(values[-1, NODES // 2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lives", type=int, default=1000)
    parser.add_argument("--periods", type=int, default=30)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", help="part of a principle's name")
    options = parser.parse_args()

    # Gompertz mortality, from 0.2% a year to 2.7% after thirty.
    mortality = 0.002 * np.exp(0.09 * np.arange(options.periods))
    contract = actuarial.UnitLinked(
        lives=options.lives, dates=range(1, options.periods + 1), guarantee=GUARANTEE, cap=CAP
    )
    digit = np.log(EPSILON)
    cases = [
        (actuarial.StandardDeviation(WEIGHT), standard_deviation, 2 * digit),
        (actuarial.SemiDeviation(WEIGHT, 2), semi_deviation, 2 * digit),
        (actuarial.AverageValueAtRisk(WEIGHT, TAIL), average_value_at_risk, digit + np.log(TAIL)),
        (actuarial.MeanVariance(AVERSION), mean_variance, 2 * digit),
        (actuarial.Exponential(TOLERANCE), exponential, digit),
    ]
    for principle, rule, negligible in cases:
        name = type(principle).__name__
        if options.only and options.only not in name:
            continue
        market = {"fund": FUND, "vol": VOL, "rate": RATE, "mortality": mortality, "nodes": NODES}
        ours = functools.partial(actuarial.cohort_value, principle, contract, **market)
        theirs = functools.partial(in_numpy, rule, negligible, options.lives, mortality)
        own, peer = measure(ours, options.repeats), measure(theirs, options.repeats)
        report(f"{name}: jaxaffine, value {own.result:.4f}", own)
        report(f"{name}: NumPy, relative gap {abs(own.result / peer.result - 1):.0e}", peer)
        compare(name, own.median, peer.median, 5)
    report("peak memory", f"{peak_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
