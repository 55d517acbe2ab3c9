"""The verbs on tensors, against closed forms, finite differences and qpth."""

import contextlib
import gc
import multiprocessing

import jax
import numpy as np
import pytest
import scipy.sparse

torch = pytest.importorskip("torch")

import jaxset  # noqa: E402
from jaxset._batch import notices  # noqa: E402
from jaxset._quadratic import pipeline  # noqa: E402
from jaxset._torch import crossing, devices  # noqa: E402
from jaxset.torch import Polyhedron, QPFunction, project, solve_lp, solve_qp  # noqa: E402
from problems import planted  # noqa: E402

close = torch.testing.assert_close
SIMPLEX = Polyhedron(A=[1, 1, 1], b=1, lb=0)
POINTS = [[0.9, 0.6, -1.0], [0.3, 0.2, 0.2]]
NEAREST = [[0.65, 0.35, 0.0], [0.4, 0.3, 0.3]]
SLOPES = [[0.5, -0.5, 0.0], [2 / 3, -1 / 3, -1 / 3]]  # of x[0]

pytestmark = [
    pytest.mark.bridge,
    pytest.mark.filterwarnings("ignore:.*(beta state|invariant checks|deprecated)"),
]


@pytest.fixture(autouse=True)
def _without_x64():
    with planted.enable_x64(False):
        yield


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def layer(P, q, G, h, A, b):
    return solve_qp(P, q, Polyhedron(G=G, h=h, A=A, b=b))


@pytest.fixture
def qp(rng):
    """Two problems around a known x, with two of four rows held. They share A."""
    x, G, A = rng.normal(size=(2, 5)), rng.normal(size=(2, 4, 5)), rng.normal(size=(1, 5))
    P, y = np.stack([planted.curvature(rng, 5)[0] for _ in x]), np.array([1.0, 2.0, 0.0, 0.0])
    q, h = -np.einsum("bij,bj->bi", P, x) - y @ G - A, np.einsum("bij,bj->bi", G, x) + (y == 0)
    return [tensor(a) for a in (P, q, G, h, A, x @ A.T)], torch.tensor(x)


