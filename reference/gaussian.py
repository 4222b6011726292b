"""Markets that are linear in their factors or logarithms, by SciPy and without the library.

Each function takes the arguments of `IncompleteMarket.gaussian` as a dict, with `corr` a matrix or
one number.
"""

import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import norm


def covariance_of(market):
    vols, corr = np.array(market["vols"], float), np.array(market["corr"], float)
    corr = corr if corr.ndim else np.where(np.eye(len(vols)), 1, corr)
    return np.outer(vols, vols) * corr


def logged(market, state):
    return np.array([np.log(z) if log else z for z, log in zip(state, market["log"], strict=True)])


def pricing_terms(market, time):
    """The centre b0 of the pricing measures, the radius c and the covariance S of what no hedge
    removes, the traded assets' excess returns q, and their covariance."""
    traded, whole = market["n_traded"], covariance_of(market)
    b0 = np.array([float(entry(time)) if callable(entry) else entry for entry in market["b0"]])
    own, cross = whole[:traded, :traded], whole[:, :traded]
    excess = b0[:traded] + np.diag(own) / 2 - market["rate"]
    radius = np.sqrt(market["k"] ** 2 - excess @ np.linalg.solve(own, excess))
    left = whole - cross @ np.linalg.solve(own, cross.T)
    return b0 - cross @ np.linalg.solve(own, excess), radius, left, excess, own


def law(market, state, dates, asset, side, breaks=()):
    """The mean and variance of the mean of u[asset] over `dates`, under the drift that makes it
    highest (`side` 1) or lowest (-1), and that mean's gradient in u."""
    slopes, whole = np.array(market["b1"], float), covariance_of(market)

    def psi(time):
        ahead = [expm(slopes.T * (date - time))[:, asset] for date in dates if date >= time]
        return np.sum(ahead, axis=0) / len(dates)

    def rates(time):
        centre, radius, left, *_ = pricing_terms(market, time)
        own = psi(time)
        tilt = side * radius * np.sqrt(max(own @ left @ own, 0))
        return np.array([own @ centre + tilt, own @ whole @ own])

    last = max(dates)
    points = [*dates, *breaks, *(last * (1 - 0.25 ** np.arange(1, 8)))]
    (mean, variance), _ = quad_vec(rates, 0, last, 1e-13, 1e-11, points=points)
    return psi(0) @ logged(market, state) + mean, variance, psi(0)


def option(market, state, strike, dates, asset, side, kind=1, breaks=()):
    """One bound of a call (`kind` 1) or put (-1), and its hedge's delta, correlation and confidence
    terms. With several dates it is on a level's mean, or on a price's geometric mean."""
    dates = np.atleast_1d(dates)
    mean, variance, psi = law(market, state, dates, asset, side * kind, breaks)
    deviation, discount = np.sqrt(variance), np.exp(-market["rate"] * max(dates))
    if market["log"][asset]:
        score = kind * (mean - np.log(strike)) / deviation
        slope = kind * np.exp(mean + variance / 2) * norm.cdf(score + kind * deviation)
        value = slope - kind * strike * norm.cdf(score)
    else:
        score = kind * (mean - strike) / deviation
        slope, value = (
            kind * norm.cdf(score),
            deviation * (score * norm.cdf(score) + norm.pdf(score)),
        )
    gradient, traded = discount * slope * psi, market["n_traded"]
    _, radius, left, excess, own = pricing_terms(market, 0.0)
    shared = covariance_of(market)[:traded, traded:] @ gradient[traded:]
    bet = side * np.sqrt(max(gradient @ left @ gradient, 0)) / radius
    terms = gradient[:traded], np.linalg.solve(own, shared), bet * np.linalg.solve(own, excess)
    return discount * value, np.array(terms) / np.array(state[:traded])


def history(market, start, times, rng, cuts=8):
    """A real-world path by Euler's scheme, on `cuts` steps between dates."""
    slopes, root = np.array(market["b1"], float), np.linalg.cholesky(covariance_of(market))
    fine = np.append(np.linspace(times[:-1], times[1:], cuts, endpoint=False).T, times[-1])
    gaps, rows = np.diff(fine), [logged(market, start)]
    inflows = [entry(fine[:-1] + gaps / 2) if callable(entry) else entry for entry in market["b0"]]
    moves = np.stack(np.broadcast_arrays(gaps, *inflows)[1:], axis=1) * gaps[:, None]
    moves += rng.standard_normal(moves.shape) @ root.T * np.sqrt(gaps)[:, None]
    for gap, move in zip(gaps, moves, strict=True):
        rows.append(rows[-1] + slopes @ rows[-1] * gap + move)
    rows = np.array(rows[::cuts])
    return np.where(market["log"], np.exp(np.where(market["log"], rows, 0)), rows)
