"""The verbs on tensors, with their regions and solutions. `torch.compile` reads this code."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree

import jaxset
from jaxset._problem.arguments import FIELDS, read_point
from jaxset._problem.options import Options
from jaxset._problem.outcome import Job
from jaxset._quadratic import pipeline, route
from jaxset._regions.polyhedron import blocks_of
from jaxset._regions.sparse import read_matrix
from jaxset._torch import tensors
from jaxset._torch.crossing import call_whole, one_step
from jaxset._torch.inner import matrix_of
from jaxset._torch.tensors import Kind, fields_of, solution_of


class Solution(jaxset.Solution):
    """A `jaxset.Solution` whose fields are tensors."""

    x: Any
    status: Any

    def __getitem__(self, index: Any) -> "Solution":
        """Some problems of the batch, indexed as its `status` would be."""
        places = torch.arange(self.status.numel(), device=self.status.device)
        places = places.reshape(self.status.shape)[index]
        rank = self.status.ndim
        flat = (a.reshape(self.status.numel(), *a.shape[rank:]) for a in fields_of(self))
        return solution_of(Solution, [a[places] for a in flat])

    def _known_status(self) -> np.ndarray:
        return _array(self.status)

    def x_or(self, fallback: Any) -> Tensor:
        """`x` where `ok`, and `fallback` elsewhere. It keeps a failure's NaN out of a model."""
        other = torch.as_tensor(fallback, dtype=self.x.dtype, device=self.x.device)
        return torch.where(self.ok[..., None], self.x, other.broadcast_to(self.x.shape))

    def raise_on_failure(self) -> "Solution":
        """Return this solution, or raise `RuntimeError` saying which problems failed and why."""
        if self._known_status().any():
            in_numpy(self).raise_on_failure()
        return self


def _array(tensor: Tensor) -> np.ndarray:
    """It can read a tensor under a transform, too."""
    tensor = torch.func.debug_unwrap(tensor)
    return np.reshape(tensor.tolist(), tensor.shape)


def in_numpy(solution: Solution) -> jaxset.Solution:
    return solution_of(jaxset.Solution, list(map(_array, fields_of(solution))))


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Polyhedron:
    """A `jaxset.Polyhedron` of tensors. `G` and `A` may be sparse tensors.

    It keeps the tensors themselves, so each solve reads the values that they then have, and checks
    their shapes.
    """

    G: Any = None
    h: Any = None
    A: Any = None
    b: Any = None
    lb: Any = None
    ub: Any = None
    penalty: Any = None
    h_lower: Any = None

    def violation(self, x: Any) -> Tensor:
        """The largest excess of `x` over the hard constraints: one number per problem, 0 inside."""
        return _measure({"x": x, **_given(self)})[0]

    def contains(self, x: Any, tol: Any = None) -> Tensor:
        """Whether `x` satisfies the hard constraints, to rounding or to an absolute `tol`."""
        violation, inside = _measure({"x": x, **_given(self)})
        return inside if tol is None else violation <= tol


def _given(region: Polyhedron | None) -> dict[str, Any]:
    if region is not None and not isinstance(region, Polyhedron):
        raise TypeError(
            "region must be a jaxset.torch.Polyhedron or None, but got "
            f"{type(region).__module__}.{type(region).__name__}."
        )
    fields = {name: getattr(region, name, None) for name in FIELDS}
    return {name: value for name, value in fields.items() if value is not None}


_pytree.register_pytree_node(
    Solution, lambda s: (fields_of(s), None), lambda a, _: solution_of(Solution, list(a))
)


def _read(given: dict[str, Any]) -> tuple[dict[str, Any], Kind]:
    kind = Kind.of(a for name, a in given.items() if name != "inner")
    data = {
        k: (kind.matrix if k in ("P", "G", "A") else kind.dense)(k, a) for k, a in given.items()
    }
    return data, kind


def _blocks(data: dict[str, Any]) -> Any:
    return blocks_of(jaxset.Polyhedron(**{name: data.get(name) for name in FIELDS}))


