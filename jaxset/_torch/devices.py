"""Hand tensors to JAX and back by DLPack, on their own device wherever JAX has it."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import torch
from jax import Array
from torch import Tensor

from jaxset._batch import chunks
from jaxset._batch.program import Program
from jaxset._batch.settings import unchecked

_ALIGNMENT = 64  # bytes. XLA's GPU runtime refuses a buffer under 16, and its CPU copies under 64


@functools.cache
def _is_shared(device_type: str) -> bool:
    """Whether JAX can compute on this kind of device. If not, this says so, once."""
    if device_type == "cpu":
        return True
    advice = f"JAX cannot read {device_type!r} tensors. To save copies, keep them on the CPU."
    if device_type == "cuda":
        try:
            return bool(jax.devices("gpu"))
        except RuntimeError:
            advice = 'To solve on the GPU, install a build of JAX for it: pip install "jax[cuda12]"'
    warnings.warn(f"jaxset is solving on the CPU. {advice}", RuntimeWarning, stacklevel=2)
    return False


def _array(tensor: Tensor) -> Array:
    """It crosses flat, because releases disagree on the stride of an axis of length 1."""
    flat = tensor.contiguous().as_strided((tensor.numel(),), (1,))
    array = jax.dlpack.from_dlpack(flat.clone() if flat.data_ptr() % _ALIGNMENT else flat)
    return array if tensor.ndim == 1 else array.reshape(tensor.shape)


def _tensor(array: Any, device: torch.device) -> Tensor:
    """JAX's results may share memory with each other, or with the arguments."""
    if isinstance(array, np.ndarray):
        return torch.from_numpy(array).to(device)
    array = jax.block_until_ready(array)
    return torch.from_dlpack(array).to(device, copy=True, memory_format=torch.contiguous_format)


def through_jax(program: Program, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Run a program on tensors. Its results go to the tensors' device."""
    device = tensors[0].device
    tensors = [a.detach() if _is_shared(device.type) else a.detach().cpu() for a in tensors]
    with torch.cuda.device_of(tensors[0]), unchecked():  # PyTorch exports from its current device
        arrays = [
            a.numpy(force=True) if is_own and a.is_cpu else _array(a)
            for a, is_own in zip(tensors, program.own, strict=True)
        ]
        where = jax.devices("cpu")[0] if tensors[0].is_cpu else chunks.device_of(arrays)[0]
        results = [_tensor(a, device) for a in chunks.run(program, arrays, where)]
        if tensors[0].is_cuda:  # JAX may reuse the arrays' memory as soon as they are dropped
            torch.cuda.current_stream().synchronize()
    return results
