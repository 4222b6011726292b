"""Sweeps: 10,000 butterflies against QuantLib and Numba, two cores against one, a million bonds."""

import os
import subprocess
import sys
from typing import Any

import jax
import numpy as np

import jaxaffine as ja

from .grid import AIM, butterfly, quantlib_trials
from .harness import compare, measure, peak_megabytes, report, seconds
from .trials import cheapest

HIGHS, WINGS = np.linspace(0.2, 0.3, 100), np.linspace(8, 12, 100)
COUNT = len(HIGHS) * len(WINGS)


def butterflies(nodes: int, steps: int, stride: int = 1) -> Any:
    def bounds(high: jax.Array, wing: jax.Array) -> dict[str, jax.Array]:
        model, method = (
            ja.BlackScholes(vol=(0.15, high), rate=0.1),
            ja.PDE(nodes=nodes, steps=steps),
        )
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


def on_one_core(nodes: int, steps: int) -> float:
    script = (
        f"import os; os.sched_setaffinity(0, [{min(os.sched_getaffinity(0))}]); "
        f"from {__package__}.sweeps import *; "
        f"print(measure(butterflies({nodes}, {steps}), 1).median)"
    )
    return float(subprocess.check_output([sys.executable, "-c", script]))


def main() -> None:
    bonds()
    from . import numba_grid

    # Each side takes its first grid that meets the aim on a sample of the sweep.
    exact = butterflies(960, 288, stride=33)()
    sizes = [(176, 64), (192, 72), (208, 80), (240, 88), (320, 96), (480, 128)]
    size = next(s for s in sizes if np.abs(butterflies(*s, 33)() - exact).max() <= AIM)
    own = measure(butterflies(*size), repeats=1)
    report(f"10,000 butterflies, nodes and steps {size}", own)

    def cases(stride: int) -> list[np.ndarray]:
        return [x.ravel() for x in np.meshgrid(HIGHS[::stride], WINGS[::stride], indexing="ij")]

    unit = next(
        n
        for n in range(8, 200, 2)
        if np.abs(numba_grid.butterflies(*cases(33), n) - exact).max() <= AIM
    )
    peer = measure(lambda: numba_grid.butterflies(*cases(1), unit), repeats=3)
    report(f"the same in threaded Numba, nodes and steps {(12 * unit, 4 * unit)}", peer)
    compare("against Numba", own.median, peer.median, 2)
    call = cheapest(quantlib_trials(), AIM).time
    compare(f"each against one QuantLib call of {seconds(call)}", own.median / COUNT, call, 10)
    if hasattr(os, "sched_setaffinity"):
        compare("every core against one", own.median, on_one_core(*size), 1.6)


if __name__ == "__main__":
    main()
