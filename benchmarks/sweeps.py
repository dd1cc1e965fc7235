"""The loops at which a sweep would make a GPU wait, and its operations. Writes a table of docs/reference/limits.md."""

import re
from collections.abc import Iterator
from unittest import mock

import jax
import numpy as np

import bifax
from benchmarks import common
from bifax.inference.registry import structure_of
from bifax.inference.runtime.devices import to_device, use_device
from bifax.numerics import variates
from bifax.numerics.keys import as_key


def traced_sweep(model: bifax.Model, data: bifax.Studies, accelerated: bool) -> jax.stages.Traced:
    prepared = model.examine(data).prepared
    resolved = model.resolve(prepared)
    sampler = structure_of(model).build(resolved, prepared, accelerated).for_size(prepared)
    problem = sampler.arrange(prepared)
    state, problem = to_device((sampler.init(problem, prepared, np.random.default_rng(0)), problem))
    with mock.patch.object(variates, "is_accelerated", return_value=accelerated):
        return jax.jit(lambda *given: sampler.step(*given)).trace(as_key(np.ones(2, np.uint32)), state, problem, False)


def primitives(jaxpr: object) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for value in jax.tree.leaves(list(equation.params.values()), is_leaf=lambda x: not isinstance(x, tuple | list)):
            if hasattr(value, "eqns"):
                yield from primitives(value)


def waiting_loops(model: bifax.Model, data: bifax.Studies, accelerated: bool) -> int:
    """The loops whose length depends on the data. After each turn of one, the host must ask the device."""
    with use_device():
        return list(primitives(traced_sweep(model, data, accelerated).jaxpr)).count("while")


def operations(model: bifax.Model, data: bifax.Studies) -> int:
    """The fused operations and the factorisations of an accelerator's sweep, as the CPU's compiler makes them."""
    with use_device():
        text = traced_sweep(model, data, True).lower().compile().as_text()
    return len(re.findall(r" (?:fusion|custom-call)\(", text))


def main() -> None:
    common.require_data()
    small, tall = (common.workload(name)[0] for name in ("small", "tall"))
    cases = [
        ("small", model, small) for model in (bifax.BMSFA(6, 2), bifax.SUFA(6, 1), bifax.PFA(6), bifax.GradedFA(8))
    ]
    rows = [
        [name, type(model).__name__, *(waiting_loops(model, data, on) for on in (False, True)), operations(model, data)]
        for name, model, data in [*cases, ("tall", bifax.BMSFA(6, 2), tall)]
    ]
    header = ["Workload", "Model", "Loops of unknown length, CPU", "The same, accelerator", "Operations"]
    common.publish("reference/limits.md", "sweeps", header, rows)


if __name__ == "__main__":
    main()
