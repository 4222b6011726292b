"""Sweeps in processes of their own: with several devices, on several hosts, and killed."""

import socket
import subprocess
import sys
import textwrap

import pytest

pytestmark = pytest.mark.slow

PREAMBLE = """
import os, sys
import equinox as eqx, jax, jax.numpy as jnp, numpy as np, pytest
from jaxaffine.sweeps import sweep

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
xs = np.arange(1003.0)

def fn(x):
    x = eqx.error_if(x, x < 0, "x is negative")
    return {"curve": x * jnp.arange(3), "noise": x + jax.random.normal(jax.random.key(0))}

def check(result):
    np.testing.assert_array_equal(result.curve, np.outer(xs, np.arange(3)))
    np.testing.assert_allclose(result.noise, xs + jax.random.normal(jax.random.key(0)))
"""


def run(script, *argument_lists):
    command = [sys.executable, "-c", PREAMBLE + textwrap.dedent(script)]
    processes = [subprocess.Popen([*command, *map(str, each)]) for each in argument_lists]
    try:
        return [process.wait(timeout=180) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_every_device_takes_a_share():
    script = """
    jax.config.update("jax_num_cpu_devices", 4)
    for count in 1, 3, 4:
        check(sweep(fn, {"x": xs}, devices=jax.devices()[:count]))
    assert sweep(fn, {"x": [2.0]}).curve.values.tolist() == [[0, 2, 4]]
    with pytest.raises(ValueError, match="x=-1.0"):
        sweep(fn, {"x": np.where(xs == 700, -1, xs)})

    from jaxaffine.sweeps.kernel import Runner, trace_kernel
    from jaxaffine.sweeps.points import as_points
    points = as_points({"x": xs})
    runner = Runner(trace_kernel(fn, points), points, jax.devices(), None, len(xs))
    for sharding in runner._compiled.output_shardings:
        assert len(sharding.device_set) == 4 and not sharding.is_fully_replicated
    """
    assert run(script, []) == [0]


def test_two_hosts_share_the_work_the_result_and_the_errors(tmp_path):
    script = """
    port, host, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, host, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    for name in "shared", "shared", f"host{host}":
        check(sweep(fn, {"x": xs}, chunk_size=8, checkpoint=os.path.join(folder, name)))
    assert sweep(fn, {"x": [2.0]}).curve.values.tolist() == [[0, 2, 4]]
    with pytest.raises(ValueError, match="x=-1.0"):
        sweep(fn, {"x": np.where(xs == 700, -1, xs)})
    with pytest.raises(ValueError, match="differ in the sweep's grid"):
        sweep(fn, {"x": xs + host})
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    assert run(script, [port, 0, tmp_path], [port, 1, tmp_path]) == [0, 0]
    first, second, both = (
        {file.name for file in (tmp_path / name).glob("*.npz")}
        for name in ("host0", "host1", "shared")
    )
    assert first and second and not first & second and first | second == both


def test_a_killed_sweep_resumes_in_a_new_process(tmp_path):
    script = """
    def fuse(x):
        if sys.argv[2] == "die" and x.max() > 600:
            os._exit(9)
        assert sys.argv[2] == "die" or x.min() > 100, "finished points were computed again"
        return x

    def fused(x):
        return fn(jax.pure_callback(fuse, x, x, vmap_method="expand_dims"))

    check(sweep(fused, {"x": xs}, chunk_size=4, checkpoint=sys.argv[1]))
    """
    assert run(script, [tmp_path, "die"]) == [9]
    assert run(script, [tmp_path, "live"]) == [0]
