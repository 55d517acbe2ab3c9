"""Race DAQP, moreau and qpax, comparing answers. Times are microseconds a problem."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxset
from bench import peers
from bench.timing import best_times, compile_timed, megabytes
from problems.workloads import polyhedra

WORKLOADS = (
    ("shared", 2, 10, 16384),
    ("shared", 3, 20, 16384),
    ("each", 3, 10, 16384),
    ("shared", 6, 50, 16384),
    ("each", 7, 30, 4096),
    ("shared", 16, 32, 4096),
    ("shared", 50, 100, 1024),
)
NEIGHBOURS = (
    ("vmap", 3, 17, 10007),
    ("each", 4, 11, 10007),
    ("vmap", 7, 45, 5003),
    ("vmap", 18, 40, 3001),
    ("shared", 45, 95, 1001),
)
GRADIENT_SIZES = ((3, 20), (6, 50), (16, 32))


def projections(kind: str, n: int, r: int, batch: int) -> dict:
    return dict(P=np.eye(n)) | polyhedra(np.random.default_rng(0), batch, n, r, kind == "each")


def workloads(data: Path | None) -> Iterator[tuple[str, dict]]:
    for kind, *size in WORKLOADS:
        yield kind, projections(kind, *size)
    if data:
        arm = dict(np.load(data / "robotics" / "ik_arm_ur5.npz"))
        tiled = {k: arm[k] if k == "G" else np.concatenate([arm[k]] * 16) for k in "PqGh"}
        yield "ik_arm_ur5", tiled


def ours(P, q, G, h) -> jaxset.Solution:
    region = jaxset.Polyhedron(G=G, h=h)
    return jaxset.project(-q, region) if P.ndim == 2 else jaxset.solve_qp(P, q, region)


def forward(name: str, problem: dict) -> dict:
    arguments = [problem[key] for key in "PqGh"]
    function = jax.vmap(ours, (None, 0, None, None)) if name == "vmap" else ours
    solve, our_compile = compile_timed(function, *arguments)
    qpax, their_compile = compile_timed(peers.qpax_x, *arguments)
    calls = dict(
        jaxset=solve, DAQP=peers.with_daqp(problem), moreau=peers.with_moreau(problem), qpax=qpax
    )
    solution, wanted = solve(), peers.reference(problem)
    error, their_error = (float(np.abs(np.asarray(x) - wanted).max()) for x in (solution.x, qpax()))
    right = solution.ok.all() and error <= (1e-9 if jax.config.jax_enable_x64 else 1e-3)
    (batch, n), r = problem["q"].shape, problem["h"].shape[-1]
    times = {key: 1e6 * t / batch for key, t in best_times(calls).items()}
    return {
        "workload": f"{name} {n}, {r}",
        "batch": batch,
        **times,
        "over the fastest": min(times[key] for key in calls if key != "jaxset") / times["jaxset"]
        if right
        else "WRONG",
        "error": f"{error:.0e}",
        "qpax's error": f"{their_error:.0e}",
        "compile s": our_compile,
        "over qpax's": our_compile / their_compile,
        "MB": megabytes(solve),
    }


def gradients(n: int, r: int) -> dict:
    """Value and gradient in y, G and h."""
    arguments = list(projections("shared", n, r, 4096).values())
    losses = dict(
        jaxset=lambda *data: (ours(*data).x ** 2).sum(),
        qpax=lambda *data: (peers.qpax_x(*data) ** 2).sum(),
    )
    calls = {
        k: compile_timed(jax.value_and_grad(f, (1, 2, 3)), *arguments)[0] for k, f in losses.items()
    }
    calls["forward"] = compile_timed(ours, *arguments)[0]
    both, theirs, alone = (1e6 * t / 4096 for t in best_times(calls).values())
    return {
        "n, r": f"{n}, {r}",
        "jaxset": both,
        "qpax": theirs,
        "over qpax": theirs / both,
        "over the forward time": both / alone,
    }
