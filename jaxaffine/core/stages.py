"""Compiling a call in stages, so that calls which differ in one part share the others.

XLA compiles a jitted function whole, with all the jitted functions that it calls. So `compiled`
traces its function once, cuts the trace at each `stage`, and runs the pieces one after the other.
A stage that an earlier call compiled is used again, and the rest compile side by side.
"""

import collections
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun

from .devices import Target, target, tracing_for
from .programs import rewire

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PREFIX = "stage_"
# XLA already spreads part of one compilation over the cores.
_COMPILERS = 3


def stage(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit` for a step that many calls share. Whatever is not an array is static.

    It is traced and compiled anew for each structure of its arguments, so pass it only what it
    needs.
    """
    jitted = _jit(function, _PREFIX + function.__name__.lstrip("_"))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with tracing_for(target()):
            return jitted(*Packed.of((args, kwargs)).parts).unpacked()

    return call


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit` for a whole call, whose stages stay apart unless an outer `jit` fuses them."""
    jitted = _jit(function, function.__name__.lstrip("_"))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arrays, rest = Packed.of((args, kwargs)).parts
        with tracing_for(target()):
            if isinstance(jax.device_put(0), Tracer):
                return jitted(arrays, rest).unpacked()
            traced = jitted.trace(arrays, rest)
            if (pieces := _PIECES.get(traced.jaxpr)) is None:
                pieces = _PIECES[traced.jaxpr] = _cut(traced.jaxpr)
                if not any(isinstance(array, Tracer) for array in arrays):
                    _compile_together(pieces)
            if not pieces:
                return jitted(arrays, rest).unpacked()
            outputs = _run(traced.jaxpr, pieces, arrays)
        return jax.tree.unflatten(traced.out_tree, outputs).unpacked()

    return call


class Packed(eqx.Module):
    """A tree with its arrays set apart from the rest, which must be hashable."""

    arrays: list[Any]
    rest: Hashable = eqx.field(static=True)

    @staticmethod
    def of(tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        # With its type, since 1 and 1.0 are equal.
        others = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
        return Packed([leaf for leaf in leaves if eqx.is_array(leaf)], (structure, others))

    @property
    def parts(self) -> tuple[list[Any], Any]:
        return self.arrays, self.rest

    def unpacked(self) -> Any:
        arrays, (structure, others) = iter(self.arrays), self.parts[1]
        return jax.tree.unflatten(structure, [next(arrays) if x is None else x[1] for x in others])


class _Piece(NamedTuple):
    """A compiled part of a trace, and the trace's variables that it reads and writes."""

    function: Any
    inputs: Sequence[Any]
    outputs: Sequence[Any]


# Both last as long as JAX keeps the trace, so `jax.clear_caches` empties them.
_PIECES: weakref.WeakKeyDictionary[Any, list[_Piece]] = weakref.WeakKeyDictionary()
_STAGES: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _jit(function: Callable[..., Any], name: str) -> Any:
    def packed(arrays: list[Any], rest: Hashable) -> Packed:
        args, kwargs = Packed(arrays, rest).unpacked()
        return Packed.of(function(*args, **kwargs))

    packed.__name__ = packed.__qualname__ = name
    return jax.jit(packed, static_argnums=1)


def _is_stage(equation: Any) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(_PREFIX)


def _cut(closed: Any) -> list[_Piece]:
    """The stages of a trace and the operations between them; nothing if it has no stage."""
    jaxpr = closed.jaxpr
    if jaxpr.effects or not any(map(_is_stage, jaxpr.eqns)):
        return []
    pieces, needed = [], _variables(jaxpr.outvars)
    for run in reversed(_schedule(jaxpr)):
        pieces.insert(0, _stage_piece(*run) if _is_stage(run[0]) else _glue(jaxpr, run, needed))
        needed |= _variables(pieces[0].inputs)
    return pieces


def _schedule(jaxpr: Any) -> list[list[Any]]:
    """The operations that the result needs, in few runs. A stage is a run of its own.

    What no stage feeds goes at the very start. Any other operation waits for the first stage that
    needs it, or else for the end.
    """
    late = set()
    for equation in jaxpr.eqns:
        if _is_stage(equation) or not late.isdisjoint(_variables(equation.invars)):
            late.update(equation.outvars)
    # A stage's turn is twice its position, and what it needs has the turn before.
    end = 2 * len(jaxpr.eqns)
    due, runs = dict.fromkeys(_variables(jaxpr.outvars), end), collections.defaultdict(list)
    for position, equation in reversed(list(enumerate(jaxpr.eqns))):
        if not (turns := [due[variable] for variable in equation.outvars if variable in due]):
            continue
        turn = 2 * position if _is_stage(equation) else min(turns)
        turn = turn if equation.outvars[0] in late else -1
        runs[turn].insert(0, equation)
        for variable in _variables(equation.invars):
            due[variable] = min(due.get(variable, end), turn - _is_stage(equation))
    return [runs[turn] for turn in sorted(runs)]


def _stage_piece(equation: Any) -> _Piece:
    inner = equation.params["jaxpr"]
    if inner not in _STAGES:
        # A copy, since a value that held its own key would never be dropped.
        _STAGES[inner] = _jitted(inner.jaxpr.replace(), inner.consts, equation.params["name"])
    return _Piece(_STAGES[inner], equation.invars, equation.outvars)


def _glue(whole: Any, equations: list[Any], needed: dict[Any, None]) -> _Piece:
    made = _variables([variable for each in equations for variable in each.outvars])
    read = _variables([atom for each in equations for atom in each.invars])
    inputs, outputs = [x for x in read if x not in made], [x for x in made if x in needed]
    jaxpr = rewire(whole, constvars=[], invars=inputs, eqns=equations, outvars=outputs)
    return _Piece(_jitted(jaxpr, [], "between_stages"), inputs, outputs)


def _jitted(jaxpr: Any, constants: Sequence[Any], name: str) -> Any:
    def piece(*arrays: Any) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arrays)

    piece.__name__ = piece.__qualname__ = name
    return jax.jit(piece)


def _variables(atoms: Sequence[Any]) -> dict[Any, None]:
    """An ordered set, so that the same trace gives the same programs in every process."""
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))


def _compile_together(pieces: list[_Piece]) -> None:
    """Fill JAX's cache. XLA compiles one piece while Python lowers the next."""
    device, x64 = target(), bool(jax.enable_x64.value)

    def compile_one(lowered: Any, device: Target = device) -> None:
        # JAX's settings belong to a thread.
        with jax.enable_x64(x64), tracing_for(device):
            lowered.compile()

    with ThreadPoolExecutor(_COMPILERS) as pool:
        lowered = (piece.function.lower(*(x.aval for x in piece.inputs)) for piece in pieces)
        list(pool.map(compile_one, lowered))


def _run(closed: Any, pieces: list[_Piece], arrays: list[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arrays], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for function, inputs, outputs in pieces:
        values.update(zip(outputs, function(*map(read, inputs)), strict=True))
    return [jax.numpy.asarray(read(atom)) for atom in jaxpr.outvars]
