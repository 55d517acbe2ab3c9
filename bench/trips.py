"""Count what an accelerator would wait for, by running its code on the CPU.

A *test* is one evaluation of a loop's or a branch's condition that depends on the data: a GPU waits
for the host at each. Kernels are the fusions in the CPU's compilation of the same program.
"""

from unittest import mock

import jax
from jax import lax

import jaxset
from bench.race import projections
from jaxset._batch import tuning

SIZES = (
    ("greedy", 3, 20, 16384),
    ("greedy", 6, 50, 16384),
    ("layers", 4, 10, 1),
    ("layers", 4, 40, 1),
)


def count(method: str, n: int, r: int, batch: int) -> dict:
    tests = []

    def counted(flag):
        jax.debug.callback(lambda _: tests.append(None), flag)
        return flag

    loop, switch, cond = lax.while_loop, lax.switch, lax.cond
    counting = dict(
        while_loop=lambda test, *rest: loop(lambda state: counted(test(state)), *rest),
        switch=lambda index, *rest: switch(counted(index), *rest),
        cond=lambda flag, *rest: cond(counted(flag), *rest),
    )
    _, q, G, h = jax.device_put(
        list(projections("shared", n, r, batch).values()), jax.devices("cpu")[0]
    )
    jax.clear_caches()
    with (
        mock.patch.object(tuning, "CPU", tuning.ACCELERATOR),
        mock.patch.multiple(lax, **counting),
    ):
        solve = jax.jit(
            lambda q, G, h: jaxset.project(-q, jaxset.Polyhedron(G=G, h=h), method=method)
        )
        compiled = solve.lower(q, G, h).compile()
    steps = int(compiled(q, G, h).raise_on_failure().stats.steps.max())
    jax.effects_barrier()
    jax.clear_caches()
    kernels = compiled.as_text().count(" fusion(")
    return {
        "method": method,
        "n, r": f"{n}, {r}",
        "batch": batch,
        "most steps": steps,
        "tests": len(tests),
        "kernels": kernels,
    }
