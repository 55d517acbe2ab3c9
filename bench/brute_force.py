"""`layers` against a jitted search that solves every combination of rows, at n=5, r=30."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxset
from bench.timing import best_times, compile_timed, header, row
from problems.planted import sphere

N, R, BATCH = 5, 30, 32


def brute_force(y, G, combinations):
    def one(problem):
        y, G = problem

        def on_face(rows):
            normals = G[rows]
            return y - normals.T @ jnp.linalg.solve(normals @ normals.T, normals @ y - 1)

        points = jnp.concatenate([y[None], *(jax.vmap(on_face)(sets) for sets in combinations)])
        feasible = (points @ G.T <= 1 + 1e-9).all(-1)
        return points[jnp.argmin(jnp.where(feasible, ((points - y) ** 2).sum(-1), jnp.inf))]

    return jax.lax.map(one, (y, G))


def layers(y, G):
    return jaxset.project(y, jaxset.Polyhedron(G=G, h=1), method="layers")


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    y, G = 10 * sphere(rng, BATCH, N), sphere(rng, BATCH, R, N)
    combinations = [np.array(list(itertools.combinations(range(R), k))) for k in range(1, N + 1)]
    calls = dict(
        layers=compile_timed(layers, y, G)[0],
        brute=compile_timed(brute_force, y, G, combinations)[0],
    )
    difference = float(np.abs(calls["layers"]().x - calls["brute"]()).max())
    ours, theirs = (1e3 * t / BATCH for t in best_times(calls, 3).values())
    header("layers, ms a problem", "brute force", "ratio", "largest difference")
    row(ours, theirs, f"{theirs / ours:.0f}x", difference)
    return 0 if difference <= 1e-9 else 1


if __name__ == "__main__":
    raise SystemExit(main())
