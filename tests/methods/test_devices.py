import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, numpy as np, jaxaffine as ja
jax.config.update("jax_enable_x64", True)

def price(high, devices):
    method = ja.MonteCarlo(paths=4096, steps=4, devices=devices)
    model = ja.BlackScholes(vol=(0.1, high))
    return ja.price(model, ja.Call(100, 1), 100, method=method, key=jax.random.key(0)).upper

assert len(jax.devices()) == 3
alone, shared = (jax.value_and_grad(price)(0.2, devices) for devices in (None, jax.devices()))
np.testing.assert_allclose(shared, alone, 1e-12)
assert len(price(0.2, jax.devices()).sharding.device_set) == 3
"""


@pytest.mark.slow
def test_paths_shard_over_devices_without_changing_the_result():
    subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True
    )
