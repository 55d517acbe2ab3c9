"""A batch that lies over several devices, or hosts, is solved without their talking."""

import contextlib
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron, Solid
from problems import shapes

pytestmark, slow = pytest.mark.every_jax, pytest.mark.slow
COLLECTIVE = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)")
VERTICES, FACES = shapes.mesh_of(np.zeros((1, 3)))


def box(top):
    return Polyhedron(G=np.eye(3), h=top, lb=0)


def bowl(x, y):
    return jnp.sum((x - y) ** 2 + jax.nn.softplus(x - y) + jax.nn.softplus(y - x))


def cube(top):
    return Solid.from_mesh(VERTICES, FACES).with_vertices(VERTICES * top)


# At top = 1, each of these clips y to [0, 1].
CALLS = {
    "project": lambda y, top: jaxset.project(y, box(top)),
    "vmap": lambda y, top: jax.vmap(lambda y: jaxset.project(y, box(top)))(y),
    "layers": lambda y, top: jaxset.project(y, box(top), method="layers", smoothing=1e-14),
    "solve_qp": lambda y, top: jaxset.solve_qp(np.eye(3), -y, box(top)),
    "long": lambda y, top: jaxset.project(
        jnp.concatenate([y] * 30, 1), Polyhedron(G=np.ones(90), h=1e3, lb=0, ub=top)
    ),
    "minimize": lambda y, top: jax.vmap(
        lambda y: jaxset.minimize(bowl, np.ones(3), box(top), (y,))
    )(y),
    "closure": lambda y, top: jax.vmap(
        lambda y: jaxset.minimize(lambda x: bowl(x / top, y), np.ones(3), box(top))
    )(y),
    "mesh": lambda y, top: jaxset.project(y, cube(top)),
}
QUICK = (("project", "explicit"), ("vmap", "shard_map"))


@pytest.mark.parametrize(
    ("name", "how"),
    [
        pytest.param(name, how, marks=() if (name, how) in QUICK else slow)
        for name in CALLS
        for how in ("explicit", "shard_map", "auto", "placed")
        if name == "project" or how == "shard_map" or (how == "explicit" and name != "closure")
    ],
)
def test_no_collective_in_the_solve_or_its_gradient(rng, name, how):
    kind = AxisType.Explicit if how in ("explicit", "placed") else AxisType.Auto
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
    y, solve = rng.uniform(-1, 2, (24, 3)), CALLS[name]
    if how == "shard_map":
        solve = jax.shard_map(solve, mesh=mesh, in_specs=(P("batch"), P()), out_specs=P("batch"))

    def run(y, top):
        x, pull, solution = jax.vjp(lambda y: ((s := solve(y, top)).x[:, :3], s), y, has_aux=True)
        return solution, pull(x)[0]

    with contextlib.nullcontext() if how == "placed" else jax.set_mesh(mesh):
        arguments = jax.device_put(y, NamedSharding(mesh, P("batch"))), jnp.array(1.0)
        compiled = jax.jit(run).lower(*arguments).compile()
        solution, gradient = compiled(*arguments)
    assert not COLLECTIVE.search(compiled.as_text())
    assert solution.x.addressable_shards[0].data.shape[0] == 6 and np.all(solution.status == 0)
    assert_allclose(np.asarray(solution.x)[:, :3], y.clip(0, 1), atol=1e-10)
    assert_allclose(gradient, np.where((y > 0) & (y < 1), y, 0), atol=1e-8)
    if (name, how) not in QUICK:  # a shared parameter's gradient is a sum over the devices
        with jax.set_mesh(mesh):
            in_top = jax.jit(jax.grad(lambda y, top: solve(y, top).x[:, :3].sum(), 1))(*arguments)
        assert_allclose(in_top, (y.clip(0, 1) if name == "closure" else y > 1).sum(), atol=1e-7)


def test_a_gradient_under_shard_map_may_use_only_some_leaves_and_duals(rng):
    def loss(y):
        point = dict(head=y[0, :2], tail=y[0, 2:])
        solution = jaxset.project(point, Polyhedron(lb=0, ub=1))
        return (solution.x["head"].sum() + 2 * solution.duals.ub["tail"].sum())[None]

    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Auto,))
    losses = jax.shard_map(loss, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    y = rng.uniform(-1, 2, (4, 3))
    gradient = jax.jit(jax.grad(lambda y: losses(y).sum()))(y)
    assert_allclose(gradient[:, :2], ((y > 0) & (y < 1))[:, :2], atol=1e-12)
    assert_allclose(gradient[:, 2], 2 * (y[:, 2] > 1), atol=1e-12)


def test_an_explicit_mesh_needs_arrays_in_args():
    with jax.set_mesh(jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Explicit,))):
        y = jnp.ones(3)
        with pytest.raises(ValueError, match="in args"):
            jax.jit(lambda y: jaxset.minimize(lambda x: bowl(x, y), np.ones(3)))(y)


WORKER = """
import sys
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
address, index = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
import jaxset
mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Explicit,))
mine = np.arange(16, dtype="float32").reshape(2, 4, 2)[index]
y = jax.make_array_from_process_local_data(NamedSharding(mesh, P("batch")), mine)
def loss(h, y):
    return jaxset.project(y, jaxset.Polyhedron(G=np.eye(2), h=h)).value.sum()
with jax.set_mesh(mesh):
    value, gradient = jax.jit(jax.value_and_grad(loss))(np.full(2, 3.5, "float32"), y)
print("result", float(value), *np.asarray(gradient))
"""


@slow
def test_two_processes_solve_one_batch_and_agree_on_its_gradient():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", WORKER, address]
    workers = [subprocess.Popen([*command, i], stdout=subprocess.PIPE, text=True) for i in "01"]
    try:
        outputs = [worker.communicate(timeout=300)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    excess = np.maximum(np.arange(16).reshape(8, 2) - 3.5, 0)
    for output in outputs:
        figures = [float(word) for word in output.split("result")[1].split()[:3]]
        assert_allclose(figures, [(excess**2).sum() / 2, *-excess.sum(0)], rtol=1e-6)
