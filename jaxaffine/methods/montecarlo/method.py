"""The method that simulates one admissible control."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from ...core.devices import map_over_devices, target
from ...core.inputs import Scalar, Vector, as_choice, as_count
from ...core.numerics import frozen, power_below, safe_divide
from ...core.status import Check, Status, require
from ...problem import AbstractMethod, Derivatives, Problem, Valuation
from ..coordinates import Coordinates, coordinates_of
from ..pde import PDE, surface_of
from ..pde.surface import Surface
from ..reach import find_reach
from ..timeline import event_dates
from .dependence import has_additive_noise
from .halving import MOST_HALVINGS, Halving, halvings_needed, has_exact_steps
from .learning import LearnedControl, Network, learn
from .paths import Control, Memories, Simulation
from .scramble import Scramble, even_timeline, path_bytes
from .sobol import MOST_POINTS

# The standard error comes from independent scrambles. With fewer it is itself too uncertain, and
# with more each has too few points to gain from their evenness.
_LEAST_SCRAMBLES = 16
# Lognormal paths hardly move when the steps are doubled, so these few show the bias.
_FEW_SCRAMBLES = 4
# The largest bias of the time step that is accepted, as a share of what a path is paid.
_MOST_BIAS = 0.05
# A bias is refused only if it is over that by this many standard errors, and so no accident.
_SURE = 4
# Default paths and steps. Beyond a few factors both are halved, to keep a price within seconds.
_FEW_FACTORS, _PATHS, _STEPS = 3, 2**16, 64
# A grid gives the control in up to two factors. Only the signs of its derivatives matter much, so
# in two a coarse one will do.
_MOST_GRID_FACTORS, _CONTROL_NODES, _CONTROL_STEPS = 2, 64, 32
# The network is smooth in time, so it is trained on few steps and then used on any.
_TRAINING_STEPS = 16
# Only the typical spread of the paths is wanted, so the reach covers this many deviations.
_REACH_WIDTH = 2.0


class MonteCarlo(AbstractMethod):
    """Simulation under the worst-case control, on scrambled Sobol points with a Brownian bridge.

    The result is the value of one admissible control, so up to its error it lies inside the true
    bounds. That is the standard error of independent scrambles, together with the bias of the time
    step, which a second run with half the `steps` measures. By default there are more steps where
    the model reverts fast, jumps often or has a wild variance. Memory does not grow with `paths`.

    Args:
        paths: How many paths, rounded up to whole scrambles. By default 65,536, and half as many
            beyond three factors.
        steps: The time steps, or one for each date if that is more. By default 64, or 32 beyond
            three factors, doubled as often as the model needs.
        control: Where the worst case comes from. By default it is the corner of the set if the
            claim's shape settles it, else the "grid" in up to two factors, else a network that is
            "learned" on other paths. It may also be a `PDE`, or the result of `learn_control`.
        devices: Devices, such as `jax.devices()`, that share the scrambles. The result does not
            depend on them.

    >>> model, method = ja.BlackScholes(vol=(0.1, 0.2)), ja.MonteCarlo(paths=2**14)
    >>> bounds = ja.price(model, ja.Call(100, 1), 100, method=method, key=jax.random.key(0))
    >>> print(f"{bounds.lower:.2f} {bounds.upper:.1f}")
    3.99 8.0
    """

    paths: int | None = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    control: PDE | LearnedControl | None
    devices: tuple[Any, ...] | None = eqx.field(static=True)
    _learns: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        paths: int | None = None,
        steps: int | None = None,
        control: Literal["grid", "learned"] | PDE | LearnedControl | None = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        self.devices = None if devices is None else tuple(devices)
        if self.devices is not None and not (
            self.devices and all(isinstance(d, jax.Device) for d in self.devices)
        ):
            raise TypeError(f"devices takes a list such as jax.devices(); got {devices!r}.")
        self.paths = None if paths is None else as_count(paths, "paths", least=2 * _LEAST_SCRAMBLES)
        self.steps = None if steps is None else as_count(steps, "steps")
        if isinstance(control, PDE | LearnedControl):
            self.control, self._learns = control, False
        else:
            as_choice(control, "control", (None, "grid", "learned"))
            self.control, self._learns = PDE() if control == "grid" else None, control == "learned"

    def refusal(self, problem: Problem) -> str | None:
        if problem.contract.exercise is not None:
            return "it has no rule for early exercise"
        if isinstance(self.control, PDE) and (reason := self.control.refusal(problem)):
            return f"no grid can give it a control, since {reason}"
        return None

    @property
    def is_inner(self) -> bool:
        return True

    @property
    def takes_one_factor(self) -> bool:
        return False

    def batch_size(self, problem: Problem) -> int:
        device, steps = target(), self._steps(problem)
        return (
            1 if device.is_cpu else device.fits(self._paths(problem) * path_bytes(problem, steps))
        )

    def _paths(self, problem: Problem) -> int:
        return self.paths or (_PATHS if problem.size <= _FEW_FACTORS else _PATHS // 2)

    def _steps(self, problem: Problem) -> int:
        return max(self.steps or default_steps(problem), len(event_dates(problem)))

    def solve(self, problem: Problem, order: int) -> Valuation:
        paths, steps = self._paths(problem), self._steps(problem)
        is_exact = has_exact_steps(problem)
        simulation = simulation_of(problem, steps if is_exact else math.ceil(steps / 2))
        control = control_of(self, simulation)
        points = min(power_below(paths // _LEAST_SCRAMBLES), MOST_POINTS)
        count = math.ceil(paths / points)
        assert problem.key is not None
        keys = jax.random.split(jax.random.fold_in(problem.key, 0), count)
        halving, repeated, share = self._bias_plan(simulation, count)

        def sample(index: Array) -> tuple[Derivatives, Scalar]:
            """The first `count` samples give the price. The rest repeat them on longer steps."""
            own = halving and halving._replace(times=halving.times - index // count)
            scramble = Scramble(frozen(simulation), control, keys[index % count], points, own)
            return scramble.price(problem, order)

        size = points * path_bytes(problem, steps)
        samples, sizes = map_over_devices(self.devices, sample, jnp.arange(count + repeated), size)
        price = jax.tree.map(lambda sample: sample[:count].mean(axis=0), samples)
        samples, checks = frozen(samples), simulation.checks(halving.times if halving else 0)
        error = jax.tree.map(lambda sample: _standard_error(sample[:count]), samples)
        if repeated:
            gaps = jax.tree.map(lambda own: share * (own[count:] - own[:repeated]), samples)
            error = jax.tree.map(lambda own, gap: jnp.hypot(own, _beyond_noise(gap)), error, gaps)
            checks.append(_bias_check(gaps.value, frozen(sizes).mean()))
        memories = problem.contract.memories(problem.native(problem.state))
        jumps = control(*frozen((jnp.zeros(()), problem.state, memories))).jumps
        return Valuation(dataclasses.replace(price, jumps=jumps), error, checks)

    def _bias_plan(self, simulation: Simulation, count: int) -> tuple[Halving | None, int, float]:
        """How the steps are halved, how many of `count` scrambles are run again with one halving
        less, and the share of the gap between the two runs that is taken for bias."""
        structure = simulation.problem.structure
        if has_exact_steps(simulation.problem):
            return None, 0, 0.0
        if structure.is_lognormal and structure.jumps is None:
            # The bias is of second order, so by Richardson's argument a third of the gap.
            return Halving(1, most=1), _FEW_SCRAMBLES, 1 / 3
        if self.steps:
            return Halving(1, most=1), count, 1
        return Halving(halvings_needed(simulation), MOST_HALVINGS), count, 1


def default_steps(problem: Problem) -> int:
    return _STEPS if problem.size <= _FEW_FACTORS else _STEPS // 2


def simulation_of(problem: Problem, steps: int) -> Simulation:
    """Paths of about this many even steps, or of one for each date if that is more."""
    if problem.key is None:
        raise TypeError("Monte Carlo needs a key: pass key=jax.random.key(0).")
    if problem.model.support is None and has_additive_noise(problem):
        # The probes would find the same, but only at run time, when every branch has been traced.
        coordinates = Coordinates(((False,) * problem.size,) * 2)
    else:
        coordinates = coordinates_of(problem)
    timeline = even_timeline(problem, max(steps, len(event_dates(problem))))
    reach = find_reach(problem, coordinates, _REACH_WIDTH)
    # The reach follows the root of such a factor, whose relative variance is a quarter as large.
    noise = 4 * safe_divide(reach.deviations[1, 1] ** 2, reach.times[1])
    dispersion = safe_divide(noise, jnp.mean(reach.centers[:, 0] ** 2, axis=0))
    return Simulation(problem, coordinates, timeline, reach.spread, dispersion)


def learned_network(problem: Problem, **settings: Any) -> Network:
    simulation = frozen(simulation_of(problem, _TRAINING_STEPS))
    assert problem.key is not None
    return learn(simulation, jax.random.fold_in(problem.key, 1), **settings)


def control_of(method: MonteCarlo, simulation: Simulation) -> Control:
    """Where the method takes the worst case from, for this simulation's problem."""
    simulation, source = frozen((simulation, method.control))
    problem = simulation.problem
    if isinstance(source, LearnedControl):
        sides = source.upper, source.lower
        network = jax.tree.map(lambda *pair: jnp.where(problem.side > 0, *pair), *sides)
        return network.control(simulation)
    if source is None and not method._learns:
        if problem.has_corner:
            return held_control(problem.corner())
        if problem.size <= _MOST_GRID_FACTORS and not problem.contract.is_path_dependent:
            source = PDE() if problem.size == 1 else PDE(nodes=_CONTROL_NODES, steps=_CONTROL_STEPS)
    if source is None:
        return learned_network(problem).control(simulation)
    return Partial(_on_grid, problem, surface_of(source, problem))


