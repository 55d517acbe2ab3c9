"""Convex functions with known gradients, chosen by a traced index so that they compile once."""

import jax
import jax.numpy as jnp
import numpy as np

from problems import planted

KINDS = {
    "exp": lambda x, c: jnp.exp(x).sum() - c @ x,
    "linear": lambda x, c: c @ x,
    "distance": lambda x, c: jnp.linalg.norm(x - c),
    "norm": lambda x, c: jnp.linalg.norm(x) - c @ x,
    "entropy": lambda x, c: jnp.sum(x * jnp.log(x) - c * x),
    "barrier": lambda x, c: jnp.sum(c * x - jnp.log(x)),
    "quartic": lambda x, c: jnp.sum((x - c) ** 4),
    "valley": lambda x, c: (x[0] - x[1]) ** 2 + x[2] ** 2 - c @ x,
    "diagonal": lambda x, c: c @ x**2,
    "l1": lambda x, c: jnp.abs(x - c).sum(),
    "power": lambda x, c: jnp.sum(jnp.abs(x - c) ** 1.5),
    "logsumexp": lambda x, c: jax.nn.logsumexp(x) + x @ x / 20 - c @ x,
    "softplus": lambda x, c: jax.nn.softplus(3 * jnp.cumsum(x)).sum() + x @ x / 20 - c @ x,
    "robust": lambda x, c: jnp.sqrt(1 + x**2).sum() - c @ x,
}
PLANTABLE = {
    "exp": np.exp,
    "logsumexp": lambda x: np.exp(x) / np.exp(x).sum() + x / 10,
    "softplus": lambda x: np.cumsum(3 / (1 + np.exp(-3 * np.cumsum(x)[::-1])))[::-1] + x / 10,
    "robust": lambda x: x / np.sqrt(1 + x**2),
}


def any_kind(x, kind, c, scale):
    # Each function sees a harmless point unless it is chosen, so that its NaN stays out.
    chosen = [kind == i for i in range(len(KINDS))]
    values = [f(jnp.where(on, x, 0.7), c) for f, on in zip(KINDS.values(), chosen, strict=True)]
    return scale * jnp.select(chosen, values)


def plant(rng, kind, n, r, m, geometry):
    """A problem whose optimality conditions hold at `x`, by the choice of its linear term."""
    problem = planted.plant(rng, n, r, m, np.zeros((n, n)), geometry)
    c = PLANTABLE[kind](problem["x"]) - problem["q"]
    return problem | dict(kind=kind, c=c, x0=3 * rng.normal(size=n))
