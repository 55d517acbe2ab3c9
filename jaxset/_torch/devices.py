"""Hand tensors to JAX and back by DLPack, on their own device wherever JAX has it."""

import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import torch
from jax import Array
from torch import Tensor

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


def _flat_array(tensor: Tensor) -> Array:
    """It is flat because releases disagree on the stride of an axis of length 1."""
    flat = tensor.detach().contiguous().as_strided((tensor.numel(),), (1,))
    return jax.dlpack.from_dlpack(flat.clone() if flat.data_ptr() % _ALIGNMENT else flat)


def through_jax(
    function: Callable[..., Sequence[Array]], tensors: Sequence[Tensor]
) -> list[Tensor]:
    """Call a function on the tensors as flat arrays. Its results go to the tensors' device."""
    device = tensors[0].device
    if not _is_shared(device.type):
        tensors = [a.cpu() for a in tensors]
    with torch.cuda.device_of(tensors[0]):  # PyTorch exports only from its current device
        arrays = jax.block_until_ready(function(*map(_flat_array, tensors)))
        # JAX's results may share memory with each other, or with the arguments.
        results = [
            torch.from_dlpack(a).to(device, copy=True, memory_format=torch.contiguous_format)
            for a in arrays
        ]
        if tensors[0].is_cuda:  # JAX may reuse the arrays' memory as soon as they are dropped
            torch.cuda.current_stream().synchronize()
    return results