def held_control(price: Derivatives) -> Control:
    """The worst case for this one price, at all times and states."""
    return Partial(_held, price)


def _standard_error(samples: Array) -> Array:
    return samples.std(axis=0, ddof=1) / len(samples) ** 0.5


def _beyond_noise(samples: Array) -> Array:
    """The size of the mean, without what sampling adds to its square."""
    return jnp.sqrt(jnp.maximum(samples.mean(axis=0) ** 2 - _standard_error(samples) ** 2, 0))


def _bias_check(gaps: Array, size: Scalar) -> Check:
    bias = jnp.abs(gaps.mean())
    return require(
        ~(bias - _SURE * _standard_error(gaps) > _MOST_BIAS * size),
        "The time steps are too long for this model; raise steps in MonteCarlo(...).",
        bias,
        status=Status.NOT_CONVERGED,
        detail="They bias the value by about {:.2g}.",
    )


def _held(corner: Derivatives, *_: Any) -> Derivatives:
    return corner


def _on_grid(
    problem: Problem, surface: Surface, time: Scalar, state: Vector, _: Memories
) -> Derivatives:
    jumps = problem.jump_outcomes(lambda landed: surface(time, landed)[0].value, state)
    return dataclasses.replace(surface(time, state)[0], jumps=jumps)
