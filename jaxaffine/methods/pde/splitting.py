"""Approximate factorisation (ADI) of the Jacobian in several factors.

One tridiagonal solve along each axis stands in for the whole solve. For a wave with the stiffness
`a` along one axis and `b` along the other, that product is `(1 + a) * (1 + b)` where the Jacobian
has about `1 + a + b`. So it hardly corrects waves that are short along both axes, and a control
that switches makes them grow. Two things prevent that.

Only the first solve, along the leading axis, takes the variance that the control chose. The others
take the highest in the set, and so smooth what the first leaves rough (compare Douglas and Dupont,
"Alternating-direction Galerkin methods on rectangles"). They converge slowly where the price has a
kink and the chosen variance is low, so in a wide set the axes that the claim depends on alternate
in leading. But a price with a stochastic variance always leads: in the other order the product is
far from a normal matrix, and blows up under fast mean reversion.

And where one axis leads throughout, every second iteration takes a larger shift parameter, which
reaches the short waves (Peaceman and Rachford, "The numerical solution of parabolic and elliptic
differential equations").

The tuning constants are empirical.
"""

import functools
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ...core.inputs import Scalar, Vector
from ...core.numerics import frozen
from ...core.stages import stage
from ...problem import Problem
from ..reach import Reach
from .arrays import Field
from .grid import Grid
from .tridiagonal import Rows, solve_tridiagonal

# Where it is stiff, a shifted iteration removes at most half of a wave, so it is over-relaxed by
# this share. A whole one would leave no margin of stability.
_OVERRELAXATION = 0.75
# From this correlation on, a cross derivative takes one diagonal alone. Below it the two are
# blended, so that the price is continuous as the correlation changes sign.
_ONE_DIAGONAL_CORRELATION = 0.4
# A variance counts as stochastic if its `Reach.deviation_ratio` is below this. Nearer to one, a
# slight dependence on the state would stop the axes from alternating.
_STOCHASTIC_RATIO = 0.9
# The iterations for which an axis keeps the lead when axes alternate.
_ITERATIONS_PER_LEAD = 2


def leading_axes(problem: Problem) -> tuple[int, ...]:
    """The axes that may have to be solved first. They are as few as the structure allows, since
    each compiles the solves once more."""
    model, axes = problem.model, range(problem.size)
    if problem.structure.is_lognormal:
        is_linear = problem.structure.is_known or problem.has_corner
        axes = [] if is_linear else sorted(problem.contract.factors(problem.size))
    elif model.support is not None:
        axes = [axis for axis in axes if model.support[axis] != "nonnegative"]
    return tuple(axes) or (0,)


class AxisOrder(NamedTuple):
    """Which of several leading axes leads when. It depends on numbers, so it is held as arrays."""

    # Indices into the leading axes, in the order in which they lead.
    cycle: Int[Array, " leading"]
    # Whether they differ.
    alternates: Bool[Array, ""]

    @staticmethod
    def of(problem: Problem, reach: Reach, leading: tuple[int, ...]) -> "AxisOrder | None":
        """The order for a problem, or `None` if only one axis can lead."""
        if len(leading) == 1:
            return None
        in_claim = problem.contract.factors(problem.size)
        cycle = [index for index, axis in enumerate(leading) if axis in in_claim] or [0]
        is_wide = reach.is_wide & (not problem.has_corner)
        return _axis_order(reach.deviation_ratio, is_wide, leading, tuple(cycle))


@stage
def _axis_order(
    ratios: Vector, is_wide: Bool[Array, ""], leading: tuple[int, ...], cycle: tuple[int, ...]
) -> AxisOrder:
    """The stage: an axis whose variance is stochastic always leads. Otherwise the claim's axes
    alternate in a wide set, and the first of them leads in a narrow one."""
    ratios = jnp.stack([ratios[axis] for axis in leading])
    is_stochastic = ratios.min() < _STOCHASTIC_RATIO
    alternates = is_wide & ~is_stochastic & (len(cycle) > 1)
    only = jnp.where(is_stochastic, ratios.argmin(), cycle[0])
    return AxisOrder(jnp.where(alternates, np.resize(cycle, len(leading)), only), alternates)


def ever_leads(
    axis: int, leading: tuple[int, ...], order: AxisOrder | None
) -> Bool[Array, ""] | bool:
    """Whether any iteration solves this axis first, and so with the variance that was chosen."""
    return axis in leading and (order is None or (order.cycle == leading.index(axis)).any())


