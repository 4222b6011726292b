"""JAX's settings for pricing."""

import os
from pathlib import Path

import jax


def configure() -> None:
    """Turn on float64, and keep compilations on disk so that the next process starts fast.

    Call it once, before building any model. Importing jaxaffine changes no setting.

    The cache is the folder `jaxaffine` in `XDG_CACHE_HOME`, or else in `~/.cache`, and can be
    deleted at any time. A cache that JAX already has, as from `JAX_COMPILATION_CACHE_DIR`, is kept.
    Where no folder can be written, there is none.
    """
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_enable_x64", True)
    # By default JAX keeps only what took a second, and a price is many shorter compilations.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxaffine"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        # JAX looks for a cache only once, at its first compilation.
        compilation_cache.reset_cache()
