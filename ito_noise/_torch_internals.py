"""All that we use of torch's private interfaces, with the reason. A version that lacks one loses speed only."""

import torch
from torch import Tensor

# Python may not branch on a tensor inside vmap or grad, and a kernel may not read it. No public call tells.
_is_wrapped = getattr(getattr(torch._C, "_functorch", None), "is_functorch_wrapped_tensor", None)
_transforms_active = getattr(torch._C, "_are_functorch_transforms_active", None)


def missing() -> str | None:
    """Why no kernel can be used safely with this version of torch, if that is so."""
    if _is_wrapped is None or _transforms_active is None:
        return f"torch {torch.__version__} does not tell whether a torch.func transform is active"
    return None


def transforms_active() -> bool:
    return _transforms_active is not None and _transforms_active()


def readable(x: Tensor) -> bool:
    """Whether Python may branch on the values of x, which it may not under compile or torch.func."""
    return not torch.compiler.is_compiling() and not (_is_wrapped is not None and _is_wrapped(x))


def library_file() -> str:
    """torch's compiled library, through which its OpenMP runtime is found."""
    return str(torch._C.__file__)