class HighestVariance(NamedTuple):
    """What the splitting takes from the model of highest variance. It does not depend on the
    price, so it cannot switch from one iteration to the next."""

    # Each factor's variance, in units of today's nodes.
    variances: list[Field]
    # For each pair of factors, the `diagonal` of `Stencil.cross`: from -1 to 1.
    diagonals: dict[tuple[int, int], Field]

    @staticmethod
    def on(grid: Grid, problem: Problem, time: Scalar) -> "HighestVariance":
        """Find it at every node, as the worst case for a convex price."""

        def at_node(shared: tuple[Problem, Scalar], state: Vector) -> HighestVariance:
            """At one node, in levels."""
            problem, time = shared
            chosen = problem.dynamics(time, state, problem.shaped_price(0.0, 1.0))
            factors, covariance = range(len(state)), frozen(chosen.covariance)

            def diagonal(i: int, j: int) -> Scalar:
                """The correlation, scaled up and clipped."""
                most = _ONE_DIAGONAL_CORRELATION * jnp.sqrt(covariance[i, i] * covariance[j, j])
                return jnp.where(most > 0, jnp.clip(covariance[i, j] / most, -1, 1), 0)

            variances = [chosen.covariance[i, i] * chosen.scale[i] ** 2 for i in factors]
            diagonals = {pair: diagonal(*pair) for pair in combinations(factors, 2)}
            return HighestVariance(variances, _shared_out(diagonals))

        found = grid.map(at_node, (problem, time))
        pairs = zip(found.variances, grid.stencils, strict=True)
        return found._replace(variances=[each / stencil.stretch**2 for each, stencil in pairs])


def _shared_out(diagonals: dict[tuple[int, int], Scalar]) -> dict[tuple[int, int], Scalar]:
    """Scale the diagonals down until those at each axis sum to one at most. Each takes variance
    from both of its axes, and where an axis has too little for all, the shortest waves grow."""
    if len(diagonals) == 1:
        return diagonals
    axes = {axis for pair in diagonals for axis in pair}
    loads = {
        axis: sum(jnp.abs(own) for pair, own in diagonals.items() if axis in pair) for axis in axes
    }
    return {
        (i, j): own / jnp.maximum(jnp.maximum(loads[i], loads[j]), 1)
        for (i, j), own in diagonals.items()
    }


class SplitIteration(NamedTuple):
    """How one policy iteration factorises its Jacobian."""

    # The axes that may lead, and their order if there are several.
    leading: tuple[int, ...]
    order: AxisOrder | None
    # The iteration's number within its time step, from zero.
    number: Int[Array, ""]

    @property
    def leader(self) -> Int[Array, ""] | int:
        """The index, among the leading axes, of the one that this iteration solves first."""
        if self.order is None:
            return 0
        return self.order.cycle[self.number // _ITERATIONS_PER_LEAD % len(self.leading)]

    def variance(self, axis: int, chosen: Field, highest: Field) -> Field:
        """The variance for the solve along an axis: the chosen one if it leads, and else the
        highest, for stability."""
        if self.leading == (axis,):
            return chosen
        highest = jnp.maximum(chosen, highest)
        if axis not in self.leading:
            return highest
        return jnp.where(self.leader == self.leading.index(axis), chosen, highest)

    def shifted(self, systems: list[Rows], residual: Field) -> tuple[list[Rows], Field]:
        """In every second iteration, divide the system by a Peaceman-Rachford shift, to reach the
        waves that are short along all axes.

        The shift is `sqrt(1 + stiffness)`: the geometric mean of what the longest and the shortest
        wave see along the least stiff axis.
        """
        is_shifted = self.number % 2 * (1 if self.order is None else ~self.order.alternates)
        stiffness = functools.reduce(jnp.minimum, (rows.down + rows.up for rows in systems))
        stiffness = is_shifted * jnp.maximum(frozen(stiffness), 0)
        scale = jax.lax.optimization_barrier(jax.lax.rsqrt(1 + stiffness))
        systems = [Rows(scale * rows.down, scale * rows.up) for rows in systems]
        return systems, scale * (1 + _OVERRELAXATION * (1 - scale)) * residual

    def solve(self, systems: list[Rows], residual: Field) -> Field:
        """One tridiagonal solve along each axis, with the leader first."""

        def led_by(first: int) -> Field:
            """The solves in the order that starts with this axis."""
            correction = residual
            for axis in sorted(range(len(systems)), key=lambda axis: axis != first):
                correction = solve_tridiagonal(systems[axis], correction, axis)
            return correction

        branches = [functools.partial(led_by, axis) for axis in self.leading]
        return jax.lax.switch(self.leader, branches)
