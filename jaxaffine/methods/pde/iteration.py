"""Repeating Howard's policy iteration until one step's equation is solved.

The tuning constants are empirical.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...core.devices import only_if, target
from ...core.numerics import any_in_batch, epsilon
from .arrays import Field, Mask, PerLane
from .equation import Equation, Options
from .howard import howard_correction
from .splitting import AxisOrder, SplitIteration

# The values, the iterations so far, and the lanes that have not converged.
_Carry: TypeAlias = tuple[Field, Int[Array, ""], Mask]


class _StoppingRule(NamedTuple):
    """When policy iteration ends. A stricter rule costs time in every step."""

    # It has converged once a correction is under this share of the step's whole change.
    tolerance: float
    # The most iterations on a CPU.
    most: int
    # The iterations on an accelerator, which cannot stop without waiting for the host. Those after
    # convergence change nothing.
    fixed: int


# Two iterations mostly do. Only a lower variance of next to zero takes more than four.
_USUAL = _StoppingRule(1e-2, most=16, fixed=8)
# The exercise boundary moves one node an iteration, by corrections that look like convergence.
_AMERICAN = _StoppingRule(1e-6, most=32, fixed=32)
# The proof of convergence is for the exact solution of each step.
_MONOTONE = _StoppingRule(1e-6, most=400, fixed=32)
# A correction within this many rounding units of the price is noise, which no iteration removes.
_ROUNDING_UNITS = 64
# A step's whole change is smooth, so one node in this many gives its size, at less cost.
_SAMPLING_STRIDE = 4
# Fixed counts, which trade time for what is left unsolved: in one factor with jumps; in several
# factors, for each axis that leads; and the extra ones for the monotone scheme.
_JUMP_ITERATIONS, _SPLIT_ITERATIONS, _MONOTONE_EXTRA = 2, 4, 2


def iterate_to_convergence(equation: Equation, options: Options) -> Field:
    """Solve a step in one factor without jumps, in at least two iterations. Each lane stops by
    itself, so that its price does not depend on its neighbours in a batch."""
    rule = _AMERICAN if equation.problem.contract.is_american else _USUAL
    rule = _MONOTONE if options.monotone else rule

    def iterate(carry: _Carry) -> _Carry:
        """One iteration in the lanes that are still active."""
        values, count, active = carry
        correction = howard_correction(_not_hoisted(equation, count), values, options)
        values += jnp.where(active, correction, 0)

        def is_moving() -> Mask:
            """The lanes whose correction is still above the tolerance."""
            new, old = values[::_SAMPLING_STRIDE], equation.later[::_SAMPLING_STRIDE]
            allowed = rule.tolerance * jnp.abs(new - old)
            allowed += _ROUNDING_UNITS * epsilon() * jnp.abs(new)
            allowed = _largest(allowed)
            if equation.layered and equation.layered.layers.layout.numbers:
                # The layers of a number are one price, however little some of them change.
                allowed = _largest(allowed)
            is_large = _largest(jnp.abs(correction)) > allowed
            # Layers stop together, since each may read the others.
            return (count == 0) | active & (is_large.any() if equation.layered else is_large)

        return values, count + 1, only_if(count > 0, is_moving, lambda: active)

    def goes_on(carry: _Carry) -> Mask:
        """Whether any lane needs another iteration, and may have one."""
        _, count, active = carry
        return (count < rule.most) & any_in_batch(active)

    lanes = () if equation.layered else equation.later.shape[1:]
    first = _predictor(equation), jnp.int32(0), jnp.ones(lanes, bool)
    if target().is_cpu:
        return jax.lax.while_loop(goes_on, iterate, first)[0]
    return jax.lax.fori_loop(0, rule.fixed, lambda _, carry: iterate(carry), first)[0]


def iterate_fixed_count(equation: Equation, options: Options, order: AxisOrder | None) -> Field:
    """Solve a step with jumps or in several factors. The Jacobian is approximate there, so the
    iterations themselves are differentiated, and their number must be fixed."""
    is_split, is_american = len(equation.axes) > 1, equation.problem.contract.is_american
    has_boundary = is_american or bool(equation.layered and equation.layered.crossings)
    iterations = _SPLIT_ITERATIONS if is_split else _JUMP_ITERATIONS + has_boundary
    iterations += _MONOTONE_EXTRA * options.monotone

    def iterate(count: Int[Array, ""], values: Field) -> Field:
        """One iteration."""
        split = SplitIteration(options.leading_axes, order, count) if is_split else None
        return values + howard_correction(
            _not_hoisted(equation, count), values, options, split=split
        )

    if order is None:
        return jax.lax.fori_loop(0, iterations, iterate, _predictor(equation))

    def if_needed(count: Int[Array, ""], values: Field) -> Field:
        """One iteration, of which the later ones are only for axes that alternate."""
        is_needed = order.alternates | (count < iterations)
        improved = only_if(is_needed, lambda: iterate(count, values), lambda: values)
        return jnp.where(is_needed, improved, values)

    most = iterations * len(options.leading_axes)
    return jax.lax.fori_loop(0, most, if_needed, _predictor(equation))


def _predictor(equation: Equation) -> Field:
    """The first guess: the last step's change carried on, but never magnified."""
    return equation.later + jnp.minimum(equation.ratio, 1) * equation.discount * equation.change


def _not_hoisted(equation: Equation, count: Int[Array, ""]) -> Equation:
    """The same equation, made to look to XLA as if it changed with each iteration. XLA would store
    every loop-invariant field, and reading those costs more than working them out."""
    start, ratio, _ = jax.lax.optimization_barrier((equation.start, equation.ratio, count))
    return equation._replace(start=start, ratio=ratio)


def _largest(sizes: Field) -> PerLane:
    """The maximum over the nodes, to six digits. Floats that are not negative are ordered as their
    leading bits are, and a maximum of 32-bit integers is one vector instruction on any CPU."""
    width = jnp.finfo(sizes.dtype).bits
    bits, spare = jax.lax.bitcast_convert_type(sizes, jnp.dtype(f"int{width}")), width - 32
    leading = (bits >> spare).astype(jnp.int32).max(axis=0)
    return jax.lax.bitcast_convert_type(leading.astype(bits.dtype) << spare, sizes.dtype)
