"""The kind of device that a call is traced for.

A CPU wants small pieces that stay in its cache, and loops that stop early. An accelerator pays for
each kernel that it launches and for each wait for the host, so it wants whole batches at once.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .numerics import any_in_batch
from .promotion import usual_promotion

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# For a device that does not report its memory: that of a small GPU.
_ASSUMED_BYTES = 2**33
# The rest is left to the user's own arrays, and to what estimates of size overlook.
_USABLE_SHARE = 0.5
# On a CPU, larger batches are no faster.
_CPU_BYTES = 2**28


class Target(NamedTuple):
    """`memory` is how many bytes one batch may take. A call that `repeats` is one under the user's
    own `jit`, whose speed counts for more than the wait for its first answer."""

    is_cpu: bool
    memory: int
    repeats: bool = False

    @staticmethod
    def of(device: Any) -> "Target":
        return _CPU if device.platform == "cpu" else _accelerator(device)

    def fits(self, size: float) -> int:
        """How many pieces of `size` bytes to work on at once."""
        return max(int(self.memory / size), 1)


_CPU = Target(True, _CPU_BYTES)
# JAX keeps a trace for each value of this context.
_CURRENT = jax.make_user_context(None)


def target() -> Target:
    """The device named by `tracing_for`, or else JAX's default one."""
    if (current := _CURRENT.value) is not None:
        return current
    default = jax.default_device.value
    if default is not None:
        return Target.of(jax.local_devices(backend=default)[0] if type(default) is str else default)
    return _CPU if jax.default_backend() == "cpu" else _accelerator(jax.local_devices()[0])


@contextlib.contextmanager
def tracing_for(device: Target) -> Iterator[None]:
    """Trace for this device, with exact matrix products.

    By default a GPU rounds the factors of a float32 product to ten bits (TF32), which moves a
    price by far more than its reported error.
    """
    # JAX names the current mesh when it batches or differentiates a trace. Left unnamed here, it
    # would count as another setting, and each function would be traced under both.
    mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
    with _CURRENT(device), jax.default_matmul_precision("highest"), usual_promotion(), mesh:
        yield


def for_this_target(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, for today's target whenever it runs. JAX traces a custom rule long after."""
    device = target()

    @functools.wraps(function)
    def bound(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with tracing_for(device):
            return function(*args, **kwargs)

    return bound


def only_if(flags: Any, needed: Callable[[], Result], otherwise: Callable[[], Result]) -> Result:
    """`needed()`, for which a CPU takes the cheaper `otherwise()` if no flag in the whole batch is
    set. They must agree where none is. On an accelerator a branch would wait for the host."""
    return jax.lax.cond(any_in_batch(flags), needed, otherwise) if target().is_cpu else needed()


def stored(tree: Result, *, differentiable: bool = True) -> Result:
    """The identity, but XLA keeps these arrays, where it would work them out again at each use."""
    if jax.__version_info__ >= (0, 12) or not target().is_cpu:
        return jax.lax.optimization_barrier(tree)
    # Older compilers for the CPU drop a barrier before they fuse, but keep a branch that is never
    # taken, or a loop that never runs. The loop spares a copy, and has no reverse mode.
    never, blank = (
        jax.lax.optimization_barrier(False),
        functools.partial(jax.tree.map, jnp.zeros_like),
    )
    if differentiable:
        return jax.lax.cond(never, blank, lambda same: same, tree)
    return jax.lax.while_loop(lambda carry: carry[0], blank, (never, tree))[1]


def map_in_memory(function: Callable[[Any], Any], inputs: Any, size: float) -> Any:
    """`jax.lax.map`: one by one on a CPU, and else as many of `size` bytes at once as fit."""
    device = target()
    return map_in_chunks(function, inputs, 1 if device.is_cpu else device.fits(size))


def map_over_devices(
    devices: tuple[Any, ...] | None, function: Callable[[Any], Any], indices: Any, size: float
) -> Any:
    """`map_in_memory` over an array of indices, shared among the devices if any are given."""
    if devices is None:
        return map_in_memory(function, indices, size)

    def share(own: Any) -> Any:
        return jax.lax.all_gather(map_in_memory(function, own, size), "shares", tiled=True)

    mesh, spec = jax.sharding.Mesh(devices, ("shares",)), jax.sharding.PartitionSpec
    spread = jax.shard_map(
        share, mesh=mesh, in_specs=spec("shares"), out_specs=spec(), check_vma=False
    )
    padded = np.arange(-(-len(indices) // len(devices)) * len(devices)) % len(indices)
    return jax.tree.map(lambda results: results[: len(indices)], spread(indices[padded]))


def map_in_chunks(function: Callable[[Any], Any], inputs: Any, most: int) -> Any:
    """`jax.vmap` over at most `most` inputs at a time."""
    count = len(jax.tree.leaves(inputs)[0])
    if most == 1:
        return jax.lax.map(function, inputs)
    if count <= most:
        return jax.vmap(function)(inputs)
    return in_chunks(jax.vmap(function), inputs, most)


def in_chunks(function: Callable[[Any], Any], inputs: Any, most: int) -> Any:
    """Apply a function of a batch to equal chunks of it.

    The last is filled up with copies, since a shorter one would be compiled on its own.
    """
    count = len(jax.tree.leaves(inputs)[0])
    chunks = -(-count // most)
    size = -(-count // chunks)

    def split(array: Any) -> Any:
        if chunks * size > count:
            array = array[jnp.minimum(jnp.arange(chunks * size), count - 1)]
        return array.reshape(chunks, size, *array.shape[1:])

    results = jax.lax.map(function, jax.tree.map(split, inputs))
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], results)


@functools.cache
def _accelerator(device: Any) -> Target:
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)
    return Target(False, int(_USABLE_SHARE * memory))
