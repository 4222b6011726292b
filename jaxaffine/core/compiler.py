"""Settings of XLA that compile sooner than its own, into code that runs at most a fifth slower."""

import contextlib
import ctypes
import gc
import math
import sys
from collections.abc import Iterator
from typing import Any

import jax

from .programs import inner_jaxprs

# XLA's own choice is 256 bits, which leaves half of each register idle on a CPU that has AVX-512.
WIDEST_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# This many operations on single numbers take under a millisecond, however they are compiled.
_LITTLE_WORK = 2e6
# Level 0 is sooner still, but fuses a multiply with an add in some kernels and not in others. A
# number that XLA works out twice would then differ from itself.
_LIGHT_OPTIMISATION = 1
# This pass moves scalars out of a loop, into kernels of their own. That pays in the short steps of
# a solver, but not in a scan over arrays.
_HOISTING = "while-loop-invariant-code-motion"


def options_for(work: float) -> dict[str, Any]:
    """The `compiler_options` of a program that does this much work."""
    if jax.default_backend() != "cpu":
        return {}
    is_small = work <= _LITTLE_WORK
    options = {"xla_cpu_parallel_codegen_split_count": 1} if is_small else WIDEST_VECTORS.copy()
    options["xla_backend_optimization_level"] = _LIGHT_OPTIMISATION
    if jax.__version_info__ < (0, 11):
        return options | {"xla_cpu_use_fusion_emitters": False}
    return options | ({"xla_disable_hlo_passes": _HOISTING} if work < math.inf else {})


def work_of(jaxpr: Any) -> float:
    """About how many operations on single numbers one run takes."""
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            return math.inf
        inside = [work_of(inner) for inner in inner_jaxprs(equation)]
        atoms = [*equation.invars, *equation.outvars]
        own = max((getattr(atom.aval, "size", 0) for atom in atoms), default=0)
        total += equation.params.get("length", 1) * sum(inside) if inside else own
    return total


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes millions of objects that stay, and Python would search them for cycles all
    along. Only whoever stops the collector starts it again, so threads and nested calls agree."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def return_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread: here some 200 MB for each call."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
