"""Compile each program once, and never take one program for another.

A program made only of bifax's own code is known by its settings, which costs nothing. Anybody else's code can read
globals that change between fits, so it is known by what it traces to.
"""

import dataclasses
import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import nullcontext, suppress
from functools import cache, partial
from types import FunctionType
from typing import Any, NamedTuple

import jax
import numpy as np

from bifax._imports import pause_collector
from bifax.inference.runtime.devices import current_device, to_device
from bifax.inference.runtime.traced_programs import load_or_trace
from bifax.programs.tracing import Traced, lower_with_digest, nothing_written, tracing

#: Below this many numbers in the arguments, compiling takes longer than the faster code saves.
SMALL_PROBLEM = 200_000
#: The same for a default fit, which makes few sweeps with each of several programs.
SMALL_DEFAULT_PROBLEM = 3_000_000
#: A latent value takes about as long as this many other numbers. The quick options would make it four times as slow.
CELL_WORK = 20
#: Each compiled program holds hundreds of memory mappings, of which a process has a limited number.
KEPT_PROGRAMS = 24

_programs: OrderedDict[Hashable, jax.stages.Compiled] = OrderedDict()


class Program(NamedTuple):
    """Compiled code, and the shapes of what it returns."""

    run: Callable[..., Any]
    shapes: Any


@cache
def quick_options() -> dict[str, Any]:
    """Options for small programs on a CPU, of those that this XLA has.

    The first halves the time to compile. The others keep a program on its own thread: its operations are too small to
    gain from XLA's pool, for which the chains would compete.
    """
    names = (
        "xla_cpu_use_fusion_emitters",
        "xla_cpu_multi_thread_eigen",
        "xla_cpu_enable_concurrency_optimized_scheduler",
    )
    options: dict[str, Any] = {}
    probe = jax.jit(lambda: 0).lower()
    for name in names:
        with suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: False})
            options[name] = False
    return options


class _Identity:
    """What static arguments stand for, with no reference to them.

    Attributes:
        key: Equal for equal settings.
        complete: Whether equal keys mean equal code.
        private: Whether the code may have a user's numbers compiled into it.
    """

    def __init__(self, value: object) -> None:
        self.complete = True
        self.private = False
        self.key = self._of(value)

    def _of(self, value: Any) -> Hashable:
        if value is None or isinstance(value, bool | int | float | str | np.generic):
            return value
        if isinstance(value, tuple):
            return tuple(map(self._of, value))
        if isinstance(value, Traced | np.ndarray):
            self.private = True
            if isinstance(value, Traced):
                return value.digest
            return value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()
        code = value if isinstance(value, type | FunctionType) else type(value)
        if code.__module__.partition(".")[0] in ("bifax", "numpyro") and "<locals>" not in code.__qualname__:
            if code is value:
                return value
            if dataclasses.is_dataclass(value):
                return code, *(self._of(getattr(value, one.name)) for one in dataclasses.fields(value) if one.compare)
        self.complete = False
        self.private = True
        return None


def _spell(key: Hashable) -> str:
    """A key as text that is the same in every process."""
    if isinstance(key, tuple):
        return f"({', '.join(map(_spell, key))})"
    if isinstance(key, type | FunctionType):
        return f"{key.__module__}:{key.__qualname__}"
    return repr(key)


def _static_fields(structure: Any) -> Iterator[tuple[type, Any]]:
    """The dataclasses within a pytree, each with its static fields. Those can hold a user's code too."""
    node = structure.node_data()
    if node is not None and dataclasses.is_dataclass(node[0]):
        yield node
    for child in structure.children():
        yield from _static_fields(child)


def _kept(key: Hashable, lower: Callable[[], jax.stages.Lowered], small: bool, private: bool) -> jax.stages.Compiled:
    if key not in _programs:
        with nothing_written() if private else nullcontext():
            with pause_collector():
                lowered = lower()
            _programs[key] = lowered.compile(quick_options() if small else {})
        if len(_programs) > KEPT_PROGRAMS:
            _programs.popitem(last=False)
    _programs.move_to_end(key)
    return _programs[key]


def _trace(function: Callable[..., Any], arguments: tuple[Any, ...], small: bool) -> Program:
    """The arrays that the function closes over become arguments, so the code holds no data and serves any."""
    with nothing_written(), pause_collector():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr = closed.jaxpr
        constants = to_device(closed.consts)
        outputs = jax.tree.structure(shapes)
        lowered, digest = lower_with_digest(
            lambda constants, leaves: jax.core.eval_jaxpr(jaxpr, constants, *leaves),
            constants,
            jax.tree.leaves(arguments),
        )
    program = _kept((digest, len(constants), current_device()), lambda: lowered, small, private=True)
    return Program(lambda *new: jax.tree.unflatten(outputs, program(constants, jax.tree.leaves(new))), shapes)


def compile_once(
    function: Callable[..., Any],
    static: tuple[object, ...],
    *arguments: Any,
    brief: bool = False,
    thrifty: bool = False,
    cells: int = 0,
    traced: dict[Hashable, Program] | None = None,
) -> Program:
    """Compile `function(*static, *arguments)` once for these shapes, however many threads ask.

    Args:
        function: A pure function.
        static: Its first arguments, which are compiled in.
        *arguments: Examples of its other arguments, which are pytrees of arrays.
        brief: Whether it runs for less time than it takes to compile, whatever its size.
        thrifty: Whether it serves a fit of the default length.
        cells: How many latent values it draws in each sweep.
        traced: A store that lasts for one run, so that a user's code is traced once in it.
    """
    leaves, structure = jax.tree.flatten(arguments)
    device = current_device()
    identity = _Identity((function, static, *_static_fields(structure)))
    bound = partial(function, *static)
    signature = tuple((np.shape(leaf), jax.dtypes.result_type(leaf)) for leaf in leaves)
    limit = SMALL_DEFAULT_PROBLEM if thrifty and not cells else SMALL_PROBLEM
    small = device.platform == "cpu" and (brief or sum(map(np.size, leaves)) + CELL_WORK * cells < limit)
    key = identity.key, structure, signature, device, small

    def lower() -> jax.stages.Lowered:
        if identity.private:
            return jax.jit(bound).lower(*arguments)
        name = _spell((identity.key, str(structure), signature, device.platform))
        flat = load_or_trace(name, lambda *flat: bound(*jax.tree.unflatten(structure, flat)), leaves)
        return jax.jit(lambda *given: flat(*jax.tree.leaves(given))).lower(*arguments)

    with tracing:
        if identity.complete:
            program = _kept(key, lower, small, identity.private)
            return Program(program, program.out_info)
        if traced is None:
            traced = {}
        if key not in traced:
            traced[key] = _trace(bound, arguments, small)
        return traced[key]


def map_draws(function: Callable[..., Any], *draws: Any) -> Any:
    """Apply a function of a user's code to each of some chain x draw pytrees, and return NumPy arrays."""
    chains, length = jax.tree.leaves(draws)[0].shape[:2]
    flat = to_device(jax.tree.map(lambda values: values.reshape(chains * length, *values.shape[2:]), draws))
    found = compile_once(lambda flat: jax.lax.map(lambda one: function(*one), flat), (), flat, brief=True).run(flat)
    return jax.tree.map(lambda values: np.array(values).reshape(chains, length, *values.shape[1:]), found)
