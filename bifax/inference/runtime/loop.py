"""The compiled loop that advances chains."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, UInt32

from bifax.inference.runtime.kernel import Arrays, Kernel, Sites, State
from bifax.inference.runtime.keys import as_key


def _each_chain(function: Callable[..., Any], *trees: Any) -> Any:
    """Map over the leading axis. A lone chain is not vectorised, so its loops and branches stay cheap."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], trees)))


def advance(
    kernel: Kernel[State, Arrays],
    block: int,
    words: UInt32[Array, "chain 2"],
    states: State,
    problem: Arrays,
    schedule: Int[Array, " 4"],
) -> tuple[State, tuple[Sites, Sites]]:
    """Record up to `block` draws. Returns the states, and (draws, summed statistics).

    `schedule` holds the sweeps done, the draws to record, the sweeps per draw, and the length of the
    warm-up. It is data, so one compiled program serves the warm-up and any thinning. Sweep n uses the
    chain's key folded with n, so the draws do not depend on how a run is cut into calls.
    """
    first, records, each, warmup = schedule

    def chain(words: Array, state: Any) -> tuple[Any, Any]:
        key, zeros = as_key(words), dict.fromkeys(kernel.statistics, jnp.zeros(()))
        # Inlined, so that it is traced once, and so that any arrays that it closes over can become arguments.
        record = jax.jit(lambda state: dict(kernel.record(state, problem)), inline=True)

        def sweep(n: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, info = kernel.step(jax.random.fold_in(key, n), carry[0], problem, n < warmup)
            return state, {name: total + info[name] for name, total in carry[1].items()}

        def draw(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, totals = jax.lax.fori_loop(first + i * each, first + (i + 1) * each, sweep, (carry[0], zeros))
            return state, jax.tree.map(lambda past, new: past.at[i].set(new), carry[1], (record(state), totals))

        empty = jax.tree.map(lambda x: jnp.zeros((block, *x.shape), x.dtype), (record.eval_shape(state), zeros))
        return jax.lax.fori_loop(jnp.int32(0), records, draw, (state, empty))

    return _each_chain(chain, words, states)


def snapshots(kernel: Kernel[State, Arrays], states: State, problem: Arrays) -> Sites:
    """The snapshot of each chain."""
    return _each_chain(partial(kernel.snapshot, problem=problem), states)
