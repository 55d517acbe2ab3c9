"""Large problems with structure, as dicts like those of `workloads.py`.

P, G and A are `jaxset.Sparse`. A problem without P is the projection of -q.
"""

import numpy as np
import scipy.linalg
import scipy.spatial
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from jaxset import Sparse


def as_scipy(matrix, index=0):
    """One matrix of a `Sparse`, in float64."""
    values = np.asarray(matrix.values, float)
    values = values[index] if values.ndim > 1 else values
    return sparse.csr_array((values, (matrix.rows, matrix.columns)), matrix.shape)


def one_of(problem, index):
    """One problem of a batch in float64, with SciPy matrices and a P."""
    identity = dict(P=sparse.eye_array(problem["q"].shape[-1], format="csr"))
    return identity | {
        key: as_scipy(a, index)
        if key in "PGA"
        else np.asarray(a[index] if a.ndim > 1 else a, float)
        for key, a in problem.items()
    }


def objective(one, x):
    """Of one problem, with any penalties."""
    value = x @ (one["P"] @ x / 2 + one["q"])
    if "penalty" in one:
        height = one["G"] @ x
        beyond = np.maximum(height - one.get("h", np.inf), one.get("h_lower", -np.inf) - height)
        value += (one["penalty"] * np.maximum(beyond, 0))[one["penalty"] < np.inf].sum()
    return value


@np.errstate(invalid="ignore")
def optimality(problem, solution):
    """For each problem of a batch, the worst error in the optimality conditions, by SciPy.

    Each sum is measured against its own terms. A row also has a small share of x's size, as in
    `planted.unjustified`.
    """
    errors, xs = [], np.asarray(solution.x, float)
    for i, (x, *duals) in enumerate(zip(xs, *map(np.float64, solution.duals), strict=True)):
        one, (ineq, eq, lb, ub) = one_of(problem, i), duals
        at_bounds = (ub if len(ub) else 0 * x) - (lb if len(lb) else 0)
        blocks = [(sparse.eye_array(len(x)).tocsr(), at_bounds, "lb", "ub", np.inf)]
        blocks += [(one["A"], eq, "b", "b", np.inf)] if "A" in one else []
        blocks += (
            [(one["G"], ineq, "h_lower", "h", one.get("penalty", np.inf))] if "G" in one else []
        )
        balance, terms = one["P"] @ x + one["q"], abs(one["P"]) @ abs(x) + abs(one["q"])
        worst = [0 if (np.r_[lb, ub] >= 0).all() else np.inf]
        for C, y, low, high, cap in blocks:
            balance, terms = balance + C.T @ y, terms + abs(C).T @ abs(y)
            norm = np.sqrt(C.multiply(C).sum(1))
            own = abs(C) @ abs(x) + norm * (abs(x).max() + 1e-3) / 32 + (norm == 0)
            for sign, end in (1, one.get(high, np.inf)), (-1, one.get(low, -np.inf)):
                excess = sign * (C @ x - end) / (own + np.where(np.isfinite(end), abs(end), 0))
                worst += [np.where(sign * y == cap, 0, excess), np.where(sign * y > 0, -excess, 0)]
            worst += [np.where(abs(y) <= cap, 0, np.inf)]
        worst += [np.where(balance == 0, 0, abs(balance) / terms)]
        errors.append(np.max([np.max(a) for a in worst]))
    return np.array(errors)


def _diagonal(entries):
    at = np.arange(len(entries))
    return Sparse.from_entries(entries, at, at, (len(at), len(at)))


