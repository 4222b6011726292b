import importlib

import jax
import jax.numpy as jnp
import pytest

import jaxaffine as ja

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(ja=ja, jax=jax, jnp=jnp)
    for name in ("actuarial", "life"):
        if importlib.util.find_spec(f"jaxaffine.{name}"):
            doctest_namespace[name] = importlib.import_module(f"jaxaffine.{name}")
