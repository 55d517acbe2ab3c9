"""Time the PyTorch and CVXPY layers, with their gradients. Times are microseconds a problem.

It needs the extras `torch` and `cvxpy`, with qpth and cvxpylayers.
"""

import argparse
import functools
from collections.abc import Callable

import jax
import numpy as np
import qpth.qp
import torch
from cvxpylayers.torch import CvxpyLayer as Theirs

import jaxset.cvxpy
import jaxset.torch
from bench import manual
from bench.timing import best_times, compile_timed, table
from problems import cvxpy_models, planted, workloads


def _with_gradients(function, arrays: list):
    """A call that gives x, after the backward pass to all of these."""
    tensors = [torch.tensor(a, requires_grad=True) for a in arrays]

    def call() -> np.ndarray:
        x = function(*tensors)
        torch.autograd.grad(x.square().sum(), tensors)
        return x.detach().numpy()

    return call


def _in_jax(function, arrays: list):
    def loss(arrays: list):
        x = function(*arrays)
        return (x**2).sum(), x

    call = compile_timed(jax.grad(loss, has_aux=True), arrays)[0]
    return lambda: call()[1]


def against_qpth(name: str) -> dict:
    problem = workloads.ALL[name](np.random.default_rng(0))
    batch, n = problem["q"].shape

    def named(arrays: tuple) -> dict:
        return dict(zip(problem, arrays, strict=True))

    def ours(*arrays):
        data = named(arrays)
        P, q = data.pop("P"), data.pop("q")
        return jaxset.torch.solve_qp(P, q, jaxset.torch.Polyhedron(**data)).x

    def theirs(*arrays):  # it has no bounds but rows
        data, eye = named(arrays), torch.eye(n, dtype=torch.float64)
        rows = [(data["G"], data["h"])] if "G" in data else []
        rows += [(s * eye, s * data[k]) for k, s in dict(lb=-1, ub=1).items() if k in data]
        G, h = torch.cat([G for G, _ in rows], -2), [h.expand(batch, -1) for _, h in rows]
        A, b = (data.get(key, torch.Tensor()) for key in "Ab")
        layer = qpth.qp.QPFunction(eps=1e-8, verbose=-1, check_Q_spd=False)
        return layer(data["P"], data["q"], G, torch.cat(h, -1), A, b)

    arrays = list(problem.values())
    calls = dict(
        JAX=_in_jax(lambda *arrays: planted.solve(named(arrays)).x, arrays),
        PyTorch=_with_gradients(ours, arrays),
        qpth=_with_gradients(theirs, arrays),
    )
    xs = {key: call() for key, call in calls.items()}
    times = {key: 1e6 * t / batch for key, t in best_times(calls, 7).items()}
    is_right = np.abs(xs["PyTorch"] - xs["JAX"]).max() <= 1e-10
    return {
        "workload": name,
        **times,
        "over JAX's time": times["PyTorch"] / times["JAX"],
        "speed over qpth": times["qpth"] / times["PyTorch"] if is_right else "WRONG",
        "qpth's error": f"{np.abs(xs['qpth'] - xs['JAX']).max():.0e}",
    }


def by_hand(model) -> Callable:
    """The same layer in jaxset's own terms, with the constants of a model made from seed 0."""
    rng = np.random.default_rng(0)
    if model is cvxpy_models.lasso:
        A = rng.normal(size=(30, 20))
        rows = functools.partial(jaxset.Polyhedron, G=np.eye(20), h=0, h_lower=0)
        return lambda b, weight: jaxset.solve_qp(A.T @ A, -b @ A, rows(penalty=weight))
    if model is cvxpy_models.portfolio:
        factors = rng.normal(size=(30, 5))
        P = 2 * (factors @ factors.T / 5 + np.eye(30))
        limits = dict(A=np.ones(30), b=1, lb=0, ub=0.2, G=np.eye(30), penalty=0.1)
        rows = functools.partial(jaxset.Polyhedron, **limits)
        return lambda returns, held: jaxset.solve_qp(P, -returns, rows(h=held, h_lower=held))
    sums = dict(A=np.repeat(np.eye(5), 7, 1), G=np.tile(np.eye(7), 5))
    shares = jaxset.Polyhedron(b=1, h=0.95, h_lower=0.35, lb=0, **sums)
    return lambda Y: jaxset.project(Y.reshape(len(Y), -1), shares)


