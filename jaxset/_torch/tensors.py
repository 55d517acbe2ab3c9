"""A solve on tensors: read them, search once, and give the answer its derivatives."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import torch
from torch import Tensor

from jaxset._batch.settings import Precision
from jaxset._problem.arrays import is_array, plain
from jaxset._problem.options import Options, read_options
from jaxset._regions.sparse import Sparse
from jaxset._solution import Active, Duals, Solution, Stats
from jaxset._sparse.pattern import pattern_of
from jaxset._torch.crossing import call

FIELD_COUNT = 18  # of a `Solution`


class Kind(NamedTuple):
    """Where a call's results go. Half precision is solved in float32."""

    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, values: Iterable[Any]) -> "Kind":
        tensors = [a for a in values if isinstance(a, Tensor)]
        dtypes = [a.dtype for a in tensors if a.is_floating_point()] or [torch.get_default_dtype()]
        devices = sorted((a.device for a in tensors), key=lambda device: device.type == "cpu")
        device = devices[0] if devices else torch.get_default_device()
        return cls(functools.reduce(torch.promote_types, dtypes), device)

    @property
    def working(self) -> torch.dtype:
        return torch.promote_types(self.dtype, torch.float32)

    def dense(self, name: str, value: Any) -> Tensor:
        """A copy, since the caller may change a tensor before the backward pass."""
        if not isinstance(value, Tensor):
            if not is_array(value):
                raise TypeError(
                    f"{name} must be one tensor, but got a {type(value).__name__} that holds more "
                    "than Python numbers. Join its items with torch.stack."
                )
            if (value := np.array(plain(name, value))).dtype.kind not in "biuf":
                raise TypeError(f"{name} must hold real numbers, but got dtype {value.dtype}.")
            value = torch.tensor(value, dtype=self.working)
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, but got dtype {value.dtype}.")
        value = value if value.layout == torch.strided else value.to_dense()
        return value.to(self.device, self.working, copy=True, memory_format=torch.contiguous_format)

    def matrix(self, name: str, value: Any) -> Tensor | Sparse:
        if isinstance(value, Sparse) or hasattr(value, "tocoo"):
            with Precision(True).in_use():
                return jax.tree.map(functools.partial(self.dense, name), Sparse(value))
        if not isinstance(value, Tensor) or value.layout == torch.strided or value.ndim < 2:
            return self.dense(name, value)
        if value.dense_dim():
            return self.dense(name, value)
        if value.layout != torch.sparse_csr:  # a batch of those loses its gradient this way
            value = value.to_sparse_coo().coalesce()
        values = self.dense(name, value.values().flatten())
        *batch, rows, columns = value.detach().to_sparse_coo()._indices().cpu().numpy()
        pattern, at = pattern_of(rows, columns, value.shape[-2:])
        places = tuple(torch.as_tensor(a, device=self.device) for a in (*batch, at))
        zeros = values.new_zeros(*value.shape[:-2], len(pattern))
        return Sparse.tree_unflatten(pattern, [zeros.index_put(places, values, accumulate=True)])

    def restored(self, tree: Any) -> list[Tensor]:
        return [a.to(self.dtype) if a.is_floating_point() else a for a in jax.tree.leaves(tree)]


def fields_of(solution: Solution) -> list[Any]:
    """The leaves in JAX's order. `torch.compile` cannot trace JAX's own flattening."""
    s = solution
    return [s.x, s.value, s.status, *s.duals, *s.active, *s.certificate, s.ray, *s.stats]


def solution_of(cls: type[Solution], a: Sequence[Any]) -> Any:
    duals, active, certificate = Duals(*a[3:7]), Active(*a[7:10]), Duals(*a[10:14])
    return cls(a[0], a[1], a[2], duals, active, certificate, a[14], Stats(*a[15:FIELD_COUNT]))


def _options(kind: Kind, method: str, limits: Sequence[Any], start: Any) -> Options:
    """With tensors for numbers, so that a new value compiles nothing."""

    def number(value: Any) -> Any:  # PyTorch's own kinds of number are checked as Python's
        if isinstance(value, Tensor) and not value.ndim:
            return 1.0 if value.is_floating_point() else 1
        return {torch.SymFloat: float, torch.SymInt: int}.get(type(value), lambda a: a)(value)

    def tensor(given: Any, checked: Any, dtype: torch.dtype) -> Tensor | None:
        if not isinstance(given, Tensor):
            return None if checked is None else torch.tensor(checked, dtype=dtype).to(kind.device)
        given = given if dtype.is_floating_point else given.long().clamp(max=2**30)
        return given.detach().to(kind.device, dtype, copy=True)  # the caller may anneal it in place

    tol, max_steps, smoothing = map(number, limits)
    options = read_options(method, tol, max_steps, None, smoothing)
    dtypes = kind.working, torch.int32, kind.working
    tol, max_steps, smoothing = map(tensor, limits, options[:3], dtypes)
    start = start and solution_of(Solution, [kind.dense("warm_start", a).detach() for a in start])
    return Options(tol, max_steps, smoothing, start, options.method)


def solve(
    function: Callable[..., Any], data: Any, ranks: list[int], kind: Kind, *settings: Any
) -> list[Tensor]:
    """Run `function(wanted, kept, data, options)`. `ranks` counts each datum's batch axes."""
    options = _options(kind, *settings)
    return kind.restored(call(function, (data, options), ranks + options.ranks()))
