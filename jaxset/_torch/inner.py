"""The matrix of a caller's inner product, with none of its digits lost."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from jaxset._problem.arrays import require_a_dense_form
from jaxset._torch.tensors import Kind


class _Widened(torch.overrides.TorchFunctionMode):
    """Run every operation in one dtype, whatever the dtypes of the tensors that it meets."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def _wide(self, tree: Any) -> Any:
        def wide(a: Any) -> Any:
            return a.to(self.dtype) if isinstance(a, Tensor) and a.is_floating_point() else a

        return _pytree.tree_map(wide, tree)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._wide(func(*self._wide(args), **self._wide(kwargs or {})))


def matrix_of(inner: Callable[[Tensor, Tensor], Tensor], y: Any, kind: Kind) -> Tensor:
    """In float64 where the device has it, since neither autocast nor TF32 rounds that.

    TF32 is a setting of the whole process, so turning it off would reach other threads.
    """
    if not callable(inner):
        raise TypeError(f"inner must be a function of two points, but got {type(inner).__name__}.")
    n = torch.atleast_1d(kind.dense("y", y)).shape[-1]
    require_a_dense_form("gram", (n, n))
    dtype = torch.float32 if kind.device.type == "mps" else torch.float64

    def product(u: Tensor, v: Tensor) -> Tensor:
        with _Widened(dtype):
            return inner(u, v)

    units = torch.eye(n, dtype=dtype, device=kind.device)
    with torch.autocast(kind.device.type, enabled=False):
        return torch.func.vmap(torch.func.grad(product, 1))(units, torch.zeros_like(units))