def test_derivatives_of_both_modes_and_orders_search_once(qp, monkeypatch):
    def outputs(*data):
        solution = layer(*data)
        return solution.x, solution.value, solution.duals.ineq

    searches, search = [], pipeline.search
    monkeypatch.setattr(pipeline, "search", lambda job: searches.append(job) or search(job))
    close(layer(*qp[0]).x, qp[1], atol=1e-12, rtol=0)
    before = len(searches)
    assert torch.autograd.gradcheck(outputs, qp[0], check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(
        lambda *data: layer(*data).x, qp[0], check_fwd_over_rev=True, fast_mode=True
    )
    assert len(searches) == before and not jax.config.jax_enable_x64


def test_each_compilation_is_announced_and_the_cache_once(caplog, monkeypatch):
    monkeypatch.setattr(notices, "has_a_cache", lambda: False)
    notices._advise_once.cache_clear()
    y = tensor([[0.5, 2.0, -1.0, 0.0, 0.0]] * 3)
    for _ in range(2):
        project(y, Polyhedron(ub=1)).x.sum().backward()
    said = [r.message for r in caplog.records if (r.name, r.levelname) == ("jaxset", "WARNING")]
    assert ["compiling" in text for text in said] == [True, False, True]  # forward, and backward
    assert "JAX_COMPILATION_CACHE_DIR" in said[1]


def test_qpth_agrees(qp):
    qpth, results = pytest.importorskip("qpth.qp"), []
    for function in (QPFunction, qpth.QPFunction):
        x = function(verbose=False)(*qp[0])
        results.append([x, *torch.autograd.grad(x.sin().sum(), qp[0])])
    results[1][5] *= 2  # qpth averages the gradient of a shared tensor over the batch
    close(*results, atol=1e-6, rtol=1e-6)  # it adds 1e-8 to the multipliers and slacks


def test_strides_and_later_changes_do_not_matter(qp):
    wanted = torch.autograd.grad(layer(*qp[0]).x.sum(), qp[0])
    views = [torch.stack([a, 0 * a], -1)[..., 0] for a in qp[0]]
    views[2] = qp[0][2].mT.contiguous().mT
    x = layer(*views).x
    close(x, qp[1])
    total = x.sum()
    with torch.no_grad():
        for a in (x, *views):
            a.zero_()
    close(torch.autograd.grad(total, qp[0]), wanted)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_the_dtype_is_kept(dtype):
    y = tensor(POINTS, dtype)
    solution = project(y, SIMPLEX)
    solution.x[:, 0].sum().backward()
    error = dict(atol=4 * torch.finfo(dtype).eps, rtol=0)
    close((solution.x, y.grad), (tensor(NEAREST, dtype), tensor(SLOPES, dtype)), **error)
    assert solution.ok.all() and solution.active.lb.tolist() == [[0, 0, 1], [0, 0, 0]]


def test_a_failure_has_a_status_and_no_gradient():
    y, ub = tensor([2.0, 0.5]), tensor([[1.0, 1.0], [-1.0, 1.0], [np.nan, 1.0]])
    solution = project(y, Polyhedron(lb=0, ub=ub))
    assert solution.status.tolist() == [0, jaxset.Status.INFEASIBLE, jaxset.Status.INVALID_INPUT]
    close(solution.x_or(7), tensor([[1, 0.5], [7, 7], [7, 7]]))
    solution.x.square().sum().backward()
    close((y.grad, ub.grad), (tensor([0, 1]), tensor([[2, 0], [0, 0], [0, 0]])))
    with pytest.raises(RuntimeError, match="INFEASIBLE at index 1"):
        solution.raise_on_failure()


def test_the_transforms_of_torch_func():
    func, y = torch.func, tensor(POINTS)
    close(func.vmap(lambda y: project(y, SIMPLEX), 1)(y.T).x, tensor(NEAREST))
    close(func.vmap(func.grad(lambda y: project(y, SIMPLEX).x[0]))(y), tensor(SLOPES))
    clipped = func.vmap(lambda ub: project(y[0], Polyhedron(lb=0, ub=ub)).x)(tensor([0.5, 0.7]))
    close(clipped, tensor([[0.5, 0.5, 0], [0.7, 0.6, 0]]))

    def height(row):  # of the point nearest to the origin with row'x = 1
        return project(0 * row, Polyhedron(A=row, b=1)).x[0]

    wanted = func.hessian(lambda row: row[0] / (row @ row))(y[0])
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            close(outer(inner(height))(y[0]), wanted)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_torch_compile_takes_it_in_one_graph(backend):
    @torch.compile(fullgraph=True, backend=backend)
    def first(y, total, tol):
        region = Polyhedron(A=[1, 1, 1], b=total, lb=0)
        return project(y + 1, region, tol=tol).x_or(0.0)[:, 0].sum()

    for copies, tol in [(1, 1e-12), (2, 1e-11)]:
        y = tensor(POINTS * copies)
        value = first(y, tensor(1), tol)
        value.backward()
        close((value, y.grad), (tensor(1.05 * copies), tensor(SLOPES * copies)))


@pytest.mark.parametrize("layout", ["to_sparse_coo", "to_sparse_csr"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_sparse_tensors(layout, batch):
    dense = tensor(np.broadcast_to([[1.0, 2.0, 0.0], [0.0, 0.0, 1.0]], (*batch, 2, 3)))
    G = getattr(dense.detach(), layout)().requires_grad_()
    y = torch.ones(2, 3, dtype=torch.float64)
    x = torch.compile(project, backend="eager")(y, Polyhedron(G=G, h=[1, 2])).x
    close(x, tensor([[0.6, 0.2, 1.0]] * 2))
    x[:, 0].sum().backward()
    wanted = tensor([[-0.44, 0.12, 0], [0, 0, 0]]).expand_as(dense)
    close(G.grad.to_dense(), wanted * (1 if batch else 2))


def test_a_sparse_problem_past_the_dense_limit():
    n = 1500
    steps = scipy.sparse.diags([1.0, -1.0], [0, 1], (n - 1, n)).tocoo()
    G = torch.sparse_coo_tensor(np.array(steps.coords), steps.data, steps.shape)
    y = tensor(np.arange(n) + 2 * (np.arange(n) % 2 == 0))  # each pair is out of order
    for matrix in (G, steps):
        close(project(y, Polyhedron(G=matrix, h=0)).x, tensor(np.arange(n) // 2 * 2 + 1.5))


def test_options():
    y = tensor(POINTS)
    earlier = project(y, SIMPLEX)
    assert (
        earlier.stats.steps.any() and not project(y, SIMPLEX, warm_start=earlier).stats.steps.any()
    )
    short = project(y, SIMPLEX, method="greedy", max_steps=0)
    assert short.status.tolist() == [jaxset.Status.MAX_STEPS, 0]
    weights = tensor([1.0, 3.0])  # the row (1, 1) then means x[0] + 3 x[1] = 1
    x = project([0, 0], Polyhedron(A=tensor([1, 1]), b=1), inner=lambda u, v: (weights * u) @ v).x
    close((x, *torch.autograd.grad(x[0], weights)), (tensor([0.25] * 2), tensor([-1 / 16] * 2)))
    c, share = tensor([0.0, 1.0]), 2**-0.5  # where c'x - log(x[0] x[1]) / 2 is least
    x = solve_lp(c, Polyhedron(A=[1, 1], b=1, lb=0), smoothing=0.5).x
    slope = 2 / (share**-2 + (1 - share) ** -2)
    close((x, *torch.autograd.grad(x[0], c)), (tensor([1, 0]), tensor([-slope, slope])))
    close(SIMPLEX.violation(y), tensor([1.0, 0.3]))
    assert SIMPLEX.contains(earlier.x).all() and SIMPLEX.contains(y, 0.5).tolist() == [False, True]


def test_qpths_call_has_a_batch_axis_and_warns_of_a_failure():
    Q, p, none = torch.eye(2).half(), torch.tensor([-2, -0.5]).half(), torch.Tensor()
    close(QPFunction()(Q, p, Q, -p / 2, none, none), -p[None] / 2)
    with pytest.warns(RuntimeWarning, match="NONCONVEX"):
        assert QPFunction()(-Q, p, Q, -p / 2, none, none).isnan().all()


@pytest.mark.parametrize("rounding", ["autocast", "matmul", "compiled"])
def test_an_inner_product_is_not_rounded(rounding, request):
    M = tensor([[1.003, 0.501, 0], [0.501, 1.007, 0.3], [0, 0.3, 2.01]], torch.float32)
    y, seen = torch.tensor([2.0, -1.0, 3.0]), []

    def inner(u, v):
        seen.append((u @ M).dtype)
        return u @ M @ v

    def nearest(y):
        with torch.autocast("cpu", torch.bfloat16, enabled=rounding != "matmul"):
            product = (lambda u, v: u @ M @ v) if rounding == "compiled" else inner
            return project(y, Polyhedron(A=[1, 1, 1], b=1), inner=product).x

    if rounding == "matmul":  # only some processors then round, and none rounds float64
        torch.set_float32_matmul_precision("medium")
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    if rounding == "compiled":
        nearest = torch.compile(nearest, fullgraph=True, backend="aot_eager")
    x, row = nearest(y), M.double().sum(0)
    wanted = (y - (row @ y.double() - 1) / row.sum()).float()  # it moves along (1, 1, 1)
    slopes = [torch.autograd.grad(a[0], M)[0] for a in (x, wanted)]
    close((x, slopes[0] + slopes[0].T), (wanted, slopes[1] + slopes[1].T))
    assert set(seen) <= {torch.float64}


def test_an_option_is_copied_and_keeps_its_digits():
    """x minimises (x - 1)^2 / 2 - mu log(-x), so its slope is 1 / (1 + mu / x^2)."""
    wanted = 1 / (1 + 0.1 / (0.5 - 0.35**0.5) ** 2)
    for smoothing in (0.1, torch.tensor(0.1, dtype=torch.float64)):
        y = tensor([1.0])
        x = project(y, Polyhedron(ub=0), smoothing=smoothing, max_steps=torch.tensor(2**40)).x
        smoothing *= 0.5
        close(torch.autograd.grad(x[0], y)[0], tensor([wanted]), atol=0, rtol=1e-11)


def test_old_programs_are_freed_once_no_graph_needs_them():
    x = tensor([3.0])
    square = crossing.call_whole(lambda x: x * x, x)[0]
    key = crossing._key_of(square.grad_fn.program)
    for _ in range(2 * crossing.MOST_KEPT):
        crossing._plain(lambda: None, jax.tree.structure(0))
    close(torch.autograd.grad(square.sum(), x)[0], 2 * x)
    del square
    gc.collect()
    assert key not in crossing._BY_KEY


def test_no_batch_size_compiles_again(rng, compilations):
    """With a shared row, whose gradient is a sum over the chunks."""
    g, before = tensor([1.0, 2.0]), None
    for batch in (9000,), (1,), (77,), (3, 5):
        y = tensor(rng.normal(size=(*batch, 2)))
        found = project(y, Polyhedron(G=g, h=1)).x
        wanted = y - (y @ g - 1).relu()[..., None] * g / (g @ g)
        close(*((x, *torch.autograd.grad(x[..., 0].sum(), (y, g))) for x in (found, wanted)))
        before = before or compilations()
        assert compilations() == before


def test_a_batch_of_one_with_its_own_matrices():
    Q, ones = torch.eye(2)[None], torch.ones(1, 2)
    close(QPFunction()(Q, ones, Q, ones, None, None), -ones)


def test_what_crosses_is_flat_and_aligned_and_on_the_current_device(monkeypatch):
    """A GPU refuses anything else. The cotangents from `stack` are views into one buffer."""
    crossed, current, cross = set(), [], jax.dlpack.from_dlpack

    @contextlib.contextmanager
    def device_of(tensor):
        current.append(tensor.device)
        yield
        current.pop()

    def watched(a):
        crossed.add((a.data_ptr() % 16, a.stride(), current == [a.device]))
        return cross(a)

    monkeypatch.setattr(torch.cuda, "device_of", device_of)
    monkeypatch.setattr(jax.dlpack, "from_dlpack", watched)
    y = tensor(POINTS, torch.float32)
    (torch.stack([project(y + k, SIMPLEX).x for k in (0, 1)]) * 1)[..., 0].sum().backward()
    close(y.grad, 2 * tensor(SLOPES, torch.float32))
    assert crossed == {(0, (1,), True)}


def test_the_operator_stays_out_of_cuda_graphs():
    assert torch.Tag.cudagraph_unsafe in torch.ops.jaxset.run.default.tags


def test_a_device_that_jax_lacks_is_solved_on_the_cpu_with_one_warning():
    pytest.importorskip("torch._lazy.ts_backend").init()  # a second device, with no hardware
    y = tensor(POINTS, torch.float32)
    with pytest.warns(RuntimeWarning, match="solving on the CPU") as said:
        solution = project(y.to("lazy"), SIMPLEX)
        solution.x.cpu()[:, 0].sum().backward()
    assert len(said) == 1 and solution.x.device.type == solution.status.device.type == "lazy"
    close((solution.x.cpu(), y.grad), (torch.tensor(NEAREST), torch.tensor(SLOPES)))


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="it needs a JAX without CUDA")
def test_a_jax_without_cuda_says_what_to_install():
    with pytest.warns(RuntimeWarning, match=r"pip install .jax\[cuda"):
        assert not devices._is_shared.__wrapped__("cuda")


def test_a_model_learns_a_constraint():
    torch.manual_seed(0)
    features = torch.randn(64, 3)
    targets = project(features.flip(-1), Polyhedron(A=[1, 1, 1], b=1, lb=0, ub=0.6)).x
    linear, cap = torch.nn.Linear(3, 3), torch.nn.Parameter(torch.tensor(0.9))
    region, losses = Polyhedron(A=[1, 1, 1], b=1, lb=0, ub=cap), []
    optimiser = torch.optim.Adam([*linear.parameters(), cap], 0.03)
    for _ in range(300):
        optimiser.zero_grad()
        losses.append((project(linear(features), region).x - targets).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 1000 and abs(cap - 0.6) < 0.01


def test_bad_arguments_say_what_is_wrong():
    y = tensor(POINTS)
    for error, message, arguments, options in [
        (ValueError, "needs shape", (y, Polyhedron(G=torch.ones(2, 2), h=1)), {}),
        (ValueError, "h is missing", (y, Polyhedron(G=y)), {}),
        (ValueError, "tol must be", (y,), dict(tol=-1)),
        (TypeError, "jaxset.torch.Polyhedron", (y, jaxset.Polyhedron(lb=0)), {}),
        (TypeError, "real numbers", (y * 1j,), {}),
        (TypeError, "torch.stack", (list(y),), {}),
        (TypeError, "earlier Solution", (y,), dict(warm_start=y)),
    ]:
        with pytest.raises(error, match=message):
            project(*arguments, **options)
    assert project(y[:0], SIMPLEX).x.shape == (0, 3)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_told_to_spawn():
    y = tensor(POINTS).detach()
    project(y, SIMPLEX)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        with pytest.raises(RuntimeError, match="spawn"):
            pool.apply_async(project, ([1.0, 2.0],)).get(60)


def test_a_solution_is_indexed_and_printed_and_names_a_conflict():
    solution = project(torch.ones(3, 2), Polyhedron(G=[1, 1], h=[[1], [-1], [4]], lb=0))
    close(solution[::2].x, torch.tensor([[0.5, 0.5], [1, 1]]))
    assert "2 OPTIMAL, 1 INFEASIBLE" in repr(solution)
    with pytest.raises(RuntimeError, match=r"at index 1: G\[0\]; lb"):
        solution.raise_on_failure()
