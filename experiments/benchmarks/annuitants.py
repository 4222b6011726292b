"""10,000 annuitants: both bounds of each annuity, and their gradients in the ends of the set.

    python -m experiments.benchmarks annuitants

The peer is a loop over the same closed form of the Riccati equations, under `scipy.integrate.quad`,
with a forward difference in each of the three parameters of each bound's corner. It is told the
corners, which the library has to find.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad

import jaxaffine as ja
from jaxaffine import life

from .harness import compare, measure, peak_megabytes, report

COUNT, RATE, OLDEST = 10_000, 0.02, 120
# As many annuitants at a time as stay in the cache.
CHUNK = 250
# The low and the high end of b0, b1 and a1.
BOX = np.array([[0.0, 1e-4], [0.08, 0.11], [1e-5, 1e-4]])
# Which of those ends the lower and the upper bound take.
CORNERS = np.array([[1, 1, 0], [0, 0, 1]])


def bounds(box: jax.Array, terms: jax.Array, intensities: jax.Array) -> tuple[jax.Array, jax.Array]:
    b0, b1, a1 = (tuple(ends) for ends in box)
    model = life.Life(mortality=ja.CIR(b0=b0, b1=b1, a1=a1), rate=RATE)
    found = ja.price(model, life.Annuity(terms), intensities, throw=False)
    return (jnp.stack([found.lower, found.upper], axis=1),) * 2


@jax.jit
def library(box: jax.Array, terms: jax.Array, intensities: jax.Array) -> tuple[jax.Array, ...]:
    """Both bounds of each annuity, and their derivatives in all six ends."""
    chunks = terms.reshape(-1, CHUNK), intensities.reshape(-1, CHUNK)
    slopes, values = jax.lax.map(lambda own: jax.jacfwd(bounds, has_aux=True)(box, *own), chunks)
    return values.reshape(-1, 2), slopes.reshape(-1, 2, *box.shape)


def annuity(term: float, intensity: float, b0: float, b1: float, a1: float) -> float:
    speed = math.sqrt(b1**2 + 2 * a1)

    def endowment(time: float) -> float:
        growth = math.expm1(speed * time)
        below = (speed - b1) * growth + 2 * speed
        phi = 2 * b0 / a1 * (math.log(2 * speed / below) + (speed - b1) * time / 2)
        return math.exp(phi - 2 * growth / below * intensity - RATE * time)

    return quad(endowment, 0, term)[0]


def scipy_loop(terms: np.ndarray, intensities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, slopes = np.zeros((len(terms), 2)), np.zeros((len(terms), 2, 3, 2))
    corners = [BOX[range(3), ends].tolist() for ends in CORNERS]
    for row, own in enumerate(zip(terms.tolist(), intensities.tolist(), strict=True)):
        for side, corner in enumerate(corners):
            values[row, side] = value = annuity(*own, *corner)
            for which, end in enumerate(CORNERS[side]):
                moved = [x + 1e-8 * (i == which) for i, x in enumerate(corner)]
                slopes[row, side, which, end] = (annuity(*own, *moved) - value) / 1e-8
    return values, slopes


def main() -> None:
    ages = np.random.default_rng(0).uniform(55, 95, COUNT)
    terms, intensities = OLDEST - ages, 0.012 * np.exp(0.095 * (ages - 65))
    print(f"{COUNT:,} annuitants aged 55 to 95, paid to age {OLDEST}: bounds and gradients")
    ours = measure(lambda: library(BOX, terms, intensities))
    report("jaxaffine", ours)
    report("peak memory", f"{peak_megabytes():.0f} MB")
    peer = measure(lambda: scipy_loop(terms, intensities), repeats=2)
    report("SciPy loop", peer)
    for name, got, want in zip(("bounds", "gradients"), ours.result, peer.result, strict=True):
        gap = np.abs(got - want).max(axis=0) / np.maximum(np.abs(want).max(axis=0), 1e-300)
        report(f"largest relative difference in the {name}", f"{gap.max():.1e}")
    compare("against the SciPy loop", ours.median, peer.median, target=20)


if __name__ == "__main__":
    main()
