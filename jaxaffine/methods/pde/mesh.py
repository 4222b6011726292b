"""The nodes: dense near the state and the payoff's kinks, with a node on each kink."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...core.inputs import Scalar
from ...core.interpolation import count_below
from ...core.numerics import frozen, safe_divide, with_tangent
from ..base import Problem
from ..coordinates import Coordinates
from ..reach import Reach
from .kinks import search_kinks

# The finest of the three nested grids has this many cells in each cell of the coarsest.
REFINEMENT = 4


class Axis(NamedTuple):
    """The nodes of one factor. They ride its mean drift, which the scheme then need not carry.

    The nodes after `last` are copies of it, which pad a coarse axis to the length of the finest.
    """

    nodes: Float[Array, " nodes"]
    on_kink: Bool[Array, " nodes"]
    on_barrier: Bool[Array, " 2"]
    growth: Scalar
    velocity: Scalar
    last: Int[Array, ""]

    def at(self, time: ArrayLike) -> Float[Array, " nodes"]:
        return self.nodes * jnp.exp(self.growth * time) + self.velocity * time

    @property
    def gaps(self) -> Float[Array, " nodes-1"]:
        gaps = jnp.diff(self.nodes)
        return jnp.where(gaps > 0, gaps, 1)

    def coarsened(self, strides: np.ndarray) -> "Axis":
        """A stack of axes, one for each stride."""
        cells = len(self.nodes) - 1
        picks = np.minimum(strides[:, None] * np.arange(cells + 1), cells)
        stacked = jax.tree.map(lambda x: jnp.broadcast_to(x, strides.shape + x.shape), self)
        last = jnp.asarray(cells // strides)
        return stacked._replace(nodes=self.nodes[picks], on_kink=self.on_kink[picks], last=last)


class Mesh(NamedTuple):
    """The finest axis, and whether the payoff jumps on it. Noise flattens a narrow spike in
    the payoff within the share `1 / haste` of its life. A unit change of slope at an inner node
    hides an error of `unseen` in the price."""

    axis: Axis
    jumps: Bool[Array, ""]
    haste: Scalar
    unseen: Float[Array, " nodes-2"]


def make_mesh(
    problem: Problem, coordinates: Coordinates, reach: Reach, factor: int, cells: int
) -> Mesh:
    barrier = problem.contract.barrier
    barriers = (None, None)
    if barrier is not None and barrier.asset == factor:
        barriers = barrier.lower, barrier.upper
    live, problem = problem, frozen(problem)
    own = coordinates.factor(factor)
    jumps_here = problem.model._jumps is not None and problem.jumping_factor == factor
    rides, expansion = problem.contract.is_plain and not jumps_here, jnp.zeros(())
    if rides and problem.model._kills:
        expansion = jnp.where(own.positive, 0, _expansion(problem, factor))
    # The same rate in the factor's coordinate.
    widening = expansion * jnp.where(own.nonnegative, 0.5, 1)
    reach = reach.shrunk(widening) if problem.model._kills else reach
    centers, spot = reach.centers[..., factor], own.of(problem.state[factor])

    speed = safe_divide(centers[-1].mean() - spot, reach.times[-1])
    speed = jnp.where(own.nonnegative | (expansion > 0), 0, speed * rides)
    shifts = speed * reach.times[:, None]
    sway = jnp.ptp(centers - shifts)
    margin = sway / 4 + reach.floor[factor]
    edges = reach.edges[..., factor] - shifts
    ends = jnp.stack([edges.min() - margin, edges.max() + margin])
    ends = jnp.where(own.nonnegative, jnp.maximum(ends, 0), ends)
    ends, on_barrier = _cut_at_barriers(ends, spot, barriers, own)
    spread = jnp.minimum(jnp.hypot(reach.spread[factor], sway / 2), jnp.ptp(ends))

    first, last = jnp.arcsinh((ends - spot) / spread)
    samples = spot + spread * jnp.sinh(jnp.linspace(first, last, 2001))
    kinks, dates, jumps = _find_kinks(problem, own, factor, samples, speed)
    kinks *= jnp.exp(-widening * dates)
    felt = (ends[0] < kinks) & (kinks < ends[1])
    kinks = jnp.where(felt, kinks, ends[0])

    # A kink needs the resolution of the calmest model, up to a point.
    calm, wild = (
        jnp.sqrt(jnp.interp(dates, reach.times, reach.deviations[:, end, factor] ** 2))
        for end in range(2)
    )
    blur = jnp.maximum(jnp.sqrt(wild * jnp.maximum(calm, wild / 8)), spread / 100)
    # Kinks close together need nodes between them.
    apart = jnp.abs(kinks - kinks[:, None])
    apart = jnp.min(apart, axis=1, where=(apart > 0) & felt, initial=jnp.inf)
    blur = jnp.minimum(blur * jnp.where(jumps, 0.1, 0.5), jnp.maximum(apart, blur / 30))
    foci = jnp.concatenate([spot[None], kinks, ends])
    widths = jnp.concatenate([spread[None], blur, jnp.full(2, spread / 8)])
    pulls = jnp.concatenate([felt, on_barrier]) / (1 + ((foci[1:] - spot) / (3 * spread)) ** 4)
    pulls = jnp.concatenate([jnp.ones(1), 1.5 * pulls / jnp.maximum(pulls.sum(), 1)])
    places, on_kink = _place_nodes(ends, foci, widths, pulls, kinks, felt, samples[::5], cells)

    nodes = own.level(places)
    for end, level in zip((0, -1), barriers, strict=True):
        if level is not None:
            # The barrier's derivative is that of its node.
            moved = level - jax.lax.stop_gradient(level)
            nodes = nodes.at[end].add(jnp.where(on_barrier[end], moved, 0))
    growth, velocity = jnp.where(own.positive, speed, expansion), jnp.where(own.positive, 0, speed)
    axis = Axis(nodes, on_kink, on_barrier, growth, velocity, jnp.asarray(cells))
    if not problem.model._is_known and not all(leg._is_continuous for leg in live.contract.legs):
        drag = _drag(live, factor, frozen(axis), own.level(kinks), jumps & felt)
        axis = axis._replace(nodes=with_tangent(nodes, nodes + drag))
    levels = own.level(jnp.concatenate([kinks, spot + spread * jnp.linspace(-2, 2, 257)]))
    levels = levels * jnp.exp(growth * reach.times[-1]) + velocity * reach.times[-1]
    haste = jnp.minimum(
        (wild / apart) ** 2, (_spikes(problem, factor, levels, len(kinks)) / 5) ** 2
    )
    unseen = _unseen(places, own, jnp.where(felt, calm, 0), spot, spread)
    return Mesh(axis, (jumps & felt).any(), jnp.max(haste, where=felt, initial=0), unseen)


def _unseen(places: Array, own: Coordinates, calm: Array, spot: Scalar, spread: Scalar) -> Array:
    """How far the calmest model rounds a kink within one cell, times the chance of getting there.

    All three grids take such a variance for zero, so their disagreement does not show the loss.
    """
    levels = own.level(places)
    share = calm[:, None] / ((places[2:] - places[:-2]) / 2)
    hidden = jnp.max(share * (1 - share), axis=0, initial=0) * (levels[2:] - levels[:-2]) / 2
    return hidden * jnp.exp(-(((places[1:-1] - spot) / spread) ** 2) / 2)


def _drag(problem: Problem, factor: int, axis: Axis, kinks: Array, jumps: Array) -> Array:
    """Zeros, whose derivative moves the nodes along with the payoff's jumps.

    The control switches at a jump and moves with it, which a derivative on fixed nodes would miss.
    """
    state = frozen(problem.state)
    kinks = jnp.where(jumps, kinks, state[factor])
    nearest = jnp.argmin(jnp.abs(axis.nodes - kinks[:, None]), axis=1)
    gaps = axis.gaps[jnp.minimum(nearest, len(axis.gaps) - 1)]

    def paid(place: Scalar, gap: Scalar) -> Scalar:
        total, blur = jnp.zeros(()), problem.native(jnp.zeros_like(state).at[factor].set(gap))
        for leg in (leg for leg in problem.contract.legs if not leg._is_continuous):
            level = axis._replace(nodes=place).at(leg._dates[-1])
            total += leg._amounts(problem.native(state.at[factor].set(level)), blur)[-1]
        return total

    values, slopes = jax.vmap(jax.value_and_grad(paid))(kinks, gaps)
    moves = safe_divide(frozen(values) - values, jnp.where(jumps, frozen(slopes), 0))
    # Each node follows the nearest jump, or stays with the nearest barrier.
    anchors = jnp.concatenate([kinks, axis.nodes[jnp.array([0, -1])]])
    distances = jnp.abs(axis.nodes[:, None] - anchors) / axis.gaps.min()
    shares = jnp.concatenate([jumps, axis.on_barrier]) / (distances + 1e-3) ** 2
    return safe_divide(shares[:, :-2] @ moves, shares.sum(axis=1))


def _spikes(problem: Problem, factor: int, levels: Array, count: int) -> Array:
    """How far the payoff at the first `count` levels stands out from the rest, in variances."""

    def paid(level: Scalar) -> Scalar:
        return problem.contract.amounts(problem.native(problem.state.at[factor].set(level))).sum()

    peaks, others = jnp.split(jax.vmap(paid)(levels), [count])
    return jnp.nan_to_num((peaks - others.mean()) ** 2 / others.var())


def _expansion(problem: Problem, factor: int) -> Scalar:
    """The rate at which the drift pulls states apart. A cohort's mortality grows a thousandfold in
    a lifetime, and only nodes that grow with it resolve both today and old age."""

    def drift(level: Scalar, time: Scalar, side: Scalar) -> Scalar:
        state = problem.state.at[factor].set(level)
        return problem.dynamics(time, state, problem.shaped_price(side, 0.0)).drift[factor]

    times = problem.contract.maturity * jnp.array([0.2, 0.5, 0.8] * 2)
    sides = jnp.array([-1.0] * 3 + [1.0] * 3)
    slopes = jax.vmap(jax.jacfwd(drift), (None, 0, 0))(problem.state[factor], times, sides)
    most = safe_divide(20.0, problem.contract.maturity)
    return jnp.clip(jnp.nan_to_num(slopes.mean()), 0, most)


def _cut_at_barriers(
    ends: Array, spot: Scalar, barriers: tuple[Scalar | None, ...], own: Coordinates
) -> tuple[Array, Bool[Array, " 2"]]:
    cuts, pinned = [], []
    for end, level in zip(ends, barriers, strict=True):
        place = end if level is None else own.of(jax.lax.stop_gradient(level))
        # A state beyond the barrier is worth zero whatever the grid.
        between = ((place - spot) * (end - place) >= 0) & (place != spot) & (level is not None)
        if level is not None:
            between &= ~((level < 0) & own.nonnegative)
        cuts.append(jnp.where(between, place, end))
        pinned.append(between)
    return jnp.stack(cuts), jnp.stack(pinned)


def _find_kinks(
    problem: Problem, own: Coordinates, factor: int, samples: Array, speed: Scalar
) -> tuple[Array, Array, Array]:
    """Each kink's coordinate on the moving axis, its date, and whether it is a jump."""
    found = []
    for leg in problem.contract.legs:
        date = leg._dates[-1]
        kinks = leg._kinks(factor)
        if kinks is None:

            def payoff(level: Scalar, leg=leg) -> Scalar:  # noqa: ANN001
                return leg._amounts(problem.native(problem.state.at[factor].set(level)), None)[-1]

            kinks = search_kinks(payoff, own.level(samples + speed * date))
        places = jnp.where(date > 0, own.of(kinks.levels) - speed * date, jnp.nan)
        places = jnp.where(jnp.isnan(kinks.levels), jnp.nan, places)
        found.append((places, jnp.full(places.shape, date), kinks.jumps))
    places, dates, jumps = (jnp.concatenate(column) for column in zip(*found, strict=True))
    return places, dates, jumps


