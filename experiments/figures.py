"""What the experiments share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from matplotlib.figure import Figure

jax.config.update("jax_enable_x64", True)


@contextlib.contextmanager
def chart(name: str, columns: int = 1, rows: int = 1) -> Iterator[list[Any]]:
    """Axes, saved on leaving as experiments/output/NAME.png."""
    figure = Figure(figsize=(5 * columns, 3.7 * rows), layout="constrained")
    yield list(figure.subplots(rows, columns, squeeze=False).ravel())
    path = Path(__file__).parent / "output" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote experiments/output/{path.name}")
