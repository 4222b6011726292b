"""Time steps that are halved as often as the problem needs, along the same Brownian paths.

A price is simulated with the timeline's steps halved once or more, and again with one halving
less. The gap between the two measures the bias of the time step. The number of halvings is traced,
so it follows the parameters under `jit`, and one compiled loop serves both runs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...core.numerics import any_in_batch
from ...core.trees import select
from ...problem import Problem
from ..timeline import Steps
from .barriers import overlapping, watches_extremes
from .loads import step_loads
from .paths import Simulation
from .state import Control, PathState

# Each halving doubles the time of a price. Beyond this many, the user is asked for `steps`.
MOST_HALVINGS = 4
# What one step should cover at most: times of mean reversion, jumps, and the variance of a
# square-root factor over its level squared. At these, the bias is about the standard error.
_REVERSIONS, _JUMPS, _DISPERSION = 0.25, 0.25, 1.0


def has_exact_steps(problem: Problem) -> bool:
    """Whether the length of the steps does not matter, once the control is held over each."""
    structure, contract = problem.structure, problem.contract
    if has_first_order_bias(problem):
        return False
    continuous = [own for own in contract.barriers if own.dates is None]
    watched = {leg.memory.watches for leg in contract.legs}
    if any(len(own.sides) == 2 for own in continuous):
        return False
    if structure.jumps is not None and ("extremes" in watched or continuous):
        return False
    integrates = contract.has_streams or "integral" in watched
    return structure.is_lognormal and structure.is_constant and not integrates


def has_first_order_bias(problem: Problem) -> bool:
    """Whether it matters when in a step a barrier is hit, or what else the path does in it."""
    contract = problem.contract
    return any(
        own.rebate is not None or overlapping(contract, own) or watches_extremes(contract)
        for own in contract.barriers
        if own.dates is None
    )


def cuts_needed(simulation: Simulation) -> Float[Array, ""]:
    """Into how many parts each step should be cut, for a bias of about the standard error."""
    reversions, jumps, dispersion = step_loads(simulation)
    cuts = reversions / _REVERSIONS
    # Jumps that are drawn exactly may be any number in a step.
    cuts = cuts if simulation.sampling == "exact" else jnp.maximum(cuts, jumps / _JUMPS)
    return jnp.maximum(cuts, dispersion / _DISPERSION)


def halvings_needed(simulation: Simulation) -> Int[Array, ""]:
    return 1 + jnp.sum(cuts_needed(simulation) > 2.0 ** jnp.arange(1, MOST_HALVINGS))


class Halving(NamedTuple):
    """The steps are halved so many `times`, and never more than `most`."""

    times: Int[Array, ""] | int
    most: int

    def run(
        self,
        simulation: Simulation,
        control: Control,
        normals: Float[Array, "half_steps factors paths"],
        key: PRNGKeyArray,
    ) -> PathState:
        """`Simulation.run`, in blocks of as many steps as the timeline has.

        `normals` are those of steps that are halved once.
        """
        steps = simulation.timeline.steps()

        def block(path: PathState, index: Array) -> tuple[PathState, None]:
            def advanced() -> PathState:
                own, keys = self._steps(steps, index), jax.random.split(key)
                noise = self._normals(normals, index, keys[0])
                others = jax.random.fold_in(keys[1], index)
                return simulation.advance(control, path, own, noise, others)[0]

            is_needed = index < 1 << self.times
            moved = jax.lax.cond(any_in_batch(is_needed), advanced, lambda: path)
            return select(is_needed, moved, path), None

        # Reverse mode would keep room for the blocks that are skipped.
        block = jax.checkpoint(block, prevent_cse=False) if self.most > 1 else block
        first = simulation.start(normals.shape[-1])
        path, _ = jax.lax.scan(block, first, jnp.arange(2**self.most))
        return simulation.finish(path, steps.end[-1])

    def _steps(self, steps: Steps, block: Array) -> Steps:
        """The halved steps of one block."""
        cuts, size = 1 << self.times, len(steps.start)
        index = block * size + jnp.arange(size)
        whole = jax.tree.map(lambda x: x[jnp.minimum(index >> self.times, size - 1)], steps)
        done, length = index & (cuts - 1), (whole.end - whole.start) / cuts
        # Dates are compared for equality, so the first start and the last end must be exact.
        start, end = whole.start + done * length, whole.end - (cuts - 1 - done) * length
        return Steps(start, end, whole.period, whole.left * cuts - done)

    def _normals(self, halved: Array, block: Array, key: PRNGKeyArray) -> Array:
        """The normals of one block, refined by the Brownian bridge (Lévy's construction)."""
        size = len(halved) // 2

        def half(normals: Array, depth: Array) -> Array:
            """The half of these that the block lies in, after `depth` halvings."""
            start = size * ((block >> jnp.maximum(self.times - depth, 0)) & 1)
            return jax.lax.dynamic_slice_in_dim(normals, start, size)

        def bridged(depth: Array, normals: Array) -> Array:
            # The key names the span of time, so that runs with more halvings and with fewer agree.
            span = (1 << depth) + (block >> (self.times - depth))
            detail = jax.random.normal(jax.random.fold_in(key, span), normals.shape, normals.dtype)
            pairs = jnp.stack([normals + detail, normals - detail], axis=1) / math.sqrt(2)
            return half(pairs.reshape(halved.shape), depth + 1)

        normals = half(halved, jnp.ones((), int))
        if self.most > 1:
            normals = jax.lax.fori_loop(1, self.times, bridged, normals)
        return jnp.where(self.times == 0, (halved[::2] + halved[1::2]) / math.sqrt(2), normals)
