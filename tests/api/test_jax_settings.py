"""JAX's contexts, debugging switches, custom rules and export, as users combine them."""

import contextlib
import functools
import subprocess
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxset
from jaxset import Polyhedron, Solid
from jaxset._batch.settings import Precision
from problems import planted

pytestmark, slow = pytest.mark.every_jax, pytest.mark.slow
ONES = np.ones(2, "f4")
ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]


@pytest.fixture(autouse=True)
def _as_users_run():
    with planted.enable_x64(False):
        yield


def triangle():
    return Polyhedron(G=[[1, 1]], h=[1], lb=0)


def nearest_by_minimize(y, region):
    return jaxset.minimize(lambda x: jnp.sum((x - y) ** 2), jnp.zeros_like(y), region)


@pytest.mark.parametrize("solve", [jaxset.project, pytest.param(nearest_by_minimize, marks=slow)])
def test_float64_for_the_solve_alone(solve):
    def layer(y):
        with Precision(True).in_use():
            x = solve(y.astype("float64") * 1e-10 + 1, triangle()).x
            moved = ((x - 0.5) * 1e10).astype("float32")  # float32 would make this 0
        return moved[0] - moved[1]

    y = np.float32([3, 1])
    if jax.__version_info__ < (0, 8):  # it cannot transpose float64 code once the context has ended
        assert_allclose(jax.jit(layer)(y), 2, atol=1e-4)
    else:
        assert_allclose(np.hstack(jax.jit(jax.value_and_grad(layer))(y)), [2, 1, -1], atol=1e-4)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def scaled_backwards(c, scale):
    return c


scaled_backwards.defvjp(lambda c, scale: (c, None), lambda scale, _, g: (scale * g,))


def scaled_forwards(c, scale):
    same, factor = jax.custom_jvp(lambda c: c), np.full(2, scale, "f4")
    same.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
    return same(c)


def centred(c, rule, scale):
    return jaxset.minimize(lambda x: jnp.sum((x - rule(c, scale)) ** 2), ONES, triangle())


@pytest.mark.parametrize("rule", [scaled_backwards, scaled_forwards])
def test_a_changed_rule_is_traced_again_and_an_unchanged_one_is_not(rule):
    def program(scale):
        trace = jax.make_jaxpr(lambda c: centred(c, rule, scale))(ONES)
        return next(line for line in trace.eqns if line.params.get("name") == "minimize")

    first, again, changed = (program(scale).params["jaxpr"] for scale in (1.0, 1.0, -1.0))
    assert first is again and first is not changed


@slow
def test_a_changed_rule_changes_the_gradient():
    for scale in (1.0, -1.0):
        gradient = jax.grad(lambda c, scale=scale: centred(c, scaled_backwards, scale).x[0])(ONES)
        assert_allclose(gradient, [scale / 2, -scale / 2], atol=1e-4)


def padded(y):
    return Polyhedron(G=[[1, 1], [0, 0]], h_lower=[3, -np.inf], penalty=[np.inf, 1], ub=np.inf)


FINE = {
    "padded": lambda y: jaxset.project(y, padded(y)).x,
    "long": lambda y: jaxset.project(jnp.tile(y, 50), Polyhedron(A=np.ones(100), b=1, lb=0)).x,
    "jaxopt": lambda y: jaxset.projection_polyhedron(y, (None, None, [[1.0, 1.0]], [1.0])),
    "smoothed": lambda y: jaxset.solve_qp(np.eye(2), y, padded(y), smoothing=0.1).x,
    "inner": lambda y: jaxset.project(y, padded(y), inner=lambda u, v: 2 * u @ v).x,
    "gram": lambda y: jaxset.project_gram(np.eye(2), y).x,
    "minimize": lambda y: nearest_by_minimize(y, padded(y)).x,
    "polygon": lambda y: jaxset.project(2 * y, Solid.from_polygon(ELL)).x,
    "union": lambda y: jaxset.project(y, Solid.union([triangle(), Polyhedron(lb=[3, 3])])).x,
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k == "padded" else slow) for k in FINE]
)
def test_debugging_switches_are_quiet_on_problems_that_are_fine(name):
    with jax.debug_nans(True), jax.debug_infs(True):
        assert np.isfinite(jax.grad(jax.jit(lambda y: FINE[name](y)[0]))(ONES)).all()
        assert np.isfinite(FINE[name](ONES)).all()


