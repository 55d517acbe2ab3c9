"""`minimize` against a loop of SciPy's SLSQP with gradients: softplus terms plus a quadratic."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import jaxset
from bench.timing import best_times, compile_timed, table
from problems.planted import sphere

N, R, TERMS, BATCH = 6, 20, 12, 1024


def objective(x, W, y):
    return jax.nn.softplus(W @ x).sum() + jnp.sum((x - y) ** 2) / 2


def ours(W, y, G):
    region = jaxset.Polyhedron(G=G, h=1)
    return jax.vmap(lambda y: jaxset.minimize(objective, jnp.zeros(N), region, (W, y)))(y)


def slsqp(W, y, G, **options):
    def value_and_gradient(x):
        z = W @ x
        return np.logaddexp(0, z).sum() + (x - y) @ (x - y) / 2, scipy.special.expit(z) @ W + x - y

    rows = dict(type="ineq", fun=lambda x: 1 - G @ x, jac=lambda x: -G)
    return scipy.optimize.minimize(
        value_and_gradient, np.zeros(N), jac=True, method="SLSQP", constraints=rows, options=options
    ).x


def race() -> dict:
    rng = np.random.default_rng(0)
    W, y, G = rng.normal(size=(TERMS, N)), 10 * sphere(rng, BATCH, N), sphere(rng, R, N)
    solve, seconds = compile_timed(ours, W, y, G)
    solution = solve()
    calls = dict(jaxset=solve, slsqp=lambda: [slsqp(W, point, G) for point in y])
    careful = np.array([slsqp(W, point, G, ftol=1e-14) for point in y])
    mine, theirs = (1e6 * t / BATCH for t in best_times(calls, 3).values())
    is_right = solution.ok.all() and np.abs(careful - solution.x).max() <= 1e-5
    return {
        "jaxset": mine,
        "SLSQP": theirs,
        "over SLSQP": theirs / mine if is_right else "WRONG",
        "steps": float(solution.stats.steps.mean()),
        "compile, s": seconds,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(table([race()]))
