"""Claims on many stocks at 100, whose bounds are known without solving in many factors.

Each problem takes the number of stocks, and returns a model, a claim and the two bounds.
"""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

import jaxaffine as ja
from reference import monotone, oracles

VOL, CORR = 0.3, 0.3
BUTTERFLY = ja.European(
    lambda z: jnp.maximum(20 - jnp.abs(jnp.exp(jnp.log(z).mean()) - 100), 0), maturity=1
)


def _mean_variance(corr, size):
    """Of the logarithm of the stocks' geometric mean."""
    return VOL**2 * (corr + (1 - corr) / size)


def _butterfly_bounds(growths, variances, rate):
    """The geometric mean is one lognormal factor, which lags the stocks' growth."""
    corners = [(g - (VOL**2 - v) / 2, v) for g in growths for v in variances]
    return monotone.on_lognormal(corners, rate, {1: monotone.tent(100, 20)}, 100, [80, 100, 120])


def drifts(size):
    """The ellipsoid moves the geometric mean's drift by up to k of its own volatilities."""
    market = ja.IncompleteMarket.lognormal(
        drifts=[0.03] * size, vols=[VOL] * size, corr=CORR, n_traded=0, rate=0.02, k=0.5
    )
    variance = _mean_variance(CORR, size)
    growths = 0.03 + 0.5 * np.sqrt(variance) * np.array([-1, 1])
    return market, BUTTERFLY, *_butterfly_bounds(growths, [variance], 0.02)


def correlation(size):
    ends = 0.2, 0.4
    exact = _butterfly_bounds([0], [_mean_variance(end, size) for end in ends], 0)
    return ja.MultiBlackScholes(vols=[VOL] * size, corr=ends), BUTTERFLY, *exact


def _call_on_the_mean(vol, size):
    """By 2**18 of SciPy's Sobol points. The first coordinate is the noise that all stocks share."""
    source, means = qmc.MultivariateNormalQMC(np.zeros(size + 1), seed=0), []
    for _ in range(16):
        normals = source.random(2**14)
        noise = CORR**0.5 * normals[:, :1] + (1 - CORR) ** 0.5 * normals[:, 1:]
        means.append(100 * np.exp(vol * noise - vol**2 / 2).mean(axis=1))
    return np.maximum(np.concatenate(means) - 100, 0).mean()


def volatilities(size):
    """A call on the arithmetic mean is convex, so the ends of the intervals give its bounds."""
    claim, ends = ja.European(lambda z: jnp.maximum(z.mean() - 100, 0), 1), (0.2, 0.3)
    model = ja.MultiBlackScholes(vols=[ends] * size, corr=CORR)
    return model, claim, *(_call_on_the_mean(vol, size) for vol in ends)


def highest_gain(form, low, high, vols, starts=1):
    """The maximum of `vols @ (form * corr) @ vols` over the valid `corr` from `low` to `high`, and
    between the two rows of `vols`. SciPy's SLSQP moves them and a square root of `corr`."""
    size, random = len(form), np.random.default_rng(0)
    rows, columns = np.triu_indices(size)
    low, high, each = low[rows, columns], high[rows, columns], np.arange(len(rows))

    def loss(x):
        root, own = x[:-size].reshape(size, size), x[-size:]
        slopes = form * (root @ root.T) @ own
        return -own @ slopes, -2 * np.append(form * np.outer(own, own) @ root, slopes)

    def entries(x):
        root = x[:-size].reshape(size, size)
        return (root @ root.T)[rows, columns]

    def jacobian(x):
        root, slopes = x[:-size].reshape(size, size), np.zeros((len(rows), size + 1, size))
        slopes[each, rows] += root[columns]
        slopes[each, columns] += root[rows]
        return slopes.reshape(len(rows), -1)

    def constraint(kind, sign, end, where):
        return {
            "type": kind,
            "fun": lambda x: sign * (entries(x) - end)[where],
            "jac": lambda x: sign * jacobian(x)[where],
        }

    free = low < high
    kinds = ("eq", 1, low, ~free), ("ineq", 1, low, free), ("ineq", -1, high, free)
    settings = {
        "bounds": [(-2, 2)] * size**2 + list(zip(*vols, strict=True)),
        "constraints": [constraint(*kind) for kind in kinds],
        "options": {"maxiter": 500, "ftol": 1e-12},
    }

    def climb():
        start = np.append(
            random.normal(size=size**2) / size**0.5, np.where(random.random(size) < 0.5, *vols)
        )
        return minimize(loss, start, jac=True, method="SLSQP", **settings)

    return max(-found.fun for found in (climb() for _ in range(starts)) if found.success)


def call_on_a_product(powers, strike, vols, low, high):
    """A call on `100 * prod((S / 100)**powers)`, with each correlation between its own ends.

    The product is lognormal, and its forward and the call both rise with its variance. So the
    bounds have the least and the greatest variance that a valid matrix in the box gives it.
    """
    powers, vols = np.array(powers), np.array(vols)
    form, ones = np.outer(powers * vols, powers * vols), np.ones((2, len(vols)))
    scale = np.abs(form).max()
    variances = [s * scale * highest_gain(s * form / scale, low, high, ones, 2) for s in (-1, 1)]
    exact = [
        oracles.black(100, strike, 1, max(v, 1e-12) ** 0.5, 0, (v - powers @ vols**2) / 2)["call"]
        for v in variances
    ]
    claim = ja.European(
        lambda z: jnp.maximum(100 * jnp.exp(powers @ jnp.log(z / 100)) - strike, 0), 1
    )
    return ja.MultiBlackScholes(vols=list(vols), corr=(low, high)), claim, *exact
