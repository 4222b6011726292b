import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxaffine as ja
from jaxaffine.sweeps import sweep

GRID = {"x": np.arange(40.0)}


def test_a_stopped_sweep_redoes_only_what_is_missing_or_damaged(tmp_path):
    calls, broken = [], {25.0}

    def square(x):
        if float(x) in broken:
            raise RuntimeError("power cut")
        calls.append(float(x))
        return x**2

    def fn(x):
        return jax.pure_callback(square, x, x, vmap_method="sequential")

    with pytest.raises(ValueError, match="x=25.0"):
        sweep(fn, GRID, chunk_size=1, checkpoint=tmp_path, devices=jax.devices()[:1])
    (tmp_path / "points-3-4.npz").write_bytes((tmp_path / "points-3-4.npz").read_bytes()[:100])
    (tmp_path / "points-9-10.npz").write_bytes(b"")
    flipped = tmp_path / "points-13-14.npz"
    flipped.write_bytes(flipped.read_bytes().replace(np.float64(169).tobytes(), bytes(8)))
    calls.clear()
    broken.clear()

    result = sweep(fn, GRID, chunk_size=2, checkpoint=tmp_path, devices=jax.devices()[:1])
    np.testing.assert_array_equal(result.value, GRID["x"] ** 2)
    assert {x for x in calls if x < 24} == {2, 3, 8, 9, 12, 13}
    calls.clear()
    xr.testing.assert_identical(sweep(fn, GRID, checkpoint=tmp_path), result)
    assert not calls


def scaled(scale=2.0, inner=3.0, seed=0, operation=jnp.sin):
    key, table = jax.random.key(seed), np.array([1.0, inner])
    return lambda x: scale * jax.jit(lambda x: operation(x * table))(x) + jax.random.normal(key)


@pytest.mark.parametrize(
    ("fn", "grid", "cause"),
    [
        (scaled(), {"x": GRID["x"] + 1}, "grid"),
        (scaled(scale=2.5), GRID, "function"),
        (scaled(inner=3.5), GRID, "function"),
        (scaled(seed=1), GRID, "function"),
        (scaled(operation=jnp.cos), GRID, "function"),
    ],
)
def test_another_sweeps_folder_is_refused_and_left_alone(tmp_path, fn, grid, cause):
    first = sweep(scaled(), GRID, checkpoint=tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=f"different sweep: its {cause}"):
        sweep(fn, grid, checkpoint=tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
    xr.testing.assert_identical(sweep(scaled(), GRID, checkpoint=tmp_path), first)


def test_other_files_and_other_versions_are_refused(tmp_path):
    sweep(scaled(), GRID, checkpoint=tmp_path / "run")
    manifest = tmp_path / "run" / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    refusals = {tmp_path / "run": "version 99", tmp_path: "not a sweep's", manifest: "is a file"}
    for folder, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            sweep(scaled(), GRID, checkpoint=folder)


def spreads(folder, rate=0.1):
    def spread(high):
        model, claim = (
            ja.BlackScholes(vol=(0.15, high), rate=rate),
            ja.Call(90, 1) - ja.Call(110, 1),
        )
        return ja.price(model, claim, 100, method=ja.PDE(nodes=120, steps=32))

    grid = {"high": [0.2, 0.25, 0.3, 0.35]}
    return sweep(spread, grid, chunk_size=1, checkpoint=folder, devices=jax.devices()[:1])


def test_a_folder_from_the_first_release_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version_1", tmp_path / "run")
    before = {file: file.read_bytes() for file in folder.iterdir()}
    with pytest.raises(ValueError, match="'lower' are not what fn gives now"):
        spreads(folder, rate=0.11)
    with pytest.raises(ValueError, match="other shapes"):
        sweep(lambda high: high, {"high": [0.2, 0.25, 0.3, 0.35]}, checkpoint=folder)
    assert {file: file.read_bytes() for file in folder.iterdir()} == before
    with pytest.warns(UserWarning, match="Its points are kept"):
        result = spreads(folder)
    with np.load(folder / "points-1-2.npz") as stored:
        assert result.lower[1] == stored["arr_0"][0]
    assert np.all(np.diff(result.upper) > 0) and (folder / "points-3-4.npz").exists()
