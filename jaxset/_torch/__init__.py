"""The bridge to PyTorch: JAX functions as its operators, and the verbs and layers on tensors."""

try:
    import torch  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxset.torch needs PyTorch. Install the extra: pip install 'jaxset[torch]'", name="torch"
    ) from error