def _springs(masses):
    """Half a second of a row of masses: the next state from the inputs, and from this state."""
    coupling = scipy.linalg.toeplitz(np.r_[-2.0, 1, np.zeros(masses - 2)])
    pushes = np.kron(np.eye(masses // 2), [[1.0], [-1.0]])
    rates = np.zeros((2 * masses + masses // 2,) * 2)
    rates[:masses, masses : 2 * masses] = np.eye(masses)
    rates[masses : 2 * masses] = np.c_[coupling, np.zeros_like(coupling), pushes]
    return np.split(scipy.linalg.expm(rates / 2)[: 2 * masses], [2 * masses], axis=1)


def long_control(rng, batch=128, masses=6, horizon=100, drift=0.0):
    """MPC from many first states. Each step's variables are its inputs and the state after it."""
    A, B = _springs(masses)
    (states, inputs), own = B.shape, batch if drift else 1
    A, B = (M * (1 + drift * rng.standard_normal((own, horizon, *M.shape))) for M in (A, B))
    gains = np.concatenate([-A, -B, np.ones((own, horizon, states, 1))], -1)
    step, row, place = np.indices(gains.shape[1:])
    columns = step * (states + inputs) - states + place + row * (place == states + inputs)
    kept, n = columns >= 0, horizon * (states + inputs)
    values = gains[:, kept] if drift else gains[0, kept]
    rows = (step * states + row)[kept]
    dynamics = Sparse.from_entries(values, rows, columns[kept], (horizon * states, n))
    first = (A[:, 0] @ rng.uniform(-1, 1, (batch, states, 1)))[..., 0]
    b = np.pad(first, ((0, 0), (0, (horizon - 1) * states)))
    limits = np.tile(np.repeat([0.5, 4, np.inf], [inputs, masses, masses]), horizon)
    costs = dict(P=_diagonal(np.ones(n)), q=np.zeros((batch, n)))
    return costs | dict(A=dynamics, b=b, lb=-limits, ub=limits)


def control_each(rng, batch=128, masses=6, horizon=40):
    """With other dynamics at each step of each problem."""
    return long_control(rng, batch, masses, horizon, drift=0.02)


def _differences(pairs, nodes):
    """A row for each pair, with 1 at its first node and -1 at its second."""
    identity = sparse.eye_array(nodes, format="csr")
    return identity[pairs[:, 0]] - identity[pairs[:, 1]]


def _neighbours(side):
    nodes = np.arange(side**2).reshape(side, side)
    across, down = (nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])
    return np.concatenate([np.stack(pair, -1).reshape(-1, 2) for pair in (across, down)])


def shortest_path(rng, batch=128, side=24, curvature=0.0):
    """A unit of flow between a grid's corners, on arcs in both directions."""
    arcs = np.r_[_neighbours(side), _neighbours(side)[:, ::-1]]
    supply, n = np.r_[1.0, np.zeros(side**2 - 2), -1], len(arcs)
    costs = dict(P=_diagonal(np.full(n, curvature)), q=rng.uniform(0.1, 2, (batch, n)))
    return costs | dict(A=Sparse(_differences(arcs, side**2).T), b=supply, lb=np.zeros(n))


def soft_path(rng, batch=128, side=24):
    return shortest_path(rng, batch, side, curvature=1.0)


def transport(rng, batch=64, side=64):
    """Between two clouds of points, with a quadratic regulariser."""
    sources, targets = rng.standard_normal((2, batch, side, 3))
    distances = np.square(sources[:, :, None] - targets[:, None]).sum(-1)
    cells = np.arange(side**2)
    places = np.r_[cells // side, side + cells % side], np.r_[cells, cells]
    A = Sparse.from_entries(np.ones(2 * side**2), *places, (2 * side, side**2))
    return dict(q=distances.reshape(batch, -1), A=A, b=np.ones(2 * side), lb=np.zeros(side**2))


def factor_portfolio(rng, batch=64, assets=2000, factors=20):
    """The last variables are the exposures to the factors."""
    loadings = rng.standard_normal((assets, factors)) * 0.1
    risks = 4 * np.r_[rng.uniform(0.01, 0.09, assets), np.ones(factors)]
    A = np.r_[np.c_[loadings.T, -np.eye(factors)], [np.arange(len(risks)) < assets]]
    q = np.c_[-rng.normal(0.05, 0.03, (batch, assets)), np.zeros((batch, factors))]
    lb, ub = (np.repeat(a, [assets, factors]) for a in ([0, -np.inf], [10 / assets, np.inf]))
    return dict(P=_diagonal(risks), q=q, A=Sparse(A), b=np.eye(factors + 1)[-1], lb=lb, ub=ub)


def denoising(rng, batch=64, side=40):
    """Total variation on a noisy image of 16 squares, as soft rows."""
    square = np.arange(side) * 4 // side
    clean = rng.uniform(size=(batch, 4, 4))[:, square[:, None], square].reshape(batch, -1)
    G = _differences(_neighbours(side), side**2)
    ends = dict(h=np.zeros(G.shape[0]), h_lower=np.zeros(G.shape[0]))
    noisy = clean + 0.1 * rng.standard_normal(clean.shape)
    return dict(q=-noisy, G=Sparse(G), **ends, penalty=np.full(G.shape[0], 0.1))


def smooth_path(rng, batch=128, n=2000):
    """A noisy wave, brought within limits on its height, slope and bend."""
    stencils = [-1.0, 1], [1.0, -2, 1]
    blocks = [sparse.diags(a, range(len(a)), (n + 1 - len(a), n)) for a in stencils]
    wave = 1.2 * np.sin(np.arange(n) * rng.uniform(0.02, 0.1, (batch, 1)))
    y, h = wave + 0.05 * rng.standard_normal((batch, n)), np.repeat([0.1, 0.03], [n - 1, n - 2])
    G = Sparse(sparse.vstack(blocks))
    return dict(q=-y, G=G, h=h, h_lower=-h, lb=-np.ones(n), ub=np.ones(n))


def power_flow(rng, batch=128, buses=1000):
    """DC optimal power flow on a random planar network. The plants' outputs precede the angles."""
    sites = rng.uniform(size=(buses, 2))
    triangles = np.sort(scipy.spatial.Delaunay(sites).simplices)
    lines = np.unique(triangles[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2), axis=0)
    lengths = np.linalg.norm(np.subtract(*sites[lines.T]), axis=1)
    backbone = csgraph.minimum_spanning_tree(sparse.csr_array((lengths, lines.T), (buses, buses)))
    built = (backbone[*lines.T] > 0) | (rng.uniform(size=len(lines)) < 0.25)
    steps = _differences(lines[built], buses)
    flows = sparse.diags_array(np.clip(0.3 / lengths[built], 1, 100)) @ steps
    outflow, feeds = sparse.csc_array(steps.T @ flows), sparse.eye_array(buses).tocsc()[:, ::5]
    demand, plants = rng.uniform(0.2, 1, buses), feeds.shape[1]
    surplus = feeds.sum(1) * demand.sum() / plants - demand
    h = 1 + 1.3 * np.abs(flows[:, 1:] @ spsolve(outflow[1:, 1:], surplus[1:]))
    P = _diagonal(np.r_[rng.uniform(0.5, 4, plants), np.zeros(buses)])
    q = np.tile(np.r_[rng.uniform(10, 40, plants), np.zeros(buses)], (batch, 1))
    G = Sparse(sparse.hstack([sparse.csr_array((len(h), plants)), flows]))
    A, b = Sparse(sparse.hstack([feeds, -outflow])), demand * rng.uniform(0.9, 1.1, (batch, buses))
    lb, ub = (np.repeat(a, [plants, 1, buses - 1]) for a in ([0, 0, -np.inf], [8, 0, np.inf]))
    return dict(P=P, q=q, A=A, b=b, G=G, h=h, h_lower=-h, lb=lb, ub=ub)


_FLOWS = shortest_path, soft_path, transport
_ALL = long_control, control_each, *_FLOWS, factor_portfolio, denoising, smooth_path, power_flow
ALL = {make.__name__: make for make in _ALL}