def test_debug_nans_names_the_status_of_a_failure():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="INFEASIBLE"):
        jaxset.project(ONES, Polyhedron(G=[[1, 1]], h=[-1], lb=0))


@slow
def test_printing_in_f(capsys):
    def f(x, c):
        jax.debug.print("at {}", x)
        return jnp.sum((x - c) ** 2)

    gradient = jax.grad(lambda c: jaxset.minimize(f, ONES, triangle(), (c,)).x[0])(ONES)
    jax.effects_barrier()
    assert_allclose(gradient, [0.5, -0.5], atol=1e-4)
    assert "at [0.5 0.5]" in capsys.readouterr().out


@pytest.mark.parametrize(
    "effect",
    [lambda x: jax.debug.print("{}", x, ordered=True), lambda x: checkify.check(x[0] > 0, "no")],
)
def test_effects_that_need_an_order_are_refused_with_the_reason(effect):
    def solve(x0):
        return jaxset.minimize(lambda x: (effect(x), x @ x)[1], x0, triangle()).x

    with pytest.raises(TypeError, match="side effects"):
        checkify.checkify(solve)(ONES)


def test_export_serialises_regions_solutions_and_state():
    keep = jaxset.keep_feasible(triangle())
    others = Solid.from_polygon(ELL).complement(), Solid.union([triangle()]), keep.init(ONES)

    def function(y, region, others):
        return jaxset.project(y, region), others

    stored = jax.export.export(jax.jit(function))(ONES, triangle(), others).serialize()
    solution, returned = jax.export.deserialize(stored).call(ONES, triangle(), others)
    assert solution.ok and jax.tree.structure(returned) == jax.tree.structure(others)
    assert_allclose(solution.x, 0.5, atol=1e-6)


@pytest.mark.parametrize("mapped", [lambda f: f, jax.vmap])
def test_a_symbolic_shape_is_refused_with_advice(mapped):
    y = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), "float32")
    with pytest.raises(TypeError, match="symbolic shape.*concrete"):
        jax.export.export(jax.jit(mapped(lambda y: jaxset.project(y, triangle()).x)))(y)


@pytest.mark.parametrize("collective", [jax.lax.psum, jax.lax.all_gather])
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_a_collective_in_f_is_refused_with_advice(collective, how):
    def solve(c):
        return jaxset.minimize(
            lambda x: jax.jit(lambda a: collective(a, "i"))((x - c.sum()) ** 2).sum(), ONES
        ).x

    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    mapped = jax.shard_map(solve, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    with pytest.raises(TypeError, match="minimize solves each problem by itself"):
        jax.eval_shape(jax.vmap(solve, axis_name="i") if how == "vmap" else mapped, np.ones((2, 2)))


@contextlib.contextmanager
def setting(name, value):
    if not hasattr(jax.config, name):
        pytest.skip("this release of jax has no such setting")
    before = getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


def test_a_float64_that_was_asked_for_by_name_is_kept():
    with setting("jax_explicit_x64_dtypes", "allow"):
        y, project = jnp.full(2, 1 + 1e-10, "float64"), jaxset.project
        for call in (project, jax.jit(project)):
            solution = call(y, Polyhedron(G=[1, 0], h=1))
            assert solution.ok
            assert_allclose(np.asarray(solution.x) - 1, [0, 1e-10], atol=1e-15)
        slope = jax.grad(lambda y: project(y, Polyhedron(G=[1, 3], h=1)).x[0])(y)
        assert_allclose(slope, [0.9, -0.3], atol=1e-15)


def test_rules_are_told_apart_under_the_newer_custom_jvp():
    with setting("jax_custom_jvp3", True):
        test_a_changed_rule_is_traced_again_and_an_unchanged_one_is_not(scaled_forwards)


def test_a_stored_export_runs_in_a_process_that_has_compiled_nothing(tmp_path):
    def nearest(y):
        return jaxset.project(y, Polyhedron(A=np.ones(20, "f4"), b=1, lb=0))

    export = jax.export.export(jax.jit(nearest))(np.ones((9, 20), "f4"))
    assert "lapack" in export.mlir_module()
    (tmp_path / "export").write_bytes(export.serialize())
    program = """
import importlib, sys, jax.export, jaxset, numpy
importlib.reload(jaxset)
export = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read()))
assert abs(export.call(numpy.ones((9, 20), "f4")).x - 0.05).max() < 1e-6
"""
    subprocess.run([sys.executable, "-c", program, tmp_path / "export"], check=True)
