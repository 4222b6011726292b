"""Making a loop of small operations one kernel on a CPU.

XLA dispatches each operation of each iteration, which takes longer than the operation. JAX 0.12
spares the smallest loops that, and 0.10 hardly any. A tag on a call makes XLA compile it whole.
The tag is not documented, and fails on operations that need XLA's runtime. So it goes only on
traces known to be plain, and only under the versions that it has been tested with.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, PyTree

from ...core.devices import target
from ...core.programs import all_equations

Result = TypeVar("Result")

# The first version of JAX that the tag has not been tested with.
_UNTESTED_VERSION = (0, 13)
# The primitives that are known to compile under the tag.
_CONTROL = """cond custom_jvp_call custom_linear_solve custom_vmap_call jit optimization_barrier
    scan stop_gradient while xla_metadata_value"""
_LAYOUT = """bitcast_convert_type broadcast_in_dim concatenate convert_element_type dynamic_slice
    dynamic_update_slice gather iota pad reshape rev slice split squeeze stack transpose unstack"""
_ELEMENTWISE = """abs add add_any and div eq exp ge gt integer_pow is_finite le log lt max min mul
    ne neg not or pow select_n shift_left shift_right_arithmetic sign sqrt square sub"""
_PLAIN = frozenset(f"{_CONTROL} {_LAYOUT} {_ELEMENTWISE}".split())


def as_one_kernel(function: Callable[..., Result], *arrays: PyTree) -> Result:
    """`function(*arrays)`, compiled as one CPU kernel where that is safe, to save dispatching
    each operation. It must be neither differentiated nor batched afterwards."""
    if jax.__version_info__ >= _UNTESTED_VERSION or not target().is_cpu:
        return function(*arrays)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    inputs = [*closed.consts, *jax.tree.leaves(arrays)]
    if not all(map(_is_plain, all_equations(closed.jaxpr))) or not all(map(_is_number, inputs)):
        results = jaxpr_as_fun(closed)(*jax.tree.leaves(arrays))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    @jax.jit
    def kernel(constants: list[Array], leaves: list[Array]) -> tuple[Array, list[Array]]:
        """The call that gets the tag: one entry of each input, and the results."""
        # XLA aborts if such a call has an input that it does not read.
        firsts = [jax.lax.slice(x, [0] * x.ndim, [1] * x.ndim) for x in (*constants, *leaves)]
        read = jnp.stack([first.reshape(()).astype(float) for first in firsts])
        return read, jaxpr_as_fun(closed.replace(consts=constants))(*leaves)

    # Nor may an input be seen to be a constant, which XLA would move inside and leave unread.
    read, results = kernel(*jax.lax.optimization_barrier((closed.consts, jax.tree.leaves(arrays))))
    read = set_xla_metadata(read, xla_cpu_small_call="true", inlineable="false")
    _, results = jax.lax.optimization_barrier((read, results))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _is_plain(equation: JaxprEqn) -> bool:
    """Whether an operation compiles without XLA's runtime, as the tag requires."""
    if equation.primitive.name.startswith("reduce_"):
        # A reduction of floats may be handed to a library.
        operand = equation.invars[0].aval
        return isinstance(operand, ShapedArray) and not jnp.issubdtype(operand.dtype, jnp.inexact)
    return equation.primitive.name in _PLAIN


def _is_number(array: PyTree) -> bool:
    """Whether an input has a real entry for the kernel to read, unlike a key or an empty array."""
    kinds = jnp.bool, jnp.integer, jnp.floating
    return array.size > 0 and any(jnp.issubdtype(array.dtype, kind) for kind in kinds)
