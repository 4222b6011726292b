"""Sweeps: 10,000 butterflies against QuantLib and Numba, two cores against one, a million bonds."""

import itertools
import math
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jaxaffine as ja

from .grid import AIM, butterfly, quantlib_call
from .harness import compare, cost, measure, peak_megabytes, report

HIGHS, WINGS = np.linspace(0.2, 0.3, 100), np.linspace(8, 12, 100)
COUNT = len(HIGHS) * len(WINGS)
# Errors are checked at every ninth value of each: on 144 butterflies, too many to pass by luck.
SAMPLED = 9


def butterflies(nodes: int, steps: int, width: float, stride: int = 1) -> Any:
    def bounds(high: jax.Array, wing: jax.Array) -> dict[str, jax.Array]:
        model = ja.BlackScholes(vol=(0.15, high), rate=0.1)
        method = ja.PDE(nodes=nodes, steps=steps, width=width)
        result = ja.price(model, butterfly(wing), 100, method=method, throw=False)
        return {"lower": result.lower, "upper": result.upper}

    grid = {"high": HIGHS[::stride], "wing": WINGS[::stride]}
    return lambda: ja.sweep(bounds, grid, progress=False).to_dataarray().values.reshape(2, -1).T


def bonds() -> None:
    def bounds(b0: jax.Array, maturity: jax.Array) -> Any:
        def width(b0: jax.Array) -> tuple[jax.Array, Any]:
            model = ja.CIR(b0=(0.015, b0), b1=(-0.6, -0.4), a1=(0.004, 0.01))
            result = ja.price(model, ja.ZeroCouponBond(maturity), 0.03, throw=False)
            return result.model_risk, {"lower": result.lower, "upper": result.upper}

        slope, values = jax.grad(width, has_aux=True)(b0)
        return {**values, "slope": slope}

    times = []
    for rows in (1000, 10_000):
        grid = {"b0": np.linspace(0.02, 0.03, rows), "maturity": np.linspace(1, 30, 1000)}
        timing = measure(lambda grid=grid: ja.sweep(bounds, grid, progress=False).nbytes, 3)
        times.append(timing.median)
        report(f"{rows * 1000:,} bond bounds with a gradient", timing)
        report(
            "  peak memory, and the result's share",
            f"{peak_megabytes():.0f} MB, {timing.result / 2**20:.0f} MB",
        )
    report("ten times the points (aim at most 11)", f"time x {times[1] / times[0]:.1f}")


def on_one_core(size: tuple[int, int, float]) -> float:
    script = (
        f"import os; os.sched_setaffinity(0, [{min(os.sched_getaffinity(0))}]); "
        f"from {__package__}.sweeps import *; "
        f"print(measure(butterflies{size}, 1).median)"
    )
    return float(subprocess.check_output([sys.executable, "-c", script]))


def smallest(
    run: Callable[[int, int, float], np.ndarray], widths: Sequence[float], exact: np.ndarray
) -> tuple[int, int, float]:
    """The nodes, steps and width of the domain that meet the aim with the least work."""
    sizes = sorted(itertools.product(range(144, 300, 24), range(48, 120, 8)), key=math.prod)
    settings = ((*size, width) for size in sizes for width in widths)
    return next(each for each in settings if np.abs(run(*each) - exact).max() <= AIM)


def main() -> None:
    bonds()
    from . import numba_grid

    def cases(stride: int) -> list[np.ndarray]:
        return [x.ravel() for x in np.meshgrid(HIGHS[::stride], WINGS[::stride], indexing="ij")]

    sample = cases(SAMPLED)
    exact = numba_grid.butterflies(*sample, 1800, 600)
    size = smallest(lambda *size: butterflies(*size, SAMPLED)(), (5.5, 4.5, 3.5, 3.0), exact)
    its = smallest(
        lambda *size: numba_grid.butterflies(*sample, *size), (75.0, 60.0, 50.0, 40.0), exact
    )
    ours, theirs = butterflies(*size), lambda: numba_grid.butterflies(*cases(1), *its)
    own = measure(ours, repeats=3)
    report(f"10,000 butterflies, nodes, steps and width {size}", own)
    report(f"the same in threaded Numba, with {its}", measure(theirs, repeats=3))
    compare("against Numba", cost(ours, theirs, repeats=5), 1, 1.5)
    _, call, _ = quantlib_call()
    calls = cost(ours, lambda: [call() for _ in range(COUNT // 10)], repeats=3)
    compare("each against one QuantLib call", calls / 10, 1, 7)
    if hasattr(os, "sched_setaffinity"):
        compare("every core against one", own.median, on_one_core(size), 1.6)


if __name__ == "__main__":
    main()
