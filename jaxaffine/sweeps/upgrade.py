"""Resuming from points that other versions of the software stored.

Those trace the same function differently, so its digest says nothing. Its results are compared.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .kernel import Runner

_SAMPLES = 32
# Of a variable's size. Versions of one method differ by less than its own error.
_TOLERANCE = 1e-3


def confirm(folder: Path, run: Runner, stored: Mapping[str, np.ndarray], done: np.ndarray) -> None:
    """Work out a spread of the points that are `done` again, and refuse if they disagree."""
    numbers = np.flatnonzero(done)
    if not len(numbers):
        return
    numbers = numbers[np.unique(np.linspace(0, len(numbers) - 1, _SAMPLES).astype(int))]
    parts = [run.at(numbers[i : i + run.block]) for i in range(0, len(numbers), run.block)]
    fresh = dict(zip(stored, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    largest = 0.0
    for name in stored:
        if name.endswith("_error") and name.removesuffix("_error") in stored:
            continue
        old, new = stored[name][numbers] + 0.0, fresh[name] + 0.0
        size = np.abs(old).max(where=np.isfinite(old), initial=0)
        allowed = _TOLERANCE * size + 4 * np.nan_to_num(fresh.get(f"{name}_error", 0))
        if not np.isclose(new, old, 0, allowed, equal_nan=True).all():
            raise ValueError(
                f"{folder} is from a different sweep: other versions of jaxaffine or JAX wrote it, "
                f"and its values of {name!r} are not what fn gives now. Give checkpoint a new or "
                "empty folder, or resume with those versions."
            )
        finite = np.isfinite(old)
        largest = max(largest, np.abs(new[finite] - old[finite]).max(initial=0) / (size or 1))
    warnings.warn(
        f"Other versions of jaxaffine or JAX wrote {folder}. Its points are kept, since "
        f"{len(numbers)} that were worked out again agree to {largest:.1g} of their size.",
        stacklevel=3,
    )
