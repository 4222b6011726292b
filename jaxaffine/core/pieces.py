"""Running a trace in pieces, so that calls which differ in one part share the others.

XLA compiles a jitted function whole, with all the jitted functions that it calls. So the trace is
cut at each stage, and the pieces run one after the other. A stage that an earlier call compiled is
used again, and the rest compile side by side.
"""

import collections
import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from .compiler import options_for, return_freed_memory, work_of
from .devices import target, tracing_for
from .programs import rewire

STAGE_PREFIX = "stage_"

# XLA already spreads part of one compilation over the cores.
_COMPILERS = 2
# This many operations on single numbers may run for as long as a piece takes to compile.
_LONG_WORK = 1e9


class _Compiled(NamedTuple):
    """`plain` is for arrays. `general` is for `grad` and `vmap`, which may add any work."""

    plain: Any
    general: Any
    work: float


class _Piece(NamedTuple):
    """A part of a trace, and the trace's variables that it reads and writes."""

    functions: _Compiled
    inputs: Sequence[Any]
    outputs: Sequence[Any]


# Both last as long as JAX keeps the trace, so `jax.clear_caches` empties them.
_PIECES: weakref.WeakKeyDictionary[Any, list[_Piece]] = weakref.WeakKeyDictionary()
_STAGES: weakref.WeakKeyDictionary[Any, _Compiled] = weakref.WeakKeyDictionary()


def run_in_pieces(closed: Any, arrays: list[Any]) -> list[Any]:
    jaxpr, is_plain = closed.jaxpr, not any(isinstance(array, Tracer) for array in arrays)
    if is_new := (pieces := _PIECES.get(closed)) is None:
        pieces = _PIECES[closed] = _cut(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arrays], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    with _compiling(pieces if is_new and is_plain else []) as futures:
        for position, (functions, inputs, outputs) in enumerate(pieces):
            if position in futures:
                futures[position].result()
            function = functions.plain if is_plain else functions.general
            values.update(zip(outputs, function(*map(read, inputs)), strict=True))
    return [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in map(read, jaxpr.outvars)]


def _cut(jaxpr: Any) -> list[_Piece]:
    pieces, needed = [], _variables(jaxpr.outvars)
    for run in reversed(_schedule(jaxpr)):
        pieces.insert(0, _stage(*run) if _is_stage(run[0]) else _between(jaxpr, run, needed))
        needed |= _variables(pieces[0].inputs)
    return pieces


def _is_stage(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(STAGE_PREFIX)


def _schedule(jaxpr: Any) -> list[list[Any]]:
    """The operations that count, in few runs. A stage is a run of its own.

    What no stage feeds goes at the very start. Any other operation waits for the first stage that
    needs it, or else for the end.
    """
    fed = set()

    def is_fed(equation: Any) -> bool:
        return _is_stage(equation) or not fed.isdisjoint(_variables(equation.invars))

    for equation in jaxpr.eqns:
        fed.update(equation.outvars if is_fed(equation) else ())
    # A stage's turn is twice its position, and what it needs has the turn before.
    end = 2 * len(jaxpr.eqns)
    due, runs = dict.fromkeys(_variables(jaxpr.outvars), end), collections.defaultdict(list)
    for position, equation in reversed(list(enumerate(jaxpr.eqns))):
        turns = [due[variable] for variable in equation.outvars if variable in due]
        if not turns and not equation.effects:
            continue
        turn = 2 * position if _is_stage(equation) else min(turns, default=end)
        turn = turn if is_fed(equation) else -1
        runs[turn].append(equation)
        for variable in _variables(equation.invars):
            due[variable] = min(due.get(variable, end), turn - _is_stage(equation))
    return [runs[turn][::-1] for turn in sorted(runs)]


def _stage(equation: Any) -> _Piece:
    inner = equation.params["jaxpr"]
    if inner not in _STAGES:
        # A copy, since a value that held its own key would never be dropped.
        params = equation.params | {"jaxpr": ClosedJaxpr(rewire(inner.jaxpr), inner.consts)}
        call = functools.partial(equation.primitive.bind, **params)
        _STAGES[inner] = _jit(call, params["name"], work_of(inner.jaxpr))
    return _Piece(_STAGES[inner], equation.invars, equation.outvars)


def _between(whole: Any, equations: list[Any], needed: dict[Any, None]) -> _Piece:
    made = _variables([variable for each in equations for variable in each.outvars])
    read = _variables([atom for each in equations for atom in each.invars])
    inputs, outputs = [x for x in read if x not in made], [x for x in made if x in needed]
    effects = set().union(*(each.effects for each in equations))
    parts = {"invars": inputs, "eqns": equations, "outvars": outputs, "effects": effects}
    jaxpr = rewire(whole, constvars=[], **parts)
    call = jaxpr_as_fun(ClosedJaxpr(jaxpr, []))
    return _Piece(_jit(call, "between_stages", work_of(jaxpr)), inputs, outputs)


def _jit(call: Callable[..., list[Any]], name: str, work: float) -> _Compiled:
    def piece(*arrays: Any) -> list[Any]:
        return call(*arrays)

    piece.__name__ = piece.__qualname__ = name
    return _Compiled(jax.jit(piece, compiler_options=options_for(work)), jax.jit(piece), work)


def _variables(atoms: Sequence[Any]) -> dict[Any, None]:
    """An ordered set, so that the same trace gives the same programs in every process."""
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))


@contextlib.contextmanager
def _compiling(pieces: list[_Piece]) -> Iterator[dict[int, Future[None]]]:
    """Fill JAX's cache in the background, with a future for each piece's position. XLA compiles
    one piece while Python lowers the next, and the last ones while the first ones run."""
    if len(pieces) < 2:
        yield {}
        return
    device, x64 = target(), bool(jax.enable_x64.value)

    def compile_one(lowered: Any) -> None:
        # JAX's settings belong to a thread.
        with jax.enable_x64(x64), tracing_for(device):
            lowered.compile()

    def urgency(position: int) -> tuple[int, float]:
        """What follows a long run can wait. Otherwise those that do most take longest."""
        long_runs = sum(piece.functions.work > _LONG_WORK for piece in pieces[:position])
        return long_runs, -pieces[position].functions.work

    with ThreadPoolExecutor(_COMPILERS) as pool:
        futures = {}
        for position in sorted(range(len(pieces)), key=urgency):
            functions, inputs, _ = pieces[position]
            lowered = functions.plain.lower(*(atom.aval for atom in inputs))
            futures[position] = pool.submit(compile_one, lowered)
        yield futures
    return_freed_memory()