def _measured(data: dict[str, Any]) -> Any:
    return route.measure(read_point("x", data["x"]), _blocks(data))


@one_step
def _measure(given: dict[str, Any]) -> list[Tensor]:
    data, kind = _read(given)
    return kind.restored(call_whole(_measured, data))


def _job(data: dict[str, Any], options: Options) -> Job:
    name = next(name for name in "cqy" if name in data)
    point, blocks = read_point(name, data[name]), _blocks(data)
    if name == "c":
        return route.read_lp(point, blocks, options)
    if "inner" in data:
        return route.read_by(lambda u, v: u @ data["inner"] @ v, point, blocks, options)
    return route.read(point, blocks, read_matrix("P", data["P"]) if "P" in data else None, options)


def _solve_chunk(wanted: Any, kept: Any, data: dict[str, Any], options: Options) -> Any:
    return pipeline.solve_chunk(wanted, kept, _job(data, options), options.smoothing)


def _batch_rank(name: str, value: Any) -> int:
    if isinstance(value, jaxset.Sparse):
        return value.values.ndim - 1
    return max(value.ndim - (2 if name in ("P", "G", "A", "inner") else 1), 0)


@one_step
def _solve(given: dict[str, Any], *settings: Any) -> list[Tensor]:
    data, kind = _read(given)
    ranks = [_batch_rank(name, data[name]) for name in sorted(data)]
    return tensors.solve(_solve_chunk, data, ranks, kind, *settings)


def settings_of(method: str, tol: Any, max_steps: Any, warm_start: Any, smoothing: Any) -> Any:
    if warm_start is not None and not isinstance(warm_start, jaxset.Solution):
        raise TypeError(
            f"warm_start must be an earlier Solution or None, but got {type(warm_start).__name__}."
        )
    return (
        method,
        [tol, max_steps, smoothing],
        None if warm_start is None else fields_of(warm_start),
    )


def _solved(given: dict[str, Any], region: Polyhedron | None, *options: Any) -> Solution:
    return solution_of(Solution, _solve({**given, **_given(region)}, *settings_of(*options)))


def project(
    y: Any,
    region: Polyhedron | None = None,
    *,
    inner: Callable[[Tensor, Tensor], Tensor] | None = None,
    method: str = "auto",
    tol: float | Tensor | None = None,
    max_steps: int | Tensor | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Tensor = 0,
) -> Solution:
    """`jaxset.project` on tensors. With `inner`, `y` has at most 1,024 entries.

    >>> y = torch.tensor([1.0, 0.5], requires_grad=True)
    >>> x = jaxset.torch.project(y, jaxset.torch.Polyhedron(A=[1, 1], b=1, lb=0)).x
    >>> x[0].backward()
    >>> print(x.detach(), y.grad)
    tensor([0.7500, 0.2500]) tensor([ 0.5000, -0.5000])
    """
    given = {"y": y}
    if inner is not None:
        given["inner"] = matrix_of(inner, y, Kind.of([y, *_given(region).values()]))
    return _solved(given, region, method, tol, max_steps, warm_start, smoothing)


def solve_qp(
    P: Any,
    q: Any,
    region: Polyhedron | None = None,
    *,
    method: str = "auto",
    tol: float | Tensor | None = None,
    max_steps: int | Tensor | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Tensor = 0,
) -> Solution:
    """`jaxset.solve_qp` on tensors. `P` may be a sparse tensor."""
    return _solved({"P": P, "q": q}, region, method, tol, max_steps, warm_start, smoothing)


def solve_lp(
    c: Any,
    region: Polyhedron | None = None,
    *,
    method: str = "auto",
    tol: float | Tensor | None = None,
    max_steps: int | Tensor | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Tensor = 0,
) -> Solution:
    """`jaxset.solve_lp` on tensors. Train through it with `smoothing`."""
    return _solved({"c": c}, region, method, tol, max_steps, warm_start, smoothing)