def _place_nodes(
    ends: Array,
    foci: Array,
    widths: Array,
    pulls: Array,
    kinks: Array,
    felt: Array,
    samples: Array,
    cells: int,
) -> tuple[Float[Array, " nodes"], Bool[Array, " nodes"]]:
    """Nodes with density `sum(pulls / hypot(widths, x - foci))`, moved smoothly onto the kinks."""

    def mass(places: Array) -> Array:
        scaled = (places[:, None] - foci) / widths
        # This arcsinh vectorises, and the library's does not.
        rise = jnp.log(jnp.abs(scaled) + jnp.sqrt(1 + scaled**2))
        return jnp.sum(pulls * jnp.sign(scaled) * rise, axis=1)

    table = mass(jnp.concatenate([samples, kinks]))
    table, at_kinks = table[: len(samples)], table[len(samples) :]
    coarse = cells // REFINEMENT
    unit = (table[-1] - table[0]) / coarse
    wanted = (at_kinks - table[0]) / unit
    slots = jnp.round(wanted)
    # Of the kinks that want one node, the first has it; the others are averaged over a cell.
    usable = felt & (slots > 0) & (slots < coarse)
    usable &= ~jnp.tril((slots == slots[:, None]) & usable, -1).any(axis=1)

    index = jnp.arange(cells + 1) / REFINEMENT
    knots = jnp.concatenate([jnp.array([0.0, coarse]), jnp.where(usable, slots, 0)])
    moves = jnp.concatenate([jnp.zeros(2), jnp.where(usable, wanted - slots, 0)])
    below = jnp.argmax(jnp.where(knots <= index[:, None], knots, -1), axis=1)
    above = jnp.argmin(jnp.where(knots >= index[:, None], knots, jnp.inf), axis=1)
    share = safe_divide(index - knots[below], knots[above] - knots[below])
    move = moves[below] + (moves[above] - moves[below]) * share**2 * (3 - 2 * share)
    target = table[0] + unit * (index + move)

    cell = jnp.clip(count_below(table, target), 1, len(table) - 1)
    low, high = samples[cell - 1], samples[cell]
    places = low + (high - low) * (target - table[cell - 1]) / (table[cell] - table[cell - 1])

    def newton(_: Array, places: Array) -> Array:
        density = jnp.sum(pulls / jnp.sqrt(widths**2 + (places[:, None] - foci) ** 2), axis=1)
        return jnp.clip(places - (mass(places) - target) / density, low, high)

    places = jax.lax.fori_loop(0, 3, newton, places).at[0].set(ends[0]).at[-1].set(ends[1])
    return places, (usable & (slots == index[:, None])).any(axis=1)
