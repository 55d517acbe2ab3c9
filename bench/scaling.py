"""How time grows with a problem and its batch, and how it falls with more devices."""

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxset
from bench import peers
from bench.race import ours, projections
from bench.timing import best_times, compile_timed, megabytes

GROWTH = {
    "batch": [(6, 50, batch) for batch in (1, 100, 10_000, 1_000_000)],
    "n": [(n, 50, 2048) for n in (2, 12, 24, 32)],
    "r": [(6, r, 2048) for r in (10, 200, 1000)],
}


def growth(varied: str, n: int, r: int, batch: int) -> dict:
    problem = projections("shared", n, r, batch)
    solve, _ = compile_timed(ours, *problem.values())
    solve().raise_on_failure()
    some = problem | dict(q=problem["q"][:2048])
    mine, theirs = best_times(dict(jaxset=solve, daqp=peers.with_daqp(some)), 7).values()
    mine, theirs = 1e6 * mine / batch, 1e6 * theirs / len(some["q"])
    figures = {"jaxset": mine, "DAQP": theirs, "over DAQP": theirs / mine, "MB": megabytes(solve)}
    return dict(varied=varied, n=n, r=r, batch=batch) | figures


def one_problem() -> dict:
    """A single problem, called without `jit`, its region built anew each time."""
    problem = projections("shared", 6, 50, 1)
    y, G, h = jax.device_put((-problem["q"][0], problem["G"], problem["h"]))

    def eager(method: str) -> object:
        return jax.block_until_ready(jaxset.project(y, jaxset.Polyhedron(G=G, h=h), method=method))

    times = best_times(
        {m: lambda m=m: eager(m) for m in ("greedy", "layers")}
        | dict(DAQP=peers.with_daqp(problem)),
        20,
    )
    return {"n, r": "6, 50"} | {name: 1e6 * t for name, t in times.items()}


def sharded() -> dict:
    """A batch on one device, and split over all of them."""
    count = jax.device_count()
    P, q, G, h = projections("shared", 6, 50, 16384 * count).values()
    mesh = jax.make_mesh((count,), ("batch",), axis_types=(AxisType.Explicit,))
    split = jax.device_put(q, NamedSharding(mesh, PartitionSpec("batch")))
    calls = {
        k: compile_timed(ours, P, points, G, h)[0] for k, points in dict(one=q, all=split).items()
    }
    one, every = (1e6 * t / len(q) for t in best_times(calls).values())
    return {"devices": count, "on one": one, "on all": every, "speed-up": one / every}
