"""Train a Flax model from step FIRST to LAST, saving or restoring it at step 20.

python -m tests.api.nnx_training FOLDER FIRST LAST
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import nnx

import jaxset


class Allocation(nnx.Module):
    def __init__(self, seed):
        self.linear = nnx.Linear(2, 3, rngs=nnx.Rngs(seed))
        self.cap = nnx.Param(jnp.array(0.5))
        self.budget = nnx.Variable(jaxset.Polyhedron(A=jnp.ones(3), b=1))

    def __call__(self, inputs):
        budget = self.budget.get_value()
        region = jaxset.Polyhedron(A=budget.A, b=budget.b, lb=0, ub=self.cap)
        return jaxset.project(self.linear(inputs), region).x


@nnx.jit
def step(model, optimiser, inputs):
    def loss(model):
        return jnp.square(model(inputs) - jax.nn.softmax(3 * inputs @ jnp.eye(2, 3))).mean()

    value, gradients = nnx.value_and_grad(loss)(model)
    optimiser.update(model, gradients)
    return value


def main(folder, first, last):
    model = Allocation(seed=first)  # a resumed run must not lean on the same start
    params = nnx.state(model, nnx.Param)
    low = jax.tree.map(lambda a: jnp.full_like(a, -0.4 if a.ndim else 0.45), params)
    high = jax.tree.map(lambda a: jnp.full_like(a, 0.4 if a.ndim else 1), params)
    weights = jaxset.Polyhedron(lb=low, ub=high)
    chain = optax.chain(optax.adam(0.03), jaxset.keep_feasible(weights))
    optimiser, losses = nnx.Optimizer(model, chain, wrt=nnx.Param), []
    with ocp.StandardCheckpointer() as checkpointer:
        if first:
            restored = checkpointer.restore(folder / "step", nnx.state((model, optimiser)))
            nnx.update((model, optimiser), restored)
        for i in range(first, last):
            if i == 20 and not first:
                checkpointer.save(folder / "step", nnx.state((model, optimiser)))
                checkpointer.wait_until_finished()
            losses.append(step(model, optimiser, jax.random.normal(jax.random.key(i), (64, 2))))
    arrays = dict(kernel=model.linear.kernel, bias=model.linear.bias, cap=model.cap)
    np.savez(folder / "parameters.npz", losses=losses, **{k: a[...] for k, a in arrays.items()})


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