def against_hand(model, batch: int = 64) -> dict:
    *posed, values = model(np.random.default_rng(0), batch)
    layer, plain = jaxset.cvxpy.CvxpyLayer(*posed), by_hand(model)
    layers = {
        "layer": lambda *a: layer(*a)[0].reshape(batch, -1),
        "by hand": lambda *a: plain(*a).x,
    }
    calls = {key: _in_jax(function, values) for key, function in layers.items()}
    is_right = np.abs(calls["layer"]() - calls["by hand"]()).max() <= 1e-10
    times = {key: 1e6 * t / batch for key, t in best_times(calls).items()}
    ratio = times["layer"] / times["by hand"] if is_right else "WRONG"
    return {"model": model.__name__} | times | {"over that": ratio}


def in_small_batches(model) -> dict:
    """PyTorch's time over cvxpylayers', and what a new batch size waits for, over the first."""
    posed = model(np.random.default_rng(0), 1)[:-1]
    layers = jaxset.torch.CvxpyLayer(*posed), Theirs(*posed, solver="MOREAU")
    ratios, waits = {}, []
    for batch in (1, 2, 4, 8):
        values = model(np.random.default_rng(0), batch)[-1]
        ours, theirs = (_with_gradients(functools.partial(_first, a), values) for a in layers)
        waits += best_times(dict(ours=ours), 1).values()
        mine, other = best_times(dict(ours=ours, theirs=theirs), 30).values()
        ratios[f"batch {batch}"] = mine / other
    first = {"first call, s": waits[0], "another size, over that": max(waits[1:]) / waits[0]}
    return {"model": model.__name__} | ratios | first


def _first(layer, *values):
    return layer(*values)[0]


def against_cvxpylayers(model, batch: int = 64) -> dict:
    # cvxpylayers refuses parameters in both a term's weights and its argument.
    options = dict(fixed_returns=True) if model is cvxpy_models.log_growth else {}
    *posed, values = model(np.random.default_rng(0), batch, **options)
    wanted = [cvxpy_models.by_clarabel(*posed, values, i)[0][0] for i in range(batch)]

    layers = dict(JAX=jaxset.cvxpy.CvxpyLayer(*posed), PyTorch=jaxset.torch.CvxpyLayer(*posed))
    layers |= {solver: Theirs(*posed, solver=solver.upper()) for solver in ("moreau", "diffcp")}
    calls = {
        key: (_in_jax if key == "JAX" else _with_gradients)(
            functools.partial(_first, layer), values
        )
        for key, layer in layers.items()
    }
    errors = {key: np.abs(call() - np.array(wanted)).max() for key, call in calls.items()}
    times = {key: 1e6 * t / batch for key, t in best_times(calls, 3).items()}
    leads = {f"JAX over {key}": times[key] / times["JAX"] for key in ("moreau", "diffcp")}
    if max(errors["JAX"], errors["PyTorch"]) > 1e-4:  # Clarabel is good to about 1e-5 on cones
        leads = dict.fromkeys(leads, "WRONG")
    accuracy = ", ".join(f"{error:.0e}" for error in errors.values())
    return {"model": model.__name__} | times | leads | {"errors": accuracy}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.bridges", description=__doc__)
    parser.add_argument("--manual", action="store_true", help="rewrite the manual's tables")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    plain = cvxpy_models.lasso, cvxpy_models.portfolio, cvxpy_models.matrix_variable
    races = {
        "small-batches": (in_small_batches, cvxpy_models.MODELS[:4]),
        "cvxpy-by-hand": (against_hand, plain),
        "cvxpy": (against_cvxpylayers, cvxpy_models.MODELS + cvxpy_models.SMOOTH_MODELS),
        "qpth": (against_qpth, ("dense_layer", "few_shot_svm")),
    }
    for name, (race, cases) in races.items():
        rows = []
        for case in cases:
            jax.clear_caches()  # a process has room for only some dozens of compiled solvers
            rows.append(race(case))
        print(table(rows), end="\n\n", flush=True)
        if options.manual:
            manual.write(name, rows)


if __name__ == "__main__":
    main()
