"""Each kind of call, with its data on the device, its judge and its peers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxset
from bench.device import judges, peers
from bench.forms import is_own
from problems import planted, shapes


class Size(NamedTuple):
    distinct: int
    copies: int

    def tiled(self, a: np.ndarray) -> np.ndarray:
        return np.concatenate([a] * self.copies)


class Trial(NamedTuple):
    call: Callable[[], Any]  # it waits for its result, and the first call compiles
    judge: Callable[[Any], judges.Verdict]
    rivals: dict[str, peers.Ways] = {}


def _drawn(draw: Callable, size: Size, dtype: str) -> tuple[dict, dict]:
    """The distinct problems, and the whole batch."""
    problem = planted.cast(draw(np.random.default_rng(0), size.distinct), dtype)
    own = [key for key, a in problem.items() if isinstance(a, np.ndarray) and is_own(key, a)]
    return problem, problem | {key: size.tiled(problem[key]) for key in own}


def _judge_of_a_solution(problem: dict, dtype: str, solution: jaxset.Solution) -> judges.Verdict:
    """The first copy's multipliers and certificates are judged too."""
    first = jax.tree.map(lambda a: np.asarray(a[: len(problem["q"])]), solution)
    is_empty: Any = False
    if peers.is_sparse(problem):  # it is strongly convex, so the conditions vouch for this x
        from problems.sparse_workloads import optimality

        errors_of = functools.partial(judges.distances, np.float64(first.x_or(np.nan)))
        residuals = optimality(problem, first)
        is_unproven = ~(residuals <= (2e-5 if dtype == "float32" else 1e-11))
    elif planted.is_an_lp(problem):
        errors_of = judges.linear_errors(problem)
        residuals, is_unproven = 0, planted.unjustified(problem, first)
    else:
        wanted = np.array([one.x for one in judges.minimisers(problem)])
        errors_of, is_empty = functools.partial(judges.distances, wanted), np.isnan(wanted[:, 0])
        residuals, is_unproven = 0, planted.unjustified(problem, first)
    errors = np.maximum(errors_of(solution.x), residuals)
    errors[0, is_unproven] = np.inf
    return judges.verdict(solution.status, errors, errors_of, dtype, is_empty)


def jitted(draw: Callable, size: Size, dtype: str, **options: str) -> Trial:
    problem, whole = _drawn(draw, size, dtype)
    call = peers.on_device(jax.jit(planted.solver_for(problem, **options)), whole)
    return Trial(call, functools.partial(_judge_of_a_solution, problem, dtype), peers.of(whole))


def eager(draw: Callable, size: Size, dtype: str) -> Trial:
    problem, whole = _drawn(draw, size, dtype)
    call = peers.on_device(planted.solver_for(problem), whole)
    return Trial(call, functools.partial(_judge_of_a_solution, problem, dtype))


def _weights(problem: dict) -> np.ndarray:
    """The loss is their product with x."""
    return np.random.default_rng(1).normal(size=problem["q"].shape[-1]).astype(problem["q"].dtype)


def _judge_of_a_gradient(problem: dict, dtype: str, result: Any) -> judges.Verdict:
    (slopes, (x, status)), known = result, judges.minimisers(problem)
    errors_of = functools.partial(judges.distances, np.array([one.x for one in known]))
    errors = np.maximum(errors_of(x), judges.slope_errors(known, _weights(problem), slopes, dtype))
    return judges.verdict(status, errors, errors_of, dtype)


def gradient(draw: Callable, size: Size, dtype: str) -> Trial:
    problem, whole = _drawn(draw, size, dtype)
    solve, weights = planted.solver_for(problem), _weights(problem)

    def loss(q: jax.Array, rest: dict) -> tuple:
        solution = solve(rest | dict(q=q))
        return (solution.x * weights).sum(), (solution.x, solution.status)

    call = peers.on_device(jax.jit(jax.grad(loss, has_aux=True)), whole["q"], whole)
    judge = functools.partial(_judge_of_a_gradient, problem, dtype)
    return Trial(call, judge, peers.of_a_gradient(whole, weights))


def in_pytorch(draw: Callable, size: Size, dtype: str) -> Trial:
    """The same gradient. Its results are brought to the host, and so are its peer's."""
    import torch

    from jaxset.torch import Polyhedron, solve_qp

    problem, whole = _drawn(draw, size, dtype)
    device = "cuda" if jax.default_backend() == "gpu" else "cpu"
    weights = torch.tensor(_weights(problem), device=device)
    data = {key: torch.tensor(a, device=device) for key, a in whole.items()}
    P, q = data.pop("P"), data.pop("q").requires_grad_()

    def call() -> tuple:
        solution = solve_qp(P, q, Polyhedron(**data))
        (slopes,) = torch.autograd.grad((solution.x * weights).sum(), q)
        return slopes.cpu().numpy(), (solution.x.detach().cpu().numpy(), solution.status.tolist())

    judge = functools.partial(_judge_of_a_gradient, problem, dtype)
    return Trial(call, judge, peers.in_pytorch(whole, weights))


def capped_softmax(size: Size, dtype: str, n: int = 16, cap: float = 0.2) -> Trial:
    """`minimize` of an entropy less the scores, over shares with a cap."""
    scores = np.random.default_rng(0).normal(size=(size.distinct, n)).astype(dtype)
    shares = jaxset.Polyhedron(A=np.ones(n, dtype), b=1, lb=0, ub=cap)

    def solve(scores: jax.Array) -> jaxset.Solution:
        start = jnp.full_like(scores, 1 / n)
        return jaxset.minimize(lambda x: (x * (jnp.log(x) - scores)).sum(), start, shares)

    def judge(solution: jaxset.Solution) -> judges.Verdict:
        errors_of = functools.partial(judges.distances, judges.capped_softmax(scores, cap))
        return judges.verdict(solution.status, errors_of(solution.x), errors_of, dtype)

    return Trial(peers.on_device(jax.jit(jax.vmap(solve)), size.tiled(scores)), judge)


def mesh(size: Size, dtype: str) -> Trial:
    """A projection onto a ring of unit cubes, which has about 1,000 triangles."""
    cells = np.indices((14, 14, 4)).reshape(3, -1).T - [7, 7, 2]
    middles = cells + 0.5
    cubes = cells[np.hypot(np.hypot(*middles.T[:2]) - 5, middles[:, 2]) < 1.8].astype(float)
    vertices, faces = shapes.mesh_of(cubes)
    solid = jaxset.Solid.from_mesh(vertices.astype(dtype), faces)
    y = np.random.default_rng(0).uniform(-1, 1, (size.distinct, 3)) * [10, 10, 4]
    y = y.astype(dtype)

    def errors_of(found: Any) -> np.ndarray:
        """Nearest points may tie. One is right if it is in the solid, and at the least distance."""
        x = judges.by_copy(found, y)
        distinct, copies = np.unique(x.reshape(-1, 3), axis=0, return_inverse=True)
        outside = shapes.distance(cubes, distinct)[copies].reshape(x.shape[:2])
        excess = np.linalg.norm(x - y, axis=-1) - shapes.distance(cubes, y)
        return np.maximum(outside, np.abs(excess))

    def judge(solution: jaxset.Solution) -> judges.Verdict:
        return judges.verdict(solution.status, errors_of(solution.x), errors_of, dtype)

    return Trial(peers.on_device(jax.jit(jaxset.project), size.tiled(y), solid), judge)
