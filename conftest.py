import gc
import os
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from jaxtyping import install_import_hook

from tests import shapes

# Each annotated shape in the library is checked whenever its function is traced.
install_import_hook("jaxaffine", f"{shapes.__name__}.check_shapes")

import jaxaffine as ja  # noqa: E402
from jaxaffine import actuarial, life  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--part", default="1/1", help="K/N runs every Nth file, from the Kth on")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    first, every = map(int, config.getoption("--part").split("/"))
    # The tests of one file share what they compile.
    files = sorted({item.path for item in items})[first - 1 :: every]
    kept = [item for item in items if item.path in files]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


def pytest_configure(config):
    # The workers, and the processes that tests start, share what they compile in this run.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    ja.configure()
    # Tracing makes millions of small objects, and Python would search them for cycles all along.
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(ja=ja, jax=jax, jnp=jnp, actuarial=actuarial, life=life)


@pytest.fixture(autouse=True)
def _room_to_compile():
    # Each compiled kernel takes memory mappings, and Linux allows a process about 65,000.
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
