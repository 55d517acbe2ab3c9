"""Race DAQP, moreau and qpax in float64, comparing answers. Times are microseconds a problem."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxset
from bench import peers
from bench.timing import best_times, compile_timed, header, row
from tests.planted import sphere

WORKLOADS = (
    ("shared", 2, 10, 16384),
    ("shared", 3, 20, 16384),
    ("each", 3, 10, 16384),
    ("shared", 6, 50, 16384),
    ("each", 7, 30, 4096),
    ("shared", 16, 32, 4096),
    ("shared", 50, 100, 1024),
)
GRADIENT_SIZES = ((3, 20), (6, 50), (16, 32))


def projections(kind: str, n: int, r: int, batch: int) -> dict:
    rng = np.random.default_rng(0)
    G = sphere(rng, batch, r, n) if kind == "each" else sphere(rng, r, n)
    return dict(P=np.eye(n), q=-10 * sphere(rng, batch, n), G=G, h=np.ones(r))


def workloads(data: Path | None) -> Iterator[tuple[str, dict]]:
    for kind, *size in WORKLOADS:
        yield kind, projections(kind, *size)
    if data:
        arm = dict(np.load(data / "robotics" / "ik_arm_ur5.npz"))
        yield (
            "ik_arm_ur5",
            {k: arm[k] if k == "G" else np.concatenate([arm[k]] * 16) for k in "PqGh"},
        )


def ours(P, q, G, h) -> jaxset.Solution:
    region = jaxset.Polyhedron(G=G, h=h)
    return jaxset.project(-q, region) if P.ndim == 2 else jaxset.solve_qp(P, q, region)


def forward(data: Path | None) -> bool:
    header(
        *("workload", "n, r", "batch", "jaxset", "DAQP", "moreau", "qpax", "over the fastest"),
        *("error: jaxset, DAQP, moreau, qpax", "compile s: jaxset, qpax"),
    )
    all_right = True
    for name, problem in workloads(data):
        arguments = [problem[key] for key in "PqGh"]
        (solve, our_compile), (qpax, their_compile) = (
            compile_timed(f, *arguments) for f in (ours, peers.qpax_x)
        )
        calls = dict(daqp=peers.with_daqp(problem), moreau=peers.with_moreau(problem), qpax=qpax)
        solution, wanted = solve(), peers.reference(problem)
        errors = [
            np.abs(np.asarray(x) - wanted).max()
            for x in (solution.x, *(call() for call in calls.values()))
        ]
        right = solution.ok.all() and errors[0] <= 1e-9
        all_right &= bool(right)
        (batch, n), r = problem["q"].shape, problem["h"].shape[-1]
        times = [1e6 * t / batch for t in best_times(dict(jaxset=solve) | calls).values()]
        row(
            *(
                name,
                f"{n}, {r}",
                batch,
                *times,
                f"{min(times[1:]) / times[0]:.1f}x" if right else "WRONG",
            ),
            *(
                ", ".join(f"{error:.0e}" for error in errors),
                f"{our_compile:.1f}, {their_compile:.1f}",
            ),
        )
    return all_right


def gradients() -> None:
    header("n, r", "jaxset", "qpax", "over qpax", "over jaxset's forward time", "median difference")
    for n, r in GRADIENT_SIZES:
        arguments = list(projections("shared", n, r, 4096).values())
        losses = dict(
            jaxset=lambda *data: (ours(*data).x ** 2).sum(),
            qpax=lambda *data: (peers.qpax_x(*data) ** 2).sum(),
        )
        calls = {
            k: compile_timed(jax.value_and_grad(f, (1, 2, 3)), *arguments)[0]
            for k, f in losses.items()
        }
        difference = np.median(np.abs(calls["jaxset"]()[1][0] - calls["qpax"]()[1][0]))
        calls["forward"] = compile_timed(ours, *arguments)[0]
        both, theirs, alone = (1e6 * t / 4096 for t in best_times(calls).values())
        row(
            f"{n}, {r}",
            both,
            theirs,
            f"{theirs / both:.1f}x",
            f"{both / alone:.1f}x",
            f"{difference:.0e}",
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with robotics/ik_arm_ur5.npz")
    parser.add_argument(
        "--gradients", action="store_true", help="time value and gradient in y, G and h"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    if options.gradients:
        gradients()
        return 0
    return 0 if forward(options.data) else 1


if __name__ == "__main__":
    raise SystemExit(main())
